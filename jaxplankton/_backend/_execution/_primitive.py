"""A JAX primitive that keeps a function whole under the user's `vmap` and derivatives.

The primitive's parameter is the function, in a `PrimitiveBody`. Its batching rule, its JVP rule and
its transpose rule each bind the same primitive again around a transformed function, and only its
lowering rule opens it. That gives three things which plain tracing cannot:

- A batch is laid out, and its loops are fused, after every transform.
- A gradient in few inputs can be taken in forward mode, though the user asked for reverse mode.
- The reverse pass of each member is its own. So a failed member whose result goes unused sends back
  zero, rather than 0 * NaN, to the inputs that it shares with the others.

JAX calls the rules after the user's call has returned, so each enters `library_settings` anew.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..._core import Tree
from .._cpu import call_fused_on_cpu
from .._jaxpr import RUN_PRIMITIVE, compatibility_check, nested_equations
from .._model_analysis import infinite_slope_surrogate
from .._platform import on_emulated_gpu
from .._runtime import automatic_mesh, library_settings, map_over_devices
from ._primitive_body import BatchAxes, FlatFunction, PrimitiveBody
from ._zero_tangents import call_with_guarded_tangents, can_guard_tangents

# Up to this many inputs, a forward pass for each beats one reverse pass with its checkpoints.
_MAX_FORWARD_MODE_INPUTS = 16


def _is_inexact(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _nan_if_infinite_slope(derivative: Array) -> Array:
    """NaN for a derivative so large that it must have passed through an infinite slope."""
    threshold = infinite_slope_surrogate(derivative.dtype) ** 0.94
    return jnp.where(jnp.abs(derivative) > threshold, jnp.nan, derivative)


def _batching_rule(
    _: object, args: Sequence[Array], axes: BatchAxes, *, body: PrimitiveBody
) -> tuple[list[Array], BatchAxes]:
    """Move each batch axis to the front, and only record the `vmap` in the body."""
    in_axes = tuple(None if axis is None else 0 for axis in axes)
    if 0 not in in_axes:
        outputs = _call_primitive().bind(*args, body=body)
        return outputs, (None,) * len(outputs)

    pairs = zip(args, axes, strict=True)
    args = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in pairs]
    outputs = _call_primitive().bind(*args, body=body._replace(vmaps=(*body.vmaps, in_axes)))
    return outputs, (0,) * len(outputs)


def _jvp_body(body: PrimitiveBody, num_primals: int, perturbed: list[int]) -> PrimitiveBody:
    """The body that computes the Jacobian-vector product (JVP) of another.

    Its arguments are the primals, and then the tangents of the `perturbed` ones. Its results are
    the tangents of the inexact outputs. It also holds its transpose, for reverse mode.
    """

    def restrict(fn: FlatFunction, primals: Sequence[Array]) -> tuple[FlatFunction, list[Array]]:
        """The inexact outputs as a function of the perturbed inputs, and those inputs' values."""

        def inexact_outputs(*perturbed_args: Array) -> list[Array]:
            replacements = dict(zip(perturbed, perturbed_args, strict=True))
            outputs = fn(*(replacements.get(i, primal) for i, primal in enumerate(primals)))
            return list(filter(_is_inexact, outputs))

        return inexact_outputs, [primals[i] for i in perturbed]

    def push_forward(fn: FlatFunction, *args: Array) -> Sequence[Array]:
        def jvp(*args: Array) -> list[Array]:
            restricted, point = restrict(fn, args[:num_primals])
            return jax.jvp(restricted, point, list(args[num_primals:]))[1]

        tangents = call_with_guarded_tangents(jvp, args[:num_primals], args[num_primals:])
        return list(map(_nan_if_infinite_slope, tangents))

    def pull_back(*args: Array) -> Sequence[Array]:
        restricted, point = restrict(body.function, args[:num_primals])
        cotangents = list(args[num_primals:])
        is_used = jnp.any(jnp.array([jnp.any(x != 0) for x in cotangents]))
        _, vjp = jax.vjp(restricted, *point)
        gradients = map(_nan_if_infinite_slope, vjp(cotangents))
        # A finite zero is kept as it is, since it has derivatives of its own.
        return [jnp.where(is_used | jnp.isfinite(x), x, 0) for x in gradients]

    return PrimitiveBody(
        function=jax.jit(partial(push_forward, body.function)),
        is_sequential=body.is_sequential,
        vmaps=tuple((*axes, *(axes[i] for i in perturbed)) for axes in body.vmaps),
        batch_variant=body.batch_variant and partial(push_forward, body.batch_variant),
        num_primals=num_primals,
        transpose=jax.jit(pull_back),
    )


