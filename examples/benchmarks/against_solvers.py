"""Sweeps and a single run against JiTCDDE, SciPy and diffrax, on one core at matched error.

The error is that of the final state against a tight run of the peer, at the 90th percentile of a
sample of members. The peer runs at a usual tolerance, and jaxplankton at the coarsest setting
that is at least as accurate. Looping peers are timed on the sample, and scaled to the grid.
"""

import contextlib
import math
import tempfile
import warnings
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import symengine
from harness import Row, timed
from jitcdde import jitcdde, t, y
from scipy.integrate import solve_ivp
from workloads import DEVELOPMENT, GRID, HISTORY, Maturing

import jaxplankton as jpk

STEPS = (1, 0.8, 0.625, 0.5, 0.4, 0.3125, 0.25, 0.2, 0.125, 0.1, 0.08, 0.05, 0.025, 0.0125)
TOLERANCES = tuple(10 ** (-power / 2) for power in range(8, 22))


class Blowflies(jpk.Model):
    """Nicholson's equation, as a user would write it."""

    p: float = 2.0
    d: float = 0.3
    tau: float = 5.0
    states = ("n",)

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        (parents,) = past[0]
        return (self.p * parents * jnp.exp(-parents) - self.d * y[0],)


def maturing_equations(m, K):
    """With the delay as a third state, and the ratio of rates cancelled by hand."""
    x, z, X, Z = y(0), y(1), y(0, t - y(2)), y(1, t - y(2))
    food, former = x / (0.25 + x), X / (0.25 + X)
    matured = 0.48 * food * Z * symengine.exp(-0.03 * y(2))
    return [1.2 * x * (1 - x / K) - 0.8 * food * z, matured - 0.2 * z, 1 - food / former]


def lke_equations(tau, K):
    x, z, X, Z = y(0), y(1), y(0, t - tau), y(1, t - tau)
    least = lambda a, b: (a + b - abs(a - b)) / 2  # noqa: E731
    births = 0.6 * symengine.exp(-0.003 * tau) * least(X, 0.025 / 0.03 - Z) * 0.81 * Z / (0.25 + X)
    growth = 1.2 * x * (1 - x / least(K, (0.025 - 0.03 * z) / 0.0038))
    return [growth - 0.81 * x * z / (0.25 + x), births - 0.25 * z]


def nutrient_equations(tau1, tau2):
    uptake = [0.5 - 0.001 * y(i) - 0.08 * y(i) * y(2) for i in (0, 1)]
    return [*uptake, (0.024 * y(0, t - tau1) + 0.056 * y(1, t - tau2) - 0.8) * y(2)]


def blowfly_equations(tau, p):
    return [p * y(0, t - tau) * symengine.exp(-y(0, t - tau)) - 0.3 * y(0)]


class Work(NamedTuple):
    model: jpk.Model
    grid: dict
    history: object
    t1: float

    @property
    def points(self):
        return np.stack(np.meshgrid(*self.grid.values(), indexing="ij"), -1).reshape(-1, 2)

    def finals(self, **options):
        result = jpk.sweep(
            self.model, self.grid, history=self.history, t1=self.t1, transient=0.8 * self.t1,
            stats="final", progress=False, **options,
        )  # fmt: skip
        return np.stack([result[f"{s}_final"].values.ravel() for s in self.model.states], 1)


