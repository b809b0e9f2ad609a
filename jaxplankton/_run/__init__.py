"""Integration in time: steppers, observers, the one loop that joins them, and the choice of a step.

A run is made in this order:

1. `_plan` fixes its sizes and code paths.
2. A method in `_steppers` calls `_past.initialise`, which gives the `VectorField` and its start,
   and builds a stepper.
3. `_loop.run` advances the stepper, whose steps end at `_breakpoints` and where the rates switch
   with the state (`_switching`), and shows each step to the `_observers`.
4. `_step_control` repeats all that on the host, where a step must be chosen or checked.

`_sampled_run` is the shortest whole example of the first three.
"""

from ._breakpoints import (
    EventLocator,
    PulseCounts,
    PulseTracker,
    SmoothInterval,
    StepEnd,
    acting_pulses,
    breakpoint_spacing,
    events_in_rates,
    locator_for_rates,
    run_events_of,
    step_end,
    switches_in_state,
)
from ._forcing_period import (
    breakpoints_of_period,
    check_period,
    periodicity_defects,
    repeats_with_period,
    stroboscopic_phase,
)
from ._jumps_on_line import comparisons_in, jumps_anywhere, jumps_at_comparison
from ._loop import AbstractObserver, AbstractStepper, LoopState, Step, run
from ._noise import MAX_SEED, Noise, key_data_of
from ._observers import (
    AbstractSurface,
    CrossingBuffer,
    Crossings,
    FirstCrossings,
    JumpDetector,
    JumpRecord,
    LevelSet,
    Plane,
    RecentCrossings,
    Statistic,
    Statistics,
    StroboscopicSection,
    Totals,
    UnderflowMonitor,
)
from ._past import CohortBuffer, InitialState, JuvenileStage, StepRecord, initialise
from ._plan import (
    LONG_LAG_IN_STEPS,
    MAX_STEPS,
    NEEDS_SWITCH_LOCATION,
    RING_GROWTH,
    RunLimits,
    RunPlan,
    check_steps,
    check_window,
    plan_for,
    retry_plan,
    ring_numbers,
    ring_rows,
    specialised_to_lags,
    with_room_for_breakpoints,
)
from ._sampled_run import SampledRun, sampled_run, self_contained_run, trajectory
from ._single_precision import check_single_precision, rounding_spoils_rates
from ._state_jumps import (
    JUMP_IN_STATE_MESSAGE,
    TOO_STEEP_MESSAGE,
    crosses_jump,
    has_hidden_jumps_in_time,
    may_be_steep,
    nan_derivatives_if_jump,
    trajectory_crosses_jump,
    warn_of_nan_derivatives,
)
from ._step_control import (
    MAX_HALVINGS,
    MAX_STEPS_FOR_SMOOTHNESS,
    STEP_TOLERANCE,
    ChatterError,
    CheckedRun,
    StepExcess,
    StiffnessError,
    TrialRuns,
    check_given_step,
    checked_run,
    choose_step,
    excess_of_given_step,
    forcing_roughness,
    is_stability_limited,
    longest_informative_step,
    noisy_run,
    raise_if_failed,
    rate_at_end,
    roughness_limit,
    roughness_observer,
    rounding_message,
    step_for_noise,
    step_for_path,
    step_for_smoothness,
    step_for_statistics,
    stiffness_message,
    tolerance_for_path,
    warn_of_troughs,
)
from ._steppers import (
    RK4,
    AbstractIntegrator,
    AbstractMethod,
    Chunking,
    FixedStep,
    HistorySegment,
    MeshState,
    RK4State,
    Solver,
    StartupPhase,
    adaptive_method,
    controls_its_error,
    has_stiff_pools,
    startup_steps,
    stiff_solver,
    suits_diffrax,
)
from ._underflow import (
    UnderflowState,
    from_extended_range,
    is_scarce,
    log_of_held,
    status_after_underflow,
    underflow_floor,
)
from ._vector_field import Variables, delay_laws_within, rates_within
