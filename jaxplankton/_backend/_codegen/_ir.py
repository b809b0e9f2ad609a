"""The intermediate representation (IR) from which a kernel is generated.

It is a jaxpr with all its calls inlined, so that only loops and branches nest. Like a jaxpr, it is
in static single assignment form: each value is defined once, and never changes.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from ..._core import is_traced
from .._jaxpr import called_jaxpr
from ._expansions import find_expansion

Shape = tuple[int, ...]

_MAX_SHORT_AXIS = 24
_MAX_SHORT_SIZE = 64
# Once derivatives are taken, and for one member, these return their inputs.
_IDENTITY_PRIMITIVES = frozenset(
    """
    copy name nonbatchable nondifferentiable nondifferentiable_backward nontraceable
    optimization_barrier pvary reshard sharding_constraint stage stop_gradient
    """.split()  # noqa: SIM905
)


class UntranslatableError(Exception):
    """The program has no kernel. The message names the operation or the type that is the cause."""


class TooWideError(UntranslatableError):
    """A thread would have too much to do in a step, so that XLA's array operations suit better."""


def is_long(shape: Shape) -> bool:
    """Whether an array of this shape is *long*, and so is held in memory and visited in loops.

    A *short* one is held in registers, and operations on it are unrolled.
    """
    size = math.prod(shape)
    return size > _MAX_SHORT_SIZE or (size > 0 and max(shape, default=0) > _MAX_SHORT_AXIS)


@dataclasses.dataclass(eq=False, slots=True)
class IRValue:
    """An array of the program. It is compared and hashed by identity.

    Attributes:
        shape: Its shape, for one member.
        dtype: The type of its entries.
        constant: Its entries, if it comes from outside the program; otherwise None.
    """

    shape: Shape
    dtype: Any
    constant: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_literal(self) -> bool:
        """Whether it is written into the source. Other constants are arguments of the kernel."""
        return not (self.constant is None or is_long(self.shape) or is_traced(self.constant))


class IROperation(NamedTuple):
    """One application of a primitive.

    Attributes:
        name: JAX's name for the primitive.
        params: Its parameters, as in the jaxpr.
        inputs: The values that it reads, in the order of the jaxpr.
        outputs: The values that it defines.
        functions: The condition and the body of a `while`, the body of a `scan`, the branches of a
            `cond`, or the function by which a scatter combines an old entry with its update.
    """

    name: str
    params: dict[str, Any]
    inputs: list[IRValue]
    outputs: list[IRValue]
    functions: tuple[IRFunction, ...] = ()


class IRFunction(NamedTuple):
    """A list of operations, each of which reads only constants, inputs and earlier outputs."""

    inputs: list[IRValue]
    operations: list[IROperation]
    outputs: list[IRValue]


def _new_value(atom: Any, constant: Any = None) -> IRValue:
    return IRValue(atom.aval.shape, atom.aval.dtype, constant)


def jaxpr_to_ir(closed: core.ClosedJaxpr, with_rules: Container[str]) -> IRFunction:
    """Convert a jaxpr, and those of its loops and branches. Raises `UntranslatableError`.

    `with_rules` names the primitives that can be translated. Any other is expanded, if possible.
    """
    inputs = list(map(_new_value, closed.jaxpr.invars))
    operations: list[IROperation] = []
    outputs = _inline_jaxpr(closed, inputs, operations, with_rules)
    return IRFunction(inputs, operations, outputs)


def _inline_jaxpr(
    closed: core.ClosedJaxpr,
    inputs: Sequence[IRValue],
    operations: list[IROperation],
    with_rules: Container[str],
) -> list[IRValue]:
    """Append the operations of a call with these inputs, and return its results."""
    jaxpr = closed.jaxpr
    environment = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, constant in zip(jaxpr.constvars, closed.consts, strict=True):
        environment[var] = _new_value(var, constant)

    def read(atom: Any) -> IRValue:
        if isinstance(atom, core.Literal):
            return _new_value(atom, np.asarray(atom.val))
        return environment[atom]

    for eqn in jaxpr.eqns:
        results = _append_equation(eqn, list(map(read, eqn.invars)), operations, with_rules)
        environment.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _append_equation(
    eqn: core.JaxprEqn,
    inputs: list[IRValue],
    operations: list[IROperation],
    with_rules: Container[str],
) -> list[IRValue]:
    """Append the operations for one equation, and return its results."""
    name = eqn.primitive.name
    params = eqn.params
    if name in _IDENTITY_PRIMITIVES:
        return inputs

    if name == "cond" and params.get("branches_platforms"):
        return _inline_jaxpr(_cuda_branch(eqn), inputs[1:], operations, with_rules)
    replacement = called_jaxpr(eqn) or find_expansion(eqn, has_rule=name in with_rules)
    if replacement is not None:
        return _inline_jaxpr(replacement, inputs, operations, with_rules)

    functions = tuple(jaxpr_to_ir(nested, with_rules) for nested in _nested_jaxprs(eqn))
    if eqn.effects and not functions:  # A side effect would otherwise be dropped as dead code.
        raise UntranslatableError(name)
    outputs = list(map(_new_value, eqn.outvars))
    operations.append(
        IROperation(name, params, inputs=inputs, outputs=outputs, functions=functions)
    )
    return outputs


def _cuda_branch(eqn: core.JaxprEqn) -> core.ClosedJaxpr:
    """The branch that `lax.platform_dependent` takes on a GPU. None marks its default branch."""
    for i, platforms in enumerate(eqn.params["branches_platforms"]):
        if platforms is None or "cuda" in platforms:
            return eqn.params["branches"][i]
    raise UntranslatableError("platform_dependent")


def _nested_jaxprs(eqn: core.JaxprEqn) -> Sequence[core.ClosedJaxpr]:
    """The jaxprs that become the `functions` of an operation."""
    params = eqn.params
    match eqn.primitive.name:
        case "while":
            return params["cond_jaxpr"], params["body_jaxpr"]
        case "scan":
            return (params["jaxpr"],)
        case "cond":
            return params["branches"]
        case name if name.startswith("scatter") and params.get("update_jaxpr") is not None:
            return (core.ClosedJaxpr(params["update_jaxpr"], params["update_consts"]),)
    return ()
