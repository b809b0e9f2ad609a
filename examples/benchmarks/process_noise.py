"""Whether fits with process noise can be believed: coverage, likelihood, forecasts and speed.

python examples/benchmarks/process_noise.py [--series N] [part ...]

JAXPLANKTON_BASELINES must name the folder of noisy_series.py, forecast_baselines.py and
ekf_prototype.py, and JAXPLANKTON_DATA that of the real series. All of it takes about two hours,
mostly for the coverage with a long delay.
"""

import argparse
import contextlib
import importlib
import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.special
import scipy.stats
from harness import Row, show, timed

import jaxplankton as jpk

Model = jpk.models.RosenzweigMacArthur
FREE = ["K", "tau", "b", "d"]
# Each has the generator's process noise, and what it changes in the generator's model.
SETTINGS = {
    "sigma 0.1": (0.1, {}),
    "no process noise": (0.0, {}),
    "sigma 0.3": (0.3, {}),
    "a delay of a third of the period": (0.1, {"b": 6.0, "tau": 5.0}),
}
RIGHT_SIDE = {"stable": 0.7, "cycling": 0.9}
RUNS, HORIZONS, AGAINST_VAR = ("C1", "C4", "C6"), (1, 3, 7), (1.12, 1.02, 1.02)


def baseline(name):
    with mock.patch.object(sys, "path", [os.environ["JAXPLANKTON_BASELINES"], *sys.path]):
        return importlib.import_module(name)


def cultures(regime, count, sigma=0.1, changes=None, days=150):
    """The true model, its Hopf point in K, and so many series from it."""
    generator = baseline("noisy_series")
    base = Model(**generator.BASE | (changes or {}))
    hopf = next(x for x in jpk.bifurcations(base, "K", (0.8, 2)).points if x.kind == "hopf")
    K = generator.REGIMES[regime] / generator.HOPF_K * float(hopf.value)
    with (
        mock.patch.dict(generator.BASE, changes or {}),
        mock.patch.dict(generator.REGIMES, {regime: K}),
    ):
        ts, runs = generator.replicates(regime, range(count), days, sigma)
    return base.replace(K=K), hopf, [jpk.Series(ts, {"x": x[:, 0], "y": x[:, 1]}) for x in runs]


def fitted(truth, series):
    """From two starts, and a guess that lies on neither side of the threshold."""
    guess = truth.replace(K=1.35, tau=1.2 * truth.tau, b=0.85 * truth.b, d=1.1)
    return jpk.fit(guess, series, free=FREE, process_noise=True, starts=2)


def counts(regime, count, setting):
    """How many 95% intervals cover each truth, and lie wholly on either side of the threshold."""
    truth, hopf, all_series = cultures(regime, count, *SETTINGS[setting])

    def margin(model):
        return jpk.threshold(model, hopf) - model.K

    targets = {"margin": (margin, margin(truth)), "K": ("K", truth.K), "tau": ("tau", truth.tau)}
    found = dict.fromkeys([*targets, "right", "wrong"], 0)
    for series in all_series:
        with contextlib.suppress(jpk.JaxplanktonError):  # which counts as not covered
            result = fitted(truth, series)
            ends = {name: result.interval(target) for name, (target, _) in targets.items()}
            for name, (low, high) in ends.items():
                found[name] += bool(low <= targets[name][1] <= high)
            sides = np.sign(ends["margin"]) * np.sign(targets["margin"][1])
            found["right"] += bool(sides.min() > 0)
            found["wrong"] += bool(sides.max() < 0)
    return found


def coverage(count):
    for setting in SETTINGS:
        for regime, right in RIGHT_SIDE.items():
            found = counts(regime, count, setting)
            least = {"margin": 0.9, "K": 0.88, "tau": 0.88}
            least |= {"right": right} if setting == "sigma 0.1" else {}
            yield Row(
                f"{count} {regime} series, {setting}",
                ", ".join(f"{name} {x}" for name, x in found.items()),
                ", ".join(f"{name} {x:.0%}" for name, x in least.items()) + "; wrong 2%",
                all(found[k] >= x * count for k, x in least.items())
                and found["wrong"] <= 0.02 * count,
            )


def particle_filter(truth, start, series, sigma, noise, particles=20_000, per_day=50):
    """The log-likelihood of daily samples from a known history, by Heun steps in NumPy."""
    b, K, c, a, e, d, tau = (
        float(getattr(truth, x)) for x in ("b", "K", "c", "a", "e", "d", "tau")
    )
    rng, lag, dt, total = np.random.default_rng(0), round(tau * per_day), 1 / per_day, 0.0
    past = [np.log(start)[:, None] + np.zeros(particles)] * (lag + 1)

    def rates(now, then):
        (x, y), (X, Y) = np.exp(now), np.exp(then)
        return np.array([b * (1 - x / K) - c * y / (a + x), e * c * X * Y / (a + X) / y - d])

    for day, sample in enumerate(np.log(list(series.values.values())).T):
        for _ in range(per_day * bool(day)):
            kick, slope = rng.normal(0, sigma * dt**0.5, past[-1].shape), rates(past[-1], past[0])
            ahead = rates(past[-1] + dt * slope + kick, past[1])
            past = [*past[1:], past[-1] + dt * (slope + ahead) / 2 + kick]
        logs = scipy.stats.norm.logpdf(sample[:, None], past[-1], noise).sum(0)
        total += scipy.special.logsumexp(logs) - np.log(particles) - sample.sum()
        places = (rng.random() + np.arange(particles)) / particles
        kept = np.minimum(
            np.searchsorted(scipy.special.softmax(logs).cumsum(), places), particles - 1
        )
        past = [x[:, kept] for x in past]
    return total


