"""The results of `bifurcations`: a diagram, its branches, and the intervals of their stability."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from .._backend import concrete_tree
from .._core import (
    Result,
    TableContents,
    attach_nan_derivative,
    columns_by_name,
    format_listing,
    format_names,
    index_or_slice_of,
)
from .._system import limit_columns

Interval = tuple[float, float]


def merge_intervals(intervals: Iterable[Interval], rtol: float = 1e-10) -> list[Interval]:
    """Sort intervals, join those that touch within `rtol`, and drop any that is only a point."""
    merged: list[Interval] = []
    for lo, hi in sorted(intervals):
        if merged:
            last_lo, last_hi = merged[-1]
            if lo <= last_hi + rtol * abs(lo):
                merged[-1] = (last_lo, max(hi, last_hi))
                continue
        merged.append((lo, hi))
    return [(lo, hi) for lo, hi in merged if hi - lo > 1e-10 * abs(lo)]


def intervals_where(
    holds: Bool[np.ndarray, " nodes"], *values: Float[ArrayLike, "..."]
) -> list[Interval]:
    """The parameter ranges covered by the steps of a branch at both of whose ends `holds` is true.

    `values` are the parameter's values at the nodes, in parts that are joined end to end. Under
    `grad`, the ends of the ranges have NaN for their derivatives.
    """
    untraced = np.hstack(cast(list[np.ndarray], concrete_tree(values)))
    steps = np.sort([untraced[:-1], untraced[1:]], axis=0).T
    chosen = steps[holds[:-1] & holds[1:]]
    return attach_nan_derivative(merge_intervals((lo, hi) for lo, hi in chosen.tolist()), values)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch(Result):
    """One connected branch of equilibria, from the `.branches` of a `Diagram`.

    Its arrays have an entry for each computed equilibrium, in order along the branch. The special
    points are among the entries, and a border is there twice, once for each side. Indexing by name,
    as in `branch["x"]`, gives one state. The DataFrame has a row for each entry.

    Attributes:
        parameter: the name of the parameter that was varied.
        states: the names of the states.
        values: the values of the parameter.
        y: the states, with axes (entry, state).
        unstable: the number of unstable roots, or -1 if that is unknown.
        limitation: for each `minimum` by name, an array of the labels of its active argument.
        absent: the names of the states that are zero throughout.
        ends: why each end is where it is, such as "range", "transcritical" or "closed".
        singular: whether the equations have no derivative on this branch, as where a ratio is 0/0.
            It then has no points, and its stability is unknown.

    Example:
        ```python
        import jaxplankton as jpk

        diagram = jpk.bifurcations(jpk.models.RosenzweigMacArthur(), "tau", (0, 5))
        branch = diagram.branches[0]
        print(branch["x"].max(), branch.stable_intervals())
        ```
    """

    parameter: str
    states: tuple[str, ...]
    values: Float[np.ndarray, " nodes"]
    y: Float[np.ndarray, "nodes states"]
    unstable: Int[np.ndarray, " nodes"]
    limitation: dict[str, np.ndarray]
    absent: tuple[str, ...]
    ends: tuple[str, str]
    singular: bool = False

    def __getitem__(self, name: str) -> Float[np.ndarray, " nodes"]:
        return self.y[:, index_or_slice_of(name, self.states)]

    def stable_intervals(self) -> list[Interval]:
        """Find the ranges of the parameter over which this branch has no unstable root.

        Returns:
            Pairs `(lo, hi)` that do not overlap, in increasing order.
        """
        return intervals_where(self.unstable == 0, self.values)

    def _table(self) -> TableContents:
        columns = {self.parameter: self.values, **columns_by_name(self.states, self.y)}
        return {**columns, "unstable": self.unstable, **limit_columns(self.limitation)}

    def _text(self) -> str:
        where = f"without {format_names(self.absent)}" if self.absent else "interior"
        if self.singular:
            where += ", singular"
        return (
            f"Branch({where}, {self.parameter} from {self.values[0]:.7g} ({self.ends[0]}) "
            f"to {self.values[-1]:.7g} ({self.ends[1]}), {self.values.size} nodes)"
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram(Result):
    """A bifurcation diagram over one parameter, as `bifurcations` returns it.

    Its DataFrame has a row for each point. Each branch has a DataFrame of its own.

    Attributes:
        parameter: the name of the parameter that was varied.
        branches: a `Branch` for each branch of equilibria, those with the most states present
            first. Under a forcing there is instead an `OrbitBranch` for each branch of cycles.
        points: the bifurcation points of all branches, sorted by value. Each is a `Point`, or under
            a forcing an `OrbitPoint`.
        units: the model's units, for labels.
        omitted: in words, the branches that are missing because a community has too many. It is
            empty if there are none.
        complete: whether `omitted` is empty.

    Example:
        ```python
        import jaxplankton as jpk

        diagram = jpk.bifurcations(jpk.models.RosenzweigMacArthur(), "K", (0.1, 1))
        print([point.kind for point in diagram.points])
        print(diagram.stable_intervals(interior=True))
        ```
    """

    parameter: str
    branches: tuple[Any, ...]
    points: tuple[Any, ...]
    units: Mapping[str, str]
    omitted: str = ""

    @property
    def complete(self) -> bool:
        """False if there were too many branches, or sets of species, to try each one."""
        return not self.omitted

    def stable_intervals(self, *, interior: bool = False) -> list[Interval]:
        """Find the ranges of the parameter over which some branch is stable.

        Args:
            interior: whether to count only the branches on which every state is present.

        Returns:
            Pairs `(lo, hi)` that do not overlap, in increasing order.
        """
        branches = [branch for branch in self.branches if not (interior and branch.absent)]
        # Two branches of cycles each locate the point that they share, on their own meshes.
        rtol = 1e-10 if all(isinstance(branch, Branch) for branch in branches) else 1e-7
        intervals = (interval for branch in branches for interval in branch.stable_intervals())
        return merge_intervals(intervals, rtol)

    def _table(self) -> TableContents:
        return [point._row() for point in self.points] or {"kind": [], self.parameter: []}

    def _text(self) -> str:
        titles = [repr(branch).splitlines()[0] for branch in self.branches]
        heading = f"Diagram over {self.parameter}"
        if self.omitted:
            heading += f", leaving out {self.omitted}"
        return format_listing(heading, [*titles, *self.points], 60)
