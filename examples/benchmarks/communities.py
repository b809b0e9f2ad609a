"""Models with many states: compilation, a sweep against SciPy, roots against NumPy, equilibria."""

import sys
import time
from pathlib import Path

import jax
import numpy as np
from harness import Row, timed
from scipy.integrate import solve_ivp

import jaxplankton as jpk

sys.path.append(str(Path(__file__).parents[1] / "communities"))
from classics import FIVE, Column, Sizes, size_classes

MEMBERS, SAMPLED, DAYS = 256, 8, 365
TOLERANCES = 1e-4, 1e-5, 1e-6, 1e-7, 1e-8


def compiling():
    def wait(verb, layers):
        model = Column(n=layers)
        works = {
            "simulate": lambda: jpk.simulate(model, None, [0, 10]).ys,
            "sweep": lambda: jpk.sweep(model, {"mixing": [1, 2]}, t1=10, dt=0.1),
        }
        return timed(works[verb], repeats=1).compile

    for verb in ("simulate", "sweep"):
        _, few, many = (
            wait(verb, layers) for layers in (9, 10, 100)
        )  # The first pays for imports.
        work, detail = f"compiling {verb}, 200 states against 20", f"{many:.1f} s and {few:.1f} s"
        yield Row(work, f"{many / few:.2f}", "2", many <= 2 * few, detail)


def by_scipy(supply, method, rtol, n=40):
    mu, top, half, liking = size_classes(n)

    def rates(t, y):
        N, P, Z = y[0], y[1 : n + 1], y[n + 1 :]
        uptake, food = mu * N / (half + N) * P, P @ liking
        effort = top * Z / (3 + food)
        gain = effort * food / 3
        dP = uptake - P * (liking @ effort) - 0.1 * mu * P
        return np.concatenate([[supply - uptake.sum() + gain.sum()], dP, gain - Z * Z.sum()])

    start = np.append(1.0, np.full(2 * n, 0.01))
    return solve_ivp(rates, (0, DAYS), start, method, rtol=rtol, atol=1e-3 * rtol).y[:, -1]


def sweeping():
    """SciPy's quickest method at rtol 1e-6, and the loosest tolerance of ours that is as good."""
    supplies = np.linspace(0.5, 2, MEMBERS)
    sample = slice(None, None, MEMBERS // SAMPLED)
    exact = np.array([by_scipy(x, "DOP853", 1e-12) for x in supplies[sample]])

    def error(found):
        return np.median(np.abs(found - exact).max(1) / exact.max(1))

    def theirs(method):
        began = time.perf_counter()
        found = np.array([by_scipy(x, method, 1e-6) for x in supplies[sample]])
        return (time.perf_counter() - began) * MEMBERS / SAMPLED, error(found), method

    def ours(rtol):
        options = {"t1": DAYS, "stats": "final", "rtol": rtol, "atol": 1e-3 * rtol, "workers": 1}
        found = jpk.sweep(Sizes(n=40), {"S": supplies}, **options)
        return np.column_stack([found[f"{name}_final"] for name in "NPZ"])[sample]

    seconds, allowed, method = min(map(theirs, ("RK45", "DOP853", "LSODA")))
    rtol = next(x for x in TOLERANCES if error(ours(x)) <= allowed)
    timing = timed(lambda: ours(rtol), repeats=2)
    detail = (
        f"{timing.best:.2f} s at rtol {rtol:g}, error {error(timing.result):.1g}; "
        f"{method} {seconds:.0f} s, error {allowed:.1g}"
    )
    ratio = seconds / timing.best
    yield Row("256 members of 81 states, against SciPy", f"{ratio:.1f}", "10", ratio >= 10, detail)


def roots():
    model = Column()
    end = jpk.simulate(model, None, [0, 6e4], rtol=1e-6).ys[-1]
    blocks = jax.jacfwd(lambda y: jax.numpy.hstack(model.rhs(0, (y[:100], y[100:]), ())))
    jacobian = np.asarray(blocks(end))
    ours = timed(lambda: jpk.spectrum(model, end).roots, repeats=5).best
    theirs = timed(lambda: np.linalg.eigvals(jacobian), repeats=5).best
    detail = f"{1e3 * ours:.0f} ms, with the equilibrium; {1e3 * theirs:.0f} ms"
    work = "spectrum of 200 states, against eigvals"
    yield Row(work, f"{ours / theirs:.1f}", "10", ours <= 10 * theirs, detail)


def equilibria():
    timing = timed(lambda: len(jpk.equilibria(FIVE)))
    detail = f"{timing.result} found; {timing.compile:.1f} s to compile"
    yield Row(
        "equilibria of 5 species on 5 resources",
        f"{timing.best:.1f} s",
        "5 s",
        timing.best < 5,
        detail,
    )


def run(quick=False):
    return (
        [*roots(), *equilibria()] if quick else [*compiling(), *sweeping(), *roots(), *equilibria()]
    )
