"""The stages of an implicit step for an accelerator, with a fixed number of Newton's passes.

diffrax iterates until each stage has converged, which there is a wait for the host at each pass.
"""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import AnyArray, Scalar
from .._solve import solve_small

_PASSES = 4

Flat = Float[Array, " variables"]


def has_counted_stages(solver: diffrax.AbstractSolver) -> bool:
    """Kvaerno's solvers, unless they were given a root finder of the user's."""
    known = diffrax.Kvaerno3, diffrax.Kvaerno4, diffrax.Kvaerno5
    return type(solver) in known and solver == type(solver)()


def _square(rows: tuple[np.ndarray, ...], dtype: np.dtype) -> np.ndarray:
    return np.array([np.pad(x, (0, len(rows) + 1 - x.size)) for x in rows], dtype)


def implicit_stages(
    tableau: diffrax.ButcherTableau,
    slope: Callable[[Scalar, Flat], Flat],
    t: Scalar,
    length: Scalar,
    start: Flat,
    first: Flat,
) -> tuple[Float[Array, "stages variables"], Flat]:
    """The slopes, and the largest of the last corrections, which bounds what is left unsolved."""
    assert tableau.a_diagonal is not None and tableau.a_predictor is not None
    reach, eye = float(tableau.a_diagonal[-1]) * length, jnp.eye(start.size, dtype=start.dtype)
    frozen = lax.stop_gradient(eye - reach * jax.jacfwd(slope, 1)(t, start))
    inverse, numbers = solve_small(frozen, eye), np.arange(tableau.num_stages)

    def solve(ks: Array, row: tuple[AnyArray, ...]) -> tuple[Array, Flat]:
        number, fraction, weights, predictor = row
        known, k = start + length * jnp.sum(weights * ks.T, 1), jnp.sum(predictor * ks.T, 1)
        correction = k
        for _ in range(_PASSES):
            correction = jnp.sum(inverse * (slope(t + fraction * length, known + reach * k) - k), 1)
            k += correction
        return jnp.where((numbers == number)[:, None], k, ks), jnp.abs(correction)

    matrices = (_square(x, start.dtype) for x in (tableau.a_lower, tableau.a_predictor))
    rows = numbers[1:], tableau.c.astype(start.dtype), *matrices
    ks, corrections = lax.scan(solve, jnp.where((numbers == 0)[:, None], first, 0), rows)
    return ks, corrections.max(0)
