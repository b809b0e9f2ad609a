"""`simulate`: check the call, pick a solver from the model, and wrap the result."""

import functools
import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core._delays import Gamma
from .._core._driver import drivers_of
from .._core._equations import check_model
from .._core._errors import InputError, Status, require, warn
from .._core._isolation import isolated
from .._core._model import Model
from .._core._tracing import concrete, concrete_tree, is_staging, is_traced, nan_unless
from ._accuracy import (
    DEFAULT_RTOL,
    Outcome,
    Problem,
    at_given_step,
    choose_step,
    choose_tolerance,
)
from ._adaptive import adaptive_run, has_stiff_pools
from ._history import History, as_history
from ._plan import check_memory, check_points, lags_of, plan_for
from ._scan import Run, scan_run
from ._solution import Solution
from ._space import to_modes

_TRACED_RTOL = 1e-10
_EAGER_STEPS, _TRACED_STEPS = 2**22, 2**16


def simulate(
    model: Model,
    history: Any,
    ts: Any,
    *,
    dt: ArrayLike | None = None,
    max_delay: float | None = None,
    points: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_shape: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Solve the model from `ts[0]`, and report it at `ts`.

    Discrete delays, space and any call with `dt` use fixed-step RK4. Other models, and any call
    with `solver`, use diffrax. An eager call estimates its error and raises on failure. Under
    `jit`, `vmap` or `grad`, a failed run has NaN values and a nonzero `.status`.

    Args:
        history: a sequence, a dict by state name, a function of t (of t and x in space), or None
            for the model's default.
        dt: the fixed step. Left out, it is chosen to meet `rtol`, which needs known values: under
            `jit` and `vmap`, a model with a discrete delay must be given one.
        max_delay: the longest discrete delay, where tracing hides it. The default holds about
            4000 steps.
        points: solve in space, on this many evenly spaced points that include both ends.
        solver: a diffrax solver, such as `diffrax.Kvaerno5()` for a stiff model.
        rtol: for fixed steps, the relative error aimed at (1e-6), or with `dt` the one above
            which to warn (1e-3; `math.inf` skips the estimate). For diffrax, its tolerance.
        atol: diffrax's absolute tolerance.
        max_shape: the largest gamma shape, where tracing hides it. The default is 8.
        max_steps: the most steps that diffrax, or the choice of `dt`, may take.
    """
    check_model(model)
    check_points(model, points)
    history, ts = as_history(model, history).with_closures_exposed(points), _as_times(ts)
    known_ts, known_dt = concrete(ts), concrete(dt)
    span = None if known_ts is None else float(known_ts[-1] - known_ts[0])
    _check_call(model, known_ts, known_dt, max_delay, rtol, atol)
    check_memory(ts.size * len(model.states) * (points or 1), "The output", "Ask for fewer times.")
    adaptive = uses_diffrax(model, dt, points, solver)
    adaptive = adaptive and (solver is not None or not has_stiff_pools(model, span or 0.0))

    def planner(model: Model) -> Any:
        return functools.partial(
            plan_for, model, span, max_delay=max_delay, max_shape=max_shape, max_steps=max_steps,
            points=points, cohorts=True,
        )  # fmt: skip

    options: dict[str, Any] = {}
    if adaptive:
        options["solver"] = solver or diffrax.Tsit5()
    inputs = (model, history, ts, dt)
    if not (is_traced(inputs) or is_staging()):
        problem = Problem(model, history, np.asarray(ts), planner(model))
        if adaptive:
            outcome = _eager_diffrax(
                problem, dt, rtol, atol, max_steps=max_steps or _EAGER_STEPS, **options
            )
        elif known_dt is None:
            outcome = choose_step(problem, rtol or DEFAULT_RTOL, max_steps)
        else:
            outcome = at_given_step(problem, float(known_dt), rtol)
        solution = _as_solution(model, ts, outcome, points)
        _warn_if_unresolved(solution)
        return solution

    if adaptive:
        tolerances = (np.asarray(rtol or _TRACED_RTOL), atol and np.asarray(atol), dt)
        options |= {"plan": planner(model)(None), "max_steps": max_steps or _TRACED_STEPS}
        run = _traced(adaptive_run, (model, history, ts, *tolerances), options)
        return _as_solution(model, ts, Outcome(run, None, None), points)
    if dt is None:
        dt = known_dt = _step_for_known_values((model, history, ts), planner, rtol, max_steps)
    plan = planner(model)(None if known_dt is None else float(known_dt))
    run = _traced(scan_run, (model, history, ts, jnp.asarray(dt, float)), {"plan": plan})
    return _as_solution(model, ts, Outcome(run, dt, None), points)


@eqx.filter_jit
def _traced(kernel: Callable[..., Run], inputs: tuple[Any, ...], options: dict[str, Any]) -> Run:
    def flagged(model: Model, history: History, ts: Array, *numbers: Any) -> Run:
        run = kernel(model, history, ts, *numbers, **options)
        status = jnp.where((jnp.diff(ts) >= 0).all(), run.status, int(Status.INVALID_TIMES))
        return run._replace(values=nan_unless(status == Status.OK, run.values), status=status)

    return isolated(flagged, *inputs)


def uses_diffrax(
    model: Model, dt: Any, points: int | None, solver: Any, cohorts: bool = True
) -> bool:
    if solver is None and dt is not None:
        return False
    needs_scan = bool(lags_of(model, cohorts)) or points is not None
    if solver is not None and needs_scan:
        raise InputError("solver= is for ODEs and gamma delays. Others use the fixed-step scan.")
    return not needs_scan


def _eager_diffrax(problem: Problem, dt: Any, rtol: Any, atol: Any, **options: Any) -> Outcome:
    if dt is None and rtol is None and atol is None:
        return choose_tolerance(problem, **options)
    attempt = problem.with_tolerance(rtol or _TRACED_RTOL, atol, dt, **options)
    return problem.checked(attempt, None, None)


def _step_for_known_values(inputs: Any, planner: Any, rtol: float | None, max_steps: Any) -> Any:
    """Under `grad` the values are known, so the step can be chosen as in an eager call."""
    known = concrete_tree(inputs)
    if known is None:
        raise InputError(
            "Under jit or vmap the step cannot be chosen from the values. Pass dt=; an eager call "
            "reports a good one as solution.dt."
        )
    model, history, ts = known
    with jax.core.eval_context():
        problem = Problem(model, history, np.asarray(ts), planner(model))
        return choose_step(problem, rtol or DEFAULT_RTOL, max_steps).dt


def _as_times(ts: Any) -> Float[Array | np.ndarray, " times"]:
    try:
        ts = jnp.asarray(ts, float) if is_traced(ts) else np.asarray(ts, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"ts must be numbers: {error}") from error
    require(ts.ndim == 1 and ts.size > 0, f"ts must be a list of times, but has shape {ts.shape}.")
    return ts


def check_drivers(model: Model, t0: float, t1: float) -> None:
    for driver in drivers_of(model):
        if (known := concrete(driver.ts)) is not None:
            require(
                known[0] <= t0 and (driver.interpolation == "step" or t1 <= known[-1]),
                f"A driver was measured from t = {known[0]:g} to {known[-1]:g}, which does not "
                f"cover the run from {t0:g} to {t1:g}.",
            )


def _check_call(
    model: Model, ts: np.ndarray | None, dt: np.ndarray | None, max_delay: Any, rtol: Any, atol: Any
) -> None:
    if ts is not None:
        require(np.isfinite(ts), "ts must be finite.")
        backwards = np.flatnonzero(np.diff(ts) < 0)
        if backwards.size:
            i = backwards[0]
            raise InputError(
                f"ts must be sorted in increasing order, but {ts[i + 1]:g} follows {ts[i]:g}."
            )
        check_drivers(model, ts[0], ts[-1])
    require(
        dt is None or (dt.ndim == 0 and 0 < dt < math.inf),
        f"dt must be a positive number, not {dt}.",
    )
    require(rtol is None or rtol > 0, f"rtol must be positive, not {rtol}.")
    require(atol is None or atol >= 0, f"atol must be nonnegative, not {atol}.")
    for lag in lags_of(model, True) if max_delay is not None else ():
        if not is_traced(lag):
            require(
                lag <= max_delay, f"The delay {lag:g} is longer than max_delay = {max_delay:g}."
            )


def _warn_if_unresolved(solution: Solution) -> None:
    """Too few points show as weight in the highest modes."""
    if solution.xs is None:
        return
    modes = np.abs(np.asarray(to_modes(solution.ys.reshape(-1, solution.xs.size))))
    modes = modes.reshape(solution.ys.shape)[np.asarray(solution.ts > solution.ts[0])]
    if modes.size:
        tail = (
            modes[..., -2:].max((0, 2)) / (modes.max((0, 2)) + np.finfo(modes.dtype).tiny)
        ).max()
        if tail > 1e-3 and solution.xs.size > 2:
            warn(
                f"{solution.xs.size} points do not resolve the pattern: the highest modes reach "
                f"{tail:.1e} of the largest. Use more points."
            )


def _as_solution(model: Model, ts: Any, outcome: Outcome, points: int | None) -> Solution:
    values = outcome.run.values
    xp = jnp if is_traced(values) else np
    held = iter(values.pools)

    def pools(kernel: Gamma) -> Any:
        found = next(held)
        found = xp.stack(found, 2) if isinstance(found, tuple) else found
        shape = None if is_traced(values) else concrete(kernel.shape)
        # An eager run has spare links, which hold nothing.
        return found[:, : int(shape)] if shape is not None and shape % 1 == 0 else found

    arrays = {
        "ts": ts,
        "ys": xp.stack(values.y, 1),
        "status": outcome.run.status,
        "xs": None if points is None else model.domain_length() * jnp.linspace(0, 1, points),
        "derived": dict(
            zip(model.cohorts() if values.cohorts else (), values.cohorts, strict=True)
        ),
        "pools": tuple(pools(d) if isinstance(d, Gamma) else None for d in model.delays()),
    }
    return Solution(model=model, dt=outcome.dt, error=outcome.error, **jax.device_put(arrays))
