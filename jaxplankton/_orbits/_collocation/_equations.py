"""The collocation equations at one node, and the gathering of their inputs from a cycle.

With v the variables of a cycle, the equations say that the *defect* vanishes at every node:

    defect = mass * dv/dt - F(t, v, delayed states).

A state has the mass 1, and its F is the model's rate, divided by the state if that is held as a
logarithm. A gamma delay is realised by the linear chain trick, as pools with
`drain_time * pool' = feed - pool`. Radau collocation damps a fast pool as the true flow does, and
holds even at a mean delay of zero, where the pools' equations turn algebraic.

`equations_at_node` and `delay_laws_at_node` call the model, and so are always traced. The functions
of a whole cycle run on the host and in compiled code.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import AnyArray, Number, Scalar, array_namespace, divide_without_underflow, tree_scale
from ..._system import (
    AbstractKernel,
    ChainSizes,
    DelayedValue,
    LinearChain,
    MaturationKernel,
    MaturationLaw,
    RegularSchedule,
    System,
    as_vector,
    decayed_fraction,
    evaluate_chains,
    evaluate_on_piece,
    unflatten_like,
)
from . import _mesh as mesh
from ._clock import ClockReading
from ._cycle import Cycle, from_logs
from ._delayed_arguments import DelayedArguments, propagated_jump_intervals


class NodeInputs(NamedTuple):
    """What the equations at a node read. An input that the model has no use for is None.

    Attributes:
        values: the variables, as the cycle holds them.
        slopes: their derivatives in time.
        delayed_states: the states at each constant lag, and then at each variable delay.
        forcing_phase: the node's phase within a period of the forcing.
        left_states: with pulses, the states at the left end of the node's interval.
        pulse_rate: with pulses, 1 / duration of the node's interval if that is a pulse's, or zero.
        variable_delays: the node's row of `DelayedArguments.as_node_inputs`.
        clock: the reading of a `DevelopmentClock`. The `slopes` are then in its phase, times the
            period, and the rates are multiplied by its pace.
    """

    values: AnyArray
    slopes: AnyArray
    delayed_states: AnyArray
    forcing_phase: AnyArray = None
    left_states: AnyArray = None
    pulse_rate: AnyArray = None
    variable_delays: AnyArray = None
    clock: ClockReading | None = None


class NodeOutputs(NamedTuple):
    """The equations at a node.

    Attributes:
        defect: the residual of each variable's equation.
        total_error: its mean over a period is the relative error of the conserved total. Where no
            total is imposed it is the cycle's `unfolding`, which that same equation sets to zero.
        mass: the derivative of the defect in the slopes, which is diagonal.
        inflows: what enters the chain of each gamma delay.
        switch_levels: the event function of each `minimum`, negative where it takes its second
            argument.
    """

    defect: Float[Array, " variables"]
    total_error: Scalar
    mass: Float[Array, " variables"]
    inflows: list[Float[Array, " _quantities"]]
    switch_levels: Float[Array, " switches"]


class _RightHandSides(NamedTuple):
    """F and the mass in the model's own units, with what else comes of evaluating them."""

    of_states: Array
    of_pools: list[Array]
    mass: Array
    inflows: list[Array]
    variable_contents: list[DelayedValue]  # see `_pass_variable_delays`


def lag_vector(system: System) -> Float[Array, " lags"]:
    """The constant lags."""
    return jnp.array(system.lags(), float)


def maturation_flags(system: System) -> tuple[bool, ...]:
    """For each variable delay, whether it is a maturation delay."""
    return tuple(isinstance(kernel, MaturationKernel) for kernel in system.variable_kernels)


def count_pools(system: System, sizes: ChainSizes) -> int:
    """The number of variables that the chains of all the gamma delays add."""
    sources = system.chain_inflows(system.arrangement.split(jnp.ones(system.size)))
    chains = zip(sources, sizes, strict=True)
    return sum(sum(size) * as_vector(source).size for source, size in chains)


def _time_at(system: System, forcing_phase: AnyArray) -> Number:
    return 0.0 if forcing_phase is None else forcing_phase * system.period


def delay_laws_at_node(
    system: System, in_logs: Array, states: Array, forcing_phase: AnyArray, piece: Array | None
) -> Float[Array, "delays 2"]:
    """A node's entry in a `DelayLawHistory`. A lag is given a mortality of zero.

    `piece` is that of the node's equations, whose first switches are those of the delay laws.
    """
    y = system.arrangement.split(from_logs(in_logs, states))
    laws, _, _ = evaluate_on_piece(
        lambda: system.delay_laws(_time_at(system, forcing_phase), y), piece
    )
    return jnp.array(
        [tuple(law) if isinstance(law, MaturationLaw) else (*law, 0.0) for law in laws]
    )


