"""`bifurcations` and `curve` check their arguments, and pass them on for equilibria or for cycles.

The continuation itself runs on the host, on plain values. Under `grad`, the special points get
their derivatives afterwards. The nodes between them follow no rule, so their derivatives are NaN.
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._backend import on_suitable_device
from .._continuation import (
    Curve,
    Diagram,
    Point,
    check_max_step,
    checked_range,
    curve_of_equilibria,
    diagram_of_equilibria,
)
from .._core import InputError, check_count, require
from .._stability import EquilibriumFilter, StateLike, check_filter
from .._system import Model, System, has_period, lower_autonomous, lower_periodic, require_concrete

# `_orbits` is imported only where it is used. It needs the steppers, whose import takes a tenth as
# long as a first diagram.
if TYPE_CHECKING:
    from .._orbits import OrbitBranchEnd, OrbitPoint


@on_suitable_device
def bifurcations(
    model: Model,
    parameter: str,
    bounds: tuple[float, float],
    *,
    searches: int = 6,
    max_step: float = 0.02,
    max_modes: int = 64,
    only: EquilibriumFilter = None,
    guess: StateLike | None = None,
) -> Diagram:
    """Follow every branch of equilibria over the range of a parameter, and find its bifurcations.

    No guess is needed. Branches start from a search at a few values of the parameter, from the
    branch points met on the way, and from a search with the parameter free, for isolated ones.
    The kinds of point are "hopf", "fold", "transcritical", "turing" and "border", where an
    equilibrium meets a switch of `minimum`, or changes its stability at another corner.

    If a community has too many branches, the diagram holds the stable ones and others that nothing
    invades. It then warns, and its `omitted` says what is missing.

    For a model whose forcing repeats, the branches are its cycles of that period, and they and
    their points are as `orbit_branch` gives them.

    Under `grad` the points have derivatives. The call does not work under `jit` or `vmap`, where
    `threshold` does.

    Args:
        model: a model whose equations do not depend on time, or whose forcing repeats.
        parameter: the name of the parameter to vary.
        bounds: its range `(lo, hi)`, which must be finite.
        searches: at about how many values to search for equilibria. The search for isolated
            branches grows in proportion.
        max_step: the longest step, as a share of the range.
        max_modes: the most spatial modes to examine at an equilibrium.
        only: `"stable"` or `"uninvadable"` follows just the branches that are so where they are
            met, each from end to end. A community has very many others.
        guess: a state near an equilibrium of `model`. Nothing is then searched, and the diagram has
            the one branch through that equilibrium. It cannot be combined with `only`.

    Returns:
        The `Diagram`, with its `branches` and `points`.

    Raises:
        InputError: if the parameter is unknown, or the range is not within its domain.
        JaxplanktonError: if the equilibria are not isolated, or over 500 branches are as `only`
            asks.

    Example:
        ```python
        import jaxplankton as jpk

        diagram = jpk.bifurcations(jpk.models.RosenzweigMacArthur(), "K", (0.1, 1))
        print(diagram)
        ```
    """
    check_filter(only)
    require(only is None or guess is None, "Pass only= or guess=, not both.")
    system = lower_periodic(require_concrete(model, "bifurcations", "threshold"), "bifurcations")
    bounds = checked_range(system, parameter, bounds, finite=True)
    check_count("searches", searches, 2, 10_000)
    check_count("max_modes", max_modes, 1, 10_000)
    check_max_step(max_step)

    if has_period(system):
        from .._orbits import diagram_of_cycles, finalise_orbit_branch

        require(
            only is None and guess is None,
            "only= and guess= choose among equilibria, and a forced model has none.",
        )
        diagram = diagram_of_cycles(system, parameter, bounds, searches, max_step)
        branches = tuple(finalise_orbit_branch(branch, model) for branch in diagram.branches)
    else:
        diagram = diagram_of_equilibria(
            system, parameter, bounds, searches, max_step, max_modes, only, guess
        )
        branches = tuple(
            branch._with_nan_derivatives(model, "values", "y") for branch in diagram.branches
        )
    points = tuple(point._with_derivatives(System(model)) for point in diagram.points)
    return dataclasses.replace(diagram, branches=branches, points=points)


@on_suitable_device
def curve(
    model: Model,
    point: "Point | OrbitPoint | OrbitBranchEnd",
    bounds: Mapping[str, tuple[float, float]],
    *,
    max_step: float = 0.01,
    max_nodes: int = 5000,
    max_modes: int = 64,
) -> Curve:
    """Follow a bifurcation point of equilibria or of cycles both ways in two parameters.

    On a curve of equilibria, `.points` holds the kinds "bautin", "double_hopf", "bogdanov_takens",
    "zero_hopf", "double_zero", "cusp" and "border". The call does not work under `jit` or `vmap`,
    where `threshold` does.

    Args:
        model: the model, with the wanted values of all other parameters.
        point: one of the `.points` of `bifurcations` or `orbit_branch`, which may come from other
            parameter values. An end of an orbit branch at which the period diverges may stand for
            it. That is followed as cycles of one fixed period, up to about 32 times the last that
            was reached.
        bounds: the ranges `(lo, hi)` of the point's parameter and one other, by name. An end may be
            infinite.
        max_step: the longest step, as a share of the ranges.
        max_nodes: the most points to compute in each direction.
        max_modes: the most spatial modes to examine at an equilibrium.

    Returns:
        The `Curve`. For a point of cycles it also holds the orbits.

    Raises:
        JaxplanktonError: if `model` has no such point within the ranges.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        hopf = jpk.bifurcations(model, "tau", (0, 5)).points[0]
        print(jpk.curve(model, hopf, {"tau": (0, 5), "K": (0.6, 0.8)}))
        ```
    """
    from .._orbits import OrbitBranchEnd, OrbitPoint, curve_of_cycles

    if isinstance(point, OrbitBranchEnd) and point.point is None:
        raise InputError(
            f"Of the ends of a branch, only a diverging period is followed, not {point}. "
            "Pass one of the `.points` of the branch, or of `bifurcations`."
        )
    start: Any = point.point if isinstance(point, OrbitBranchEnd) else point
    untraced, start = require_concrete((model, start), "curve", "threshold")
    check_max_step(max_step)
    check_count("max_nodes", max_nodes, 2, 10**6)
    check_count("max_modes", max_modes, 1, 10_000)

    if isinstance(start, OrbitPoint):
        system = lower_periodic(untraced, "curve")
        cycles = curve_of_cycles(system, start, bounds, max_step, max_nodes)
        fields = ("values", "y", "omega", "orbits", "periods", "minima", "maxima")
        return cycles._with_nan_derivatives(model, *fields)

    system = lower_autonomous(untraced, "curve")
    result = curve_of_equilibria(system, start, bounds, max_step, max_nodes, max_modes)
    points = tuple(point._with_derivatives(System(model)) for point in result.points)
    result = dataclasses.replace(result, points=points)
    return result._with_nan_derivatives(model, "values", "y", "omega")
