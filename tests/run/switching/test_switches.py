"""Jumps of `rhs` in the state are located. Right values are closed forms, or SciPy's."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp

import jaxplankton as jpk

slow = pytest.mark.slow
SOLVERS = {"Tsit5": {}, "RK4": {"dt": 0.07}}


def value_and_slopes(model, history, t1, state=0, **options):
    def final(model):
        return jpk.simulate(model, history, [0, t1], **options).ys[-1, state]

    return jax.jit(jax.value_and_grad(final))(model)


@jax.custom_jvp
def step_with_no_slope(u):
    return jnp.where(u > 0, 1.0, 0.0)


step_with_no_slope.defjvp(lambda primals, tangents: (step_with_no_slope(*primals), 0 * tangents[0]))

# Each is 0 below the threshold, and 1 above it.
STEPS = [
    lambda x, c: jnp.where(x > c, 1.0, 0.0),
    lambda x, c: jnp.heaviside(x - c, 0.5),
    lambda x, c: jnp.argmax(jnp.array([c, x])),
    lambda x, c: jnp.argsort(jnp.array([x, c]))[0],
    lambda x, c: jnp.interp(x, jnp.array([c, 99.0]), jnp.ones(2), left=0.0),
    lambda x, c: jnp.searchsorted(jnp.array([c, 99.0]), x),
    lambda x, c: jnp.array([0.0, 1.0, 1.0])[(x / c).astype(int)],
    lambda x, c: lax.cond(x > 0, lambda: jnp.where(x > c, 1.0, 0.0), lambda: 0.0),
    lambda x, c: lax.fori_loop(0, 2, lambda i, sum: sum + 0.5 * (x > c), 0.0),
    lambda x, c: step_with_no_slope(x - c),
    lambda x, c: 1.0 * (x == jnp.array([x, c]).max()),
    lambda x, c: 1.0 * (jax.nn.relu(x - c) > 0),
]


class Clocked(jpk.Model):
    """x rises at the rate a. Each other state counts the time since x passed a threshold."""

    a: float = 1.1
    c: float = 1.0
    states = ("x", *(f"since_{i}" for i in range(len(STEPS))))

    def rhs(self, t, y, past):
        return (self.a, *(step(y[0], self.c + i / 50) for i, step in enumerate(STEPS)))


@slow
def test_every_way_to_write_a_jump_has_the_right_derivative():
    def final(c):
        return jpk.simulate(Clocked(c=c), [0.01] + [0] * len(STEPS), [0, 2], dt=0.07).ys[-1, 1:]

    values, slopes = jax.jit(lambda c: jax.jvp(final, (c,), (1.0,)))(1.0)
    np.testing.assert_allclose(values, 2 - (0.99 + np.arange(len(STEPS)) / 50) / 1.1, rtol=1e-10)
    np.testing.assert_allclose(slopes, -1 / 1.1, rtol=1e-9)


WINDOWS = [
    lambda u, width: jnp.where((u > 0) & (u < width), 1 / width, 0.0),
    lambda u, width: jnp.where(jnp.abs(u - 200) < width / 2, 1 / width, 0.0),
    lambda u, width: jnp.where((u + 50) % 1000 < width, 1 / width, 0.0) / 4,
    lambda u, width: jnp.maximum(0, 1 - jnp.abs(u - 400) / width) / width,
    lambda u, width: jnp.exp(-(((u - 600) / width) ** 2)) / width / math.sqrt(math.pi),
]


class Hatching(jpk.Model):
    """Eggs hatch within windows of degree-days, each of which leaves exp(-1) of them."""

    warmth: float = 10.0
    width: float = 0.5
    states = ("dd", *(f"eggs_{i}" for i in range(len(WINDOWS))))

    def rhs(self, t, y, past):
        rates = (window(y[0] - 370, self.width) for window in WINDOWS)
        return (self.warmth, *(-self.warmth * r * x for r, x in zip(rates, y[1:], strict=True)))


@slow
def test_no_window_of_degree_days_is_stepped_over():
    run = jpk.simulate(Hatching(), [0] + [1] * len(WINDOWS), [0, 365])
    np.testing.assert_allclose(run.ys[-1, 1:], math.exp(-1), rtol=1e-6)


class DelayedHatching(Hatching):
    def delays(self):
        return (jpk.Discrete(3.0),)


@slow
def test_the_chosen_step_resolves_a_window():
    run = jpk.simulate(DelayedHatching(), [0] + [1] * len(WINDOWS), [0, 365])
    assert abs(run.ys[-1, 1:] * math.e - 1).max() < max(10 * run.error, 1e-9) <= 1e-5


class Harvested(jpk.Model):
    """Grows at the rate 2 - t / 2 less a harvest above c, which holds it there for a while."""

    h: float = 1.5
    c: float = 1.0
    states = ("x", "catch")

    def rhs(self, t, y, past):
        growth = 2 - t / 2
        return (growth - jnp.where(y[0] > self.c, self.h, 0), self.h * (y[0] / self.c >= 1))


@slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_threshold_harvest_slides(solver):
    # Until the growth ends at t = 4, all that exceeds c is caught. Then x leaves c.
    catch, slopes = value_and_slopes(Harvested(), [0, 0], 5, 1, **SOLVERS[solver])
    np.testing.assert_allclose([catch, slopes.h, slopes.c], [3, 0, -1], atol=1e-7)


@slow
@pytest.mark.parametrize("options", [{}, {"dt": 0.05}], ids=["diffrax", "RK4"])
def test_each_member_of_a_sweep_has_its_own_switches(options):
    grid = {"c": [0.5, 1, 3, 5], "h": [1.5, 3.0]}
    found = jpk.sweep(Harvested(), grid, history=[0, 0], t1=5, stats="final", **options)
    assert abs(found.catch_final - np.maximum(4 - found.c, 0)).max() < 1e-6
    assert abs(found.x_final - (np.minimum(found.c, 4) - 0.25)).max() < 1e-6


class Relay(jpk.Model):
    """x' = -a sign(x(t - tau) - c). Its cycle is a zigzag with the period 4 tau."""

    a: float = 1.3
    c: float = 0.2
    tau: float = 0.9
    states = ("x", "integral")

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        return (-self.a * jnp.sign(past[0][0] - self.c), past[0][0])


