"""The leading eigenvalues of a dense matrix M by subspace iteration, with first derivatives.

Each *sweep* replaces an orthonormal basis Q by that of M Q. After a round of sweeps, the
Rayleigh-Ritz projection takes the eigenpairs of Q^T M Q as approximations, and their residuals
decide whether to go on. With the eigenvalues mu_j in order of falling modulus and a subspace of
dimension m, a sweep shrinks the error of mu_j by about |mu_(m+1) / mu_j|. The multipliers of a
delay equation tend to zero, so one round is usually enough. Under a long delay they do so slowly,
and it takes more.

The method is used in place of Arnoldi's because it needs only products and QR factorisations of
fixed shapes, which suit `jit` and `vmap`. A full eigendecomposition would cost far more.

Source: subspace iteration with Rayleigh-Ritz projection, as named in SLEPc's "subspace" solver.
Unlike that, this one locks no vectors.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ..._backend import eigenpairs, sequential_vmap
from ..._core import Flag, Scalar, nan_tangent, standard_promotion
from .._floquet import LEADING

_SUBSPACE_DIMENSION = 48
_WANTED = LEADING + 2  # with spares for the multipliers at 1
_SWEEPS_PER_ROUND = 12
_MAX_ROUNDS = 100


class RitzPairs(NamedTuple):
    """Approximate eigenpairs of a matrix M, in order of falling modulus.

    Attributes:
        values: the Ritz values.
        vectors: the Ritz vectors, as columns of length 1.
        unconverged_radius: the largest |value| + |residual| of a pair that has not converged, or
            -1 if all have. No value within this radius can be trusted, not even in its rank.
            It is an estimate: unless M is normal, an error can exceed its residual.
    """

    values: Complex[Array, " wanted"]
    vectors: Complex[Array, "size wanted"]
    unconverged_radius: Scalar


class SubspaceIterationState(NamedTuple):
    basis: Float[Array, "size dimension"]
    pairs: RitzPairs
    rounds: Int[Array, ""]


def _residual_tolerance(matrix: Float[Array, "size size"]) -> Scalar:
    """The norm of M x - value x at which a Ritz pair counts as converged.

    For a Frobenius norm of M from 1 to 1000, it is a relative backward error of 1e-8. It is that
    loose because M is far from normal, and the pairs near zero are rounding noise whose residuals
    wander far above the machine's precision. The cap keeps a larger norm from excusing errors near
    the unit circle, and the last term allows for the rounding of M x.
    """
    norm = jnp.linalg.norm(matrix)
    return jnp.clip(1e-8 * norm, 1e-8, 1e-5) + 1e-13 * norm


def _leading_eigenpairs(matrix: Float[Array, "size size"]) -> tuple[Array, Array]:
    values, vectors = eigenpairs(matrix)
    order = jnp.lexsort((-values.imag, -jnp.abs(values)))[:_WANTED]
    return values[order], vectors[:, order]


def subspace_iteration(matrix: Float[Array, "size size"], negligible: float) -> RitzPairs:
    """The eigenpairs of largest modulus, by subspace iteration with Rayleigh-Ritz projection.

    It goes on until every wanted pair has converged or lies within the radius `negligible`, or
    until `_MAX_ROUNDS`. A matrix that is no larger than the subspace is solved directly.
    """
    size = len(matrix)
    if size <= _SUBSPACE_DIMENSION:
        return RitzPairs(*_leading_eigenpairs(matrix), jnp.array(-1.0))
    tolerance = _residual_tolerance(matrix)

    def sweep(_: int, basis: Array) -> Array:
        return jnp.linalg.qr(matrix @ basis)[0]

    def take_round(state: SubspaceIterationState) -> SubspaceIterationState:
        basis = lax.fori_loop(0, _SWEEPS_PER_ROUND, sweep, state.basis)
        image = matrix @ basis
        values, coordinates = _leading_eigenpairs(basis.T @ image)
        vectors = basis @ coordinates
        residuals = jnp.linalg.norm(image @ coordinates - values * vectors, axis=0)
        # A NaN residual, as of a failed member, ends the loop. Its values are NaN already.
        radius = jnp.where(residuals > tolerance, jnp.abs(values) + residuals, -1.0).max()
        return SubspaceIterationState(basis, RitzPairs(values, vectors, radius), state.rounds + 1)

    def goes_on(state: SubspaceIterationState) -> Flag:
        return (state.pairs.unconverged_radius > negligible) & (state.rounds < _MAX_ROUNDS)

    basis = jnp.asarray(np.random.default_rng(0).standard_normal((size, _SUBSPACE_DIMENSION)))
    no_pairs = RitzPairs(
        jnp.zeros(_WANTED, complex), jnp.zeros((size, _WANTED), complex), jnp.array(jnp.inf)
    )
    start = SubspaceIterationState(basis, no_pairs, jnp.array(0))
    return lax.while_loop(goes_on, take_round, start).pairs


def _iterate_in_turn(matrix: Float[Array, "size size"], negligible: float) -> RitzPairs:
    """`subspace_iteration`, which under `vmap` takes one matrix at a time.

    A batched call to LAPACK waits on the thread pool that it runs in, and two can deadlock.
    """
    return sequential_vmap(lambda matrix: subspace_iteration(matrix, negligible))(matrix)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_eigenvalues(
    matrix: Float[Array, "size size"], negligible: float
) -> tuple[Complex[Array, " wanted"], Scalar]:
    """The Ritz values of `subspace_iteration`, with first derivatives, and their
    `unconverged_radius`. A derivative is NaN unless its left and right pairs have converged."""
    pairs = _iterate_in_turn(matrix, negligible)
    return pairs.values, pairs.unconverged_radius


@leading_eigenvalues.defjvp
@standard_promotion()
def _leading_eigenvalues_jvp(
    negligible: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Scalar], tuple[Array, Scalar]]:
    # d(value) = y^T dM x / y^T x, for the left and right eigenvectors y and x. JAX's own rule
    # inverts the matrix of all the eigenvectors, and those near zero are all but dependent.
    (matrix,) = primals
    (matrix_tangent,) = tangents

    def iterate(transposed: Flag) -> RitzPairs:
        return _iterate_in_turn(jnp.where(transposed, matrix.T, matrix), negligible)

    # As a loop, the iteration is compiled only once.
    both = lax.map(iterate, np.array([False, True]))
    right = RitzPairs(*(field[0] for field in both))
    left = RitzPairs(*(field[1] for field in both))

    partners = jnp.abs(right.values[:, None] - left.values).argmin(1)
    left_vectors = left.vectors[:, partners]
    overlap = (left_vectors * right.vectors).sum(0)
    change = (left_vectors * (matrix_tangent @ right.vectors)).sum(0)
    slopes = change / jnp.where(overlap == 0, 1, overlap)

    radius = jnp.maximum(left.unconverged_radius, right.unconverged_radius)
    slopes = nan_tangent(jnp.abs(right.values) <= radius, slopes)
    return (right.values, right.unconverged_radius), (slopes, jnp.zeros(()))


def nan_within(radius: Scalar, multipliers: Array) -> Array:
    """The multipliers, with NaN for those within this radius.

    The NaN is added, since a product with it would spoil the gradients of the others.
    """
    return multipliers + jnp.where(jnp.abs(multipliers) <= radius, jnp.nan, 0.0)
