"""A defining system with one unknown too many, as a problem for pseudo-arclength continuation.

`follow_curve` predicts the steps and controls their size. This module supplies the corrector, which
is Newton's method on

    G(u) = 0,    normal . (u - predictor) = 0,

for the defining system G. The last Jacobian of that also gives the tangent. Lengths are measured in
a scale that follows the solution, so that no step depends on the units.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backend import host_jit, map_in_tiles
from .._core import AnyArray
from .._solve import (
    ContinuationPoint,
    ContinuationVector,
    ImplicitCurve,
    is_large_matrix,
    mixed_mode_jacobian,
    newton,
    solve_equilibrated,
)
from .._stability import (
    Linearisation,
    SteadyEvaluation,
    delays_are_possible,
    evaluate_steady,
    linearise,
)
from .._system import Packing, System
from ._bounded_family import BoundedFamily
from ._defining_systems import (
    BifurcationCondition,
    Conditions,
    FixedChoices,
    auxiliary_conditions,
    defining_equations,
)
from ._point import DETAILS, Point

# A step of length h changes a state by about 15 h of itself, and a parameter by at most 15 h of
# itself or h of its range. Ranges over many decades are thus crossed in logarithmic steps.
RELATIVE_STEP = 15.0
# A state's scale remembers its earlier size, so that the state can reach zero. The memory decays at
# this rate per unit of arclength.
_MEMORY_DECAY = 12.0
# How close, in its scale, a curve comes to a face or to omega = 0, where it is singular.
_CLEARANCE = 1e-7
# Below this share of its typical size, a state is all but zero.
UNSEEN = 1e-13
# The nodes in one call of a batched function.
NODES_PER_TILE = 16


class NodeLinearisation(NamedTuple):
    """The linearisation at a node, and its derivative along the node's tangent."""

    linear: Linearisation
    tangent: Linearisation


class _ScaleMemory(NamedTuple):
    """A node's `problem_data`: the recent size of each state and auxiliary, and a floor for it."""

    sizes: ContinuationVector
    floor: ContinuationVector


@host_jit(0, 1)
def _run_corrector(
    packing: Packing,
    conditions: Conditions,
    constants: tuple[Array, Array, FixedChoices],
    request: AnyArray,
) -> Array:
    """Correct a predictor. One array goes in and one comes out, since each costs a transfer.

    `constants` holds the family's `base` and `directions`, and the fixed choices. The rows of
    `request` are the predictor, the normal and the scale. The result holds, one after the other,
    the solution, its tangent, the margins of the switches, their slopes along the tangent, the
    number of Newton steps, and whether those converged.
    """
    base, directions, choices = constants
    predictor, normal, scale = request
    n = choices.absent.size

    def system_at(parameters: Array) -> System:
        return packing.unpack(base + jnp.sum(parameters[:, None] * directions, axis=0))

    def residual(u: Array, _: None) -> Array:
        equations = defining_equations(conditions, system_at, u, choices)
        return jnp.append(equations, normal @ (u - predictor))

    def steady_at(u: Array) -> SteadyEvaluation:
        y = jnp.where(choices.absent, 0, u[:n])
        return evaluate_steady(system_at(u[-len(directions) :]), y, choices.piece)

    jacobian = mixed_mode_jacobian(residual, n) if conditions else None
    root = newton(
        residual, predictor, scale=0.01 * scale, max_steps=10, contraction=0.9, jacobian=jacobian
    )
    present = jnp.ones(predictor.size, bool).at[:n].set(~choices.absent)
    u = jnp.where(present, root.x, 0)

    # The tangent solves dG/du t = 0 with normal . t = 1.
    tangent = jnp.where(present, solve_equilibrated(root.jacobian, jnp.eye(u.size)[-1], scale), 0)
    tangent /= jnp.linalg.norm(tangent / scale)

    steady, steady_slope = jax.jvp(steady_at, (u,), (tangent,))
    # Without the slope, the margin of a switch that compares with zero would jump from 1 to -1.
    weights = jnp.where(choices.piece, -1, 1) / (steady.argument_sizes + jnp.abs(steady_slope.gaps))
    margins = weights * steady.gaps
    slopes = weights * steady_slope.gaps
    return jnp.hstack([u, tangent, margins, slopes, root.steps, root.converged])


