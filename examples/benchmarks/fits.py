"""Fits of real series against SciPy and numba, and the cost of a loss gradient.

The real series are read from the folder that JAXPLANKTON_DATA names. Nothing is downloaded.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import jax
import numba
import numpy as np
from harness import Row, show, timed
from scipy.optimize import least_squares

import jaxplankton as jpk

NAMES = ("b", "K", "c", "a", "e", "d", "tau", "history.x", "history.y")
BASELINE_STEP, BASELINE_STARTS = 0.02, 120
BLASIUS = {"time": "time", "columns": {"x": "algae", "y": "rotifers"}}
VEILLEUX = {"time": "prey_time", "columns": {"x": "prey_pop", "y": "pred_pop"}}
SERIES = {
    "Blasius C1, days 100-140": ("C1.csv", BLASIUS, (100, 140)),
    "Blasius C1, days 10-50": ("C1.csv", BLASIUS, (10, 50)),
    "Blasius C1, days 200-240": ("C1.csv", BLASIUS, (200, 240)),
    "Blasius C6, days 100-140": ("C6.csv", BLASIUS, (100, 140)),
    "Veilleux set B": ("veilleux_1976_set_B.csv", VEILLEUX, ()),
    "Veilleux set C": ("veilleux_1976_set_C.csv", VEILLEUX, ()),
}


@numba.njit(error_model="numpy", inline="always")
def _intake_at(xs, ys, position, c, a):
    i = int(max(position, 0.0))
    share = max(position, 0.0) - i
    x, y = xs[i] + share * (xs[i + 1] - xs[i]), ys[i] + share * (ys[i + 1] - ys[i])
    return c * x * y / (a + x)


@numba.njit(error_model="numpy")
def _midpoint(values, ts):
    """The logarithms of both states at `ts`, from 0. The delay must be at least one step."""
    b, K, c, a, e, d, tau, x, y = values
    h = BASELINE_STEP
    steps = int(ts[-1] / h) + 1
    xs, ys = np.full(steps + 1, x), np.full(steps + 1, y)
    for n in range(steps):
        xm = x + h / 2 * (b * x * (1 - x / K) - c * x * y / (a + x))
        ym = y + h / 2 * (e * _intake_at(xs, ys, n - tau / h, c, a) - d * y)
        x += h * (b * xm * (1 - xm / K) - c * xm * ym / (a + xm))
        y += h * (e * _intake_at(xs, ys, n + 0.5 - tau / h, c, a) - d * ym)
        x, y = min(max(x, 1e-12), 1e12), min(max(y, 1e-12), 1e12)
        xs[n + 1], ys[n + 1] = x, y
    grid = h * np.arange(steps + 1)
    return np.log(np.concatenate((np.interp(ts, grid, xs), np.interp(ts, grid, ys))))


def _centre(series):
    """Starts lie within a factor e of this, and the bounds within e^3."""
    X, Y = (np.exp(np.log(x[x > 0]).mean()) for x in series.values.values())
    return np.array([2, 3 * X, 3 * X / Y, X, Y / X, 1, 0.5, X, Y])


def _baseline(series, starts):
    """The best log error of SciPy's least squares, with finite differences, from random starts."""
    data, ts = np.concatenate([series["x"], series["y"]]), series.ts - series.ts[0]
    used, centre = data > 0, np.log(_centre(series))
    logs = np.log(data[used])

    def residuals(u):
        return _midpoint(np.exp(u), ts)[used] - logs

    residuals(centre)
    began, best = time.perf_counter(), np.inf
    for start in centre + np.random.default_rng(0).uniform(-1, 1, (starts, centre.size)):
        found = least_squares(residuals, start, bounds=(centre - 3, centre + 3))
        best = min(best, np.sqrt(np.mean(found.fun**2)))
    return best, time.perf_counter() - began


def _fit_row(title, series, quick):
    bounds = {
        name: (x / np.e**3, x * np.e**3) for name, x in zip(NAMES, _centre(series), strict=True)
    }
    model, starts = jpk.models.RosenzweigMacArthur(), 4 if quick else None
    ours = timed(lambda: jpk.fit(model, series, free=NAMES, bounds=bounds, starts=starts), 1)
    error, seconds = _baseline(series, 2 if quick else BASELINE_STARTS)
    rmse, share = ours.result.rmse, ours.best / seconds
    return Row(
        f"fit of {title}",
        f"{rmse / error:.3f} of the baseline's error in {share:.2f} of its time",
        "at most 1.02, in at most 0.33",
        bool(rmse <= 1.02 * error and share <= 1 / 3),
        f"{rmse:.4f} in {ours.best:.1f} s, compile {ours.compile:.1f} s; "
        f"SciPy and numba {error:.4f} in {seconds:.1f} s",
    )


def _gradient_row(quick):
    model, ts = jpk.models.RosenzweigMacArthur(tau=2.0), np.linspace(0, 200, 41)
    exact, rng = jpk.simulate(model, None, ts), np.random.default_rng(0)
    noisy = {name: exact[name] * rng.lognormal(0, 0.05, ts.size) for name in model.states}
    result = jpk.fit(model, jpk.Series(ts, noisy), free=NAMES, starts=1, dt=0.05)
    calls = 5 if quick else 200

    def cost(fn):
        compiled = jax.jit(fn)
        timing = timed(
            lambda: [jax.block_until_ready(compiled(result.values)) for _ in range(calls)]
        )
        return timing.best / calls

    # The loss alone is one fused trajectory of 4000 steps, and a sum over 82 samples.
    value, gradient = cost(result.log_likelihood), cost(jax.grad(result.log_likelihood))
    return Row(
        "gradient of a fit's loss in nine values",
        f"{gradient / value:.1f} trajectories",
        "at most 15",
        gradient <= 15 * value,
        f"{1e3 * gradient:.2f} ms against {1e3 * value:.2f} ms",
    )


def run(quick: bool) -> list[Row]:
    folder, rows = os.environ.get("JAXPLANKTON_DATA"), []
    with warnings.catch_warnings(action="ignore", category=jpk.JaxplanktonWarning):
        for title, (file, layout, window) in list(SERIES.items())[: 1 if quick else None]:
            if path := folder and next(Path(folder).rglob(file), None):
                rows.append(_fit_row(title, jpk.read_series(path, **layout).window(*window), quick))
            else:
                rows.append(Row(f"fit of {title}", "not run", "", None, f"needs {file}"))
        return [*rows, _gradient_row(quick)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    show(run(parser.parse_args().quick))
