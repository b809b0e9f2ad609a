"""Periodic piecewise polynomials of the phase, which runs from 0 to 1.

The *mesh points* divide the period into intervals. The *nodes* of an interval are its `DEGREE`
Radau points, of which the last is its right end. They are the collocation points, and also the
representation points, at which the values are stored. With the last node of the interval before,
they fix a polynomial of that degree, so the function is continuous. Nodes and intervals are
numbered along the whole real line: a negative number lies in an earlier period. In terms of the
Lagrange polynomials l_j of those points, on an interval from s_i of width h_i,

    u(s) = sum over j of u_ij l_j((s - s_i) / h_i).

AUTO and DDE-BIFTOOL collocate at Gauss points. Radau's rule is used here because it damps stiff
directions as the flow does, so that they give no false multipliers near the unit circle.

A jump of the states, as at a pulse, has a *thin* interval of its own. It takes next to no time,
and the states ramp across it.

All of this runs on NumPy arrays on the host and on JAX arrays in compiled code.

Source: Engelborghs, Luzyanina and Roose (2000), "Numerical bifurcation analysis of delay
differential equations", for a survey of such methods. The choice of Radau points, and the thin
intervals, are this library's own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from ..._core import AnyArray, array_namespace

DEGREE = 6

# On [-1, 1]: the left end, then the Radau points, which are the roots of P_DEGREE - P_(DEGREE-1).
REFERENCE_POINTS = np.append(
    -1.0, np.sort(np.real(legendre.legroots([0] * (DEGREE - 1) + [-1, 1])))
)
REFERENCE_POINTS[-1] = 1.0
NODE_FRACTIONS = (1 + REFERENCE_POINTS[1:]) / 2  # of an interval
RADAU_WEIGHTS = np.linalg.solve(
    np.vander(NODE_FRACTIONS, increasing=True).T, 1 / np.arange(1.0, DEGREE + 1)
)
LAST_NODES = slice(DEGREE - 1, None, DEGREE)  # those at the right end of each interval

# These map values to the coefficients of powers: of a polynomial or its derivatives on [-1, 1],
# and of the polynomial through the nodes alone on [0, 1].
_TO_POWERS = np.linalg.inv(np.vander(REFERENCE_POINTS, increasing=True))
_DERIVATIVE = 2 * np.diag(np.arange(1.0, DEGREE + 1), 1)
_TO_DERIVATIVES = [np.linalg.matrix_power(_DERIVATIVE, order) @ _TO_POWERS for order in range(3)]
NODES_TO_POWERS = np.linalg.inv(np.vander(NODE_FRACTIONS, increasing=True))
NODES_TO_LEFT_END = NODES_TO_POWERS[0]

SAME_PHASE = 1e-9  # breakpoints that are closer than this share a mesh point
SIDE_OFFSET = 2 * SAME_PHASE  # a step from that mesh point which clears them all
THIN_WIDTH = 1e-12
_THIN_BELOW = 3e-11
NO_BREAKPOINT = 2.0  # pads a list of phases to a fixed length, and sorts after all real ones


def _powers(x: AnyArray) -> AnyArray:
    xp = array_namespace(x)
    powers = [xp.ones_like(x)]
    for _ in range(DEGREE):
        powers.append(powers[-1] * x)
    return xp.stack(powers, -1)


def lagrange_basis(fraction: AnyArray, order: int = 0) -> AnyArray:
    """The weights of an interval's `DEGREE + 1` values in the derivative of this order, at this
    fraction of an interval of width 1."""
    return _powers(2 * fraction - 1) @ _TO_DERIVATIVES[order]


def node_basis(fraction: AnyArray, order: int = 0) -> AnyArray:
    """The Lagrange basis of an interval's nodes alone, or its derivative of order 1 or -1.

    It serves for a rate, which may jump at the left end. Order -1 is the integral from that end.
    """
    degrees = np.arange(DEGREE)
    factors = {-1: 1 / (degrees + 1), 0: 1.0, 1: degrees}[order]
    return _powers(fraction) @ ((np.eye(DEGREE + 1, DEGREE, order) * factors) @ NODES_TO_POWERS)


DIFFERENTIATION_MATRIX = lagrange_basis(NODE_FRACTIONS, 1)


def widths(mesh_points: AnyArray) -> AnyArray:
    width = mesh_points[1:] - mesh_points[:-1]
    if isinstance(width, np.ndarray):
        return width
    # The two ends of a thin interval move as one. Rounding would leave its width a tiny derivative,
    # which the division by that width would make large.
    return jnp.where(width < _THIN_BELOW, lax.stop_gradient(width), width)


def is_thin(mesh_points: AnyArray) -> AnyArray:
    """For each interval, whether it is a thin one that holds a jump."""
    return widths(mesh_points) < _THIN_BELOW


def node_phases(mesh_points: AnyArray) -> AnyArray:
    return (mesh_points[:-1, None] + widths(mesh_points)[:, None] * NODE_FRACTIONS).ravel()


def quadrature_weights(mesh_points: AnyArray) -> AnyArray:
    """The weight of each node in the mean over a period."""
    return (widths(mesh_points)[:, None] * RADAU_WEIGHTS).ravel()


def node_numbers(interval: AnyArray) -> AnyArray:
    """The numbers of the `DEGREE + 1` nodes that fix the polynomial of each of these intervals."""
    return DEGREE * interval[..., None] + np.arange(-1, DEGREE)


def multiplier_power(multiplier: AnyArray, periods: AnyArray) -> AnyArray:
    """`multiplier ** periods`, for the integer 1 or -1, or a complex number of modulus 1."""
    if isinstance(multiplier, int):
        return 1 if multiplier == 1 else 1 - 2 * (periods % 2)
    xp = array_namespace(multiplier, periods)
    return xp.exp(1j * xp.angle(multiplier) * periods)


def take(values: AnyArray, numbers: AnyArray, multiplier: AnyArray = None) -> AnyArray:
    """The values at the nodes with these numbers, which may lie in any period.

    The function is periodic, or with a `multiplier` of modulus 1 it has u(s + 1) = multiplier u(s).
    """
    periodic = values[numbers % len(values)]
    if multiplier is None:
        return periodic
    return periodic * multiplier_power(multiplier, numbers[..., None] // len(values))


def by_interval(values: AnyArray) -> AnyArray:
    """A periodic function's values with the axes (interval, left end and nodes, variable)."""
    return take(values, node_numbers(np.arange(len(values) // DEGREE)))


def differentiate(mesh_points: AnyArray, interval_values: AnyArray) -> AnyArray:
    """The derivatives in the phase at the nodes, from the values `by_interval`."""
    # With the value at the left end taken off, a constant has a slope of exactly zero.
    rises = interval_values - interval_values[:, :1]
    slopes = (DIFFERENTIATION_MATRIX[:, :, None] * rises[:, None]).sum(2)
    return (slopes / widths(mesh_points)[:, None, None]).reshape(-1, interval_values.shape[-1])


class MeshStencil(NamedTuple):
    """How the values at some phases are interpolated from the nodes.

    Attributes:
        numbers: for each phase, the `node_numbers` of the interval whose polynomial is used.
        fraction: where the phase lies in that interval. It may be a little outside [0, 1].
        width: the width of that interval.
    """

    numbers: AnyArray
    fraction: AnyArray
    width: AnyArray

    @property
    def interval(self) -> AnyArray:
        return self.numbers[..., 1] // DEGREE

    def weights(self, order: int = 0) -> AnyArray:
        """The weights of the nodes in the derivative of this order."""
        return lagrange_basis(self.fraction, order) / self.width[..., None] ** order

    def apply(self, values: AnyArray, order: int = 0, multiplier: AnyArray = None) -> AnyArray:
        """Interpolate the values, or their derivative. See `take` for the `multiplier`."""
        return (self.weights(order)[..., None] * take(values, self.numbers, multiplier)).sum(-2)


def count_at_most(ascending: AnyArray, values: AnyArray) -> AnyArray:
    """For each of the `values`, how many entries of a sorted array do not exceed it."""
    xp = array_namespace(ascending, values)
    options = {} if xp is np else {"method": "compare_all"}  # compiles far faster than a loop
    return xp.searchsorted(ascending, values, side="right", **options)


def stencil(mesh_points: AnyArray, phases: AnyArray, offset: AnyArray = None) -> MeshStencil:
    """The stencil of these phases, which may lie in any period.

    A phase on a mesh point, or barely past it, belongs to the interval on the left. Where the
    values or their slopes may jump, an `offset` chooses the side: the interval is then the one
    that holds `phases + offset`, or the next if that is thin.
    """
    xp = array_namespace(mesh_points, phases)
    width = xp.asarray(widths(mesh_points))
    mesh_points = xp.asarray(mesh_points)
    count = len(width)

    sought = phases if offset is None else phases + offset
    periods = xp.floor(sought)
    index = count_at_most(mesh_points[1:-1], sought - periods)
    interval = periods.astype(int) * count + index
    if offset is None:
        past_mesh_point = phases - periods - mesh_points[index]
        barely = past_mesh_point < 1e-3 * xp.minimum(width[index], width[index - 1])
        interval -= barely.astype(int)
    else:
        interval += is_thin(mesh_points)[index].astype(int)

    index = interval % count
    fraction = (phases - interval // count - mesh_points[index]) / width[index]
    return MeshStencil(node_numbers(interval), fraction, width[index])
