"""A cycle's multipliers on the host: of its own states, of invaders, and of spatial modes."""

import itertools
from typing import NamedTuple

import numpy as np

from .._collocation import (
    MAX_INTERVALS,
    CollocationFailure,
    CollocationProblem,
    Cycle,
    LinearisedCollocation,
    VariableMask,
    mesh,
    solve_aligned,
)
from ._invaders import absent_variables, invaders_of, is_singular
from ._monodromy import monodromy_eigenvalues
from ._spectrum import (
    CONSECUTIVE_MODES,
    NEAR_CIRCLE,
    SPATIAL_MODES,
    FloquetSpectrum,
    move_total_to_one,
    separate_trivial,
    sort_by_modulus,
)

_WANTED_PER_MODE = 4
_MAX_HALVINGS = 4
_MAX_LOG_MULTIPLIER = 690
_INEXACT = 1e-5  # the error of the trivial multiplier from which a closed form is preferred
_MULTIPLIER_TOLERANCE = 1e-4


def _comparison_matrix(problem: CollocationProblem, cycle: Cycle) -> np.ndarray:
    """A constant matrix M such that every perturbation decays if the solutions of v' = M v do.

    It has the largest rates of the whole cycle, with the moduli of those that are off the diagonal
    or delayed. The comparison does not hold if there are jumps or variable delays.
    """
    derivatives = problem.defect_derivatives(cycle)
    variables = cycle.values.shape[1]
    rates = -derivatives.by_values[~cycle.in_thin_interval]
    matrix = np.where(np.eye(variables, dtype=bool), rates.max(0), abs(rates).max(0))
    delayed = abs(derivatives.by_delayed_states).max(0).reshape(variables, -1, cycle.state_count)
    matrix[:, : cycle.state_count] += delayed.sum(1)
    return matrix


