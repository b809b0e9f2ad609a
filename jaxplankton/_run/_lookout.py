"""The stops of a function and their echoes through delays, on the clock of a fixed step."""

import abc
from typing import Generic, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._backend import any_member
from .._core import Flag, Number, Scalar
from ._stops import NEVER, Finder, Gap

_Watch = TypeVar("_Watch")


class AbstractLookout(eqx.Module, Generic[_Watch]):
    """Stops on a stepper's clock, as they arrive by each of several paths through the delays.

    A *watch* is where a run stands among them.
    """

    shifts: eqx.AbstractVar[Float[Array, " paths"]]  # from their own time to the stepper's
    first: eqx.AbstractVar[_Watch]
    spacing: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def next_stop(self, watch: _Watch) -> Scalar: ...

    @abc.abstractmethod
    def after_step(self, watch: _Watch, reached: Flag) -> _Watch:
        """With the path that has the next stop moved past it, if that is `reached`."""

    @abc.abstractmethod
    def timetable(self) -> PyTree:
        """All that settles the stops."""

    def longest_step(self, watch: _Watch, t: Scalar) -> Number:
        return NEVER


class Lookout(AbstractLookout[Gap]):
    """For the stops of a function, which must be sought. Its watch has a gap for each path."""

    shifts: Float[Array, " paths"]
    first: Gap
    spacing: Scalar
    finder: Finder

    def next_stop(self, watch: Gap) -> Scalar:
        times = watch.stop + self.shifts
        return times[times.argmin()]  # `min` would share the derivative among equal ones

    def timetable(self) -> PyTree:
        return self.first, self.shifts, self.spacing

    def longest_step(self, watch: Gap, t: Scalar) -> Scalar:
        """A brief gap is likely a strong pulse, and gets more steps the shorter `dt` is.

        They grow as its root, so the error there falls at order 2, and they stay a small share.
        """
        finder, shifts, gaps, t = lax.stop_gradient((self.finder, self.shifts, watch, t))
        end, blur = jnp.minimum(gaps.stop, finder.end), finder.blur
        length = end - gaps.start
        briefness = jnp.maximum(1 - 4 * length / self.spacing, 0)
        parts = 4 * jnp.sqrt(briefness * self.spacing / cast(Array, finder.dt))
        inside = (t - shifts >= gaps.start - 4 * blur) & (t - shifts < end - 4 * blur)
        return jnp.where(inside & (parts > 1), jnp.maximum(length / parts, 4 * blur), NEVER).min()

    def stride(self, watch: Gap, start: Scalar, end: Scalar) -> tuple[Scalar, Flag, Flag, Gap]:
        """How far a step towards `end` gets; whether that is all the way, or a stop; the watch."""
        ends = jnp.array([end, self.next_stop(watch), start + self.longest_step(watch, start)])
        first = ends.argmin()
        return ends[first], first == 0, first == 1, self.after_step(watch, first == 1)

    def after_step(self, watch: Gap, reached: Flag) -> Gap:
        path = (watch.stop + self.shifts).argmin()
        chosen = reached & (np.arange(self.shifts.size) == path)

        def updated(rows: Array, row: Array) -> Array:
            return jnp.where(jnp.expand_dims(chosen, range(1, rows.ndim)), row, rows)

        def move_on(gaps: Gap) -> Gap:
            return jax.tree.map(updated, gaps, self.finder.gap_after(gap_of(watch, path)))

        return lax.cond(any_member(reached), move_on, lambda gaps: gaps, watch)


def look_out(finder: Finder, shifts: Float[Array, " paths"], starts: Array) -> Lookout:
    """`starts` is where the search begins, in the function's own time: for all paths, or each."""
    if starts.ndim:
        first = jax.vmap(finder.first_gap)(starts)
    else:
        rows = jax.tree.map(lambda x: x[None], finder.first_gap(starts))
        first = jax.tree.map(lambda x: jnp.repeat(x, shifts.size, 0), rows)
    return Lookout(shifts, first, finder.spacing(), finder)


def gap_of(watch: Gap, path: Int[ArrayLike, ""]) -> Gap:
    return jax.tree.map(lambda x: x[path], watch)
