"""All the checks of a cycle on the host, and the refinement of a mesh that fails them."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._backend import host_jit, map_in_tiles
from ..._core import AnyArray, Status
from ..._system import ChainSizes, Packing
from .._collocation import (
    MAX_ERROR,
    MAX_INTERVALS,
    NODES_PER_TILE,
    CollocationFailure,
    CollocationProblem,
    Cycle,
    LinearCondition,
    MeshAccuracy,
    fixed_parameter,
    mesh,
    solve_adaptively,
    solve_aligned,
)
from ._integration import integration_errors
from ._maturation import births_at_node, maturation_errors
from ._state_jumps import NodePairs, crosses_state_jump, may_jump_in_state, node_pairs

_MAX_REFINEMENTS = 12
_PARTS = 4  # into which an interval that fails is split
_MANY_LOST = 0.03  # the share of the juveniles that a rough guess must lose to explain a failure

_JUMP_IN_STATE = (
    "the rates jump where a state passes a threshold, and the cycle crosses it, so its multipliers "
    "and derivatives cannot be found. Replace the jump by a steep smooth function, such as "
    "jax.nn.sigmoid((x - threshold) / width), or use `simulate`"
)
_COHORT_UNRESOLVED = (
    "development all but stops, and those born meanwhile mature too suddenly for the mesh. Make "
    "every variable delay a Maturation whose rate depends on t alone, or keep the rate above 1% of "
    "its peak, or use `simulate`"
)


class CycleRefusal(CollocationFailure):
    """A cycle that the mesh cannot represent, for a reason that no better guess would remove."""

    def __init__(self, cause: str) -> None:
        super().__init__(Status.MESH_TOO_COARSE)
        self.args = (cause,)


class CycleCheck(NamedTuple):
    """What the checks have found.

    Attributes:
        errors: for each interval, the largest of its own estimate and the errors that were found.
        refusal: why the cycle must not be returned, or None if it may.
    """

    errors: Float[np.ndarray, " intervals"]
    refusal: CycleRefusal | None

    @property
    def error(self) -> float:
        return float(self.errors.max())


@lru_cache(maxsize=256)
def _may_jump(packing: Packing) -> bool:
    return packing.evaluate_abstractly(may_jump_in_state)


@host_jit(0, 1)
def _jumps_table(
    packing: Packing, sizes: ChainSizes, vector: AnyArray, in_logs: AnyArray, pairs: NodePairs
) -> Array:
    return crosses_state_jump(packing.unpack(vector), sizes, in_logs, pairs)


@host_jit(0)
def _births_table(packing: Packing, vector: AnyArray, densities: AnyArray) -> list[Array]:
    return jax.vmap(partial(births_at_node, packing.unpack(vector)))(densities)


def _crosses_jump(problem: CollocationProblem, cycle: Cycle) -> bool:
    if not _may_jump(problem.packing):
        return False
    vector = problem.vector_at(cycle)
    evaluate = partial(_jumps_table, problem.packing, problem.sizes, vector, cycle.in_logs)
    pairs = node_pairs(cycle, problem.inputs(cycle))
    return bool(map_in_tiles(evaluate, pairs, NODES_PER_TILE).any())


def _cohort_errors(problem: CollocationProblem, cycle: Cycle) -> np.ndarray:
    delays = problem.variable_delays(cycle) if problem.accumulators else None
    if delays is None:
        return np.zeros(cycle.intervals)
    evaluate = partial(_births_table, problem.packing, problem.vector_at(cycle))
    inflows = map_in_tiles(evaluate, cycle.densities(), NODES_PER_TILE)
    return maturation_errors(cycle, delays.history, delays.arguments, inflows)


def check_cycle(problem: CollocationProblem, cycle: Cycle, accuracy: MeshAccuracy) -> CycleCheck:
    """Check a solution with its pools."""
    with np.errstate(all="ignore"):
        of_cohorts = np.nan_to_num(_cohort_errors(problem, cycle), nan=1)
        found = np.minimum(np.maximum(integration_errors(problem, cycle), of_cohorts), 1)
    errors = np.maximum(cycle.errors, found)

    limit = max(MAX_ERROR, 10 * accuracy.rtol)
    if _crosses_jump(problem, cycle):
        return CycleCheck(errors, CycleRefusal(_JUMP_IN_STATE))
    if of_cohorts.max() > limit:
        return CycleCheck(errors, CycleRefusal(_COHORT_UNRESOLVED))
    if not errors.max() <= limit:
        return CycleCheck(errors, CycleRefusal(Status.MESH_TOO_COARSE.message))
    return CycleCheck(errors, None)


def refusal_of(problem: CollocationProblem, guess: Cycle) -> CycleRefusal | None:
    """The refusal, if any, that explains why a solve has failed from this guess with its pools."""
    with np.errstate(all="ignore"):
        if _crosses_jump(problem, guess):
            return CycleRefusal(_JUMP_IN_STATE)
        loses_many = _cohort_errors(problem, guess).max() > _MANY_LOST
    return CycleRefusal(_COHORT_UNRESOLVED) if loses_many else None


def _split(cycle: Cycle, which: np.ndarray) -> Cycle:
    shares = np.arange(1, _PARTS) / _PARTS
    inner = (
        cycle.mesh_points[:-1][which, None] + mesh.widths(cycle.mesh_points)[which, None] * shares
    )
    return cycle.on_mesh(np.sort(np.append(cycle.mesh_points, inner)))


def refine_until_checked(
    problem: CollocationProblem,
    cycle: Cycle,
    accuracy: MeshAccuracy,
    conditions: Sequence[LinearCondition] = (fixed_parameter,),
) -> tuple[Cycle, float]:
    """A solution with its pools whose checks bear out its error estimate, and its error.

    The intervals that fail are split, until the mesh sees what it has missed and can adapt to it.
    A mesh of fixed size is only checked.

    Raises:
        CycleRefusal: if the error stays large, or the rates jump.
    """
    check = check_cycle(problem, cycle, accuracy)
    for _ in range(_MAX_REFINEMENTS if accuracy.intervals is None else 0):
        fails = check.errors > 2 * max(accuracy.rtol, cycle.errors.max())
        fails &= mesh.widths(cycle.mesh_points) > 10 * _PARTS * mesh.SIDE_OFFSET
        is_final = check.refusal is not None and str(check.refusal) == _JUMP_IN_STATE
        if is_final or not fails.any() or cycle.intervals + _PARTS * fails.sum() > MAX_INTERVALS:
            break
        try:
            finer = solve_aligned(problem, _split(cycle, fails), conditions, rough_guess=True).cycle
            finer_check = check_cycle(problem, finer, accuracy)
            if 10 * accuracy.rtol < finer_check.error <= 2 * finer.errors.max():
                finer = solve_adaptively(problem, finer, accuracy, conditions).cycle
                finer_check = check_cycle(problem, finer, accuracy)
        except CollocationFailure:
            break
        cycle = finer
        check = finer_check

    if check.refusal is not None:
        raise check.refusal
    return cycle, check.error
