"""`poincare` and `lyapunov` check a given step, and no verb outruns a driver or float32."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from tests.step_models import PERIOD_OF_VAN_DER_POL, DailySupply, Molar, Rotation, VanDerPol

slow = pytest.mark.slow
TRANSFORMS = pytest.mark.parametrize(
    "transform", [lambda fn: fn, pytest.param(jax.jit, marks=slow)], ids=["eager", "jit"]
)


@TRANSFORMS
def test_a_coarse_step_gives_the_right_return_times(transform):
    def section(mu):
        return jpk.poincare(VanDerPol(mu), (2, 0), {"x": 0}, t1=300, transient=100, dt=0.25)

    found = transform(section)(3.0)
    times = found.ts[: int(found.count)]
    np.testing.assert_allclose(np.diff(times), PERIOD_OF_VAN_DER_POL, rtol=1e-4)
    assert found.dt < 0.25


@slow
@TRANSFORMS
@pytest.mark.parametrize(("speed", "damping"), [(1.0, 0.01), (0.0, 2.7)])
def test_a_coarse_step_gives_the_right_exponent_at_rest(transform, speed, damping):
    def growth(model):
        return jpk.lyapunov(model, (0, 0), t1=400, transient=40, dt=1.0)

    found = transform(growth)(Rotation(speed, damping))
    assert found.exponents[0] == pytest.approx(-damping, rel=2e-3)


@slow
def test_each_member_of_a_batch_gets_its_own_step_and_its_derivative():
    def period(speed):
        found = jpk.poincare(Rotation(speed), (1, 0), {"y": 0.5}, t1=40, transient=1, dt=0.1)
        return found.ts[1] - found.ts[0], found.dt

    speeds = np.array([1.0, 12.0])
    slopes, steps = jax.vmap(jax.jacfwd(period, has_aux=True))(speeds)
    np.testing.assert_allclose(slopes, -2 * np.pi / speeds**2, rtol=1e-3)
    assert steps[0] == 0.1 and steps[1] < 0.05


@slow
def test_a_step_that_halving_cannot_save_is_refused():
    def section(loss):
        return jpk.poincare(DailySupply(loss), [100], "x", t1=640, dt=64)

    with pytest.raises(jpk.JaxplanktonError, match="far too coarse"):
        section(0.01)
    assert jax.jit(section)(0.01).status == jpk.Status.STEP_TOO_COARSE


def test_two_crossings_within_one_step_are_both_found():
    level = 0.9999
    options = {"t1": 20, "transient": 1, "direction": 0, "dt": 0.08}
    found = jpk.poincare(Rotation(), (1, 0), {"x": level}, **options)
    right = 2 * np.pi * np.arange(1, 4)[:, None] + np.array([-1, 1]) * math.acos(level)
    np.testing.assert_allclose(found.ts, right.ravel(), atol=1e-4)


class Filling(jpk.Model):
    inflow: jpk.Driver
    rate: float = 1.0
    states = ("x",)

    def rhs(self, t, y, past):
        return (self.rate * self.inflow(t),)


FILLING = Filling(jpk.Driver([0, 4, 8, 11], [1, 0, 2, 3], "step"))


def test_the_last_step_of_a_driver_lasts_as_long_as_the_longest():
    assert jpk.simulate(FILLING, [0], [0, 15], dt=0.5)["x"][-1] == pytest.approx(22)
    for call in (
        lambda: jpk.simulate(FILLING, [0], [0, 16]),
        lambda: jpk.sweep(FILLING, {"rate": [1]}, history=[0], t1=16),
        lambda: jpk.lyapunov(FILLING, [0], t1=16, transient=1),
        lambda: jpk.poincare(FILLING, [0], "x", t1=16),
        lambda: jpk.fit(FILLING, jpk.Series([0, 8, 16], {"x": [1, 5, 26]}), free=["rate"]),
    ):
        with pytest.raises(jpk.JaxplanktonError, match=r"runs from 0 to 15.* one more sample"):
            call()


@slow
def test_a_traced_run_past_the_last_step_has_a_status():
    def status(t1):
        return jpk.simulate(FILLING, [0], jnp.array([0, t1]), dt=0.5, max_steps=64).status

    assert jax.vmap(status)(jnp.array([15.0, 16.0])).tolist() == [0, jpk.Status.INVALID_TIMES]


@slow
def test_without_64_bits_a_run_that_needs_them_is_refused():
    births = 1 / (1 + 0.5**4.5)
    with jax.enable_x64(False):
        run = jpk.simulate(Molar(1.0), [0.5], [0, 2], dt=0.05)
        assert run["x"][-1] == pytest.approx(births + (0.5 - births) * math.exp(-2), rel=1e-5)
        for call in (
            lambda: jpk.simulate(Molar(), [5e-9], [0, 2], dt=0.05),
            lambda: jpk.lyapunov(Molar(), [5e-9], t1=40, transient=10, dt=0.05),
            lambda: jpk.poincare(Molar(), [5e-9], "x", t1=40, dt=0.05),
        ):
            with pytest.raises(jpk.JaxplanktonError, match="float32 gives a wrong rate of 'x'"):
                call()
        with pytest.raises(jpk.JaxplanktonError, match="cannot tell the times"):
            jpk.simulate(Molar(1.0), [0.5], [2460000.1, 2460002.2], dt=0.05)
