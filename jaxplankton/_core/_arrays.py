"""Small things about arrays, and the names of their common types."""

import math
from collections.abc import Callable, Iterable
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
Flag = Bool[Array, ""]
# For code that runs on the host with NumPy's arrays, and in a compiled function with JAX's.
AnyArray = Any
Tree = TypeVar("Tree")


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: PyTree) -> ModuleType:
    """jax.numpy if any of the arrays is JAX's, or else NumPy, which is quicker on the host."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def all_of(conditions: Iterable[ArrayLike]) -> Flag:
    return jnp.all(jnp.array([True, *conditions]))


def all_finite(tree: PyTree) -> Flag:
    return all_of(jnp.isfinite(x).all() for x in jax.tree.leaves(tree))


def select(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where`, for each array of two trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def scaled(tree: Tree, factor: ArrayLike) -> Tree:
    return jax.tree.map(lambda x: x * factor, tree)


def map_floats(fn: Callable[[Array], Array], tree: Tree, kind: type = object) -> Tree:
    """`fn` of each array of this `kind` that holds real or complex numbers."""
    return jax.tree.map(
        lambda x: fn(x) if isinstance(x, kind) and eqx.is_inexact_array(x) else x, tree
    )


def with_value(source: Array, value: Array) -> Array:
    """`value`, with the derivatives of `source`."""
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


@jax.custom_jvp
def quotient(a: ArrayLike, b: ArrayLike) -> Array:
    """a / b. JAX's own derivative squares the divisor, which in a deep trough underflows."""
    return jnp.divide(a, b)


@quotient.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = quotient(*primals)
    return value, (tangents[0] - value * tangents[1]) / primals[1]


def power_of_two(at_least: float) -> int:
    return 1 << max(math.ceil(math.log2(max(at_least, 1))), 0)
