"""Batches: what varies within one, and the layouts in which a processor takes them best."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool, Complex, Inexact, Int, PyTree

from .._core import Flag, Scalar, Tree
from ._marks import marked
from ._platform import for_accelerator

ONCE_A_BLOCK = "once a block"

# Batched, LAPACK waits on the thread pool that it runs in, and two such calls can deadlock.
_eigenvalues_in_turn = sequential_vmap(jnp.linalg.eigvals)


def eigenvalues(matrix: Inexact[Array, "n n"]) -> Complex[Array, " n"]:
    """An accelerator takes a batch of them at once, and a CPU in turn."""
    if not for_accelerator():
        return _eigenvalues_in_turn(matrix)
    return lax.platform_dependent(matrix, cpu=_eigenvalues_in_turn, default=jnp.linalg.eigvals)


@custom_vmap
def any_member(flag: Flag) -> Flag:
    """`flag`; under `vmap`, one answer for the whole batch.

    A loop or a branch on a batched flag selects between two copies of all that it carries.
    """
    return flag


@any_member.def_vmap
def _(size: int, batched: list[bool], flags: Bool[Array, " members"]) -> tuple[Flag, bool]:
    return any_member(flags.any()), False


@custom_vmap
def any_member_lately(flag: Flag) -> Flag:
    """`any_member`, where the answer may be as old as a block of steps. On an accelerator a fresh
    one would have all members wait for each other at every step."""
    return flag


@any_member_lately.def_vmap
def _(size: int, batched: list[bool], flags: Bool[Array, " members"]) -> tuple[Flag, bool]:
    return any_member_lately(marked(jnp.any, ONCE_A_BLOCK)(flags)), False


@custom_vmap
def most_of_members(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count`; under `vmap`, the largest in the batch."""
    return count


@most_of_members.def_vmap
def _(size: int, batched: list[bool], counts: Int[Array, " members"]) -> tuple[Array, bool]:
    return most_of_members(counts.max()), False


def depends_on_argument(fn: Callable[[Scalar], PyTree]) -> bool:
    """Whether any output of `fn` is computed from its argument."""
    once = jax.jit(fn)
    jax.eval_shape(jax.vmap(once), np.ones(2))  # so that fn's own errors pass
    try:
        # JAX tracks what a batch reaches, and refuses `out_axes=None` for it.
        jax.eval_shape(jax.vmap(once, out_axes=None), np.ones(2))
    except ValueError:
        return True
    return False


def batched_among(leaves: list[Array]) -> list[bool]:
    """Called under `vmap`: which of these differ between the members."""
    found = [False] * len(leaves)

    @custom_vmap
    def probe(leaves: list[Array]) -> None:
        return None

    @probe.def_vmap
    def _(size: int, batched: list[list[bool]], leaves: list[Array]) -> tuple[None, None]:
        found[:] = batched[0]
        return None, None

    probe(leaves)
    return found


def into_tiles(members: Int[np.ndarray, " members"], lanes: int) -> Int[np.ndarray, "tiles lanes"]:
    """In rows of one length, so that one compilation serves all. The last member fills the last."""
    places = np.arange(members.size + -members.size % lanes)
    return members[np.minimum(places, members.size - 1)].reshape(-1, lanes)


def in_tiles(fn: Callable[[Any], Tree], rows: PyTree, lanes: int) -> Tree:
    """A compiled, batched `fn` of any number of rows, called on one shape."""
    count = len(jax.tree.leaves(rows)[0])
    tiles = into_tiles(np.arange(count), lanes)
    parts = [fn(jax.tree.map(lambda x, tile=tile: x[tile], rows)) for tile in tiles]
    return jax.tree.map(lambda *xs: np.concatenate([*map(np.asarray, xs)])[:count], *parts)
