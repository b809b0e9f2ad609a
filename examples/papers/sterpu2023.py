"""Sterpu, Rocsoreanu, Efrem and Campbell (2023): a closed ecosystem with delayed recycling."""

import numpy as np
from _report import Report, of_kind, run
from scipy.optimize import brentq

import jaxplankton as jpk

WEAK, STRONG = (jpk.models.ClosedNPZ.preset(name) for name in ("weak", "strong"))


def equilibria(report, number, model):
    diagram = jpk.bifurcations(model, "N_T", (1e-3, 2))
    with report.figure(f"0{number}", 2, 2) as panels:
        for state, ax in zip(model.states, panels, strict=False):
            jpk.plot.bifurcations(diagram, state, ax=ax).set_xscale("log")
            ax.set_yscale("symlog", linthresh=1e-3)
            ax.set(title=f"Fig. {number}: {state}, {model.response}", ylim=(-2e-4, 3))
        for branch in diagram.branches:
            colour = "grey" if branch.absent else "#0072B2"
            panels[3].plot(branch.values, branch.values - branch.y.sum(axis=1), color=colour)
        panels[3].set(title="Matter in transit, on each branch", xlabel="N_T", ylabel="Q")
        panels[3].set(xscale="log", xlim=(1e-3, 2))
    return diagram


def thresholds(report):
    phytoplankton, zooplankton, hopf = equilibria(report, 1, WEAK).points
    report.compare("N_T1, phytoplankton appear", "0.0028", phytoplankton.value)
    report.compare("N_T2, zooplankton appear, type II", "0.0418", zooplankton.value)
    diagram = equilibria(report, 2, WEAK.replace(response="holling3"))
    report.compare("N_T2, zooplankton appear, type III", "0.2085", diagram.points[1].value)
    report.compare(
        "Hopf points below N_T = 2, type III", "one, at 1.0967", len(of_kind(diagram, "hopf"))
    )
    return phytoplankton, zooplankton, hopf


def regions(report, points):
    hopf, bounds = points[-1], {"tau": (0, 20), "N_T": (1e-4, 3)}
    with report.figure("03", 1, 2) as panels:
        cases = (("weak", WEAK, "1.096"), ("strong", STRONG, "0.955"))
        for (name, model, printed), ax in zip(cases, panels, strict=True):
            report.compare(f"N_T3 at tau = 5, {name}", printed, jpk.threshold(model, hopf))
            report.compare(f"Re c1 there, {name}", "negative", jpk.normal_form(model, hopf).c1.real)
            curves = [jpk.curve(model, point, bounds) for point in points]
            jpk.plot.curve(curves, "tau", ax=ax).set(title=f"Fig. 3: {name} model", ylim=(-0.05, 2))
            ax.text(10, 0.5, "E3 is stable", ha="center")
            ax.text(5, 1.7, "E3 is unstable", ha="center")
            turns = np.sort(curves[-1].values["tau"][curves[-1].turns["N_T"]])
            report.compare(f"tau at the turns of N_T3, {name}", "rises, falls, rises", turns)

    def gap(tau):
        return np.subtract(*(jpk.threshold(x.replace(tau=tau), hopf) for x in (WEAK, STRONG)))

    report.compare("tau at which the two curves cross", None, brentq(gap, 1, 5))


def cycle(report, name, model):
    orbit = jpk.orbit(model, run(model, None, 800))
    report.compare(f"period at N_T = {model.N_T:g}, {name}", "a cycle", orbit.period)
    return orbit


def cycles(report):
    with report.figure("04", 2, 2) as panels:
        for total, t1, ax in zip((1.05, 1.2), (800, 150), panels, strict=False):
            model = WEAK.replace(N_T=total)
            jpk.plot.time_series(run(model, None, t1, t1 / 3200), ax=ax, linewidth=0.6)
            ax.set_title(f"Fig. 4: weak model, N_T = {total}")
        orbit = cycle(report, "weak", model)
        for states, ax in zip(("NP", "PZ"), panels[2:], strict=True):
            jpk.plot.phase_plane(model, orbit, states=tuple(states), equilibria=False, ax=ax)
    with report.figure("05", 2, 3) as panels:
        for column, total in enumerate((1.05, 1.096, 1.2)):
            model = STRONG.replace(N_T=total)
            orbit = cycle(report, "strong", model)
            for states, ax in zip(("NP", "PZ"), panels[column::3], strict=True):
                jpk.plot.phase_plane(model, orbit, states=tuple(states), equilibria=False, ax=ax)
            panels[column].set_title(f"Fig. 5: strong model, N_T = {total}")


if __name__ == "__main__":
    report = Report("sterpu2023", __doc__)
    regions(report, thresholds(report))
    cycles(report)
