"""The public functions `fit` and `load_fit`. The package's docstring outlines how a fit works."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import optax

from .._backend import on_suitable_device
from .._core import (
    FilePath,
    InputError,
    check_count,
    check_positive,
    is_traced,
    progress_bar,
    require,
    require_64_bits,
    unknown_name_error,
    warn,
)
from .._data import Series
from .._system import Model, NoiseLike, System
from ._alignment import check_units_agree, lower_on_axis_of
from ._bounds import gamma_shape_names, make_noise_unknowns, make_unknowns
from ._experiment import Experiment
from ._filter_objective import FilterObjective
from ._fit_record import FitRecord, make_fit_record
from ._measures import MeasureLike, as_measures
from ._multistart import (
    FILTER_SCHEDULE,
    NETWORK_SCHEDULE,
    SEGMENTS_SCHEDULE,
    TRAJECTORY_SCHEDULE,
    SearchSchedule,
    multistart_search,
)
from ._naming import (
    as_names,
    canonical_name,
    covering_names,
    expand_names,
    is_noise_level,
    is_weight,
)
from ._noise_parameters import NoiseSlotBuilder, draw_noise_starts
from ._noisy_result import NoisyFit
from ._objective import Objective
from ._observation_error import error_model_named
from ._optimum import MOST_STEPS_PER_SERIES, find_optimum
from ._result import Fit
from ._setup import ExperimentBuilder, history_for_each, model_for_each, series_by_label
from ._starts import InitialGuess, draw_starts
from ._store import load_record
from ._trajectory_objective import TrajectoryObjective
from ._unknowns import Unknowns

_MOST_STARTS = 4096
_MOST_UNKNOWNS = 1000  # besides the weights
_MOST_WEIGHTS = 2000


@on_suitable_device
def fit(
    model: Model | Sequence[Model] | Mapping[Any, Model],
    series: Series | Sequence[Series] | Mapping[Any, Series],
    *,
    free: Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    history: Any = None,
    starts: int | None = None,
    seed: int = 0,
    segments: int | Sequence[float] | None = None,
    errors: Literal["lognormal", "normal", "student"] = "lognormal",
    noise: Literal["shared", "separate"] | None = None,
    priors: Mapping[str, Sequence[Any]] | None = None,
    scales: Mapping[str, float] | None = None,
    separate: Sequence[str] = (),
    optimiser: optax.GradientTransformation | None = None,
    steps: int | None = None,
    dt: float | None = None,
    progress: bool | None = None,
    process_noise: bool | Sequence[str] | NoiseLike | None = None,
    drifting: Sequence[str] = (),
    measures: Mapping[str, MeasureLike] | None = None,
    penalty: float = 0.1,
) -> Fit:
    """Fit a model to measurements of some or all of its states, by maximum likelihood.

    By default all the noise lies in the measurements, and the model follows one trajectory from
    the first time of the series. For a real culture or a lake, whose populations are themselves
    shaken by noise, pass `process_noise=True`; the likelihood is then that of an extended Kalman
    filter. The search begins from many points, but no search can promise the global optimum.

    The model's time is that of the series. A driver or a history from another table is converted
    to it, by its dates and its unit of time.

    It warns of values that end on a bound or that the data do not identify, and of samples that
    were left out. It works only outside `jit`, `vmap` and `grad`.

    Args:
        model: Holds the fixed values, and a first guess at the free ones. Several series may each
            have their own, in a list or dict, for another driver or treatment.
        series: A `Series` whose names are states or `measures`, or a list or dict of them.
        free: The parameters to fit; by default those in `bounds`, or else all single numbers that
            are neither zero nor derived from others. `"scale.x"` fits the factor from the state x
            to its measurement. An entry is named as `"K[0,1]"`; the name of an array or of a
            network frees all of it.
        bounds: `{name: (low, high)}`, with `"history.x"` for a starting value, and None for an open
            end. Without any, a parameter keeps its sign and as a rule stays within a factor of 1000
            of the guesses. A delay may instead reach the length of the series, and a gamma shape
            lies between 0.5 and 8, unless the guess needs more room. For an array, here and in
            `priors`, each number may be an array of its shape.
        history: As for `simulate`. It is fitted, as constants, for the states that it leaves out.
            Several series may each have their own, in a list or dict.
        starts: How many points the search begins from: 96, or 48 with segments, or 12 with
            process noise, or 4 for a network.
        seed: The same seed gives the same fit.
        segments: Multiple shooting: the number of segments, or the times or dates at which the
            state is fitted anew. Use it for long records of cycles that slip in phase.
        errors: The distribution of observation error. `"lognormal"` is normal in the logarithm,
            and `"normal"` in the measurement itself. `"student"` is like `"lognormal"` with heavy
            tails, and resists outliers.
        noise: Whether the states of a series have one `"shared"` level of observation error or
            `"separate"` ones. By default they share one, unless the errors are normal or the
            levels clearly differ, or there is process noise.
        priors: `{name: (mean, sd)}`, or `("lognormal", median, sd of the logarithm)` for a name.
            The fit is then the posterior mode.
        scales: `{state: factor}`, where the measurement is the factor times the state.
        separate: The free values that differ between series. Histories always do.
        optimiser: An optax optimiser for the first stage of the search, in place of Adam.
        steps: How many steps it takes before Levenberg-Marquardt takes over: 10, or 3 with
            process noise, or 400 for a network.
        dt: The time step. By default it is shortened until the fit does not depend on it.
        progress: Whether to show a bar. By default a terminal shows one for long work.
        process_noise: True fits a level of it for each state, as `process_noise.x`. A list names
            the states that have it, and a dict or a number fixes the levels.
        drifting: Parameters, or scales such as `"scale.x"`, that wander slowly about their given or
            fitted value, at a fitted pace. It implies process noise.
        measures: `{name: fn}`, where the column of that name measures `fn(model, y)`.
        penalty: On the weights of a network. Each has a normal prior of mean zero, and of variance
            1 / (penalty * the inputs of its layer).

    Returns:
        A `Fit`, with the fitted model, its predictions and intervals.

    Raises:
        JaxplanktonError: If the arguments do not suit the model or the series, or if the model
            cannot be simulated from any start.

    Example:
        ```python
        import jaxplankton as jpk
        import numpy as np

        truth = jpk.models.RosenzweigMacArthur(K=0.5, tau=2.0)
        ts = np.linspace(0, 90, 46)
        exact = jpk.simulate(truth, None, ts)
        errors = np.random.default_rng(0).lognormal(0, 0.05, (2, ts.size))
        series = jpk.Series(ts, {"x": exact["x"] * errors[0], "y": exact["y"] * errors[1]})

        guess = truth.replace(K=0.6, tau=3.0)
        result = jpk.fit(guess, series, free=["K", "tau"], starts=2)
        print(result.summary())
        ```
    """
    require_64_bits("A fit")
    if is_traced((model, history)):
        raise InputError(
            "fit cannot run under jit, vmap or grad. Use log_likelihood of a fit there."
        )
    drifting = as_names(() if drifting is None else drifting)
    if process_noise is None or process_noise is False:
        process_noise = True if drifting else None
    has_process_noise = process_noise is not None
    require(
        segments is None or not has_process_noise,
        "With process noise a fit follows the data all the way, so leave out segments.",
    )
    check_positive(dt=dt)

    by_label = series_by_label(series)
    labels = list(by_label)
    check_units_agree(by_label)
    systems = list(map(lower_on_axis_of, by_label.values(), model_for_each(model, labels)))
    _check_step_count(by_label, dt)

    # Names are resolved against the first model.
    system = systems[0]
    settings = _BoundsAndPriors(
        _by_canonical_name(bounds, system), _by_canonical_name(priors, system)
    )
    error_model = error_model_named(errors)
    separate = _entry_names(separate, system)
    drifting = _entry_names(drifting, system)
    request = _resolve_request(system, free, separate, settings, has_process_noise)

    schedule = _default_schedule(request.free, segments, has_process_noise)
    overrides = {"starts": starts, "steps": steps, "optimiser": optimiser}
    schedule = schedule._replace(**{name: x for name, x in overrides.items() if x is not None})
    _check_options(schedule, seed, noise, penalty)

    builder = ExperimentBuilder(
        request.free, request.separate, error_model, has_process_noise=has_process_noise
    )
    histories = history_for_each(history, labels, has_vectors=bool(system.arrangement.vector_sizes))
    experiments = [
        builder.build(
            label=label,
            system=series_system,
            series=by_label[label],
            history=series_history,
            segments=segments,
            scales=scales or {},
            measures=as_measures(series_system, measures),
        )
        for label, series_system, series_history in zip(labels, systems, histories, strict=True)
    ]
    _check_unknown_count(builder)

    with progress_bar("Fitting", schedule.stage_count + 1, progress) as advance:
        guesses = [InitialGuess(experiment) for experiment in experiments]
        rng = np.random.default_rng(seed)
        used_bounds = _without_unused_bounds(request.of_values.bounds, system, builder)
        unknowns, is_bounded = make_unknowns(
            guesses, builder.names, used_bounds, request.of_values.priors, penalty
        )
        for experiment in experiments:
            experiment.max_shape = _largest_gamma_shape(experiment, unknowns)
        u = draw_starts(guesses, unknowns, is_bounded, schedule.starts, rng)

        if has_process_noise:
            # The noise levels are further unknowns, after all the others.
            shared_noise = noise == "shared"
            noise_builder = NoiseSlotBuilder(len(unknowns), separate, error_model, shared_noise)
            noise_slots = [noise_builder.build(x, process_noise, drifting) for x in guesses]
            noise_builder.check_separate()
            levels = make_noise_unknowns(system, noise_builder.guesses, *request.of_noise_levels)
            u = np.hstack([u, draw_noise_starts(levels, noise_builder.guesses, len(u), rng)])
            unknowns = Unknowns([*unknowns.items, *levels.items])
            objective = FilterObjective.from_experiments(
                experiments, noise_slots, unknowns, error_model, shared_noise
            )
        else:
            # Additive errors of different states need not even have the same unit.
            shared_noise = noise == "shared" or (noise is None and error_model.logarithmic)
            objective = TrajectoryObjective(experiments, unknowns, error_model, shared_noise)
        _check_sample_count(objective)

        finalists = multistart_search(objective, u, schedule, dt, rng, advance)
        objective, optimum = find_optimum(
            objective, finalists, keep_step=dt is not None, may_separate_noise=noise is None
        )
        result = _as_result(make_fit_record(objective, optimum))
        advance(1)

    for message in result.warnings:
        warn(message)
    return result


@on_suitable_device
def load_fit(
    path: FilePath,
    *,
    model: Any = None,
    history: Any = None,
    measures: Mapping[str, MeasureLike] | None = None,
) -> Fit:
    """Open a saved fit, which can then do all that the original could.

    The file holds the data, but no code, and nothing that it names is imported or run.

    Args:
        path: A file written by `Fit.save`, of this release or of an earlier one.
        model: The class of a model of your own, unless it is defined already. Pass an instance
            where a field holds a function; its numbers are replaced by the stored ones.
        history: The history again, if it was a function.
        measures: Those of the fit again, unless each is a weighted sum of the states.

    Returns:
        The `Fit`.

    Raises:
        JaxplanktonError: If the file is damaged or of a later format, if a class or a function
            that it needs is missing, or if the equations are not those that were fitted.

    Example:
        ```python
        import jaxplankton as jpk
        import numpy as np

        model = jpk.models.RosenzweigMacArthur(K=0.5, tau=2.0)
        ts = np.linspace(0, 90, 46)
        exact = jpk.simulate(model, None, ts)
        errors = np.random.default_rng(0).lognormal(0, 0.05, (2, ts.size))
        series = jpk.Series(ts, {"x": exact["x"] * errors[0], "y": exact["y"] * errors[1]})

        jpk.fit(model, series, free=["K", "tau"], starts=2).save("fit.json", overwrite=True)
        print(jpk.load_fit("fit.json").interval("tau"))
        ```
    """
    return _as_result(load_record(path, model, history, measures))


def _as_result(record: FitRecord) -> Fit:
    return NoisyFit(record) if isinstance(record.objective, FilterObjective) else Fit(record)


class _BoundsAndPriors(NamedTuple):
    """The user's `bounds` and `priors`, by canonical name."""

    bounds: Mapping[str, Any]
    priors: Mapping[str, Any]

    def restricted_to(self, names: Container[str]) -> "_BoundsAndPriors":
        return _BoundsAndPriors(
            {name: x for name, x in self.bounds.items() if name in names},
            {name: x for name, x in self.priors.items() if name in names},
        )


