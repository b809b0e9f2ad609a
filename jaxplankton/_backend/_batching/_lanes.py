"""A `vmap` that keeps the members on the last axis of every array.

`jax.vmap` puts the members first in all that a loop carries. A row of the stored past is then
scattered over memory, and a step takes ten times as long. With the members last (a structure of
arrays) a row is one contiguous piece, for a CPU's SIMD lanes and for a GPU's threads alike.

The transformation interprets the jaxpr of one member with batching rules of its own. A primitive
that has no rule here is batched by `jax.vmap` along the last axis. Values that are common to the
members, as `_dependence` finds them, get no such axis. Within loops, what XLA would leave to a
library is first expanded.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from ..._core import Tree
from .._expansions import replace_within_loops, small_expansion
from .._jaxpr import (
    ELEMENTWISE_PRIMITIVES,
    accesses_whole_row,
    bind,
    compatibility_check,
    interpret,
    nested_equations,
    split_scan_inputs,
    split_while_inputs,
)
from .._platform import CPU_LANES, devices_for, memory_limit
from ._dependence import (
    BatchDependenceAnalysis,
    BatchedArray,
    BatchFlags,
    batch_flags,
    inlinable_jaxpr,
    trace_one_member,
)
from ._ring_buffers import gather_rows, scatter_rows, write_rows_in_loop
from ._tiling import split_into_tiles

# Their parameters only name axes, which a further axis at the end leaves as they are.
_AXIS_PRIMITIVES = frozenset(
    """
    argmax argmin concatenate cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rev split squeeze stack unstack
    """.split()  # noqa: SIM905
)
_NO_SCALAR_BROADCASTING = ("add_any", "clamp", "select_n")  # They take no scalar beside an array.
_MEMORY_PER_CARRY = 8  # A loop's carry may take the memory divided by this, since XLA may copy it.


def _wrap_batched(arrays: Sequence[Array], flags: Sequence[bool]) -> list[Any]:
    pairs = zip(arrays, flags, strict=True)
    return [BatchedArray(array) if is_batched else array for array, is_batched in pairs]


def _last_axes(flags: BatchFlags) -> list[int | None]:
    return [-1 if is_batched else None for is_batched in flags]


class _LastAxisBatcher:
    """The `EquationRule` that batches an equation. Each value is an array or a `BatchedArray`.

    The methods named `batch_...` are the batching rules of single primitives. Each is given the
    equation, its inputs, and the flags of the outputs that are to be batched. It returns plain
    arrays, or None to leave the equation to `jax.vmap`.
    """

    def __init__(self, lanes: int, use_scatter: bool) -> None:
        self.lanes = lanes
        self.dependence = BatchDependenceAnalysis()
        self._write_rows = scatter_rows if use_scatter else write_rows_in_loop

    def broadcast_to_lanes(self, value: Any, shape: tuple[int, ...] | None = None) -> Array:
        """The value with a last axis of lanes, and broadcast to `shape` for each member."""
        is_batched = isinstance(value, BatchedArray)
        array = value.array if is_batched else value
        member_shape = np.shape(array)[:-1] if is_batched else np.shape(array)
        shape = member_shape if shape is None else shape
        if is_batched and member_shape == shape:
            return array

        axes = tuple(range(len(member_shape)))
        if is_batched:
            axes += (len(shape),)
        return lax.broadcast_in_dim(array, (*shape, self.lanes), axes)

    def _unwrap(self, values: Sequence[Any], flags: Sequence[bool]) -> list[Array]:
        """Plain arrays, with lanes wherever the flags ask for them."""
        pairs = zip(values, flags, strict=True)
        return [self.broadcast_to_lanes(x) if is_batched else x for x, is_batched in pairs]

    def __call__(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        in_flags = batch_flags(inputs)
        if not any(in_flags):
            return bind(eqn, inputs)
        called = inlinable_jaxpr(eqn)
        if called is not None:
            return interpret(called, inputs, self)

        name = eqn.primitive.name
        out_flags = self.dependence.equation_outputs(eqn, in_flags)
        if name in ELEMENTWISE_PRIMITIVES:
            outputs = self._batch_elementwise(eqn, inputs)
        elif name in _AXIS_PRIMITIVES:
            outputs = bind(eqn, list(map(self.broadcast_to_lanes, inputs)))
        else:
            rule = _BATCHING_RULES.get(name)
            outputs = rule(self, eqn, inputs, out_flags) if rule else None

        if outputs is None:
            arrays = [x.array if isinstance(x, BatchedArray) else x for x in inputs]
            by_jax = jax.vmap(partial(bind, eqn), (_last_axes(in_flags),), _last_axes(out_flags))
            outputs = by_jax(arrays)
        return _wrap_batched(outputs, out_flags)

    def _batch_elementwise(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Array]:
        shape = cast(Any, eqn.outvars[0].aval).shape
        takes_scalars = eqn.primitive.name not in _NO_SCALAR_BROADCASTING

        def operand(value: Any) -> Any:
            stays_scalar = takes_scalars and not (isinstance(value, BatchedArray) or np.ndim(value))
            return value if stays_scalar else self.broadcast_to_lanes(value, shape)

        return bind(eqn, list(map(operand, inputs)))

    def batch_broadcast(self, eqn: core.JaxprEqn, inputs: list[Any], _: BatchFlags) -> list[Array]:
        shape = eqn.params["shape"]
        axes = eqn.params["broadcast_dimensions"]
        return [lax.broadcast_in_dim(inputs[0].array, (*shape, self.lanes), (*axes, len(shape)))]

    def batch_reshape(
        self, eqn: core.JaxprEqn, inputs: list[Any], _: BatchFlags
    ) -> list[Array] | None:
        if eqn.params["dimensions"] is not None:
            return None
        return [lax.reshape(inputs[0].array, (*eqn.params["new_sizes"], self.lanes))]

    def batch_gather(
        self, eqn: core.JaxprEqn, inputs: list[Any], _: BatchFlags
    ) -> list[Array] | None:
        """With indices that are common to the members, each slice takes in all the lanes."""
        operand, indices = inputs
        if isinstance(indices, BatchedArray):
            return None
        numbers = eqn.params["dimension_numbers"]
        lane_axis = cast(Any, eqn.outvars[0].aval).ndim
        params = eqn.params | {
            "dimension_numbers": numbers._replace(offset_dims=(*numbers.offset_dims, lane_axis)),
            "slice_sizes": (*eqn.params["slice_sizes"], self.lanes),
        }
        return bind(eqn.replace(params=params), [operand.array, indices])

    def batch_scatter(
        self, eqn: core.JaxprEqn, inputs: list[Any], _: BatchFlags
    ) -> list[Array] | None:
        """With indices that are common to the members, each window takes in all the lanes."""
        operand, indices, updates = inputs
        if isinstance(indices, BatchedArray):
            return None
        updates = self.broadcast_to_lanes(updates)
        numbers = eqn.params["dimension_numbers"]
        window_axes = (*numbers.update_window_dims, updates.ndim - 1)
        numbers = numbers._replace(update_window_dims=window_axes)
        widened = eqn.replace(params=eqn.params | {"dimension_numbers": numbers})
        return bind(widened, [self.broadcast_to_lanes(operand), indices, updates])

    def batch_dynamic_slice(
        self, eqn: core.JaxprEqn, inputs: list[Any], _: BatchFlags
    ) -> list[Array] | None:
        """A common start gives one slice of all the lanes, and a row for each member a gather."""
        operand, *starts = inputs
        if starts and not any(batch_flags(starts)):
            params = eqn.params | {"slice_sizes": (*eqn.params["slice_sizes"], self.lanes)}
            first_lane = jnp.zeros_like(starts[0])
            return bind(eqn.replace(params=params), [operand.array, *starts, first_lane])
        if not (accesses_whole_row(eqn) and isinstance(operand, BatchedArray)):
            return None
        rows = jnp.clip(self.broadcast_to_lanes(starts[0]), 0, len(operand.array) - 1)
        return [gather_rows(operand.array, rows)]

    def batch_dynamic_update_slice(
        self, eqn: core.JaxprEqn, inputs: list[Any], _: BatchFlags
    ) -> list[Array] | None:
        """A common start gives one update of all the lanes. Else each member writes its own row."""
        operand, update, *starts = inputs
        operand = self.broadcast_to_lanes(operand)
        update = self.broadcast_to_lanes(update)
        if starts and not any(batch_flags(starts)):
            first_lane = jnp.zeros_like(starts[0])
            return bind(eqn, [operand, update, *starts, first_lane])
        if not accesses_whole_row(eqn):
            return None
        rows = jnp.clip(self.broadcast_to_lanes(starts[0]), 0, len(operand) - 1)
        return [self._write_rows(operand, update, rows)]

    def batch_scan(
        self, eqn: core.JaxprEqn, inputs: list[Any], out_flags: BatchFlags
    ) -> list[Array]:
        loop = split_scan_inputs(eqn.params, inputs)
        num_carry = len(loop.carry)
        carry_flags = out_flags[:num_carry]
        xs_flags = batch_flags(loop.xs)

        def body(carry: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
            args = [
                *loop.constants,
                *_wrap_batched(carry, carry_flags),
                *_wrap_batched(x, xs_flags),
            ]
            outputs = self._unwrap(interpret(eqn.params["jaxpr"], args, self), out_flags)
            return outputs[:num_carry], outputs[num_carry:]

        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        initial = self._unwrap(loop.carry, carry_flags)
        final, ys = lax.scan(body, initial, self._unwrap(loop.xs, xs_flags), **options)
        return [*final, *ys]

    def batch_while(
        self, eqn: core.JaxprEqn, inputs: list[Any], out_flags: BatchFlags
    ) -> list[Array] | None:
        """This serves only a loop that all the members leave together."""
        if self.dependence.has_batched_condition(eqn, batch_flags(inputs), out_flags):
            return None
        loop = split_while_inputs(eqn.params, inputs)

        def condition(carry: list[Array]) -> Array:
            args = [*loop.cond_constants, *_wrap_batched(carry, out_flags)]
            return interpret(eqn.params["cond_jaxpr"], args, self)[0]

        def body(carry: list[Array]) -> list[Array]:
            args = [*loop.body_constants, *_wrap_batched(carry, out_flags)]
            return self._unwrap(interpret(eqn.params["body_jaxpr"], args, self), out_flags)

        return lax.while_loop(condition, body, self._unwrap(loop.carry, out_flags))

    def batch_cond(
        self, eqn: core.JaxprEqn, inputs: list[Any], out_flags: BatchFlags
    ) -> list[Array] | None:
        """This serves only a branch that all the members take, and that no platform chooses."""
        index, *operands = inputs
        if isinstance(index, BatchedArray) or eqn.params.get("branches_platforms"):
            return None

        def evaluate_branch(branch: core.ClosedJaxpr) -> list[Array]:
            return self._unwrap(interpret(branch, operands, self), out_flags)

        branches = [partial(evaluate_branch, branch) for branch in eqn.params["branches"]]
        return lax.switch(index, branches)


_BATCHING_RULES: dict[str, Callable[..., list[Array] | None]] = {
    "broadcast_in_dim": _LastAxisBatcher.batch_broadcast,
    "reshape": _LastAxisBatcher.batch_reshape,
    "gather": _LastAxisBatcher.batch_gather,
    "scatter": _LastAxisBatcher.batch_scatter,
    "scatter-add": _LastAxisBatcher.batch_scatter,
    "dynamic_slice": _LastAxisBatcher.batch_dynamic_slice,
    "dynamic_update_slice": _LastAxisBatcher.batch_dynamic_update_slice,
    "scan": _LastAxisBatcher.batch_scan,
    "while": _LastAxisBatcher.batch_while,
    "cond": _LastAxisBatcher.batch_cond,
}


def _largest_carry_bytes(closed: core.ClosedJaxpr) -> int:
    """The bytes that a member needs for its largest loop, which is the one with the stored past."""

    def output_bytes(loop: core.JaxprEqn) -> int:
        avals: list[Any] = [var.aval for var in loop.outvars]
        return sum(aval.size * aval.dtype.itemsize for aval in avals)

    loops = (
        eqn for eqn in nested_equations(closed.eqns) if eqn.primitive.name in ("scan", "while")
    )
    return max(map(output_bytes, loops), default=0)


def _expansion_for_lanes(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """Plain operations in place of a library's call, which would take the lanes one at a time."""
    name = eqn.primitive.name
    takes_all_lanes = name == "dot_general" or name.startswith("scatter")
    # lineax's solver can be batched only as a whole.
    return None if takes_all_lanes or name == "linear_solve" else small_expansion(eqn)


