"""Finding the time events of a function in its trace, and locking it to one side of each.

A model is plain Python, and declares no events. So its jaxpr is interpreted, and each operation on
values that depend on time alone contributes its event functions, whose *levels* and *sides* are
defined in `_event_functions`. Events that depend on the state are the work of `_event_switches`.

While every event function stays on its side, each level is monotone in time, unless the structure
`is_non_monotone`. So equal sides at two times prove that nothing happened between them, however
brief. This test is the library's own.

`evaluate_on_locked_sides` is *discontinuity locking*: each discontinuous operation keeps the form
that it has on a given side, wherever its level lies. That extends the function smoothly beyond a
smooth interval, so that a step which ends on a breakpoint sees none of the other side.

Source: Park and Barton (1996), "State event location in differential-algebraic models", as the
source of a public simulator cites it for discontinuity locking. Only its abstract was consulted.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._core import Scalar, Tree
from .._jaxpr import bind, compatibility_check, interpret, nested_equations
from ._event_functions import RANKING_PRIMITIVES, EventFunction, EventKind, event_functions_of
from ._event_primitives import (
    inlined_form,
    is_continuous,
    is_declared_continuous,
    is_smooth,
    is_sorted_search,
)

# A function of time, and of whatever else it is given as its second argument.
FunctionOfTime = Callable[[Scalar, Any], Tree]
_PerEventFunction = Float[Array, " event_functions"]

# Between events each entry of their results is an entry of one input, so it stays monotone.
_SELECTING_PRIMITIVES = frozenset({"select_n", "concatenate", "stack", "max", "min", "pad"})
# These combine the entries of an array, so that the result need not be monotone.
_COMBINING_PREFIXES = ("reduce_", "dot_general", "cum", *RANKING_PRIMITIVES)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class EventStructure:
    """What is known of a function's time events without the values of its parameters.

    It lists the operations that have events, in the order of the trace. An operation on an array
    has an event function for each entry.

    Attributes:
        kinds: The kind of each operation's events.
        sizes: The number of each operation's event functions.
        upstream: For each operation, those earlier ones whose events make its level or the slope
            of its level jump.
        is_non_monotone: Whether some level combines several values that vary with time, as a sum
            or a product does. It may then leave its side and return between two evaluations.
        has_hidden_events: Whether something switches at times that no event function gives.
        has_hidden_jumps: Whether it may even jump there.
        recurs: Whether there is no bound on the number of events.
        max_breakpoints: The bound on the number of events, unless they recur.
    """

    kinds: tuple[EventKind, ...] = ()
    sizes: tuple[int, ...] = ()
    upstream: tuple[frozenset[int], ...] = ()
    is_non_monotone: bool = False
    has_hidden_events: bool = False
    has_hidden_jumps: bool = False
    recurs: bool = False
    max_breakpoints: int = 0

    def has_kind_at_least(self, mildest: EventKind) -> bool:
        """Whether there are events of this kind, or of a more abrupt one."""
        return any(kind >= mildest for kind in self.kinds)

    def per_event_function(self, values: ArrayLike | tuple[Any, ...]) -> np.ndarray:
        """Repeat a value for each operation, to give one for each event function."""
        return np.repeat(values, self.sizes, 0)

    def downstream(self) -> Bool[np.ndarray, "operations operations"]:
        """In row i, the operations whose sides must be found anew when operation i changes side."""
        count = len(self.kinds)
        return np.array([[i in sources for sources in self.upstream] for i in range(count)])


class EventValues(NamedTuple):
    """The values of all event functions at one time.

    Attributes:
        levels: The level of each.
        low: The lower limit of the level on its side.
        high: The upper limit of the level on its side.
        sides: The side to which each is locked, or else the one that its level is on.
    """

    levels: _PerEventFunction
    low: _PerEventFunction
    high: _PerEventFunction
    sides: _PerEventFunction


class _TimeDependence(NamedTuple):
    """What the interpreter knows of how a value depends on time and on the state.

    Attributes:
        varies: Whether it varies with time between events. A piecewise constant value does not.
        is_clock: Whether time reaches it through no interpolation, and through no event but those
            of a remainder or an absolute value, so that it varies without pause.
        is_non_monotone: Whether it may turn round between events.
        depends_on_state: Whether it depends on the function's second argument.
        upstream: The operations whose events make it, or its slope, jump.
    """

    varies: bool = False
    is_clock: bool = False
    is_non_monotone: bool = False
    depends_on_state: bool = False
    upstream: frozenset[int] = frozenset()


def _merge(dependences: Sequence[_TimeDependence]) -> _TimeDependence:
    """The dependence of a value that is computed from values with these dependences."""
    return _TimeDependence(
        varies=any(x.varies for x in dependences),
        is_clock=any(x.is_clock for x in dependences),
        is_non_monotone=any(x.is_non_monotone for x in dependences),
        depends_on_state=any(x.depends_on_state for x in dependences),
        upstream=frozenset().union(*(x.upstream for x in dependences)),
    )


class _TrackedValue(NamedTuple):
    value: Array
    dependence: _TimeDependence


def _as_tracked(value: Any) -> _TrackedValue:
    """The constants and literals of a jaxpr come untracked, and depend on nothing."""
    return value if isinstance(value, _TrackedValue) else _TrackedValue(value, _TimeDependence())


class _EventInterpreter:
    """Evaluates a jaxpr with its event functions locked, and collects those on the way.

    Attributes:
        structure: The event structure of the equations so far.
        event_values: The values of the event functions of each operation so far.
    """

    def __init__(self, sides: _PerEventFunction | None, dtype: Any) -> None:
        self.structure = EventStructure()
        self.event_values: list[EventValues] = []
        self._sides = sides
        self._dtype = dtype
        self._in_continuous_call = False  # within a call whose result is known not to jump

    def _update_structure(self, **changes: Any) -> None:
        self.structure = dataclasses.replace(self.structure, **changes)

    def _record_event(self, event: EventFunction, dependence: _TimeDependence) -> Array:
        """Add an operation's event functions, and return the sides to which they are locked."""
        structure = self.structure
        side = event.side.astype(self._dtype)
        if self._sides is not None:
            start = sum(structure.sizes)
            locked = self._sides[start : start + side.size].reshape(side.shape)
            side = jnp.where(jnp.isnan(locked), side, locked)

        arrays = jnp.broadcast_arrays(event.level, *event.limits(side), side)
        self.event_values.append(EventValues(*(x.astype(self._dtype).ravel() for x in arrays)))

        kind = min(event.kind, EventKind.SLOPE_JUMP) if self._in_continuous_call else event.kind
        self._update_structure(
            kinds=(*structure.kinds, kind),
            sizes=(*structure.sizes, side.size),
            upstream=(*structure.upstream, dependence.upstream),
            is_non_monotone=structure.is_non_monotone or dependence.is_non_monotone,
            recurs=structure.recurs or event.recurs,
            max_breakpoints=structure.max_breakpoints + side.size * (event.num_sides - 1),
        )
        return side

    def _interpret_bodies(
        self, eqn: core.JaxprEqn, bodies: Sequence[Any], inputs: list[Any]
    ) -> list[_TrackedValue]:
        """The outputs of a call; or of the last of some branches, with the dependence of all."""
        is_interpolation = any(is_sorted_search(inner) for inner in bodies[-1].eqns)
        was_continuous = self._in_continuous_call
        self._in_continuous_call = was_continuous or is_declared_continuous(eqn)
        by_body = [list(map(_as_tracked, interpret(body, inputs, self.rule))) for body in bodies]
        self._in_continuous_call = was_continuous

        outputs = []
        for alternatives in zip(*by_body, strict=True):
            dependence = _merge([x.dependence for x in alternatives])
            if is_interpolation:
                dependence = dependence._replace(is_clock=False)
            outputs.append(_TrackedValue(alternatives[-1].value, dependence))
        return outputs

    def rule(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        """The `EquationRule`, on tracked values."""
        name = eqn.primitive.name
        tracked = list(map(_as_tracked, inputs))
        values = [x.value for x in tracked]
        varies = [x.dependence.varies for x in tracked]
        dependence = _merge([x.dependence for x in tracked])
        if not dependence.varies:
            return [_TrackedValue(output, dependence) for output in bind(eqn, values)]

        events = event_functions_of(eqn, values, varies)
        called = None if events or name == "cond" else inlined_form(eqn)
        if called is not None and name in ("jit", "scan"):
            if name == "scan":  # Each step may set the later ones back, as in a bisection.
                self._update_structure(recurs=True)
            return self._interpret_bodies(eqn, [called], inputs)

        outputs = bind(eqn, values)
        if called is not None or name == "cond":
            # These keep their own branches and derivatives, so their events are found, not locked.
            if called is not None:
                inner = self._interpret_bodies(eqn, [called], inputs)
            else:
                inner = self._interpret_bodies(eqn, eqn.params["branches"], inputs[1:])
            dependences = [_merge([x.dependence, tracked[0].dependence]) for x in inner]
            return list(map(_TrackedValue, outputs, dependences))

        has_body = not events and len(list(nested_equations([eqn]))) > 1
        if dependence.depends_on_state:
            # That is no event in time alone. But time may drive it through a brief window.
            if dependence.is_clock and (events or has_body) and name not in RANKING_PRIMITIVES:
                self._update_structure(has_hidden_events=True)
            events = []
        elif not events and not is_continuous(eqn):
            self._update_structure(has_hidden_events=True, has_hidden_jumps=True)
        elif has_body or not (events or is_smooth(eqn)):
            self._update_structure(has_hidden_events=True)

        combines_inputs = sum(varies) > 1 and name not in _SELECTING_PRIMITIVES
        if combines_inputs or name.startswith(_COMBINING_PREFIXES):
            dependence = dependence._replace(is_non_monotone=True)
        return self._lock_outputs(name, events, outputs, dependence)

    def _lock_outputs(
        self,
        primitive: str,
        events: list[EventFunction],
        outputs: list[Array],
        dependence: _TimeDependence,
    ) -> list[_TrackedValue]:
        """Record the events of a primitive, and give its outputs as on the locked sides."""
        for event in events:
            side = self._record_event(event, dependence)
            if event.kind == EventKind.JUMP:
                outputs = event.locked_outputs(side, outputs)
            if event.kind >= EventKind.SLOPE_JUMP:
                operation = len(self.event_values) - 1
                dependence = dependence._replace(upstream=dependence.upstream | {operation})
            dependence = dependence._replace(
                varies=not event.is_piecewise_constant,
                is_clock=dependence.is_clock and primitive in ("rem", "abs"),
            )

        def track(output: Array) -> _TrackedValue:
            is_real = jnp.issubdtype(output.dtype, jnp.floating)
            return _TrackedValue(output, dependence._replace(varies=dependence.varies and is_real))

        return list(map(track, outputs))


def _interpret_events(
    fn: FunctionOfTime[Tree], t: Scalar, state: PyTree, sides: _PerEventFunction | None
) -> tuple[Tree, _EventInterpreter]:
    """`fn(t, state)` on these sides, and the interpreter with all that it has collected."""
    with jax.disable_jit(False):
        closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(t, state)

    inputs: list[Any] = [_TrackedValue(t, _TimeDependence(varies=True, is_clock=True))]
    for leaf in jax.tree.leaves(state):
        inputs.append(_TrackedValue(leaf, _TimeDependence(depends_on_state=True)))

    interpreter = _EventInterpreter(sides, t.dtype)
    outputs = [_as_tracked(x).value for x in interpret(closed, inputs, interpreter.rule)]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), interpreter


