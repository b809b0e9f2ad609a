"""Following a special point through a plane of two parameters."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from .._backend import on_host
from .._core import (
    AnyArray,
    InputError,
    JaxplanktonError,
    Result,
    Rows,
    Status,
    assignments,
    by_name,
    check_count,
    listing,
    require,
    warn,
)
from .._solve import Node, Vector, follow
from .._system import Model, System, known_values, lower_autonomous, pack
from ._branches import end_of
from ._codimension_two import CurveLocus, Findings, end_point, examine
from ._conditions import with_unknown
from ._point import Point, adapted, relocate
from ._window import Window, check_step, checked_range, workable_range


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curve(Result):
    """A curve of special points of one `kind`, in order along it.

    `values[name]` holds each parameter, `y` the states and `omega` the frequency. `unstable` counts
    the unstable roots besides the critical ones (-1 if unknown), so the curve bounds a stable
    region where it is 0. `points` are those of codimension two, and `turns[name]` indexes the
    entries at which that parameter has a maximum or a minimum. `ends` says why each end is there.
    """

    kind: str
    states: tuple[str, ...]
    values: dict[str, Float[np.ndarray, " nodes"]]
    y: Float[np.ndarray, "nodes states"]
    omega: Float[np.ndarray, " nodes"]
    mode: int
    unstable: Int[np.ndarray, " nodes"]
    points: tuple[Point, ...]
    turns: dict[str, Int[np.ndarray, " _turns"]]
    ends: tuple[str, str]
    units: Mapping[str, str]  # the model's, for labels

    def _table(self) -> Rows:
        states = by_name(self.states, self.y)
        return {**self.values, **states, "omega": self.omega, "unstable": self.unstable}

    def _text(self) -> str:
        start, end = (assignments({k: x[i] for k, x in self.values.items()}) for i in (0, -1))
        title = (
            f"Curve of {self.omega.size} {self.kind} points from {start} ({self.ends[0]}) "
            f"to {end} ({self.ends[1]})"
        )
        return listing(title, self.points)


def _starting_point(system: System, point: Point, box: Mapping[str, tuple[float, float]]) -> Vector:
    """The unknowns of the curve at a place in the box, which need only be roughly right."""
    extras = [point.omega if name == "hopf" else 0.0 for name in with_unknown(point._conditions)]
    own = {**{name: float(getattr(point.model, name)) for name in box}, **point.values}

    def inside(values: Mapping[str, AnyArray]) -> bool:
        return all(lo - 1e-9 * abs(lo) <= values[name] <= hi for name, (lo, hi) in box.items())

    same = np.array_equal(pack(system.with_values(own)), pack(System(point.model).with_values(own)))
    other = list(box)[1]
    wanted = system.value_of(other)
    status = Status.OK
    for value in dict.fromkeys(np.clip([own[other], wanted], *box[other])):
        if same and value == own[other] and inside(own):
            return np.array([*point.y, *extras, *(own[name] for name in box)])
        u, values, status = relocate(system.with_values({other: value}), point)
        if status == Status.OK and inside({**values, other: value}):
            return np.append(u, value)
    cause = "it lies outside the ranges" if status == Status.OK else Status(int(status)).message
    raise JaxplanktonError(f"No curve can start from {point!r}: {cause}.")


def _check_stays_whole(system: System, point: Point, name: str) -> None:
    moved = system.with_values({name: 1.001 * system.value_of(name) or 1e-3})
    require(
        relocate(moved, point)[2] != Status.MULTIPLE_ROOT,
        f"The root of this point is multiple, and {name} splits it, so it has no one curve. Locate "
        f"its parts with `bifurcations` at another value of {name}.",
    )


def _first_node(locus: CurveLocus, u: Vector) -> Node:
    """Correct the start with either parameter held, whichever the curve is less parallel to."""
    origin = locus.sketch(u)
    nodes = [locus.correct(u, normal, origin) for normal in np.eye(u.size)[locus.free :][::-1]]
    nodes = [node for node in nodes if node is not None and locus.contains(node)]
    if not nodes:
        raise JaxplanktonError(
            "No curve starts near this point: Newton's method did not converge within the ranges "
            "and the point's smooth piece. Locate it again with `bifurcations`."
        )
    node = min(nodes, key=lambda node: round(origin.length(node.u - u), 8))
    if locus.conditions == ("border",):
        locus.ignored = np.abs(node.margins - node.margins[locus.setting.switches[0]]) < 1e-9
        node = dataclasses.replace(node, margins=np.where(locus.ignored, 1, node.margins))
    return node


def _checked_box(
    system: System, point: Point, bounds: Mapping[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    """The ranges, with the point's own parameter first."""
    if not isinstance(bounds, Mapping) or len(bounds) != 2:
        raise InputError(
            f'curve needs the ranges of two parameters, such as {{"tau": (0, 40), "K": (0.3, 1)}}, '
            f"not {bounds!r}."
        )
    require(not point._others, f"A {point.kind} point of two parameters is isolated in a plane.")
    box = {name: checked_range(system, name, ends, finite=False) for name, ends in bounds.items()}
    require(
        point.parameter in box,
        f"One of the two ranges must be that of the point's own parameter, {point.parameter}.",
    )
    names = sorted(box, key=lambda name: name != point.parameter)
    return {name: workable_range(system, name, *box[name]) for name in names}


