"""`sweep_map`: any function of a model, over a grid.

A function that JAX can trace is compiled and mapped over tiles. Any other is called on the host for
one member at a time.
"""

from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from .._backend import Hardware, ProgramDigest, on_suitable_device, run_tiles, split_into_tiles
from .._core import (
    FilePath,
    InputError,
    JaxplanktonError,
    check_memory,
    is_traced,
    next_power_of_two,
    require,
    warn,
)
from .._system import Model, System, function_digest, lower
from ._checkpoint import open_checkpoint
from ._grid import AxisValues, GridLike, ResultColumns, SweepGrid, Tile, as_grid, tile_values
from ._schedule import ExecutionOptions, run_batches, split_into_batches
from ._storage import provenance

_ModelFunction = Callable[[Any], Mapping[str, Any]]

# What tracing may raise if the function needs known values.
_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
    JaxplanktonError,
    TypeError,
)
_FAILED_COLUMN = "_failed"
_BYTES_PER_MEMBER = 2**18  # a guess, since the function may do anything; tile_size overrides it
_MAX_TILES_PER_BATCH = 16
_SHAPE_PROBES = 16  # the members that are tried, until one shows the shapes of the results


class _MapPlan(NamedTuple):
    """How a function is applied to tiles.

    Attributes:
        compute: gives the columns of a list of tiles.
        shapes: for each result, something that has the shape of one member's.
        hardware: where the tiles run.
        lanes: the number of members in a tile.
        further_columns: the names of the columns that are no results.
    """

    compute: Callable[[list[Tile]], ResultColumns]
    shapes: Mapping[str, Any]
    hardware: Hardware
    lanes: int
    further_columns: tuple[str, ...] = ()


def _as_arrays(result: object, xp: ModuleType) -> dict[str, Any]:
    if not isinstance(result, Mapping) or not result or not all(isinstance(k, str) for k in result):
        raise TypeError('The function must return a dict of arrays, such as {"value": ...}.')
    return {name: xp.asarray(value) for name, value in result.items()}


# A function that JAX can trace.


def _apply_to_member(
    fn: _ModelFunction, digest: ProgramDigest, system: System, values: AxisValues
) -> ResultColumns:
    """Trace `fn` for one member. The `digest` of its program is only for the compilation's key."""
    return _as_arrays(fn(system.with_values(values).model), jnp)


# Jitted, so that the trial of whether the function can be traced is made once.
_apply_to_member_jitted = eqx.filter_jit(_apply_to_member)


def _apply_to_tile(
    fn: _ModelFunction, digest: ProgramDigest, system: System, tile: Tile
) -> ResultColumns:
    return jax.vmap(partial(_apply_to_member, fn, digest, system))(tile_values(tile))


def _plan_compiled(
    fn: _ModelFunction,
    digest: ProgramDigest,
    system: System,
    grid: SweepGrid,
    execution: ExecutionOptions,
) -> _MapPlan:
    """Plan compiled tiles, or raise one of `_TRACING_ERRORS`."""
    arguments = (fn, digest, system, grid.values(np.array(0)))
    shapes = eqx.filter_eval_shape(_apply_to_member_jitted, *arguments)
    hardware = execution.hardware.for_batch(grid.size)
    hardware = hardware.for_function(lambda: _apply_to_member_jitted(*arguments))
    lanes = min(hardware.lanes(grid.size, _BYTES_PER_MEMBER), next_power_of_two(grid.size / 2))
    return _MapPlan(
        compute=partial(run_tiles, _apply_to_tile, (fn, digest, system), hardware=hardware),
        shapes=shapes,
        hardware=hardware,
        lanes=execution.tile_size or lanes,
    )


# A function that needs known values.


def _apply_on_host(
    fn: _ModelFunction, model: Model, failed_result: ResultColumns, tiles: list[Tile]
) -> ResultColumns:
    """Call `fn` for each tile, which has one member. One that fails gets `failed_result`."""
    rows = []
    for tile in tiles:
        try:
            member = model.replace(**{name: x[0] for name, x in tile_values(tile).items()})
            rows.append(_as_arrays(fn(member), np) | {_FAILED_COLUMN: False})
        except JaxplanktonError:
            rows.append(failed_result | {_FAILED_COLUMN: True})
    try:
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    except (ValueError, KeyError) as error:
        raise InputError(
            "The function must return the same names and shapes for every member."
        ) from error


def _failed_result(fn: _ModelFunction, model: Model, grid: SweepGrid) -> ResultColumns:
    """Return NaN, or empty text, in the shapes of the first result that can be had."""
    failures = []
    for number in dict.fromkeys(grid.spread_members(_SHAPE_PROBES).tolist()):
        try:
            result = _as_arrays(fn(model.replace(**grid.values(np.array(number)))), np)
            return {
                name: np.full(value.shape, "" if value.dtype.kind == "U" else np.nan)
                for name, value in result.items()
            }
        except JaxplanktonError as error:
            failures.append(error)
        except TypeError as error:
            raise InputError(f"sweep_map cannot use the function: {error}") from error
    raise failures[0]


