"""The first cycle of a branch: at a Hopf point, at a period doubling, or a given one."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._continuation import Point, normal_form, threshold
from .._continuation._arclength import Node
from .._continuation._point import relocate
from .._core._errors import JaxplanktonError, Status, require
from .._core._model import Model, domain_of, parameters, with_values
from .._integrate._plan import chain_size
from . import _mesh as mesh
from ._cycle import Cycle
from ._equations import shapes_of
from ._family import Family
from ._floquet import flip_mode
from ._path import Cycles, End
from ._point import OrbitPoint
from ._solve import Accuracy, Failure, carry_over, refine

_FIRST_SHIFT = 2e-4  # of the range, between a bifurcation and the first cycle beyond it
_FIRST_SPLIT = 4e-3  # of a state's range, between the two loops of a cycle that has just doubled


def family_over(model: Model, name: str, box: tuple[float, float]) -> Family:
    """With chains long enough for every gamma shape in the range."""
    shapes = np.array([shapes_of(with_values(model, {name: end})) for end in box]).T
    sizes = tuple(chain_size(ends, bool(ends[0] != ends[1]), None) for ends in shapes)
    return Family(model, name, sizes)


def check_inside(problem: Cycles, value: float, what: str) -> float:
    (lo, hi), name = problem.box, problem.family.name
    outside = f"The {what} lies at {name} = {value:.7g}, outside the range ({lo:g}, {hi:g})."
    require(lo - 1e-9 * problem.span <= value <= hi + 1e-9 * problem.span, outside)
    return value


def _leaving(problem: Cycles, base: Cycle, change: np.ndarray, size: float) -> Node | None:
    """The cycle that differs from `base` by about `size` times `change`."""
    scale = np.maximum(abs(change).max(0), 1e-300)
    moving = scale > 1e-9 * abs(base.values).max(0)
    normal = np.where(moving | ~moving.any(), change / scale / scale, 0)
    guess = base._replace(values=base.values + size * change)
    return problem.solve(guess, np.append(normal.ravel(), [0.0, 0.0]))


def _small_enough(attempt: Callable[[float], Node | None], size: float) -> Node:
    for _ in range(12):
        if (node := attempt(size)) is not None:
            return node
        size /= 3
    raise Failure(Status.NOT_CONVERGED)


def at_hopf(problem: Cycles, point: Point) -> tuple[Node, End]:
    model, name = problem.family.model, str(problem.family.name)
    require(
        point.mode == 0,
        f"This Hopf point is of spatial mode {point.mode}, and only uniform cycles are followed.",
    )
    form, y = normal_form(model, point), np.asarray(relocate(model, point)[0])[: len(model.states)]
    value = float(form.value if name == point.parameter else getattr(model, name))
    check_inside(problem, value, "Hopf point")
    edges = np.linspace(0, 1, (problem.accuracy.intervals or 16) + 1)
    wave = np.imag(np.exp(2j * np.pi * mesh.node_phases(edges))[:, None] * np.asarray(form.q))
    log_period = np.log(2 * np.pi / float(form.omega))
    base = Cycle(
        edges, y + 0 * wave, np.zeros(y.size, bool), log_period, parameter=np.float64(value)
    )
    with np.errstate(all="ignore"):
        relative = np.where(y != 0, abs(y) / abs(wave).max(0), np.inf).min()
        predicted = 2 * np.sqrt(_FIRST_SHIFT * problem.span / abs(float(form.mu2)))
    size = np.nanmin([predicted, 0.03 * relative])

    def attempt(size: float) -> Node | None:
        node = _leaving(problem, base, wave, size)
        if node is None or abs(node.u[-1] - value) > 10 * _FIRST_SHIFT * problem.span:
            return None
        inside = problem.box[0] <= node.u[-1] <= problem.box[1] or value in problem.box
        return node if inside and not problem.family.pins(node.data.cycle).size else None

    node = _small_enough(attempt, size if math.isfinite(size) else 1e-2)
    problem.spread = 10 * node.data.spread
    return problem.node(node.data), End("hopf", value)


def located_for(model: Model, point: OrbitPoint, accuracy: Accuracy) -> tuple[Model, Cycle]:
    """The model at its own point of this kind, and the cycle there."""
    cycle = jax.tree.map(np.asarray, point.orbit._cycle)
    own, given = parameters(point.model), parameters(model)
    others = [name for name in own if name != point.parameter]
    if type(model) is type(point.model) and all(own[x] == given.get(x) for x in others):
        return with_values(model, {point.parameter: float(point.value)}), cycle
    located = with_values(model, {point.parameter: threshold(model, point)})
    family = Family(located)
    near = family.with_pools(carry_over(point.model, cycle, located, accuracy))
    return located, refine(family, near, accuracy).cycle.without_pools()


def at_doubling(problem: Cycles, point: OrbitPoint) -> tuple[Node, End]:
    family = problem.family
    located, cycle = located_for(family.model, point, problem.accuracy)
    value = float(getattr(located, str(family.name)))
    check_inside(problem, value, "period doubling")
    cycle = cycle._replace(parameter=np.float64(value))
    mode = flip_mode(family, family.with_pools(cycle)).values
    twice = cycle._replace(
        edges=np.append(cycle.edges, 1 + cycle.edges[1:]) / 2,
        values=np.tile(cycle.values, (2, 1)),
        log_period=cycle.log_period + math.log(2),
    )
    if problem.accuracy.intervals is not None:
        problem.accuracy = problem.accuracy._replace(
            intervals=max(problem.accuracy.intervals, twice.intervals)
        )

    def attempt(size: float) -> Node | None:
        node = _leaving(problem, twice, np.vstack([mode, -mode]), size)
        inside = node and (problem.box[0] <= node.u[-1] <= problem.box[1] or value in problem.box)
        return node if inside else None

    return _small_enough(attempt, _FIRST_SPLIT), End("period_doubling", value)


def departure(problem: Cycles, point: Any) -> tuple[Node, End]:
    return at_hopf(problem, point) if isinstance(point, Point) else at_doubling(problem, point)


def cycle_beyond(model: Model, point: Any, accuracy: Accuracy) -> Cycle:
    """The first cycle with the model's own parameter value, on the branch born at `point`."""
    name = point.parameter
    target = float(getattr(model, name))
    onset = float(
        threshold(model, point)
        if isinstance(point, Point)
        else getattr(located_for(model, point, accuracy)[0], name)
    )
    if abs(target - onset) <= 1e-12 * abs(onset):
        raise Failure(Status.CONSTANT_ORBIT)
    # The branch may set off the other way, and turn at a fold.
    room = max(4 * abs(target - onset), 0.9 * abs(onset))
    least, most = domain_of(model, name)
    least = max(least, 0.05 * onset) if onset > 0 else least
    box = (
        (target, min(onset + room, most)) if target < onset else (max(onset - room, least), target)
    )
    problem = Cycles(family_over(model, name, box), box, accuracy, np.zeros(len(model.states)))
    problem.watching = False
    path, end = problem.follow(departure(problem, point)[0], max_step=0.15, most=400)
    if end.reason != "bound" or end.value != target:
        raise JaxplanktonError(
            f"The cycle born at {name} = {onset:.7g} does not reach {name} = {target:.7g}: its "
            f"branch ends with {end}. See it with orbit_branch."
        )
    return path.nodes[-1].data.cycle.without_pools()
