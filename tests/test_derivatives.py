"""Every derivative that can be asked for is right, or refused."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxplankton as jpk
from tests.fit import models

pytestmark = pytest.mark.slow
Hutchinson = partial(models.Hutchinson, K=1.0, tau=1.2)


def test_the_hessian_of_a_loss_at_a_residual_of_zero():
    def run(r):
        return jpk.simulate(Hutchinson(r), [0.5], np.arange(6.0), dt=0.1, max_delay=2)["x"]

    run = jax.jit(run)
    data, slopes = run(1.0), (run(1 + 1e-6) - run(1 - 1e-6)) / 2e-6
    hessian = jax.jit(jax.hessian(lambda r: jnp.sum((run(r) - data) ** 2)))(1.0)
    assert hessian == pytest.approx(float(2 * slopes @ slopes), rel=1e-6)


def test_forward_derivatives_of_long_runs():
    def exponent(r):
        model = Hutchinson(r, tau=0.2)
        return jpk.lyapunov(model, [0.9], t1=3000, transient=20, dt=0.02, max_delay=1).exponents[0]

    root = float(exponent(1.0))
    assert root == pytest.approx(-math.exp(-0.2 * root), rel=1e-5)
    assert jax.jacfwd(exponent)(1.0) == pytest.approx(root / (1 + 0.2 * root), rel=1e-4)

    def arrival(r):
        """Within the first delay, x = exp(r t / 2) / 2."""
        options = {"t1": 1.1, "dt": 0.01, "max_crossings": 1}
        return jpk.poincare(Hutchinson(r), [0.5], {"x": 0.7}, **options).ts[0]

    assert jax.jacfwd(arrival)(1.0) == pytest.approx(-2 * math.log(1.4), rel=1e-6)


@jax.custom_jvp
def doubled_forward(x):
    return x


doubled_forward.defjvp(lambda x, dx: (x[0], 2 * dx[0]))


@jax.custom_vjp
def doubled_back(x):
    return x


doubled_back.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))


class Ruled(jpk.Model):
    a: float = 0.5
    forward: bool = True
    states = ("x",)

    def rhs(self, t, y, past):
        return (-(doubled_forward if self.forward else doubled_back)(self.a) * y[0],)


@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize("dt", [None, 0.02])
def test_a_users_own_rule_is_used(forward, dt):
    def final(a):
        return jpk.simulate(Ruled(a, forward), [1.0], [0, 2], dt=dt)["x"][-1]

    assert jax.grad(jax.jit(final))(0.5) == pytest.approx(-4 / math.e, rel=1e-7)


def test_a_model_that_closes_over_what_is_differentiated():
    def final(a):
        class Closing(jpk.Model):
            states = ("x",)

            def rhs(self, t, y, past):
                return (-a * y[0],)

        return jpk.simulate(Closing(), [1.0], [0, 2], dt=0.02)["x"][-1]

    with pytest.raises(jpk.JaxplanktonError, match="Make that value a field"):
        jax.jit(jax.grad(final))(0.5)


def hopf_of(model):
    diagram = jpk.bifurcations(model, "tau", (1, 2))
    return diagram, next(point for point in diagram.points if point.kind == "hopf")


def test_the_points_of_a_diagram_have_derivatives_and_its_branches_refuse():
    def numbers(r, K):
        diagram, hopf = hopf_of(Hutchinson(r, K=K))
        assert "traced" in repr(diagram)
        ((low, high),) = diagram.stable_intervals()
        found = jpk.threshold(Hutchinson(r, K=K), hopf), hopf.value, hopf.omega, hopf.y[0]
        return (*found, hopf.model.tau), (high - low, diagram.branches[0].y[0, 0])

    (values, _), back = jax.vjp(numbers, 1.0, 3.0)
    np.testing.assert_allclose(values, [np.pi / 2, np.pi / 2, 1, 3, np.pi / 2])
    slopes = np.array([back((tuple(row[:5]), tuple(row[5:]))) for row in np.eye(7)])
    sooner = [-np.pi / 2, 0]
    np.testing.assert_allclose(slopes[:5], [sooner, sooner, [1, 0], [0, 1], sooner], atol=1e-9)
    assert np.isnan(slopes[5:]).all()


def test_curves_cycles_and_elasticities_do_not_pass_for_constants():
    _, hopf = hopf_of(Hutchinson())

    def curve(K):
        return jpk.curve(Hutchinson(K=K), hopf, {"tau": (1, 2), "r": (0.9, 1.1)}).y[0, 0]

    def period(r):
        return jpk.orbit_branch(Hutchinson(r), hopf, "tau", (1, 1.6)).periods[0]

    assert np.isnan([jax.grad(curve)(1.0), jax.grad(period)(1.0)]).all()
    second = jax.grad(lambda r: jpk.elasticities(Hutchinson(r), hopf).derivatives["r"])(1.0)
    assert second == pytest.approx(np.pi)


def test_an_interval_through_a_search():
    ts, noise = np.linspace(0, 15, 31), np.random.default_rng(0).lognormal(0, 0.1, 31)
    series = jpk.Series(ts, {"x": jpk.simulate(Hutchinson(), [0.3], ts)["x"] * noise})
    fit = jpk.fit(Hutchinson(), series, starts=2)
    right = fit.interval(lambda m: np.pi / 2 / m.r - m.tau)
    for convert in (float, jnp.asarray):
        found = fit.interval(lambda m, convert=convert: convert(hopf_of(m)[1].value) - m.tau)
        np.testing.assert_allclose(found, right, rtol=1e-4)


def response(y, half, n):
    gut, c, effect = y
    drive = (c / half) ** n
    return (-gut, gut - 0.3 * c, drive / (1 + drive) - 0.5 * effect)


class Response(jpk.Model):
    half: float = 0.5
    n: float = 0.7
    states = ("gut", "c", "effect")

    def rhs(self, t, y, past):
        return response(y, self.half, self.n)


def test_a_hill_exponent_below_one_is_fitted_from_a_state_of_zero():
    ts, tolerances = np.linspace(0, 12, 25), {"rtol": 1e-10, "atol": 1e-12}
    exact = solve_ivp(
        lambda t, y: response(abs(y), 0.5, 0.7), (0, 12), [2, 0, 0], t_eval=ts, **tolerances
    )
    series = jpk.Series(ts, {"effect": exact.y[2] + np.random.default_rng(0).normal(0, 0.003, 25)})
    options = {"free": ["half", "n"], "history": [2, 0, 0], "errors": "normal", "starts": 16}
    result = jpk.fit(Response(), series, **options)
    assert result.model.n == pytest.approx(0.7, abs=0.02)
    assert np.isfinite(jax.grad(lambda x: result.log_likelihood({"half": x}))(0.5))


class Refuge(jpk.Model):
    """Falls at the rate 1 down to `level`. Below, the rate jumps to a half, or bends."""

    level: float = 0.5
    jumps: bool = True
    states = ("x",)

    def rhs(self, t, y, past):
        below = 0.5 if self.jumps else y[0] / self.level
        return (-jnp.where(y[0] > self.level, 1.0, below),)


@pytest.mark.slow
def test_derivatives_across_a_jump_at_a_state():
    def final(start, jumps=True):
        return jpk.simulate(Refuge(jumps=jumps), [start], [0, 1], dt=1e-3)["x"][-1]

    slopes = jax.jit(jax.vmap(jax.grad(final)))(jnp.array([1.2, 2.0]))
    np.testing.assert_allclose(slopes, [0.5, 1])
    # A bend is not located, so the error of a derivative across it is of the order of the step.
    assert jax.grad(final)(1.2, False) == pytest.approx(math.exp(-0.6), rel=1e-3)


@pytest.mark.slow
def test_a_fit_finds_the_state_at_which_the_rate_jumps():
    ts = np.linspace(0, 1, 21)
    noise = np.random.default_rng(0).lognormal(0, 1e-3, ts.size)
    series = jpk.Series(ts, {"x": np.maximum(1.2 - ts, 0.85 - ts / 2) * noise})
    low, high = jpk.fit(Refuge(0.6), series, starts=2).interval("level", level=0.999)
    assert 0.49 < low < 0.5 < high < 0.51
