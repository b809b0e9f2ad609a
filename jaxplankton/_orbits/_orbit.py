"""The function `orbit`, which chooses between the host's solver and the compiled one.

Where the values of the model are known, as in a plain call or under `grad`, the cycle is solved on
the host. Under `jit` and `vmap` they are not, and compiled code continues a cycle that is known.
"""

import jax
import numpy as np

from .._backend import concrete_tree, on_host, on_suitable_device
from .._continuation import Point
from .._core import InputError, JaxplanktonError, Status, check_count, is_traced, require, warn
from .._run import check_period
from .._system import Model, System, get_packing, has_period, lower_periodic, pack
from .._trajectories import Solution
from ._branches import cycle_born_at, gives_birth
from ._checks import CycleRefusal, refine_until_checked, refusal_of
from ._collocation import (
    MAX_ERROR,
    MAX_INTERVALS,
    CollocationFailure,
    CollocationProblem,
    Cycle,
    MeshAccuracy,
    homotopy_on_host,
    mesh,
    reduce_to_least_period,
    solve_adaptively,
    turned_negative,
)
from ._compiled import CycleDefiningSystem, compiled_homotopy, differentiable_cycle
from ._floquet import resolve_multipliers
from ._guesses import MAX_LOOPS, cycle_of_run
from ._point import OrbitPoint
from ._result import Orbit, make_orbit

ORBIT_RTOL = 1e-7

CycleSource = Solution | Orbit | Point | OrbitPoint

_HINTS = {
    Status.CONSTANT_ORBIT: " There may be no cycle at these parameters.",
    Status.OUT_OF_BOUNDS: " A species has died out on the way to these parameters.",
    Status.NOT_CONVERGED: " Simulate for longer, sample more densely, or use orbit_branch.",
}


def error_for(failure: CollocationFailure) -> JaxplanktonError:
    """The error that a user sees of a failed solve."""
    return JaxplanktonError(f"Finding a cycle failed: {failure}.{_HINTS.get(failure.status, '')}")


