"""Proving that a comparison makes no jump, as in `where(x < k, x / k, 1)`.

A comparison of a and b changes on the surface a = b. So b is put in the place of a, and the trace
is evaluated once for each side. The comparison is harmless if the results are equal for all inputs,
which `_random_interpretation` tells. What that cannot prove stays a possible jump.

The same substitution shows a bend that is a jump, as in x / |x|: a quotient that is computed from
it is 0 / 0 on its surface.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..._core import is_traced
from .._jaxpr import bind, called_jaxpr, interpret
from ._random_interpretation import (
    COMPARISONS,
    ZERO,
    RandomValue,
    Undefined,
    are_equal,
    arithmetic,
    constant_value,
    generic_value,
    interpreted_result,
)

_ORDERINGS = ("lt", "le", "gt", "ge")
_RESHAPING_PRIMITIVES = ("broadcast_in_dim", "reshape", "squeeze")
_SOLVING_DEPTH = 3  # through how many operations the equation of a surface is solved


class Symbol(NamedTuple):
    """The number of an expression. Equal expressions have equal numbers, as in a compiler."""

    number: int


class _Expression(NamedTuple):
    """A result of an equation, or else an input with its `constant` value, if that is known."""

    eqn: core.JaxprEqn | None
    operands: tuple[int, ...] = ()
    result: int = 0
    dtype: Any = None
    constant: np.ndarray | None = None

    @property
    def name(self) -> str:
        return "input" if self.eqn is None else self.eqn.primitive.name

    @property
    def is_square(self) -> bool:
        if self.name == "integer_pow":
            return cast(core.JaxprEqn, self.eqn).params["y"] == 2
        return self.name == "square" or (self.name == "mul" and len(set(self.operands)) == 1)


def _keeps_value(eqn: core.JaxprEqn) -> bool:
    """Whether it only copies a value, gives it another real type, or repeats a single entry."""
    name = eqn.primitive.name
    avals = [cast(Any, x.aval) for x in (*eqn.invars, *eqn.outvars)]
    if name == "convert_element_type":
        are_real = all(jnp.issubdtype(x.dtype, jnp.floating) for x in avals)
        return are_real or avals[0].dtype == avals[1].dtype
    return name in ("copy", "stop_gradient") or (
        name in _RESHAPING_PRIMITIVES and avals[0].size == 1
    )


def _parameter_key(parameter: Any) -> Hashable:
    try:
        hash(parameter)
    except TypeError:
        return object()
    return parameter


class ExpressionGraph:
    """Records a trace, equation by equation. Operands come before what is computed from them."""

    def __init__(self) -> None:
        self.expressions: list[_Expression] = []
        self._numbers: dict[Hashable, int] = {}
        self._inputs: list[Any] = []  # held so that their ids are not reused
        self.zero = self.of_input(0.0).number

    def _symbol(self, key: Hashable, expression: _Expression) -> Symbol:
        if key not in self._numbers:
            self._numbers[key] = len(self.expressions)
            self.expressions.append(expression)
        return Symbol(self._numbers[key])

    def of_input(self, value: Any) -> Symbol:
        """That of an argument, a constant or a literal."""
        if isinstance(value, Symbol):
            return value
        self._inputs.append(value)
        dtype = getattr(value, "dtype", None)
        is_known = not is_traced(value) and (dtype is None or isinstance(dtype, np.dtype))
        constant = np.asarray(value) if is_known else None
        key: Hashable = id(value)
        if constant is not None and constant.ndim == 0:
            key = (constant.dtype.kind, constant.item())
        return self._symbol(key, _Expression(None, dtype=dtype, constant=constant))

    def of_results(self, eqn: core.JaxprEqn, inputs: Sequence[Any]) -> list[Symbol]:
        """Those of an equation's results. A call stays whole."""
        operands = tuple(self.of_input(x).number for x in inputs)
        if _keeps_value(eqn):
            return [Symbol(operands[0])]
        shapes = tuple(getattr(x.aval, "shape", None) for x in eqn.invars)
        key = (
            eqn.primitive.name,
            tuple(map(_parameter_key, eqn.params.values())),
            operands,
            shapes,
        )
        return [
            self._symbol((*key, i), _Expression(eqn, operands, i, getattr(x.aval, "dtype", None)))
            for i, x in enumerate(eqn.outvars)
        ]

    def of_opened_results(self, eqn: core.JaxprEqn, inputs: Sequence[Any]) -> list[Symbol]:
        """The same, with the equations within a call."""
        called = called_jaxpr(eqn)
        if called is None:
            return self.of_results(eqn, inputs)
        return list(
            map(self.of_input, interpret(called, inputs, cast(Any, self.of_opened_results)))
        )

    def ancestors(self, numbers: Sequence[int]) -> set[int]:
        """These expressions, and all that they are computed from."""
        found = set(numbers)
        for number in range(max(numbers, default=0), 0, -1):
            if number in found:
                found.update(self.expressions[number].operands)
        return found

    def constant(self, symbol: Symbol) -> np.ndarray | None:
        """The value of an expression, if it is computed from constants alone."""
        needed = {number: self.expressions[number] for number in self.ancestors([symbol.number])}
        if any(x.eqn.effects if x.eqn else x.constant is None for x in needed.values()):
            return None
        values: dict[int, Any] = {}
        for number, (eqn, operands, result, _, constant) in sorted(needed.items()):
            values[number] = constant
            if eqn is not None:
                avals = (cast(Any, x.aval) for x in eqn.invars)
                inputs = [
                    np.broadcast_to(np.squeeze(x) if np.size(x) == 1 else x, aval.shape).astype(
                        aval.dtype
                    )
                    for x, aval in zip(map(values.__getitem__, operands), avals, strict=True)
                ]
                with jax.core.eval_context():
                    values[number] = np.asarray(bind(eqn, cast(Any, inputs))[result])
        return values[symbol.number]


