"""A kernel that stays whole under the user's `vmap` and derivatives.

The kernel is one primitive, and each transform of it is the same primitive around the transformed
function. That gives two things that plain tracing cannot. Its loops are fused last, after every
transform. And the reverse pass of each member is its own, so a failed member whose result goes
unused sends back zero rather than 0 * NaN to the inputs that it shares with the others.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ._fusion import fused

Flat = Callable[..., Sequence[Array]]


class _Kernel(NamedTuple):
    member: Flat
    batches: tuple[tuple[int | None, ...], ...] = ()  # the `in_axes` of each vmap, innermost first
    # Where `member` is a derivative: how many arguments give the point, and its transpose.
    point: int = 0
    transpose: Flat | None = None

    def whole(self, *args: Array) -> Sequence[Array]:
        fn = self.member
        for axes in self.batches:
            fn = jax.vmap(fn, axes)
        return fn(*args)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _shapes(*avals: Any, kernel: _Kernel) -> list[Any]:
    shapes = jax.eval_shape(kernel.whole, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals))
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in shapes]


def _batch(args: Sequence[Array], dims: Sequence[Any], *, kernel: _Kernel) -> tuple[Any, list[int]]:
    args = [
        x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(args, dims, strict=True)
    ]
    axes = tuple(None if dim is None else 0 for dim in dims)
    outputs = _call.bind(*args, kernel=kernel._replace(batches=(*kernel.batches, axes)))
    return outputs, [0] * len(outputs)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, kernel: _Kernel) -> tuple[Any, Any]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    count = len(primals)

    def around(point: Sequence[Array]) -> tuple[Flat, list[Array]]:
        def floats(*moved: Array) -> list[Array]:
            changed = dict(zip(moving, moved, strict=True))
            outputs = kernel.member(*(changed.get(i, x) for i, x in enumerate(point)))
            return list(filter(_is_float, outputs))

        return floats, [point[i] for i in moving]

    def forward(*args: Array) -> Sequence[Array]:
        floats, start = around(args[:count])
        return jax.jvp(floats, start, list(args[count:]))[1]

    def reverse(*args: Array) -> Sequence[Array]:
        floats, start = around(args[:count])
        used = jnp.any(jnp.array([jnp.any(x != 0) for x in args[count:]]))
        return [jnp.where(used, x, 0) for x in jax.vjp(floats, *start)[1](list(args[count:]))]

    batches = tuple((*axes, *(axes[i] for i in moving)) for axes in kernel.batches)
    derivative = _Kernel(jax.jit(forward), batches, count, jax.jit(reverse))
    outputs = _call.bind(*primals, kernel=kernel)
    moved = iter(_call.bind(*primals, *(tangents[i] for i in moving), kernel=derivative))
    return outputs, [
        next(moved) if _is_float(x) else ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs
    ]


def _transpose(cotangents: Sequence[Any], *args: Any, kernel: _Kernel) -> list[Array | None]:
    assert kernel.transpose is not None
    count = kernel.point
    batches = tuple((*axes[:count], *[0] * len(cotangents)) for axes in kernel.batches)
    cotangents = [ad.instantiate_zeros(x) for x in cotangents]
    pulled = _call.bind(*args[:count], *cotangents, kernel=_Kernel(kernel.transpose, batches))
    results: list[Array | None] = [None] * count
    for i, gradient in enumerate(pulled, count):
        shared = [axis for axis, axes in enumerate(reversed(kernel.batches)) if axes[i] is None]
        results.append(gradient.sum(shared) if ad.is_undefined_primal(args[i]) else None)
    return results


_call = Primitive("isolated")
_call.multiple_results = True
_call.def_impl(lambda *args, kernel: kernel.whole(*args))
_call.def_abstract_eval(_shapes)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, mlir.lower_fun(lambda *args, kernel: kernel.whole(*args)))
mlir.register_lowering(
    _call, mlir.lower_fun(lambda *args, kernel: fused(kernel.whole)(*args)), platform="cpu"
)


def isolated(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`. Call it inside `jit`, and pass every traced value as an argument."""
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    nested = jax.jit(
        lambda *leaves: fn(*eqx.combine(jax.tree.unflatten(structure, leaves), static))
    )
    kernel = _Kernel(lambda *leaves: jax.tree.leaves(nested(*leaves)))
    result = jax.tree.structure(jax.eval_shape(nested, *leaves))
    return jax.tree.unflatten(result, _call.bind(*leaves, kernel=kernel))
