"""Why a run with known values has failed, and what it cannot vouch for where it has not.

Stiffness is told from the Jacobian: an explicit method is stable only while the step times the
fastest rate of decay is below a constant, which for RK4 is about 2.8.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._core import (
    AnyArray,
    Flag,
    JaxplanktonError,
    Scalar,
    Status,
    columns_by_name,
    format_assignments,
    warn,
)
from ..._solve import spectral_radius_bound
from ..._system import LagLaw, States, System
from .._sampled_run import RunDiagnostics, SampledRun
from .._single_precision import check_single_precision
from .._state_jumps import has_unlocated_switches
from .._steppers import AbstractIntegrator
from .._underflow import is_scarce
from ._trial_runs import PROBE_SHARES, Trial, TrialRuns

_RK4_STABILITY_LIMIT = 2.8
# A blow-up is looked at again with a step that is so much shorter, within so many steps.
_REFINEMENT = 64
_MAX_REFINED_STEPS = 2**22
# The cube of the number of states, summed over the Jacobians that are taken.
_MAX_JACOBIAN_WORK = 10**8


class StiffnessError(JaxplanktonError):
    """An explicit solver has run out of steps, whose length a fast decay had set."""


class ChatterError(JaxplanktonError):
    """An adaptive solver has run out of steps among jumps in the state that it does not locate."""


class CheckedRun(NamedTuple):
    """A run that has succeeded.

    Attributes:
        run: At the user's times.
        dt: Its step; None for an adaptive solver.
        error: Its estimated relative error; None where no estimate was made.
    """

    run: SampledRun
    dt: ArrayLike | None
    error: float | None


def checked_run(
    trials: TrialRuns, trial: Trial, dt: float | None, error: float | None
) -> CheckedRun:
    """Raise if the trial has failed, and warn of errors that no comparison of two runs shows."""
    check_single_precision(
        trials.system, trials.ts[0] + trials.span * PROBE_SHARES, trial.at_probes
    )
    raise_if_failed(trials, trial, fixed_step=dt is not None)
    if trials.limits.layout.points is None:
        positivity = trial.diagnostics.positivity
        ys = trial.at_all_times
        warn_of_troughs(
            trials.system,
            rounded=positivity.loses_digits & is_scarce(ys.min(0), ys.max(0)),
            regrown=trial.diagnostics.regrown & ~positivity.is_proportional,
        )
    return CheckedRun(trial.run, dt, error)


# Rates and stiffness.


def _jacobians(system: System, t: Scalar, y: States) -> tuple[Array, Array]:
    """The derivatives of the rates in the present state, and in the past one."""

    def rates(now: States, past: States) -> States:
        return system.stacked_rates(t, now, system.inflow_vectors(past))

    return jax.jacfwd(rates, (0, 1))(y, y)


def fastest_rate(system: System, t: Scalar, y: States) -> Scalar:
    """A bound on the rates of the linearised system that hardly depends on the states' units.

    It bounds the spectral radius of the sum of the absolute Jacobians, in the present and the past.
    """
    in_present, in_past = _jacobians(system, t, y)
    return jnp.nan_to_num(
        spectral_radius_bound(jnp.abs(in_present) + jnp.abs(in_past), 5), posinf=0.0
    )


def is_stability_limited(stepper: AbstractIntegrator, state: PyTree) -> Flag:
    """Whether an adaptive solver's steps are about as long as an explicit one's can be."""
    system = stepper.vector_field.system
    y = system.arrangement.stack(stepper.vector_field.reported(stepper.variables(state)).y)
    return fastest_rate(system, stepper.time(state), y) * stepper.step_length(state) > 1


_present_jacobians = jax.jit(jax.vmap(lambda *args: _jacobians(*args)[0], (None, 0, 0)))
_fastest_rates = jax.jit(jax.vmap(fastest_rate, (None, 0, 0)))
_steady_rates = jax.jit(System.steady_rates)


def _affordable_samples(ts: AnyArray, ys: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The samples at the first point in space, thinned out where a Jacobian is costly."""
    every = 1 + len(ts) * ys.shape[1] ** 3 // _MAX_JACOBIAN_WORK
    return ts[::every], ys.reshape(*ys.shape[:2], -1)[::every, :, 0]


def fastest_decay(system: System, ts: AnyArray, ys: AnyArray) -> float:
    """The largest rate of decay among the eigenvalues of the Jacobian, along a run."""
    jacobians = np.asarray(_present_jacobians(system, *_affordable_samples(ts, ys)))
    is_usable = (np.abs(jacobians) < 1e200).all((1, 2))
    return float(np.max(-np.linalg.eigvals(jacobians[is_usable]).real, initial=0))


def usual_rate(trials: TrialRuns, trial: Trial) -> float:
    """The `fastest_rate` that a run keeps below for four fifths of its time."""
    ts, ys = _affordable_samples(trials.span * PROBE_SHARES, trial.at_probes)
    rates = np.asarray(_fastest_rates(trials.system, trials.ts[0] + ts, ys))
    evenly_spaced = np.interp(np.linspace(0, trials.span, 512), ts, rates)
    return float(np.quantile(evenly_spaced, 0.8))


def _decay_before_blow_up(trials: TrialRuns, when: float, dt: float) -> float:
    """The `fastest_decay` up to a blow-up, from a far finer run. A stiff model's gets past it."""
    t0 = trials.ts[0]
    end = min(t0 + 1.5 * (when - t0), trials.ts[-1])
    shorter = dataclasses.replace(trials, ts=np.array([t0, end]))
    fine_step = max(min(dt, shorter.span) / _REFINEMENT, shorter.span / _MAX_REFINED_STEPS)
    trial = shorter.with_step(fine_step)
    if trial.run.status != Status.OK:
        # Rates grow without bound next to a true blow-up.
        trial.at_probes[0.8 * trial.blow_up_share < PROBE_SHARES] = np.nan
    return fastest_decay(trials.system, t0 + shorter.span * PROBE_SHARES, trial.at_probes)


