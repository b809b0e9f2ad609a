"""Speed of periodic orbits, their branches and Lyapunov exponents.

python examples/benchmarks/orbits.py [--quick]
"""

import sys
import warnings

import numpy as np
from harness import Row, show, timed

import jaxplankton as jpk


class MackeyGlass(jpk.Model):
    beta: float = 2.0
    gamma: float = 1.0
    n: float = 10.0
    tau: float = 0.3
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        (x,), (lagged,) = y, past[0]
        return (self.beta * lagged / (1 + lagged**self.n) - self.gamma * x,)


def branch_row(quick):
    model, count = MackeyGlass(), 5 if quick else 30
    hopf = next(p for p in jpk.bifurcations(model, "tau", (0.1, 1.0)).points if p.kind == "hopf")

    def follow():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*max_orbits")  # the count is the benchmark's own
            return jpk.orbit_branch(model, hopf, "tau", (0.1, 2.0), points=240, max_orbits=count)

    timing = timed(follow, 1 if quick else 3)
    branch = timing.result
    complete = len(branch) >= count and (branch.unstable >= 0).all()
    return Row(
        f"Mackey-Glass branch of {len(branch)} cycles with multipliers, 240 mesh points",
        f"{timing.best:.2f} s",
        "under 2 s",
        None if quick else bool(complete and timing.best < 2),
        f"tau up to {branch.values[-1]:.2f}, with {len(branch.points)} located doubling; trivial "
        f"multiplier within {branch[-1].trivial_error:.0e}; compilation {timing.compile:.1f} s",
    )


def doubling_row(quick):
    model = MackeyGlass(tau=1.2)
    solution = jpk.simulate(model, [0.5], np.linspace(0, 100, 2001), dt=0.02)
    point = jpk.orbit_branch(model, solution, "tau", (1.2, 1.4)).points[0]
    ranges, step = {"tau": (0.5, 3), "n": (9, 12)}, 0.1 if quick else 0.021
    timing = timed(lambda: jpk.curve(model, point, ranges, max_step=step), 1 if quick else 3)
    count = len(timing.result.periods)
    return Row(
        f"{count} points of the curve of Mackey-Glass's first doubling, with multipliers",
        f"{timing.best:.2f} s",
        "50 points in under 5 s",
        None if quick else bool(count >= 50 and timing.best < 5),
        f"compilation {timing.compile:.1f} s",
    )


def orbit_row(quick):
    model = jpk.models.DelayedLKE.preset("C", q=0.0259)
    solution = jpk.simulate(model, (0.17, 0.3), np.linspace(0, 6000, 6000), dt=0.05, rtol=np.inf)
    timing = timed(lambda: jpk.orbit(model, solution), 1 if quick else 3)
    return Row(
        "Period-4 cycle of DelayedLKE from a simulation",
        f"{timing.best:.2f} s",
        "",
        None,
        f"period {timing.result.period:.5f} on {timing.result.points} mesh points; "
        f"compilation {timing.compile:.1f} s",
    )


def lyapunov_row(quick):
    model, t1 = MackeyGlass(beta=0.2, gamma=0.1, tau=17), 2000 if quick else 50000
    timing = timed(
        lambda: jpk.lyapunov(model, (0.5,), t1=t1, transient=1000, n=5), 1 if quick else 3
    )
    return Row(
        f"Five Lyapunov exponents of Mackey-Glass over {t1} time units",
        f"{timing.best:.2f} s",
        "",
        None,
        f"largest {timing.result.exponents[0]:.4f}; compilation {timing.compile:.1f} s",
    )


def run(quick: bool) -> list[Row]:
    return [row(quick) for row in (branch_row, doubling_row, orbit_row, lyapunov_row)]


if __name__ == "__main__":
    show(run("--quick" in sys.argv))
