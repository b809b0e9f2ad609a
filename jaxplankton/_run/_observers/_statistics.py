"""Statistics of each state over a stretch of time, from the cubics of the steps.

Extremes and integrals are those of the cubics, and so do not depend on where the steps fall.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._core import Number
from ..._solve import HermiteCubic, secant_fraction
from .._loop import AbstractObserver, Step
from .._underflow import underflow_floor
from .._vector_field import Variables

_StateValues = Float[Array, "*space"]


class Statistic(enum.StrEnum):
    """What `Statistics` can gather."""

    LOW = "low"
    HIGH = "high"
    INTEGRAL = "integral"
    RISE = "rise"  # the sum of the increases over the steps
    ROUGHNESS = "roughness"  # the largest cubic term, which shows a step that is too long
    RELATIVE_ROUGHNESS = "relative_roughness"  # the same, against the state at that time
    EXCESS_ROUGHNESS = "excess_roughness"  # positive if that ever exceeds a limit
    # What rounding has kept out of the integral in 32 bits, for Kahan's summation.
    COMPENSATION = "compensation"


# For each statistic, an array for each state.
Totals = dict[Statistic, tuple[_StateValues, ...]]


# These two are cheaper than `jnp.minimum` and `jnp.maximum`, which must pass NaN on. But in place,
# as for a running total, they would compile to a masked store, which is slow.
def _smaller(a: Array, b: Array) -> Array:
    return jnp.where(b < a, b, a)


def _larger(a: Array, b: ArrayLike) -> Array:
    return jnp.where(b > a, b, a)


def _turning_value(cubic: HermiteCubic, length: Array) -> _StateValues:
    """The value where the cubic turns within the step, or else at the step's start."""
    # The secant's root of the slope is near enough: the error of the value is its error squared.
    u = secant_fraction(cubic.slope, cubic.slope_at(1))
    return cubic.at(u * length, u)


def _low(cubic: HermiteCubic, length: Array) -> _StateValues:
    return _smaller(cubic.value, _turning_value(cubic, length))


def _high(cubic: HermiteCubic, length: Array) -> _StateValues:
    return _larger(cubic.value, _turning_value(cubic, length))


def _integral(cubic: HermiteCubic, length: Array) -> _StateValues:
    mean_offset = cubic.slope / 2 + cubic.quadratic_term / 3 + cubic.cubic_term / 4
    return length * (cubic.value + length * mean_offset)


def _rise(cubic: HermiteCubic, length: Array) -> _StateValues:
    return length * _larger(cubic.slope + cubic.quadratic_term + cubic.cubic_term, 0)


def _roughness(cubic: HermiteCubic, length: Array) -> _StateValues:
    return length * jnp.abs(cubic.cubic_term)


def _relative_roughness(cubic: HermiteCubic, length: Array) -> _StateValues:
    # A state that is filled from next to nothing is measured by what the step adds.
    size = _larger(jnp.abs(cubic.value), length * cubic.slope)
    return _roughness(cubic, length) / _larger(size, max(1e-200, underflow_floor(size.dtype)))


class _Reduction(NamedTuple):
    """A statistic: its value for one step, how two values combine, and its value for no step."""

    of_step: Callable[[HermiteCubic, Array], _StateValues]
    combine: Callable[[Array, Array], Array]
    empty: float = 0.0


_REDUCTIONS = {
    Statistic.LOW: _Reduction(_low, jnp.minimum, math.inf),
    Statistic.HIGH: _Reduction(_high, jnp.maximum, -math.inf),
    Statistic.INTEGRAL: _Reduction(_integral, jnp.add),
    Statistic.RISE: _Reduction(_rise, jnp.add),
    Statistic.ROUGHNESS: _Reduction(_roughness, jnp.maximum),
    Statistic.RELATIVE_ROUGHNESS: _Reduction(_relative_roughness, jnp.maximum),
    Statistic.EXCESS_ROUGHNESS: _Reduction(_roughness, jnp.maximum),
}


class Statistics(AbstractObserver[Totals]):
    """The statistics in `names`, over the steps that begin from `start` on and before `end`.

    The two times may be arrays, which gives the totals of several stretches along their axes.
    `roughness_limit` is the share of a state beyond which its roughness is an excess.
    """

    names: tuple[Statistic, ...]
    start: Number
    end: Number
    roughness_limit: Number = 0.0

    def init(self, variables: Variables) -> Totals:
        def filled(value: float) -> tuple[_StateValues, ...]:
            return tuple(
                jnp.full_like(y, value) + jnp.zeros_like(self.start, y.dtype) for y in variables.y
            )

        totals = {name: filled(_REDUCTIONS[name].empty) for name in self.names}
        if Statistic.INTEGRAL in totals and variables.y[0].dtype.itemsize < 8:
            totals[Statistic.COMPENSATION] = filled(0.0)
        return totals

    def _of_cubic(self, name: Statistic, cubic: HermiteCubic, length: Array) -> _StateValues:
        value = _REDUCTIONS[name].of_step(cubic, length)
        if name == Statistic.EXCESS_ROUGHNESS:
            return value - self.roughness_limit * jnp.abs(cubic.value)
        return value

    def update(self, record: Totals, step: Step) -> Totals:
        is_counted = (step.start >= self.start) & (step.start < self.end)

        def of_step(name: Statistic, cubics: tuple[HermiteCubic, ...]) -> tuple[_StateValues, ...]:
            empty = _REDUCTIONS[name].empty
            return tuple(
                jnp.where(is_counted, self._of_cubic(name, cubic, step.length), empty)
                for cubic in cubics
            )

        def combined(name: Statistic, first: tuple, second: tuple) -> tuple[_StateValues, ...]:
            return jax.tree.map(_REDUCTIONS[name].combine, first, second)

        parts = {name: of_step(name, step.states) for name in self.names}
        if step.may_jump is not None:
            # The next step may then start elsewhere, and does not show this one's end.
            ends = tuple(
                HermiteCubic(cubic.at(step.length, 1), *[0 * cubic.value] * 3)
                for cubic in step.states
            )
            for name in (Statistic.LOW, Statistic.HIGH):
                if name in parts:
                    parts[name] = combined(name, parts[name], of_step(name, ends))

        integral = Statistic.INTEGRAL
        is_compensated = Statistic.COMPENSATION in record
        if is_compensated:
            parts[integral] = combined(integral, parts[integral], record[Statistic.COMPENSATION])
        totals = {name: combined(name, record[name], parts[name]) for name in self.names}
        if is_compensated:
            totals[Statistic.COMPENSATION] = jax.tree.map(
                lambda part, new, old: part - (new - old),
                parts[integral],
                totals[integral],
                record[integral],
            )
        return totals
