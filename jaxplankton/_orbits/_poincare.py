"""Poincaré sections, with each crossing found on the stepper's own cubic."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core._equations import quantity
from .._core._errors import InputError, Status, require, unknown_name
from .._core._model import Model
from .._core._tracing import is_traced
from .._integrate import Plan, Stepper
from .._integrate._plan import check_memory
from .._integrate._start import first_failure
from .._integrate._stepper import Carry, Piece
from .._stability._tables import data_frame
from ._runs import Run, is_alive, prepare

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT_CROSSINGS = 1024
_BISECTIONS = 24


class Section(eqx.Module):
    """The times `ts` and states `ys` of the crossings; `section["x"]` is one state.

    `lagged[k, i]` is the state discrete delay i earlier, which gives a model with one state a
    second coordinate. `count` is the number of crossings. Under `jit` and `vmap` the arrays have
    `max_crossings` rows, those beyond `count` NaN, and a run stops when they are full.
    """

    ts: Float[Array, " crossings"]
    ys: Float[Array, "crossings states"]
    lagged: Float[Array, "crossings lags states"]
    count: Int[Array, ""]
    dt: Float[Array, ""]
    status: Int[Array, ""]
    states: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, " crossings"]:
        if name not in self.states:
            raise unknown_name("state", name, self.states)
        return self.ys[..., self.states.index(name)]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each crossing, and one column for each state."""
        if self.status.ndim:
            raise InputError("This is a batch of sections. Pick one member first.")
        columns = {"t": self.ts, **{name: self[name] for name in self.states}}
        found = {name: np.asarray(x)[: int(self.count)] for name, x in columns.items()}
        return data_frame(found).set_index("t")

    def __repr__(self) -> str:
        if is_traced(self) or self.status.ndim:
            return f"Section with ys of shape {self.ys.shape}"
        return f"Section with {int(self.count)} crossings in {', '.join(self.states)}"


class Surface(NamedTuple):
    """Where `of(y)`, or state `index`, equals `level`; without a level, where that state turns."""

    index: Any
    level: Any
    of: Callable[[Any], Any] | None
    direction: Any

    def height(self, y: tuple[Array, ...], slopes: tuple[Array, ...]) -> Array:
        if self.of is not None:
            return jnp.asarray(quantity(self.of, y))
        values, level = (slopes, 0.0) if self.level is None else (y, self.level)
        chosen = sum(jnp.where(self.index == i, x, 0) for i, x in enumerate(values))
        return jnp.asarray(-chosen if self.level is None else chosen - level)

    def crossed(self, before: Array, after: Array) -> Array:
        rises, falls = (before < 0) & (after >= 0), (before > 0) & (after <= 0)
        return (rises & (self.direction >= 0)) | (falls & (self.direction <= 0))


def as_surface(model: Model, section: Any, direction: int) -> Surface:
    require(direction in (-1, 0, 1), f"direction must be 1, -1 or 0, not {direction!r}.")
    if callable(section):
        of: Any = section if isinstance(section, eqx.Module) else jax.tree_util.Partial(section)
        shape = jax.eval_shape(lambda y: quantity(of, tuple(y)), np.ones(len(model.states)))
        require(not isinstance(shape, tuple), "A section's function must return one number.")
        return Surface(None, None, of, np.asarray(direction))
    if isinstance(section, Mapping) and len(section) == 1:
        ((name, level),) = section.items()
        level = level if is_traced(level) else np.asarray(level, float)
        require(level.ndim == 0, "A section has one level. Use jax.vmap for a batch.")
        require(is_traced(level) or np.isfinite(level), "A section's level must be finite.")
    elif isinstance(section, str):
        name, level = section, None
    else:
        raise InputError(
            'A section is a state and its level, as {"x": 0.2}; a state\'s name, for its maxima; '
            f"or a function of y that is zero on it. Got {section!r}."
        )
    if name not in model.states:
        raise unknown_name(f"state of {type(model).__name__}", name, model.states)
    return Surface(np.asarray(model.states.index(name)), level, None, np.asarray(direction))