def _spatial_multipliers(
    problem: CollocationProblem, cycle: Cycle, linear: LinearisedCollocation
) -> dict[int, np.ndarray]:
    """The leading multipliers of the spatial modes that diffusion is not sure to damp."""
    if problem.system.diffusivities is None:
        return {}
    decay = problem.spatial_decay(cycle)
    if not decay.any():
        return {}
    present = ~absent_variables(problem, linear)  # An invader grows fastest where it is uniform.
    if not present.any():
        return {}

    def multipliers_of(mode: int) -> np.ndarray:
        of_mode = linear.with_decay(mode**2 * decay).restrict(present)
        return sort_by_modulus(monodromy_eigenvalues(of_mode, _WANTED_PER_MODE))

    by_mode = {}
    comparison = _comparison_matrix(problem, cycle)
    is_bound = not (cycle.in_thin_interval.any() or problem.system.variable_kernels)
    for mode in SPATIAL_MODES.tolist():
        damped = comparison - np.diag(np.pad(mode**2 * decay, (0, linear.variables - decay.size)))
        if is_bound and np.linalg.eigvals(damped).real.max() < 0:
            break
        by_mode[mode] = multipliers_of(mode)

    # Close in on the highest peak among the sampled modes, by bisection on either side.
    first_sampled = CONSECUTIVE_MODES - 1
    while len(by_mode) > CONSECUTIVE_MODES:
        modes = sorted(by_mode)
        leading = [abs(by_mode[mode][0]) for mode in modes[first_sampled:]]
        peak = first_sampled + int(np.argmax(leading))
        neighbours = itertools.pairwise(modes[peak - 1 : peak + 2])
        midpoints = {(low + high) // 2 for low, high in neighbours} - set(modes)
        if not midpoints:
            break
        for mode in midpoints:
            by_mode[mode] = multipliers_of(mode)

    return {
        mode: multipliers[: max(np.count_nonzero(abs(multipliers) > NEAR_CIRCLE), 1)]
        for mode, multipliers in sorted(by_mode.items())
    }


def _planar_spectrum(
    problem: CollocationProblem, cycle: Cycle, present: VariableMask
) -> FloquetSpectrum:
    """The multipliers of a free cycle in a plane, with no delays, by Liouville's formula.

    Their product is exp(integral of the trace of the Jacobian), and all but one are 1. This holds
    up where a perturbation grows by many decades within the period, as in a canard.
    """
    diagonal = -np.diagonal(problem.defect_derivatives(cycle).by_values, axis1=1, axis2=2)
    exponent = (
        cycle.period * mesh.quadrature_weights(cycle.mesh_points) @ diagonal[:, present].sum(1)
    )
    multiplier = np.exp(np.clip(exponent, -_MAX_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER))
    return FloquetSpectrum.of_residents(np.ones(1), np.float64(0), np.full(1, multiplier + 0j))


def _resident_spectrum(
    problem: CollocationProblem, cycle: Cycle, linear: LinearisedCollocation
) -> FloquetSpectrum:
    present = ~absent_variables(problem, linear)
    has_total = problem.system.total_decay_rate is not None
    is_planar = not (cycle.is_forced or problem.system.kernels) and present.sum() - has_total == 2
    try:
        eigenvalues = monodromy_eigenvalues(linear.restrict(present))
    except CollocationFailure:
        if is_planar:
            return _planar_spectrum(problem, cycle, present)
        raise
    if has_total and problem.system.variable_delays_in_total:
        eigenvalues = move_total_to_one(eigenvalues, problem.system_at(cycle), cycle)
    spectrum = separate_trivial(eigenvalues, is_free=not cycle.is_forced, has_total=has_total)
    if is_planar and not spectrum.error < _INEXACT:
        return _planar_spectrum(problem, cycle, present)
    return spectrum


def floquet_spectrum(
    problem: CollocationProblem,
    cycle: Cycle,
    linear: LinearisedCollocation | None = None,
    *,
    in_space: bool = True,
) -> FloquetSpectrum:
    """The multipliers of a cycle with its pools, from its linearisation if that is at hand.

    Those of the invaders are found separately, so that an invasion is not mistaken for a fold. On
    a singular state they have none, and the stability is unknown.
    """
    linear = linear or problem.linearise(cycle)
    spectrum = _resident_spectrum(problem, cycle, linear)
    if is_singular(problem, cycle, linear):
        return spectrum._replace(error=np.float64(np.nan))

    invaders = {
        states: sort_by_modulus(monodromy_eigenvalues(linear.restrict(variables)))
        for states, variables in invaders_of(problem, linear).items()
    }
    spatial = _spatial_multipliers(problem, cycle, linear) if in_space else {}
    return spectrum._replace(invaders=invaders, spatial=spatial)


class ResolvedCycle(NamedTuple):
    """A cycle on a mesh that has been compared with its half.

    Attributes:
        cycle: the solution, with its pools.
        error: a bound on its error, from how far the halving moved the states and the period.
        has_settled: whether the halving left the multipliers where they were.
    """

    cycle: Cycle
    error: float
    has_settled: bool


def _distance(coarse: Cycle, fine: Cycle) -> float:
    """The largest difference of the log period, or of a state against its scale."""
    of_states = (coarse.without_pools().on_mesh_of(fine).values - fine.states) / fine.state_scale
    return max(
        abs(of_states[~fine.in_thin_interval]).max(), abs(coarse.log_period - fine.log_period)
    )


def resolve_multipliers(problem: CollocationProblem, cycle: Cycle, rtol: float) -> ResolvedCycle:
    """Halve the mesh until that moves neither the cycle nor the multipliers that decide stability.

    A mesh that resolves a cycle need not resolve its perturbations. And near a bifurcation, small
    errors in every interval add up to a large one. It returns the cycle on the coarsest mesh that
    serves, or else on the finest that was kept.
    """
    coarse = floquet_spectrum(problem, cycle, in_space=False)
    tolerance = 10 * max(rtol, cycle.errors.max())
    error = 0.0
    settled = False
    for _ in range(_MAX_HALVINGS):
        finer = solve_aligned(problem, cycle.on_mesh(cycle.halved_mesh), rough_guess=True)
        fine = floquet_spectrum(problem, finer.cycle, finer.linear, in_space=False)
        error = 2 * _distance(cycle, finer.cycle)

        # The unstable multipliers are compared, and the first stable one.
        count = min(coarse.nontrivial.size, fine.nontrivial.size, max(fine.unstable, 0) + 1)
        before = abs(coarse.nontrivial[:count])
        after = abs(fine.nontrivial[:count])
        agree = (abs(after - before) <= _MULTIPLIER_TOLERANCE * np.maximum(after, 1)).all()
        settled = bool(agree and coarse.error < 1e-3)
        if (settled and error <= tolerance) or finer.cycle.intervals > MAX_INTERVALS:
            break
        cycle = finer.cycle
        coarse = fine
    return ResolvedCycle(cycle, error, settled)
