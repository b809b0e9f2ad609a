"""The kernel of a fit: a run through a series in segments, and its forward derivatives.

Each segment starts from a state of its own. With a delay it needs a past as well, which is the
path that led up to it, rescaled to end in that state. Where the states at the knots continue the
previous segment, the whole is one unbroken solution. The search takes two short cuts; see `Link`.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core._delays import Gamma
from .._core._errors import Status
from .._core._fusion import fused
from .._core._model import Model, with_values
from .._integrate import History, Plan, trajectory

TILE = 16
_PAST_SAMPLES = 48
_TINY = 1e-300


class Link(enum.IntEnum):
    """Where a segment's past comes from. All but `EXACT` let the segments share their tangents."""

    DATA = 0
    FROZEN = 1  # the path that led up to it, left out of the derivative
    EXACT = 2


class Course(eqx.Module):
    """What all members of a batch share."""

    model: Model
    given: History | None  # the user's, where it is not constant
    guide_ts: Float[Array, " samples"] | None
    guide: Float[Array, "samples states"] | None  # the data, as `warp` gives them
    names: tuple[str, ...] = eqx.field(static=True)
    positive: tuple[bool, ...] = eqx.field(static=True)
    own_start: tuple[bool, ...] = eqx.field(static=True)  # in place of the given history

    def warp(self, y: Array) -> Array:
        positive = np.array(self.positive)
        return jnp.where(positive, jnp.log(jnp.maximum(jnp.where(positive, y, 1), _TINY)), y)

    def unwarp(self, w: Array) -> Array:
        positive = np.array(self.positive)
        return jnp.where(positive, jnp.exp(jnp.where(positive, w, 0)), w)


class Member(NamedTuple):
    """One run. `inputs` holds the parameters in `names`, then the state at each knot."""

    inputs: Float[ArrayLike, " inputs"]
    ts: Float[ArrayLike, "segments width"]  # each row runs from its knot to the next
    restart: Bool[ArrayLike, " segments"]  # where false, the previous segment carries on
    link: Int[ArrayLike, ""]
    dt: Float[ArrayLike, ""]


def balance_of(model: Model) -> str | None:
    law = model.conserved()
    return None if law is None else law.balance


def _without_balance(model: Model, entries: Any) -> History:
    balance = balance_of(model)
    return History(
        tuple(None if s == balance else x for s, x in zip(model.states, entries, strict=True))
    )


def given_entry(given: History, model: Model, state: int, t: Array) -> Array | None:
    return given.at(model, t, None)[state]


def _first_history(course: Course, model: Model, start: Array) -> History:
    if course.given is None:
        return _without_balance(model, start)
    entries = [
        start[i] if own else jax.tree_util.Partial(given_entry, course.given, model, i)
        for i, own in enumerate(course.own_start)
    ]
    return _without_balance(model, entries)


def _reach(model: Model) -> Float[Array, ""]:
    """How far back the model looks. A gamma kernel has under 1e-3 of its mass beyond this."""
    ages = [
        delay.mean * (1 + 4 / jnp.sqrt(delay.shape) + 3 / delay.shape)
        if isinstance(delay, Gamma)
        else delay.mean
        for delay in model.delays()
    ]
    return jnp.maximum(functools.reduce(jnp.maximum, ages), 1e-9)


def _cubic(table: Float[Array, "samples ..."], position: Array) -> Array:
    """Interpolation through the four nearest of evenly spaced samples; constant beyond the last."""
    position = jnp.where(position < _PAST_SAMPLES - 1 + 1e-6, position, _PAST_SAMPLES - 1)
    first = jnp.clip(jnp.floor(position).astype(jnp.int32) - 1, 0, _PAST_SAMPLES - 4)
    a, b, c, d = lax.dynamic_slice_in_dim(table, first, 4, allow_negative_indices=False)
    s = position - first
    return a + s * (b - a + (s - 1) / 2 * (c - 2 * b + a + (s - 2) / 3 * (d - 3 * (c - b) - a)))


def _recalled(table: Array, knot: Array, spacing: Array, t: Array) -> Array:
    return _cubic(table, (knot - t) / spacing)


