"""A call sees the present values of all that its functions read."""

import math
import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxplankton as jpk
from tests.user_models import LinearDelay

pytestmark = pytest.mark.filterwarnings("ignore:Using `field.init=False")
SETTINGS = {"supply": 1.0}


class Supplied(jpk.Model):
    loss: float = 1.0
    states = ("x",)
    yields = np.ones(1)

    def rhs(self, t, y, past):
        return (SETTINGS["supply"] * self.yields[0] - self.loss * y[0],)


def final(model):
    return jpk.sweep(model, {"loss": [1.0]}, history=[1], t1=40, dt=0.1, stats="final").x_final


VERBS = {
    "equilibrium": lambda model: jpk.equilibrium(model, [1.0]).y,
    "simulate": lambda model: jpk.simulate(model, [1], [0, 40], dt=0.1).ys[-1],
    "sweep": final,
}


@pytest.mark.parametrize(
    "verb", ["equilibrium", *(pytest.param(x, marks=pytest.mark.slow) for x in [*VERBS][1:])]
)
def test_a_change_outside_the_fields_is_seen(verb, monkeypatch):
    monkeypatch.setattr(Supplied, "yields", np.ones(1))
    values = [VERBS[verb](Supplied()).item()]
    monkeypatch.setitem(SETTINGS, "supply", 2.0)
    values.append(VERBS[verb](Supplied()).item())
    Supplied.yields[0] = 3
    np.testing.assert_allclose([*values, VERBS[verb](Supplied()).item()], [1, 2, 6])


@pytest.mark.slow
def test_a_change_in_a_closure_is_seen():
    def history(t):
        return (level + 0 * t,)

    def scaled(model):
        return {"value": level * model.a}

    for level in (1.0, 2.0):
        assert jpk.simulate(LinearDelay(), history, [0, 1], dt=0.1)["y"][0] == level
        assert jpk.sweep_map(scaled, LinearDelay(), {"a": [1.0]})["value"].item() == level


class Warm(jpk.Model):
    T: float = 10.0
    tau: float = 0.3
    rate: float = eqx.field(init=False)
    states = ("x",)

    def __post_init__(self):
        self.rate = 2.0 ** (self.T / 10)

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        return (self.rate * y[0] * (1 - past[0][0]),)


def test_a_derived_field_follows_in_a_copy():
    assert Warm().replace(T=30).rate == 8


@pytest.mark.slow
def test_a_derivation_that_cannot_be_traced_has_no_derivative():
    class Untraceable(Warm):
        def __post_init__(self):
            self.rate = math.exp(self.T / 10)

        def rhs(self, t, y, past):
            return (self.rate - self.tau * y[0],)

    slopes = jax.jit(jax.grad(lambda model: jpk.equilibrium(model, [1.0]).y[0]))(Untraceable())
    np.testing.assert_allclose([slopes.T, slopes.tau], [np.nan, -math.e / 0.09])


@pytest.mark.slow
def test_a_derived_field_follows_in_every_verb():
    ts = np.linspace(0, 0.3, 13)
    rates = np.array([2, 4])
    swept = jpk.sweep(Warm(), {"T": [10, 20]}, history=[0.5], t1=0.3, dt=0.005, stats="final")
    np.testing.assert_allclose(swept.x_final, 0.5 * np.exp(0.15 * rates), rtol=1e-8)

    (hopf,) = jpk.bifurcations(Warm(), "T", (10, 30)).points
    assert hopf.value == pytest.approx(10 * np.log2(np.pi / 0.6))
    assert dict(jpk.elasticities(Warm(), hopf)) == pytest.approx({"tau": -1 / np.log(np.pi / 0.6)})
    (delay,) = jpk.bifurcations(Warm(), "tau", (0.5, 1)).points
    slopes = jax.jit(jax.grad(jpk.threshold))(Warm(), delay)
    assert pytest.approx(-np.pi / 4 * np.log(2) / 10) == slopes.T
    assert jax.grad(jpk.threshold)(Warm().replace(rate=2.5), delay).rate == pytest.approx(
        -np.pi / 12.5
    )
    curve = jpk.curve(Warm(), hopf, {"T": (10, 30), "tau": (0.1, 1)}).values
    np.testing.assert_allclose(2 ** (curve["T"] / 10) * curve["tau"], np.pi / 2)

    noise = np.random.default_rng(0).lognormal(0, 1e-3, ts.size)
    series = jpk.Series(ts, {"x": 0.5 * np.exp(2 * ts) * noise})
    fit = jpk.fit(Warm(), series, free=["T"], history=[0.5], starts=4)
    np.testing.assert_allclose([fit.model.T, fit.model.rate], [20, 4], rtol=5e-3)