def _pass_variable_delays(
    system: System, node: NodeInputs, y: Array, delayed_y: Array
) -> tuple[list[DelayedValue], list[DelayedValue]]:
    """What leaves each variable delay, and a stand-in for what it contains.

    The stand-in has the same mean over a period as the true contents. By Little's law, it is the
    flow that would leave if none died, times the mean time that each has spent in the delay.
    """
    if not system.variable_kernels:
        return [], []
    laws = system.delay_laws(_time_at(system, node.forcing_phase), system.arrangement.split(y))
    forcing_phases, delays, losses = node.variable_delays[:-1].reshape(3, -1)
    if node.clock is not None:
        delays = (node.clock.times - node.clock.births) * system.period

    outflows = []
    contents = []
    for k, (kernel, law) in enumerate(zip(system.variable_kernels, laws, strict=True)):
        y_then = system.arrangement.split(delayed_y[k - len(laws)])
        flow = system.evaluate_quantity(kernel.of, y_then)
        if node.clock is not None:
            flow = tree_scale(flow, node.clock.rate_ratios[k])
        elif isinstance(law, MaturationLaw):
            then = _time_at(system, None if node.forcing_phase is None else forcing_phases[k])
            law_then = cast(MaturationLaw, system.delay_laws(then, y_then)[k])
            flow = tree_scale(flow, divide_without_underflow(law.rate, law_then.rate))
        outflows.append(tree_scale(flow, jnp.exp(-losses[k])))
        contents.append(tree_scale(flow, delays[k] * decayed_fraction(losses[k])))
    return outflows, contents


def _right_hand_sides(
    system: System,
    chains: Sequence[LinearChain],
    node: NodeInputs,
    y: Array,
    pool_values: Array,
    delayed_y: Array,
) -> _RightHandSides:
    arrangement = system.arrangement
    outflows, contents = _pass_variable_delays(system, node, y, delayed_y)
    sources = system.chain_inflows(arrangement.split(y))
    inflows = list(map(as_vector, sources))

    pools = []
    masses = [jnp.ones_like(y)]
    remaining = pool_values
    for chain, source, inflow in zip(chains, sources, inflows, strict=True):
        # The quantities of one pool lie side by side.
        of_chain, remaining = jnp.split(remaining, [chain.rate.size * inflow.size])
        pools.append(unflatten_like(source, of_chain.reshape(-1, inflow.size)))
        masses.append(jnp.repeat(chain.drain_times, inflow.size))
    chain_outputs, feeds = evaluate_chains(chains, sources, pools)
    of_pools = [as_vector(gain, 1).ravel() for gain in jax.tree.map(jnp.subtract, feeds, pools)]

    # What remains are accumulators, whose equations only the sparse Jacobian has.
    of_pools.append(0 * remaining)
    masses.append(jnp.zeros_like(remaining))

    past = system.assemble_past(
        list(map(arrangement.split, delayed_y)), [*chain_outputs, *outflows]
    )
    rates = system.rates(_time_at(system, node.forcing_phase), arrangement.split(y), past)
    return _RightHandSides(
        of_states=arrangement.stack(rates),
        of_pools=of_pools,
        mass=jnp.concatenate(masses),
        inflows=inflows,
        variable_contents=contents,
    )


def _pulse_change(
    system: System, in_logs: Array, t: Scalar, states: Array
) -> Float[Array, " states"]:
    """The change that the pulses of time `t` make to these states, as the cycle holds them."""
    arrangement = system.arrangement
    before = from_logs(in_logs, states)
    after = before
    for index, schedule in enumerate(cast(list[RegularSchedule], system.schedules)):
        every = schedule.every
        distance = jnp.abs((t - schedule.first + every / 2) % every - every / 2)
        acts = distance < 1.1 * mesh.SAME_PHASE * cast(Array, system.period)
        pulsed = arrangement.stack(system.apply_pulse(index, arrangement.split(after)))
        after = jnp.where(acts, pulsed, after)
    log_change = jnp.log(jnp.where(in_logs, after, 1)) - jnp.log(jnp.where(in_logs, before, 1))
    return jnp.where(in_logs, log_change, after - before)


def _total_error(system: System, y: Array, variable_contents: list[DelayedValue]) -> Scalar:
    """A quantity whose mean over a period is the relative error of the conserved total.

    In the mean, a constant delay contains its inflow times its mean length.
    """
    size = jax.lax.stop_gradient(jnp.where(system.total == 0, 1.0, jnp.abs(system.total)))
    delays = zip(
        system.kernels,
        system.inflow_vectors(y),
        system.align_with_kernels(variable_contents),
        strict=True,
    )
    in_transit = [
        cast(AbstractKernel, kernel).mean * inflow if contents is None else as_vector(contents)
        for kernel, inflow, contents in delays
    ]
    return (system.weighted_total(y, in_transit) - system.total) / size


