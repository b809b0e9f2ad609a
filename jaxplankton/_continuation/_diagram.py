"""The results of `bifurcations`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from .._core._errors import unknown_name
from .._stability._tables import data_frame, limit_columns, listing
from ._point import Point

if TYPE_CHECKING:
    import pandas as pd

Interval = tuple[float, float]


def merge_intervals(intervals: Iterable[Interval]) -> list[Interval]:
    merged: list[Interval] = []
    for lo, hi in sorted(intervals):
        if merged and lo <= merged[-1][1] + 1e-10 * abs(lo):
            merged[-1] = (merged[-1][0], max(hi, merged[-1][1]))
        else:
            merged.append((lo, hi))
    return [(lo, hi) for lo, hi in merged if hi - lo > 1e-10 * abs(lo)]


def points_frame(points: Iterable[Point], names: Iterable[str]) -> "pd.DataFrame":
    rows = [point._row() for point in points]
    return data_frame(rows, None if rows else ["kind", *names])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch:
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
        if name not in self.states:
            raise unknown_name("state", name, self.states)
        return self.y[:, self.states.index(name)]

    def stable_intervals(self) -> list[Interval]:
        """The ranges of the parameter over which this branch has no unstable root."""
        stable = (self.unstable[:-1] == 0) & (self.unstable[1:] == 0)
        steps = np.sort([self.values[:-1], self.values[1:]], axis=0).T[stable]
        return merge_intervals((lo, hi) for lo, hi in steps.tolist())

    def to_dataframe(self) -> "pd.DataFrame":
        states = dict(zip(self.states, self.y.T, strict=True))
        columns = {self.parameter: self.values, **states, "unstable": self.unstable}
        return data_frame({**columns, **limit_columns(self.limitation)})

    def __repr__(self) -> str:
        where = f"without {', '.join(self.absent)}" if self.absent else "interior"
        return (
            f"Branch({where}, {self.parameter} from {self.values[0]:.7g} ({self.ends[0]}) "
            f"to {self.values[-1]:.7g} ({self.ends[1]}), {self.values.size} nodes)"
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram:
    """The `branches` of equilibria, the fullest first, and their `points`, sorted by value."""

    parameter: str
    branches: tuple[Branch, ...]
    points: tuple[Point, ...]
    units: Mapping[str, str]  # the model's, for labels

    def stable_intervals(self, *, interior: bool = False) -> list[Interval]:
        """The ranges over which some equilibrium is stable; if `interior`, one with all states."""
        branches = [branch for branch in self.branches if not (interior and branch.absent)]
        return merge_intervals(
            interval for branch in branches for interval in branch.stable_intervals()
        )

    def to_dataframe(self) -> "pd.DataFrame":
        """The special points. Each branch has a `to_dataframe` of its own."""
        return points_frame(self.points, [self.parameter])

    def __repr__(self) -> str:
        return listing(f"Diagram over {self.parameter}", [*self.branches, *self.points], 60)
