"""Eager runs that measure their own error, and refine themselves until it is small."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._core._errors import InputError, JaxplanktonError, Status, raise_on_failure, warn
from .._core._fusion import fused
from .._core._model import Model
from ._adaptive import adaptive_run
from ._history import History
from ._plan import Plan, power_of_two
from ._scan import Run, scan_run

DEFAULT_RTOL = 1e-6
_COARSE_ABOVE = 1e-3
# As fractions of the run. They crowd towards the start, where a transient may be brief.
PROBES = np.union1d(np.linspace(0, 1, 512), np.geomspace(1e-7, 1e-2, 64))
_FIRST_STEPS = 512
_MOST_STEPS = 2**23
# Steps are this times a power of two. An irrational one cannot fall in with a periodic forcing.
_STEP_UNIT = 2 ** (-1 / 3)

_scan = jax.jit(fused(scan_run))
_adaptive = eqx.filter_jit(adaptive_run)


class Attempt(NamedTuple):
    """A run at the user's times, and its states at the probes."""

    run: Run
    probes: Float[np.ndarray, "probes states *space"]


class Outcome(NamedTuple):
    run: Run
    dt: Any  # traced under a transform, and None under diffrax
    error: float | None


def relative_difference(first: np.ndarray, second: np.ndarray) -> float:
    """The largest gap between two runs: against the local size of a state that keeps its sign,
    so that a trough counts as much as a peak, and against the peak of one that does not."""
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        return math.inf
    axes = (0, *range(2, second.ndim))
    size, peak = np.abs(second), np.abs(second).max(axes, keepdims=True)
    crosses = (second.min(axes, keepdims=True) < 0) & (second.max(axes, keepdims=True) > 0)
    # In space the modes share their rounding errors, so a trough cannot be as deep.
    floor = np.where(crosses, 1.0, 1e-12 if second.ndim == 2 else 1e-6) * peak
    # Nor can a state that starts from nothing be judged against itself before it has risen.
    rising = (second[:1] == 0) & (np.maximum.accumulate(size) < 1e-3 * peak)
    floor = np.maximum(
        np.where(rising, 1e-3 * peak, floor), 1e-24 * peak.max() + np.finfo(second.dtype).tiny
    )
    return float((np.abs(first - second) / np.maximum(size, floor)).max())


def _gap(first: Attempt, second: Attempt) -> float:
    """The difference at the probes. The user's times count only where they show a far larger one,
    as in a brief event between probes; otherwise they have no say in the step."""

    def everywhere(attempt: Attempt) -> np.ndarray:
        return np.concatenate([np.stack(attempt.run.values.y, 1), attempt.probes])

    at_probes = relative_difference(first.probes, second.probes)
    return max(at_probes, relative_difference(everywhere(first), everywhere(second)) / 4)


