"""From the arguments of `fit` to experiments: series, models, histories, segments and scales."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core._driver import drivers_of
from .._core._equations import check_model
from .._core._errors import InputError, require, unknown_name
from .._core._model import Model, parameters, with_values
from .._data import Series
from .._integrate import History, as_history, simulate
from .._integrate._plan import gammas_of
from ._errors import ErrorModel
from ._experiment import Experiment
from ._shooting import balance_of

MAX_SAMPLES = 100_000
MAX_SEGMENTS = 200
LARGEST_SHAPE = 8.0


def as_names(names: Any) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))


def labelled_series(series: Any) -> dict[str, Series]:
    """A lone series has an empty label."""
    if isinstance(series, Series):
        return {"": series}
    items = series.items() if isinstance(series, Mapping) else None
    if items is None and isinstance(series, list | tuple):
        items = enumerate(series)
    labelled = {str(label): item for label, item in items or ()}
    if not labelled or not all(isinstance(item, Series) for item in labelled.values()):
        raise InputError(
            "Expected a Series, or a list or dict of them. Make one with jpk.read_series(path) or "
            'jpk.Series(ts, {"x": xs}).'
        )
    return labelled


def for_each_model(model: Any, labels: list[str]) -> list[Model]:
    if isinstance(model, Mapping) and set(map(str, model)) == set(labels):
        by_label = {str(label): item for label, item in model.items()}
        model = [by_label[label] for label in labels]
    models: list[Any] = list(model) if isinstance(model, list | tuple) else [model] * len(labels)
    require(len(models) == len(labels), f"Give one model, or one for each of {len(labels)} series.")
    for item in models:
        check_model(item)
    return models


def for_each_history(history: Any, labels: list[str]) -> list[Any]:
    """Several series take one history for all, or a list or dict with one for each."""
    if labels == [""]:
        return [history]
    if isinstance(history, Mapping) and history and set(map(str, history)) <= set(labels):
        return [{str(label): item for label, item in history.items()}.get(x) for x in labels]
    nested = isinstance(history, list | tuple) and all(
        item is None or isinstance(item, Mapping | list | tuple) or np.ndim(item)
        for item in history
    )
    if nested:
        require(len(history) == len(labels), f"Give a history for each of {len(labels)} series.")
    return list(history) if nested else [history] * len(labels)


def canonical(name: str, model: Model) -> str:
    """`"x"` and `"x0"` stand for `"history.x"`, unless they are parameters."""
    if not isinstance(name, str):
        raise InputError(f"A fitted value is named by text, not by {name!r}.")
    base, bracket, label = name.partition("[")
    for state in model.states if base not in parameters(model) else ():
        if base in (state, f"{state}0"):
            return f"history.{state}{bracket}{label}"
    return name


def check_free(model: Model, free: Sequence[str]) -> None:
    states = [state for state in model.states if state != balance_of(model)]
    known = [*parameters(model), *(f"history.{state}" for state in states)]
    known += [f"scale.{state}" for state in model.states]
    for name in free:
        if name not in known:
            raise unknown_name(f"value to fit in {type(model).__name__}", name, known)


def shape_parameters(model: Model, names: Sequence[str]) -> list[str]:
    def shapes(changes: dict[str, Any]) -> list[float]:
        return [float(kernel.shape) for kernel in gammas_of(with_values(model, changes))]

    if not gammas_of(model):
        return []
    return [name for name in names if shapes({name: float(getattr(model, name)) + 1}) != shapes({})]


def _check_series(model: Model, series: Series, errors: ErrorModel) -> None:
    for name, values in series.values.items():
        if name not in model.states:
            raise InputError(
                f"The series has {name!r}, which is none of the states of {type(model).__name__}: "
                f"{', '.join(model.states)}. Name each column after the state that it measures, as "
                f'in read_series(path, columns={{"{model.states[0]}": "{name}"}}).'
            )
        if errors.logarithmic and np.mean(values < 0) > np.mean(np.isfinite(values)) / 4:
            raise InputError(f'Many values of {name!r} are negative. Fit with errors="normal".')
        exact = values[~series.censored[name]]
        if np.isfinite(values).any() and not (np.isfinite(exact) & (exact != 0)).any():
            raise InputError(f"Every value of {name!r} is zero or censored. Leave it out.")
    require(
        any(np.isfinite(values).any() for values in series.values.values()),
        "The series has no values to fit.",
    )
    require(series.ts[-1] > series.ts[0], "A fit needs samples at two or more different times.")
    require(
        len(series) <= MAX_SAMPLES,
        f"The series has {len(series)} times, above the limit of {MAX_SAMPLES}. Thin it out.",
    )
    for driver in drivers_of(model):
        first, last = np.asarray(driver.ts)[[0, -1]]
        require(
            first <= series.ts[0] and (driver.interpolation == "step" or last >= series.ts[-1]),
            f"A driver runs from {first:g} to {last:g}, but the series from {series.ts[0]:g} to "
            f"{series.ts[-1]:g}. Extend the driver, or take a window of the series.",
        )


def _knots(series: Series, segments: Any) -> np.ndarray:
    """Each segment begins at a measurement, and all hold about as many."""
    measured = np.any([np.isfinite(values) for values in series.values.values()], 0)
    times = np.unique(series.ts[measured])
    if segments is None or isinstance(segments, numbers.Integral):
        count = 1 if segments is None else int(segments)
        most = min(max(times.size // 2, 1), MAX_SEGMENTS)
        require(1 <= count <= most, f"segments must be from 1 to {most} here, not {count}.")
        return np.append(series.ts[0], times[np.arange(1, count) * times.size // count])
    require(
        np.ndim(segments) == 1 and len(segments) < MAX_SEGMENTS,
        f"segments must be a whole number, or under {MAX_SEGMENTS} times at which to start anew.",
    )
    inner = np.unique(np.asarray(segments, float))
    knots = np.append(series.ts[0], inner[(inner > series.ts[0]) & (inner <= series.ts[-1])])
    held = np.histogram(times, np.append(knots, np.inf))[0]
    require(held.min() > 1, f"The segment from {knots[held.argmin()]:g} has under two samples.")
    return knots


def given_history(model: Model, history: Any, t0: float) -> tuple[History | None, np.ndarray]:
    """The part that is a function, and constants: NaN for a state left open, inf for a function."""
    states = tuple(model.states)
    if history is None:
        return None, np.full(len(states), np.nan)
    stated = [not isinstance(history, Mapping) or state in history for state in states]
    if isinstance(history, Mapping):
        history = {**{s: 1.0 for s in states if s != balance_of(model)}, **history}
    whole = as_history(model, history)
    values = whole.at(model, t0, None)
    require(all(x is None or np.isfinite(x) for x in values), "The history must be finite.")
    if all(stated) and balance_of(model) and all(x is not None for x in values):
        simulate(model, whole, [t0])  # refuses a history that holds another total
    entries = whole.entries(model)
    functions = [callable(entries) or callable(entries[i]) for i in range(len(states))]
    constants = np.where(functions, np.inf, [np.nan if x is None else float(x) for x in values])
    return (whole if any(functions) else None), np.where(stated, constants, np.nan)


def _stays_positive(model: Model, series: Series, state: str, start: float, log: bool) -> bool:
    values = series.values.get(state, np.zeros(0))
    if np.isfinite(values).any():
        # Additive noise takes a small abundance below zero, but not by much.
        return log or bool(np.nanmin(values) > -0.25 * np.nanmax(values))
    default = model.default_history()
    if np.isnan(start) and default is not None:
        value = as_history(model, None).at(model, 0.0, None)[model.states.index(state)]
        start = np.nan if value is None else float(value)
    lowest = model.state_bounds().get(state, (0.0, np.inf))[0]
    others = any((x < -0.25 * np.nanmax(x, initial=0)).any() for x in series.values.values())
    return bool(lowest >= 0) and not start <= 0 and not others  # pyright: ignore


class Builder:
    """Makes the experiments in turn, and numbers the unknowns that they bring in."""

    def __init__(self, free: Sequence[str], separate: Sequence[str], errors: ErrorModel) -> None:
        self.free, self.separate, self.errors = free, separate, errors
        self.names: list[str] = []
        for name in separate:
            if name not in free:
                raise unknown_name("free value in separate", name, free)

    def _number(self, name: str) -> int:
        self.names += [] if name in self.names else [name]
        return self.names.index(name)

    def experiment(
        self,
        label: str,
        model: Model,
        series: Series,
        history: Any,
        segments: Any,
        scales: Mapping[str, float],
    ) -> Experiment:
        check_free(model, self.free)
        _check_series(model, series, self.errors)
        states, tag, knots = model.states, f"[{label}]" if label else "", _knots(series, segments)
        for state, scale in scales.items():
            if state not in states:
                raise unknown_name("state in scales", state, states)
            require(0 < scale < np.inf, f"The scale of {state!r} must be positive, not {scale}.")
        for state in states:
            unmeasured = f"scale.{state}" in self.free and state not in series.values
            require(not unmeasured, f"The series does not measure {state!r}, so it has no scale.")
        given, first = given_history(model, history, knots[0])
        names = tuple(name for name in parameters(model) if name in self.free)

        def shared(name: str) -> int:
            return self._number(name + tag * (name in self.separate)) if name in self.free else -1

        def start(state: str, knot: int, value: float) -> int:
            name = f"history.{state}"
            if state == balance_of(model) or not (knot or np.isnan(value) or name in self.free):
                return -1
            require(bool(knot) or not np.isinf(value), f"{name} is a function, so it is not free.")
            return self._number(name + tag + f"@{knot}" * bool(knot))

        source = [shared(name) for name in names]
        source += [
            start(s, k, x) for k in range(knots.size) for s, x in zip(states, first, strict=True)
        ]
        source += [shared(f"scale.{state}") for state in states]
        fixed = [float(getattr(model, name)) for name in names]
        fixed += [*first, *[np.nan] * (len(states) * (knots.size - 1))]
        fixed += [scales.get(state, 1.0) for state in states]
        positive = tuple(
            _stays_positive(model, series, state, x, self.errors.logarithmic)
            for state, x in zip(states, first, strict=True)
        )
        return Experiment(
            label, model, series, given, names, knots, positive, np.array(fixed), np.array(source)
        )
