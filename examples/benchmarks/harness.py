"""What the benchmarks share: timing, and one row of the results table."""

import time
from typing import NamedTuple

import jax
from rich.console import Console
from rich.table import Table


class Row(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool | None  # None where there is no target
    detail: str = ""  # times, errors and the compile wait


class Timing(NamedTuple):
    first: float  # with compilation
    best: float
    result: object

    @property
    def compile(self):
        return max(self.first - self.best, 0.0)


def timed(fn, repeats=3):
    """Seconds for the first call of `fn()`, and for the best of the later ones."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = jax.block_until_ready(fn())
        seconds.append(time.perf_counter() - began)
    return Timing(seconds[0], min(seconds[1:] or seconds), result)


def show(rows):
    table = Table("Work", "Measured", "Target", "Met", "Detail", show_lines=True)
    for row in rows:
        verdict = {True: "yes", False: "NO", None: ""}[row.met]
        table.add_row(row.work, row.measured, row.target, verdict, row.detail)
    Console(markup=False).print(table)
