"""Converting the values of a model's fields to types that pass through `jit` and `grad`.

Numbers become arrays of floats, which are leaves of the pytree. Text and functions are wrapped as
static nodes, which belong to its structure. So a model needs no filtering before a transform.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backend import default_device_for
from .._core import Tree, is_traced

# The static field in which a model with a constructor of its own holds its `Derivation`.
DERIVATION_FIELD = "_derivation"


@jax.tree_util.register_static
class _StaticText(str):
    """Text that `jit` and `grad` take as part of the model's structure."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StaticFunction:
    """A function, such as a network's activation, that is part of the model's structure."""

    func: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.func(*args, **kwargs)


def declared_fields(module: Any) -> list[dataclasses.Field]:
    """List the fields that the user has declared, of a module or of its class."""
    return [field for field in dataclasses.fields(module) if field.name != DERIVATION_FIELD]


def dynamic_fields(module: eqx.Module) -> list[dataclasses.Field]:
    """List the fields that are not declared static."""
    return [field for field in dataclasses.fields(module) if not field.metadata.get("static")]


def is_numeric(value: object) -> bool:
    """Whether this is a number, an array, or a nonempty list or tuple of those."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(map(is_numeric, value))
    return isinstance(value, int | float | np.number | np.ndarray | jax.Array)


def with_static_functions(tree: Tree) -> Tree:
    """Wrap each leaf that is a function as a `StaticFunction`."""
    if not any(map(callable, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: StaticFunction(leaf) if callable(leaf) else leaf, tree)


def as_field(value: Any) -> Any:
    """Convert what a user gave for a field to what the model holds."""
    if isinstance(value, str):
        return _StaticText(value)
    # The arrays are made on the CPU, where most calls read them.
    with jax.ensure_compile_time_eval(), default_device_for(large_batch=False):
        if is_numeric(value):
            return jnp.asarray(value, dtype=float)
        # A network has 32 bits if it was made before this package was imported.
        if any(map(_has_other_precision, jax.tree.leaves(value))):
            value = jax.tree.map(_in_default_precision, value)
    return with_static_functions(value)


def _has_other_precision(leaf: Any) -> bool:
    """Whether this is an untraced array of real floats that are not of the default width."""
    is_real = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return is_real and not is_traced(leaf) and leaf.dtype != jax.dtypes.canonicalize_dtype(float)


def _in_default_precision(leaf: Any) -> Any:
    return leaf.astype(float) if _has_other_precision(leaf) else leaf
