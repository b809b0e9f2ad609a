"""Calls whose arrays are spread over several devices.

JAX shows that in three ways, and the rest of this package is written for none of them:

- Within `shard_map`, the type of an array says over which axes of the mesh it varies, and what a
  loop carries may not change its type. `call_without_sharding_types` hides those axes.
- On a mesh with explicit axes, the type says how the array is split. That function makes such axes
  automatic for the length of the call.
- With automatic axes, XLA divides the program as it is compiled, and may put communication into a
  fused loop, which cannot hold it. `map_over_devices` divides a batch by hand instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.sharding import AbstractMesh, AxisType, PartitionSpec, get_abstract_mesh, use_abstract_mesh
from jaxtyping import Array, PyTree

from ..._core import Tree, is_traced
from .._jaxpr import bind, check_closure, compatibility_check, interpret

_MeshAxes = frozenset[Any]

_OWN_AXIS = "jaxplankton_devices"  # a name that no mesh of the user's has


def _own_mesh(num_devices: int) -> AbstractMesh:
    return AbstractMesh((num_devices,), (_OWN_AXIS,), (AxisType.Auto,))


def _varying_axes(array: Any) -> _MeshAxes:
    return jax.typeof(array).manual_axis_type.varying


@cache
def _retype_primitive() -> core.Primitive:
    """The identity, whose result is said to vary over `new_axes` where its input did over others.

    Unlike `lax.pcast`, it can drop an axis, and its transpose sums over no devices.
    """
    from jax.interpreters import ad, batching, mlir

    primitive = core.Primitive("retype")

    def abstract_eval(aval: Any, *, old_axes: _MeshAxes, new_axes: _MeshAxes) -> Any:
        sharding = aval.sharding.update(mesh=get_abstract_mesh())
        axis_type = aval.manual_axis_type.update(varying=new_axes)
        return aval.update(sharding=sharding, manual_axis_type=axis_type)

    def transpose(cotangent: Any, _: Any, *, old_axes: _MeshAxes, new_axes: _MeshAxes) -> list[Any]:
        return [primitive.bind(cotangent, old_axes=new_axes, new_axes=old_axes)]

    primitive.def_impl(lambda x, **_: x)
    primitive.def_abstract_eval(abstract_eval)
    ad.deflinear2(primitive, transpose)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda _context, x, **_: [x])
    return primitive


def _hide_varying(axes: _MeshAxes, array: Any) -> Any:
    """A traced array, with a type that does not vary.

    It is first made to vary over all the `axes`, so that the gradient in a value which the devices
    share is summed over them.
    """
    if not is_traced(array):
        return array
    if missing_axes := axes - _varying_axes(array):
        array = lax.pcast(array, tuple(missing_axes), to="varying")
    return _retype_primitive().bind(array, old_axes=axes, new_axes=frozenset())


def _call_as_unvarying(fn: Callable[..., Tree], arguments: PyTree, axes: _MeshAxes) -> Tree:
    hide = partial(_hide_varying, axes)
    hidden = jax.tree.map(hide, arguments)
    # In the trace the tracers that the arguments close over come to light, and are hidden too.
    closed, shapes, static = eqx.filter_make_jaxpr(lambda: fn(hidden))()
    already_hidden = set(map(id, jax.tree.leaves(hidden)))
    check_closure([x for x in closed.consts if id(x) not in already_hidden])
    constants = [x if id(x) in already_hidden else hide(x) for x in closed.consts]
    outputs = interpret(core.ClosedJaxpr(closed.jaxpr, constants), [], bind)

    restore = partial(_retype_primitive().bind, old_axes=frozenset(), new_axes=axes)
    arrays = jax.tree.unflatten(jax.tree.structure(shapes), list(map(restore, outputs)))
    return eqx.combine(arrays, static)


@compatibility_check("a call within shard_map needs check_vma=False")
def _can_hide_varying_axes() -> bool:
    def doubled(x: Array) -> Array:
        return lax.fori_loop(0, 2, lambda _, total: total + x, np.zeros((), x.dtype))

    def on_device(x: Array) -> Array:
        return _call_as_unvarying(doubled, x[0], _varying_axes(x))[None]

    split = PartitionSpec(_OWN_AXIS)
    mesh = _own_mesh(2)
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=split, out_specs=split)
    return jax.eval_shape(jax.grad(lambda x: mapped(x).sum()), np.ones(2)).shape == (2,)


def _is_jax_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _call_with_automatic_axes(fn: Callable[..., Tree], arguments: PyTree, mesh: Any) -> Tree:
    """Call `fn` with the explicit axes of a mesh as automatic ones."""
    traced, untraced = eqx.partition(arguments, is_traced)
    static_results = []

    def array_results(traced: PyTree) -> PyTree:
        arrays, static = eqx.partition(fn(eqx.combine(traced, untraced)), _is_jax_array)
        static_results.append(static)
        return arrays

    with use_abstract_mesh(mesh):
        # A value whose type names no mesh would get a gradient whose type has automatic axes.
        traced = jax.tree.map(lambda x: jax.reshard(x, jax.typeof(x).sharding.spec), traced)
        # The axis of a `vmap` around the call stays split as it was.
        call = jax.sharding.auto_axes(array_results, out_sharding=PartitionSpec())
        return eqx.combine(call(traced), *static_results)


def _is_on_mesh(leaf: Any) -> bool:
    """Whether it is a concrete array that lies on a mesh, all of which this process can read."""
    if not _is_jax_array(leaf) or is_traced(leaf) or not leaf.is_fully_addressable:
        return False
    return len(leaf.devices()) > 1 or bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def _try_to_unset_mesh() -> AbstractContextManager[None] | None:
    """A context without the mesh of `jax.set_mesh`; None under a transform, which forbids that."""
    try:
        return jax.set_mesh(None)
    except ValueError:
        return None


def call_without_sharding_types(fn: Callable[[Any], Tree], arguments: PyTree) -> Tree:
    """Compute `fn(arguments)`, which sees arrays whose types say nothing of devices."""
    leaves = jax.tree.leaves(arguments)
    if any(map(_is_on_mesh, leaves)):
        # A single run is serial work, so it takes its values to one device.
        arguments = jax.tree.map(lambda x: jax.device_get(x) if _is_on_mesh(x) else x, arguments)

    context_mesh = get_abstract_mesh()
    if not context_mesh.empty and (without_mesh := _try_to_unset_mesh()):
        with without_mesh:
            return fn(arguments)

    tracers = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    meshes = (jax.typeof(x).sharding.mesh if context_mesh.empty else context_mesh for x in tracers)
    if mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None):
        return _call_with_automatic_axes(partial(call_without_sharding_types, fn), arguments, mesh)

    if context_mesh.manual_axes and _can_hide_varying_axes():
        axes = frozenset().union(*map(_varying_axes, tracers))
        if axes:
            return _call_as_unvarying(fn, arguments, axes)
    return fn(arguments)


def automatic_mesh(lowering_context: Any) -> Any:
    """The mesh over which XLA will divide the program that is being lowered, if there is one."""
    axis_context = lowering_context.module_context.axis_context
    mesh = get_abstract_mesh()
    if mesh.empty:
        mesh = _own_mesh(getattr(axis_context, "num_devices", 1))
    return mesh if _count_devices(mesh) > 1 else None


def _automatic_axes(mesh: Any) -> tuple[Any, ...]:
    return tuple(axis for axis in mesh.axis_names if axis not in mesh.manual_axes)


def _count_devices(mesh: Any) -> int:
    return math.prod(mesh.shape[axis] for axis in _automatic_axes(mesh))


def map_over_devices(
    fn: Callable[..., Sequence[Array]], args: Sequence[Array], is_batched: Sequence[bool], mesh: Any
) -> list[Array]:
    """Compute a batched function, with an equal share of the members on each device of the mesh.

    The members are on the first axis of each argument that `is_batched`, and of all results. If no
    argument is, every device computes the whole.
    """
    axes = _automatic_axes(mesh)
    mesh = mesh.update_axis_types(dict.fromkeys(axes, AxisType.Auto))
    split = PartitionSpec(axes)
    whole = PartitionSpec()
    mapped = jax.shard_map(
        lambda *shares: list(fn(*shares)),
        mesh=mesh,
        axis_names=set(axes),
        in_specs=tuple(split if flag else whole for flag in is_batched),
        out_specs=split if any(is_batched) else whole,
        check_vma=False,
    )
    if not any(is_batched):
        with use_abstract_mesh(mesh):
            return mapped(*args)

    num_members = len(args[is_batched.index(True)])
    num_padding = -num_members % _count_devices(mesh)

    def pad(array: Array) -> Array:
        return jnp.concatenate([array, *[array[-1:]] * num_padding])

    padded = (pad(arg) if flag else arg for arg, flag in zip(args, is_batched, strict=True))
    with use_abstract_mesh(mesh):
        return [result[:num_members] for result in mapped(*padded)]
