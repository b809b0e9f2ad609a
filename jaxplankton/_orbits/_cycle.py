"""A closed curve on a mesh, and what can be read from it without the model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import _mesh as mesh
from ._mesh import namespace

# A variable that hardly moves is measured against this share of its size.
_STILL = 1e-5


class Cycle(NamedTuple):
    """`values` has a row for each node, and a column for each state and then for any pool.

    A `logged` state is held as its logarithm, so that a deep trough is as accurate as a peak.
    `leak` is an inflow that frees one equation for a conserved total, and is zero at a solution.
    `parameter` is the value of the one that is being varied.
    """

    edges: Any
    values: Any
    logged: Any
    log_period: Any
    leak: Any = np.float64(0)
    parameter: Any = np.float64(0)

    @property
    def period(self) -> Any:
        return namespace(self.log_period).exp(self.log_period)

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def states(self) -> Any:
        return self.values[:, : len(self.logged)]

    @property
    def ranges(self) -> Any:
        return self.states.max(0) - self.states.min(0)

    @property
    def scale(self) -> Any:
        """The size against which each variable's errors are measured."""
        xp, values = namespace(self.values), self.values
        size = xp.maximum(values.max(0) - values.min(0), _STILL * abs(values).max(0))
        logged = xp.concatenate([self.logged, np.zeros(values.shape[1] - len(self.logged), bool)])
        return xp.where(logged | (size == 0), 1.0, size)

    @property
    def local_scale(self) -> Any:
        """`scale` at each node. A pool follows its input into a trough, and is sized to match."""
        xp, scale = namespace(self.values), self.scale
        nearby = abs(mesh.by_interval(self.values)).max(1).repeat(mesh.DEGREE, 0)
        is_pool = np.arange(len(scale)) >= len(self.logged)
        return xp.where(is_pool & (nearby > 0), xp.minimum(nearby, scale), scale)

    @property
    def slopes(self) -> Any:
        return mesh.differentiate(self.edges, mesh.by_interval(self.values))

    @property
    def errors(self) -> Any:
        return mesh.interval_errors(self.values, self.scale)

    def without_pools(self) -> "Cycle":
        return self._replace(values=self.states)

    def at(self, phases: Any, order: int = 0, sign: int = 1) -> Any:
        return mesh.stencil(self.edges, phases).apply(self.values, order, sign)

    def on(self, edges: Any, sign: int = 1) -> "Cycle":
        return self._replace(edges=edges, values=self.at(mesh.node_phases(edges), sign=sign))

    def densities(self, values: Any = None) -> Any:
        """The states in the model's own units."""
        return unlog(self.logged, self.states if values is None else values)

    def relogged(self, logged: Any) -> "Cycle":
        states = self.densities()
        states = np.where(logged, np.log(np.where(logged, states, 1)), states)
        return self._replace(
            values=np.hstack([states, self.values[:, len(logged) :]]), logged=logged
        )

    def phase_weights(self) -> Any:
        """A change of the states that is orthogonal to these does not slide along the curve."""
        count = len(self.logged)
        weights = mesh.quadrature(self.edges)[:, None] * (self.slopes / self.scale**2)[:, :count]
        return weights / abs(weights * self.scale[:count]).sum()


def unlog(logged: Any, values: Any) -> Any:
    xp = namespace(logged, values)
    return xp.where(logged, xp.exp(xp.where(logged, values, 0)), values)


def swing(cycle: Cycle) -> Any:
    """The departure from the mean, which vanishes at an equilibrium."""
    return cycle.states - mesh.quadrature(cycle.edges) @ cycle.states


def asymmetry(cycle: Cycle, parts: int = 2) -> Any:
    """What vanishes if the curve runs `parts` times round a shorter one."""
    return cycle.states - cycle.without_pools().at(mesh.node_phases(cycle.edges) + 1 / parts)


def projection(feature: Callable[[Cycle], Any], old: Cycle, new: Cycle) -> Any:
    """The multiple of its `feature` that `old` shares with `new`, on the same mesh."""
    before, after = (feature(x) / old.scale[: len(old.logged)] for x in (old, new))
    return (before * after).sum() / ((before**2).sum() + 1e-300)


def keeps_its_shape(old: Cycle, new: Cycle) -> Any:
    """Whether a step stays clear of an equilibrium, and of the cycle with half the period."""
    return (projection(swing, old, new) > 0.3) & (projection(asymmetry, old, new) > 0.3)


def is_near(old: Cycle, new: Cycle) -> Any:
    """Whether `new`, on the same mesh, can be trusted to be the same cycle."""
    size = namespace(old).maximum(old.scale[: len(old.logged)], old.ranges)
    close = (abs(new.states - old.states) / size).max() < 0.4
    return close & (abs(new.log_period - old.log_period) < 0.2) & keeps_its_shape(old, new)


def extreme_phases(cycle: Cycle) -> Any:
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
    for _ in range(2):
        where = mesh.stencil(cycle.edges, phases)
        slope, bend = (where.apply(states.values, order)[own] for order in (1, 2))
        trusted = abs(slope) < abs(bend) * reach
        phases = phases - xp.where(trusted, slope / xp.where(trusted, bend, 1), 0)
    return phases % 1