@host_jit(0)
def _linearise_tile(
    packing: Packing, piece: Array, nodes: Array
) -> tuple[Linearisation, Linearisation]:
    """Linearise at several nodes, and differentiate that along their tangents.

    Each node has two rows: a packed model followed by a state, and the tangent of those.
    """

    def linearise_at(packed: Array) -> Linearisation:
        system = packing.unpack(packed)
        return linearise(system, packed[-system.size :], piece)

    return jax.vmap(lambda node: jax.jvp(linearise_at, (node[0],), (node[1],)))(nodes)


def _unstack(batch: Linearisation) -> list[Linearisation]:
    """Split a batch of linearisations on the host, more quickly than a tree map would."""
    structure, *arrays = batch
    return [Linearisation(structure, *fields) for fields in zip(*arrays, strict=True)]


class EquilibriumProblem(ImplicitCurve):
    """The curve of equilibria, on one face and smooth piece, that meet some `conditions`.

    With one free parameter and no conditions it is a branch of equilibria. With two parameters and
    one condition it is a curve of bifurcation points.

    Attributes:
        family: the systems, and the ranges of their free parameters.
        conditions: those of the defining system.
        choices: the fixed choices of the defining system.
        auxiliaries: the conditions that each have an unknown, after the states.
        first_parameter: the index among the unknowns at which the free parameters start.
        border_switches: the switches that the curve lies on, whose margins are ignored.
    """

    def __init__(
        self, family: BoundedFamily, conditions: Conditions, choices: FixedChoices
    ) -> None:
        self.family = family
        self.conditions = conditions
        self.choices = choices
        self.auxiliaries = auxiliary_conditions(conditions)
        self.first_parameter = family.size + len(self.auxiliaries)
        self.border_switches = np.zeros(choices.piece.size, bool)
        self._constants = jax.device_put((family.base, family.directions, choices))

    def _scale_at(
        self, u: ContinuationVector, recent_sizes: ContinuationVector
    ) -> ContinuationVector:
        """The change in each unknown that counts as a length of 1; see `RELATIVE_STEP`."""
        family = self.family
        first = self.first_parameter
        state_scales = RELATIVE_STEP / 2 * (np.abs(u[:first]) + recent_sizes)
        relative = RELATIVE_STEP * (np.abs(u[first:]) + family.parameter_floors)
        parameter_scales = 1 / (1 / (family.upper - family.lower) + 1 / relative)
        return np.concatenate(
            [state_scales, family.limit_near_features(u[first:], parameter_scales)]
        )

    def provisional_node(
        self, u: ContinuationVector, sizes: ContinuationVector | None = None
    ) -> ContinuationPoint:
        """A node at `u` that has a scale and no tangent, as the origin of a first correction.

        `sizes` are those of the states and the auxiliary unknowns, and default to their values. One
        that is all but zero is replaced by a typical size.
        """
        magnitudes = np.abs(u[: self.first_parameter])
        typical = np.concatenate([self.family.typical_state, np.ones(len(self.auxiliaries))])
        sizes = magnitudes if sizes is None else sizes
        sizes = np.where(sizes > UNSEEN * typical, sizes, typical)
        floor = np.where(magnitudes > UNSEEN * typical, 1e-9, 1) * sizes
        floor = np.maximum(floor, UNSEEN * typical)
        memory = _ScaleMemory(sizes, floor)
        return ContinuationPoint(u, np.zeros(u.size), self._scale_at(u, sizes), problem_data=memory)

    def correct(
        self, guess: ContinuationVector, normal: ContinuationVector, origin: ContinuationPoint
    ) -> ContinuationPoint | None:
        """Run the corrector. It also fails where a variable delay would be impossible."""
        request = np.array([guess, normal, origin.scale])
        packing = self.family.packing
        result = np.asarray(_run_corrector(packing, self.conditions, self._constants, request))
        steps, converged = result[-2:]
        if not (converged and np.isfinite(result).all()):
            return None
        u, tangent = result[: 2 * guess.size].reshape(2, -1)
        if not self.delays_are_possible(u):
            return None
        margins, slopes = result[2 * guess.size : -2].reshape(2, -1)

        sizes, floor = origin.problem_data
        sizes = sizes * np.exp(-_MEMORY_DECAY * min(origin.scaled_norm(u - origin.u), 0.1))
        sizes = np.maximum(np.maximum(sizes, floor), np.abs(u[: self.first_parameter]))
        return ContinuationPoint(
            u,
            tangent,
            self._scale_at(u, sizes),
            int(steps),
            margins=np.where(self.border_switches, 1, margins),
            margin_slopes=slopes,
            problem_data=_ScaleMemory(sizes, floor),
        )

    def contains(self, node: ContinuationPoint) -> bool:
        """Whether a node lies within the ranges, the state bounds and the smooth piece."""
        family = self.family
        slack = 1e-11 * node.scale
        unbounded = np.full(len(self.auxiliaries), np.inf)
        lower = np.concatenate([family.state_lower, -unbounded, family.lower]) - slack
        upper = np.concatenate([family.state_upper, unbounded, family.upper]) + slack
        return bool(((lower <= node.u) & (node.u <= upper)).all() and (node.margins > -1e-9).all())

    def _vanishing_states(self, node: ContinuationPoint) -> np.ndarray:
        """The states that the tangent takes to zero first, if they form an invariant face there."""
        y = node.u[: self.family.size]
        slope = node.tangent[: self.family.size]
        shrinking = y * slope < 0
        distances = np.where(shrinking, -y / np.where(shrinking, slope, 1), np.inf)
        first = shrinking & (distances <= 1.2 * distances.min())
        return first & self.family.faces.invariant_subset(first | self.choices.absent)

    def bounds(self, node: ContinuationPoint) -> tuple[ContinuationVector, ContinuationVector]:
        """The ranges and the state bounds, stopping just short of a face and of omega = 0."""
        family = self.family
        n = family.size
        y = node.u[:n]
        clearance = _CLEARANCE * node.scale
        vanishing = self._vanishing_states(node)
        state_lower = np.where(vanishing & (y > 0), clearance[:n], family.state_lower)
        state_upper = np.where(vanishing & (y < 0), -clearance[:n], family.state_upper)
        auxiliary_lower = [
            clearance[n + i] if condition == BifurcationCondition.HOPF else -np.inf
            for i, condition in enumerate(self.auxiliaries)
        ]
        auxiliary_upper = [np.inf for _ in self.auxiliaries]
        lower = np.concatenate([state_lower, auxiliary_lower, family.lower])
        upper = np.concatenate([state_upper, auxiliary_upper, family.upper])
        return lower, upper

    def delays_are_possible(self, u: ContinuationVector) -> bool:
        """Whether no variable lag, and no rate of development, is negative at `u`."""
        family = self.family
        if not family.system.variable_kernels:
            return True
        return bool(delays_are_possible(family.at(u[self.first_parameter :]), u[: family.size]))

    def termination_reason(self, node: ContinuationPoint) -> str | None:
        """End at an asymptote, where a state or an unbounded parameter has grown huge."""
        family = self.family
        y = node.u[: family.size]
        parameters = node.u[self.first_parameter :]
        state_diverges = (np.abs(y) > 1e9 * family.typical_state).any()
        unbounded = np.isinf(family.upper - family.lower)
        is_huge = np.abs(parameters) > 1e6 * family.parameter_floors
        return "asymptote" if state_diverges or (unbounded & is_huge).any() else None

    def extrapolate_to_face(
        self, nodes: list[ContinuationPoint], index: int
    ) -> ContinuationPoint | None:
        """The point on the face that these nodes stop just short of, because of unknown `index`.

        It is None if that unknown is not a state that vanishes.
        """
        family = self.family
        node = nodes[-1]
        if index >= family.size:
            return None
        vanishing = self._vanishing_states(node)
        if not vanishing[index]:
            return None
        first = self.first_parameter
        power = self._vanishing_power(nodes[-2:], index)
        u = node.u - power * node.tangent * node.u[index] / node.tangent[index]
        u[: family.size][vanishing] = 0
        u[first:] = np.clip(u[first:], family.lower, family.upper)
        return dataclasses.replace(node, u=u)

    def _vanishing_power(self, nodes: list[ContinuationPoint], index: int) -> float:
        """The k with which a state x vanishes as (p - p0)^k, if that is clearly above 1; or else 1.

        It follows from two nodes, since x dp/dx = (p - p0) / k.
        """
        first = self.first_parameter
        last = nodes[-1]
        parameter = first + np.abs(last.tangent / last.scale)[first:].argmax()
        with np.errstate(all="ignore"):
            reaches = [x.u[index] * x.tangent[parameter] / x.tangent[index] for x in nodes]
            power = (last.u - nodes[0].u)[parameter] / (reaches[-1] - reaches[0])
        return float(power) if 1.1 < power < 20 else 1.0

    def packed_model(self, node: ContinuationPoint) -> ContinuationVector:
        """The system at a node's parameter values, as one vector."""
        return self.family.vector(node.u[self.first_parameter :])

    def linearisations(self, nodes: Sequence[ContinuationPoint]) -> list[NodeLinearisation]:
        """Linearise at these nodes, in a few compiled calls."""
        family = self.family
        u = np.array([(node.u, node.tangent) for node in nodes])
        # The base belongs to the value, and not to the tangent.
        packed = u[..., self.first_parameter :] @ family.directions + np.outer([1, 0], family.base)
        rows = np.concatenate([packed, u[..., : family.size]], axis=-1)
        tile_size = 1 if is_large_matrix(family.size) else NODES_PER_TILE
        linearise_tile = partial(_linearise_tile, family.packing, self.choices.piece)
        linears, tangents = map_in_tiles(linearise_tile, rows, tile_size)
        return list(map(NodeLinearisation, _unstack(linears), _unstack(tangents)))

    def make_point(
        self,
        kind: str,
        node: ContinuationPoint,
        conditions: Conditions,
        choices: FixedChoices,
        *,
        omegas: Sequence[float] = (),
        direction: int = 0,
        detail: str = "",
    ) -> Point:
        """The bifurcation point at a node, with the defining system by which to solve for it."""
        family = self.family
        n = family.size
        parameters = node.u[self.first_parameter :]

        # Errors are relative down to a thousandth of a state or a frequency, unless that is zero.
        sizes = node.scale / RELATIVE_STEP
        state_scales = np.where(np.abs(node.u[:n]) > 1e-6 * sizes[:n], 1e-3, 1) * sizes[:n]
        frequencies = iter(omegas)
        auxiliary_scales = [
            1e-3 * next(frequencies) if condition == BifurcationCondition.HOPF else 1
            for condition in auxiliary_conditions(conditions)
        ]
        return Point(
            kind=kind,
            parameter=family.names[0],
            value=float(parameters[0]),
            y=node.u[:n].copy(),
            omega=float(omegas[0]) if omegas else 0.0,
            mode=int(choices.modes[0]),
            direction=direction,
            model=family.at(parameters).model,
            states=family.system.states,
            _second_omega=float(omegas[1]) if len(omegas) > 1 else 0.0,
            _detail=DETAILS.index(detail),
            _choices=choices,
            _scale=np.concatenate([state_scales, auxiliary_scales, sizes[self.first_parameter :]]),
            _conditions=conditions,
            _other_parameters=family.names[1:],
            _switches=family.packing.switches,
        )
