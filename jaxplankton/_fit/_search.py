"""From many starts to the best fit, at a step that has been checked."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._core._errors import JaxplanktonError, Status
from ._experiment import Mode
from ._objective import Objective, Scores
from ._polish import polish
from ._starts import sample_spacing

DEFAULT_OPTIMISER = optax.adam(0.15, b1=0.7, b2=0.95)
_HORIZONS = (0.125, 0.25, 0.5)
# The share of the starts that is left in each round of the polish, and its iterations.
_ROUNDS = ((1.0, 8), (0.5, 10), (0.25, 15), (0.1, 40))
_FINALISTS = 3
_MOST_STEPS = 2**18
_STEP_TOLERANCE = 1e-3  # of the noise level
STAGES = len(_HORIZONS) + len(_ROUNDS) + 3


class Optimum(NamedTuple):
    u: Float[np.ndarray, " unknowns"]
    dt: float
    step_error: float  # what halving dt changes in the predictions, in noise levels
    losses: Float[np.ndarray, " starts"]  # where each start ended


@functools.partial(jax.jit, static_argnums=0)
def _update(optimiser: Any, u: Array, state: Any, scores: Scores) -> tuple[Array, Any]:
    """One optax step for each member. A line search sees the Gauss-Newton model of the loss."""

    def member(u: Array, state: Any, scores: Scores) -> tuple[Array, Any]:
        loss, gradient, curvature = scores

        def nearby(v: Array) -> Array:
            return loss + (v - u) @ (gradient + curvature @ (v - u) / 2)

        update = optax.with_extra_args_support(optimiser).update
        change, state = update(gradient, state, u, value=loss, grad=gradient, value_fn=nearby)
        change = jnp.nan_to_num(jnp.asarray(change))
        return u + change / jnp.maximum(jnp.abs(change).max(), 1), state

    return jax.vmap(member)(u, state, scores)


@functools.partial(jax.jit, static_argnums=0)
def _initial_state(optimiser: Any, u: Array) -> Any:
    return jax.vmap(optimiser.init)(u)


def descend(
    objective: Objective, u: np.ndarray, mode: Mode, optimiser: Any, steps: int
) -> np.ndarray:
    """The best point that each member visits. One that diverges goes back halfway to its best."""
    state, best, lowest = _initial_state(optimiser, u), u.copy(), np.full(len(u), np.inf)
    for _ in range(steps):
        scores = objective.score(u, mode)
        better, failed = scores.loss < lowest, np.isinf(scores.loss)
        best[better], lowest[better] = u[better], scores.loss[better]
        scores = scores._replace(loss=np.where(failed, 0, scores.loss))
        per_sample = Scores(*(x / objective.samples.t.size for x in scores))
        moved, state = _update(optimiser, u, state, per_sample)
        u = objective.unknowns.clip(np.where(failed[:, None], (u + best) / 2, np.asarray(moved)))
    return best


def _step_errors(objective: Objective, u: np.ndarray, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """What halving the step changes in each prediction, and the predictions after that."""
    coarse, fine = (objective.predict(u, mode._replace(dt=dt))[0] for dt in (mode.dt, mode.dt / 2))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(coarse - fine), nan=np.inf, posinf=np.inf), fine


def _shortest_step(objective: Objective) -> float:
    return max(experiment.span for experiment in objective.experiments) / _MOST_STEPS


def search_step(objective: Objective, u: np.ndarray, mode: Mode) -> float:
    """A step that most starts can take, and that is fine enough for the model as it was given."""
    experiments = objective.experiments
    dt = min(min(max(sample_spacing(x) / 3, x.span / 1024), x.span / 128) for x in experiments)
    spread = objective.data.target.std() + 1e-100
    typical = np.where(objective.errors.logarithmic, 1.0, spread)
    for halvings in range(8):
        errors, fine = _step_errors(objective, u[:32], mode._replace(dt=dt))
        good = np.median(errors, 1) < 0.01 * typical
        with np.errstate(invalid="ignore"):
            plausible = np.abs(fine[0] - objective.data.target[0]).mean() < 3 * typical
        # The model as given may have failed for the step alone, or for being in other units.
        waiting = not good[0] and (plausible or (np.isnan(fine[0]).any() and halvings < 1))
        if (good.mean() >= 0.5 and not waiting) or (good.any() and halvings >= 4):
            break
        dt /= 2
    return dt


def _all_failed(objective: Objective, u: np.ndarray, mode: Mode) -> JaxplanktonError:
    status = objective.predict(u, mode)[2]
    commonest = Status(np.bincount(status).argmax())
    cause = commonest.message
    if commonest == Status.OK:
        cause = 'the predictions are not positive, so they have no logarithm; try errors="normal"'
    return JaxplanktonError(
        f"The fit failed from all of its {len(u)} starts: {cause}. Give the model values, or "
        "bounds, at which it can be simulated."
    )


def _distinct_best(u: np.ndarray, loss: np.ndarray, count: int) -> np.ndarray:
    """The best members, with those that merely repeat a better one put last."""
    order = np.argsort(loss, kind="stable")[: np.isfinite(loss).sum()]
    repeats = np.append(False, np.diff(loss[order]) < 1e-3)
    return order[np.argsort(repeats, kind="stable")][:count]


def _refine(
    objective: Objective, u: np.ndarray, dt: float, fixed: bool
) -> tuple[np.ndarray, float, float]:
    """Polish the finalists, and shorten the step until the winner no longer depends on it."""
    error = np.inf
    while True:
        mode = Mode(dt)
        polished, scores = polish(objective, u, mode, iterations=150, damping=1e-6)
        if np.isfinite(scores.loss).any():
            u = polished[np.argsort(scores.loss, kind="stable")]
            error = _relative_step_error(objective, u[:1], mode)
            # Once the step is nearly good enough, a clear loser will stay one.
            u = u[np.sort(scores.loss) <= scores.loss.min() + (1 if error < 0.05 else np.inf)]
        if fixed or error <= _STEP_TOLERANCE or dt <= _shortest_step(objective):
            if not np.isfinite(scores.loss).any():
                raise _all_failed(objective, u, mode)
            return u[0], dt, error
        dt /= 2 if error < 16 * _STEP_TOLERANCE else 4


def _relative_step_error(objective: Objective, u: np.ndarray, mode: Mode) -> float:
    errors, fine = _step_errors(objective, u, mode)
    if not np.isfinite(errors).all():
        return np.inf
    noise = objective.noise(objective.data.target - fine, objective.data)
    # Data without noise ask for no more digits than a simulation has.
    size = 1.0 if objective.errors.logarithmic else np.sqrt(np.mean(fine**2))
    return float(np.sqrt(np.mean((errors / np.maximum(noise, 1e-4 * size)) ** 2)))


def search(
    objective: Objective,
    u: Float[np.ndarray, "starts unknowns"],
    optimiser: Any,
    steps: int,
    dt: float | None,
    advance: Callable[[int], None],
) -> Optimum:
    segmented = any(experiment.knots.size > 1 for experiment in objective.experiments)
    mode = Mode(0.0, linked=not segmented)
    mode = mode._replace(dt=dt or search_step(objective, u, mode))
    if np.isinf(objective.score(u, mode, slopes=False).loss).all():
        raise _all_failed(objective, u, mode)
    advance(1)

    # A cycle that is out of phase hides the way downhill, so some starts meet the series bit by bit.
    number, first = np.arange(len(u)), u[:1].copy()
    gradual = (number // 4 + number) % 2 == 0
    u = descend(objective, u, mode._replace(horizon=1.0 if segmented else 0.5), optimiser, steps)
    advance(1)
    for horizon in _HORIZONS:
        if not segmented and objective.within(horizon).sum() > 1.5 * u.shape[1]:
            short = mode._replace(horizon=horizon)
            u[gradual] = polish(objective, u[gradual], short, iterations=5, damping=1e-2)[0]
        advance(1)

    # The model as given is always polished too, so a good guess is never lost.
    u = np.vstack([u, first])
    losses, kept = np.full(len(u), np.inf), np.arange(len(u))
    for share, iterations in _ROUNDS:
        if share < 1:
            kept = _distinct_best(u, losses, max(round(share * len(u)), _FINALISTS))
        u[kept], scores = polish(objective, u[kept], mode, iterations=iterations, tolerance=1e-3)
        losses[kept] = scores.loss
        advance(1)
    if np.isinf(losses).all():
        raise _all_failed(objective, u, mode)
    best, dt, error = _refine(
        objective, u[_distinct_best(u, losses, _FINALISTS)], mode.dt, bool(dt)
    )
    advance(1)
    return Optimum(best, dt, error, losses[:-1])
