"""Batches: what varies within one, and the layouts in which a processor takes them best."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._core import Flag, Scalar, Tree
from ._tracing import assumption

# A tile has its members on the last axis, where a loop over them is one vector operation.
LANES = -1

# Batched, LAPACK waits on the thread pool that it runs in, and two such calls can deadlock.
eigenvalues_in_turn = sequential_vmap(jnp.linalg.eigvals)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@custom_vmap
def any_member(flag: Flag) -> Flag:
    """`flag`; under `vmap`, one answer for the whole batch.

    A loop or a branch on a batched flag selects between two copies of all that it carries.
    """
    return flag


@any_member.def_vmap
def _(size: int, batched: list[bool], flags: Bool[Array, " members"]) -> tuple[Flag, bool]:
    return any_member(flags.any()), False


def _has_batched_output(
    fn: Callable[..., PyTree], in_axes: PyTree, size: int, *args: PyTree
) -> bool:
    """JAX tracks what a batch reaches, and refuses `out_axes=None` for it."""
    jax.eval_shape(jax.vmap(fn, in_axes, axis_size=size), *args)  # so that fn's own errors pass
    try:
        jax.eval_shape(jax.vmap(fn, in_axes, None, axis_size=size), *args)
    except ValueError:
        return True
    return False


def depends_on_argument(fn: Callable[[Scalar], PyTree]) -> bool:
    """Whether any output of `fn` is computed from its argument."""
    return _has_batched_output(jax.jit(fn), 0, 2, np.ones(2))


def _batched(leaves: list[Array]) -> list[bool]:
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


@assumption("a sweep takes longer to start")
def _probe_sees_batches() -> bool:
    seen = []
    jax.eval_shape(jax.vmap(lambda *args: seen.extend(_batched(list(args))), (0, None)), *np.eye(2))
    return seen == [True, False]


def over_lanes(
    fn: Callable[..., Tree], in_axes: PyTree, lanes: int, *args: PyTree
) -> tuple[Tree, Tree]:
    """`fn` for every member, and its output's axes: LANES, or None for what all members share."""
    structure, varies = None, []

    def leaf_varies(index: int) -> bool:
        return _has_batched_output(lambda *x: jax.tree.leaves(fn(*x))[index], in_axes, lanes, *args)

    def sorted_out(*args: PyTree) -> tuple[list[Array], list[Array]]:
        nonlocal structure, varies
        leaves, structure = jax.tree.flatten(fn(*args))
        one_by_one = map(leaf_varies, range(len(leaves)))
        varies = _batched(leaves) if _probe_sees_batches() else list(one_by_one)
        return eqx.partition(leaves, varies)

    # Were a leaf wrongly taken for shared, `out_axes=None` would raise.
    leaves = eqx.combine(*jax.vmap(sorted_out, in_axes, (LANES, None), axis_size=lanes)(*args))
    axes = [LANES if varied else None for varied in varies]
    return jax.tree.unflatten(structure, leaves), jax.tree.unflatten(structure, axes)  # pyright: ignore


def map_in_turn(fn: Callable[[Any], Tree], rows: PyTree, count: Int[ArrayLike, ""]) -> Tree:
    """`fn` of the first `count` rows; the results of the others mean nothing.

    This is for members whose loops share no steps. A CPU takes them in turn, so that each loop
    is fused and stops in its own time.
    """
    if not on_cpu():
        return jax.vmap(fn)(rows)
    once = jax.jit(fn)

    def blank(row: PyTree) -> Tree:
        return jax.tree.map(jnp.zeros_like, once.eval_shape(row))

    def visit(number: Array, row: PyTree) -> tuple[Array, Tree]:
        return number + 1, lax.cond(jnp.less(number, count), once, blank, row)

    return lax.scan(visit, jnp.zeros((), int), rows)[1]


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
