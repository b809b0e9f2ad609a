"""Saves a fit as versioned JSON, and loads it. docs/fitting.md describes the format.

A file holds the data and all that the fit found, but no code, and nothing that it names is
imported. `_fingerprint` checks that the model at hand has the equations that were fitted. This
module knows only the current format; `_old_formats` migrates earlier ones to it.
"""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core import (
    FilePath,
    InputError,
    JaxplanktonError,
    atomic_path,
    json_checksum,
    require,
    strict_json,
)
from .._data import Series
from .._system import describe, lower, rebuild_model
from ._alignment import history_on_axis_of
from ._experiment import Experiment, HistoryFunctions
from ._filter_objective import LEGENDRE_ORDERS, FilterObjective
from ._fingerprint import check_predictions, describe_fingerprint, matches_fingerprint, probe_sizes
from ._fit_record import FitRecord
from ._measures import describe_measures, rebuild_measures
from ._noise_parameters import NoiseSlots
from ._objective import Objective
from ._observation_error import error_model_named
from ._old_formats import (
    OLD_VERSIONS,
    check_old_time_axes,
    matches_old_fingerprints,
    migrate,
)
from ._optimum import Optimum
from ._setup import history_for_each, model_for_each, split_history
from ._trajectory_objective import TrajectoryObjective
from ._unknowns import Unknown, Unknowns

FORMAT = "jaxplankton fit"
VERSION = 5
_MOST_MEGABYTES = 200

# Whether a stored experiment has the equations of the one that was rebuilt from it.
_FingerprintTest = Callable[[dict[str, Any], Experiment], bool]


# Writing.


def _describe_series(series: Series) -> dict[str, Any]:
    return {
        "ts": series.ts,
        "values": series.values,
        "censored": {name: np.flatnonzero(mask) for name, mask in series.censored.items()},
        "dates": None if series.dates is None else series.dates.astype(str),
        "units": series.units,
        "credit": series.credit,
        "labels": series.labels,
        "header_unit": series._header_unit,
    }


def _describe_experiment(experiment: Experiment, drifting: Sequence[str]) -> dict[str, Any]:
    system = experiment.system
    fixed = experiment.fixed.copy()
    # In a file, infinity marks a state that a function gives.
    experiment.split(fixed).starts[0, list(experiment.functions.states)] = np.inf

    varied = list(dict.fromkeys([*experiment.names, *filter(system.has_parameter, drifting)]))
    measures = describe_measures(experiment.measures, system, varied, probe_sizes(experiment))
    return {
        "label": experiment.label,
        "model": describe(system.model),
        **describe_fingerprint(experiment),
        "measures": measures,
        "series": _describe_series(experiment.series),
        "parameters": experiment.names,
        "knots": experiment.knots,
        "positive": experiment.positive,
        "fixed": fixed,
        "source": experiment.source,
        "max_shape": experiment.max_shape,
    }


def save_record(record: FitRecord, path: FilePath, *, overwrite: bool) -> None:
    objective = record.objective
    optimum = record.optimum
    unknowns = objective.unknowns
    estimates = unknowns.values(optimum.u)

    drifting = ()
    process = None
    if isinstance(objective, FilterObjective):
        drifting = objective.filters[0].noise.drifting_names
        process = {
            "order": objective.order,
            "order_error": objective.order_error,
            "noises": [series_filter.noise._asdict() for series_filter in objective.filters],
        }

    content = {
        "format": FORMAT,
        "format_version": VERSION,
        "unknowns": [
            {**item._asdict(), "estimate": estimate, "coordinate": u}
            for item, estimate, u in zip(unknowns.items, estimates, optimum.u, strict=True)
        ],
        "errors": objective.errors.name,
        "shared_noise": objective.shared_noise,
        "dt": optimum.dt,
        "step_error": optimum.step_error,
        "forecast_rmse": record.forecast_rmse,
        "gaps": optimum.loss_gaps,
        "curvature": record.hessian,
        "fitted": record.fitted,
        "experiments": [_describe_experiment(x, drifting) for x in objective.experiments],
        "process": process,
    }
    document = json.loads(strict_json(content, infinity=str))
    document["checksum"] = json_checksum(document)
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_text(json.dumps(document) + "\n", encoding="utf-8")


