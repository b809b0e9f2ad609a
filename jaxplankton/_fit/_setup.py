"""Turns the series, models, histories, segments and scales that `fit` is given into experiments."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core import (
    InputError,
    format_names,
    index_of,
    parse_entry,
    require,
    unknown_name_error,
)
from .._data import Series, to_series_time
from .._system import Driver, System, as_history, check_times, containing_field, default_start
from .._trajectories import simulate
from ._alignment import check_time_axes, history_on_axis_of
from ._experiment import NOT_FREE, Experiment, HistoryFunctions
from ._measures import Measures
from ._naming import is_weight
from ._observation_error import ObservationErrorModel
from ._signs import positive_columns

_MOST_TIMES = 100_000
_MOST_SEGMENTS = 200


def series_by_label(series: Any) -> dict[str, Series]:
    """The series of a call. A lone one has an empty label, and those in a list are numbered."""
    if isinstance(series, Series):
        return {"": series}

    by_label: dict[str, Any] = {}
    if isinstance(series, Mapping):
        by_label = {str(label): item for label, item in series.items()}
    elif isinstance(series, list | tuple):
        by_label = {str(number): item for number, item in enumerate(series)}
    if not by_label or not all(isinstance(item, Series) for item in by_label.values()):
        raise InputError(
            "Expected a Series, or a list or dict of them. Make one with jpk.read_series(path) or "
            'jpk.Series(ts, {"x": xs}).'
        )
    return by_label


def model_for_each(model: Any, labels: list[str]) -> list[Any]:
    """The model of each series, from one for all, or from a list or dict with one for each."""
    if isinstance(model, Mapping) and set(map(str, model)) == set(labels):
        by_label = {str(label): item for label, item in model.items()}
        model = [by_label[label] for label in labels]
    models: list[Any] = list(model) if isinstance(model, list | tuple) else [model] * len(labels)
    require(len(models) == len(labels), f"Give one model, or one for each of {len(labels)} series.")
    return models


def history_for_each(history: Any, labels: list[str], *, has_vectors: bool = False) -> list[Any]:
    """The history of each series, from one for all, or from a list or dict with one for each."""
    if labels == [""]:
        return [history]
    if isinstance(history, Mapping) and history and set(map(str, history)) <= set(labels):
        by_label = {str(label): item for label, item in history.items()}
        return [by_label.get(label) for label in labels]

    is_list_of_histories = isinstance(history, list | tuple) and all(
        item is None or isinstance(item, Mapping | Series | list | tuple) or np.ndim(item)
        for item in history
    )
    if not is_list_of_histories:
        return [history] * len(labels)
    require(
        not has_vectors
        or all(item is None or isinstance(item, Mapping | Series) for item in history),
        "These arrays could be for each vector or for each series. Give the history as a dict "
        "by state, or as a list of such dicts.",
    )
    require(len(history) == len(labels), f"Give a history for each of {len(labels)} series.")
    return list(history)


def split_history(system: System, history: Any, t0: float) -> tuple[HistoryFunctions, np.ndarray]:
    """Divide the user's history into its functions and its constants.

    The constant is NaN for a state that a function gives, or that the history leaves out.
    """
    if history is None:
        return HistoryFunctions(None, (False,) * system.size), np.full(system.size, np.nan)

    is_given = np.ones(system.size, bool)
    if isinstance(history, Mapping):
        named = system.arrangement.values_by_index(
            dict.fromkeys(history, 0), "state in the history"
        )
        is_given = np.isin(np.arange(system.size), list(named))
        # Placeholders make the history complete, so that it can be read.
        omitted = (
            x for i, x in enumerate(system.states) if i not in named and i != system.balance_index
        )
        history = {**dict.fromkeys(omitted, 1.0), **history}

    complete = as_history(system, history)
    at_start = complete.state_values(system, t0, None)
    require(all(x is None or np.isfinite(x) for x in at_start), "The history must be finite.")
    if all(is_given) and system.balance_index is not None and all(x is not None for x in at_start):
        simulate(system.model, history, [t0])  # refuses a history that holds another total

    is_function = is_given & complete.is_function_by_state(system)
    start = [np.nan if x is None else float(x) for x in at_start]
    constants = np.where(is_given & ~is_function, start, np.nan)
    functions = HistoryFunctions(
        complete if is_function.any() else None, tuple(is_function.tolist())
    )
    return functions, constants


def _check_free_names(system: System, free: Sequence[str], columns: Sequence[str]) -> None:
    """Refuse any name that is not of a parameter, a history or a scale that can be fitted."""
    for field in dict.fromkeys(map(containing_field, filter(is_weight, free))):
        require(
            not isinstance(getattr(system.model, field, None), Driver),
            f"{field} is a Driver, whose samples are data. To fit them, hold them in an array "
            "field, and read that with jnp.interp.",
        )

    entries = system.entries
    histories = [f"history.{x}" for i, x in enumerate(system.states) if i != system.balance_index]
    non_parameters = [*histories, *(f"scale.{name}" for name in columns)]
    for name in free:
        if name in non_parameters or entries.find(name) is not None:
            continue
        if parse_entry(name)[0] in system.array_parameters:
            entries.locate(name)  # raises a more exact error, about the index
        fields = dict.fromkeys(map(containing_field, entries.arrays))
        raise unknown_name_error(f"value to fit in {system.name}", name, [*fields, *non_parameters])


def _check_series(
    system: System, series: Series, columns: Sequence[str], errors: ObservationErrorModel
) -> None:
    for name, values in series.values.items():
        if name in system.arrangement.vector_sizes:
            raise InputError(
                f"The series has {name!r}, which is a Vector of {system.name}. Name one entry, "
                f'such as "{name}[0]". For a total, give the column another name, and pass '
                'measures={"total": lambda model, y: ...}.'
            )
        if name not in columns:
            raise InputError(
                f"The series has {name!r}, which is none of the states of {system.name}: "
                f"{format_names(system.states)}. Name each column after the state that it "
                f'measures, as in read_series(path, columns={{"{system.states[0]}": "{name}"}}). '
                "For a function of several states, pass measures=."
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


def _place_knots(series: Series, segments: Any) -> np.ndarray:
    """The time at which each segment begins.

    Given their number, each segment begins at a measurement, and all hold about as many.
    """
    is_measured = np.any([np.isfinite(values) for values in series.values.values()], 0)
    times = np.unique(series.ts[is_measured])
    if segments is None or isinstance(segments, numbers.Integral):
        count = 1 if segments is None else int(segments)
        most = min(max(times.size // 2, 1), _MOST_SEGMENTS)
        require(1 <= count <= most, f"segments must be from 1 to {most} here, not {count}.")
        return np.append(series.ts[0], times[np.arange(1, count) * times.size // count])

    require(
        np.ndim(segments) == 1 and len(segments) < _MOST_SEGMENTS,
        f"segments must be a whole number, or under {_MOST_SEGMENTS} times at which to start anew.",
    )
    requested = np.unique(to_series_time(series, segments))
    is_inside = (requested > series.ts[0]) & (requested <= series.ts[-1])
    knots = np.append(series.ts[0], requested[is_inside])
    counts, _ = np.histogram(times, np.append(knots, np.inf))
    require(counts.min() > 1, f"The segment from {knots[counts.argmin()]:g} has under two samples.")
    return knots


def _scales_by_column(
    system: System, scales: Mapping[str, float], measures: Measures
) -> dict[str, float]:
    """The user's scales, with that of a vector given to each of its entries."""
    of_states = {name: scale for name, scale in scales.items() if name not in measures}
    by_entry = system.arrangement.values_by_index(of_states, "state in scales")
    by_column = {system.states[i]: scale for i, scale in by_entry.items()}
    by_column |= {name: scale for name, scale in scales.items() if name in measures}
    for name, scale in by_column.items():
        require(0 < scale < np.inf, f"The scale of {name!r} must be positive, not {scale}.")
    return by_column