@on_host()
def _followed(
    system: System,
    point: Point,
    bounds: Mapping[str, tuple[float, float]],
    max_step: float,
    max_nodes: int,
    max_modes: int,
) -> Curve:
    box = _checked_box(system, point, bounds)
    u = _starting_point(system, point, box)
    values = u[-len(box) :]
    if point.multiplicity > 1:
        _check_stays_whole(system.at(list(box), values), point, list(box)[1])
    window = Window(system, box, np.array([values, values * 1.001 + 1e-9]))
    window.typical = np.abs(u[: window.size]) + point._scale[: window.size]
    widths, sizes = window.upper - window.lower, np.abs(values)
    at_zero = sizes <= 1e-8 * np.where(np.isfinite(widths), widths, 1)
    floors = np.minimum(1e-2 * widths, np.where(at_zero, np.inf, sizes))
    window.floors = np.where(np.isfinite(floors), floors, 1)
    locus = CurveLocus(window, point)
    start = _first_node(locus, u)
    paths = [follow(locus, start, max_step=max_step, max_nodes=max_nodes)]
    if paths[0].reason != "closed":
        paths.insert(0, follow(locus, start.reversed(), max_step=max_step, max_nodes=max_nodes))
    nodes = paths[-1].nodes
    if len(paths) == 2:
        nodes = [node.reversed() for node in paths[0].nodes[:0:-1]] + nodes
    ends = [end_of(locus, path) for path in (paths[0], paths[-1])]
    found = examine(locus, nodes, [reason for reason, _ in ends], max_modes)
    points = [end_point(locus, path, *end) for path, end in zip(paths, ends, strict=False)]
    found.points.extend(x for x in points if x is not None)
    for (_, tip), side in zip(ends, (0, -1), strict=True):
        found.nodes[side] = tip or found.nodes[side]
    result = _tabulate(locus, found, list(bounds), (ends[0][0], ends[1][0]))
    if "stalled" in result.ends:
        warn(f"{repr(result).splitlines()[0]} could not be followed further. Is it smooth there?")
    return result


def curve(
    model: Model,
    point: Point,
    bounds: Mapping[str, tuple[float, float]],
    *,
    max_step: float = 0.01,
    max_nodes: int = 5000,
    max_modes: int = 64,
) -> Curve:
    """Follow a Hopf, fold, transcritical, border or Turing point both ways in two parameters.

    `bounds` gives the ranges of the point's parameter and one other; an end may be infinite. The
    point may come from other parameter values. `.points` holds the kinds "bautin", "double_hopf",
    "bogdanov_takens", "zero_hopf", "double_zero", "cusp" and "border".

    `max_step` is the longest step as a share of the ranges, `max_nodes` limits each direction,
    and `max_modes` the spatial modes examined.
    """
    system = lower_autonomous(known_values(model, "curve", "threshold"), "curve")
    point = adapted(known_values(point, "curve", "threshold"), system)
    check_step(max_step)
    check_count("max_nodes", max_nodes, 2, 10**6)
    check_count("max_modes", max_modes, 1, 10_000)
    result = _followed(system, point, bounds, max_step, max_nodes, max_modes)
    points = tuple(x._with_derivatives(System(model)) for x in result.points)
    result = dataclasses.replace(result, points=points)
    return result._without_derivatives(model, "values", "y", "omega")


def _tabulate(locus: CurveLocus, found: Findings, names: list[str], ends: tuple[str, str]) -> Curve:
    u, window = np.array([node.u for node in found.nodes]), locus.window
    return Curve(
        locus.kind,
        window.system.states,
        {name: u[:, locus.free + window.names.index(name)] for name in names},
        u[:, : window.size],
        u[:, window.size] if locus.kind == "hopf" else np.zeros(len(u)),
        int(locus.setting.modes[0]),
        np.array(found.unstable),
        tuple(sorted(found.points, key=lambda point: point.value)),
        {name: np.array(found.turns[name], int) for name in names},
        ends,
        window.system.units,
    )
