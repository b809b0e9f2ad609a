"""The set-up that `lyapunov` and `poincare` share: a long run of RK4 from 0, with a transient.

Such a run may be chaotic, so its step cannot be chosen by comparing two runs. It is chosen instead
so that the solution is smooth on the scale of a step, which also works under `jit` and `vmap`.

A step that the user gives is checked by the run itself. If that is rough, the step is halved until
the run is smooth, or until its results agree with those of the run before.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._backend import (
    LEAN_COMPILER_OPTIONS,
    call_as_primitive,
    concrete_value,
    is_eager,
    is_long_run,
    run_interruptibly,
    wait_until_ready,
)
from .._core import (
    AnyArray,
    Flag,
    JaxplanktonError,
    Scalar,
    Status,
    Tree,
    array_namespace,
    as_floats,
    first_failure,
    has_64_bits,
    is_traced,
    nan_unless,
    raise_on_failure,
    require,
)
from .._run import (
    MAX_HALVINGS,
    MAX_STEPS,
    MAX_STEPS_FOR_SMOOTHNESS,
    RK4,
    TOO_STEEP_MESSAGE,
    AbstractObserver,
    FixedStep,
    InitialState,
    JumpDetector,
    JumpRecord,
    RunLimits,
    RunPlan,
    StepExcess,
    Totals,
    TrialRuns,
    check_single_precision,
    check_steps,
    check_window,
    choose_step,
    crosses_jump,
    may_be_steep,
    nan_derivatives_if_jump,
    plan_for,
    raise_if_failed,
    retry_plan,
    roughness_observer,
    specialised_to_lags,
    step_for_smoothness,
    with_room_for_breakpoints,
)
from .._system import History, HistoryLike, System, as_history, check_times

# The least rows of the ring buffer: in the trial runs that choose a step, and in the run itself.
_MIN_TRIAL_ROWS = 2**16
_MIN_ROWS = 256
_CHEAP_RUN_STEPS = 2**12  # A run of so few steps costs less than the work for short delays would.
_STEPS_IF_TRACED = 2**16  # assumed where tracing hides the step or the end
_MAX_EXCESS = 4  # the factor by which a chosen step may be too long
_PRECISION_PROBES = 16
_TANGENT_COST = 4  # Tangents may make a step so many times as dear.

# Calls a function in compiled code. The members of a batch choose different steps, so their loops
# have nothing to share, and they run one after another.
_call_member_by_member = eqx.filter_jit(partial(call_as_primitive, sequential_on_cpu=True))


class LongRunOutcome(NamedTuple, Generic[Tree]):
    """What an analysis makes of a long run.

    `excess` is None unless the step was given, and `is_too_steep` unless jumps were looked for.
    """

    values: Tree
    status: Int[Array, ""]
    dt: Scalar
    excess: StepExcess | None
    is_too_steep: Flag | None


class StepRecords(NamedTuple):
    """What has been gathered to check the step. Each part is empty if it was not needed."""

    roughness: tuple[Totals, ...]
    jumps: tuple[JumpRecord, ...]

    def is_too_steep(self) -> Flag | None:
        return self.jumps[0].has_found_jump if self.jumps else None


# A function of a `LongRun` and further arguments.
_Analysis = Callable[..., LongRunOutcome[Tree]]
# Whether the values from a run agree with those from a run with half the step.
_Agreement = Callable[[Tree, Tree], Flag]


class LongRun(NamedTuple):
    """A checked call for a run of RK4 from 0 to `t1`, with its step and its plan.

    Attributes:
        transient: the time from which the run is measured.
        is_resolved: False if the step was chosen, and even the shortest one tried is too long by
            more than `_MAX_EXCESS`.
        checks_step: whether the step was given, so that an analysis must measure its excess.
    """

    system: System
    history: History
    t1: Scalar
    transient: Scalar
    dt: Scalar
    plan: RunPlan
    is_resolved: Flag
    checks_step: bool

    def set_up(self) -> tuple[RK4, InitialState]:
        """Return the stepper and its start, whose status also covers times that were traced."""
        method = FixedStep(self.dt)
        stepper, start = method.set_up(self.system, self.history, 0.0, self.t1, self.plan)
        status = first_failure(
            ((self.transient >= 0) & (self.transient < self.t1), Status.INVALID_TIMES),
            (self.t1 <= 64 * MAX_STEPS_FOR_SMOOTHNESS * self.dt, Status.TOO_MANY_STEPS),
            after=start.status,
        )
        return stepper, start._replace(status=status)

    def step_observers(self) -> tuple[AbstractObserver, ...]:
        """Return the observers that check the step. `step_records` sorts what they gather."""
        of_roughness = [roughness_observer()] if self.checks_step else []
        of_jumps = [JumpDetector(self.t1, self.dt)] if self.plan.detects_jumps else []
        return *of_roughness, *of_jumps

    def step_records(self, records: Sequence[Any]) -> StepRecords:
        return StepRecords(tuple(records[: self.checks_step]), tuple(records[self.checks_step :]))

    def with_jump_detector(self) -> "LongRun":
        """Return the run for an analysis that differentiates its steps."""
        detects_jumps = may_be_steep(self.system, self.history, self.plan)
        return self._replace(plan=dataclasses.replace(self.plan, detects_jumps=detects_jumps))

    def crosses_jump(self) -> Flag | None:
        """Whether the run crosses a state at which `rhs` jumps; None if there is no such state."""
        return crosses_jump(self.system, self.history, (0, self.t1), FixedStep(self.dt), self.plan)

    def evaluate(
        self,
        fn: _Analysis[Tree],
        *args: PyTree,
        agree: _Agreement[Tree],
        activity: str,
        jumps: Flag | None = None,
    ) -> LongRunOutcome[Tree]:
        """Compile and call `fn(self, *args)`, with shorter steps if a given one needs that.

        If all values are known, a failure raises an error that names the `activity`. Under a
        transform it gives NaN values. A caller that has already called `crosses_jump` passes the
        answer as `jumps`, which saves a run.
        """
        if is_eager((self, args)):
            # The extended range costs time, so the first attempt goes without it.
            first_attempt = self._replace(plan=dataclasses.replace(self.plan, extended_range=False))
            return first_attempt._evaluate_eagerly(fn, args, agree, activity)

        detecting = self.with_jump_detector()
        outcome = _call_member_by_member(_evaluate_compiled, fn, agree, detecting, *args)
        status = first_failure((self.is_resolved, Status.TOO_MANY_STEPS), after=outcome.status)
        values = nan_unless(status == Status.OK, outcome.values)
        jumps = self.crosses_jump() if jumps is None else jumps
        inputs = (self.system, self.history, args)
        values = nan_derivatives_if_jump(jumps, values, inputs)
        values = nan_derivatives_if_jump(outcome.is_too_steep, values, inputs, TOO_STEEP_MESSAGE)
        return outcome._replace(values=values, status=status)

    def _evaluate_eagerly(
        self, fn: _Analysis[Tree], args: tuple[PyTree, ...], agree: _Agreement[Tree], activity: str
    ) -> LongRunOutcome[Tree]:
        def with_step(dt: AnyArray) -> LongRunOutcome[Tree]:
            plan = self.plan
            if self.system.variable_kernels:  # A second try would not enlarge it under `max_delay`.
                plan = dataclasses.replace(plan, rows=plan.rows * round(float(self.dt / dt)))
            attempt = self._replace(dt=as_floats(dt), plan=plan)
            return attempt._evaluate_with_retries(fn, args, activity)

        if not self.checks_step:
            return self._evaluate_with_retries(fn, args, activity)
        outcome = _halve_until_accurate(with_step, agree, np.asarray(self.dt), None)
        raise_on_failure(outcome.status, activity)
        return outcome

    def _evaluate_with_retries(
        self, fn: _Analysis[Tree], args: tuple[PyTree, ...], activity: str
    ) -> LongRunOutcome[Tree]:
        """Run with known values, again if a larger ring buffer or the extended range would help."""
        steps = _TANGENT_COST * float(self.t1) / float(self.dt)
        if is_long_run(steps, self.plan.variable_count(self.system)):
            result = jax.tree.map(
                jnp.asarray, run_interruptibly(fn, self, *args, options=LEAN_COMPILER_OPTIONS)
            )
        else:
            result = wait_until_ready(_call_member_by_member(fn, self, *args))
        status = result.status

        if plan := retry_plan(int(status), self.plan, self.system):
            return self._replace(plan=plan)._evaluate_with_retries(fn, args, activity)
        if status in (Status.BLEW_UP, Status.INVALID_HISTORY, Status.INVALID_DELAY):
            # A plain run can say when and why it failed.
            trials = TrialRuns(self.system, self.history, np.array([0, self.t1]), RunLimits())
            raise_if_failed(trials, trials.with_step(float(self.dt)), fixed_step=True)
        raise_on_failure(status, activity)
        return result


def _halve_until_accurate(
    with_step: Callable[[AnyArray], LongRunOutcome[Tree]],
    agree: _Agreement[Tree],
    given: AnyArray,
    blank: LongRunOutcome[Tree] | None,
) -> LongRunOutcome[Tree]:
    """Return the first run that is smooth, or that agrees with the one before it.

    If the `given` step is a JAX array the search is compiled, and starts from the `blank` outcome.
    """
    xp = array_namespace(given)

    def test(dt: AnyArray, last: LongRunOutcome[Tree] | None) -> tuple[AnyArray, LongRunOutcome]:
        outcome = with_step(dt)
        factor, misses_forcing = jax.tree.map(xp.asarray, outcome.excess)
        is_accurate = factor <= 1
        if last is not None:
            is_accurate |= (dt < given) & xp.asarray(agree(last.values, outcome.values))
        has_failed = xp.asarray(outcome.status) != Status.OK
        is_done = (is_accurate & ~misses_forcing) | has_failed
        return xp.where(is_done, 1, 2).astype(given.dtype), outcome

    choice = choose_step(test, given, given / 2**MAX_HALVINGS, blank)
    outcome = cast(LongRunOutcome[Tree], choice.evidence)
    status = xp.where(choice.excess > 1, np.int32(Status.STEP_TOO_COARSE), outcome.status)
    return outcome._replace(status=jnp.asarray(status))


def _evaluate_compiled(
    fn: _Analysis[Tree], agree: _Agreement[Tree], long_run: LongRun, *args: PyTree
) -> LongRunOutcome[Tree]:
    if not long_run.checks_step:
        return fn(long_run, *args)

    @jax.jit  # so that it is traced once
    def with_step(dt: Scalar) -> LongRunOutcome[Tree]:
        return fn(long_run._replace(dt=dt), *args)

    given = jnp.asarray(long_run.dt, float)
    blank = jax.tree.map(jnp.zeros_like, with_step.eval_shape(given))
    return _halve_until_accurate(with_step, agree, given, blank)


def plan_long_run(
    system: System,
    history: HistoryLike | None,
    t1: ArrayLike,
    transient: ArrayLike,
    dt: ArrayLike | None,
    limits: RunLimits,
    spare_rows: int = 0,
    longest_step: ArrayLike = math.inf,
) -> LongRun:
    """Check a call, choose the step if `dt` is None, and plan the run.

    `spare_rows` enlarges the ring buffer for an observer that looks back into it. A step that is
    chosen here is at most `longest_step`.
    """
    past = as_history(system, history).with_closures_exposed(None)
    t1 = _as_time(t1, "t1")
    transient = _as_time(transient, "transient")
    if not is_traced((t1, transient)):
        check_window(float(transient), float(t1))
        check_times(system, 0.0, float(t1))
    eager = is_eager((system, past, t1, transient))
    if eager:
        limits.check_lags(system)
        _check_precision(system, past, float(t1))

    def make_plan(dt: Scalar | None, min_rows: int) -> RunPlan:
        span = _float_if_known(t1)
        step = _float_if_known(dt)
        steps = _STEPS_IF_TRACED
        if span is not None and step is not None:
            check_steps(span, step)
            steps = span / step
        plan = plan_for(system, None, step, limits._replace(max_steps=MAX_STEPS), spare_rows)
        return with_room_for_breakpoints(plan, system, past, steps).unbounded(min_rows)

    if dt is not None:
        step = _as_time(dt, "dt")
        is_resolved = cast(Flag, np.True_)
    else:
        trial_plan = make_plan(None, _MIN_TRIAL_ROWS if eager else 0)
        step, is_resolved = _choose_step(system, past, t1, longest_step, trial_plan, eager=eager)

    plan = make_plan(step, _MIN_ROWS)
    if dt is not None and not eager:
        # A compiled run cannot enlarge its ring buffer, which must allow a check at half the step.
        plan = dataclasses.replace(plan, rows=make_plan(step / 2, _MIN_ROWS).rows)

    return LongRun(
        system=system,
        history=past,
        t1=t1,
        transient=transient,
        dt=step,
        plan=plan,
        is_resolved=is_resolved,
        checks_step=dt is not None,
    )


def _check_precision(system: System, history: History, t1: float) -> None:
    """Without 64 bits, probe the rates at the first state, for times all along the run."""
    if has_64_bits():
        return
    ts = t1 * np.geomspace(1e-3, 1, _PRECISION_PROBES)
    start = system.arrangement.stack(history.components(system, 0.0, None, missing=0.0))
    check_single_precision(system, ts, np.tile(start, (ts.size, 1)))


def _choose_step(
    system: System,
    history: History,
    t1: Scalar,
    longest_step: ArrayLike,
    plan: RunPlan,
    *,
    eager: bool,
) -> tuple[Scalar, Flag]:
    """Return a step on whose scale the run is smooth, and whether one short enough was found."""
    if eager:
        plan = specialised_to_lags(plan, system, float(t1) / _CHEAP_RUN_STEPS)
    arguments = (system, history, t1, as_floats(longest_step))
    search = partial(_call_member_by_member, step_for_smoothness, *arguments)

    # With known values, the extended range is used only once a state has been seen to need it.
    choice = wait_until_ready(search(dataclasses.replace(plan, extended_range=not eager)))
    if eager and choice.underflowed:
        choice = search(plan)

    step, excess, _ = lax.stop_gradient(choice)
    is_resolved = ~((excess > _MAX_EXCESS) & jnp.isfinite(excess))
    if eager and not is_resolved:
        raise JaxplanktonError(
            f"The run needs a step {float(excess):.2g} times shorter than {float(step):.3g}, "
            "the shortest that is tried. Pass dt, or shorten the run."
        )
    return step, is_resolved


def _as_time(value: ArrayLike, name: str) -> Scalar:
    time = as_floats(value, name)
    require(time.ndim == 0, f"{name} must be one number. Use jax.vmap for a batch.")
    return time


def _float_if_known(value: Scalar | None) -> float | None:
    known = concrete_value(value)
    return None if known is None else float(known)
