"""Bifurcation diagrams in one parameter, and curves of bifurcations in two."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._continuation import Curve, Diagram
from .._core import index_of, require
from .._orbits import OrbitBranch, OrbitPoint
from . import _style
from ._arguments import as_list, check_type, given_or_new_axes, public_plot, select_names
from ._labels import add_legend, axis_label, declared_units, escape_text
from ._tags import add_tag


class _PointSymbol(NamedTuple):
    """How one kind of bifurcation is shown: the tag beside it, its name and its marker."""

    tag: str
    name: str
    marker: str


class _StabilityLabels(NamedTuple):
    """The legend's entry for each stability that a part of a line can have."""

    stable: str
    unstable: str
    unknown: str


# Positions within `_StabilityLabels` and `_DASHES`.
_STABLE, _UNSTABLE, _UNKNOWN = range(3)
_DASHES = ("-", "--", ":")

_SYMBOLS = {
    "hopf": _PointSymbol("H", "Hopf", "o"),
    "fold": _PointSymbol("F", "fold", "s"),
    "transcritical": _PointSymbol("TC", "transcritical", "D"),
    "border": _PointSymbol("B", "border", "^"),
    "turing": _PointSymbol("T", "Turing", "v"),
    "period_doubling": _PointSymbol("PD", "period doubling", "P"),
    "cycle_fold": _PointSymbol("CF", "fold of cycles", "X"),
    "branch_point": _PointSymbol("BP", "branch point of cycles", "d"),
    "torus": _PointSymbol("NS", "torus", "*"),
    "homoclinic": _PointSymbol("HC", "homoclinic", "h"),
    "bautin": _PointSymbol("GH", "Bautin", "o"),
    "double_hopf": _PointSymbol("HH", "double Hopf", "P"),
    "bogdanov_takens": _PointSymbol("BT", "Bogdanov-Takens", "s"),
    "zero_hopf": _PointSymbol("ZH", "zero-Hopf", "D"),
    "double_zero": _PointSymbol("ZZ", "double zero", "X"),
    "cusp": _PointSymbol("CP", "cusp", "v"),
}
_CURVE_COLOURS = {
    "hopf": _style.BLACK,
    "fold": _style.GREEN,
    "transcritical": _style.VERMILION,
    "border": _style.BLUE,
    "turing": _style.PURPLE,
    "cycle_fold": _style.GREEN,
    "torus": _style.BLUE,
    "homoclinic": _style.PURPLE,
}


