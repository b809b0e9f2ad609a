"""`simulate`: check the call, choose a solver for the model, and run it.

There are two paths. If all values are known, trial runs choose the step or the tolerance, the error
is estimated, and a failure raises. Under a transform there is a single run, whose failure shows in
its status.
"""

import contextlib
import dataclasses
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._backend import (
    call_as_primitive,
    concrete_tree,
    concrete_value,
    is_eager,
    on_host,
    on_suitable_device,
)
from .._core import (
    AnyArray,
    InputError,
    JaxplanktonError,
    NumbersLike,
    Status,
    as_floats,
    check_memory,
    check_positive,
    first_failure,
    is_traced,
    nan_derivative_if,
    nan_value_and_gradient_unless,
    require,
    warn,
)
from .._run import (
    JUMP_IN_STATE_MESSAGE,
    TOO_STEEP_MESSAGE,
    AbstractMethod,
    ChatterError,
    CheckedRun,
    FixedStep,
    Noise,
    RunLimits,
    RunPlan,
    SampledRun,
    Solver,
    StiffnessError,
    TrialRuns,
    adaptive_method,
    check_given_step,
    checked_run,
    crosses_jump,
    has_hidden_jumps_in_time,
    has_stiff_pools,
    may_be_steep,
    nan_derivatives_if_jump,
    noisy_run,
    plan_for,
    self_contained_run,
    specialised_to_lags,
    step_for_path,
    stiff_solver,
    suits_diffrax,
    tolerance_for_path,
    warn_of_nan_derivatives,
    with_room_for_breakpoints,
)
from .._system import (
    Components,
    History,
    HistoryLike,
    Model,
    NoiseLike,
    SpatialLayout,
    System,
    as_history,
    check_times,
    lower,
)
from ._solution import Solution, make_solution

_DEFAULT_DIFFRAX_RTOL = 1e-10  # where no trial runs choose one
# The most steps that diffrax may take by default, with known values and under a transform.
_MAX_STEPS_EAGER = 2**22
_MAX_STEPS_TRACED = 2**20
_MAX_SPECTRAL_TAIL = 1e-3  # the two highest cosine modes, against the largest


class _SimulationInputs(NamedTuple):
    """What a solution depends on, and may be differentiated in."""

    system: System
    history: History
    ts: AnyArray
    noise: Noise | None


class _SolverArguments(NamedTuple):
    """The arguments of `simulate` that concern the solver.

    Attributes:
        adaptive: whether the run goes to diffrax, and not to fixed-step RK4.
        known_dt: the value of `dt`; None if that was left out or is hidden by tracing.
    """

    adaptive: bool
    dt: ArrayLike | None
    known_dt: np.ndarray | None
    solver: Solver | None
    rtol: float | None
    atol: float | None
    max_steps: int | None

    def diffrax_method(
        self, default_max_steps: int, solver: Solver | None, rtol: float
    ) -> AbstractMethod:
        """Return the adaptive method with this solver and `rtol`, and the rest as given."""
        tolerances_and_step = jax.tree.map(as_floats, (rtol, self.atol, self.dt))
        return adaptive_method(solver, self.max_steps or default_max_steps, *tolerances_and_step)


