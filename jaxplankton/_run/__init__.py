"""Time: steppers, observers, the one loop that joins them, and the choice of a step.

A method (`FixedStep`, `Adaptive`) and a `Plan` set up a stepper, and `run` advances it.
"""

from ._crossings import (
    AbstractSurface,
    Crossings,
    FirstCrossings,
    LevelSet,
    Plane,
    Recent,
    RecentCrossings,
    at_first_point,
)
from ._cruise import opening_steps, start_cruise
from ._diffrax import Adaptive, has_stiff_pools, suits_diffrax
from ._flow import Variables
from ._integrator import AbstractIntegrator, AbstractMethod, Lanes
from ._loop import AbstractStepper, Standing, Step, run
from ._plan import MAX_STEPS, Limits, Plan, check_steps, check_window, plan_for, ring_rows
from ._rk4 import RK4, Clock, FixedStep, Memory, RK4State
from ._samples import Sampled, sampled_run, trajectory
from ._start import Start
from ._statistics import Statistics, Totals
from ._step_size import (
    MOST_FOR_SMOOTHNESS,
    Checked,
    check_given_step,
    choose_step,
    for_path,
    for_smoothness,
    for_statistics,
    tolerance_for_path,
)
from ._trials import Trials
