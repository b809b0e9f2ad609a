"""The reference sweep against the same scheme in C, on one core."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row, timed
from workloads import GRID, MEMBERS, STEPS, reference_sweep


def against_c(work, grid, flags, limit, rounds):
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder) / "sweep", Path(__file__).with_name("lke_sweep.c")
        optimised = ["-O3", "-march=native", "-ffast-math"]
        subprocess.run(["cc", *optimised, *flags, source, "-o", program, "-lm"], check=True)
        warm_up = timed(lambda: reference_sweep(grid), 1)
        ours, theirs = [], []
        # Taken in turns, so that a slow spell of the machine meets both.
        for _ in range(rounds):
            seconds, _, checksum = map(float, subprocess.check_output(program).split())
            theirs.append(seconds)
            ours.append(timed(lambda: reference_sweep(grid), 0).first)
    # The C program takes its first sample two steps late.
    gap = abs(float(reference_sweep(grid, transient=400.2).y_max.sum()) / checksum - 1)
    ratio, scale = min(ours) / min(theirs), 1e9 / MEMBERS / STEPS
    detail = (
        f"{min(ours) * scale:.1f} against {min(theirs) * scale:.1f} ns a member and step; sums "
        f"differ by {gap:.0e}; compile {warm_up.compile:.1f} s"
    )
    return Row(work, f"{ratio:.2f} x the time of C", f"at most {limit}", ratio <= limit, detail)


def single_precision():
    double, single = (timed(lambda d=d: reference_sweep(dtype=d)) for d in ("float64", "float32"))
    errors = abs(single.result.y_max / double.result.y_max - 1)
    detail = "relative error of y_max: median {:.0e}, 90th percentile {:.0e}, worst {:.0e}"
    return Row(
        "reference sweep in float32",
        f"{double.best / single.best:.2f} x as fast as float64",
        "",
        None,
        detail.format(*np.quantile(errors, [0.5, 0.9, 1])),
    )


def with_regimes():
    everything = ("min", "max", "mean", "period", "regime")
    plain, full = timed(reference_sweep), timed(lambda: reference_sweep(stats=everything))
    measured = f"{full.best / plain.best:.2f} x the time of min and max"
    return Row(
        "reference sweep with all statistics", measured, "", None, f"compile {full.compile:.1f} s"
    )


def run(quick):
    if shutil.which("cc") is None:
        return [Row("reference sweep", "not run", "", None, "no C compiler")]
    rounds = 1 if quick else 9
    own = pd.DataFrame({"tau": np.linspace(1, 30, MEMBERS), "K": np.tile(GRID["K"], 16)})
    rows = [against_c("reference sweep, one core", GRID, [], 1.2, rounds)]
    if not quick:
        rows += [against_c("the same, a delay for each member", own, ["-DOWN_DELAYS"], 2, rounds)]
        rows += [single_precision(), with_regimes()]
    return rows
