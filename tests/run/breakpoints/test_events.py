"""No pulse, window or switch in time is stepped over. Right values are closed forms."""

import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import gammainc

import jaxplankton as jpk
from tests.user_models import LinearDelay

slow = pytest.mark.slow
WIDTH = 1e-3
SOLVERS = {"Tsit5": {}, "RK4": {"dt": 0.05}, "Kvaerno5": {"solver": diffrax.Kvaerno5()}}
OUTSIDE = jpk.Driver([-9, 0, WIDTH, 20], [0, 1 / WIDTH, 0, 0], "step")


def window(u):
    return jnp.where((u > 0) & (u < WIDTH), 1 / WIDTH, 0.0)


# Each has an integral of 1 over 0 < t < 9, wherever in (3, 5) it is placed.
PULSES = {
    "where": lambda t, at: window(t - at),
    "mod": lambda t, at: window((t - at) % 3) / 3,
    "array": lambda t, at: window(t - at - jnp.array([0.0, 1.0, 1.0, 2.5])).mean(),
    "gaussian": lambda t, at: jnp.exp(-(((t - at) / WIDTH) ** 2)) / WIDTH / math.sqrt(math.pi),
    "tent": lambda t, at: jnp.maximum(0, 1 - jnp.abs(t - at) / WIDTH) / WIDTH,
    "driver": lambda t, at: OUTSIDE(t - at),
    "cond": lambda t, at: jax.lax.cond(jnp.abs(t - at) < WIDTH, lambda: 0.5 / WIDTH, lambda: 0.0),
}


class Harvest(jpk.Model):
    """Rests until the pulses, which leave exp(-effort)."""

    effort: float = math.log(10)
    at: float = 4.0
    pulse: str = "where"
    states = ("x",)

    def rhs(self, t, y, past):
        return (-self.effort * PULSES[self.pulse](t, self.at) * y[0],)


class Regrowth(Harvest):
    def delays(self):
        return (jpk.Discrete(1.5),)

    def rhs(self, t, y, past):
        return (0.5 * y[0] * (1 - past[0][0]) + super().rhs(t, y, past)[0],)


@pytest.mark.parametrize("pulse", ["where", *(pytest.param(x, marks=slow) for x in [*PULSES][1:])])
def test_a_brief_pulse_is_felt_from_rest(pulse):
    run = jpk.simulate(Harvest(pulse=pulse), [1.0], [0, 9])
    assert run["x"][-1] == pytest.approx(0.1, rel=1e-6)


@slow
@pytest.mark.parametrize("pulse", ["where", "gaussian", "driver"])
def test_the_chosen_step_resolves_a_pulse(pulse):
    run = jpk.simulate(Regrowth(pulse=pulse), [1.0], [0, 5, 20])
    assert abs(run["x"][1] / 0.1 - 1) < max(10 * run.error, 1e-9) <= 1e-5


class Stopping(jpk.Model):
    stop: float = 2.0
    states = ("y",)

    def rhs(self, t, y, past):
        return (-jnp.where(t < self.stop, 0.35, 0.0) * y[0],)


@slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_derivatives_in_the_time_of_a_switch(solver):
    def final(stop):
        return jpk.simulate(Stopping(stop), [1.0], [0, 5], **SOLVERS[solver])["y"][-1]

    assert jax.grad(final)(2.0) == pytest.approx(-0.35 * math.exp(-0.7), rel=1e-5)
    curvature = jax.jit(jax.jacfwd(jax.jacfwd(final)))(2.01)
    assert curvature == pytest.approx(0.35**2 * math.exp(-0.35 * 2.01), rel=1e-4)


class Lagged(jpk.Model):
    supply: jpk.Driver
    lag: float = 3.0
    states = ("x",)

    def rhs(self, t, y, past):
        return (self.supply(t - self.lag) - 0.5 * y[0],)


