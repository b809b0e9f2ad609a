"""Where the seasons lock a grazer's cycle: curves of cycle bifurcations over a map of regimes.

python examples/resonance_tongues.py [FIGURE]
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxplankton as jpk

RANGES = {"T": (5.0, 36.0), "eps": (0.002, 0.7)}  # At eps = 0 each tongue is a single point.
START, FREE_PERIOD = (0.2, 0.3), 29.117
COLOURS = {"cycle_fold": "black", "period_doubling": "blue", "torus": "red"}


class Seasonal(jpk.Model):
    """Without seasons it has a cycle of its own, of FREE_PERIOD."""

    K: float = 0.6
    eps: float = 0.3  # the strength of the seasons
    T: float = 12.0
    tau: float = 1.5
    states = ("x", "y")

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def forcing_period(self):
        return self.T

    def rhs(self, t, y, past):
        (x, grazers), (old_x, mothers) = y, past[0]
        capacity = self.K * (1 + self.eps * jnp.sin(2 * jnp.pi * t / self.T))
        return (
            1.2 * x * (1 - x / capacity) - jpk.holling2(x, 0.8, 0.25) * grazers,
            0.6 * jpk.holling2(old_x, 0.8, 0.25) * mothers - 0.2 * grazers,
        )


def lies_on(curve, point):
    place = {name: float(getattr(point.model, name)) for name in RANGES}
    gaps = ((curve.values[name] - place[name]) / np.ptp(RANGES[name]) for name in RANGES)
    return curve.kind == point.kind and np.hypot(*gaps).min() < 0.02


def special_points():
    # The cycle of one period loses its stability at doublings and at torus points.
    yield from jpk.bifurcations(Seasonal(T=7.0), "eps", RANGES["eps"]).points
    yield from jpk.bifurcations(Seasonal(), "eps", RANGES["eps"]).points
    # A tongue is bounded by folds of the cycle that is locked in it.
    for periods in (1, 2, 3, 4):
        model = Seasonal(T=FREE_PERIOD / periods, eps=0.04)
        run = jpk.simulate(model, START, np.linspace(0, 6000, 24001), dt=0.2)
        branch = jpk.orbit_branch(model, run, "T", RANGES["T"])
        yield from (point for point in branch.points if point.kind == "cycle_fold")


def tongues():
    grid = {"T": np.linspace(*RANGES["T"], 240), "eps": np.linspace(*RANGES["eps"], 100)}
    regimes = jpk.sweep(Seasonal(), grid, history=START, t1=4000, dt=0.2, stats=["regime"])
    curves = []
    for point in special_points():
        if not any(lies_on(curve, point) for curve in curves):
            curves.append(jpk.curve(point.model, point, RANGES, max_step=0.02))
    return regimes, curves


if __name__ == "__main__":
    path = Path(sys.argv[1] if sys.argv[1:] else "resonance_tongues.png")
    if path.exists():
        sys.exit(f"{path} exists. Name another file.")
    regimes, curves = tongues()
    print(*curves, sep="\n")
    ax = jpk.plot.sweep(regimes)
    for curve in curves:
        jpk.plot.curve(curve, "T", ax=ax, color=COLOURS[curve.kind])
    ax.figure.set_size_inches(11, 5.5)
    ax.figure.savefig(path, dpi=100)
    print(f"Wrote {path}")
