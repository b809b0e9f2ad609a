"""Aliases for the common types of arrays, and small operations on arrays and pytrees."""

import math
from collections.abc import Callable, Generator, Iterable
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

Scalar = Float[Array, ""]
Number = Scalar | float
# Numbers as a user may give them: an array, a list, a range or a column of a table.
NumbersLike = ArrayLike | Iterable[ArrayLike]
# A truth value that may be traced.
Flag = Bool[Array, ""]
# For code that runs on the host with NumPy's arrays, and in a compiled function with JAX's.
AnyArray = Any
Tree = TypeVar("Tree")


@contextmanager
def standard_promotion() -> Generator[None]:
    """A context, or a decorator, in which JAX promotes types and ranks as it does by default.

    This package relies on that, and a user may have made either an error. Public functions enter
    it. So must a custom derivative's rule, which JAX may trace after the user's call has returned.
    """
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a JAX tracer, as it is under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise NumPy, which is quicker on the host."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def all_of(conditions: Iterable[ArrayLike]) -> Flag:
    """Python's `all`, for scalar conditions that may be traced. It is true if there are none."""
    return jnp.all(jnp.array([True, *conditions]))


def all_finite(tree: PyTree) -> Flag:
    """Whether no leaf holds a NaN or an infinity."""
    return all_of(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def tree_where(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """Apply `jnp.where` to each pair of leaves of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def tree_scale(tree: Tree, factor: ArrayLike) -> Tree:
    """Multiply each leaf of a pytree by a factor."""
    return jax.tree.map(lambda leaf: leaf * factor, tree)


def map_floats(fn: Callable[[Array], Array], tree: Tree, array_type: type = object) -> Tree:
    """Apply `fn` to each leaf that is a real or complex array of `array_type`. Keep the others."""

    def apply(leaf: Any) -> Any:
        return fn(leaf) if isinstance(leaf, array_type) and eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(apply, tree)


def straight_through(source: Array, value: Array) -> Array:
    """An array that equals `value` but has the derivatives of `source`.

    This is known as the straight-through construction. `source` must be finite, since it is added
    and subtracted.
    """
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


@jax.custom_jvp
def divide_without_underflow(a: ArrayLike, b: ArrayLike) -> Array:
    """`a / b`, with its derivative computed as `(da - (a / b) db) / b`.

    JAX's own rule squares the divisor, which underflows for the tiny densities of a trough.
    """
    return jnp.divide(a, b)


@divide_without_underflow.defjvp
@standard_promotion()
def _divide_without_underflow_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    a, b = primals
    da, db = tangents
    ratio = divide_without_underflow(a, b)
    return ratio, (da - ratio * db) / b


def next_power_of_two(at_least: float) -> int:
    """The smallest of 1, 2, 4, ... that is no less than `at_least`.

    Static sizes are rounded up in this way, so that nearby values share one compilation.
    """
    return 1 << max(math.ceil(math.log2(max(at_least, 1))), 0)