def _segments(course: Course, model: Model, starts: Array, member: Member, plan: Plan) -> Any:
    """The state is carried on as a table of the recent past, youngest first."""
    remembers = bool(model.delays())

    def frozen_unless(exact: Any, value: Array) -> Array:
        return jnp.where(exact, value, lax.stop_gradient(value))

    spacing = _reach(model) / (_PAST_SAMPLES - 1) if remembers else jnp.ones(())
    spacing = frozen_unless(member.link == Link.EXACT, spacing)
    ages = spacing * np.arange(_PAST_SAMPLES if remembers else 1)
    first = _first_history(course, model, starts[0])

    def from_given(t: Array) -> Array:
        return course.warp(jnp.stack([1.0 if x is None else x for x in first.at(model, t, None)]))

    def from_data(knot: Array) -> Array:
        assert course.guide_ts is not None and course.guide is not None
        interpolate = functools.partial(jnp.interp, knot - ages, course.guide_ts)
        return jax.vmap(interpolate, 1, 1)(course.guide)

    def segment(past: Array, row: tuple[Array, ...]) -> tuple[Array, Any]:
        start, ts, restart = row
        knot, end = ts[0], ts[-1]
        shape = jnp.where(member.link == Link.DATA, from_data(knot), past)
        past = jnp.where(restart, shape - shape[0] + course.warp(start), past)
        values = course.unwarp(past).T
        entries = [
            jax.tree_util.Partial(_recalled, x, knot, spacing) if remembers else x[0]
            for x in values
        ]
        wanted = jnp.concatenate([ts, jnp.where(end - ages > knot, end - ages, knot)])
        ys, status = trajectory(model, _without_balance(model, entries), wanted, member.dt, plan)
        recent = course.warp(ys[ts.size :])
        if remembers:
            older = jax.vmap(lambda t: _recalled(past, knot, spacing, t))(end - ages)
            recent = jnp.where((end - ages >= knot)[:, None], recent, older)
        return frozen_unless(member.link == Link.EXACT, recent), (ys[: ts.size], status)

    ts, later = jnp.asarray(member.ts), np.arange(starts.shape[0]) > 0
    rows = (starts, ts, jnp.logical_and(later, member.restart))
    _, (ys, status) = lax.scan(segment, jax.vmap(from_given)(ts[0, 0] - ages), rows)
    return ys, status[jnp.argmax(status != Status.OK)]


def shoot(
    course: Course, member: Member, plan: Plan
) -> tuple[Float[Array, "segments width states"], Int[Array, ""]]:
    inputs, ts = jnp.asarray(member.inputs), jnp.asarray(member.ts)
    count = len(course.names)
    model = with_values(course.model, dict(zip(course.names, inputs[:count], strict=True)))
    starts = inputs[count:].reshape(ts.shape[0], len(model.states))
    if ts.shape[0] > 1:
        return _segments(course, model, starts, member, plan)
    ys, status = trajectory(model, _first_history(course, model, starts[0]), ts[0], member.dt, plan)
    return ys[None], status


def push_forward(
    course: Course, member: Member, directions: Float[Array, "directions inputs"], plan: Plan
) -> tuple[Array, Int[Array, ""], Float[Array, "directions segments width states"]]:
    """`shoot`, and its derivative along each direction."""

    def run(inputs: Array) -> tuple[Array, Array]:
        return shoot(course, member._replace(inputs=inputs), plan)

    def along(direction: Array) -> Any:
        return jax.jvp(run, (jnp.asarray(member.inputs),), (direction,), has_aux=True)

    ys, slopes, status = jax.vmap(along, out_axes=(None, 0, None))(directions)
    return ys, status, slopes


def _over_tile(fn: Callable[[Any], Any], rows: Any, count: Array) -> Any:
    """`fn` of the first `count` rows. Their meshes differ, so a CPU takes them in turn."""
    if jax.default_backend() != "cpu":
        return jax.vmap(fn)(rows)

    def visit(state: tuple[Array], row: Any) -> tuple[tuple[Array], Any]:
        return (state[0] + 1,), lax.cond(state[0] < count, once, blank, row)

    once = jax.jit(fn)

    def blank(row: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), once.eval_shape(row))

    return lax.scan(visit, (jnp.zeros((), int),), rows)[1]


@jax.jit
def run_tile(course: Course, members: Member, directions: Any, count: Array, plan: Plan) -> Any:
    """`push_forward` for a tile of members, or `shoot` where `directions` is None."""

    def one(row: tuple[Member, Any]) -> Any:
        member, along = row
        if along is None:
            return fused(shoot)(course, member, plan)
        return fused(push_forward)(course, member, along, plan)

    return _over_tile(one, (members, directions), count)