def compiled_jitcdde(equations, work, further=lambda values: ()):
    """`further` gives the start of any states that the peer alone needs."""
    symbols = symengine.symbols("first second")
    longest = max((x.max() for name, x in work.grid.items() if "tau" in name), default=40)
    solver = jitcdde(equations(*symbols), control_pars=symbols, max_delay=longest, verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver.compile_C(simplify=False)

    def final(values, rtol):
        solver.purge_past()
        solver.constant_past((*work.history, *further(values)))
        solver.set_parameters(*values)
        solver.set_integration_parameters(rtol=rtol, atol=1e-14, first_step=1e-2, min_step=1e-14)
        solver.adjust_diff(1e-8)
        return solver.integrate(work.t1)[: len(work.history)]

    return final


def error(found, exact):
    gaps = np.abs(np.asarray(found) - exact).max(1) / np.abs(exact).max(1)
    return np.quantile(np.nan_to_num(gaps, nan=1), 0.9)


def coarsest(settings, solve, exact, allowed):
    return next((s for s in settings if error(solve(s), exact) <= allowed), settings[-1])


def quickest(settings, solve, exact, allowed):
    """The coarsest setting need not be it, since a sweep runs doubtful members again."""
    first = settings.index(coarsest(settings, solve, exact, allowed))
    trials = {s: timed(lambda s=s: solve(s), 1) for s in settings[first : first + 6]}
    accurate = [s for s, trial in trials.items() if error(trial.result, exact) <= allowed]
    return min(accurate or trials, key=lambda s: trials[s].best)


class Peer(NamedTuple):
    sample: np.ndarray
    exact: np.ndarray
    seconds: float  # for the whole grid
    error: float


def looping_peer(final, work, count):
    sample = np.random.default_rng(0).choice(len(work.points), count, replace=False)
    exact = np.array([final(values, 1e-11) for values in work.points[sample]])
    usual = timed(lambda: np.array([final(values, 1e-6) for values in work.points[sample]]), 1)
    return Peer(sample, exact, usual.best * len(work.points) / count, error(usual.result, exact))


def compare(name, peer_name, work, peer, target, option="dt"):
    def solve(setting):
        return work.finals(**{option: setting})[peer.sample]

    settings = STEPS if option == "dt" else TOLERANCES
    waited = timed(lambda: solve(settings[3]), 1).compile
    setting = quickest(settings, solve, peer.exact, peer.error)
    ours = timed(lambda: solve(setting))
    achieved, ratio = error(ours.result, peer.exact), peer.seconds / ours.best
    detail = (
        f"{ours.best:.3f} s at {option} {setting:.2g}, error {achieved:.0e}; peer "
        f"{peer.seconds:.2f} s, error {peer.error:.0e}; compile {waited:.1f} s"
    )
    met = ratio >= target and achieved <= peer.error
    return Row(name, f"{ratio:.1f} x as fast as {peer_name}", f"at least {target}", met, detail)


def one_trajectory(final, work):
    values = np.array([5.0, 0.7])
    exact, peer = final(values, 1e-11)[None], timed(lambda: final(values, 1e-6), 30)

    def solve(dt):
        return jpk.simulate(work.model, work.history, [0, work.t1], dt=dt, rtol=math.inf).ys[1:]

    allowed = error(peer.result[None], exact)
    dt = coarsest(STEPS, solve, exact, allowed)
    ours = timed(lambda: solve(dt), 30)
    detail = (
        f"{ours.best * 1e3:.2f} ms at dt {dt}, error {error(ours.result, exact):.0e}; peer "
        f"{peer.best * 1e3:.2f} ms, error {allowed:.0e}"
    )
    ratio = peer.best / ours.best
    return Row(
        "one trajectory", f"{ratio:.1f} x as fast as JiTCDDE", "at least 1", ratio >= 1, detail
    )


def chain_slopes(state, tau):
    N, P, Z, first, second = state
    uptake, grazing, rate = 5.9 * P * N / (N + 1), 7 * Z * P / (P + 1), 2 / tau
    losses = 0.017 * P + 0.17 * Z + 0.3 * grazing
    living = [rate * second - uptake, uptake - grazing - 0.017 * P, 0.7 * grazing - 0.17 * Z]
    return [*living, losses - rate * first, rate * (first - second)]


def chain_start(tau, total):
    pool = tau / 2 * (0.017 * 0.04 + 0.17 * 0.2 + 0.3 * 7 * 0.2 * 0.04 / 1.04)
    return [total - 0.24 - 2 * pool, 0.04, 0.2, pool, pool]


def gamma_chain(count):
    grid = {"tau": np.linspace(1, 8, 32), "N_T": np.linspace(0.8, 1.3, 64)}
    work = Work(jpk.models.ClosedNPZ(shape=2), grid, {"P": 0.04, "Z": 0.2}, 200)

    def with_scipy(values, rtol):
        slopes = lambda t, state: chain_slopes(state, values[0])  # noqa: E731
        method = "RK45" if rtol > 1e-9 else "DOP853"
        return solve_ivp(slopes, (0, 200), chain_start(*values), method, rtol=rtol, atol=1e-14).y[
            :3, -1
        ]

    @jax.jit
    @jax.vmap
    def with_diffrax(values):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, state, tau: jnp.array(chain_slopes(state, tau))),
            diffrax.Tsit5(), 0, 200, None, jnp.array(chain_start(*values)), values[0],
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-14),
        ).ys[0, :3]  # fmt: skip

    scipy, plain = looping_peer(with_scipy, work, count), timed(lambda: with_diffrax(work.points))
    vmapped = scipy._replace(
        seconds=plain.best, error=error(plain.result[scipy.sample], scipy.exact)
    )
    return [
        compare(f"ClosedNPZ chain, {how}", name, work, peer, target, option)
        for how, option in (("with dt", "dt"), ("through diffrax", "rtol"))
        for name, peer, target in (("SciPy", scipy, 50), ("vmap of diffrax", vmapped, 1))
    ]


def maturation(count):
    work = Work(Maturing(), DEVELOPMENT, (0.3, 0.3), 500)
    final = compiled_jitcdde(maturing_equations, work, lambda values: [values[0] * 0.55 / 0.3])
    return compare("Maturation", "JiTCDDE", work, looping_peer(final, work, count), 10)


def run(quick):
    warnings.simplefilter("ignore")
    count, models = 4 if quick else 200, jpk.models
    delays = {"tau1": np.linspace(1, 40, 64), "tau2": np.linspace(0.5, 2, 64)}
    flies = {"tau": np.linspace(2, 12, 16), "p": np.linspace(1, 4, 256)}
    cases = [
        ("reference grid", Work(models.DelayedLKE(), GRID, HISTORY, 500), lke_equations, 40),
        (
            "two delays",
            Work(models.NutrientPhytoplankton(), delays, (8, 12, 1), 500),
            nutrient_equations,
            20,
        ),
        ("a user's model", Work(Blowflies(), flies, (1.0,), 500), blowfly_equations, 20),
    ]
    rows = []
    for name, work, equations, target in cases[: 1 if quick else None]:
        final = compiled_jitcdde(equations, work)
        rows.append(compare(name, "JiTCDDE", work, looping_peer(final, work, count), target))
        if equations is lke_equations:
            rows.append(one_trajectory(final, work))
    return rows if quick else [*rows, maturation(count), *gamma_chain(count // 4)]
