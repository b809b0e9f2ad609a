"""A sweep's tuned stepper: whole steps of RK4 for a tile, once the history's kinks have passed.

Each lag then always looks to the same two places within a step. So the past is interpolated as it
is written, while its cubic is at hand, and a look back is a plain read.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._backend import LANES, inputs_read, on_cpu
from .._core import AnyArray, Flag, Scalar, select
from .._system import Components
from ._clock import row_of, with_row
from ._crossings import states_at
from ._flow import Flow, Variables
from ._integrator import Lanes
from ._loop import AbstractStepper, Standing, Step, run
from ._rk4 import RK4
from ._runge_kutta import Node, runge_kutta

# For each lag that is not zero, an entry for the middle of a step and one for its end.
_ByStage = list[list[Any]]


class _State(NamedTuple):
    taken: Int[Array, ""]
    node: Node
    lines: _ByStage  # by number, the states that a lag reads: ready interpolated, in rings
    lagged: _ByStage  # what the next step needs of them


def opening_steps(longest: AnyArray, dt: AnyArray, constant_history: bool) -> AnyArray:
    """The whole steps after which no kink can cost order any more."""
    return (2 if constant_history else 3) * longest // dt + 3


def _read_line(line: Array, number: Int[Array, "#lanes"]) -> Array:
    if number.ndim == 0:
        return row_of(line, number)
    # A gather from the flat ring, which is far quicker than one along two axes.
    width = line[0].size
    within = jnp.arange(width, dtype=number.dtype).reshape(line.shape[1:])
    places = (number & (len(line) - 1)) * width + within
    return line.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Cruise(AbstractStepper[_State]):
    """Every lag must be `instant` (zero) or at least a step."""

    flow: Flow
    axes: Flow
    dt: Scalar
    instant: tuple[bool, ...]
    backs: _ByStage  # how many rows back each look goes
    fractions: _ByStage  # and where in that step it lands

    def time(self, state: _State) -> Scalar:
        return state.taken.astype(self.dt.dtype) * self.dt

    def variables(self, state: _State) -> Variables:
        return state.node.variables

    def is_running(self, state: _State, until: Scalar) -> Flag:
        return state.taken < jnp.round(until / self.dt)

    def steps_left(self, state: _State, until: Scalar) -> Int[Array, ""] | None:
        # Idle steps would cost a CPU 6%, and a count that varies would make an accelerator wait.
        return jnp.round(until / self.dt).astype(jnp.int32) - state.taken if on_cpu() else None

    def write(
        self, lines: _ByStage, number: Array, state_at: Callable[[Array], Components]
    ) -> _ByStage:
        def written(fraction: Array, states: dict[int, Array]) -> dict[int, Array]:
            row = state_at(fraction)
            return {i: with_row(line, row[i], number) for i, line in states.items()}

        return jax.tree.map(written, self.fractions, lines)

    def read(self, lines: _ByStage, number: Array) -> _ByStage:
        def look(back: Array, states: dict[int, Array]) -> dict[int, Array]:
            return {i: _read_line(line, number + back) for i, line in states.items()}

        return jax.tree.map(look, self.backs, lines)

    def advance(self, state: _State, until: Scalar) -> tuple[_State, Step]:
        t, dt, moving = self.time(state), self.dt, on_cpu() or self.is_running(state, until)

        def member(flow: Flow, node: Node, lagged: _ByStage) -> PyTree:
            def field(stage: int, variables: Variables) -> Variables:
                stored = iter(lagged)
                looks = ({} if zero else next(stored)[stage] for zero in self.instant)
                old = [tuple(x.get(i, y) for i, y in enumerate(variables.y)) for x in looks]
                return flow.field(flow.t0 + (t + dt * (stage + 1) / 2), variables, old)

            end, cubics = runge_kutta(field, flow.decay(node.variables), node, dt)
            return end, cubics.y, flow.plan.layout.read(cubics.y)

        batched = jax.vmap(member, (self.axes, LANES, LANES), LANES)
        end, cubics, seen = batched(self.flow, state.node, state.lagged)
        # Writing comes before reading, or XLA would copy the rings.
        lines = self.write(state.lines, state.taken, lambda u: states_at(Step(t, dt, cubics), u))
        taken = state.taken + moving
        following = _State(taken, select(moving, end, state.node), lines, self.read(lines, taken))
        return following, Step(t, jnp.where(moving, dt, 0), seen)


def start_cruise(
    members: RK4, axes: RK4, variables: Variables, instant: tuple[bool, ...], chunk: int
) -> tuple[Cruise, _State]:
    """Take the opening steps with RK4 itself, and fill the rings from its past."""
    dt, flow, each = members.dt, members.flow, jax.tree.map
    state_axes, clock_axis = members.lane_axes(axes)
    lanes = variables.y[0].shape[LANES]
    lags = jax.vmap(lambda flow: flow.lags, (axes.flow,), clock_axis, axis_size=lanes)(flow)
    longest = jnp.max(jnp.array([0, *map(jnp.max, lags)], dt.dtype))
    first = opening_steps(longest, dt, flow.constant_past)
    opener = Lanes(dataclasses.replace(members, end=first * dt), axes)
    opened = run(opener, Standing(opener.init(variables)), first * dt, chunk=chunk).state
    opened, first = members.store(opened), first.astype(jnp.int32)

    pairs = zip(lags, instant, strict=True)
    reaches = [[stage - lag / dt for stage in (0.5, 1)] for lag, zero in pairs if not zero]
    backs = each(lambda reach: jnp.minimum(jnp.ceil(reach) - 1, -1).astype(jnp.int32), reaches)
    fractions = each(lambda reach, back: reach - back.astype(dt.dtype), reaches, backs)
    cruise = Cruise(flow, axes.flow, dt, instant, backs, fractions)
    recall = partial(jax.vmap(RK4.recall, (axes, state_axes, clock_axis), LANES), members, opened)

    def refill(number: Array, lines: _ByStage) -> _ByStage:
        return cruise.write(lines, number, lambda u: recall((number.astype(dt.dtype) + u) * dt))

    def empty(read: tuple[bool, ...]) -> dict[int, Array]:
        states = itertools.compress(enumerate(variables.y), read)
        return {i: jnp.zeros((flow.plan.rows, *x.shape), x.dtype) for i, x in states}

    field = jax.vmap(Flow.field, (axes.flow, None, LANES, LANES))
    reads = inputs_read(partial(field, flow, 0 * dt, variables), [variables.y] * len(lags))
    lines = [[empty(read)] * 2 for read, zero in zip(reads, instant, strict=True) if not zero]
    if reaches:
        oldest = functools.reduce(jnp.minimum, map(jnp.min, jax.tree.leaves(backs)))
        lines = lax.fori_loop(first + oldest, first, refill, lines)
    return cruise, _State(first, opened.memory.node, lines, cruise.read(lines, first))
