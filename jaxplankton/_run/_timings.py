"""A system's rates and its history, as the functions of time whose stops are sought."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .._backend import Kind, Timing, timing_of
from .._core import Scalar
from .._system import Components, Delayed, History, Layout, Listed, System, some_state
from ._stops import NEVER, Finder, blind_spacing, finder_for


class Timings(NamedTuple):
    rates: Timing
    history: Timing
    pulses: Timing


def _rates_at(system: System, t: Scalar, state: tuple[Components, list[Delayed]]) -> PyTree:
    return system.timed(t, *state)


def history_at(history: History, system: System, xs: Array | None, t: Scalar, _: None) -> PyTree:
    return history.parts(system, t, xs)


def _some_arguments(system: System, dtype: Any) -> tuple[Components, list[Delayed]]:
    y = some_state(system, dtype)
    return y, system.carried(y)


def rates_timing(system: System) -> Timing:
    return timing_of(partial(_rates_at, system), _some_arguments(system, float))


@partial(jax.jit, static_argnums=2)
def timings_of(system: System, history: History, layout: Layout) -> Timings:
    in_rates, listed = rates_timing(system), [x for x in system.schedules if isinstance(x, Listed)]
    count, most = len(system.pulses), sum(x.times.size for x in listed)
    pulses = Timing((Kind.JUMP,) * count, recurs=len(listed) < count, most_stops=most)
    if history.is_plain(system):
        return Timings(in_rates, Timing(), pulses)
    given = partial(history_at, history, system, layout.positions(system))
    return Timings(in_rates, timing_of(given, None), pulses)


def finder_in_rates(
    system: System, timing: Timing, t0: Scalar, t1: Scalar, dt: Scalar | None
) -> Finder | None:
    return finder_for(
        Partial(_rates_at, system), _some_arguments(system, t0.dtype), timing, t0, t1, dt
    )


@jax.jit
def stop_spacing(system: System, t0: Scalar, t1: Scalar, dt: Scalar) -> Scalar:
    """The mean time between the stops of `rhs` under RK4; at least `t1 - t0` if it has none."""
    t0, t1, dt = (jnp.array(x, float) for x in (t0, t1, dt))
    timing = rates_timing(system)
    finder = finder_in_rates(system, timing, t0, t1, dt)
    return jnp.minimum(
        NEVER if finder is None else finder.spacing(), blind_spacing(timing, t1 - t0)
    )
