"""Cycles and their multipliers under jit, vmap and derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from tests.compiling import on_the_accelerator
from tests.orbits.cycle_models import Ring, run
from tests.user_models import MackeyGlass


@pytest.fixture(scope="module")
def ring():
    return jpk.orbit(Ring(), run(Ring(), (0.1, 0.0), 30))


def summary(found):
    return jnp.stack([found.period, found.ys[:, 0].max(), found.ys[:, -1].min()])


def differences(fn, value, step):
    """The first and the second derivative, by central differences."""
    below, at, above = (np.asarray(fn(value + k * step)) for k in (-1, 0, 1))
    return (above - below) / (2 * step), (above - 2 * at + below) / step**2


@pytest.mark.slow
def test_gradient_in_every_parameter(ring):
    def found(model):
        cycle = jpk.orbit(model, ring)
        return cycle.period + cycle.ys[:, 0].max()

    exact = jax.grad(lambda model: model.exact_period() + jnp.sqrt(model.square()))(Ring(mu=0.7))
    gradient = jax.grad(found)(Ring(mu=0.7))
    np.testing.assert_allclose(jax.tree.leaves(gradient), jax.tree.leaves(exact), 1e-6, 1e-8)


@pytest.mark.slow
def test_a_failed_member_is_nan_and_spoils_no_other(ring):
    mus = jnp.array([2.0, -1.0, -0.2])
    batch = jax.vmap(lambda mu: jpk.orbit(Ring(mu=mu), ring))(mus)
    assert (batch.status == 0).tolist() == [True, False, True]
    np.testing.assert_allclose(batch.period, Ring(mu=mus).exact_period(), rtol=1e-8)
    assert batch.unstable.tolist() == [0, -1, 0]
    assert np.isnan(batch.multipliers[1]).all()


@pytest.mark.slow
def test_a_failed_member_spoils_no_shared_gradient(ring):
    def total(b):
        periods = jax.vmap(lambda mu: jpk.orbit(Ring(mu=mu, b=b), ring).period)
        return jnp.nansum(periods(jnp.array([0.5, -1.0])))

    exact = jax.grad(lambda b: Ring(b=b).exact_period())(0.5)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.5), exact, rtol=1e-6)


@pytest.mark.slow
def test_traced_multipliers_and_their_derivative():
    model = MackeyGlass(tau=1.0)
    start = jpk.orbit(model, run(model, (0.5,), 100))

    def leading(tau):
        return jpk.orbit(model.replace(tau=tau), start).multipliers[:2].real

    value, slope = jax.jit(lambda tau: jax.jvp(leading, (tau,), (1.0,)))(1.2)
    np.testing.assert_allclose(value, leading(1.2), atol=1e-5)
    np.testing.assert_allclose(slope, differences(leading, 1.2, 1e-3)[0], atol=1e-3)


@pytest.mark.slow
def test_a_batch_of_derivatives_of_multipliers_calls_lapack_for_one_member_at_a_time():
    """Two batched calls that run at once can deadlock."""
    model = MackeyGlass(tau=1.0)
    start = jpk.orbit(model, run(model, (0.5,), 100))

    def leading(tau):
        return eqx.tree_at(lambda x: x.model, start, model.replace(tau=tau)).multipliers[1].real

    batch = jax.jit(jax.vmap(lambda tau: jax.jvp(leading, (tau,), (1.0,))))
    program = batch.trace(jnp.ones(7)).lower(lowering_platforms=("cpu",)).as_text()
    calls = [line for line in program.splitlines() if "@lapack" in line]
    assert calls and not any("tensor<7x" in line for line in calls)


@pytest.mark.slow
def test_two_derivatives_across_a_switch():
    model = jpk.models.DelayedLKE.preset("C", q=0.0295)
    start = jpk.orbit(model, run(model, (0.17, 0.3), 3000))

    def fine(q):
        return summary(jpk.orbit(model.replace(q=q), start, rtol=1e-10))

    def usual(q):
        return summary(jpk.orbit(model.replace(q=q), start))

    first, second = differences(fine, 0.0295, 4e-6)
    np.testing.assert_allclose(jax.jacfwd(usual)(0.0295), first, rtol=1e-4)
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(usual))(0.0295), second, rtol=2e-3)


@pytest.mark.slow
def test_gradient_in_a_whole_gamma_shape_and_a_conserved_total():
    model = jpk.models.ClosedNPZ(N_T=1.2, shape=2.0)
    start = jpk.orbit(model, run(model, None, 400))
    gradient = jax.grad(lambda model: jpk.orbit(model, start).period)(model)
    for name in ("shape", "N_T", "tau"):

        def period(value, name=name):
            return jpk.orbit(model.replace(**{name: value}), start).period

        expected = differences(period, float(getattr(model, name)), 1e-3)[0]
        np.testing.assert_allclose(getattr(gradient, name), expected, rtol=1e-4)


@pytest.mark.slow
def test_an_accelerator_gets_the_same_period_with_no_help_from_the_host(ring):
    with on_the_accelerator():
        traced = jax.jit(lambda model: jpk.orbit(model, ring).period).trace(Ring())
        assert traced.lower().compile()(Ring()) == pytest.approx(float(ring.period), rel=1e-8)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
