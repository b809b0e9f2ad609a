"""Equilibria that meet some conditions, as a problem for the pseudo-arclength driver."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core._errors import InputError, require
from .._core._model import Model, check_parameter_name, check_value, domain_of, with_values
from .._core._newton import newton, solve_scaled
from .._stability._characteristic import Linearisation, linearise
from .._stability._faces import Faces
from .._stability._kernels import in_chunks, kernel
from .._stability._packing import Packing, pack
from .._stability._steady import steady
from ._arclength import Node, Problem, Vector
from ._conditions import Conditions, Setting, defining_equations, with_unknown
from ._point import DETAILS, Point

# A step of length h changes a state by about 15 h of itself, and a parameter by at most 15 h of
# itself or h of its range. Ranges over many decades are thus crossed in logarithmic steps.
_RELATIVE = 15.0
# A state's scale remembers its earlier size for a while, so that it can reach zero.
_FORGETTING = 12.0
# How close, in its scale, a curve comes to a face or to omega = 0, where it is singular.
_CLEARANCE = 1e-7
# Nodes in one call of a batched kernel.
CHUNK = 16


def checked_range(model: Model, name: str, ends: Any, *, finite: bool) -> tuple[float, float]:
    """A parameter's range as given, within the closure of its domain."""
    check_parameter_name(model, name)
    try:
        lo, hi = (float(end) for end in ends)
    except (TypeError, ValueError) as error:
        raise InputError(f"The range of {name} must be a pair (lo, hi), not {ends!r}.") from error
    require(lo < hi, f"The range of {name} must have lo < hi, but is ({lo:g}, {hi:g}).")
    require(not finite or np.isfinite(hi - lo), f"The range of {name} must be finite.")
    for end in {lo, hi} - {*domain_of(model, name), -np.inf, np.inf}:
        check_value(model, name, np.asarray(end))
    least, most = domain_of(model, name)
    return max(lo, least), min(hi, most)


def check_step(max_step: Any) -> None:
    valid = isinstance(max_step, float | np.floating) and 1e-4 <= max_step <= 0.1
    require(valid, f"max_step must be between 0.0001 and 0.1, not {max_step!r}.")


def workable_range(model: Model, name: str, lo: float, hi: float) -> tuple[float, float]:
    """The range without an end at which the equations may degenerate, such as a rate of 0.

    A delay of 0 is harmless, and a negative one is refused.
    """
    size = hi - lo if np.isfinite(hi - lo) else abs(float(getattr(model, name))) or 1.0

    def means(value: float) -> np.ndarray:
        return np.array([delay.mean for delay in with_values(model, {name: value}).delays()])

    def inset(end: float, inward: float) -> float:
        if not np.isfinite(end):
            return end
        at_end = means(end)
        require(
            ~(at_end < 0), f"A delay of {type(model).__name__} is negative at {name} = {end:g}."
        )
        is_delay = ((at_end == 0) & (means(end + inward) != 0)).any()
        excluded = model.domains.get(name) == "positive" and end == 0
        return end + inward if excluded or (end == 0 and not is_delay) else end

    return inset(lo, 1e-9 * size), inset(hi, -1e-9 * size)


class Space:
    """A model with some parameters set free within their ranges."""

    def __init__(
        self, packing: Packing, model: Model, names: Sequence[str], box: Any, samples: Any
    ) -> None:
        self.packing, self.model, self.names = packing, model, tuple(names)
        self.lower, self.upper = np.array(box, float).T
        self.directions = np.array([packing.direction(name) for name in names])
        self.base = pack(model) * (1 - self.directions.sum(axis=0))
        vectors = [self.vector(values) for values in np.array(samples, float)]
        self.faces, self.size = Faces(packing, [vectors[0], vectors[-1]]), len(model.states)
        boxes = np.array([self.faces.box(vector) for vector in vectors])
        self.state_lower, self.state_upper = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
        # The size below which a parameter's steps stop shrinking, and the usual size of a state.
        self.floors, self.typical = np.ones(len(names)), np.ones(self.size)

    def vector(self, values: Vector) -> Vector:
        return self.base + values @ self.directions

    def setting(self, piece: np.ndarray, absent: np.ndarray) -> Setting:
        rows, ones = np.zeros(2, int), np.ones(self.size)
        return Setting(piece, absent, rows, np.array([~absent] * 2), rows, ones, ones)


