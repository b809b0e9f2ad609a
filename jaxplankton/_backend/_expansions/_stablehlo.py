"""Decomposing a primitive, by reading JAX's own lowering of it back into plain primitives.

JAX has an open set of primitives, and lowers each to the small, fixed set of operations of
StableHLO. For a platform without libraries, a special function such as `digamma` or `igamma`
becomes arithmetic and loops. This module interprets those on tracers, so that their trace is the
same algorithm. A lowering that holds any other operation has no decomposition.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .._jaxpr import compatibility_check, nested_equations
from ._single_equation import lower_equation, trace_for_equation

_PLATFORM_WITHOUT_LIBRARIES = "interpreter"

_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{
        name: getattr(lax, name)
        for name in """
        abs add atan2 cbrt ceil clamp floor is_finite log rsqrt select shift_left
        shift_right_arithmetic shift_right_logical sign sqrt tan tanh
        """.split()  # noqa: SIM905
    },
    "and": lax.bitwise_and,
    "cosine": lax.cos,
    "divide": lax.div,
    "exponential": lax.exp,
    "exponential_minus_one": lax.expm1,
    "fma": lambda a, b, c: a * b + c,
    "log_plus_one": lax.log1p,
    "maximum": lax.max,
    "minimum": lax.min,
    "multiply": lax.mul,
    "negate": lax.neg,
    "not": lax.bitwise_not,
    "or": lax.bitwise_or,
    "power": lax.pow,
    "remainder": lax.rem,
    "round_nearest_even": jnp.rint,
    "sine": lax.sin,
    "subtract": lax.sub,
    "xor": lax.bitwise_xor,
}
_REDUCTIONS = {"and": jnp.all, "or": jnp.any}
_DTYPE_KINDS = {"f": "float", "i": "int", "ui": "uint"}


class _UnreadableError(Exception):
    """The lowering holds an operation or a type that this module does not read."""


def _dtype(tensor_type: Any) -> np.dtype:
    name = re.fullmatch(r"(f|i|ui)(1|8|16|32|64)", str(tensor_type.element_type))
    if name is None:
        raise _UnreadableError(tensor_type)
    return np.dtype(bool if name[0] == "i1" else _DTYPE_KINDS[name[1]] + name[2])


def _constant(attribute: Any, tensor_type: Any) -> Array:
    if attribute.is_splat:
        value = np.asarray(attribute.get_splat_value().value).astype(_dtype(tensor_type))
        return lax.full(tuple(tensor_type.shape), value)
    return jnp.asarray(np.array(attribute), _dtype(tensor_type))


def _compare(op: Any, left: Array, right: Array) -> Array:
    if "TOTALORDER" in str(op.compare_type):
        raise _UnreadableError(op.compare_type)
    direction = re.findall(r"EQ|NE|LT|LE|GT|GE", str(op.comparison_direction))[0]
    return getattr(operator, direction.lower())(left, right)


def _reduce(op: Any, operand: Array, initial: Array, *_: Array) -> Array:
    """A reduction of truth values, as in the condition of a loop over several entries."""
    combine, *others = (x.operation.name.partition(".")[2] for x in op.body.blocks[0].operations)
    if combine not in _REDUCTIONS or others != ["return"] or operand.dtype != bool:
        raise _UnreadableError(combine)
    return _ELEMENTWISE[combine](initial, _REDUCTIONS[combine](operand, tuple(op.dimensions)))


def _gather(op: Any, operand: Array, indices: Array) -> Array:
    """A gather as JAX writes one, such as a reading of a table of coefficients."""
    from jaxlib.mlir.dialects import stablehlo

    numbers: Any = stablehlo.GatherDimensionNumbers(op.dimension_numbers)  # pyright: ignore
    if numbers.index_vector_dim != indices.ndim - 1:
        raise _UnreadableError(numbers)
    fields = lax.GatherDimensionNumbers._fields
    axes = lax.GatherDimensionNumbers(*(tuple(getattr(numbers, name)) for name in fields))
    return lax.gather(operand, indices, axes, tuple(op.slice_sizes), mode="clip")


class _StableHloReader:
    """Interprets the functions of one module."""

    def __init__(self, module: Any) -> None:
        self._functions = {function.name.value: function for function in module.body.operations}

    def call(self, name: str, *args: Array) -> list[Array]:
        """The results of the function of this name."""
        return self._evaluate_region(self._functions[name].body, {}, args)

    def _evaluate_region(
        self, region: Any, outer_values: dict[Any, Array], args: Sequence[Array]
    ) -> list[Array]:
        (block,) = region.blocks
        values = outer_values | dict(zip(block.arguments, args, strict=True))
        *operations, terminator = block.operations
        for op in operations:
            results = self._apply(op, [values[x] for x in op.operands], values)
            values.update(zip(op.results, jax.tree.leaves(results), strict=True))
        return [values[x] for x in terminator.operands]

    def _apply(self, op: Any, inputs: list[Array], values: dict[Any, Array]) -> Any:
        name = op.operation.name.removeprefix("stablehlo.")
        if name in _ELEMENTWISE:
            return _ELEMENTWISE[name](*inputs)
        match name:
            case "func.call":
                return self.call(op.callee.value, *inputs)
            case "while":
                condition = partial(self._evaluate_region, op.cond, values)
                body = partial(self._evaluate_region, op.body, values)
                return lax.while_loop(lambda carry: condition(carry)[0], body, inputs)
            case "constant":
                return _constant(op.value, op.result.type)
            case "compare":
                return _compare(op, *inputs)
            case "reduce":
                return _reduce(op, *inputs)
            case "convert":
                return lax.convert_element_type(inputs[0], _dtype(op.result.type))
            case "bitcast_convert":
                return lax.bitcast_convert_type(inputs[0], _dtype(op.result.type))
            case "broadcast_in_dim":
                axes = tuple(op.broadcast_dimensions)
                return lax.broadcast_in_dim(inputs[0], tuple(op.result.type.shape), axes)
            case "reshape":
                return lax.reshape(inputs[0], tuple(op.result.type.shape))
            case "slice":
                bounds = (op.start_indices, op.limit_indices, op.strides)
                return lax.slice(inputs[0], *map(tuple, bounds))
            case "concatenate":
                return lax.concatenate(inputs, op.dimension.value)
            case "gather":
                return _gather(op, *inputs)
            case "optimization_barrier":
                return lax.optimization_barrier(inputs)
        raise _UnreadableError(name)


def _read_lowering(eqn: core.JaxprEqn) -> Callable[..., list[Array]]:
    """The function that an equation's lowering computes."""
    from jax.extend.mlir import ir, passmanager
    from jaxlib.mlir.dialects import stablehlo

    lowered: Any = lower_equation(eqn, _PLATFORM_WITHOUT_LIBRARIES)
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if lowered is None or not all(isinstance(x.dtype, np.dtype) for x in avals):
        raise _UnreadableError(eqn.primitive.name)

    stablehlo.register_stablehlo_passes()
    with lowered.compiler_ir().context:
        module = ir.Module.parse(lowered.as_text())
        # CHLO is the dialect of the functions that StableHLO's own passes decompose.
        pipeline = "builtin.module(func.func(chlo-legalize-to-stablehlo))"
        passmanager.PassManager.parse(pipeline).run(module.operation)

    def evaluate(*inputs: Array) -> list[Array]:
        with module.context:
            # StableHLO has no weak types, which a loop would otherwise promote.
            typed = (lax.convert_element_type(x, x.dtype) for x in inputs)
            return _StableHloReader(module).call("main", *typed)

    return evaluate


@compatibility_check("a special function, such as digamma, may slow a run many times")
def _can_read_lowerings() -> bool:
    (eqn,) = jax.make_jaxpr(lax.digamma)(np.float32(1)).eqns
    decomposed = trace_for_equation(_read_lowering, eqn)
    return "div" in (inner.primitive.name for inner in nested_equations(decomposed.eqns))


def decomposition(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """An equation as the plain primitives to which JAX lowers it; None if it needs others."""
    if not _can_read_lowerings():
        return None
    try:
        return trace_for_equation(_read_lowering, eqn)
    except Exception:  # MLIR's bindings, too, raise for what they cannot convert.
        return None
