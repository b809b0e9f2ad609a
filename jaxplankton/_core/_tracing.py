"""Telling eager calls from traced ones, and keeping failures out of gradients."""

from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")

_identity = jax.jit(lambda value: value)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a `jit` or a loop is being traced, so that even known inputs give hidden results."""
    return isinstance(_identity(np.int32(0)), jax.core.Tracer)


def concrete(value: Any) -> np.ndarray | None:
    """The value as NumPy, also under `grad`; None where `jit` or `vmap` hides it."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def concrete_tree(tree: Tree) -> Tree | None:
    """A copy without derivatives or tracers; None if any leaf is hidden."""
    leaves, structure = jax.tree.flatten(tree)
    known = [concrete(leaf) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    return None if any(leaf is None for leaf in known) else jax.tree.unflatten(structure, known)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)


@jax.custom_jvp
def _gate(ok: Bool[Array, ""], value: Array) -> Array:
    # Under vmap the value must be batched wherever its tangent will be.
    return jnp.where(ok, value, value)


@_gate.defjvp
def _gate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _gate(*primals), jnp.where(primals[0], tangents[1], 0)


def cut_gradient_unless(ok: Bool[Array, ""], inputs: Tree) -> Tree:
    """The same inputs, through which a failed member sends no NaN back to shared values."""
    return jax.tree.map(lambda leaf: _gate(ok, leaf) if _is_float(leaf) else leaf, inputs)


def nan_unless(ok: Bool[Array, ""], outputs: Tree) -> Tree:
    """The outputs, or NaN in their values and forward derivatives for a failed member."""
    poison = jnp.where(ok, 1.0, jnp.nan)
    return jax.tree.map(
        lambda leaf: leaf * poison.astype(leaf.dtype) if _is_float(leaf) else leaf, outputs
    )


def nan_tangent(flagged: Bool[Array, "..."], tangent: Array) -> Array:
    """NaN where flagged. Unlike a product with NaN, it sends nothing back from an unused result."""
    nan = complex(np.nan, np.nan) if jnp.iscomplexobj(tangent) else np.nan
    return jax.lax.custom_linear_solve(
        lambda x: x,
        tangent,
        solve=lambda _, x: jnp.where(flagged, nan, x),
        transpose_solve=lambda _, x: jnp.where(flagged & (x != 0), nan, x),
    )


@jax.custom_jvp
def _spoilt(failed: Bool[Array, ""], source: Array, value: Array) -> Array:
    # As in `_gate`, the value must be batched wherever its tangent will be.
    return jnp.where(failed & (source > 0), value, value)


@_spoilt.defjvp
def _spoilt_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    failed, _, value = primals
    moved = jnp.full(value.shape, jnp.where(failed, tangents[1], 0), value.dtype)
    return _spoilt(*primals), tangents[2] + nan_tangent(failed, moved)


def failed_unless(ok: Bool[Array, ""], outputs: Tree, inputs: Any) -> Tree:
    """`nan_unless` behind `cut_gradient_unless(ok, inputs)`, which alone would leave a gradient of
    zero. Here a failed output that is used makes the gradient in `inputs` NaN."""
    source = sum((x.real.sum() for x in jax.tree.leaves(inputs) if _is_float(x)), jnp.zeros(()))
    return jax.tree.map(
        lambda leaf: _spoilt(~ok, source, leaf) if _is_float(leaf) else leaf,
        nan_unless(ok, outputs),
    )
