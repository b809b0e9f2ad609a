"""The event functions of single primitives: where the result of each changes its form.

An event function has a *level*, which is a value computed from the primitive's inputs. The range of
the level is divided into *sides*, which are numbered, and an event is the passage from one side to
the next. The comparison t < 3 has the level t - 3, with the sides -1/2 and +1/2. The level of
floor(t) is t, and it has a side for each integer.

Smooth functions have events too. With those at the turning points of sin or of a square, every
result is monotone in its level on each side, which `_event_structure` relies on. Those on the steep
part of exp or tanh reveal a pulse that is smooth, but briefer than a step.

To locate the events of another primitive, give it an event function here. If it is smooth or
continuous, list it in `_event_primitives` instead.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from .._jaxpr import bind
from ._event_primitives import is_continuous, is_sorted_search
from ._random_interpretation import COMPARISONS

_COMPARISONS = COMPARISONS | {"lt_to": COMPARISONS["lt"], "le_to": COMPARISONS["le"]}
# These go by the order of the entries along an axis. Each pair of entries has an event function.
RANKING_PRIMITIVES = ("argmax", "argmin", "reduce_max", "reduce_min", "sort")
_MAX_RANKED_ENTRIES = 16
# The inputs that are rounded to the integer n lie between n plus these two offsets.
_ROUNDING_OFFSETS = {"floor": (0, 1), "ceil": (-1, 0), "round": (-0.5, 0.5)}
# Smooth pulses and ramps are made of these. The levels mark out the range of the argument over
# which such a pulse or ramp changes steeply.
_SATURATING_PRIMITIVES = ("exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan")
_STEEP_LEVELS = np.array([-40, -13.5, -4.5, -1.5, 1.5, 4.5, 13.5, 40])
_MIN_STEEP_EXPONENT = 8  # of an integer power


class EventKind(enum.IntEnum):
    """What happens to a result at an event, from the mildest to the most abrupt.

    Attributes:
        TURNING_POINT: It is smooth, and has a turning point.
        STEEP_CHANGE: It is smooth, but may rise or fall steeply.
        SLOPE_JUMP: It is continuous, and its slope jumps.
        JUMP: It is discontinuous.
    """

    TURNING_POINT = 0
    STEEP_CHANGE = 1
    SLOPE_JUMP = 2
    JUMP = 3


class EventFunction(NamedTuple):
    """The event functions of one operation, with one for each entry of its array.

    Attributes:
        kind: What happens to the result at an event.
        level: The value whose passage through a limit is the event.
        side: The side that the level is on. The numbers of neighbouring sides differ by at most 1.
        limits: Gives the lower and the upper limit of the level on a side.
        locked_result: Gives the operation's result, or a list of them, as it is on a side, wherever
            the level lies. It is None for a result that is evaluated as it stands.
        is_piecewise_constant: Whether the result depends on the side alone.
        recurs: Whether there are infinitely many sides.
        num_sides: The number of sides, unless it recurs.
        outermost_side: No side has a larger number, nor one below its negative.
    """

    kind: EventKind
    level: Array
    side: Array
    limits: Callable[[Array], tuple[Array, Array]]
    locked_result: Callable[[Array], Array | list[Array]] | None = None
    is_piecewise_constant: bool = False
    recurs: bool = False
    num_sides: int = 2
    outermost_side: float = math.inf

    def neighbours(self, side: Array) -> tuple[Array, Array]:
        """The sides below and above this one."""
        outermost = self.outermost_side
        return jnp.maximum(side - 1, -outermost), jnp.minimum(side + 1, outermost)

    def locked_outputs(self, side: Array, outputs: list[Array]) -> list[Array]:
        """The outputs of the operation's equation as they are on a side."""
        if self.locked_result is None:
            return outputs
        results = self.locked_result(side)
        results = results if isinstance(results, list) else [results]
        return [x.astype(like.dtype) for x, like in zip(results, outputs, strict=True)]

    def with_constant_result(self, result: Callable[[Array], Array]) -> EventFunction:
        """The same events, for an operation whose result is this function of the side."""
        return self._replace(locked_result=result, is_piecewise_constant=True)


