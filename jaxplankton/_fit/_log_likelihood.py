"""The log-likelihood of a finished fit as a pure JAX function, for users' samplers and optimisers.

The objectives compute the same likelihoods in NumPy for the search. These versions work under
`jit`, `grad` and `vmap`. They take values and not coordinates, and they omit priors and bounds.
Where the model fails they are minus infinity with a zero gradient, so that a sampler can step back.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._backend import call_as_primitive
from .._core import Status, standard_promotion
from ._experiment import Experiment
from ._filter_objective import FilterObjective
from ._multiple_shooting import SegmentCoupling, ShootingMember, shoot, shoot_with_tangents
from ._objective import Objective


def log_jacobian(objective: Objective) -> float:
    """The term that turns a density on the scale of the errors into one in the measurements.

    With it, fits under different kinds of errors can be compared by their AIC.
    """
    exact = objective.data.observed[0, ~objective.samples.censored]
    return -float(exact.sum()) if objective.errors.logarithmic else 0.0


def _prediction_function(
    experiment: Experiment, dt: float, fitted_values: np.ndarray
) -> Callable[[Array], Array]:
    """The function from a run's inputs to its columns at the series' times; NaN if it fails.

    Its derivative rule forms the Jacobian in forward mode, which runs as one fused loop whichever
    mode the caller uses.
    """
    problem = experiment.shooting_problem
    times = experiment.sample_times
    with jax.ensure_compile_time_eval():
        plan = experiment.plan_for_longer_delays(experiment.system_at(fitted_values), dt)
    free = experiment.free_inputs
    at_samples = (..., times.segment, times.position, slice(None))

    def member(inputs: Array) -> ShootingMember:
        return ShootingMember(
            inputs=inputs,
            ts=times.ts,
            restart=np.ones(len(times.ts), bool),
            coupling=SegmentCoupling.EXACT.value,
            dt=dt,
        )

    @jax.custom_jvp
    def predict(inputs: Array) -> Array:
        ys, _ = shoot(problem, member(inputs), plan)
        return ys[at_samples]

    @predict.defjvp
    @standard_promotion()
    def predict_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (inputs,) = primals
        (tangent,) = tangents
        directions = jnp.asarray(np.eye(inputs.size)[free])
        ys, status, jacobian = shoot_with_tangents(problem, member(inputs), directions, plan)
        jacobian = jnp.where(status == Status.OK, cast(Array, jacobian), 0)[at_samples]
        return ys[at_samples], jnp.tensordot(tangent[free], jacobian, 1)

    return predict


def trajectory_log_likelihood(
    objective: Objective, dt: float, u: np.ndarray
) -> Callable[[Array, Array], Array]:
    """The log-likelihood without process noise, of the unknowns' values and each sample's noise.

    The delays at the coordinates `u` decide how much past a run has room for.
    """
    samples = objective.samples
    errors = objective.errors
    observed = objective.data.observed[0]
    fitted_values = objective.unknowns.values(u)
    predictors = [_prediction_function(x, dt, fitted_values) for x in objective.experiments]

    def predict_series(number: int, values: Array) -> Array:
        experiment = objective.experiments[number]
        slots = experiment.slots(values, jnp)
        first_scale = -len(experiment.columns)
        in_series = samples.experiment == number
        columns = samples.column[in_series]
        ys = predictors[number](slots[:first_scale])[samples.row[in_series], columns]
        scales = slots[first_scale:][columns]
        # `nan_to_num` keeps the NaN of a failed run out of the derivative in the scales.
        return jnp.where(jnp.isfinite(ys), scales * jnp.nan_to_num(ys), jnp.nan)

    def log_likelihood(values: Float[Array, " unknowns"], noise: Float[Array, " samples"]) -> Array:
        predicted = jnp.concatenate([predict_series(i, values) for i in range(len(predictors))])
        ok = ((predicted > 0) if errors.logarithmic else jnp.isfinite(predicted)) & (noise > 0)
        predicted = jnp.where(ok, predicted, 1)
        noise = jnp.where(ok, noise, 1)

        r = (observed - errors.transform(predicted, jnp)) / noise
        total = errors.log_likelihoods(r, noise, samples.censored, jnp).sum()
        return jnp.where(ok.all(), total + log_jacobian(objective), -jnp.inf)

    # As a primitive, so that its loops are fused under the sampler's gradient too.
    return jax.jit(
        lambda values, noise: call_as_primitive(
            log_likelihood, values, noise, sequential_on_cpu=True
        )
    )


def filter_log_likelihood(objective: FilterObjective, dt: float) -> Callable[[Array], Array]:
    """The log-likelihood with process noise, of the unknowns' values, which include the noise."""
    # Cached properties are read here, so that they are not first computed within a trace.
    prepared = [(x, x.problem, x.padded_samples) for x in objective.filters]
    levels = np.flatnonzero(objective.unknowns.is_noise_level)

    def sum_over_series(values: Array) -> Array:
        total = jnp.where((values[levels] >= 0).all(), log_jacobian(objective), -jnp.inf)
        for series_filter, problem, (filter_samples, _) in prepared:
            inputs = series_filter.inputs(values, jnp)
            innovations, status = problem.innovations(inputs, filter_samples, jnp.asarray(dt))
            total += jnp.where(status == Status.OK, innovations.log_likelihood.sum(), -jnp.inf)
        return total

    @jax.custom_jvp
    def log_likelihood(values: Array) -> Array:
        return sum_over_series(values)

    @log_likelihood.defjvp
    @standard_promotion()
    def log_likelihood_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (values,) = primals
        (tangent,) = tangents

        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(sum_over_series, (values,), (direction,))

        # Forward mode, a direction at a time: the filter's loops have no bound for reverse mode.
        totals, gradient = lax.map(along, jnp.eye(values.size))
        return totals[0], jnp.where(jnp.isfinite(totals), gradient, 0) @ tangent

    return jax.jit(lambda values: call_as_primitive(log_likelihood, values, sequential_on_cpu=True))
