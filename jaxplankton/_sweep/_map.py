"""`sweep_map`: any function of a model, over a grid."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from .._core._equations import check_model
from .._core._errors import InputError, JaxplanktonError, warn
from .._core._model import Model, with_values
from .._integrate._plan import power_of_two
from ._checkpoint import open_checkpoint
from ._devices import Tile, default_lanes, run_tiles
from ._grid import Grid, as_grid
from ._schedule import Columns, check_count, gather, into_batches, into_tiles
from ._storage import provenance

Function = Callable[[Any], Mapping[str, Any]]
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
    JaxplanktonError,
)
_FAILED = "_failed"
_BYTES_PER_MEMBER = 2**18  # a guess, since fn may do anything; tile_size overrides it


def _as_arrays(result: Any, xp: Any) -> dict[str, Any]:
    if not isinstance(result, Mapping) or not result or not all(isinstance(k, str) for k in result):
        raise TypeError('The function must return a dict of arrays, such as {"value": ...}.')
    return {name: xp.asarray(value) for name, value in result.items()}


def _map_tile(fn: Function, model: Model, tile: dict[str, Array]) -> dict[str, Array]:
    return jax.vmap(lambda values: _as_arrays(fn(with_values(model, values)), jnp))(tile)


@dataclass(frozen=True, eq=False)
class _Compiled:
    fn: Function
    model: Model

    def __call__(self, tiles: list[Tile]) -> Columns:
        return run_tiles(_map_tile, (self.fn, self.model), tiles)


@dataclass(frozen=True, eq=False)
class _OneByOne:
    """For a function that needs known values. A member that fails gets `blank`."""

    fn: Function
    model: Model
    blank: Columns

    def __call__(self, tiles: list[Tile]) -> Columns:
        rows = []
        for tile in tiles:
            for values in zip(*tile.values(), strict=True):
                try:
                    member = self.model.replace(**dict(zip(tile, values, strict=True)))
                    rows.append(_as_arrays(self.fn(member), np) | {_FAILED: False})
                except JaxplanktonError:
                    rows.append(self.blank | {_FAILED: True})
        try:
            return {name: np.stack([row[name] for row in rows]) for name in rows[0]}
        except (ValueError, KeyError) as error:
            raise InputError(
                "The function must return the same names and shapes for every member."
            ) from error


def _blank(fn: Function, model: Model, grid: Grid) -> Columns:
    """What a failed member holds, shaped like the first result that can be had."""
    failure = None
    for member in dict.fromkeys(grid.spread(16).tolist()):
        try:
            found = _as_arrays(fn(model.replace(**grid.values(np.array(member)))), np)
        except JaxplanktonError as error:
            failure = failure or error
            continue
        return {
            k: np.full(x.shape, "" if x.dtype.kind == "U" else np.nan) for k, x in found.items()
        }
    assert failure is not None
    raise failure


def _work_for(fn: Function, model: Model, grid: Grid) -> _Compiled | _OneByOne:
    first = grid.values(np.array(0))
    try:
        eqx.filter_eval_shape(_traceable, fn, model, first)
    except (*_NEEDS_VALUES, TypeError):
        try:
            return _OneByOne(fn, model, _blank(fn, model, grid))
        except TypeError as error:
            raise InputError(f"sweep_map cannot use the function: {error}") from error
    return _Compiled(fn, model)


@eqx.filter_jit
def _traceable(fn: Function, model: Model, values: dict[str, Array]) -> dict[str, Array]:
    return _as_arrays(fn(with_values(model, values)), jnp)


def _as_numbers(columns: Columns) -> list[float]:
    numeric = [x.astype(complex).ravel() for _, x in sorted(columns.items()) if x.dtype.kind != "U"]
    return np.concatenate([np.zeros(0, complex), *numeric]).view(float).tolist()


def sweep_map(
    fn: Function,
    model: Model,
    grid: Any,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    tile_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """`fn(model)`, which returns a dict of arrays, for every member of a grid.

    A function that JAX can trace (`threshold`, `spectrum`, `lyapunov`) is compiled and batched.
    Any other (`bifurcations`, `equilibria`) is called member by member, and one that raises a
    `JaxplanktonError` gets NaN. The grid and the options are those of `sweep`.
    """
    if not callable(fn):
        raise InputError("sweep_map takes the function first, then the model and the grid.")
    check_model(model)
    check_count("workers", workers)
    check_count("tile_size", tile_size)
    members = as_grid(model, grid, over_history=False)
    work = _work_for(fn, model, members)
    lanes = 1
    if isinstance(work, _Compiled):
        roomy = default_lanes(members.size, _BYTES_PER_MEMBER)
        lanes = tile_size or min(roomy, power_of_two(members.size / 2))
    batches = into_batches(
        work, into_tiles(np.arange(members.size), lanes), most_members=16 * lanes
    )
    store = None
    if checkpoint is not None:
        # The function is known by what it returns for a few members.
        probe = batches[0]._replace(members=into_tiles(np.unique(members.spread(4)), lanes))
        found = {
            k: x[: np.unique(probe.members).size] for k, x in work(probe.tiles(members)).items()
        }
        store = open_checkpoint(
            checkpoint, model, members, {"results": sorted(found)}, 1.0, function=_as_numbers(found)
        )
    columns = gather(
        batches, members, checkpoint=store, client=client, workers=workers, progress=progress
    )
    if failed := int(columns.pop(_FAILED, np.zeros(0)).sum()):
        warn(f"The function failed for {failed} of {members.size} members, which hold NaN.")

    def axes(name: str, values: np.ndarray) -> tuple[str, ...]:
        return tuple(f"{name}_index{i or ''}" for i in range(values.ndim - 1))

    result = members.dataset({name: (axes(name, x), x) for name, x in columns.items()}, model)
    return result.assign_attrs(
        provenance(model, {"function": getattr(fn, "__qualname__", type(fn).__name__)})
    )
