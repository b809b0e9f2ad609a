"""Plankton models drawn at random, on which each analysis is checked against SciPy and the others.

The rule: an answer is within ten times its stated error, or there was a warning. For a long study,
`python -m tests.random_models FIRST LAST` tries those seeds and counts the outcomes.
"""

import bisect
import collections
import itertools
import math
import sys
import warnings
from functools import cached_property
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_simpson, simpson, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import jaxplankton as jpk

# Consecutive seeds draw one structure of model, and so share their compilation.
SEEDS_PER_STRUCTURE = 12
# Each structure is a forcing, a kind of delay and the index of a functional response.
STRUCTURES = list(
    itertools.product(("steady", "seasons", "pulses"), ("none", "discrete", "gamma"), range(4))
)


def power(m):
    """The exponent with which the intake grows where food is scarce."""
    return {"holling3": 2, "hill": m.n}.get(m.response, 1)


def intake(m, food, xp):
    """The intake of one grazer.

    NumPy is given Ivlev's response without cancellation, and the library its textbook form.
    """
    x = food / m.half
    if m.response == "ivlev":
        return m.top * (-np.expm1(-x) if xp is np else 1 - xp.exp(-x))
    x = x ** power(m)
    return m.top * x / (1 + x)


def growth(m, t, xp):
    season = m.amplitude * xp.sin(2 * np.pi * t / m.year) if m.forcing != "steady" else 0
    return m.r * (1 + season)


def harvest(m, t, xp):
    return (
        xp.where((t - m.at) % m.every < m.width, m.effort / m.width, 0)
        if m.forcing == "pulses"
        else 0
    )


class Drawn(jpk.Model):
    """Logistic prey P and a grazer Z, with a choice of forcing, delay and functional response."""

    forcing: str
    delay: str
    response: str
    r: float
    K: float
    top: float
    half: float
    n: float
    gain: float
    loss: float
    closure: float
    tau: float
    amplitude: float
    year: float
    at: float
    every: float
    width: float
    effort: float
    states = ("P", "Z")

    def eaten(self, y):
        return intake(self, y[0], jnp) * y[1]

    def delays(self):
        kernel = {"discrete": jpk.Discrete, "gamma": lambda x, of: jpk.Gamma(x, 2, of=of)}
        return (kernel[self.delay](self.tau, of=self.eaten),) if self.delay in kernel else ()

    def rhs(self, t, y, past):
        P, Z = y
        eaten = self.eaten(y)
        net = growth(self, t, jnp) - self.r * P / self.K - harvest(self, t, jnp)
        born = self.gain * (past[0] if past else eaten)
        return (net * P - eaten, born - self.loss * Z - self.closure * Z**2)


@eqx.filter_jit
def slopes(model, start, t1, options):
    """Differentiate the logarithm of the final state in a common factor of K, tau and at."""

    def final(values):
        changed = model.replace(**{k: getattr(model, k) * jnp.exp(x) for k, x in values.items()})
        return jnp.log(jpk.simulate(changed, start, jnp.array([0, t1]), **options).ys[-1])

    return jax.jacfwd(lambda x: final({"K": x, "tau": x, "at": x}))(0.0)


