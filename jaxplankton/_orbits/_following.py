"""A branch of cycles as a curve for pseudo-arclength continuation.

It sees the states on the mesh of a step's origin, then the log period and the parameter.
Each solve is free to move its own edges onto the kinks, and keeps its cycle in the node's data.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._continuation import Interval
from .._solve import ImplicitCurve, Node, Vector, Walk, follow
from . import _mesh as mesh
from ._cycle import Cycle, asymmetry, keeps_its_shape, share_at_rest, swing
from ._floquet import Floquet, floquet
from ._refine import COARSE, Accuracy, Failure, adapted_edges, as_row, solve_aligned
from ._sparse import Collocation, Linearised

_VANISHED = 2e-3  # the share of its greatest size at which a cycle counts as gone
_CONVERGED = 1e-5  # of the parameter's scale: what is left when a period counts as diverging
_PERIOD_SCALE = 2.0  # e-folds of the period that weigh as much as the whole range
_LOG_PERIOD, PARAMETER = -2, -1  # their places in a node's vector
_CRITICAL = 1e-8  # a test this small is zero


class End(NamedTuple):
    """Why a branch ends, and the parameter value at which it does."""

    reason: str
    value: float

    def __repr__(self) -> str:
        return f"{self.reason} at {self.value:.7g}"


@dataclasses.dataclass(eq=False)
class SolvedCycle:
    """A solved cycle with its pools, and the tangent on the same mesh."""

    equations: Collocation
    cycle: Cycle
    tangent: Cycle
    edges: np.ndarray  # of the mesh that the continuation sees
    linear: Linearised | None = None

    @cached_property
    def floquet(self) -> Floquet:
        linear, self.linear = self.linear, None
        try:
            return floquet(self.equations, self.cycle, linear)
        except Failure:
            return Floquet(np.nan, np.full(1, np.nan + 0j))

    @property
    def trusted(self) -> bool:
        """Whether the multipliers can tell the stability."""
        return self.floquet.unstable >= 0

    @cached_property
    def spread(self) -> np.ndarray:
        return np.ptp(self.cycle.densities(), axis=0)

    def size(self, feature: Callable[[Cycle], np.ndarray]) -> tuple[float, float]:
        """The size of `swing` or `asymmetry`, and the parameter's change per e-fold of it."""
        scale = self.cycle.scale[: len(self.cycle.logged)]
        value, change = (feature(x) / scale for x in (self.cycle, self.tangent))
        return abs(value).max(), self.tangent.parameter * (value**2).sum() / (value * change).sum()


def _vector(cycle: Cycle, edges: np.ndarray) -> Vector:
    states = cycle.without_pools()
    values = states.values if edges is cycle.edges else states.on(edges).values
    return np.append(values.ravel(), [cycle.log_period, cycle.parameter])


def _signed(sign_changes: int, distance: float) -> float:
    return 0.0 if distance < _CRITICAL else (-1) ** sign_changes * distance


