"""The sweeps that several benchmarks run."""

import numpy as np

import jaxplankton as jpk

HISTORY = (0.25, 0.47)
GRID = {"tau": np.linspace(1, 30, 16), "K": np.linspace(0.3, 1.3, 256)}
MEMBERS, STEPS = 16 * 256, 5000


def reference_sweep(grid=GRID, **changes):
    options = {"t1": 500, "transient": 400, "dt": 0.1, "stats": ("min", "max"), **changes}
    return jpk.sweep(jpk.models.DelayedLKE(), grid, history=HISTORY, progress=False, **options)
