"""The command `jaxplankton read`, which shows what is read from a table of measurements.

The other commands read their data through `read_table`.
"""

from argparse import Namespace
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

import jaxplankton as jpk  # whose `plot` is loaded only if a figure is drawn

from .._core import require
from .._data import Series, read_series
from ._loading import given_options
from ._output import FIGURE_HEIGHT, STANDARD_FORMATS, CommandOutput, CommandReport, add_attributes
from ._tables import evenly_spaced_rows, format_cell, format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = STANDARD_FORMATS
# The options that `read_series` takes under the same names.
_READING_OPTIONS = (
    "time",
    "long",
    "where",
    "sheet",
    "dayfirst",
    "decimal",
    "separator",
    "encoding",
    "missing",
    "time_format",
    "transpose",
    "row_names",
    "absent",
    "origin",
)
_ROWS_SHOWN = 6
_COLUMNS_SHOWN = 8
_MAX_PANELS = 12

# A series for each entry of the --by columns. Without that option there is one, under None.
_SeriesByGroup = Mapping[Any, Series]


def read_table(arguments: Namespace, columns: Mapping[str, str] | None = None) -> Series:
    """Read these columns of the data file, or else all of them. --window is not applied."""
    options = given_options(arguments, *_READING_OPTIONS)
    return read_series(arguments.data, columns=columns or None, **options)


def run(arguments: Namespace, output: CommandOutput) -> CommandReport:
    if arguments.by:
        options = given_options(arguments, *_READING_OPTIONS)
        columns = arguments.column or None
        groups = read_series(arguments.data, by=list(arguments.by), columns=columns, **options)
    else:
        groups = {None: read_table(arguments, arguments.column)}
    if arguments.window:
        groups = {name: series.window(*arguments.window) for name, series in groups.items()}

    require(
        not output.wants_figure or len(groups) <= _MAX_PANELS,
        f"A figure shows at most {_MAX_PANELS} series, not {len(groups)}. Choose with --where.",
    )
    units = next(iter(groups.values())).units
    return CommandReport(
        text="\n\n".join(map(_text, groups.values())),
        json_data=lambda: {"series": [_json_data(name, series) for name, series in groups.items()]},
        dataframe=lambda: _dataframe(groups),
        dataset=lambda: add_attributes(_dataframe(groups).rename_axis("row").to_xarray(), units),
        draw=lambda figure: _draw(figure, groups),
    )


def _series_dataframe(series: Series) -> pd.DataFrame:
    """The times, any dates, and each column, followed by its flags if any value is censored."""
    columns: dict[str, Any] = {"t": series.ts}
    if series.dates is not None:
        columns["date"] = series.dates

    def add_column(name: str, values: Any) -> None:
        # One of the file's columns may itself be called "t" or "date".
        columns[f"{name}_value" if name in columns else name] = values

    for name, values in series.values.items():
        add_column(name, values)
        if series.censored[name].any():
            add_column(f"{name}_censored", series.censored[name])
    return pd.DataFrame(columns)


def _dataframe(groups: _SeriesByGroup) -> pd.DataFrame:
    """All the series in one table. With --by, a column "series" tells them apart."""
    if None in groups:
        return _series_dataframe(groups[None])
    frames = {_group_title(name): _series_dataframe(series) for name, series in groups.items()}
    frame = pd.concat(frames, names=["series"])
    # A series that had no column of flags has NaN there, which becomes False.
    flags = {str(name): frame[name].eq(True) for name in frame if str(name).endswith("_censored")}
    return frame.assign(**flags).reset_index("series")


def _group_title(name: Any) -> str:
    return ", ".join(map(format_cell, name if isinstance(name, tuple) else [name]))


def _text(series: Series) -> str:
    rows = evenly_spaced_rows(_series_dataframe(series), _ROWS_SHOWN).iloc[:, :_COLUMNS_SHOWN]
    dates_as_text = {name: str for name, column in rows.items() if column.dtype.kind == "M"}
    return f"{series}\n\n{format_table(rows.astype(dates_as_text))}"


def _json_data(name: Any, series: Series) -> dict[str, Any]:
    return {
        "name": name,
        "t": series.ts,
        "dates": None if series.dates is None else series.dates.astype(str),
        "values": series.values,
        "censored": series.censored,
        "units": series.units,
        "labels": series.labels,
        "account": [line.strip() for line in str(series).splitlines()[1:]],
    }


def _draw(figure: "Figure", groups: _SeriesByGroup) -> None:
    figure.set_figheight(max(FIGURE_HEIGHT, 2.2 * len(groups)))
    panels = figure.subplots(len(groups), sharex=True, squeeze=False).flat
    for (name, series), ax in zip(groups.items(), panels, strict=True):
        jpk.plot.time_series(series, ax=ax)
        ax.set_title(jpk.plot.escape_text(_group_title(name)), loc="left")
        ax.label_outer()
