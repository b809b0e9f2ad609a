"""The collocation equations at one node, with each gamma delay as a chain of pools.

Radau collocation damps a fast pool as the true flow does, and holds even at a mean delay of zero,
where the pools' equations turn algebraic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core._delays import Discrete
from .._core._equations import flatten, quantity, rates, steady_total
from .._core._jaxprs import depends_on_argument
from .._core._model import Model, with_values
from .._core._switches import on_piece
from .._core._tracing import concrete
from .._integrate._chain import Chain, make_chain
from .._integrate._plan import chain_size, gammas_of, lags_of
from . import _mesh as mesh
from ._cycle import Cycle, unlog

Sizes = tuple[tuple[int, int], ...]  # the links and the side pools of each gamma delay


class Point(NamedTuple):
    """What the equations at a node read. Slopes are in time, and `lagged` has states only."""

    values: Any
    slopes: Any
    lagged: Any


class Balance(NamedTuple):
    defect: Float[Array, " variables"]
    excess: Float[Array, ""]  # over a period, its mean is the relative error of a conserved total
    mass: Float[Array, " variables"]  # d(defect)/d(slopes), which is diagonal
    inflows: list[Float[Array, " _quantities"]]
    gaps: Float[Array, " switches"]  # negative where a `minimum` takes its second argument


def shapes_of(model: Model) -> list[Array]:
    with jax.ensure_compile_time_eval():
        return [kernel.shape for kernel in gammas_of(model)]


def sizes_for(model: Model, like: Model | None = None, varied: str | None = None) -> Sizes:
    """Chains that serve `model`. A shape that tracing hides, or that depends on the `varied`
    parameter, is taken to be near that of `like`."""

    def size(index: int, shape: Array, other: Array) -> tuple[int, int]:
        moves = varied is not None and depends_on_argument(
            lambda value: shapes_of(with_values(model, {str(varied): value}))[index], jnp.zeros(())
        )
        if (known := concrete(shape)) is not None and not moves:
            same = (near := concrete(other)) is not None and near == known
            both = np.array([known, known if near is None else near])
            return chain_size(both, isinstance(shape, jax.core.Tracer) or not same, None)
        near = concrete(other)
        return chain_size(near, True, None if near is None else max(2 * float(near), 8))

    shapes = shapes_of(model)
    return tuple(map(size, range(len(shapes)), shapes, shapes_of(like or model)))


def chains_of(model: Model, sizes: Sizes) -> list[Chain]:
    pairs = zip(gammas_of(model), sizes, strict=True)
    return [make_chain(kernel, *size, 0.0, jnp.dtype(float)) for kernel, size in pairs]


def drain_times(chain: Chain) -> Float[Array, " pools"]:
    return chain.scale * jnp.concatenate([jnp.ones_like(chain.in_use), chain.side_node])


def lag_vector(model: Model) -> Float[Array, " lags"]:
    return jnp.array(lags_of(model, False), float)


def count_pools(model: Model, sizes: Sizes) -> int:
    ones = tuple(jnp.ones(len(model.states)))
    pairs = zip(gammas_of(model), sizes, strict=True)
    return sum(sum(size) * flatten(quantity(kernel.of, ones)).size for kernel, size in pairs)


def _flow(model: Model, chains: list[Chain], y: Array, pools: Array, old: Array) -> Any:
    """The right-hand sides of the states and the pools, the masses, and the chains' inflows."""
    past, feeds, masses, inflows = [], [], [], []
    lagged, remaining = iter(old), iter(chains)
    for delay in model.delays():
        if isinstance(delay, Discrete):
            past.append(quantity(delay.of, tuple(next(lagged))))
            continue
        chain, carried = next(remaining), quantity(delay.of, tuple(y))
        source = flatten(carried)
        held, pools = jnp.split(pools, [chain.rate.size * source.size])
        held = held.reshape(-1, source.size)
        output = chain.output(source, held)
        past.append(tuple(output) if isinstance(carried, tuple) else output[0])
        feed = chain._replace(rate=jnp.ones_like(chain.rate)).inflow(source, held)
        feeds.append((feed - held).ravel())
        masses.append(jnp.repeat(drain_times(chain), source.size))
        inflows.append(source)
    growth = jnp.stack(rates(model, 0.0, tuple(y), past))
    return growth, feeds, jnp.concatenate([jnp.ones_like(y), *masses]), inflows


def balance_at(
    model: Model,
    chains: list[Chain],
    logged: Bool[Array, " states"],
    leak: Float[Array, ""],
    point: Point,
    piece: Bool[Array, " switches"] | None,
) -> Balance:
    """The equations on this smooth `piece`; None leaves each `minimum` to choose."""
    states, pools = jnp.split(point.values, [len(logged)])
    y, old = unlog(logged, states), unlog(logged, point.lagged)
    flow, first, second = on_piece(lambda: _flow(model, chains, y, pools, old), piece)
    growth, feeds, mass, inflows = flow
    growth, excess = growth / jnp.where(logged, y, 1), leak
    if (law := model.conserved()) is not None:
        growth += leak * (jnp.arange(y.size) == model.states.index(law.balance))
        size = jax.lax.stop_gradient(jnp.where(law.total == 0, 1.0, jnp.abs(law.total)))
        excess = (steady_total(model, y) - law.total) / size
    defect = mass * point.slopes - jnp.concatenate([growth, *feeds])
    return Balance(defect, excess, mass, inflows, second - first)


def lag_stencil(cycle: Cycle, lags: Any) -> mesh.Stencil:
    return mesh.stencil(cycle.edges, mesh.node_phases(cycle.edges)[:, None] - lags / cycle.period)


def points_of(cycle: Cycle, back: mesh.Stencil, read: Callable[[Any], Any] | None = None) -> Point:
    """The input of every node. `read(numbers)` stands in for the cycle's periodic values."""
    read = read or (lambda numbers: mesh.take(cycle.values, numbers))
    local = read(mesh.numbers_of(np.arange(cycle.intervals)))
    lagged = (back.weights()[..., None] * read(back.numbers)[..., : len(cycle.logged)]).sum(-2)
    slopes = mesh.differentiate(cycle.edges, local) / cycle.period
    return Point(local[:, 1:].reshape(slopes.shape), slopes, lagged)


def pieces_from(gaps: Any) -> Any:
    """One piece for all the nodes of an interval, whose edges may lie on a switch."""
    inner = gaps.reshape(len(gaps) // mesh.DEGREE, mesh.DEGREE, gaps.shape[1])[:, :-1]
    return (inner.sum(1) < 0).repeat(mesh.DEGREE, 0)


def pins_from(cycle: Cycle, gaps: Any, lags: Any) -> Any:
    """The phases at which the cycle is not smooth."""
    if not gaps.shape[1]:
        return mesh.namespace(gaps).zeros(0)
    return mesh.with_echoes(mesh.sign_changes(cycle.edges, gaps), lags / cycle.period)
