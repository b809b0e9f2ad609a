"""Handing batches of tiles to threads or to a cluster, and gathering what comes back."""

import dataclasses
import math
from collections.abc import Callable, Generator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._backend import Hardware, default_workers, map_in_threads
from .._core import FilePath, InputError, check_count, progress_bar
from ._checkpoint import SweepCheckpoint, differing_results, nudged, tiles_to_recompute
from ._cluster import ClusterTask, cluster_hardware, run_on_cluster
from ._grid import ResultColumns, SweepGrid, Tile

_MAX_BATCH_MEMBERS = 8192
_BATCHES_PER_THREAD = 8
_BRIEF_BATCHES_PER_THREAD = 2
_MIN_BATCHES_TO_SHARE_OR_STORE = 32  # with a cluster or a checkpoint

# Computes the results of some tiles, with a row for each lane.
_TileFunction = Callable[[list[Tile]], ResultColumns]
_MemberNumbers = Int[np.ndarray, "tiles lanes"]


@dataclasses.dataclass(frozen=True)
class ExecutionOptions:
    """The arguments of `sweep` that say how the work is done, and have no say in the result.

    `may_accelerate` alone is not the user's. It is turned off once a GPU has proved slower.
    """

    checkpoint: FilePath | None
    client: Any
    workers: int | None
    tile_size: int | None
    progress: bool | None
    may_accelerate: bool = True

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("workers", self.workers)
        if self.tile_size is not None:
            check_count("tile_size", self.tile_size)

    @cached_property
    def hardware(self) -> Hardware:
        hardware = (
            Hardware.for_this_process() if self.client is None else cluster_hardware(self.client)
        )
        return hardware if self.may_accelerate else hardware.without_accelerator()

    @property
    def threads(self) -> int:
        return self.workers or default_workers()

    def min_batches(self, *, is_brief: bool) -> int:
        """The number of batches that keeps all threads busy, and a checkpoint up to date.

        Brief work gets few, since each costs Python a millisecond.
        """
        if self.client is not None or self.checkpoint is not None:
            return max(_BATCHES_PER_THREAD * self.threads, _MIN_BATCHES_TO_SHARE_OR_STORE)
        return self.threads * (_BRIEF_BATCHES_PER_THREAD if is_brief else _BATCHES_PER_THREAD)

    def without_accelerator(self) -> "ExecutionOptions":
        return dataclasses.replace(self, may_accelerate=False)


class TileBatch(NamedTuple):
    """A few tiles, which are dispatched together and stored together in a checkpoint.

    Attributes:
        compute: the function that runs them.
        members: the number of the member in each lane. A tile that is not full repeats its last.
        shared_axes: the axes that have one value in each tile.
    """

    compute: _TileFunction
    members: _MemberNumbers
    shared_axes: frozenset[str] = frozenset()

    def tiles(self, grid: SweepGrid) -> list[Tile]:
        return grid.tiles(self.members, self.shared_axes)

    def run(self, grid: SweepGrid) -> ResultColumns:
        """Compute the results in this process, with a row for each lane."""
        return self.compute(self.tiles(grid))

    def drop_repeats(
        self, columns: ResultColumns
    ) -> tuple[Int[np.ndarray, " members"], ResultColumns]:
        """Return the members and their results, without the lanes that only filled a tile."""
        members = self.members.ravel()
        is_first = np.append(True, members[1:] != members[:-1])
        if is_first.all():
            return members, columns
        return members[is_first], {name: values[is_first] for name, values in columns.items()}


