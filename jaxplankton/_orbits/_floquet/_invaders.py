"""Which species are absent from a cycle, and in which groups they could invade it.

On an invariant face the linearised equations are block triangular. The blocks of the absent
variables are the strongly connected components of the graph of their dependencies, and each block
has multipliers of its own.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._collocation import CollocationProblem, Cycle, LinearisedCollocation, VariableMask
from ._spectrum import InvaderStates

_TEST_AMOUNT = 1e-100


def _strong_components(linear: LinearisedCollocation, among: VariableMask) -> list[VariableMask]:
    """The groups, `among` some variables, whose members all depend on each other."""
    if not among.any():
        return []
    graph = linear.depends_on & among & among[:, None]
    _, labels = connected_components(graph, connection="strong")
    return [labels == label for label in dict.fromkeys(labels[among])]


def absent_variables(problem: CollocationProblem, linear: LinearisedCollocation) -> VariableMask:
    """The variables of the absent species, their pools among them.

    A state that is at zero but could swing about it is no species. It is known by being allowed to
    be negative, or by an inhibition within its group.
    """
    signed = np.pad(problem.signed, (0, linear.variables - problem.signed.size))
    absent = linear.absent & ~signed
    for group in _strong_components(linear, absent):
        absent &= ~(group & linear.inhibits[np.ix_(group, group)].any())
    return linear.closed_subset(absent)


def is_singular(problem: CollocationProblem, cycle: Cycle, linear: LinearisedCollocation) -> bool:
    """Whether the rates have no derivative in the absent variables, as x y / (x + y) has at zero.

    The Jacobian is then another with a little of each, and no multipliers decide the stability.
    """
    absent = linear.absent
    if not absent.any():
        return False

    def jacobian(values: np.ndarray) -> np.ndarray:
        derivatives = problem.defect_derivatives(cycle._replace(values=values))
        nodes, variables = values.shape
        delayed = derivatives.by_delayed_states.reshape(nodes, variables, -1, cycle.state_count)
        by_delayed = delayed[..., absent[: cycle.state_count]].reshape(nodes, variables, -1)
        blocks = np.dstack([derivatives.by_values[..., absent], by_delayed])
        return blocks[~cycle.in_thin_interval][:, absent]

    amounts = _TEST_AMOUNT * absent * np.linspace(1, 2, absent.size)
    at_zero = jacobian(cycle.values)
    difference = abs(jacobian(cycle.values + amounts) - at_zero)
    return bool((difference > 1e-6 * (abs(at_zero) + 1 / cycle.period)).any())


def invaders_of(
    problem: CollocationProblem, linear: LinearisedCollocation
) -> dict[InvaderStates, VariableMask]:
    """Each group of absent states that can only grow together, with all its variables."""
    states = problem.system.size
    return {
        tuple(np.flatnonzero(group[:states]).tolist()): group
        for group in _strong_components(linear, absent_variables(problem, linear))
        if group[:states].any()
    }