class ExperimentBuilder:
    """Makes the experiments in turn, and numbers the unknowns that they bring in.

    Attributes:
        free: The names of the values to fit.
        separate: Those that each series has to itself.
        names: The names of the unknowns so far, in the order of their indices.
    """

    def __init__(
        self,
        free: Sequence[str],
        separate: Sequence[str],
        errors: ObservationErrorModel,
        *,
        has_process_noise: bool,
    ) -> None:
        self.free = free
        self.separate = separate
        self.errors = errors
        self.has_process_noise = has_process_noise
        self.names: list[str] = []
        for name in separate:
            index_of(name, free, "free value in separate")

    def build(
        self,
        label: str,
        system: System,
        series: Series,
        history: Any,
        segments: Any,
        scales: Mapping[str, float],
        measures: Measures,
    ) -> Experiment:
        """Check one series against its model, and lay out the slots of their experiment."""
        columns = *system.states, *measures
        _check_free_names(system, self.free, columns)
        _check_series(system, series, columns, self.errors)
        knots = _place_knots(series, segments)
        scales = _scales_by_column(system, scales, measures)
        for name in columns:
            is_unmeasured = f"scale.{name}" in self.free and name not in series.values
            require(not is_unmeasured, f"The series does not measure {name!r}, so it has no scale.")
        history = history_on_axis_of(series, system, history)
        functions, constants = split_history(system, history, knots[0])
        check_time_axes(series, system, functions.history)
        check_times(system, series.ts[0], series.ts[-1])

        scalars = [name for name in system.parameters if name in self.free]
        entries = [
            name
            for name in self.free
            if name not in system.parameters and system.has_parameter(name)
        ]
        names = *scalars, *sorted(entries, key=is_weight)

        suffix = f"[{label}]" if label else ""
        source = [self._source_of_value(name, suffix) for name in names]
        source += self._sources_of_starts(system, series, functions, constants, knots.size, suffix)
        source += [self._source_of_value(f"scale.{name}", suffix) for name in columns]

        fixed = [system.float_value(name) for name in names]
        fixed += [*constants, *np.full(system.size * (knots.size - 1), np.nan)]
        fixed += [scales.get(name, 1.0) for name in columns]

        is_unknown = np.isnan(constants) & ~np.array(functions.states)
        starts = np.where(is_unknown, default_start(system), constants)
        positive = positive_columns(system, series, self.errors, starts, measures)

        experiment = Experiment(
            label=label,
            system=system,
            series=series,
            functions=functions,
            names=names,
            knots=knots,
            positive=positive,
            fixed=np.array(fixed),
            source=np.array(source),
            measures=measures,
        )
        if system.maturation_kernels:
            # However short the delays turn out, a driver must begin before the series.
            experiment.check_past(system, [1e-6 * experiment.span] * len(system.variable_kernels))
        return experiment

    def _index(self, name: str) -> int:
        """The index of the unknown of this name, which is added if it is new."""
        if name not in self.names:
            self.names.append(name)
        return self.names.index(name)

    def _source_of_value(self, name: str, suffix: str) -> int:
        """The unknown that fills the slot of a parameter or a scale, or `NOT_FREE`."""
        if name not in self.free:
            return NOT_FREE
        return self._index(name + suffix if name in self.separate else name)

    def _sources_of_starts(
        self,
        system: System,
        series: Series,
        functions: HistoryFunctions,
        constants: np.ndarray,
        knot_count: int,
        suffix: str,
    ) -> list[int]:
        """The unknown that fills the slot of each state at each knot, or `NOT_FREE`."""

        def source(index: int, knot: int) -> int:
            state = system.states[index]
            name = f"history.{state}"
            if index == system.balance_index:
                return NOT_FREE
            if knot > 0:
                return self._index(f"{name}{suffix}@{knot}")

            is_function = functions.states[index]
            is_left_out = np.isnan(constants[index]) and not is_function
            # A filter finds the start of a measured state by itself.
            is_measured = np.isfinite(series.values.get(state, np.nan)).any()
            is_left_to_filter = self.has_process_noise and is_measured
            if name not in self.free and (not is_left_out or is_left_to_filter):
                return NOT_FREE
            require(not is_function, f"{name} is a function, so it is not free.")
            return self._index(name + suffix)

        return [source(i, knot) for knot in range(knot_count) for i in range(system.size)]
