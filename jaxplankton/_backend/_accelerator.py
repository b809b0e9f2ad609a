"""Batches on an accelerator: a generated kernel where there is one, and XLA's own loops if not."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jaxtyping import PyTree

from .._core import Tree, warn
from ._jaxprs import bind, has_loop, interpret, nested_equations
from ._lanes import across_lanes
from ._platform import FEWEST_FOR_GPU, may_choose, on_accelerator
from ._reach import traced_for_one

# Through XLA's loops, an H100 took 0.5 of the time of 16 cores for a step of 655,000 numbers.
_FEWEST_NUMBERS_FOR_LOOPS = 2**18
# More than for a sweep, since a fit then compiles for both devices, and its calls are brief.
_FEWEST_RUNS_OF_A_FIT = 4 * FEWEST_FOR_GPU
_MOST_NUMBERS_IN_A_THREAD = 24


class QuickerOnCpu(Exception):
    """A tile has no kernel, and is too small to pay for a launch at each operation of each step."""


def _generated(
    fn: Callable[[Any], Tree], members: PyTree, lanes: int, *, cancellable: bool
) -> tuple[Tree | None, Callable[[Any], Tree]]:
    """`vmap(fn)(members)` by a kernel, or None; and `fn` in a form that is quick to trace again."""
    from ._codegen import TooWide, Untranslatable
    from ._gpu import ToolchainError, can_launch, in_kernel

    closed, shapes = traced_for_one(fn, members)
    as_result = partial(jax.tree.unflatten, jax.tree.structure(shapes))

    def replayed(member: PyTree) -> Tree:
        return as_result(interpret(closed, jax.tree.leaves(member), bind))

    try:
        if has_loop(closed.eqns) and can_launch():
            found = in_kernel(closed, jax.tree.leaves(members), lanes, cancellable=cancellable)
            return as_result(found), replayed
    except TooWide:
        pass  # XLA spreads a wide step over threads, which suits it.
    except Untranslatable as cause:
        if lanes >= FEWEST_FOR_GPU:
            warn(
                f"This batch is slowed many times by {cause}, which a GPU kernel cannot hold. "
                "Write the model without it for the GPU's full speed."
            )
    except ToolchainError as error:
        warn(f"This batch is slowed many times, since its GPU kernel could not be built: {error}")
    return None, replayed


def suits_accelerator(fn: Callable[[], PyTree]) -> bool:
    """Not a function that finds the eigenvalues of general matrices, which is a CPU's work."""
    names = {eqn.primitive.name for eqn in nested_equations(jax.make_jaxpr(fn)().eqns)}
    return names.isdisjoint({"eig", "hessenberg", "schur"})


def pays_for_fit(runs: int, numbers: int) -> bool:
    """Whether so many runs, whose step advances so many numbers, should leave the CPU."""
    from ._gpu import can_launch

    if not may_choose():
        return True
    is_narrow = numbers <= _MOST_NUMBERS_IN_A_THREAD
    return runs * numbers >= _FEWEST_NUMBERS_FOR_LOOPS or (
        runs >= _FEWEST_RUNS_OF_A_FIT and is_narrow and can_launch()
    )


def across_threads(fn: Callable[[Any], Tree], members: PyTree, lanes: int) -> Tree:
    """`across_lanes` for an accelerator."""
    found, fn = _generated(fn, members, lanes, cancellable=False)
    return across_lanes(fn, members, lanes, scatters=True) if found is None else found


def in_one_thread(fn: Callable[[], Tree]) -> Tree:
    """`fn()` on an accelerator. Even one thread is quicker than a launch for each operation."""
    found, replayed = _generated(lambda _: fn(), (), 1, cancellable=False)
    return replayed(()) if found is None else jax.tree.map(lambda x: x[0], found)


def across_tile(fn: Callable[[Any], Tree], members: PyTree, lanes: int, numbers: int) -> Tree:
    """`vmap(fn)(members)` within `run_tiles`, on any device. A step advances so many `numbers`."""
    if not on_accelerator():
        return across_lanes(fn, members, lanes)
    found, fn = _generated(fn, members, lanes, cancellable=True)
    if found is not None:
        return found
    if may_choose() and lanes * numbers < _FEWEST_NUMBERS_FOR_LOOPS:
        raise QuickerOnCpu
    return across_lanes(fn, members, lanes, scatters=True)
