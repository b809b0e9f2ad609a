"""From the arguments of `fit` to experiments: series, models, histories, segments and scales."""

import numbers
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._core import InputError, index_of, require
from .._data import Series
from .._system import System, as_history, check_times, default_history, lower
from .._trajectories import simulate
from ._experiment import NOT_FREE, Experiment, GivenFunctions
from ._scatter import ErrorModel

_MOST_TIMES = 100_000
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


def for_each_system(model: Any, labels: list[str]) -> list[System]:
    if isinstance(model, Mapping) and set(map(str, model)) == set(labels):
        by_label = {str(label): item for label, item in model.items()}
        model = [by_label[label] for label in labels]
    models: list[Any] = list(model) if isinstance(model, list | tuple) else [model] * len(labels)
    require(len(models) == len(labels), f"Give one model, or one for each of {len(labels)} series.")
    return list(map(lower, models))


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


def canonical(name: str, system: System) -> str:
    """`"x"` and `"x0"` stand for `"history.x"`, unless they are parameters."""
    if not isinstance(name, str):
        raise InputError(f"A fitted value is named by text, not by {name!r}.")
    base, bracket, label = name.partition("[")
    for state in system.states if base not in system.parameters else ():
        if base in (state, f"{state}0"):
            return f"history.{state}{bracket}{label}"
    return name


def check_free(system: System, free: Sequence[str]) -> None:
    known = [*system.parameters, *(f"history.{state}" for state in _unbalanced(system))]
    known += [f"scale.{state}" for state in system.states]
    for name in free:
        index_of(name, known, f"value to fit in {system.name}")


def shape_parameters(system: System, names: Sequence[str]) -> list[str]:
    return list(filter(system.sets_shape, names)) if system.pooled else []


def _check_series(system: System, series: Series, errors: ErrorModel) -> None:
    for name, values in series.values.items():
        if name not in system.states:
            raise InputError(
                f"The series has {name!r}, which is none of the states of {system.name}: "
                f"{', '.join(system.states)}. Name each column after the state that it measures, "
                f'as in read_series(path, columns={{"{system.states[0]}": "{name}"}}).'
            )
        if errors.logarithmic and np.mean(values < 0) > np.mean(np.isfinite(values)) / 4:
            raise InputError(f'Many values of {name!r} are negative. Fit with errors="normal".')
        exact = values[~series.censored[name]]
        if np.isfinite(values).any() and not (np.isfinite(exact) & (exact != 0)).any():
            raise InputError(f"Every value of {name!r} is zero or censored. Leave it out.")
    require(np.isfinite(list(series.values.values())).any(), "The series has no values to fit.")
    require(series.ts[-1] > series.ts[0], "A fit needs samples at two or more different times.")
    require(
        len(series) <= _MOST_TIMES,
        f"The series has {len(series)} times, above the limit of {_MOST_TIMES}. Thin it out.",
    )
    check_times(system, series.ts[0], series.ts[-1])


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


def _unbalanced(system: System) -> list[str]:
    """The states but for the one that makes up a conserved total."""
    return [state for i, state in enumerate(system.states) if i != system.balance]


def given_history(system: System, history: Any, t0: float) -> tuple[GivenFunctions, np.ndarray]:
    """Its functions, and its constants, which are missing (NaN) for the other states."""
    if history is None:
        return GivenFunctions(None, (False,) * system.size), np.full(system.size, np.nan)
    stated = np.array([not isinstance(history, Mapping) or x in history for x in system.states])
    if isinstance(history, Mapping):
        history = {**dict.fromkeys(_unbalanced(system), 1.0), **history}
    whole = as_history(system, history)
    values = whole.at(system, t0, None)
    require(all(x is None or np.isfinite(x) for x in values), "The history must be finite.")
    if all(stated) and system.balance is not None and all(x is not None for x in values):
        simulate(system.model, history, [t0])  # refuses a history that holds another total
    entries = whole.entries(system)
    functions = stated & [callable(entries) or callable(entries[i]) for i in range(system.size)]
    numbers = [np.nan if x is None else float(x) for x in values]
    constants = np.where(stated & ~functions, numbers, np.nan)
    return GivenFunctions(whole if functions.any() else None, tuple(functions.tolist())), constants


