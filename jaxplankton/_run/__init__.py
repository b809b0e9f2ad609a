"""Time: steppers, observers, the one loop that joins them, and the choice of a step.

A method (`FixedStep`, `Adaptive`) and a `Plan` set up a stepper, and `run` advances it.
"""

from ._adaptive import (
    Solver,
    adaptive_method,
    controls_its_error,
    has_stiff_pools,
    stiff_solver,
    suits_diffrax,
)
from ._clock import Clock
from ._crossings import (
    AbstractSurface,
    Crossings,
    FirstCrossings,
    LevelSet,
    Plane,
    Recent,
    RecentCrossings,
    Strobe,
)
from ._cruise import Opening, opening_steps
from ._diagnosis import Stiff, is_held_back, raise_for, rounding_message, stiffness, warn_of_troughs
from ._fixed_step import FixedStep
from ._flow import Variables, drift_within, tempos_within
from ._integrator import AbstractIntegrator, AbstractMethod, Chunking
from ._jumps import JUMP_IN_STATE, crosses_jump, jumps_along, unless_jump
from ._ledger import Ledger
from ._loop import AbstractObserver, AbstractStepper, Standing, Step, run
from ._noise import MOST_SEED, Noise, stream_of
from ._noisy_steps import for_noise, noisy_run
from ._period import check_period, keeps_period, misfits, stops_of_period, strobe_phase
from ._plan import (
    CLEAR_OF_STEP,
    MAX_STEPS,
    RING_GROWTH,
    Limits,
    Plan,
    check_steps,
    check_window,
    for_these_lags,
    mended_for,
    plan_for,
    ring_numbers,
    ring_rows,
    with_room_for_stops,
)
from ._pulses import Counts, PulseLookout, acting
from ._recording import Stage
from ._rk4 import RK4, Memory, RK4State
from ._samples import Depths, Sampled, sampled_run, trajectory
from ._start import Start, begin, positivity_of
from ._statistics import ROUGH_ABOVE, Statistics, Totals
from ._step_size import (
    MOST_FOR_SMOOTHNESS,
    Checked,
    check_given_step,
    checked,
    choose_step,
    for_path,
    for_smoothness,
    for_statistics,
    longest_telling_step,
    tolerance_for_path,
)
from ._stops import Finder, Gap
from ._timings import finder_in_rates, rates_timing, stop_spacing, timings_of
from ._trials import Trials
from ._troughs import (
    Depth,
    Positivity,
    as_true,
    floor_of,
    is_scarce,
    positivity,
    unless_sunk,
)
