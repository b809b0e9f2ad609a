"""Choosing time steps, by what halving them changes."""

import numpy as np

from ._experiment import Mode
from ._objective import Objective
from ._starts import sample_spacing

_MOST_HALVINGS = 8


def _step_errors(objective: Objective, u: np.ndarray, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """What halving the step changes in each prediction, and the predictions after that."""
    coarse, fine = (objective.predict(u, mode._replace(dt=dt))[0] for dt in (mode.dt, mode.dt / 2))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(coarse - fine), nan=np.inf, posinf=np.inf), fine


def _longest_step(objective: Objective) -> float:
    experiments = objective.experiments
    return min(min(max(sample_spacing(x) / 2, x.span / 1024), x.span / 96) for x in experiments)


def member_steps(
    objective: Objective, u: np.ndarray, mode: Mode, halvings: np.ndarray
) -> np.ndarray:
    """For each member a rough but stable step, with room for its rates to grow.

    It is found in at most that member's `halvings`, and in more only if most members need more.
    """
    dt, open_ = np.full(len(u), _longest_step(objective)), np.arange(len(u))
    size = 1.0 if objective.errors.logarithmic else objective.data.target.std()
    for count in range(_MOST_HALVINGS):
        errors, _ = _step_errors(objective, u[open_], mode._replace(dt=2 * dt[open_]))
        # The later part of a run may be chaotic, which no step can mend.
        rough = np.isinf(errors).any(1) | (
            np.quantile(np.minimum(errors, 1e300), 0.4, 1) > 0.05 * size
        )
        open_ = open_[rough & ((count < halvings[open_]) | (rough.sum() > 0.75 * len(u)))]
        if not open_.size:
            break
        dt[open_] /= 2
    return dt


def relative_step_error(objective: Objective, u: np.ndarray, mode: Mode) -> float:
    """What halving the step changes in the predictions of one member, in noise levels."""
    errors, fine = _step_errors(objective, u[None], mode)
    if not np.isfinite(errors).all():
        return np.inf
    noise = objective.noise(objective.data.target - fine, objective.data)
    # Data without noise ask for no more digits than a simulation has.
    size = 1.0 if objective.errors.logarithmic else np.sqrt(np.mean(fine**2))
    return float(np.sqrt(np.mean((errors / np.maximum(noise, 1e-4 * size)) ** 2)))
