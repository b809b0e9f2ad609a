"""Runs with known values, made on the host's demand, that can be compared with each other.

Each is also sampled at probes of its own, so that the choice of a step does not depend on the times
that the user asks for.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from ..._backend import (
    LEAN_COMPILER_OPTIONS,
    fuse_loops,
    is_long_run,
    lean_jit,
    run_interruptibly,
    wait_until_ready,
)
from ..._core import InputError, Status, lazy_progress_bar, next_power_of_two, raise_on_failure
from ..._system import History, System, check_history, check_times
from .._noise import Noise
from .._plan import RunLimits, RunPlan, plan_for, retry_plan
from .._sampled_run import RunDiagnostics, SampledRun, sampled_run
from .._steppers import AbstractMethod, FixedStep
from .._underflow import underflow_floor

# The probes, as shares of the run. They crowd towards the start, where a transient may be brief.
PROBE_SHARES = np.union1d(np.linspace(0, 1, 512), np.geomspace(1e-7, 1e-2, 64))

# Sizes are rounded up to at least these, so that other values seldom compile again.
_MIN_TIMES = 2048
_MIN_LINKS = 4
_MIN_ROWS = 4096
_MIN_ROWS_IN_SPACE = 1024
_MIN_ROWS_FOR_VARIABLE_DELAYS = 2**15

# A run with one of these statuses is returned, since another method may cure such a failure.
_RETURNED_STATUSES = (Status.OK, Status.BLEW_UP, Status.TOO_MANY_STEPS, Status.INVALID_DELAY)

_compiled_run = lean_jit()(fuse_loops(sampled_run))


def relative_difference(
    coarse: Float[np.ndarray, "times states *space"],
    fine: Float[np.ndarray, "times states *space"],
    stays_positive: np.ndarray,
) -> float:
    """The largest difference between two runs, against the size of the state at that time.

    So a trough counts as much as a peak. That size has a lower limit, except in a state that the
    equations keep positive, whose troughs count at any depth.
    """
    if not (np.isfinite(coarse).all() and np.isfinite(fine).all()):
        return math.inf
    in_space = fine.ndim > 2
    axes = (0, *range(2, fine.ndim))
    size = np.abs(fine)
    peak = size.max(axes, keepdims=True)

    # A state that changes its sign is measured against its peak. In space the modes share their
    # rounding errors, so a trough cannot be as deep.
    changes_sign = (fine.min(axes, keepdims=True) < 0) & (fine.max(axes, keepdims=True) > 0)
    min_size = np.where(changes_sign, 1.0, 1e-6 if in_space else 1e-12) * peak
    min_size = np.maximum(min_size, 1e-24 * peak.max())
    if not in_space:
        min_size = np.where(stays_positive & (fine.min(0) >= 0), 0, min_size)

    # A state that starts from nothing cannot be measured against itself before it has risen.
    is_rising = (fine[:1] == 0) & (np.maximum.accumulate(size) < 1e-3 * peak)
    min_size = np.where(is_rising, 1e-3 * peak, min_size)
    min_size = np.maximum(min_size, 1e6 * underflow_floor(fine.dtype))
    return float((np.abs(coarse - fine) / np.maximum(size, min_size)).max())


class Trial(NamedTuple):
    """One run.

    Attributes:
        run: At the user's times.
        at_probes: Its states at the probes.
        at_all_times: Its states at the user's times, and then at the probes.
    """

    run: SampledRun
    at_probes: Float[np.ndarray, "probes states *space"]
    at_all_times: Float[np.ndarray, "times+probes states *space"]

    @property
    def diagnostics(self) -> RunDiagnostics:
        return cast(RunDiagnostics, self.run.diagnostics)

    @property
    def blow_up_share(self) -> float:
        """The share of the run at which a probe first shows it not to be finite; 1 if none does."""
        is_finite = np.isfinite(self.at_probes).reshape(PROBE_SHARES.size, -1).all(1)
        return float(PROBE_SHARES[~is_finite].min(initial=1))

    def has_same_invalid_delay(self, other: "Trial", within: float) -> bool:
        """Whether both meet an impossible delay at the same time, so that no step is to blame."""
        both_do = self.run.status == other.run.status == Status.INVALID_DELAY
        return bool(both_do and abs(self.diagnostics.t - other.diagnostics.t) <= within)

    def difference_from(self, finer: "Trial") -> float:
        """The `relative_difference` at the probes.

        The user's times count only where they show a far larger one, as in a brief event between
        two probes.
        """
        stays_positive = finer.diagnostics.positivity.stays_positive
        at_probes = relative_difference(self.at_probes, finer.at_probes, stays_positive)
        at_all_times = relative_difference(self.at_all_times, finer.at_all_times, stays_positive)
        return max(at_probes, at_all_times / 4)


@dataclasses.dataclass
class TrialRuns:
    """A run whose values are known, to be tried with one method after another.

    `extended_range`, `rows` and `watches_switches` remember what an earlier trial turned out to
    need, so that the next is not run twice as well.
    """

    system: System
    history: History
    ts: Float[np.ndarray, " times"]
    limits: RunLimits
    noise: Noise | None = None
    progress: bool | None = False
    extended_range: bool = False
    rows: int = 0
    watches_switches: bool = True

    @property
    def span(self) -> float:
        return float(self.ts[-1] - self.ts[0])

    def with_step(self, dt: float) -> Trial:
        """The run of RK4 with this step."""
        return self.with_method(FixedStep(np.asarray(dt, float), self.noise), float(dt))

    def with_method(self, method: AbstractMethod, dt: float | None = None) -> Trial:
        """The run with this method. It raises only for a fault in the user's call."""
        plan = self._plan(dt)
        count = self.ts.size + PROBE_SHARES.size
        times = np.full(max(next_power_of_two(count), _MIN_TIMES), self.ts[-1])
        probes = np.minimum(self.ts[0] + self.span * PROBE_SHARES, self.ts[-1])
        times[:count] = np.append(self.ts, probes)

        run = self._run(times, method, dt, plan)
        while (plan := retry_plan(int(run.status), plan, self.system)) is not None:
            self.extended_range = plan.extended_range
            self.rows = plan.rows
            self.watches_switches = plan.watches_switches
            run = self._run(times, method, dt, plan)
        if run.status not in _RETURNED_STATUSES:
            self._refuse(run)

        values = jax.tree.map(lambda x: x[: self.ts.size], run.values)
        at_all_times = np.array(self.system.arrangement.stack([y[:count] for y in run.values.y], 1))
        return Trial(run._replace(values=values), at_all_times[self.ts.size :], at_all_times)

    def _plan(self, dt: float | None) -> RunPlan:
        plan = plan_for(self.system, self.span, dt, self.limits)
        chains = tuple(
            size._replace(links=max(next_power_of_two(size.links), _MIN_LINKS))
            for size in plan.chains
        )
        if plan.layout.points:
            min_rows = _MIN_ROWS_IN_SPACE
        elif self.system.variable_kernels:
            min_rows = _MIN_ROWS_FOR_VARIABLE_DELAYS
        else:
            min_rows = _MIN_ROWS
        plan = dataclasses.replace(
            plan,
            chains=chains,
            diagnostics=True,
            watches_switches=self.watches_switches,
            extended_range=plan.extended_range and (dt is None or self.extended_range),
        )
        return plan.unbounded(self.rows or min_rows)

    def _run(
        self, times: np.ndarray, method: AbstractMethod, dt: float | None, plan: RunPlan
    ) -> SampledRun:
        """The run in NumPy arrays. One that may be long can be interrupted."""
        arguments = (self.system, self.history, times, method)
        if dt is not None and not is_long_run(self.span / dt, plan.variable_count(self.system)):
            # `jax.device_get` would take a tenth of a short run.
            return jax.tree.map(np.asarray, wait_until_ready(_compiled_run(*arguments, plan)))
        label = "Simulating" if dt is None else f"Simulating with dt={dt:.3g}"
        with lazy_progress_bar(label, self.progress) as report:
            plan = dataclasses.replace(plan, reports_progress=True)
            return run_interruptibly(
                sampled_run, *arguments, plan, options=LEAN_COMPILER_OPTIONS, report=report
            )

    def _refuse(self, run: SampledRun) -> None:
        """Raise the most specific error for a status that no other method would change."""
        system = self.system
        check_times(system, self.ts[0], self.ts[-1])
        ages = cast(RunDiagnostics, run.diagnostics).history_ages
        check_history(system, self.history, self.ts[0], self.limits.layout, ages)
        has_total = run.given_total is not None and np.isfinite(run.given_total)
        if run.status == Status.INVALID_HISTORY and has_total:
            raise InputError(
                f"The history holds a total of {run.given_total:.9g}, with the matter in transit, "
                f"but the model's total is {system.total:.9g}. Give the history as a dict without "
                f"{system.states[system.balance_index or 0]!r}, and with less than the total, "
                "and it makes up the rest."
            )
        if run.status in (Status.INVALID_HISTORY, Status.INVALID_TIMES):
            raise InputError(f"Cannot simulate: {Status(run.status).message}.")
        raise_on_failure(run.status, "The simulation")
