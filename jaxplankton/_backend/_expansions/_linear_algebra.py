"""Factorisations of small dense matrices in plain JAX, for code that cannot call LAPACK.

Each function takes the inputs and the parameters of the primitive that it replaces, for one real
matrix. Rows and columns are selected by masks rather than by slices, so that all shapes are static.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..._core import Tree

_DenseMatrix = Float[Array, "rows columns"]

_MAX_UNROLLED_PASSES = 8
_MAX_JACOBI_SWEEPS = 30


def _for_loop(count: int, body: Callable[[Any, Tree], Tree], initial: Tree) -> Tree:
    """`lax.fori_loop`, but a short loop is unrolled, which makes its indices constant."""
    if count > _MAX_UNROLLED_PASSES:
        return lax.fori_loop(0, count, body, initial)
    return functools.reduce(lambda carry, k: body(k, carry), range(count), initial)


def lu(matrix: _DenseMatrix) -> tuple[_DenseMatrix, Int[Array, " pivots"], Int[Array, " rows"]]:
    """P A = L U, by Gaussian elimination with partial pivoting.

    Returns:
        U with the part of L below its unit diagonal; the row that was exchanged with row k at each
        step k; and the final order of the rows. These are the results of `lax.linalg.lu`.
    """
    rows, columns = (jnp.arange(n, dtype=jnp.int32) for n in matrix.shape)

    def eliminate(k: ArrayLike, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, pivots, permutation = carry
        pivot_row = jnp.argmax(jnp.where(rows >= k, jnp.abs(a[:, k]), -1)).astype(jnp.int32)

        def swap_rows(x: Array) -> Array:
            row = jnp.expand_dims(rows, range(1, x.ndim))
            return jnp.where(row == k, x[pivot_row], jnp.where(row == pivot_row, x[k], x))

        a = swap_rows(a)
        pivot = a[k, k]
        multipliers = (a[:, k] / jnp.where(pivot == 0, 1, pivot))[:, None]
        is_below = (rows > k)[:, None]
        a = jnp.where(is_below & (columns > k), a - multipliers * a[k], a)
        a = jnp.where(is_below & (columns == k), multipliers, a)
        return a, pivots.at[k].set(pivot_row), swap_rows(permutation)

    count = min(matrix.shape)
    return _for_loop(count, eliminate, (matrix, jnp.zeros(count, jnp.int32), rows))


def pivots_to_permutation(
    pivots: Int[Array, " pivots"], *, permutation_size: int
) -> Int[Array, " rows"]:
    """The order of the rows after row k has been exchanged with row `pivots[k]`, for each k."""
    rows = jnp.arange(permutation_size, dtype=jnp.int32)

    def exchange(k: ArrayLike, order: Array) -> Array:
        return jnp.where(rows == k, order[pivots[k]], jnp.where(rows == pivots[k], order[k], order))

    return _for_loop(pivots.size, exchange, rows)


def cholesky(matrix: _DenseMatrix) -> _DenseMatrix:
    """L in A = L L', by the outer-product form of Cholesky's method, from A's lower triangle.

    It is NaN unless A is positive definite, as the result of `lax.linalg.cholesky` is.
    """
    columns = jnp.arange(len(matrix))
    rows = columns[:, None]

    def eliminate(k: ArrayLike, a: Array) -> Array:
        column = a[:, k] / jnp.sqrt(a[k, k])
        reduced = jnp.where(columns > k, a - column[:, None] * column, a)
        return jnp.where(columns == k, column[:, None], reduced)

    factor = jnp.where(rows >= columns, _for_loop(len(matrix), eliminate, matrix), 0)
    return jnp.where(jnp.isnan(factor).any(), jnp.nan, factor)


def triangular_solve(
    matrix: _DenseMatrix,
    right_hand_sides: _DenseMatrix,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> _DenseMatrix:
    """Solve A X = B by forward or back substitution. X A = B is solved as A' X' = B'."""
    if transpose_a == left_side:
        matrix = matrix.T
        lower = not lower
    count = len(matrix)
    rows = jnp.arange(count)[:, None]

    def substitute(step: Any, x: Array) -> Array:
        k = step if lower else count - 1 - step
        solved_row = x[k] if unit_diagonal else x[k] / matrix[k, k]
        is_unsolved = rows > k if lower else rows < k
        x = jnp.where(is_unsolved, x - matrix[:, k][:, None] * solved_row, x)
        return jnp.where(rows == k, solved_row, x)

    solution = _for_loop(count, substitute, right_hand_sides if left_side else right_hand_sides.T)
    return solution if left_side else solution.T


