"""Checking a checkpoint by computing some of its members again.

This is needed where the program that wrote it cannot be compared with the present one: under
another version of JAX or of this library, or for a function that JAX cannot trace. Rounding may
then differ, and a chaotic member blows that up. So a difference counts only if it is far larger
than what a change of the parameters in their last digits makes.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Bool

from ..._core import map_floats
from .._grid import ResultColumns, Tile

_Item = TypeVar("_Item")

# The share of the stored tiles that is computed again, and the least and the most of them.
_RECOMPUTED_SHARE = 0.05
_MIN_RECOMPUTED = 8
_MAX_RECOMPUTED = 64
# Results agree if they differ by this share of their largest value in the tile.
_TOLERANCE = 1e-6
# The relative change of the parameters, in units of the results' rounding error.
_NUDGE = 4
# A difference is put down to rounding if the nudge makes one that is at least this share of it.
_SHARE_OF_DIFFERENCE = 0.01


def tiles_to_recompute(stored: Sequence[_Item]) -> list[_Item]:
    """Choose some of the stored tiles, evenly spread."""
    count = np.clip(math.ceil(_RECOMPUTED_SHARE * len(stored)), _MIN_RECOMPUTED, _MAX_RECOMPUTED)
    positions = np.unique(np.linspace(0, len(stored) - 1, count).round().astype(int))
    return [stored[position] for position in positions] if stored else []


def nudged(
    compute: Callable[[list[Tile]], ResultColumns], share: float, tiles: list[Tile]
) -> ResultColumns:
    """Compute tiles whose values are all larger by this share."""
    return compute(map_floats(lambda values: values * (1 + share), tiles))


def differing_results(
    stored: ResultColumns,
    present: ResultColumns,
    is_stored: Bool[np.ndarray, " lanes"],
    recompute_nudged: Callable[[float], ResultColumns],
) -> list[str]:
    """Name the results of a tile that differ from the stored ones by more than rounding explains.

    `recompute_nudged(share)` gives the tile's results for values that are larger by that share.
    """
    names = sorted(stored.keys() & present.keys())
    distances = {name: _distance(stored[name], present[name])[is_stored] for name in names}
    suspects = [name for name in names if (distances[name] > _TOLERANCE).any()]
    if not suspects:
        return []

    floats = [x.dtype for x in present.values() if np.issubdtype(x.dtype, np.inexact)]
    rounding = max(float(np.finfo(dtype).eps) for dtype in [float, *floats])
    nearby = recompute_nudged(_NUDGE * rounding)
    # A member is as sensitive as the most sensitive of its results.
    sensitivity = np.max([_distance(nearby[name], present[name]) for name in names], axis=0)
    allowed = _TOLERANCE + sensitivity[is_stored] / _SHARE_OF_DIFFERENCE
    return [name for name in suspects if (distances[name] > allowed).any()]


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The largest difference in each row, as a share of the largest value. Unlike kinds give 1."""
    if first.shape != second.shape:
        return np.ones(len(second))
    if np.issubdtype(second.dtype, np.inexact):
        are_finite = np.isfinite(first) & np.isfinite(second)
        size = np.max(np.abs([first, second]), where=are_finite, initial=np.finfo(float).tiny)
        with np.errstate(invalid="ignore"):
            are_same = (first == second) | (np.isnan(first) & np.isnan(second))
            distance = np.where(are_finite, np.abs(first - second) / size, ~are_same)
    else:
        distance = (first != second).astype(float)
    return distance.reshape(len(second), -1).max(axis=1, initial=0)
