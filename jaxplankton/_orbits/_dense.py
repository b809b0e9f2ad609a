"""The collocation equations in compiled code, for derivatives and for `jit` and `vmap`.

The mesh keeps its size here. The pools are eliminated, which keeps the dense Jacobian small, and
the edges that lie on a switch move with it, without which second derivatives, and the first ones
of a multiplier, would miss the motion of the kinks.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._core import Flag
from .._system import Chain, ChainSizes, System
from . import _mesh as mesh
from ._cycle import Cycle
from ._equations import (
    NodeInputs,
    NodeOutputs,
    count_pools,
    equations_at,
    inputs_of,
    lag_stencil,
    lag_vector,
    pieces_from,
    pins_from,
)

_COLUMNS_AT_ONCE = 256
# With these a pool's equations on an interval are solved without a call to LAPACK for each.
_RATES, _VECTORS = np.linalg.eig(mesh.SLOPES[:, 1:])
_DUAL_VECTORS = np.linalg.inv(_VECTORS)


class Goal(NamedTuple):
    """What is solved for: a cycle, or with a `name`, the parameter at which it has a `mode` that
    each period multiplies by `sign`. This is a static argument."""

    sizes: ChainSizes
    name: str | None = None
    sign: int = 1

    def system_at(self, system: System, cycle: Cycle) -> System:
        return system if self.name is None else system.with_values({self.name: cycle.parameter})


class Frame(NamedTuple):
    """What stays fixed during a solve: the start, and the piece of each node."""

    cycle: Cycle
    mode: Cycle | None
    pieces: Bool[Array, "nodes switches"]
    follow_kinks: Flag


def _relax(cycle: Cycle, sign: int, time: Array, feed: Array) -> Float[Array, "nodes quantities"]:
    """The pool with time p' = feed - p that each period multiplies by `sign`."""
    ratio = (time / (cycle.period * mesh.widths(cycle.edges)))[:, None, None]
    inverse = ((_VECTORS / (1 + ratio * _RATES)) @ _DUAL_VECTORS).real
    fed = (inverse[..., None] * feed.reshape(cycle.intervals, 1, mesh.DEGREE, -1)).sum(2)
    kept = -ratio * (inverse @ mesh.SLOPES[:, :1])

    def across(before: tuple[Array, Array], step: tuple[Array, Array]) -> PyTree:
        return (step[0] * before[0], step[0] * before[1] + step[1]), before

    # Each interval maps its entering value affinely; periodicity then fixes the first one.
    start = (jnp.ones(1), jnp.zeros(feed.shape[1]))
    (gain, added), (gains, sums) = lax.scan(across, start, (kept[:, -1], fed[:, -1]))
    entering = gains * added / (sign - gain) + sums
    return (kept * entering[:, None] + fed).reshape(feed.shape)


def _fill(cycle: Cycle, sign: int, chain: Chain, source: Array) -> Float[Array, "nodes pools"]:
    relax = partial(_relax, cycle, sign)
    own, sides = jnp.split(chain.drain_times, [chain.in_use.size])

    def link(before: tuple[Array, Array], entry: tuple[Array, Array]) -> PyTree:
        pool = relax(entry[0], before[0])
        return (pool, jnp.where(entry[1] > 0, pool, before[1])), pool

    (_, last), pools = lax.scan(link, (source, source), (own, chain.in_use))
    if sides.size:
        pools = jnp.concatenate([pools, jax.vmap(relax, (0, None))(sides, last)])
    return jnp.moveaxis(pools, 0, 1).reshape(len(source), -1)


class DenseEquations:
    """The equations of `model` on the mesh and with the period of `cycle`."""

    def __init__(
        self, sizes: ChainSizes, system: System, cycle: Cycle, pieces: Array | None
    ) -> None:
        self.cycle, self.pieces, self.chains = cycle, pieces, system.chains(sizes)
        self.lags, self.pools = lag_vector(system), count_pools(system, sizes)
        self.back = lag_stencil(cycle, self.lags)
        self._at = jax.vmap(partial(equations_at, system, self.chains, cycle.logged, cycle.leak))

    def at_nodes(self, read: Callable[[Array], Array]) -> NodeOutputs:
        return self._at(inputs_of(self.cycle, self.back, read), self.pieces)

    def inflows(self, states: Array) -> list[Array]:
        values = jnp.pad(states, ((0, 0), (0, self.pools)))
        lagged = states[:, None].repeat(self.lags.size, 1)
        inputs = NodeInputs(values, values, lagged)
        return self._at(inputs, self.pieces).inflows if self.chains else []

    def with_pools(self, states: Array, inflows: list[Array], sign: int = 1) -> Array:
        pairs = zip(self.chains, inflows, strict=True)
        return jnp.hstack([states, *(_fill(self.cycle, sign, *pair) for pair in pairs)])

    def values(self) -> Float[Array, "nodes variables"]:
        return self.with_pools(self.cycle.values, self.inflows(self.cycle.values))

    def on_cycle(self) -> NodeOutputs:
        return self.at_nodes(partial(mesh.take, self.values()))

    def flip_defect(self, change: Array) -> Float[Array, "nodes states"]:
        """The linearised defect of a change that returns with the opposite sign."""
        inflows, surges = jax.jvp(self.inflows, (self.cycle.values,), (change,))
        values = self.with_pools(self.cycle.values, inflows)

        def defect(change: Array) -> Array:
            return self.at_nodes(lambda k: mesh.take(values, k) + mesh.take(change, k, -1)).defect

        linear = jax.jvp(defect, (jnp.zeros_like(values),), (self.with_pools(change, surges, -1),))
        return linear[1][:, : change.shape[1]]


