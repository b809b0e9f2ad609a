"""Li, Wang and Kuang (2011): a producer and a grazer limited by carbon and phosphorus."""

from _report import Report, run
from scipy.optimize import brentq

import jaxplankton as jpk

MODEL = jpk.models.LKE()


def type_one(report):
    """The paper treats seven cases in scaled form, without numbers. These lie one in each."""
    scaled = jpk.models.LKE(response="holling1", alpha=1, theta=1, P=1, q=0.4)
    cases = [(3, 0.8), (3, 1.3), (3, 2), (1.5, 0.55), (1.5, 0.3), (1.5, 1.2), (1.5, 2)]
    with report.figure("02-08", 3, 3) as panels:
        for number, (K, b), ax in zip(range(2, 9), cases, panels, strict=False):
            model, limits = scaled.replace(K=K, b=b), {"x": (0, 2.6), "y": (0, 1)}
            runs = [run(model, start, 150, 0.05) for start in ((0.1, 0.1), (1.4, 0.1))]
            jpk.plot.phase_plane(model, runs, limits=limits, ax=ax)
            ax.set(title=f"Fig. {number}: K = {K}, b = {b}", xlabel="scaled x", ylabel="scaled y")


def type_two(report):
    with report.figure("09-15", 3, 3) as panels:
        cases = (0.15, 0.4, 0.58, 0.62, 0.654664, 1.0, 1.6)
        for number, K, ax in zip(range(9, 16), cases, panels, strict=False):
            model, limits = MODEL.replace(K=K), {"x": (0, 1.1 * max(K, 0.3)), "y": (0, 0.62)}
            runs = [run(model, start, 600, 0.2) for start in ((0.16, 0.45), (0.7 * K, 0.1))]
            jpk.plot.phase_plane(model, runs, limits=limits, ax=ax)
            ax.set_title(f"Fig. {number}: K = {K}")
        for K, ax in zip((0.58, 0.62), panels[7:], strict=True):
            model, limits = MODEL.replace(K=K), {"x": (0.13, 0.2), "y": (0.42, 0.48)}
            cycle = jpk.orbit(model, run(model, (0.1605, 0.455), 600))
            jpk.plot.phase_plane(model, cycle, limits=limits, ax=ax)
            ax.set_title(f"The small cycle at K = {K}")


def diagram_over_light(report):
    diagram = jpk.bifurcations(MODEL, "K", (0.01, 2), max_step=0.003)
    invasion, hopf, fold, border, starvation = diagram.points
    cycles = jpk.orbit_branch(MODEL, hopf, "K", (0.5, 0.7))
    with report.figure("16", 1, 2) as (whole, detail):
        jpk.plot.bifurcations([diagram, cycles], "y", ax=whole).set_title("Fig. 16")
        detail.set(title="The bistable range", xlim=(0.55, 0.67), ylim=(0.38, 0.48))
        jpk.plot.bifurcations([diagram, cycles], "y", ax=detail)

    report.compare("K1, the grazer invades", "0.160256", invasion.value)
    report.compare("Hopf point in K", "0.570513", hopf.value)
    report.compare("Re c1 there", "negative", jpk.normal_form(MODEL, hopf).c1.real)
    report.compare("K3, the fold", "0.585185", fold.value)
    report.compare("state at the fold", "0.243671, 0.432160", fold.y)
    report.compare("x + y at the fold", "0.625", fold.y.sum())
    report.compare("K2, where E2 and E3 meet", "0.654664", border.value)
    report.compare("kind of point at K2", "subcritical Hopf", border.kind)
    # E2 does not depend on phosphorus, so more of it gives E2's side of the border.
    root = jpk.spectrum(MODEL.replace(K=border.value, P=0.03), border.y).roots[0]
    report.compare("eigenvalue of E2 at K2 (re, im)", "on the axis", [root.real, root.imag])
    report.compare("K at which the cycle ends", "0.654664", cycles.ends[1].value)
    report.compare("K4, the grazer starves", "1.35", starvation.value)


def nullcline_top(report):
    """Where the top of the light-limited nullcline first reaches the producer's switch."""

    def top(K):
        x = (K - MODEL.a) / 2
        return x, MODEL.b * (1 - x / K) * (MODEL.a + x) / MODEL.c

    K = brentq(lambda K: (MODEL.P - MODEL.theta * top(K)[1]) / MODEL.q - K, 0.5, 1.5)
    report.compare("K at which the nullcline gets a kink", "0.863940", K)
    report.compare("top of that nullcline", "0.306968, 0.535514", top(K))


if __name__ == "__main__":
    report = Report("li2011", __doc__)
    for part in (diagram_over_light, nullcline_top, type_one, type_two):
        part(report)
