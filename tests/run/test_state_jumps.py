"""A jump that cannot be located gives a right value, and a right derivative or none."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxplankton as jpk

pytestmark = pytest.mark.slow


def hidden_step(u):
    """0 below zero and 1 above, by a primitive that has no event function."""
    return (1 + jnp.copysign(1.0, u)) / 2


class Hidden(jpk.Model):
    """x rises at the rate 1, and at 2 once it has passed c."""

    c: float = 1.0
    in_time: bool = False
    states = ("x",)

    def rhs(self, t, y, past):
        return (1 + hidden_step((t if self.in_time else y[0]) - self.c),)


@pytest.mark.parametrize("in_time", [False, True])
def test_derivatives_are_nan_only_where_a_hidden_jump_is_crossed(in_time):
    def final(c):
        return jpk.simulate(Hidden(c, in_time), [0.0], [0, 2], dt=1e-3)["x"][-1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final)))(jnp.array([0.7, 3.0]))
    np.testing.assert_allclose(values, [3.3, 2], rtol=1e-3)
    np.testing.assert_allclose(slopes, [np.nan, 0])


class Quotient(Hidden):
    def rhs(self, t, y, past):
        return (1.5 + 0.5 * (y[0] - self.c) / abs(y[0] - self.c),)


def test_a_quotient_that_jumps_has_no_wrong_derivative():
    def final(c):
        return jpk.simulate(Quotient(c), [0.0], [0, 2], dt=1e-3)["x"][-1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final)))(jnp.array([0.70031, 3.0]))
    np.testing.assert_allclose(values, [3.3, 2], rtol=1e-3)
    np.testing.assert_allclose(slopes, [np.nan, 0], atol=1e-15)


class Solved(jpk.Model):
    """x' = -k x, with the rate found by iterating until it has converged."""

    k: float = 0.5
    states = ("x",)

    def rhs(self, t, y, past):
        def improve(rate):
            return (rate + self.k * y[0]) / 2

        return (-lax.while_loop(lambda r: jnp.abs(improve(r) - r) > 1e-13, improve, 0 * y[0]),)


def test_a_loop_that_makes_no_jump_keeps_its_derivative():
    def final(k):
        return jpk.simulate(Solved(k), [1.0], [0, 2], dt=0.02)["x"][-1]

    assert jax.jit(jax.jacfwd(final))(0.5) == pytest.approx(-2 / math.e, rel=1e-7)


class Held(jpk.Model):
    states = ("x",)

    def rhs(self, t, y, past):
        return (jnp.where(y[0] > 1, -1.0, 1.0),)


def test_a_run_that_slides_has_no_lyapunov_exponents():
    with pytest.raises(jpk.JaxplanktonError, match="slides along a threshold"):
        jpk.lyapunov(Held(), [0.5], t1=10, transient=0, dt=0.1)


class Foraged(jpk.Model):
    """A grazer takes only the most plentiful prey, and so holds all three equal."""

    states = ("a", "b", "c")

    def rhs(self, t, y, past):
        prey = jnp.array(y)
        return tuple(prey * (jnp.array([0.1, 0.2, 0.3]) - (jnp.arange(3) == jnp.argmax(prey))))


@pytest.mark.optimised
def test_surfaces_that_interact_are_slid_along_in_short_steps():
    run = jpk.simulate(Foraged(), [1, 0.8, 0.5], [0, 3])
    np.testing.assert_allclose(run.ys[-1], (0.4 * math.exp(-0.4 * 3)) ** (1 / 3), rtol=1e-5)
