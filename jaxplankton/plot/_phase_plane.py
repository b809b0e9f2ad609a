"""The phase plane of two states, with runs, cycles, equilibria and nullclines."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from .. import _stability
from .._core import InputError, require
from .._orbits import Orbit
from .._system import Model, System, lower
from .._trajectories import Solution
from . import _style
from ._arguments import as_list, check_type, given_or_new_axes, public_plot, select_names
from ._labels import add_legend, axis_label, escape_text
from ._nullclines import PlaneLimits, PlanePoints, switch_names, zero_lines
from ._time_series import check_run, is_spatial

_RunOrOrbit = Solution | Orbit
_RUN_COLOURS = (_style.GREEN, _style.PURPLE, _style.ORANGE, _style.SKY)
_SWITCH_DASHES = (":", "-.", (0, (1, 4)), (0, (6, 2, 1, 2, 1, 2)))
# The room on either side of what is shown, relative to its range.
_PADDING = 0.15


@public_plot
def phase_plane(
    model: Model,
    runs: _RunOrOrbit | Sequence[_RunOrOrbit] = (),
    *,
    states: Sequence[str] | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    equilibria: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw runs, cycles and equilibria in the plane of two states.

    A model with exactly two states also gets its nullclines, and the lines on which a `minimum`
    switches. With delays, these are the lines for a past that equals the present. A forced model
    has no equilibria and none of these lines.

    Args:
        model: The model whose equilibria and nullclines are drawn.
        runs: A result of `jpk.simulate` or of `jpk.orbit`, or a list of such results. A square
            marks the start of a run, and an unstable cycle is dashed.
        states: The states on the horizontal and the vertical axis. By default they are the first
            two.
        limits: The range `(low, high)` of either state, by name. By default it holds all the runs
            and equilibria.
        equilibria: Whether to find and mark the equilibria, which are filled where stable.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        JaxplanktonError: If a run is in space, or nothing sets the range of a state.

    Example:
        ```python
        import jaxplankton as jpk
        import numpy as np

        model = jpk.models.RosenzweigMacArthur()
        run = jpk.simulate(model, (0.3, 0.4), np.linspace(0, 100, 201), dt=0.25)
        ax = jpk.plot.phase_plane(model, run)
        ```
    """
    system = lower(model)
    names = select_names(system.states[:2] if states is None else states, system.states, "state")
    require(len(set(names)) == len(names) == 2, "A phase plane needs two different states.")
    columns = [system.states.index(name) for name in names]
    runs = as_list(runs)
    autonomous = not system.is_forced()

    paths = [_projected_path(run, names) for run in runs]
    steady_states = list(_stability.equilibria(model)) if equilibria and autonomous else []
    positions = np.array([np.asarray(point.y)[columns] for point in steady_states]).reshape(-1, 2)
    window = _plane_limits(np.vstack([positions, *paths]), names, limits or {})

    ax = given_or_new_axes(ax)
    if autonomous and len(system.states) == 2:
        _draw_nullclines_and_switches(ax, system, window, columns)
    for number, (run, path) in enumerate(zip(runs, paths, strict=True)):
        _draw_path(ax, run, path, _RUN_COLOURS[number % len(_RUN_COLOURS)])
    for point, position in zip(steady_states, positions, strict=True):
        if ((window[:, 0] <= position) & (position <= window[:, 1])).all():
            _draw_equilibrium(ax, position, _stability.is_stable(system, point))

    xlabel, ylabel = (axis_label(name, model.units) for name in names)
    ax.set(xlim=window[0], ylim=window[1], xlabel=xlabel, ylabel=ylabel)
    add_legend(ax)
    return ax


def _projected_path(run: _RunOrOrbit, names: list[str]) -> PlanePoints:
    """Check that a run can be drawn, and return its two named states at each time."""
    check_type(run, (Solution, Orbit), "phase_plane", "simulate or orbit")
    check_run(run)
    require(not is_spatial(run), "A run in space has no single path. Use plot.space_time.")
    return np.stack([np.asarray(run[name]) for name in names], axis=1)


def _plane_limits(
    shown: PlanePoints, names: list[str], limits: Mapping[str, Sequence[float]]
) -> PlaneLimits:
    """Each state's given limits, or else limits that hold all the points that are shown."""
    select_names(list(limits) or None, names, "state in limits")  # only to refuse an unknown name
    window = []
    for name, values in zip(names, shown.T, strict=True):
        if name in limits:
            ends = np.asarray(limits[name], float)
            if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise InputError(f"The limits of {name} must be (low, high), not {limits[name]}.")
            window.append(ends)
            continue

        require(values.size > 0, f"Nothing sets the range of {name}. Pass limits, or a run.")
        low = values.min()
        high = values.max()
        padding = _PADDING * (high - low or abs(high) or 1.0)
        floor = 0 if low >= 0 else -np.inf
        window.append([max(low - padding, floor), high + padding])
    return np.array(window)


def _draw_nullclines_and_switches(
    ax: Axes, system: System, window: PlaneLimits, columns: list[int]
) -> None:
    # `columns` keeps or swaps the two states, so it also turns the plot's order into the model's.
    switches = switch_names(system)
    for index, line in zero_lines(system, window[columns]):
        if index < 2:
            name = f"{system.states[index]} nullcline"
            style = _style.line_style(index)
        else:
            switch = index - 2
            name = switches[switch]
            dashes = _SWITCH_DASHES[switch % len(_SWITCH_DASHES)]
            style = {"color": _style.GREY, "linestyle": dashes}
        ax.plot(*line[:, columns].T, label=escape_text(name), linewidth=1.3, **style)


def _draw_path(ax: Axes, run: _RunOrOrbit, path: PlanePoints, colour: str) -> None:
    if isinstance(run, Orbit):
        dashes = "-" if run.stable else "--"
        label = "stable cycle" if run.stable else "unstable cycle"
        ax.plot(*path.T, color=_style.BLACK, linestyle=dashes, linewidth=1.6, label=label, zorder=3)
    else:
        start_marker = {"marker": "s", "markevery": [0], "markersize": 4}
        ax.plot(*path.T, color=colour, linewidth=0.9, label="run, from the square", **start_marker)


def _draw_equilibrium(ax: Axes, position: np.ndarray, stable: bool | None) -> None:
    face = _style.BLACK if stable else "white"
    label = "stable equilibrium" if stable else "unstable equilibrium"
    if stable is None:
        face = _style.GREY
        label = "equilibrium, stability unknown"
    style = {"color": _style.BLACK, "markerfacecolor": face, "clip_on": False, "zorder": 4}
    ax.plot(*position, "o", label=label, **style)
