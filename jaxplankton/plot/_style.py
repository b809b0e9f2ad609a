"""Colours, labels and legends that every view shares."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from .._core import InputError, unknown_name

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, BLACK, GREY = "#CC79A7", "#56B4E9", "#000000", "#777777"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)
COLOUR_MAP = "viridis"
_DASHES = ("-", "--", ":", "-.")

Units = Mapping[str, str]


def _subplots(**options: Any) -> Any:
    # Callers who bring their own figure never start a pyplot backend.
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7.5, 4.5), layout="constrained", **options)[1]


def stacked_axes() -> tuple[Axes, Axes]:
    """A main panel over a low one, on the same horizontal axis."""
    return tuple(_subplots(nrows=2, sharex=True, height_ratios=(3, 1)))


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        return _subplots()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def line_style(index: int) -> dict[str, Any]:
    """A colour for each line, and new dashes once the colours run out."""
    turn, place = divmod(index, len(COLOURS))
    return {"color": COLOURS[place], "linestyle": _DASHES[turn % len(_DASHES)]}


def plain(text: object) -> str:
    """A user's text, which must neither turn into mathtext nor be dropped from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped


def with_unit(name: str, unit: str | None) -> str:
    return plain(f"{name} ({unit})" if unit else name)


def per(unit: str | None) -> str | None:
    return unit and (f"1/{unit}" if unit.isalnum() else f"1/({unit})")


def label(name: str, units: Units) -> str:
    return with_unit("time" if name == "t" else name, units.get(name))


def shared_labels(names: Sequence[str], units: Units) -> tuple[str, list[str]]:
    """The label of an axis that carries several quantities, and their entries in the legend."""
    distinct = {units.get(name) for name in names}
    if len(distinct) > 1:
        return "value, in the legend's units", [label(name, units) for name in names]
    title = ", ".join(names) if len(names) <= 4 else "value"
    return with_unit(title, distinct.pop()), [plain(name) for name in names]


def units_of(result: Any) -> Units:
    """What a result, or the model that it holds, declares."""
    return getattr(result, "model", result).units


def legend(ax: Axes) -> None:
    """One entry for each label, beside the axes where the figure's layout makes room for it."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if not entries:
        return
    figure = ax.get_figure()
    beside = figure is not None and figure.figure.get_layout_engine() is not None
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if beside else {}
    ax.legend(entries.values(), entries.keys(), fontsize="small", frameon=not beside, **place)


def colour_bar(ax: Axes, image: ScalarMappable, text: str) -> None:
    ax.figure.colorbar(image, ax=ax, label=text)


def expect(result: Any, kinds: type | tuple[type, ...], view: str, sources: str) -> None:
    if not isinstance(result, kinds):
        raise InputError(f"plot.{view} draws the result of {sources}, not {type(result).__name__}.")


def several(results: Any) -> list[Any]:
    return list(results) if isinstance(results, list | tuple) else [results]


def chosen(names: str | Iterable[str] | None, known: Iterable[str], kind: str) -> list[str]:
    """The names asked for, or all."""
    known = list(known)
    wanted = known if names is None else [names] if isinstance(names, str) else list(names)
    if not wanted:
        raise InputError(f"There is no {kind} to draw.")
    for name in wanted:
        if name not in known:
            raise unknown_name(kind, name, known)
    return wanted
