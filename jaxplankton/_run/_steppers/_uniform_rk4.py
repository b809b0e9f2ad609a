"""RK4 on a uniform mesh, for a batch whose initial breakpoints have passed.

It gives the results of `RK4` with less work. With whole steps of h, a constant lag tau always reads
the past at the same two places, for the middle of a step and for its end:

    t_n + c h - tau = t_(n+k) + u h,    for c = 1/2 and 1, with a whole k < 0 and 0 < u <= 1.

So each cubic is evaluated at those fractions u while it is at hand, and a lag is then a plain read.
What is stored is not the state but the part of the equations that depends on it alone, such as the
births of that time. That part is found by partial evaluation of the vector field.

It is a twin of `RK4` that is kept for its speed. On two cores, a sweep of 2,048 members of
`DelayedLKE` was 4.7 times as fast on a grid, and 4.1 times where each has a delay of its own.
"""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._backend import PartialEvaluation, any_over_members, max_over_members, partially_evaluate
from ..._core import AnyArray, Flag, Scalar, tree_where
from ..._system import Components
from .._loop import Step
from .._runge_kutta import RungeKuttaState, map_cubics, runge_kutta_step
from .._vector_field import Variables, VectorField
from ._integrator import AbstractDenseStepper, SampleTime
from ._rk4 import RK4
from ._rk4_state import DenseOutput, RK4State

# For each lag that is stored, an entry for the middle of a step and one for its end.
_ByLagAndStage = list[list[Any]]
_STAGE_FRACTIONS = (0.5, 1)


class UniformRK4State(NamedTuple):
    """All that `UniformRK4` carries from step to step.

    Attributes:
        steps_taken: Shared by the batch, so that its ring buffers are written a row at a time.
        next_row: The row that the next step writes. It is counted, since a remainder is slow.
        present: The variables now.
        rings: The ring buffers of the stored values.
        lagged: The values in them that the next step needs.
    """

    steps_taken: Int[Array, ""]
    next_row: Int[Array, ""]
    present: RungeKuttaState
    rings: _ByLagAndStage
    lagged: _ByLagAndStage


