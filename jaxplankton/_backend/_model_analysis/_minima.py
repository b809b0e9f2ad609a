"""Finding the minima in a model's equations that depend on the state, and replacing them.

The analyses know a switch between limiting resources by the marked call of `jaxplankton.minimum`.
A model may use `jnp.minimum` or `jnp.min` instead, and this module lets the caller put a marked
call in the place of each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from .._jaxpr import bind, call_label, interpret, nested_equations, unique_variables
from ._data_flow import dependent_variables

# Called as `minimum(a, b)`, or as `minimum(rows, axis=0)`.
MinimumFunction = Callable[..., Array]

_MINIMUM_PRIMITIVES = ("min", "reduce_min")
# All that a marked minimum can hold, before or after a `vmap`.
_PRIMITIVES_IN_MARKED_MINIMUM = (
    *_MINIMUM_PRIMITIVES,
    "jit",
    "broadcast_in_dim",
    "transpose",
    "convert_element_type",
)


def _rearranges_axes(eqn: core.JaxprEqn) -> bool:
    """Whether it does more with axes than to broadcast as NumPy does, or to reduce the first."""
    if eqn.primitive.name == "broadcast_in_dim":
        operand_axes = eqn.params["broadcast_dimensions"]
        rank = len(eqn.params["shape"])
        return tuple(operand_axes) != tuple(range(rank - len(operand_axes), rank))
    return eqn.primitive.name == "transpose" or eqn.params.get("axes", (0,)) != (0,)


def _has_stale_mark(eqn: core.JaxprEqn) -> bool:
    """Whether it is a marked minimum whose arguments a `vmap` has given axes of their own.

    Those arguments no longer say what is compared with what, so the call is opened and the minima
    within it are marked afresh.
    """
    if not call_label(eqn):
        return False
    inner = list(nested_equations([eqn]))
    is_minimum = all(x.primitive.name in _PRIMITIVES_IN_MARKED_MINIMUM for x in inner)
    return is_minimum and any(map(_rearranges_axes, inner))


def _has_valid_mark(eqn: core.JaxprEqn) -> bool:
    return bool(call_label(eqn)) and not _has_stale_mark(eqn)


def _is_real_minimum(eqn: core.JaxprEqn) -> bool:
    """One of integers does not count, so that a call such as `jnp.interp` stays whole."""
    if eqn.primitive.name not in _MINIMUM_PRIMITIVES:
        return False
    return cast(Any, eqn.outvars[0].aval).dtype.kind == "f"


def has_unmarked_minima(closed: core.ClosedJaxpr) -> bool:
    unmarked = (eqn for eqn in closed.eqns if not _has_valid_mark(eqn))
    return any(map(_is_real_minimum, nested_equations(unmarked)))


def replace_minima(
    closed: core.ClosedJaxpr,
    args: Sequence[Array],
    is_state: Sequence[bool],
    minimum: MinimumFunction,
) -> list[Array]:
    """Evaluate a jaxpr, with `minimum` for each minimum of real numbers that depend on the state.

    `is_state` says which of the arguments depend on the state. A minimum that is already marked,
    or that is inside a loop, a branch or a custom derivative, stays as it is.
    """
    pairs = zip(closed.jaxpr.invars, is_state, strict=True)
    from_state = dependent_variables(closed.jaxpr, (var for var, flag in pairs if flag))

    def rule(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
        name = eqn.primitive.name
        if _has_valid_mark(eqn):
            return bind(eqn, inputs)
        input_is_state = [not from_state.isdisjoint(unique_variables([x])) for x in eqn.invars]
        if not any(input_is_state) and not any(map(_has_stale_mark, nested_equations([eqn]))):
            return bind(eqn, inputs)

        if name == "jit" and has_unmarked_minima(eqn.params["jaxpr"]):
            return replace_minima(eqn.params["jaxpr"], inputs, input_is_state, minimum)
        if not _is_real_minimum(eqn):
            return bind(eqn, inputs)
        if name == "min":
            return [minimum(*inputs)]

        axes = eqn.params["axes"]
        shape = cast(Any, eqn.outvars[0].aval).shape
        rows = jnp.moveaxis(inputs[0], axes, range(len(axes))).reshape(-1, *shape)
        return [minimum(rows, axis=0)]

    return interpret(closed, args, rule)
