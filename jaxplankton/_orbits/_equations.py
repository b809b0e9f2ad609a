"""The collocation equations at one node, with each gamma delay as a chain of pools.

Radau collocation damps a fast pool as the true flow does, and holds even at a mean delay of zero,
where the pools' equations turn algebraic.
"""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import AnyArray, Number, Scalar, namespace
from .._system import Chain, ChainSizes, Regular, System, as_vector, on_piece, shaped_like, through
from . import _mesh as mesh
from ._cycle import Cycle, unlog


class NodeInputs(NamedTuple):
    """What the equations at a node read. Slopes are in time, and `lagged` has states only."""

    values: AnyArray
    slopes: AnyArray
    lagged: AnyArray
    phase: AnyArray = None  # within the period of the forcing, if there is one
    # With pulses: the states at the start of the node's interval, and if that is a pulse's, the
    # inverse of its length in time. Otherwise zero.
    entering: AnyArray = None
    haste: AnyArray = None


class NodeOutputs(NamedTuple):
    defect: Float[Array, " variables"]
    excess: Scalar  # over a period, its mean is the relative error of a conserved total
    mass: Float[Array, " variables"]  # d(defect)/d(slopes), which is diagonal
    inflows: list[Float[Array, " _quantities"]]
    gaps: Float[Array, " switches"]  # negative where a `minimum` takes its second argument


def lag_vector(system: System) -> Float[Array, " lags"]:
    return jnp.array(system.lags(), float)


def count_pools(system: System, sizes: ChainSizes) -> int:
    pairs = zip(system.sources(system.form.split(jnp.ones(system.size))), sizes, strict=True)
    return sum(sum(size) * as_vector(source).size for source, size in pairs)


def _flow(
    system: System, chains: Sequence[Chain], t: Number, y: Array, flat: Array, old: Array
) -> tuple[Array, list[Array], Array, list[Array]]:
    """The right-hand sides of the states and the pools, the masses, and the chains' inflows."""
    form = system.form
    sources, pools, masses = system.sources(form.split(y)), [], [jnp.ones_like(y)]
    inflows = list(map(as_vector, sources))
    for chain, source, inflow in zip(chains, sources, inflows, strict=True):
        # The quantities of one pool lie side by side.
        held, flat = jnp.split(flat, [chain.rate.size * inflow.size])
        pools.append(shaped_like(source, held.reshape(-1, inflow.size)))
        masses.append(jnp.repeat(chain.drain_times, inflow.size))
    averaged, feeds = through(chains, sources, pools)
    gains = [as_vector(x, 1).ravel() for x in jax.tree.map(jnp.subtract, feeds, pools)]
    growth = form.stack(
        system.rates(t, form.split(y), system.seen(list(map(form.split, old)), averaged))
    )
    return growth, gains, jnp.concatenate(masses), inflows


def _jump(system: System, logged: Array, t: Scalar, entering: Array) -> Float[Array, " states"]:
    """The change that the pulses of this time make, as the states are held."""
    y = before = unlog(logged, entering)
    for index, (first, every) in enumerate(cast(list[Regular], system.schedules)):
        miss = jnp.abs((t - first + every / 2) % every - every / 2)
        acts = miss < 1.1 * mesh.SAME_PHASE * cast(Array, system.period)
        y = jnp.where(acts, system.form.stack(system.jump(index, system.form.split(y))), y)
    logs = (jnp.log(jnp.where(logged, x, 1)) for x in (y, before))
    return jnp.where(logged, operator.sub(*logs), y - before)