def _plan_on_host(fn: _ModelFunction, model: Model, grid: SweepGrid) -> _MapPlan:
    failed_result = _failed_result(fn, model, grid)
    compute = partial(_apply_on_host, fn, model, failed_result)
    return _MapPlan(
        compute=compute,
        shapes=failed_result,
        hardware=Hardware(),
        lanes=1,
        further_columns=(_FAILED_COLUMN,),
    )


@on_suitable_device
def sweep_map(
    fn: _ModelFunction,
    model: Model,
    grid: GridLike,
    *,
    checkpoint: FilePath | None = None,
    client: Any = None,
    workers: int | None = None,
    tile_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Apply a function of the model to every member of a grid of parameter values.

    A function that JAX can trace, such as one that calls `threshold`, `spectrum` or `lyapunov`, is
    compiled and batched. Any other, such as one that calls `bifurcations` or `equilibria`, is
    called member by member. A member for which that raises a `JaxplanktonError` gets NaN, and a
    warning says how many did.

    Args:
        fn: takes a model, and returns a dict of numbers or arrays. Their names and shapes must be
            the same for every member.
        model: the model, which supplies the parameters that the grid leaves alone.
        grid: a dict of values by parameter name, whose product is swept, or a DataFrame with a
            member in each row.
        checkpoint: a folder for finished work, from which the same call resumes.
        client: a `dask.distributed.Client` to run on.
        workers: the number of threads. The default suits the machine.
        tile_size: the number of members in one compiled call. Lower it if `fn` needs much memory.
        progress: whether to show a bar. By default, long work does so in a terminal or notebook.

    Returns:
        An `xarray.Dataset` over the grid, with a variable for each result. An array `a` has the
        further axes `a_index`, `a_index1` and so on. A result that has the name of an axis of the
        grid gains the suffix `_result`.

    Raises:
        JaxplanktonError: if an argument is invalid, if the checkpoint is that of another sweep, or
            if the call is under `jit` or `grad`.

    Example:
        ```python
        import jaxplankton as jpk

        def prey_at_equilibrium(model):
            return {"prey": model.a * model.d / (model.e * model.c - model.d)}

        model = jpk.models.RosenzweigMacArthur()
        print(jpk.sweep_map(prey_at_equilibrium, model, {"d": [0.1, 0.2, 0.3]}).prey.values)
        ```
    """
    if not callable(fn):
        raise InputError("sweep_map takes the function first, then the model and the grid.")
    system = lower(model)
    execution = ExecutionOptions(
        checkpoint=checkpoint,
        client=client,
        workers=workers,
        tile_size=tile_size,
        progress=progress,
    )
    members = as_grid(system, grid, over_history=False)

    first = members.values(np.array(0))
    trace_member = partial(_apply_to_member, fn, ProgramDigest())
    digest = function_digest(fn, trace_member, system, first, with_derivatives=False)
    is_under_transform = digest.reads_tracer or is_traced(system)
    require(not is_under_transform, "sweep_map cannot run under jit or grad. Use jax.vmap there.")

    try:
        plan = _plan_compiled(fn, digest, system, members, execution)
    except _TRACING_ERRORS:
        plan = _plan_on_host(fn, model, members)
    for name, shape in plan.shapes.items():
        check_memory(members.size * shape.size, f"The result {name!r}", "Split the grid.")

    tiles = split_into_tiles(np.arange(members.size), plan.lanes)
    store = None
    if checkpoint is not None:
        settings = {"results": sorted([*plan.shapes, *plan.further_columns])}
        store = open_checkpoint(checkpoint, system, members, settings, 1.0, {"function": digest})
    max_members = _MAX_TILES_PER_BATCH * plan.lanes
    batches = split_into_batches(plan.compute, tiles, execution, plan.hardware, max_members)
    columns = run_batches(batches, members, execution, store)

    failed = int(columns.pop(_FAILED_COLUMN, np.zeros(0)).sum())
    if failed:
        warn(f"The function failed for {failed} of {members.size} members, which hold NaN.")

    def further_dims(name: str, values: np.ndarray) -> tuple[str, ...]:
        return tuple(f"{name}_index{i or ''}" for i in range(values.ndim - 1))

    with_dims = {name: (further_dims(name, values), values) for name, values in columns.items()}
    result = members.dataset(with_dims, system)
    function_name = getattr(fn, "__qualname__", type(fn).__name__)
    return result.assign_attrs(provenance(system, {"function": function_name}))
