"""Cosine modes on an interval whose ends let nothing through."""

from functools import cache

import numpy as np
from jax import lax
from jaxtyping import Array, Float

# The transforms are dense products, which beat an FFT at the sizes that 1-D problems need.
MAX_POINTS = 1025


@cache
def _matrices(points: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.arange(points)
    cosines = np.cos(np.pi * np.outer(index, index) / (points - 1))
    halved = np.where((index == 0) | (index == points - 1), 0.5, 1.0)
    return cosines, 2 / (points - 1) * halved[:, None] * cosines * halved


def _apply(matrix: np.ndarray, values: Array) -> Array:
    return lax.dot(values, matrix.astype(values.dtype), precision="highest")


def to_points(modes: Float[Array, " points"]) -> Float[Array, " points"]:
    return _apply(_matrices(modes.shape[-1])[0], modes)


def to_modes(values: Float[Array, " points"]) -> Float[Array, " points"]:
    return _apply(_matrices(values.shape[-1])[1], values)
