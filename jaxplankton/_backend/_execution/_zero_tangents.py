"""Forward mode in which an input that does not move adds nothing, whatever its partial derivative.

A Jacobian-vector product multiplies each partial derivative by a tangent. Along one input the
tangents of all others are zero, but 0 * NaN and 0 * inf are NaN. So one partial derivative that
does not exist, as that of x^n in n for a negative x, would spoil the derivatives in every input.
Reverse mode keeps them apart, and a gradient must not depend on the mode in which it is taken.

This pass finds the products of a tangent and a partial derivative in a traced JVP, and makes them
zero where the tangent is. It leaves out those in which a loop's state has met only arithmetic, as
most of a step's products are: they are finite unless the run has failed. The pass is this library's
own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .._jaxpr import (
    CALL_PRIMITIVES,
    bind,
    called_jaxpr,
    compatibility_check,
    interpret,
    split_scan_inputs,
    split_while_inputs,
)

# Arithmetic, rearrangement and bounded functions. Any other primitive may have a singular slope.
_REGULAR_PRIMITIVES = frozenset(
    """
    abs add add_any atan broadcast_in_dim ceil clamp concatenate convert_element_type copy cos
    cumsum div dot_general dynamic_slice dynamic_update_slice floor gather integer_pow iota logistic
    max min mul neg nextafter nonbatchable optimization_barrier pad reduce_max reduce_min reduce_sum
    rem reshape rev round scatter scatter-add select_n sign sin slice split square squeeze stack
    stop_gradient sub tanh transpose unstack
    """.split()  # noqa: SIM905
)


class _Provenance(NamedTuple):
    """What a value has been computed from.

    Attributes:
        is_tangent: From the tangents of the inputs.
        is_carried: From what a loop carries, or goes along.
        may_be_singular: From a carried value, by a primitive that is not known to be regular.
    """

    is_tangent: bool = False
    is_carried: bool = False
    may_be_singular: bool = False


_Provenances = tuple[_Provenance, ...]


def _join(*provenances: _Provenance) -> _Provenance:
    return _Provenance(*map(any, zip(*provenances, strict=True)))


def _as_carried(provenances: Sequence[_Provenance]) -> _Provenances:
    return tuple(_Provenance(x.is_tangent, is_carried=True) for x in provenances)


def _is_real(atom: Any) -> bool:
    return getattr(getattr(atom.aval, "dtype", None), "kind", None) == "f"


def _guarded_factor(name: str, tangent: Array, factor: Array) -> Array:
    """The factor of a "mul" or the divisor of a "div", or 1 where it would turn a zero to NaN.

    Any other value is kept, and so are its derivatives.
    """
    is_harmless = lax.is_finite(factor) if name == "mul" else lax.abs(factor) > 0
    is_kept = lax.bitwise_or(tangent != 0, is_harmless)
    factor = jnp.broadcast_to(factor, is_kept.shape)
    return lax.select(is_kept, factor, lax.full_like(factor, 1))


@lru_cache(maxsize=256)
def _guarded_call(name: str, tangent_type: Any, factor_type: Any) -> core.JaxprEqn:
    """An equation that calls the guarded form of "mul" or "div", on inputs of these types."""

    def guarded(tangent: Array, factor: Array) -> Array:
        return getattr(lax, name)(tangent, _guarded_factor(name, tangent, factor))

    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(jax.jit(guarded))(tangent_type, factor_type).eqns
    return call


def _is_at_risk(tangent: _Provenance, factor: _Provenance) -> bool:
    """Whether their product may carry NaN to inputs that reverse mode would keep it from."""
    if not tangent.is_tangent or factor.is_tangent:
        return False
    if factor.is_carried:
        return factor.may_be_singular
    # A constant that is not finite, times the state's tangent, spoils all inputs in either mode.
    return not tangent.is_carried


def _guard_product(eqn: core.JaxprEqn, inputs: _Provenances) -> core.JaxprEqn:
    """A "mul" or a "div", with a guard if it needs one."""
    name = eqn.primitive.name
    order = slice(None, None, -1 if name == "mul" and inputs[1].is_tangent else 1)
    atoms: list[Any] = list(eqn.invars[order])
    tangent, factor = atoms
    is_real = _is_real(factor) and tangent.aval.dtype == factor.aval.dtype
    if isinstance(factor, core.Literal) or not (is_real and _is_at_risk(*inputs[order])):
        return eqn
    call = _guarded_call(name, tangent.aval, factor.aval)
    return call.replace(invars=atoms, outvars=eqn.outvars)


class _TangentGuard:
    """Rewrites a jaxpr by a forward data-flow analysis, with a fixed point for each loop."""

    def __init__(self) -> None:
        # The original is stored beside its answer, so that its id is not reused.
        self._memo: dict[tuple[int, _Provenances], tuple[object, Any, _Provenances]] = {}

    def rewrite(self, closed: Any, inputs: _Provenances) -> tuple[Any, _Provenances]:
        """The jaxpr with its guards, open or closed as it came; and its outputs' provenance."""
        key = (id(closed), inputs)
        if key not in self._memo:
            self._memo[key] = (closed, *self._rewrite_anew(closed, inputs))
        return self._memo[key][1:]

    def _rewrite_anew(self, closed: Any, inputs: _Provenances) -> tuple[Any, _Provenances]:
        is_closed = isinstance(closed, core.ClosedJaxpr)
        jaxpr = closed.jaxpr if is_closed else closed
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> _Provenance:
            is_constant = isinstance(atom, core.Literal) or atom not in known
            return _Provenance() if is_constant else known[atom]

        eqns = []
        for eqn in jaxpr.eqns:
            rewritten, outputs = self._rewrite_equation(eqn, tuple(map(read, eqn.invars)))
            eqns.append(rewritten)
            for var, output in zip(eqn.outvars, outputs, strict=True):
                known[var] = output if _is_real(var) else _Provenance(is_carried=output.is_carried)

        outputs = tuple(map(read, jaxpr.outvars))
        if all(new is old for new, old in zip(eqns, jaxpr.eqns, strict=True)):
            return closed, outputs
        guarded = jaxpr.replace(eqns=eqns)
        return core.ClosedJaxpr(guarded, closed.consts) if is_closed else guarded, outputs

    def _rewrite_loop_body(
        self, body: Any, constants: _Provenances, carry: _Provenances, xs: _Provenances = ()
    ) -> tuple[Any, _Provenances]:
        carry = _as_carried(carry)
        while True:
            rewritten, outputs = self.rewrite(body, (*constants, *carry, *_as_carried(xs)))
            widened = _as_carried(list(map(_join, carry, outputs)))
            if widened == carry:
                return rewritten, (*carry, *_as_carried(outputs[len(carry) :]))
            carry = widened

    def _rewrite_equation(
        self, eqn: core.JaxprEqn, inputs: _Provenances
    ) -> tuple[core.JaxprEqn, _Provenances]:
        name = eqn.primitive.name
        params = eqn.params
        if called_jaxpr(eqn) is not None:
            key = CALL_PRIMITIVES[name]
            rewritten, outputs = self.rewrite(params[key], inputs)
        elif name == "scan":
            key = "jaxpr"
            loop_inputs = split_scan_inputs(params, inputs)
            rewritten, outputs = self._rewrite_loop_body(params[key], *loop_inputs)
        elif name == "while":
            key = "body_jaxpr"
            _, constants, carry = split_while_inputs(params, inputs)
            rewritten, outputs = self._rewrite_loop_body(params[key], constants, carry)
        elif name == "cond":
            key = "branches"
            branches = [self.rewrite(branch, inputs[1:]) for branch in params[key]]
            rewritten, by_branch = zip(*branches, strict=True)
            outputs = tuple(map(_join, *by_branch))
        else:
            joined = _join(*inputs)
            is_function_of_state = joined.is_carried and name not in _REGULAR_PRIMITIVES
            output = _join(joined, _Provenance(may_be_singular=is_function_of_state))
            guarded = _guard_product(eqn, inputs) if name in ("mul", "div") else eqn
            return guarded, (output,) * len(eqn.outvars)

        is_unchanged = rewritten is params[key]
        return eqn if is_unchanged else eqn.replace(params=params | {key: rewritten}), outputs