@slow
@pytest.mark.parametrize("solver", ["Tsit5", "RK4"])
def test_a_driver_that_is_read_at_a_lag(solver):
    def final(lag):
        model = Lagged(jpk.Driver([-5, 1, 1.5], [0, 2, 0], "step"), lag)
        return jpk.simulate(model, [0.0], [0, 10], **SOLVERS[solver])["x"][-1]

    right = 4 * (math.exp(-2.75) - math.exp(-3))
    np.testing.assert_allclose(jax.value_and_grad(final)(3.0), [right, right / 2], rtol=1e-6)


@slow
def test_a_pulse_in_the_history_and_the_delay_that_carries_it():
    def final(tau, at):
        """y' = -y(t - tau), where the past is a unit pulse: 3 - tau later, y = -1 + its effect."""
        model, options = LinearDelay(tau=tau), {"dt": 0.05, "max_delay": 2}
        return jpk.simulate(model, lambda t: (window(t - at),), [0, 3], **options)["y"][-1]

    value, slopes = jax.jit(jax.value_and_grad(final, (0, 1)))(1.6, -0.7)
    assert value == pytest.approx(-1 + (3 - 2 * 1.6 + 0.7 - WIDTH / 2), abs=1e-8)
    np.testing.assert_allclose(slopes, [-2, -1], rtol=1e-6)


class Smeared(jpk.Model):
    states = ("y",)

    def delays(self):
        return (jpk.Gamma(2.0, 3),)

    def rhs(self, t, y, past):
        return (0 * y[0],)


@slow
def test_a_pulse_in_the_history_fills_a_chain():
    run = jpk.simulate(Smeared(), lambda t: (window(t + 0.7),), [0, 1])
    in_transit = 1 - gammainc(3, 1.5 * (np.array([0.7, 1.7]) - WIDTH / 2))
    np.testing.assert_allclose(run.pools[0].sum((1, 2)), in_transit, rtol=1e-5)


@slow
@pytest.mark.parametrize("options", [{}, {"dt": 0.01}], ids=["diffrax", "RK4"])
def test_each_member_of_a_sweep_has_its_own_pulses(options):
    grid = {"at": np.linspace(3.1, 4.9, 7), "effort": [1.0, 3.0]}
    found = jpk.sweep(Harvest(pulse="mod"), grid, history=[1], t1=9, stats="final", **options)
    assert abs(found.x_final * np.exp(found.effort) - 1).max() < 1e-6


@slow
def test_a_sweep_chooses_a_step_that_resolves_a_pulse():
    found = jpk.sweep(Regrowth(), {"at": [3.3, 4.0]}, history=[1], t1=40, transient=0, stats="min")
    np.testing.assert_allclose(found.x_min, 0.1, rtol=1e-4)


@slow
def test_long_runs_see_pulses():
    model = Harvest(pulse="mod", effort=0.9)
    growth = jpk.lyapunov(model, [1.0], t1=900, transient=0)
    assert growth.exponents[0] == pytest.approx(-0.1, rel=1e-3)
    (crossing,) = jpk.poincare(model, [1.0], {"x": math.exp(-0.75)}, t1=90, direction=-1).ts
    assert crossing == pytest.approx(7 + WIDTH / 2, abs=1e-6)


@slow
def test_a_fit_finds_the_time_of_a_switch():
    ts = np.linspace(0, 8, 33)
    noise = np.random.default_rng(0).lognormal(0, 0.002, ts.size)
    series = jpk.Series(ts, {"y": np.exp(-0.35 * np.minimum(ts, 3.3)) * noise})
    result = jpk.fit(Stopping(2.0), series, free=["stop"], history=[1.0], starts=4)
    low, high = result.interval("stop", level=0.999)
    assert 3.29 < low < 3.3 < high < 3.31


class Hidden(jpk.Model):
    """Its switch is inside a loop, where its time cannot be read."""

    width: float = eqx.field(static=True, default=0.3)
    states = ("x",)

    def rhs(self, t, y, past):
        def add(i, effort):
            return effort + jnp.exp(-(((t - 40 - 7 * i) / self.width) ** 2))

        return (-jax.lax.fori_loop(0, 2, add, 0.0) * y[0],)