@kernel(0, 1)
def _correct(packing: Packing, conditions: Conditions, context: Any, request: Array) -> Array:
    (base, directions, setting), (guess, normal, scale) = context, request

    def model_at(values: Array) -> Model:
        return packing.model(base + jnp.sum(values[:, None] * directions, axis=0))

    def residual(u: Array, _: None) -> Array:
        equations = defining_equations(conditions, model_at, u, setting)
        return jnp.append(equations, normal @ (u - guess))

    def switches(u: Array) -> Any:
        y = jnp.where(setting.absent, 0, u[: setting.absent.size])
        return steady(model_at(u[-len(directions) :]), y, setting.piece)

    root = newton(residual, guess, scale=0.01 * scale, max_steps=10, contraction=0.9)
    present = jnp.ones(guess.size, bool).at[: setting.absent.size].set(~setting.absent)
    u = jnp.where(present, root.x, 0)
    tangent = jnp.where(present, solve_scaled(root.jacobian, jnp.eye(u.size)[-1], scale), 0)
    tangent /= jnp.linalg.norm(tangent / scale)
    here, change = jax.jvp(switches, (u,), (tangent,))
    weights = jnp.where(setting.piece, -1, 1) / (here.sizes + jnp.abs(change.gaps))
    steps = jnp.where(root.converged, root.steps, jnp.nan)
    return jnp.concatenate([u, tangent, weights * here.gaps, weights * change.gaps, steps[None]])


@kernel(0)
def _linearise_along(packing: Packing, piece: Array, rows: Array) -> Any:
    """Each row is a packed model followed by a state, and a direction in which both change."""

    def linear(at: Array) -> Linearisation:
        model = packing.model(at)
        return linearise(model, at[-len(model.states) :], piece)

    return jax.vmap(lambda row: jax.jvp(linear, (row[0],), (row[1],)))(rows)


