"""A member's results, and the flags of what may be wrong with them.

All of this is part of the member's compiled run. So a GPU sends back a few numbers for each member,
and the host has next to nothing left to do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core import AnyArray, Flag, Scalar, Status
from .._run import UnderflowState, is_scarce, status_after_underflow, underflow_floor
from ._regimes import NOT_SETTLED, RegimeEvidence, classify_regime
from ._tile_plan import ROUGH_ABOVE, RoughnessLimits

_NEAR_FLOOR = 1e6  # A value within this factor of the underflow floor counts as at it.
_NEGLIGIBLE_SIZE = 1e-9  # of a state's first value
_STEADY_RANGE = 1e-6  # of a state's own size
# The local limit is set for deep troughs. Elsewhere its excess may be so many times that limit.
_ALLOWED_EXCESS = 3
_SIZE_PER_RANGE = 10  # A slight oscillation is measured against this multiple of its range,
_LEAST_SIZE = 1e-3  # or at least against this share of its state.
_SCARCE_IN_SPACE = 0.33  # the share of its digits that a trough may lose to the modes
_PERIOD_RTOL = 1e-4  # for the rounding of the times between which a period is measured

_ByState = Float[Array, "states *space"]


class MemberObservations(NamedTuple):
    """What the observers of one member's run have gathered over the window.

    Attributes:
        initial: the state at the start of the run.
        low: the minimum of each state.
        high: the maximum of each state.
        final: the state at the end.
        integral: the integral of each state; None if no mean was asked for.
        roughness: the largest cubic term of a step, which shows a step that is too long.
        excess_roughness: the most by which that term has exceeded its local limit, as it does in
            a steep trough.
        transient_excess: the same before the window; zero where that is not watched.
        forcing_roughness: what a step misses of a smooth forcing.
        evidence: what the regime is told from; None if there is no section.
        status: a `Status`.
        underflow: the `UnderflowState` of each state.
        is_stiff: whether an adaptive solver's step was limited by stability at the end.
        rates_need_float64: whether float32 fails to evaluate the equations along the run.
    """

    initial: _ByState
    low: _ByState
    high: _ByState
    final: _ByState
    integral: _ByState | None
    roughness: _ByState
    excess_roughness: _ByState
    transient_excess: _ByState
    forcing_roughness: Float[Array, " states"]
    evidence: RegimeEvidence | None
    status: Int[Array, ""]
    underflow: Int[Array, " states"]
    is_stiff: Flag
    rates_need_float64: Flag


class ResultContext(NamedTuple):
    """What all members share, and their observations are interpreted with.

    Attributes:
        transient: the start of the window.
        t1: the end of the window.
        signed: for each state, whether it may be negative.
        limits: of the roughness; None for an adaptive solver.
        has_extended_range: whether the runs hold tiny densities in the extended range.
        classifies: whether the crossings serve to name a regime. Otherwise they are the result.
    """

    transient: Scalar
    t1: Scalar
    signed: Bool[Array, " states"]
    limits: RoughnessLimits | None
    has_extended_range: bool
    classifies: bool


class AccuracyFlags(NamedTuple):
    """Reasons for a warning or a second run, in a member that has not failed.

    Attributes:
        rough: the step is far too coarse.
        suspect: the step may be too coarse, which a run with half of it can decide.
        steep: the same, within a trough. That matters only if the state is a density.
        unresolved: the step hides the regime or the forcing, even if another run agrees.
        missed_crossing: two crossings fell in one chunk of steps, so that one was lost.
        needs_float64: rounding to float32 may have spoilt a result.
        scarce: the state gets so low that a sum with its peak would lose its digits.
        regrown: the state fell below the underflow floor, and grew back from there.
    """

    rough: Bool[AnyArray, "*members"]
    suspect: Bool[AnyArray, "*members"]
    steep: Bool[AnyArray, "*members states"]
    unresolved: Bool[AnyArray, "*members"]
    missed_crossing: Bool[AnyArray, "*members"]
    needs_float64: Bool[AnyArray, "*members"]
    scarce: Bool[AnyArray, "*members states"]
    regrown: Bool[AnyArray, "*members states"]


class MemberResult(NamedTuple):
    """The result of one member, or with a first axis, of many.

    Attributes:
        values: the statistics, by their names in `stats`. An orbit diagram has "t" and "states".
            They are NaN for a member that failed.
        status: a `Status`.
        retry_status: the status, or `NEEDS_EXTENDED_RANGE` if the run must be repeated with it.
        is_stiff: whether an adaptive solver's step was limited by stability at the end.
        flags: what may make the values inaccurate.
    """

    values: dict[str, AnyArray]
    status: Int[AnyArray, "*members"]
    retry_status: Int[AnyArray, "*members"]
    is_stiff: Bool[AnyArray, "*members"]
    flags: AccuracyFlags


def member_result(observed: MemberObservations, context: ResultContext) -> MemberResult:
    """Turn a member's observations into its statistics, its regime and its flags."""
    status = observed.status
    is_ok = status == Status.OK
    values = {"min": observed.low, "max": observed.high, "final": observed.final}
    if observed.integral is not None:
        mean = observed.integral / (context.t1 - context.transient)
        # Below the floor, the integral is not that of the state.
        stays_at_floor = observed.high < _NEAR_FLOOR * underflow_floor(mean.dtype)
        values["mean"] = jnp.where(stays_at_floor, observed.high, mean)

    evidence = observed.evidence
    if evidence is not None:
        is_in_window = evidence.crossings.ts >= context.transient
        crossings = jax.tree.map(
            lambda rows: jnp.where(is_in_window, rows.T, jnp.nan).T, evidence.crossings
        )
        evidence = evidence._replace(crossings=crossings)
        if not context.classifies:
            values |= {"t": crossings.ts, "states": crossings.ys}
    values = {name: jnp.where(is_ok, value, jnp.nan) for name, value in values.items()}

    flags = _accuracy_flags(observed, context)
    if evidence is not None and context.classifies:
        window = (context.transient, context.t1)
        verdict = classify_regime(evidence, is_ok, context.signed, window, observed.roughness)
        values |= {"regime": verdict.regime, "period": verdict.period}
        time_resolution = jnp.finfo(verdict.period.dtype).eps / 2 * context.t1
        flags = flags._replace(
            unresolved=flags.unresolved | verdict.needs_shorter_step,
            missed_crossing=flags.missed_crossing & (verdict.regime == NOT_SETTLED),
            needs_float64=flags.needs_float64 | (time_resolution > _PERIOD_RTOL * verdict.period),
        )

    retry_status = status
    if not context.has_extended_range:
        retry_status = status_after_underflow(status, observed.underflow)
    flags = AccuracyFlags(*(flag & is_ok for flag in flags))
    return MemberResult(
        values=values,
        status=status,
        retry_status=retry_status.astype(jnp.int8),
        is_stiff=observed.is_stiff,
        flags=flags,
    )