def checked_accuracy(rtol: float, points: int | None) -> MeshAccuracy:
    """Check a user's `rtol` and `points`. The latter is rounded up to whole intervals."""
    valid = isinstance(rtol, float | np.floating) and 1e-11 <= rtol <= 1e-2
    require(valid, f"rtol must be between 1e-11 and 0.01, not {rtol!r}.")
    if points is None:
        return MeshAccuracy(float(rtol))
    check_count("points", points, 4 * mesh.DEGREE, MAX_INTERVALS * mesh.DEGREE)
    return MeshAccuracy(float(rtol), -(-int(points) // mesh.DEGREE))


def check_start(system: System, start: CycleSource, caller: str) -> None:
    """Refuse a start from which no cycle of this system can be found."""
    if not isinstance(start, CycleSource):
        raise InputError(
            f"{caller} starts from a solution of `simulate`, an orbit, a Hopf point of "
            f"`bifurcations` or a point of `orbit_branch`, but got {type(start).__name__}."
        )
    if isinstance(start, Point):
        require(start.kind == "hopf", f"Cycles are born at a Hopf point, not a {start.kind} point.")
    require(
        start.states == system.states,
        f"The start has the states {start.states}, but {system.name} has {system.states}.",
    )
    if isinstance(start, Orbit):
        start._require_single()
    if not isinstance(start, Solution):
        require(
            has_period(System(start.model)) == has_period(system),
            f"Of the start's model and {system.name}, one is forced and the other is not. Start "
            "from a solution of `simulate`.",
        )


def _cycle_from_cycle(
    problem: CollocationProblem, start: System, cycle: Cycle, accuracy: MeshAccuracy
) -> Cycle:
    """Continue a cycle of `start` to the problem's system, and solve for it there."""
    guess = problem.with_pools(homotopy_on_host(start, cycle, problem.system, accuracy))
    try:
        solution = solve_adaptively(problem, guess, accuracy)
    except CollocationFailure as failure:
        raise refusal_of(problem, guess) or failure from None
    solution = reduce_to_least_period(problem, solution, accuracy)
    if (turned_negative(cycle, solution.cycle) & ~problem.signed).any():
        raise CollocationFailure(Status.OUT_OF_BOUNDS)
    return solution.cycle


def _cycle_from_run(
    problem: CollocationProblem, run: Solution, accuracy: MeshAccuracy, periods: int | None
) -> Cycle:
    """A run at other parameters shows its own cycle best, so that one is found and continued.
    Failing that, the run is taken as a guess for the problem's system itself."""
    start = System(run.model)
    if get_packing(start) is problem.packing and (pack(start) != pack(problem.system)).any():
        try:
            of_run = cycle_of_run(CollocationProblem(start), run, accuracy, periods).cycle
            return _cycle_from_cycle(problem, start, of_run.without_pools(), accuracy)
        except CollocationFailure:
            pass
    return cycle_of_run(problem, run, accuracy, periods).cycle


def find_cycle(
    system: System, guess: CycleSource, accuracy: MeshAccuracy, periods: int | None = None
) -> tuple[Cycle, float]:
    """The checked cycle, with its pools, of a system whose values are known; and its error.

    It runs on the host.
    """
    check_period(system)
    problem = CollocationProblem(system)
    if isinstance(guess, OrbitPoint) and not gives_birth(guess):
        guess = guess.orbit

    if isinstance(guess, Solution):
        cycle = _cycle_from_run(problem, guess, accuracy, periods)
    elif isinstance(guess, Orbit):
        require(guess.status == Status.OK, "The orbit given as a start has itself failed.")
        known = jax.tree.map(np.asarray, guess._cycle)
        cycle = _cycle_from_cycle(problem, System(guess.model), known, accuracy)
    else:
        cycle = _cycle_from_cycle(problem, system, cycle_born_at(system, guess, accuracy), accuracy)
    cycle = cycle._replace(parameter=np.float64(0))

    made_up_per_period = abs(cycle.unfolding) * cycle.period
    if (
        system.balance_index is not None
        and made_up_per_period > 1e-2 * cycle.scale[system.balance_index]
    ):
        raise InputError(f"The equations of {system.name} do not keep its conserved total.")

    cycle, error = refine_until_checked(problem, cycle, accuracy)
    if accuracy.intervals is not None:
        return cycle, error
    resolved = resolve_multipliers(problem, cycle, accuracy.rtol)
    if resolved.error > max(MAX_ERROR, 10 * accuracy.rtol):
        raise CycleRefusal(
            "it still moves as the mesh is refined, so these parameters hardly fix it. That "
            "happens in a canard, and at a bifurcation. Follow it with orbit_branch"
        )
    if not resolved.has_settled:
        warn("The multipliers still change with the mesh, so the stability is in doubt.")
    return resolved.cycle, max(error, resolved.error)


def _host_orbit(
    system: System, guess: CycleSource, accuracy: MeshAccuracy, periods: int | None
) -> Orbit:
    try:
        return make_orbit(system, *find_cycle(system, guess, accuracy, periods))
    except CollocationFailure as failure:
        raise error_for(failure) from None


def _compiled_orbit(
    system: System, guess: CycleSource, accuracy: MeshAccuracy, periods: int | None
) -> Orbit:
    """Continue the guess's cycle in compiled code, for a system whose values may be traced."""
    known_run = concrete_tree(guess) if isinstance(guess, Solution) else None
    if known_run is not None:
        with on_host():
            guess = _host_orbit(System(known_run.model), known_run, accuracy, periods)
    if not isinstance(guess, Orbit):
        raise InputError(
            "Under jit or vmap, orbit starts from an orbit, or from a solution computed outside. "
            "Call orbit once eagerly, and pass its result."
        )

    start = System(guess.model)
    if get_packing(start) is not get_packing(system):  # No homotopy joins two structures.
        start = system
    defining = CycleDefiningSystem(system.chain_sizes(start))
    cycle, error, status = compiled_homotopy(defining, start, system, guess._cycle, None)
    return make_orbit(system, cycle, error, status, guess._delay_periods)


def _differentiable_orbit(
    system: System, known: System, guess: CycleSource, accuracy: MeshAccuracy, periods: int | None
) -> Orbit:
    """Under `grad` the values are `known`, so the host finds the cycle, and compiled code only
    differentiates it. If the host fails from an orbit, the compiled solver has its turn."""
    try:
        with on_host():
            if not known.in_domain():
                raise CollocationFailure(Status.INVALID_PARAMETER)
            solved = make_orbit(known, *find_cycle(known, guess, accuracy, periods))
    except CollocationFailure as failure:
        if not isinstance(guess, Orbit):
            raise error_for(failure) from None
        return _compiled_orbit(system, guess, accuracy, periods)
    cycle = differentiable_cycle(CycleDefiningSystem(system.chain_sizes()), system, solved._cycle)
    return make_orbit(system, cycle, solved.error, delay_periods=solved._delay_periods)


@on_suitable_device
def orbit(
    model: Model,
    guess: CycleSource,
    *,
    rtol: float = ORBIT_RTOL,
    points: int | None = None,
    periods: int | None = None,
) -> Orbit:
    """Find a periodic solution, stable or not, with its least period.

    The cycle is solved for by orthogonal collocation on an adaptive mesh, so there is no transient
    to wait for. The period and the states have derivatives in every parameter.

    Under `jit` and `vmap` the guess must be an orbit, or a solution that was computed outside. Its
    cycle is followed to the new parameters on a mesh of the same size, and a member that fails has
    NaN values and a nonzero `.status`. Under any transform, a variable delay may span at most 3
    periods.

    A forced model needs the hook `forcing_period`, and its cycles take a whole number of those. A
    constant solution is a success only under a forcing.

    Args:
        model: the model. It must not depend on time, or else its forcing must repeat.
        guess: a solution of `simulate`, transient and all; an orbit, also of other parameters; or
            a Hopf point, a period doubling or an invasion, whose new cycle is followed to the
            model's value of the parameter. Any other point of `orbit_branch` stands for its orbit.
        rtol: the error aimed at, against the range of each state. From 1e-11 to 0.01.
        points: a fixed number of points for the mesh, in place of one that grows to meet `rtol`.
            It is rounded up to a multiple of 6.
        periods: for a forced model and a solution as the guess, how many periods of the forcing
            the cycle is to take. With 1, it finds the yearly cycle inside a run that has left it.

    Returns:
        The cycle as an `Orbit`, with its period, extremes and Floquet multipliers.

    Raises:
        JaxplanktonError: if an argument does not fit the model, or, outside `jit` and `vmap`, if
            no cycle is found, as when the run ends at an equilibrium, or the one found fails its
            check by integration.

    Example:
        ```python
        import jaxplankton as jpk
        import numpy as np

        model = jpk.models.RosenzweigMacArthur()
        run = jpk.simulate(model, [0.3, 0.3], np.linspace(0, 400, 801))
        cycle = jpk.orbit(model, run)
        print(cycle.period, cycle.maxima, cycle.stable)

        richer = jpk.orbit(model.replace(K=0.75), cycle)
        ```
    """
    system = lower_periodic(model, "orbit")
    check_start(system, guess, "orbit")
    if periods is not None:
        check_count("periods", periods, 1, MAX_LOOPS)
        require(
            has_period(system) and isinstance(guess, Solution),
            "periods= is for a forced model, with a solution of `simulate` as the guess.",
        )
    accuracy = checked_accuracy(rtol, points)

    known = concrete_tree((system, guess))
    if known is None:
        return _compiled_orbit(system, guess, accuracy, periods)
    known_system, known_guess = known
    if is_traced(system):
        return _differentiable_orbit(system, known_system, known_guess, accuracy, periods)
    with on_host():
        return _host_orbit(known_system, known_guess, accuracy, periods)
