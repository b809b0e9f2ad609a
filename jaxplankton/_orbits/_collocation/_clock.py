"""A phase that does not run evenly with time, for a cycle whose juveniles stop developing.

A maturation delay lets out at the time t those that were born at the time b(t), where

    D(t) - D(b) = 1,    and D is the integral of the rate of development r.

Its outflow has the factor b'(t) = r(t) / r(b). All who are born while development stops mature in
one instant, so that the states jump, and on either side the outflow is infinite. No mesh in time
resolves that. But the curve (t, b_1, ..., b_K) of all K maturation delays is piecewise smooth. So
the phase is taken along that curve, as the mean of its coordinates,

    u = (t + b_1 + ... + b_K) / (K + 1),    with the *pace*    dt/du = (K + 1) / (1 + sum of b_k').

The rates are multiplied by the pace. While such a cohort matures, time stands still and u runs
through its dates of birth, so the equations are bounded and the states continuous in u.

The rates of development must depend on time alone. The curve is then known before the cycle is.
Times and phases are in periods of the forcing. This device is the library's own. All of it runs on
the host and in compiled code.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._core import AnyArray, array_namespace, standard_promotion
from . import _mesh as mesh

# At a date of birth, the rate counts as at least this share of its mean. Otherwise rounding in D
# would leave the date undetermined. It moves no time by more than about that share of a period.
_LEAST_RATE = 1e-10
_INVERSION_STEPS = 5
_NEWTON_STEPS = 3


def stop_gradient(x: AnyArray) -> AnyArray:
    return x if array_namespace(x) is np else lax.stop_gradient(x)


class _LocalPolynomials(NamedTuple):
    """One piece of a `Development` for each of some places.

    Attributes:
        start: the time at which the piece begins.
        width: how long it lasts.
        base: the development at its start.
        coefficients: those of the first and higher powers of the fraction of that width, along a
            first axis.
    """

    start: AnyArray
    width: AnyArray
    base: AnyArray
    coefficients: AnyArray

    def derivative(self, times: AnyArray, order: int) -> AnyArray:
        """The development at these times, or its derivative of this order, by Horner's rule."""
        fraction = (times - self.start) / self.width
        total = math.perm(mesh.DEGREE, order) * self.coefficients[-1]
        for power in range(mesh.DEGREE - 1, max(order - 1, 0), -1):
            total = total * fraction + math.perm(power, order) * self.coefficients[power - 1]
        return total / self.width**order if order else self.base + total * fraction


def _solve_for_times(
    pieces: _LocalPolynomials, levels: AnyArray, least_slope: AnyArray
) -> AnyArray:
    """The time at which each piece has its level.

    Where development stops, the root is all but double, and Newton's method would be slow. So each
    step goes to the root of the local parabola.
    """
    xp = array_namespace(pieces, levels)

    def step(_: int, times: AnyArray) -> AnyArray:
        value, slope, curvature = (pieces.derivative(times, order) for order in range(3))
        slope_at_root = xp.sqrt(xp.maximum(slope**2 - 2 * (value - levels) * curvature, 0))
        times = times - (value - levels) / xp.maximum((slope + slope_at_root) / 2, least_slope)
        return xp.clip(times, pieces.start, pieces.start + pieces.width)

    times = pieces.start + pieces.width / 2
    if xp is not np:
        return lax.fori_loop(0, _INVERSION_STEPS, step, times)
    for count in range(_INVERSION_STEPS):
        times = step(count, times)
    return times


_compiled_solve_for_times = jax.custom_jvp(_solve_for_times)


