"""The juveniles that a mesh loses, because they all mature between two of its nodes.

Those who mature in an interval from t0 to t1 were born from b(t0) to b(t1). With B the inflow and r
the rate of development, their number can be counted at either end of the delay:

    integral from t0 to t1 of B(b(t)) r(t) / r(b(t)) dt  =  integral from b(t0) to b(t1) of B.

The collocation equations have the left side, by the mesh's quadrature. If development has all but
stopped for a season, that side is a spike which every node may miss. The right side misses nothing.

A `DevelopmentClock` loses none. There it is the clock that is checked, against the model's rates.
These checks are the library's own. They run on the host and in compiled code.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import AnyArray, array_namespace
from ..._system import System, as_vector
from .._collocation import (
    LAG_OR_RATE,
    CumulativeIntegral,
    Cycle,
    DelayedArguments,
    DelayLawHistory,
    mesh,
)

_TRACE = 1e-30  # stands in for an absent species, whose multipliers need its cohorts too
_RESOLVED = 1e-3  # the share of an interval's cohort up to which other estimates see the error


def births_at_node(system: System, densities: Array) -> list[Float[Array, " _quantities"]]:
    """The size of what enters each variable delay."""
    y = system.arrangement.split(jnp.where(densities == 0, _TRACE, densities))
    flows = (system.evaluate_quantity(kernel.of, y) for kernel in system.variable_kernels)
    return [jnp.abs(as_vector(flow)) for flow in flows]


def _lost_share(
    cycle: Cycle, rates: AnyArray, delayed: DelayedArguments, k: int, inflows: AnyArray
) -> AnyArray:
    """In each interval, the error in the survivors of delay k, as a share of a period's."""
    xp = array_namespace(cycle, rates)
    nodes = len(cycle.values)
    interval = delayed.stencil.interval[:, k]
    fraction = delayed.stencil.fraction[:, k]
    development = CumulativeIntegral(cycle, rates)
    relative_inflow = (inflows / (inflows.max(0) + 1e-300)).sum(1)
    born = CumulativeIntegral(cycle, xp.tile(relative_inflow, len(rates) // nodes))

    per_development = born.slope(interval, fraction) / development.slope(interval, fraction)
    outflows = cycle.period * rates[-nodes:] * per_development
    let_out = (
        (mesh.quadrature_weights(cycle.mesh_points) * outflows).reshape(-1, mesh.DEGREE).sum(1)
    )
    at_right_ends = born.at(interval, fraction)[mesh.LAST_NODES]
    cohorts = xp.diff(at_right_ends, prepend=at_right_ends[-1] - born.over_period)

    survival = xp.exp(-delayed.losses[:, k]).reshape(-1, mesh.DEGREE).max(1)
    survival = xp.maximum(survival, xp.roll(survival, 1))
    lost = abs(let_out - cohorts)
    lost = xp.where(lost > _RESOLVED * abs(cohorts), lost, 0)
    return lost * survival / ((abs(cohorts) * survival).sum() + 1e-300)


def _clock_errors(cycle: Cycle, rates: AnyArray, delayed: DelayedArguments, k: int) -> AnyArray:
    """In each interval, the error of the development from birth, as a share of a period's."""
    development = CumulativeIntegral(cycle, rates)
    at_birth = development.at(delayed.stencil.interval[:, k], delayed.stencil.fraction[:, k])
    excess = development.at_nodes(len(cycle.values)) - at_birth - 1
    return abs(excess).reshape(-1, mesh.DEGREE).max(1) / development.over_period


def maturation_errors(
    cycle: Cycle, history: DelayLawHistory, delayed: DelayedArguments, inflows: list[AnyArray]
) -> AnyArray:
    """The largest such error of any maturation delay, in each interval.

    `inflows` are the `births_at_node` of all the nodes.
    """
    xp = array_namespace(cycle, history.delay_laws)
    errors = xp.zeros(cycle.intervals)
    for k in np.flatnonzero(history.is_maturation).tolist():
        rates = history.delay_laws[:, k, LAG_OR_RATE]
        if cycle.clock is None:
            errors = xp.maximum(errors, _lost_share(cycle, rates, delayed, k, inflows[k]))
        else:
            errors = xp.maximum(errors, _clock_errors(cycle, rates, delayed, k))
    return xp.where(cycle.in_thin_interval[:: mesh.DEGREE], 0, errors)