class CycleCurve(ImplicitCurve):
    """`spread` is the least range of each state against which a step is measured."""

    def __init__(
        self, equations: Collocation, box: Interval, accuracy: Accuracy, spread: np.ndarray
    ) -> None:
        self.equations, self.box, self.accuracy, self.spread = equations, box, accuracy, spread
        self.span, self.watching = box[1] - box[0], True
        self._rtol = accuracy.rtol
        self.passed: list[SolvedCycle] = []
        self.limit: float | None = None  # to which the branch tends, where it stops short of it

    def node(self, sample: SolvedCycle, steps: int = 0) -> Node:
        cycle, n = sample.cycle, len(sample.cycle.logged)
        sizes = np.maximum(cycle.scale[:n], np.where(cycle.logged, cycle.ranges, self.spread))
        u = _vector(cycle, sample.edges)
        by_node = np.resize(sizes * (u.size - 2) ** 0.5, u.size - 2)
        scale = np.append(by_node, [_PERIOD_SCALE, self.span])
        return Node(u, _vector(sample.tangent, sample.edges), scale, steps, data=sample)

    def solve(self, guess: Cycle, normal: Vector) -> Node | None:
        """The node with `normal @ (u - guess) = 0`, on the mesh of the guess."""
        target, phases = _vector(guess, guess.edges), mesh.node_phases(guess.edges)

        def condition(cycle: Cycle) -> tuple[np.ndarray, float]:
            where, row = mesh.stencil(cycle.edges, phases), np.zeros(cycle.states.shape)
            shares = where.weights()[..., None] * normal[:_LOG_PERIOD].reshape(len(phases), 1, -1)
            np.add.at(row, where.numbers % len(row), shares)
            unmet = normal @ (_vector(cycle, guess.edges) - target)
            return as_row(cycle, row, *normal[_LOG_PERIOD:]), float(unmet)

        try:
            solved = solve_aligned(self.equations, self.equations.with_pools(guess), condition)
        except Failure:
            return None
        value = solved.cycle.parameter
        value = next((end for end in self.box if abs(value - end) < 1e-13 * self.span), value)
        cycle = solved.cycle._replace(parameter=np.float64(value))
        sample = SolvedCycle(self.equations, cycle, solved.tangent, guess.edges, solved.linear)
        return self.node(sample, solved.steps)

    def correct(self, guess: Vector, normal: Vector, origin: Node) -> Node | None:
        def as_cycle(u: Vector) -> Cycle:
            logged = origin.data.cycle.logged
            values = u[:_LOG_PERIOD].reshape(-1, logged.size)
            return Cycle(origin.data.edges, values, logged, u[_LOG_PERIOD], parameter=u[PARAMETER])

        # A step through an equilibrium, or through the halved cycle, would retrace the branch.
        start = as_cycle(guess)
        return self.solve(start, normal) if keeps_its_shape(as_cycle(origin.u), start) else None

    def bounds(self, node: Node) -> tuple[Vector, Vector]:
        free = np.full(node.u.size - 1, np.inf)
        return np.append(-free, self.box[0]), np.append(free, self.box[1])

    def tests(self, node: Node) -> Mapping[str, float]:
        if not self.watching:
            return {}
        turning = node.tangent[PARAMETER] / self.span / node.length(node.tangent)
        tests = {"cycle_fold": _signed(int(turning < 0), abs(turning))}
        others = node.data.floquet.others
        if node.data.trusted and others.size:
            outside = others[abs(others) > 1]
            flipped = int(np.sum((outside.imag == 0) & (outside.real < 0)))
            tests["period_doubling"] = _signed(flipped, abs(others + 1).min())
            # A pair that crosses changes this count by one, and a pair that turns real does not.
            pairs = flipped // 2 + (outside.size - flipped) // 2
            tests["torus"] = _signed(pairs, abs(abs(others) - 1).min())
        return tests

    def restate(self, node: Node) -> Node:
        old, tangent = node.data.cycle, node.data.tangent.without_pools()
        cycle = self.equations.with_logarithms(old)
        densities = old.densities()
        change = tangent.values * np.where(old.logged, densities, 1)
        change = change / np.where(cycle.logged, densities, 1)
        # What counts as sliding along the cycle depends on the coordinates and on their scales.
        weights, slide = cycle.phase_weights(), cycle.without_pools().slopes
        change -= slide * (weights * change).sum() / (weights * slide).sum()
        tangent = tangent._replace(values=change)
        if self.watching:
            # Near a saddle the multipliers need a finer mesh than the cycle does.
            wanted = self._rtol * np.clip(1e-4 / (node.data.floquet.error + 1e-300), 0.03, 2)
            self._rtol = float(np.clip(wanted, 1e-12, self.accuracy.rtol))
        edges = adapted_edges(self.equations, cycle, self.accuracy._replace(rtol=self._rtol))
        sample = SolvedCycle(self.equations, cycle.on(edges), tangent.on(edges), edges)
        if self.watching:
            sample.floquet = node.data.floquet
        return self.node(sample)

    def stop(self, node: Node) -> str | None:
        sample, before = node.data, self.passed[-1]
        self.passed.append(sample)
        self.spread = np.maximum(self.spread, sample.spread)
        if sample.cycle.errors.max() > max(COARSE, 10 * self.accuracy.rtol):
            return "mesh_too_coarse"
        with np.errstate(all="ignore"):
            tests = self._vanishes, self._halves, self._diverges, self._closes
            return next(filter(None, (test(sample, before) for test in tests)), None)

    def _vanishes(self, sample: SolvedCycle, before: SolvedCycle) -> str | None:
        """A cycle shrinks like a square root into a Hopf point, and linearly into a border."""
        rounding = 1e-6 * abs(sample.cycle.densities()).max(0) + 1e-300
        floor = np.maximum(_VANISHED * self.spread, rounding)
        size, former = ((x.spread / floor).max() for x in (sample, before))
        if size > 1 or size >= former:
            return None
        on_border = self.equations.pins(sample.cycle).size > 0
        if on_border and (sample.spread > np.maximum(floor / 10, rounding)).any():
            return None
        rate = sample.size(swing)[1]
        # A cycle that is small only beside the rest of its branch still changes its period.
        if abs(rate * sample.tangent.log_period) > 2e-3 * abs(sample.tangent.parameter):
            return None
        self.limit = sample.cycle.parameter - rate / (1 if on_border else 2)
        return "border" if on_border else "hopf"

    def _halves(self, sample: SolvedCycle, before: SolvedCycle) -> str | None:
        size, rate = sample.size(asymmetry)
        if size > _VANISHED or size >= before.size(asymmetry)[0]:
            return None
        self.limit = sample.cycle.parameter - rate / 2
        return "period_doubling"

    def _diverges(self, sample: SolvedCycle, before: SolvedCycle) -> str | None:
        """The parameter settles exponentially at a homoclinic loop and as a power at a fold on
        the cycle. So it does in a canard, but there the cycle comes to no standstill."""
        cycle, growth = sample.cycle, sample.cycle.log_period - before.cycle.log_period
        if not (growth > 0 and share_at_rest(cycle) > 0.25):
            return None
        rate, former = (x.tangent.parameter / x.tangent.log_period for x in (sample, before))
        # A wide range must not make the end less exact.
        reach = max(abs(x.cycle.parameter) for x in self.passed)
        settled = _CONVERGED * min(self.span, 10 * reach)
        remaining = rate * growth / math.log(former / rate) if 0 < rate / former < 1 else np.nan
        # A rate that the parameter takes to zero at the end of its range makes no loop.
        if not self.box[0] < cycle.parameter + 1.2 * np.nan_to_num(remaining) < self.box[1]:
            return None
        if abs(remaining) < settled and abs(rate) < 50 * settled:
            self.limit = cycle.parameter + remaining
        # Next to a saddle-focus the parameter swings about its limit.
        stretch = cycle.log_period - min(x.cycle.log_period for x in self.passed)
        endless = stretch > math.log(1e4) and abs(rate) < 50 * settled
        return "diverging_period" if self.limit is not None or endless else None

    def _closes(self, sample: SolvedCycle, before: SolvedCycle) -> str | None:
        """Whether the step passes the first cycle again, in the same direction."""

        def summary(sample: SolvedCycle) -> np.ndarray:
            spread = sample.spread / (self.spread + 1e-300)
            return np.append(spread, [sample.cycle.log_period, sample.cycle.parameter / self.span])

        if len(self.passed) < 8:
            return None
        first, second, start, end = map(summary, (*self.passed[:2], before, sample))
        step = end - start
        share = (first - start) @ step / (step @ step)
        aside = np.linalg.norm(start + share * step - first) / np.linalg.norm(step)
        return "closed" if 0 <= share <= 1 and aside < 0.1 and step @ (second - first) > 0 else None

    def follow(self, start: Node, max_step: float, most: int) -> tuple[Walk, End]:
        self.passed, self.limit, self._rtol = [start.data], None, self.accuracy.rtol
        path = follow(self, start, max_step=max_step, min_step=1e-6, max_nodes=most, max_angle=0.4)
        value = self.limit
        if value is None or not math.isfinite(value):
            value = path.nodes[-1].u[PARAMETER]
        reason = "max_orbits" if path.reason == "max_nodes" else path.reason
        return path, End(reason, float(value))