def _stays_positive(
    system: System, series: Series, log: bool, state: str, start: float | None
) -> bool:
    """`start` is the given constant, NaN if it is left open, and None if a function gives it."""
    values = series.values.get(state, np.zeros(0))
    if np.isfinite(values).any():
        # Additive noise takes a small abundance below zero, but not by much.
        return log or bool(np.nanmin(values) > -0.25 * np.nanmax(values))
    index, default = system.states.index(state), default_history(system)
    if start is not None and np.isnan(start) and default is not None:
        value = default.at(system, 0.0, None)[index]
        start = np.nan if value is None else float(value)
    lowest = system.state_bounds()[index][0]
    others = any((x < -0.25 * np.nanmax(x, initial=0)).any() for x in series.values.values())
    return bool(lowest >= 0) and not (start is not None and start <= 0) and not others


class Builder:
    """Makes the experiments in turn, and numbers the unknowns that they bring in."""

    def __init__(
        self, free: Sequence[str], separate: Sequence[str], errors: ErrorModel, *, filtered: bool
    ) -> None:
        self.free, self.separate, self.errors, self.filtered = free, separate, errors, filtered
        self.names: list[str] = []
        for name in separate:
            index_of(name, free, "free value in separate")

    def _number(self, name: str) -> int:
        self.names += [] if name in self.names else [name]
        return self.names.index(name)

    def experiment(
        self,
        label: str,
        system: System,
        series: Series,
        history: Any,
        segments: Any,
        scales: Mapping[str, float],
    ) -> Experiment:
        check_free(system, self.free)
        _check_series(system, series, self.errors)
        states, tag, knots = system.states, f"[{label}]" if label else "", _knots(series, segments)
        for state, scale in scales.items():
            index_of(state, states, "state in scales")
            require(0 < scale < np.inf, f"The scale of {state!r} must be positive, not {scale}.")
        for state in states:
            unmeasured = f"scale.{state}" in self.free and state not in series.values
            require(not unmeasured, f"The series does not measure {state!r}, so it has no scale.")
        given, first = given_history(system, history, knots[0])
        names = tuple(name for name in system.parameters if name in self.free)

        def shared(name: str) -> int:
            label = name + tag * (name in self.separate)
            return self._number(label) if name in self.free else NOT_FREE

        def start(index: int, knot: int) -> int:
            name, is_function = f"history.{states[index]}", given.states[index]
            left_open = np.isnan(first[index]) and not is_function
            # A filter finds the start of a measured state by itself.
            left_open &= not (
                self.filtered and np.isfinite(series.values.get(states[index], np.nan)).any()
            )
            if index == system.balance or not (knot or left_open or name in self.free):
                return NOT_FREE
            require(bool(knot) or not is_function, f"{name} is a function, so it is not free.")
            return self._number(name + tag + f"@{knot}" * bool(knot))

        source = [shared(name) for name in names]
        source += [start(i, knot) for knot in range(knots.size) for i in range(system.size)]
        source += [shared(f"scale.{state}") for state in states]
        fixed = [system.value_of(name) for name in names]
        fixed += [*first, *[np.nan] * (len(states) * (knots.size - 1))]
        fixed += [scales.get(state, 1.0) for state in states]
        starts = [None if given.states[i] else x for i, x in enumerate(first)]
        stays_positive = partial(_stays_positive, system, series, self.errors.logarithmic)
        positive = tuple(map(stays_positive, states, starts))
        slots = np.array(fixed), np.array(source)
        return Experiment(label, system, series, given, names, knots, positive, *slots)