@library_settings()
def _jvp_rule(
    primals: Sequence[Array], tangents: Sequence[Any], *, body: PrimitiveBody
) -> tuple[Any, Any]:
    """Bind the primitive once for the outputs and once for their tangents.

    The second call is linear in the tangents, so that JAX can transpose it.
    """
    perturbed = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    jvp_body = _jvp_body(body, len(primals), perturbed)
    outputs = _call_primitive().bind(*primals, body=body)
    computed = _call_primitive().bind(*primals, *(tangents[i] for i in perturbed), body=jvp_body)

    remaining = iter(computed)
    output_tangents = [
        next(remaining) if _is_inexact(x) else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x in outputs
    ]
    return outputs, output_tangents


def _has_forward_mode(body: PrimitiveBody, shapes: Sequence[jax.ShapeDtypeStruct]) -> bool:
    """Whether a JVP's body can give the gradient. A `custom_vjp` in the model rules that out."""
    if not can_guard_tangents():
        return False
    eqns = nested_equations(jax.make_jaxpr(body.function)(*shapes).eqns)
    return not any(eqn.primitive.name == "custom_lin" for eqn in eqns)


def _transpose_by_forward_mode(
    body: PrimitiveBody,
    primals: Sequence[Array],
    cotangents: Sequence[Array],
    tangent_shapes: Sequence[Any],
) -> list[Array]:
    """Compute J' w from its entries w . (J e_k), with a JVP along each basis vector e_k.

    The basis vectors form one more `vmap`, inside those that the body already has.
    """
    assert body.batch_variant is not None
    num_primals = len(primals)
    ends = np.cumsum([x.size for x in tangent_shapes])
    num_entries = int(ends[-1])

    def unflatten(flat: Array) -> list[Array]:
        """Arrays like the input tangents, from a last axis that goes over all their entries."""
        pieces = zip(jnp.split(flat, ends[:-1], -1), tangent_shapes, strict=True)
        return [x.reshape((*flat.shape[:-1], *like.shape)).astype(like.dtype) for x, like in pieces]

    def gradient_entry(jvp: FlatFunction, direction: Array, *args: Array) -> list[Array]:
        tangents = jvp(*args[:num_primals], *unflatten(direction))
        pairs = zip(args[num_primals:], tangents, strict=True)
        # A finite tangent is kept even if unused, since its weight has derivatives of its own.
        terms = (jnp.sum(w * jnp.where((w != 0) | jnp.isfinite(x), x, 0)) for w, x in pairs)
        return [sum(terms, jnp.zeros(())).reshape(1)]

    vmaps = tuple((None, *axes[:num_primals], *[0] * len(cotangents)) for axes in body.vmaps)
    has_several_entries = num_entries > 1
    if has_several_entries:
        over_basis = (0, *[None] * (num_primals + len(cotangents)))
        vmaps = (over_basis, *vmaps)
    gradient_body = PrimitiveBody(
        function=jax.jit(partial(gradient_entry, body.function)),
        is_sequential=body.is_sequential,
        vmaps=vmaps,
        batch_variant=partial(gradient_entry, body.batch_variant),
    )

    basis = jnp.eye(num_entries) if has_several_entries else jnp.ones(1)
    (gradient,) = _call_primitive().bind(basis, *primals, *cotangents, body=gradient_body)
    return unflatten(gradient[..., 0] if has_several_entries else gradient)


def _transpose_by_reverse_mode(
    body: PrimitiveBody, primals: Sequence[Array], cotangents: Sequence[Array]
) -> list[Array]:
    assert body.transpose is not None
    vmaps = tuple((*axes[: len(primals)], *[0] * len(cotangents)) for axes in body.vmaps)
    # Reverse passes gain little from lanes, and with diffrax they lose by a factor of 40.
    transposed = PrimitiveBody(body.transpose, is_sequential=True, vmaps=vmaps)
    return _call_primitive().bind(*primals, *cotangents, body=transposed)


@library_settings()
def _transpose_rule(
    cotangents: Sequence[Any], *args: Any, body: PrimitiveBody
) -> list[Array | None]:
    """Transpose a JVP's body, in whichever mode of differentiation is cheaper."""
    assert body.transpose is not None
    primals = args[: body.num_primals]
    cotangents = [ad.instantiate_zeros(x) for x in cotangents]
    shapes = body.member_shapes([x.aval if ad.is_undefined_primal(x) else x for x in args])
    tangent_shapes = shapes[body.num_primals :]

    has_few_inputs = 0 < sum(x.size for x in tangent_shapes) <= _MAX_FORWARD_MODE_INPUTS
    if body.batch_variant is not None and has_few_inputs and _has_forward_mode(body, shapes):
        gradients = _transpose_by_forward_mode(body, primals, cotangents, tangent_shapes)
    else:
        gradients = _transpose_by_reverse_mode(body, primals, cotangents)

    # An input that the members of a `vmap` share gets the sum of their gradients.
    results: list[Array | None] = [None] * body.num_primals
    for i, gradient in enumerate(gradients, body.num_primals):
        shared_axes = [level for level, axes in enumerate(reversed(body.vmaps)) if axes[i] is None]
        results.append(gradient.sum(shared_axes) if ad.is_undefined_primal(args[i]) else None)
    return results


