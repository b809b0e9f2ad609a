"""The stepper for ODEs and linear chains: an adaptive Runge-Kutta solver of diffrax.

The default is Tsitouras' explicit pair of orders 5 and 4. diffrax's `PIDController` accepts a step
if its embedded error estimate e has

    max over i of |e_i| / (atol_i + rtol |y_i|) < 1.

The solver is stepped here, and not by `diffeqsolve`, so that it shares the observers, the
breakpoints and the batching of the other steppers.

Source: Tsitouras (2011), Computers & Mathematics with Applications 62, 770-775, as implemented and
cited by diffrax's `Tsit5`.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._backend import EventKind
from ..._core import Flag, Scalar, all_finite, tree_where
from ..._solve import HermiteCubic, fusible_matmul
from ..._system import NEVER
from .._breakpoints import (
    EventLocator,
    PulseCounts,
    PulseTracker,
    SmoothInterval,
    acting_pulses,
    step_end,
)
from .._loop import MAY_JUMP, Step
from .._runge_kutta import total_slope
from .._switching import SwitchState
from .._underflow import is_below_floor, underflow_floor
from .._vector_field import Variables, VectorField
from ._integrator import AbstractIntegrator, Chunking, SampleTime, find_step

# All the variables in one array, as diffrax is given them.
_FlatVariables = Float[Array, " variables"]

# Maps (y(u h) - y(0)) / h, at u = 1/3, 2/3 and 1, to the last three coefficients of a cubic.
_CUBIC_THROUGH_THIRDS = np.array([[9, -4.5, 1], [-22.5, 18, -4.5], [13.5, -13.5, 4.5]])


def _max_norm(errors: PyTree[Array]) -> Scalar:
    """The maximum norm. Unlike the usual root mean square, it is not diluted by idle pools."""
    sizes = (jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)) for x in jax.tree.leaves(errors))
    return jnp.max(jnp.array([x.max() for x in sizes]))


def _max_norm_above_rounding(corrections: PyTree[Array]) -> Scalar:
    """The maximum norm of scaled Newton corrections, or zero where they are negligible.

    Rounding keeps such corrections from shrinking, which diffrax would take for divergence.
    """
    norm = _max_norm(corrections)
    return jnp.where(norm < 1e-3, 0, norm)


def _flattened(variables: Variables) -> _FlatVariables:
    flat, _ = ravel_pytree(variables)
    return flat


def _innermost(solver: diffrax.AbstractSolver) -> Any:
    """The solver within any wrappers, such as `HalfSolver`, through which `isinstance` looks."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver


class RatesForm(NamedTuple):
    """Which of their forms the rates have during a step. None leaves them as they are written."""

    interval: SmoothInterval | None = None
    switches: SwitchState | None = None


class DiffraxState(NamedTuple):
    """All that `DiffraxStepper` carries from step to step.

    Attributes:
        t: The model's time.
        length: Proposed for the next step.
        flat: The variables.
        solver_state: The solver's own; for `Tsit5`, the last slope.
        controller_state: The controller's own.
        at_breakpoint: Whether the slope may have jumped since the last step.
        attempts: The steps so far, with those that were rejected.
        interval: The smooth interval of the rates, if they have events.
        pulse_counts: If there are pulses.
        switches: If switches in the state are located.
        is_relative: For each variable, whether it is held to `rtol` alone. It must stay positive,
            and must not be just setting out from zero.
    """

    t: Scalar
    length: Scalar
    flat: _FlatVariables
    solver_state: PyTree
    controller_state: PyTree
    at_breakpoint: Flag
    attempts: Int[Array, ""]
    interval: SmoothInterval | None
    pulse_counts: PulseCounts | None
    switches: SwitchState | None
    is_relative: Bool[Array, " variables"]

    @property
    def rates_form(self) -> RatesForm:
        return RatesForm(self.interval, self.switches)


class StepAttempt(NamedTuple):
    """A step that is yet to be accepted.

    Attributes:
        flat: The variables at its end.
        error: The embedded error estimate.
        solver_state: After it.
        dense: What the solver's interpolation takes.
        cubic_terms: All but the first coefficient of a `HermiteCubic` across it.
    """

    flat: _FlatVariables
    error: _FlatVariables
    solver_state: PyTree
    dense: dict[str, Array]
    cubic_terms: tuple[_FlatVariables, ...]


class ReviewedAttempt(NamedTuple):
    """The variables at the end of an attempt, whether it is accepted, and the switches after it."""

    flat: _FlatVariables
    is_accepted: Flag
    switches: SwitchState | None


