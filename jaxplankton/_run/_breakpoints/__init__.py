"""Breakpoints: the times at which the solution is not smooth, and at which steps must end.

A step across one would lose order. They have three origins:

- The start of a run, where the slope of the history meets that of the equations.
- Events in time, such as a switch in `rhs` or in the history. `_run_events` reads off the trace
  what can happen, and `_event_location` finds when.
- Pulses, whose times are known (`_pulses`).

Switches in the state are a fourth origin, and have their own package, `_run/_switching`.

Each delay then propagates a breakpoint forward (`_propagation`). A tracker (`_trackers`) knows the
next breakpoint from one origin, and `step_end` chooses among them, for every stepper.
"""

from ._event_location import EventLocator, SmoothInterval, event_locator_for, hidden_event_spacing
from ._propagation import (
    SETTLING_SHARES,
    RegularMesh,
    count_initial_breakpoints,
    estimate_extra_steps,
    event_paths,
    generations_to_track,
    path_delays,
    pulse_paths,
    regular_mesh,
    switch_paths,
)
from ._pulses import PulseCounts, PulseTracker, acting_pulses
from ._run_events import (
    RunEvents,
    breakpoint_spacing,
    events_in_rates,
    history_at,
    locator_for_rates,
    run_events_of,
    switches_in_state,
)
from ._step_end import StepEnd, earliest, step_end
from ._trackers import AbstractBreakpointTracker, BreakpointTracker, interval_of
