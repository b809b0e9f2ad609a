"""One tile of a sweep, from parameter values to statistics."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core._errors import Status
from .._core._model import Model, with_values
from .._integrate import History, Plan, make_stepper
from .._integrate._space import to_points
from .._integrate._start import begin, first_failure
from ._adapting import adapting
from ._engines import Engine, cruising, splitting
from ._lanes import LANES, over_lanes
from ._tally import Extent, Passes, Section, at_first_point, liveliest

# Passes through the section are filed this often, so a cycle must take more steps than this.
_STEPS_PER_FILING = 8
_ADAPTIVE_STEPS = 2**20


class Times(NamedTuple):
    """Recording runs from `edges[0]` to `edges[-1]`, in stretches; statistics from `transient`."""

    dt: Float[Array, ""]
    transient: Float[Array, ""]
    edges: Float[Array, " edges"]
    level_after: Any  # the stretch whose mean places the section
    level: Float[Array, ""]  # or the level itself, where it is not NaN
    tolerances: Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """All that a tile's kernel is compiled for."""

    plan: Plan
    lanes: int
    starts: tuple[tuple[str, int], ...]  # the axes that set a state's history
    wanted: tuple[str, ...]  # fields of `Extent`
    instant: tuple[bool, ...] | None = None  # given where the tile may cruise: the zero delays
    solver: Any = None
    passes: int = 0  # how many passes through the section are kept
    section_state: int | None = None
    at_maxima: bool = False


def member_of(
    model: Model, history: History, values: dict[str, Any], starts: tuple[tuple[str, int], ...]
) -> tuple[Model, History]:
    states = dict(starts)
    model = with_values(model, {name: x for name, x in values.items() if name not in states})
    return model, history.with_constants(model, {states[name]: values[name] for name in states})


def opening_steps(longest: Any, dt: Any, constant_history: bool) -> Any:
    """The whole steps after which no kink can cost order any more."""
    return (2 if constant_history else 3) * longest // dt + 3


def _run_until(engine: Engine, until: Array, everyone: bool) -> Any:
    def unfinished(state: Any) -> Array:
        behind = engine.time(state) < until
        return behind.any() if everyone else behind.all()

    return lax.while_loop(unfinished, lambda state: engine.step(state, until)[0], engine.state)


def _engine(
    model: Model, history: History, values: dict[str, Array], times: Times, method: Method
) -> Any:
    """The engine that will record, the starting state, and the status so far."""
    t1, dt, plan = times.edges[-1], times.dt, method.plan
    in_axes = ({name: LANES if x.ndim else None for name, x in values.items()},)

    def set_up(values: dict[str, Array]) -> Any:
        member = member_of(model, history, values, method.starts)
        if method.solver is not None:
            start = begin(*member, 0.0, t1, 0.0, plan)
            return start.system, start.variables, start.status
        stepper, start = make_stepper(*member, 0.0, t1, dt, plan)
        return dataclasses.replace(stepper, end=t1), start.variables, start.status

    (driven, variables, status), (axes, varied, _) = over_lanes(
        set_up, in_axes, method.lanes, values
    )
    variables = jax.vmap(lambda x: x, (varied,), LANES, axis_size=method.lanes)(variables)
    if method.solver is not None:
        engine = adapting(
            driven, axes, variables, t1, method.solver, times.tolerances, _ADAPTIVE_STEPS
        )
        return engine, variables, status
    if method.instant is None:
        return splitting(driven, axes, variables), variables, status

    lags, _ = over_lanes(lambda stepper: stepper.system.lags, (axes,), method.lanes, driven)
    longest = jnp.max(jnp.array([0, *map(jnp.max, lags)], dt.dtype))
    first = opening_steps(longest, dt, driven.system.history.is_constant(model))
    opener = dataclasses.replace(driven, end=first * dt)
    carry = _run_until(splitting(opener, axes, variables), first * dt, everyone=True)
    return cruising(driven, axes, carry, first.astype(jnp.int32), method.instant), variables, status