def gap_to_particles(regime, number=0, **sizes):
    truth, _, all_series = cultures(regime, number + 1)
    start, series = baseline("noisy_series").HISTORY, all_series[number]
    result = jpk.fit(truth, series, free=[], history=start, process_noise=0.1, starts=1)
    ours = float(result.log_likelihood({"noise": 0.15}))
    return ours - particle_filter(truth, start, series, 0.1, 0.15, **sizes)


def likelihood(count):
    gaps = [gap_to_particles(x, i) for x in RIGHT_SIDE for i in range(min(count, 3))]
    worst, listed = np.abs(gaps).max(), ", ".join(f"{x:+.2f}" for x in gaps)
    yield Row(
        "log-likelihood against a particle filter", f"{worst:.2f}", "1.5", worst <= 1.5, listed
    )


def forecast_scores(run):
    """For each horizon: the log error, the coverage, and the error of the autoregression."""
    protocol = baseline("forecast_baselines")
    z, training = protocol.load(next(Path(os.environ["JAXPLANKTON_DATA"]).rglob(f"{run}.csv")))
    series = jpk.Series(np.arange(len(z)), dict(zip("xy", np.exp(z.T), strict=True)))
    free = ["b", "K", "c", "a", "e", "d", "tau"]
    result = jpk.fit(Model(), series.window(0, training - 1), free=free, drifting=["scale.x"])
    made = np.full((3, len(z), len(HORIZONS), 2), np.nan)
    for day in range(training - 1, len(z) - 1):
        if np.isfinite(z[day]).all():
            found = result.forecast(day + np.array(HORIZONS), series.window(0, day))
            made[:, day] = np.log([x.ys for x in found])

    def scores(column, days):
        centre, _ = protocol.var(z, training, days)
        theirs = protocol.score(z, training, days, centre, centre, centre)[0]
        return *protocol.score(z, training, days, *made[:, :, column])[:2], theirs

    return np.array([scores(*x) for x in enumerate(HORIZONS)])


def forecasts(count):
    each = np.array([forecast_scores(run) for run in RUNS])
    for days, most, by_run in zip(HORIZONS, AGAINST_VAR, each.swapaxes(0, 1), strict=True):
        error, covered, theirs = by_run.mean(0)
        yield Row(
            f"forecasts {days} days ahead",
            f"{error / theirs:.3f} of the autoregression's error; {covered:.1%} covered",
            f"{most}; 87-97%",
            error <= most * theirs and 0.87 <= covered <= 0.97,
            "; ".join(f"{run} {x[0]:.3f}, {x[1]:.0%}" for run, x in zip(RUNS, by_run, strict=True)),
        )


def speed(count):
    truth, _, all_series = cultures("stable", min(count, 8))
    peer = baseline("ekf_prototype").Filter(truth, FREE)
    first = np.log([1.35, 1.2 * truth.tau, 0.85 * truth.b, 1.1, 0.1, 0.1, 0.1, 0.1])
    starts = first, first + 0.3 * np.random.default_rng(0).normal(size=first.size)

    def theirs(series):
        logs = np.log(list(series.values.values())).T
        return [peer.fit(x, series.ts, logs, first - 5, first + 3)[1] for x in starts]

    ours = timed(lambda: [fitted(truth, x).aic for x in all_series], 2)
    other = timed(lambda: list(map(theirs, all_series)), 2)
    yield Row(
        "a fit of 151 samples from two starts",
        f"{ours.best / other.best:.2f} of the prototype's time",
        "1",
        ours.best <= other.best,
        f"{ours.best / len(all_series):.2f} s against {other.best / len(all_series):.2f} s; "
        f"compile {ours.compile:.0f} against {other.compile:.0f} s",
    )
    (long,) = cultures("stable", 1, days=2400)[2]
    each = [
        timed(lambda x=x: fitted(truth, long.window(0, x)).aic, 1).best / x
        for x in (150, 600, 2400)
    ]
    listed = ", ".join(f"{1e3 * x:.1f}" for x in each)
    yield Row(
        "ms a day, for 150, 600 and 2400 days", listed, "no growth", each[2] <= 1.25 * each[0]
    )


PARTS = {x.__name__: x for x in (coverage, likelihood, forecasts, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--series", type=int, default=100, help="in each regime (default: 100)")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(sorted(unknown))}")
    if "JAXPLANKTON_BASELINES" not in os.environ:
        parser.error("set JAXPLANKTON_BASELINES")
    warnings.simplefilter("ignore", jpk.JaxplanktonWarning)
    show([row for name in arguments.parts or PARTS for row in PARTS[name](arguments.series)])
