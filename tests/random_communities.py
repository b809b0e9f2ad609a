"""Stage-structured communities drawn at random, on which each analysis is checked against SciPy.

Where `random_models` varies the responses and the forcing, these vary the structure: a vector of
prey, juveniles as a state, variable delays, jumps in a state, and a global that is edited between
calls. `python -m tests.random_communities FIRST LAST` tries those seeds and counts the outcomes.
"""

import bisect
import itertools
import math
from functools import cached_property
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import jaxplankton as jpk
from tests.random_models import SEEDS_PER_STRUCTURE, count_outcomes, relative_error, verdicts

DELAYS = ("none", "discrete", "seasonal lag", "crowded lag", "maturation")
JUMPS = ("none", "refuge", "harvest", "choice", "window")
# Each structure is a kind of delay and a kind of jump. Every other one has a state for juveniles.
STRUCTURES = list(itertools.product(DELAYS, JUMPS))
PREY = 2
# Beyond this the oscillation about a threshold is so slight that SciPy loses its phase.
MAX_SWITCHES = 200
MAX_EVALUATIONS = 500_000

# The equations read this as a global, and one check edits it.
EDITED = SimpleNamespace(extra_loss=0.0)


def fullness(m, P):
    return P.sum() / (m.half + P.sum())


def lag(m, t, P, xp):
    if m.delay == "seasonal lag":
        return m.tau * (1 + 0.5 * xp.sin(t / m.tau / 3))
    return m.tau * (1 + 0.5 * fullness(m, P))


def development(m, P):
    return (0.2 + fullness(m, P)) / m.tau


def height(m, P, Z, D):
    """The function of the state that is positive where the jump is on."""
    return {
        "none": -1.0,
        "refuge": m.level * m.half - P.sum(),
        "harvest": Z - m.level * m.grazers,
        "choice": P[0] - P[1],
        "window": m.width - abs(D - m.middle),
    }[m.jump]


def flows(m, P, Z, on):
    """The rates of the prey, the births, and the net rate of the adults apart from maturation."""
    attack = m.attack
    loss = m.loss * (1 + EDITED.extra_loss)
    hatched = 0
    if m.jump == "choice":
        attack = attack * (1 + 0.5 * (2 * on - 1) * np.array([1, -1]))
    elif m.jump == "window":
        hatched = on * m.strength * m.loss * m.grazers
    elif m.jump != "none":
        loss = loss * (1 + on * m.strength)

    eaten = attack * P * Z / (m.half + P.sum())
    growth = m.r * P * (1 - (P + m.overlap * P[::-1]) / m.K)
    births = m.gain * (m.attack * P).sum() * Z / (m.half + P.sum())
    return growth - eaten, births, hatched - loss * Z


class Community(jpk.Model):
    """Two competing prey P, a grazer Z, and perhaps its juveniles J and the degree-days D."""

    delay: str
    jump: str
    has_juveniles: bool
    r: jax.Array
    K: float
    overlap: float
    attack: jax.Array
    half: float
    grazers: float
    gain: float
    loss: float
    mortality: float
    tau: float
    level: float
    strength: float
    warmth: float
    middle: float
    width: float

    @property
    def states(self):
        juveniles = ("J",) if self.has_juveniles else ()
        degree_days = ("D",) if self.jump == "window" else ()
        return (jpk.Vector("P", PREY), "Z", *juveniles, *degree_days)

    def births(self, y):
        return flows(self, y[0], y[1], 0)[1]

    def delays(self):
        if self.delay == "none":
            return ()
        if self.delay == "maturation":
            rate = lambda t, y: development(self, y[0])  # noqa: E731
            return (jpk.Maturation(rate, self.births, self.mortality),)
        if self.delay == "discrete":
            return (jpk.Discrete(self.tau, of=self.births),)
        return (jpk.Discrete(lambda t, y: lag(self, t, y[0], jnp), of=self.births),)

    def is_on(self, y):
        """Each jump is written as a user might, and with another operation."""
        P, Z = y[:2]
        if self.jump == "choice":
            return jnp.array([1.0, 0.0])[jnp.argmax(P)]
        if self.jump == "window":
            return (y[-1] > self.middle - self.width) & (y[-1] < self.middle + self.width)
        if self.jump == "refuge":
            return jnp.heaviside(height(self, P, Z, 0), 0)
        return jnp.where(height(self, P, Z, 0) > 0, 1, 0)

    def rhs(self, t, y, past):
        P, Z = y[:2]
        prey, births, adults = flows(self, P, Z, self.is_on(y))
        matured = past[0] if past else births
        if self.delay == "discrete":
            matured = matured * jnp.exp(-self.mortality * self.tau)
        rates = [prey, matured + adults]
        if self.has_juveniles:
            rates.append(births - matured - self.mortality * y[2])
        if self.jump == "window":
            rates.append(self.warmth * (1 + fullness(self, P)))
        return tuple(rates)