def relay(a, c, tau):
    """x(5) from the history 1, where it falls to c at t = (1 - c) / a, and turns twice."""
    return c + a * ((1 - c) / a + 4 * tau - 5)


@slow
def test_a_switch_in_a_delayed_state():
    value, slopes = value_and_slopes(Relay(), [1, 0], 5, dt=0.07, max_delay=2)
    right = jax.value_and_grad(relay, (0, 1, 2))(1.3, 0.2, 0.9)
    np.testing.assert_allclose(value, right[0], rtol=1e-9)
    np.testing.assert_allclose([slopes.a, slopes.c, slopes.tau], right[1], atol=1e-8)


class Thinned(jpk.Model):
    """Delayed logistic growth, with a further mortality m above c."""

    m: float = 0.3
    c: float = 1.2
    tau: float = 1.9
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        return (y[0] * (1 - past[0][0] - jnp.where(y[0] > self.c, self.m, 0)),)


def thinned(m=0.3, c=1.2, tau=1.9, t1=12.0):
    """By the method of steps, where x may cross c, slide along it, and leave."""
    pieces = []

    def past(t):
        earlier = [solution for start, solution in pieces if start < t - tau]
        return earlier[-1](t - tau)[0] if earlier else 0.5

    t = 0.0
    x = 0.5
    side = -1
    while t < t1:
        events = {
            -1: [lambda t, x: c - x[0]],
            0: [lambda t, x: 1 - past(t), lambda t, x: m - 1 + past(t)],
            1: [lambda t, x: x[0] - c],
        }[side]
        for event in events:
            event.terminal = True
            event.direction = -1

        def rate(t, x, side=side):
            return abs(side) * x * (1 - past(t) - m * (side > 0))

        end = min([start + tau for start, _ in pieces if start + tau > t + 1e-9] + [t + tau, t1])
        tolerances = {"rtol": 1e-12, "atol": 1e-14, "max_step": 0.1}
        run = solve_ivp(
            rate, (t, end), [x], "DOP853", dense_output=True, events=events, **tolerances
        )
        pieces.append((t, run.sol))
        t = run.t[-1]
        x = run.y[0, -1]
        if run.status == 1 and side == 0:
            side = -1 if run.t_events[0].size else 1
        elif run.status == 1:
            side = 0 if 0 < 1 - past(t) < m else -side
    return x