def split_into_batches(
    compute: _TileFunction,
    tiles: _MemberNumbers,
    execution: ExecutionOptions,
    hardware: Hardware,
    max_members: float,
    shared_axes: frozenset[str] = frozenset(),
    *,
    is_brief: bool = False,
) -> list[TileBatch]:
    """Make batches large enough to hide the dispatch, and small enough to share and interrupt.

    A full batch has the same number of tiles for each device, and at least one.
    """
    max_tiles = min(max_members, _MAX_BATCH_MEMBERS) // tiles.shape[1]
    size = min(max_tiles, len(tiles) // execution.min_batches(is_brief=is_brief))
    size = hardware.devices * math.ceil(max(size, 1) / hardware.devices)
    return [
        TileBatch(compute, tiles[first : first + size], shared_axes)
        for first in range(0, len(tiles), size)
    ]


def run_batches(
    batches: list[TileBatch],
    grid: SweepGrid,
    execution: ExecutionOptions,
    checkpoint: SweepCheckpoint | None,
    is_compared: Callable[[str, np.ndarray], bool] = lambda name, column: True,
) -> ResultColumns:
    """Run the batches that the checkpoint lacks, and return all results in the grid's order.

    `is_compared` picks the stored columns that must come out the same, where some of a checkpoint's
    members are computed again.
    """
    columns: ResultColumns = {}
    is_done = np.zeros(grid.size, bool)

    def insert(members: np.ndarray, results: ResultColumns) -> int:
        """Copy the results into `columns`, and return how many of these members are new."""
        rows = _as_slice_if_consecutive(members)
        for name, values in results.items():
            if name not in columns:
                columns[name] = np.zeros((grid.size, *values.shape[1:]), values.dtype)
            if values.shape[1:] != columns[name].shape[1:]:
                raise InputError(f"The result {name!r} has not the same shape for every member.")
            columns[name] = columns[name].astype(np.result_type(columns[name], values), copy=False)
            columns[name][rows] = values
        new = members.size - np.count_nonzero(is_done[rows])
        is_done[rows] = True
        return int(new)

    if checkpoint is not None:
        for members, results in checkpoint.read_batches():
            insert(members, results)
        if columns and not checkpoint.is_same_program:
            compared = {name: x for name, x in columns.items() if is_compared(name, x)}
            differing = _check_stored_results(batches, grid, execution, compared, is_done)
            if differing:
                raise checkpoint.mismatch_error([f"results ({', '.join(differing)})"])
    if columns:
        batches = [batch for batch in batches if not is_done[batch.members].all()]

    finished = _dispatch(batches, grid, execution)
    with progress_bar("Sweeping", grid.size, execution.progress) as advance:
        advance(int(np.count_nonzero(is_done)))
        try:
            for batch, results in finished:
                members, results = batch.drop_repeats(results)
                if checkpoint is not None:
                    checkpoint.write_batch(members, results)
                advance(insert(members, results))
        finally:
            finished.close()  # which cancels what is under way, after an error or Ctrl-C
    return columns


def _check_stored_results(
    batches: list[TileBatch],
    grid: SweepGrid,
    execution: ExecutionOptions,
    stored: ResultColumns,
    is_stored: Bool[np.ndarray, " members"],
) -> list[str]:
    """Compute some stored tiles again, and name the results that come out differently."""
    tiles = [
        batch._replace(members=members[None])
        for batch in batches
        for members in batch.members
        if is_stored[members].any()
    ]
    for tile, results in _dispatch(tiles_to_recompute(tiles), grid, execution):
        members = tile.members.ravel()
        rows = is_stored[members]

        def recompute_nudged(share: float, tile: TileBatch = tile) -> ResultColumns:
            nearby = tile._replace(compute=partial(nudged, tile.compute, share))
            ((_, columns),) = _dispatch([nearby], grid, execution)
            return columns

        old = {name: values[members] for name, values in stored.items()}
        differing = differing_results(old, results, rows, recompute_nudged)
        if differing:
            return differing
    return []


def _dispatch(
    batches: list[TileBatch], grid: SweepGrid, execution: ExecutionOptions
) -> Generator[tuple[TileBatch, ResultColumns]]:
    """Return a generator of each batch with its results, as they are finished."""
    if execution.client is None:
        return map_in_threads(lambda batch: batch.run(grid), batches, execution.threads)
    tasks = (ClusterTask(batch, batch.compute, batch.tiles(grid)) for batch in batches)
    return run_on_cluster(execution.client, tasks)


def _as_slice_if_consecutive(members: np.ndarray) -> slice | np.ndarray:
    """Return an index for these members. A slice is far quicker than an array."""
    if members[-1] - members[0] == members.size - 1 and (members[1:] > members[:-1]).all():
        return slice(members[0], members[-1] + 1)
    return members
