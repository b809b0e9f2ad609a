"""Naming the regime that a run has settled to, from its ranges and its Poincaré section.

Extinction and steady states are told from the ranges of the states, by `_extinction.py`. For an
oscillation, let z_k be the k-th crossing of the section, with each state scaled by its range. The
cycle has n loops for the least n at which the return errors z_k - z_(k-n) are small and do not add
up to a drift. If no n passes, the run is not settled if some return errors shrink or creep one way,
and otherwise it is irregular. A coarse step makes return errors of its own, so a number of loops is
ruled out only by errors that are well above the run's roughness.

These rules and their thresholds are this library's own. The nearest standard method is the search
for a periodic point of the Poincaré map by close returns.

The code is written for one member, and runs on the device straight after that member's steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend import any_over_members, max_over_members
from .._core import Flag, Scalar, tree_where
from .._run import Crossings
from ._extinction import StateRanges, state_fates

MAX_LOOPS = 16
CROSSINGS_FOR_REGIMES = 3 * MAX_LOOPS

# A regime is coded by its index in `REGIME_NAMES`. Checkpoints hold those codes.
_APERIODIC = ("failed", "extinct", "steady", "irregular", "not settled")
FAILED, EXTINCT, STEADY, IRREGULAR, NOT_SETTLED = range(len(_APERIODIC))
PERIOD_1 = len(_APERIODIC)
REGIME_NAMES = np.array([*_APERIODIC, *(f"period-{n}" for n in range(1, MAX_LOOPS + 1))])

_RETURN_TOL = 1e-3  # of a state's range, between two crossings that count as the same
# A cycle of more loops must return this much more closely than any of fewer. Otherwise a cycle that
# is approached from alternate sides would pass for a longer one.
_IMPROVEMENT_FOR_MORE_LOOPS = 0.02
_MIN_CROSSINGS_FOR_IRREGULAR = 12
_RETURN_ERROR_PER_ROUGHNESS = 10  # the most that the step is taken to cause

_Integer = Int[Array, ""]
_SectionCoordinates = Float[Array, " coordinates"]


class RegimeEvidence(NamedTuple):
    """What the regime of one run is told from.

    Attributes:
        ranges: what each state has done.
        crossings: the last crossings of the section, padded in front with NaN.
        missed_crossing: whether two crossings fell in one chunk of steps, so that one was lost.
        forcing_period: the period of the forcing; None if it has none.
    """

    ranges: StateRanges
    crossings: Crossings
    missed_crossing: Flag
    forcing_period: Scalar | None


class RegimeAndPeriod(NamedTuple):
    """The verdict on a run.

    Attributes:
        regime: an index into `REGIME_NAMES`.
        period: the least period, which is NaN unless there is a cycle.
        needs_shorter_step: whether the step is why the regime is not settled.
    """

    regime: _Integer
    period: Scalar
    needs_shorter_step: Flag


class _SectionPoints(NamedTuple):
    """The crossings of the section, with the latest last. The age of one counts those after it.

    Attributes:
        times: the time of each crossing, padded in front with NaN.
        coordinates: all that must repeat in a cycle, each on a scale of about 1.
        number: the number of crossings.
    """

    times: Float[Array, " crossings"]
    coordinates: Float[Array, "crossings coordinates"]
    number: _Integer

    def time(self, age: _Integer) -> Scalar:
        return lax.dynamic_index_in_dim(self.times, self.times.size - 1 - age, keepdims=False)

    def return_error(self, age: _Integer, loops: _Integer | int) -> _SectionCoordinates:
        """Return the change over `loops` crossings up to that of this age; 0 if one is missing."""

        def at_row(row: _Integer) -> _SectionCoordinates:
            return lax.dynamic_index_in_dim(
                self.coordinates, row, 0, keepdims=False, allow_negative_indices=False
            )

        row = self.times.size - 1 - age
        change = at_row(row) - at_row(row - loops)
        return jnp.where(jnp.isnan(change), 0, change)


class _ReturnErrors(NamedTuple):
    """How far the crossings are from those a given number of loops before, in the maximum norm.

    Attributes:
        late: the largest return error in the later half of the crossings.
        early: the largest in the earlier half.
        late_sum: the sum over the later half.
        drift: the largest net change of one point of the cycle, so that a slow creep adds up.
        variation: the largest sum of the absolute changes of one point of the cycle.
    """

    late: Scalar
    early: Scalar
    late_sum: Scalar
    drift: Scalar
    variation: Scalar


class _PeriodSearch(NamedTuple):
    """The state of the search for the number of loops in a cycle.

    Attributes:
        loops: the number to try next.
        accepted_loops: the number after which the crossings repeat; zero until one is found.
        period: the time that the last number tried spans.
        closest: the smallest late return error of any number that has been ruled out.
        is_converging: whether the run seems to approach the cycle that has returned most closely.
    """

    loops: _Integer
    accepted_loops: _Integer
    period: Scalar
    closest: Scalar
    is_converging: Flag


def _nanmax_abs(values: Array) -> Scalar:
    """Return the largest absolute value that is not NaN, or zero if there is none."""
    return jnp.max(jnp.where(jnp.isnan(values), 0, jnp.abs(values)), initial=0)


def _section_points(
    crossings: Crossings, ranges: Float[Array, " states"], forcing_period: Scalar | None
) -> _SectionPoints:
    """Give each crossing its coordinates: its slope, its states, and any phase of the forcing."""
    times = crossings.ts
    slopes = crossings.slopes
    assert slopes is not None
    columns = [slopes / _nanmax_abs(slopes), crossings.ys / ranges]
    if forcing_period is not None:
        angles = 2 * np.pi * times / forcing_period
        columns += [jnp.cos(angles) / 2, jnp.sin(angles) / 2]
    return _SectionPoints(
        times, jnp.column_stack(columns), jnp.isfinite(times).sum(dtype=jnp.int32)
    )


def _return_errors(points: _SectionPoints, loops: _Integer) -> _ReturnErrors:
    """Compare every crossing with the one `loops` before it.

    The outer loop is over the points of the cycle, and the inner one over the visits to a point.
    """
    pairs = points.number - loops
    most_pairs = max_over_members(pairs)  # so that all lanes loop equally long
    zeros = jnp.zeros_like(points.coordinates[0])

    def add_point(point: _Integer, errors: _ReturnErrors) -> _ReturnErrors:
        def add_visit(
            visit: _Integer, sums: tuple[_ReturnErrors, _SectionCoordinates, _SectionCoordinates]
        ) -> tuple[_ReturnErrors, _SectionCoordinates, _SectionCoordinates]:
            errors, drift, variation = sums
            age = point + visit * loops
            change = points.return_error(age, loops)
            size = jnp.abs(change).max()
            size_if_late = jnp.where(age < jnp.maximum(pairs // 2, 1), size, 0)
            errors = errors._replace(
                late=jnp.maximum(errors.late, size_if_late),
                early=jnp.maximum(errors.early, size - size_if_late),
                late_sum=errors.late_sum + size_if_late,
            )
            return errors, drift + change, variation + jnp.abs(change)

        visits = (most_pairs - point + loops - 1) // loops
        sums = (errors, zeros, zeros)
        errors, drift, variation = lax.fori_loop(jnp.int32(0), visits, add_visit, sums)
        return errors._replace(
            drift=jnp.maximum(errors.drift, jnp.abs(drift).max()),
            variation=jnp.maximum(errors.variation, variation.max()),
        )

    zero = zeros[0]
    no_errors = _ReturnErrors(late=zero, early=zero, late_sum=zero, drift=zero, variation=zero)
    return lax.fori_loop(jnp.int32(0), loops, add_point, no_errors)


def _change_of_spacing(points: _SectionPoints) -> Scalar:
    """Return the change, from the earlier half of the crossings to the later, of their spacing.

    The spacing is the largest distance between successive crossings, in the maximum norm.
    """
    steps = jnp.diff(points.coordinates, axis=0)
    is_late = (jnp.arange(len(steps))[::-1] < points.number // 2)[:, None]
    late = _nanmax_abs(jnp.where(is_late, steps, 0))
    early = _nanmax_abs(jnp.where(is_late, 0, steps))
    return jnp.abs(late - early)


def _search_for_period(
    points: _SectionPoints, persists: Flag, forcing_period: Scalar | None
) -> _PeriodSearch:
    """Try 1, 2, ... loops, until the crossings repeat. Only a run that `persists` is searched."""
    times = points.times
    change_of_spacing = None if forcing_period is None else _change_of_spacing(points)

    def is_searching(search: _PeriodSearch) -> Flag:
        return persists & (search.accepted_loops == 0) & (points.number >= 2 * search.loops)

    def try_next(search: _PeriodSearch) -> _PeriodSearch:
        loops = search.loops
        errors = _return_errors(points, loops)
        is_shrinking = errors.late < 0.5 * errors.early
        # Where the errors shrink, the drift of the earlier half no longer counts.
        recent_drift = jnp.minimum(errors.drift, errors.late_sum / loops)
        drift = jnp.where(is_shrinking, recent_drift, errors.drift)
        tolerance = jnp.minimum(_RETURN_TOL, _IMPROVEMENT_FOR_MORE_LOOPS * search.closest)
        repeats = jnp.maximum(drift, errors.late) <= tolerance

        has_enough = points.number >= 4 * loops  # Few returns may look orderly by chance.
        is_creeping = errors.drift > 0.8 * errors.variation
        if change_of_spacing is not None:
            # Near a resonance the crossings creep round a torus, which keeps its size.
            is_creeping &= (loops == 1) | (change_of_spacing > 0.25 * errors.drift)
        is_closer = has_enough & (errors.late < 0.5 * search.closest)

        updated = search._replace(
            accepted_loops=jnp.where(repeats, loops, 0),
            period=times[-1] - points.time(loops),
            closest=jnp.minimum(search.closest, jnp.where(repeats, jnp.inf, errors.late)),
            is_converging=jnp.where(is_closer, is_shrinking | is_creeping, search.is_converging),
        )
        # All lanes share the count, so a member that has finished only keeps its answer.
        return tree_where(is_searching(search), updated, search)._replace(loops=loops + 1)

    def any_is_searching(search: _PeriodSearch) -> Flag:
        return (search.loops <= MAX_LOOPS) & any_over_members(is_searching(search))

    infinity = jnp.full_like(times[-1], jnp.inf)
    first = _PeriodSearch(
        loops=jnp.int32(1),
        accepted_loops=jnp.int32(0),
        period=infinity,
        closest=infinity,
        is_converging=jnp.array(False),
    )
    return lax.while_loop(any_is_searching, try_next, first)


def _classify_oscillation(
    points: _SectionPoints,
    is_wanted: Flag,
    forcing_period: Scalar | None,
    t1: Scalar,
    roughness: Scalar,
) -> RegimeAndPeriod:
    """Tell whether an oscillation is periodic, irregular or not settled.

    A cycle is named by its loops, or under a periodic forcing by the periods that it takes.
    """
    # An oscillation that has stopped reaching the section is dying away.
    persists = is_wanted & (t1 - points.times[-1] <= 2 * _nanmax_abs(jnp.diff(points.times)))
    search = _search_for_period(points, persists, forcing_period)

    period = search.period
    multiple = search.accepted_loops
    if forcing_period is not None:
        multiple = jnp.maximum(jnp.round(period / forcing_period), 1)
        period = multiple * forcing_period
    if_repeating = jnp.where(multiple <= MAX_LOOPS, PERIOD_1 + multiple - 1, IRREGULAR)
    if_repeating = if_repeating.astype(jnp.int32)

    has_enough = points.number >= _MIN_CROSSINGS_FOR_IRREGULAR
    is_irregular = persists & ~search.is_converging & has_enough
    otherwise = jnp.where(is_irregular, IRREGULAR, NOT_SETTLED)

    repeats = search.accepted_loops > 0
    regime = jnp.where(repeats, if_repeating, otherwise)
    step_may_explain = _RETURN_ERROR_PER_ROUGHNESS * roughness > jnp.maximum(
        search.closest, _RETURN_TOL
    )
    return RegimeAndPeriod(
        regime=jnp.where(step_may_explain, NOT_SETTLED, regime),
        period=period,
        needs_shorter_step=step_may_explain,
    )


def classify_regime(
    evidence: RegimeEvidence,
    is_ok: Flag,
    signed: Bool[Array, " states"],
    window: tuple[Scalar, Scalar],
    roughness: Float[Array, "states *space"],
) -> RegimeAndPeriod:
    """Name the regime of one run, and find its period.

    Args:
        evidence: what was recorded of the run.
        is_ok: whether the run succeeded.
        signed: marks the states that may be negative, and so cannot die out.
        window: the start and the end of the time that is classified.
        roughness: the largest cubic term of a step.
    """
    start, t1 = window
    forcing_period = evidence.forcing_period
    fates = state_fates(evidence.ranges, signed, forcing_period, (t1 - start) / 4)
    is_moving = ~fates.is_at_rest.all()

    # The infinite range of a state at rest leaves it out of the return errors.
    states = len(signed)
    low, high = (
        values.reshape(*values.shape[:2], -1)[:, 1:, 0]
        for values in (evidence.ranges.low, evidence.ranges.high)
    )
    ranges = jnp.where(fates.is_at_rest, jnp.inf, high.max(1) - low.min(1))
    points = _section_points(evidence.crossings, ranges, forcing_period)
    worst_roughness = _nanmax_abs(roughness.reshape(states, -1)[:, 0] / ranges)
    regime, period, needs_shorter_step = _classify_oscillation(
        points, is_ok & is_moving, forcing_period, t1, worst_roughness
    )

    # A state that comes back in every cycle is part of that cycle.
    awaits_return = (fates.may_return & (fates.stays_away | ~is_moving)).any()
    is_extinct = fates.is_extinct.any()

    # Each line overrules those before it.
    regime = jnp.where(evidence.missed_crossing, NOT_SETTLED, regime)
    regime = jnp.where(is_moving, regime, STEADY)
    regime = jnp.where(awaits_return, NOT_SETTLED, regime)
    regime = jnp.where(is_extinct, EXTINCT, regime)
    regime = jnp.where(is_ok, regime, FAILED)
    return RegimeAndPeriod(
        regime=regime.astype(jnp.int8),
        period=jnp.where(regime < PERIOD_1, jnp.nan, period),
        needs_shorter_step=needs_shorter_step & ~is_extinct & ~awaits_return,
    )