@slow
def test_a_delay_propagates_a_switch_at_order_four():
    errors = [
        jpk.simulate(Thinned(m=0.6), [0.5], [0, 12], dt=dt, rtol=math.inf)["x"][-1] - thinned(0.6)
        for dt in (0.1, 0.0125)
    ]
    assert abs(errors[1]) < abs(errors[0]) / 8**3.5 < 1e-8


@slow
def test_derivatives_in_reverse_mode_with_a_delay():
    # A gradient in few numbers would be taken in forward mode.
    def from_history(values, history):
        def past(t):
            return (0.5 + jnp.sum(history),)

        return jpk.simulate(Thinned(*values), past, [0, 12], dt=0.02, max_delay=2)["x"][-1]

    point = np.array([0.6, 1.2, 1.9])
    slopes, _ = jax.jit(jax.grad(from_history, (0, 1)))(point, jnp.zeros(20))
    right = [(thinned(*point + d) - thinned(*point - d)) / 2e-5 for d in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(slopes, right, rtol=1e-5, atol=1e-6)


class Exhausted(jpk.Model):
    """A fixed catch until the stock is gone, and a root that has no value beyond its threshold."""

    states = ("x", "root")

    def rhs(self, t, y, past):
        x = y[0]
        return (x - jnp.where(x > 0, 2.0, 0), jnp.where(x > 0.5, jnp.sqrt(x - 0.5) * (2 - x), 0))


@slow
def test_a_stock_that_runs_out_stays_at_zero():
    run = jpk.simulate(Exhausted(), [1, 0], [0, 60])
    assert run["x"][-1] == 0
    assert run["root"][-1] == pytest.approx(2 / 3 * 0.5**1.5, rel=1e-6)


class TwoStocks(jpk.Model):
    """Each is held at its threshold. `spill` of the first catch joins the second stock."""

    spill: float = 0.0
    c: float = 1.0
    states = ("x", "y", "catch")

    def rhs(self, t, y, past):
        first = jnp.where(y[0] > self.c, 3.0, 0)
        second = jnp.where(y[1] > 0.5, 3.0, 0)
        return (1 - first, 1 - second + self.spill * first, first + second)


@slow
def test_sliding_along_two_surfaces_has_a_right_derivative_or_none():
    def catch(c, spill):
        return jpk.simulate(TwoStocks(spill, c), [0, 0, 0], [0, 3], dt=1e-3)["catch"][-1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(catch), (None, 0)))(1.0, jnp.arange(2.0))
    assert values[0] == pytest.approx(4.5, rel=1e-9)
    assert values[1] == pytest.approx(6.5, rel=1e-3)
    np.testing.assert_allclose(slopes, [-1, np.nan])


class Returning(Thinned):
    def rhs(self, t, y, past):
        return (1 - jnp.where(y[0] > 1, 2, 0) + jnp.where(past[0][0] > 1, 0.5, 0),)


@slow
def test_a_delayed_jump_at_the_threshold_that_holds_a_state_is_refused():
    with pytest.raises(jpk.JaxplanktonError, match="held at a threshold"):
        jpk.simulate(Returning(), [0.5], [0, 5])


class TwoSpeeds(jpk.Model):
    """A limit cycle whose phase runs at two speeds. The exponents are 0 and -1."""

    states = ("x", "y")

    def rhs(self, t, y, past):
        x, v = y
        speed = jnp.where(x > 0.3, 3.0, 1.0)
        pull = (1 - x * x - v * v) / 2
        return (pull * x - speed * v, pull * v + speed * x)


@slow
def test_lyapunov_exponents_across_a_jump():
    found = jpk.lyapunov(TwoSpeeds(), [1.0, 0.0], n=2, t1=1000, transient=20, dt=0.05)
    np.testing.assert_allclose(found.exponents, [0, -1], atol=2e-3)


