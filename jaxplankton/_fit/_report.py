"""The diagnostics of a fit: its flags, warnings and notes, and the text of its summary."""

from functools import partial
from typing import Any

import numpy as np

from .._core import InputError
from .._run import JUMP_IN_STATE_MESSAGE, trajectory_crosses_jump
from ._autocorrelation import lag_one_autocorrelation
from ._filter_objective import FilterObjective
from ._uncertainty import FitUncertainty
from ._unknowns import Unknown

# The flags of an unknown, as the user sees them.
_ON_LOWER_BOUND = "on its lower bound"
_ON_UPPER_BOUND = "on its upper bound"
_NOT_IDENTIFIED = "not identified"

_NEAR_BOUND = 1e-3  # in the coordinate
_COARSE_STEP_ERROR = 0.05  # in noise levels
_COARSE_ORDER_ERROR = _COARSE_STEP_ERROR / 2
_CLOSE_LOSS_GAP = 2.0  # a start that ended less far behind the best counts as having found it
_DRIVER_MARGIN = 1.5  # a driver should reach back so many times the delay at the start


def flags_by_name(uncertainty: FitUncertainty) -> dict[str, list[str]]:
    """For each unknown, whether it lies on a bound and whether it is not identified.

    It is not identified if its 95% Wald interval reaches beyond a factor of ten, or spans its
    bounds. That does not apply to a noise level, which may well be near zero.
    """
    unknowns = uncertainty.objective.unknowns
    u = uncertainty.u
    half_width = uncertainty.half_width(np.eye(u.size), 0.95)
    spans_bounds = (u - half_width < unknowns.low) & (u + half_width > unknowns.high)
    near = _NEAR_BOUND * np.minimum(unknowns.high - unknowns.low, 1)

    conditions = {
        _ON_LOWER_BOUND: u - unknowns.low < near,
        _ON_UPPER_BOUND: unknowns.high - u < near,
        _NOT_IDENTIFIED: ((half_width > np.log(10)) | spans_bounds) & ~unknowns.is_noise_level,
    }
    return {
        name: [flag for flag, holds in conditions.items() if holds[i]]
        for i, name in enumerate(unknowns.names)
    }


def autocorrelation_warning(uncertainty: FitUncertainty) -> str | None:
    if not uncertainty.residuals_are_autocorrelated:
        return None
    if isinstance(uncertainty.objective, FilterObjective):
        return (
            "The innovations (the errors of each prediction from the earlier samples) are still "
            "correlated in time. The model misses something that white process noise does not "
            "explain, so its values and intervals may be biased. Try drifting=, or another model."
        )
    return (
        "The residuals are correlated in time, as process noise or a wrong model makes them. The "
        "estimates may be biased and their intervals too narrow, and a stable system may look as "
        "if it oscillates. Fit with process_noise=True."
    )


def _flag_warnings(uncertainty: FitUncertainty) -> list[str]:
    """The warnings of noise levels that vanish, of values on a bound, and of unidentified ones."""
    flags = flags_by_name(uncertainty)

    def has_vanished(item: Unknown) -> bool:
        is_next_to_zero = item.kind == "level" and item.low < item.knee / 50
        return is_next_to_zero and _ON_LOWER_BOUND in flags[item.name]

    vanished = []
    on_bounds = []
    unidentified = []
    for item in uncertainty.objective.unknowns.items:
        if has_vanished(item):
            vanished.append(item.name)
        elif item.is_reported:
            for flag, bound in ((_ON_LOWER_BOUND, item.low), (_ON_UPPER_BOUND, item.high)):
                if flag in flags[item.name]:
                    on_bounds.append(f"{item.name} is {flag}, {bound:.4g}")
        if item.kind in ("parameter", "scale") and _NOT_IDENTIFIED in flags[item.name]:
            unidentified.append(item.name)

    messages = []
    if vanished:
        messages.append(
            f"On the lower bound, which is next to zero: {', '.join(vanished)}. The data show no "
            "such noise, or cannot tell it from another kind. Replicate samples would help."
        )
    if on_bounds:
        messages.append(f"{'; '.join(on_bounds)}. Widen the bounds, or hold such values fixed.")
    if unidentified:
        messages.append(
            f"The data do not identify {', '.join(unidentified)}: very different values fit about "
            "as well. Hold some fixed, give priors, or measure more states."
        )
    return messages


def _filter_warnings(uncertainty: FitUncertainty, objective: FilterObjective) -> list[str]:
    """The warnings of a Legendre order that is too low, and of correlated innovations."""
    messages = []
    if objective.order_error > _COARSE_ORDER_ERROR:
        cause = "A delay spans too many cycles"
        if objective.has_variable_delays:
            cause += ", swings too sharply, or needs a smaller dt"
        messages.append(
            f"{objective.order} terms do not resolve the past: more move the predictions by "
            f"{objective.order_error:.2g} of their spread. {cause}."
        )
    if message := autocorrelation_warning(uncertainty):
        messages.append(message)
    return messages


def _delay_nears_start_of_driver(uncertainty: FitUncertainty, number: int) -> bool:
    """Whether a somewhat longer maturation delay in this series would outrun a driver's record."""
    objective = uncertainty.objective
    experiment = objective.experiments[number]
    if not (experiment.system.maturation_kernels and experiment.system.reads_time()):
        return False

    system = experiment.system_at(objective.unknowns.values(uncertainty.u))
    start = objective.states_at_samples(number, uncertainty.u, float(uncertainty.options.dt))[0]
    delay_laws = system.delay_laws(experiment.knots[0], system.arrangement.split(start))
    try:
        experiment.check_past(system, [_DRIVER_MARGIN * float(law.delay) for law in delay_laws])
    except InputError:
        return True
    return False