def _is_loop_of_steps(loop: core.JaxprEqn) -> bool:
    """Steps are taken in a `scan`. A solver's `while` is too brief to repay a longer program."""
    return loop.primitive.name == "scan"


def _vmap_last_axis(
    fn: Callable[[Any], Tree], members: PyTree, lanes: int, use_scatter: bool
) -> Tree:
    closed, shapes = trace_one_member(fn, members)
    leaves = jax.tree.leaves(members)
    if closed.effects:  # In lanes each effect would be repeated in the code, if it could be at all.
        _, outputs = lax.scan(lambda _, x: (None, interpret(closed, x, bind)), None, leaves, lanes)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    closed = replace_within_loops(closed, _expansion_for_lanes, _is_loop_of_steps)

    def evaluate_batch(width: int, leaves: list[Array]) -> list[Array]:
        batcher = _LastAxisBatcher(width, use_scatter)
        inputs: list[Any] = [BatchedArray(jnp.moveaxis(leaf, 0, -1)) for leaf in leaves]
        outputs = interpret(closed, inputs, batcher)
        return [jnp.moveaxis(batcher.broadcast_to_lanes(output), -1, 0) for output in outputs]

    # Tiles are sized for a generated kernel, whose memory does not grow with them. Here it does,
    # so a tile that would not fit is taken in parts.
    available_bytes = memory_limit(devices_for(large_batch=use_scatter)[0]) // _MEMORY_PER_CARRY
    max_width = max(available_bytes // max(_largest_carry_bytes(closed), 1), CPU_LANES)
    num_parts = math.ceil(lanes / max_width)
    if num_parts == 1:
        outputs = evaluate_batch(lanes, leaves)
    else:
        parts = split_into_tiles(np.arange(lanes), math.ceil(lanes / num_parts))
        stacked = lax.map(lambda part: evaluate_batch(part.size, [x[part] for x in leaves]), parts)
        outputs = [lax.collapse(output, 0, 2)[:lanes] for output in stacked]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@compatibility_check("batches run several times more slowly")
def _can_batch_last_axis() -> bool:
    """Whether a ring buffer of 3 rows, in nested loops, gets the shape (3, 2) for 2 members."""

    def member(row: Array) -> Array:
        def step(buffer: Array, i: Array) -> tuple[Array, None]:
            return lax.dynamic_update_index_in_dim(buffer, buffer[row] + 1, i, 0), None

        def chunk(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            passes, buffer = carry
            return passes + 1, lax.scan(step, buffer, jnp.arange(3))[0]

        _, buffer = lax.while_loop(lambda carry: carry[0] < 1, chunk, (0, jnp.zeros(3)))
        return buffer

    batch = jax.jit(lambda rows: _vmap_last_axis(member, rows, lanes=2, use_scatter=False))
    return "tensor<3x2xf" in batch.lower(np.arange(2)).as_text()


def vmap_last_axis(
    fn: Callable[[Any], Tree], members: PyTree, lanes: int, *, use_scatter: bool = False
) -> Tree:
    """Compute `jax.vmap(fn)(members)`, with the members on the last axis of all arrays within.

    Custom derivatives are lost, so all derivatives must be taken inside `fn`.

    Args:
        fn: The function of one member.
        members: Its arguments, with the members on the first axis, as they are in the results.
        lanes: The number of members.
        use_scatter: Whether members that write to different rows do so by a scatter, as an
            accelerator needs.
    """
    if _can_batch_last_axis():
        return _vmap_last_axis(fn, members, lanes, use_scatter)
    return jax.vmap(fn, axis_size=lanes)(members)


def varies_between_members(fn: Callable[[Any], PyTree], members: PyTree) -> bool:
    """Whether any result of `fn` may differ between these members, by dependence analysis."""
    if not _can_batch_last_axis():
        return True
    closed, _ = trace_one_member(fn, members)
    return any(BatchDependenceAnalysis().jaxpr_outputs(closed, (True,) * len(closed.in_avals)))
