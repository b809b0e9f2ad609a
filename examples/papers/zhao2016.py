"""Zhao, Tian and Wei (2016): plankton with fish, diffusion and a maturation delay."""

import jax
import jax.numpy as jnp
import numpy as np
from _report import Report, of_kind, run

import jaxplankton as jpk

MODEL = jpk.models.Scheffer()


def isoclines(report):
    with report.figure("01", 1, 3) as panels:
        for f, ax in zip((1, 1.5, 2), panels, strict=True):
            limits = {"u": (0, 1.05), "v": (0, 1)}
            jpk.plot.phase_plane(MODEL.replace(f=f, tau=0), limits=limits, ax=ax)
            ax.set_title(f"Fig. 1: f = {f}, stability without delay")
    report.compare(
        "equilibrium of Example 2", "0.6451, 0.4064", jpk.equilibrium(MODEL, (0.6, 0.4)).y
    )


def onset(report):
    first, second = points = of_kind(jpk.bifurcations(MODEL, "tau", (0, 30)), "hopf")
    report.compare("tau*", "4.4896", first.value)
    report.compare("spacing of the crossings", "20.8288", second.value - first.value)
    report.compare("modes that cross", "0", np.unique([point.mode for point in points]))
    c1 = jpk.normal_form(MODEL, first).c1 * first.value / (4 * np.pi)
    report.compare("c1 in the paper's scaling (re, im)", "-0.7918, 0.0810", [c1.real, c1.imag])
    return first


def over_fish(report, hopf):
    near = jpk.curve(MODEL, hopf, {"f": (0, 5), "tau": (0, 60)})
    far = jpk.curve(MODEL, hopf, {"f": (2, 5), "tau": (0, 2000)})
    with report.figure("02", 1, 2) as (whole, detail):
        jpk.plot.curve(far, "f", ax=whole).set(title="Fig. 2: tau*(f) diverges", yscale="log")
        jpk.plot.curve(near, "f", ax=detail).set_title("Steady below the curve")
    # As tau* diverges, f approaches its limit in step with the square of the frequency.
    slowest = np.argsort(far.omega)[:3]
    limit = np.polyfit(far.omega[slowest] ** 2, far.values["f"][slowest], 2)[-1]
    report.compare("f*, where tau* diverges", "4.1418", limit)

    (bautin,) = of_kind(near, "bautin")
    place = [bautin.values["f"], bautin.values["tau"]]
    report.compare("f and tau where Re c1 changes sign", "nowhere", place)
    fs = jnp.linspace(0.1, 4, 40)
    c1 = jax.vmap(lambda f: jpk.normal_form(MODEL.replace(f=f), hopf).c1)(fs)
    report.compare("Re c1 at f = 4", "negative", c1[-1].real)
    with report.figure("03") as (ax,):
        ax.plot(fs, c1.real, color="#0072B2")
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.set(title="Fig. 3: supercritical where negative", xlabel="f", ylabel="Re c1")


def first_history(t, x):
    return 1 - 0.2 * jnp.cos(2 * x), 0.01 + 0.01 * jnp.cos(x)


def second_history(t, x):
    return 0.5 + 0.3 * jnp.cos(2 * x), 0.4 - 0.2 * jnp.cos(2 * x)


def in_space(report):
    cases = {
        4: (jpk.models.Scheffer.preset("example1"), first_history, 12),
        5: (MODEL, second_history, 120),
        6: (MODEL.replace(tau=6), second_history, 120),
    }
    for number, (model, history, t1) in cases.items():
        ts = np.append(np.arange(0, 1, 0.02), np.linspace(1, t1, 600))
        solution = jpk.simulate(model, history, ts, points=33, rtol=1e-4)
        with report.figure(f"0{number}", 2, 2) as panels:
            for state, (early, whole) in zip(model.states, panels.reshape(2, 2), strict=True):
                jpk.plot.space_time(solution, state, ax=early).set(title="The start", xlim=(0, 1))
                jpk.plot.space_time(solution, state, ax=whole)
                whole.set_title(f"Fig. {number}: {state} at tau = {model.tau:g}")
    spread = np.ptp(np.asarray(solution.ys[-1]), axis=-1).max()
    report.compare("last range over space at tau = 6", "uniform", spread)
    report.compare("period at tau = 6", None, jpk.orbit(model, run(model, None, 600)).period)


if __name__ == "__main__":
    report = Report("zhao2016", __doc__)
    isoclines(report)
    over_fish(report, onset(report))
    in_space(report)
