"""Questions about the equations of a jaxpr: their kinds, their nesting and their variables.

An *equation* applies one primitive. Its inputs are *atoms*, which are variables or literals. JAX
does not promise the names or the parameters of its primitives, so the callers of these functions
first pass a `compatibility_check`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

from jax.extend import core

# The primitives that only call a function, and the parameter that holds its jaxpr.
CALL_PRIMITIVES = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}

RUN_PRIMITIVE = "isolated"  # the one that `call_as_primitive` binds

ELEMENTWISE_PRIMITIVES = frozenset(
    """
    abs acos add add_any and asin atan atan2 cbrt ceil clamp convert_element_type copy cos cosh div
    eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le le_to log log1p logistic
    lt lt_to max min mul ne neg nextafter not or pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh
    xor
    """.split()  # noqa: SIM905
)


class ScanInputs(NamedTuple):
    """The inputs of a `scan` by role. The loop goes along the first axis of each of the `xs`."""

    constants: tuple[Any, ...]
    carry: tuple[Any, ...]
    xs: tuple[Any, ...]


class WhileInputs(NamedTuple):
    """The inputs of a `while` by role."""

    cond_constants: tuple[Any, ...]
    body_constants: tuple[Any, ...]
    carry: tuple[Any, ...]


def _split_in_three(items: Sequence[Any], first: int, second: int) -> tuple[tuple[Any, ...], ...]:
    items = tuple(items)
    return items[:first], items[first : first + second], items[first + second :]


def split_scan_inputs(params: Mapping[str, Any], inputs: Sequence[Any]) -> ScanInputs:
    """Divide the inputs of a `scan` with these parameters, or any items that stand for them."""
    if "num_consts" in params:
        num_constants = params["num_consts"]
        num_carry = params["num_carry"]
    else:  # JAX 0.12
        num_constants, num_carry, _ = map(len, params["ft_in"].unpack())
    return ScanInputs(*_split_in_three(inputs, num_constants, num_carry))


def split_while_inputs(params: Mapping[str, Any], inputs: Sequence[Any]) -> WhileInputs:
    """Divide the inputs of a `while` with these parameters, or any items that stand for them."""
    return WhileInputs(*_split_in_three(inputs, params["cond_nconsts"], params["body_nconsts"]))


def accesses_whole_row(eqn: core.JaxprEqn) -> bool:
    """Whether a dynamic slice, or the update of one, covers exactly one index of the first axis."""
    window = eqn.outvars[0] if eqn.primitive.name == "dynamic_slice" else eqn.invars[1]
    array_shape = cast(Any, eqn.invars[0].aval).shape
    return cast(Any, window.aval).shape == (1, *array_shape[1:])


def nested_equations(eqns: Iterable[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    """Every equation, including those inside calls, loops and branches."""
    for eqn in eqns:
        yield eqn
        for param in eqn.params.values():
            candidates = param if isinstance(param, tuple) else (param,)
            for candidate in candidates:
                yield from nested_equations(getattr(candidate, "eqns", ()))


def has_loop(eqns: Iterable[core.JaxprEqn]) -> bool:
    """Whether there is a `scan` or a `while` among these equations, at any depth."""
    return any(eqn.primitive.name in ("scan", "while") for eqn in nested_equations(eqns))


def is_time_loop(eqn: core.JaxprEqn) -> bool:
    """Whether it is a `while` that holds another loop, as the loop over chunks of steps does."""
    return eqn.primitive.name == "while" and has_loop(eqn.params["body_jaxpr"].eqns)


def called_jaxpr(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The function that an equation calls; None if it is not one of the `CALL_PRIMITIVES`.

    Inlining that function drops any custom derivative or batching rule of the call.
    """
    key = CALL_PRIMITIVES.get(eqn.primitive.name)
    if key is None:
        return None
    called = eqn.params[key]
    return called if isinstance(called, core.ClosedJaxpr) else core.ClosedJaxpr(called, ())


def unique_variables(atoms: Iterable[Any]) -> list[core.Var]:
    """The variables among these atoms, each once, in the order of their first appearance."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))


class EquationGroup(NamedTuple):
    """Consecutive equations on which a predicate agrees.

    Attributes:
        matches: The predicate's answer for all of them.
        eqns: The equations, in order.
        live_outputs: Their results that a later equation reads, or that the jaxpr returns.
    """

    matches: bool
    eqns: list[core.JaxprEqn]
    live_outputs: list[core.Var]


def group_equations(
    jaxpr: core.Jaxpr, predicate: Callable[[core.JaxprEqn], bool]
) -> Iterator[EquationGroup]:
    """Cut a jaxpr wherever the predicate changes, and find the variables that cross each cut."""
    last_use = {var: i for i, eqn in enumerate(jaxpr.eqns) for var in unique_variables(eqn.invars)}
    last_use |= dict.fromkeys(unique_variables(jaxpr.outvars), len(jaxpr.eqns))

    end = 0
    for matches, group in itertools.groupby(jaxpr.eqns, predicate):
        eqns = list(group)
        end += len(eqns)
        live_outputs = [var for eqn in eqns for var in eqn.outvars if last_use.get(var, -1) >= end]
        yield EquationGroup(matches, eqns, live_outputs)
