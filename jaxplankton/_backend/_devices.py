"""Sizing tiles for the back end, and running them on one device or several."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree

from .._core import Tree, power_of_two
from ._blocks import in_blocks
from ._compiling import COMPILING, LEAN, UNOPTIMISED, compiled
from ._fusion import fused
from ._interrupts import stop_if_cancelled
from ._isolation import map_in_turn
from ._legs import in_legs
from ._platform import CPU_LANES, for_accelerator, on_cpu
from ._threads import cores

_TILES_IN_A_CALL = 8  # on a CPU, where each call must fetch its working memory anew
_ACCELERATOR_LANES = 2**17
_ACCELERATOR_BYTES = 4 * 2**30  # assumed where the device does not say
_FOR_TILES = LEAN | {"xla_backend_optimization_level": 2, "xla_cpu_prefer_vector_width": 512}

# By name, a value for each member, or one that they all share.
Tile = dict[str, np.ndarray]
_Flat = tuple[Any, tuple[Any, ...]]  # a tree, as its structure and its leaves


class Hardware(NamedTuple):
    """The devices of one process, as plain data that a cluster's worker can send."""

    platform: str
    memory: int  # of one device, in bytes
    devices: int = 1

    @classmethod
    def here(cls) -> "Hardware":
        first = jax.local_devices()[0]
        memory = (first.memory_stats() or {}).get("bytes_limit", _ACCELERATOR_BYTES)
        imitated = on_cpu() and for_accelerator()
        return cls("accelerator" if imitated else first.platform, memory, jax.local_device_count())


def default_lanes(members: int, bytes_per_member: int, hardware: Hardware) -> int:
    if hardware.platform == "cpu":
        fitting = 2**26 // bytes_per_member
        return min(CPU_LANES, power_of_two(fitting + 1) // 2 or 1)
    fitting = power_of_two(hardware.memory / 4 / bytes_per_member + 1) // 2 or 1
    return min(_ACCELERATOR_LANES, fitting, power_of_two(members / hardware.devices))


def default_workers() -> int:
    """Threads that hand out tiles. Two keep an accelerator fed."""
    return math.ceil(cores() / jax.local_device_count()) if on_cpu() else 2


def for_a_round(fn: Callable[..., Any], static: _Flat, devices: tuple[Any, ...]) -> Any:
    """`fn`, jitted for (the shared arrays, a stack of tiles, how many of those are in use)."""

    def on_device(arrays: PyTree, tiles: Tile, count: Int[Array, ""]) -> PyTree:
        shared = jax.tree.unflatten(static[0], eqx.combine(arrays, list(static[1])))
        if len(jax.tree.leaves(tiles)[0]) > 1:
            return map_in_turn(fn, shared, tiles, count)
        whole = partial(fn, *shared, jax.tree.map(lambda x: x[0], tiles))
        # A CPU that stands in for an accelerator gets the very same program.
        found = in_blocks(whole) if for_accelerator() else fused(whole)()
        return jax.tree.map(lambda x: x[None], found)

    split, mesh = PartitionSpec("tiles"), Mesh(np.array(devices), ("tiles",))
    specs = {"in_specs": (PartitionSpec(), split, PartitionSpec()), "out_specs": split}
    spread = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)
    return jax.jit(on_device if len(devices) == 1 else spread)


@lru_cache(maxsize=64)
def _program(fn: Callable[..., Any], static: _Flat, devices: tuple[Any, ...], shapes: _Flat) -> Any:
    """The same, compiled."""
    examples = jax.tree.unflatten(shapes[0], [jax.ShapeDtypeStruct(*x) for x in shapes[1]])
    return compiled(for_a_round(fn, static, devices).lower(*examples), _options())


def _options() -> dict[str, Any]:
    # Where a CPU stands in for an accelerator, that is for a test, and compiling is most of it.
    return UNOPTIMISED if for_accelerator() else _FOR_TILES


def run_tiles(
    fn: Callable[..., Tree], shared: PyTree, tiles: list[Tile], *, long: bool = False
) -> Tree:
    """`fn(*shared, tile)` for each tile, joined along the members. `long` ones go in legs."""
    devices, each = tuple(jax.local_devices()), jax.tree.map
    if long and len(devices) == 1:
        found = (in_legs(fn, *shared, tile, options=_options()) for tile in tiles)
        return each(lambda *parts: np.concatenate(parts), *found)
    leaves, structure = jax.tree.flatten(shared)
    static = structure, tuple(None if eqx.is_array(x) else x for x in leaves)
    arrays = [x if eqx.is_array(x) else None for x in leaves]
    arrays = arrays if len(devices) == 1 else each(np.asarray, arrays)
    size = len(devices) if len(devices) > 1 or for_accelerator() else _TILES_IN_A_CALL
    rounds = []
    for first in range(0, len(tiles), size):
        some = tiles[first : first + size]
        stacked = each(lambda *xs: np.stack(xs), *some, *some[-1:] * (size - len(some)))
        rounds.append((stacked, np.int32(len(some))))
    leaves, structure = jax.tree.flatten((arrays, *rounds[0]))
    shapes = structure, tuple((x.shape, x.dtype) for x in leaves)
    with COMPILING:
        program = _program(fn, static, devices, shapes)

    def results(stacked: Tile, count: np.int32) -> Tree:
        stop_if_cancelled()
        found = each(np.asarray, program(arrays, stacked, count))
        return each(lambda x: x[:count].reshape(count * x.shape[1], *x.shape[2:]), found)

    return each(lambda *parts: np.concatenate(parts), *itertools.starmap(results, rounds))
