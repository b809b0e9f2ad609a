"""The surfaces of Poincaré sections, each as the zeros of a height along a step.

A crossing is located on the step's own cubics, by Newton's method, and so has their order.
"""

import abc
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ..._backend import ProgramDigest
from ..._core import Number, Scalar, straight_through
from ..._solve import elementwise_value_and_slope, safeguarded_newton, secant_fraction
from ..._system import Components, System, as_pytree
from .._loop import Step


def states_at(step: Step, u: ArrayLike) -> Components:
    """The states at the fraction `u` of a step."""
    return tuple(cubic.at(u * step.length, u) for cubic in step.states)


class AbstractSurface(eqx.Module):
    """A surface that a run crosses upwards where its height rises through zero."""

    @abc.abstractmethod
    def height_along(self, step: Step) -> Callable[[ArrayLike], Array]:
        """The height above the surface, as a function of the fraction of the step."""

    def height_at_start(self, step: Step, last_height: Array) -> Array:
        """The height at the start of a step, if the step before it ended at `last_height`.

        That height is taken over, so that rounding cannot count a crossing twice or never. But not
        in a run with pulses, since a jump across the surface is no crossing.
        """
        return last_height if step.may_jump is None else self.height_along(step)(0.0)

    def turning_fraction(self, step: Step) -> Array:
        """The fraction of a step at which the height turns, or 0 if it does not.

        A run that grazes the surface may cross it on both sides of that point.
        """
        value_and_slope = elementwise_value_and_slope(self.height_along(step))
        start = jnp.zeros_like(step.length)
        _, first_slope = value_and_slope(start)
        _, last_slope = value_and_slope(start + 1)
        return lax.stop_gradient(jnp.nan_to_num(secant_fraction(first_slope, last_slope)))

    def locate_crossing(
        self, step: Step, iterations: int, low: Number = 0.0, high: Number = 1.0
    ) -> Array:
        """The fraction of a step at which it crosses, between the fractions `low` and `high`."""
        height = self.height_along(step)
        before = height(low)
        after = height(high)
        guess = low + (high - low) * secant_fraction(before, after)
        rising = after > before
        return safeguarded_newton(
            elementwise_value_and_slope(height), guess, low, high, rising=rising, steps=iterations
        )


class Plane(AbstractSurface):
    """Where a weighted sum of the states has this `level`; without one, where it has a maximum."""

    weights: tuple[ArrayLike, ...]  # arranged as the states are held
    level: ArrayLike | None

    def height_along(self, step: Step) -> Callable[[ArrayLike], Array]:
        def weighted_sum(*coefficients: Array) -> ArrayLike:
            terms = (weight * x for weight, x in zip(self.weights, coefficients, strict=True))
            return sum(term.sum() if term.ndim else term for term in terms)

        cubic = jax.tree.map(weighted_sum, *step.states)
        level = self.level
        if level is None:
            return lambda u: -cubic.slope_at(u)  # which rises through zero at a maximum
        return lambda u: cubic.at(u * step.length, u) - level


class LevelSet(AbstractSurface):
    """Where a user's function `of` the state is zero."""

    system: System
    of: Callable[..., Any] = eqx.field(converter=as_pytree)
    digest: ProgramDigest = eqx.field(static=True)  # so that a change in `of` compiles again

    def height_along(self, step: Step) -> Callable[[ArrayLike], Array]:
        return lambda u: cast(Array, self.system.evaluate_quantity(self.of, states_at(step, u)))


class StroboscopicSection(AbstractSurface):
    """The time `phase` of every period. A pulse at that time comes just after it."""

    period: Scalar
    phase: Scalar

    def height_along(self, step: Step) -> Callable[[ArrayLike], Array]:
        def periods_passed(u: ArrayLike) -> Array:
            t = step.start + u * step.length
            # Time runs a few roundings ahead, so that the step which ends at a pulse crosses.
            return (t * (1 + 8 * jnp.finfo(t.dtype).eps) - self.phase) / self.period

        return lambda u: periods_passed(u) - jnp.floor(periods_passed(1.0))

    def height_at_start(self, step: Step, last_height: Array) -> Array:
        return self.height_along(step)(0.0)

    def turning_fraction(self, step: Step) -> Array:
        return jnp.zeros_like(step.length)

    def locate_crossing(
        self, step: Step, iterations: int, low: Number = 0.0, high: Number = 1.0
    ) -> Array:
        # At the very end of a late step, rounding would throw Newton's method out of its bracket.
        time_to_crossing = -self.height_along(step)(0.0) * self.period
        u = time_to_crossing / jnp.where(step.length > 0, step.length, 1)
        return straight_through(u, jnp.clip(u, 0, 1))
