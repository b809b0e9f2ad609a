"""Dependence analysis: which values of a jaxpr differ between the members of a batch.

A value is *batched* if it depends on a batched input. All others are common to the members, and
are computed and stored only once. This is a forward data-flow analysis, done by interpreting the
jaxpr on flags. For a loop it iterates to a fixed point, since a carried value that starts out
common may become batched in a later pass.

Source: the batching rule of JAX's `while_loop`, which finds the same fixed point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend import core
from jaxtyping import Array, PyTree

from ..._core import Scalar
from .._jaxpr import (
    ELEMENTWISE_PRIMITIVES,
    bind,
    called_jaxpr,
    interpret,
    split_scan_inputs,
    split_while_inputs,
)

# For each of some values, whether it is batched.
BatchFlags = tuple[bool, ...]


class BatchedArray(NamedTuple):
    """A value that differs between the members. The last axis of `array` goes over the members."""

    array: Any


_ANY_BATCHED_ARRAY = BatchedArray(None)


def batch_flags(values: Sequence[Any]) -> BatchFlags:
    return tuple(isinstance(value, BatchedArray) for value in values)


def _abstract_values(flags: BatchFlags) -> list[Any]:
    """Values that show the interpreter nothing but whether they are batched."""
    return [_ANY_BATCHED_ARRAY if is_batched else None for is_batched in flags]


class BatchDependenceAnalysis:
    """Finds which outputs are batched, given which inputs are, and memoises its answers."""

    def __init__(self) -> None:
        # Each jaxpr or equation is stored beside its answer, so that its id is not reused.
        self._memo: dict[tuple[int, BatchFlags], tuple[object, BatchFlags]] = {}

    def _memoise(
        self, subject: object, flags: BatchFlags, compute: Callable[[], BatchFlags]
    ) -> BatchFlags:
        key = (id(subject), flags)
        if key not in self._memo:
            self._memo[key] = (subject, compute())
        _, output_flags = self._memo[key]
        return output_flags

    def jaxpr_outputs(self, closed: core.ClosedJaxpr, flags: BatchFlags) -> BatchFlags:
        """Which outputs of a jaxpr are batched."""

        def rule(eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
            return _abstract_values(self.equation_outputs(eqn, batch_flags(inputs)))

        def compute() -> BatchFlags:
            return batch_flags(interpret(closed, _abstract_values(flags), rule))

        return self._memoise(closed.jaxpr, flags, compute)

    def _loop_fixed_point(
        self, body: core.ClosedJaxpr, constants: BatchFlags, carry: BatchFlags, xs: BatchFlags = ()
    ) -> BatchFlags:
        """Which outputs of a loop's body are batched, once the flags of its carry stop changing."""
        while True:
            outputs = self.jaxpr_outputs(body, (*constants, *carry, *xs))
            # The leading outputs are the new carry, and a value that is batched once stays so.
            widened = tuple(map(max, carry, outputs))
            if widened == carry:
                return *carry, *outputs[len(carry) :]
            carry = widened

    def equation_outputs(self, eqn: core.JaxprEqn, flags: BatchFlags) -> BatchFlags:
        """Which outputs of an equation are batched."""
        name = eqn.primitive.name
        params = eqn.params
        num_outputs = len(eqn.outvars)
        if not num_outputs:  # a side effect, which may have no batching rule
            return ()
        if not any(flags) or name in ELEMENTWISE_PRIMITIVES or name in ("split", "unstack"):
            return (any(flags),) * num_outputs

        if name == "scan":
            return self._loop_fixed_point(params["jaxpr"], *split_scan_inputs(params, flags))
        if name == "while":
            loop = split_while_inputs(params, flags)
            carry = self._loop_fixed_point(params["body_jaxpr"], loop.body_constants, loop.carry)
            return (True,) * num_outputs if self.has_batched_condition(eqn, flags, carry) else carry
        if name == "cond":
            by_branch = [self.jaxpr_outputs(branch, flags[1:]) for branch in params["branches"]]
            index_is_batched = flags[0]
            return tuple(index_is_batched or any(output) for output in zip(*by_branch, strict=True))

        called = inlinable_jaxpr(eqn)
        if called is not None:
            return self.jaxpr_outputs(called, flags)
        if eqn.primitive.multiple_results or name.startswith("unvmap"):
            return self._memoise(eqn, flags, partial(_batched_outputs_under_vmap, eqn, flags))
        return (True,)

    def has_batched_condition(
        self, loop: core.JaxprEqn, flags: BatchFlags, carry: BatchFlags
    ) -> bool:
        """Whether the members may leave a `while` after different numbers of passes.

        `flags` are those of the loop's inputs, and `carry` those of its carry at the fixed point.
        """
        constants = split_while_inputs(loop.params, flags).cond_constants
        return self.jaxpr_outputs(loop.params["cond_jaxpr"], (*constants, *carry))[0]


def inlinable_jaxpr(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The function that an equation calls, unless the call has a batching rule of its own."""
    return None if eqn.primitive.name == "custom_vmap_call" else called_jaxpr(eqn)


def _batched_outputs_under_vmap(eqn: core.JaxprEqn, flags: BatchFlags) -> BatchFlags:
    """Which outputs JAX's own rule batches, found by abstract evaluation for two members."""
    output_flags = [False] * len(eqn.outvars)

    @custom_vmap
    def probe(outputs: list[Array]) -> None:
        return None

    @probe.def_vmap
    def _(size: int, batched: list[list[bool]], outputs: list[Array]) -> tuple[None, None]:
        output_flags[:] = batched[0]
        return None, None

    avals: list[Any] = [atom.aval for atom in eqn.invars]
    shapes = [
        jax.ShapeDtypeStruct((2, *aval.shape) if is_batched else aval.shape, aval.dtype)
        for aval, is_batched in zip(avals, flags, strict=True)
    ]
    in_axes = tuple(0 if is_batched else None for is_batched in flags)
    jax.eval_shape(jax.vmap(lambda *inputs: probe(bind(eqn, inputs)), in_axes), *shapes)
    return tuple(output_flags)


def trace_one_member(fn: Callable[[Any], PyTree], members: PyTree) -> tuple[core.ClosedJaxpr, Any]:
    """The jaxpr of `fn` for one row of the arrays in `members`, and the shapes of its results."""
    member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), members)
    return jax.make_jaxpr(lambda x: fn(x), return_shape=True)(member)


def depends_on_argument(fn: Callable[[Scalar], PyTree]) -> bool:
    """Whether any output of `fn` is computed from its argument.

    This needs only JAX's public interface: `vmap` tracks what a batched input reaches, and refuses
    `out_axes=None` for such an output.
    """
    traced_once = jax.jit(fn)
    # The errors of `fn` itself are raised here, where they cannot be taken for that refusal.
    jax.eval_shape(jax.vmap(traced_once), np.ones(2))
    try:
        jax.eval_shape(jax.vmap(traced_once, out_axes=None), np.ones(2))
    except ValueError:
        return True
    return False