def _record(
    engine: Engine, state: Any, like: tuple[Array, ...], times: Times, method: Method
) -> Any:
    empty = tuple(map(Extent.empty, like))
    lane = at_first_point(like[0])

    def counted(piece: Any, start: Array) -> Array:
        return (piece.start >= start) & (piece.start < times.edges[-1])

    def included(extents: tuple[Extent, ...], piece: Any, start: Array) -> tuple[Extent, ...]:
        pairs = zip(extents, piece.cubics, strict=True)
        return tuple(e.including(cubic, piece.length, counted(piece, start)) for e, cubic in pairs)

    def stretch(loop: Any, number: Array) -> tuple[Any, Any]:
        state, window, passes, section = loop
        until = times.edges[number + 1]

        def unfinished(inner: Any) -> Array:
            return (engine.time(inner[0]) < until).any()

        def step(inner: Any) -> Any:
            state, window, local, passes, count = inner
            state, piece = engine.step(state, until)
            window = included(window, piece, times.transient)
            if method.passes:
                local, passes = (
                    included(local, piece, times.edges[0]),
                    passes.including(piece, section, method.at_maxima),
                )
            return state, window, local, passes, count + 1

        def burst(inner: Any) -> Any:
            more = lambda inner: unfinished(inner) & (inner[-1] < _STEPS_PER_FILING)  # noqa: E731
            state, window, local, passes, _ = lax.while_loop(more, step, inner)
            return state, window, local, passes.filed(section, method.at_maxima), 0

        inner = (state, window, empty, passes, 0)
        state, window, local, passes, _ = lax.while_loop(
            unfinished, burst if method.passes else step, inner
        )
        if method.passes:
            found = liveliest(local, until - times.edges[number], method.section_state)
            found = found._replace(
                level=jnp.where(jnp.isnan(times.level), found.level, times.level)
            )
            placed = number == times.level_after
            section = jax.tree.map(lambda new, old: jnp.where(placed, new, old), found, section)
        return (state, window, passes, section), [(e.low, e.high) for e in local]

    passes = Passes.empty(lane, len(like), method.passes) if method.passes else None
    unplaced = Section((0 * lane,) * len(like), jnp.full_like(lane, -jnp.inf))
    loop, ranges = lax.scan(
        stretch, (state, empty, passes, unplaced), jnp.arange(times.edges.size - 1)
    )
    return *loop[:3], jnp.array(ranges)


def run_tile(
    model: Model, history: History, times: Times, method: Method, values: dict[str, Array]
) -> dict[str, Array]:
    """Raw statistics with the members first. A value without lanes is shared by the tile."""
    times = jax.tree.map(lambda x: x.astype(method.plan.dtype), times)
    if method.solver is None:
        # Formed as the steppers form their clocks, so that the two compare equal.
        transient, edges = (
            jnp.round(x / times.dt) * times.dt for x in (times.transient, times.edges)
        )
        times = times._replace(transient=transient, edges=edges)
    engine, initial, status = _engine(model, history, values, times, method)
    state = _run_until(engine, times.edges[0], everyone=method.solver is not None)
    state, window, passes, ranges = _record(engine, state, initial.y, times, method)

    def observed(variables: Any) -> Array:
        convert = jax.vmap(to_points, LANES, LANES) if method.plan.points else jnp.asarray
        return jnp.stack([convert(x) for x in variables.y])

    final = observed(engine.variables(state))
    window = jax.tree.map(lambda *parts: jnp.stack(parts), *window)
    window = window._replace(
        low=jnp.minimum(window.low, final), high=jnp.maximum(window.high, final)
    )
    result = {name: getattr(window, name) for name in method.wanted} | {"final": final}
    result["status"] = first_failure(
        (status == Status.OK, status),
        (~jnp.asarray(engine.gave_up(state)), Status.TOO_MANY_STEPS),
        (jnp.isfinite(final).reshape(-1, method.lanes).all(0), Status.BLEW_UP),
    )
    if passes is not None:
        result |= {"initial": observed(initial), "ranges": ranges}
        result |= {"passes": passes.record, "missed": passes.missed}
    return {name: jnp.moveaxis(x, LANES, 0) for name, x in result.items()}