@eqx.filter_jit
def slope(model, start, t1, options):
    """Differentiate the logarithm of the final adults in a common factor of K, tau and level."""

    def final(x):
        names = ("K", "tau", "level", "middle")
        changed = model.replace(**{name: getattr(model, name) * jnp.exp(x) for name in names})
        return jnp.log(jpk.simulate(changed, start, jnp.array([0, t1]), **options)["Z"][-1])

    return jax.grad(final)(0.0)


class Reference:
    """The solution by SciPy: the method of steps, with events and Filippov's sliding motion.

    Its states are the logarithms of the prey and the adults, then the degree-days, and the time
    that maturation takes, for which tau' = 1 - rate(t) / rate(t - tau).
    """

    def __init__(self, m, history, t1):
        self.m = m
        self.history = history
        self.starts = []
        self.pieces = []
        self.switches = 0
        self.evaluations = itertools.count()
        t = 0.0
        x = np.append(history(0.0), [0.0, self.initial_delay()])
        side = float(self.height(x) > 0)
        while t < t1:
            t, x, side = self.advance(t, x, side, min(t + 0.4 * m.tau, t1))

    def initial_delay(self):
        def developed(tau):
            ages, weights = np.polynomial.legendre.leggauss(200)
            prey = (np.exp(self.history(-tau * (1 + age) / 2)[:PREY]) for age in ages)
            return tau / 2 * weights @ [development(self.m, P) for P in prey] - 1

        if self.m.delay != "maturation":
            return 0.0
        return brentq(developed, 0.8 * self.m.tau, 5.1 * self.m.tau, xtol=1e-300, rtol=1e-14)

    def at(self, t):
        if t <= 0 or not self.pieces:
            return self.history(min(t, 0.0))
        return self.pieces[bisect.bisect(self.starts, t) - 1](t)

    def __call__(self, ts):
        """The prey and the adults at these times."""
        return np.exp([self.at(t)[: PREY + 1] for t in ts])

    def height(self, x):
        return height(self.m, np.exp(x[:PREY]), np.exp(x[PREY]), x[PREY + 1])

    @np.errstate(all="ignore")  # in a step that will be rejected
    def rates(self, t, x, on):
        if next(self.evaluations) > MAX_EVALUATIONS:
            raise TimeoutError("SciPy's steps have all but vanished.")
        m = self.m
        P = np.exp(x[:PREY])
        Z = np.exp(x[PREY])
        prey, matured, adults = flows(m, P, Z, on)
        delay_rate = 0.0
        if m.delay != "none":
            delay = {"discrete": m.tau, "maturation": x[-1]}.get(m.delay) or lag(m, t, P, np)
            then = np.exp(self.at(t - delay)[: PREY + 1])
            matured = flows(m, then[:PREY], then[PREY], 0)[1]
            if m.delay in ("discrete", "maturation"):
                matured *= np.exp(-m.mortality * delay)
            if m.delay == "maturation":
                ratio = development(m, P) / development(m, then[:PREY])
                matured *= ratio
                delay_rate = 1 - ratio
        warming = m.warmth * (1 + fullness(m, P))
        return np.array([*(prey / P), (matured + adults) / Z, warming, delay_rate])

    def climb(self, t, x, on):
        """The rate at which the height changes, for the jumps along which a run can slide."""
        rates = self.rates(t, x, on)  # of the logarithms, which keeps troughs on the surface
        return rates[PREY] if self.m.jump == "harvest" else rates[0] - rates[1]

    def sliding_rates(self, t, x):
        below = self.climb(t, x, 0)
        return self.rates(t, x, below / (below - self.climb(t, x, 1)))

    def advance(self, t, x, side, until):
        """Integrate on one side of the jump, or along it if `side` is None, up to any event."""
        if side is None:
            rates = self.sliding_rates
            events = [lambda t, x: self.climb(t, x, 0), lambda t, x: -self.climb(t, x, 1)]
        else:
            rates = lambda t, x: self.rates(t, x, side)  # noqa: E731
            events = [lambda t, x: (2 * side - 1) * self.height(x)]
        for event in events:
            event.terminal = True
            event.direction = -1

        m = self.m
        # SciPy underrates its error at the corners that a switch leaves in the past.
        longest = (0.02 if m.jump == "choice" and m.delay != "none" else 0.2) / m.r.max()
        if m.jump == "window":
            longest = min(longest, 0.2 * m.width / m.warmth)
        options = {"rtol": 1e-12, "atol": [1e-12] * (PREY + 2) + [1e-12 * m.tau]}
        # SciPy would miss a return to the surface within its first step from there.
        options["first_step"] = 1e-6 * (until - t)
        if len(self.starts) > 1:
            longest = min(longest, (t - self.starts[-2]) / 4 + 1e-3 * m.tau)
        piece = solve_ivp(
            rates,
            (t, until),
            x,
            "DOP853",
            dense_output=True,
            events=events,
            max_step=longest,
            **options,
        )
        self.starts.append(t)
        self.pieces.append(piece.sol)
        self.switches += piece.status
        if self.switches > MAX_SWITCHES:
            raise TimeoutError("The switches accumulate.")

        t = piece.t[-1]
        x = piece.y[:, -1]
        if piece.status == 0:
            return t, x, side
        if side is None:
            return t, x, float(len(piece.t_events[1]) > 0)
        slides = m.jump in ("harvest", "choice") and self.climb(t, x, 0) > 0 > self.climb(t, x, 1)
        return t, x, None if slides else 1 - side


