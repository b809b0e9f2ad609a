"""Rewriting a model's formulas against catastrophic cancellation at very low densities.

In a trough a density x may be 1e-30, where 1 - exp(-x) evaluates to zero. These patterns are
recognised in the trace and replaced by equal expressions that keep their relative accuracy:

    a - a exp(x)      ->  -a expm1(x)
    1 - a / (a + x)   ->  x / (a + x)
    log(1 + x)        ->  log1p(x)

The first two are also recognised with the opposite sign. Besides, x^p with p < 1 and sqrt(x) have
an infinite slope at x = 0, so that automatic differentiation gives 0 * inf = NaN even in a
direction that leaves x at zero. They get a large finite slope there instead.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jaxtyping import Array, PyTree

from ..._core import Tree, is_traced, standard_promotion
from .._jaxpr import bind, call_label, compatibility_check, interpret, nested_equations, replay
from ._event_primitives import declare_continuous
from ._minima import MinimumFunction, has_unmarked_minima, replace_minima

# A `jit` is inlined, so that patterns are found within it, if it holds one of these.
_REWRITTEN_PRIMITIVES = frozenset({"exp", "log", "pow", "sqrt"})


def infinite_slope_surrogate(dtype: Any) -> float:
    """A huge finite number, to stand for an infinite slope. Its product with zero is zero."""
    return float(jnp.finfo(dtype).max) ** 0.94


@jax.custom_jvp
def _safe_power(base: Array, exponent: Array) -> Array:
    """A power whose slope at a zero base is finite, even for an exponent below 1."""
    return lax.pow(base, exponent)


@partial(_safe_power.defjvp, symbolic_zeros=True)
@standard_promotion()
def _safe_power_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    base, exponent = primals
    base_tangent, exponent_tangent = tangents
    value = _safe_power(*primals)

    is_singular = (base == 0) & (exponent < 1)
    slope = exponent * _safe_power(jnp.where(is_singular, 1, base), exponent - 1)
    slope = jnp.where(is_singular & (exponent != 0), infinite_slope_surrogate(value.dtype), slope)

    tangent = jnp.zeros_like(value)
    if not isinstance(base_tangent, SymbolicZero):
        tangent += slope * base_tangent
    if not isinstance(exponent_tangent, SymbolicZero):
        tangent += value * jnp.log(jnp.where(base == 0, 1, base)) * exponent_tangent
    return value, tangent


@jax.custom_jvp
def _safe_sqrt(x: Array) -> Array:
    """A square root whose slope at zero is finite."""
    return lax.sqrt(x)


@_safe_sqrt.defjvp
@standard_promotion()
def _safe_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    value = _safe_sqrt(x)
    slope = jnp.where(x == 0, infinite_slope_surrogate(x.dtype), 0.5 / jnp.where(x == 0, 1, value))
    return value, slope * tangents[0]


@declare_continuous
def _complement(fraction: Array, x: Array, denominator: Array) -> Array:
    """1 - a / (a + x). The plain form is kept where it is accurate, so an infinite x gives 1."""
    return jnp.where(fraction < 0.5, 1 - fraction, x / denominator)


def _is_same_value(a: Array | float, b: Array | float) -> bool:
    """Whether they are one object, or equal concrete scalars."""
    are_numbers = not is_traced((a, b)) and np.ndim(a) == np.ndim(b) == 0
    return a is b or (are_numbers and bool(np.asarray(a) == np.asarray(b)))


class _ValueDefinition(NamedTuple):
    """How a value was computed. The value itself is held so that its id is not reused."""

    primitive: str
    operands: list[Array]
    value: Array


class _CancellationRewriter:
    """The `EquationRule` that records how each value was computed, and matches patterns on that."""

    def __init__(self) -> None:
        self._definitions: dict[int, _ValueDefinition] = {}

    def _operands(self, value: Array, primitive: str) -> list[Array]:
        """The operands from which this primitive computed `value`; none if it did not."""
        definition = self._definitions.get(id(value))
        return definition.operands if definition and definition.primitive == primitive else []

    def _other_operand(self, value: Array, primitive: str, known: Array | float) -> Array | None:
        """x, if `value` is the sum ("add") or the product ("mul") of `known` and x."""
        operands = self._operands(value, primitive)
        for operand, other in zip(operands, reversed(operands), strict=True):
            if _is_same_value(operand, known):
                return other
        return None

    def _rewrite_difference(self, minuend: Array, subtrahend: Array) -> Array | None:
        """A stable form of the difference, if it is a - a exp(x) or 1 - a / (a + x)."""
        is_from_one = _is_same_value(minuend, 1)
        factor = subtrahend if is_from_one else self._other_operand(subtrahend, "mul", minuend)
        exponent = [] if factor is None else self._operands(factor, "exp")
        if exponent:
            return -minuend * lax.expm1(*exponent)

        fraction = self._operands(subtrahend, "div")
        if not (is_from_one and fraction):
            return None
        numerator, denominator = fraction
        x = self._other_operand(denominator, "add", numerator)
        if x is None:
            return None
        return _complement(subtrahend, x, denominator)

    def _rewrite(self, primitive: str, inputs: list[Array]) -> Array | None:
        """The stable form of an operation's result, or None if it matches no pattern."""
        if primitive == "sub":
            left, right = inputs
            negated = self._rewrite_difference(right, left)
            return self._rewrite_difference(left, right) if negated is None else -negated
        if primitive == "log":
            x = self._other_operand(inputs[0], "add", 1)
            return None if x is None else lax.log1p(x)
        if primitive == "pow" and jnp.issubdtype(jnp.result_type(inputs[1]), jnp.floating):
            return _safe_power(*jnp.broadcast_arrays(*inputs))
        return _safe_sqrt(*inputs) if primitive == "sqrt" else None

    def __call__(self, eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
        name = eqn.primitive.name
        inner_names = (inner.primitive.name for inner in nested_equations([eqn]))
        if (
            name == "jit"
            and not call_label(eqn)
            and _REWRITTEN_PRIMITIVES.intersection(inner_names)
        ):
            return interpret(eqn.params["jaxpr"], inputs, self)

        outputs = bind(eqn, inputs)
        if len(outputs) != 1 or not jnp.issubdtype(outputs[0].dtype, jnp.floating):
            return outputs
        (output,) = outputs
        stable = self._rewrite(name, inputs)
        if stable is not None:
            return [jnp.broadcast_to(stable, output.shape).astype(output.dtype)]
        self._definitions[id(output)] = _ValueDefinition(name, inputs, output)
        return outputs


@compatibility_check("1 - exp(-x) loses its digits at a small x, and a power has no slope at zero")
def _can_rewrite_formulas() -> bool:
    rewritten = jax.jit(lambda x: replay(lambda: 1 - jnp.exp(-x), _CancellationRewriter()))
    return bool(rewritten(1e-30) > 0)


def without_cancellation(
    fn: Callable[..., Tree], *states: PyTree, smallest: MinimumFunction
) -> Tree:
    """Evaluate `fn(*states)` with the stable formulas that this module lists.

    `smallest` is called in place of each unmarked minimum that depends on the states, as
    `_minima` describes.
    """
    # With jit off, a user is looking at the values inside, and tracing would hide them.
    if not _can_rewrite_formulas() or jax.config.jax_disable_jit:  # pyright: ignore
        return fn(*states)

    closed, shapes = jax.make_jaxpr(lambda *x: fn(*x), return_shape=True)(*states)
    args = jax.tree.leaves(states)
    if has_unmarked_minima(closed):
        with_marks = partial(replace_minima, closed, is_state=[True] * len(args), minimum=smallest)
        closed = jax.make_jaxpr(with_marks)(args)
    outputs = interpret(closed, args, _CancellationRewriter())
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