def equations_at(
    system: System,
    chains: Sequence[Chain],
    logged: Bool[Array, " states"],
    leak: Scalar,
    point: NodeInputs,
    piece: Bool[Array, " switches"] | None,
) -> NodeOutputs:
    """The equations on this smooth `piece`; None leaves each `minimum` to choose."""
    states, pools = jnp.split(point.values, [len(logged)])
    y, old = unlog(logged, states), unlog(logged, point.lagged)
    t = 0.0 if point.phase is None else point.phase * system.period
    flow, first, second = on_piece(lambda: _flow(system, chains, t, y, pools, old), piece)
    growth, feeds, mass, inflows = flow
    # In two steps, since the derivative of a quotient squares its divisor, which may underflow.
    divisor, excess = jnp.where(logged, y, 1), leak
    unit = 1 / jax.lax.stop_gradient(divisor)
    growth = (growth * unit) / (divisor * unit)
    if system.balance is not None:
        growth += leak * (jnp.arange(y.size) == system.balance)
        size = jax.lax.stop_gradient(jnp.where(system.total == 0, 1.0, jnp.abs(system.total)))
        excess = (system.steady_total(y) - system.total) / size
    if point.haste is not None:
        ramp = point.haste * _jump(system, logged, cast(Array, t), point.entering)
        growth = jnp.where(point.haste > 0, ramp, growth)
    defect = mass * point.slopes - jnp.concatenate([growth, *feeds])
    return NodeOutputs(defect, excess, mass, inflows, second - first)


def lag_stencil(cycle: Cycle, lags: AnyArray) -> mesh.Stencil:
    return cycle.stencil(mesh.node_phases(cycle.edges)[:, None] - lags / cycle.period)


def inputs_of(
    cycle: Cycle, back: mesh.Stencil, read: Callable[[AnyArray], AnyArray] | None = None
) -> NodeInputs:
    """The input of every node. `read(numbers)` stands in for the cycle's periodic values."""
    read = read or (lambda numbers: mesh.take(cycle.values, numbers))
    local = read(mesh.numbers_of(np.arange(cycle.intervals)))
    lagged = (back.weights()[..., None] * read(back.numbers)[..., : len(cycle.logged)]).sum(-2)
    slopes = mesh.differentiate(cycle.edges, local) / cycle.period
    inputs = NodeInputs(local[:, 1:].reshape(slopes.shape), slopes, lagged)
    if cycle.forcing is None:
        return inputs
    # A node on an anchor belongs to the time before it.
    last = np.arange(len(slopes)) % mesh.DEGREE == mesh.DEGREE - 1
    inset = mesh.CLEAR * cycle.may_jump * (last & ~cycle.in_pulse)
    inputs = inputs._replace(
        phase=(mesh.node_phases(cycle.edges) - inset + cycle.shift) * cycle.laps % 1
    )
    if not cycle.forcing.calendar.pulses:
        return inputs
    haste = cycle.in_pulse / (cycle.period * mesh.widths(cycle.edges).repeat(mesh.DEGREE))
    return inputs._replace(
        entering=local[:, 0, : len(cycle.logged)].repeat(mesh.DEGREE, 0), haste=haste
    )


def pieces_from(gaps: AnyArray) -> AnyArray:
    """One piece for all the nodes of an interval, whose edges may lie on a switch."""
    inner = gaps.reshape(len(gaps) // mesh.DEGREE, mesh.DEGREE, gaps.shape[1])[:, :-1]
    return (inner.sum(1) < 0).repeat(mesh.DEGREE, 0)


def pins_from(cycle: Cycle, gaps: AnyArray, lags: AnyArray) -> AnyArray:
    """The phases at which the cycle is not smooth."""
    xp, forcing = namespace(cycle, gaps), cycle.forcing
    if not gaps.shape[1]:
        return xp.zeros(0) if forcing is None else forcing.pins
    if forcing is None or not cycle.may_jump:
        return mesh.with_echoes(mesh.sign_changes(cycle.edges, gaps), lags / cycle.period)
    after_jump = (abs(cycle.edges[:-1, None] - forcing.anchors) < mesh.CLEAR).any(1)
    own = mesh.with_echoes(mesh.sign_changes(cycle.edges, gaps, after_jump), lags / cycle.period)
    apart = abs(own[:, None] - xp.append(forcing.pins, np.arange(2.0))).min(1) > 100 * mesh.CLEAR
    return xp.sort(xp.append(forcing.pins, xp.where(apart, own, mesh.NO_PIN)))


def spatial_decay(system: System, mode: int | Array) -> Float[Array, " states"]:
    """The rate at which diffusion evens out this cosine mode of each state."""
    spread = system.diffusivities
    if spread is None:
        return jnp.zeros(system.size)
    return jnp.hstack(spread, float) * (np.pi * mode / system.length) ** 2