def _sign_change(
    kind: EventKind,
    level: Array,
    locked_result: Callable[[Array], Array | list[Array]] | None = None,
) -> EventFunction:
    """An event where the level is zero. The sides are -1/2 and 1/2, and 0 exactly at the event."""

    def limits(side: Array) -> tuple[Array, Array]:
        return jnp.where(side < 0, -jnp.inf, 0), jnp.where(side > 0, jnp.inf, 0)

    side = jnp.sign(level) / 2
    return EventFunction(kind, level, side, limits, locked_result, outermost_side=0.5)


def _unit_intervals(
    kind: EventKind, level: Array, side: Array, lower_offset: float, upper_offset: float
) -> EventFunction:
    """A side for each integer n, which reaches from n + `lower_offset` to n + `upper_offset`."""

    def limits(side: Array) -> tuple[Array, Array]:
        return side + lower_offset, side + upper_offset

    return EventFunction(kind, level, side=side, limits=limits, recurs=True)


def _truncation(level: Array, side: Array) -> EventFunction:
    """A jump wherever the level, rounded towards zero, changes. Side 0 reaches from -1 to 1."""

    def limits(side: Array) -> tuple[Array, Array]:
        return side - (side <= 0), side + (side >= 0)

    return EventFunction(EventKind.JUMP, level, side=side, limits=limits, recurs=True)


def _thresholds(kind: EventKind, level: Array, side: Array, thresholds: Array) -> EventFunction:
    """An event at each of these sorted thresholds. Side n lies above the first n of them."""

    def limits(side: Array) -> tuple[Array, Array]:
        index = side.astype(jnp.int32)
        low, high = (thresholds[jnp.clip(i, 0, thresholds.size - 1)] for i in (index - 1, index))
        low = jnp.where(index > 0, low, -jnp.inf)
        high = jnp.where(index < thresholds.size, high, jnp.inf)
        return low, high

    return EventFunction(kind, level, side=side, limits=limits, num_sides=thresholds.size + 1)


def _steep_change(level: Array) -> EventFunction:
    """Events across the range in which a saturating function of the level changes steeply."""
    thresholds = jnp.asarray(_STEEP_LEVELS, level.dtype)
    side = jnp.sum(level[..., None] > thresholds, -1)
    return _thresholds(EventKind.STEEP_CHANGE, level, side, thresholds)


def _power_events(base: Array, exponent: Array | int) -> list[EventFunction]:
    """A power may turn where its base is zero, and a high one is as steep as exp(p log |x|)."""
    may_be_steep = not isinstance(exponent, int) or abs(exponent) >= _MIN_STEEP_EXPONENT
    steep = [_steep_change(exponent * jnp.log(jnp.abs(base)))] if may_be_steep else []
    return [_sign_change(EventKind.TURNING_POINT, base), *steep]


def _ranking_events(eqn: core.JaxprEqn, inputs: list[Array]) -> list[EventFunction]:
    """An event wherever two entries change places; none if there are too many pairs to follow."""
    name = eqn.primitive.name
    axes = (eqn.params["dimension"],) if name == "sort" else eqn.params["axes"]
    count = math.prod(inputs[0].shape[axis] for axis in axes)
    if not 1 < count <= _MAX_RANKED_ENTRIES or eqn.params.get("num_keys", 1) > 1:
        return []

    def along_last_axis(x: Array) -> Array:
        x = jnp.moveaxis(x, axes, range(-len(axes), 0))
        return x.reshape(*x.shape[: -len(axes)], count)

    keys = along_last_axis(inputs[0]) * (-1 if name.endswith("max") else 1)
    first, second = np.triu_indices(count, 1)
    entries = np.arange(count)

    def locked_result(side: Array) -> Array | list[Array]:
        # Of two that tie, the first comes first. A rank counts the entries that come before.
        ranks = (jnp.where(side > 0, first, second)[..., None] == entries).sum(-2)
        if name == "sort":
            order = jnp.argsort(ranks)
            ordered = (jnp.take_along_axis(along_last_axis(x), order, -1) for x in inputs)
            return [jnp.moveaxis(x, -1, axes[0]) for x in ordered]
        index = ranks.argmin(-1)
        if name.startswith("arg"):
            return index
        return jnp.where(index[..., None] == entries, along_last_axis(inputs[0]), 0).sum(-1)

    kind = EventKind.SLOPE_JUMP if is_continuous(eqn) else EventKind.JUMP
    event = _sign_change(kind, keys[..., first] - keys[..., second], locked_result)
    return [event._replace(is_piecewise_constant=name.startswith("arg"))]


