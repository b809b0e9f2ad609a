"""Benettin's QR method, which measures how fast perturbations of a run grow.

Random tangent vectors V are advanced along the run by the derivative of each RK4 step. Left alone,
all would turn towards the direction that grows fastest. So after each block of steps they are made
orthonormal again,

    V = Q R,    V <- Q,

and log |R_ii| is added to the growth of vector i. Its mean rate of growth is Lyapunov exponent i.

The state of a delay equation includes its past. So a tangent here is a perturbation of the
stepper's whole `HistorySegment`, and its squared norm is that of the present plus the mean over
the past. Forward-mode differentiation of the stepper supplies the variational equation, so that
every kind of delay is served without further code.

Source: Benettin et al. (1980), as given in the documentation of `lyapunovspectrum` in
ChaosTools.jl. The norm and the adaptive length of the blocks are this library's own.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import Flag, Scalar, Status, all_finite, first_failure, require, tree_where
from .._run import (
    RK4,
    AbstractStepper,
    CohortBuffer,
    HistorySegment,
    LoopState,
    MeshState,
    RK4State,
    Step,
    StepExcess,
    StepRecord,
    UnderflowMonitor,
    Variables,
    excess_of_given_step,
    rate_at_end,
    run,
    status_after_underflow,
)
from .._system import MaturationKernel, System
from ._long_run import LongRun

RECORDED_INTERVALS = 256  # The growth is recorded at the ends of so many equal intervals.
ERROR_BATCHES = 16  # Those are grouped into so many batches, whose scatter gives the error.

_CHUNK = 4  # short, since a block between two orthonormalisations may be a single step
_STARTUP_BLOCK_STEPS = 8
_MAX_BLOCK_STEPS = 1024
# A block aims at this difference between the logarithmic growths of its tangents.
_TARGET_LOG_SPREAD = 6
# A given step is checked by halving if it is this share of the time in which a tangent can change.
_MAX_STEP_TIMES_RATE = 0.35


class TangentGrowth(NamedTuple):
    """The growth of the tangents after the transient.

    Attributes:
        ts: the times at which it is recorded, from the end of the transient on.
        log_growth: the logarithm of each tangent's growth since the first of those times.
        juvenile_mortality: the mean mortality of any juveniles that a conserved total counts.
        status: a `Status`.
        excess: what the run shows of a step that was given; None if it was chosen.
        is_too_steep: whether the steps have passed over a steep change; None if there can be none.
    """

    ts: Float[Array, " times"]
    log_growth: Float[Array, "times tangents"]
    juvenile_mortality: Scalar
    status: Int[Array, ""]
    excess: StepExcess | None
    is_too_steep: Flag | None


class _StateWithTangents(NamedTuple):
    """A state of RK4, and its perturbations, which lie along a first axis of each array."""

    primal: RK4State
    tangents: HistorySegment


class _TangentRK4(AbstractStepper[_StateWithTangents]):
    """A stepper that advances a state by RK4, and each tangent by the derivative of that step."""

    stepper: RK4

    def time(self, state: _StateWithTangents) -> Scalar:
        return self.stepper.time(state.primal)

    def variables(self, state: _StateWithTangents) -> Variables:
        return self.stepper.variables(state.primal)

    def is_running(self, state: _StateWithTangents, until: Scalar) -> Flag:
        return self.stepper.is_running(state.primal, until)

    def advance(self, state: _StateWithTangents, until: Scalar) -> tuple[_StateWithTangents, Step]:
        stepper = self.stepper

        def step_map(segment: HistorySegment) -> tuple[HistorySegment, tuple[RK4State, Step]]:
            after, step = stepper.advance(stepper.with_segment(state.primal, segment), until)
            return stepper.segment_of(after), (after, step)

        def push_forward(tangent: HistorySegment) -> tuple[HistorySegment, tuple[RK4State, Step]]:
            segment = stepper.segment_of(state.primal)
            _, tangent, after_and_step = jax.jvp(step_map, (segment,), (tangent,), has_aux=True)
            return tangent, after_and_step

        tangents, (after, step) = jax.vmap(push_forward, out_axes=(0, None))(state.tangents)
        return _StateWithTangents(after, tangents), step


class _BenettinState(NamedTuple):
    """What is carried from one orthonormalisation to the next.

    Attributes:
        loop: the state of the run, and its tangents.
        log_growth: the logarithm of each tangent's growth so far.
        block_steps: the number of steps in the next block.
        underflow: the record of the `UnderflowMonitor`.
        of_step: the records of the run's `step_observers`.
    """

    loop: _StateWithTangents
    log_growth: Float[Array, " tangents"]
    block_steps: Scalar
    underflow: tuple[Array, ...]
    of_step: tuple[Any, ...]


def _perturbation_scales(segment: HistorySegment) -> HistorySegment:
    """Return the natural size of each entry that is perturbed at the start, and 0 for the rest.

    Those entries are the states and pools, the stored past states, and the stored births.
    """

    def size_or_one(value: Array) -> Array:
        return jnp.where(value == 0, 1.0, jnp.abs(value))

    variables = jax.tree.map(size_or_one, segment.present.variables)
    zeros = jax.tree.map(jnp.zeros_like, segment)
    value_only = np.array([1.0, 0, 0, 0])  # of the four coefficients of a stored cubic
    cubics = tuple(
        rows + jnp.tensordot(value_only, size, 0)
        for rows, size in zip(zeros.cubics, variables.y, strict=False)
    )

    def birth_scales(blank: CohortBuffer, buffer: CohortBuffer) -> CohortBuffer:
        density = blank.ring.density._replace(
            constant=jax.tree.map(jnp.abs, buffer.ring.density.constant)
        )
        return blank._replace(ring=blank.ring._replace(density=density))

    cohort_buffers = tuple(map(birth_scales, zeros.cohort_buffers, segment.cohort_buffers))
    present = zeros.present._replace(variables=variables)
    return zeros._replace(present=present, cubics=cubics, cohort_buffers=cohort_buffers)


def _norm_weights(scales: HistorySegment, mesh: MeshState, reach: Array) -> HistorySegment:
    """Return the weights of the norm: the present, and the mean over the last `reach` of the past.

    Each entry is measured against its own scale, so that the norm is free of units.
    """

    def reciprocal_or_zero(scale: Array) -> Array:
        return jnp.where(scale > 0, 1 / jnp.where(scale > 0, scale, 1), 0)

    weights = jax.tree.map(reciprocal_or_zero, scales)
    steps = StepRecord(*mesh.step_records.T)
    is_in_reach = steps.end >= mesh.t - reach
    # The last step is left out, since it may not be in the ring buffer yet.
    is_stored = steps.start + 1.5 * steps.length < mesh.t
    share = jnp.where(is_in_reach & is_stored, steps.length / reach, 0)
    return weights._replace(cubics=tuple((rows.T * jnp.sqrt(share)).T for rows in weights.cubics))


def _orthonormalise(
    tangents: HistorySegment, weights: HistorySegment
) -> tuple[HistorySegment, Float[Array, " tangents"]]:
    """Return Q and log |diag R| of the QR factorisation of the tangents, in the weighted norm.

    The norm sees only part of a tangent. So R is found from that part, and Q = V R^-1 is then
    formed from the whole.
    """
    count = len(jax.tree.leaves(tangents)[0])

    def entries_in_norm(segment: HistorySegment) -> list[Array]:
        past_values = [cubics[:, 0] for cubics in segment.cubics]
        return [*jax.tree.leaves(segment.present.variables), *past_values]

    pairs = zip(jax.vmap(entries_in_norm)(tangents), entries_in_norm(weights), strict=True)
    weighted = jnp.hstack([(entries * weight).reshape(count, -1) for entries, weight in pairs])
    r = jnp.linalg.qr(weighted.T, mode="r")
    inverse_transpose = jax.scipy.linalg.solve_triangular(r, jnp.eye(count), trans="T")
    q = jax.tree.map(lambda leaf: jnp.tensordot(inverse_transpose, leaf, 1), tangents)
    return q, jnp.log(jnp.abs(jnp.diag(r)))


def _random_tangents(scales: HistorySegment, count: int) -> HistorySegment:
    """Draw the first tangents. The seed is fixed, so that a call can be repeated."""
    dimension = sum(leaf.size for leaf in jax.tree.leaves(scales))
    require(count <= dimension, f"The model has fewer than {count} exponents.")
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda scale: scale * rng.standard_normal((count, *scale.shape)), scales)


def _without_last_step(tangents: HistorySegment, state: RK4State) -> HistorySegment:
    """Clear the row of the last step in the ring buffer, since that row may yet be overwritten."""
    last = state.steps_taken - 1
    cubics = tuple(rows.at[:, last % rows.shape[1]].set(0) for rows in tangents.cubics)
    return tangents._replace(cubics=cubics)


def _next_block_steps(planned: Scalar, taken: Array, log_growth: Array) -> Scalar:
    """Return the longest block that keeps the tangents well apart and within range.

    The last block was to have `planned` steps, took `taken`, and gave this growth. A block is at
    most twice as long as the one before.
    """
    spread = lax.stop_gradient(jnp.maximum(jnp.ptp(log_growth), 0.1 * jnp.abs(log_growth).max()))
    suitable = taken * _TARGET_LOG_SPREAD / (spread + 1e-9)
    return jnp.floor(jnp.clip(jnp.minimum(2 * planned, suitable), 1, _MAX_BLOCK_STEPS))


def _cumulative_mortality(system: System, segment: HistorySegment, like: Scalar) -> Scalar:
    """Return the integral of the mortality of the juveniles that a conserved total counts."""
    if not system.variable_delays_in_total:
        return jnp.zeros_like(like)
    earlier_kernels = system.variable_kernels[: system.variable_delays_in_total[0]]
    index = sum(isinstance(kernel, MaturationKernel) for kernel in earlier_kernels)
    return segment.cohort_buffers[index].losses


def tangent_growth(long_run: LongRun, count: int) -> TangentGrowth:
    """Run Benettin's method with `count` tangents."""
    long_run = long_run._replace(plan=dataclasses.replace(long_run.plan, linear_tangents=True))
    system = long_run.system
    dt = long_run.dt
    rk4, start = long_run.set_up()
    stepper = _TangentRK4(rk4)
    monitor = UnderflowMonitor(rk4)
    observers = long_run.step_observers()

    first_state = rk4.init(start.variables)
    scales = _perturbation_scales(rk4.segment_of(first_state))
    first_tangents = _random_tangents(scales, count)
    # The given history has no tangent, so the perturbations start once it is out of reach. A
    # history that is recorded, as for a variable delay, is perturbed like any other past.
    reads_given_history = not system.variable_kernels
    startup_end = (rk4.longest_delay(first_state) + 2 * dt) * reads_given_history

    def one_block(end: Scalar, before: _BenettinState) -> _BenettinState:
        until = jnp.minimum(end, stepper.time(before.loop) + (before.block_steps - 0.5) * dt)
        loop_state = LoopState(before.loop, before.of_step)
        (state, tangents), of_step = run(stepper, loop_state, until, observers, chunk=_CHUNK)

        tangents = jax.vmap(partial(rk4.project_tangent, state))(tangents)
        reach = rk4.longest_delay(state) + 2 * dt
        tangents, log_growth = _orthonormalise(
            tangents, _norm_weights(scales, state.mesh_state, reach)
        )

        in_startup = state.mesh_state.t < startup_end
        restart = (_without_last_step(first_tangents, state), jnp.zeros(count))
        tangents, log_growth = tree_where(in_startup, restart, (tangents, log_growth))

        taken = state.steps_taken - before.loop.primal.steps_taken
        block_steps = _next_block_steps(before.block_steps, taken, log_growth)
        return _BenettinState(
            loop=_StateWithTangents(state, tangents),
            log_growth=before.log_growth + log_growth,
            block_steps=jnp.where(in_startup, _STARTUP_BLOCK_STEPS, block_steps),
            underflow=monitor.after_chunk(before.underflow, state, None),
            of_step=of_step,
        )

    def one_interval(
        carry: _BenettinState, end: Scalar
    ) -> tuple[_BenettinState, tuple[Array, ...]]:
        def is_running(carry: _BenettinState) -> Flag:
            is_sound = (start.status == Status.OK) & all_finite(carry.log_growth)
            return is_sound & stepper.is_running(carry.loop, jnp.minimum(end, rk4.end))

        carry = lax.while_loop(is_running, partial(one_block, end), carry)
        mortality = _cumulative_mortality(system, carry.loop.primal.segment, dt)
        return carry, (stepper.time(carry.loop), carry.log_growth, mortality)

    # The first interval is the transient, in which the tangents also find their directions.
    transient = jnp.maximum(long_run.transient, 3 * startup_end)
    ends = transient + (long_run.t1 - transient) * np.linspace(0, 1, RECORDED_INTERVALS + 1)
    first = _BenettinState(
        loop=_StateWithTangents(first_state, first_tangents),
        log_growth=jnp.zeros(count),
        block_steps=jnp.ones(()),
        underflow=monitor.init(start.variables),
        of_step=tuple(observer.init(start.variables) for observer in observers),
    )
    last, (ts, log_growth, mortality) = lax.scan(one_interval, first, ends)

    stepper_status = rk4.status(last.loop.primal)
    status = first_failure(
        (stepper_status == Status.OK, stepper_status),
        (long_run.t1 - transient >= ERROR_BATCHES * dt, Status.INVALID_TIMES),
        (all_finite(log_growth) & (ts[-1] >= ends[-1]), Status.BLEW_UP),
        after=start.status,
    )
    if not long_run.plan.extended_range:
        status = status_after_underflow(status, system.arrangement.stack(last.underflow))

    checks = long_run.step_records(last.of_step)
    excess = None
    if checks.roughness:
        excess = excess_of_given_step(rk4, last.loop.primal, *checks.roughness)
        # A run that has come to rest is smooth, but its perturbations still need a short step.
        for_tangents = dt * rate_at_end(rk4, last.loop.primal) / _MAX_STEP_TIMES_RATE
        excess = excess._replace(factor=jnp.maximum(excess.factor, for_tangents))

    return TangentGrowth(
        ts=ts,
        log_growth=log_growth - log_growth[0],
        juvenile_mortality=(mortality[-1] - mortality[0]) / (ts[-1] - ts[0]),
        status=status,
        excess=excess,
        is_too_steep=checks.is_too_steep(),
    )
