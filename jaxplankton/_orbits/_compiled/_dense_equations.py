"""The collocation equations of a whole cycle in compiled code, with its pools eliminated.

The pools of a gamma delay obey linear equations, which are solved for them interval by interval.
So the unknowns are the states alone, which keeps the dense Jacobian small.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._core import AnyArray, InputError, Scalar
from ..._solve import solve_gauss_jordan
from ..._system import ChainSizes, LinearChain, System
from .._collocation import (
    Cycle,
    DelayedArguments,
    DelayLawHistory,
    NodeInputs,
    NodeOutputs,
    count_pools,
    delay_laws_at_node,
    delay_stencil,
    equations_at_node,
    forcing_phases,
    lag_vector,
    maturation_flags,
    mesh,
    node_inputs,
    solve_delayed_arguments,
)

_MAX_UNKNOWNS = 12_000
_COLUMNS_AT_ONCE = 256
_MAX_DELAY_PERIODS = 3  # that a variable delay may span. Beyond that the equations are NaN.

# With the differentiation matrix diagonalised once, a pool's equations on an interval are solved
# without a call to LAPACK for each.
_EIGENVALUES, _EIGENVECTORS = np.linalg.eig(mesh.DIFFERENTIATION_MATRIX[:, 1:])
_INVERSE_EIGENVECTORS = np.linalg.inv(_EIGENVECTORS)

# Gives the variables at the nodes with these numbers, in any period.
NodeReader = Callable[[Array], Array]


def check_dense_size(unknowns: int, doing: str) -> None:
    """Refuse a matrix that is too large. `doing` is the subject of the message."""
    if unknowns > _MAX_UNKNOWNS:
        raise InputError(
            f"{doing} needs a dense matrix of {unknowns} rows, above the limit of {_MAX_UNKNOWNS}. "
            "Find the cycle with a larger rtol, or with fewer points."
        )


def dense_jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """The Jacobian in forward mode, a few columns at a time to bound the memory."""
    _, linear = jax.linearize(function, x)
    blocks = -(-x.size // _COLUMNS_AT_ONCE)
    block_size = -(-x.size // blocks)
    index = jnp.arange(blocks * block_size).reshape(blocks, -1)
    columns = lax.map(jax.vmap(lambda i: linear((jnp.arange(x.size) == i) * 1.0)), index)
    return columns.reshape(index.size, -1)[: x.size].T


def _solve_pool(
    cycle: Cycle, multiplier: AnyArray, drain_time: Array, feed: Array
) -> Float[Array, "nodes quantities"]:
    """The collocation solution of `drain_time p' = feed - p` with p(s + 1) = multiplier * p(s)."""
    # On each interval, p = gain * (its value at the left end) + fed.
    ratio = (drain_time / (cycle.period * mesh.widths(cycle.mesh_points)))[:, None, None]
    if cycle.clock is None:
        inverse = ((_EIGENVECTORS / (1 + ratio * _EIGENVALUES)) @ _INVERSE_EIGENVECTORS).real
    else:
        identity = jnp.eye(mesh.DEGREE)
        paces = cycle.times_pace(jnp.ones(len(feed))).reshape(-1, mesh.DEGREE, 1)
        matrices = paces * identity + ratio * mesh.DIFFERENTIATION_MATRIX[:, 1:]
        inverse = jax.vmap(solve_gauss_jordan, (0, None))(matrices, identity)
        feed = cycle.times_pace(feed)
    fed = (inverse[..., None] * feed.reshape(cycle.intervals, 1, mesh.DEGREE, -1)).sum(2)
    gain = -ratio * (inverse @ mesh.DIFFERENTIATION_MATRIX[:, :1])

    def compose(so_far: tuple[Array, Array], interval: tuple[Array, Array]) -> PyTree:
        gain_so_far, offset_so_far = so_far
        gain, offset = interval
        return (gain * gain_so_far, gain * offset_so_far + offset), so_far

    # Compose those affine maps from the origin on. Periodicity then fixes the value there.
    identity = (jnp.ones(1), jnp.zeros(feed.shape[1], feed.dtype))
    over_period, to_left_ends = lax.scan(compose, identity, (gain[:, -1], fed[:, -1]))
    period_gain, period_offset = over_period
    gains, offsets = to_left_ends
    left_ends = gains * period_offset / (multiplier - period_gain) + offsets
    return (gain * left_ends[:, None] + fed).reshape(feed.shape)


def _solve_chain(
    cycle: Cycle, multiplier: AnyArray, chain: LinearChain, inflow: Array
) -> Float[Array, "nodes pools"]:
    """All the pools of a chain: its links in turn, then the side pools that the last one feeds."""
    solve_pool = partial(_solve_pool, cycle, multiplier)
    link_times, side_times = jnp.split(chain.drain_times, [chain.in_use.size])

    def solve_link(upstream: tuple[Array, Array], link: tuple[Array, Array]) -> PyTree:
        feed, last_in_use = upstream
        drain_time, in_use = link
        pool = solve_pool(drain_time, feed)
        return (pool, jnp.where(in_use > 0, pool, last_in_use)), pool

    (_, outflow), pools = lax.scan(solve_link, (inflow, inflow), (link_times, chain.in_use))
    if side_times.size:
        pools = jnp.concatenate([pools, jax.vmap(solve_pool, (0, None))(side_times, outflow)])
    return jnp.moveaxis(pools, 0, 1).reshape(len(inflow), -1)


class DenseCollocation:
    """The equations of a system on the mesh, and with the period, of a cycle without its pools.

    `pieces` are the smooth pieces of the nodes. None leaves each `minimum` to choose.
    """

    def __init__(
        self, sizes: ChainSizes, system: System, cycle: Cycle, pieces: Array | None
    ) -> None:
        self.cycle = cycle
        self.pieces = pieces
        self.chains = system.chains(sizes)
        self.lags = lag_vector(system)
        self._pool_count = count_pools(system, sizes)
        self._is_maturation = maturation_flags(system)
        self._delay_laws = jax.vmap(partial(delay_laws_at_node, system, cycle.in_logs))
        self._equations = jax.vmap(
            partial(equations_at_node, system, self.chains, cycle.in_logs, cycle.unfolding)
        )

    def delay_law_history(self, read: NodeReader | None = None) -> DelayLawHistory | None:
        """The laws of any variable delays, on the cycle or on the values that are `read`."""
        if not self._is_maturation:
            return None
        cycle = self.cycle
        nodes = len(cycle.values)
        numbers = np.arange(-_MAX_DELAY_PERIODS * nodes, nodes)
        read = read or partial(mesh.take, cycle.values)
        phases, pieces = jax.tree.map(
            lambda by_node: by_node[numbers % nodes], (forcing_phases(cycle), self.pieces)
        )
        states = read(jnp.asarray(numbers))[:, : cycle.state_count]
        laws = self._delay_laws(states, phases, pieces)
        if cycle.clock is not None:
            laws *= cycle.times_pace(jnp.ones(nodes))[numbers % nodes, None, None]
        return DelayLawHistory(self._is_maturation, laws)

    def delayed_arguments(self, read: NodeReader | None = None) -> DelayedArguments | None:
        history = self.delay_law_history(read)
        return None if history is None else solve_delayed_arguments(self.cycle, history)

    def delay_stencil(self) -> mesh.MeshStencil:
        return delay_stencil(self.cycle, self.lags, self.delayed_arguments())

    def evaluate(self, read: NodeReader) -> NodeOutputs:
        """The equations at all the nodes, for values with pools that need not be periodic."""
        inputs = node_inputs(self.cycle, self.lags, self.delayed_arguments(read), read)
        return self._equations(inputs, self.pieces)

    def _inflows(self, states: Array) -> list[Array]:
        """What enters each chain. That depends on the states alone, so the rest are dummies."""
        values = jnp.pad(states, ((0, 0), (0, self._pool_count)))
        variable_delays = len(self._is_maturation)
        inputs = NodeInputs(
            values=values,
            slopes=values,
            delayed_states=states[:, None].repeat(self.lags.size + variable_delays, 1),
            variable_delays=jnp.ones((len(states), 3 * variable_delays + 1)),
        )
        return self._equations(inputs, self.pieces).inflows if self.chains else []

    def _append_pools(self, states: Array, inflows: list[Array], multiplier: AnyArray = 1) -> Array:
        pools = [
            _solve_chain(self.cycle, multiplier, chain, inflow)
            for chain, inflow in zip(self.chains, inflows, strict=True)
        ]
        return jnp.hstack([states, *pools])

    def values_with_pools(self) -> Float[Array, "nodes variables"]:
        return self._append_pools(self.cycle.values, self._inflows(self.cycle.values))

    def on_cycle(self) -> NodeOutputs:
        """The equations at all the nodes, for the cycle's own values."""
        return self.evaluate(partial(mesh.take, self.values_with_pools()))

    def variational_defect(self, perturbation: Array, multiplier: AnyArray) -> Array:
        """The states' linearised defects for a perturbation v with v(s + 1) = multiplier * v(s).

        They vanish if v is an eigenfunction of that multiplier.
        """

        def derivative(function: Callable[[Scalar, Callable[[Array], Array]], PyTree]) -> PyTree:
            """That of `function(size, part)` at size 0, where `part` takes the real or the
            imaginary part of the perturbation: the model accepts no complex states."""

            def of_part(part: Callable[[Array], Array]) -> PyTree:
                return jax.jvp(lambda size: function(size, part), (0.0,), (1.0,))[1]

            if not jnp.iscomplexobj(perturbation):
                return of_part(lambda real: real)
            return jax.tree.map(lax.complex, of_part(jnp.real), of_part(jnp.imag))

        states = self.cycle.values
        values = self.values_with_pools()
        inflow_changes = derivative(
            lambda size, part: self._inflows(states + size * part(perturbation))
        )
        changes = self._append_pools(perturbation, inflow_changes, multiplier)

        def defect(size: Scalar, part: Callable[[Array], Array]) -> Array:
            def read(numbers: Array) -> Array:
                change = part(mesh.take(changes, numbers, multiplier))
                return mesh.take(values, numbers) + size * change

            return self.evaluate(read).defect[:, : perturbation.shape[1]]

        return derivative(defect)
