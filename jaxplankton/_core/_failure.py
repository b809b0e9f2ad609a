"""Keeping a failed member of a batch out of the values and gradients of the others."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ._arrays import Flag, Tree, map_floats


@jax.custom_jvp
def _gate(ok: Flag, value: Array) -> Array:
    # Under vmap the value must be batched wherever its tangent will be.
    return jnp.where(ok, value, value)


@_gate.defjvp
def _gate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _gate(*primals), jnp.where(primals[0], tangents[1], 0)


def cut_gradient_unless(ok: Flag, inputs: Tree) -> Tree:
    """The same inputs, through which a failed member sends no NaN back to shared values."""
    return map_floats(partial(_gate, ok), inputs, jax.Array)


def nan_unless(ok: Flag, outputs: Tree) -> Tree:
    """The outputs, or NaN in their values and forward derivatives for a failed member."""
    poison = jnp.where(ok, 1.0, jnp.nan)
    return map_floats(lambda leaf: leaf * poison.astype(leaf.dtype), outputs, jax.Array)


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
def _spoilt(failed: Flag, source: Array, value: Array) -> Array:
    # As in `_gate`, the value must be batched wherever its tangent will be.
    return jnp.where(failed & (source > 0), value, value)


@_spoilt.defjvp
def _spoilt_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    failed, _, value = primals
    moved = jnp.full(value.shape, jnp.where(failed, tangents[1], 0), value.dtype)
    return _spoilt(*primals), tangents[2] + nan_tangent(failed, moved)


def failed_unless(ok: Flag, outputs: Tree, inputs: Any) -> Tree:
    """`nan_unless` behind `cut_gradient_unless(ok, inputs)`, which alone would leave a gradient of
    zero. Here a failed output that is used makes the gradient in `inputs` NaN."""
    floats = (
        x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array) and eqx.is_inexact_array(x)
    )
    source = sum((x.real.sum() for x in floats), jnp.zeros(()))
    return map_floats(partial(_spoilt, ~ok, source), nan_unless(ok, outputs), jax.Array)
