"""Derivatives of a kernel that may fail for some members of a batch."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int

from ._errors import Status
from ._tracing import nan_unless


def _nan_unless_zero(value: Array) -> Array:
    return jnp.where(value == 0, value, jnp.nan)


# Multiplying by NaN, except that zero stays zero. No composition of linear operations does that.
_spoil = Primitive("nan_unless_zero")
_spoil.def_impl(_nan_unless_zero)
_spoil.def_abstract_eval(lambda value: value)
mlir.register_lowering(_spoil, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
ad.deflinear2(_spoil, lambda cotangent, _: [_spoil.bind(cotangent)])
batching.defvectorized(_spoil)


def isolated(
    kernel: Callable[[Any, Any], tuple[Any, Int[Array, ""]]], inputs: Any, fixed: Any
) -> tuple[Any, Int[Array, ""]]:
    """`kernel(inputs, fixed)`, which gives values and a status, with NaN values where it fails.

    The derivative of a failed result is NaN as well. But where that result goes unused, it sends
    nothing back to inputs that it shares with other members.
    """
    floats, rest = eqx.partition(inputs, eqx.is_inexact_array)
    others, static = eqx.partition((rest, fixed), eqx.is_array)

    def call(floats: Any, others: Any) -> tuple[Any, Int[Array, ""]]:
        rest, fixed = eqx.combine(others, static)
        return kernel(eqx.combine(floats, rest), fixed)

    def total(tree: Any) -> Array:
        return sum((leaf.sum() for leaf in jax.tree.leaves(tree)), jnp.zeros(()))

    @jax.custom_jvp
    def entry(floats: Any, others: Any) -> Any:
        # Under vmap each value must be batched wherever its tangent will be.
        either = total((floats, others)) > 0
        return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), floats)

    @entry.defjvp
    def _(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        ok = call(*jax.lax.stop_gradient(primals))[1] == Status.OK
        return entry(*primals), jax.tree.map(lambda x: jnp.where(ok, x, 0), tangents[0])

    values, status = call(entry(floats, others), others)
    ok, moved = status == Status.OK, total(floats)
    moved = jnp.where(ok, 0, moved - jax.lax.stop_gradient(moved))

    def marked(leaf: Array) -> Array:
        return leaf + _spoil.bind(jnp.full_like(leaf, moved))

    return jax.tree.map(marked, nan_unless(ok, values)), status
