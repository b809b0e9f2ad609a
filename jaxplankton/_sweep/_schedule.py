"""Handing batches of tiles to threads or a cluster, and gathering what comes back."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from .._core._errors import InputError, require
from .._core._progress import progress_bar
from .._integrate._plan import check_memory
from ._checkpoint import Checkpoint
from ._cluster import on_cluster
from ._devices import Tile, default_workers
from ._grid import Grid

Columns = dict[str, np.ndarray]
_MOST_MEMBERS = 8192
_FEWEST_BATCHES = 32


class Batch(NamedTuple):
    """The unit of dispatch and of checkpoints. A ragged tile is filled with repeats."""

    work: Callable[[list[Tile]], Columns]
    members: Int[np.ndarray, "tiles lanes"]
    shared: frozenset[str] = frozenset()  # axes that have one value in each tile

    def tiles(self, grid: Grid) -> list[Tile]:
        values = grid.values(self.members)
        return [
            {name: x[i, 0, ...] if name in self.shared else x[i] for name, x in values.items()}
            for i in range(len(self.members))
        ]


def check_count(name: str, value: int | None) -> None:
    require(
        value is None or (isinstance(value, int | np.integer) and value > 0),
        f"{name} must be a positive whole number, not {value!r}.",
    )


def into_tiles(members: Int[np.ndarray, " members"], lanes: int) -> Int[np.ndarray, "tiles lanes"]:
    return np.pad(members, (0, -members.size % lanes), "edge").reshape(-1, lanes)


def into_batches(
    work: Callable[[list[Tile]], Columns],
    tiles: Int[np.ndarray, "tiles lanes"],
    shared: frozenset[str] = frozenset(),
    most_members: float = _MOST_MEMBERS,
) -> list[Batch]:
    """Large enough to hide the dispatch, and small enough to share out and to interrupt."""
    count = min(min(most_members, _MOST_MEMBERS) // tiles.shape[1], len(tiles) // _FEWEST_BATCHES)
    count = jax.local_device_count() * math.ceil(max(count, 1) / jax.local_device_count())
    return [
        Batch(work, tiles[first : first + count], shared) for first in range(0, len(tiles), count)
    ]


def _on_threads(
    batches: Iterable[Batch], grid: Grid, workers: int
) -> Iterator[tuple[Batch, Columns]]:
    def run(batch: Batch) -> tuple[Batch, Columns]:
        return batch, batch.work(batch.tiles(grid))

    queue, running = iter(batches), set()
    pool = ThreadPoolExecutor(workers)
    try:
        while running := running | {
            pool.submit(run, b) for b in itertools.islice(queue, 2 * workers - len(running))
        }:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(cancel_futures=True)


def gather(
    batches: list[Batch],
    grid: Grid,
    *,
    checkpoint: Checkpoint | None,
    client: Any,
    workers: int | None,
    progress: bool | None,
) -> Columns:
    """Every batch's columns, in the order of the grid's members."""
    columns: Columns = {}
    done = np.zeros(grid.size, bool)

    def place(members: np.ndarray, found: Columns) -> None:
        for name, values in found.items():
            if name not in columns:
                check_memory(grid.size * values[0].size, f"The result {name!r}", "Split the grid.")
                columns[name] = np.zeros((grid.size, *values.shape[1:]), values.dtype)
            if values.shape[1:] != columns[name].shape[1:]:
                raise InputError(f"The result {name!r} has not the same shape for every member.")
            columns[name] = columns[name].astype(np.result_type(columns[name], values), copy=False)
            columns[name][members] = values
        done[members] = True

    for members, found in checkpoint.finished() if checkpoint else ():
        place(members, found)
    pending = [batch for batch in batches if not done[batch.members].all()]
    if client is None:
        results = _on_threads(pending, grid, workers or default_workers())
    else:
        results = on_cluster(client, ((b, b.work, b.tiles(grid)) for b in pending))
    with progress_bar("Sweeping", grid.size, progress) as advance:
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
            results.close()  # pyright: ignore[reportAttributeAccessIssue]
    return columns
