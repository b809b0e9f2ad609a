"""Trajectories: the fixed-step scan for delay equations, and diffrax for the rest.

Higher packages use three steps. `as_history` and `plan_for` run once, outside any kernel, and
`trajectory` is the kernel: pure, differentiable in both modes, and flagged rather than raising.
Work that follows a run as it goes (statistics, tangents) drives a `Stepper` itself.
"""

from ._history import History, as_history
from ._plan import Plan, plan_for
from ._scan import trajectory
from ._simulate import simulate
from ._solution import Solution
from ._stepper import Stepper, make_stepper

__all__ = [
    "History",
    "Plan",
    "Solution",
    "Stepper",
    "as_history",
    "make_stepper",
    "plan_for",
    "simulate",
    "trajectory",
]