# Reading. A `ValueError` here says what is wrong with a damaged file, and `load_record` reports it.


def _floats(stored: Any) -> np.ndarray:
    """An array from stored numbers, among which `null` is NaN and "inf" is infinity."""
    return np.array(stored, float)


def _read_series(stored: dict[str, Any]) -> Series:
    rows = np.arange(len(stored["ts"]))
    return Series(
        _floats(stored["ts"]),
        {name: _floats(values) for name, values in stored["values"].items()},
        censored={name: np.isin(rows, indices) for name, indices in stored["censored"].items()},
        dates=stored["dates"],
        units=stored["units"],
        credit=stored["credit"],
        labels=stored["labels"],
        _header_unit=stored["header_unit"],
    )


def _read_experiment(
    stored: dict[str, Any], model: Any, history: Any, measures: Any, unknown_count: int
) -> Experiment:
    """Rebuild one experiment, with the model, history and measures that the user passed."""
    system = lower(rebuild_model(stored["model"], model))
    series = _read_series(stored["series"])
    names = tuple(stored["parameters"])
    knots = _floats(stored["knots"])
    fixed = _floats(stored["fixed"])
    source = np.array(stored["source"], int)
    column_count = system.size + len(stored["measures"])
    slot_count = len(names) + knots.size * system.size + column_count
    if not (fixed.shape == source.shape == (slot_count,) and source.max() < unknown_count):
        raise ValueError(f"its values do not suit the states {system.states}")

    is_function = np.isinf(fixed[len(names) : len(names) + system.size])
    with_functions = None
    if is_function.any():
        if not stored.get("is_unaligned"):
            history = history_on_axis_of(series, system, history)
        passed, _ = split_history(system, history, knots[0])
        with_functions = passed.history
        require(
            with_functions is not None,
            "The fit began from a history function, which a file cannot store. Pass it again, as "
            "load_fit(path, history=...).",
        )

    experiment = Experiment(
        label=stored["label"],
        system=system,
        series=series,
        functions=HistoryFunctions(with_functions, tuple(is_function.tolist())),
        names=names,
        knots=knots,
        positive=tuple(stored["positive"]),
        fixed=np.where(np.isinf(fixed), np.nan, fixed),
        source=source,
        max_shape=stored["max_shape"],
    )
    sizes = probe_sizes(experiment)
    experiment.measures = rebuild_measures(stored["measures"], measures, system, sizes)
    return experiment


def _read_experiments(
    content: dict[str, Any], model: Any, history: Any, measures: Any, matches: _FingerprintTest
) -> list[Experiment]:
    """Rebuild every experiment, and refuse one whose equations have changed."""
    all_stored = content["experiments"]
    labels = [stored["label"] for stored in all_stored]
    if isinstance(model, dict):  # which here may leave some series out
        by_label = {str(label): item for label, item in model.items()}
        model = [by_label.get(label) for label in labels]
    models = model_for_each(model, labels)
    histories = history_for_each(history, labels)

    experiments = []
    unknown_count = len(content["unknowns"])
    for stored, series_model, series_history in zip(all_stored, models, histories, strict=True):
        experiment = _read_experiment(stored, series_model, series_history, measures, unknown_count)
        require(
            matches(stored, experiment),
            f"The equations of {experiment.system.name}, or the history, are not those that were "
            "fitted. Pass the original ones to load_fit, or fit again.",
        )
        experiments.append(experiment)
    return experiments


