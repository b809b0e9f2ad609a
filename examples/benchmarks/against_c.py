"""The reference sweep against the same scheme in C, on one core."""

import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import Row, timed
from workloads import MEMBERS, OWN_DELAYS, STEPS, batched_runs, reference_sweep

import jaxplankton as jpk

LKE_IN_C = Path(__file__).with_name("lke_sweep.c")
HILL_IN_C = Path(os.environ.get("JAXPLANKTON_BASELINES", "")) / "hill_sweep.c"
NANOSECONDS = 1e9 / MEMBERS / STEPS


class Hill(jpk.Model):
    K: float = 0.7
    tau: float = 2.0
    n: float = 1.3
    states = ("x", "y")

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def grazing(self, x, y):
        return 0.8 * x**self.n / (0.25**self.n + x**self.n) * y

    def rhs(self, t, y, past):
        growth = 1.2 * y[0] * (1 - y[0] / self.K)
        return growth - self.grazing(*y), 0.6 * self.grazing(*past[0]) - 0.25 * y[1]


class Diluted(jpk.models.DelayedLKE):
    def pulses(self):
        return (jpk.Pulse(lambda y: (0.9 * y[0], 0.9 * y[1]), every=7.0),)


def in_turns(work, ours, theirs, peer, limit, rounds):
    """`theirs` returns its seconds. Turns let a slow spell of the machine meet both."""
    warm_up, _ = timed(ours, 1), theirs()
    mine, others = np.min([(timed(ours, 0).first, theirs()) for _ in range(rounds)], 0)
    detail = (
        f"{mine * NANOSECONDS:.1f} against {others * NANOSECONDS:.1f} ns a member and step; "
        f"compile {warm_up.compile:.1f} s"
    )
    ratio = mine / others
    return Row(
        work, f"{ratio:.2f} x the time of {peer}", f"at most {limit}", ratio <= limit, detail
    )


def against_c(work, sweep, source, limit, rounds, flags=()):
    if not source.exists():
        return Row(work, "not run", "", None, f"JAXPLANKTON_BASELINES must hold {source.name}")
    with tempfile.TemporaryDirectory() as folder:
        program, optimised = Path(folder) / "sweep", ["-O3", "-march=native", "-ffast-math"]
        subprocess.run(["cc", *optimised, *flags, source, "-o", program, "-lm"], check=True)

        def printed():
            return list(map(float, subprocess.check_output(program).split()))

        row = in_turns(work, sweep, lambda: printed()[0], "C", limit, rounds)
        # The C program takes its first sample two steps late.
        gap = abs(float(sweep(transient=400.2).y_max.sum()) / printed()[2] - 1)
    return row._replace(detail=f"{row.detail}; sums differ by {gap:.0e}")


def against_sweep(work, ours, limit, rounds):
    peer = "the reference sweep"
    return in_turns(work, ours, lambda: timed(reference_sweep, 0).first, peer, limit, rounds)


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


def run(quick):
    if shutil.which("cc") is None:
        return [Row("reference sweep", "not run", "", None, "no C compiler")]
    rounds = 1 if quick else 9
    rows = [against_c("reference sweep, one core", reference_sweep, LKE_IN_C, 1, rounds)]
    if quick:
        return rows
    own = partial(reference_sweep, OWN_DELAYS)
    hill = partial(
        reference_sweep, {"tau": np.linspace(1, 8, 16), "K": np.linspace(0.3, 1, 256)}, Hill()
    )
    return [
        *rows,
        against_c("a delay for each member", own, LKE_IN_C, 1.5, rounds, ["-DOWN_DELAYS"]),
        against_c("a Hill exponent", hill, HILL_IN_C, 1, rounds),
        against_sweep("the default statistics", partial(reference_sweep, stats=None), 1.5, rounds),
        against_sweep("a pulse every 7 days", partial(reference_sweep, model=Diluted()), 2, rounds),
        against_sweep("the same members through vmap", batched_runs(), 4, rounds),
        single_precision(),
    ]
