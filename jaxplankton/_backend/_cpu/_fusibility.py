"""What a fused loop can hold, and how the other operations in a loop are made to fit.

A unit can hold plain operations of XLA's, but no call to a library or to the runtime. One that it
cannot hold ends the compilation, or the process; one that is left out leaves its whole loop
unfused, and a step then takes some 30 times as long. So, within a loop, an equation is:

1. kept, if its primitive is one of XLA's plain operations;
2. expanded, if it is a small case of what XLA leaves to a library;
3. kept, if JAX lowers it to plain operations alone;
4. decomposed, if JAX does so for a platform without libraries.

Otherwise the loop stays as it is. No primitive is thus taken to be safe, or slow, for its name
being unknown.

Source: XLA's `small_while_loop_hoisting_pass.cc`, which forms such units of very small loops, and
names the operations that they cannot hold.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, cast

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .._expansions import (
    decomposition,
    hlo_of,
    is_library_call,
    replace_within_loops,
    small_expansion,
)
from .._jaxpr import CALL_PRIMITIVES, compatibility_check

# XLA hands a reduction of more entries than this to a library, which a unit cannot call.
_MAX_REDUCTION_SIZE = 2048
# These need not be lowered to find out, which would take some milliseconds for each.
_PLAIN_PRIMITIVES = frozenset(CALL_PRIMITIVES) | frozenset(
    """
    abs add add_any and argmax argmin atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    concatenate cond convert_element_type copy cos div dynamic_slice dynamic_update_slice empty eq
    exp expm1 floor gather ge gt integer_pow iota is_finite le le_to log log1p logistic lt lt_to max
    min mul ne neg nextafter nonbatchable not optimization_barrier or pad pow rem reshape rev round
    rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split
    sqrt square squeeze stack stop_gradient sub tan tanh threefry2x32 transpose unstack while xor
    """.split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
    "reduce_xor": lax.bitwise_xor,
}
# A reduction that is large only for its lanes is written out, if its axes sum to at most this.
_MAX_WRITTEN_TERMS = 64
_PLAIN_HLO_OPCODES = frozenset(
    """
    abs acos acosh add and asin asinh atan2 atanh bitcast-convert broadcast call cbrt ceil clamp
    compare complex concatenate conditional constant convert copy cosh cosine count-leading-zeros
    divide dynamic-slice dynamic-update-slice erf exp2 exponential exponential-minus-one floor fma
    gather get-tuple-element imag iota is-finite log log-plus-one log2 logistic maximum minimum
    multiply negate not opt-barrier or pad parameter popcnt power real reduce reduce-precision
    remainder reshape reverse round-nearest-afz round-nearest-even rsqrt select shift-left
    shift-right-arithmetic shift-right-logical sign sine sinh slice sqrt subtract tan tanh transpose
    tuple while xor
    """.split()  # noqa: SIM905
)


def _is_plain(eqn: core.JaxprEqn) -> bool:
    """Whether it is one of XLA's plain operations, whatever the equations within it are."""
    name = eqn.primitive.name
    if name in _REDUCTIONS:
        return all(getattr(atom.aval, "size", 0) <= _MAX_REDUCTION_SIZE for atom in eqn.invars)
    if name.startswith("scatter"):
        # With a single index, as `vmap` leaves it, XLA turns it back into the update of a slice.
        return getattr(eqn.invars[1].aval, "ndim", 0) == 1
    return name in _PLAIN_PRIMITIVES


def _hlo_is_plain(hlo: str | None) -> bool:
    if hlo is None:
        return False
    # Random keys carry notes of their sharding, in the form of calls, which XLA removes.
    hlo = re.sub(r'.*custom_call_target="Sharding".*', "", hlo)
    # An instruction reads `name = type opcode(operands)`.
    opcodes = set(re.findall(r" = .*? ([a-z][\w-]*)\(", hlo))
    shapes = re.findall(r"\w\[([\d,]+)\]", hlo)
    largest = max((math.prod(map(int, shape.split(","))) for shape in shapes), default=1)
    may_reduce_many = "reduce" in opcodes and largest > _MAX_REDUCTION_SIZE
    return bool(opcodes) and opcodes <= _PLAIN_HLO_OPCODES and not may_reduce_many


@compatibility_check("a less common function, such as arcsinh, may slow a run many times")
def _can_read_hlo() -> bool:
    def is_plain(fn: Callable[..., object]) -> bool:
        (eqn,) = jax.make_jaxpr(fn)(np.ones(3, np.float32)).eqns
        return _hlo_is_plain(hlo_of(eqn))

    return is_plain(lax.neg) and not is_plain(lax.sort)


def _is_known_to_be_unfit(eqn: core.JaxprEqn) -> bool:
    """For an equation that is not plain: whether lowering it would only waste time."""
    return eqn.primitive.name in _REDUCTIONS or is_library_call(eqn)


def _lowers_to_plain(eqn: core.JaxprEqn) -> bool:
    return not _is_known_to_be_unfit(eqn) and _can_read_hlo() and _hlo_is_plain(hlo_of(eqn))


def _inner_equations(eqn: core.JaxprEqn) -> list[core.JaxprEqn]:
    return [inner for jaxpr in core.jaxprs_in_params(eqn.params) for inner in jaxpr.eqns]


def is_fusible(eqn: core.JaxprEqn, *, is_in_loop: bool = False) -> bool:
    """Whether a unit can hold this equation as it is, and all those within it.

    Outside loops nothing is gained by a unit, so there only what is plain is taken into one.
    """
    if not _is_plain(eqn):
        return is_in_loop and _lowers_to_plain(eqn)
    is_in_loop = is_in_loop or eqn.primitive.name in ("scan", "while")
    return all(is_fusible(inner, is_in_loop=is_in_loop) for inner in _inner_equations(eqn))


def _written_out(eqn: core.JaxprEqn, array: Array) -> list[Array]:
    """A reduction as elementwise operations on slices, one axis after another."""
    for axis in sorted(eqn.params["axes"], reverse=True):
        terms = (lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis]))
        array = reduce(_REDUCTIONS[eqn.primitive.name], terms)
    return [array]


def _find_replacement(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """What a unit would hold in place of an equation; None to keep it."""
    if _is_plain(eqn):
        return None
    if eqn.primitive.name in _REDUCTIONS:
        aval = eqn.invars[0].aval
        terms = sum(cast(Any, aval).shape[axis] for axis in eqn.params["axes"])
        is_short = terms <= _MAX_WRITTEN_TERMS
        return jax.make_jaxpr(partial(_written_out, eqn))(aval) if is_short else None
    if (expanded := small_expansion(eqn)) is not None:
        return expanded
    return None if _is_known_to_be_unfit(eqn) or _lowers_to_plain(eqn) else decomposition(eqn)


def expand_for_fusion(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Replace what keeps a loop from being fused, in each loop where all of that can be replaced.

    In any other loop a library's one call is quicker than the many operations that replace it.
    """
    replacement = cache(_find_replacement)

    @cache
    def can_be_made_fusible(eqn: core.JaxprEqn) -> bool:
        if _is_plain(eqn):
            return all(map(can_be_made_fusible, _inner_equations(eqn)))
        if (replaced := replacement(eqn)) is not None:
            return all(map(can_be_made_fusible, replaced.eqns))
        return _lowers_to_plain(eqn)

    return replace_within_loops(closed, replacement, can_be_made_fusible)