@public_plot
def bifurcations(
    results: Diagram | OrbitBranch | Sequence[Diagram | OrbitBranch],
    state: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a bifurcation diagram: one state of the equilibria and cycles against the parameter.

    Lines are solid where stable, dashed where unstable, and dotted where that is unknown. A cycle
    shows its highest and its lowest value. Branches on which a species is absent are black or
    grey. Each bifurcation has a marker and a short tag, which the legend explains.

    Args:
        results: The result of `jpk.bifurcations` or of `jpk.orbit_branch`, or a list of such
            results over the same parameter.
        state: The state on the vertical axis. By default it is the last.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        ```python
        import jaxplankton as jpk

        diagram = jpk.bifurcations(jpk.models.RosenzweigMacArthur(), "K", (0.3, 1.0))
        ax = jpk.plot.bifurcations(diagram, "y")
        ```
    """
    results = as_list(results)
    for result in results:
        check_type(result, (Diagram, OrbitBranch), "bifurcations", "bifurcations or orbit_branch")
    parameters = {result.parameter for result in results}
    require(len(parameters) == 1, f"A diagram has one parameter, but got {sorted(parameters)}.")
    branches = [branch for result in results for branch in getattr(result, "branches", [result])]
    require(len(branches) > 0, "The diagram has no branch to draw.")
    states = branches[0].states
    name = states[-1 if state is None else index_of(state, states)]
    holder_of_model = results[0] if isinstance(results[0], Diagram) else results[0].orbits[0]

    ax = given_or_new_axes(ax)
    units = declared_units(holder_of_model)
    # The diagram of a forced model has branches of cycles, and no equilibria.
    cycles = [branch for branch in branches if isinstance(branch, OrbitBranch)]
    for result in results:
        if isinstance(result, Diagram) and not any(branch in cycles for branch in result.branches):
            _draw_equilibria(ax, result, name)
    for branch in cycles:
        _draw_cycles(ax, branch, name)
    _mark_points_of_cycles(ax, [point for branch in cycles for point in branch.points], name)

    ax.set(xlabel=axis_label(parameters.pop(), units), ylabel=axis_label(name, units))
    ax.margins(x=0, y=0.08)
    add_legend(ax)
    return ax


@public_plot
def curve(
    curves: Curve | Sequence[Curve], x: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw curves of bifurcations in the plane of their two parameters.

    A curve is solid where it bounds a stable region, dashed where other roots are unstable
    already, and dotted where that is unknown. Special points on it have a marker and a tag.

    Args:
        curves: The result of `jpk.curve`, or a list of such results in the same two parameters.
        x: The parameter on the horizontal axis. By default it is the first in the curve's `values`.
        ax: The matplotlib axes to draw on, such as those of a regime map from `plot.sweep`. By
            default a new figure is made.
        **style: Options for matplotlib's `plot`, such as `color=` and `label=`.

    Returns:
        The axes.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        diagram = jpk.bifurcations(model, "K", (0.3, 1.0))
        hopf = next(point for point in diagram.points if point.kind == "hopf")
        boundary = jpk.curve(model, hopf, {"K": (0.3, 1.0), "tau": (3.0, 7.0)})
        ax = jpk.plot.curve(boundary, "tau")
        ```
    """
    curves = as_list(curves)
    require(len(curves) > 0, "There is no curve to draw.")
    for result in curves:
        check_type(result, Curve, "curve", "curve")
        require(result.values.keys() == curves[0].values.keys(), "The curves' parameters differ.")
    x = select_names(x, curves[0].values, "parameter")[0]
    (y,) = curves[0].values.keys() - {x}

    ax = given_or_new_axes(ax)
    units = declared_units(curves[0])
    label = style.pop("label", None)
    for result in curves:
        _draw_curve(ax, result, x, y, label, style)
    ax.set(xlabel=axis_label(x, units), ylabel=axis_label(y, units))
    add_legend(ax)
    return ax


def _draw_curve(
    ax: Axes, curve: Curve, x: str, y: str, label: str | None, style: _style.LineStyle
) -> None:
    if label is None:
        name = _symbol(curve.kind).name + (f", mode {curve.mode}" if curve.mode else "")
    else:
        name = escape_text(label)
    labels = _StabilityLabels(name, f"{name} (unstable)", f"{name} (stability unknown)")
    line = {"color": _CURVE_COLOURS.get(curve.kind, _style.ORANGE), **style}
    always_solid = curve.kind == "homoclinic"
    unstable = np.zeros_like(curve.unstable) if always_solid else curve.unstable
    _draw_by_stability(ax, curve.values[x], curve.values[y], unstable, labels, **line)

    for point in curve.points:
        # Countless curves can end on a border. Those that are drawn mark their own ends.
        if not point.kind == curve.kind == "border":
            _mark_point(ax, point.kind, point.values[x], point.values[y])


def _draw_equilibria(ax: Axes, diagram: Diagram, state: str) -> None:
    for branch in diagram.branches:
        labels = _stability_labels("boundary state" if branch.absent else "equilibrium")
        earlier_lines = len(ax.lines)
        _draw_by_stability(
            ax, branch.values, branch[state], branch.unstable, labels, color=_style.BLUE
        )
        if branch.absent:
            _restyle_as_boundary(ax.lines[earlier_lines:], labels)
    for point in diagram.points:
        _mark_point(ax, point.kind, point.value, point.y[point.states.index(state)])


def _draw_cycles(ax: Axes, branch: OrbitBranch, state: str) -> None:
    """Draw the extremes of one state along a branch of cycles, shaded between where stable."""
    column = branch.states.index(state)
    minima = branch.minima[:, column]
    maxima = branch.maxima[:, column]
    labels = _stability_labels("boundary cycle" if branch.absent else "cycle")
    colour = _style.VERMILION
    fill = _style.GREY if branch.absent else colour

    earlier_lines = len(ax.lines)
    ax.fill_between(
        branch.values, minima, maxima, where=branch.stable, color=fill, alpha=0.1, linewidth=0
    )
    for extremes in (minima, maxima):
        _draw_by_stability(ax, branch.values, extremes, branch.unstable, labels, color=colour)
    if branch.absent:
        _restyle_as_boundary(ax.lines[earlier_lines:], labels)


def _draw_by_stability(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    unstable: np.ndarray,
    labels: _StabilityLabels,
    **style: Any,
) -> None:
    """Draw a line in runs of equal stability.

    `unstable` counts the unstable roots at each node, or is -1 if that is unknown. A segment is
    dashed if either of its ends is unstable, else dotted if either is unknown, and else solid.
    """
    at_both_ends = np.array([unstable[:-1], unstable[1:]])
    is_unstable = (at_both_ends > 0).any(0)
    is_unknown = (at_both_ends < 0).any(0)
    stabilities = np.select([is_unstable, is_unknown], [_UNSTABLE, _UNKNOWN], _STABLE)

    changes = np.flatnonzero(np.diff(stabilities)) + 1
    for segments in np.split(np.arange(stabilities.size), changes):
        if segments.size:
            nodes = slice(segments[0], segments[-1] + 2)
            stability = int(stabilities[segments[0]])
            line = {"linestyle": _DASHES[stability], "label": labels[stability], **style}
            ax.plot(x[nodes], y[nodes], **line)


def _stability_labels(noun: str) -> _StabilityLabels:
    return _StabilityLabels(f"stable {noun}", f"unstable {noun}", f"{noun}, stability unknown")


def _restyle_as_boundary(lines: Sequence[Line2D], labels: _StabilityLabels) -> None:
    """Make the lines of a branch with an absent species black where stable, and else thin and grey.

    Such branches often coincide in the state that is shown, and two dashed lines can look solid.
    """
    for line in lines:
        if line.get_label() == labels.stable:
            line.set(color=_style.BLACK, zorder=1.6, linewidth=1.5)
        else:
            line.set(color=_style.GREY, zorder=1.5, linewidth=0.9)


def _symbol(kind: str) -> _PointSymbol:
    return _SYMBOLS.get(kind, _PointSymbol(kind, kind, "o"))


def _mark_point(ax: Axes, kind: str, x: float, y: float) -> None:
    symbol = _symbol(kind)
    style = {"color": _style.BLACK, "markerfacecolor": "white", "markersize": 5.5, "zorder": 4}
    ax.plot(x, y, symbol.marker, label=f"{symbol.tag}: {symbol.name}", **style)
    add_tag(ax, symbol.tag, float(x), float(y))


def _mark_points_of_cycles(ax: Axes, points: Sequence[OrbitPoint], state: str) -> None:
    """Mark each bifurcation at its cycle's maximum, and only once if two branches share it."""
    marked = []
    for point in points:
        maximum = point.orbit.maxima[point.orbit.states.index(state)]
        position = [float(point.value), float(maximum)]
        is_repeat = any(
            kind == point.kind and np.allclose(position, earlier, rtol=1e-4, atol=0)
            for kind, earlier in marked
        )
        if not is_repeat:
            marked.append((point.kind, position))
            _mark_point(ax, point.kind, *position)
