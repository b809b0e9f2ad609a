"""A state-dependent lag that comes to rest on a jump of the past. Right values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk

pytestmark = pytest.mark.slow


class Harvested(jpk.Model):
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(lambda t, y: 0.3 + 3 * y[0]),)

    def pulses(self):
        return (jpk.Pulse(lambda y: (0.2 * y[0],), every=5),)

    def rhs(self, t, y, past):
        return (y[0] * (1 - past[0][0]),)


def test_a_lag_rests_on_a_harvest():
    # Euler's method with steps of 1e-4 gives 1.23325, and shows the lag resting on t = 25.
    run = jpk.simulate(Harvested(), (0.5,), [0, 29])
    assert run["x"][-1] == pytest.approx((29 - 25 - 0.3) / 3, rel=1e-8)


class Leaving(jpk.Model):
    """x' = a t + s(t - x), with a past in which s steps from 0 up to 2 at t = -1/2."""

    a: float = 0.7
    states = ("x", "s")

    def delays(self):
        return (jpk.Discrete(lambda t, y: y[0]),) * 2

    def rhs(self, t, y, past):
        return (self.a * t + (past[0][1] + past[1][1]) / 2, 0.0)


def leaving(a):
    """t - x rests on -1/2 until t = 1 / a, and then falls back. This is x(3)."""
    return 1 / a + 0.5 + a * (9 - 1 / a**2) / 2


def test_two_equal_lags_rest_together_and_leave():
    def final(a):
        def history(t):
            return 1.0, jnp.where(t > -0.5, 2.0, 0.0)

        return jpk.simulate(Leaving(a), history, [0, 3], dt=0.03, max_delay=8)["x"][-1]

    found = jax.jit(lambda a: jax.jvp(final, (a,), (1.0,)))(0.7)
    np.testing.assert_allclose(found, jax.value_and_grad(leaving)(0.7), rtol=1e-7)
