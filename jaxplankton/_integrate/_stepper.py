"""The one stepper for delay equations: RK4, with the past as Hermite cubics in a ring."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core._driver import drivers_of
from .._core._equations import Components
from .._core._errors import Status
from .._core._model import Model
from ._history import History
from ._mesh import Mesh, make_mesh
from ._plan import Plan
from ._runge_kutta import Cubic, map_cubics, runge_kutta, total_slope
from ._start import Start, begin, first_failure
from ._system import System, Variables


class Clock(NamedTuple):
    """Where a run stands on its mesh. It depends on the delays, never on the state."""

    t: Float[Array, ""]
    whole_steps: Int[Array, ""]
    breaks_passed: Int[Array, ""]
    last: Float[Array, " 2"]  # start and length of the last step
    ring: Float[Array, "rows 2"]
    trusted_length: Float[Array, ""]  # of the step that gave `Memory.curvature`


class Memory(NamedTuple):
    """The state of a run, with its past. It is all that a perturbation of the state touches."""

    variables: Variables
    field: Variables
    last: tuple[Float[Array, "4 *space"], ...]  # the cubics of the last step, not yet in the ring
    ring: tuple[Float[Array, "rows 4 *space"], ...]
    curvature: tuple[tuple[Array, Array], ...]  # y''/2 and y'''/6, to predict a short delay


class Carry(NamedTuple):
    taken: Int[Array, ""]
    clock: Clock
    memory: Memory


class Piece(NamedTuple):
    """One step. `cubics` is a `Variables` of `Cubic`; times count from the start of the run."""

    start: Float[Array, ""]
    length: Float[Array, ""]
    cubics: Any


def row_of(ring: Array, number: Int[Array, ""]) -> Array:
    index = number & (ring.shape[0] - 1)
    return lax.dynamic_index_in_dim(ring, index, keepdims=False, allow_negative_indices=False)


def with_row(ring: Array, row: Array, number: Int[Array, ""]) -> Array:
    index = number & (ring.shape[0] - 1)
    return lax.dynamic_update_index_in_dim(ring, row, index, 0, allow_negative_indices=False)


def _moved(value: Array, to: Array) -> Array:
    """`to`, with the derivative of `value`."""
    return lax.stop_gradient(to) + (value - lax.stop_gradient(value))


class Stepper(eqx.Module):
    """`step` advances to the next node of the mesh, and stands still once it has reached `end`."""

    system: System
    mesh: Mesh
    end: Float[Array, ""]

    @property
    def _rounding(self) -> Float[Array, ""]:
        """A time that rounding cannot reach, yet is too short to matter."""
        span = lax.stop_gradient(jnp.abs(self.system.t0) + self.end)
        return jnp.minimum(
            8 * jnp.finfo(span.dtype).eps * span, 1e-2 * lax.stop_gradient(self.mesh.dt)
        )

    @property
    def _slope_may_jump(self) -> bool:
        steps = any(d.interpolation == "step" for d in drivers_of(self.system.model))
        return steps or not self.system.history.is_constant(self.system.model)

    def fraction(self, offset: Array, length: Array) -> Array:
        """How far through a step `offset` is; safe for a step of no length."""
        return offset / jnp.maximum(length, self._rounding)

    def start(self, variables: Variables) -> Carry:
        system, zero, none = self.system, jnp.zeros_like(self.end), jnp.int32(0)
        rows = system.plan.rows
        stored = variables.y if rows else ()
        clock = Clock(
            zero, none, none, jnp.zeros(2, zero.dtype), jnp.zeros((rows, 2), zero.dtype), zero
        )
        lagged = [
            jax.tree.map(
                lambda old, now, lag=lag: jnp.where(lag > 0, old, now),
                self._history(-lag),
                variables.y,
            )
            for lag in system.lags
        ]
        memory = Memory(
            variables,
            system.field(self._driver_time(clock, zero), variables, lagged),
            tuple(jnp.zeros((4, *x.shape), x.dtype) for x in stored),
            tuple(jnp.zeros((rows, 4, *x.shape), x.dtype) for x in stored),
            tuple((0 * x, 0 * x) for x in stored if system.plan.short_delays),
        )
        return Carry(none, clock, memory)

    def store(self, carry: Carry) -> Carry:
        """Move the last step into the ring.

        A step writes before it reads: the other order makes XLA copy the whole ring.
        """
        count, clock, memory = carry
        if not memory.ring:
            return carry
        rings = tuple(
            with_row(r, x, count - 1) for r, x in zip(memory.ring, memory.last, strict=True)
        )
        clock = clock._replace(ring=with_row(clock.ring, clock.last, count - 1))
        return Carry(count, clock, memory._replace(ring=rings))

    def step(self, carry: Carry) -> tuple[Carry, Piece]:
        return self.advance(self.store(carry))

    def advance(self, carry: Carry) -> tuple[Carry, Piece]:
        """`step`, once `store` has been applied."""
        count, clock, memory = carry
        next_break = self.mesh.breaks.at[clock.breaks_passed].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        next_whole = (clock.whole_steps + 1).astype(self.end.dtype) * self.mesh.dt
        running = clock.t < self.end
        at_break = running & (next_break <= next_whole)
        t_end = jnp.where(at_break, next_break, jnp.where(running, next_whole, clock.t))
        length = t_end - clock.t

        k1, decay = memory.field, self.system.decay(memory.variables)
        if self._slope_may_jump:
            k1 = self._field_at(carry, k1, clock.t, length, self._rounding)(memory.variables)
        stages = [
            self._field_at(carry, k1, t, length, -self._rounding)
            for t in (clock.t + length / 2, t_end)
        ]
        variables, field, cubics = runge_kutta(
            lambda stage, variables: stages[stage](variables), decay, memory.variables, k1, length
        )
        trusted_length, curvature = self._updated_curvature(carry, cubics.y, length)
        return Carry(
            count + 1,
            Clock(
                t_end,
                clock.whole_steps + (running & ~at_break),
                clock.breaks_passed + at_break,
                jnp.stack([clock.t, length]),
                clock.ring,
                trusted_length,
            ),
            Memory(
                variables,
                field,
                tuple(map(jnp.stack, cubics.y)) if memory.ring else (),
                memory.ring,
                curvature,
            ),
        ), Piece(clock.t, length, cubics)

    def recall(self, carry: Carry, t: Float[Array, ""], side: ArrayLike = 0.0) -> Components:
        """The stored state at `t >= 0`, from the step that holds `t + side`."""
        number = jnp.clip(self.mesh.step_at(jnp.maximum(t + side, 0)), 0, carry.taken - 1)
        start, length = row_of(carry.clock.ring, number)
        u = self.fraction(t - start, length)
        # Before the run, or ahead of it, the row is not the caller's to use; keep it finite.
        u = jnp.where(jnp.abs(u) <= 4, u, 0)
        return tuple(Cubic(*row_of(ring, number)).at(t - start, u) for ring in carry.memory.ring)

    def _history(self, t: Float[Array, ""]) -> Components:
        # Just before the start, since the state may jump there.
        return self.system.on_modes(self.system.past(_moved(t, jnp.minimum(t, -self._rounding))))

    def _driver_time(self, clock: Clock, t: Float[Array, ""]) -> Float[Array, ""]:
        """`t`, kept on this step's side of any sample at which a driver jumps."""
        if self.mesh.smooth is None:
            return t
        after, before = self.mesh.smooth[clock.breaks_passed]
        return _moved(t, jnp.clip(t, after + self._rounding, before - self._rounding))

    def _field_at(self, carry: Carry, k1: Variables, t: Array, length: Array, side: Array) -> Any:
        """The field at a stage time, as a function of the stage's variables."""
        looks = [self._look_back(carry, k1, t, lag, length, side) for lag in self.system.lags]

        def field(variables: Variables) -> Variables:
            lagged = [look(variables.y) for look in looks]
            return self.system.field(self._driver_time(carry.clock, t), variables, lagged)

        return field

    def _look_back(
        self, carry: Carry, k1: Variables, t: Array, lag: Array, length: Array, side: Array
    ) -> Any:
        """The state at `t - lag`, as a function of the stage's own state.

        A delay shorter than the step reaches into the step itself. There the solution is
        predicted, and the stage's departure from the prediction is carried back in part: wholly
        at zero delay, which gives RK4 on the ODE, and not at all once the delay fills the step.
        """
        now, memory, each = carry.clock.t, carry.memory, jax.tree.map
        stored = self.recall(carry, t - lag, side)
        old = each(lambda a, b: jnp.where(now < lag, a, b), self._history(t - lag), stored)
        if not self.system.plan.short_delays:
            return lambda _: old
        y = memory.variables.y
        slope = total_slope(self.system.decay(memory.variables).y, y, k1.y)

        def predicted(ahead: Array) -> Components:
            terms = zip(y, slope, memory.curvature, strict=True)
            return tuple(x + ahead * (k + ahead * (c2 + ahead * c3)) for x, k, (c2, c3) in terms)

        inside = (t - lag >= now) & (now >= lag)
        reached = predicted(jnp.where(inside, t - lag - now, 0))
        old = each(lambda a, b: jnp.where(inside, a, b), reached, old)
        short = lag < length - self._rounding
        share = jnp.where(short, 1 - lag / jnp.where(short, length, 1), 0)
        expected = predicted(t - now)
        # Grouped so that a zero delay returns the stage's state exactly.
        return lambda stage: each(lambda w, p, x: (w - share * p) + share * x, old, expected, stage)

    def _updated_curvature(
        self, carry: Carry, cubics: tuple[Cubic, ...], length: Array
    ) -> tuple[Array, Any]:
        """Higher derivatives at the end of a step, unless it is too short to show them."""
        clock, former = carry.clock, carry.memory.curvature
        if not former:
            return clock.trusted_length, ()
        shortest = jnp.finfo(length.dtype).eps ** 0.2 * self.mesh.dt
        trusted = length >= jnp.maximum(clock.trusted_length / 4, shortest)
        inverse = 1 / jnp.where(trusted, length, 1)

        def update(cubic: Cubic, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            c2, c3 = pair
            return (
                jnp.where(trusted, (cubic.bend + 3 * cubic.twist) * inverse, c2 + 3 * length * c3),
                jnp.where(trusted, cubic.twist * inverse**2, c3),
            )

        return jnp.where(trusted, length, clock.trusted_length), map_cubics(update, cubics, former)


def make_stepper(
    model: Model, history: History, t0: ArrayLike, t1: ArrayLike, dt: ArrayLike, plan: Plan
) -> tuple[Stepper, Start]:
    """A stepper from `t0` to the first whole step beyond `t1`, and what it starts from."""
    start = begin(model, history, t0, t1, dt, plan)
    system, dt = start.system, jnp.asarray(dt, plan.dtype)
    span = jnp.asarray(t1, plan.dtype) - system.t0
    mesh = make_mesh(dt, system.lags, drivers_of(system.model), system.t0)
    whole_steps = jnp.floor(span / dt) + 1
    longest = jnp.max(jnp.array([0.0, *system.lags]))
    needed = jnp.minimum(longest / dt, whole_steps) + mesh.breaks.size + 1
    fits = (longest <= plan.max_delay * (1 + 1e-12)) & ((needed <= plan.rows) | (not system.lags))
    status = first_failure(
        (start.status == Status.OK, start.status),
        ((dt > 0) & (dt < jnp.inf), Status.INVALID_TIMES),
        (fits, Status.DELAY_TOO_LONG),
    )
    return Stepper(system, mesh, whole_steps * dt), start._replace(status=status)
