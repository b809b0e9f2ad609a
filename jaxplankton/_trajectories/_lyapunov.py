"""`lyapunov`: the Lyapunov exponents of a run and their errors.

`_benettin.py` measures the growth of perturbations. This file turns that growth into estimates.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._backend import concrete_value, on_suitable_device
from .._core import (
    Flag,
    JaxplanktonError,
    Result,
    Scalar,
    Status,
    TableContents,
    as_floats,
    check_count,
    first_failure,
    nan_unless,
    require,
    warn,
)
from .._run import JUMP_IN_STATE_MESSAGE, STEP_TOLERANCE, TOO_STEEP_MESSAGE, RunLimits
from .._system import History, HistoryLike, Model, System, as_history, longest_initial_delay, lower
from ._benettin import ERROR_BATCHES, RECORDED_INTERVALS, TangentGrowth, tangent_growth
from ._long_run import LongRun, LongRunOutcome, plan_long_run

_MAX_EXPONENTS = 64
# For a random walk, a fitted slope has 6/5 of the variance of the slope between its two ends.
_SLOPE_VARIANCE_RATIO = 1.2


class Lyapunov(Result, eqx.Module):
    """The leading Lyapunov exponents of a run, as `lyapunov` returns them.

    `to_dataframe()` has a row for each exponent, with the columns `exponent` and `error`.

    Attributes:
        exponents: the exponents, largest first, per unit of the model's time and to base e.
        errors: their standard errors, from the scatter between parts of the run. The error that
            the step causes in a fast exponent is added.
        ts: the times of the rows of `running`.
        running: the plain average growth rates up to each of those times, with axes (time,
            exponent). Plot them to see whether the run was long enough.
        dt: the step size, which is shorter than a given one that was too coarse.
        status: a `Status` number, which is 0 for success.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        result = jpk.lyapunov(model, None, t1=1000, transient=200, dt=0.1)
        print(result.exponents[0], result.errors[0])
        ```
    """

    exponents: Float[Array, " n"]
    errors: Float[Array, " n"]
    ts: Float[Array, " times"]
    running: Float[Array, "times n"]
    dt: Scalar
    status: Int[Array, ""]

    def _table(self) -> TableContents:
        self._require_single()
        return {"exponent": np.asarray(self.exponents), "error": np.asarray(self.errors)}

    def _text(self) -> str:
        pairs = zip(np.asarray(self.exponents), np.asarray(self.errors), strict=True)
        values = ", ".join(f"{exponent:.4g} +/- {error:.1g}" for exponent, error in pairs)
        return f"Lyapunov exponents: {values}"


class _ExponentEstimates(NamedTuple):
    """The fields of `Lyapunov` that become NaN if the run fails."""

    exponents: Float[Array, " n"]
    errors: Float[Array, " n"]
    ts: Float[Array, " times"]
    running: Float[Array, "times n"]


def _standard_errors(growth: TangentGrowth, exponents: Array, dt: Scalar) -> Array:
    """Estimate the errors of the exponents by the method of batch means, and add that of RK4."""
    per_batch = RECORDED_INTERVALS // ERROR_BATCHES
    batch_growth = jnp.diff(growth.log_growth[::per_batch], axis=0)
    batch_rates = batch_growth / jnp.diff(growth.ts[::per_batch])[:, None]
    sampling_error = batch_rates.std(0, ddof=1) * (_SLOPE_VARIANCE_RATIO / ERROR_BATCHES) ** 0.5
    step_error = jnp.abs(exponents) * (exponents * dt) ** 4 / 100  # as in a pure decay
    return sampling_error + step_error


def _refuse_if(flag: Flag | None, cause: str) -> None:
    if flag is not None and concrete_value(flag):
        raise JaxplanktonError(f"The exponents cannot be computed, since {cause}.")


def _estimate_exponents(
    long_run: LongRun, n: int, longest_step: Scalar
) -> LongRunOutcome[_ExponentEstimates]:
    """Find the `n` leading exponents, as least-squares slopes of the growth."""
    # A conserved total adds an exponent, which no perturbation at a fixed total excites. So one
    # more is computed, and that one is dropped.
    has_total = long_run.system.balance_index is not None
    growth = tangent_growth(long_run, n + has_total)
    ts = growth.ts

    # A fitted slope is free of the oscillation within a cycle, which a plain average keeps in its
    # two ends.
    centred = ts - ts.mean()
    exponents = centred @ growth.log_growth / (centred @ centred)
    errors = _standard_errors(growth, exponents, long_run.dt)
    running = growth.log_growth[1:] / (ts[1:, None] - ts[0] + 1e-300)

    # The exponent of the total is zero, or minus the mortality where counted juveniles die.
    mortality = growth.juvenile_mortality
    closeness_rank = jnp.argsort(jnp.argsort(jnp.abs(exponents + mortality)))
    is_of_total = has_total & (closeness_rank == 0)

    # A cycle's period depends on the total. So in a finite run, the zero exponents of the total
    # and of the phase err in opposite ways, and the first corrects the second.
    bias = jnp.sum(jnp.where(is_of_total & (mortality == 0), exponents, 0))
    is_of_phase = (closeness_rank == 1) & (jnp.abs(exponents + bias) < jnp.abs(bias))
    exponents += jnp.where(is_of_phase, bias, 0)

    order = jnp.argsort(jnp.where(is_of_total, jnp.inf, -exponents))[:n]
    estimates = _ExponentEstimates(
        exponents=exponents[order], errors=errors[order], ts=ts[1:], running=running[:, order]
    )
    excess = growth.excess
    if excess is not None:
        # The modes of the delays show in neither the run nor the Jacobian.
        shortest_time = jnp.minimum(longest_step, 0.5 / jnp.abs(estimates.exponents).max())
        excess = excess._replace(factor=jnp.maximum(excess.factor, long_run.dt / shortest_time))
    return LongRunOutcome(
        values=estimates,
        status=growth.status,
        dt=long_run.dt,
        excess=excess,
        is_too_steep=growth.is_too_steep,
    )


def _exponents_agree(coarse: _ExponentEstimates, fine: _ExponentEstimates) -> Flag:
    allowed = STEP_TOLERANCE * jnp.abs(fine.exponents) + 2 * fine.errors
    return (jnp.abs(coarse.exponents - fine.exponents) <= allowed).all()


def _step_for_delay_modes(system: System, history: History, extra: int) -> ArrayLike:
    """Return the longest step that resolves `extra` exponents more than there are states.

    Those exponents belong to the delays, and their modes are fast however smooth the run is.
    """
    if extra <= 0:
        return math.inf
    variable_delay = longest_initial_delay(system, history) if system.variable_kernels else 0
    longest_lag = jnp.max(jnp.array([variable_delay, *system.lags()]))
    pool_times = [kernel.mean / kernel.shape for kernel in system.gamma_kernels]
    drain_times = jnp.array([jnp.inf, *pool_times])

    # The k-th characteristic root of a lag has a frequency of about pi k / lag. The modes of
    # faster pools come after all of those, so pools set the step only where there is no lag.
    for_lag = longest_lag / (4 * (math.pi * extra + 3))
    for_pools = jnp.where(drain_times > 0, drain_times, jnp.inf).min() / 4
    return jnp.where(longest_lag > 0, for_lag, for_pools)


@on_suitable_device
def lyapunov(
    model: Model,
    history: HistoryLike | None,
    *,
    t1: float,
    transient: float,
    n: int = 1,
    dt: float | None = None,
    max_delay: float | None = None,
    max_shape: float | None = None,
) -> Lyapunov:
    """Compute the leading Lyapunov exponents of a run, by Benettin's QR method.

    An exponent is the mean rate at which a small disturbance grows. A positive one means chaos,
    the largest is zero on a stable cycle, and all are negative at a stable equilibrium. With a
    conserved total the exponents hold at that total, and with diffusion they hold for uniform
    disturbances.

    It works under `jit` and `vmap`, where a member that fails has NaN values and a nonzero
    `.status` instead of raising an error.

    Args:
        model: the model.
        history: the state up to time 0, in any form that `simulate` takes. None is the model's
            default.
        t1: the end of the run, which starts at 0.
        transient: the time from which growth is measured. It should let the run reach its
            attractor. Unless a delay is variable, a shorter one is raised to about three times the
            longest lag.
        n: the number of exponents, at most 64. Only a model with delays has more exponents than
            states.
        dt: the fixed step size, which is halved if it proves too coarse. Left out, trial runs
            choose it. Both hold under `jit` and `vmap` too.
        max_delay: the longest delay other than a gamma one, where `jit` or `vmap` hides it. See
            `simulate`.
        max_shape: the largest shape of a gamma delay, where `jit` or `vmap` hides it. The default
            is 8.

    Returns:
        A `Lyapunov`, with the exponents and their standard errors.

    Raises:
        JaxplanktonError: if an argument is invalid, if the run fails, or if it crosses a state at
            which `rhs` jumps.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        print(jpk.lyapunov(model, None, t1=1000, transient=200, dt=0.1))  # near 0: a cycle
        ```
    """
    check_count("n", n, 1, _MAX_EXPONENTS)
    system = lower(model)
    free_states = system.size - (system.balance_index is not None)
    require(
        bool(system.kernels) or n <= free_states,
        f"{system.name} has only {free_states} exponents.",
    )

    limits = RunLimits(max_delay, max_shape)
    longest_step = _step_for_delay_modes(system, as_history(system, history), n - free_states)
    long_run = plan_long_run(system, history, t1, transient, dt, limits, longest_step=longest_step)
    if dt is not None and concrete_value(long_run.dt > 4 * longest_step):
        warn(
            f"dt = {concrete_value(dt):g} is too coarse for the last of {n} exponents, which "
            "belong to the delays, so shorter steps are tried too. To save those runs, use at most "
            f"{concrete_value(longest_step):.2g}, or leave it out."
        )

    jumps = long_run.crosses_jump()
    _refuse_if(jumps, JUMP_IN_STATE_MESSAGE)
    estimates, status, step, _, is_too_steep = long_run.with_jump_detector().evaluate(
        _estimate_exponents,
        int(n),
        as_floats(longest_step),
        agree=_exponents_agree,
        activity="Computing the Lyapunov exponents",
        jumps=jumps,
    )
    _refuse_if(is_too_steep, TOO_STEEP_MESSAGE)
    # The derivative of a step misses what a jump does to a tangent.
    for is_missed in jax.tree.leaves((jumps, is_too_steep)):
        status = first_failure((~is_missed, Status.SINGULAR), after=status)
        estimates = nan_unless(~is_missed, estimates)

    return Lyapunov(
        exponents=estimates.exponents,
        errors=estimates.errors,
        ts=estimates.ts,
        running=estimates.running,
        dt=jnp.asarray(step),
        status=status,
    )
