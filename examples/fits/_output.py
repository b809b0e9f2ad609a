"""What the examples on real data share: their arguments, and the period of a fitted model."""

import argparse
from pathlib import Path

import numpy as np

import jaxplankton as jpk


def arguments(description, figure, data=None):
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, help=data)
    parser.add_argument("--figure", type=Path, default=Path(figure), help="default: %(default)s")
    parser.add_argument("--force", action="store_true", help="overwrite the figure")
    parsed = parser.parse_args()
    if parsed.figure.exists() and not parsed.force:
        parser.error(f"{parsed.figure} exists. Choose another with --figure, or add --force.")
    if not parsed.figure.parent.is_dir():
        parser.error(f"The folder {parsed.figure.parent} does not exist.")
    return parsed


def save(result, title, path, width=10):
    print(result.summary())
    ax = jpk.plot.fit(result)
    ax.set_title(title)
    ax.figure.set_size_inches(width, 5)
    ax.figure.savefig(path, dpi=130)
    print(f"Wrote {path}")


def free_period(result, span):
    """The median time between peaks of the first state, in one run from the fitted history."""
    ts = np.linspace(0, span, 5001)
    x = np.asarray(jpk.simulate(result.model, result.history, ts).ys[:, 0])
    peaks = ts[1:-1][(x[1:-1] > x[:-2]) & (x[1:-1] > x[2:])]
    return float(np.median(np.diff(peaks))) if peaks.size > 1 else np.nan