def _accuracy_flags(observed: MemberObservations, context: ResultContext) -> AccuracyFlags:
    low = observed.low
    high = observed.high
    regrown = observed.underflow == UnderflowState.REGROWN
    no_state = jnp.zeros_like(regrown)
    no = jnp.array(False)

    missed_crossing = no
    if observed.evidence is not None:
        # At a steady state, rounding makes maxima.
        oscillates = (high - low > _STEADY_RANGE * jnp.abs(high)).any()
        missed_crossing = observed.evidence.missed_crossing & oscillates

    scarce = is_scarce(low, high)
    needs_float64 = observed.rates_need_float64 | regrown.any()
    if low.ndim > 1:  # In space, a trough shares the rounding errors of the peaks.
        scarce = no_state
        needs_float64 |= is_scarce(jnp.abs(low).min(1), high.max(1), _SCARCE_IN_SPACE).any()

    flags = AccuracyFlags(
        rough=no,
        suspect=no,
        steep=no_state,
        unresolved=no,
        missed_crossing=missed_crossing,
        needs_float64=needs_float64,
        scarce=scarce,
        regrown=regrown,
    )
    if context.limits is None:
        return flags
    return _with_flags_of_step(flags, observed, context.limits)


def _with_flags_of_step(
    flags: AccuracyFlags, observed: MemberObservations, limits: RoughnessLimits
) -> AccuracyFlags:
    low = observed.low
    high = observed.high
    first_size = jnp.abs(observed.initial)
    # What is left of a state that has died out is no measure of the step.
    negligible = _NEAR_FLOOR * underflow_floor(low.dtype)
    died_out_below = jnp.maximum(_NEGLIGIBLE_SIZE * first_size, negligible)
    size = jnp.maximum(jnp.maximum(jnp.abs(low), jnp.abs(high)), died_out_below)

    in_window = observed.roughness > limits.overall * size
    oscillation = _SIZE_PER_RANGE * (high - low) + _LEAST_SIZE * size + died_out_below
    in_window |= observed.roughness > limits.local * oscillation
    allowed_excess = _ALLOWED_EXCESS * limits.local
    in_transient = observed.transient_excess > allowed_excess * jnp.maximum(size, first_size)
    largest = size.reshape(len(size), -1).max(1)
    flags = flags._replace(
        rough=(observed.roughness > ROUGH_ABOVE * size).any(),
        suspect=(in_window | in_transient).any(),
        unresolved=(observed.forcing_roughness > limits.local * largest).any(),
    )
    if size.ndim > 1:  # In space, troughs are not checked.
        return flags

    # A trough is measured against its own size, unless the state never recovers from it.
    recovers = ((low > 0) & (observed.final > low)) | flags.regrown
    has_recovered = (observed.initial > 0) & (high > died_out_below)
    is_steep = observed.excess_roughness > allowed_excess * low + negligible
    lowest = jnp.minimum(low, first_size)
    was_steep = observed.transient_excess > allowed_excess * lowest + negligible
    return flags._replace(steep=(is_steep & recovers) | (was_steep & has_recovered))
