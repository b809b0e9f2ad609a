"""The search for the cycle that a simulation shows: its guesses are solved in turn."""

import math
from collections.abc import Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import Status
from ..._system import System
from ..._trajectories import Solution, simulate
from .._checks import refusal_of
from .._collocation import (
    CollocationFailure,
    CollocationProblem,
    CollocationSolution,
    Cycle,
    MeshAccuracy,
    oscillation,
    reduce_to_least_period,
    solve_adaptively,
)
from .._floquet import floquet_spectrum
from ._run_tails import AbstractRunTail, ForcedRunTail, FreeRunTail, uniform_states

_DENSE_SAMPLES = 60_000
_MAX_ENLARGEMENTS = 10
# A run whose `coarseness` is below the first is never continued with closer samples. One above the
# second is continued at once, and one in between only if its own guesses fail.
_FINE_SAMPLING = 0.1
_USELESS_SAMPLING = 0.75


def _solve_enlarging(
    problem: CollocationProblem, guess: Cycle, accuracy: MeshAccuracy, is_growing: bool
) -> CollocationSolution:
    """Solve from a guess. If it comes from a growing spiral, triple its amplitude for as long as
    Newton's method finds the equilibrium at its centre instead."""
    for _ in range(_MAX_ENLARGEMENTS if is_growing else 0):
        try:
            return solve_adaptively(problem, guess, accuracy)
        except CollocationFailure as failure:
            if failure.status != Status.CONSTANT_ORBIT:
                raise
        guess = problem.with_pools(guess._replace(values=guess.states + 2 * oscillation(guess)))
    return solve_adaptively(problem, guess, accuracy)


def _outcomes(
    problem: CollocationProblem, tail: AbstractRunTail, accuracy: MeshAccuracy, periods: int | None
) -> Iterator[CollocationSolution | CollocationFailure]:
    """What comes of each guess, which is solved only when it is asked for."""
    for loops in [periods] if periods else tail.loop_counts():
        for guess in tail.guesses(problem, loops):
            try:
                solution = _solve_enlarging(problem, guess, accuracy, tail.is_growing)
                yield reduce_to_least_period(problem, solution, accuracy)
            except CollocationFailure as failure:
                yield refusal_of(problem, guess) or failure


def _best_solution(
    problem: CollocationProblem, tail: AbstractRunTail, accuracy: MeshAccuracy, periods: int | None
) -> CollocationSolution:
    """The first solution that is not known to be unstable, or else the first of all.

    If `periods` are asked for, the stability does not matter.
    """
    unstable = []
    failures = []
    for outcome in _outcomes(problem, tail, accuracy, periods):
        if isinstance(outcome, CollocationFailure):
            if outcome.status == Status.MESH_TOO_COARSE:
                raise outcome
            failures.append(outcome)
            continue
        if periods:
            return outcome
        if floquet_spectrum(problem, outcome.cycle, outcome.linear, in_space=False).unstable <= 0:
            return outcome
        unstable.append(outcome)
    if unstable:
        return unstable[0]
    raise failures[0]


def _between_samples(ts: Array, values: Array, t: Array) -> Array:
    return jnp.interp(t, ts, values)


def _continue_densely(solution: Solution) -> Solution:
    """More of the same run, sampled at least 32 times as closely."""
    ts, ys = uniform_states(solution)
    system = System(solution.model)
    history = {
        name: jax.tree_util.Partial(_between_samples, ts, values)
        for index, (name, values) in enumerate(zip(system.states, ys.T, strict=True))
        if index != system.balance_index
    }
    span = min(ts[-1] - ts[0], _DENSE_SAMPLES / 32 * np.median(np.diff(ts)))
    times = ts[-1] + np.linspace(0, span, _DENSE_SAMPLES)
    rtol = None if solution.dt is None else math.inf  # The run's own step is not checked again.
    return simulate(solution.model, history, times, dt=solution.dt, rtol=rtol)


def cycle_of_run(
    problem: CollocationProblem,
    solution: Solution,
    accuracy: MeshAccuracy,
    periods: int | None = None,
) -> CollocationSolution:
    """The attracting cycle that the run nears, or else the cycle that it comes closest to.

    `periods` fixes how many periods of the forcing a guess takes. Where the samples are too far
    apart to trace the cycle, the run is continued with closer ones.
    """

    def tail_of(run: Solution) -> AbstractRunTail:
        if not problem.is_forced:
            return FreeRunTail(run)
        return ForcedRunTail(run, float(cast(Array, problem.system.period)))

    with np.errstate(all="ignore"):
        tail = tail_of(solution)
        if tail.coarseness < _USELESS_SAMPLING:
            try:
                return _best_solution(problem, tail, accuracy, periods)
            except CollocationFailure:
                if tail.coarseness < _FINE_SAMPLING:
                    raise
        return _best_solution(problem, tail_of(_continue_densely(solution)), accuracy, periods)
