"""Handing batches of tiles to threads or a cluster, and gathering what comes back."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._backend import Hardware, Tile, default_lanes, default_workers, in_threads
from .._core import FilePath, InputError, check_count, progress_bar
from ._checkpoint import Checkpoint
from ._cluster import hardware_of, on_cluster
from ._grid import Grid

Columns = dict[str, np.ndarray]
_Work = Callable[[list[Tile]], Columns]
_Tiles = Int[np.ndarray, "tiles lanes"]
_MOST_MEMBERS = 8192
_BATCHES_A_THREAD, _BATCHES_TO_SHARE_OR_STORE = 8, 32


@dataclasses.dataclass(frozen=True)
class Execution:
    """The arguments of `sweep` that say how the work is done, and have no say in the result."""

    checkpoint: FilePath | None
    client: Any
    workers: int | None
    tile_size: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        for name, count in (("workers", self.workers), ("tile_size", self.tile_size)):
            check_count(name, 1 if count is None else count)

    @cached_property
    def hardware(self) -> Hardware:
        return Hardware.here() if self.client is None else hardware_of(self.client)

    @property
    def threads(self) -> int:
        return self.workers or default_workers()

    @property
    def fewest_batches(self) -> int:
        plain = self.client is None and self.checkpoint is None
        return max(_BATCHES_A_THREAD * self.threads, 0 if plain else _BATCHES_TO_SHARE_OR_STORE)

    def lanes(self, members: int, bytes_per_member: int, most: float = math.inf) -> int:
        return self.tile_size or int(
            min(default_lanes(members, bytes_per_member, self.hardware), most)
        )


class Batch(NamedTuple):
    """The unit of dispatch and of checkpoints. A ragged tile is filled with repeats."""

    work: _Work
    members: _Tiles
    shared: frozenset[str] = frozenset()  # axes that have one value in each tile

    def tiles(self, grid: Grid) -> list[Tile]:
        values = grid.values(self.members)
        return [
            {name: x[i, 0, ...] if name in self.shared else x[i] for name, x in values.items()}
            for i in range(len(self.members))
        ]


def into_batches(
    work: _Work,
    tiles: _Tiles,
    execution: Execution,
    most_members: float,
    shared: frozenset[str] = frozenset(),
) -> list[Batch]:
    """Large enough to hide the dispatch, and small enough to share out and to interrupt."""
    fitting = min(most_members, _MOST_MEMBERS) // tiles.shape[1]
    devices = execution.hardware.devices
    count = min(fitting, len(tiles) // execution.fewest_batches)
    count = devices * math.ceil(max(count, 1) / devices)
    return [Batch(work, tiles[i : i + count], shared) for i in range(0, len(tiles), count)]


def gather(
    batches: list[Batch], grid: Grid, execution: Execution, checkpoint: Checkpoint | None
) -> Columns:
    """Every batch's columns, in the order of the grid's members."""
    columns: Columns = {}
    done = np.zeros(grid.size, bool)

    def place(members: np.ndarray, found: Columns) -> None:
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.zeros((grid.size, *values.shape[1:]), values.dtype)
            if values.shape[1:] != columns[name].shape[1:]:
                raise InputError(f"The result {name!r} has not the same shape for every member.")
            columns[name] = columns[name].astype(np.result_type(columns[name], values), copy=False)
            columns[name][members] = values
        done[members] = True

    for members, found in checkpoint.finished() if checkpoint else ():
        place(members, found)
    pending = [batch for batch in batches if not done[batch.members].all()]
    if execution.client is None:
        results = in_threads(
            lambda batch: batch.work(batch.tiles(grid)), pending, execution.threads
        )
    else:
        results = on_cluster(execution.client, ((b, b.work, b.tiles(grid)) for b in pending))
    with progress_bar("Sweeping", grid.size, execution.progress) as advance:
        advance(int(done.sum()))
        try:
            for batch, found in results:
                members, first = np.unique(batch.members, return_index=True)
                found = {name: values[first] for name, values in found.items()}
                if checkpoint:
                    checkpoint.store(members, found)
                advance(int((~done[members]).sum()))
                place(members, found)
        finally:
            results.close()
    return columns
