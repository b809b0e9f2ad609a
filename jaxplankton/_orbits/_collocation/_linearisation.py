"""The linearised collocation equations on the host, and the sparse matrices that are made of them.

One list of entries serves three ends. With its columns taken modulo the period, it is the Jacobian
for Newton's method. With the entries of earlier periods divided by a multiplier, it is singular
where that is a Floquet multiplier. Split into the present period and the past, it gives the
monodromy operator.
"""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..._core import AnyArray
from . import _mesh as mesh

VariableMask = Bool[np.ndarray, " variables"]


class SparseTriplets(NamedTuple):
    """Entries of a sparse matrix in coordinate form. Those in the same place add up."""

    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class LinearisedCollocation:
    """The equations at every node, scaled to suit pivoting, and their derivatives.

    Unknowns and equations are numbered by node, and within a node by variable.

    Attributes:
        defect: the residual of each equation.
        rows: the equation of each of the `entries`.
        columns: its unknown, which is negative if the node lies in an earlier period.
        entries: the derivatives of the defects in the values at the nodes.
        border: their derivatives in the log period, the unfolding and each parameter.
        total_error: the residual of the equation for the conserved total.
        total_row: its derivatives in the values at the nodes, and then as in the `border`.
        scale: the size of each unknown.
        by_decay: what a unit rate of decay of each variable adds to the diagonal.
        is_zero: the variables that are zero throughout the cycle.
        inhibits: like `depends_on`, but only where more of the other variable can mean less growth.
            A variable's present value does not count against itself. Nor does a delayed loss from
            a variable that is also fed, which may be a cohort that leaves its stage.
        is_accumulator: the auxiliary variables of `_variable_delay_jacobian`.
    """

    defect: Float[np.ndarray, " unknowns"]
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    border: Float[np.ndarray, "unknowns border"]
    total_error: float
    total_row: Float[np.ndarray, " unknowns+border"]
    scale: Float[np.ndarray, "nodes variables"]
    by_decay: Float[np.ndarray, "nodes variables"]
    is_zero: VariableMask
    inhibits: Bool[np.ndarray, "variables variables"]
    is_accumulator: VariableMask

    @property
    def variables(self) -> int:
        return self.is_zero.size

    @cached_property
    def depends_on(self) -> Bool[np.ndarray, "variables variables"]:
        """In each row, the variables on which that one's equation depends at any node."""
        depends = np.zeros((self.variables,) * 2, bool)
        nonzero = self.entries != 0
        depends[self.rows[nonzero] % self.variables, self.columns[nonzero] % self.variables] = True
        return depends

    @cached_property
    def absent(self) -> VariableMask:
        """The variables that are zero, and stay so whatever the others and the parameters do.

        They mark the invariant face on which the cycle lies.
        """
        absent = self.is_zero & ~self.is_accumulator
        if absent.any():
            has_inflow = np.column_stack([self.defect, self.border]).any(1)
            absent = absent & ~has_inflow.reshape(-1, self.variables).any(0)
        return self.closed_subset(absent)

    def closed_subset(self, variables: VariableMask) -> VariableMask:
        """The largest subset of these variables that depends on no variable outside itself."""
        while variables.any():
            fed_from_outside = variables & self.depends_on[:, ~variables].any(1)
            if not fed_from_outside.any():
                break
            variables = variables & ~fed_from_outside
        return variables

    def restrict(self, kept: VariableMask) -> "LinearisedCollocation":
        """The equations of some variables, with the others held fixed."""
        if kept.all():
            return self
        count = self.variables
        new_variable = np.cumsum(kept) - 1
        kept_entries = kept[self.rows % count] & kept[self.columns % count]
        kept_unknowns = np.tile(kept, len(self.scale))
        with_border = np.append(kept_unknowns, np.ones(self.border.shape[1], bool))

        def renumber(unknowns: np.ndarray) -> np.ndarray:
            return unknowns // count * kept.sum() + new_variable[unknowns % count]

        return LinearisedCollocation(
            defect=self.defect[kept_unknowns],
            rows=renumber(self.rows[kept_entries]),
            columns=renumber(self.columns[kept_entries]),
            entries=self.entries[kept_entries],
            border=self.border[kept_unknowns],
            total_error=self.total_error,
            total_row=self.total_row[with_border],
            scale=self.scale[:, kept],
            by_decay=self.by_decay[:, kept],
            is_zero=self.is_zero[kept],
            inhibits=self.inhibits[np.ix_(kept, kept)],
            is_accumulator=self.is_accumulator[kept],
        )

    def with_decay(self, rates: Float[np.ndarray, " states"]) -> "LinearisedCollocation":
        """The equations of a perturbation that also decays at these rates, like a spatial mode."""
        if not rates.any():
            return self
        diagonal = np.arange(self.defect.size)
        rates = np.pad(rates, (0, self.variables - rates.size))
        return dataclasses.replace(
            self,
            rows=np.append(self.rows, diagonal),
            columns=np.append(self.columns, diagonal),
            entries=np.append(self.entries, self.by_decay * rates),
        )

    def matrix(self, multiplier: AnyArray = 1) -> sparse.csc_array:
        """The Jacobian for perturbations with v(s + 1) = multiplier * v(s), of modulus 1."""
        size = self.defect.size
        entries = self.entries * mesh.multiplier_power(multiplier, self.columns // size)
        return sparse.csc_array((entries, (self.rows, self.columns % size)), (size, size))

    def bordered_matrix(self, *conditions: np.ndarray) -> sparse.csc_array:
        """The whole Jacobian, with the conserved total and the `conditions` as its last rows.

        Absent variables are held at zero, since their own equations are singular at an invasion.
        """
        size = self.defect.size
        rows = self.rows
        columns = self.columns % size
        entries = self.entries
        if self.absent.any():
            held = np.flatnonzero(np.tile(self.absent, len(self.scale)))
            entries = np.append(entries * ~self.absent[rows % self.variables], np.ones(held.size))
            rows = np.append(rows, held)
            columns = np.append(columns, held)

        below = np.array([self.total_row, *conditions])
        border_rows, border_columns = np.nonzero(self.border)
        below_rows, below_columns = np.nonzero(below)
        rows = np.concatenate([rows, border_rows, below_rows + size])
        columns = np.concatenate([columns, border_columns + size, below_columns])
        entries = np.concatenate(
            [entries, self.border[border_rows, border_columns], below[below_rows, below_columns]]
        )
        return sparse.csc_array((entries, (rows, columns)), (size + len(below),) * 2)


def factorise(matrix: Any) -> SuperLU | None:
    """The sparse LU factors, or None for a matrix that is singular or not finite."""
    try:
        return splu(matrix, diag_pivot_thresh=0.1) if np.isfinite(matrix.data).all() else None
    except RuntimeError:
        return None


def scatter(blocks: np.ndarray, numbers: np.ndarray, weights: np.ndarray) -> SparseTriplets:
    """The Jacobian's entries for an input that each node interpolates from some others.

    Node i has the derivatives `blocks[i]` in that input, which is the sum over j of
    `weights[i, j]` times the values at node `numbers[i, j]`. Zeros of all blocks are left out.
    """
    size = blocks.shape[1]
    row, column = np.nonzero(blocks.any(0))
    entries = blocks[:, row, column, None] * weights[:, None]
    rows = (size * np.arange(len(blocks))[:, None] + row)[..., None]
    columns = size * numbers[:, None] + column[:, None]
    return SparseTriplets(
        np.broadcast_to(rows, entries.shape).ravel(),
        np.broadcast_to(columns, entries.shape).ravel(),
        entries.ravel(),
    )
