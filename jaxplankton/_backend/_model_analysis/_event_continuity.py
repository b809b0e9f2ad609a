"""Proving that a comparison makes no jump, as in `where(x > c, k * (x - c), 0)`.

A comparison of a and b changes on the surface a = b. A selection is continuous there if it chooses
between a and b themselves, or between two values that are zero on that surface. So is a product one
of whose factors is zero there. Equal values are recognised by value numbering, as a compiler does.
What these few rules cannot prove stays a possible jump.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

# The numbers of the two values that are equal on it.
_Surface = frozenset[int]

_ZERO = 0  # the number of that constant
_ORDERINGS = ("lt", "le", "gt", "ge")
# Each is zero where its argument is, entry by entry.
_ZERO_KEEPING_PRIMITIVES = ("abs", "expm1", "log1p", "neg", "sin", "sqrt", "square", "tanh")
_SINGULAR_AT_ZERO = ("integer_pow", "log", "pow", "rsqrt")


class SymbolicValue(NamedTuple):
    """What is known of a value as an expression.

    Attributes:
        number: Equal expressions have equal numbers.
        zeros: The surfaces on which it is zero.
        poles: Those on which it may be infinite.
        jumps: The operations at whose events it may jump.
        comparison: If it is the very result of an ordering: that operation, and its surface.
    """

    number: int
    zeros: frozenset[_Surface] = frozenset()
    poles: frozenset[_Surface] = frozenset()
    jumps: frozenset[int] = frozenset()
    comparison: tuple[int, _Surface] | None = None

    @property
    def all_zeros(self) -> frozenset[_Surface]:
        """The `zeros`, and the surface on which it is itself compared with zero."""
        return self.zeros | {frozenset({self.number, _ZERO})}

    def vanishes_on(self, surface: _Surface) -> bool:
        return self.number == _ZERO or (surface in self.all_zeros and surface not in self.poles)


def _united(sets: Iterable[frozenset[Any]]) -> frozenset[Any]:
    return frozenset().union(*sets)


def _keeps_value(eqn: core.JaxprEqn) -> bool:
    """Whether it only gives a value a real type, or repeats a scalar."""
    if eqn.primitive.name == "convert_element_type":
        return np.issubdtype(eqn.params["new_dtype"], np.floating)
    return eqn.primitive.name == "broadcast_in_dim" and not getattr(eqn.invars[0].aval, "ndim", 1)


def _has_positive_exponent(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name == "integer_pow" and eqn.params["y"] > 0


def _zeros_of(eqn: core.JaxprEqn, inputs: Sequence[SymbolicValue]) -> frozenset[_Surface]:
    name = eqn.primitive.name
    if name == "sub":
        return frozenset({frozenset(x.number for x in inputs)})
    if name == "mul":
        return _united(x.all_zeros for x in inputs)
    if name in _ZERO_KEEPING_PRIMITIVES or name == "div" or _has_positive_exponent(eqn):
        return inputs[0].all_zeros
    return frozenset()


def _poles_of(eqn: core.JaxprEqn, inputs: Sequence[SymbolicValue]) -> frozenset[_Surface]:
    poles = _united(x.poles for x in inputs)
    if eqn.primitive.name == "div":
        return poles | inputs[1].all_zeros
    if eqn.primitive.name in _SINGULAR_AT_ZERO and not _has_positive_exponent(eqn):
        return poles | inputs[0].all_zeros
    return poles


def _jumps_of(eqn: core.JaxprEqn, inputs: Sequence[SymbolicValue]) -> frozenset[int]:
    def is_harmless(index: int) -> bool:
        comparison = inputs[index].comparison
        if comparison is None:
            return False
        _, surface = comparison
        others = [*inputs[:index], *inputs[index + 1 :]]
        vanish = all(x.vanishes_on(surface) for x in others)
        if eqn.primitive.name == "select_n" and index == 0:
            return vanish or {x.number for x in others} == surface
        return eqn.primitive.name == "mul" and vanish

    def jumps_through(index: int) -> frozenset[int]:
        value = inputs[index]
        if value.comparison is not None and is_harmless(index):
            return value.jumps - {value.comparison[0]}
        return value.jumps

    return _united(map(jumps_through, range(len(inputs))))


def _parameter_key(parameter: Any) -> Hashable:
    try:
        hash(parameter)
    except TypeError:
        return object()
    return parameter


class ContinuityAnalysis:
    """Gives the `SymbolicValue` of each result of a trace, equation by equation."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {0.0: _ZERO}
        self._constants: list[Any] = []  # held so that their ids are not reused

    def _number_of(self, expression: Hashable) -> int:
        return self._numbers.setdefault(expression, len(self._numbers))

    def of_input(self, value: Any) -> SymbolicValue:
        """That of an argument, a constant or a literal."""
        if isinstance(value, int | float | np.number | np.ndarray) and np.ndim(value) == 0:
            return SymbolicValue(self._number_of(np.asarray(value).item()))
        self._constants.append(value)
        return SymbolicValue(self._number_of(("input", id(value))))

    def of_results(
        self, eqn: core.JaxprEqn, inputs: Sequence[SymbolicValue], jumps: Sequence[int] = ()
    ) -> list[SymbolicValue]:
        """Those of an equation's results. `jumps` are the operations with which it jumps itself."""
        if _keeps_value(eqn):
            return [inputs[0]]
        name = eqn.primitive.name
        operands = tuple(x.number for x in inputs)
        parameters = tuple(map(_parameter_key, eqn.params.values()))
        comparison = (jumps[0], frozenset(operands)) if jumps and name in _ORDERINGS else None
        return [
            SymbolicValue(
                number=self._number_of((name, parameters, operands, index)),
                zeros=_zeros_of(eqn, inputs),
                poles=_poles_of(eqn, inputs),
                jumps=_jumps_of(eqn, inputs) | set(jumps),
                comparison=comparison,
            )
            for index in range(len(eqn.outvars))
        ]
