"""Small dense matrices, in forms that XLA fuses and that are free of the units."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._core import AnyArray, Scalar


def small_product(a: AnyArray, b: AnyArray) -> Array:
    """`a @ b` as a sum that XLA fuses, where a batched product would be a call for each member."""
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def determinant(m: Inexact[Array, "n n"]) -> Inexact[Array, ""]:
    """A determinant whose derivatives of every order hold where the rank drops by one."""
    if len(m) == 1:
        return m[0, 0]
    if len(m) == 2:
        return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    if len(m) == 3:
        return (
            m[0, 0] * (m[1, 1] * m[2, 2] - m[1, 2] * m[2, 1])
            - m[0, 1] * (m[1, 0] * m[2, 2] - m[1, 2] * m[2, 0])
            + m[0, 2] * (m[1, 0] * m[2, 1] - m[1, 1] * m[2, 0])
        )
    return _eliminate(m)


def _eliminate(matrix: Array) -> Array:
    """Gaussian elimination. Complete pivoting leaves a zero pivot to the last, undivided by."""
    index = jnp.arange(len(matrix))

    def swap(k: Array, other: Array) -> Array:
        return jnp.where(index == k, other, jnp.where(index == other, k, index))

    def step(m: Array, k: Array) -> tuple[Array, Array]:
        left = (index >= k)[:, None] & (index >= k)
        i, j = jnp.divmod(jnp.argmax(jnp.where(left, jnp.abs(lax.stop_gradient(m)), -1)), len(m))
        m = m[swap(k, i)][:, swap(k, j)]
        pivot = m[k, k]
        factors = jnp.where(index > k, m[:, k], 0) / jnp.where(pivot == 0, 1, pivot)
        return m - factors[:, None] * m[k], jnp.where((i == k) == (j == k), pivot, -pivot)

    reduced, pivots = lax.scan(step, matrix, index[:-1])
    return jnp.prod(pivots) * reduced[-1, -1]


def null_vectors(matrix: Inexact[Array, "n n"]) -> tuple[Array, Array]:
    """The left and right null vectors of a matrix of rank n - 1, from its adjugate."""
    cofactors = jax.jacfwd(determinant, holomorphic=jnp.iscomplexobj(matrix))(matrix)
    size = jnp.abs(lax.stop_gradient(cofactors))
    i, j = jnp.divmod(jnp.argmax(size), len(matrix))
    return cofactors[:, j] / cofactors[i, j], cofactors[i] / cofactors[i, j]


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