@on_suitable_device
def simulate(
    model: Model,
    history: HistoryLike | None,
    ts: NumbersLike,
    *,
    dt: ArrayLike | None = None,
    max_delay: float | None = None,
    points: int | None = None,
    solver: Solver | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_shape: float | None = None,
    max_steps: int | None = None,
    process_noise: NoiseLike | None = None,
    seed: ArrayLike = 0,
    progress: bool | None = None,
) -> Solution:
    """Solve a model from its history, and report the solution at the times `ts`.

    A `Discrete` or `Maturation` delay, a `Cohort`, space, process noise, or a `dt` without a
    `solver` leads to the classical Runge-Kutta method (RK4) with a fixed step. So does a gamma
    delay that is very short against the run, unless a `solver` is given. Other calls use an
    adaptive solver of diffrax.

    Outside `jit`, `vmap` and `grad`, the error is estimated and a failure raises an error. Under
    them, a run that fails has NaN values and a nonzero `.status`.

    Args:
        model: the model.
        history: the state up to `ts[0]`. It is a sequence, a dict by state name, a function of t
            (of t and x in space), a measured `Series`, or None for the model's default.
        ts: the times at which to report, in increasing order. The run starts at the first.
        dt: the fixed step size. Left out, it is chosen to meet `rtol`, which needs known values. So
            under `jit` and `vmap`, a model that needs RK4 must be given one. With an adaptive
            `solver`, it is only the first step.
        max_delay: the longest delay other than a gamma one, where `jit` or `vmap` hides it. The
            default holds about 4000 steps. A variable delay that grows beyond it fails the run.
        points: solve in space, on this many evenly spaced points that include both ends. The model
            must declare its diffusivities.
        solver: a diffrax solver. The default is `Tsit5`. Outside `jit` and `vmap`, that gives way
            to `Kvaerno5` if the model proves stiff, unless `max_steps` is given.
        rtol: for fixed steps, the relative error to aim at (1e-6), or with `dt` the error above
            which to warn (1e-3; `math.inf` skips the estimate). For diffrax, its tolerance.
        atol: diffrax's absolute tolerance. A state that the equations keep positive needs none.
        max_shape: the largest shape of a gamma delay, where `jit` or `vmap` hides it. The default
            is 8.
        max_steps: the most steps that diffrax, or the choice of `dt`, may take.
        process_noise: the level of white noise in every state, or a dict by state. It acts on the
            logarithm of a positive state. The run takes fixed steps, and `rtol` is then the error
            of its variances (0.01, or with `dt` 0.1).
        seed: a whole number or a JAX key. With `dt`, it fixes the noise.
        progress: whether a long run outside `jit` and `vmap` shows a bar. By default it does so in
            a terminal.

    Returns:
        A `Solution`, with the states at each of the times.

    Raises:
        JaxplanktonError: if an argument is invalid, or if the run fails.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur(tau=3)
        solution = jpk.simulate(model, {"x": 0.3, "y": 0.4}, [0, 10, 20, 30])
        print(solution["y"], solution.error)
        ```
    """
    system = lower(model)
    layout = SpatialLayout.for_system(system, points)
    limits = RunLimits(max_delay, max_shape, max_steps, layout, cohorts=True)
    past = as_history(system, history).with_closures_exposed(points)
    times = as_floats(ts, "ts")
    require(times.ndim == 1 and times.size, f"ts must be a list of times, not shape {times.shape}.")
    known_ts = concrete_value(times)
    known_dt = concrete_value(dt)
    span = None if known_ts is None else float(known_ts[-1] - known_ts[0])

    if known_ts is not None:
        _check_sorted(known_ts)
    check_positive(dt=known_dt, rtol=rtol)
    require(atol is None or atol >= 0, f"atol must be nonnegative, not {atol}.")
    limits.check_lags(system)
    check_memory(times.size * system.size * (points or 1), "The output", "Ask for fewer times.")
    noise = Noise.checked(system, process_noise, seed)

    adaptive = suits_diffrax(system, dt, solver, limits, noisy=noise is not None)
    if adaptive and solver is None:
        adaptive = not _has_stiff_gamma_delay(system, span or 0.0)
    inputs = _SimulationInputs(system=system, history=past, ts=times, noise=noise)
    arguments = _SolverArguments(
        adaptive=adaptive,
        dt=dt,
        known_dt=known_dt,
        solver=solver,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
    )

    if is_eager((system, past, times, dt, noise)):
        trials = TrialRuns(system, past, np.asarray(times), limits, noise, progress)
        result = _run_with_error_control(trials, arguments, noisy=noise is not None)
        _warn_if_unresolved_in_space(system, result.run.values.y, times, layout)
    else:
        if known_ts is not None:
            check_times(system, known_ts[0], known_ts[-1])
        result = _run_under_transform(inputs, arguments, limits, span, max_delay)
    return make_solution(system, times, result, layout)


