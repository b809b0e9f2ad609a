"""A diagram, a Hopf curve and 10,000 threshold gradients of DelayedLKE."""

import argparse

import jax
import numpy as np
from harness import Row, show, timed

import jaxplankton as jpk

FIRST_CALL = 20.0
HOPF_DELAYS = (1.236659251899, 21.38131148633)


def _row(work, timing, target, detail):
    return Row(
        work,
        f"{timing.best:.3f} s",
        f"under {target:g} s; first call under {FIRST_CALL:g} s",
        timing.best < target and timing.first < FIRST_CALL,
        f"first call {timing.first:.1f} s; {detail}",
    )


def _diagram(model, repeats):
    timing = timed(lambda: jpk.bifurcations(model, "tau", (0, 130)), repeats)
    found = [point for point in timing.result.points if point.kind == "hopf"]
    error = np.abs(np.divide([point.value for point in found], HOPF_DELAYS) - 1).max()
    detail = f"{len(timing.result.branches)} branches; Hopf delays off by {error:.0e}"
    return found[0], _row("DelayedLKE diagram over tau in [0, 130]", timing, 2.0, detail)


def _curve(model, point, repeats):
    box = {"tau": (0, 60), "K": (0.3, 1.3)}
    timing = timed(lambda: jpk.curve(model, point, box, max_step=0.005), repeats)
    count = timing.result.omega.size
    row = _row(f"(tau, K) Hopf curve, {count} points", timing, 0.2, "with codimension-two tests")
    return row._replace(met=row.met and count >= 200)


def _thresholds(model, point, count, repeats):
    gradient = jax.value_and_grad(jpk.threshold)
    batch = jax.jit(jax.vmap(lambda K: gradient(model.replace(K=K), point)))
    capacities = np.linspace(0.68, 0.74, count)
    timing = timed(lambda: batch(capacities), repeats)
    solved = np.isfinite(timing.result[0]).sum()
    work = f"{count:,} Hopf delays with all 10 derivatives"
    row = _row(work, timing, 0.5, f"K from 0.68 to 0.74; {solved:,} solved")
    return row._replace(met=bool(row.met and solved == count))


def run(quick: bool) -> list[Row]:
    model, repeats = jpk.models.DelayedLKE(), 1 if quick else 5
    point, diagram = _diagram(model, repeats)
    return [
        diagram,
        _curve(model, point, repeats),
        _thresholds(model, point, 100 if quick else 10_000, repeats),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    show(run(parser.parse_args().quick))
