"""A function that stays whole under the user's `vmap` and derivatives.

It is one primitive, and each transform of it is the same primitive around the transformed
function. That gives two things that plain tracing cannot. Its loops are fused last, after every
transform. And the reverse pass of each member is its own, so a failed member whose result goes
unused sends back zero rather than 0 * NaN to the inputs that it shares with the others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._core import Tree
from ._batching import on_cpu
from ._fusion import fused
from ._mending import steep
from ._tracing import assumption

_Flat = Callable[..., Sequence[Array]]
_Axes = tuple[int | None, ...]


class _Body(NamedTuple):
    member: _Flat
    in_turn: bool  # a batch is taken member by member
    batches: tuple[_Axes, ...] = ()  # the `in_axes` of each vmap, innermost first
    # Where `member` is a derivative: how many arguments give the point, and its transpose.
    point: int = 0
    transpose: _Flat | None = None

    def whole(self, *args: Array) -> Sequence[Array]:
        fn = self.member
        for axes in self.batches:
            fn = partial(_one_by_one, fn, axes) if self.in_turn else jax.vmap(fn, axes)
        return fn(*args)


def _one_by_one(fn: _Flat, axes: _Axes, *args: Array) -> Sequence[Array]:
    rows, shared = eqx.partition(list(args), [axis is not None for axis in axes])
    return lax.map(lambda row: fn(*eqx.combine(row, shared)), rows)


def _is_float(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _unless_steep(slope: Array) -> Array:
    """NaN for a derivative that has passed through an infinite slope."""
    return jnp.where(jnp.abs(slope) > steep(slope.dtype) ** 0.94, jnp.nan, slope)


def _shapes(*avals: Array, body: _Body) -> list[jax.core.ShapedArray]:
    shapes = jax.eval_shape(body.whole, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals))
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in shapes]


def _batch(
    _: object, args: Sequence[Array], dims: _Axes, *, body: _Body
) -> tuple[list[Array], _Axes]:
    axes = tuple(None if dim is None else 0 for dim in dims)
    if 0 not in axes:
        outputs = _primitive().bind(*args, body=body)
        return outputs, (None,) * len(outputs)
    args = [x if d is None else jnp.moveaxis(x, d, 0) for x, d in zip(args, dims, strict=True)]
    outputs = _primitive().bind(*args, body=body._replace(batches=(*body.batches, axes)))
    return outputs, (0,) * len(outputs)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, body: _Body) -> tuple[Any, Any]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    count = len(primals)

    def around(point: Sequence[Array]) -> tuple[_Flat, list[Array]]:
        def floats(*moved: Array) -> list[Array]:
            changed = dict(zip(moving, moved, strict=True))
            outputs = body.member(*(changed.get(i, x) for i, x in enumerate(point)))
            return list(filter(_is_float, outputs))

        return floats, [point[i] for i in moving]

    def forward(*args: Array) -> Sequence[Array]:
        floats, start = around(args[:count])
        return list(map(_unless_steep, jax.jvp(floats, start, list(args[count:]))[1]))

    def reverse(*args: Array) -> Sequence[Array]:
        floats, start = around(args[:count])
        used = jnp.any(jnp.array([jnp.any(x != 0) for x in args[count:]]))
        pulled = map(_unless_steep, jax.vjp(floats, *start)[1](list(args[count:])))
        # A finite zero is kept as it is, since it has derivatives of its own.
        return [jnp.where(used | jnp.isfinite(x), x, 0) for x in pulled]

    batches = tuple((*axes, *(axes[i] for i in moving)) for axes in body.batches)
    derivative = _Body(jax.jit(forward), body.in_turn, batches, count, jax.jit(reverse))
    outputs = _primitive().bind(*primals, body=body)
    moved = iter(_primitive().bind(*primals, *(tangents[i] for i in moving), body=derivative))
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs)
    return outputs, [
        next(moved) if _is_float(x) else z for x, z in zip(outputs, zeros, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *args: Any, body: _Body) -> list[Array | None]:
    assert body.transpose is not None
    count = body.point
    batches = tuple((*axes[:count], *[0] * len(cotangents)) for axes in body.batches)
    cotangents = [ad.instantiate_zeros(x) for x in cotangents]
    transposed = _Body(body.transpose, body.in_turn, batches)
    pulled = _primitive().bind(*args[:count], *cotangents, body=transposed)
    results: list[Array | None] = [None] * count
    for i, gradient in enumerate(pulled, count):
        shared = [axis for axis, axes in enumerate(reversed(body.batches)) if axes[i] is None]
        results.append(gradient.sum(shared) if ad.is_undefined_primal(args[i]) else None)
    return results


@cache
def _primitive() -> core.Primitive:
    call = core.Primitive("isolated")
    call.multiple_results = True
    call.def_impl(lambda *args, body: body.whole(*args))
    call.def_abstract_eval(_shapes)
    ad.primitive_jvps[call], ad.primitive_transposes[call] = _jvp, _transpose
    batching.fancy_primitive_batchers[call] = _batch
    mlir.register_lowering(call, mlir.lower_fun(lambda *args, body: body.whole(*args)))
    on_a_cpu = mlir.lower_fun(lambda *args, body: fused(body.whole)(*args))
    mlir.register_lowering(call, on_a_cpu, platform="cpu")
    return call


@assumption("runs under a transform are slower, and a failed member may put NaN in a gradient")
def _can_isolate() -> bool:
    body = _Body(lambda x: [lax.sin(x)], in_turn=False)
    slopes = jax.vmap(jax.grad(lambda x: _primitive().bind(x, body=body)[0]))
    return "cosine" in jax.jit(slopes).lower(np.zeros(2)).as_text()


def isolated(fn: Callable[..., Tree], *args: PyTree, in_turn: bool = False) -> Tree:
    """`fn(*args)`. Call it inside `jit`, and pass every traced value as an argument.

    With `in_turn`, a CPU takes a batch member by member, as `map_in_turn` does.
    """
    if not _can_isolate():
        return fn(*args)
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    nested = jax.jit(lambda *xs: fn(*eqx.combine(jax.tree.unflatten(structure, xs), static)))
    body = _Body(lambda *leaves: jax.tree.leaves(nested(*leaves)), in_turn and on_cpu())
    result = jax.tree.structure(jax.eval_shape(nested, *leaves))
    return jax.tree.unflatten(result, _primitive().bind(*leaves, body=body))
