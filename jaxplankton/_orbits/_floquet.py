"""Floquet multipliers on the host, from the Jacobian that Newton's method has already built."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .._core._errors import Status
from . import _mesh as mesh
from ._cycle import Cycle
from ._family import Family, Linearised, factorise
from ._solve import MOST_INTERVALS, Failure, settle

LEADING = 12
_DENSE_UP_TO = 160


class Floquet(NamedTuple):
    """The multiplier of the shift along the cycle, its error, and the rest, largest first."""

    trivial: Any
    error: Any
    others: Any

    @property
    def multipliers(self) -> Any:
        xp = mesh.namespace(self.others)
        return by_size(xp.append(self.trivial, self.others))

    @property
    def unstable(self) -> Any:
        return (abs(self.others) > 1).sum()


def by_size(values: Any) -> Any:
    return values[mesh.namespace(values).lexsort((-values.imag, -abs(values)))]


def without_structural(values: Any) -> Any:
    """A conserved total adds a multiplier of one, which no change at a fixed total excites."""
    xp = mesh.namespace(values)
    index = xp.arange(len(values) - 1)
    return values[index + (index >= abs(values - 1).argmin())]


class _Monodromy:
    """The map over one period, on those scaled values of the past that the equations read."""

    def __init__(self, cycle: Cycle, linear: Linearised) -> None:
        size, old = linear.defect.size, (linear.columns < 0) & (linear.entries != 0)
        read = np.unique(linear.columns[old])
        # A value from two periods back has to be carried through the period between.
        later = np.concatenate([read + turn * size for turn in range(-(read[0] // size))])
        past = np.unique(later[later < 0])
        scale, new = np.resize(cycle.scale, size), linear.columns >= 0
        entries = linear.entries * scale[linear.columns % size]
        places = np.searchsorted(past, linear.columns[old])
        self._push = sparse.csr_array((entries[old], (linear.rows[old], places)), (size, past.size))
        self._factors = factorise(
            sparse.csc_array((entries[new], (linear.rows[new], linear.columns[new])), (size, size))
        )
        if self._factors is None:
            raise Failure(Status.MESH_TOO_COARSE)
        self._fresh = past[past >= -size] + size
        self._kept = np.searchsorted(past, past[past < -size] + size)
        shift = (cycle.slopes.ravel() / scale)[past % size]
        self.size, self.shift = past.size, shift / np.linalg.norm(shift)

    def __call__(self, past: np.ndarray) -> np.ndarray:
        fresh = -self._factors.solve(self._push @ past)[self._fresh]
        return np.concatenate([past[self._kept], fresh])

    def across(self, past: np.ndarray) -> np.ndarray:
        """The map less its part along the cycle. This takes the trivial multiplier out exactly,
        even at a fold, where it could not be told from its neighbour."""
        image = self(past)
        return image - np.multiply.outer(self.shift, self.shift @ image)


def _eigenvalues(monodromy: _Monodromy) -> np.ndarray:
    """The leading ones across the cycle, with all that lie outside the unit circle."""
    size, count = monodromy.size, LEADING + 2
    while size > max(_DENSE_UP_TO, 4 * count):
        operator = LinearOperator((size, size), monodromy.across, dtype=float)  # pyright: ignore
        start = np.random.default_rng(0).standard_normal(size)
        try:
            found = eigs(operator, count, v0=start, ncv=3 * count, tol=1e-9, maxiter=30)[0]  # pyright: ignore
        except ArpackError:
            break
        if abs(found).min() < 0.9:
            return by_size(found)
        count *= 2
    matrix = monodromy.across(np.eye(size))
    if not np.isfinite(matrix).all():
        raise Failure(Status.MESH_TOO_COARSE)
    return by_size(np.linalg.eigvals(matrix).astype(complex))[:-1]


def floquet(family: Family, cycle: Cycle, linear: Linearised | None = None) -> Floquet:
    """The multipliers of a cycle with its pools."""
    monodromy = _Monodromy(cycle, linear or family.linearise(cycle, family.pieces(cycle)))
    others, image = _eigenvalues(monodromy), monodromy(monodromy.shift)
    if family.model.conserved() is not None:
        others = without_structural(others)
    count = max(LEADING - 1, np.count_nonzero(abs(others) > 0.9))
    error = np.linalg.norm(image - monodromy.shift)
    return Floquet(monodromy.shift @ image, error, others[:count])


def with_firm_verdict(family: Family, cycle: Cycle) -> tuple[Cycle, bool]:
    """Halve the mesh until that no longer moves the multipliers that decide stability.

    A mesh that resolves the cycle need not resolve its perturbations. Also says if it got there.
    """
    coarse = floquet(family, cycle)
    for _ in range(4):
        index = np.arange(cycle.intervals + 1)
        halved = np.interp(np.arange(2 * cycle.intervals + 1) / 2, index, cycle.edges)
        finer = settle(family, cycle.on(halved), patient=True)
        fine = floquet(family, finer.cycle, finer.linear)
        count = min(coarse.others.size, fine.others.size, fine.unstable + 1)
        before, after = abs(coarse.others[:count]), abs(fine.others[:count])
        if (abs(after - before) <= 1e-4 * np.maximum(after, 1)).all():
            return cycle, True
        if finer.cycle.intervals > MOST_INTERVALS:
            break
        cycle, coarse = finer.cycle, fine
    return cycle, False


def flip_mode(family: Family, cycle: Cycle) -> Cycle:
    """The change of the states that returns with the opposite sign, at a period doubling."""
    factors = factorise(family.linearise(cycle, family.pieces(cycle)).matrix(-1))
    if factors is None:
        raise Failure(Status.SINGULAR)
    mode = np.random.default_rng(0).standard_normal(cycle.values.shape)
    for _ in range(2):
        mode = factors.solve(mode.ravel()).reshape(mode.shape) / cycle.scale
        mode /= abs(mode[:, : len(cycle.logged)]).max()
    return Cycle(cycle.edges, mode * cycle.scale, cycle.logged, np.float64(0)).without_pools()