def _trace_structure(fn: FunctionOfTime, state: PyTree) -> EventStructure:
    def structure(t: Scalar, state: PyTree) -> EventStructure:
        _, interpreter = _interpret_events(fn, t, state, None)
        return interpreter.structure

    return jax.eval_shape(structure, 0.0, state)


@compatibility_check(
    "the times at which a model switches are not found, and steps are kept short instead"
)
def _can_find_events() -> bool:
    def switching(t: Scalar, y: Scalar) -> Scalar:
        return jnp.where(t % 7 < 1, y, jnp.searchsorted(np.arange(5.0), t))

    structure = _trace_structure(switching, 1.0)
    return structure.recurs and not structure.has_hidden_events and structure.max_breakpoints >= 7


def find_event_structure(fn: FunctionOfTime, state: PyTree) -> EventStructure:
    """Find the time events of `fn(t, state)`, by abstract evaluation."""
    if not _can_find_events():
        return EventStructure(has_hidden_events=True, has_hidden_jumps=True)
    return _trace_structure(fn, state)


def evaluate_on_locked_sides(
    fn: FunctionOfTime[Tree], t: Scalar, state: PyTree, sides: _PerEventFunction | None
) -> tuple[Tree, EventValues]:
    """Evaluate `fn(t, state)` and its event functions, with each locked to its given side.

    Where a side is NaN, or `sides` is None, the event function takes the side that its level is on.
    `fn` must have at least one event function.
    """
    result, interpreter = _interpret_events(fn, t, state, sides)
    by_field = zip(*interpreter.event_values, strict=True)
    return result, EventValues(*map(jnp.concatenate, by_field))
