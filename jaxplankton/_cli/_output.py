"""Where a command's results go: progress to standard error, text or JSON, and files."""

import dataclasses
import json
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._core import (
    InputError,
    JaxplanktonError,
    atomic_path,
    check_writable,
    strict_json,
    unit_of,
    write_netcdf,
)
from .._system import Model, describe
from ._tables import escape_formulas

if TYPE_CHECKING:  # These are slow to import.
    import xarray as xr
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
FIGURE_FORMATS = (".png", ".pdf", ".svg")
STANDARD_FORMATS = (".csv", ".nc", *FIGURE_FORMATS)
# In inches. A figure with many panels is made taller.
FIGURE_HEIGHT = 4.8


@dataclasses.dataclass(frozen=True)
class CommandReport:
    """A command's result in each form. All but the text are functions, called only if needed.

    Attributes:
        text: What is printed by default.
        json_data: Returns what --json prints.
        dataframe: Returns the contents of a .csv file.
        dataset: Returns the contents of a .nc file.
        draw: Draws on an empty figure, for an image file.
        save_json: Writes a .json file.
    """

    text: str
    json_data: Callable[[], dict[str, Any]]
    dataframe: Callable[[], pd.DataFrame]
    dataset: "Callable[[], xr.Dataset] | None" = None
    draw: "Callable[[Figure], object] | None" = None
    save_json: Callable[[Path], None] | None = None


def model_json(model: Model) -> dict[str, Any]:
    """The keys that name the model and its parameters in a command's JSON."""
    return {"model": type(model).__name__, "parameters": describe(model)["fields"]}


def add_attributes(
    dataset: "xr.Dataset", units: Mapping[str, str], **attributes: str
) -> "xr.Dataset":
    """Set each variable's unit in place, and return the dataset with these global attributes."""
    for name in map(str, dataset.variables):
        if unit := unit_of(units, name):
            dataset[name].attrs["units"] = unit
    return dataset.assign_attrs(attributes)


def add_model_attributes(
    dataset: "xr.Dataset", model: Model, units: Mapping[str, str] | None = None
) -> "xr.Dataset":
    """Record the model in a dataset, and the variables' units, which by default are the model's."""
    units = model.units if units is None else units
    return add_attributes(dataset, units, model=json.dumps(describe(model)))


class CommandOutput:
    """The destinations of one command, as the options --out, --json, --force and --quiet set them.

    The files are checked on construction, so that no long work is done in vain.
    """

    def __init__(self, arguments: Namespace, formats: Sequence[str]) -> None:
        self._arguments = arguments
        self._formats = formats
        self.paths: list[Path] = []
        for name in arguments.out:
            self.add_file(Path(name))

    def add_file(self, path: Path) -> None:
        """Add a file to be written, or refuse it if that would fail or would destroy something."""
        path = check_writable(path, overwrite=True)
        if path.suffix.lower() not in self._formats:
            raise InputError(f"{path} must end in one of {', '.join(self._formats)}.")
        if path.resolve() in (earlier.resolve() for earlier in self.paths):
            raise InputError(f"{path} is named twice.")
        data_file = getattr(self._arguments, "data", None)
        if data_file and path.resolve() == Path(data_file).expanduser().resolve():
            raise InputError(f"{path} holds the data. Choose another name.")
        if path.exists() and not self._arguments.force:
            raise InputError(f"{path} exists. Choose another name, or add --force.")
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            folder = path.parent.resolve()
            raise InputError(f"The folder {folder} is not writable: {error.strerror}.") from error
        self.paths.append(path)

    @property
    def wants_figure(self) -> bool:
        return any(map(_is_figure, self.paths))

    @property
    def progress(self) -> bool | None:
        """The `progress=` for a library call.

        On a terminal, only long work shows its progress. If standard error is redirected, all does.
        """
        if self._arguments.quiet:
            return False
        return None if sys.stderr.isatty() else True

    def announce(self, message: str) -> None:
        """Say on standard error what is being done, unless --quiet is given."""
        if not self._arguments.quiet:
            print(message, file=sys.stderr, flush=True)

    def write_and_print(self, report: CommandReport) -> None:
        """Write every file, and then print the report.

        The files come first, since a closed pipe ends the program. A destination that fails does
        not stop the others, and is reported as an error at the end.
        """
        failures: dict[Path | str, BaseException] = {}
        written: set[Path] = set()
        try:
            # Figures come last, since they are the slowest and the least loss at Ctrl-C.
            for path in sorted(self.paths, key=_is_figure):
                try:
                    with atomic_path(path, overwrite=self._arguments.force) as temporary:
                        self._write(report, temporary)
                    written.add(path)
                except Exception as error:
                    failures[path] = error
        finally:
            files = [str(path) for path in self.paths if path in written]
            try:
                self._print(report, files)
            except BrokenPipeError:
                raise
            except OSError as error:
                failures["Standard output"] = error
            for file in files:
                self.announce(f"Wrote {file}")

        if failures:
            causes = [f"{name} was not written: {_cause(x)}" for name, x in failures.items()]
            raise JaxplanktonError(f"{'. '.join(causes)}.") from next(iter(failures.values()))

    def _print(self, report: CommandReport, files: list[str]) -> None:
        if self._arguments.json:
            data = {"format_version": FORMAT_VERSION, **report.json_data(), "files": files}
            print(strict_json(data), flush=True)
        else:
            # A character that the terminal cannot encode must not lose the whole report.
            encoding = sys.stdout.encoding or "utf-8"
            print(report.text.encode(encoding, "replace").decode(encoding), flush=True)

    def _write(self, report: CommandReport, path: Path) -> None:
        suffix = path.suffix.lower()
        if suffix == ".csv":
            escape_formulas(report.dataframe()).to_csv(path, index=False)
        elif suffix == ".nc" and report.dataset:
            dataset = report.dataset()
            name = f"jaxplankton {self._arguments.command}"
            dataset.attrs = {"format": name, "format_version": FORMAT_VERSION, **dataset.attrs}
            write_netcdf(dataset, path)
        elif suffix == ".json" and report.save_json:
            report.save_json(path)
        elif report.draw:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(8, FIGURE_HEIGHT), layout="constrained")
            report.draw(figure)
            figure.savefig(path, dpi=130)


def _cause(error: BaseException) -> str:
    """The operating system's reason for an error if it gave one, and else the error's own text."""
    return getattr(error.__cause__ or error, "strerror", None) or str(error).rstrip(".")


def _is_figure(path: Path) -> bool:
    return path.suffix.lower() in FIGURE_FORMATS
