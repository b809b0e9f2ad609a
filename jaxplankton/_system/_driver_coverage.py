"""Finding out whether a run would read a `Driver` outside the times that it covers.

A driver may be kept anywhere, be read at any lag, or be read in a branch of `jnp.where` that is not
taken. So the test, which is this library's own, is by perturbation. The function is evaluated as it
is, and again with a shift added to each reading that lies outside its driver's record. If the two
results differ, such a reading matters, and is an *overrun*.

A record begins at its first sample. A linear one ends at its last. In a stepwise one each sample
stands for the interval that follows it, so the last is held as long as any other is, and no longer.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._backend import concrete_tree, on_host, replace_marked_calls
from .._core import AnyArray, InputError, Scalar, all_of, require
from .._model import DriverLookup
from ._arrangement import Components
from ._delays import MaturationLaw
from ._history import History
from ._schedules import MAX_BREAKPOINTS, count_pulses
from ._spatial_layout import SpatialLayout
from ._system import System
from ._time_axes import are_one_axis, time_axes

# Where an interval of time is probed. Its ends would do, were every driver read at t less a lag.
_PROBE_FRACTIONS = np.linspace(0, 1, 9)


class DriverOverrun(NamedTuple):
    """The result of a search for a driver that is read outside its record.

    Attributes:
        found: Whether there is such a reading. If not, the other fields mean nothing.
        first: The time of that driver's first sample.
        last: The time at which its record ends.
        read_at: The time at which it is read.
        on_one_axis: Whether the drivers agree on what a time means. If not, `found` is set.
    """

    found: AnyArray
    first: AnyArray
    last: AnyArray
    read_at: AnyArray
    on_one_axis: AnyArray


# The first fields of a `DriverOverrun` as floats in one array, so that one index selects them all.
_OverrunRow = Float[Array, "4"]


def generic_state(system: System, dtype: np.dtype) -> Components:
    """Return a generic state: one at which no term of a model is likely to vanish."""
    values = 0.37 + 0.11 * np.sqrt(np.arange(system.size) + 2)
    return tuple(jnp.asarray(component, dtype) for component in system.arrangement.split(values))


def time_dependence_at_generic_state(system: System, dtype: np.dtype) -> Callable[[Scalar], PyTree]:
    """Return the rates and the delay laws as a function of time, at a generic state and past."""
    y = generic_state(system, dtype)
    past = system.delay_inflows(tuple(0.9 * component for component in y))
    return lambda t: system.rates_and_delay_laws(t, y, past)


def _record_end(lookup: DriverLookup, ts: Float[Array, " samples"]) -> Scalar:
    """Return the last time that a driver covers. A single step is a constant, and has no end."""
    if not lookup.is_stepwise:
        return ts[-1]
    return ts[-1] + (jnp.diff(ts).max() if ts.size > 1 else jnp.inf)


def _first_overrun(rows: Float[Array, "readings 4"]) -> _OverrunRow:
    """Select the first row whose `found` is set, or else the first of all."""
    return rows[rows[:, 0].argmax()]


def _find_overrun(
    fn: Callable[[Scalar], PyTree], held: PyTree, start: Scalar, end: Scalar
) -> DriverOverrun | None:
    """Search for an overrun that affects `fn(t)` between two times. None if it reads no driver.

    `held` is all that `fn` reads and that may be traced.
    """
    tolerance = 1e3 * jnp.finfo(start.dtype).eps * (jnp.abs(start) + jnp.abs(end))

    def probe(t: Scalar) -> _OverrunRow | None:
        readings: list[_OverrunRow] = []

        def perturbed_reading(lookup: DriverLookup, ts: Array, values: Array, at: Array) -> Array:
            last = _record_end(lookup, ts)
            is_outside = (at < ts[0] - tolerance) | (at > last + tolerance)
            read_at = at.ravel()[is_outside.argmax()]
            readings.append(jnp.array([is_outside.any(), ts[0], last, read_at], t.dtype))

            # The shift is of the order of the values, and is no round multiple of them.
            shift = jnp.where(is_outside, 0.618 * (jnp.abs(values).max() + 1), 0)
            return lookup.interpolate(ts, values, at) + shift

        perturbed = jax.tree.leaves(
            replace_marked_calls(lambda: fn(t), DriverLookup, perturbed_reading)
        )
        if not readings:
            return None
        pairs = zip(perturbed, jax.tree.leaves(fn(t)), strict=True)
        rows = jnp.stack(readings)
        is_unaffected = all_of(jnp.array_equal(a, b, equal_nan=True) for a, b in pairs)
        # `found` is cleared if the shifts made no difference.
        return _first_overrun(rows) * jnp.array([~is_unaffected, 1, 1, 1], t.dtype)

    rows = jax.vmap(probe)(start + (end - start) * _PROBE_FRACTIONS.astype(start.dtype))
    axes = time_axes(held, lambda: fn(start))
    if rows is None:
        if not axes:
            return None
        rows = jnp.zeros((1, 4), start.dtype)
    on_one_axis = jnp.asarray(are_one_axis(axes))
    found, first, last, read_at = jax.lax.stop_gradient(_first_overrun(rows))
    return DriverOverrun((found > 0) | ~on_one_axis, first, last, read_at, on_one_axis)


def _require_one_axis(overrun: DriverOverrun) -> None:
    require(
        overrun.on_one_axis,
        "The drivers, or a driver and the history, count their times from different dates or in "
        "different units, so the times of the run have no one meaning. Read each table with the "
        "same origin=, which is the date of t = 0, and in one unit.",
    )


@jax.jit
def overrun_in_rates(system: System, t0: Scalar, t1: Scalar) -> DriverOverrun | None:
    """Search the rates and the delay laws for an overrun, between the times t0 and t1."""
    return _find_overrun(time_dependence_at_generic_state(system, t0.dtype), system, t0, t1)


def check_times(system: System, t0: ArrayLike, t1: ArrayLike) -> None:
    """Refuse a run beyond a driver's record or with too many pulses, if the values are known."""
    known = concrete_tree(system)
    if known is None:
        return
    with on_host():
        if known.pulses:
            count = count_pulses(known.schedules, jnp.asarray(t0, float), jnp.asarray(t1, float))
            require(
                count <= MAX_BREAKPOINTS,
                f"The run has more pulses than the limit of {MAX_BREAKPOINTS}.",
            )
        overrun = overrun_in_rates(known, np.asarray(t0, float), np.asarray(t1, float))
        overrun = jax.device_get(overrun)

    if overrun is not None and overrun.found:
        _require_one_axis(overrun)
        raise InputError(
            f"A driver runs from {overrun.first:g} to {overrun.last:g}, which does not cover the "
            f"times from {t0:g} to {t1:g}: it is read at {overrun.read_at:g}. Extend the driver, "
            "or take fewer times. To hold its last value, give it one more sample at the end."
        )


