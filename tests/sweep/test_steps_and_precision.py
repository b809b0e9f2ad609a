"""A coarse step and float32 give the right value or a status, against SciPy and closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxplankton as jpk
from tests.step_models import (
    PERIOD_OF_VAN_DER_POL,
    DailySupply,
    Hutchinson,
    Molar,
    Rotation,
    VanDerPol,
)

slow = pytest.mark.slow


def test_a_coarse_step_does_not_make_a_cycle_irregular():
    # Wright's equation has one stable cycle just past its Hopf point, pi/2.
    grid = {"r": [1.7, 1.72, 1.74, 1.76]}
    found = jpk.sweep(Hutchinson(), grid, history=[0.5], t1=1000, dt=0.25)
    assert found.regime.values.tolist() == ["period-1"] * 4
    np.testing.assert_allclose(found.x_mean, 1, rtol=5e-3)
    assert found.attrs["members_with_shorter_dt"] == 4


@slow
def test_without_the_check_a_coarse_step_leaves_the_regime_open():
    found = jpk.sweep(Hutchinson(), {"r": [1.7]}, history=[0.5], t1=1000, dt=0.25, rtol=math.inf)
    assert found.regime == "not settled" and "shortest_dt" not in found.attrs


@slow
def test_a_member_that_is_far_too_coarse_is_run_again():
    options = {"history": (2, 0), "t1": 300, "dt": 0.25}
    with pytest.warns(jpk.JaxplanktonWarning, match="1 of 2 members.* run again"):
        found = jpk.sweep(VanDerPol(), {"mu": [0, 3]}, **options)
    np.testing.assert_allclose(found.period, [2 * np.pi, PERIOD_OF_VAN_DER_POL], rtol=1e-3)
    with pytest.warns(jpk.JaxplanktonWarning, match="run again"):
        passes = jpk.orbit_diagram(VanDerPol(), {"mu": [3]}, section={"x": 0}, **options)
    np.testing.assert_allclose(np.diff(passes.t[0, -9:]), PERIOD_OF_VAN_DER_POL, rtol=1e-3)


@slow
def test_a_member_that_did_not_choose_the_step_is_right_too():
    class Delayed(Rotation):
        def delays(self):
            return (jpk.Discrete(1.0),)

    speeds = np.full(200, 0.5)
    speeds[7] = 20
    found = jpk.sweep(Delayed(), {"speed": speeds}, history=(1, 0), t1=50, stats=("max", "final"))
    np.testing.assert_allclose(found.x_max, 1, rtol=1e-3)
    np.testing.assert_allclose(found.x_final, np.cos(50 * speeds), atol=2e-3)


@slow
def test_the_error_in_the_phase_of_a_final_state_does_not_add_up():
    found = jpk.sweep(Rotation(), {"speed": [1.0]}, history=(1, 0), t1=5000, dt=0.2, stats="final")
    assert found.y_final.item() == pytest.approx(math.sin(5000), abs=1e-3)


@slow
def test_a_coarse_transient_that_leaves_its_mark():
    class Epidemic(jpk.Model):
        infection: float = 3.0
        states = ("hosts", "infected")

        def rhs(self, t, y, past):
            new = self.infection * y[0] * y[1]
            return -new, new - y[1]

    model = Epidemic()
    start = (1, 1e-3)
    right = solve_ivp(lambda t, y: model.rhs(t, y, ()), (0, 200), start, rtol=1e-10, atol=1e-14)
    found = jpk.sweep(model, {"infection": [3.0]}, history=start, t1=200, dt=0.8, stats="max")
    assert found.hosts_max.item() == pytest.approx(right.y[0, -1], rel=1e-3)


@slow
def test_a_step_of_whole_days_does_not_hide_a_daily_cycle():
    found = jpk.sweep(DailySupply(), {"loss": [0.1]}, history=[10], t1=400, dt=2, stats="max")
    assert found.x_max.item() == pytest.approx(10 + 1 / math.hypot(0.1, 2 * math.pi), rel=1e-3)


@slow
def test_a_step_that_halving_cannot_save_gives_a_status():
    with pytest.warns(jpk.JaxplanktonWarning, match="64 times shorter"):
        found = jpk.sweep(DailySupply(), {"loss": [0.01]}, history=[100], t1=6400, dt=64)
    assert found.status == jpk.Status.STEP_TOO_COARSE and found.regime == "failed"
    assert np.isnan(found.x_max)


@slow
def test_an_orbit_diagram_keeps_passes_that_graze_its_section():
    level = 0.9999  # The run is above it for a third of a step.
    options = {"history": (1, 0), "t1": 200, "dt": 0.08, "crossings": 8}
    found = jpk.orbit_diagram(Rotation(), {"speed": [1.0]}, section={"x": level}, **options)
    np.testing.assert_allclose(found.t[0], 2 * np.pi * np.arange(24, 32) - np.arccos(level), 1e-5)


@slow
def test_float32_in_any_units():
    def final(units, **options):
        grid = {"unit": [units]}
        run = {"history": [units / 2], "t1": 2, "dt": 0.05, "stats": "final", "dtype": "float32"}
        return jpk.sweep(Molar(), grid, **run, **options).x_final

    # Until the delay has passed, the births are constant.
    births = 1 / (1 + 0.5**4.5)
    right = births + (0.5 - births) * math.exp(-2)
    for units in (1, 1e-8, 1e-9, 1e-33, 1e8, 1e20):
        found = final(units)
        assert found.dtype == np.float32
        assert found.item() / units == pytest.approx(right, rel=1e-5)
    with jax.enable_x64(False):
        assert final(1e-8).item() / 1e-8 == pytest.approx(right, rel=1e-5)


@slow
def test_float32_with_parameters_that_nearly_cancel():
    class Balanced(jpk.Model):
        births: float = 1000.01
        deaths: float = 1000.0
        states = ("x",)

        def rhs(self, t, y, past):
            return ((self.births - self.deaths) * y[0],)

    options = {"history": [1], "t1": 1000, "dt": 1, "stats": "final", "dtype": "float32"}
    found = jpk.sweep(Balanced(), {"births": [1000.01]}, **options)
    assert found.x_final.item() == pytest.approx(math.exp(10), rel=1e-4)


@slow
@pytest.mark.optimised
def test_float32_keeps_the_balance_of_a_brief_maturation():
    class Stages(jpk.Model):
        swing: float = 4.0
        states = ("x",)

        def delays(self):
            def rate(t, y):
                return jnp.exp(self.swing * (1 + jnp.sin(2 * jnp.pi * t / 50))) / 5

            return (jpk.Maturation(rate=rate, of=lambda y: 1 + 0 * y[0]),)

        def rhs(self, t, y, past):
            return (past[0] - 0.3 * y[0],)

    options = {"history": [1], "t1": 20_000, "dt": 0.1, "stats": "mean", "dtype": "float32"}
    found = jpk.sweep(Stages(), {"swing": [4.0]}, **options, tile_size=1)
    assert found.x_mean.item() == pytest.approx(1 / 0.3, rel=1e-4)  # One is born in each day.


@slow
def test_float32_times_a_brief_and_late_harvest():
    class Harvest(jpk.Model):
        at: float = 9000.3
        states = ("x",)

        def rhs(self, t, y, past):
            return (-jnp.where((t > self.at) & (t < self.at + 0.0015), 100, 0) * y[0],)

    options = {"history": [1], "t1": 10_000, "dt": 1, "stats": "final", "dtype": "float32"}
    found = jpk.sweep(Harvest(), {"at": [9000.3]}, **options)
    assert found.x_final.item() == pytest.approx(math.exp(-0.15), rel=1e-4)


@slow
@pytest.mark.parametrize("options", [{"dtype": "float32"}, {"rtol": 1e-4}], ids=str)
def test_a_loose_tolerance_does_not_make_a_cycle_irregular(options):
    # A flow in the plane has no chaos.
    found = jpk.sweep(VanDerPol(), {"mu": [0.2, 1, 3]}, history=(2, 0), t1=600, **options)
    assert found.regime.values.tolist() == ["period-1"] * 3
    assert found.period[2] == pytest.approx(PERIOD_OF_VAN_DER_POL, rel=1e-3)


@slow
def test_a_slight_oscillation_keeps_its_period():
    class Offset(Rotation):
        def rhs(self, t, y, past):
            return super().rhs(t, (y[0] - 1000, y[1] - 1000), past)

    found = jpk.sweep(Offset(), {"speed": [1.0]}, history=(1001, 1000), t1=400, dt=0.8)
    assert found.period.item() == pytest.approx(2 * np.pi, rel=1e-3)