class CommunityDraw:
    """One random community with its start and times, and a check of each analysis on it."""

    def __init__(self, seed):
        number = seed // SEEDS_PER_STRUCTURE
        delay, jump = STRUCTURES[number * 7 % len(STRUCTURES)]
        random = np.random.default_rng(seed)

        def between(low, high, size=None):
            return np.exp(random.uniform(np.log(low), np.log(high), size))

        # The units of the two densities and of time.
        food = between(1e-6, 1e6)
        grazers = between(1e-6, 1e6)
        day = between(1e-1, 1e2)
        days = between(30, 120)
        self.values = SimpleNamespace(
            delay=delay,
            jump=jump,
            has_juveniles=delay in ("discrete", "maturation") and number % 2 == 0,
            r=between(0.4, 1.5, PREY) / day,
            K=between(0.7, 5) * food,
            overlap=between(0.1, 0.9),
            attack=between(0.6, 1.6, PREY) * food / grazers / day,
            half=food,
            grazers=grazers,
            gain=between(0.3, 0.8) * grazers / food,
            loss=between(0.05, 0.25) / day,
            mortality=between(0.005, 0.08) / day,
            tau=between(0.5, 5) * day,
            level=between(0.3, 1.5),
            strength=between(0.5, 5),
            warmth=1 / day,
            middle=between(0.2, 0.9) * days,
            width=between(0.1, 3),
        )
        self.model = Community(**vars(self.values))
        self.densities = np.append(food * between(0.1, 2, PREY), grazers * between(0.1, 1))
        self.ts = np.linspace(0, days * day, 101)

        # So many juveniles that they stay positive, whatever matures.
        others = {"J": 100 * grazers, "D": 0.0}
        self.start = {"P": self.densities[:PREY], "Z": self.densities[PREY]}
        self.start |= {name: x for name, x in others.items() if name in self.model.states}

    def solved(self, **changes):
        m = SimpleNamespace(**vars(self.values) | changes)
        return Reference(m, lambda t: np.log(self.densities), self.ts[-1])

    @cached_property
    def path(self):
        return self.solved()

    @cached_property
    def run(self):
        return jpk.simulate(self.model, self.start, self.ts)

    # Each check gives its error in units of the stated one, or None where it does not apply.

    def _path_error(self, path, run):
        return relative_error(run.ys[:, : PREY + 1], path(self.ts)) / max(run.error, 1e-8)

    def simulate(self):
        return self._path_error(self.path, self.run)

    def edit(self):
        """The same call is made again, after a global that the equations read has changed."""
        EDITED.extra_loss = 0.25
        try:
            return self._path_error(self.solved(), jpk.simulate(self.model, self.start, self.ts))
        finally:
            EDITED.extra_loss = 0.0

    def sweep(self):
        t1 = self.ts[-1]
        options = {"history": self.start, "t1": t1, "transient": 0, "stats": ("max", "final")}
        computed = jpk.sweep(self.model, {"K": [self.values.K]}, **options)
        adults = self.path(np.union1d(np.linspace(0, t1, 6000), self.path.starts))[:, PREY]
        found = [computed.Z_max.item(), computed.Z_final.item()]
        if computed.status.item():
            raise jpk.JaxplanktonError(f"The member has the status {computed.status.item()}.")
        cycles = np.sum(np.diff(np.sign(np.diff(adults[::20]))) < 0)
        return relative_error(found, np.array([adults.max(), adults[-1]])) / (1e-4 * max(cycles, 1))

    def derivative(self):
        """A derivative states no error, so a hundred times that of the path is allowed."""
        m = self.values
        options = {}
        if self.run.dt:
            options = {"dt": np.asarray(max(self.run.dt, m.tau / 600)), "max_steps": 2**22}
        computed = slope(self.model, self.start, self.ts[-1], options)
        if np.isnan(computed):
            raise jpk.JaxplanktonError("The derivative is NaN.")

        def final(factor):
            changes = {name: getattr(m, name) * factor for name in ("K", "tau", "level", "middle")}
            return np.log(self.solved(**changes)(self.ts[-1:])[0, PREY])

        expected = (final(np.exp(1e-5)) - final(np.exp(-1e-5))) / 2e-5
        return abs(computed - expected) / (1 + abs(expected)) / 1e-4

    def _imbalance(self, y, **changes):
        """The largest rate per head at a steady state, as a share of the prey's growth rate."""
        m = SimpleNamespace(**vars(self.values) | changes)
        P = np.asarray(y[:PREY])
        Z = float(y[PREY])
        prey, births, adults = flows(m, P, Z, 0)
        delay = {"discrete": m.tau, "maturation": 1 / development(m, P)}.get(m.delay, 0)
        rates = np.append(prey, births * np.exp(-m.mortality * delay) + adults)
        return np.max(np.abs(rates) / np.maximum(np.append(P, Z), 1e-300)) / m.r.max()

    def _grows(self, y, **changes):
        """Whether SciPy's run from near a steady state leaves it; None if too slow to tell."""
        m = SimpleNamespace(**vars(self.values) | changes)
        rest = np.asarray(y[: PREY + 1])
        sizes = np.append([m.half] * PREY, m.grazers)
        start = rest * (1 + 1e-4 * np.array([1, -0.7, 0.4])) + 1e-8 * sizes * (rest == 0)
        ts = np.linspace(0, 300 / m.r.min(), 600)
        path = Reference(m, lambda t: np.log(start), ts[-1])(ts)
        scales = np.where(rest > 0, rest, 1e-4 * sizes)
        distances = (np.abs(path - rest) / scales).max(1).reshape(3, -1).max(1)
        if distances[2] > 1e-2 or distances[2] > 3 * distances[1] > 1e-8:
            return True
        return False if distances[2] < max(distances[1] / 3, 1e-9) else None

    def diagram(self):
        """Each point is a steady state, and SciPy agrees on stability in mid-range of a branch."""
        K = self.values.K
        diagram = jpk.bifurcations(self.model, "K", (K / 4, 3 * K))
        errors = [self._imbalance(point.y, K=point.value) / 1e-9 for point in diagram.points]
        errors += [math.inf for point in diagram.points if min(point.y) < 0]
        for branch in diagram.branches[:2]:
            node = len(branch.values) // 2
            grows = self._grows(branch.y[node], K=float(branch.values[node]))
            errors.append(math.inf if grows not in (None, branch.unstable[node] > 0) else 0)
        return max(errors)

    def orbit(self):
        """SciPy goes once round the cycle, from the cycle's own past."""
        settled = jpk.simulate(self.model, self.start, np.linspace(0, 20 * self.ts[-1], 12_000))
        late = np.log(np.asarray(settled.ys)[-4500:, : PREY + 1] + 1e-300).reshape(3, -1, PREY + 1)
        swings = np.ptp(late, axis=1)
        if swings.min() < 0.01 or (np.ptp(swings, axis=0) > 0.01 * swings.min(0)).any():
            return None

        cycle = jpk.orbit(self.model, settled)
        period = float(cycle.period)
        ts = np.linspace(0, period, 20_001)
        logs = np.log(np.asarray(cycle.at(np.append(ts[:-1], 0)))[:, : PREY + 1] + 1e-300)
        past = CubicSpline(ts, logs, bc_type="periodic")
        ys = Reference(self.values, past, period)(ts[::50])
        ranges = np.ptp(ys, axis=0) + 1e-200  # A prey may have been excluded.
        return (np.abs(ys - np.exp(logs[::50])) / ranges).max() / max(cycle.error, 1e-7)

    def outcomes(self, with_all=False):
        """Run each check that applies. `with_all` adds the one that compiles for each draw."""
        checks = ["simulate", "sweep", "derivative"]
        if self.values.delay != "seasonal lag":
            # A cycle that crosses a jump is refused, and a long run about a refuge may chatter.
            checks += {"none": ["diagram", "orbit"], "harvest": ["orbit"]}.get(self.values.jump, [])
        return verdicts(self, [*checks, "edit"] if with_all else checks)


if __name__ == "__main__":
    count_outcomes(CommunityDraw)