def _path_crosses_jump(uncertainty: FitUncertainty, number: int) -> bool:
    """Whether the fitted path of this series passes a state at which `rhs` is discontinuous."""
    objective = uncertainty.objective
    experiment = objective.experiments[number]
    system = experiment.system_at(objective.unknowns.values(uncertainty.u))
    dt = float(uncertainty.options.dt)
    states = partial(objective.states_at_samples, number, uncertainty.u, dt)
    is_filtered = isinstance(objective, FilterObjective)
    return trajectory_crosses_jump(system, experiment.series.ts, states, locates=not is_filtered)


def fit_warnings(
    uncertainty: FitUncertainty, left_out: dict[str, int], step_error: float
) -> list[str]:
    """The warnings that `fit` issues. `left_out` counts the samples without a logarithm."""
    objective = uncertainty.objective
    messages = []
    if left_out:
        counts = ", ".join(f"{count} of {name}" for name, count in left_out.items())
        messages.append(
            f"Zero or negative values have no logarithm, and were left out: {counts}. To use them, "
            'mark them as censored at a detection limit, or pass errors="normal".'
        )
    messages += _flag_warnings(uncertainty)
    if step_error > _COARSE_STEP_ERROR:
        messages.append(
            f"The fit depends on the time step: halving dt = {uncertainty.options.dt:.3g} moves "
            f"the predictions by {step_error:.2g} noise levels. Use a smaller dt, or segments if "
            "the model is chaotic."
        )
    if isinstance(objective, FilterObjective):
        messages += _filter_warnings(uncertainty, objective)

    numbers = range(len(objective.experiments))
    if any(_delay_nears_start_of_driver(uncertainty, number) for number in numbers):
        messages.append(
            "Those who mature at the start were born near the beginning of a driver's record, so "
            "longer delays could not be tried. Extend the record, or hold it level before its "
            "start, as in driver(jnp.maximum(t, first))."
        )
    if any(_path_crosses_jump(uncertainty, number) for number in numbers):
        messages.append(
            f"The optimum and its intervals rest on wrong slopes, since {JUMP_IN_STATE_MESSAGE}."
        )
    return messages


def fit_notes(uncertainty: FitUncertainty, loss_gaps: np.ndarray) -> list[str]:
    """The remarks that only the summary shows: on the search, the intervals and the residuals."""
    start_count = loss_gaps.size
    close_count = int((loss_gaps < _CLOSE_LOSS_GAP).sum())
    if close_count < 2:
        notes = [f"The best fit was found only once from {start_count} starts. More may do better."]
    else:
        notes = [f"{close_count} of {start_count} starts came close to the best fit."]

    if isinstance(uncertainty.objective, FilterObjective):
        notes.append("These intervals are from the curvature. Those of the profile are safer.")
    elif message := autocorrelation_warning(uncertainty):
        # Not among the warnings that `fit` issues: a program may want only the best trajectory.
        notes.append(f"Caution: {message}")

    standardised = uncertainty.residuals / uncertainty.residual_scales
    columns = uncertainty.objective.samples.indices_by_column()
    correlation = max(lag_one_autocorrelation(standardised[rows]) for rows in columns)
    if correlation:
        notes.append(f"Residuals are correlated in time ({correlation:.2f} between neighbours).")
    return notes


def _table_of_estimates(entries: dict[str, Any]) -> list[str]:
    rows = [("", "estimate", "95% interval", "")]
    for name, entry in entries.items():
        interval = f"{entry['low']:.4g} to {entry['high']:.4g}"
        rows.append((name, f"{entry['estimate']:.5g}", interval, ", ".join(entry["flags"])))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def format_summary(findings: dict[str, Any]) -> str:
    """The text of `Fit.summary`, from the result of `Fit.to_dict`."""
    has_process_noise = "process_noise" in findings

    heading = f"{findings['model']} fitted to {findings['samples']} samples"
    if findings["censored"]:
        heading += f" ({findings['censored']} censored)"
    heading += f", {findings['errors']} errors"
    if has_process_noise:
        heading += " and process noise"

    error = f"Log error (rmse): {findings['rmse']:.4g}"
    if has_process_noise:
        error += " in predictions from the earlier samples"
    if findings["forecast_rmse"] is not None:
        error += (
            f" within {findings['segments']} segments, each started anew; "
            f"{findings['forecast_rmse']:.4g} in forecasts of withheld segments"
        )
    error += f"; {findings['rmse_of_constant']:.4g} for a constant"

    lines = [heading, "", *_table_of_estimates(findings["values"]), "", error]
    if not has_process_noise:  # With it, the table holds the noise levels.
        levels = ", ".join(f"{name} {level:.3g}" for name, level in findings["noise"].items())
        lines.append(f"Noise: {levels}")
    lines.append(f"Log-likelihood: {findings['log_likelihood']:.2f}; AIC: {findings['aic']:.2f}")
    lines += findings["notes"]
    lines += [f"Warning: {message}" for message in findings["warnings"]]
    return "\n".join(lines)
