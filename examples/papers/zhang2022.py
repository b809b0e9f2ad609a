"""Zhang, Wang and Niu (2022): the stoichiometric model with a maturation delay."""

import jax
import jax.numpy as jnp
import numpy as np
from _report import Report, loops, of_kind, run

import jaxplankton as jpk

A, B, C = (jpk.models.DelayedLKE.preset(name) for name in "ABC")
LIGHT, DELAY, QUOTA = (0.1, 1.6), (0, 150), (0.0195, 0.035)
START = (0.17, 0.3)  # the history of Figs. 9 and 10


def chart(model, bounds, parameter):
    """The curves through one diagram's points, less the Hopf points of unstable equilibria."""
    diagram = jpk.bifurcations(model, parameter, bounds[parameter])
    edges = [branch.stable_intervals() for branch in diagram.branches if not branch.absent]
    edges = np.ravel([end for intervals in edges for end in intervals])
    points = [x for x in diagram.points if x.kind != "hopf" or np.isclose(x.value, edges).any()]
    return [jpk.curve(model, point, bounds) for point in points]


def corners(curves, kind):
    """Where the first curve of a kind meets the switch, as (tau, K)."""
    curve = next(curve for curve in curves if curve.kind == kind)
    return sorted((x.values["tau"], x.values["K"]) for x in of_kind(curve, "border"))


def homoclinic(report):
    """Where the cycles end in a loop through a saddle, which the paper's chart leaves out."""
    model = A.replace(K=0.87, tau=0)
    brief = jpk.orbit_branch(model, run(model, (0.27, 0.53), 1500, dt=0.02), "tau", (0, 0.1))
    curve = jpk.curve(model, brief.ends[1], {"tau": DELAY, "K": LIGHT})
    report.compare("ends of the homoclinic curve", None, ", ".join(curve.ends))
    return curve


def planes(report):
    with report.figure("01", 1, 2) as (left, right):
        curves = chart(A, {"tau": DELAY, "K": LIGHT}, "K")
        jpk.plot.curve([*curves, homoclinic(report)], "tau", ax=left).set_title("Fig. 1a")
        report.compare("P1 (tau, K)", None, corners(curves, "hopf"))
        report.compare("P2 (tau, K)", None, corners(curves, "fold"))
        report.compare("P3 (tau, K)", "134.1278", corners(curves, "transcritical"))
        curves = chart(A.replace(e=0.655, a=0.3), {"tau": (0, 170), "K": LIGHT}, "K")
        jpk.plot.curve(curves, "tau", ax=right).set_title("Fig. 1b: e = 0.655, a = 0.3")
        report.compare("P0 of Fig. 1b (tau, K)", None, corners(curves, "hopf")[0])
    with report.figure("06", 1, 3) as panels:
        for K, ax in zip((0.7, 2, 4), panels, strict=True):
            # With little phosphorus in producers only light limits them, as the paper assumes.
            model, bounds = (
                A.replace(K=K, q=1e-5),
                {"tau": (0, 220), "P": (0.003, 0.03 * (K + 0.6))},
            )
            curves = chart(model, bounds, "P")
            curves += chart(model.replace(P=0.99 * bounds["P"][1]), bounds, "tau")
            jpk.plot.curve(curves, "tau", ax=ax).set_title(f"Fig. 6: K = {K}")
            to_p = (lambda P: P / float(A.theta), lambda p: p * float(A.theta))
            ax.secondary_yaxis("right", functions=to_p).set_ylabel("p = P/theta (mg C/l)")
    with report.figure("08a") as (ax,):
        curves = chart(A, {"e": (0.35, 1), "K": (0.05, 2.5)}, "K")
        jpk.plot.curve(curves, "e", ax=ax).set_title("Fig. 8a: tau = 5")


def draw(ax, title, model, parameter, span, cycles=True):
    """A diagram, with the cycles that are born at its first Hopf point."""
    diagram = jpk.bifurcations(model, parameter, span)
    starts = of_kind(diagram, "hopf")[:1] if cycles else []
    branches = [jpk.orbit_branch(model, x, parameter, span, rtol=1e-5) for x in starts]
    jpk.plot.bifurcations([diagram, *branches], "y", ax=ax).set_title(title)
    return diagram, branches


def values(diagram, kind):
    return [point.value for point in of_kind(diagram, kind)]


