"""What can be read from a cycle without its model: its shape, extremes and likeness to another.

An equilibrium solves the periodic boundary value problem too, and so does a shorter cycle that is
run through twice. The solvers use these measures to notice that they are falling onto either.
"""

from collections.abc import Callable

import numpy as np

from ..._core import AnyArray, array_namespace
from ..._solve import safeguarded_newton
from . import _mesh as mesh
from ._cycle import Cycle

_MIN_KEPT_SHAPE = 0.3  # the share of its oscillation or asymmetry that a step must leave a cycle
_NEGATIVE_BY_ERROR = 1e-6  # the share of its size by which a state that is zero may dip
_RESTING_SPEED = 0.3  # in ranges of the state per period
_SAMPLES_PER_INTERVAL = 4 * mesh.DEGREE  # among which an extreme is sought


def oscillation(cycle: Cycle) -> AnyArray:
    """The states' departure from their means, which vanishes at an equilibrium."""
    return cycle.states - mesh.quadrature_weights(cycle.mesh_points) @ cycle.states


def asymmetry(cycle: Cycle, parts: int = 2) -> AnyArray:
    """u(s) - u(s + 1 / parts), which vanishes if the cycle runs so often round a shorter one."""
    later = mesh.node_phases(cycle.mesh_points) + 1 / parts
    return cycle.states - cycle.without_pools().values_for_mesh(cycle.mesh_points, later)


def share_at_rest(cycle: Cycle) -> float:
    """The share of the period in which every state is slower than `_RESTING_SPEED`."""
    plain = cycle.without_pools().with_logs(np.zeros_like(cycle.in_logs))
    speeds = abs(plain.slopes / plain.scale).max(1)
    return float(mesh.quadrature_weights(cycle.mesh_points) @ (speeds < _RESTING_SPEED))


def projection(feature: Callable[[Cycle], AnyArray], old: Cycle, new: Cycle) -> AnyArray:
    """The least-squares multiple of `feature(old)` in `feature(new)`, on the same mesh."""
    before = feature(old) / old.state_scale
    after = feature(new) / old.state_scale
    return (before * after).sum() / ((before**2).sum() + 1e-300)


def keeps_its_shape(old: Cycle, new: Cycle) -> AnyArray:
    """Whether a step stays clear of an equilibrium, and of the cycle with half the period."""
    can_halve = old.forcing_periods % 2 == 0
    kept = projection(asymmetry, old, new) > _MIN_KEPT_SHAPE if can_halve else np.True_
    if old.is_forced:
        return kept
    return kept & (projection(oscillation, old, new) > _MIN_KEPT_SHAPE)


def is_nonnegative(densities: AnyArray) -> AnyArray:
    """For each state, whether it is positive somewhere and, but for rounding, negative nowhere."""
    return densities.min(0) > -1e-9 * densities.max(0)


def turned_negative(old: Cycle, new: Cycle) -> AnyArray:
    """The states that are never negative in `old`, and never positive in `new`.

    Zeros are allowed in both, since a pulse may empty a state.
    """
    return is_nonnegative(old.densities()) & is_nonnegative(-new.densities())


def lowest_shares(cycle: Cycle) -> np.ndarray:
    """Each state's least value as a share of its largest size, raised by what the mesh may be off.

    So it is negative only for a state that surely is. On the host only.
    """
    densities = cycle.densities()
    lowest = densities.min(0)
    sizes = abs(densities).max(0)
    if ((lowest < 0.1 * sizes) & ~cycle.in_logs).any():
        at_extremes = cycle.densities(cycle.without_pools().at(extreme_phases(cycle)))
        lowest = np.minimum(lowest, at_extremes.min(0))
    return lowest / (sizes + 1e-300) + _NEGATIVE_BY_ERROR + 10 * cycle.errors.max()


def is_population(cycle: Cycle, signed: np.ndarray) -> bool:
    """Whether no state is ever negative, unless it is among those that may be."""
    return bool(((lowest_shares(cycle) >= 0) | signed).all())


def is_near(old: Cycle, new: Cycle) -> AnyArray:
    """Whether `new`, on the same mesh, can be trusted to be the continuation of `old`."""
    near_in_states = (abs(new.states - old.states) / old.step_scale).max() < 0.4
    near_in_period = (abs(new.log_period - old.log_period) < 0.2) | old.is_forced
    return near_in_states & near_in_period & keeps_its_shape(old, new)


def extreme_phases(cycle: Cycle) -> AnyArray:
    """The phases of the minimum of each state, then those of the maxima.

    The best of some samples is refined by Newton's method on the state's slope.
    """
    xp = array_namespace(cycle)
    states = cycle.without_pools()
    mesh_points = cycle.mesh_points

    fractions = np.arange(_SAMPLES_PER_INTERVAL) / _SAMPLES_PER_INTERVAL
    spacing = xp.repeat(mesh.widths(mesh_points), fractions.size) / fractions.size
    grid = (mesh_points[:-1, None] + mesh.widths(mesh_points)[:, None] * fractions).ravel()
    samples = mesh.lagrange_basis(fractions) @ mesh.by_interval(states.values)
    samples = samples.reshape(grid.size, -1)
    best = xp.concatenate([samples.argmin(0), samples.argmax(0)])

    extreme = np.arange(best.size)
    state = extreme % cycle.state_count
    is_minimum = extreme < cycle.state_count

    def slope_and_curvature(phases: AnyArray) -> tuple[AnyArray, AnyArray]:
        stencil = cycle.stencil(phases)
        slope = stencil.apply(states.values, 1)[extreme, state]
        return slope, stencil.apply(states.values, 2)[extreme, state]

    guess = grid[best]
    reach = 2 * xp.maximum(spacing[best], spacing[best - 1])
    stationary = safeguarded_newton(
        slope_and_curvature, guess, guess - reach, guess + reach, rising=is_minimum, steps=2
    )
    stationary = stationary % 1
    if not cycle.may_jump:
        return stationary

    # An extreme may also lie in a corner, or on either side of a pulse.
    corners = xp.concatenate([mesh_points[1:], mesh_points[:-1] + 1.1 * mesh.SIDE_OFFSET])
    signs = np.where(is_minimum, -1, 1)
    heights = signs * states.at(corners)[:, state]
    in_corner = heights.max(0) > signs * states.at(stationary)[extreme, state]
    return xp.where(in_corner, corners[heights.argmax(0)], stationary)
