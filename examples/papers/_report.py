"""What the five scripts share: a folder of figures, and a table of printed against computed."""

import argparse
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxplankton as jpk


class Report:
    def __init__(self, name, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "folder", nargs="?", type=Path, help=f"for the figures (default: a new figures/{name})"
        )
        parser.add_argument("--force", action="store_true", help="overwrite earlier figures")
        arguments = parser.parse_args()
        self.name = name
        self.folder = arguments.folder or self._unused(Path("figures", name), arguments.force)
        if self._is_used(self.folder) and not arguments.force:
            parser.error(f"{self.folder} holds these figures. Choose another, or add --force.")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"Could not make the folder {self.folder}: {error.strerror}.")
        print(f"{description}\n\n{'quantity':<46}  {'printed':<24}  computed", flush=True)

    def _is_used(self, folder):
        return any(folder.glob(f"{self.name}_fig*.png"))

    def _unused(self, usual, force):
        folder, number = usual, 1
        while self._is_used(folder) and not force:
            number += 1
            folder = usual.with_name(f"{usual.name}-{number}")
        return folder

    def compare(self, quantity, printed, computed):
        """One row. `printed` is the paper's own value, or None where it gives none."""
        if not isinstance(computed, str):
            computed = ", ".join(f"{value:.10g}" for value in np.ravel(computed))
        print(f"{quantity:<46}  {printed or '-':<24}  {computed}", flush=True)

    @contextmanager
    def figure(self, number, rows=1, columns=1):
        """Yield the panels of one figure. They get one legend between them."""
        figure = Figure(figsize=(4.3 * columns + 2.2, 3.3 * rows + 0.3), layout="constrained")
        panels = figure.subplots(rows, columns, squeeze=False).ravel()
        yield panels
        entries = {}
        for ax in panels:
            if ax.get_legend():
                handles, labels = ax.get_legend_handles_labels()
                entries |= dict(zip(labels, handles, strict=True))
                ax.get_legend().remove()
            if not ax.has_data():
                ax.set_axis_off()
        if entries:
            figure.legend(entries.values(), entries, loc="outside right upper", frameon=False)
        path = self.folder / f"{self.name}_fig{number}.png"
        figure.savefig(path, dpi=100)
        print(f"Wrote {path}", file=sys.stderr)


def of_kind(result, kind):
    return [point for point in result.points if point.kind == kind]


def run(model, history, t1, step=0.25, **options):
    return jpk.simulate(model, history, np.linspace(0, t1, round(t1 / step) + 1), **options)


def loops(orbit, state, level=None):
    """The upward passes in one period through a level, by default the mean."""
    values = np.asarray(orbit[state])[:-1]
    above = values > (values.mean() if level is None else level)
    return np.count_nonzero(above & ~np.roll(above, 1))
