"""ODEs and gamma chains, solved by diffrax."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from .._core._driver import drivers_of
from .._core._errors import Status
from .._core._jaxprs import bind, interpret, replay
from .._core._model import Model
from .._core._tracing import concrete
from ._history import History
from ._plan import Plan, gammas_of
from ._runge_kutta import total_slope
from ._scan import Run
from ._start import all_finite, begin, first_failure
from ._system import System, Variables

# The absolute tolerance as a share of rtol and each starting value. It is this small so
# that a density that nearly dies out keeps its relative accuracy.
_ABSOLUTE_SHARE = 1e-8
# An explicit solver needs about one step for each time that the fastest pool drains.
_EXPLICIT_LIMIT = 3e5


def is_stiff(mean: np.ndarray, shape: np.ndarray, span: float) -> np.ndarray:
    """Whether a gamma delay is stiff. Side pools drain some hundred times faster than links."""
    drains = span * shape * np.where(shape % 1 == 0, 1, 100)
    return (mean > 0) & (drains > _EXPLICIT_LIMIT * mean)


def has_stiff_pools(model: Model, span: float) -> bool:
    """Such pools are for the fixed-step scan, which treats their drain exactly."""
    with jax.ensure_compile_time_eval():
        kernels = [(concrete(kernel.mean), concrete(kernel.shape)) for kernel in gammas_of(model)]
    return any(m is not None and k is not None and is_stiff(m, k, span) for m, k in kernels)


def as_ode(
    system: System, like: Variables
) -> tuple[diffrax.ODETerm, Array, Callable[[Array], Any]]:
    """The system on one flat vector in the model's own time, that vector, and the way back."""
    flat, unflatten = ravel_pytree(like)

    def slope(t: Any, flat: Array, _: None) -> Array:
        variables = unflatten(flat)
        field = system.field(t - system.t0, variables, [])
        return ravel_pytree(total_slope(system.decay(variables), variables, field))[0]

    return diffrax.ODETerm(slope), flat, unflatten


def _largest(errors: Any) -> Array:
    """The norm of the errors. Unlike a mean, it is not diluted by idle pools."""
    return jnp.max(jnp.array([jnp.abs(x).max() for x in jax.tree.leaves(errors)]))


def controller(model: Model, flat: Array, rtol: ArrayLike, atol: ArrayLike | None) -> Any:
    if atol is None:
        sizes = lax.stop_gradient(jnp.abs(flat))
        smallest = jnp.where(sizes > 0, sizes, 1).min()
        atol = _ABSOLUTE_SHARE * rtol * jnp.where(sizes > 0, sizes, smallest)
    control = diffrax.PIDController(rtol=rtol, atol=atol, norm=_largest)  # pyright: ignore[reportArgumentType]
    drivers = drivers_of(model)
    if not drivers:
        return control
    samples = lax.stop_gradient(jnp.concatenate([driver.ts for driver in drivers]))
    return diffrax.ClipStepSizeController(control, jump_ts=samples.astype(flat.dtype))


def _without_checks(eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
    """Drop diffrax's checks of the times, which a status has replaced.

    They are host callbacks even with `throw=False`, so they would defeat the compilation cache and
    the lowering for a GPU.
    """
    name = eqn.primitive.name
    if name == "jit" and eqn.params["name"] == "branched_error_if_impl":
        return interpret(eqn.params["jaxpr"], inputs, _as_if_passed)
    if name == "jit":
        return interpret(eqn.params["jaxpr"], inputs, _without_checks)
    return bind(eqn, inputs)


def _as_if_passed(eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
    if eqn.primitive.name == "cond":
        return interpret(eqn.params["branches"][0], inputs[1:], bind)
    if eqn.primitive.name == "custom_jvp_call":
        return interpret(eqn.params["call_jaxpr"], inputs, _as_if_passed)
    return bind(eqn, inputs)


def adaptive_run(
    model: Model,
    history: History,
    ts: Float[Array, " times"],
    rtol: ArrayLike,
    atol: ArrayLike | None,
    first_step: ArrayLike | None,
    *,
    plan: Plan,
    solver: diffrax.AbstractSolver,
    max_steps: int,
) -> Run:
    """The run at sorted times, whatever its status."""
    system, variables, status, given_total = begin(model, history, ts[0], ts[-1], 0.0, plan)
    status = first_failure(
        (status == Status.OK, status), ((jnp.diff(ts) >= 0).all(), Status.INVALID_TIMES)
    )
    # A member that has already failed takes no steps, so that it cannot hold up a batch.
    ts = jnp.where(status == Status.OK, ts, 0)
    term, flat, unflatten = as_ode(system, variables)
    has_error_estimate = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    solve = functools.partial(
        diffrax.diffeqsolve,
        term,
        solver,
        ts[0],
        ts[-1],
        first_step,  # pyright: ignore[reportArgumentType]
        flat,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=(
            controller(model, flat, rtol, atol)
            if has_error_estimate
            else diffrax.ConstantStepSize()
        ),
        event=diffrax.Event(lambda t, y, *_, **__: ~(jnp.abs(y).max() < _ceiling(flat))),
        # Only the direct adjoint allows both modes; it is the slower one to compile.
        adjoint=diffrax.ForwardMode() if plan.steps is None else diffrax.DirectAdjoint(),
        max_steps=max_steps,
        throw=False,
    )
    ys, ran_out = replay(lambda: _outcome(solve()), _without_checks)
    values = jax.vmap(lambda flat: system.report(unflatten(flat)))(ys)
    status = first_failure(
        (status == Status.OK, status),
        (~ran_out, Status.TOO_MANY_STEPS),
        (all_finite(values.y), Status.BLEW_UP),
    )
    return Run(values, status, given_total)


def _outcome(solution: diffrax.Solution) -> tuple[Any, Any]:
    return solution.ys, solution.result == diffrax.RESULTS.max_steps_reached


def _ceiling(flat: Array) -> float:
    return float(jnp.finfo(flat.dtype).max) ** 0.5
