"""Finding the switches in the state in a function's trace, and locking it to one side of each.

A *switch* is an event whose level depends on the state, so that its time shows only as a run goes.
Levels, sides and discontinuity locking are as in `_event_functions` and `_event_structure`, which
treat the events in time. These operations on the state are switches:

- Each one that may make a result jump, as far as `_event_continuity` can tell.
- Each one that bends or is steep, if it reads only *accumulators*. Those are states, such as
  degree-days, whose rates do not depend on themselves, even through others. Nothing then keeps an
  adaptive step from growing across a whole window.
- Each one that bends or turns on the way to the level of another switch. Between those, that level
  is monotone in what it reads, so a window such as |x - c| < w is not stepped over.

So a smooth model has none, nor has one that only takes minima of its densities.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from ..._core import Flag
from .._jaxpr import bind, compatibility_check, interpret
from ._event_continuity import ContinuityProof, ExpressionGraph, Symbol
from ._event_functions import EventFunction, EventKind, event_functions_of
from ._event_primitives import (
    has_real_input,
    inlined_form,
    is_continuous,
    is_continuous_interpolation,
    is_declared_continuous,
    is_smooth,
)
from ._switch_records import (
    FunctionOfState,
    PerSwitch,
    StateArguments,
    SwitchStructure,
    SwitchValues,
)

# The arrays of the present state are numbered from 0. These stand for the other arguments.
_TIME = -1
_PAST = -2
_OUTFLOWS = -3


class _StateDependence(NamedTuple):
    """What the interpreter knows of a value.

    Attributes:
        sources: The arguments that it depends on.
        varying: Those with which it varies between switches.
        upstream: The numbers of the operations with events that it is computed from.
        is_non_monotone: Whether it is computed from a product or a quotient of values that vary.
    """

    sources: frozenset[int] = frozenset()
    varying: frozenset[int] = frozenset()
    upstream: frozenset[int] = frozenset()
    is_non_monotone: bool = False


_CONSTANT = _StateDependence()


def _union(sets: Iterable[frozenset[int]]) -> frozenset[int]:
    return frozenset().union(*sets)


def _merged(dependences: Sequence[_StateDependence]) -> _StateDependence:
    return _StateDependence(
        sources=_union(x.sources for x in dependences),
        varying=_union(x.varying for x in dependences),
        upstream=_union(x.upstream for x in dependences),
        is_non_monotone=any(x.is_non_monotone for x in dependences),
    )


class _DependentValue(NamedTuple):
    value: Array
    dependence: _StateDependence
    symbol: Symbol


def _dependent_values(
    values: Sequence[Array], dependence: _StateDependence, symbols: Sequence[Symbol]
) -> list[_DependentValue]:
    return [_DependentValue(x, dependence, s) for x, s in zip(values, symbols, strict=True)]


def _steady_value(values: Sequence[_DependentValue], index: int) -> Array | None:
    """One of these values, unless it depends on the state."""
    value, dependence, _ = values[index]
    return None if dependence.sources else jnp.asarray(value)


class _StateOperation(NamedTuple):
    """An operation on the state that has events.

    Attributes:
        kind: Of its events.
        size: The number of its event functions; 0 if it cannot be located.
        inputs: What they depend on.
        is_guard: Whether it tests an equality that holds only for an instant, or for ever.
    """

    kind: EventKind
    size: int
    inputs: _StateDependence
    is_guard: bool = False


class _SwitchInterpreter:
    """Evaluates a jaxpr with some operations locked, and collects all that have events.

    Attributes:
        operations: All so far.
        switch_values: The values of each locked operation so far.
        graph: The expressions so far.
        varying: Those of them that vary with the state.
        jumps: The results of each operation that is discontinuous, by its number.
        has_forward_mode: False once the state has passed through a `custom_vjp`.
        has_root: Whether a root of the state is taken, which is steep near zero.
    """

    def __init__(self, numbers: Sequence[int], sides: PerSwitch | None, dtype: Any) -> None:
        self.operations: list[_StateOperation] = []
        self.switch_values: list[SwitchValues] = []
        self.graph = ExpressionGraph()
        self.varying: list[Symbol] = []
        self.jumps: dict[int, list[Symbol]] = {}
        self.has_forward_mode = True
        self.has_root = False
        self._numbers = numbers
        self._sides = sides
        self._dtype = dtype
        self._roughest_kind = EventKind.JUMP  # milder within a call that is declared continuous
        self._is_continuous_by_values: Flag | bool = False  # within an interpolation

    def as_dependent(self, value: Any, dependence: _StateDependence = _CONSTANT) -> _DependentValue:
        """The arguments, constants and literals of a jaxpr come bare."""
        if isinstance(value, _DependentValue):
            return value
        return _DependentValue(value, dependence, self.graph.of_input(value))

    def _record(self, operation: _StateOperation) -> _StateDependence:
        """Add an operation, and return the dependence of its result."""
        number = len(self.operations)
        self.operations.append(operation._replace(kind=min(operation.kind, self._roughest_kind)))
        return operation.inputs._replace(upstream=operation.inputs.upstream | {number})

    def _lock(self, event: EventFunction) -> Array:
        """Add the values of an operation's switches, and return their sides."""
        side = event.side.astype(self._dtype)
        if self._sides is not None:
            start = sum(values.sides.size for values in self.switch_values)
            locked = self._sides[start : start + side.size].reshape(side.shape)
            side = jnp.where(jnp.isnan(locked), side, locked)
        arrays = jnp.broadcast_arrays(
            event.level,
            *event.limits(side),
            side,
            *event.neighbours(side),
            self._is_continuous_by_values,
        )
        self.switch_values.append(SwitchValues(*(x.astype(self._dtype).ravel() for x in arrays)))
        return side

    def _interpret_inlined(
        self, eqn: core.JaxprEqn, inlined: core.ClosedJaxpr, inputs: list[_DependentValue]
    ) -> list[_DependentValue]:
        """The outputs of a call, a branch or a loop, which stays whole unless it has a switch."""
        locked_before = len(self.switch_values)
        outer_kind = self._roughest_kind
        if is_declared_continuous(eqn) or is_continuous_interpolation(
            eqn, lambda index: self.graph.constant(inputs[index].symbol)
        ):
            self._roughest_kind = EventKind.SLOPE_JUMP
        was_continuous = self._is_continuous_by_values
        if self._numbers:
            self._is_continuous_by_values |= is_continuous_interpolation(
                eqn, partial(_steady_value, inputs)
            )
        outputs = list(map(self.as_dependent, interpret(inlined, inputs, self.rule)))  # pyright: ignore
        self._roughest_kind = outer_kind
        self._is_continuous_by_values = was_continuous

        self.has_forward_mode &= eqn.primitive.name != "custom_vjp_call"
        if eqn.primitive.name == "jit" or len(self.switch_values) > locked_before:
            return outputs
        whole = bind(eqn, [x.value for x in inputs])
        return [x._replace(value=value) for x, value in zip(outputs, whole, strict=True)]

    def _is_guard(self, eqn: core.JaxprEqn, inputs: _StateDependence) -> bool:
        """An equality that is downstream of a bend may hold for a while, as x == max(x, y) does."""
        if eqn.primitive.name not in ("eq", "ne"):
            return False
        literals = [x.val for x in eqn.invars if isinstance(x, core.Literal)]
        if eqn.invars[0] is eqn.invars[1] or np.isinf(literals).any():
            return True
        upstream = (self.operations[number] for number in inputs.upstream)
        return all(x.kind < EventKind.SLOPE_JUMP for x in upstream)

    def rule(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        """The `EquationRule`, on dependent values."""
        name = eqn.primitive.name
        tracked = list(map(self.as_dependent, inputs))
        values = [x.value for x in tracked]
        varies = [bool(x.dependence.varying) for x in tracked]
        dependence = _merged([x.dependence for x in tracked])
        first_operation = len(self.operations)

        if not (dependence.sources and dependence.varying):
            symbols = self.graph.of_opened_results(eqn, [x.symbol for x in tracked])
            return _dependent_values(bind(eqn, values), dependence, symbols)

        events = event_functions_of(eqn, values, varies) if has_real_input(eqn) else []
        inlined = None if events else inlined_form(eqn)
        if inlined is not None:
            return self._interpret_inlined(eqn, inlined, tracked)

        outputs = bind(eqn, values)
        if not events and not is_smooth(eqn):
            kind = EventKind.SLOPE_JUMP if is_continuous(eqn) else EventKind.JUMP
            dependence = self._record(_StateOperation(kind, 0, dependence))
        for event in events:
            if len(self.operations) in self._numbers:
                outputs = event.locked_outputs(self._lock(event), outputs)
            # A level that a bend holds at its limit shows no change of side, unless that is locked.
            is_lockable = event.locked_result is not None or event.kind < EventKind.SLOPE_JUMP
            size = event.side.size * is_lockable
            is_guard = self._is_guard(eqn, dependence)
            dependence = self._record(_StateOperation(event.kind, size, dependence, is_guard))
            if event.is_piecewise_constant:
                dependence = dependence._replace(varying=frozenset())
        self.has_root |= name in ("sqrt", "rsqrt", "cbrt")
        if name in ("mul", "div", "pow", "dot_general") and all(varies):
            dependence = dependence._replace(is_non_monotone=True)

        symbols = self.graph.of_results(eqn, [x.symbol for x in tracked])
        self.varying += symbols
        for number, operation in enumerate(self.operations[first_operation:], first_operation):
            if operation.kind == EventKind.JUMP and not operation.is_guard:
                self.jumps[number] = symbols
        return _dependent_values(outputs, dependence, symbols)


def _interpret_switches(
    fn: FunctionOfState, arguments: StateArguments, interpreter: _SwitchInterpreter
) -> tuple[PyTree, list[_DependentValue]]:
    """The structure of `fn(arguments)`, and its leaves as the interpreter gives them."""
    with jax.disable_jit(False):
        closed, shapes = jax.make_jaxpr(lambda x: fn(x), return_shape=True)(arguments)

    present, past, outflows = (len(jax.tree.leaves(x)) for x in arguments[1:])
    numbers = [*range(present), *[_PAST] * past, *[_OUTFLOWS] * outflows]
    as_dependent = interpreter.as_dependent
    inputs: list[Any] = [as_dependent(arguments.t, _StateDependence(varying=frozenset({_TIME})))]
    for number, leaf in zip(numbers, jax.tree.leaves(arguments[1:]), strict=True):
        source = frozenset({number})
        inputs.append(as_dependent(leaf, _StateDependence(source, source)))
    return shapes, list(map(as_dependent, interpret(closed, inputs, interpreter.rule)))


def _accumulators(rates: Sequence[_StateDependence]) -> set[int]:
    """The arrays of the state that lie on no cycle of dependence. The past counts as any state."""

    def feeds_itself(start: int) -> bool:
        reached: frozenset[int] = frozenset()
        frontier = rates[start].sources
        while frontier and min(frontier) >= 0 and start not in frontier:
            reached |= frontier
            frontier = _union(rates[i].sources for i in frontier) - reached
        return bool(frontier)

    return {i for i in range(len(rates)) if not feeds_itself(i)}


def _structure_of(
    interpreter: _SwitchInterpreter, outputs: Sequence[_DependentValue], rate_count: int
) -> SwitchStructure:
    """Choose the operations to locate, from the outputs, of which the rates come first."""
    operations = interpreter.operations
    rates = [x.dependence for x in outputs[:rate_count]]
    others = _merged([x.dependence for x in outputs[rate_count:]])
    live = {number: operations[number] for number in _merged([*rates, others]).upstream}
    proof = ContinuityProof(interpreter.graph, [x.symbol for x in outputs])
    unproved = proof.may_jump([x for symbols in interpreter.jumps.values() for x in symbols])
    jumps = {i for i in live if not unproved.isdisjoint(interpreter.jumps.get(i, ()))}
    # Locked to a side, such a quotient would still be 0 / 0 where a step ends on its surface.
    is_indeterminate = proof.has_indeterminate_bend(interpreter.varying)
    accumulators = _accumulators(rates)
    windows = {
        number
        for number, x in live.items()
        if x.kind > EventKind.TURNING_POINT and x.inputs.sources <= accumulators
        if not x.is_guard
        if all(operations[i].size for i in (number, *x.inputs.upstream))
    }
    on_the_way = _union(operations[number].inputs.upstream for number in jumps | windows)
    # A step ends exactly on a surface, where a guard would hold. So those are locked too.
    guards = {
        number
        for number, x in live.items()
        if x.is_guard and (jumps or windows) and _OUTFLOWS not in x.inputs.varying
    }
    turns = {i for i in on_the_way if operations[i].kind != EventKind.STEEP_CHANGE}
    numbers = sorted(jumps | windows | guards | turns)
    located = [operations[number] for number in numbers]

    others_kinds = (x.kind for number, x in live.items() if number not in numbers)
    unlocated = SwitchStructure(
        may_be_steep=interpreter.has_root or any(x > EventKind.TURNING_POINT for x in others_kinds),
        has_jumps=any(operations[number].size for number in jumps),
        has_hidden_jumps=is_indeterminate or not all(operations[number].size for number in jumps),
    )
    can_locate = all(x.size and _OUTFLOWS not in x.inputs.varying for x in located)
    if is_indeterminate or not (can_locate and interpreter.has_forward_mode):
        return unlocated

    def may_slide(number: int) -> bool:
        feeds_rates_alone = number not in on_the_way and number not in others.upstream
        return feeds_rates_alone and _PAST not in operations[number].inputs.varying

    def may_attract(number: int) -> bool:
        read = operations[number].inputs.varying
        alters_level = any(number in rates[i].upstream for i in read if i >= 0)
        return number in jumps and may_slide(number) and alters_level

    return dataclasses.replace(
        unlocated,
        numbers=tuple(numbers),
        sizes=tuple(x.size for x in located),
        upstream=tuple(
            frozenset(i for i, number in enumerate(numbers) if number in x.inputs.upstream)
            for x in located
        ),
        reads_past=tuple(_PAST in x.inputs.varying for x in located),
        may_slide=tuple(map(may_slide, numbers)),
        only_jumps=tuple(number not in windows | on_the_way for number in numbers),
        attracting=sum(operations[number].size for number in filter(may_attract, numbers)),
        is_non_monotone=any(x.inputs.is_non_monotone for x in located),
    )


def _trace_switches(fn: FunctionOfState, arguments: StateArguments) -> SwitchStructure:
    def structure(arguments: StateArguments) -> SwitchStructure:
        interpreter = _SwitchInterpreter((), None, arguments.t.dtype)
        (rates, _), outputs = _interpret_switches(fn, arguments, interpreter)
        return _structure_of(interpreter, outputs, len(jax.tree.leaves(rates)))

    return jax.eval_shape(structure, arguments)


@compatibility_check("switches in the state are not located, and steps are kept short instead")
def _can_find_switches() -> bool:
    def harvested(x: StateArguments) -> tuple[PyTree, PyTree]:
        return jnp.where(x.present > 1, -x.present, 1), ()

    return _trace_switches(harvested, StateArguments(0.0, 1.0, (), ())).attracting == 1  # pyright: ignore


def find_switches(fn: FunctionOfState, arguments: StateArguments) -> SwitchStructure:
    """Find the switches of `fn(arguments)`, by abstract evaluation."""
    if not _can_find_switches():
        return SwitchStructure(has_hidden_jumps=True)
    return _trace_switches(fn, arguments)


def evaluate_on_sides(
    fn: FunctionOfState, arguments: StateArguments, structure: SwitchStructure, sides: PerSwitch
) -> tuple[tuple[PyTree, PyTree], SwitchValues]:
    """Evaluate `fn(arguments)` and its switches, with each locked to its given side.

    Where a side is NaN, the switch takes the side that its level is on.
    """
    interpreter = _SwitchInterpreter(structure.numbers, sides, sides.dtype)
    shapes, outputs = _interpret_switches(fn, arguments, interpreter)
    result = jax.tree.unflatten(jax.tree.structure(shapes), [x.value for x in outputs])
    by_field = zip(*interpreter.switch_values, strict=True)
    return result, SwitchValues(*map(jnp.concatenate, by_field))