class Draw:
    """One random model with its start and times, and a check of each analysis on it."""

    def __init__(self, seed):
        forcing, delay, response = STRUCTURES[seed // SEEDS_PER_STRUCTURE * 17 % len(STRUCTURES)]
        random = np.random.default_rng(seed)

        def between(low, high):
            return float(np.exp(random.uniform(np.log(low), np.log(high))))

        # The units of the two densities and of time.
        food = between(1e-9, 1e9)
        grazers = between(1e-9, 1e9)
        day = between(1e-2, 1e3)
        self.values = SimpleNamespace(
            forcing=forcing,
            delay=delay,
            response=("holling2", "holling3", "ivlev", "hill")[response],
            r=between(0.3, 2) / day,
            K=between(0.5, 12) * food,
            top=between(0.5, 2) * food / grazers / day,
            half=food,
            n=between(1, 4),
            gain=between(0.2, 0.8) * grazers / food,
            loss=between(0.03, 0.3) / day,
            closure=between(1e-3, 0.3) * random.integers(2) / grazers / day,
            tau=between(0.05, 8) * day,
            amplitude=between(0.2, 6),
            year=between(5, 200) * day,
            at=between(1, 20) * day,
            every=between(7, 60) * day,
            width=between(1e-4, 2) * day,
            effort=between(0.1, 8),
        )
        self.model = Drawn(**vars(self.values))
        self.sizes = np.array([food, grazers])
        self.start = self.sizes * [between(0.05, 2), between(0.05, 2)]
        self.ts = np.linspace(0, between(30, 300) * day, 201)

    def solved(self, t1=None, log_history=None, **changes):
        """Solve by the method of steps, in logarithms; return the states as a function of times."""
        m = SimpleNamespace(**vars(self.values) | changes)
        t1 = t1 or self.ts[-1]
        log_history = log_history or (lambda t: np.log(self.start))
        onsets = np.arange(m.at % m.every - m.every, t1, m.every) if m.forcing == "pulses" else []
        breakpoints = np.concatenate([[0], onsets, np.add(onsets, m.width)])
        if m.delay == "discrete":
            propagated = (breakpoints[breakpoints >= 0, None] + m.tau * np.arange(4)).ravel()
            breakpoints = np.append(propagated, np.arange(0, t1, m.tau))
        breakpoints = np.unique(np.clip([*breakpoints, t1], 0, t1))
        pieces = []

        def log_eaten(x):
            # Every response is a power of scarce food.
            scarcity = min(x[0] - math.log(m.half) + 50, 0)
            return np.log(intake(m, np.exp(x[0] - scarcity), np)) + power(m) * scarcity + x[1]

        def at(t):
            if t <= 0 or not pieces:
                return log_history(t)
            return pieces[min(bisect.bisect(breakpoints, t), len(pieces)) - 1](t)

        @np.errstate(all="ignore")  # in a step that will be rejected
        def rates(t, x, taken):
            now = log_eaten(x)
            P = np.exp(x[0])
            if m.delay == "discrete":
                then = log_eaten(at(t - m.tau))
            else:
                then = x[3] if x.size > 2 else now  # the last pool of a gamma delay's chain
            prey = growth(m, t, np) - m.r * P / m.K - taken - np.exp(now - x[0])
            grazer = m.gain * np.exp(then - x[1]) - m.loss - m.closure * np.exp(x[1])
            pools = 2 / m.tau * np.expm1(np.append(now, x[2:-1]) - x[2:])
            return [prey, grazer, *pools]

        x = log_history(0)
        if m.delay == "gamma":
            ages = np.linspace(0, 60, 6001)  # in units of a pool's mean
            fed = np.exp([log_eaten(log_history(-age * m.tau / 2)) for age in ages]) * np.exp(-ages)
            x = np.append(x, np.log([simpson(fed, x=ages), simpson(fed * ages, x=ages)]))
        for a, b in itertools.pairwise(breakpoints):
            options = {"rtol": 1e-13, "atol": 1e-12, "args": (harvest(m, (a + b) / 2, np),)}
            options |= {"first_step": (b - a) / 1e4, "max_step": 0.5 / m.r}
            piece = solve_ivp(rates, (a, b), x, "DOP853", dense_output=True, **options)
            x = piece.y[:, -1]
            pieces.append(piece.sol)
        self.breakpoints = breakpoints
        return lambda ts: np.exp([at(t)[:2] for t in ts])

    @cached_property
    def path(self):
        return self.solved()

    @cached_property
    def run(self):
        return jpk.simulate(self.model, self.start, self.ts)

    # Each check gives its error in units of the stated one, or None where it does not apply.

    def simulate(self):
        return relative_error(self.run.ys, self.path(self.ts)) / max(self.run.error, 1e-9)

    def sweep(self):
        t1 = self.ts[-1]
        stats = ("min", "max", "final")
        options = {"history": self.start, "t1": t1, "transient": 0, "stats": stats}
        computed = jpk.sweep(self.model, {"K": [self.values.K]}, **options)
        ys = self.path(np.union1d(np.linspace(0, t1, 12_000), self.path and self.breakpoints))
        expected = dict(zip(stats, (ys.min(0), ys.max(0), ys[-1]), strict=True))
        worst = max(
            relative_error([computed[f"{x}_{k}"].item() for x in "PZ"], expected[k]) for k in stats
        )
        cycles = np.sum(np.diff(np.sign(np.diff(ys[:, 0]))) < 0)
        return worst / (1e-4 * max(cycles, 1))

    def derivative(self):
        """A derivative states no error, so a hundred times that of the path is allowed."""
        options = {"dt": np.asarray(self.run.dt), "max_steps": 2**22} if self.run.dt else {}
        if self.run.dt and self.values.tau / self.run.dt > 3000:
            options["dt"] = np.asarray(self.values.tau / 3000)
        computed = slopes(self.model, self.start, self.ts[-1], options)

        def final(factor):
            changes = {name: getattr(self.values, name) * factor for name in ("K", "tau", "at")}
            return np.log(self.solved(**changes)(self.ts[-1:])[0])

        expected = (final(np.exp(1e-6)) - final(np.exp(-1e-6))) / 2e-6
        return np.abs(computed - expected).max() / (1 + np.abs(expected).max()) / 1e-4

    def poincare(self):
        """A section states no error, so 1e-5 of the run is allowed in the times of crossing."""
        ts = np.union1d(np.linspace(0, self.ts[-1], 12_000), self.path and self.breakpoints)
        logs = np.log(self.path(ts)[:, 0] + 1e-250)
        if np.ptp(logs) < 0.01:
            return None
        level = np.exp(max(0.6 * logs.max() + 0.4 * logs.min(), logs.max() - 200))
        (changes,) = np.nonzero(np.diff(logs > np.log(level)))
        expected = [
            brentq(lambda t: self.path([t])[0, 0] / level - 1, *ts[i : i + 2]) for i in changes
        ]
        computed = jpk.poincare(self.model, self.start, {"P": level}, t1=ts[-1], direction=0).ts
        return (
            np.abs(computed - np.array(expected)).max() / ts[-1] / 1e-5
            if len(computed) == len(expected)
            else math.inf
        )

    @cached_property
    def settled(self):
        return jpk.simulate(self.model, self.start, np.linspace(0, 30 * self.ts[-1], 30_000))

    @cached_property
    def cycle(self):
        """The periodic orbit on which the long run ends, or None if it ends on none."""
        late = np.log(np.asarray(self.settled["P"])[-9000:].reshape(3, -1) + 1e-300)
        swings = np.ptp(late, axis=1)
        repeats = swings.min() > 0.01 and np.ptp(swings) < 0.01 * swings.min() and late.min() > -300
        return jpk.orbit(self.model, self.settled) if repeats else None

    def orbit(self):
        """SciPy goes once round the cycle, from the cycle's own past."""
        cycle = self.cycle
        if cycle is None:
            return None
        ts = np.linspace(0, float(cycle.period), 20_001)
        logs = np.log(cycle.at(np.append(ts[:-1], 0)))
        ys = self.solved(ts[-1], CubicSpline(ts, logs, bc_type="periodic"))(ts[::50])
        return (np.abs(ys - np.exp(logs[::50])) / np.ptp(ys, axis=0)).max() / max(cycle.error, 1e-7)

    def lyapunov(self):
        m = self.values
        t1 = self.ts[-1]
        if m.delay != "discrete":
            return self._sum_of_exponents()
        if m.forcing != "steady":
            return None
        end = np.asarray(self.settled.ys[-1])
        expected = 0.0  # on a cycle
        resting = [y for y in self.steady_states() if np.allclose(end, y, 1e-6, 1e-12 * self.sizes)]
        if resting:
            expected = jpk.spectrum(self.model, resting[0]).roots[0].real
        elif self.cycle is None:
            return None
        computed = jpk.lyapunov(self.model, self.start, t1=30 * t1, transient=20 * t1)
        return abs(computed.exponents[0] - expected) / max(
            computed.errors[0], 1e-4 * abs(expected), 1e-4 / t1
        )

    def _sum_of_exponents(self):
        """By Liouville's formula, volumes grow at the trace of the Jacobian."""
        m = self.values
        t1 = self.ts[-1]
        chain = m.delay == "gamma"
        computed = jpk.lyapunov(self.model, self.start, t1=t1, transient=t1 / 8, n=2 + 2 * chain)
        ts = np.linspace(0, 1.01 * t1, 30_001)
        P, Z = np.maximum(self.solved(ts[-1])(ts).T, 1e-250)
        f = intake(m, P, np)
        df = intake(m, P * (1 + 1e-20j), np).imag / (1e-20 * P)  # by a complex step
        # The prey's own rate, with its pulses, enters as log P.
        trace = (f / P - df) * Z - m.r * P / m.K - m.loss - 2 * m.closure * Z
        trace += -4 / m.tau if chain else m.gain * f
        times = np.append(2 * computed.ts[0] - computed.ts[1], computed.ts)
        volume = np.interp(times, ts, cumulative_simpson(trace, x=ts, initial=0) + np.log(P))
        if P.min() <= 1e-250:
            return None
        expected = np.polyfit(times, volume, 1)[0]
        return abs(computed.exponents.sum() - expected) / (1e-3 * (np.abs(trace).mean() + m.r))

    def fit(self):
        """A fit must beat the true values, and match SciPy's curve to a tenth of the noise."""
        ts = self.ts[:81:2]
        noise = 0.05
        free = ("r", "K", "loss")
        exact = self.path(ts)
        if exact.min() < 1e-250:
            return None
        errors = np.random.default_rng(0).normal(0, noise, exact.shape)
        series = jpk.Series(ts, dict(zip("PZ", (exact * np.exp(errors)).T, strict=True)))
        options = {"free": free, "history": self.start, "starts": 4, "noise": "shared"}
        computed = jpk.fit(self.model, series, **options)
        expected = self.solved(ts[-1], **{name: float(computed.values[name]) for name in free})(ts)
        beaten = np.sum((np.log(exact / expected) + errors) ** 2) > 1.001 * np.sum(errors**2)
        return (
            math.inf
            if beaten
            else relative_error(computed.predict(ts).ys, expected) / (noise / 100)
        )

    def steady_states(self):
        m = self.values

        def grazers(P):
            return m.r * P * (1 - P / m.K) / intake(m, P, np)

        def balance(P):
            return m.gain * intake(m, P, np) - m.loss - m.closure * grazers(P)

        grid = m.K * np.geomspace(1e-8, 1, 4000)
        changes = np.flatnonzero(np.diff(np.sign(balance(grid))))
        inner = [brentq(balance, *grid[i : i + 2], xtol=1e-300, rtol=1e-14) for i in changes]
        return np.array([[0, 0], [m.K, 0], *([P, grazers(P)] for P in inner)])

    def characteristic(self, y, s, **changes):
        """Evaluate |det Delta(s)| at the equilibrium y, relative to the size of its terms."""
        m = SimpleNamespace(**vars(self.values) | changes)
        P, Z = y
        f = intake(m, P, np)
        df = intake(m, P * (1 + 1e-20j), np).imag / (1e-20 * P)  # by a complex step
        kernel = {"none": 1, "discrete": np.exp(-s * m.tau), "gamma": (1 + s * m.tau / 2) ** -2}
        born = m.gain * kernel[m.delay]
        prey = np.array([s, -m.r, 2 * m.r * P / m.K, df * Z])
        grazer = np.array([s, -born * f, m.loss, 2 * m.closure * Z])
        terms = np.append(np.outer(prey, grazer), f * born * df * Z)
        return abs(terms.sum()) / abs(terms).sum()

    def equilibria(self):
        computed = jpk.equilibria(self.model)
        expected = self.steady_states()
        if len(computed) != len(expected):
            return math.inf
        roots = [
            (y, s) for y in expected[2:] for s in np.asarray(jpk.spectrum(self.model, y).roots)
        ]
        moved = np.abs([x.y for x in computed] - expected) / (expected + 1e-3 * self.sizes)
        return max([moved.max(), *(self.characteristic(*x) for x in roots)]) / 1e-9

    def thresholds(self):
        K = self.values.K
        errors = [0.0]
        for point in jpk.bifurcations(self.model, "K", (K / 8, 4 * K)).points:
            errors.append(self.characteristic(point.y, 1j * point.omega, K=point.value))
            errors.append(relative_error(jpk.threshold(self.model, point), point.value))
        return max(errors) / 1e-9

    def outcomes(self, with_all=False):
        """Run each check that applies. `with_all` adds the fit, which takes longest."""
        checks = ["simulate", "sweep", "derivative", "poincare", "lyapunov"]
        checks += ["equilibria", "thresholds", "orbit"] if self.values.forcing == "steady" else []
        return verdicts(self, [*checks, "fit"] if with_all else checks)


def verdicts(draw, checks):
    """Run these checks of a draw, and yield the name, the verdict and the error or the refusal."""
    chaotic = False
    for name in checks:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", jpk.JaxplanktonWarning)
            try:
                error = getattr(draw, name)()
            except jpk.JaxplanktonError as refusal:
                yield name, "refused", str(refusal)
                continue
            except TimeoutError as cause:
                yield name, "without a reference", str(cause)
                return
        if error is None:
            continue
        warned = any(x.category is jpk.JaxplanktonWarning for x in said)
        chaotic |= warned and name == "simulate"
        warned |= chaotic and name in ("derivative", "poincare", "lyapunov", "fit")
        yield name, "right" if error <= 10 else "warned" if warned else "wrong", error


def relative_error(computed, expected):
    return float(np.max(np.abs((np.asarray(computed) + 1e-300) / (expected + 1e-300) - 1)))


def count_outcomes(make_draw):
    """Try the range of seeds that the command line names; print each outcome, and the counts."""
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        if seed % SEEDS_PER_STRUCTURE == 0:
            jax.clear_caches()
        for name, outcome, detail in make_draw(seed).outcomes(with_all=seed % 4 == 0):
            counts[name, outcome] += 1
            print(f"seed {seed}: {name} {outcome}: {detail}", flush=True)
    print(*(f"{name} {outcome}: {n}" for (name, outcome), n in sorted(counts.items())), sep="\n")


if __name__ == "__main__":
    count_outcomes(Draw)
