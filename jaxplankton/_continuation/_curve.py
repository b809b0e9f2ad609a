"""Following a bifurcation point of equilibria through a plane of two parameters.

With a second parameter set free, the point's defining system has a curve of solutions.
Pseudo-arclength continuation follows that both ways, within one smooth piece.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from .._backend import on_host
from .._core import (
    AnyArray,
    JaxplanktonError,
    Result,
    Status,
    TableContents,
    columns_by_name,
    format_assignments,
    format_listing,
    require,
    warn,
)
from .._solve import ContinuationPoint, ContinuationVector
from .._system import System, pack, parameter_value
from ._bounded_family import BoundedFamily
from ._branch_tracing import classify_end, follow_past_corners
from ._codimension_two import BifurcationCurveProblem, ScannedCurve, point_at_end, scan_curve
from ._defining_systems import BifurcationCondition, auxiliary_conditions
from ._parameter_ranges import checked_curve_ranges
from ._point import Point, adapt_point, relocate_point


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curve(Result):
    """A curve of bifurcation points in two parameters, as `curve` returns it.

    Its arrays have an entry for each computed point, in order along the curve. The DataFrame has a
    row for each.

    Attributes:
        kind: the kind of the points, such as "hopf".
        states: the names of the states.
        values: an array of each parameter's values, by name.
        y: the states, with axes (entry, state).
        omega: the angular frequency, which is 0 except on a Hopf curve.
        mode: the spatial mode of the critical root.
        unstable: the number of unstable roots besides the critical ones, or -1 if that is unknown.
            The curve bounds a stable region where it is 0.
        points: the points of codimension two.
        turns: by name, the indices of the entries at which that parameter has a maximum or a
            minimum.
        ends: why each end is where it is, such as "range", "border" or "closed".
        units: the model's units, for labels.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        hopf = jpk.bifurcations(model, "tau", (0, 5)).points[0]
        curve = jpk.curve(model, hopf, {"tau": (0, 5), "K": (0.6, 0.8)})
        print(curve.values["K"].min(), curve.ends)
        ```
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
    units: Mapping[str, str]

    def _table(self) -> TableContents:
        states = columns_by_name(self.states, self.y)
        return {**self.values, **states, "omega": self.omega, "unstable": self.unstable}

    def _text(self) -> str:
        def parameters_at(index: int) -> str:
            return format_assignments({name: values[index] for name, values in self.values.items()})

        title = (
            f"Curve of {self.omega.size} {self.kind} points from {parameters_at(0)} "
            f"({self.ends[0]}) to {parameters_at(-1)} ({self.ends[1]})"
        )
        return format_listing(title, self.points)


def _starting_unknowns(
    system: System, point: Point, box: Mapping[str, tuple[float, float]]
) -> ContinuationVector:
    """The unknowns of the curve at some place in the box, which need only be roughly right.

    The second parameter is tried at the point's value and then at the system's, each clipped to its
    range. The point is relocated there, unless it already belongs to this system.
    """
    auxiliaries = [
        point.omega if condition == BifurcationCondition.HOPF else 0.0
        for condition in auxiliary_conditions(point._conditions)
    ]
    at_point = {name: float(parameter_value(point.model, name)) for name in box} | point.values

    def is_inside(values: Mapping[str, AnyArray]) -> bool:
        return all(lo - 1e-9 * abs(lo) <= values[name] <= hi for name, (lo, hi) in box.items())

    is_same_system = np.array_equal(
        pack(system.with_values(at_point)), pack(System(point.model).with_values(at_point))
    )
    _, second = box
    candidates = np.clip([at_point[second], system.float_value(second)], *box[second])
    status = Status.OK
    for value in dict.fromkeys(candidates):
        if is_same_system and value == at_point[second] and is_inside(at_point):
            return np.array([*point.y, *auxiliaries, *(at_point[name] for name in box)])
        u, values, status = relocate_point(system.with_values({second: value}), point)
        if status == Status.OK and is_inside({**values, second: value}):
            return np.append(u, value)
    cause = "it lies outside the ranges" if status == Status.OK else Status(int(status)).message
    raise JaxplanktonError(f"No curve can start from {point!r}: {cause}.")


def _check_keeps_multiplicity(system: System, point: Point, name: str) -> None:
    """Raise if a small change of the parameter `name` splits the point's multiple root."""
    changed = system.with_values({name: 1.001 * system.float_value(name) or 1e-3})
    require(
        relocate_point(changed, point).status != Status.MULTIPLE_ROOT,
        f"The root of this point is multiple, and {name} splits it, so it has no one curve. Locate "
        f"its parts with `bifurcations` at another value of {name}.",
    )


def _family_around(
    system: System, box: Mapping[str, tuple[float, float]], point: Point, u: ContinuationVector
) -> BoundedFamily:
    """The family within the box, with its scales taken from the starting unknowns `u`."""
    values = u[-len(box) :]
    # The second sample shows whether a face stays invariant once a parameter leaves zero.
    family = BoundedFamily(system, box, np.array([values, values * 1.001 + 1e-9]))
    family.set_typical_state(np.abs(u[: family.size]) + point._scale[: family.size])

    widths = family.upper - family.lower
    sizes = np.abs(values)
    is_zero = sizes <= 1e-8 * np.where(np.isfinite(widths), widths, 1)
    floors = np.minimum(1e-2 * widths, np.where(is_zero, np.inf, sizes))
    family.parameter_floors = np.where(np.isfinite(floors), floors, 1)
    return family


def _first_node(problem: BifurcationCurveProblem, u: ContinuationVector) -> ContinuationPoint:
    """Correct the start with each parameter held in turn, and take the result that moves least.

    For a curve of borders, this also sets the problem's `border_switches`.
    """
    origin = problem.provisional_node(u)
    normals = np.eye(u.size)[problem.first_parameter :][::-1]
    nodes = [problem.correct(u, normal, origin) for normal in normals]
    nodes = [node for node in nodes if node is not None and problem.contains(node)]
    if not nodes:
        raise JaxplanktonError(
            "No curve starts near this point: Newton's method did not converge within the ranges "
            "and the point's smooth piece. Locate it again with `bifurcations`."
        )
    node = min(nodes, key=lambda node: round(origin.scaled_norm(node.u - u), 8))

    if problem.conditions == (BifurcationCondition.BORDER,):
        border_margin = node.margins[problem.choices.switches[0]]
        problem.border_switches = np.abs(node.margins - border_margin) < 1e-9
        node = dataclasses.replace(node, margins=np.where(problem.border_switches, 1, node.margins))
    return node


@on_host()
def curve_of_equilibria(
    system: System,
    point: Point,
    bounds: Mapping[str, tuple[float, float]],
    max_step: float,
    max_nodes: int,
    max_modes: int,
) -> Curve:
    """Compute a curve, without derivatives, from the arguments of `curve`."""
    point = adapt_point(point, system)
    require(
        not point._other_parameters,
        f"A {point.kind} point of two parameters is isolated in a plane.",
    )
    box = checked_curve_ranges(system, point.parameter, bounds)
    u = _starting_unknowns(system, point, box)
    if point.multiplicity > 1:
        names = list(box)
        _check_keeps_multiplicity(system.with_value_vector(names, u[-len(box) :]), point, names[1])
    problem = BifurcationCurveProblem(_family_around(system, box, point, u), point)

    first = _first_node(problem, u)
    forward = follow_past_corners(problem, first, first, max_step, max_nodes)
    if forward.reason == "closed":
        paths = [forward]
        nodes = forward.nodes
    else:
        back = first.reversed()
        backward = follow_past_corners(problem, back, back, max_step, max_nodes)
        paths = [backward, forward]
        nodes = [node.reversed() for node in backward.nodes[:0:-1]] + forward.nodes
    start = classify_end(problem, paths[0])
    end = classify_end(problem, forward)
    reasons = (start.reason, end.reason)

    scanned = scan_curve(problem, nodes, reasons, max_modes)
    for path, path_end in zip(paths, (start, end), strict=False):
        end_point = point_at_end(problem, path, path_end)
        if end_point is not None:
            scanned.points.append(end_point)
    scanned.nodes[0] = start.branch_point or scanned.nodes[0]
    scanned.nodes[-1] = end.branch_point or scanned.nodes[-1]

    result = _make_curve(problem, scanned, list(bounds), reasons)
    if "stalled" in result.ends:
        warn(f"{repr(result).splitlines()[0]} could not be followed further. Is it smooth there?")
    return result


def _make_curve(
    problem: BifurcationCurveProblem, scanned: ScannedCurve, names: list[str], ends: tuple[str, str]
) -> Curve:
    """Make the result, with the parameters in the order of `names`, as the user gave them."""
    u = np.array([node.u for node in scanned.nodes])
    family = problem.family
    return Curve(
        kind=problem.kind,
        states=family.system.states,
        values={name: u[:, problem.first_parameter + family.names.index(name)] for name in names},
        y=u[:, : family.size],
        omega=u[:, family.size] if problem.kind == "hopf" else np.zeros(len(u)),
        mode=int(problem.choices.modes[0]),
        unstable=np.array(scanned.unstable),
        points=tuple(sorted(scanned.points, key=lambda point: point.value)),
        turns={name: np.array(scanned.turns[name], int) for name in names},
        ends=ends,
        units=family.system.units,
    )