@slow
def test_steps_are_bounded_where_switches_cannot_be_found():
    run = jpk.simulate(Hidden(), [1.0], [0, 100])
    assert run["x"][-1] == pytest.approx(math.exp(-0.6 * math.sqrt(math.pi)), rel=1e-6)


class Logistic(jpk.Model):
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(3.0),)

    def rhs(self, t, y, past):
        return (0.5 * y[0] * (1 - past[0][0]),)


@pytest.mark.slow
def test_measured_data_as_a_history():
    series = jpk.Series([6, 7, 8, 9], {"x": [0.6, 0.7, 0.5, 0.9]})
    right = 0.9 * math.exp(0.5 * np.trapezoid(1 - series.values["x"], series.ts))
    assert jpk.simulate(Logistic(), series, [9, 12])["x"][-1] == pytest.approx(right, rel=1e-6)
    for short in (series.window(7, 9), jpk.Driver([8, 9], [0.5, 0.9])):
        with pytest.raises(jpk.JaxplanktonError, match="history"):
            jpk.simulate(Logistic(), short, [9, 12])


# Each is 0 before its time, and 1 from then on.
STEPS = [
    lambda t, at: jnp.interp(t, jnp.array([at, 9.0]), jnp.ones(2), left=0.0),
    lambda t, at: jnp.interp(t - at, jnp.array([-9.0, 0, 0, 9]), jnp.array([0.0, 0, 1, 1])),
    lambda t, at: jnp.argmax(jnp.array([at, t])),
    lambda t, at: jax.lax.fori_loop(0, 2, lambda i, total: total + 0.5 * (t > at), 0.0),
]


class Inflows(jpk.Model):
    at: float = 1.03
    states = tuple(f"x{i}" for i in range(len(STEPS)))

    def rhs(self, t, y, past):
        return tuple(1.0 * step(t, self.at + i / 10) for i, step in enumerate(STEPS))


@slow
def test_every_way_to_write_a_step_in_time_has_the_right_derivative():
    def final(at):
        return jpk.simulate(Inflows(at), [0] * len(STEPS), [0, 3], dt=0.1).ys[-1]

    values, slopes = jax.jit(lambda at: jax.jvp(final, (at,), (1.0,)))(1.03)
    np.testing.assert_allclose(values, 1.97 - np.arange(len(STEPS)) / 10, rtol=1e-9)
    np.testing.assert_allclose(slopes, -1, rtol=1e-9)


@slow
@pytest.mark.parametrize(
    "inner", [diffrax.Heun(), diffrax.ImplicitEuler()], ids=["explicit", "implicit"]
)
def test_a_wrapped_solver(inner):
    run = jpk.simulate(Stopping(), [1.0], [0, 5], solver=diffrax.HalfSolver(inner), rtol=1e-8)
    assert run["y"][-1] == pytest.approx(math.exp(-0.7), rel=1e-4)


def tide_and_sun(t, xp=jnp):
    return xp.sin(2 * np.pi * t) + xp.sin(2 * np.pi * t / 0.5175) - 1.2


class Exposed(jpk.Model):
    states = ("hours",)

    def rhs(self, t, y, past):
        return (jnp.where(tide_and_sun(t) > 0, 24.0, 0.0),)


@slow
def test_no_window_of_a_sum_of_forcings_is_missed():
    ts = np.linspace(0, 2000, 4_000_001)
    levels = tide_and_sun(ts, np)
    (before,) = np.nonzero(np.diff(levels > 0))
    roots = np.array([brentq(tide_and_sun, *ts[i : i + 2], args=(np,)) for i in before])
    run = jpk.simulate(Exposed(), [0.0], [0, 2000], dt=0.5, rtol=math.inf)
    assert run["hours"][-1] == pytest.approx(24 * (roots[1::2] - roots[::2]).sum(), rel=1e-6)