class Problem(NamedTuple):
    """An eager call."""

    model: Model
    history: History
    ts: Float[np.ndarray, " times"]
    planner: Callable[[float | None], Plan]

    @property
    def span(self) -> float:
        return float(self.ts[-1] - self.ts[0])

    def _attempt(self, kernel: Callable[[Any], Run]) -> Attempt:
        # Padded, so that another number of times seldom compiles again.
        count = self.ts.size + PROBES.size
        padding = (2048 if count <= 2048 else power_of_two(count)) - self.ts.size
        times = np.concatenate([self.ts, np.full(padding, self.ts[-1])])
        times[self.ts.size : count] = np.minimum(self.ts[0] + self.span * PROBES, self.ts[-1])
        order = np.argsort(times, kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(order.size)
        run = jax.tree.map(np.asarray, kernel(times[order]))
        probes = np.stack(run.values.y, 1)[place[self.ts.size : count]]
        values = jax.tree.map(lambda x: x[place[: self.ts.size]], run.values)
        attempt = Attempt(run._replace(values=values), probes)
        if run.status != Status.BLEW_UP:
            self._raise_for(attempt)
        return attempt

    def _shared_plan(self, dt: float | None) -> Plan:
        """The plan with its sizes rounded up, so that other values reuse the kernel."""
        plan = self.planner(dt)
        rows = plan.rows and max(plan.rows, 4096 if plan.points is None else 1024)
        chains = tuple((max(power_of_two(links), 4), sides) for links, sides in plan.chains)
        return dataclasses.replace(plan, steps=None, rows=rows, chains=chains)

    def with_step(self, dt: float) -> Attempt:
        plan, step = self._shared_plan(dt), np.asarray(dt)
        return self._attempt(lambda ts: _scan(self.model, self.history, ts, step, plan))

    def with_tolerance(self, rtol: float, atol: Any, dt: Any, **options: Any) -> Attempt:
        numbers = jax.tree.map(lambda x: np.asarray(x, float), (rtol, atol, dt))
        plan = self._shared_plan(None)
        return self._attempt(
            lambda ts: _adaptive(self.model, self.history, ts, *numbers, plan=plan, **options)
        )

    def _raise_for(self, attempt: Attempt) -> None:
        run = attempt.run
        if int(run.status) == Status.OK:
            return
        law = self.model.conserved()
        if run.status == Status.INVALID_HISTORY and law and np.isfinite(run.given_total):
            raise InputError(
                f"The history holds a total of {run.given_total:.9g}, with the matter in transit, "
                f"but the model's total is {law.total:.9g}. Give the history as a dict without "
                f"{law.balance!r}, and with less than the total, and it makes up the rest."
            )
        if run.status in (Status.INVALID_HISTORY, Status.INVALID_TIMES):
            raise InputError(f"Cannot simulate: {Status(run.status).message}.")
        if run.status == Status.BLEW_UP:
            finite = np.isfinite(attempt.probes).reshape(PROBES.size, -1).all(1)
            when = self.ts[0] + self.span * PROBES[~finite].min(initial=1)
            raise JaxplanktonError(
                f"The simulation blew up near t = {when:.4g}: {Status.BLEW_UP.message}."
            )
        raise_on_failure(run.status, "The simulation")

    def checked(self, attempt: Attempt, dt: float | None, error: float | None) -> Outcome:
        self._raise_for(attempt)
        return Outcome(attempt.run, dt, error)


def at_given_step(problem: Problem, dt: float, rtol: float | None) -> Outcome:
    """Run with the user's step, and warn if it is far too coarse."""
    attempt = problem.with_step(dt)
    limit = _COARSE_ABOVE if rtol is None else rtol
    if limit == math.inf or attempt.run.status != Status.OK:
        return problem.checked(attempt, dt, None)
    # A double step is the cheap test, but it can only acquit. Nor does it tell anything where the
    # whole run is a few steps.
    error = _gap(problem.with_step(2 * dt), attempt) / 3
    if error > limit or problem.span < 16 * dt:
        error = _gap(attempt, problem.with_step(min(dt, problem.span or dt) / 2))
    if error > limit:
        warn(
            f"dt = {dt:g} is too coarse, or the run is chaotic: halving the step changes the "
            f"solution by a relative {error:.1e}. Use a smaller dt, or leave it out."
        )
    return problem.checked(attempt, dt, error)


def _warn_if_missed(error: float, rtol: float, remedy: str) -> None:
    if error > rtol:
        warn(
            f"The solution is accurate only to a relative {min(error, 1):.1e}, not {rtol:.0e}. If "
            f"the run is chaotic, trust its statistics but not its path; otherwise {remedy}."
        )


def first_step(span: float) -> float:
    return _STEP_UNIT * 2.0 ** math.floor(math.log2((span or 1.0) / _FIRST_STEPS))


def choose_step(problem: Problem, rtol: float, max_steps: int | None) -> Outcome:
    """Halve the step until two runs agree."""
    dt = first_step(problem.span)
    plan = problem.planner(dt)
    rtol = max(rtol, 1e3 * float(np.finfo(plan.dtype).eps))
    budget = max_steps or _MOST_STEPS // max((plan.points or 1) // 2, 1)
    attempt, error = problem.with_step(dt), math.inf
    while error > rtol / 2 and 2 * problem.span / dt <= budget:
        dt /= 2
        coarse, attempt = attempt, problem.with_step(dt)
        # A switch of `minimum` leaves order 2, for which a third of the gap remains.
        error = _gap(coarse, attempt) / 3
    outcome = problem.checked(attempt, dt, error)
    _warn_if_missed(error, rtol, "shorten it, or raise max_steps")
    return outcome


def choose_tolerance(problem: Problem, **options: Any) -> Outcome:
    """Tighten diffrax's tolerance until two runs agree."""
    single = problem.planner(None).dtype == "float32"
    rtol, first, *later = (1e-3, 1e-5, 1e-6) if single else (DEFAULT_RTOL, 1e-8, 1e-10, 1e-12)
    attempt, error = problem.with_tolerance(first, None, None, **options), math.inf
    for tolerance in later:
        if error <= rtol / 2 or attempt.run.status != Status.OK:
            break
        coarse, attempt = attempt, problem.with_tolerance(tolerance, None, None, **options)
        error = _gap(coarse, attempt) / 10
    outcome = problem.checked(attempt, None, error)
    _warn_if_missed(error, rtol, "shorten it, or pass rtol and atol")
    return outcome
