"""What the delays that move add to the sparse Jacobian: each node's delay follows the states that
lie within it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from . import _mesh as mesh
from ._behind import Behind, Line, Sum, interval_of
from ._cycle import Cycle


class Motion(NamedTuple):
    """Of a mesh that follows the forcing, along a last axis for each parameter."""

    shift: Float[np.ndarray, " parameters"]
    stretch: Float[np.ndarray, "nodes parameters"]  # relative, of each node's interval
    own: Float[np.ndarray, "nodes parameters"]
    behind: Float[np.ndarray, "nodes delays parameters"]  # where the node looks back to


def _windows(
    cycle: Cycle, intervals: np.ndarray, fractions: np.ndarray, turns: int
) -> sparse.csr_array:
    """The weights of a line's nodes in the integral in time from each of these places to its node."""
    nodes, first = np.arange(len(cycle.values)), -turns * cycle.intervals
    counts = np.maximum(nodes // mesh.DEGREE - intervals + 1, 1)
    rows, starts = nodes.repeat(counts), np.cumsum(counts) - counts
    crossed = np.arange(rows.size) - starts[rows] + intervals[rows]
    weights = np.tile(mesh.WEIGHTS, (rows.size, 1))
    weights[starts + counts - 1] = mesh.inner_basis(mesh.FRACTIONS[1 + nodes % mesh.DEGREE], -1)
    weights[starts] -= mesh.inner_basis(fractions, -1)
    weights *= cycle.period * mesh.widths(cycle.edges)[crossed % cycle.intervals, None]
    columns = np.clip(mesh.numbers_of(crossed - first)[:, 1:], 0, (turns + 1) * nodes.size - 1)
    pointers = mesh.DEGREE * np.append(0, np.cumsum(counts))
    return sparse.csr_array(
        (weights.ravel(), columns.ravel(), pointers), (nodes.size, (turns + 1) * nodes.size)
    )


def _by_row(factors: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    """For each node, a row for each of its `factors`."""
    node, row = np.nonzero(factors)
    places = node * factors.shape[1] + row, node
    return sparse.csr_array((factors[node, row], places), (factors.size, len(factors))) @ matrix


def through_moving(
    cycle: Cycle,
    line: Line,
    behind: Behind,
    motion: Motion,
    tempo_slopes: Float[np.ndarray, "nodes delays 2 states+parameters+1"],
    by_phase_read: Float[np.ndarray, "nodes rows delays"],
    by_behind: Float[np.ndarray, "nodes rows 3*delays+1"],
) -> sparse.coo_array:
    """A row for each of each node's. The columns are those of the line's variables, oldest first,
    then the log period, the leak and the parameters.

    The last slope of a tempo is in the forcing's phase, and `by_behind` is in `Behind.inputs`.
    """
    (nodes, size), count, period = cycle.values.shape, len(cycle.logged), cycle.period
    turns, now = len(line.tempos) // nodes - 1, mesh.node_phases(cycle.edges)
    length, none = len(line.tempos), np.zeros_like(motion.own)

    def in_border(log_period: np.ndarray | float, parameters: np.ndarray) -> sparse.csr_array:
        columns = np.pad(parameters, ((0, 0), (2, 0)))
        columns[:, 0] = log_period
        return sparse.hstack(
            [sparse.csr_array((len(columns), length * size)), sparse.csr_array(columns)], "csr"
        )

    def along_line(values: np.ndarray) -> np.ndarray:
        return np.tile(values, (turns + 1, 1))

    def change_of(k: int, part: int) -> sparse.csr_array:
        """Of this part of a tempo, along the line."""
        by_states, by_parameters, by_phase = np.split(tempo_slopes[:, k, part], [count, -1], 1)
        moves = along_line(by_parameters + by_phase * cycle.laps * (motion.own + motion.shift))
        node, state = np.nonzero(entries := along_line(by_states))
        border = in_border(0, moves)
        return border + sparse.csr_array(
            (entries[node, state], (node, node * size + state)), border.shape
        )

    def change_of_sum(
        k: int, part: int, windows: sparse.csr_array
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Between places that keep their fractions; and the slope in phase at the older one."""
        values, (_, fraction, width) = line.tempos[:, k, part], behind.stencil
        timing = in_border(values, values[:, None] * along_line(motion.stretch))
        slope = Sum(cycle, values).slope(interval_of(behind.stencil)[:, k], fraction[:, k])
        return windows @ (change_of(k, part) + timing), slope / width[:, k]

    parts, previous = [], np.arange(nodes) // mesh.DEGREE * mesh.DEGREE - 1
    by_then, by_delay, by_losses = np.split(by_behind[..., :-1], 3, -1)
    for k, is_maturing in enumerate(line.maturing):
        lags, apart = now - behind.phases[:, k], motion.own - motion.behind[:, k]
        # `slid` is how far the place that is read moves against the mesh.
        by_slid = by_phase_read[..., k] + cycle.laps * by_then[..., k] - period * by_delay[..., k]
        if is_maturing:
            places = interval_of(behind.stencil)[:, k], behind.stencil.fraction[:, k]
            windows = _windows(cycle, *places, turns)
            (growth, rate), (deaths, mortality) = (change_of_sum(k, i, windows) for i in (0, 1))
            slid = _by_row(1 / rate[:, None], growth)
            by_slid -= by_losses[..., k] * mortality[:, None]
            parts.append(_by_row(by_losses[..., k], deaths))
        else:
            slid = in_border(lags, apart) - change_of(k, 0)[-nodes:] / period
        parts.append(_by_row(by_slid * ~behind.at_jump[:, k, None], slid))
        parts.append(_by_row(-by_behind[..., -1] * behind.leverage[:, k, None], slid[previous]))
        parts.append(_by_row(by_delay[..., k], period * in_border(lags, apart)))
        parts.append(
            _by_row(
                by_then[..., k],
                in_border(0, none + cycle.laps * (motion.behind[:, k] + motion.shift)),
            )
        )
    return sum(parts[1:], parts[0]).tocoo()
