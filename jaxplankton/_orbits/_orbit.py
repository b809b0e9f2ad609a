"""`orbit`: check the call, and solve on the host where the values are known."""

from typing import Any

import jax
import jax.core
import numpy as np

from .._continuation import Point
from .._core._errors import InputError, JaxplanktonError, Status, require, warn
from .._core._model import Model, in_domain
from .._core._tracing import concrete_tree, is_traced
from .._integrate import Solution
from .._stability._packing import check_for_analysis, packing_of
from . import _mesh as mesh
from ._cycle import Cycle
from ._dense import Task
from ._equations import sizes_for
from ._family import Family
from ._floquet import with_firm_verdict
from ._guess import cycle_of_run
from ._point import OrbitPoint
from ._result import Orbit, make_orbit
from ._solve import MOST_INTERVALS, Accuracy, Failure, carry_over, refine, with_least_period
from ._starts import cycle_beyond
from ._transport import differentiable, transport

DEFAULT_RTOL = 1e-7


def accuracy_for(rtol: Any, points: Any) -> Accuracy:
    valid = isinstance(rtol, float | np.floating) and 1e-11 <= rtol <= 1e-2
    require(valid, f"rtol must be between 1e-11 and 0.01, not {rtol!r}.")
    if points is None:
        return Accuracy(float(rtol))
    fewest, most = 4 * mesh.DEGREE, MOST_INTERVALS * mesh.DEGREE
    valid = isinstance(points, int | np.integer) and fewest <= points <= most
    require(valid, f"points must be a whole number from {fewest} to {most}, not {points!r}.")
    return Accuracy(float(rtol), -(-int(points) // mesh.DEGREE))


def check_start(model: Model, start: Any, doing: str) -> None:
    if not isinstance(start, Solution | Orbit | Point | OrbitPoint):
        raise InputError(
            f"{doing} starts from a solution of `simulate`, an orbit, a Hopf point of "
            f"`bifurcations` or a point of `orbit_branch`, but got {type(start).__name__}."
        )
    if isinstance(start, Point):
        require(start.kind == "hopf", f"Cycles are born at a Hopf point, not a {start.kind} point.")
    require(
        tuple(start.model.states) == tuple(model.states),
        f"The start has the states {tuple(start.model.states)}, but {type(model).__name__} has "
        f"{tuple(model.states)}.",
    )
    if isinstance(start, Orbit):
        start._require_single()


def _cycle_of_solution(family: Family, solution: Solution, accuracy: Accuracy) -> Cycle:
    """The run shows a cycle of its own model best, and that one is then carried over."""
    if packing_of(solution.model) is family.packing and not _same(solution.model, family.model):
        try:
            own = cycle_of_run(Family(solution.model), solution, accuracy).cycle
            return _moved(family, solution.model, own.without_pools(), accuracy)
        except Failure:
            pass
    return cycle_of_run(family, solution, accuracy).cycle


def _same(first: Model, second: Model) -> bool:
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def _moved(family: Family, start: Model, cycle: Cycle, accuracy: Accuracy) -> Cycle:
    near = family.with_pools(carry_over(start, cycle, family.model, accuracy))
    return with_least_period(family, refine(family, near, accuracy), accuracy).cycle


def find_cycle(model: Model, guess: Any, accuracy: Accuracy) -> Cycle:
    """The cycle of a model whose values are known, with its pools."""
    family = Family(model)
    if isinstance(guess, OrbitPoint) and guess.kind != "period_doubling":
        guess = guess.orbit
    if isinstance(guess, Solution):
        cycle = _cycle_of_solution(family, guess, accuracy)
    elif isinstance(guess, Orbit):
        require(guess.status == Status.OK, "The orbit given as a start has itself failed.")
        cycle = _moved(family, guess.model, jax.tree.map(np.asarray, guess._cycle), accuracy)
    else:
        cycle = _moved(family, model, cycle_beyond(model, guess, accuracy), accuracy)
    cycle = cycle._replace(parameter=np.float64(0))
    law = model.conserved()
    if law and abs(cycle.leak) * cycle.period > 1e-2 * cycle.scale[model.states.index(law.balance)]:
        raise InputError(
            f"The equations of {type(model).__name__} do not keep its conserved total."
        )
    if accuracy.intervals is None:
        cycle, firm = with_firm_verdict(family, cycle)
        if not firm:
            warn("The multipliers still change with the mesh, so the stability is in doubt.")
    return cycle


def failure_message(failure: Failure) -> str:
    hints = {
        Status.CONSTANT_ORBIT: " There may be no cycle at these parameters.",
        Status.NOT_CONVERGED: " Simulate for longer, sample more densely, or use orbit_branch.",
    }
    return f"Finding a cycle failed: {failure}.{hints.get(failure.status, '')}"


def _follow_hidden(model: Model, guess: Any, accuracy: Accuracy) -> Orbit:
    """Where tracing hides the parameters, a kernel carries over a cycle that is known."""
    if isinstance(guess, Solution) and (known := concrete_tree(guess)) is not None:
        with jax.core.eval_context():
            guess = _on_host(known.model, known, accuracy)
    if not isinstance(guess, Orbit):
        raise InputError(
            "Under jit or vmap, orbit starts from an orbit, or from a solution computed outside. "
            "Call orbit once eagerly, and pass its result."
        )
    start = guess.model if packing_of(guess.model) is packing_of(model) else model
    task = Task(sizes_for(model, start))
    cycle, status = transport(task, start, model, guess._cycle, None)
    return make_orbit(model, cycle, status, guess._turns)


def _on_host(model: Model, guess: Any, accuracy: Accuracy) -> Orbit:
    try:
        return make_orbit(model, find_cycle(model, guess, accuracy))
    except Failure as failure:
        raise JaxplanktonError(failure_message(failure)) from None


def _with_derivatives(model: Model, known: Model, guess: Any, accuracy: Accuracy) -> Orbit:
    """Under `grad` the values are known, so the cycle is found as in an eager call."""
    try:
        with jax.core.eval_context():
            if not in_domain(known):
                raise Failure(Status.INVALID_PARAMETER)
            found = make_orbit(known, find_cycle(known, guess, accuracy))
    except Failure as failure:
        if not isinstance(guess, Orbit):
            raise JaxplanktonError(failure_message(failure)) from None
        return _follow_hidden(model, guess, accuracy)
    cycle = differentiable(Task(sizes_for(model)), model, found._cycle)
    return make_orbit(model, cycle, turns=found._turns)


def orbit(
    model: Model, guess: Any, *, rtol: float = DEFAULT_RTOL, points: int | None = None
) -> Orbit:
    """A periodic solution, stable or not, with its least period.

    The period and the states have derivatives in every parameter. Under `jit` and `vmap` the
    guess's cycle is followed to the new parameters on a mesh of its size, and a member that fails
    has NaN values and a nonzero `.status`. A constant solution is never a success.

    Args:
        guess: a solution of `simulate`, transient and all; an orbit, also of other parameters; or
            a Hopf point or a period doubling, whose new cycle is followed to the model's value.
        rtol: the error aimed at, against the range of each state.
        points: a fixed size for the mesh, in place of one that grows to meet `rtol`.
    """
    check_for_analysis(model, "orbit")
    check_start(model, guess, "orbit")
    accuracy, known = accuracy_for(rtol, points), concrete_tree((model, guess))
    if known is None:
        return _follow_hidden(model, guess, accuracy)
    if is_traced(model):
        return _with_derivatives(model, *known, accuracy)
    with jax.core.eval_context():
        return _on_host(*known, accuracy)
