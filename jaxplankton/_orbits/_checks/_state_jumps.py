"""Whether a cycle passes a state at which the rates jump, as `jnp.where(x > c, ...)` makes them.

A perturbation shifts the time of that passage, and so gains a jump of its own. The linearised
equations lack it, so that the multipliers and all derivatives would be wrong. Such a cycle is
refused. A comparison across which the rates are continuous is harmless.

The tests of `_run/_jumps_on_line.py` are made along the line between each two neighbouring nodes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._backend import evaluate_on_locked_sides, find_event_structure
from ..._core import AnyArray, Flag, Scalar, array_namespace
from ..._run import comparisons_in, jumps_anywhere, jumps_at_comparison, switches_in_state
from ..._system import ChainSizes, System
from .._collocation import (
    Cycle,
    NodeInputs,
    delay_laws_at_node,
    equations_at_node,
    mesh,
    starts_at_jump,
)

# A rate that is below this share of the largest may be all rounding error.
_LEAST_SIZE = 1e-6


class NodePairs(NamedTuple):
    """The inputs of each node, and of the place before it from which the cycle comes smoothly."""

    before: NodeInputs
    after: NodeInputs


def may_jump_in_state(system: System) -> bool:
    """Whether the rates or the delay laws are not known to be continuous in the state."""
    return switches_in_state(system).may_jump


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


def _between(pair: NodePairs, share: Scalar) -> NodeInputs:
    return jax.tree.map(lambda before, after: before + share * (after - before), *pair)


def _jumps_at_comparisons(rates_at: Callable[[NodeInputs], Array], pair: NodePairs) -> Flag:
    """Whether the rates jump at a comparison whose outcome differs within one pair."""

    def along_line(others: NodeInputs, share: Scalar, _: None) -> Array:
        moved = _between(pair, share)
        return rates_at(others._replace(values=moved.values, delayed_states=moved.delayed_states))

    def rates_and_sides(share: Scalar) -> tuple[Array, Array]:
        # The time comes by way of `others`, so that switches in time alone are no events.
        line = partial(along_line, _between(pair, share))
        rates, events = evaluate_on_locked_sides(line, share, None, None)
        return rates, events.sides

    comparisons = comparisons_in(find_event_structure(partial(along_line, pair.after), None))
    if not comparisons.size:
        return jnp.array(False)
    sizes = jnp.maximum(jnp.abs(rates_at(pair.before)), jnp.abs(rates_at(pair.after)))
    return jax.vmap(lambda i: jumps_at_comparison(rates_and_sides, i, sizes))(comparisons).any()


def crosses_state_jump(
    system: System, sizes: ChainSizes, in_logs: Array, pairs: NodePairs
) -> Bool[Array, " nodes"]:
    """For each pair, whether the rates or the delay laws jump within it."""

    def rates_and_laws(node: NodeInputs) -> Array:
        rates = equations_at_node(system, system.chains(sizes), in_logs, jnp.zeros(()), node, None)
        states = node.values[: in_logs.size]
        laws = delay_laws_at_node(system, in_logs, states, node.forcing_phase, None)
        return jnp.append(rates.defect, laws)

    jumps = jax.vmap(partial(_jumps_at_comparisons, rates_and_laws))(pairs)
    if not switches_in_state(system).has_hidden_jumps:
        return jumps

    largest = jnp.abs(jax.vmap(rates_and_laws)(pairs.after)).max(0)
    largest = jnp.maximum(largest, _LEAST_SIZE * largest.max())

    def has_hidden_jump(pair: NodePairs) -> Flag:
        return jumps_anywhere(lambda x: rates_and_laws(_between(pair, x)), largest.dtype, largest)

    return jumps | jax.vmap(has_hidden_jump)(pairs)
