"""Recording a member's crossings of a Poincaré section, and its range in each subinterval.

The section need not be known beforehand. It is placed during the run, from the statistics of one
subinterval, and until then the run has a section that nothing crosses.
"""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core import Scalar, tree_where
from .._run import (
    AbstractObserver,
    AbstractStepper,
    CrossingBuffer,
    LoopState,
    Plane,
    RecentCrossings,
    Statistic,
    Statistics,
    Step,
    StroboscopicSection,
    Totals,
    Variables,
    run,
)
from ._tile_plan import RecordingTimes, TilePlan

# What `Statistics` gathers in each subinterval.
SUBINTERVAL_STATISTICS = (Statistic.LOW, Statistic.HIGH, Statistic.RISE, Statistic.INTEGRAL)

_SweepSurface = Plane | StroboscopicSection


class RecordedCycles(NamedTuple):
    """The result of a recording.

    Attributes:
        loop_state: where the run ends, with the records of the caller's own observers.
        subintervals: the `SUBINTERVAL_STATISTICS`, with a first axis for the subintervals.
        crossings: the last crossings of the section.
    """

    loop_state: LoopState
    subintervals: Totals
    crossings: CrossingBuffer


def _place_section(
    totals: Totals, duration: Scalar, times: RecordingTimes, plan: TilePlan
) -> Plane:
    """Place the section from the totals of a subinterval of this duration.

    It lies across the state that was asked for, or else the one that oscillates most for its size.
    In space, only the first point counts.
    """
    low, high, rise, integral = (
        plan.arrangement.stack(plan.run.layout.at_first_point(totals[name]))
        for name in SUBINTERVAL_STATISTICS
    )
    state = plan.section_state
    if state is None:
        sizes = jnp.maximum(jnp.abs(low), jnp.abs(high))
        amplitudes = jnp.minimum(rise, high - low)  # A state that only falls has a range too.
        state = jnp.argmax(amplitudes / (sizes + 1e-12 * sizes.max(0)), 0)

    normal = jnp.zeros_like(low) + (np.arange(len(low)) == state)
    mean = jnp.sum(normal * integral, 0) / duration
    level = mean if times.level is None else jnp.full_like(mean, times.level)
    return Plane(plan.arrangement.split(normal), None if plan.at_maxima else level)


def _placeholder_section(initial: Variables, plan: TilePlan) -> Plane:
    """Return a plane that nothing crosses: with no weights, the height is never below zero."""
    normal = plan.run.layout.at_first_point(jax.tree.map(jnp.zeros_like, initial.y))
    return Plane(normal, None if plan.at_maxima else jnp.zeros((), initial.y[0].dtype))


def _crossing_observer(
    section: _SweepSurface, times: RecordingTimes, plan: TilePlan
) -> RecentCrossings:
    # A mean lies well within the range of its state, but the user's level may be near an extreme.
    may_graze = times.level is not None and not plan.stroboscopic
    return RecentCrossings(section, plan.crossings, plan.run.layout, may_graze)


class _SubintervalCarry(NamedTuple):
    """What `record_in_lockstep` carries from one subinterval to the next."""

    loop_state: LoopState
    crossings: CrossingBuffer
    section: _SweepSurface