def _guarded_jvp(
    jvp: Callable[..., Sequence[Array]], primals: Sequence[Array], tangents: Sequence[Array]
) -> list[Array]:
    closed = jax.make_jaxpr(jvp)(*primals, *tangents)
    inputs = (_Provenance(),) * len(primals) + (_Provenance(is_tangent=True),) * len(tangents)
    guarded, _ = _TangentGuard().rewrite(closed, inputs)
    return interpret(guarded, [*primals, *tangents], bind)


@compatibility_check("gradients are taken in reverse mode, which is several times slower")
def can_guard_tangents() -> bool:
    """Whether the slope of a square root, within a loop, gets a guard."""

    def total(x: Array, y: Array) -> list[Array]:
        return [lax.scan(lambda sum_, _: (sum_ + x * jnp.sqrt(y), None), x, length=2)[0]]

    def jvp(*args: Array) -> list[Array]:
        return jax.jvp(total, args[:2], args[2:])[1]

    arguments = list(np.array([1, 0, 1, 0], np.float32))
    guarded = jax.make_jaxpr(partial(_guarded_jvp, jvp))(arguments[:2], arguments[2:])
    return "is_finite" in str(guarded)


def call_with_guarded_tangents(
    jvp: Callable[..., Sequence[Array]], primals: Sequence[Array], tangents: Sequence[Array]
) -> Sequence[Array]:
    """Compute `jvp(*primals, *tangents)`, where a tangent of zero annuls any partial derivative."""
    if can_guard_tangents():
        return _guarded_jvp(jvp, primals, tangents)
    return jvp(*primals, *tangents)
