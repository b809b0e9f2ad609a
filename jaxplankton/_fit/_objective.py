"""The loss of a batch of candidates, with its gradient and its Gauss-Newton curvature.

The noise levels are solved for at every candidate, so the search never has to move them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core import Status
from ._experiment import Experiment, RunOptions
from ._scatter import ErrorModel
from ._unknowns import Unknowns

_NOISE_ITERATIONS = 200
_LEAST_NOISE = 1e-10
_STEEPEST = 1e100
_DIFFERENCE = 1e-6
_NUMBERS_AT_ONCE = 2**23


class Measurements(NamedTuple):
    """The measurements that enter the likelihood, of all series in a row."""

    experiment: Int[np.ndarray, " samples"]
    row: Int[np.ndarray, " samples"]
    state: Int[np.ndarray, " samples"]
    segment: Int[np.ndarray, " samples"]
    t: Float[np.ndarray, " samples"]
    value: Float[np.ndarray, " samples"]
    censored: Bool[np.ndarray, " samples"]


class Data(NamedTuple):
    """What a batch is compared with, on the scale of the errors. Members may differ in it."""

    target: Float[np.ndarray, "#batch samples"]
    censored: Bool[np.ndarray, "#batch samples"]
    counted: Bool[np.ndarray, "#batch samples"]


class Scores(NamedTuple):
    """`loss` is minus the log-likelihood and log-prior, and infinite for a failed member."""

    loss: Float[np.ndarray, " batch"]
    gradient: Float[np.ndarray, "batch unknowns"]
    curvature: Float[np.ndarray, "batch unknowns unknowns"]


def _samples(experiments: Sequence[Experiment], errors: ErrorModel) -> Measurements:
    parts = []
    for number, experiment in enumerate(experiments):
        series = experiment.series
        for name, values in series.values.items():
            rows = np.flatnonzero(values > 0 if errors.logarithmic else np.isfinite(values))
            state = experiment.states.index(name)
            numbers = (np.full(rows.size, number), rows, np.full(rows.size, state))
            times = (experiment.timetable.segment[rows], series.ts[rows])
            parts.append((*numbers, *times, values[rows], series.censored[name][rows]))
    return Measurements(*map(np.concatenate, zip(*parts, strict=True)))


class Objective:
    def __init__(
        self,
        experiments: list[Experiment],
        unknowns: Unknowns,
        errors: ErrorModel,
        shared_noise: bool,
    ) -> None:
        self.experiments, self.unknowns, self.errors = tuple(experiments), unknowns, errors
        self.shared_noise = shared_noise
        self.segmented = any(experiment.knots.size > 1 for experiment in experiments)
        self.samples = samples = _samples(experiments, errors)
        target = errors.transform(samples.value)[None]
        self.data = Data(target, samples.censored[None], np.ones(target.shape, bool))
        states = samples.state * (not shared_noise)
        keys = samples.experiment * (samples.state.max(initial=0) + 1) + states
        groups, self.group = np.unique(keys, return_inverse=True)
        self._members = (self.group[:, None] == np.arange(groups.size)).astype(float)
        size = np.sqrt(target**2 @ self._members / self._members.sum(0))
        self._least_noise = _LEAST_NOISE * (1.0 if errors.logarithmic else size + 1e-100)

    @property
    def noise_levels(self) -> int:
        return self._members.shape[1]

    def predict(
        self, u: Float[np.ndarray, "batch unknowns"], options: RunOptions, slopes: bool = False
    ) -> tuple[Float[np.ndarray, "batch samples"], np.ndarray, Int[np.ndarray, " batch"]]:
        """Predictions on the scale of the errors, their slopes in u if asked for, and statuses."""
        values, status = self.unknowns.values(u), np.zeros(len(u), int)
        predictions, jacobians = [], []
        for number, experiment in enumerate(self.experiments):
            own = options
            if options.restart is not None:
                own = options._replace(restart=options.restart[:, : experiment.knots.size])
            runs = experiment.run(values, own, slopes)
            mine = self.samples.experiment == number
            at = (slice(None), self.samples.row[mine], self.samples.state[mine])
            status = np.where(status == Status.OK, runs.status, status)
            predictions.append(runs.values[at])
            jacobians.append(runs.values[at][..., None] if runs.slopes is None else runs.slopes[at])
        predicted, jacobian = np.concatenate(predictions, 1), np.concatenate(jacobians, 1)
        jacobian = np.ascontiguousarray(jacobian)
        with np.errstate(all="ignore"):
            if slopes:
                jacobian *= self.unknowns.slopes(u)[:, None]
                jacobian /= predicted[..., None] if self.errors.logarithmic else 1
            predicted = self.errors.transform(predicted)
            if slopes:
                self._mend_slopes(u, options, predicted, jacobian)
            return predicted, jacobian, status

    def _mend_slopes(
        self, u: np.ndarray, options: RunOptions, predicted: np.ndarray, jacobian: np.ndarray
    ) -> None:
        """Take differences where a sound run has no slope, as 0 log(0) in `rhs` can cause."""
        sound = np.isfinite(predicted).all(1, keepdims=True)
        rows, columns = np.nonzero(sound & ~np.isfinite(jacobian).all(1))
        if rows.size:
            shift = _DIFFERENCE * np.eye(u.shape[1])[columns]
            ends = [self.unknowns.clip(u[rows] + x) for x in (-shift, shift)]
            low, high = (self.predict(x, for_rows(options, self.data, rows)[0])[0] for x in ends)
            jacobian[rows, :, columns] = (high - low) / (ends[1] - ends[0]).sum(1)[:, None]

    def within(self, horizon: float) -> Bool[np.ndarray, " samples"]:
        """The samples in this first share of their segment."""
        samples, inside = self.samples, np.ones(self.samples.t.size, bool)
        for number, experiment in enumerate(self.experiments if horizon < 1 else ()):
            mine = samples.experiment == number
            inside[mine] = samples.t[mine] <= experiment.horizons(horizon)[samples.segment[mine]]
        return inside

    def noise(
        self, residuals: Float[np.ndarray, "batch samples"], data: Data
    ) -> Float[np.ndarray, "batch samples"]:
        """The most likely noise level of each sample's group, by expectation-maximisation."""
        counts = np.maximum(data.counted @ self._members, 1)

        def root_mean(squares: np.ndarray) -> np.ndarray:
            level = np.sqrt(np.where(data.counted, squares, 0) @ self._members / counts)
            return np.maximum(level, self._least_noise)[:, self.group]

        censored = np.broadcast_to(data.censored, residuals.shape)
        noise = root_mean(np.where(censored, np.minimum(residuals, 0), residuals) ** 2)
        for _ in range(_NOISE_ITERATIONS * bool(self.errors.heavy_tails or censored.any())):
            r = residuals / noise
            squares = noise**2 * (self.errors.pull(r, censored)[0] * r + censored)
            former, noise = noise, root_mean(squares)
            if not (np.abs(noise / former - 1) > 1e-9).any():
                break
        return noise

    def score(
        self, u: np.ndarray, options: RunOptions, data: Data | None = None, slopes: bool = True
    ) -> Scores:
        """Without `slopes`, only the loss is filled in."""
        data = data or self.data
        size = max(_NUMBERS_AT_ONCE // (self.samples.t.size * len(self.unknowns)), 1)
        parts = []
        for first in range(0, len(u), size):
            rows = np.arange(first, min(first + size, len(u)))
            with np.errstate(all="ignore"):
                parts.append(self._score(u[rows], *for_rows(options, data, rows), slopes))
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))

    def _score(self, u: np.ndarray, options: RunOptions, data: Data, slopes: bool) -> Scores:
        data = data._replace(counted=data.counted & self.within(options.horizon))
        predicted, jacobian, _ = self.predict(u, options, slopes)
        residuals = np.where(data.counted, data.target - predicted, 0)
        noise = self.noise(residuals, data)
        r, censored = residuals / noise, np.broadcast_to(data.censored, residuals.shape)
        prior, prior_slope = self.unknowns.prior_terms(u)
        each = np.where(data.counted, self.errors.log_likelihoods(r, noise, censored), 0)
        loss = (prior**2).sum(1) / 2 - each.sum(1)
        gradient, curvature = np.zeros_like(u), np.zeros((len(u), u.shape[1], u.shape[1]))
        if slopes:
            pull, weight = self.errors.pull(r, censored)
            jacobian /= noise[..., None]
            jacobian[~np.broadcast_to(data.counted, r.shape)] = 0
            gradient = prior * prior_slope - (pull[:, None] @ jacobian)[:, 0]
            curvature = jacobian.mT @ (weight[..., None] * jacobian)
            curvature += prior_slope[:, :, None] ** 2 * np.eye(u.shape[1])
        ok = np.isfinite(loss) & np.isfinite(u).all(1) & np.isfinite(gradient).all(1)
        ok &= (np.abs(curvature) < _STEEPEST).all((1, 2))
        gradient[~ok], curvature[~ok] = 0, 0
        return Scores(np.where(ok, loss, np.inf), gradient, curvature)


def for_rows(options: RunOptions, data: Data, rows: np.ndarray) -> tuple[RunOptions, Data]:
    """The part of a batch's settings that belongs to these members."""
    restart = None if options.restart is None else options.restart[rows]
    dt = options.dt[rows] if isinstance(options.dt, np.ndarray) else options.dt
    own = Data(*(x if len(x) == 1 else x[rows] for x in data))
    return options._replace(dt=dt, restart=restart), own