def record_in_lockstep(
    stepper: AbstractStepper,
    loop_state: LoopState,
    observers: list[AbstractObserver],
    times: RecordingTimes,
    plan: TilePlan,
    stroboscopic_section: StroboscopicSection | None,
) -> RecordedCycles:
    """Run to the end, for a tile whose members all begin each subinterval together.

    The subintervals are then an outer loop, and a step updates only one set of totals.
    """
    boundaries = times.boundaries
    initial = stepper.variables(loop_state.state)
    statistics = Statistics(SUBINTERVAL_STATISTICS, boundaries[0], boundaries[-1])
    empty_totals = statistics.init(initial)

    def one_subinterval(
        carry: _SubintervalCarry, number: Array
    ) -> tuple[_SubintervalCarry, Totals]:
        section = carry.section
        all_observers = (*observers, statistics, _crossing_observer(section, times, plan))
        all_records = (*carry.loop_state.records, empty_totals, carry.crossings)
        start = LoopState(carry.loop_state.state, all_records)
        until = boundaries[number + 1]
        state, all_records = run(stepper, start, until, all_observers, chunk=plan.crossing_chunk)
        *records, totals, crossings = all_records

        if stroboscopic_section is None:
            placed = _place_section(totals, until - boundaries[number], times, plan)
            section = tree_where(number == times.placing_subinterval, placed, section)
        return _SubintervalCarry(LoopState(state, tuple(records)), crossings, section), totals

    placeholder = _placeholder_section(initial, plan)
    no_crossings = _crossing_observer(placeholder, times, plan).init(initial)
    first = _SubintervalCarry(loop_state, no_crossings, stroboscopic_section or placeholder)
    last, subintervals = lax.scan(one_subinterval, first, jnp.arange(boundaries.size - 1))
    return RecordedCycles(last.loop_state, subintervals, last.crossings)


class _IndependentRecord(NamedTuple):
    """The record of an `_IndependentRecorder`."""

    subintervals: Totals
    crossings: CrossingBuffer
    section: _SweepSurface


class _IndependentRecorder(AbstractObserver[_IndependentRecord]):
    """An observer that keeps the totals of all subintervals at once.

    It places the section when its own member has passed the subinterval that decides it.
    """

    stepper: AbstractStepper
    statistics: Statistics
    times: RecordingTimes
    plan: TilePlan
    stroboscopic_section: StroboscopicSection | None

    def init(self, variables: Variables) -> _IndependentRecord:
        section = self.stroboscopic_section or _placeholder_section(variables, self.plan)
        subintervals = self.statistics.init(variables)
        crossings = _crossing_observer(section, self.times, self.plan).init(variables)
        return _IndependentRecord(subintervals, crossings, section)

    def update(self, record: _IndependentRecord, step: Step) -> _IndependentRecord:
        observer = _crossing_observer(record.section, self.times, self.plan)
        crossings = observer.update(record.crossings, step)
        subintervals = self.statistics.update(record.subintervals, step)
        return _IndependentRecord(subintervals, crossings, record.section)

    def after_chunk(self, record: _IndependentRecord, state: Any, kept: Step) -> _IndependentRecord:
        observer = _crossing_observer(record.section, self.times, self.plan)
        record = record._replace(crossings=observer.after_chunk(record.crossings, state, kept))
        if self.stroboscopic_section is not None:
            return record

        # The section is placed from the first subinterval or from the second.
        boundaries = self.times.boundaries
        by_subinterval = (record.subintervals, boundaries[:-1], boundaries[1:])
        first = jax.tree.map(itemgetter(0), by_subinterval)
        second = jax.tree.map(itemgetter(1), by_subinterval)
        totals, start, end = tree_where(self.times.placing_subinterval == 0, first, second)

        placed = _place_section(totals, end - start, self.times, self.plan)
        has_passed = self.stepper.time(state) >= end
        return record._replace(section=tree_where(has_passed, placed, record.section))


def record_independently(
    stepper: AbstractStepper,
    loop_state: LoopState,
    observers: list[AbstractObserver],
    times: RecordingTimes,
    plan: TilePlan,
    stroboscopic_section: StroboscopicSection | None,
) -> RecordedCycles:
    """Run to the end, for a tile whose members' times may drift apart without bound."""
    initial = stepper.variables(loop_state.state)
    boundaries = jnp.expand_dims(times.boundaries, range(1, 1 + initial.y[0].ndim))
    recorder = _IndependentRecorder(
        stepper=stepper,
        statistics=Statistics(SUBINTERVAL_STATISTICS, boundaries[:-1], boundaries[1:]),
        times=times,
        plan=plan,
        stroboscopic_section=stroboscopic_section,
    )

    start = LoopState(loop_state.state, (*loop_state.records, recorder.init(initial)))
    t1 = times.boundaries[-1]
    state, all_records = run(stepper, start, t1, (*observers, recorder), chunk=plan.crossing_chunk)
    *records, record = all_records
    return RecordedCycles(LoopState(state, tuple(records)), record.subintervals, record.crossings)
