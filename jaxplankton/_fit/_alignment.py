"""Puts all that was read from tables on one time axis, which is that of the fitted series."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core import AnyArray, InputError
from .._data import Series, time_axis_of
from .._system import (
    History,
    Model,
    System,
    TimeAxis,
    TimeConversion,
    containing_field,
    is_forced,
    lower,
    named_history,
    on_time_axis,
    time_axes,
    time_dependence_at_generic_state,
)


def lower_on_axis_of(series: Series, model: Model) -> System:
    """Lower a model, with the times of the drivers in its fields converted to those of a series."""
    system = lower(model)
    axis = time_axis_of(series)
    # A derived field is worked out again in each run, so only its sources can be converted.
    names = map(containing_field, system.entries.arrays)
    held = {name: getattr(model, name) for name in names if name not in system.derived_fields}
    converted = {name: on_time_axis(x, axis, f"the driver {name!r}") for name, x in held.items()}
    changed = {name: value for name, value in converted.items() if value is not held[name]}
    return lower(model.replace(**changed)) if changed else system


def history_on_axis_of(series: Series, system: System, history: Any) -> Any:
    """Convert the times of a measured history, or of the drivers in one, to those of a series."""
    if isinstance(history, Series):
        history = named_history(system, history)
    return on_time_axis(history, time_axis_of(series), "the history")


def _axes_read(system: System, history: History | None, t0: AnyArray) -> list[TimeAxis]:
    """List the known axes of the drivers that a run from t0 reads."""

    def read() -> Any:
        rates = time_dependence_at_generic_state(system, np.dtype(float))(t0)
        return rates, history and history.state_values(system, t0, None)

    return time_axes((system, history), read)


def axes_unlike(series: Series, system: System, history: History | None) -> list[TimeAxis]:
    """List the axes of the drivers that a run reads, where they are not that of the series."""
    axis = time_axis_of(series)
    return [x for x in _axes_read(system, history, series.ts[0]) if not x.agrees_with(axis)]


def check_time_axes(series: Series, system: System, history: History | None) -> None:
    """Refuse a driver on another axis. It is one that no field holds, or a derived one."""
    for axis in axes_unlike(series, system, history):
        raise InputError(
            f"A function of {system.name} or of its history reads a driver whose times are {axis}, "
            f"but those of the samples are {time_axis_of(series)}. Make the driver a field of the "
            "model, or an entry of the history, and it is lined up with them. Or read both tables "
            "with the same origin=."
        )


def check_units_agree(by_label: Mapping[str, Series]) -> None:
    """Refuse series in different units of time, for which a shared rate would have no one unit."""
    labels = {time_axis_of(series).unit: label for label, series in by_label.items()}
    labels.pop("", None)
    if len(labels) > 1:
        units = " and ".join(f"{unit!r} in series {label!r}" for unit, label in labels.items())
        raise InputError(
            f"The unit of time is {units}. Convert them to the model's unit, as in "
            "jpk.Series(series.ts / 24, series.values, censored=series.censored)."
        )


def conversion_of_given(given: Series, fitted: Series, system: System) -> TimeConversion:
    """Find how the times of a series that a forecast is given become those of the fit."""
    axis = time_axis_of(given)
    if not is_forced(system):  # Any origin then serves.
        axis = TimeAxis(origin=None, unit=axis.unit, is_from_table=False)
    target = time_axis_of(fitted)
    if axis.origin is not None and not target.is_from_table:
        # Plain numbers were fitted as the times of any dated driver.
        dated = (x for x in _axes_read(system, None, fitted.ts[0]) if x.origin is not None)
        target = next(dated, target)
    return axis.conversion_to(target, "given")
