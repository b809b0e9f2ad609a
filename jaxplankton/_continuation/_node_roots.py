"""The characteristic roots at one node of a branch or a curve, computed as they are needed.

On an invariant face the linearisation is block triangular. Its block of absent states divides
further into strongly connected sets, each with roots of its own. Such a set is an *invader* if it
is cooperative: its undelayed block is a Metzler matrix, and its delayed ones are nonnegative. By
the theorem of Perron and Frobenius, an invader's leading root is real, lies in mode 0, and alone
has a positive eigenfunction. It is zero just where it is without the delays. The other roots follow
that one, and only negative densities could show them.

Juveniles that are a state, with the births less the delayed survivors as their rate, are a set
apart from the adults. So that negative term does not keep either from being an invader.
"""

import bisect
import enum
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._solve import ContinuationPoint, chord_tangent_factors
from .._stability import (
    UNKNOWN_COUNT,
    ConfirmedRoots,
    Linearisation,
    RateScales,
    count_roots,
    eigenvalues_with_slopes,
    find_roots,
    invasion_linearisation,
    leftmost_line,
    may_have_root_right_of,
    scales_and_cutoff,
)
from ._branch_switching import NullSpace
from ._continuation_problem import NodeLinearisation
from ._defining_systems import BifurcationCondition

if TYPE_CHECKING:
    from ._root_tracking import RootTracker


class TrackingFailure(enum.Enum):
    """Why bifurcation points may have been missed near a node, in the words of the warning."""

    UNRESOLVED = "the characteristic roots could not be confirmed"
    BEYOND_MODES = "modes beyond max_modes may be unstable"