def kinks_of(goal: Goal, system: System, cycle: Cycle) -> tuple[Array, Array]:
    """The piece of each node, and the phases at which edges belong."""
    equations = DenseEquations(goal.sizes, goal.system_at(system, cycle), cycle, None)
    gaps = equations.on_cycle().gaps
    return pieces_from(gaps), pins_from(cycle, gaps, equations.lags)


def _free(cycle: Cycle) -> tuple[Array, Array, Array]:
    return cycle.values, cycle.log_period, cycle.leak


def _freed(cycle: Cycle, free: tuple[Array, Array, Array]) -> Cycle:
    return cycle._replace(values=free[0], log_period=free[1], leak=free[2])


def pack_unknowns(
    frame: Frame, cycle: Cycle, mode: Cycle | None
) -> tuple[Array, Callable[[Array], tuple[Cycle, Cycle | None]]]:
    """The unknowns as a vector, and the way back to a cycle and its mode."""
    edges = cycle.edges[1:-1] if frame.pieces.size else None
    critical = None if mode is None else (cycle.parameter, _free(mode))
    vector, unravel = ravel_pytree((_free(cycle), edges, critical))

    def unpack(vector: Array) -> tuple[Cycle, Cycle | None]:
        free, edges, critical = unravel(vector)
        found = _freed(cycle, free)
        if edges is not None:
            found = found._replace(edges=jnp.concatenate([jnp.zeros(1), edges, jnp.ones(1)]))
        if mode is None:
            return found, None
        changed = _freed(mode, critical[1])._replace(edges=found.edges)
        return found._replace(parameter=critical[0]), changed

    return vector, unpack


def _edge_conditions(frame: Frame, edges: Array, gaps: Array) -> Array:
    """An edge between two pieces stays on their switch; the others keep their proportions."""
    pieces = frame.pieces[:: mesh.DEGREE]
    differs = pieces[:-1] != pieces[1:]
    gap = gaps[mesh.DEGREE - 1 :: mesh.DEGREE][np.arange(len(differs)), differs.argmax(1)]
    stretch = mesh.widths(edges) / mesh.widths(frame.cycle.edges)
    return jnp.where(differs.any(1) & frame.follow_kinks, gap, stretch[1:] - stretch[:-1])


def residual(goal: Goal, x: Array, args: tuple[System, Frame]) -> Array:
    system, frame = args
    cycle, mode = pack_unknowns(frame, frame.cycle, frame.mode)[1](x)
    system, start = goal.system_at(system, cycle), frame.cycle

    def periodic(free: tuple[Array, Array, Array]) -> tuple[list[Array], Array]:
        found = DenseEquations(goal.sizes, system, _freed(cycle, free), frame.pieces).on_cycle()
        phase = jnp.sum(start.phase_weights() * (free[0] - start.values))
        excess = mesh.quadrature(cycle.edges) @ found.excess
        return [found.defect[:, : len(cycle.logged)], excess, phase], found.gaps

    if mode is None:
        rows, gaps = periodic(_free(cycle))
    elif goal.sign == 1:
        rows, linear, gaps = jax.jvp(periodic, (_free(cycle),), (_free(mode),), has_aux=True)
        rows += linear
    else:
        rows, gaps = periodic(_free(cycle))
        flip = DenseEquations(goal.sizes, system, cycle, frame.pieces).flip_defect(mode.values)
        rows += [flip, mode.log_period, mode.leak]
    if mode is not None and frame.mode is not None:
        weights = frame.mode.values / start.scale**2
        rows.append(jnp.sum(weights * (mode.values - frame.mode.values)))
    if frame.pieces.size:
        rows.append(_edge_conditions(frame, cycle.edges, gaps))
    return ravel_pytree(rows)[0]


def matrix_of(linear: Callable[[Array], Array], size: int) -> Array:
    """The matrix of a linear map, a few columns at a time to bound the memory."""
    blocks = -(-size // _COLUMNS_AT_ONCE)
    index = jnp.arange(blocks * -(-size // blocks)).reshape(blocks, -1)
    columns = lax.map(jax.vmap(lambda i: linear((jnp.arange(size) == i) * 1.0)), index)
    return columns.reshape(index.size, -1)[:size].T


def jacobian(goal: Goal, x: Array, args: tuple[System, Frame]) -> Array:
    return matrix_of(jax.linearize(lambda x: residual(goal, x, args), x)[1], x.size)
