"""Where a two-state model's rates vanish, and where its minima switch."""

from collections.abc import Iterator

import contourpy
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core._equations import steady_field
from .._core._model import Model
from .._core._switches import list_switches, on_piece

_SIDE = 256
_BLOCK = 4096
_HALVINGS = 20
Limits = Float[np.ndarray, "2 2"]
Line = Float[np.ndarray, "vertices 2"]


@eqx.filter_jit
def _kernel(model: Model, ys: Float[Array, "n 2"]) -> Float[Array, "n heights"]:
    def heights(y: Array) -> Array:
        rates, firsts, seconds = on_piece(lambda: steady_field(model, y))
        return jnp.concatenate([rates, firsts - seconds])

    return jax.vmap(heights)(ys)


def _heights(model: Model, ys: Line) -> Float[np.ndarray, "vertices heights"]:
    """Both rates, then the gap of each switch. Blocks of one size share one compilation."""
    blocks = np.resize(ys, (-(-len(ys) // _BLOCK), _BLOCK, 2))
    return np.concatenate([_kernel(model, jnp.asarray(block)) for block in blocks])[: len(ys)]


def _zeros_between(model: Model, index: int, low: Line, high: Line) -> Line:
    """Bisect each change of sign. It is NaN at a pole or a jump, where the size does not fall."""
    first, last = (_heights(model, end)[:, index] for end in (low, high))
    middle, value = low, first
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        value = _heights(model, middle)[:, index]
        same = (np.sign(value) == np.sign(first))[:, None]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    vanishes = np.abs(value) <= 1e-2 * np.maximum(np.abs(first), np.abs(last))
    return np.where((vanishes | (low == high).all(axis=1))[:, None], middle, np.nan)


def zero_lines(model: Model, limits: Limits) -> Iterator[tuple[int, Line]]:
    """Each height's number and its zeros within the limits, in pieces parted by NaN."""

    def place(nodes: np.ndarray) -> Line:
        # Cell centres avoid the axes, where a species' rate is zero throughout.
        return limits[:, 0] + np.diff(limits)[:, 0] * (nodes + 0.5) / _SIDE

    nodes = np.stack(np.meshgrid(np.arange(_SIDE), np.arange(_SIDE)), -1).reshape(-1, 2)
    for index, values in enumerate(_heights(model, place(nodes)).T):
        surface = np.ma.masked_invalid(values.reshape(_SIDE, _SIDE))
        pieces = contourpy.contour_generator(z=surface, line_type="Separate").lines(0.0)
        if pieces:
            # Each vertex lies on the edge between two nodes.
            rough = np.vstack([np.vstack([np.asarray(x), [np.nan, np.nan]]) for x in pieces])
            ends = (place(rounded(rough.round(9))) for rounded in (np.floor, np.ceil))
            line = _zeros_between(model, index, *ends)
            if np.isfinite(line).any():
                yield index, line


def switch_names(model: Model) -> list[str]:
    switches = list_switches(lambda: steady_field(model, jnp.ones(2)))
    return [
        f"{switch.name} switch" if switch.name else f"switch {number}"
        for number, switch in enumerate(switches, 1)
    ]
