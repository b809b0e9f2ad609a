"""Dense matrices, in forms that XLA fuses and that are free of the units."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from .._core import AnyArray, Scalar, Tree


def is_large(size: int) -> bool:
    """Whether a matrix of this size is better left to LAPACK, one at a time."""
    return size > 16


def for_each(fn: Callable[[Any], Tree], rows: PyTree, size: int) -> Tree:
    """`vmap`, for work on matrices of this size. Large ones are taken in turn."""
    return lax.map(fn, rows) if is_large(size) else jax.vmap(fn)(rows)


def small_product(a: AnyArray, b: AnyArray) -> Array:
    """`a @ b` as a sum that XLA fuses, where a batched product would be a call for each member."""
    if is_large(min(*a.shape, *b.shape)):
        return jnp.matmul(a, b, precision="highest")
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def perron_root(matrix: Float[Array, "n n"], squarings: int) -> Scalar:
    """A bound on the spectral radius of a nonnegative matrix: from the norm of a high power, in
    which the units of the states all but cancel."""

    def square(power: Array, exponent: Array) -> tuple[Array, Array]:
        norm = jnp.max(jnp.sum(power, axis=1))
        power = power / jnp.where(norm > 0, norm, 1)
        return small_product(power, power), exponent * jnp.log(norm)

    return jnp.exp(jnp.sum(lax.scan(square, matrix, 0.5 ** jnp.arange(squarings + 1))[1]))


def solve_scaled(matrix: Array, vector: Array, scale: ArrayLike = 1.0) -> Array:
    """Solve a linear system, with pivots that do not depend on the units of its equations."""
    if matrix.ndim == 0:
        return vector / matrix
    largest = lax.stop_gradient(jnp.max(jnp.abs(matrix * scale), axis=1))
    weights = 1 / jnp.where(largest > 0, largest, 1)
    return jnp.linalg.solve(matrix * weights[:, None], vector * weights)


def solve_small(matrix: Inexact[Array, "n n"], sides: Array) -> Inexact[Array, "n m"]:
    """Gauss-Jordan elimination with row pivots. Unlike LAPACK, it is safe in large batches."""
    index = jnp.arange(len(matrix))

    def eliminate(table: Array, k: Array) -> tuple[Array, None]:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(lax.stop_gradient(table[:, k])), -1))
        table = table[jnp.where(index == k, best, jnp.where(index == best, k, index))]
        row = table[k] / table[k, k]
        return jnp.where((index == k)[:, None], row, table - table[:, k, None] * row), None

    return lax.scan(eliminate, jnp.hstack([matrix, sides]), index)[0][:, len(matrix) :]
