"""`simulate` under jit, vmap and both modes of differentiation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from tests.user_models import Explosive, LinearDelay, MackeyGlass, exact_linear


def end_of_linear(tau):
    return jpk.simulate(LinearDelay(tau=tau), [1.0], [0, 4.3], dt=0.05, max_delay=2).ys[1, 0]


@pytest.mark.smoke
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_derivative_in_the_delay_on_and_off_the_grid(mode):
    derivative = jax.jit(mode(end_of_linear))
    for tau in (1.0, 0.3, 0.15, 0.05, 0.9371, 0.031):
        exact = (exact_linear(4.3, tau + 1e-5) - exact_linear(4.3, tau - 1e-5)) / 2e-5
        assert derivative(tau) == pytest.approx(exact, rel=1e-4, abs=1e-6), tau
    # From the slowest root's expansion in tau.
    assert derivative(0.0) == pytest.approx(-4.3 * np.exp(-4.3), rel=1e-4)


def differences(fn, values, step=1e-6):
    moves = step * np.eye(len(values))
    return np.array([(fn(values + move) - fn(values - move)) / (2 * step) for move in moves])


@pytest.mark.slow
def test_modes_and_differences_agree_with_two_equal_delays():
    def output(values):
        beta2, tau1, tau2, algae = values
        model = jpk.models.NutrientPhytoplankton(beta2=beta2, tau1=tau1, tau2=tau2)
        return jpk.simulate(model, (8, 12, algae), [0, 11, 30], dt=0.05, max_delay=3)["A"].sum()

    values = np.array([0.7, 2.0, 2.0, 1.0])
    reverse = jax.jit(jax.grad(output))(values)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(output))(values), reverse, rtol=1e-10)
    np.testing.assert_allclose(differences(jax.jit(output), values), reverse, rtol=1e-6)


@pytest.mark.slow
def test_grad_picks_its_own_step_and_sees_through_a_history_function():
    def output(amplitude):
        model = LinearDelay(tau=np.pi / 2)
        return jpk.simulate(model, lambda t: (amplitude * jnp.cos(t),), [0, 5])["y"][1]

    assert jax.grad(output)(2.0) == pytest.approx(np.cos(5), rel=1e-5)
    gradient = jax.grad(lambda m: jpk.simulate(m, [1.0], [0, 1.5])["y"][1])(LinearDelay())
    assert (gradient.a, gradient.tau) == pytest.approx((-1.25, -0.5))


def test_jit_needs_a_step_and_allows_traced_times():
    with pytest.raises(jpk.JaxplanktonError, match="Pass dt="):
        jax.jit(lambda m: jpk.simulate(m, [1.0], [0, 1]))(LinearDelay())
    simulate = eqx.filter_jit(jpk.simulate)
    good = simulate(LinearDelay(), [1.0], jnp.array([0.0, 3, 10]), dt=0.01)
    np.testing.assert_allclose(good["y"], [1, -1 / 6, 10493 / 518400], rtol=1e-7)
    bad = simulate(LinearDelay(), [1.0], jnp.array([0.0, 10, 3]), dt=0.01)
    assert bad.status == jpk.Status.INVALID_TIMES and jnp.isnan(bad.ys).all()
    long = simulate(LinearDelay(), [1.0], jnp.array([0.0, 3, 1e5]), dt=0.01)
    assert long.status == jpk.Status.TOO_MANY_STEPS


def test_delays_beyond_the_buffer_and_bad_values_are_flagged():
    def run(tau, **options):
        return jpk.simulate(LinearDelay(a=0.01, tau=tau), [1.0], [0, 100], dt=0.01, **options)

    batch = jax.vmap(lambda tau: run(tau, max_delay=5))(jnp.array([5, 5.5, -1, jnp.nan]))
    names = [jpk.Status(int(code)).name for code in batch.status]
    assert names == ["OK", "DELAY_TOO_LONG", "INVALID_PARAMETER", "INVALID_PARAMETER"]
    assert jnp.isfinite(batch.ys[0]).all() and jnp.isnan(batch.ys[1:]).all()
    assert jax.vmap(run)(jnp.array([40, 60.0])).status.tolist() == [0, jpk.Status.DELAY_TOO_LONG]


@pytest.mark.slow
def test_a_member_that_blows_up_spoils_no_other():
    def total(tau, rates):
        def last(a):
            return jpk.simulate(Explosive(a, tau), [1.0], [0, 5], dt=0.05, max_delay=1).ys[1, 0]

        return jnp.nansum(jax.vmap(last)(rates))

    both = jax.jit(jax.value_and_grad(total))
    value, gradient = both(0.5, jnp.array([-1.0, 3.0]))
    twice = both(0.5, jnp.array([-1.0, -1.0]))
    assert gradient != 0
    np.testing.assert_allclose((2 * value, 2 * gradient), twice, rtol=1e-12)
    with pytest.raises(jpk.JaxplanktonError, match=r"blew up near t = 0\.3"):
        jpk.simulate(Explosive(a=3), [1.0], [0, 5])


@pytest.mark.slow
def test_second_derivatives_and_a_batch_inside_a_gradient():
    def total(tau):
        def last(start):
            model = LinearDelay(tau=tau)
            return jpk.simulate(model, [start], [0, 1.5], dt=0.05, max_delay=2).ys[1, 0]

        return jax.vmap(last)(jnp.array([1.0, 2.0])).sum()

    # y(1.5) = start (-1/2 + (1.5 - tau)^2 / 2)
    assert jax.hessian(total)(0.93) == pytest.approx(3, rel=1e-9)


def test_the_gradient_of_a_failure_is_nan_not_zero():
    assert np.isnan(jax.jit(jax.grad(end_of_linear))(2.5))


@pytest.mark.slow
@pytest.mark.parametrize("history", [(0.0, 0.3), (0.0, 0.0)])
def test_zero_biomass_has_finite_gradients(history):
    gradient = jax.tree.leaves(grazer_gradient(jpk.models.DelayedLKE(), jnp.array(history)))
    assert np.isfinite(np.hstack(gradient)).all()
    assert gradient[-1][1] == pytest.approx(np.exp(-0.25 * 20), rel=1e-6)


@jax.jit
def grazer_gradient(model, history):
    def last(model, history):
        return jpk.simulate(model, history, [0, 20], dt=0.1)["y"][1]

    return jax.grad(last, argnums=(0, 1))(model, history)


@pytest.mark.slow
@pytest.mark.parametrize(("transform", "growth"), [(lambda f: f, 1.1), (jax.grad, 2)])
def test_memory_does_not_follow_the_steps(transform, growth):
    def scratch_bytes(t1):
        def last(model):
            return jpk.simulate(model, [0.5], [0, t1], dt=0.01, max_delay=1).ys[1, 0]

        compiled = jax.jit(transform(last)).lower(MackeyGlass()).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch_bytes(10_000) < growth * scratch_bytes(100)


def test_new_values_do_not_compile_again():
    traces = []

    class Counted(LinearDelay):
        def rhs(self, t, y, past):
            traces.append(t)
            return super().rhs(t, y, past)

    jpk.simulate(Counted(), [1], [0, 5])
    first = len(traces)
    jpk.simulate(Counted(a=0.5, tau=2), [3.0], np.linspace(1, 9, 50))
    assert len(traces) == first + 1  # the trace by which each call identifies its equations


@pytest.mark.slow
def test_fusing_changes_no_result(cpu, monkeypatch):
    def output(model):
        return jpk.simulate(model, [0.5], np.linspace(0, 20, 9), dt=0.05).ys.sum()

    joined = jax.jit(jax.value_and_grad(output)).lower(MackeyGlass())
    monkeypatch.setenv("JAXPLANKTON_FUSE", "0")
    jax.clear_caches()
    plain = jax.jit(jax.value_and_grad(output)).lower(MackeyGlass())
    assert ["xla_cpu_small_call" in x.as_text() for x in (joined, plain)] == [True, False]
    joined = joined.compile()
    plain = plain.compile()(MackeyGlass())
    np.testing.assert_allclose(
        jax.tree.leaves(joined(MackeyGlass())), jax.tree.leaves(plain), 1e-10
    )