def over_delay(report):
    with report.figure("03-12b", 2, 3) as panels:
        draw(panels[0], "Fig. 3a: K = 0.3", A.replace(K=0.3), "tau", DELAY)
        diagram, cycles = draw(panels[1], "Fig. 3b: K = 0.7", A, "tau", DELAY)
        panels[2].set(title="Fig. 12b: K = 0.7", xlim=(0, 30), ylim=(0.28, 0.55))
        jpk.plot.bifurcations([diagram, *cycles], ax=panels[2])
        report.compare("Hopf tau at K = 0.7, main text", "1.278, 21.308", values(diagram, "hopf"))
        report.compare("Hopf tau at K = 0.7, appendix", "1.2367, 21.3813", values(diagram, "hopf"))
        report.compare("folds in tau at K = 0.7", "one, at 75.6630", len(values(diagram, "fold")))

        model = A.replace(K=0.87, tau=0)
        bright, _ = draw(panels[3], "Fig. 3c: K = 0.87", model, "tau", DELAY, cycles=False)
        brief = jpk.orbit_branch(model, run(model, (0.27, 0.53), 1500, dt=0.02), "tau", (0, 0.1))
        panels[4].set(title="The start of Fig. 3c", xlim=(0, 0.1), ylim=(0.38, 0.58))
        jpk.plot.bifurcations([bright, brief], ax=panels[4])
        report.compare("tau at which the cycle ends, K = 0.87", "0.0527", brief.ends[1].value)
        report.compare("tau of extinction, K = 0.87", "123.0325", values(bright, "transcritical"))
        draw(panels[5], "Fig. 3d: K = 1.3", A.replace(K=1.3), "tau", DELAY)
    return of_kind(diagram, "hopf")


def over_light_and_efficiency(report):
    with report.figure("02", 1, 2) as panels:
        for tau, span, ax in zip((38.4432, 10), ((0.76, 0.8), (0.75, 1)), panels, strict=True):
            draw(ax, f"Fig. 2: tau = {tau}", A.replace(tau=tau), "K", span, cycles=False)
            ax.set_ylim(0.38, 0.58)
    with report.figure("07-08b", 1, 3) as panels:
        diagram, (cycles,) = draw(panels[0], "Fig. 7a: tau = 5", A, "K", LIGHT)
        report.compare("K1 and K4 at tau = 5", "0.2732, 1.3459", values(diagram, "transcritical"))
        report.compare("Hopf K at tau = 5", "0.6543", values(diagram, "hopf")[0])
        report.compare("K3, the fold at tau = 5", "0.8186", values(diagram, "fold"))
        report.compare("K at which the cycle ends, tau = 5", "0.8186", cycles.ends[1].value)
        report.compare("K2 at tau = 5", "0.985", values(diagram, "border"))
        diagram, _ = draw(panels[1], "Fig. 7b: tau = 100", A.replace(tau=100), "K", LIGHT)
        report.compare("K1 and K4 at tau = 100", "0.568, 0.9501", values(diagram, "transcritical"))
        report.compare("K2 at tau = 100", "0.7272", values(diagram, "border"))
        report.compare("folds in K at tau = 100", "one, at 0.6586", len(values(diagram, "fold")))
        diagram, _ = draw(panels[2], "Fig. 8b: tau = 5, K = 0.7", A, "e", (0.35, 0.7))
        report.compare("e at which the grazer invades", "0.4252", values(diagram, "transcritical"))
        report.compare("Hopf e at tau = 5", "0.5726", values(diagram, "hopf")[0])
        report.compare("folds in e", "one, at 0.4861", len(values(diagram, "fold")))


def past(start, wave, slope, t):
    return start + wave * jnp.sin(2 * t) + slope * t


def varied(start, wave):
    """The four histories of Fig. 4b and d. As pytrees they share one compilation."""
    parts = (((0, 0), (0, 0)), (wave, (0, 0)), ((0, 0), (0.3, 0.3)), ((0, 0), (-0.5, -1)))
    return [jax.tree_util.Partial(past, *jnp.array([start, *part], float)) for part in parts]


def bistability(report):
    bright = A.replace(K=0.84)
    cases = {
        "4a": (bright, (0, 1), [(0.2715, 0.5224)]),
        "4b": (bright, (1,), varied((0.2665, 0.5224), (-0.2, -0.2))),
        "4c": (bright, (0, 1), [(0.3648, 0.6522)]),
        "4d": (bright, (1,), varied((0.3648, 0.6522), (0.3, 0.5))),
        "5a": (B, (0, 3), [(0.1636, 0.4469)]),
        "5b": (B, (0, 3), [(0.2626, 0.5469)]),
        "11": (bright, (0.5,), [(0.2715, 0.4659), (0.2715, 0.45)]),
    }
    with report.figure("04-05-11", 3, 3) as panels:
        for (number, (model, taus, histories)), ax in zip(cases.items(), panels, strict=False):
            models = [model.replace(tau=tau) for tau in taus]
            runs = [run(x, history, 1500, dt=0.02) for x in models for history in histories]
            jpk.plot.phase_plane(models[-1], runs, equilibria=False, ax=ax)
            ends = np.array([solution.ys[-1] for solution in runs])
            ax.plot(*ends.T, "k*", label="end of a run")
            shown = " (green) and ".join(map(str, taus))
            ax.set_title(f"Fig. {number}: tau = {shown}")
    report.compare("end of the red run of Fig. 11", "E4", runs[-1].ys[-1])


