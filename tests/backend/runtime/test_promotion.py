"""Every verb works while the user has made implicit promotion of types and of ranks an error."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from tests.user_models import LinearDelay

MODEL = LinearDelay(a=1.0, tau=1.0)


@pytest.fixture(autouse=True)
def _strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


class Hutchinson(jpk.Model):
    """x' = r x (1 - x(t - tau) / K), which starts to cycle at r tau = pi / 2."""

    r: float = 1.0
    tau: float = 1.0
    K: float = 2.0
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        return (self.r * y[0] * (1 - past[0][0] / self.K),)


def use(result):
    """Print it, and read every public property, and call each method that needs no argument."""
    assert repr(result)
    for name in dir(result):
        if name.startswith("_") or name in ("bootstrap", "cross_validate", "clear", "popitem"):
            continue
        try:
            value = getattr(result, name)
            if inspect.ismethod(value):
                parameters = inspect.signature(value).parameters.values()
                if all(x.default is not x.empty for x in parameters):
                    value()
        except jpk.JaxplanktonError:
            pass  # It does not apply to this result.
    return result


def final(a):
    """By the method of steps, x(2) = 1 - 2 a + a^2 / 2."""
    return jpk.simulate(MODEL.replace(a=a), [1.0], [0, 2], dt=0.1, max_delay=1).ys[-1, 0]


@pytest.mark.smoke
def test_a_run():
    assert use(jpk.simulate(MODEL, [1], [0, 2], dt=0.1)).ys[-1, 0] == pytest.approx(-0.5)
    with pytest.raises(ValueError, match="rank_promotion"):  # The user's setting holds again.
        jnp.ones((2, 2)) + jnp.ones(2)


def test_the_parts_of_a_model():
    counts = np.array([1, 3])
    assert jpk.Driver([0, 2], counts)(1) == 2
    assert jpk.Driver([0, 2], counts, "step", period=4)(np.array([[5.0, 7]])).tolist() == [[1, 3]]
    assert jpk.minimum(np.array([1.0, 3]), 2).tolist() == [1, 2]
    assert jpk.holling3(np.ones(2), 2, 1).tolist() == [1, 1]


@pytest.mark.slow
def test_rules_that_are_traced_after_the_call():
    rates = np.array([0.5, 0.8])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(jax.jit(final))))(rates), rates - 2)

    def rest(K):
        return jpk.equilibrium(Hutchinson(K=K), [1.5]).y[0]

    def growth(r):
        return jpk.spectrum(Hutchinson(r=r), [2.0]).roots[0].real

    assert jax.grad(jax.jit(rest))(2.0) == pytest.approx(1)
    # From s = -r exp(-s) at s = i pi / 2.
    assert jax.grad(jax.jit(growth))(np.pi / 2) == pytest.approx(2 * np.pi / (4 + np.pi**2))


@pytest.mark.slow
def test_diagrams_and_cycles():
    model = Hutchinson()
    use(use(jpk.equilibria(model))[-1])
    use(jpk.spectrum(model, [2.0]))
    use(jpk.power_spectrum(model, [2.0], [0.4], process_noise=0.1))
    diagram = use(jpk.bifurcations(model, "tau", (1, 2)))
    use(diagram.branches[0])
    hopf = use(diagram.points[0])
    assert use(jpk.elasticities(model, hopf))["r"] == pytest.approx(-1)
    threshold = jax.jit(lambda r: jpk.threshold(model.replace(r=r), hopf))
    assert jax.grad(threshold)(1.0) == pytest.approx(-np.pi / 2)
    use(jpk.normal_form(model, hopf))
    use(jpk.curve(model, hopf, {"tau": (1, 2), "r": (0.9, 1.1)}))

    branch = use(jpk.orbit_branch(model, hopf, "tau", (1, 1.7)))
    assert branch.periods[0] == pytest.approx(2 * np.pi, rel=0.01)
    cycle = use(branch.orbits[-1])
    multiplier = jax.jit(
        lambda r: jpk.orbit(model.replace(r=r, tau=1.7), cycle).multipliers[1].real
    )
    assert jax.grad(multiplier)(1.0) < 0  # A larger cycle attracts more strongly.


@pytest.mark.slow
def test_sweeps_and_fits():
    rates = np.array([0.5, 0.8])
    right = 1 - 2 * rates + rates**2 / 2
    swept = jpk.sweep(MODEL, {"a": rates}, history=[1], t1=2, dt=0.1, stats="final", workers=2)
    np.testing.assert_allclose(swept.y_final, right)
    mapped = jpk.sweep_map(lambda model: {"y": final(model.a)}, MODEL, {"a": rates})
    np.testing.assert_allclose(mapped.y, right)
    use(jpk.lyapunov(Hutchinson(), [1.0], t1=60, transient=9, dt=0.1))
    use(jpk.poincare(Hutchinson(), [1.0], {"x": 2}, t1=20, dt=0.1))

    ts = np.linspace(0, 1, 6)
    series = jpk.Series(ts, {"x": np.exp(ts / 2 + 0.001 * np.cos(40 * ts))})
    fitted = jpk.fit(Hutchinson(r=0.7), series, free=["r"], history=[1.0], dt=0.1, starts=2)
    assert use(fitted).model.r == pytest.approx(1, rel=0.01)
    log_likelihood = fitted.log_likelihood
    assert np.isfinite(jax.grad(log_likelihood)({"r": 1.0})["r"])