@pytest.mark.slow
def test_a_saved_fit_tells_which_term_is_delayed(tmp_path):
    def define(order):
        class Swapped(jpk.Model):
            r: float = 1.0
            states = ("x",)

            def delays(self):
                return (jpk.Discrete(1.4),)

            def rhs(self, t, y, past):
                a, b = (y[0], past[0][0])[::order]
                return (self.r * a * (1 - b),)

        return Swapped

    ts = np.linspace(0, 15, 31)
    original = define(1)
    noise = np.random.default_rng(0).lognormal(0, 0.05, 31)
    series = jpk.Series(ts, {"x": jpk.simulate(original(), [0.3], ts)["x"] * noise})
    fit = jpk.fit(original(), series, starts=2)
    fit.save(tmp_path / "fit.json")
    assert jpk.load_fit(tmp_path / "fit.json", model=original).rmse == fit.rmse
    with pytest.raises(jpk.JaxplanktonError, match="equations"):
        jpk.load_fit(tmp_path / "fit.json", model=define(-1))


@pytest.mark.slow
def test_a_fit_notices_an_edit_that_no_probe_sees(tmp_path, monkeypatch):
    class Dosed(jpk.Model):
        loss: float = 0.5
        states = ("x",)

        def rhs(self, t, y, past):
            dose = jax.numpy.where((t > 2) & (t < 2.0001), 1e4 * SETTINGS["supply"], 0)
            return (dose - self.loss * y[0],)

    ts = np.linspace(0, 6, 13)
    exact = np.exp(-0.5 * ts) + (ts > 2) * np.exp(-0.5 * (ts - 2))
    noise = np.random.default_rng(0).lognormal(0, 0.01, 13)
    fit = jpk.fit(Dosed(), jpk.Series(ts, {"x": exact * noise}), history=[1], starts=2)
    fit.save(tmp_path / "fit.json")

    with monkeypatch.context() as patch:
        patch.setitem(SETTINGS, "supply", 2.0)
        with pytest.raises(jpk.JaxplanktonError, match="have changed since they were fitted"):
            fit.predict()
        with pytest.raises(jpk.JaxplanktonError, match="not those that were fitted"):
            jpk.load_fit(tmp_path / "fit.json", model=Dosed)
    loaded = jpk.load_fit(tmp_path / "fit.json", model=Dosed)
    np.testing.assert_allclose(loaded.predict()["x"], exact, rtol=0.02)


@pytest.mark.slow
def test_a_context_of_jax_reaches_the_threads():
    script = (
        "import jax, jaxplankton as jpk\n"
        "model = jpk.models.LKE()\n"
        "with jax.enable_x64(True):\n"
        "    swept = jpk.sweep_map(lambda m: {'x': m.K + 1e-10 - 1}, model, {'K': [1.0]})\n"
        "print(swept.x.item())"
    )
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, timeout=300)
    assert float(printed) == pytest.approx(1e-10, rel=1e-5)


@pytest.mark.slow
def test_a_call_with_jit_off_hides_no_switch_later():
    class Capped(jpk.Model):
        K: float = 0.5
        states = ("x",)

        def rhs(self, t, y, past):
            return (jpk.minimum(self.K, 1.0, name="supply") - y[0],)

    with jax.disable_jit():
        assert jpk.equilibrium(Capped(), [0.5]).limitation == {"supply": "first"}
    assert [x.kind for x in jpk.bifurcations(Capped(), "K", (0.5, 1.5)).points] == ["border"]