class _FitRequest(NamedTuple):
    """What a call says of the values to fit, with the noise levels set apart.

    With process noise those are always fitted, and have unknowns of their own.

    Attributes:
        free: The entries to fit, but for noise levels.
        separate: Those that each series has to itself.
        of_values: The bounds and priors of all but noise levels.
        of_noise_levels: Those of the noise levels.
    """

    free: list[str]
    separate: list[str]
    of_values: _BoundsAndPriors
    of_noise_levels: _BoundsAndPriors


def _by_canonical_name(option: Any, system: System) -> dict[str, Any]:
    """The user's bounds or priors, under the standard spelling of each name."""
    if option is not None and not isinstance(option, Mapping):
        raise InputError(f'bounds and priors go by name, such as {{"K": (1, 2)}}, not {option!r}.')
    return {canonical_name(name, system): value for name, value in (option or {}).items()}


def _entry_names(names: Any, system: System) -> list[str]:
    return expand_names((canonical_name(name, system) for name in as_names(names)), system)


def _resolve_request(
    system: System,
    free: Sequence[str] | None,
    separate: Sequence[str],
    settings: _BoundsAndPriors,
    has_process_noise: bool,
) -> _FitRequest:
    if free is not None:
        free = [canonical_name(name, system) for name in as_names(free)]

    named = {*settings.bounds, *settings.priors, *separate, *(free or ())}
    levels = set()
    if has_process_noise:
        levels = {name for name in named if is_noise_level(name) and name not in system.parameters}
    of_values = settings.restricted_to(named - levels)

    if free is None:
        free = _default_free_names(list(of_values.bounds), system)
    return _FitRequest(
        free=expand_names((name for name in free if name not in levels), system),
        separate=[name for name in separate if name not in levels],
        of_values=of_values,
        of_noise_levels=settings.restricted_to(levels),
    )


