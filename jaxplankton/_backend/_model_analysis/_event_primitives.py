"""What is known of each primitive: whether it is smooth, continuous, or may jump.

An operation counts as continuous only if it is listed here, or is made of ones that are. Any other
is a possible jump. It is located if `_event_functions` has an event function for it, and is a
*hidden* jump otherwise. Nothing is inferred from the name of a `jit`, which a user chooses.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from ..._core import Flag
from .._jaxpr import (
    CALL_PRIMITIVES,
    bind,
    call_label,
    called_jaxpr,
    interpret,
    mark_calls,
    nested_equations,
    split_scan_inputs,
)

# Each is smooth in its real inputs, wherever it is finite. An index or a predicate is no real
# input, and changes only at an event of the operation that has made it. The pivots of `lu` jump,
# but what is solved with them does not.
_SMOOTH_PRIMITIVES = frozenset(
    """
    acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt
    cholesky complex concatenate conj conv_general_dilated copy cos cosh cumlogsumexp cumprod cumsum
    custom_linear_solve device_put digamma div dot_general dynamic_slice dynamic_update_slice erf
    erf_inv erfc exp exp2 expm1 fft gather igamma igammac imag integer_pow is_finite lgamma log
    log1p logistic lu mul name neg optimization_barrier pad polygamma pow real reduce_prod
    reduce_sum reduce_window_sum regularized_incomplete_beta reshape rev rsqrt scatter scatter-add
    scatter-mul scatter-sub select_n sharding_constraint sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile transpose triangular_solve tridiagonal_solve unstack zeta
    """.split()  # noqa: SIM905
)
# These are continuous, but their slopes jump.
_BENDING_PRIMITIVES = frozenset(
    """
    abs clamp cummax cummin max min nextafter reduce_max reduce_min reduce_window_max
    reduce_window_min scatter-max scatter-min
    """.split()  # noqa: SIM905
)
# These only say which of the equations within them are evaluated.
_ENCLOSING_PRIMITIVES = frozenset({*CALL_PRIMITIVES, "custom_vjp_call", "cond", "scan", "while"})
_MAX_UNROLLED_STEPS = 32


class _ContinuousCall(NamedTuple):
    """The label of a call that compares values, and is known not to jump for that."""

    is_stepwise: bool = False


def declare_continuous(fn: Callable[..., Array]) -> Callable[..., Array]:
    """Mark a function whose branches agree where they meet, so that it counts as no jump."""
    return mark_calls(fn, _ContinuousCall())


def is_declared_continuous(eqn: core.JaxprEqn) -> bool:
    """Whether it is a call of such a function, or the reading of a linear `Driver`."""
    return not getattr(call_label(eqn), "is_stepwise", True)


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def has_real_input(eqn: core.JaxprEqn) -> bool:
    return any(map(_is_real, eqn.invars))


def is_smooth(eqn: core.JaxprEqn) -> bool:
    """Whether an equation is known to be smooth in its real inputs, with all that is within it."""
    name = eqn.primitive.name
    if name in _ENCLOSING_PRIMITIVES:
        return all(map(is_smooth, _enclosed_equations(eqn)))
    if name == "convert_element_type" and _is_real(eqn.outvars[0]):
        return True
    return name in _SMOOTH_PRIMITIVES or not (has_real_input(eqn) and eqn.outvars)


def is_continuous(eqn: core.JaxprEqn) -> bool:
    """Whether an equation is known not to jump, with all that is within it."""
    name = eqn.primitive.name
    if name in _ENCLOSING_PRIMITIVES:
        return all(map(is_continuous, _enclosed_equations(eqn)))
    sorts_keys_alone = name == "sort" and len(eqn.invars) == 1
    return name in _BENDING_PRIMITIVES or sorts_keys_alone or is_smooth(eqn)


def _enclosed_equations(eqn: core.JaxprEqn) -> list[core.JaxprEqn]:
    nested = nested_equations([eqn])
    return [inner for inner in nested if inner.primitive.name not in _ENCLOSING_PRIMITIVES]


def _is_program_of(fn: Callable[..., Array], called: core.ClosedJaxpr) -> bool:
    """Whether a called program is the very one that a function of `jax.numpy` calls."""
    with jax.disable_jit(False):
        traced = jax.make_jaxpr(fn)(*called.in_avals)
    return str(called_jaxpr(traced.eqns[-1])) == str(called)


@functools.lru_cache(maxsize=64)
def _is_program_of_searchsorted(called: core.ClosedJaxpr) -> bool:
    searches = (functools.partial(jnp.searchsorted, side=side) for side in ("left", "right"))
    return any(_is_program_of(search, called) for search in searches)


def is_sorted_search(eqn: core.JaxprEqn) -> bool:
    """Whether it is a call whose program is the very one that `jnp.searchsorted` has."""
    if eqn.primitive.name != "jit" or len(eqn.invars) != 2 or len(eqn.outvars) != 1:
        return False
    table = cast(Any, eqn.invars[0].aval)
    if table.ndim != 1 or _is_real(eqn.outvars[0]):
        return False
    return _is_program_of_searchsorted(eqn.params["jaxpr"])


@functools.lru_cache(maxsize=64)
def _given_ends_of_interp(called: core.ClosedJaxpr) -> tuple[int, ...] | None:
    """The ends of the table at which a call of `jnp.interp` is given a value; None for no call."""
    shapes = [cast(Any, x).shape for x in called.in_avals]
    if len(shapes) < 3 or len(shapes[1]) != 1 or shapes[1] != shapes[2] or any(shapes[3:]):
        return None
    if not any(map(is_sorted_search, called.eqns)):
        return None

    def interpolation(ends: tuple[int, ...], *inputs: Array) -> Array:
        given = dict(zip(ends, inputs[3:], strict=True))
        return jnp.interp(*inputs[:3], left=given.get(0), right=given.get(-1))

    for ends in itertools.combinations((0, -1), len(shapes) - 3):
        if _is_program_of(functools.partial(interpolation, ends), called):
            return ends
    return None


def is_continuous_interpolation(eqn: core.JaxprEqn, input_at: Callable[[int], Any]) -> Flag | bool:
    """Whether it is a `jnp.interp` with no repeated knot, and no jump to its `left` or `right`.

    `input_at` gives the value of an input by its index, or None if that is not known.
    """
    ends = _given_ends_of_interp(eqn.params["jaxpr"]) if eqn.primitive.name == "jit" else None
    knots: Any = None if ends is None else input_at(1)
    if ends is None or np.ndim(knots) != 1:
        return False
    # `jnp.interp` takes knots that are closer than the square of the rounding error to be one.
    least_gap = float(jnp.finfo(cast(Any, eqn.outvars[0].aval).dtype).eps) ** 2
    is_continuous = (knots[1:] > knots[:-1] + least_gap).all()
    for index, end in enumerate(ends, 3):
        table = input_at(2)
        given = input_at(index)
        if np.ndim(table) != 1 or given is None:
            return False
        is_continuous &= table[end] == given
    return is_continuous


def _all_branches(eqn: core.JaxprEqn, index: Array, *operands: Array) -> list[Array]:
    """A `cond` as a selection among the results of all its branches."""

    def results(number: int, branch: core.ClosedJaxpr) -> list[Array]:
        # A branch that is not taken may be NaN, and must send none back in reverse mode.
        inputs = [jnp.where(index == number, x, lax.stop_gradient(x)) for x in operands]
        return interpret(branch, inputs, bind)

    by_branch = map(results, range(len(eqn.params["branches"])), eqn.params["branches"])
    return [lax.select_n(index, *cases) for cases in zip(*by_branch, strict=True)]


def _unrolled(eqn: core.JaxprEqn, *inputs: Array) -> list[Array]:
    """A `scan` as the sequence of its steps."""
    constants, carry, xs = split_scan_inputs(eqn.params, inputs)
    order = -1 if eqn.params["reverse"] else 1
    ys = []
    for step in range(eqn.params["length"])[::order]:
        outputs = interpret(eqn.params["jaxpr"], [*constants, *carry, *(x[step] for x in xs)], bind)
        carry = outputs[: len(carry)]
        ys.append(outputs[len(carry) :])
    return [*carry, *map(jnp.stack, zip(*ys[::order], strict=True))]


def inlined_form(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """A program with the results of a call, a branch or a short loop, and without that primitive.

    It lays open the operations within, so that they can be locked, and drops any custom derivative.
    It is None for any other equation, and for a loop in which nothing can jump.
    """
    name = eqn.primitive.name
    if name == "custom_vjp_call":
        return eqn.params["call_jaxpr"]
    if name == "cond":
        opened = _all_branches
    elif name == "scan" and 0 < eqn.params["length"] <= _MAX_UNROLLED_STEPS:
        if is_continuous(eqn):
            return None
        opened = _unrolled
    else:
        return called_jaxpr(eqn)
    return jax.make_jaxpr(functools.partial(opened, eqn))(*(x.aval for x in eqn.invars))
