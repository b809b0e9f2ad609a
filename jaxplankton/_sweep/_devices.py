"""Sizing tiles for the back end, and running them on one device or several."""

import functools
import math
import os
import re
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from .._core._fusion import cpu_options, fused
from .._integrate._plan import power_of_two

_CPU_LANES = 128  # enough to fill the vector units, and few enough for the past to stay in cache
_ACCELERATOR_LANES = 2**17
_ACCELERATOR_BYTES = 4 * 2**30  # assumed where the device does not say
_compiling, _alone = threading.Lock(), threading.Lock()
_LAPACK_CALL = re.compile(
    r'custom_call_target="lapack_\w+", operand_layout_constraints=\{\w+\[([\d,]+)\]'
)

Tile = dict[str, np.ndarray]


def default_lanes(members: int, bytes_per_member: int, device: Any = None) -> int:
    device = device or jax.local_devices()[0]
    if device.platform == "cpu":
        fitting = 2**26 // bytes_per_member
        return min(_CPU_LANES, power_of_two(fitting + 1) // 2 or 1)
    memory = (device.memory_stats() or {}).get("bytes_limit", _ACCELERATOR_BYTES)
    fitting = power_of_two(memory / 4 / bytes_per_member + 1) // 2 or 1
    return min(_ACCELERATOR_LANES, fitting, power_of_two(members / jax.local_device_count()))


def default_workers() -> int:
    """Threads that hand out tiles. Two keep an accelerator fed."""
    if jax.default_backend() != "cpu":
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil((cores or 1) / jax.local_device_count())


def _spreads_itself(compiled: jax.stages.Compiled) -> bool:
    """Whether it holds a large batch of LAPACK calls. Those wait on the thread pool that they run
    in, so one from each of our threads would leave no thread to do the work."""
    for sizes in _LAPACK_CALL.findall(compiled.as_text() or ""):
        *batch, rows, columns = map(int, sizes.split(","))
        if math.prod(batch) > 1 and math.prod(batch) * max(rows, columns) ** 3 > 10_000:
            return True
    return False


@functools.lru_cache(maxsize=32)
def _jitted(
    kernel: Callable[..., Any], static: Any, structure: Any, devices: tuple[Any, ...]
) -> Any:
    def one(arrays: list[Any], tile: Tile) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in static]
        return fused(kernel)(*jax.tree.unflatten(structure, leaves), tile)

    def several(arrays: list[Any], tiles: Tile) -> Any:
        return jax.tree.map(lambda x: x[None], one(arrays, jax.tree.map(lambda x: x[0], tiles)))

    if len(devices) == 1:
        return jax.jit(one), {}
    split = PartitionSpec("tiles")
    mesh = Mesh(np.array(devices), ("tiles",))
    return jax.jit(
        jax.shard_map(
            several, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
    ), {}


def run_tiles(
    kernel: Callable[..., Any], shared: tuple[Any, ...], tiles: list[Tile]
) -> dict[str, np.ndarray]:
    """`kernel(*shared, tile)` for each tile, joined along the members."""
    devices = tuple(jax.local_devices())
    leaves, structure = jax.tree.flatten(shared)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    with _compiling:
        function, seen = _jitted(kernel, static, structure, devices)

    options = cpu_options(xla_cpu_prefer_vector_width=512)

    def call(tile: Tile) -> Any:
        shapes = tuple((x.shape, x.dtype) for x in [*arrays, *tile.values()]), tuple(tile)
        if shapes not in seen:
            # One thread compiles while the others wait.
            with _compiling:
                if shapes not in seen:
                    compiled = function.lower(arrays, tile).compile(options)
                    seen[shapes] = compiled, _alone if _spreads_itself(compiled) else nullcontext()
        compiled, turn = seen[shapes]
        with turn:
            return jax.tree.map(np.asarray, compiled(arrays, tile))

    if len(devices) == 1:
        results = list(map(call, tiles))
    else:
        arrays = list(map(np.asarray, arrays))
        padded = tiles + tiles[-1:] * (-len(tiles) % len(devices))
        results = []
        for first in range(0, len(padded), len(devices)):
            joint = call(
                jax.tree.map(lambda *parts: np.stack(parts), *padded[first : first + len(devices)])
            )
            results += [{name: x[i] for name, x in joint.items()} for i in range(len(devices))]
    return {name: np.concatenate([r[name] for r in results[: len(tiles)]]) for name in results[0]}