def householder_qr(matrix: _DenseMatrix, **_: Any) -> tuple[_DenseMatrix, _DenseMatrix]:
    """The thin factorisation A = Q R, by Householder reflections H = I - tau v v'.

    Each maps a column (alpha, x) from the diagonal down to (beta, 0), where beta has the column's
    norm and the opposite sign to alpha. Then v = (1, x / (alpha - beta)) and
    tau = (beta - alpha) / beta, or tau = 0 if x = 0. These are LAPACK's signs, so that the
    factors are the same as its own.

    Source: the documentation of LAPACK's `dlarfg`, for the form of the reflection.
    """
    rows = jnp.arange(len(matrix))
    count = min(matrix.shape)

    def reflect(k: ArrayLike, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, vectors, taus = carry
        alpha = a[k, k]
        x = jnp.where(rows > k, a[:, k], 0)
        # The norm is scaled, so that its squares neither overflow nor underflow.
        largest = jnp.abs(x).max()
        scale = jnp.where(largest == 0, 1, jnp.maximum(largest, jnp.abs(alpha)))
        norm = scale * jnp.sqrt((alpha / scale) ** 2 + jnp.sum((x / scale) ** 2))

        beta = jnp.where(alpha < 0, norm, -norm)
        v = jnp.where(rows == k, 1, x / jnp.where(largest == 0, 1, alpha - beta))
        tau = jnp.where(largest == 0, 0, (beta - alpha) / beta)
        a = a - tau * jnp.outer(v, v @ a)
        return a, vectors.at[k].set(v), taus.at[k].set(tau)

    zeros = jnp.zeros((count, len(matrix)), matrix.dtype)
    r, vectors, taus = _for_loop(count, reflect, (matrix, zeros, zeros[:, 0]))

    def accumulate(step: Any, q: Array) -> Array:
        k = count - 1 - step
        return q - taus[k] * jnp.outer(vectors[k], vectors[k] @ q)

    q = _for_loop(count, accumulate, jnp.eye(len(matrix), count, dtype=matrix.dtype))
    return q, jnp.triu(r[:count])


def jacobi_eigh(
    matrix: _DenseMatrix, *, lower: bool, **_: Any
) -> tuple[_DenseMatrix, Float[Array, " rows"]]:
    """Eigenvectors and ascending eigenvalues of a symmetric matrix, by the cyclic Jacobi method.

    Each plane rotation clears one entry a_pq. Its tangent is the root of t^2 + 2 theta t = 1 that
    is nearer to zero, with theta = (a_qq - a_pp) / (2 a_pq). Sweeps over all pairs go on until the
    entries off the diagonal are negligible, or up to `_MAX_JACOBI_SWEEPS`. The method is chosen for
    being short.

    Source: Golub and Van Loan, "Matrix Computations", Algorithm 8.4.3, as the GNU Scientific
    Library cites it.
    """
    triangle = jnp.tril(matrix if lower else matrix.T)
    matrix = triangle + jnp.tril(triangle, -1).T
    pairs = jnp.asarray(np.transpose(np.triu_indices(len(matrix), 1)), jnp.int32)
    negligible = 1e-3 * jnp.finfo(matrix.dtype).eps * jnp.abs(matrix).max()

    def clear_entry(carry: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        a, vectors = carry
        p, q = pair
        theta = (a[q, q] - a[p, p]) / (2 * a[p, q])
        tangent = jnp.where(theta < 0, -1, 1) / (jnp.abs(theta) + jnp.sqrt(1 + theta**2))
        tangent = jnp.where(a[p, q] == 0, 0, tangent)
        cosine = 1 / jnp.sqrt(1 + tangent**2)

        def rotate(x: Array, axis: int) -> Array:
            x_p, x_q = (lax.dynamic_index_in_dim(x, i, axis) for i in (p, q))
            x = lax.dynamic_update_index_in_dim(x, cosine * (x_p - tangent * x_q), p, axis)
            return lax.dynamic_update_index_in_dim(x, cosine * (x_q + tangent * x_p), q, axis)

        a = rotate(rotate(a, 0), 1).at[p, q].set(0).at[q, p].set(0)
        return (a, rotate(vectors, 1)), None

    def is_unconverged(carry: tuple[Array, Array, Array]) -> Array:
        sweeps, a, _ = carry
        return (sweeps < _MAX_JACOBI_SWEEPS) & (jnp.abs(jnp.triu(a, 1)).max() > negligible)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sweeps, a, vectors = carry
        sweeps = sweeps + 1
        (a, vectors), _ = lax.scan(clear_entry, (a, vectors), pairs)
        return sweeps, a, vectors

    initial = (jnp.int32(0), matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    _sweeps, diagonal, vectors = lax.while_loop(is_unconverged, sweep, initial)
    values = jnp.where(jnp.isfinite(negligible), jnp.diag(diagonal), jnp.nan)
    order = jnp.argsort(values)
    return vectors[:, order], values[order]