def _check_sorted(ts: np.ndarray) -> None:
    require(np.isfinite(ts), "ts must be finite.")
    descents = np.flatnonzero(np.diff(ts) < 0)
    if descents.size:
        i = descents[0]
        disorder = f"{ts[i + 1]:g} follows {ts[i]:g}"
        raise InputError(f"ts must be sorted in increasing order, but {disorder}.")


def _has_stiff_gamma_delay(system: System, span: float) -> bool:
    """Whether some pools are known to drain too fast for diffrax. RK4 treats that drain exactly."""
    with jax.ensure_compile_time_eval():
        pairs = [
            (concrete_value(kernel.mean), concrete_value(kernel.shape))
            for kernel in system.gamma_kernels
        ]
    return any(
        mean is not None and shape is not None and has_stiff_pools(mean, shape, span)
        for mean, shape in pairs
    )


# With known values.


def _run_with_error_control(
    trials: TrialRuns, arguments: _SolverArguments, *, noisy: bool
) -> CheckedRun:
    """Choose the step or check the given one, and raise if the run fails."""
    dt = None if arguments.known_dt is None else float(arguments.known_dt)
    if noisy:
        return noisy_run(trials, dt, arguments.rtol)
    if not arguments.adaptive:
        if dt is None:
            return step_for_path(trials, arguments.rtol)
        return check_given_step(trials, dt, arguments.rtol)

    try:
        return _run_diffrax(trials, arguments, arguments.solver)
    except StiffnessError:
        if arguments.solver is not None or arguments.max_steps is not None:
            raise
        return _run_diffrax(trials, arguments, stiff_solver())
    except ChatterError:
        if arguments.solver is not None or arguments.max_steps is not None:
            raise
        return step_for_path(trials, arguments.rtol)


def _run_diffrax(
    trials: TrialRuns, arguments: _SolverArguments, solver: Solver | None
) -> CheckedRun:
    """Refine the tolerance until the error is small, unless the user has set the accuracy."""
    method_for = partial(arguments.diffrax_method, _MAX_STEPS_EAGER, solver)
    if arguments.dt is None and arguments.rtol is None and arguments.atol is None:
        return tolerance_for_path(trials, method_for)
    trial = trials.with_method(method_for(arguments.rtol or _DEFAULT_DIFFRAX_RTOL))
    return checked_run(trials, trial, None, None)


def _warn_if_unresolved_in_space(
    system: System, ys: Components, ts: AnyArray, layout: SpatialLayout
) -> None:
    """Warn of too few points, which show as weight in the highest cosine modes."""
    if (layout.points or 0) <= 2 or ts[-1] == ts[0]:
        return
    # The axes are time, state and mode. The history itself need not be smooth.
    modes = np.abs(np.asarray(system.arrangement.stack(layout.to_modes(ys), 1)))[ts > ts[0]]
    highest = modes[..., -2:].max((0, 2))
    largest = modes.max((0, 2))
    tail = (highest / (largest + np.finfo(modes.dtype).tiny)).max()
    if tail > _MAX_SPECTRAL_TAIL:
        warn(
            f"{layout.points} points do not resolve the pattern: the highest modes reach "
            f"{tail:.1e} of the largest. Use more points."
        )


# Under jit, vmap or grad.


