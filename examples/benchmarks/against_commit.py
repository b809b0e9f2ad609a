"""The benchmarks' work in this checkout and in another commit, timed in turns on one core.

python examples/benchmarks/against_commit.py COMMIT [--cold] [name ...]
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from against_solvers import Blowflies, Work
from harness import Row, show, timed
from orbits import MackeyGlass
from run import pin
from workloads import (
    CHAINS,
    HISTORY,
    LKE,
    OWN_DELAYS,
    batched,
    fit,
    hopf,
    reference_sweep,
    thresholds,
)

import jaxplankton as jpk
from jaxplankton.models import ClosedNPZ, DelayedLKE, NutrientPhytoplankton

ROOT = Path(__file__).parents[2]
SECONDS_A_SIDE, FEWEST_ROUNDS, SLOWEST = 3.0, 15, 1.1
COLD, COLD_ROUNDS = ("sweep", "diagram", "threshold", "fit"), 3
CHAOTIC = MackeyGlass(beta=0.2, gamma=0.1, tau=17)
CHAIN = Work(ClosedNPZ(shape=2), CHAINS, {"P": 0.04, "Z": 0.2}, 200)
DELAYS = {"tau1": np.linspace(1, 40, 64), "tau2": np.linspace(0.5, 2, 64)}
FLIES = {"tau": np.linspace(2, 12, 16), "p": np.linspace(1, 4, 256)}
later = functools.partial


def final_grazers(K):
    return jpk.simulate(LKE.replace(K=K), HISTORY, [0, 500], dt=0.1, max_delay=6).ys[-1, 1]


def loss_gradient():
    result = fit(starts=1, dt=0.05)()
    return later(jax.jit(jax.grad(result.log_likelihood)), result.values)


def orbit():
    model = DelayedLKE.preset("C", q=0.0259)
    run = jpk.simulate(model, (0.17, 0.3), np.linspace(0, 6000, 6000), dt=0.05, rtol=np.inf)
    return later(jpk.orbit, model, run)


def cycles():
    start = hopf(MackeyGlass(), (0.1, 1))
    return later(jpk.orbit_branch, MackeyGlass(), start, "tau", (0.1, 2), points=240, max_orbits=30)


# Each sets up, and returns the call that is timed.
CASES = {
    "sweep": lambda: reference_sweep,
    "own_delays": lambda: later(reference_sweep, OWN_DELAYS),
    "float32": lambda: later(reference_sweep, dtype="float32"),
    "regimes": lambda: later(reference_sweep, stats=("min", "max", "mean", "period", "regime")),
    "two_delays": lambda: later(
        Work(NutrientPhytoplankton(), DELAYS, (8, 12, 1), 500).finals, dt=0.2
    ),
    "blowflies": lambda: later(Work(Blowflies(), FLIES, (1.0,), 500).finals, dt=0.25),
    "chain_fixed": lambda: later(CHAIN.finals, dt=0.2),
    "chain_diffrax": lambda: later(CHAIN.finals, rtol=1e-6),
    "trajectory": lambda: later(jpk.simulate, LKE, HISTORY, [0, 500], dt=0.25, rtol=np.inf),
    "chosen_step": lambda: later(jpk.simulate, LKE, HISTORY, np.linspace(0, 500, 1001)),
    "diffrax": lambda: later(jpk.simulate, CHAIN.model, CHAIN.history, np.linspace(0, 200, 1001)),
    "vmap": lambda: batched(final_grazers, np.linspace(0.3, 1.3, 256)),
    "gradients": lambda: batched(jax.grad(final_grazers), np.linspace(0.3, 1.3, 32)),
    "lyapunov": lambda: later(jpk.lyapunov, CHAOTIC, (0.5,), t1=50_000, transient=1000, n=5),
    "poincare": lambda: later(jpk.poincare, CHAOTIC, (0.5,), {"x": 1}, t1=20_000, dt=0.1),
    "diagram": lambda: later(jpk.bifurcations, LKE, "tau", (0, 130)),
    "curve": lambda: later(
        jpk.curve, LKE, hopf(LKE, (0, 10)), {"tau": (0, 60), "K": (0.3, 1.3)}, max_step=0.005
    ),
    "threshold": lambda: later(jpk.threshold, LKE.replace(K=0.72), hopf(LKE, (0, 10))),
    "thresholds": thresholds,
    "orbit": orbit,
    "cycles": cycles,
    "fit": fit,
    "loss_gradient": loss_gradient,
}


def serve():
    """Time the case that each line names."""
    warnings.simplefilter("ignore")
    call = functools.cache(lambda name: CASES[name]())
    for line in sys.stdin:
        print(timed(call(line.strip()), 0).first, flush=True)


def checked_out(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def start(source):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return subprocess.Popen(
        [sys.executable, __file__, "--serve"],
        env=environment | {"PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def compare(name, sides, slowest=SLOWEST):
    def once():
        for side in sides:
            print(name, file=side.stdin, flush=True)
            yield float(side.stdout.readline())

    first, rounds = list(once()), []
    while len(rounds) < FEWEST_ROUNDS or np.sum(rounds) < 2 * SECONDS_A_SIDE:
        rounds.append(list(once()))
    # A machine's speed wanders, so each time is compared with the one taken right after it.
    low, ratio, high = np.percentile(np.divide(*np.transpose(rounds)), [25, 50, 75])
    detail = (
        f"quartiles {low:.2f} to {high:.2f}; {np.median(rounds, 0)[0]:.3g} s; "
        f"first call {first[0]:.1f} against {first[1]:.1f} s"
    )
    return Row(name, f"{ratio:.2f} x", f"at most {slowest}", ratio <= slowest, detail)


def compare_cold(name, sources):
    """The first answer of a new process, with nothing compiled and no cache."""

    def once(source):
        with start(source) as side:
            return float(side.communicate(name)[0])

    rounds = np.array([list(map(once, sources)) for _ in range(COLD_ROUNDS)])
    ratio, (ours, theirs) = np.median(np.divide(*rounds.T)), np.median(rounds, 0)
    return Row(f"{name}, cold", f"{ratio:.2f} x", "", None, f"{ours:.2f} against {theirs:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--cold", action="store_true", help="time first answers instead")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CASES):
        parser.error(f"unknown work: {', '.join(sorted(unknown))}")
    pin()  # the two sides inherit it
    with tempfile.TemporaryDirectory() as folder:
        checked_out(arguments.commit, folder)
        if arguments.cold:
            show([compare_cold(name, (ROOT, folder)) for name in arguments.names or COLD])
            return
        with start(ROOT) as now, start(folder) as then:
            show([compare(name, (now, then)) for name in arguments.names or CASES])


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
