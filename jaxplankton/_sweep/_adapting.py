"""The engine for diffrax solvers."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from .._core._driver import drivers_of
from .._integrate._adaptive import as_ode, controller
from .._integrate._runge_kutta import Cubic
from .._integrate._stepper import Piece
from .._integrate._system import System, Variables
from ._engines import Engine
from ._lanes import LANES


class _Adapting(NamedTuple):
    t: Float[Array, ""]
    proposed: Float[Array, ""]  # the end of the next step
    flat: Float[Array, " variables"]
    solver: Any
    controller: Any
    jumped: Bool[Array, ""]
    steps: Int[Array, ""]
    stopped: Bool[Array, ""]


def _with_tolerances(solver: Any, control: Any) -> Any:
    """An implicit solver's iteration takes its tolerances from the controller."""
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver

    def settings(holder: Any) -> tuple[Any, Any, Any]:
        return holder.rtol, holder.atol, holder.norm

    return eqx.tree_at(lambda solver: settings(solver.root_finder), solver, settings(control))


Attempt = tuple[Array, Array, Any, tuple[Array, Array, Array]]


def _attempt(solver: Any, term: Any, now: _Adapting, end: Array) -> Attempt:
    """The new state, its error, the solver's own state, and the step's slope, bend and twist."""
    flat, error, dense, state, _ = solver.step(
        term, now.t, end, now.flat, None, now.solver, now.jumped
    )
    inside, length = solver.interpolation_cls(t0=now.t, t1=end, **dense), end - now.t
    points = [inside.evaluate(now.t + length * u) for u in (1 / 3, 2 / 3)]
    return flat, error, state, _cubic_through(*((x - now.flat) / length for x in (*points, flat)))


def _unrolled_attempt(solver: Any, term: Any, now: _Adapting, end: Array) -> Attempt:
    """The same for a tableau whose last stage is the solution and the next first stage.

    diffrax loops over the stages with matrix products, which keep the loop from being fused.
    """
    tableau, length, slopes = solver.tableau, end - now.t, [now.solver]

    def combined(weights: Any) -> Any:
        return sum(float(weight) * slope for weight, slope in zip(weights, slopes, strict=True))

    mean = flat = now.flat
    for weights, fraction in zip(tableau.a_lower, tableau.c, strict=True):
        mean = combined(weights)
        flat = now.flat + length * mean
        slopes.append(term.vf(now.t + float(fraction) * length, flat, None))
    cubic = Cubic.hermite(now.flat, slopes[0], mean, slopes[-1])
    return flat, length * combined(tableau.b_error), slopes[-1], cubic[1:]


def adapting(
    system: System,
    axes: System,
    variables: Variables,
    t1: Float[Array, ""],
    solver: diffrax.AbstractSolver,
    tolerances: tuple[Array, Array | None],
    max_steps: int,
) -> Engine:
    """A diffrax solver and step-size controller, taken a step at a time."""
    like = jax.tree.map(lambda x: x[..., 0], variables)
    unrolled = type(solver) is diffrax.Tsit5 and not drivers_of(system.model)
    attempt = _unrolled_attempt if unrolled else _attempt

    def parts(system: System, variables: Variables) -> tuple[Any, Array, Any, Any, Any]:
        term, flat, unflatten = as_ode(system, variables)
        control = controller(system.model, flat, *tolerances).wrap(1)
        return term, flat, unflatten, control, _with_tolerances(solver, control)

    def start(system: System, variables: Variables) -> _Adapting:
        term, flat, _, control, solver = parts(system, variables)
        t, no = jnp.zeros_like(t1), jnp.array(False)
        order = solver.error_order(term)
        proposed, control_state = control.init(term, t, t1, flat, None, None, solver.func, order)
        solver_state = (
            term.vf(t, flat, None) if unrolled else solver.init(term, t, proposed, flat, None)
        )
        return _Adapting(t, proposed, flat, solver_state, control_state, no, jnp.int32(0), no)

    def step(
        system: System, first: Variables, now: _Adapting, until: Array
    ) -> tuple[_Adapting, Piece]:
        term, _, unflatten, control, solver = parts(system, first)
        end, live = jnp.minimum(now.proposed, until), (now.t < until) & ~now.stopped
        flat, error, solver_state, shape = attempt(solver, term, now, end)
        error = jnp.where(jnp.isnan(error), jnp.inf, error)  # pyright: ignore
        keep, t, proposed, jumped, control_state, _ = control.adapt_step_size(
            now.t, end, now.flat, flat, None, error, solver.error_order(term), now.controller
        )
        kept = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (flat, solver_state, jumped),
            (now.flat, now.solver, now.jumped),
        )
        diverged = ~(jnp.abs(kept[0]).max() < jnp.finfo(flat.dtype).max ** 0.5) | ~(proposed > t)
        following = _Adapting(
            t, proposed, jnp.where(diverged, jnp.nan, kept[0]), kept[1], control_state, kept[2],
            now.steps + 1, diverged | (now.steps >= max_steps),
        )  # fmt: skip
        following = jax.tree.map(lambda new, old: jnp.where(live, new, old), following, now)

        length = jnp.where(live & keep, end - now.t, 0)
        coefficients = (now.flat, *(jnp.where(length > 0, x, 0) for x in shape))
        cubics = jax.tree.map(Cubic, *(unflatten(x).y for x in coefficients))
        return following, Piece(now.t, length, cubics)

    batched = jax.vmap(step, (axes, LANES, LANES, None), LANES)
    unflatten = ravel_pytree(like)[1]
    return Engine(
        jax.vmap(start, (axes, LANES), LANES)(system, variables),
        lambda state, until: batched(system, variables, state, until),
        lambda state: jnp.where(state.stopped, jnp.inf, state.t),
        lambda state: jax.vmap(unflatten, LANES, LANES)(state.flat),
        lambda state: state.steps > max_steps,
    )


def _cubic_through(third: Array, two_thirds: Array, whole: Array) -> tuple[Array, Array, Array]:
    """Slope, bend and twist from the rises at three even places, each over the step's length."""
    return (
        9 * third - 4.5 * two_thirds + whole,
        -22.5 * third + 18 * two_thirds - 4.5 * whole,
        13.5 * (third - two_thirds) + 4.5 * whole,
    )