def _default_free_names(bounded: Sequence[str], system: System) -> list[str]:
    """The values that have bounds, or else the single numbers that are not zero or derived."""
    known = {*system.entries.arrays, *(f"scale.{state}" for state in system.states)}

    def without_label(name: str) -> str:
        valid = (key for key in covering_names(name) if key in known or system.has_parameter(key))
        return next(valid, name.partition("[")[0])

    from_bounds = [without_label(name) for name in bounded if not name.startswith("history.")]
    nonzero = [name for name, value in system.parameters.items() if np.asarray(value) != 0]
    return as_names(from_bounds or [name for name in nonzero if name not in system.derived_fields])


def _without_unused_bounds(
    bounds: Mapping[str, Any], system: System, builder: ExperimentBuilder
) -> dict[str, Any]:
    """Drop the bounds of values that exist but are not fitted. A wrong name is still refused.

    Bounds may cover more than a call frees, as when one set serves nested models, or when a filter
    finds a history by itself.
    """
    histories = []
    if builder.has_process_noise:
        histories = [f"history.{x}" for x in (*system.states, *system.arrangement.vector_sizes)]
    existing = {name for name in bounds if name in histories or system.entries.names_within(name)}
    unused = existing - {key for name in builder.names for key in covering_names(name)}
    return {name: x for name, x in bounds.items() if name not in unused}


