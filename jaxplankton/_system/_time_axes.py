"""The time axes of the drivers in a model or a history: listing them, and making them one."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import PyTree

from .._backend import call_labels
from .._core import Flag, Tree, all_of
from .._model import Driver, DriverLookup, TimeAxis, with_time_axis


def _is_driver(node: Any) -> bool:
    return isinstance(node, Driver)


def held_time_axes(tree: PyTree) -> list[TimeAxis]:
    """List the known axes of the drivers that are nodes of a pytree."""
    drivers = filter(_is_driver, jax.tree.leaves(tree, is_leaf=_is_driver))
    return [driver.time_axis for driver in drivers if driver.time_axis is not None]


def time_axes(tree: PyTree, read: Callable[[], PyTree]) -> list[TimeAxis]:
    """List the known axes of the drivers in a pytree, and of any others that `read()` calls."""
    lookups = call_labels(read, DriverLookup)
    return held_time_axes(tree) + [x.time_axis for x in lookups if x.time_axis is not None]


def are_one_axis(axes: Sequence[TimeAxis]) -> Flag | bool:
    """Whether the times of all these axes can be used together as they are."""
    pairs = list(itertools.combinations(axes, 2))
    return not pairs or all_of(a.agrees_with(b) for a, b in pairs)


def on_time_axis(tree: Tree, axis: TimeAxis, subject: str) -> Tree:
    """Convert the times of each driver in a pytree to this axis. `subject` names it in errors."""

    def convert(node: Any) -> Any:
        return with_time_axis(node, axis, subject) if _is_driver(node) else node

    if all(held.agrees_with(axis) for held in held_time_axes(tree)):
        return tree
    return jax.tree.map(convert, tree, is_leaf=_is_driver)
