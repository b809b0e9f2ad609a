"""NaN for a value or a derivative that does not exist, without harm to those that do.

Compiled code cannot raise, so a failed member of a batch returns NaN. Two things then go wrong
with plain autodiff:

- In reverse mode, 0 * NaN is NaN. So a failed member spoils the gradient in every parameter that
  it shares with the others, even if the loss leaves that member out.
- Masking the failed member cures that, but gives a gradient of zero if the loss does use it. Zero
  looks like an answer.

The rules here make a derivative NaN only if something undefined is used. A computation that may
fail is wrapped at both ends:

    outputs = compute(cut_gradient_unless(ok, inputs))
    return nan_value_and_gradient_unless(ok, outputs, inputs)

The scheme is this library's own. The nearest common practice is to mask an input with `jnp.where`,
which solves only the first problem.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ._arrays import Flag, Tree, is_traced, map_floats, standard_promotion

# A relative size depends on a number if it changes by more than this for an e-fold of the number.
_MIN_SENSITIVITY = 1e-6


def cut_gradient_unless(ok: Flag, inputs: Tree) -> Tree:
    """Return the inputs, with their tangents and cotangents set to zero unless `ok`.

    A failed member then sends no NaN back to the values that it shares with other members.
    """
    return map_floats(partial(_mask_tangent, ok), inputs, jax.Array)


def nan_unless(ok: Flag, outputs: Tree) -> Tree:
    """Return the outputs, with NaN for their values and forward derivatives unless `ok`."""
    factor = jnp.where(ok, 1.0, jnp.nan)
    return map_floats(lambda leaf: leaf * factor.astype(leaf.dtype), outputs, jax.Array)


def nan_value_and_gradient_unless(ok: Flag, outputs: Tree, inputs: Any) -> Tree:
    """Return the outputs, with NaN for their values and their derivatives unless `ok`.

    The outputs should have been computed from `cut_gradient_unless(ok, inputs)`. After that,
    `nan_unless` alone would leave a gradient of zero. Here a failed output makes the gradient in
    `inputs` NaN if it is used, and does no harm if it is not.
    """
    return nan_derivative_if(~ok, nan_unless(ok, outputs), inputs)


def nan_derivative_if(undefined: Flag, outputs: Tree, inputs: Any) -> Tree:
    """Return the outputs, with NaN for their derivatives in all `inputs` if `undefined`.

    The values are kept. In reverse mode, only an output that is used sends NaN back.
    """
    add_nan_tangent = partial(_add_nan_tangent, undefined, _sum_of_floats(inputs))
    return map_floats(add_nan_tangent, outputs, jax.Array)


def attach_nan_derivative(numbers: Tree, inputs: Any) -> Tree:
    """Give NaN derivatives to numbers that the host has computed from the values of `inputs`.

    Under `grad` such numbers would pass for constants, with a derivative of zero. The NaN does no
    harm unless they are used.
    """
    if not is_traced(inputs):
        return numbers
    zero_with_nan_derivative = nan_derivative_if(jnp.array(True), jnp.zeros(()), inputs)
    random = np.random.default_rng(0)

    def add_nan_derivative(leaf: Any) -> Any:
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            return leaf
        # With equal weights, the cotangents of a difference would cancel, and pass for unused.
        return leaf + zero_with_nan_derivative * random.uniform(1, 2, np.shape(leaf))

    return jax.tree.map(add_nan_derivative, numbers)


@jax.custom_jvp
def nan_derivative_in_flagged(flagged: Bool[Array, " values"], inputs: Array) -> Array:
    """Return the inputs, so that what is computed from them has NaN derivatives in those flagged.

    Its derivatives in the other inputs are unaffected.
    """
    # Under vmap the value must be batched wherever its tangent will be.
    return jnp.where(flagged, inputs, inputs)


@nan_derivative_in_flagged.defjvp
@standard_promotion()
def _flagged_inputs_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    flagged, inputs = primals
    _, tangent = tangents
    outputs = nan_derivative_in_flagged(flagged, inputs)
    return outputs, nan_tangent(flagged, tangent, unless_zero=True)


def nan_derivative_in_dependencies(fn: Callable[[Tree], Array], inputs: Tree) -> Tree:
    """Return the inputs, with NaN derivatives in each scalar among them that `fn` depends on.

    It serves a result that holds only while `fn(inputs)` stays as it is. `fn` must return a vector
    of relative sizes, since the test of dependence has a fixed threshold. Arrays among the inputs
    are not tested.
    """
    scalars, rest = eqx.partition(inputs, lambda x: eqx.is_inexact_array(x) and x.ndim == 0)
    leaves, structure = jax.tree.flatten(scalars)
    vector = jnp.array(leaves, float)

    def rebuild(vector: Array, rest: Tree) -> Tree:
        return eqx.combine(structure.unflatten(list(vector)), rest)

    constant_vector, constant_rest = jax.lax.stop_gradient((vector, rest))
    jacobian = jax.jacfwd(lambda x: fn(rebuild(x, constant_rest)))(constant_vector)
    slopes = jnp.abs(jacobian).max(0)
    sensitivities = slopes * jnp.where(constant_vector == 0, 1, jnp.abs(constant_vector))
    return rebuild(nan_derivative_in_flagged(sensitivities > _MIN_SENSITIVITY, vector), rest)


def nan_tangent(flagged: Bool[Array, "..."], tangent: Array, *, unless_zero: bool = False) -> Array:
    """Replace a tangent by NaN where flagged, within a JVP rule.

    In reverse mode a cotangent becomes NaN only if it is nonzero, so that an unused result sends
    nothing back, whereas a product with NaN would send NaN. With `unless_zero`, a tangent of zero
    is spared too.

    Such a map is not linear, so JAX cannot transpose it. `custom_linear_solve` with the identity
    for its matrix serves to state the map and its transpose separately.
    """
    nan = complex(np.nan, np.nan) if jnp.iscomplexobj(tangent) else np.nan

    def nan_if_nonzero(_: Any, x: Array) -> Array:
        return jnp.where(flagged & (x != 0), nan, x)

    def nan_always(_: Any, x: Array) -> Array:
        return jnp.where(flagged, nan, x)

    forward = nan_if_nonzero if unless_zero else nan_always
    return jax.lax.custom_linear_solve(
        lambda x: x, tangent, solve=forward, transpose_solve=nan_if_nonzero
    )


@jax.custom_jvp
def _mask_tangent(ok: Flag, value: Array) -> Array:
    """The identity in `value`, whose tangent is zero unless `ok`."""
    # Under vmap the value must be batched wherever its tangent will be.
    return jnp.where(ok, value, value)


@_mask_tangent.defjvp
@standard_promotion()
def _mask_tangent_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    ok, value = primals
    _, tangent = tangents
    return _mask_tangent(ok, value), jnp.where(ok, tangent, 0)


@jax.custom_jvp
def _add_nan_tangent(undefined: Flag, source: Array, value: Array) -> Array:
    """The identity in `value`, with a NaN derivative in the scalar `source` if `undefined`."""
    # Under vmap the value must be batched wherever its tangent will be.
    return jnp.where(undefined & (source > 0), value, value)


@_add_nan_tangent.defjvp
@standard_promotion()
def _add_nan_tangent_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    undefined, source, value = primals
    _, source_tangent, value_tangent = tangents
    from_source = jnp.full(value.shape, jnp.where(undefined, source_tangent, 0), value.dtype)
    output = _add_nan_tangent(undefined, source, value)
    return output, value_tangent + nan_tangent(undefined, from_source)


def _sum_of_floats(inputs: Any) -> Array:
    """One real scalar that depends on every float among the inputs. Its value does not matter."""
    leaves = jax.tree.leaves(inputs)
    floats = (x for x in leaves if isinstance(x, jax.Array) and eqx.is_inexact_array(x))
    return sum((x.real.sum() for x in floats), jnp.zeros(()))
