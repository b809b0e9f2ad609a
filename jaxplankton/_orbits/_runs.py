"""What Lyapunov exponents and sections share: checking the call, and choosing the step."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core._equations import check_model, delayed_quantities, vector_field
from .._core._errors import InputError, Status, raise_on_failure, require, warn
from .._core._fusion import fused
from .._core._model import Model
from .._core._tracing import concrete, is_staging, is_traced, nan_unless
from .._integrate import History, Plan, Stepper, as_history, make_stepper, plan_for
from .._integrate._plan import check_steps, lags_of
from .._integrate._runge_kutta import Cubic
from .._integrate._simulate import check_drivers
from .._integrate._start import all_finite, first_failure
from .._integrate._stepper import Carry

# The cubic term of a step against the range of its state: some 100 steps to a smooth period.
_ROUGHNESS = 2e-5
_MOST_STEPS = 2**24
_PILOT_ROWS = 2**16
_FEWEST_ROWS = 256


class Run(NamedTuple):
    """The traced inputs of a run from time 0."""

    model: Model
    history: History
    t1: Any
    transient: Any
    dt: Any

    def begin(self, plan: Plan) -> tuple[Stepper, Carry, Int[Array, ""]]:
        stepper, start = make_stepper(self.model, self.history, 0.0, self.t1, self.dt, plan)
        ordered = (self.transient >= 0) & (self.transient < self.t1)
        status = first_failure(
            (start.status == Status.OK, start.status),
            (ordered, Status.INVALID_TIMES),
            (self.t1 <= 64 * _MOST_STEPS * self.dt, Status.TOO_MANY_STEPS),
        )
        return stepper, stepper.start(start.variables), status


def is_alive(carry: Carry) -> Array:
    return all_finite(carry.memory.variables)


def _fastest_rate(model: Model, t: Array, y: Float[Array, " states"]) -> Array:
    """A bound on the rates of the linearised flow that does not depend on the units."""

    def field(now: Array, then: Array) -> Array:
        return vector_field(model, t, now, delayed_quantities(model, then))

    power = sum(jnp.abs(part) for part in jax.jacfwd(field, (0, 1))(y, y))
    rate = jnp.zeros(())
    for doubling in range(6):
        size = jnp.max(power) + 1e-300
        rate, power = rate + jnp.log(size) / 2**doubling, (power / size) @ (power / size)
    return jnp.nan_to_num(jnp.exp(rate), nan=0.0, posinf=0.0)


def _shrinkage(run: Run, plan: Plan) -> tuple[Array, Int[Array, ""]]:
    """Run once, and say by what factor the step is too long."""
    stepper, carry, status = run.begin(plan)

    def step(state: tuple[Carry, Any]) -> tuple[Carry, Any]:
        carry, piece = stepper.step(state[0])

        def seen(cubic: Cubic, before: tuple[Array, ...]) -> tuple[Array, ...]:
            low, high, rough, relative = before
            term = jnp.abs(piece.length * cubic.twist)
            return (
                jnp.minimum(low, cubic.value),
                jnp.maximum(high, cubic.value),
                jnp.maximum(rough, term),
                jnp.maximum(relative, term / jnp.maximum(jnp.abs(cubic.value), 1e-200)),
            )

        return carry, tuple(map(seen, piece.cubics.y, state[1]))

    def going(state: tuple[Carry, Any]) -> Array:
        return (status == Status.OK) & (state[0].clock.t < stepper.end) & is_alive(state[0])

    start = tuple((y, y, 0 * y, 0 * y) for y in carry.memory.variables.y)
    end, extremes = lax.while_loop(going, step, (carry, start))
    low, high, rough, relative = jnp.array(extremes).T
    rough /= high - low + 1e-6 * jnp.abs(high) + 1e-300
    # A trough counts by its own size, unless the state starts from zero or passes through it.
    worst = jnp.maximum(rough, jnp.where(low > 0, 0.1 * relative, 0)).max()
    rate = _fastest_rate(run.model, run.t1, jnp.stack(end.memory.variables.y))
    factor = jnp.maximum((worst / _ROUGHNESS) ** (1 / 3), 4 * run.dt * rate)
    return jnp.where(is_alive(end), factor, jnp.inf), status


def choose_step(run: Run, plan: Plan) -> tuple[Array, Array]:
    """Shorten the step until a whole run is smooth on its scale, and say how far it falls short.

    Unlike a comparison of two runs, this works for a chaotic one.
    """
    run = jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, run)
    longest = jnp.max(jnp.array([0.0, *lags_of(run.model, False)]))
    least = jnp.maximum(run.t1 / _MOST_STEPS, longest / max(plan.rows - 256, 1))

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        dt = jnp.maximum(state[0] / jnp.clip(1.1 * state[1], 1.2, 8), least)
        return dt, *_shrinkage(run._replace(dt=dt), plan)

    def unfit(state: tuple[Array, ...]) -> Array:
        return ~(state[1] <= 1) & (state[0] > least) & (state[2] == Status.OK)

    first = jnp.maximum(run.t1 / 31, 2 * least)
    dt, factor, _ = lax.while_loop(unfit, attempt, (first, jnp.array(jnp.inf), jnp.int32(0)))
    return lax.stop_gradient((dt, factor))


@eqx.filter_jit
def _call(kernel: Callable[..., Any], run: Run, *fixed: Any) -> Any:
    """`kernel(run, *fixed)`, fused. On a CPU the members of a batch go one by one, which keeps
    their loops fused and lets each stop in its own time."""
    arrays, rest = eqx.partition((run, fixed), eqx.is_array)

    def member(arrays: Any) -> Any:
        run, fixed = eqx.combine(arrays, rest)
        return fused(lambda: kernel(run, *fixed))()

    on_cpu = jax.default_backend() == "cpu"
    return (jax.custom_batching.sequential_vmap(member) if on_cpu else member)(arrays)


def _as_time(value: Any, name: str) -> Any:
    try:
        time = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number, not {value!r}.") from error
    require(time.ndim == 0, f"{name} must be one number. Use jax.vmap for a batch.")
    return time


class Prepared(NamedTuple):
    run: Run
    plan: Plan
    eager: bool
    resolved: Any  # whether the chosen step is short enough

    def call(self, kernel: Callable[..., Any], *fixed: Any, doing: str) -> tuple[Any, Array]:
        """The values of `kernel(run, plan, *fixed)`, NaN where it fails, and the status."""
        values, status = _call(kernel, self.run, self.plan, *fixed)
        if self.eager:
            raise_on_failure(status, doing)
            return values, status
        status = jnp.where((status == Status.OK) & ~self.resolved, Status.TOO_MANY_STEPS, status)
        return nan_unless(status == Status.OK, values), status


def prepare(
    model: Model, history: Any, t1: Any, transient: Any, dt: Any, **limits: Any
) -> Prepared:
    """Check a call, choose any step that is left out, and plan the run."""
    check_model(model)
    history = as_history(model, history).with_closures_exposed(None)
    t1, transient = _as_time(t1, "t1"), _as_time(transient, "transient")
    dt = None if dt is None else _as_time(dt, "dt")
    if not is_traced((t1, transient)):
        require(
            0 <= transient < t1 < math.inf,
            f"The times need 0 <= transient < t1, but transient = {transient:g} and t1 = {t1:g}.",
        )
        check_drivers(model, 0.0, float(t1))
    run, resolved = Run(model, history, t1, transient, dt), np.True_
    eager = not (is_traced(run) or is_staging())

    def plan_with(dt: Any, rows: int) -> Plan:
        span, step = (None if x is None else float(x) for x in map(concrete, (t1, dt)))
        plan = plan_for(model, None, step, max_steps=10**9, **limits)
        if span is not None and step is not None:
            check_steps(span, step)
        return dataclasses.replace(plan, steps=None, rows=plan.rows and max(plan.rows, rows))

    if dt is None:
        dt, factor = _call(choose_step, run, plan_with(None, _PILOT_ROWS if eager else 0))
        resolved = ~((factor > 4) & jnp.isfinite(factor))
        if eager and not resolved:
            warn(
                f"The run needs a step {float(factor):.2g} times shorter than {float(dt):.3g}, "
                "the shortest that is tried. Pass dt, or shorten the run."
            )
    return Prepared(run._replace(dt=dt), plan_with(dt, _FEWEST_ROWS), eager, resolved)
