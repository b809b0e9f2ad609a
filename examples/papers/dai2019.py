"""Dai and colleagues (2019): algae that grow on two nutrients, each with its own delay."""

import jax
import jax.numpy as jnp
import numpy as np
from _report import Report, loops, of_kind, run

import jaxplankton as jpk

MODEL = jpk.models.NutrientPhytoplankton(tau1=0)


def losses(model, delay, longest):
    """The Hopf points at which a pair of roots moves to the right."""
    diagram = jpk.bifurcations(model, delay, (0, longest))
    return [point for point in of_kind(diagram, "hopf") if point.direction > 0]


def double_hopf(curves, name, near):
    """The other parameter, at the crossing of two Hopf curves that lies nearest in `name`."""
    points = [point for curve in curves for point in of_kind(curve, "double_hopf")]
    values = min(points, key=lambda point: abs(point.values[name] - near)).values
    return next(value for key, value in values.items() if key != name)


def stability_planes(report):
    with report.figure("01ab", 1, 2) as panels:
        cases = (("tau1", 0.7, "0.417238", np.max), ("tau2", 0.15, "0.21", np.min))
        for (delay, beta2, printed, extreme), ax in zip(cases, panels, strict=True):
            model, bounds = MODEL.replace(beta2=beta2), {"beta2": (0.01, 1), delay: (0, 130)}
            curves = [jpk.curve(model, point, bounds) for point in losses(model, delay, 120)]
            jpk.plot.curve(curves, "beta2", ax=ax).set_title("Fig. 1: the other delay is 0")
            onset = double_hopf(curves[:1], delay, 45)
            report.compare(f"beta2 at which switches in {delay} begin", printed, onset)
            edge = extreme(curves[0].values["beta2"])
            report.compare(f"beta2 at which the last Hopf {delay} vanishes", None, edge)


def normal_forms(report):
    model, yields = MODEL.replace(beta2=0.2), jnp.linspace(0.01, 0.4, 40)
    (hopf,) = losses(model, "tau1", 10)
    report.compare("first Hopf tau1 at beta2 = 0.2", None, hopf.value)
    forms = jax.vmap(lambda beta2: jpk.normal_form(model.replace(beta2=beta2), hopf))(yields)
    curves = {"mu2": forms.mu2, "2 Re c1": forms.beta2, "T2": forms.T2}
    with report.figure("01c", 1, 3) as panels:
        for (name, values), ax in zip(curves.items(), panels, strict=True):
            ax.plot(yields, values, color="#0072B2")
            ax.set(title=f"Fig. 1c: {name} at the first Hopf point", xlabel="beta2", ylabel=name)
    at = np.argmin(np.abs(yields - 0.2))
    report.compare(
        "mu2, 2 Re c1 and T2 at beta2 = 0.2", "+, -, +", [x[at] for x in curves.values()]
    )
    report.compare(
        "onset period at beta2 = 0.05 and 0.29", "grows", 2 * np.pi / forms.omega[np.array([4, 28])]
    )


def solutions(report):
    cases = ((2, 0.2, 1), (2, 0.2, 3), (3, 0.7, 4), (3, 0.7, 18), (3, 0.7, 21))
    with report.figure("02-03", 2, 3) as panels:
        for (number, beta2, tau1), ax in zip(cases, panels[[0, 1, 3, 4, 5]], strict=True):
            solution = run(MODEL.replace(beta2=beta2, tau1=tau1), None, 1500, rtol=1e-4)
            jpk.plot.time_series(solution, "A", ax=ax, linewidth=0.8)
            ax.set_title(f"Fig. {number}: beta2 = {beta2}, tau1 = {tau1}")


def two_delays(report):
    with report.figure("04", 2, 2) as (plane, second, doubling, triple):
        bounds = {"tau1": (0, 100), "tau2": (0, 5)}
        points = of_kind(jpk.bifurcations(MODEL, "tau1", bounds["tau1"]), "hopf")
        curves = [jpk.curve(MODEL, point, bounds) for point in points]
        jpk.plot.curve(curves, "tau1", ax=plane).set_title("Fig. 4a: solid lines enclose stability")
        report.compare(
            "first three Hopf tau1", "4.905, 19.0615, 38.6683", [x.value for x in points[:3]]
        )
        report.compare("tau2**, the third interval closes", None, double_hopf(curves, "tau1", 69))

        diagram = jpk.bifurcations(MODEL, "tau2", (0, 2.3))
        cycles = jpk.orbit_branch(MODEL, diagram.points[0], "tau2", (0, 2.3))
        jpk.plot.bifurcations([diagram, cycles], ax=second).set_title("Fig. 4b: tau1 = 0")
        report.compare("tau2*, the Hopf point at tau1 = 0", None, diagram.points[0].value)

        model, span = MODEL.replace(tau2=1), (30, 50)
        diagram = jpk.bifurcations(model, "tau1", span)
        cycles = jpk.orbit_branch(model, diagram.points[0], "tau1", span)
        flips = of_kind(cycles, "period_doubling")
        doubled = jpk.orbit_branch(model, flips[0], "tau1", span)
        jpk.plot.bifurcations([diagram, cycles, doubled], ax=doubling).set_title(
            "Fig. 4c: tau2 = 1"
        )
        report.compare("tau1 at the period doublings, tau2 = 1", None, [x.value for x in flips])
        orbit = jpk.orbit(model.replace(tau1=41), flips[0])
        report.compare(
            "loops and period at tau1 = 41", "period-2", [loops(orbit, "A"), orbit.period]
        )

        model = MODEL.replace(tau1=100, tau2=2)
        orbit = jpk.orbit(model, run(model, None, 12000, rtol=1e-3))
        jpk.plot.time_series(orbit, "A", ax=triple).set_title("Fig. 4d: tau1 = 100, tau2 = 2")
        report.compare(
            "loops and period at tau1 = 100", "period-3", [loops(orbit, "A"), orbit.period]
        )
        report.compare("its unstable multipliers", "implies chaos", orbit.unstable)


def switches(report):
    def intervals(beta2):
        diagram = jpk.bifurcations(MODEL.replace(beta2=beta2), "tau1", (0, 300))
        return diagram.stable_intervals(interior=True)

    found = {beta2: intervals(beta2) for beta2 in (0.2, 0.418, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9)}
    report.compare("stable intervals at beta2 = 0.418", "2", len(found[0.418]))
    report.compare("stable intervals at beta2 = 0.7", "3", len(found[0.7]))
    report.compare("stable intervals at beta2 = 0.9", None, len(found[0.9]))
    with report.figure("05", 1, 2) as (counts, check):
        counts.plot(list(found), [len(x) for x in found.values()], "o", color="#0072B2")
        counts.set(title="Fig. 5a", xlabel="beta2", ylabel="stable intervals of tau1")
        grid = {"tau1": np.linspace(0.5, 80, 160)}
        result = jpk.sweep(
            MODEL, grid, history=(10, 10, 0.65), t1=20000, dt=0.05, stats=("min", "max")
        )
        for low, high in found[0.7]:
            check.axvspan(low, high, color="#88CCEE", alpha=0.4, label="linearly stable")
        for variable in ("A_min", "A_max"):
            jpk.plot.sweep(result, variable, ax=check)
        check.set(title="Fig. 5b: runs from near the equilibrium", ylabel="A")


if __name__ == "__main__":
    report = Report("dai2019", __doc__)
    for part in (stability_planes, normal_forms, solutions, two_delays, switches):
        part(report)
