"""Replacing equations within loops. Outside them an equation runs once, and is left as it is."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
from jax.extend import core
from jaxtyping import Array

from .._jaxpr import (
    EquationRule,
    bind,
    called_jaxpr,
    interpret,
    is_time_loop,
    nested_equations,
    rewrite_bodies,
)

# Gives the program that replaces an equation, or None to keep the equation.
Replacer = Callable[["core.JaxprEqn"], "core.ClosedJaxpr | None"]


def _apply_within(eqn: core.JaxprEqn, inputs: list[Array], rule: EquationRule) -> list[Array]:
    """Apply a call, a loop or a branch, with this rule for the equations within it."""
    if (called := called_jaxpr(eqn)) is not None:
        return interpret(called, inputs, rule)
    return bind(rewrite_bodies(eqn, partial(interpret, rule=rule)), inputs)


def _is_busy_loop(eqn: core.JaxprEqn) -> bool:
    """Whether it is a loop, other than a `scan` around whole runs, whose own work is negligible."""
    if eqn.primitive.name == "scan":
        return not any(map(is_time_loop, nested_equations([eqn])))
    return eqn.primitive.name == "while"


def replace_within_loops(
    closed: core.ClosedJaxpr,
    replacer: Replacer,
    is_worthwhile: Callable[[core.JaxprEqn], bool] = lambda _: True,
) -> core.ClosedJaxpr:
    """Replace equations throughout each loop that `is_worthwhile`, and within their replacements.

    A jaxpr in which there is nothing to replace is returned as it is.
    """

    def holds_replaceable(eqn: core.JaxprEqn) -> bool:
        return any(replacer(inner) is not None for inner in nested_equations([eqn]))

    def is_chosen_loop(eqn: core.JaxprEqn) -> bool:
        return _is_busy_loop(eqn) and is_worthwhile(eqn) and holds_replaceable(eqn)

    def inside_loop(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
        if (replacement := replacer(eqn)) is not None:
            return interpret(replacement, inputs, inside_loop)
        if holds_replaceable(eqn):
            return _apply_within(eqn, inputs, inside_loop)
        return bind(eqn, inputs)

    def outside_loops(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
        if is_chosen_loop(eqn):
            return inside_loop(eqn, inputs)
        if any(map(is_chosen_loop, nested_equations([eqn]))):
            return _apply_within(eqn, inputs, outside_loops)
        return bind(eqn, inputs)

    if not any(map(is_chosen_loop, nested_equations(closed.eqns))):
        return closed
    return jax.make_jaxpr(lambda *args: interpret(closed, args, outside_loops))(*closed.in_avals)