class Invaders(NamedTuple):
    """The invaders along a branch or a curve.

    Attributes:
        states: marks the states of them all.
        structured: the indices of the states of each that has several, such as stages or layers.
    """

    states: np.ndarray
    structured: list[np.ndarray]

    def leading_roots(
        self, linear: Linearisation, tangent: Linearisation, fast_rate: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Diagonal entries that stand for the invaders' block, and their slopes along `tangent`.

        Each invader's first state has its leading root without delays, and its others decay at
        `fast_rate`.
        """
        matrix = linear.instantaneous + linear.delayed.sum(axis=0)
        derivative = tangent.instantaneous + tangent.delayed.sum(axis=0)
        entries = np.diag(matrix).copy()
        slopes = np.diag(derivative).copy()
        for states in self.structured:
            block = np.ix_(states, states)
            roots, root_slopes = eigenvalues_with_slopes(matrix[block], derivative[block])
            leading = roots.real.argmax()
            entries[states] = -fast_rate
            slopes[states] = 0
            entries[states[0]] = roots[leading].real
            slopes[states[0]] = root_slopes[leading].real
        return entries, slopes


def find_invaders(linears: Sequence[Linearisation], absent: np.ndarray) -> Invaders:
    """The sets of `absent` states that are invaders in all these linearisations."""
    if not absent.any():
        return Invaders(absent, [])
    off_diagonal = ~np.eye(absent.size, dtype=bool)
    links = np.zeros_like(off_diagonal)
    inhibits = np.zeros_like(off_diagonal)
    for linear in linears:
        terms = np.array([linear.instantaneous * off_diagonal, *linear.delayed])
        links |= terms.any(axis=0)
        inhibits |= ~(terms >= 0).all(axis=0)

    _, labels = connected_components(links & np.outer(absent, absent), connection="strong")
    is_inhibited = (inhibits & (labels == labels[:, None])).any(axis=1)
    states = absent & ~np.isin(labels, labels[is_inhibited])
    distinct, sizes = np.unique(labels[states], return_counts=True)
    return Invaders(states, [np.flatnonzero(labels == label) for label in distinct[sizes > 1]])


class NodeRoots:
    """The roots at one node, in each spatial mode.

    Attributes:
        tracker: that of the curve on which the node lies. Failures are reported to it.
        node: the node.
        linear: the linearisation there, in mode 0.
    """

    def __init__(
        self,
        tracker: "RootTracker",
        node: ContinuationPoint,
        linearisation: NodeLinearisation | None = None,
    ) -> None:
        self.tracker = tracker
        self.node = node
        if linearisation is None:
            (linearisation,) = tracker.problem.linearisations([node])
        self.linear = linearisation.linear
        self._tangent = linearisation.tangent
        self._roots: dict[int, ConfirmedRoots | None] = {}

    def reduced_linearisation(self, mode: int, of_tangent: bool = False) -> Linearisation:
        """The linearisation, or its tangent, without what only negative densities could show.

        The block of the `Invaders` keeps only their leading roots in mode 0, and is replaced by
        fast decay in higher modes.
        """
        linear = self._tangent if of_tangent else self.linear.in_mode(mode)
        invaders = self.tracker.invaders.states
        if not invaders.any():
            return linear

        if mode > 0:
            diagonal = np.full(invaders.size, 0 if of_tangent else -self.scales.fast)
        else:
            roots, slopes = self._leading_invasion_roots
            diagonal = slopes if of_tangent else roots
        block = invaders[:, None] & invaders
        return linear._replace(
            instantaneous=np.where(block, np.diag(diagonal), linear.instantaneous),
            delayed=np.where(block, 0, linear.delayed),
        )

    def linearisation_slopes(self) -> np.ndarray:
        """The moduli of the derivatives of A_0 and each A_i, per unit length of the curve."""
        slopes = np.array([self._tangent.instantaneous, *self._tangent.delayed])
        return np.abs(slopes) / self.node.scaled_norm(self.node.tangent)

    @cached_property
    def _scales_and_cutoff(self) -> tuple[RateScales, float]:
        return scales_and_cutoff(self.linear)

    @property
    def scales(self) -> RateScales:
        """The rate scales of the full linearisation in mode 0."""
        scales, _ = self._scales_and_cutoff
        return scales

    @property
    def delay_root_estimate(self) -> float:
        """About how many roots the delays can put near the axis. They lie 2 pi / tau apart."""
        _, cutoff = self._scales_and_cutoff
        return cutoff * self.linear.means.max(initial=0) / np.pi

    @cached_property
    def _leading_invasion_roots(self) -> tuple[np.ndarray, np.ndarray]:
        invaders = self.tracker.invaders
        fast_rate = float(self.scales.fast) if invaders.structured else 0.0
        return invaders.leading_roots(self.linear, self._tangent, fast_rate)

    def is_invadable_until(self, other: "NodeRoots") -> bool:
        """Whether some invader grows throughout the step from here to the `other` node."""
        spans = chord_tangent_factors(self.node, other.node)
        ends = (self._leading_invasion_roots, other._leading_invasion_roots)
        is_clear = [
            roots > span * np.abs(slopes) for span, (roots, slopes) in zip(spans, ends, strict=True)
        ]
        return bool((self.tracker.invaders.states & np.all(is_clear, axis=0)).any())

    def _absent_roots(self, mode: int) -> np.ndarray:
        """The rightmost roots that belong to the absent states which cannot be negative."""
        linear = invasion_linearisation(self.reduced_linearisation(mode), self.tracker.nonnegative)
        confirmed = find_roots(linear, 1)
        return np.zeros(0) if confirmed is None else confirmed.roots.values

    def _is_invaded(self) -> bool:
        """Whether absent states that cannot be negative grow here without oscillating."""
        roots = self._absent_roots(0)
        return bool(((np.imag(roots) == 0) & (np.real(roots) > 1e-6 * self.scales.slow)).any())

    def invasion_needs_negative_states(self, null: NullSpace) -> bool:
        """Whether the branch that crosses at a zero root has some absent state below zero.

        That is so on both of its halves if the null vector has both signs. The root still counts
        if it is the first by which the absent states grow.
        """
        entries = (null.vector / self.node.scale[: null.vector.size])[self.tracker.nonnegative]
        has_both_signs = (entries > 1e-6).any() and (entries < -1e-6).any()
        return bool(null.multiple_root is None and has_both_signs) and self._is_invaded()

    def wave_needs_negative_states(self, mode: int, omega: float) -> bool:
        """Whether the oscillation or spatial wave of a root on the axis is that of absent states.

        The invaders have lost such roots already. Other absent states may truly swing below zero,
        whatever their bounds say, and so the root counts unless a steady growth overshadows it.
        """
        tracker = self.tracker
        if not (tracker.nonnegative & ~tracker.invaders.states).any():
            return False
        distances = np.abs(self._absent_roots(mode) - 1j * omega)
        return bool((distances < 1e-6 * self.scales.root_scale(omega)).any()) and self._is_invaded()

    def _first_stable_mode(self, in_mode: Callable[[int], Linearisation]) -> int:
        """The first mode above 0 from which on no root can be unstable, at most `max_modes + 1`."""
        if not self.linear.structure.spatial:
            return 1

        def is_surely_stable(mode: int) -> bool:
            return not may_have_root_right_of(in_mode(mode), np.float64(0))

        modes = range(1, self.tracker.max_modes + 1)
        return 1 + bisect.bisect(modes, False, key=is_surely_stable)

    @cached_property
    def mode_count(self) -> int:
        """How many modes to examine: those that can be unstable, and the next if it nearly can."""
        if not self.linear.structure.spatial:
            return 1
        count = self._first_stable_mode(self.reduced_linearisation)
        if count > self.tracker.max_modes:
            self.tracker.failures[TrackingFailure.BEYOND_MODES].append(self.node)
        near_axis = np.float64(max(-0.25 * self.scales.slow, leftmost_line(self.linear, np)))
        if may_have_root_right_of(self.reduced_linearisation(count), near_axis):
            count += 1
        return min(count, self.tracker.max_modes)

    def _critical_roots(self, mode: int) -> tuple[float, int]:
        """The frequency and the number of the roots that the curve keeps on the imaginary axis."""
        conditions = self.tracker.problem.conditions
        choices = self.tracker.problem.choices
        if conditions in ((), (BifurcationCondition.BORDER,)) or mode != choices.modes[0]:
            return 0.0, 0
        multiple = choices.multiple_root
        multiplicity = 1 if multiple is None else int(multiple.multiplicity)
        if BifurcationCondition.HOPF in conditions:
            omega = self.node.u[self.linear.size]
            return float(omega), 2 * multiplicity
        return 0.0, multiplicity

    def roots(self, mode: int) -> ConfirmedRoots | None:
        """The rightmost roots with their slopes, less the critical ones; None if unconfirmed."""
        if mode not in self._roots:
            self._roots[mode] = self._find_roots(mode)
        return self._roots[mode]

    def _find_roots(self, mode: int) -> ConfirmedRoots | None:
        linear = self.reduced_linearisation(mode)
        confirmed = find_roots(linear, 1, tangent=self.reduced_linearisation(mode, of_tangent=True))
        if confirmed is None:
            self.tracker.failures[TrackingFailure.UNRESOLVED].append(self.node)
            return None
        omega, critical_count = self._critical_roots(mode)
        roots = confirmed.roots
        if not (critical_count and roots.values.size):
            return confirmed
        roots.weights[np.abs(roots.values - 1j * omega).argmin()] -= critical_count
        return ConfirmedRoots(roots.select(roots.weights > 0), confirmed.scales)

    def multiplicity(self, mode: int, root: complex) -> int:
        """The multiplicity of the listed root that is nearest `root`."""
        roots = cast(ConfirmedRoots, self.roots(mode)).roots
        return int(roots.multiplicities[np.abs(roots.values - root).argmin()])

    def count_in_mode(self, mode: int) -> int:
        """The unstable roots besides the critical ones, by the argument principle alone."""
        omega, critical_count = self._critical_roots(mode)
        # Rounding moves a root of multiplicity m by the m-th root of its error, and the line must
        # clear that.
        multiplicity = max(critical_count // 2 if omega else critical_count, 1)
        line = 1e-8 ** (1 / multiplicity) * np.float64(omega or self.scales.slow)
        return int(count_roots(self.reduced_linearisation(mode), line, omega, critical_count))

    def count_unstable(self, on_axis: tuple[int, float] | None = None) -> int:
        """All unstable roots in all modes, those of absent species included; or `UNKNOWN_COUNT`.

        `on_axis` has the mode and the frequency of a root that is crossing here. That root is not
        counted, on whichever side rounding has left it.
        """
        by_mode = [self.roots(mode) for mode in range(self.mode_count)]
        counts = [UNKNOWN_COUNT if roots is None else int(roots.unstable) for roots in by_mode]
        if on_axis is not None:
            mode, omega = on_axis
            confirmed = self.roots(mode)
            if confirmed is not None and confirmed.unstable and mode < len(counts):
                roots = confirmed.roots
                crossing = roots.select(np.abs(roots.values - 1j * omega).argmin())
                counts[mode] -= int(crossing.count_right_of(confirmed.scales.neutral))

        # The reduced linearisation lacks some of an invader's roots, which count once one is
        # unstable.
        linear = self.linear
        invaders = self.tracker.invaders
        lacks_roots = invaders.states.any() and (
            linear.delayed[:, invaders.states].any()
            or linear.structure.spatial
            or invaders.structured
        )
        if sum(counts) > 0 and lacks_roots:
            modes = range(min(self._first_stable_mode(linear.in_mode), self.tracker.max_modes))
            line = self.scales.neutral
            counts = [int(count_roots(linear.in_mode(k), line, 0.0, 0)) for k in modes]
        return UNKNOWN_COUNT if UNKNOWN_COUNT in counts else sum(counts)
