"""Whether a cycle passes a state at which the rates jump, as `jnp.where(x > c, ...)` makes them.

A perturbation shifts the time of that passage, and so gains a jump of its own. The linearised
equations lack it, so that the multipliers and all derivatives would be wrong. Such a cycle is
refused. A comparison across which the rates are continuous is harmless.

Each comparison whose outcome differs between two neighbouring nodes is bisected along the line
between them, and the rates are compared on both sides of where it switches.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._backend import EventKind, evaluate_on_locked_sides, find_event_structure
from ..._core import AnyArray, Flag, Scalar, array_namespace
from ..._system import ChainSizes, System
from .._collocation import (
    Cycle,
    NodeInputs,
    delay_laws_at_node,
    equations_at_node,
    mesh,
    starts_at_jump,
)

_BISECTIONS = 36
# The rates are compared at these distances from a switch, as shares of the way between two nodes.
# A jump is as large at both, and a continuous change is not.
_NEAR_AND_FAR = np.array([1e-8, 1e-5])
_SMALLEST_JUMP = 1e-7  # as a share of the rate's size


class NodePairs(NamedTuple):
    """The inputs of each node, and of the place before it from which the cycle comes smoothly."""

    before: NodeInputs
    after: NodeInputs


def may_jump_in_state(system: System) -> bool:
    """Whether the rates or the delay laws hold an operation on the state that is discontinuous."""

    def rates_and_laws(size: Scalar, _: None) -> Array:
        y = jnp.full(system.size, size)
        rates = system.stacked_rates(0.0, y, system.inflow_vectors(y), as_written=True)
        laws = system.delay_laws(0.0, system.arrangement.split(y))
        return jnp.hstack([rates, *jax.tree.leaves(laws)])

    # The size stands in for time, so that the tools for events in time find those in the state.
    return find_event_structure(rates_and_laws, None).has_kind_at_least(EventKind.JUMP)


def node_pairs(cycle: Cycle, inputs: NodeInputs) -> NodePairs:
    """Pair each node with the one before it, or after a jump of the forcing with its left end.

    Only the states, the delayed states and the time differ within a pair.
    """
    xp = array_namespace(cycle, inputs)
    is_first = np.arange(len(cycle.values)) % mesh.DEGREE == 0
    is_thin = cycle.in_thin_interval
    after_jump = is_first & xp.roll(is_thin, 1)
    if cycle.may_jump:
        after_jump = after_jump | (is_first & starts_at_jump(cycle).repeat(mesh.DEGREE))

    def before(values: AnyArray) -> AnyArray:
        by_node = values.reshape(len(values), -1)
        by_interval = by_node.reshape(cycle.intervals, mesh.DEGREE, by_node.shape[1])
        left_ends = (mesh.NODES_TO_LEFT_END @ by_interval).repeat(mesh.DEGREE, 0)
        earlier = xp.where(after_jump[:, None], left_ends, xp.roll(by_node, 1, 0))
        return xp.where(is_thin[:, None], by_node, earlier).reshape(values.shape)

    after = inputs._replace(slopes=0 * inputs.slopes, left_states=None, pulse_rate=None)
    earlier = after._replace(
        values=before(after.values), delayed_states=before(after.delayed_states)
    )
    if after.forcing_phase is not None:
        elapsed = (after.forcing_phase - xp.roll(after.forcing_phase, 1) + 0.5) % 1 - 0.5
        elapsed = xp.where(after_jump | is_thin, 0, elapsed)
        earlier = earlier._replace(forcing_phase=after.forcing_phase - elapsed)
    return NodePairs(earlier, after)


def _jumps_within(system: System, sizes: ChainSizes, in_logs: Array, pair: NodePairs) -> Flag:
    """Whether the rates or the delay laws jump between the two places of one pair."""

    def between(share: Scalar) -> NodeInputs:
        return jax.tree.map(lambda before, after: before + share * (after - before), *pair)

    def rates_and_laws(others: NodeInputs, share: Scalar, _: None) -> Array:
        moved = between(share)
        node = others._replace(values=moved.values, delayed_states=moved.delayed_states)
        rates = equations_at_node(system, system.chains(sizes), in_logs, jnp.zeros(()), node, None)
        states = node.values[: in_logs.size]
        laws = delay_laws_at_node(system, in_logs, states, node.forcing_phase, None)
        return jnp.append(rates.defect, laws)

    def rates_and_sides(share: Scalar) -> tuple[Array, Array]:
        # The time comes by way of `others`, so that switches in time alone are no events.
        rates, events = evaluate_on_locked_sides(
            partial(rates_and_laws, between(share)), share, None, None
        )
        return rates, events.sides

    structure = find_event_structure(partial(rates_and_laws, pair.after), None)
    if not structure.has_kind_at_least(EventKind.JUMP):
        return jnp.array(False)
    comparisons = np.flatnonzero(structure.per_event_function(structure.kinds) == EventKind.JUMP)
    at_ends, (first_sides, last_sides) = jax.vmap(rates_and_sides)(jnp.arange(2.0))

    def jumps_at(event: Array) -> Flag:
        def bisect(_: Array, bracket: Array) -> Array:
            _, sides = rates_and_sides(bracket.mean())
            has_switched = sides[event] != first_sides[event]
            return bracket.at[has_switched.astype(int)].set(bracket.mean())

        switch = lax.fori_loop(0, _BISECTIONS, bisect, jnp.arange(2.0)).mean()
        rates, _ = jax.vmap(rates_and_sides)(switch + np.append(-_NEAR_AND_FAR, _NEAR_AND_FAR))
        near, far = jnp.abs(rates[2:] - rates[:2])
        is_jump = (near > far / 2) & (near > _SMALLEST_JUMP * jnp.abs(at_ends).max(0))
        return (first_sides[event] != last_sides[event]) & is_jump.any()

    return jax.vmap(jumps_at)(jnp.asarray(comparisons)).any()


def crosses_state_jump(
    system: System, sizes: ChainSizes, in_logs: Array, pairs: NodePairs
) -> Bool[Array, " nodes"]:
    """For each pair, whether the rates or the delay laws jump within it."""
    return jax.vmap(partial(_jumps_within, system, sizes, in_logs))(pairs)