def equations_at_node(
    system: System,
    chains: Sequence[LinearChain],
    in_logs: Bool[Array, " states"],
    unfolding: Scalar,
    node: NodeInputs,
    piece: Bool[Array, " switches"] | None,
) -> NodeOutputs:
    """The collocation equations on this smooth `piece`. None leaves each `minimum` to choose."""
    states, pools = jnp.split(node.values, [len(in_logs)])
    y = from_logs(in_logs, states)
    delayed_y = from_logs(in_logs, node.delayed_states)
    t = _time_at(system, node.forcing_phase)
    right_sides, first_arguments, second_arguments = evaluate_on_piece(
        lambda: _right_hand_sides(system, chains, node, y, pools, delayed_y), piece
    )

    rates = divide_without_underflow(right_sides.of_states, jnp.where(in_logs, y, 1))
    total_error = unfolding
    if system.total_decay_rate is not None:
        rates += unfolding * (jnp.arange(y.size) == system.balance_index)
        total_error = _total_error(system, y, right_sides.variable_contents)
    if node.variable_delays is not None:
        time_factor = node.variable_delays[-1]
        rates *= time_factor
    of_pools = right_sides.of_pools
    if node.clock is not None:
        rates *= node.clock.paces
        total_error *= node.clock.paces
        of_pools = tree_scale(of_pools, node.clock.paces)
    if node.pulse_rate is not None:
        ramp = node.pulse_rate * _pulse_change(system, in_logs, cast(Array, t), node.left_states)
        rates = jnp.where(node.pulse_rate > 0, ramp, rates)

    return NodeOutputs(
        defect=right_sides.mass * node.slopes - jnp.concatenate([rates, *of_pools]),
        total_error=total_error,
        mass=right_sides.mass,
        inflows=right_sides.inflows,
        switch_levels=second_arguments - first_arguments,
    )


def delay_stencil(
    cycle: Cycle, lags: AnyArray, delayed: DelayedArguments | None
) -> mesh.MeshStencil:
    """The stencil of each node's delayed states: at the constant lags, then the variable delays."""
    if cycle.clock is None or not lags.size:
        phases = mesh.node_phases(cycle.mesh_points)[:, None] - lags / cycle.period
    else:
        times = cycle.clock.read(cycle.absolute_phases).times / cycle.forcing_periods
        phases = cycle.phases_at(times[:, None] - lags / cycle.period)
    constant = cycle.stencil(phases)
    if delayed is None:
        return constant
    return jax.tree.map(
        lambda *fields: array_namespace(fields).concatenate(fields, 1), constant, delayed.stencil
    )


def forcing_phases(cycle: Cycle) -> AnyArray:
    """The time of each node as a share of the forcing's period, or None for a free cycle."""
    if cycle.forcing is None:
        return None
    reading = cycle.clock_at_nodes
    return (cycle.absolute_phases if reading is None else reading.times) % 1


def node_inputs(
    cycle: Cycle,
    lags: AnyArray,
    delayed: DelayedArguments | None,
    read: Callable[[AnyArray], AnyArray] | None = None,
) -> NodeInputs:
    """The inputs of all the nodes, along a first axis.

    `read(node numbers)` stands in for the cycle's periodic values, so that a perturbation need not
    be periodic.
    """
    read = read or (lambda numbers: mesh.take(cycle.values, numbers))
    stencil = delay_stencil(cycle, lags, delayed)
    by_interval = read(mesh.node_numbers(np.arange(cycle.intervals)))
    stencil_states = read(stencil.numbers)[..., : cycle.state_count]
    slopes = mesh.differentiate(cycle.mesh_points, by_interval) / cycle.period
    inputs = NodeInputs(
        values=by_interval[:, 1:].reshape(slopes.shape),
        slopes=slopes,
        delayed_states=(stencil.weights()[..., None] * stencil_states).sum(-2),
        forcing_phase=forcing_phases(cycle),
        variable_delays=None if delayed is None else delayed.as_node_inputs(cycle),
        clock=cycle.clock_at_nodes,
    )
    if cycle.forcing is None or not cycle.forcing.counts.pulses:
        return inputs

    in_pulse = cycle.in_thin_interval
    if delayed is not None:
        in_pulse = in_pulse & ~propagated_jump_intervals(cycle).repeat(mesh.DEGREE)
    durations = cycle.period * mesh.widths(cycle.mesh_points).repeat(mesh.DEGREE)
    left_states = by_interval[:, 0, : cycle.state_count].repeat(mesh.DEGREE, 0)
    return inputs._replace(left_states=left_states, pulse_rate=in_pulse / durations)


def smooth_pieces(switch_levels: AnyArray) -> AnyArray:
    """The smooth piece of each node, which is the same throughout an interval.

    The last node has no say in it, since it may lie on a switch.
    """
    nodes, switches = switch_levels.shape
    inner = switch_levels.reshape(nodes // mesh.DEGREE, mesh.DEGREE, switches)[:, :-1]
    return (inner.sum(1) < 0).repeat(mesh.DEGREE, 0)
