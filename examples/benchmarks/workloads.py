"""The work that several benchmarks run."""

from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxplankton as jpk

HISTORY = (0.25, 0.47)
GRID = {"tau": np.linspace(1, 30, 16), "K": np.linspace(0.3, 1.3, 256)}
MEMBERS, STEPS = 16 * 256, 5000
OWN_DELAYS = pd.DataFrame({"tau": np.linspace(1, 30, MEMBERS), "K": np.tile(GRID["K"], 16)})
CHAINS = {"tau": np.linspace(1, 8, 32), "N_T": np.linspace(0.8, 1.3, 64)}
DEVELOPMENT = {"m": np.linspace(1, 3, 64), "K": np.linspace(0.5, 1.1, 64)}
LKE = jpk.models.DelayedLKE()


class Maturing(jpk.Model):
    """Grazers that develop in proportion to their food."""

    m: float = 2.0
    K: float = 0.8
    states = ("x", "y")

    def delays(self):
        food = lambda y: jpk.holling2(y[0], 1, 0.25)  # noqa: E731
        return (
            jpk.Maturation(lambda t, y: food(y) / self.m, lambda y: 0.48 * food(y) * y[1], 0.03),
        )

    def rhs(self, t, y, past):
        x, z = y
        return 1.2 * x * (1 - x / self.K) - jpk.holling2(x, 0.8, 0.25) * z, past[0] - 0.2 * z


def reference_sweep(grid=GRID, model=LKE, **changes):
    options = {"t1": 500, "transient": 400, "dt": 0.1, "stats": ("min", "max"), **changes}
    return jpk.sweep(model, grid, history=HISTORY, progress=False, **options)


# Each of the rest sets up, and returns the call that is timed.


def batched(fn, *values):
    return partial(jax.jit(jax.vmap(fn)), *values)


def batched_runs():
    """The members of the reference sweep, through `vmap`."""

    def run(tau, K):
        ts = np.linspace(400, 500, 101)
        return jpk.simulate(LKE.replace(tau=tau, K=K), HISTORY, [0, *ts], dt=0.1, max_delay=30).ys

    return batched(run, *map(np.ravel, np.meshgrid(*GRID.values(), indexing="ij")))


def hopf(model, span):
    return next(x for x in jpk.bifurcations(model, "tau", span).points if x.kind == "hopf")


def thresholds():
    point, gradient = hopf(LKE, (0, 10)), jax.value_and_grad(jpk.threshold)
    return batched(lambda K: gradient(LKE.replace(K=K), point), np.linspace(0.68, 0.74, 10_000))


def fit(**options):
    model, ts = jpk.models.RosenzweigMacArthur(tau=2.0), np.linspace(0, 200, 41)
    exact, random = jpk.simulate(model, None, ts), np.random.default_rng(0)
    noisy = {name: exact[name] * random.lognormal(0, 0.05, ts.size) for name in model.states}
    return partial(jpk.fit, model, jpk.Series(ts, noisy), **options)
