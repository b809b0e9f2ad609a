"""The two calls, checked and handed on."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._backend import placed
from .._continuation import (
    Curve,
    Diagram,
    Point,
    check_step,
    checked_range,
    curve_of_equilibria,
    diagram_of_equilibria,
)
from .._core import InputError, check_count, require
from .._stability import Kind, StateLike, check_kind
from .._system import Model, System, has_period, known_values, lower_autonomous, lower_repeating

# Cycles need the steppers too, which take a tenth of a first diagram to import.
if TYPE_CHECKING:
    from .._orbits import End, OrbitPoint


@placed
def bifurcations(
    model: Model,
    parameter: str,
    bounds: tuple[float, float],
    *,
    searches: int = 6,
    max_step: float = 0.02,
    max_modes: int = 64,
    only: Kind = None,
    guess: StateLike | None = None,
) -> Diagram:
    """Every branch of equilibria as `parameter` runs over `bounds`, with its special points.

    The kinds of point are "hopf", "fold", "transcritical", "turing" and "border", where an
    equilibrium meets a switch of `minimum`. No guess is needed.

    For a model whose forcing repeats, the branches are its cycles of that period, and they and
    their points are as `orbit_branch` gives them.

    Branches start from a search at about `searches` values, and from the branch points met on the
    way; raise it to catch a small isolated loop. `max_step` is the longest step as a share of the
    range, and `max_modes` limits the spatial modes examined at an equilibrium.

    A community has very many branches. `only="stable"` or `"uninvadable"` follows just those that
    are so where they are met, each from end to end. With a `guess`, nothing is searched, and
    the diagram has the one branch through the equilibrium nearest it.
    """
    check_kind(only)
    require(only is None or guess is None, "Pass only= or guess=, not both.")
    system = lower_repeating(known_values(model, "bifurcations", "threshold"), "bifurcations")
    given = checked_range(system, parameter, bounds, finite=True)
    check_count("searches", searches, 2, 10_000)
    check_count("max_modes", max_modes, 1, 10_000)
    check_step(max_step)
    if has_period(system):
        from .._orbits import diagram_of_cycles, finished

        unasked = only is None and guess is None
        require(unasked, "only= and guess= choose among equilibria, and a forced model has none.")
        found = diagram_of_cycles(system, parameter, given, searches, max_step)
        branches = tuple(finished(x, model) for x in found.branches)
    else:
        options = searches, max_step, max_modes, only, guess
        found = diagram_of_equilibria(system, parameter, given, *options)
        branches = tuple(x._without_derivatives(model, "values", "y") for x in found.branches)
    points = tuple(x._with_derivatives(System(model)) for x in found.points)
    return dataclasses.replace(found, branches=branches, points=points)


@placed
def curve(
    model: Model,
    point: "Point | OrbitPoint | End",
    bounds: Mapping[str, tuple[float, float]],
    *,
    max_step: float = 0.01,
    max_nodes: int = 5000,
    max_modes: int = 64,
) -> Curve:
    """Follow a special point of equilibria or of cycles both ways in two parameters.

    `bounds` gives the ranges of the point's parameter and one other; an end may be infinite. The
    point may come from other parameter values. On a curve of equilibria, `.points` holds the kinds
    "bautin", "double_hopf", "bogdanov_takens", "zero_hopf", "double_zero", "cusp" and "border".

    An end of an orbit branch at which the period diverges may stand for the point. It is followed
    as cycles of one fixed period, up to about 32 times the last that was reached.

    `max_step` is the longest step as a share of the ranges, `max_nodes` limits each direction,
    and `max_modes` the spatial modes examined at an equilibrium.
    """
    from .._orbits import End, OrbitPoint, curve_of_cycles

    if isinstance(point, End) and point.point is None:
        raise InputError(
            f"Of the ends of a branch, only a diverging period is followed, not {point}. "
            "Pass one of the `.points` of the branch, or of `bifurcations`."
        )
    start: Any = point.point if isinstance(point, End) else point
    known, start = known_values((model, start), "curve", "threshold")
    check_step(max_step)
    check_count("max_nodes", max_nodes, 2, 10**6)
    check_count("max_modes", max_modes, 1, 10_000)
    if isinstance(start, OrbitPoint):
        cycles = curve_of_cycles(
            lower_repeating(known, "curve"), start, bounds, max_step, max_nodes
        )
        numbers = "values", "y", "omega", "orbits", "periods", "minima", "maxima"
        return cycles._without_derivatives(model, *numbers)
    system = lower_autonomous(known, "curve")
    result = curve_of_equilibria(system, start, bounds, max_step, max_nodes, max_modes)
    points = tuple(x._with_derivatives(System(model)) for x in result.points)
    return dataclasses.replace(result, points=points)._without_derivatives(
        model, "values", "y", "omega"
    )