def _within(piece: Piece, u: Any) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The states and their slopes at the fraction `u` of a step."""
    cubics = piece.cubics.y
    slopes = tuple(c.slope + u * (2 * c.bend + 3 * u * c.twist) for c in cubics)
    return tuple(c.at(u * piece.length, u) for c in cubics), slopes


def _crossing(surface: Surface, piece: Piece, before: Array) -> Array:
    """The fraction of the step. Bisection, then a Newton step, which also carries derivatives."""

    def height(u: Array) -> Array:
        return surface.height(*_within(piece, u))

    def halve(count: Array, u: Array) -> Array:
        return u + jnp.where(height(u) * jnp.sign(before) > 0, 0.25, -0.25) * 0.5**count

    u = lax.fori_loop(0, _BISECTIONS, halve, jnp.full_like(before, 0.5))
    value, slope = jax.jvp(height, (u,), (jnp.ones_like(u),))
    simple = jnp.abs(value) < 1e-6 * jnp.abs(slope)
    return u - jnp.where(simple, value / jnp.where(simple, slope, 1), 0)


def _lagged(stepper: Stepper, carry: Carry, t: Array) -> Float[Array, "lags states"]:
    def earlier(lag: Array) -> Array:
        given = jnp.stack(stepper.system.past(jnp.minimum(t - lag, 0)))
        return jnp.where(t < lag, given, jnp.stack(stepper.recall(carry, t - lag)))

    lags = stepper.system.lags
    return jnp.array([earlier(lag) for lag in lags], t.dtype).reshape(
        len(lags), len(carry.memory.variables.y)
    )


def crossings(run: Run, plan: Plan, surface: Surface, most: int) -> tuple[Any, Int[Array, ""]]:
    """The first `most` crossings after the transient, padded with NaN, and the status."""
    stepper, carry, status = run.begin(plan)

    def running(carry: Carry) -> Array:
        return (status == Status.OK) & (carry.clock.t < run.t1) & is_alive(carry)

    def step(state: Any) -> Any:
        carry, piece = stepper.step(state[0])
        before = jnp.where(piece.start > 0, state[3], surface.height(*_within(piece, 0.0)))
        after = surface.height(*_within(piece, 1.0))
        hit = surface.crossed(before, after) & (carry.clock.t >= run.transient)
        return carry, piece, before, after, hit

    zero, no = jnp.zeros_like(stepper.end), jnp.array(False)
    blank = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(stepper.step, carry)[1]
    )

    def next_crossing(state: tuple[Carry, Array], _: None) -> Any:
        start = (state[0], blank, zero, state[1], no)
        carry, piece, before, after, hit = lax.while_loop(
            lambda s: running(s[0]) & ~s[4], step, start
        )
        carry, u = stepper.store(carry), _crossing(surface, piece, before)
        t = piece.start + u * piece.length
        found = (t, jnp.stack(_within(piece, u)[0]), _lagged(stepper, carry, t))
        counts = hit & (t >= run.transient) & (t <= run.t1)
        return (carry, after), jax.tree.map(lambda x: jnp.where(counts, x, jnp.nan), found)

    # One spare, for a crossing in the step that holds the end of the transient.
    (carry, _), found = lax.scan(next_crossing, (carry, zero), length=most + 1)
    skip = jnp.isnan(found[0][0])
    found = jax.tree.map(lambda x: jnp.where(skip, x[1:], x[:-1]), found)
    status = first_failure((status == Status.OK, status), (is_alive(carry), Status.BLEW_UP))
    return (*found, jnp.where(status == Status.OK, jnp.isfinite(found[0]).sum(), 0)), status


def poincare(
    model: Model,
    history: Any,
    section: Any,
    *,
    t1: float,
    transient: float = 0.0,
    direction: int = 1,
    max_crossings: int | None = None,
    dt: float | None = None,
    max_delay: float | None = None,
    max_shape: float | None = None,
) -> Section:
    """Where the run from 0 to `t1` crosses a section, after `transient`. No trajectory is stored.

    It works under `jit` and `vmap`, where a failed member has NaN values and a nonzero `.status`.

    Args:
        history, max_delay, max_shape: as for `simulate`.
        section: `{"x": level}`; a function of the state that is zero on the section; or a state's
            name, for its maxima.
        direction: 1 for upward crossings (or maxima), -1 for downward ones (or minima), 0 for both.
        max_crossings: stop after so many. The default is all of them, or 1024 under a transform.
        dt: the fixed step. Left out, trial runs choose it, under `jit` and `vmap` too.
    """
    most = _DEFAULT_CROSSINGS if max_crossings is None else max_crossings
    valid = isinstance(most, int | np.integer) and most >= 1
    require(valid, f"max_crossings must be a positive whole number, not {max_crossings!r}.")
    prepared = prepare(model, history, t1, transient, dt, max_delay=max_delay, max_shape=max_shape)
    surface = as_surface(model, section, direction)
    prepared = prepared._replace(eager=prepared.eager and not is_traced(surface))
    while True:
        width = 1 + len(model.states) * (1 + len(model.delays()))
        check_memory(most * width, "The crossings", "Pass a smaller max_crossings.")
        (*found, count), status = prepared.call(crossings, surface, int(most), doing="The run")
        if not prepared.eager or max_crossings is not None or count < most:
            break
        most *= 16
    if prepared.eager:
        found = [jnp.asarray(np.asarray(x)[: int(count)]) for x in found]
    ts, ys, lagged = found
    return Section(ts, ys, lagged, count, jnp.asarray(prepared.run.dt), status, tuple(model.states))