def _read_noise_slots(
    stored: dict[str, Any], experiment: Experiment, unknown_count: int
) -> NoiseSlots:
    noise = NoiseSlots(
        logarithmic=tuple(map(bool, stored["logarithmic"])),
        signed=tuple(map(bool, stored["signed"])),
        drifting=tuple((str(name), bool(is_log)) for name, is_log in stored["drifting"]),
        typical=_floats(stored["typical"]),
        fixed=_floats(stored["fixed"]),
        source=np.array(stored["source"], int),
    )

    n = experiment.system.size
    slot_count = n + len(experiment.columns) + len(noise.drifting)
    is_consistent = (
        noise.fixed.shape == noise.source.shape == (slot_count,)
        and noise.source.max() < unknown_count
        and len(noise.logarithmic) == len(noise.signed) == len(noise.typical) == n
    )
    if not is_consistent:
        raise ValueError("its levels of noise do not suit the states")
    return noise


def _read_objective(
    content: dict[str, Any], experiments: list[Experiment], unknowns: Unknowns
) -> Objective:
    errors = error_model_named(content["errors"])
    shared_noise = content["shared_noise"]
    process = content["process"]
    if process is None:
        return TrajectoryObjective(experiments, unknowns, errors, shared_noise)
    if not process or process["order"] not in LEGENDRE_ORDERS:
        raise ValueError(f"it has format version {content['format_version']}, but no filter")

    noise_slots = [
        _read_noise_slots(stored, experiment, len(unknowns))
        for stored, experiment in zip(process["noises"], experiments, strict=True)
    ]
    objective = FilterObjective.from_experiments(
        experiments, noise_slots, unknowns, errors, shared_noise, process["order"]
    )
    objective.order_error = float(process["order_error"])
    return objective


def _read_record(
    content: dict[str, Any], model: Any, history: Any, measures: Any, matches: _FingerprintTest
) -> FitRecord:
    entries = content["unknowns"]
    items = [Unknown(*(entry[field] for field in Unknown._fields)) for entry in entries]
    experiments = _read_experiments(content, model, history, measures, matches)
    objective = _read_objective(content, experiments, Unknowns(items))

    u = _floats([entry["coordinate"] for entry in entries])
    dt = float(content["dt"])
    step_error = float(content["step_error"])
    fitted = _floats(content["fitted"]).reshape(objective.samples.t.shape)
    hessian = _floats(content["curvature"]).reshape(u.size, u.size)
    estimates = _floats([entry["estimate"] for entry in entries])
    estimates_agree = np.allclose(objective.unknowns.values(u), estimates, rtol=1e-9, atol=0)
    is_finite = np.isfinite(fitted).all() and np.isfinite(hessian).all()
    if not (estimates_agree and dt > 0 and is_finite):
        raise ValueError("its numbers disagree with each other")

    # A file has `null` both for a fit without segments and for forecasts that failed.
    forecast_rmse = content["forecast_rmse"]
    if forecast_rmse is None and objective.is_segmented:
        forecast_rmse = math.nan

    return FitRecord(
        objective=objective,
        optimum=Optimum(u=u, dt=dt, step_error=step_error, loss_gaps=_floats(content["gaps"])),
        fitted=fitted,
        hessian=hessian,
        forecast_rmse=forecast_rmse,
    )


def load_record(path: FilePath, model: Any, history: Any, measures: Any) -> FitRecord:
    """Read a saved fit of any version. The arguments are those of `load_fit`."""
    path = Path(path).expanduser()
    try:
        if path.stat().st_size > _MOST_MEGABYTES * 10**6:
            raise InputError(f"{path} is over the limit of {_MOST_MEGABYTES} MB for a saved fit.")
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise InputError(f"{path} is not a saved jaxplankton fit.")

        version = content["format_version"]
        require(
            version <= VERSION,
            f"{path} has format version {version}; this release reads versions up to {VERSION}. "
            "Upgrade jaxplankton.",
        )
        needs_checksum = version not in OLD_VERSIONS or "checksum" in content
        if needs_checksum and content["checksum"] != json_checksum(content):
            raise ValueError("its checksum is wrong")

        is_old = version in OLD_VERSIONS
        matches = matches_fingerprint if version >= 4 else matches_old_fingerprints
        current = migrate(content) if is_old else content
        record = _read_record(current, model, history, measures, matches)
        if is_old:
            check_old_time_axes(record)
        check_predictions(current, record)
        return record
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except JaxplanktonError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged, or is not a saved fit: {cause}.") from error
