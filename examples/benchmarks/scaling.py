"""How a sweep grows with cores, members and steps, and what a second process saves."""

import json
import resource
import subprocess
import sys
import tempfile

import numpy as np
import xarray as xr
from harness import Row, timed
from workloads import reference_sweep

import jaxplankton as jpk

ALL = ("min", "max", "mean", "period", "regime")


def measure_size(members, steps):
    def sweep(count):
        grid = {"tau": np.linspace(1, 10, count // 1000), "K": np.linspace(0.3, 1.3, 1000)}
        return reference_sweep(grid, t1=steps / 10, transient=steps * 0.08, stats=ALL)

    sweep(10_000)
    seconds = timed(lambda: sweep(members), 2 if members < 10**6 else 0).best
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds * 1e9 / members / steps, peak / (1e9 if sys.platform == "darwin" else 1e6)


def measure_wait(folder):
    jpk.enable_compilation_cache(folder)
    # Both import lazily, which is no part of the compile wait.
    assert jpk.sweep and jpk.models and xr.Dataset(coords={"x": [0]}).sizes
    return timed(reference_sweep, 1).compile


def fresh(measure, *arguments):
    command = [sys.executable, __file__, measure.__name__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command))


def cores():
    reference_sweep()
    pairs = [
        [timed(lambda n=n: reference_sweep(workers=n), 0).first for n in (1, 2)] for _ in range(15)
    ]
    one, two = np.min(pairs, 0)
    detail = f"{one:.3f} s and {two:.3f} s"
    return Row(
        "two cores", f"{one / two:.2f} x as fast as one", "at least 1.7", one / two >= 1.7, detail
    )


def second_process():
    with tempfile.TemporaryDirectory() as folder:
        first, second = fresh(measure_wait, folder), fresh(measure_wait, folder)
    measured, detail = (
        f"{second / first:.2f} of the first's wait",
        f"{first:.1f} s, then {second:.1f} s",
    )
    return Row("a second process", measured, "under 1/3", second < first / 3, detail)


def run(quick):
    if quick:
        return [cores()]
    rows = [cores(), second_process()]
    sizes = [(10**4, 2000), (10**5, 2000), (10**6, 2000), (10**4, 20_000)]
    measured = [fresh(measure_size, *size) for size in sizes]
    for (members, steps), (cost, memory) in zip(sizes, measured, strict=True):
        rows.append(
            Row(
                f"{members:,} members, {steps:,} steps, all statistics",
                f"{cost / measured[0][0]:.2f} x the first size's cost a step; {memory:.2f} GB",
                "linear; under 1 GB",
                memory < 1 and cost < 1.25 * measured[0][0],
                f"{cost:.1f} ns a member and step",
            )
        )
    return rows


if __name__ == "__main__":
    measures = {f.__name__: f for f in (measure_size, measure_wait)}
    print(json.dumps(measures[sys.argv[1]](*json.loads(sys.argv[2]))))
