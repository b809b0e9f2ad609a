"""The judges of a fit's time step: what halving it changes in the predictions."""

import numpy as np

from .._run import choose_step, longest_telling_step, stop_spacing
from ._experiment import Experiment, RunOptions
from ._objective import Objective
from ._starts import sample_spacing

_MOST_HALVINGS = 8


def _step_errors(
    objective: Objective, u: np.ndarray, options: RunOptions, longest: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """What halving the step changes in each prediction, and the predictions after that."""
    halved = options._replace(dt=np.minimum(options.dt, longest) / 2)
    coarse, fine = (objective.predict(u, x)[0] for x in (options, halved))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(coarse - fine), nan=np.inf, posinf=np.inf), fine


def _longest_step(objective: Objective) -> float:
    experiments = objective.experiments
    return min(min(max(sample_spacing(x) / 2, x.span / 1024), x.span / 96) for x in experiments)


def member_steps(
    objective: Objective, u: np.ndarray, options: RunOptions, halvings: np.ndarray
) -> np.ndarray:
    """For each member a rough but stable step, with room for its rates to grow.

    It is found in at most that member's `halvings`, and in more only if most members need more.
    """
    size = 1.0 if objective.errors.logarithmic else objective.data.target.std()

    def judge(
        dt: np.ndarray, so_far: tuple[np.ndarray, int]
    ) -> tuple[np.ndarray, tuple[np.ndarray, int]]:
        (rows, count), excess = so_far, np.ones(len(u))
        if count < _MOST_HALVINGS:
            errors, _ = _step_errors(objective, u[rows], options._replace(dt=2 * dt[rows]))
            # The later part of a run may be chaotic, which no step can mend.
            usual = np.quantile(np.minimum(errors, 1e300), 0.4, 1)
            rough = np.isinf(errors).any(1) | (usual > 0.05 * size)
            rows = rows[rough & ((count < halvings[rows]) | (rough.sum() > 0.75 * len(u)))]
            excess[rows] = 2
        return excess, (rows, count + 1)

    first = np.full(len(u), _longest_step(objective))
    return choose_step(judge, first, 0.0, (np.arange(len(u)), 0)).dt


def _telling_step(objective: Objective, u: np.ndarray, options: RunOptions) -> float:
    def spacing(experiment: Experiment) -> float:
        system, ts = experiment.system_at(objective.unknowns.values(u)), experiment.series.ts
        return float(stop_spacing(system, ts[0], ts[-1], np.asarray(options.dt)))

    return longest_telling_step(min(map(spacing, objective.experiments)))


def relative_step_error(objective: Objective, u: np.ndarray, options: RunOptions) -> float:
    """What halving the step changes in the predictions of one member, in noise levels."""
    errors, fine = _step_errors(objective, u[None], options, _telling_step(objective, u, options))
    if not np.isfinite(errors).all():
        return np.inf
    noise = objective.noise(objective.data.target - fine, objective.data)
    # Data without noise ask for no more digits than a simulation has.
    size = 1.0 if objective.errors.logarithmic else np.sqrt(np.mean(fine**2))
    return float(np.sqrt(np.mean((errors / np.maximum(noise, 1e-4 * size)) ** 2)))
