"""Floquet multipliers on the host, from the Jacobian that Newton's method has already built."""

from typing import NamedTuple

import numpy as np
from jax import lax
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .._core import AnyArray, Status, namespace
from ._cycle import Cycle
from ._refine import MOST_INTERVALS, Failure, solve_aligned
from ._sparse import Collocation, Linearised, factorise

LEADING = 12
_TRUSTED = 0.05
_DENSE_UP_TO = 160


class Floquet(NamedTuple):
    """The multiplier of a shift along the cycle, which is 1 in truth, and the rest by size."""

    trivial: AnyArray
    others: AnyArray

    @property
    def error(self) -> AnyArray:
        return abs(self.trivial - 1)

    @property
    def multipliers(self) -> AnyArray:
        xp = namespace(self.others)
        return by_size(xp.append(self.trivial, self.others))

    @property
    def unstable(self) -> AnyArray:
        """How many lie outside the unit circle, or -1 if the trivial one is too far off to tell."""
        return namespace(self).where(self.error < _TRUSTED, (abs(self.others) > 1).sum(), -1)


def by_size(values: AnyArray) -> AnyArray:
    return values[namespace(values).lexsort((-values.imag, -abs(values)))]


def sort_out(values: AnyArray, conserves: bool) -> Floquet:
    """Take the trivial multiplier from the eigenvalues, and with it that of a conserved total.

    Eigenvalues that meet at 1 split by the square root of the error, but their product does not.
    So the product stands for those two, and corrects a third that comes close, as at a fold.
    """
    xp, known = namespace(values), 1 + conserves
    values = values[xp.argsort(abs(values - 1))]
    trivial, others = values[:known].prod(), values[known:]
    trivial = trivial if xp is np else lax.stop_gradient(trivial)
    reach = xp.minimum(100 * abs(values[known - 1] - 1), 0.1)
    close = (np.arange(len(others)) == 0) & (abs(others - 1) <= reach)
    whole = (others * trivial).real
    return Floquet(trivial.real, by_size(xp.where(close, whole, others)))


class _Monodromy:
    """The map over one period, on those scaled values of the past that the equations read."""

    def __init__(self, cycle: Cycle, linear: Linearised) -> None:
        size, old = linear.defect.size, (linear.columns < 0) & (linear.entries != 0)
        read = np.unique(linear.columns[old])
        # A value from two periods back has to be carried through the period between.
        later = np.concatenate([read + turn * size for turn in range(-(read[0] // size))])
        past = np.unique(later[later < 0])
        scale, new = cycle.local_scale.ravel(), linear.columns >= 0
        entries = linear.entries * scale[linear.columns % size]
        places = np.searchsorted(past, linear.columns[old])
        self._push = sparse.csr_array((entries[old], (linear.rows[old], places)), (size, past.size))
        within = entries[new], (linear.rows[new], linear.columns[new])
        if (factors := factorise(sparse.csc_array(within, (size, size)))) is None:
            raise Failure(Status.MESH_TOO_COARSE)
        self._factors = factors
        self._fresh = past[past >= -size] + size
        self._kept = np.searchsorted(past, past[past < -size] + size)
        self.size = past.size

    def __call__(self, past: np.ndarray) -> np.ndarray:
        fresh = -self._factors.solve(self._push @ past)[self._fresh]
        return np.concatenate([past[self._kept], fresh])


def _eigenvalues(monodromy: _Monodromy) -> np.ndarray:
    """The leading ones, with all that lie outside the unit circle."""
    size, count = monodromy.size, LEADING + 2
    while size > max(_DENSE_UP_TO, 4 * count):
        operator = LinearOperator((size, size), monodromy, dtype=float)  # pyright: ignore
        start = np.random.default_rng(0).standard_normal(size)
        try:
            found = eigs(operator, count, v0=start, ncv=3 * count, tol=1e-9, maxiter=30)[0]  # pyright: ignore
        except ArpackError:
            break
        if abs(found).min() < 0.9:
            return found
        count *= 2
    matrix = monodromy(np.eye(size))
    if not np.isfinite(matrix).all():
        raise Failure(Status.MESH_TOO_COARSE)
    return np.linalg.eigvals(matrix).astype(complex)


def floquet(equations: Collocation, cycle: Cycle, linear: Linearised | None = None) -> Floquet:
    """The multipliers of a cycle with its pools."""
    monodromy = _Monodromy(cycle, linear or equations.linearise(cycle, equations.pieces(cycle)))
    trivial, others = sort_out(_eigenvalues(monodromy), equations.system.balance is not None)
    return Floquet(trivial, others[: max(LEADING - 1, np.count_nonzero(abs(others) > 0.9))])


def with_firm_verdict(equations: Collocation, cycle: Cycle) -> tuple[Cycle, bool]:
    """Halve the mesh until that no longer moves the multipliers that decide stability.

    A mesh that resolves the cycle need not resolve its perturbations. Also says if it got there.
    """
    coarse = floquet(equations, cycle)
    for _ in range(4):
        index = np.arange(cycle.intervals + 1)
        halved = np.interp(np.arange(2 * cycle.intervals + 1) / 2, index, cycle.edges)
        finer = solve_aligned(equations, cycle.on(halved), patient=True)
        fine = floquet(equations, finer.cycle, finer.linear)
        count = min(coarse.others.size, fine.others.size, max(fine.unstable, 0) + 1)
        before, after = abs(coarse.others[:count]), abs(fine.others[:count])
        steady = (abs(after - before) <= 1e-4 * np.maximum(after, 1)).all()
        if steady and coarse.error < 1e-3:
            return cycle, True
        if finer.cycle.intervals > MOST_INTERVALS:
            break
        cycle, coarse = finer.cycle, fine
    return cycle, False


def flip_mode(equations: Collocation, cycle: Cycle) -> Cycle:
    """The change of the states that returns with the opposite sign, at a period doubling."""
    factors = factorise(equations.linearise(cycle, equations.pieces(cycle)).matrix(-1))
    if factors is None:
        raise Failure(Status.SINGULAR)
    mode = np.random.default_rng(0).standard_normal(cycle.values.shape)
    for _ in range(2):
        mode = factors.solve(mode.ravel()).reshape(mode.shape) / cycle.scale
        mode /= abs(mode[:, : len(cycle.logged)]).max()
    return Cycle(cycle.edges, mode * cycle.scale, cycle.logged, np.float64(0)).without_pools()
