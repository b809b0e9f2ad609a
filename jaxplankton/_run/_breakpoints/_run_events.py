"""The functions whose events a run must locate: a system's rates, and its history."""

import dataclasses
import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from ..._backend import (
    EventKind,
    EventStructure,
    StateArguments,
    SwitchStructure,
    find_event_structure,
    find_switches,
)
from ..._core import Scalar
from ..._system import (
    NEVER,
    Components,
    DelayedValue,
    History,
    ListedSchedule,
    MaturationKernel,
    SpatialLayout,
    System,
    generic_state,
)
from ._event_location import EventLocator, event_locator_for, hidden_event_spacing


class RunEvents(NamedTuple):
    """What each origin of breakpoints can do, as far as that is known without any values.

    Attributes:
        rates: The events in time of the rates and of the delay laws.
        history: Those of the history.
        pulses: The pulses.
        state: The switches in the state.
        chain_inflows: Those of them that are in what enters a gamma delay.
    """

    rates: EventStructure
    history: EventStructure
    pulses: EventStructure
    state: SwitchStructure
    chain_inflows: SwitchStructure

    @property
    def in_time(self) -> tuple[EventStructure, ...]:
        return self.rates, self.history, self.pulses


def _rates_at(
    system: System, t: Scalar, arguments: tuple[Components, list[DelayedValue]]
) -> PyTree:
    return system.rates_and_delay_laws(t, *arguments)


def history_at(
    history: History, system: System, positions: Array | None, t: Scalar, _: None
) -> PyTree:
    """The history as a `FunctionOfTime`, once its first three arguments are bound."""
    return history.entry_values(system, t, positions)


def _probe_arguments(system: System, dtype: Any) -> tuple[Components, list[DelayedValue]]:
    """A state and a past at which to evaluate the rates. Events in time do not depend on them."""
    y = generic_state(system, dtype)
    return y, system.delay_inflows(y)


def events_in_rates(system: System) -> EventStructure:
    """The events in time of the rates and of the delay laws."""
    return find_event_structure(partial(_rates_at, system), _probe_arguments(system, float))


def _terms_in_state(system: System, point: StateArguments) -> tuple[Components, PyTree]:
    """The rates, and all else that a model computes from the state."""
    t, y, past, matured = point
    outputs = iter(past[1:])
    outflows = iter(matured)
    delayed = [
        next(outflows if isinstance(kernel, MaturationKernel) else outputs)
        for kernel in system.kernels
    ]
    rates, laws = system.rates_and_delay_laws(t, y, delayed)
    recruits = [system.evaluate_quantity(x.recruits, past[0]) for x in system.cohorts.values()]
    return rates, (laws, system.delay_inflows(past[0]), recruits)


def switches_in_state(system: System) -> SwitchStructure:
    """The switches in the state of a system. A run finds its own, for the terms that it has."""
    y, inflows = _probe_arguments(system, float)
    is_matured = [isinstance(kernel, MaturationKernel) for kernel in system.kernels]
    matured = list(itertools.compress(inflows, is_matured))
    others = [x for x, flag in zip(inflows, is_matured, strict=True) if not flag]
    point = StateArguments(jnp.zeros(()), y, [y, *others], matured)
    return find_switches(partial(_terms_in_state, system), point)


def _switches_in_chain_inflows(system: System) -> SwitchStructure:
    y, _ = _probe_arguments(system, float)
    point = StateArguments(jnp.zeros(()), (), y, ())
    return find_switches(lambda x: ((), system.chain_inflows(x.past)), point)


@partial(jax.jit, static_argnums=2)
def run_events_of(system: System, history: History, layout: SpatialLayout) -> RunEvents:
    """The events of a run. The result is static, and `jit` only saves tracing it again."""
    in_rates = events_in_rates(system)
    in_state = switches_in_state(system)
    if in_state.has_unlocated_jumps:
        in_rates = dataclasses.replace(in_rates, has_hidden_events=True)
    in_chains = _switches_in_chain_inflows(system) if in_state.has_jumps else SwitchStructure()

    listed = [schedule for schedule in system.schedules if isinstance(schedule, ListedSchedule)]
    pulses = EventStructure(
        kinds=(EventKind.JUMP,) * len(system.pulses),
        recurs=len(listed) < len(system.pulses),
        max_breakpoints=sum(schedule.times.size for schedule in listed),
    )

    in_history = EventStructure()
    if not history.is_known_smooth(system):
        history_function = partial(history_at, history, system, layout.positions(system))
        in_history = find_event_structure(history_function, None)
    return RunEvents(in_rates, in_history, pulses, in_state, in_chains)


def locator_for_rates(
    system: System, events: EventStructure, t0: Scalar, t1: Scalar, dt: Scalar | None
) -> EventLocator | None:
    """Locates the events of the rates between two times; None if there can be none."""
    arguments = _probe_arguments(system, t0.dtype)
    return event_locator_for(Partial(_rates_at, system), arguments, events, t0, t1, dt)


@jax.jit
def breakpoint_spacing(system: System, t0: Scalar, t1: Scalar, dt: Scalar) -> Scalar:
    """The mean time between the breakpoints of `rhs` under RK4; at least `t1 - t0` without any."""
    t0, t1, dt = (jnp.array(x, float) for x in (t0, t1, dt))
    events = events_in_rates(system)
    locator = locator_for_rates(system, events, t0, t1, dt)
    spacing = NEVER if locator is None else locator.spacing()
    return jnp.minimum(spacing, hidden_event_spacing(events, t1 - t0))