@partial(jax.jit, static_argnums=3)
def overrun_in_history(
    system: System, history: History, t0: Scalar, layout: SpatialLayout, ages: Sequence[Scalar] = ()
) -> DriverOverrun | None:
    """Search the times before t0 for an overrun, in the history or in a rate of development.

    Only a state that a delay hands to `rhs` needs a past, and only as long as that delay. `ages`
    says how far back from t0 each variable delay has read, once a run has shown that.
    """
    if history.is_known_smooth(system) and not (ages and system.maturation_kernels):
        return None
    ages = ages or [0 * t0] * len(system.variable_kernels)
    memory_lengths = system.interleave_by_kind(
        discrete=[kernel.memory_length() for kernel in system.discrete_kernels],
        gamma=[kernel.memory_length() for kernel in system.gamma_kernels],
        variable=ages,
    )
    y = generic_state(system, t0.dtype)
    xs = layout.positions(system)

    def state_at(t: Scalar) -> Components:
        """Evaluate the history, averaged over any space."""
        components = history.components(system, t, xs, missing=0.5)
        return tuple((x if xs is None else x.mean(-1)).astype(t.dtype) for x in components)

    def all_that_is_read(t: Scalar) -> PyTree:
        """Evaluate what the run takes from the time t, or from as near as each delay goes back."""
        past = [
            system.evaluate_quantity(kernel.of, state_at(jnp.maximum(t, t0 - length)))
            for kernel, length in zip(system.kernels, memory_lengths, strict=True)
        ]
        developments = []
        for index, age in enumerate(ages):
            time = jnp.maximum(t, t0 - age)
            delay_law = system.delay_laws(time, state_at(time))[index]
            if isinstance(delay_law, MaturationLaw):
                developments.append(delay_law)
        return system.rates(t0, y, past), state_at(t0), developments

    earliest = t0 - jnp.array([0.0, *memory_lengths], t0.dtype).max()
    return _find_overrun(all_that_is_read, (system, history), earliest, t0)


def check_history(
    system: System, history: History, t0: float, layout: SpatialLayout, ages: Sequence[Scalar] = ()
) -> None:
    """Refuse a measured history or a driver that does not go back as far as the delays do."""
    overrun = overrun_in_history(system, history, np.asarray(t0, float), layout, ages)
    overrun = jax.device_get(overrun)
    if overrun is None or not overrun.found:
        return
    _require_one_axis(overrun)
    record = f"from {overrun.first:g} to {overrun.last:g}"
    if system.maturation_kernels:
        raise InputError(
            f"A driver or the history is measured {record}, but those who mature at t = {t0:g} "
            f"need it at {overrun.read_at:g}. Extend the record, or hold it level before its "
            f"start, as in driver(jnp.maximum(t, {overrun.first:g}))."
        )
    raise InputError(
        f"The history is measured {record}, but a run from {t0:g} needs it at "
        f"{overrun.read_at:g}. Extend it, or start the run at another time."
    )
