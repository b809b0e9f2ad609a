"""Dense linear algebra, in forms that suit XLA's batches and do not depend on the units."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from .._core import AnyArray, Scalar, Tree

_MAX_SMALL_SIZE = 16


def is_large_matrix(size: int) -> bool:
    """Whether matrices with this many rows are better left to LAPACK, one at a time."""
    return size > _MAX_SMALL_SIZE


def map_matrices(fn: Callable[[Any], Tree], rows: PyTree, size: int) -> Tree:
    """Map `fn` over the leading axis of `rows`, where `fn` works on matrices with `size` rows.

    Small matrices are vectorised with `vmap`, and large ones are taken in turn.
    """
    return lax.map(fn, rows) if is_large_matrix(size) else jax.vmap(fn)(rows)


def fusible_matmul(a: AnyArray, b: AnyArray) -> Array:
    """The matrix product `a @ b`, written as a sum unless every dimension is large.

    XLA fuses the sum with its neighbours, whereas a batched product is a call for each member.
    """
    if is_large_matrix(min(*a.shape, *b.shape)):
        return jnp.matmul(a, b, precision="highest")
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def spectral_radius_bound(matrix: Float[Array, "n n"], squarings: int) -> Scalar:
    """An upper bound on the spectral radius of a nonnegative matrix A, by Gelfand's formula.

    The bound is ||A^k||^(1/k) in the infinity norm, with k = 2^squarings, and tends to the radius
    as k grows. It needs no eigensolver. A change of the states' units alters ||A^k|| by a bounded
    factor, which the k-th root all but removes.
    """

    def normalise_and_square(power: Array, exponent: Array) -> tuple[Array, Array]:
        # Each power is divided by its norm, so that the next cannot overflow.
        norm = jnp.max(jnp.sum(power, axis=1))
        power = power / jnp.where(norm > 0, norm, 1)
        return fusible_matmul(power, power), exponent * jnp.log(norm)

    exponents = 0.5 ** jnp.arange(squarings + 1)
    _, log_factors = lax.scan(normalise_and_square, matrix, exponents)
    return jnp.exp(jnp.sum(log_factors))


def solve_equilibrated(matrix: Array, vector: Array, scale: ArrayLike = 1.0) -> Array:
    """Solve `matrix @ x = vector` by LU factorisation, after equilibrating the rows.

    Each equation is divided by its largest term, for unknowns of the typical size `scale`. The
    choice of pivots then does not depend on the units of the equations. A scalar `matrix` is a
    system of one equation.
    """
    if matrix.ndim == 0:
        return vector / matrix
    largest_terms = lax.stop_gradient(jnp.max(jnp.abs(matrix * scale), axis=1))
    row_weights = 1 / jnp.where(largest_terms > 0, largest_terms, 1)
    return jnp.linalg.solve(matrix * row_weights[:, None], vector * row_weights)


def solve_minimum_norm(matrix: Float[Array, "n n+1"], vector: Array, scale: Array) -> Array:
    """The solution of `matrix @ x = vector` for which `x / scale` is shortest.

    With matrix = [A b], the solutions are x = (u - t v, t) for u = A^-1 vector and v = A^-1 b, and
    the norm is a quadratic in t. So one factorisation of A serves. If b is zero, so is t.
    """
    right_sides = jnp.stack([vector, matrix[:, -1]])
    u, v = jax.vmap(solve_equilibrated, (None, 0, None))(matrix[:, :-1], right_sides, scale[:-1])
    v = jnp.where(jnp.isfinite(v), v, 0)
    weighted = jnp.where(v == 0, 0, v / scale[:-1] ** 2)
    t = jnp.sum(weighted * u) / (jnp.sum(weighted * v) + 1 / scale[-1] ** 2)
    return jnp.append(u - t * v, t)


def solve_gauss_jordan(
    matrix: Inexact[Array, "n n"], right_hand_sides: Array
) -> Inexact[Array, "n m"]:
    """Solve `matrix @ x = right_hand_sides` by Gauss-Jordan elimination with partial pivoting.

    It is written in JAX because large batches of calls to LAPACK can deadlock.
    """
    index = jnp.arange(len(matrix))

    def eliminate_column(augmented: Array, k: Array) -> tuple[Array, None]:
        candidates = jnp.where(index >= k, jnp.abs(lax.stop_gradient(augmented[:, k])), -1)
        pivot = jnp.argmax(candidates)
        augmented = augmented[jnp.where(index == k, pivot, jnp.where(index == pivot, k, index))]

        pivot_row = augmented[k] / augmented[k, k]
        is_pivot_row = (index == k)[:, None]
        eliminated = augmented - augmented[:, k, None] * pivot_row
        return jnp.where(is_pivot_row, pivot_row, eliminated), None

    reduced, _ = lax.scan(eliminate_column, jnp.hstack([matrix, right_hand_sides]), index)
    return reduced[:, len(matrix) :]
