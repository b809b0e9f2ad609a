"""Ways to advance a tile of members, behind one small interface."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._integrate._runge_kutta import Cubic, runge_kutta
from .._integrate._stepper import Carry, Piece, Stepper, row_of, with_row
from .._integrate._system import System, Variables
from ._lanes import LANES

Time = Float[Array, "#lanes"]


class Engine(NamedTuple):
    """`step(state, until)` gives the next state, and a `Piece` whose cubics are the states' own."""

    state: Any
    step: Callable[[Any, Time], tuple[Any, Piece]]
    time: Callable[[Any], Time]
    variables: Callable[[Any], Variables]
    gave_up: Callable[[Any], Bool[Array, "#lanes"] | bool] = lambda _: False


def _observed(system: System, cubics: tuple[Cubic, ...]) -> tuple[Cubic, ...]:
    return tuple(Cubic(*system.on_points(cubic)) for cubic in cubics)


def _carry_axes(axes: Stepper) -> Carry:
    return Carry(None, axes.mesh.breaks, LANES)  # pyright: ignore[reportArgumentType]


def splitting(stepper: Stepper, axes: Stepper, variables: Variables) -> Engine:
    """The stepper of `simulate`. Members with different delays keep different clocks."""
    carry_axes = _carry_axes(axes)

    def advance(stepper: Stepper, carry: Carry) -> tuple[Carry, Piece]:
        carry, piece = stepper.advance(carry)
        return carry, piece._replace(cubics=_observed(stepper.system, piece.cubics.y))

    piece_axes = Piece(carry_axes.clock, carry_axes.clock, LANES)  # pyright: ignore
    batched = jax.vmap(advance, (axes, carry_axes), (carry_axes, piece_axes))
    return Engine(
        jax.vmap(Stepper.start, (axes, LANES), carry_axes)(stepper, variables),
        lambda carry, _: batched(stepper, stepper.store(carry)),
        lambda carry: carry.clock.t,
        lambda carry: carry.memory.variables,
    )


class _Cruise(NamedTuple):
    taken: Int[Array, ""]
    variables: Variables
    field: Variables
    lines: Any  # for each delay and stage: the state, ready interpolated, in a ring
    lagged: Any  # what the next step needs of them


def _read(line: Array, number: Int[Array, "#lanes"]) -> Array:
    if number.ndim == 0:
        return row_of(line, number)
    width = line[0].size
    places = (number & (len(line) - 1)) * width + jnp.arange(width, dtype=number.dtype).reshape(
        line.shape[1:]
    )
    return line.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def cruising(
    stepper: Stepper, axes: Stepper, carry: Carry, first: Int[Array, ""], instant: tuple[bool, ...]
) -> Engine:
    """Whole steps from step number `first`, once the history's kinks have passed.

    Each delay then always looks to the same two places within a step. So the past is interpolated
    as it is written, while its cubic is at hand, and a look back is a plain read. Every delay must
    be `instant` (zero) or at least a step.
    """
    dt, rows, each = stepper.mesh.dt, stepper.system.plan.rows, jax.tree.map
    carry_axes = _carry_axes(axes)
    lags = jax.vmap(lambda stepper, _: stepper.system.lags, (axes, LANES), carry_axes.clock)(  # pyright: ignore
        stepper, carry.memory.variables
    )
    reaches = [
        [stage - lag / dt for stage in (0.5, 1)]
        for lag, zero in zip(lags, instant, strict=True)
        if not zero
    ]
    backs = each(lambda reach: jnp.minimum(jnp.ceil(reach) - 1, -1).astype(jnp.int32), reaches)
    fractions = each(lambda reach, back: reach - back.astype(dt.dtype), reaches, backs)

    def write(lines: Any, number: Array, state_at: Callable[[Array], Any]) -> Any:
        return each(lambda line, x: with_row(line, x, number), lines, each(state_at, fractions))

    def read(lines: Any, number: Array) -> Any:
        return each(
            lambda back, states: each(lambda x: _read(x, number + back), states), backs, lines
        )

    carry = stepper.store(carry)
    recall = jax.vmap(Stepper.recall, (axes, carry_axes, carry_axes.clock), LANES)

    def refill(number: Array, lines: Any) -> Any:
        return write(
            lines, number, lambda u: recall(stepper, carry, (number.astype(dt.dtype) + u) * dt)
        )

    y = carry.memory.variables.y
    lines = each(lambda _: each(lambda x: jnp.zeros((rows, *x.shape), x.dtype), y), fractions)
    if reaches:
        oldest = functools.reduce(jnp.minimum, map(jnp.min, jax.tree.leaves(backs)))
        lines = lax.fori_loop(first + oldest, first, refill, lines)

    def advance(system: System, t: Array, variables: Variables, k1: Variables, lagged: Any) -> Any:
        def field(stage: int, variables: Variables) -> Variables:
            stored = iter(lagged)
            old = [variables.y if zero else next(stored)[stage] for zero in instant]
            return system.field(t + dt * (stage + 1) / 2, variables, old)

        variables, k1, cubics = runge_kutta(field, system.decay(variables), variables, k1, dt)
        return variables, k1, cubics.y, _observed(system, cubics.y)

    def time(state: _Cruise) -> Array:
        return state.taken.astype(dt.dtype) * dt

    def step(state: _Cruise, _: Time) -> tuple[_Cruise, Piece]:
        variables, field, cubics, seen = jax.vmap(
            advance, (axes.system, None, *[LANES] * 3), LANES
        )(stepper.system, time(state), state.variables, state.field, state.lagged)
        lines = write(state.lines, state.taken, lambda u: tuple(c.at(u * dt, u) for c in cubics))
        following = _Cruise(state.taken + 1, variables, field, lines, read(lines, state.taken + 1))
        return following, Piece(time(state), dt, seen)

    state = _Cruise(first, carry.memory.variables, carry.memory.field, lines, read(lines, first))
    return Engine(state, step, time, lambda state: state.variables)
