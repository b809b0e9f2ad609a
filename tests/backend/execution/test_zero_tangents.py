"""A partial derivative that does not exist reaches no other, in whichever mode it is taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxplankton as jpk


class Duffing(jpk.Model):
    """x'' = -k x^n - c x'. Where x is negative there is no derivative in n."""

    k: float = 1.0
    c: float = 0.2
    n: int = 3
    states = ("x", "v")

    def state_bounds(self):
        return dict.fromkeys(self.states, (-jnp.inf, jnp.inf))

    def rhs(self, t, y, past):
        return y[1], -self.k * y[0] ** self.n - self.c * y[1]


def by_scipy(k=1.0, c=0.2):
    def slopes(t, y):
        return y[1], -k * y[0] ** 3 - c * y[1]

    return solve_ivp(slopes, (0, 5), (1, 0), "DOP853", rtol=1e-13, atol=1e-14).y[0, -1]


def final(model, **options):
    return jpk.simulate(model, (1.0, 0.0), [0, 5], **options).ys[-1, 0]


@pytest.mark.smoke
@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.grad, {"dt": 0.02}),
        pytest.param(jax.jacfwd, {"dt": 0.02}, marks=pytest.mark.slow),
        pytest.param(jax.grad, {"rtol": 1e-9}, marks=pytest.mark.slow),
    ],
)
def test_a_whole_exponent_of_a_negative_state(mode, options):
    slopes = mode(lambda model: final(model, **options))(Duffing())
    in_k = (by_scipy(k=1.0001) - by_scipy(k=0.9999)) / 2e-4
    in_c = (by_scipy(c=0.2001) - by_scipy(c=0.1999)) / 2e-4
    np.testing.assert_allclose([slopes.k, slopes.c], [in_k, in_c], 1e-5)
    assert np.isnan(slopes.n)


@pytest.mark.slow
def test_second_derivatives_beside_it():
    in_k_and_c = sum(
        i * j * by_scipy(1 + i * 1e-3, 0.2 + j * 1e-3) for i in (-1, 1) for j in (-1, 1)
    )
    hessian = jax.hessian(lambda x: final(Duffing(*x), dt=0.02))(jnp.array([1, 0.2, 3]))
    np.testing.assert_allclose([hessian[0, 1], hessian[1, 0]], in_k_and_c / 4e-6, 1e-4)


class Singular(jpk.Model):
    """x' = a + (terms that are zero or constant, and have no slope in their own parameter)."""

    a: float = 2.0
    root: float = 0.0
    angle: float = 1.0
    barrier: float = 0.0
    steepness: float = 900.0
    exponents: jax.Array = None
    states = ("x",)

    def rhs(self, t, y, past):
        at_edges = jnp.cbrt(self.root) + jnp.arccos(self.angle) * y[0]
        overflowing = jnp.exp(-1 / self.barrier) + 1 / (1 + jnp.exp(self.steepness * (1 + t)))
        powers = jnp.sum((jnp.array([2, -1]) + 0 * y[0]) ** self.exponents)
        return (self.a + at_edges + overflowing + powers,)


@pytest.mark.slow
def test_other_slopes_that_are_infinite_or_undefined():
    model = Singular(exponents=jnp.array([2.0, 3.0]))
    slopes = jax.grad(lambda m: jpk.simulate(m, [1.0], [0, 3], dt=0.5).ys[-1, 0])(model)
    np.testing.assert_allclose([slopes.a, slopes.exponents[0]], [3, 3 * 4 * np.log(2)])
    assert not np.isfinite([slopes.root, slopes.angle, slopes.exponents[1]]).any()
