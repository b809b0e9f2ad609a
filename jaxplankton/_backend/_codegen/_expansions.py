"""The expansions that only a kernel needs, and the choice of an expansion for an equation."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, UInt32

from .._expansions import decomposition, expansion
from .._jaxpr import RUN_PRIMITIVE, bind, interpret, split_while_inputs

_THREEFRY_PARITY = np.uint32(0x1BD11BDA)
_THREEFRY_ODD_ROTATIONS = (13, 15, 26, 6)
_THREEFRY_EVEN_ROTATIONS = (17, 29, 16, 24)
# Primitives of equinox and this package, whose own implementations can be traced.
_TRACEABLE_PRIMITIVES = frozenset(
    {
        RUN_PRIMITIVE,
        "maybe_set",
        "select_if_vmap",
        "unvmap_all",
        "unvmap_any",
        "unvmap_max",
        "vprim",
    }
)


def _threefry(*words: UInt32[Array, "..."]) -> list[Array]:
    """The Threefry-2x32 hash of two words of key and two of counter, in five groups of four rounds.

    Source: Salmon et al. (2011), with the constants of JAX's own implementation.
    """
    first_key, second_key, a, b = jnp.broadcast_arrays(*words)
    keys = (first_key, second_key, first_key ^ second_key ^ _THREEFRY_PARITY)
    a = a + keys[0]
    b = b + keys[1]
    for group in range(1, 6):
        rotations = _THREEFRY_ODD_ROTATIONS if group % 2 else _THREEFRY_EVEN_ROTATIONS
        for bits in rotations:
            a = a + b
            b = (b << np.uint32(bits) | b >> np.uint32(32 - bits)) ^ a
        a = a + keys[group % 3]
        b = b + keys[(group + 1) % 3] + np.uint32(group)
    return [a, b]


def _horner(x: Array, *coefficients: Array, **_: Any) -> Array:
    """Evaluate a polynomial by Horner's rule. The constant term comes first."""
    *lower_coefficients, total = jnp.broadcast_arrays(x, *coefficients)[1:]
    for coefficient in reversed(lower_coefficients):
        total = total * x + coefficient
    return total


def _batched_while(
    *inputs: Array, cond_jaxpr: core.ClosedJaxpr, body_jaxpr: core.ClosedJaxpr, **params: Any
) -> list[Array]:
    """A `while` with a condition for each row, as `vmap` leaves it. Finished rows stay fixed."""
    loop = split_while_inputs(params, inputs)

    def unfinished_rows(carry: list[Array]) -> Array:
        return interpret(cond_jaxpr, [*loop.cond_constants, *carry], bind)[0]

    def body(carry: list[Array]) -> list[Array]:
        is_unfinished = unfinished_rows(carry)

        def keep_finished(new: Array, old: Array) -> Array:
            mask = jnp.expand_dims(is_unfinished, range(is_unfinished.ndim, new.ndim))
            return jnp.where(mask, new, old)

        updated = interpret(body_jaxpr, [*loop.body_constants, *carry], bind)
        return [keep_finished(new, old) for new, old in zip(updated, carry, strict=True)]

    return lax.while_loop(lambda carry: unfinished_rows(carry).any(), body, list(loop.carry))


_KERNEL_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _horner,
    "threefry2x32": _threefry,
}


def _kernel_expansion(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    name = eqn.primitive.name
    if name in _TRACEABLE_PRIMITIVES:
        return eqn.primitive.impl
    if name == "while" and eqn.params["cond_jaxpr"].out_avals[0].shape:
        return _batched_while
    return _KERNEL_EXPANSIONS.get(name)


def find_expansion(eqn: core.JaxprEqn, *, has_rule: bool) -> core.ClosedJaxpr | None:
    """The program to translate in place of an equation; None if there is none, or no need."""
    if (function := _kernel_expansion(eqn)) is not None:
        return jax.make_jaxpr(partial(function, **eqn.params))(*(x.aval for x in eqn.invars))
    return None if has_rule else expansion(eqn) or decomposition(eqn)
