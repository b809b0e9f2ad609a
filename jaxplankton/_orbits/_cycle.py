"""A closed curve on a mesh, and what can be read from it without the model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core import AnyArray, namespace
from .._solve import root_between
from . import _mesh as mesh

# A variable that hardly moves is measured against this share of its size.
_STILL = 1e-5


class Cycle(NamedTuple):
    """`values` has a row for each node, and a column for each state and then for any pool.

    A `logged` state is held as its logarithm, so that a deep trough is as accurate as a peak.
    `leak` is an inflow that frees one equation for a conserved total, and is zero at a solution.
    `parameter` is the value of the one that is being varied.
    """

    edges: AnyArray
    values: AnyArray
    logged: AnyArray
    log_period: AnyArray
    leak: AnyArray = np.float64(0)
    parameter: AnyArray = np.float64(0)

    @property
    def period(self) -> AnyArray:
        return namespace(self.log_period).exp(self.log_period)

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def states(self) -> AnyArray:
        return self.values[:, : len(self.logged)]

    @property
    def ranges(self) -> AnyArray:
        return self.states.max(0) - self.states.min(0)

    @property
    def scale(self) -> AnyArray:
        """The size against which each variable's errors are measured."""
        xp, values = namespace(self.values), self.values
        size = xp.maximum(values.max(0) - values.min(0), _STILL * abs(values).max(0))
        logged = xp.concatenate([self.logged, np.zeros(values.shape[1] - len(self.logged), bool)])
        return xp.where(logged | (size == 0), 1.0, size)

    @property
    def local_scale(self) -> AnyArray:
        """`scale` at each node. A pool follows its input into a trough, and is sized to match."""
        xp, scale = namespace(self.values), self.scale
        nearby = abs(mesh.by_interval(self.values)).max(1).repeat(mesh.DEGREE, 0)
        is_pool = np.arange(len(scale)) >= len(self.logged)
        return xp.where(is_pool & (nearby > 0), xp.minimum(nearby, scale), scale)

    @property
    def slopes(self) -> AnyArray:
        return mesh.differentiate(self.edges, mesh.by_interval(self.values))

    @property
    def errors(self) -> AnyArray:
        return mesh.interval_errors(self.values, self.scale)

    def without_pools(self) -> "Cycle":
        return self._replace(values=self.states)

    def at(self, phases: AnyArray, order: int = 0, sign: int = 1) -> AnyArray:
        return mesh.stencil(self.edges, phases).apply(self.values, order, sign)

    def on(self, edges: AnyArray, sign: int = 1) -> "Cycle":
        return self._replace(edges=edges, values=self.at(mesh.node_phases(edges), sign=sign))

    def densities(self, values: AnyArray = None) -> AnyArray:
        """The states in the model's own units."""
        return unlog(self.logged, self.states if values is None else values)

    def relogged(self, logged: AnyArray) -> "Cycle":
        states = self.densities()
        states = np.where(logged, np.log(np.where(logged, states, 1)), states)
        pools = self.values[:, len(logged) :]
        return self._replace(values=np.hstack([states, pools]), logged=logged)

    def phase_weights(self) -> AnyArray:
        """A change of the states that is orthogonal to these does not slide along the curve."""
        count = len(self.logged)
        weights = mesh.quadrature(self.edges)[:, None] * (self.slopes / self.scale**2)[:, :count]
        return weights / abs(weights * self.scale[:count]).sum()


def unlog(logged: AnyArray, values: AnyArray) -> AnyArray:
    xp = namespace(logged, values)
    return xp.where(logged, xp.exp(xp.where(logged, values, 0)), values)


def swing(cycle: Cycle) -> AnyArray:
    """The departure from the mean, which vanishes at an equilibrium."""
    return cycle.states - mesh.quadrature(cycle.edges) @ cycle.states


def asymmetry(cycle: Cycle, parts: int = 2) -> AnyArray:
    """What vanishes if the curve runs `parts` times round a shorter one."""
    return cycle.states - cycle.without_pools().at(mesh.node_phases(cycle.edges) + 1 / parts)


def share_at_rest(cycle: Cycle) -> float:
    """The share of the period in which no state moves at 0.3 of its range in a period."""
    plain = cycle.without_pools().relogged(np.zeros_like(cycle.logged))
    speeds = abs(plain.slopes / plain.scale).max(1)
    return float(mesh.quadrature(cycle.edges) @ (speeds < 0.3))


def projection(feature: Callable[[Cycle], AnyArray], old: Cycle, new: Cycle) -> AnyArray:
    """The multiple of its `feature` that `old` shares with `new`, on the same mesh."""
    before, after = (feature(x) / old.scale[: len(old.logged)] for x in (old, new))
    return (before * after).sum() / ((before**2).sum() + 1e-300)


def keeps_its_shape(old: Cycle, new: Cycle) -> AnyArray:
    """Whether a step stays clear of an equilibrium, and of the cycle with half the period."""
    return (projection(swing, old, new) > 0.3) & (projection(asymmetry, old, new) > 0.3)


def is_near(old: Cycle, new: Cycle) -> AnyArray:
    """Whether `new`, on the same mesh, can be trusted to be the same cycle."""
    size = namespace(old).maximum(old.scale[: len(old.logged)], old.ranges)
    close = (abs(new.states - old.states) / size).max() < 0.4
    return close & (abs(new.log_period - old.log_period) < 0.2) & keeps_its_shape(old, new)


def extreme_phases(cycle: Cycle) -> AnyArray:
    """The phases of the minimum of each state, then those of the maxima."""
    xp, states = namespace(cycle), cycle.without_pools()
    steps = np.arange(4 * mesh.DEGREE) / (4 * mesh.DEGREE)
    spacing = xp.repeat(mesh.widths(cycle.edges), steps.size) / steps.size
    grid = (cycle.edges[:-1, None] + mesh.widths(cycle.edges)[:, None] * steps).ravel()
    sampled = mesh.basis(steps) @ mesh.by_interval(states.values)
    sampled = sampled.reshape(grid.size, -1)
    best = xp.concatenate([sampled.argmin(0), sampled.argmax(0)])
    own = np.arange(best.size), np.arange(best.size) % len(cycle.logged)
    phases, reach = grid[best], 2 * xp.maximum(spacing[best], spacing[best - 1])

    def slope_and_bend(phases: AnyArray) -> tuple[AnyArray, AnyArray]:
        where = mesh.stencil(cycle.edges, phases)
        return where.apply(states.values, 1)[own], where.apply(states.values, 2)[own]

    at_minimum = np.arange(best.size) < len(cycle.logged)
    ends = phases - reach, phases + reach
    return root_between(slope_and_bend, phases, *ends, rising=at_minimum, steps=2) % 1