def _largest_gamma_shape(experiment: Experiment, unknowns: Unknowns) -> float | None:
    """The highest upper bound of a fitted gamma shape, which the chain of pools must serve."""
    names = gamma_shape_names(experiment.system, experiment.names)
    indices = [experiment.source[experiment.names.index(name)] for name in names]
    return max((unknowns.items[index].high for index in indices), default=None)


def _default_schedule(
    free: Sequence[str], segments: Any, has_process_noise: bool
) -> SearchSchedule:
    if has_process_noise:
        return FILTER_SCHEDULE
    if any(map(is_weight, free)):
        return NETWORK_SCHEDULE
    return TRAJECTORY_SCHEDULE if segments is None else SEGMENTS_SCHEDULE


def _check_step_count(by_label: Mapping[str, Series], dt: float | None) -> None:
    count = max(np.ptp(series.ts) for series in by_label.values()) / (dt or math.inf)
    require(
        count <= MOST_STEPS_PER_SERIES,
        f"The series needs {count:.3g} steps, above the limit of {MOST_STEPS_PER_SERIES}. "
        "Raise dt.",
    )


def _check_options(schedule: SearchSchedule, seed: int, noise: str | None, penalty: float) -> None:
    check_count("starts", schedule.starts, 1, _MOST_STARTS)
    check_count("steps", schedule.steps, 0)
    check_count("seed", seed, 0)
    require(0 <= penalty < math.inf, f"penalty must be a nonnegative number, not {penalty}.")
    if noise not in (None, "shared", "separate"):
        raise unknown_name_error("noise", noise, ("shared", "separate"))
    require(
        hasattr(schedule.optimiser, "update"),
        f"optimiser must come from optax, such as optax.adam(0.05), not {schedule.optimiser!r}.",
    )


def _check_unknown_count(builder: ExperimentBuilder) -> None:
    require(
        len(builder.names) or builder.has_process_noise,
        "Nothing is free, and the history is given, so there is nothing to fit.",
    )
    weights = sum(map(is_weight, builder.free))
    others = len(builder.names) - weights
    require(weights <= _MOST_WEIGHTS, f"{weights} weights are above the limit of {_MOST_WEIGHTS}.")
    require(others <= _MOST_UNKNOWNS, f"{others} unknowns are above the limit of {_MOST_UNKNOWNS}.")


def _check_sample_count(objective: Objective) -> None:
    """Require more exact samples than unknowns. A prior counts as a sample."""
    prior_count = sum(item.prior is not None for item in objective.unknowns.items)
    usable = int((~objective.samples.censored).sum())
    count = len(objective.unknowns)
    advice = "Free fewer values"
    if objective.is_segmented:
        advice += ", or use fewer segments"
    require(
        usable + prior_count > count,
        f"{usable} usable samples are too few for {count} unknowns. {advice}.",
    )
