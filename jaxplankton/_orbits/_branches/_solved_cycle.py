"""A cycle on a branch or a curve, with what is computed from it when it is asked for."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._solve import ContinuationPoint
from .._checks import CycleCheck
from .._collocation import CollocationFailure, CollocationProblem, Cycle, LinearisedCollocation
from .._floquet import FloquetSpectrum, floquet_spectrum, peaks

ON_CIRCLE = 1e-2  # a multiplier that is this close to its critical place counts as critical
CLEAR_OF_CIRCLE = 1e-3  # and one that is this far from it is surely on its own side


@dataclasses.dataclass(eq=False)
class SolvedCycle:
    """A cycle on a curve, with all that the continuation keeps of it.

    Attributes:
        problem: the equations that it solves.
        cycle: the solution, with its pools.
        tangent: the tangent of the curve, on the same mesh.
        reference: a cycle on whose mesh the coordinates are taken.
        linear: Newton's last linearisation, which is kept until the multipliers are computed.
        transverse: in two parameters, a tangent of the surface of cycles that leaves the curve.
        angle: in two parameters, the angle of the critical multiplier.
        drift: on a curve of fixed period, how far an e-fold of that period would move the curve in
            the plane, as a share of the ranges.
        origin: the node that the step to this cycle left from, on the mesh of the `reference`.
        check: what the checks have found, once the curve has asked them.
    """

    problem: CollocationProblem
    cycle: Cycle
    tangent: Cycle
    reference: Cycle
    linear: LinearisedCollocation | None = None
    transverse: Cycle | None = None
    angle: float = 0.0
    drift: float = 0.0
    origin: ContinuationPoint | None = None
    check: CycleCheck | None = None

    @property
    def error(self) -> float:
        return self.cycle.errors.max() if self.check is None else self.check.error

    @cached_property
    def spectrum(self) -> FloquetSpectrum:
        """The multipliers, which are NaN if they cannot be computed."""
        linear = self.linear
        self.linear = None
        try:
            spectrum = floquet_spectrum(self.problem, self.cycle, linear)
            # Newton's last Jacobian is a step old, which would show in the place of a bifurcation.
            if linear is not None and (abs(abs(spectrum.deciding) - 1) < 1e-4).any():
                return floquet_spectrum(self.problem, self.cycle)
            return spectrum
        except CollocationFailure:
            return FloquetSpectrum.of_residents(np.zeros(0), np.nan, np.full(1, np.nan + 0j))

    @property
    def has_known_stability(self) -> bool:
        return self.spectrum.unstable >= 0

    @property
    def count_above_one(self) -> int:
        """How many of the residents' multipliers are real and above 1."""
        multipliers = self.spectrum.resident
        return int(np.count_nonzero((multipliers.imag == 0) & (multipliers.real > 1)))

    @property
    def distance_from_one(self) -> float:
        """The least |log m| of the residents' multipliers m."""
        return float(abs(np.log(self.spectrum.resident + 1e-300 + 0j)).min(initial=np.inf))

    @cached_property
    def peaks(self) -> np.ndarray:
        return peaks(self.cycle)

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """Each state's range in the model's units, or under a forcing its peak."""
        return self.peaks if self.cycle.is_forced else np.ptp(self.cycle.densities(), axis=0)

    @cached_property
    def peak_growth(self) -> np.ndarray:
        """The derivative of the logarithm of each state's peak along the tangent."""
        at_peaks = (self.cycle.states.argmax(0), np.arange(self.cycle.state_count))
        sizes = np.where(self.peaks > 0, self.peaks, 1)
        return self.tangent.states[at_peaks] / np.where(self.cycle.in_logs, 1, sizes)

    def size_and_e_fold(self, feature: Callable[[Cycle], np.ndarray]) -> tuple[float, float]:
        """The size of the `oscillation` or the `asymmetry`, and the multiple of the tangent that
        raises its logarithm by 1."""
        scale = self.cycle.state_scale
        value = feature(self.cycle) / scale
        change = feature(self.tangent) / scale
        return abs(value).max(), (value**2).sum() / (value * change).sum()