class UniformRK4(AbstractDenseStepper[UniformRK4State]):
    """Takes whole steps. A `StartupPhase` makes it.

    Attributes:
        vector_field: The equation.
        dt: The step.
        nonlinear_part: A function of (time, variables) and of the state at each stored lag.
        rows_in_use: So few that a write finds its row in the cache.
        row_offsets: k in the module's formula.
        fractions: u in that formula.
        completes_chunks: Whether the last chunk is completed with idle steps. They cost a CPU 6%,
            but observers can keep only a chunk of fixed length.
    """

    vector_field: VectorField
    dt: Scalar
    nonlinear_part: PartialEvaluation = eqx.field(static=True)
    rows_in_use: Int[Array, ""]
    row_offsets: _ByLagAndStage
    fractions: _ByLagAndStage
    completes_chunks: bool

    def time(self, state: UniformRK4State) -> Scalar:
        return state.steps_taken.astype(self.dt.dtype) * self.dt

    def variables(self, state: UniformRK4State) -> Variables:
        return state.present.variables

    def step_length(self, state: UniformRK4State) -> Scalar:
        return self.dt

    def is_running(self, state: UniformRK4State, until: Scalar) -> Flag:
        return state.steps_taken < jnp.round(until / self.dt)

    def steps_left(self, state: UniformRK4State, until: Scalar) -> Int[Array, ""] | None:
        if self.completes_chunks:
            return None
        return jnp.round(until / self.dt).astype(jnp.int32) - state.steps_taken

    def values_to_store(self, state_at: Callable[[Scalar], Components]) -> _ByLagAndStage:
        """What is stored of a step, from the state as a function of the fraction of that step."""
        return [
            [stored_part(state_at(u)) for u in fractions]
            for stored_part, fractions in zip(
                self.nonlinear_part.precomputations, self.fractions, strict=True
            )
        ]

    def write(self, rings: _ByLagAndStage, values: _ByLagAndStage, row: Array) -> _ByLagAndStage:
        write_row = partial(
            lax.dynamic_update_index_in_dim, index=row, axis=0, allow_negative_indices=False
        )
        return jax.tree.map(write_row, rings, values)

    def read(self, rings: _ByLagAndStage, next_row: Array) -> _ByLagAndStage:
        """The stored values for the step that will write this row."""

        def read_row(offset: Array, stage_rings: list[Array]) -> list[Array]:
            row = next_row + offset
            row += jnp.where(row < 0, self.rows_in_use, 0)
            return [
                lax.dynamic_index_in_dim(ring, row, keepdims=False, allow_negative_indices=False)
                for ring in stage_rings
            ]

        return jax.tree.map(read_row, self.row_offsets, rings)

    def advance(self, state: UniformRK4State, until: Scalar) -> tuple[UniformRK4State, Step]:
        vector_field = self.vector_field
        t = self.time(state)
        dt = self.dt

        def nonlinear_part(stage: int, variables: Variables) -> Variables:
            stage_time = vector_field.t0 + (t + dt * (stage + 1) / 2)
            lagged = [by_stage[stage] for by_stage in state.lagged]
            return self.nonlinear_part.evaluate_rest((stage_time, variables), lagged)

        linear_part = vector_field.linear_part(state.present.variables)
        present, cubics = runge_kutta_step(nonlinear_part, linear_part, state.present, dt)
        present = vector_field.checked_step(present, cubics)

        values = self.values_to_store(lambda u: map_cubics(lambda x: x.at(u * dt, u), cubics.y))
        # Writing comes before reading, or XLA would copy the ring buffers.
        rings = self.write(state.rings, values, state.next_row)

        if self.completes_chunks:
            batch_runs = any_over_members(self.is_running(state, until))
            steps_taken = state.steps_taken + batch_runs
            present = tree_where(batch_runs, present, state.present)
            length = jnp.where(batch_runs, dt, 0)
        else:
            steps_taken = state.steps_taken + 1
            length = dt
        next_row = state.next_row + (steps_taken - state.steps_taken)
        next_row = jnp.where(next_row < self.rows_in_use, next_row, 0)

        states = vector_field.plan.layout.to_points(cubics.y)
        step = Step(t, length, states, DenseOutput(state.steps_taken, cubics))
        following = UniformRK4State(
            steps_taken=steps_taken,
            next_row=next_row,
            present=present,
            rings=rings,
            lagged=self.read(rings, next_row),
        )
        return following, step

    def sample_time(self, t: Scalar) -> SampleTime:
        elapsed = (t - self.vector_field.t0).astype(self.dt.dtype)
        number = jnp.floor(lax.stop_gradient(elapsed / self.dt)).astype(jnp.int32)
        return SampleTime(elapsed, number)

    def sample(
        self, time: SampleTime, state: UniformRK4State, steps: Step
    ) -> tuple[Flag, Variables]:
        t, number = time
        assert number is not None
        numbers = steps.dense.number
        is_held = (number >= numbers[0]) & (number < state.steps_taken)
        row = jnp.clip(number - numbers[0], 0, numbers.size - 1)
        offset = jnp.where(is_held, t - number.astype(t.dtype) * self.dt, 0)
        cubics = jax.tree.map(lambda x: x[row], steps.dense.cubics)
        return is_held, map_cubics(lambda cubic: cubic.at(offset, offset / self.dt), cubics)


def startup_steps(longest_lag: AnyArray, dt: AnyArray, constant_history: bool) -> AnyArray:
    """The whole steps after which no breakpoint from the start can cost order any more."""
    generations = 2 if constant_history else 3
    return generations * longest_lag // dt + 3


def _stored_lags(vector_field: VectorField, is_zero: tuple[bool, ...]) -> list[int]:
    """The indices of the lags that need a ring buffer: not zero, and no copy of another."""
    return [
        index
        for index, zero in enumerate(is_zero)
        if not zero and vector_field.first_identical_lag(index) == index
    ]


