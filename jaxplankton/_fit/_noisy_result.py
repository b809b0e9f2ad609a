"""The result of a fit with process noise, whose predictions come from the filter."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import methods_on_suitable_device
from .._core import JaxplanktonError, Scalar, index_of, require
from .._data import Series
from .._system import Model, check_times
from ._derived_quantities import values_and_gradients
from ._experiment import NOT_FREE, EvaluationOptions
from ._filter_experiment import FilterExperiment
from ._filter_objective import FilterObjective, difference_stencil
from ._fit_record import FitRecord
from ._fitted_history import fitted_history
from ._log_likelihood import filter_log_likelihood, log_jacobian
from ._result import Fit, check_level
from ._simulated_data import PATH_COUNT, simulate_forecasts
from ._smoothing import SmoothedPath, smoothed_path
from ._uncertainty import ConfidenceBand
from ._values import Values

_ENSEMBLES_FOR_MEDIAN = 4  # of `PATH_COUNT` paths each, at the estimates themselves


@methods_on_suitable_device
class NoisyFit(Fit):
    """A `Fit` whose path comes from the smoother, and whose residuals are the innovations.

    `Fit` documents the public methods.
    """

    # Levels of noise trade off and often vanish, so the likelihood is seldom near a parabola.
    _default_interval_method = "profile"

    def __init__(self, record: FitRecord) -> None:
        super().__init__(record)
        assert isinstance(record.objective, FilterObjective)
        self._filter_objective = record.objective
        self.drifting = record.objective.filters[0].noise.drifting_names

    def _sole_filter(self, needed_for: str) -> FilterExperiment:
        """The filter in view. If there are several, the error says what it was needed for."""
        self._sole_experiment(needed_for)
        return self._filter_objective.filters[self._in_view[0]]

    # Estimates.

    @property
    def history(self) -> Values:
        """The past of each state. One that was not given is constant, at the estimated start."""
        series_filter = self._sole_filter("history")
        experiment = series_filter.experiment
        states = self._objective.states_at_samples(self._in_view[0], self._optimum.u, self.dt)

        is_uncertain = series_filter.history_is_uncertain
        fixed = experiment.fixed.copy()
        source = experiment.source.copy()
        experiment.split(fixed).starts[0, is_uncertain] = states[0, is_uncertain]
        experiment.split(source).starts[:] = NOT_FREE
        with_start = dataclasses.replace(experiment, fixed=fixed, source=source)
        return Values(fitted_history(with_start, self._estimates))

    def _observation_noise_indices(self) -> dict[str, int]:
        """For each column in view, the index of the unknown that is its noise level."""
        samples = self._objective.samples
        indices = {}
        for name, (first, *_) in self._samples_by_column().items():
            series_filter = self._filter_objective.filters[samples.experiment[first]]
            slot = series_filter.experiment.system.size + samples.column[first]
            indices[name] = series_filter.noise.source[slot]
        return indices

    @property
    def noise(self) -> dict[str, float]:
        indices = self._observation_noise_indices()
        return {name: float(self._estimates[i]) for name, i in indices.items()}

    @property
    def process_noise(self) -> dict[str, float]:
        filters = [self._filter_objective.filters[number] for number in self._in_view]
        all_levels = [x.inputs(self._estimates).process_noise.tolist() for x in filters]
        series_differ = any(levels != all_levels[0] for levels in all_levels)

        by_name = {}
        for series_filter, levels in zip(filters, all_levels, strict=True):
            experiment = series_filter.experiment
            suffix = experiment.suffix if series_differ else ""
            for i in series_filter.structure.noisy:
                by_name[experiment.states[i] + suffix] = levels[i]
        return by_name

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "process_noise": self.process_noise,
            "drifting": self.drifting,
            "order": self._filter_objective.order,
        }

    # The likelihood.

    @functools.cached_property
    def _maximum_log_likelihood(self) -> float:  # pyright: ignore[reportIncompatibleMethodOverride]
        u = self._optimum.u[None]
        loss = self._objective.evaluate(u, EvaluationOptions(self.dt), derivatives=False).loss[0]
        z, _ = self._unknowns.prior_residuals(u)
        loss_of_priors = (z**2).sum() / 2
        return float(loss_of_priors - loss) + log_jacobian(self._objective)

    @functools.cached_property
    def _filter_log_likelihood(self) -> Callable[[Array], Array]:
        return filter_log_likelihood(self._filter_objective, self.dt)

    def log_likelihood(self, values: Mapping[str, ArrayLike] | None = None) -> Scalar:
        self._require_unedited()
        vector = jnp.asarray(self._estimates)
        indices = self._observation_noise_indices()
        # These names serve even where the unknowns have others, as when the noise is shared.
        aliases = {f"noise.{name}": [i] for name, i in indices.items()}
        aliases["noise"] = list(indices.values())

        for name, value in sorted((values or {}).items(), key=lambda item: item[0]):
            if name in aliases and name not in self.values:
                vector = jnp.where(np.isin(np.arange(vector.size), aliases[name]), value, vector)
            else:
                vector = self._with_value(vector, name, value)
        return self._filter_log_likelihood(vector)

    # The path given all samples.

    def _smoothed_path(self, ts: np.ndarray, u: np.ndarray) -> SmoothedPath:
        series_filter = self._sole_filter("prediction")
        experiment = series_filter.experiment
        check_times(experiment.system, experiment.knots[0], ts.max())
        values = self._unknowns.values(u)
        return smoothed_path(series_filter.extended_to(ts.max()), values, ts, self.dt)

    def _smoothed_path_and_jacobian(
        self, ts: np.ndarray
    ) -> tuple[SmoothedPath, Float[np.ndarray, "times outputs unknowns"]]:
        """The path at the optimum, and its Jacobian in the coordinates by forward differences."""
        used = self._sole_filter("prediction").used_unknowns
        (points,), (steps,) = difference_stencil(self._unknowns, self._optimum.u[None], used)
        path = self._smoothed_path(ts, points[0])
        jacobian = np.zeros((*path.values.shape, len(self._unknowns)))
        for index, u, step in zip(used, points[1:], steps, strict=True):
            jacobian[..., index] = (self._smoothed_path(ts, u).values - path.values) / step
        return path, jacobian

    def _half_width(self, variance: np.ndarray, jacobian: np.ndarray, level: float) -> np.ndarray:
        """The half width of a band, by the law of total variance.

        The `variance` that the smoother leaves adds to that which the uncertainty of the fitted
        values causes through the `jacobian`.
        """
        from_smoother = self._uncertainty.t_quantile(level) * np.sqrt(np.maximum(variance, 0))
        return np.hypot(from_smoother, self._uncertainty.half_width(jacobian, level))

    def _path(self, ts: np.ndarray) -> np.ndarray:
        return self._smoothed_path(ts, self._optimum.u).values

    def _path_band(self, ts: np.ndarray, level: float) -> ConfidenceBand:
        path, jacobian = self._smoothed_path_and_jacobian(ts)
        half_width = self._half_width(np.diagonal(path.covariance, 0, 1, 2), jacobian, level)

        series_filter = self._sole_filter("prediction")
        experiment = series_filter.experiment
        of_states = [not is_signed for is_signed in series_filter.noise.signed]
        of_measures = experiment.positive[experiment.system.size :]
        of_drifting = dict(series_filter.noise.drifting).values()
        logarithmic = np.array([*of_states, *of_measures, *of_drifting])
        return ConfidenceBand(path.values, half_width, logarithmic)

    def track(
        self, target: str | Callable[[Model], ArrayLike], ts: Any = None, *, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self._require_unedited()
        if not self.drifting:
            return super().track(target)
        check_level(level)
        ts = self._prediction_times(ts)
        if callable(target):
            return self._track_function(target, ts, level)

        first_drifting = len(self._first_experiment.columns)
        output = first_drifting + index_of(target, self.drifting, "drifting value")
        band = self._path_band(ts, level)
        low, high = band.limits()
        return band.values[:, output], low[:, output], high[:, output]

    def _track_function(
        self, fn: Callable[[Model], ArrayLike], ts: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`fn(model)` along the path of the drifting parameters, with delta-method limits."""
        experiment = self._first_experiment
        path, jacobian = self._smoothed_path_and_jacobian(ts)

        # A drifting parameter is an output of the path. A constant one is an unknown.
        output_of = {
            name: output
            for output, name in enumerate(self.drifting, len(experiment.columns))
            if experiment.system.has_parameter(name)
        }
        sources = experiment.split(experiment.source).parameters
        unknown_of = {
            name: index
            for name, index in zip(experiment.names, sources, strict=True)
            if name not in output_of
        }
        outputs = list(output_of.values())
        indices = list(unknown_of.values())

        rows = np.hstack([path.values[:, outputs], np.tile(self._estimates[indices], (ts.size, 1))])
        system = experiment.system_at(self._estimates)
        estimate, gradient = values_and_gradients(fn, system, [*output_of, *unknown_of], rows)
        by_drifting, by_constant = np.split(gradient, [len(outputs)], 1)

        # By the chain rule, the unknowns act both through the path and directly.
        by_coordinate = np.einsum("ti,tiu->tu", by_drifting, jacobian[:, outputs])
        value_derivatives = self._unknowns.value_derivatives(self._optimum.u)
        by_coordinate[:, indices] += by_constant * value_derivatives[indices]
        covariance = path.covariance[:, outputs][:, :, outputs]
        variance = np.einsum("ti,tij,tj->t", by_drifting, covariance, by_drifting)

        half_width = self._half_width(variance, by_coordinate, level)
        self._warn_of_autocorrelation()
        return estimate, estimate - half_width, estimate + half_width

    # Forecasts.

    @functools.cached_property
    def _sigma_point_values(self) -> Float[np.ndarray, "points unknowns"]:
        return self._unknowns.values(self._uncertainty.sigma_points())

    def _fitted_columns_of(self, given: Series) -> Series:
        """The columns of a series whose noise the fit knows. Any others must be empty."""
        measured = [name for name in self._first_experiment.columns if name in self.noise]
        for name, values in given.values.items():
            require(
                name in measured or not np.isfinite(values).any(),
                f"given has {name!r}, but the fit knows the noise only of {', '.join(measured)}.",
            )
        kept = [name for name in given.values if name in measured]
        require(bool(kept), f"given has no samples of {' or '.join(measured)}.")

        values = {name: given.values[name] for name in kept}
        censored = {name: given.censored[name] for name in kept}
        return Series(given.ts, values, censored=censored)

    def _forecast(self, ts: np.ndarray, given: Series, level: float) -> Sequence[np.ndarray]:
        """The median and the limits, as quantiles of simulated measurements."""
        series_filter = self._sole_filter("forecast")
        given = self._fitted_columns_of(given)
        times, inverse = np.unique(ts, return_inverse=True)
        sigma_points = self._sigma_point_values
        draws = np.vstack([sigma_points, np.tile(self._estimates, (_ENSEMBLES_FOR_MEDIAN, 1))])
        forecaster = series_filter.with_series(given).extended_to(times[-1])
        paths = simulate_forecasts(forecaster, draws, times, self.dt)

        tail = (1 - level) / 2
        failed_share = np.isnan(paths).any(1).mean(1)
        if failed_share.max() > tail:
            failure = "blow up"
            if series_filter.experiment.system.variable_lag_kernels:
                failure += " or outgrow their past"
            raise JaxplanktonError(
                f"{failed_share.max():.0%} of the runs of the fitted model {failure}, so the "
                f"forecast has no limits from t = {times[np.argmax(failed_share > tail)]:g} on."
            )

        # Other values fit worse, and mostly to one side: they set the limits, but not the median.
        at_sigma_points, at_estimates = np.split(paths, [PATH_COUNT * len(sigma_points)], -1)
        median = np.nanmedian(at_estimates, -1)
        low, high = np.nanquantile(at_sigma_points, [tail, 1 - tail], -1)
        quantiles = median, np.minimum(low, median), np.maximum(high, median)
        return [self._objective.errors.inverse_transform(x)[inverse] for x in quantiles]
