"""Statistics of each state over a stretch of time, from the cubics of the steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core import Number
from .._solve import Cubic, secant_fraction
from ._flow import Variables
from ._loop import AbstractObserver, Step

_Values = Float[Array, "*space_and_lanes"]
# By the name of a statistic, an array for each state.
Totals = dict[str, tuple[_Values, ...]]


# Cheaper than jnp.minimum, which must pass NaN on. A failed member shows in its final state.
def _least(a: Array, b: Array) -> Array:
    return jnp.where(b < a, b, a)


def _most(a: Array, b: ArrayLike) -> Array:
    return jnp.where(b > a, b, a)


def _extreme(cubic: Cubic, length: Array) -> _Values:
    """The value where the step turns, or else at its start."""
    # The secant's root is near enough: the error of the extreme is its square.
    u = secant_fraction(cubic.slope, cubic.slope_at(1))
    return cubic.at(u * length, u)


def _integral(cubic: Cubic, length: Array) -> _Values:
    value, slope, bend, twist = cubic
    return length * (value + length * (slope / 2 + bend / 3 + twist / 4))


def _roughness(cubic: Cubic, length: Array) -> _Values:
    """The cubic term, which shows a step that is too long."""
    return length * jnp.abs(cubic.twist)


class _Statistic(NamedTuple):
    of_step: Callable[[Cubic, Array], _Values]
    combine: Callable[[Array, Array], Array]
    empty: float = 0.0


_STATISTICS = {
    "low": _Statistic(lambda c, length: _least(c.value, _extreme(c, length)), _least, math.inf),
    "high": _Statistic(lambda c, length: _most(c.value, _extreme(c, length)), _most, -math.inf),
    "integral": _Statistic(_integral, jnp.add),
    "rise": _Statistic(lambda c, length: length * _most(c.slope + c.bend + c.twist, 0), jnp.add),
    "roughness": _Statistic(_roughness, _most),
    "relative_roughness": _Statistic(
        lambda c, length: _roughness(c, length) / _most(jnp.abs(c.value), 1e-200), _most
    ),
}


class Statistics(AbstractObserver[Totals]):
    """Those with these `names`, over the steps that begin from `start` on and before `end`."""

    names: tuple[str, ...]
    start: Number
    end: Number

    def init(self, variables: Variables) -> Totals:
        empty = {name: _STATISTICS[name].empty for name in self.names}
        return {name: tuple(jnp.full_like(y, x) for y in variables.y) for name, x in empty.items()}

    def update(self, record: Totals, step: Step) -> Totals:
        counted = (step.start >= self.start) & (step.start < self.end)

        def including(name: str, total: _Values, cubic: Cubic) -> _Values:
            of_step, combine, _ = _STATISTICS[name]
            return jnp.where(counted, combine(total, of_step(cubic, step.length)), total)

        return {x: tuple(map(partial(including, x), record[x], step.states)) for x in record}
