"""`fit`: check the call, search, and wrap the result."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import optax

from .._core import (
    InputError,
    check_count,
    check_positive,
    is_traced,
    progress_bar,
    require,
    require_64_bits,
    unknown_name,
    warn,
)
from .._data import Series
from .._system import Model, System
from ._bounds import make_unknowns
from ._objective import Objective
from ._optimum import noise_is_unequal, refine
from ._record import record_at
from ._result import Fit
from ._scatter import error_model
from ._search import DEFAULT_OPTIMISER, STAGES, search
from ._setup import (
    Builder,
    as_names,
    canonical,
    for_each_history,
    for_each_system,
    labelled_series,
    shape_parameters,
)
from ._starts import Guess, draw_starts

MAX_STARTS = 4096
MAX_UNKNOWNS = 1000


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
    steps: int = 10,
    dt: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model to measurements of some or all of its states, by maximum likelihood.

    The run begins at the first time of the series. The result warns of values that end on a bound
    or that the data do not identify, and of samples that were left out.

    Args:
        model: Holds the fixed values, and a first guess at the free ones. Several series may each
            have their own, for another driver or treatment.
        series: A `Series` whose names are states of the model, or a list or dict of them.
        free: The parameters to fit; by default those in `bounds`, or else all that are not zero.
            `"scale.x"` fits the factor from the state x to its measurement.
        bounds: `{name: (low, high)}`, with `"history.x"` for a starting value. Without any, a
            value keeps its sign and stays within a factor of 1000 of the guesses.
        history: As for `simulate`. It is fitted, as constants, for the states that it leaves out.
        starts: How many points the search begins from: 96, or 48 with segments.
        seed: The same seed gives the same fit.
        segments: Multiple shooting: the number of pieces, or the times at which the state is
            fitted anew. Use it for long records of cycles that slip in phase.
        errors: `"student"` is like `"lognormal"` with heavy tails, and resists outliers.
        noise: Whether the states of a series have one noise level or `"separate"` ones. By
            default they share one, unless the errors are normal or the levels clearly differ.
        priors: `{name: (mean, sd)}`, or `("lognormal", median, sd of the logarithm)`.
        scales: `{state: factor}`, where the measurement is the factor times the state.
        separate: The free values that differ between series. Histories always do.
        optimiser: An optax optimiser for the first stage, in place of Adam.
        steps: How many steps it takes, before the second-order polish.
        dt: The time step. By default it is shortened until the fit does not depend on it.
        progress: Whether to show a bar. By default a terminal shows one for long work.
    """
    require_64_bits("A fit")
    if is_traced((model, history)):
        raise InputError(
            "fit cannot run under jit, vmap or grad. Use log_likelihood of a fit there."
        )
    starts = (96 if segments is None else 48) if starts is None else starts
    _check_options(starts, steps, seed, dt, noise, optimiser)
    by_label = labelled_series(series)
    systems = for_each_system(model, list(by_label))
    bounds, priors = (_by_canonical_name(x, systems[0]) for x in (bounds, priors))
    free = _free_names(free, bounds, systems[0])
    # Bounds may cover more than this call frees, as when one set serves nested models.
    bounds = {k: v for k, v in bounds.items() if k in free or k not in systems[0].parameters}

    builder = Builder(free, as_names(separate), error_model(errors))
    histories = for_each_history(history, list(by_label))
    experiments = [
        builder.experiment(label, own, data, past, segments, scales or {})
        for (label, data), own, past in zip(by_label.items(), systems, histories, strict=True)
    ]
    count = len(builder.names)
    require(count > 0, "Nothing is free, and the history is given, so there is nothing to fit.")
    require(count <= MAX_UNKNOWNS, f"{count} unknowns are above the limit of {MAX_UNKNOWNS}.")

    with progress_bar("Fitting", STAGES + 1, progress) as advance:
        guesses = [Guess(experiment) for experiment in experiments]
        unknowns, bounded = make_unknowns(guesses, builder.names, bounds, priors)
        for experiment in experiments:
            shapes = shape_parameters(experiment.system, experiment.names)
            numbers = [experiment.source[experiment.names.index(name)] for name in shapes]
            experiment.max_shape = max((unknowns.items[i].high for i in numbers), default=None)
        # Additive errors of different states need not even have the same unit.
        shared = noise == "shared" or (noise is None and builder.errors.logarithmic)
        objective = Objective(experiments, unknowns, builder.errors, shared)
        usable = int((~objective.samples.censored).sum())
        require(
            usable + len(priors) > count,
            f"{usable} usable samples are too few for {count} unknowns. Free fewer values"
            f"{', or use fewer segments' if objective.segmented else ''}.",
        )
        rng = np.random.default_rng(seed)
        u = draw_starts(guesses, unknowns, bounded, starts, rng)
        finalists = search(objective, u, optimiser or DEFAULT_OPTIMISER, steps, dt, rng, advance)
        optimum = refine(objective, finalists, dt is not None)
        apart = Objective(experiments, unknowns, builder.errors, shared_noise=False)
        if noise is None and shared and noise_is_unequal(objective, apart, optimum):
            winner = finalists._replace(u=optimum.u[None], dt=np.array([optimum.dt]))
            objective, optimum = apart, refine(apart, winner, dt is not None)
        result = Fit(record_at(objective, optimum))
        advance(1)
    for message in result.warnings:
        warn(message)
    return result


def _check_options(
    starts: int, steps: int, seed: int, dt: float | None, noise: str | None, optimiser: object
) -> None:
    check_count("starts", starts, 1, MAX_STARTS)
    check_count("steps", steps, 0)
    check_count("seed", seed, 0)
    check_positive(dt=dt)
    if noise not in (None, "shared", "separate"):
        raise unknown_name("noise", noise, ("shared", "separate"))
    require(
        optimiser is None or hasattr(optimiser, "update"),
        f"optimiser must come from optax, such as optax.adam(0.05), not {optimiser!r}.",
    )


def _by_canonical_name(option: Any, system: System) -> dict[str, Any]:
    if option is not None and not isinstance(option, Mapping):
        raise InputError(f'bounds and priors go by name, such as {{"K": (1, 2)}}, not {option!r}.')
    return {canonical(name, system): value for name, value in (option or {}).items()}


def _free_names(free: Any, bounds: Mapping[str, Any], system: System) -> list[str]:
    if free is not None:
        return as_names([canonical(name, system) for name in as_names(free)])
    bounded = [name.partition("[")[0] for name in bounds if not name.startswith("history.")]
    nonzero = [name for name, x in system.parameters.items() if np.asarray(x) != 0]
    return as_names(bounded or [name for name in nonzero if name not in system.derived])