class Developing(jpk.Model):
    """Development runs at 1 until the food falls to c, and then at a half."""

    c: float = 0.55
    states = ("food", "adults")

    def delays(self):
        def rate(t, y):
            return jnp.where(y[0] > self.c, 1.0, 0.5)

        return (jpk.Maturation(rate, lambda y: jnp.where(y[0] > 0.8, 1.0, 2.0)),)

    def rhs(self, t, y, past):
        return (-1 + 0 * y[0], past[0])


@slow
def test_a_rate_of_development_and_births_that_switch():
    # By t = 2.5 there has been a development of 1.25 + (1 - c) / 2. The first 1 lets out the births
    # of the history, and the rest those up to t = 0.45 + 0.05, which double at t = 0.2.
    adults, slopes = value_and_slopes(Developing(), [1, 0], 2.5, 1, dt=0.07, max_delay=4)
    np.testing.assert_allclose([adults, slopes.c], [1 + 0.2 + 2 * 0.3, 0], atol=1e-7)


@slow
def test_a_stiff_solver_locates_switches():
    run = jpk.simulate(Harvested(), [0, 0], [0, 5], solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(run.ys[-1], [0.75, 3], rtol=1e-7)


class Recruiting(jpk.Model):
    """Young are born while x is above c, and take one unit of time to grow up."""

    c: float = 1.37
    states = ("x",)

    def cohorts(self):
        return {"young": jpk.Cohort(lambda y: jnp.where(y[0] > self.c, 1.0, 0), 1.0)}

    def rhs(self, t, y, past):
        return (-1.0,)


@slow
def test_a_threshold_that_the_history_has_crossed():
    def young(c):
        return jpk.simulate(Recruiting(c), lambda t: (1 - t,), [0, 0.3, 1], dt=0.07)["young"]

    found = jax.jit(lambda c: jax.jvp(young, (c,), (1.0,)))(1.37)
    np.testing.assert_allclose(found, [[0.63, 0.33, 0], [-1, -1, 0]], atol=1e-9)


class Seasonal(jpk.Model):
    """A harvest holds x at 1 in three days out of four, and a pulse halves it twice."""

    states = ("x", "catch")

    def pulses(self):
        return (jpk.Pulse(lambda y: (y[0] / 2, y[1]), at=[2.0, 6.0]),)

    def rhs(self, t, y, past):
        harvest = jnp.where((y[0] > 1) & (t % 4 < 3), 3, 0)
        return (1 - harvest, harvest)


@slow
def test_pulses_and_seasons_end_sliding():
    np.testing.assert_allclose(jpk.simulate(Seasonal(), [0, 0], [0, 7.5]).ys[-1], [1.5, 5])


class Choosy(jpk.Model):
    """A grazer of constant number takes only the commoner prey, and so holds the two equal."""

    grazing: float = 2.0
    states = ("a", "b")

    def rhs(self, t, y, past):
        share = jnp.where(y[0] > y[1], 1.0, 0.0)
        return -self.grazing * share * y[0], -self.grazing * (1 - share) * y[1]


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.01])
def test_sliding_stays_on_its_surface_in_a_deep_trough(dt):
    """The product falls at the rate of grazing, so each prey is its square root."""

    def log_final(grazing):
        return jnp.log(jpk.simulate(Choosy(grazing), (3.0, 1.0), [0, 60], dt=dt).ys[-1])

    values, slopes = jax.jvp(log_final, (2.0,), (1.0,))
    np.testing.assert_allclose(values, [np.log(3) / 2 - 60] * 2, atol=1e-5)
    np.testing.assert_allclose(slopes, [-30, -30], rtol=1e-5)


@pytest.mark.slow
def test_a_jump_that_stalls_the_watching_solver_is_located():
    """The catch begins from nothing at the limit, so no step across that is accurate enough."""

    class Fishery(jpk.Model):
        states = ("stock", "catch")

        def rhs(self, t, y, past):
            harvest = jnp.where(y[0] > 0.6, 0.5, 0)
            return y[0] * (1 - y[0]) - harvest, harvest

    final = jpk.simulate(Fishery(), (0.1, 0), [0, 20]).ys[-1]
    np.testing.assert_allclose(final, [0.6, 0.24 * (20 - np.log(13.5))], rtol=1e-7)
