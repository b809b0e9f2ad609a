"""A continuous change that is too steep for the steps never gives a wrong derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk

pytestmark = pytest.mark.slow


def regularised_step(u, width):
    return 0.5 + 0.5 * u / (jnp.abs(u) + width)


class Speeding(jpk.Model):
    """x rises at the rate 1, and at 1.8 above c. So as the width vanishes, dx(3)/dc = -0.8."""

    c: float = 0.737
    width: float = 1e-12
    states = ("x",)

    def rhs(self, t, y, past):
        return (1 + 0.8 * jax.nn.sigmoid((y[0] - self.c) / self.width) - 1e-12 * y[0],)


class Relay(jpk.Model):
    """It cycles, so its largest exponent is 0. Steps that miss the relay's slope give -1."""

    width: float
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(1.0),)

    def rhs(self, t, y, past):
        return (1.1 - y[0] - regularised_step(past[0][0] - 0.6, self.width),)


def final(model):
    return jpk.simulate(model, (0.1,), [0, 3]).ys[-1, 0]


def test_in_a_batch_only_the_unresolved_members_lose_their_derivative():
    def of_width(width):
        value, slopes = jax.value_and_grad(final)(Speeding(width=width))
        return value, slopes.c

    values, slopes = jax.jit(jax.vmap(of_width))(np.array([1e-12, 1e-10, 1e-5, 1e-3]))
    np.testing.assert_allclose(values, 0.737 + 1.8 * (3 - 0.637), atol=1e-3)
    np.testing.assert_allclose(slopes, [np.nan, np.nan, -0.8, -0.8], rtol=1e-3)


def test_a_chosen_step_that_passes_over_the_change_says_so():
    def last(model):
        return jpk.simulate(model, (0.3,), [0, 5], rtol=1e-4).ys[-1, 0]

    with pytest.warns(jpk.JaxplanktonWarning, match="too steeply"):
        assert np.isnan(jax.grad(last)(Relay(1e-12)).width)


def test_exponents_are_right_or_refused():
    options = {"t1": 300, "transient": 20}
    assert abs(jpk.lyapunov(Relay(1e-2), (0.3,), **options).exponents[0]) < 0.01
    with pytest.raises(jpk.JaxplanktonError, match="too steeply"):
        jpk.lyapunov(Relay(1e-12), (0.3,), **options)