class Locus(Problem):
    """The equilibria of one face and smooth piece that meet the `conditions`."""

    def __init__(self, space: Space, conditions: Conditions, setting: Setting) -> None:
        self.space, self.conditions, self.setting = space, conditions, setting
        self.extras = with_unknown(conditions)
        self.free = space.size + len(self.extras)  # where the parameters start
        self.ignored = np.zeros(setting.piece.size, bool)  # switches that the locus lies on
        self._context = jax.device_put((space.base, space.directions, setting))

    def scale_at(self, u: Vector, memory: Vector) -> Vector:
        space = self.space
        relative = _RELATIVE * (np.abs(u[self.free :]) + space.floors)
        values = 1 / (1 / (space.upper - space.lower) + 1 / relative)
        return np.concatenate([_RELATIVE / 2 * (np.abs(u[: self.free]) + memory), values])

    def sketch(self, u: Vector, sizes: Vector | None = None) -> Node:
        """A stand-in origin at `u`, for a first correction."""
        usual = np.concatenate([self.space.typical, np.ones(len(self.extras))])
        memory = np.abs(u[: self.free]) if sizes is None else sizes
        memory = np.where(memory > 1e-13 * usual, memory, usual)
        floor = np.where(np.abs(u[: self.free]) > 1e-13 * usual, 1e-9, 1) * memory
        return Node(u, np.zeros(u.size), self.scale_at(u, memory), data=(memory, floor))

    def correct(self, guess: Vector, normal: Vector, origin: Node) -> Node | None:
        request = np.array([guess, normal, origin.scale])
        result = np.asarray(_correct(self.space.packing, self.conditions, self._context, request))
        if not np.isfinite(result).all():
            return None
        u, tangent = result[: 2 * guess.size].reshape(2, -1)
        margins, slopes = result[2 * guess.size : -1].reshape(2, -1)
        memory, floor = origin.data
        memory = memory * np.exp(-_FORGETTING * min(origin.length(u - origin.u), 0.1))
        memory = np.maximum(np.maximum(memory, floor), np.abs(u[: self.free]))
        scale, margins = self.scale_at(u, memory), np.where(self.ignored, 1, margins)
        return Node(u, tangent, scale, int(result[-1]), margins, slopes, (memory, floor))

    def contains(self, node: Node) -> bool:
        """Whether a node lies within the ranges, the state bounds and the smooth piece."""
        space, slack = self.space, 1e-11 * node.scale
        others = np.full(len(self.extras), np.inf)
        lower = np.concatenate([space.state_lower, -others, space.lower]) - slack
        upper = np.concatenate([space.state_upper, others, space.upper]) + slack
        return bool(((lower <= node.u) & (node.u <= upper)).all() and (node.margins > -1e-9).all())

    def vanishing(self, node: Node) -> np.ndarray:
        """The present states that are heading for an invariant face, the first to arrive."""
        y, speed = node.u[: self.space.size], node.tangent[: self.space.size]
        closing = y * speed < 0
        times = np.where(closing, -y / np.where(closing, speed, 1), np.inf)
        together = closing & (times <= 1.2 * times.min())
        return together & self.space.faces.closure(together | self.setting.absent)

    def bounds(self, node: Node) -> tuple[Vector, Vector]:
        space, n, gap = self.space, self.space.size, _CLEARANCE * node.scale
        vanishing, y = self.vanishing(node), node.u[:n]
        lower = np.where(vanishing & (y > 0), gap[:n], space.state_lower)
        upper = np.where(vanishing & (y < 0), -gap[:n], space.state_upper)
        least = [gap[n + i] if name == "hopf" else -np.inf for i, name in enumerate(self.extras)]
        return (
            np.concatenate([lower, least, space.lower]),
            np.concatenate([upper, [np.inf] * len(least), space.upper]),
        )

    def stop(self, node: Node) -> str | None:
        space = self.space
        runaway = (np.abs(node.u[: space.size]) > 1e9 * space.typical).any()
        unbounded = np.isinf(space.upper - space.lower)
        far = (unbounded & (np.abs(node.u[self.free :]) > 1e6 * space.floors)).any()
        return "asymptote" if runaway or far else None

    def on_face(self, node: Node, index: int) -> Node | None:
        """The end of a curve that stopped just short of a face because of state `index`."""
        if index >= self.space.size or not (vanishing := self.vanishing(node))[index]:
            return None
        u = node.u - node.tangent * node.u[index] / node.tangent[index]
        u[: self.space.size][vanishing] = 0
        u[self.free :] = np.clip(u[self.free :], self.space.lower, self.space.upper)
        return dataclasses.replace(node, u=u)

    def vector_at(self, node: Node) -> Vector:
        return self.space.vector(node.u[self.free :])

    def linearisations(self, nodes: Sequence[Node]) -> list[tuple[Linearisation, Linearisation]]:
        """The linearisation at each node, and its derivative along the tangent."""
        space, u = self.space, np.array([(node.u, node.tangent) for node in nodes])
        vectors = u[..., self.free :] @ space.directions + np.outer([1, 0], space.base)
        rows = np.concatenate([vectors, u[..., : space.size]], axis=-1)
        pair = in_chunks(partial(_linearise_along, space.packing, self.setting.piece), rows, CHUNK)
        linears, changes = (
            [Linearisation(x.form, *row) for row in zip(*x[1:], strict=True)] for x in pair
        )
        return list(zip(linears, changes, strict=True))

    def point(
        self,
        kind: str,
        node: Node,
        conditions: Conditions,
        setting: Setting,
        *,
        omegas: Sequence[float] = (),
        direction: int = 0,
        detail: str = "",
    ) -> Point:
        """The special point at a node, which these conditions define."""
        space, n, values = self.space, self.space.size, node.u[self.free :]
        frequencies = iter(omegas)
        extras = [1e-3 * next(frequencies) if x == "hopf" else 1 for x in with_unknown(conditions)]
        sizes = node.scale / _RELATIVE
        state_sizes = np.where(np.abs(node.u[:n]) > 1e-6 * sizes[:n], 1e-3, 1) * sizes[:n]
        return Point(
            kind=kind,
            parameter=space.names[0],
            value=float(values[0]),
            y=node.u[:n].copy(),
            omega=float(omegas[0]) if omegas else 0.0,
            mode=int(setting.modes[0]),
            direction=direction,
            model=with_values(space.model, dict(zip(space.names, values, strict=True))),
            _second_omega=float(omegas[1]) if len(omegas) > 1 else 0.0,
            _detail=DETAILS.index(detail),
            _setting=setting,
            _scale=np.concatenate([state_sizes, extras, sizes[self.free :]]),
            _conditions=conditions,
            _others=space.names[1:],
            _switches=space.packing.switches,
        )
