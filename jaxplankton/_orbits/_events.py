"""The special points of a walk along a branch of cycles."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from .._solve import Node, Walk
from ._cycle import Cycle
from ._floquet import flip_mode
from ._following import CycleCurve, SolvedCycle
from ._point import OrbitPoint
from ._result import Orbit, make_orbit

ON_CIRCLE = 1e-2


def orbit_of(sample: SolvedCycle) -> Orbit:
    cycle = sample.cycle
    return make_orbit(sample.equations.system_at(cycle), cycle._replace(parameter=np.float64(0)))


def _point(kind: str, sample: SolvedCycle, within: float = ON_CIRCLE) -> OrbitPoint | None:
    """The point at an event, unless the multipliers show another cause for it."""
    others, cycle, mode = sample.floquet.others, sample.cycle, None
    if kind == "torus":
        others = others[others.imag > 1e-6]
    target = {"torus": np.exp(1j * np.angle(others)), "period_doubling": -1, "cycle_fold": 1}[kind]
    distances = abs(others - target)
    if not distances.min(initial=np.inf) < within:
        return None
    if kind == "period_doubling":
        mode = flip_mode(sample.equations, cycle)
    elif kind == "cycle_fold":
        mode = sample.tangent.without_pools()
        size = abs(mode.values / cycle.scale[: len(cycle.logged)]).max()
        mode = Cycle(mode.edges, mode.values / size, mode.logged, mode.log_period / size)
    name, multiplier = sample.equations.name, others[distances.argmin()]
    return OrbitPoint(kind, name, np.float64(cycle.parameter), multiplier, orbit_of(sample), mode)


def _beyond_one(node: Node) -> int:
    others = node.data.floquet.others
    return int(np.count_nonzero((others.imag == 0) & (others.real > 1)))


def _side(nodes: Iterable[Node], value: float, least: float) -> float:
    """Of `value`, on which these nodes first leave it by more than their error."""
    gaps = (node.data.cycle.parameter - value for node in nodes)
    return next((np.sign(gap) for gap in gaps if abs(gap) > least), np.nan)


def _flat_folds(curve: CycleCurve, nodes: list[Node], seen: set[Node]) -> Iterator[Node]:
    """In a canard the parameter is constant to within its error, so that its slope shows no turn.
    A multiplier still passes 1, and the branch leaves on the side from which it came."""
    trusted = [i for i, node in enumerate(nodes) if node.data.trusted]
    least = 1e-2 * curve.accuracy.rtol * curve.span
    for a, b in pairwise(trusted):
        passed = (_beyond_one(nodes[a]) - _beyond_one(nodes[b])) % 2
        if not passed or seen.intersection(nodes[max(a - 1, 0) : b + 2]):
            continue
        nearest = min(nodes[a], nodes[b], key=lambda x: abs(x.data.floquet.others - 1).min())
        value = nearest.data.cycle.parameter
        if _side(nodes[:a][::-1], value, least) == _side(nodes[b + 1 :], value, least):
            yield nearest


def points_of(curve: CycleCurve, path: Walk) -> list[tuple[Node, OrbitPoint]]:
    """In the order met."""
    found = [(node, _point(kind, node.data)) for kind, node in path.events]
    seen = {node for node, point in found if point is not None and point.kind == "cycle_fold"}
    flat = _flat_folds(curve, path.nodes, seen)
    found += [(node, _point("cycle_fold", node.data, np.inf)) for node in flat]
    order = {node: i for i, node in enumerate(path.nodes)}
    return sorted(
        ((x, point) for x, point in found if point is not None), key=lambda x: order[x[0]]
    )