def stiffness_message(trials: TrialRuns, trial: Trial) -> str | None:
    """How a run of RK4 that blew up is stiff, or None if it is not."""
    dt = float(trial.diagnostics.last_step)
    rate = _decay_before_blow_up(trials, trials.ts[0] + trials.span * trial.blow_up_share, dt)
    if rate * dt < 1:
        return None
    return (
        f"the model is too stiff for a step of {dt:.3g}. A state relaxes at a rate of {rate:.3g}, "
        f"so the step must be below {_RK4_STABILITY_LIMIT / rate:.2g}, and the run takes "
        f"{trials.span * rate / _RK4_STABILITY_LIMIT:.1g} steps, or more if the rate grows later. "
        "Pass such a dt, or write that state as a function of the others"
    )


# Errors.


def _format_state(system: System, y: AnyArray) -> str:
    return format_assignments(columns_by_name(system.states, y))


def _invalid_delay_message(system: System, t0: float, diagnostics: RunDiagnostics) -> str:
    t = t0 + float(diagnostics.t)
    y = system.arrangement.split(jnp.asarray(diagnostics.y))
    where = f"near t = {t:.6g}, where {_format_state(system, diagnostics.y)}"
    for index, law in enumerate(system.align_with_kernels(system.delay_laws(t, y))):
        if isinstance(law, LagLaw) and law.delay < 0:
            return (
                f"Delay {index} of {system.name} is negative {where}, so it would read the future."
            )
    if not system.maturation_kernels:
        return f"A lag of {system.name} turns negative {where}, so it would read the future."
    if not diagnostics.t:
        where = "at the start, or in the history"
    or_lag = ", or a lag negative," if system.variable_lag_kernels else ""
    return (
        f"A rate of development of {system.name} is not positive{or_lag} {where}. It may be as "
        "small as need be, so where development stops, use jnp.maximum(rate, 1e-12)."
    )


def _out_of_steps_error(system: System, trial: Trial) -> JaxplanktonError:
    diagnostics = trial.diagnostics
    stopped = f"The solver ran out of steps at t = {diagnostics.t:.4g}"
    if system.maturation_kernels:
        return JaxplanktonError(
            f"{stopped}: development takes far less time than a step, and cuts each one short. "
            "Pass a dt below the shortest delay."
        )
    if system.variable_lag_kernels:
        return JaxplanktonError(
            f"{stopped}: the lags meet breakpoints without end, as two do that come to rest on "
            "different jumps of the past. Smooth those jumps, such as a pulse or a step in the "
            "history."
        )
    rate = fastest_decay(system, diagnostics.t[None], diagnostics.y[None])
    if rate * diagnostics.last_step > 1:
        return StiffnessError(
            f"{stopped}, where the model is stiff: a state relaxes at a rate of {rate:.3g}. Leave "
            "out solver and max_steps, or pass a stiff solver such as diffrax.Kvaerno5()."
        )
    stopped += f", with steps of {diagnostics.last_step:.2g}"
    if trial.run.has_lost_derivative or has_unlocated_switches(system):
        return ChatterError(f"{stopped}. The state may be caught at a jump of rhs: pass dt.")
    return JaxplanktonError(f"{stopped}. Raise max_steps or rtol.")


def raise_if_failed(trials: TrialRuns, trial: Trial, *, fixed_step: bool) -> None:
    """Raise an error that names the cause, unless the trial has succeeded."""
    system = trials.system
    t0 = trials.ts[0]
    if trial.run.status == Status.OK:
        return
    if trial.run.status == Status.INVALID_DELAY:
        raise JaxplanktonError(_invalid_delay_message(system, t0, trial.diagnostics))

    start = trial.at_probes[0].reshape(system.size, -1)[:, 0]
    is_finite = np.isfinite(_steady_rates(system, start, t0))
    if not is_finite.all():
        raise JaxplanktonError(
            f"The rate of {system.states[is_finite.argmin()]!r} is not finite at the start, where "
            f"{_format_state(system, start)}. Look in rhs for a division by zero, or "
            "a logarithm or a root of a state that is not positive."
        )

    if trial.run.status == Status.BLEW_UP:
        cause = stiffness_message(trials, trial) if fixed_step else None
        raise JaxplanktonError(
            f"The simulation blew up near t = {t0 + trials.span * trial.blow_up_share:.4g}: "
            f"{cause or 'the solution grows without bound, or rhs stops being a number there'}."
        )
    raise _out_of_steps_error(system, trial)


# Warnings.


def rounding_message(system: System, name: str) -> str:
    """What is said of a state whose rate loses its digits to cancellation."""
    return (
        f"Rounding in {system.name}.rhs limits the accuracy of {name!r} in its trough. A "
        "difference of nearly equal numbers loses a term in the scarce state; write that term as a "
        "product with the state"
    )


def warn_of_troughs(system: System, rounded: AnyArray, regrown: AnyArray) -> None:
    """Warn of the states whose troughs are not accurate.

    Args:
        system: Names the states.
        rounded: Marks those that have a trough in which their rate loses its digits.
        regrown: Marks those that grew back from below the underflow floor, and whose rate there is
            not in proportion to them.
    """
    for name in itertools.compress(system.states, rounded):
        warn(f"{rounding_message(system, name)}.")
    for name in itertools.compress(system.states, regrown):
        warn(
            f"{name!r} falls below the smallest numbers and comes back. Its rate there depends on "
            "other values that are as small, so the time of its return is not to be trusted."
        )