def _run_under_transform(
    inputs: _SimulationInputs,
    arguments: _SolverArguments,
    limits: RunLimits,
    span: float | None,
    max_delay: float | None,
) -> CheckedRun:
    """Plan and trace a single run. `span` is its length, or None if tracing hides that."""
    system, history, ts, noise = inputs
    if arguments.adaptive:
        dt = None
        known_dt = None
        rtol = arguments.rtol or _DEFAULT_DIFFRAX_RTOL
        method = arguments.diffrax_method(_MAX_STEPS_TRACED, arguments.solver, rtol)
    else:
        dt = arguments.dt
        known_dt = arguments.known_dt
        if dt is None:
            dt = known_dt = _choose_step_under_grad(inputs, limits, arguments.rtol)
        method = FixedStep(jnp.asarray(dt, float), noise)

    step = None if known_dt is None else float(known_dt)
    plan = specialised_to_lags(plan_for(system, span, step, limits), system, step)
    plan = with_room_for_breakpoints(plan, system, history, plan.steps or 0)
    if system.variable_kernels and max_delay is None and step is not None:
        plan = _size_ring_under_grad(plan, inputs, limits, step)

    # A step that was given is the user's to check.
    if (arguments.adaptive or arguments.dt is None) and noise is None:
        plan = dataclasses.replace(plan, detects_jumps=may_be_steep(system, history, plan))

    run = _compiled_run(system, history, ts, method, plan)
    if is_traced(inputs):
        warn_of_nan_derivatives(run.has_lost_derivative, JUMP_IN_STATE_MESSAGE)
        warn_of_nan_derivatives(run.is_too_steep, TOO_STEEP_MESSAGE)
    if run.has_lost_derivative is None or has_hidden_jumps_in_time(system, history, plan):
        jumps = crosses_jump(system, history, (ts[0], ts[-1]), method, plan)
        run = run._replace(values=nan_derivatives_if_jump(jumps, run.values, inputs))
    return CheckedRun(run, dt, None)


def _run_with_status(
    system: System, history: History, ts: Array, method: AbstractMethod, plan: RunPlan
) -> SampledRun:
    """Run, make the checks that tracing has put off, and turn a failure into NaN values."""
    run = self_contained_run(system, history, ts, method, plan)
    status = jnp.where((jnp.diff(ts) >= 0).all(), run.status, int(Status.INVALID_TIMES))

    noise = method.noise if isinstance(method, FixedStep) else None
    if noise is not None:
        ys = system.arrangement.stack(run.values.y, 1)
        turned_negative = noise.turned_negative(system, ys.min(0), ys.max(0)).any()
        status = first_failure((~turned_negative, Status.OUT_OF_BOUNDS), after=status)

    values = nan_value_and_gradient_unless(status == Status.OK, run.values, (system, noise))
    # Outside the primitive, these flags would cost a gradient a run of their own.
    for is_lost in jax.tree.leaves((run.has_lost_derivative, run.is_too_steep)):
        values = nan_derivative_if(is_lost, values, (system, history, ts, noise))
    return run._replace(values=values, status=status, given_total=None)


def _batched_run_with_status(
    system: System, history: History, ts: Array, method: AbstractMethod, plan: RunPlan
) -> SampledRun:
    """Call `_run_with_status` with the plan for one member of a batch, which is quicker there."""
    return _run_with_status(system, history, ts, method, dataclasses.replace(plan, batched=True))


_compiled_run = eqx.filter_jit(
    partial(call_as_primitive, _run_with_status, batch_variant=_batched_run_with_status)
)


def _choose_step_under_grad(
    inputs: _SimulationInputs, limits: RunLimits, rtol: float | None
) -> float:
    """Choose the step by trial runs. `grad` leaves the values known; `jit` and `vmap` do not."""
    known = concrete_tree(inputs)
    if known is None:
        raise InputError(
            "Under jit or vmap the step cannot be chosen from the values. Pass dt=; an eager call "
            "reports a good one as solution.dt."
        )
    system, history, ts, noise = known
    with on_host():
        trials = TrialRuns(system, history, np.asarray(ts), limits, noise)
        chosen = step_for_path(trials, rtol) if noise is None else noisy_run(trials, None, rtol)
        return cast(float, chosen.dt)


def _size_ring_under_grad(
    plan: RunPlan, inputs: _SimulationInputs, limits: RunLimits, dt: float
) -> RunPlan:
    """If the values are known, find by a trial run how much past the variable delays need."""
    known = concrete_tree(inputs)
    if known is None:
        return plan
    system, history, ts, noise = known
    trials = TrialRuns(system, history, np.asarray(ts), limits, noise, rows=plan.rows)
    with on_host(), contextlib.suppress(JaxplanktonError):  # The run itself will flag a failure.
        trials.with_step(dt)
    return dataclasses.replace(plan, rows=trials.rows)
