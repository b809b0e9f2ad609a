"""Loops whose length depends on values. An accelerator would wait for the host at each pass, so it
takes a fixed number, of which the last are idle."""

from collections.abc import Callable
from functools import partial

from jax import lax
from jaxtyping import Array, ArrayLike, Int

from .._core import Flag, Tree, select
from ._platform import for_accelerator

_PASSES_IN_A_ROW = 64


def counted_while(goes_on: Callable[[Tree], Flag], work: Callable[[Tree], Tree], x: Tree) -> Tree:
    """`lax.while_loop`, which on an accelerator asks only once in many passes."""

    def unless_done(_: Array, x: Tree) -> Tree:
        return select(goes_on(x), work(x), x)

    in_a_row = partial(lax.fori_loop, 0, _PASSES_IN_A_ROW, unless_done)
    # JAX hashes the two functions, which a method of a traced module does not allow.
    return lax.while_loop(partial(goes_on), in_a_row if for_accelerator() else partial(work), x)


def counted_for(
    count: Int[ArrayLike, ""], most: int, work: Callable[[Array, Tree], Tree], x: Tree
) -> Tree:
    """`lax.fori_loop`, for a `count` that is no more than `most`."""
    if not for_accelerator():
        return lax.fori_loop(0, count, work, x)
    return lax.fori_loop(0, most, lambda i, x: select(i < count, work(i, x), x), x)