class StartupPhase(NamedTuple):
    """The first steps, which `RK4` must take before a whole batch can go on with `UniformRK4`.

    Attributes:
        stepper: The `RK4` that ends with this phase.
        steps: The whole steps in it, for the member that needs most.
        is_zero_lag: For each lag, whether it is zero throughout the batch.
    """

    stepper: RK4
    steps: Int[Array, ""]
    is_zero_lag: tuple[bool, ...]

    @classmethod
    def of(
        cls,
        stepper: RK4,
        is_zero_lag: tuple[bool, ...],
        is_active: Flag | bool = True,
        *,
        all_breakpoints: bool,
    ) -> "StartupPhase":
        """The phase for a stepper. It is the entire run if a stored lag is shorter than a step.

        Args:
            stepper: For the whole run.
            is_zero_lag: For each lag, whether it is zero throughout the batch.
            is_active: False for a member that has failed, and so should not lengthen the phase.
            all_breakpoints: Whether to pass even the breakpoints that cost no order, so that the
                run is that of `RK4` to rounding.
        """
        vector_field = stepper.vector_field
        dt, end = lax.stop_gradient((stepper.dt, stepper.end))
        lags = [vector_field.lags[index] for index in _stored_lags(vector_field, is_zero_lag)]
        lags = lax.stop_gradient(lags)
        longest = jnp.max(jnp.array([0, *lags], dt.dtype))
        has_short_lag = jnp.min(jnp.array([jnp.inf, *lags], dt.dtype)) < dt

        is_smoother = vector_field.has_constant_history and not all_breakpoints
        needed = jnp.where(has_short_lag, jnp.inf, startup_steps(longest, dt, is_smoother))
        steps_in_run = jnp.round(end / dt)
        needed = jnp.minimum(needed, steps_in_run)
        steps = max_over_members(jnp.where(is_active, needed, 0).astype(jnp.int32))
        # Each member keeps the end of its own run, or it could outgrow its ring buffer.
        end = jnp.minimum(steps.astype(dt.dtype), steps_in_run) * stepper.dt
        return cls(dataclasses.replace(stepper, end=end), steps, is_zero_lag)

    def hand_over(
        self, state: RK4State, *, completes_chunks: bool = False
    ) -> tuple[UniformRK4, UniformRK4State]:
        """The stepper that goes on from the `state` in which this phase has ended."""
        vector_field = self.stepper.vector_field
        dt = self.stepper.dt
        present = state.segment.present
        stored_lags = _stored_lags(vector_field, self.is_zero_lag)

        def nonlinear_part(now: tuple[Scalar, Variables], stored: list[Components]) -> Variables:
            t, variables = now
            by_lag = dict(zip(stored_lags, stored, strict=True))
            indices = map(vector_field.first_identical_lag, range(len(self.is_zero_lag)))
            lagged = [by_lag.get(index, variables.y) for index in indices]
            return vector_field.nonlinear_part(t, variables, lagged)

        in_parts = partially_evaluate(
            nonlinear_part,
            (vector_field.t0, present.variables),
            [present.variables.y] * len(stored_lags),
        )

        # k + u, for each lag and stage.
        positions = [
            [fraction - vector_field.lags[index] / dt for fraction in _STAGE_FRACTIONS]
            for index in stored_lags
        ]
        row_offsets = jax.tree.map(
            lambda position: jnp.minimum(jnp.ceil(position) - 1, -1).astype(jnp.int32), positions
        )
        fractions = jax.tree.map(
            lambda position, offset: position - offset.astype(dt.dtype), positions, row_offsets
        )
        rows_back = -jnp.array([0, *itertools.chain(*row_offsets)], jnp.int32).min()
        rows_in_use = max_over_members(jnp.clip(rows_back + 1, 1, max(vector_field.plan.rows, 1)))

        stepper = UniformRK4(
            vector_field=vector_field,
            dt=dt,
            nonlinear_part=in_parts,
            rows_in_use=rows_in_use,
            row_offsets=row_offsets,
            fractions=fractions,
            completes_chunks=completes_chunks,
        )
        rings = self._filled_rings(stepper, state) if stored_lags else []
        next_row = self.steps % rows_in_use
        first = UniformRK4State(
            steps_taken=self.steps,
            next_row=next_row,
            present=present,
            rings=rings,
            lagged=stepper.read(rings, next_row),
        )
        return stepper, first

    def _filled_rings(self, uniform: UniformRK4, state: RK4State) -> _ByLagAndStage:
        """The ring buffers of the uniform stepper, from the past that `RK4` has stored."""
        state = self.stepper.with_last_step_stored(state)
        dt = uniform.dt
        rows = uniform.vector_field.plan.rows

        @jax.jit  # so that it is traced once
        def values_of_step(number: Array) -> _ByLagAndStage:
            start = number.astype(dt.dtype)
            return uniform.values_to_store(
                lambda u: self.stepper.interpolate(state, (start + u) * dt)
            )

        def fill(number: Array, rings: _ByLagAndStage) -> _ByLagAndStage:
            return uniform.write(rings, values_of_step(number), number % uniform.rows_in_use)

        shapes = values_of_step.eval_shape(self.steps)
        empty = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), shapes)
        return lax.fori_loop(self.steps - uniform.rows_in_use, self.steps, fill, empty)
