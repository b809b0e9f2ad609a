"""Labelling the calls of a function, and finding them again in a jaxpr.

A marked call is a `jit` with a special name. The name is part of the trace, so the call is found
inside a user's own `jit` too, where no Python of ours runs once JAX has cached the trace. This is
how the analyses find each `minimum` and each reading of a driver.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from ..._core import Tree
from ._inspection import nested_equations
from ._interpreter import bind, interpret, replay
from ._tracing import compatibility_check

_LABELS_BY_JIT_NAME: dict[str, Hashable] = {}

# Replaces a marked call: (label, *arguments) -> its one result.
_MarkVisitor = Callable[..., Array]
# Makes the error for a marked call that is out of reach, from the name of the primitive around it.
_MarkErrorFactory = Callable[[str], Exception] | None


@cache
def mark_calls(fn: Callable[..., Array], label: Hashable) -> Callable[..., Array]:
    """Wrap `fn` so that its calls carry this label, by which `replace_marked_calls` finds them."""

    def named(*args: Array) -> Array:
        return fn(*args)

    named.__name__ = f"marked:{label!r}"
    _LABELS_BY_JIT_NAME[named.__name__] = label
    # Without its `jit`, as while a user debugs, the call would leave no mark.
    return jax.disable_jit(False)(jax.jit(named))


def call_label(eqn: core.JaxprEqn) -> Hashable | None:
    """The label of a marked call; None for any other equation."""
    return _LABELS_BY_JIT_NAME.get(eqn.params["name"]) if eqn.primitive.name == "jit" else None


def call_labels(fn: Callable[[], Any], kind: type) -> list[Any]:
    """The distinct labels of this kind on the calls in `fn()`, in loops and branches too."""
    labels = map(call_label, nested_equations(jax.make_jaxpr(lambda: fn())().eqns))
    return list(dict.fromkeys(label for label in labels if isinstance(label, kind)))


def _replace_calls(
    fn: Callable[[], Tree], kind: type, visit: _MarkVisitor, refuse: _MarkErrorFactory
) -> Tree:
    def is_target(eqn: core.JaxprEqn) -> bool:
        return isinstance(call_label(eqn), kind)

    def rule(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
        if is_target(eqn):
            return [visit(call_label(eqn), *inputs)]
        if any(map(is_target, nested_equations([eqn]))):
            if eqn.primitive.name == "jit":
                return interpret(eqn.params["jaxpr"], inputs, rule)
            if refuse is not None:
                raise refuse(eqn.primitive.name)
        return bind(eqn, inputs)

    return replay(fn, rule)


@compatibility_check(
    "`minimum` is taken as jnp.minimum: no border is found, and no limitation reported"
)
def _can_find_marks() -> bool:
    labels = []

    def visit(label: Hashable, x: Array) -> Array:
        labels.append(label)
        return x

    call = jax.jit(lambda x: 2 * mark_calls(jnp.negative, "trial")(x))
    jax.eval_shape(lambda x: _replace_calls(lambda: call(x), str, visit, None), 1.0)
    return labels == ["trial"]


def replace_marked_calls(
    fn: Callable[[], Tree], kind: type, visit: _MarkVisitor, refuse: _MarkErrorFactory = None
) -> Tree:
    """Evaluate `fn()`, with `visit(label, *arguments)` in place of some of its marked calls.

    Args:
        fn: The function to trace.
        kind: The calls that are replaced are those whose label is an instance of this.
        visit: Gives the result of each such call.
        refuse: A call inside a loop, a branch or a custom derivative cannot be replaced. It is
            left as it is, or else raises `refuse(name)` with the name of that primitive.
    """
    return _replace_calls(fn, kind, visit, refuse) if _can_find_marks() else fn()