@library_settings()
def _lowering_rule(context: Any, *operands: Any, body: PrimitiveBody, for_cpu: bool) -> Any:
    def on_one_device(*args: Array) -> Sequence[Array]:
        if for_cpu and not on_emulated_gpu():
            return call_fused_on_cpu(partial(body.evaluate, *args))
        return body.evaluate(*args, for_accelerator=True)

    def on_all_devices(*args: Array) -> Sequence[Array]:
        mesh = automatic_mesh(context)
        if mesh is None:
            return on_one_device(*args)
        if body.effects(args):  # Each device would repeat those of a member that they all compute.
            return body.evaluate(*args)
        # The user's own `vmap` is the outermost, and the likeliest to be sharded.
        in_axes = body.vmaps[-1] if body.vmaps else [None] * len(args)
        return map_over_devices(on_one_device, args, [axis == 0 for axis in in_axes], mesh)

    # The types of the operands may name a mesh, of which the function knows nothing.
    avals = [jax.core.ShapedArray(x.shape, x.dtype, x.weak_type) for x in context.avals_in]
    plain_context = context.replace(avals_in=avals)
    results = mlir.lower_fun(on_all_devices)(plain_context, *operands)
    context.set_tokens_out(plain_context.tokens_out)  # They keep ordered effects in their order.
    return results


@library_settings()
def _abstract_eval_rule(*avals: Any, body: PrimitiveBody) -> tuple[list[Any], core.Effects]:
    return body.abstract_eval(avals), body.effects(avals)


@cache
def _call_primitive() -> core.Primitive:
    """The primitive. It is registered at first use, where a changed JAX can be caught."""
    primitive = core.Primitive(RUN_PRIMITIVE)
    primitive.multiple_results = True
    primitive.def_impl(library_settings()(lambda *args, body: body.evaluate(*args)))
    primitive.def_effectful_abstract_eval(_abstract_eval_rule)
    ad.primitive_jvps[primitive] = _jvp_rule
    ad.primitive_transposes[primitive] = _transpose_rule
    batching.fancy_primitive_batchers[primitive] = _batching_rule
    # The device is known only at lowering, since the user's `jit` follows its arguments.
    mlir.register_lowering(primitive, partial(_lowering_rule, for_cpu=False))
    mlir.register_lowering(primitive, partial(_lowering_rule, for_cpu=True), platform="cpu")
    return primitive


@compatibility_check(
    "runs under a transform are slower, and a failed member may put NaN in a gradient"
)
def _can_define_primitive() -> bool:
    body = PrimitiveBody(lambda x: [lax.sin(x)], is_sequential=False)
    gradients = jax.vmap(jax.grad(lambda x: _call_primitive().bind(x, body=body)[0]))
    return "cosine" in jax.jit(gradients).lower(np.zeros(2)).as_text()


def call_as_primitive(
    fn: Callable[..., Tree],
    *args: PyTree,
    sequential_on_cpu: bool = False,
    batch_variant: Callable[..., Tree] | None = None,
) -> Tree:
    """Compute `fn(*args)` as one primitive. Call it inside `jit`.

    Args:
        fn: The function. It must close over no traced value.
        *args: Its arguments, whose leaves other than arrays are static.
        sequential_on_cpu: Whether a CPU takes a batch member by member, rather than in SIMD lanes.
        batch_variant: The same function, written for speed in a batch. It needs no reverse mode.
            Only with it is a gradient in few inputs taken in forward mode.
    """
    if not _can_define_primitive():
        return fn(*args)
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def with_flat_inputs(fn: Callable[..., Tree]) -> Callable[..., Tree]:
        jitted = jax.jit(lambda *xs: fn(*eqx.combine(jax.tree.unflatten(structure, xs), static)))
        return library_settings()(jitted)

    def with_flat_outputs(fn: Callable[..., Tree]) -> FlatFunction:
        return lambda *xs: jax.tree.leaves(fn(*xs))

    fn_of_leaves = with_flat_inputs(fn)
    body = PrimitiveBody(
        function=with_flat_outputs(fn_of_leaves),
        is_sequential=sequential_on_cpu,
        batch_variant=batch_variant and with_flat_outputs(with_flat_inputs(batch_variant)),
    )
    output_structure = jax.tree.structure(jax.eval_shape(fn_of_leaves, *leaves))
    return jax.tree.unflatten(output_structure, _call_primitive().bind(*leaves, body=body))
