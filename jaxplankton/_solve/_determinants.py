"""Determinants, as functions that vanish where a matrix is singular.

That of a large matrix overflows, and its other factors swamp the one that passes through zero. So
it is divided by the size of one of its minors, which leaves its sign and its zeros as they are.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Complex, Inexact

from ._matrices import is_large

_Matrix = Inexact[Array, "n n"]


def determinant(m: Inexact[Array, "n n"]) -> Inexact[Array, ""]:
    """A determinant whose derivatives of every order hold where the rank drops by one."""
    if is_large(len(m)):
        vector, sign = _kernel(m, weakest := _weakest(m))
        return sign * (weakest @ m @ vector)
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
    """The left and right null vectors of a matrix of rank n - 1."""
    if is_large(len(matrix)):
        weakest = _weakest(matrix)
        return _kernel(matrix.T, weakest)[0], _kernel(matrix, weakest)[0]
    cofactors = jax.jacfwd(determinant, holomorphic=jnp.iscomplexobj(matrix))(matrix)
    size = jnp.abs(lax.stop_gradient(cofactors))
    i, j = jnp.divmod(jnp.argmax(size), len(matrix))
    return cofactors[:, j] / cofactors[i, j], cofactors[i] / cofactors[i, j]


def log_determinant(m: _Matrix) -> Complex[Array, ""]:
    sign, size = jnp.linalg.slogdet(m)
    return size + jnp.log(sign + 0j)


def determinants(matrices: Inexact[Array, "count n n"]) -> Inexact[Array, " count"]:
    """Of large ones, all divided by the same positive number."""
    if not is_large(matrices.shape[1]):
        return jax.vmap(determinant)(matrices)
    logs = lax.map(log_determinant, matrices)
    return jnp.exp(logs - lax.stop_gradient(logs.real.max()))


def _weakest(m: _Matrix) -> Array:
    """Marks the row and column without which it is furthest from singular, in any units."""
    lu, pivots = lu_factor(m := lax.stop_gradient(m))
    eye = jnp.eye(len(m), dtype=m.dtype)
    lu = jnp.where((eye == 1) & (lu == 0), 1e-30 * jnp.abs(m).max(), lu)
    return np.arange(len(m)) == jnp.abs(jnp.diagonal(lu_solve((lu, pivots), eye))).argmax()


def _kernel(m: _Matrix, weakest: Array) -> tuple[Inexact[Array, " n"], Array]:
    """The vector that all other rows annul, and the sign of their minor."""
    bordered = jnp.where(weakest[:, None], weakest, m)
    sign = jnp.linalg.slogdet(lax.stop_gradient(bordered))[0]
    return jnp.linalg.solve(bordered, weakest.astype(m.dtype)), sign
