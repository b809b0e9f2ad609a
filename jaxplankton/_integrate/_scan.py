"""A whole fixed-step run, sampled at given times, in memory that does not grow with the steps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core._errors import Status
from .._core._model import Model
from .._core._tracing import nan_unless
from ._history import History
from ._plan import Plan
from ._runge_kutta import Cubic, map_cubics
from ._start import all_finite, first_failure
from ._stepper import Carry, make_stepper
from ._system import Variables

_FAN_OUT = 32


class Run(NamedTuple):
    """`values` has time as the first axis of each array."""

    values: Variables
    status: Int[Array, ""]
    given_total: Float[Array, ""]


def _repeat(
    block: Callable[[Any], Any], unfinished: Callable[[Any], Array], state: Any, count: int
) -> Any:
    """Apply `block` at least `count` times, with nested checkpoints for reverse mode."""
    if count == 1:
        return block(state)
    levels = math.ceil(math.log(count, _FAN_OUT) - 1e-9)
    outer = math.ceil(count ** (1 / levels) - 1e-9)

    @jax.checkpoint
    def inner(state: Any) -> Any:
        def work(state: Any) -> Any:
            return _repeat(block, unfinished, state, math.ceil(count / outer))

        return work(state) if levels == 1 else lax.cond(unfinished(state), work, lambda x: x, state)

    return lax.scan(lambda state, _: (inner(state), None), state, length=outer)[0]


def scan_run(
    model: Model, history: History, ts: Float[Array, " times"], dt: ArrayLike, plan: Plan
) -> Run:
    """The run from `ts[0]`, whatever its status. The other times may come in any order."""
    stepper, start = make_stepper(model, history, ts[0], ts.max(), dt, plan)
    times = (ts - ts[0]).astype(plan.dtype)
    wanted = jax.vmap(stepper.mesh.step_at)(times)

    # Steps are taken in blocks, after each of which the samples that it holds are read off.
    length, blocks = plan.block or max(ts.size // 4, 256), 0
    if plan.steps is not None:
        steps = plan.steps + stepper.mesh.breaks.size - 1
        blocks = math.ceil(steps / max(length, plan.rows, 1024))
        length = math.ceil(steps / blocks)

    def block(state: tuple[Carry, Variables]) -> tuple[Carry, Variables]:
        carry, samples = state
        number = wanted - carry.taken
        carry, pieces = lax.scan(lambda carry, _: stepper.step(carry), carry, length=length)

        def read(number: Array, t: Array, former: Variables) -> Variables:
            held = (number >= 0) & (number < length)
            piece = jax.tree.map(lambda x: x[jnp.clip(number, 0, length - 1)], pieces)
            offset = jnp.where(held, t - piece.start, 0)
            u = stepper.fraction(offset, piece.length)

            def value(cubic: Cubic, old: Array) -> Array:
                return jnp.where(held, cubic.at(offset, u), old)

            return map_cubics(value, piece.cubics, former)

        return carry, jax.vmap(read)(number, times, samples)

    last = wanted.max()
    state = (
        stepper.start(start.variables),
        jax.tree.map(lambda x: jnp.full((ts.size, *x.shape), jnp.nan, x.dtype), start.variables),
    )
    if plan.steps is None:

        def worth_going_on(state: tuple[Carry, Variables]) -> Array:
            healthy = all_finite(state[0].memory.variables) & (start.status == Status.OK)
            return healthy & (state[0].taken <= last)

        carry, samples = lax.while_loop(worth_going_on, block, state)
    else:
        carry, samples = _repeat(block, lambda state: state[0].taken <= last, state, blocks)

    values = jax.vmap(start.system.report)(samples)
    status = first_failure(
        (start.status == Status.OK, start.status),
        (all_finite(times) & (times >= 0).all(), Status.INVALID_TIMES),
        ((carry.taken > last) | (plan.steps is None), Status.TOO_MANY_STEPS),
        (all_finite(values.y), Status.BLEW_UP),
    )
    return Run(values, status, start.given_total)


def trajectory(
    model: Model, history: History, ts: Float[Array, " times"], dt: ArrayLike, plan: Plan
) -> tuple[Float[Array, "times states *space"], Int[Array, ""]]:
    """The states at `ts` and a status; NaN if the run failed. It starts at `ts[0]`.

    `dt` and `ts` may be traced, within the steps and ring that `plan` allows.
    """
    values, status, _ = scan_run(model, history, ts, dt, plan)
    return nan_unless(status == Status.OK, jnp.stack(values.y, 1)), status
