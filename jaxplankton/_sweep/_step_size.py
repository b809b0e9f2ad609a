"""Choosing one step for a whole sweep, from a few of its members."""

import functools

import numpy as np

from .._core._errors import InputError, warn
from .._core._model import Model
from .._integrate import History, plan_for
from .._integrate._accuracy import PROBES, Problem, first_step, relative_difference
from ._grid import Grid
from ._kernel import member_of

_PILOTS = 12
_OPENING_STEPS = 2048
_MOST_STEPS = 2**21


def _cycles(probes: np.ndarray) -> int:
    above = probes > probes.mean(0)
    return int((above[1:] & ~above[:-1]).sum(0).max())


def _step_for(problem: Problem, rtol: float) -> float | None:
    """The step that suits one member; None if the budget is spent first."""
    dt = first_step(problem.span)
    coarse, gap, stalls = problem.with_step(dt).probes, np.inf, 0
    while 2 * problem.span / dt <= _MOST_STEPS:
        fine = problem.with_step(dt / 2).probes
        former, gap = gap, relative_difference(coarse, fine)
        # Chaotic runs part whatever the step: their opening agrees, and halving does not help.
        opening = min(1 / 16, _OPENING_STEPS * dt / problem.span) >= PROBES
        opens_well = relative_difference(coarse[opening], fine[opening]) <= rtol
        stalls += opens_well and np.isfinite(gap) and gap > np.clip(former / 2, 0.01, 0.1)
        # A run that is merely sensitive magnifies even a very small early error.
        early = relative_difference(coarse[PROBES <= 1 / 16], fine[PROBES <= 1 / 16])
        sensitive = early <= rtol / 10 and 1000 * early < gap < 0.1
        # So does a quiet opening before a bloom, which a few more halvings would resolve.
        sensitive = sensitive and problem.span / dt > _MOST_STEPS / 64
        # An error in the period adds up over the cycles, and the statistics do not see that.
        if gap <= rtol * max(_cycles(fine), 1) or stalls == 2 or sensitive:
            return dt
        if not np.isfinite(fine).all() and problem.span / dt > _MOST_STEPS / 16:
            return np.inf  # it blows up, and has no say
        coarse, dt = fine, dt / 2
    return None


def choose_step(
    model: Model, history: History, grid: Grid, t1: float, points: int | None, rtol: float
) -> float:
    dt = first_step(t1)
    for number in np.unique(grid.spread(_PILOTS)):
        member, past = member_of(model, history, grid.values(number), tuple(grid.states.items()))
        planner = functools.partial(plan_for, member, t1, points=points)
        try:
            found = _step_for(Problem(member, past, np.array([0, t1]), planner), rtol)
        except InputError:
            continue  # the sweep will flag this member
        if found is None:
            warn(
                f"No step up to {_MOST_STEPS} steps reaches a relative error of {rtol:g}. Pass dt."
            )
            return t1 / _MOST_STEPS
        dt = min(dt, found)
    return dt