def s_zero(tau):
    """Beretta and Kuang's S_0 and its one frequency, from the Jacobians of rhs."""
    model = A.replace(tau=tau)
    y = jpk.equilibrium(model, (0.28, 0.47)).y
    now, then = jax.jacfwd(lambda y, old: jnp.array(model.rhs(0.0, y, [old])), (0, 1))(y, y)
    # Only one equation is delayed, so det(s - now - z then) is P(s) + z Q(s).
    p1, p0, q1 = -jnp.trace(now), jnp.linalg.det(now), -jnp.trace(then)
    q0 = jnp.linalg.det(now + then) - p0
    half = p0 + (q1**2 - p1**2) / 2
    omega = jnp.sqrt(half + jnp.sqrt(half**2 - p0**2 + q0**2))
    s = 1j * omega
    angle = -jnp.angle(-(s**2 + p1 * s + p0) / (q1 * s + q0)) % (2 * jnp.pi)
    return tau - angle / omega, omega


def beretta_kuang(report, hopfs):
    taus = np.concatenate([[x.value for x in hopfs], np.linspace(0, 22.3, 400)])
    (s0, omega), slopes = jax.jit(jax.vmap(jax.value_and_grad(s_zero, has_aux=True)))(taus)
    report.compare("slopes of S_0 at its zeros", "0.9059, -14.1271", slopes[:2])
    with report.figure("12a") as (ax,):
        for n, colour in enumerate(("#0072B2", "#D55E00", "#009E73")):
            ax.plot(taus[2:], (s0 - 2 * np.pi * n / omega)[2:], color=colour, label=f"S_{n}")
        ax.plot(taus[:2], s0[:2], "ko", fillstyle="none", label="Hopf point")
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.set(title="Fig. 12a", xlabel="tau (day)", ylabel="S_n (day)", ylim=(-90, 20))
        ax.legend()


class FullQuality(jpk.models.DelayedLKE):
    """Fig. 9b: the grazer is never short of phosphorus."""

    def rhs(self, t, y, past):
        (x, y), (old_x, old_y) = y, past[0]
        capacity = jpk.minimum(self.K, (self.P - self.theta * y) / self.q)
        births = self.e * jpk.holling2(old_x, self.c, self.a) * old_y
        return (
            self.b * x * (1 - x / capacity) - jpk.holling2(x, self.c, self.a) * y,
            jnp.exp(-self.mu * self.tau) * births - self.d * y,
        )


def route_to_chaos(report):
    diagram = jpk.bifurcations(C, "q", (0.0195, 0.16))
    hopf = of_kind(diagram, "hopf")[-1]
    report.compare("q below which E5 exists", "0.149", values(diagram, "transcritical")[-1])
    report.compare("q above which E5 exists", "0.0125", values(diagram, "border")[0])
    report.compare("Hopf q", "0.032", hopf.value)
    starts = [hopf]
    for order, printed in (("first", "0.0288"), ("second", "0.0263"), ("third", None)):
        branch = jpk.orbit_branch(C, starts[-1], "q", (0.0257, 0.035), rtol=1e-5)
        starts.append(of_kind(branch, "period_doubling")[0])
        report.compare(f"q at the {order} doubling", printed, starts[-1].value)
    with report.figure("10", 2, 2) as panels:
        cases = ((0.0315, 0), (0.0295, 0), (0.0275, 1), (0.0259, 2))
        for (q, doublings), ax in zip(cases, panels, strict=True):
            orbit = jpk.orbit(C.replace(q=q), starts[doublings], rtol=1e-5)
            jpk.plot.phase_plane(orbit.model, orbit, equilibria=False, ax=ax)
            ax.set_title(f"Fig. 10: q = {q}")
            found = [loops(orbit, "x", hopf.y[0]), orbit.period]
            report.compare(f"loops and period at q = {q}", f"period-{2**doublings}", found)
    chaos = jpk.lyapunov(C.replace(q=0.025), START, t1=60000, transient=2000, dt=0.1)
    report.compare("Lyapunov exponent at q = 0.025", "chaos", chaos.exponents)
    late = C.replace(q=0.023)
    last = jpk.orbit_branch(late, run(late, START, 4000, dt=0.02), "q", (0.0225, 0.0245), rtol=1e-5)
    report.compare("q at which chaos gives way to a cycle", "0.0238", values(last, "cycle_fold"))
    return hopf


def sections(report, hopf):
    options = {"history": START, "t1": 8000, "dt": 0.1, "section": {"x": float(hopf.y[0])}}
    with report.figure("09", 1, 2) as panels:
        variants = {"Fig. 9a": C, "Fig. 9b: full food quality": FullQuality.preset("C")}
        for (title, model), ax in zip(variants.items(), panels, strict=True):
            crossings = jpk.orbit_diagram(model, {"q": np.linspace(*QUOTA, 384)}, **options)
            jpk.plot.bifurcations(jpk.bifurcations(model, "q", QUOTA), "y", ax=ax)
            jpk.plot.orbit_diagram(crossings, "y", ax=ax)
            ax.set_title(title)
        panels[0].set_ylim(0.28, 0.36)
        panels[1].set_ylim(0.12, 0.38)


if __name__ == "__main__":
    report = Report("zhang2022", __doc__)
    planes(report)
    beretta_kuang(report, over_delay(report))
    over_light_and_efficiency(report)
    bistability(report)
    sections(report, route_to_chaos(report))