class DiffraxStepper(AbstractIntegrator[DiffraxState]):
    """Takes one attempt at a time. Its time is the model's own, and a rejected step has no length.

    Attributes:
        unflatten: From the flat variables to `Variables`.
        locator: Of the events in the rates.
        longest_step: A limit where there are events that cannot be located.
        relative_above: The value above which each variable is held to `rtol` alone; infinite for
            one that may turn negative.
    """

    vector_field: VectorField
    end: Scalar
    unflatten: Callable[[_FlatVariables], Variables] = eqx.field(static=True)
    solver: diffrax.AbstractSolver = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    locator: EventLocator | None
    pulses: PulseTracker | None
    rtol: Scalar
    atol: _FlatVariables
    first_step: Scalar
    longest_step: Scalar
    relative_above: _FlatVariables

    # What the loop and its callers ask.

    def time(self, state: DiffraxState) -> Scalar:
        return state.t

    def variables(self, state: DiffraxState) -> Variables:
        return self.unflatten(state.flat)

    def step_length(self, state: DiffraxState) -> Scalar:
        return state.length

    def is_running(self, state: DiffraxState, until: Scalar) -> Flag:
        return (state.t < until) & all_finite(state.flat) & (state.attempts < self.max_steps)

    def sample_time(self, t: Scalar) -> SampleTime:
        return SampleTime(t.astype(self.end.dtype))

    def sample(self, time: SampleTime, state: DiffraxState, steps: Step) -> tuple[Flag, Variables]:
        is_held, row = find_step(time.t, steps, state.t, self.pulses)
        step = jax.tree.map(lambda x: x[row], steps)
        interpolant = self.solver.interpolation_cls(t0=0 * step.start, t1=step.length, **step.dense)
        offset = jnp.where(is_held, time.t - step.start, 0)
        return is_held, self.unflatten(interpolant.evaluate(offset))

    def chunking(self, samples: int) -> Chunking:
        # A chunk is shorter than RK4's, since a whole run may be a few dozen steps.
        max_steps = None if self.vector_field.plan.steps is None else self.max_steps
        return Chunking(max(samples // 8, 32), max_steps, may_end_early=True)

    # The objects of diffrax.

    def _nonlinear_part(self, t: Any, variables: Variables, form: RatesForm) -> Variables:
        return self.vector_field.nonlinear_part(t, variables, [], form.interval)

    def _slope(self, t: Any, variables: Variables, form: RatesForm) -> Variables:
        nonlinear_part = self._nonlinear_part(t, variables, form)
        return total_slope(self.vector_field.linear_part(variables), variables, nonlinear_part)

    def _term(self, form: RatesForm) -> diffrax.ODETerm:
        def slope(t: Any, flat: _FlatVariables, _: None) -> _FlatVariables:
            return _flattened(self._slope(t, self.unflatten(flat), form))

        return diffrax.ODETerm(slope)

    def _controller(self, state: DiffraxState | None) -> diffrax.PIDController:
        atol = self.atol
        if state is not None:
            # No step is short enough for a density that runs out, or is refilled from nothing.
            can_shorten = state.length > 1e3 * jnp.finfo(state.t.dtype).eps * jnp.abs(state.t)
            negligible = self.rtol * underflow_floor(atol.dtype)
            atol = jnp.where(state.is_relative & can_shorten, negligible, atol)
        rtol, atol = lax.stop_gradient((self.rtol, atol))
        return diffrax.PIDController(rtol, atol, norm=_max_norm)  # pyright: ignore

    def _prepared_solver(
        self, state: DiffraxState | None, length: Scalar
    ) -> diffrax.AbstractSolver:
        """The solver with the settings that `diffeqsolve` would fill in, for a step this long."""
        solver = _innermost(self.solver)
        if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
            # Only a bounded loop over the stages has both modes. It is the slower to compile.
            kind = "lax" if self.vector_field.plan.steps is None else "bounded"
            solver = eqx.tree_at(lambda x: x.scan_kind, solver, kind, is_leaf=lambda x: x is None)
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            placeholder = type(diffrax.ImplicitEuler().root_finder.rtol)
            defaults = {
                name: value
                for name, value in self._root_finder_settings(state, length).items()
                if type(getattr(solver.root_finder, name)) is placeholder
            }
            root_finder = dataclasses.replace(solver.root_finder, **defaults)
            solver = eqx.tree_at(lambda x: x.root_finder, solver, root_finder)
        return eqx.tree_at(_innermost, self.solver, solver)

    def _root_finder_settings(self, state: DiffraxState | None, length: Scalar) -> dict[str, Any]:
        """The tolerances for an implicit stage, by the names of the root finder's fields.

        A stage is solved for its slope, which may be all rounding where a state is at rest. So its
        error is measured by what it adds to the state.
        """
        rtol = jnp.maximum(self.rtol, 1e4 * jnp.finfo(self.rtol.dtype).eps)
        atol = self._controller(state).atol
        if state is not None:
            atol += rtol * jnp.abs(state.flat)
        if isinstance(self.solver, diffrax.AbstractESDIRK):
            atol /= jnp.where(length > 0, length, 1)
        rtol, atol = lax.stop_gradient((rtol, atol))
        return {"rtol": rtol, "atol": atol, "norm": _max_norm_above_rounding}

    # The step.

    @property
    def _is_unrolled(self) -> bool:
        return type(self.solver) is diffrax.Tsit5

    def init(self, variables: Variables) -> DiffraxState:
        t = self.vector_field.t0
        flat = _flattened(variables)
        interval = None if self.locator is None else self.locator.first_interval(t)
        solver = self._prepared_solver(None, self.first_step)
        term = self._term(RatesForm(interval))
        length = lax.stop_gradient(jnp.minimum(self.first_step, self.longest_step))

        controller_state = None
        if isinstance(solver, diffrax.AbstractAdaptiveSolver):
            _, controller_state = self._controller(None).init(
                term, t, self.end, flat, length, None, solver.func, solver.error_order(term)
            )
        if self._is_unrolled:
            solver_state = term.vf(t, flat, None)
        else:
            solver_state = solver.init(term, t, t + length, flat, None)

        return DiffraxState(
            t=t,
            length=length,
            flat=flat,
            solver_state=solver_state,
            controller_state=controller_state,
            at_breakpoint=jnp.array(False),
            attempts=jnp.int32(0),
            interval=interval,
            pulse_counts=None if self.pulses is None else self.pulses.initial_state,
            switches=None,
            is_relative=(self.relative_above < jnp.inf) & _is_positive(flat),
        )

    def _barrier(self, state: DiffraxState, until: Scalar) -> tuple[Scalar, Flag, Flag]:
        """The time that the next step may not pass, and whether it is an event, or a pulse."""
        if self.locator is None and self.pulses is None:
            return until, jnp.array(False), jnp.array(False)
        event = NEVER if state.interval is None else state.interval.end
        pulse = NEVER
        if self.pulses is not None and state.pulse_counts is not None:
            pulse = self.pulses.next_breakpoint(state.pulse_counts)
        barrier = step_end(state.t, until, [event, pulse])
        at_event, at_pulse = barrier.at_breakpoint
        return barrier.t, at_event, at_pulse

    def _reviewed(
        self, state: DiffraxState, attempt: StepAttempt, end: Scalar, accepted: Flag
    ) -> ReviewedAttempt:
        """What becomes of an attempt whose error has been judged."""
        return ReviewedAttempt(attempt.flat, accepted, None)

    def advance(self, state: DiffraxState, until: Scalar) -> tuple[DiffraxState, Step]:
        running = self.is_running(state, until)
        barrier, is_event, is_pulse = self._barrier(state, until)
        is_cut = state.t + state.length >= barrier
        end = jnp.where(running, jnp.where(is_cut, barrier, state.t + state.length), state.t)

        if self._is_unrolled:
            attempt = self._attempt_unrolled(state, end)
        else:
            attempt = self._attempt(state, end)
        accepted, length, controller_state = self._control(
            *lax.stop_gradient((state, end, attempt))
        )
        # A step that was cut short says little about how long the next may be.
        length = jnp.where(is_cut & accepted, jnp.maximum(length, state.length), length)
        length = jnp.minimum(length, lax.stop_gradient(self.longest_step))
        flat, accepted, switches = self._reviewed(state, attempt, end, accepted & running)

        # Pass any breakpoint that the step has reached.
        at_barrier = accepted & is_cut
        at_breakpoint = state.at_breakpoint
        interval = state.interval
        if self.locator is not None and interval is not None:
            at_breakpoint = at_barrier & is_event
            interval = self.locator.after_step(interval, at_breakpoint)
        counts = state.pulse_counts
        if self.pulses is not None and state.pulse_counts is not None:
            at_breakpoint = at_barrier
            counts = self.pulses.after_step(state.pulse_counts, at_barrier & is_pulse)
            acting = acting_pulses(state.pulse_counts, counts)
            flat = _flattened(self.vector_field.after_pulses(acting, self.unflatten(flat)))

        t, flat, solver_state, at_breakpoint = tree_where(
            accepted,
            (end, flat, attempt.solver_state, at_breakpoint),
            (state.t, state.flat, state.solver_state, state.at_breakpoint),
        )
        is_huge = ~(jnp.abs(state.flat).max() < jnp.finfo(t.dtype).max ** 0.5)
        has_diverged = is_huge | ~(t + length > t)
        flat = jnp.where(running & has_diverged, jnp.nan, flat)
        following = DiffraxState(
            t=t,
            length=jnp.where(running, length, state.length),
            flat=flat,
            solver_state=solver_state,
            controller_state=tree_where(running, controller_state, state.controller_state),
            at_breakpoint=at_breakpoint,
            attempts=state.attempts + running,
            interval=interval,
            pulse_counts=counts,
            switches=switches,
            is_relative=(state.is_relative & _is_positive(flat)) | (flat > self.relative_above),
        )

        # What a rejected attempt holds need not be finite.
        cubic_terms, dense = jax.tree.map(
            lambda x: jnp.where(accepted, x, 0), (attempt.cubic_terms, attempt.dense)
        )
        coefficients = [self.unflatten(x).y for x in (state.flat, *cubic_terms)]
        step = Step(
            start=state.t,
            length=t - state.t,
            states=jax.tree.map(HermiteCubic, *coefficients),
            dense=dense,
            may_jump=None if self.pulses is None else MAY_JUMP,
        )
        return following, step

    def _control(
        self, state: DiffraxState, end: Scalar, attempt: StepAttempt
    ) -> tuple[Flag, Scalar, PyTree]:
        """Whether to accept the attempt, the length of the next, and the controller's state."""
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            return jnp.array(True), state.length, None
        # This is NaN for a result that has overflowed, against which any error would be small.
        error = attempt.error + 0 * attempt.flat
        order: Any = self.solver.error_order(self._term(RatesForm()))
        controller = self._controller(state)
        # Times are counted from the step's end, so that a length does not drown in a large time.
        accepted, next_start, next_end, _, controller_state, _ = controller.adapt_step_size(
            t0=state.t - end,
            t1=0 * end,
            y0=state.flat,
            y1_candidate=attempt.flat,
            args=None,
            y_error=error,
            error_order=order,
            controller_state=state.controller_state,
        )
        return jnp.asarray(accepted), jnp.asarray(next_end - next_start), controller_state

    def _attempt(self, state: DiffraxState, end: Scalar) -> StepAttempt:
        """A step of any solver, with a cubic through four points of its interpolant."""
        length = end - state.t
        has_breakpoints = self.locator is not None or self.pulses is not None
        made_jump = state.at_breakpoint if has_breakpoints else False
        if state.switches is not None:
            made_jump = jnp.array(True)
        solver = self._prepared_solver(state, length)
        term = self._term(state.rates_form)
        flat, error, dense, solver_state, _ = solver.step(
            term, state.t, end, state.flat, None, state.solver_state, made_jump
        )

        interpolant = solver.interpolation_cls(t0=state.t, t1=end, **dense)
        inner_points = [interpolant.evaluate(state.t + length * u) for u in (1 / 3, 2 / 3)]
        changes = (jnp.stack([*inner_points, flat]) - state.flat) / jnp.where(length > 0, length, 1)
        cubic_terms = fusible_matmul(jnp.asarray(_CUBIC_THROUGH_THIRDS, changes.dtype), changes)
        return StepAttempt(flat, cast(Array, error), solver_state, dense, tuple(cubic_terms))

    def _first_slope(self, state: DiffraxState) -> Variables:
        """The last slope of the last step, unless it may have jumped since."""
        events = self.vector_field.events.rates
        rates_jump = self.locator is not None and events.has_kind_at_least(EventKind.JUMP)
        if rates_jump or self.pulses is not None or state.switches is not None:
            return self._slope(state.t, self.unflatten(state.flat), state.rates_form)
        return self.unflatten(state.solver_state)

    def _attempt_unrolled(self, state: DiffraxState, end: Scalar) -> StepAttempt:
        """`_attempt` for `Tsit5`, whose last stage is the solution and the next first stage.

        diffrax loops over the stages with matrix products, which keep the time loop from being
        fused. The stages keep the variables apart, since joining them costs more than their sums.
        """
        tableau = diffrax.Tsit5.tableau
        length = end - state.t
        start = self.unflatten(state.flat)
        slopes = [self._first_slope(state)]

        def combined(weights: np.ndarray) -> Variables:
            return jax.tree.map(lambda *ks: sum(map(operator.mul, weights.tolist(), ks)), *slopes)

        mean_slope = stage = start
        for weights, node in zip(tableau.a_lower, tableau.c, strict=True):
            mean_slope = combined(weights)
            stage = jax.tree.map(lambda y, k: y + length * k, start, mean_slope)
            slopes.append(self._slope(state.t + float(node) * length, stage, state.rates_form))

        flat = _flattened(stage)
        ks = list(map(_flattened, slopes))
        cubic = HermiteCubic.from_slopes(state.flat, ks[0], _flattened(mean_slope), ks[-1])
        return StepAttempt(
            flat=flat,
            error=length * _flattened(combined(tableau.b_error)),
            solver_state=ks[-1],
            dense={"y0": state.flat, "y1": flat, "k": length * jnp.stack(ks)},
            cubic_terms=(cubic.slope, cubic.quadratic_term, cubic.cubic_term),
        )


def _is_positive(held: _FlatVariables) -> Bool[Array, " variables"]:
    return (held > 0) | is_below_floor(held)