@_compiled_solve_for_times.defjvp
@standard_promotion()
def _solve_for_times_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The implicit function theorem."""
    pieces, _, least_slope = primals
    of_pieces, of_levels, _ = tangents
    times = _compiled_solve_for_times(*primals)
    _, rise = jax.jvp(lambda pieces: pieces.derivative(times, 0), (pieces,), (of_pieces,))
    return times, (of_levels - rise) / jnp.maximum(pieces.derivative(times, 1), least_slope)


class Development(NamedTuple):
    """D for each delay, as a piecewise polynomial that gains the same in every period.

    The arguments of its methods have the delays as their last axis.

    Attributes:
        mesh_points: the ends of the pieces, from 0 to 1.
        at_mesh_points: D there.
        coefficients: by power, piece and delay, as in `_LocalPolynomials`.
    """

    mesh_points: AnyArray
    at_mesh_points: AnyArray
    coefficients: AnyArray

    @classmethod
    def of_rates(cls, mesh_points: AnyArray, rates: AnyArray) -> "Development":
        """The integral of rates that are given at the nodes, with a column for each delay."""
        xp = array_namespace(mesh_points, rates)
        by_piece = rates.reshape(-1, mesh.DEGREE, rates.shape[1]).swapaxes(1, 2)
        integrands = mesh.widths(mesh_points)[:, None, None] * by_piece
        coefficients = integrands @ mesh.NODES_TO_POWERS.T / np.arange(1, mesh.DEGREE + 1)
        gains = xp.pad(coefficients.sum(-1), ((1, 0), (0, 0)))
        return cls(mesh_points, xp.cumsum(gains, 0), xp.moveaxis(coefficients, -1, 0))

    @property
    def per_period(self) -> AnyArray:
        return self.at_mesh_points[-1]

    def _pieces(self, periods: AnyArray, index: AnyArray) -> _LocalPolynomials:
        delay = np.arange(self.per_period.size)
        return _LocalPolynomials(
            start=periods + self.mesh_points[index],
            width=self.mesh_points[index + 1] - self.mesh_points[index],
            base=periods * self.per_period + self.at_mesh_points[index, delay],
            coefficients=self.coefficients[:, index, delay],
        )

    def around(self, times: AnyArray) -> _LocalPolynomials:
        """The pieces that hold these times."""
        periods = array_namespace(self, times).floor(times)
        return self._pieces(periods, mesh.count_at_most(self.mesh_points[1:-1], times - periods))

    def at(self, times: AnyArray) -> AnyArray:
        return self.around(times).derivative(times, 0)

    def invert(self, levels: AnyArray) -> AnyArray:
        """The times at which D has these levels."""
        xp = array_namespace(self, levels)
        periods = xp.floor(levels / self.per_period)
        remainders = levels - periods * self.per_period
        columns = [
            mesh.count_at_most(self.at_mesh_points[1:-1, k], remainders[..., k])
            for k in range(self.per_period.size)
        ]
        pieces = self._pieces(periods, xp.stack(columns, -1))
        solve = _solve_for_times if xp is np else _compiled_solve_for_times
        return solve(pieces, levels, stop_gradient(_LEAST_RATE * self.per_period))


class ClockReading(NamedTuple):
    """Points of the curve. The last two fields have a last axis for the delays.

    Attributes:
        times: t.
        paces: dt/du.
        births: b_k.
        rate_ratios: r_k(t) / r_k(b_k).
    """

    times: AnyArray
    paces: AnyArray
    births: AnyArray
    rate_ratios: AnyArray


class DevelopmentClock(NamedTuple):
    """The curve of the module's docstring, and the conversions between time and phase along it.

    Attributes:
        at_maturity: D, as it is read at the time t.
        at_birth: D, as it is read at the times b, with `_LEAST_RATE` added.
        vertices: the points (t, b_1, ..., b_K) of one period at which any coordinate passes from
            one piece of D to the next, in order. Between them the curve is smooth.
    """

    at_maturity: Development
    at_birth: Development
    vertices: AnyArray

    @classmethod
    def of_rates(cls, mesh_points: AnyArray, rates: AnyArray) -> "DevelopmentClock":
        """The clock of rates that are given at the nodes, with a column for each delay."""
        xp = array_namespace(mesh_points, rates)
        means = mesh.quadrature_weights(mesh_points) @ rates
        clock = cls(
            at_maturity=Development.of_rates(mesh_points, rates),
            at_birth=Development.of_rates(mesh_points, rates + _LEAST_RATE * (means - rates)),
            vertices=None,
        )
        ends = mesh_points[:-1]
        points = xp.vstack([clock.maturing_at(ends), *clock.born_at(ends)])
        # Every coordinate rises along the curve, so each can be sorted by itself.
        points = xp.sort(stop_gradient(points - xp.floor(points[:, :1])), 0)
        return clock._replace(vertices=xp.vstack([points, points[0] + 1]))

    @property
    def delays(self) -> int:
        return self.at_birth.per_period.size

    def _for_each_delay(self, times: AnyArray) -> AnyArray:
        return times[..., None] + np.zeros(self.delays)

    def maturing_at(self, times: AnyArray) -> AnyArray:
        """The points of the curve at these times."""
        births = self.at_birth.invert(self.at_maturity.at(self._for_each_delay(times)) - 1)
        return array_namespace(births).concatenate([times[..., None], births], -1)

    def born_at(self, births: AnyArray) -> AnyArray:
        """For each delay and each of these times of birth, the point at which they mature."""
        times = self.at_maturity.invert(self.at_birth.at(self._for_each_delay(births)) + 1)
        is_own_birth = np.eye(self.delays, self.delays + 1, 1, bool)[:, None]
        points = self.maturing_at(times.T)
        return array_namespace(points).where(is_own_birth, births[:, None], points)

    def phases_at(self, times: AnyArray) -> AnyArray:
        return self.maturing_at(times).mean(-1)

    def read(self, phases: AnyArray) -> ClockReading:
        """The points with these phases, by Newton's method from the chord between two vertices."""
        xp = array_namespace(self, phases)
        of_vertices = self.vertices.mean(1)
        periods = xp.floor(phases - of_vertices[0])
        index = mesh.count_at_most(of_vertices[1:-1], phases - periods)
        start = self.vertices[index] + periods[..., None]
        chord = self.vertices[index + 1] - self.vertices[index]
        share = stop_gradient(phases - start.mean(-1)) / xp.maximum(chord.mean(-1), 1e-15)

        middle = start + chord / 2
        now = self.at_maturity.around(self._for_each_delay(middle[..., 0]))
        then = self.at_birth.around(middle[..., 1:])
        least_slope = _LEAST_RATE * self.at_birth.per_period

        def rates_at(times: AnyArray, births: AnyArray) -> tuple[AnyArray, AnyArray]:
            at_birth = xp.maximum(then.derivative(births, 1), least_slope)
            return xp.maximum(now.derivative(times, 1), 0), at_birth

        times, births = xp.split(start + share[..., None] * chord, [1], -1)
        for _ in range(_NEWTON_STEPS):
            rate, rate_at_birth = rates_at(times, births)
            excess = now.derivative(times, 0) - then.derivative(births, 0) - 1
            gap = (self.delays + 1) * phases[..., None] - times - births.sum(-1, keepdims=True)
            step = gap - (excess / rate_at_birth).sum(-1, keepdims=True)
            step = step / (1 + (rate / rate_at_birth).sum(-1, keepdims=True))
            times = times + step
            births = births + (excess + rate * step) / rate_at_birth

        ratios = xp.divide(*rates_at(times, births))
        return ClockReading(times[..., 0], (self.delays + 1) / (1 + ratios.sum(-1)), births, ratios)