def _bend_event(name: str, inputs: list[Array]) -> EventFunction:
    """The event function of `abs`, `max` or `min`, each of which chooses one of two values."""
    x = inputs[0]
    other = -x if name == "abs" else inputs[1]
    above, below = (other, x) if name == "min" else (x, other)
    level = x if name == "abs" else x - other
    return _sign_change(EventKind.SLOPE_JUMP, level, lambda side: jnp.where(side > 0, above, below))


def _jump_event(
    eqn: core.JaxprEqn, inputs: list[Array], varies: list[bool]
) -> EventFunction | None:
    """The event function of an equation whose result is discontinuous; None for any other."""
    name = eqn.primitive.name
    x = inputs[0]
    if varies == [False, True] and is_sorted_search(eqn):
        table, query = inputs
        event = _thresholds(EventKind.JUMP, query, bind(eqn, inputs)[0], jnp.asarray(table))
        return event.with_constant_result(lambda side: side)
    if name in _COMPARISONS:
        event = _sign_change(EventKind.JUMP, x - inputs[1])
        return event.with_constant_result(lambda side: _COMPARISONS[name](side, 0))
    if name in _ROUNDING_OFFSETS:
        event = _unit_intervals(EventKind.JUMP, x, bind(eqn, inputs)[0], *_ROUNDING_OFFSETS[name])
        return event.with_constant_result(lambda side: side)
    if name == "rem":
        divisor = inputs[1]
        quotient = jnp.round((x - bind(eqn, inputs)[0]) / divisor)
        event = _truncation(x / divisor, quotient)
        return event._replace(locked_result=lambda side: x - side * divisor)

    is_conversion = name == "convert_element_type"
    if is_conversion and np.dtype(eqn.params["new_dtype"]).kind in "iu":
        return _truncation(x, jnp.trunc(x)).with_constant_result(lambda side: side)
    if name == "sign" or (is_conversion and eqn.params["new_dtype"] == np.bool_):
        return _sign_change(EventKind.JUMP, x).with_constant_result(lambda side: 2 * side)
    return None


def event_functions_of(
    eqn: core.JaxprEqn, inputs: list[Array], varies: list[bool]
) -> list[EventFunction]:
    """The event functions of one equation, given which of its inputs vary between events."""
    if any(jnp.iscomplexobj(x) for x in inputs):
        return []
    jump = _jump_event(eqn, inputs, varies)
    if jump is not None:
        return [jump]

    name = eqn.primitive.name
    x = inputs[0]
    if name in ("abs", "max", "min"):
        return [_bend_event(name, inputs)]
    if name in RANKING_PRIMITIVES:
        return _ranking_events(eqn, inputs)
    if name == "clamp":
        low, operand, high = inputs
        return [_sign_change(EventKind.SLOPE_JUMP, operand - bound) for bound in (low, high)]
    if name in ("sin", "cos"):
        half_turns = x / np.pi + (0.5 if name == "sin" else 0.0)  # an integer at each extremum
        return [_unit_intervals(EventKind.TURNING_POINT, half_turns, jnp.floor(half_turns), 0, 1)]
    if name in ("square", "cosh") or (name == "mul" and eqn.invars[0] is eqn.invars[1]):
        return [_sign_change(EventKind.TURNING_POINT, x)]
    if name == "integer_pow":
        return _power_events(x, eqn.params["y"])
    if name == "pow" and varies[0]:
        return _power_events(x, inputs[1])
    return [_steep_change(x)] if name in _SATURATING_PRIMITIVES else []
