"""`Fit`, the result that users hold: its estimates, predictions, intervals and likelihood."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import methods_on_suitable_device
from .._core import (
    FilePath,
    InputError,
    Scalar,
    Status,
    check_count,
    index_of,
    raise_on_failure,
    require,
    unknown_name_error,
    warn,
)
from .._data import Series, to_series_time
from .._system import Model, System, check_times, describe
from .._trajectories import Solution
from ._alignment import conversion_of_given
from ._bootstrap import bootstrap_interval
from ._cross_validation import log_rmse
from ._derived_quantities import coordinate_quantity, model_quantity
from ._experiment import EvaluationOptions, Experiment
from ._fingerprint import require_unedited
from ._fit_record import FitRecord
from ._fitted_history import fitted_history
from ._log_likelihood import log_jacobian, trajectory_log_likelihood
from ._naming import canonical_name, expand_names
from ._profile_likelihood import profile_deviances, profile_limit
from ._report import (
    autocorrelation_warning,
    fit_notes,
    fit_warnings,
    flags_by_name,
    format_summary,
)
from ._store import save_record
from ._uncertainty import ConfidenceBand, FitUncertainty
from ._values import Values

_INTERVAL_METHODS = ("curvature", "profile", "bootstrap")
_MOST_REPLICATES = 10_000
_MOST_PREDICTION_STEPS = 1e8
_MOST_FORECAST_STEPS = 1e6


def check_level(level: float) -> None:
    require(0 < level < 1, f"level must lie between 0 and 1, such as 0.95, not {level}.")


@methods_on_suitable_device
class Fit:
    """A fitted model, with its predictions and the uncertainty of its values.

    `fit` and `load_fit` make one. With several series, `result[label]` is the view of one of them.
    Only such a view has what belongs to a single series, such as `history` and `predict`.

    Attributes:
        model: The model with the fitted values.
        values: A dict of each fitted parameter, scale and history value, by name, and with process
            noise of each fitted noise level. The name of an array gives all its entries as one.
            The weights of a network are in `model` alone.
        history: A dict of the past of each state, in the form that `simulate` takes.
        series: The data that were fitted.
        labels: The labels of the series; none for a lone one.
        knots: The time at which each segment begins.
        errors: The distribution of observation error that was assumed.
        noise: The level of observation error of each measured column.
        process_noise: The level of process noise of each state that has any.
        drifting: The names of the values that drift.
        residuals: The data less the model, for each measured column.
        rmse: The root mean square of log(model) - log(data).
        forecast_rmse: For a segmented fit, that error in forecasts of withheld segments; else None.
        aic: Akaike's information criterion.
        left_out: How many values of each column have no logarithm, and so were not used.
        warnings: The warnings that `fit` issued, as text.
        dt: The time step at which the fit was checked.

    Example:
        ```python
        import jaxplankton as jpk
        import numpy as np

        model = jpk.models.RosenzweigMacArthur(K=0.5, tau=2.0)
        ts = np.linspace(0, 90, 46)
        exact = jpk.simulate(model, None, ts)
        errors = np.random.default_rng(0).lognormal(0, 0.05, (2, ts.size))
        series = jpk.Series(ts, {"x": exact["x"] * errors[0], "y": exact["y"] * errors[1]})

        result = jpk.fit(model, series, free=["K", "tau"], starts=2)
        print(result.values["tau"], result.interval("tau"))
        low, high = result.band()
        ```
    """

    _default_interval_method: Literal["curvature", "profile"] = "curvature"

    def __init__(self, record: FitRecord) -> None:
        self._record = record
        self._objective = record.objective
        self._optimum = record.optimum
        self._unknowns = record.objective.unknowns
        self._uncertainty = FitUncertainty(record)
        self._estimates = self._unknowns.values(record.optimum.u)  # of all the unknowns
        self._in_view = list(range(len(record.objective.experiments)))  # the indices of series

        estimates = zip(self._unknowns.items, self._estimates.tolist(), strict=True)
        self.values = Values((item.name, value) for item, value in estimates if item.is_reported)
        self.forecast_rmse = record.forecast_rmse
        self.errors = record.objective.errors.name
        self.drifting: tuple[str, ...] = ()
        self.dt = record.optimum.dt
        self.labels = tuple(x.label for x in record.objective.experiments if x.label)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.values.items())
        return f"Fit of {self._first_experiment.system.name}: {values}; rmse {self.rmse:.4g}"

    def _require_unedited(self) -> None:
        for experiment in self._objective.experiments:
            require_unedited(experiment)

    # The series in view.

    def __getitem__(self, label: Any) -> "Fit":
        """The view of the series with this label, or with this number in a list."""
        if str(label) not in self.labels:
            raise unknown_name_error("series", label, self.labels)
        view = copy.copy(self)
        view._in_view = [self.labels.index(str(label))]
        return view

    __iter__ = None  # or Python would iterate by calling `__getitem__`

    @property
    def _experiments(self) -> list[Experiment]:
        return [self._objective.experiments[number] for number in self._in_view]

    @property
    def _first_experiment(self) -> Experiment:
        return self._objective.experiments[self._in_view[0]]

    def _sole_experiment(self, needed_for: str) -> Experiment:
        """The experiment in view. If there are several, the error says what it was needed for."""
        if len(self._in_view) > 1:
            example = f"result[{self.labels[0]!r}]"
            raise InputError(f"Each series has its own {needed_for}. Choose one, as in {example}.")
        return self._first_experiment

    def _experiment_for_model(self) -> Experiment:
        """Any experiment in view, provided that they all have the same fitted model."""
        first, *others = self._experiments
        count = len(first.names)
        is_shared = all(
            describe(other.system.model) == describe(first.system.model)
            and (other.source[:count] == first.source[:count]).all()
            for other in others
        )
        return first if is_shared else self._sole_experiment("model")

    def _column_name(self, column: str, experiment: Experiment) -> str:
        """The name of a column, with its series' label if several are in view."""
        return column + experiment.suffix if len(self._in_view) > 1 else column

    def _samples_by_column(self) -> dict[str, np.ndarray]:
        """The indices of the samples of each measured column in view."""
        samples = self._objective.samples
        by_column = {}
        for indices in samples.indices_by_column():
            number = samples.experiment[indices[0]]
            if number in self._in_view:
                experiment = self._objective.experiments[number]
                column = experiment.columns[samples.column[indices[0]]]
                by_column[self._column_name(column, experiment)] = indices
        return by_column

    @property
    def _sample_is_in_view(self) -> np.ndarray:
        return np.isin(self._objective.samples.experiment, self._in_view)

    # Estimates and goodness of fit.

    @property
    def model(self) -> Model:
        """The model with the fitted values."""
        return self._experiment_for_model().system_at(self._estimates).model

    @property
    def history(self) -> Values:
        """The past of each state at the first time of the series, in the form `simulate` takes."""
        return Values(fitted_history(self._sole_experiment("history"), self._estimates))

    @property
    def series(self) -> Series:
        """The data that were fitted."""
        return self._sole_experiment("data").series

    @property
    def knots(self) -> Float[np.ndarray, " segments"]:
        """The time at which each segment begins."""
        return self._sole_experiment("knots").knots.copy()

    @property
    def rmse(self) -> float:
        """The root mean square of log(model) - log(data), without zeros and censored samples.

        In a segmented fit this is the error within the segments; see `forecast_rmse`.
        """
        return log_rmse(self._objective, self._record.fitted, self._sample_is_in_view)

    @property
    def noise(self) -> dict[str, float]:
        """The most likely level of each column's observation error, on the scale of the errors."""
        levels = self._uncertainty.residual_scales
        return {name: float(levels[i[0]]) for name, i in self._samples_by_column().items()}

    @property
    def process_noise(self) -> dict[str, float]:
        """The level of each state that has any, fitted or fixed, in the form `simulate` takes."""
        return {}

    @property
    def residuals(self) -> dict[str, Float[np.ndarray, " times"]]:
        """The data less the model at `series.ts`, on the scale of the errors.

        They are NaN where a sample is missing, censored or left out.
        """
        series = self._sole_experiment("residuals").series
        samples = self._objective.samples
        exact = np.where(samples.censored, np.nan, self._uncertainty.residuals)
        residuals = {name: np.full(len(series), np.nan) for name in series.values}
        for name, indices in self._samples_by_column().items():
            residuals[name][samples.row[indices]] = exact[indices]
        return residuals

    @property
    def left_out(self) -> dict[str, int]:
        """How many values of each column have no logarithm, and so were not used."""
        if not self._objective.errors.logarithmic:
            return {}
        return {
            self._column_name(name, experiment): int((values <= 0).sum())
            for experiment in self._experiments
            for name, values in experiment.series.values.items()
            if (values <= 0).any()
        }

    @property
    def warnings(self) -> list[str]:
        """What may be wrong with the fit, such as values on a bound or not identified."""
        return fit_warnings(self._uncertainty, self.left_out, self._optimum.step_error)

    def _warn_of_autocorrelation(self) -> None:
        if message := autocorrelation_warning(self._uncertainty):
            warn(message)

    @property
    def _maximum_log_likelihood(self) -> float:
        objective = self._objective
        noise = self._uncertainty.residual_scales
        r = self._uncertainty.residuals / noise
        by_sample = objective.errors.log_likelihoods(r, noise, objective.samples.censored)
        return float(by_sample.sum()) + log_jacobian(objective)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Among fits to the same samples, the lowest is preferred.

        It counts the fitted values, the states at knots and the noise levels.
        """
        noise_count = self._objective.concentrated_noise_count
        count = self._uncertainty.effective_parameter_count + noise_count
        return 2 * (count - self._maximum_log_likelihood)

    # Predictions.

    def predict(self, ts: Any = None) -> Solution:
        """The fitted path, in the units of the measurements.

        A segmented fit starts anew at each knot, and its last segment runs on beyond the data.
        With process noise the path is the estimate given all samples.

        Args:
            ts: Times or dates, from the start of the series on. By default those of the samples.

        Returns:
            The states times their scales. Measures and drifting values are held by name too.
        """
        self._require_unedited()
        ts = self._prediction_times(ts)
        return self._as_solution(ts, self._path(ts))

    def band(self, ts: Any = None, *, level: float = 0.95) -> tuple[Solution, Solution]:
        """Pointwise confidence limits of `predict`, by the delta method.

        They bound the model's path at each time. Measurements scatter more widely.

        Args:
            ts: Times or dates, from the start of the series on. By default those of the samples.
            level: The confidence level.

        Returns:
            The lower limit and the upper limit.
        """
        self._require_unedited()
        check_level(level)
        ts = self._prediction_times(ts)
        low, high = self._path_band(ts, level).limits()
        return self._as_solution(ts, low), self._as_solution(ts, high)

    def forecast(
        self, ts: Any, given: Series | None = None, level: float = 0.95
    ) -> tuple[Solution, Solution, Solution]:
        """Forecast later measurements, with prediction limits.

        The limits allow for observation error, for any process noise, and for the uncertainty of
        the fitted values.

        Args:
            ts: Times or dates, from the end of the series on.
            given: With process noise, the series from whose end the forecast sets out. By default
                it is the fitted one. It is lined up with that by its dates and its unit of time,
                and numbers in `ts` count as its own times do.
            level: The share of measurements that should lie within the limits.

        Returns:
            The median, the lower limit and the upper limit.
        """
        self._require_unedited()
        check_level(level)
        if given is not None and not isinstance(given, Series):
            raise InputError(f"given must be a Series, not {type(given).__name__}.")
        series = self.series if given is None else given
        ts = to_series_time(series, ts)
        end = series.ts[-1]
        require(
            ts.ndim == 1 and ts.size > 0 and bool((np.isfinite(ts) & (ts >= end)).all()),
            f"A forecast needs a list of times from the end of the series, {end:g}, on. For "
            "earlier ones use predict, or pass a shorter series as given.",
        )

        system = self._sole_experiment("forecast").system
        to_model_time = conversion_of_given(series, self.series, system)
        model_ts = to_model_time(ts)
        if series is not self.series:
            series = dataclasses.replace(series, ts=to_model_time(series.ts), dates=None)
        steps = (model_ts.max() - series.ts[-1]) / self.dt
        require(steps < _MOST_FORECAST_STEPS, f"{ts.max():g} is too far ahead to forecast.")
        check_times(system, series.ts[0], model_ts.max())

        quantiles = self._forecast(model_ts, series, level)
        median, low, high = (self._as_solution(ts, x) for x in quantiles)
        return median, low, high

    def track(
        self, target: str | Callable[[Model], ArrayLike], ts: Any = None, *, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Follow a drifting value over time, or any function of the model as it drifts.

        `result.track(lambda m: jpk.threshold(m, hopf) - m.K)` gives the margin to a threshold.

        Args:
            target: The name of a drifting value, or a function from a model to one number.
            ts: Times or dates, from the start of the series on. By default those of the samples.
            level: The confidence level.

        Returns:
            The estimate at each time, its lower confidence limit and its upper one.

        Raises:
            JaxplanktonError: If the fit was made without `drifting`.
        """
        raise InputError('Nothing drifts in this fit. Fit with drifting=["K"], or use interval.')

    def _prediction_times(self, ts: Any) -> np.ndarray:
        """Check the user's times or dates, and turn them into numbers."""
        experiment = self._sole_experiment("prediction")
        ts = experiment.series.ts if ts is None else to_series_time(experiment.series, ts)
        start = experiment.knots[0]
        require(
            ts.ndim == 1 and ts.size > 0 and bool((np.isfinite(ts) & (ts >= start)).all()),
            f"The times must be a list of numbers from the start of the series, {start:g}, on.",
        )
        steps = (ts.max() - start) / self.dt
        require(steps < _MOST_PREDICTION_STEPS, f"{ts.max():g} is too far ahead to predict.")
        return ts

    def _run(self, ts: np.ndarray, with_jacobian: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """The columns at these times, and if asked their Jacobian in the unknowns' values."""
        experiment = self._sole_experiment("prediction")
        options = EvaluationOptions(self.dt)
        indices, tables = zip(*experiment.lay_out_times(ts), strict=True)
        runs = [
            experiment.predict(self._estimates[None], options, with_jacobian, times)
            for times in tables
        ]
        raise_on_failure(np.array([run.status for run in runs]), "The prediction")

        order = np.argsort(np.concatenate(indices))
        ys = np.concatenate([run.values[0] for run in runs])[order]
        jacobians = [run.jacobian[0] for run in runs if run.jacobian is not None]
        return ys, np.concatenate(jacobians)[order] if with_jacobian else None

    def _path(self, ts: np.ndarray) -> Float[np.ndarray, "times outputs"]:
        ys, _ = self._run(ts, with_jacobian=False)
        return ys

    def _path_band(self, ts: np.ndarray, level: float) -> ConfidenceBand:
        ys, jacobian = self._run(ts, with_jacobian=True)
        assert jacobian is not None
        in_coordinates = jacobian * self._unknowns.value_derivatives(self._optimum.u)
        half_width = self._uncertainty.half_width(in_coordinates, level)
        return ConfidenceBand(ys, half_width, np.array(self._first_experiment.positive))

    def _forecast(self, ts: np.ndarray, given: Series, level: float) -> Sequence[np.ndarray]:
        """The median and the limits: the band of the path, with observation error added to it."""
        require(
            given is self.series,
            "One trajectory does not depend on later samples, so it takes no other series as "
            "given. Fit with process_noise=True.",
        )
        self._warn_of_autocorrelation()
        has_log_errors = self._objective.errors.logarithmic
        noise = self.noise
        path = self._path_band(ts, level)

        levels = np.array([noise.get(name, 0.0) for name in self._first_experiment.columns])
        error_half_width = self._uncertainty.prediction_quantile(level) * levels
        if has_log_errors:
            error_half_width = error_half_width * path.values
        # Additive errors may take the measurement of a positive state below zero.
        logarithmic = path.logarithmic & ((levels == 0) | has_log_errors)
        band = ConfidenceBand(path.values, np.hypot(path.half_width, error_half_width), logarithmic)
        return path.values, *band.limits()

    def _as_solution(self, ts: np.ndarray, ys: np.ndarray) -> Solution:
        """Wrap outputs, which are the states, then the measures, then any drifting values."""
        system = System(self.model)
        names = *self._sole_experiment("prediction").measures, *self.drifting
        return Solution(
            model=system.model,
            ts=jnp.asarray(ts),
            ys=jnp.asarray(ys[:, : system.size]),
            status=jnp.asarray(Status.OK.value),
            xs=None,
            derived=dict(zip(names, map(jnp.asarray, ys.T[system.size :]), strict=False)),
            pools=(None,) * len(system.kernels),
            dt=self.dt,
            error=None,
            states=system.states,
        )

    # Intervals.

    def interval(
        self,
        target: str | Callable[[Model], ArrayLike],
        *,
        level: float = 0.95,
        method: Literal["curvature", "profile", "bootstrap"] | None = None,
        replicates: int = 200,
        seed: int = 0,
    ) -> tuple[float, float]:
        """A confidence interval for a fitted value, or for any function of the model.

        `result.interval(lambda m: jpk.threshold(m, hopf))` is one for a bifurcation threshold.
        Every method assumes that the model is right, and warns if the residuals say otherwise.

        Args:
            target: The name of a fitted value, or a function from a model to one number.
            level: The confidence level.
            method: `"curvature"` is the Wald interval, with the delta method for a function. It is
                quick, and right when the value is well determined. `"profile"` follows the profile
                likelihood, and respects bounds. `"bootstrap"` fits resampled data, or with process
                noise simulated data. The default is the curvature, or with process noise the
                profile.
            replicates: How many data sets the bootstrap fits.
            seed: The same seed gives the same bootstrap.

        Returns:
            The lower and the upper end.
        """
        self._require_unedited()
        check_level(level)
        method = method or self._default_interval_method
        index_of(method, _INTERVAL_METHODS, "method")
        check_count("replicates", replicates, 10, _MOST_REPLICATES)
        ends = self._interval(target, level, method, replicates, seed)
        self._warn_of_autocorrelation()
        return ends

    def profile(self, name: str, values: Any) -> Float[np.ndarray, " values"]:
        """The profile likelihood of a fitted value, which is held while the rest are fitted again.

        Args:
            name: The name of the fitted value.
            values: Those at which to hold it, within its bounds.

        Returns:
            The deviance at each: twice the log-likelihood that is lost against the optimum.
        """
        self._require_unedited()
        index = self._unknown_index(name)
        values = np.atleast_1d(np.asarray(values, float))
        item = self._unknowns.items[index]
        require(
            (values >= item.low) & (values <= item.high),
            f"The values must lie within the bounds of {name}, {item.low:g} to {item.high:g}.",
        )
        coordinates = self._unknowns.coordinates(values[:, None])[:, index]
        return profile_deviances(self._uncertainty, coordinate_quantity(index), coordinates)

    def _unknown_index(self, name: str) -> int:
        """The index of the unknown that a user names. A view of one series needs no label."""
        experiment = self._first_experiment
        name = canonical_name(name, experiment.system)
        labelled = name + experiment.suffix
        # The label of a numbered series would turn an array into one of its entries.
        is_array = len(expand_names([name], experiment.system)) > 1
        is_separate = len(self._in_view) == 1 and labelled in self.values and not is_array
        return self._unknowns.index(labelled if is_separate else name)

    def _interval(
        self,
        target: str | Callable[[Model], ArrayLike],
        level: float = 0.95,
        method: str = "curvature",
        replicates: int = 0,
        seed: int = 0,
    ) -> tuple[float, float]:
        """`interval`, without its checks and its warning."""
        uncertainty = self._uncertainty
        u = self._optimum.u
        if callable(target):
            quantity = model_quantity(target, self._experiment_for_model(), self._unknowns, u)
        else:
            quantity = coordinate_quantity(self._unknown_index(target))

        _, gradient = quantity.value_and_gradient(u)
        if method == "bootstrap":
            ends = bootstrap_interval(uncertainty, quantity, level, replicates, seed)
        elif not np.isfinite(gradient).all():
            raise InputError('The function has no derivative at the fit. Use method="bootstrap".')
        elif method == "profile" and gradient.any():
            ends = [profile_limit(uncertainty, quantity, side, level) for side in (-1, 1)]
        else:
            ends = uncertainty.wald_interval(quantity, level)

        if not callable(target):  # whose ends are coordinates
            ends = self._unknowns.values(np.asarray(ends)[:, None])[:, self._unknown_index(target)]
        low, high = ends
        return float(low), float(high)

    # The likelihood as a function.

    def log_likelihood(self, values: Mapping[str, ArrayLike] | None = None) -> Scalar:
        """The log-likelihood at other values, as a pure function for `jit`, `grad` and `vmap`.

        Priors and bounds play no part.

        Args:
            values: Replacements for any of the fitted `values`. The level of observation error is
                named `"noise.x"` for one column, or `"noise"` for all.

        Returns:
            The log-likelihood, which is minus infinity where the model fails.
        """
        self._require_unedited()
        vector = jnp.asarray(self._estimates)
        noise = jnp.asarray(self._uncertainty.residual_scales)
        samples_of = {f"noise.{name}": i for name, i in self._samples_by_column().items()}
        samples_of["noise"] = np.concatenate(list(samples_of.values()))

        # In sorted order, a general name is applied before the specific ones that it covers.
        for name, value in sorted((values or {}).items(), key=lambda item: item[0]):
            if name in samples_of:
                noise = jnp.where(np.isin(np.arange(noise.size), samples_of[name]), value, noise)
            else:
                vector = self._with_value(vector, name, value)
        return self._trajectory_log_likelihood(vector, noise)

    @functools.cached_property
    def _trajectory_log_likelihood(self) -> Callable[[Array, Array], Array]:
        return trajectory_log_likelihood(self._objective, self.dt, self._optimum.u)

    def _with_value(self, vector: Array, name: str, value: ArrayLike) -> Array:
        """Replace one unknown in the vector of all values, or all the entries of an array."""
        system = self._first_experiment.system
        names = expand_names([canonical_name(name, system)], system)
        indices = [self._unknown_index(entry) for entry in names]
        require(np.size(value) in (1, len(indices)), f"{name} takes {len(indices)} values.")
        return vector.at[np.array(indices)].set(jnp.ravel(jnp.asarray(value, float)))

    # Output.

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain data, ready for JSON.

        Returns:
            What `summary` shows. Under `"values"` each fitted value has its `estimate`, the `low`
            and `high` ends of its 95% interval from the curvature, and its `flags`.
        """
        flags = flags_by_name(self._uncertainty)
        entries = {}
        for name, value in self.values.items():
            low, high = self._interval(name)
            entries[name] = {"estimate": value, "low": low, "high": high, "flags": flags[name]}

        is_in_view = self._sample_is_in_view
        return {
            "model": self._first_experiment.system.name,
            "values": entries,
            "errors": self.errors,
            "noise": self.noise,
            "samples": int(is_in_view.sum()),
            "censored": int(self._objective.samples.censored[is_in_view].sum()),
            "left_out": self.left_out,
            "segments": sum(experiment.knots.size for experiment in self._experiments),
            "rmse": self.rmse,
            "rmse_of_constant": self._rmse_of_constant(),
            "forecast_rmse": self.forecast_rmse,
            "log_likelihood": self._maximum_log_likelihood,
            "aic": self.aic,
            "dt": self.dt,
            "notes": fit_notes(self._uncertainty, self._optimum.loss_gaps),
            "warnings": self.warnings,
        }

    def _rmse_of_constant(self) -> float:
        """The log error of predicting each column by its geometric mean, as a baseline."""
        objective = self._objective
        predicted = np.zeros(objective.samples.t.size)
        for indices in self._samples_by_column().values():
            values = objective.samples.value[indices]
            logs = np.log(values[values > 0])
            predicted[indices] = objective.errors.transform(np.exp(logs.sum() / max(logs.size, 1)))
        return log_rmse(objective, predicted, self._sample_is_in_view)

    def summary(self) -> str:
        """A report of the fit.

        Returns:
            The estimates with their 95% intervals, the errors and any warnings, as text.
        """
        return format_summary(self.to_dict())

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the whole fit, with its data, as JSON for `load_fit`.

        Args:
            path: The file to write.
            overwrite: Whether to replace a file that exists.
        """
        self._require_unedited()
        save_record(self._record, path, overwrite=overwrite)
