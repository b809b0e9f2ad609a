"""The results of `bifurcations`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from .._backend import concrete_tree
from .._core import Result, Rows, abridged, by_name, listing, place_of, without_derivative
from .._system import limit_columns

Interval = tuple[float, float]


def merge_intervals(intervals: Iterable[Interval], rtol: float = 1e-10) -> list[Interval]:
    merged: list[Interval] = []
    for lo, hi in sorted(intervals):
        if merged and lo <= merged[-1][1] + rtol * abs(lo):
            merged[-1] = (merged[-1][0], max(hi, merged[-1][1]))
        else:
            merged.append((lo, hi))
    return [(lo, hi) for lo, hi in merged if hi - lo > 1e-10 * abs(lo)]


def intervals_where(
    holds: Bool[np.ndarray, " nodes"], *values: Float[ArrayLike, "..."]
) -> list[Interval]:
    """The ranges of a curve's steps that have this at both ends. Its `values` come in parts."""
    known = np.hstack(cast(list[np.ndarray], concrete_tree(values)))
    steps = np.sort([known[:-1], known[1:]], axis=0).T[holds[:-1] & holds[1:]]
    return without_derivative(merge_intervals((lo, hi) for lo, hi in steps.tolist()), values)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch(Result):
    """One connected curve of equilibria, in order along it.

    `values` holds the parameter, `y` the states (also `branch["x"]`), `unstable` the number of
    unstable roots (-1 if unknown), and `limitation` each switch's active label. Special points are
    among the entries, and a border is there twice, once for each side. The states in `absent` are
    zero throughout. `ends` says why each end is where it is.
    """

    parameter: str
    states: tuple[str, ...]
    values: Float[np.ndarray, " nodes"]
    y: Float[np.ndarray, "nodes states"]
    unstable: Int[np.ndarray, " nodes"]
    limitation: dict[str, np.ndarray]
    absent: tuple[str, ...]
    ends: tuple[str, str]

    def __getitem__(self, name: str) -> Float[np.ndarray, " nodes"]:
        return self.y[:, place_of(name, self.states)]

    def stable_intervals(self) -> list[Interval]:
        """The ranges of the parameter over which this branch has no unstable root."""
        return intervals_where(self.unstable == 0, self.values)

    def _table(self) -> Rows:
        columns = {self.parameter: self.values, **by_name(self.states, self.y)}
        return {**columns, "unstable": self.unstable, **limit_columns(self.limitation)}

    def _text(self) -> str:
        where = f"without {abridged(self.absent)}" if self.absent else "interior"
        return (
            f"Branch({where}, {self.parameter} from {self.values[0]:.7g} ({self.ends[0]}) "
            f"to {self.values[-1]:.7g} ({self.ends[1]}), {self.values.size} nodes)"
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram(Result):
    """The `branches` of equilibria, the fullest first, and their `points`, sorted by value.

    Under a forcing they are instead an `OrbitBranch` for each branch of cycles, and its points.
    Its DataFrame holds the points. Each branch has one of its own.
    """

    parameter: str
    branches: tuple[Any, ...]
    points: tuple[Any, ...]
    units: Mapping[str, str]  # the model's, for labels

    def stable_intervals(self, *, interior: bool = False) -> list[Interval]:
        """The ranges over which some branch is stable; if `interior`, one with all states."""
        branches = [branch for branch in self.branches if not (interior and branch.absent)]
        # Two branches of cycles each locate the point that they share, on their own meshes.
        rtol = 1e-10 if all(isinstance(branch, Branch) for branch in branches) else 1e-7
        return merge_intervals((x for branch in branches for x in branch.stable_intervals()), rtol)

    def _table(self) -> Rows:
        return [point._row() for point in self.points] or {"kind": [], self.parameter: []}

    def _text(self) -> str:
        titles = [repr(branch).splitlines()[0] for branch in self.branches]
        return listing(f"Diagram over {self.parameter}", [*titles, *self.points], 60)
