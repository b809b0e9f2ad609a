"""`vmap` with the members on the last axis, where a loop over them is one vector operation."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

LANES = -1


def over_lanes(fn: Callable[..., Any], in_axes: Any, lanes: int, *args: Any) -> tuple[Any, Any]:
    """`fn` for every member, and its output's axes: None for what all members share."""
    varies = []

    @custom_vmap
    def probe(leaves: list[Any]) -> list[Any]:
        return leaves

    @probe.def_vmap
    def _(size: int, batched: list[list[bool]], leaves: list[Any]) -> tuple[list[Any], list[bool]]:
        varies[:] = batched[0]
        return leaves, batched[0]

    def probed(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(fn(*args))
        return jax.tree.unflatten(structure, probe(leaves))

    leaves, structure = jax.tree.flatten(jax.vmap(probed, in_axes, LANES, axis_size=lanes)(*args))
    varies = varies or [False] * len(leaves)
    leaves = [leaf if varied else leaf[..., 0] for leaf, varied in zip(leaves, varies, strict=True)]
    axes = [LANES if varied else None for varied in varies]
    return jax.tree.unflatten(structure, leaves), jax.tree.unflatten(structure, axes)