# An expression, and the value that it has on a surface.
_Substitution = tuple[int, RandomValue]


class ContinuityProof:
    """Finds which operations of a graph may make one of its `outputs` jump."""

    def __init__(self, graph: ExpressionGraph, outputs: Sequence[Symbol]) -> None:
        self._outputs = [x.number for x in outputs]
        self._zero = graph.zero
        live = graph.ancestors(self._outputs) | {graph.zero}
        self._live = {number: graph.expressions[number] for number in sorted(live)}

    @cached_property
    def _generic(self) -> dict[int, RandomValue]:
        """The value of each expression at a random point."""
        values: dict[int, RandomValue] = {}
        for number, x in self._live.items():
            value = None
            if x.eqn is not None and len(x.eqn.outvars) == 1:
                value = interpreted_result(x.eqn, [values[i] for i in x.operands])
            elif x.constant is not None and x.constant.size == 1 and x.constant.dtype.kind != "c":
                value = constant_value(x.constant.item())
            values[number] = generic_value(x.dtype, number) if value is None else value
        return values

    def _solutions(self, number: int, value: RandomValue, depth: int) -> Iterator[_Substitution]:
        """What follows for an expression and its operands, if it has this value."""
        x = self._live[number]
        if x.constant is not None or isinstance(value, Undefined):
            return
        yield number, value
        if not (depth and x.operands):
            return
        first = x.operands[0]
        last = x.operands[-1]
        implied: list[_Substitution] = []
        if x.name in ("add", "sub", "div"):
            inverse = {"add": "sub", "sub": "add", "div": "mul"}[x.name]
            implied.append((first, arithmetic(inverse, value, self._generic[last])))
        if x.name == "add":
            implied.append((last, arithmetic("sub", value, self._generic[first])))
        if x.name == "sub":
            implied.append((last, arithmetic("sub", self._generic[first], value)))
        if x.name == "neg":
            implied.append((first, arithmetic("sub", ZERO, value)))
        if value == ZERO and (x.name == "abs" or x.is_square):
            implied.append((first, ZERO))
        for solution in implied:
            yield from self._solutions(*solution, depth - 1)

    def _substitutions(self, a: int, b: int) -> Iterator[_Substitution]:
        """The ways to put a point on the surface a = b."""
        yield from self._solutions(a, self._generic[b], _SOLVING_DEPTH)
        yield from self._solutions(b, self._generic[a], _SOLVING_DEPTH)

    def _changed_values(
        self, given: dict[int, RandomValue], sources: set[int]
    ) -> dict[int, RandomValue]:
        """The values that follow from the `given` ones, of which the `sources` hold on one side."""
        values = dict(given)
        one_sided = set(sources)
        for number, x in self._live.items():
            if number in given or x.eqn is None or values.keys().isdisjoint(x.operands):
                continue
            inputs = [values.get(i, self._generic[i]) for i in x.operands]
            value = interpreted_result(x.eqn, inputs) if len(x.eqn.outvars) == 1 else None
            if not one_sided.isdisjoint(x.operands):
                one_sided.add(number)
                value = Undefined.UNKNOWN if value is None else value
            # An operation that mixes entries keeps its value, since only one is on the surface.
            if value is not None:
                values[number] = value
        return values

    def _surface(self, number: int) -> tuple[int, int]:
        """The two expressions that are equal where an operation changes its form."""
        operands = (*self._live[number].operands, self._zero)
        return operands[0], operands[1]

    def _result_on_side(self, number: int, upper: int) -> RandomValue:
        """That of a comparison or a sign, where the expression `upper` is the larger of its two."""
        name = self._live[number].name
        sign = 1.0 if self._surface(number)[0] == upper else -1.0
        return constant_value(sign if name == "sign" else COMPARISONS[name](sign, 0))

    def _surface_may_jump(self, comparisons: set[int]) -> bool:
        """Whether an output may jump where these change, which all compare the same two values."""
        surface = self._surface(min(comparisons))
        may_jump = set(self._live)
        for substituted, value in self._substitutions(*surface):
            by_side = [
                {substituted: value} | {i: self._result_on_side(i, upper) for i in comparisons}
                for upper in surface
            ]
            above, below = (self._changed_values(given, comparisons) for given in by_side)
            jumping = set(comparisons)
            for number in sorted(may_jump):
                is_reached = not jumping.isdisjoint(self._live[number].operands)
                if is_reached and not are_equal(above[number], below[number]):
                    jumping.add(number)
            if jumping.isdisjoint(self._outputs):
                return self._is_indeterminate_on(surface, comparisons)
            may_jump = jumping
        return True

    def _is_indeterminate_on(self, surface: tuple[int, int], bends: set[int]) -> bool:
        """Whether something that is computed from these operations is 0 / 0 on their surface."""
        downstream = set(bends)
        for number, x in self._live.items():
            if not downstream.isdisjoint(x.operands):
                downstream.add(number)
        for substituted, value in self._substitutions(*surface):
            values = self._changed_values({substituted: value}, set())
            if any(values.get(number) is Undefined.INDETERMINATE for number in downstream):
                return True
        return False

    def may_jump(self, symbols: Sequence[Symbol]) -> set[Symbol]:
        """Those results of discontinuous operations that are not proved to be harmless."""
        jumps: set[int] = set()
        by_surface: dict[frozenset[int], set[int]] = {}
        for number in {x.number for x in symbols} & self._live.keys():
            if self._live[number].name in (*_ORDERINGS, "sign"):
                by_surface.setdefault(frozenset(self._surface(number)), set()).add(number)
            else:
                jumps.add(number)
        jumps = jumps.union(*filter(self._surface_may_jump, by_surface.values()))
        return set(map(Symbol, jumps))

    def has_indeterminate_bend(self, symbols: Sequence[Symbol]) -> bool:
        """Whether a quotient is 0 / 0 where one of these results bends, as in x / sqrt(x^2)."""

        def bends(x: _Expression) -> bool:
            is_root_of_square = x.name in ("sqrt", "rsqrt") and self._live[x.operands[0]].is_square
            return is_root_of_square or x.name in ("abs", "max", "min")

        numbers = {x.number for x in symbols} & self._live.keys()
        return any(
            self._is_indeterminate_on(self._surface(number), {number})
            for number in numbers
            if bends(self._live[number])
        )
