"""The error of a cycle, from integrating it in short pieces. This runs on the host.

Each half of each mesh interval is a piece. The model is integrated across it by one step of the
Radau IIA method, from the cycle's value at its left end and with the cycle as its past. A short
piece magnifies nothing, so an unstable cycle is checked as well as a stable one. With u the cycle
and d its defect at the piece's own nodes, the departure e of the integral from u solves

    mass * e' - (dF/du) e = -d,    e = 0 at the left end,

up to terms in e^2. Each variable is integrated with the others read from the cycle, so only the
diagonal of dF/du is kept. That damps a stiff variable, and keeps the cost linear in their number.

No new code is compiled for this. The form of the check is the library's own.
"""

import numpy as np
from jaxtyping import Float

from .._collocation import CollocationProblem, Cycle, mesh


def integration_errors(
    problem: CollocationProblem, cycle: Cycle
) -> Float[np.ndarray, " intervals"]:
    """How far the integrals depart from a cycle with its pools, in each interval.

    That is measured as `Cycle.errors` is, and so against its own size for a state in logarithms.
    """
    pieces = cycle.on_mesh(cycle.halved_mesh)
    derivatives = problem.defect_derivatives(pieces)
    variables = cycle.values.shape[1] - problem.accumulators
    ordinary = ~pieces.in_thin_interval[:: mesh.DEGREE]

    def by_piece(by_node: np.ndarray) -> Float[np.ndarray, "pieces variables nodes 1"]:
        blocks = by_node[:, :variables].reshape(-1, mesh.DEGREE, variables, 1)
        return blocks[ordinary].swapaxes(1, 2)

    durations = cycle.period * mesh.widths(pieces.mesh_points)[ordinary, None, None, None]
    damping = by_piece(np.nan_to_num(np.diagonal(derivatives.by_values, axis1=1, axis2=2)))
    matrices = by_piece(derivatives.mass) / durations * mesh.DIFFERENTIATION_MATRIX[:, 1:]
    matrices += damping * np.eye(mesh.DEGREE)
    departures = np.linalg.solve(matrices, by_piece(derivatives.value))
    of_pieces = (abs(departures).max((2, 3)) / cycle.scale[:variables]).max(1)

    intervals = mesh.count_at_most(cycle.mesh_points[1:-1], pieces.mesh_points[:-1][ordinary])
    return np.bincount(intervals, np.nan_to_num(of_pieces, nan=np.inf), cycle.intervals)
