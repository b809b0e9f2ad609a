"""Saved fits: every format version, the fingerprint of the equations, and damaged files."""

import json
import operator
import pickle
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from jaxplankton._fit._values import Values
from tests.fit.models import Growth, Hutchinson, Tank

VERSION_1 = Path(__file__).with_name("version_1.json")
VERSION_4 = Path(__file__).with_name("version_4.json")
TS = np.arange(20.0)


@pytest.fixture(scope="module")
def forced():
    """The inflow steps from 2 down to 1 on day 8, and k is 0.3."""
    before = 2 / 0.3 + (1 - 2 / 0.3) * np.exp(-0.3 * np.minimum(TS, 8))
    xs = 1 / 0.3 + (before - 1 / 0.3) * np.exp(-0.3 * np.maximum(TS - 8, 0))
    xs *= np.exp(0.01 * np.random.default_rng(0).normal(size=TS.size))
    xs[3] = np.nan
    xs[0] = 1.5
    dates = np.datetime64("2024-01-01") + np.arange(20)
    series = jpk.Series(dates, {"x": xs}, censored={"x": TS == 0}, units={"x": "µg"}, credit="us")
    model = Tank(jpk.Driver([0, 8, 30], [2, 1, 1], "step"))
    return jpk.fit(model, series, free=["k"], priors={"k": (0.3, 1)}, starts=4)


@pytest.fixture
def path(forced, tmp_path):
    forced.save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


def test_a_forced_fit_loads_whole(forced, path):
    assert forced.values["k"] == pytest.approx(0.3, rel=0.01)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = jpk.load_fit(path)
    assert loaded.to_dict() == forced.to_dict()
    assert loaded.model.inflow(9.0) == 1
    assert (loaded.series.units, loaded.series.credit) == ({"t": "days", "x": "µg"}, "us")
    np.testing.assert_array_equal(loaded.series.dates, forced.series.dates)
    np.testing.assert_array_equal(loaded.predict("2024-01-26").ys, forced.predict([25]).ys)
    assert loaded.interval("k", method="profile") == forced.interval("k", method="profile")
    with pytest.raises(jpk.JaxplanktonError, match="exists"):
        loaded.save(path)


def test_a_driver_must_cover_the_series(forced):
    with pytest.raises(jpk.JaxplanktonError, match="driver runs from 0 to 8"):
        jpk.fit(Tank(jpk.Driver([0, 8], [2, 1])), forced.series)


@pytest.mark.parametrize("attribute", ["values", "history"])
def test_values_and_history_behave_as_dicts(attribute):
    values = getattr(jpk.load_fit(VERSION_1), attribute)
    plain = {**values}
    assert type(values) is Values and type(plain) is dict
    assert values == plain and repr(values) == repr(plain)
    assert json.loads(json.dumps(values)) == plain == pickle.loads(pickle.dumps(values))
    with pytest.raises(KeyError):
        values["absent"]

    assert jax.tree.leaves_with_path(values) == jax.tree.leaves_with_path(plain)
    assert jax.jit(lambda x: x)(values) == plain
    gradient = jax.grad(lambda x: sum(value**2 for value in x.values()) / 2)(values)
    for other in (gradient, values.copy(), values | plain):
        assert jax.tree.map(operator.sub, values, other) == dict.fromkeys(plain, 0)
    assert jax.tree.map(operator.sub, dict(values), plain) == dict.fromkeys(plain, 0)


def test_values_and_history_serve_wherever_a_dict_does():
    result = jpk.load_fit(VERSION_1)
    gradient = jax.jit(jax.grad(result.log_likelihood))
    assert gradient(result.values) == gradient(dict(result.values))
    runs = [jpk.simulate(result.model, x, TS).ys for x in (result.history, dict(result.history))]
    np.testing.assert_array_equal(*runs)


def test_a_file_of_version_1_opens():
    """Simulated from RosenzweigMacArthur's defaults with tau = 2, and 5% noise."""
    result = jpk.load_fit(VERSION_1)
    assert isinstance(result.model, jpk.models.RosenzweigMacArthur)
    low, high = result.interval("tau")
    assert 1.7 < low < 2 < high < 2.3
    misfit = np.log(result.predict()["y"] / result.series["y"])
    np.testing.assert_allclose(misfit, -result.residuals["y"], atol=1e-5)


def test_a_file_of_version_1_is_saved_again_as_version_4(tmp_path):
    stored = jpk.load_fit(VERSION_1)
    stored.save(path := tmp_path / "fit.json")
    content = json.loads(path.read_text())
    assert content["format_version"] == 4 and "fingerprint" not in content["experiments"][0]
    assert jpk.load_fit(path).to_dict() == stored.to_dict()


def test_a_file_of_version_1_notices_changed_equations():
    original = jpk.models.RosenzweigMacArthur

    class Faster(original):
        def rhs(self, t, y, past):
            return tuple(2 * rate for rate in original.rhs(self, t, y, past))

    class Switched(original):
        """The same at the three times of the short fingerprint, so only a run shows the change."""

        def rhs(self, t, y, past):
            factor = jnp.where((t > 2) & (t < 12), 2, 1)
            return tuple(factor * rate for rate in original.rhs(self, t, y, past))

    with pytest.raises(jpk.JaxplanktonError, match="not those that were fitted"):
        jpk.load_fit(VERSION_1, model=Faster)
    with pytest.warns(jpk.JaxplanktonWarning, match="no longer gives the predictions"):
        jpk.load_fit(VERSION_1, model=Switched)


def rising_history(t):
    return (60 + 20 * t,)


def test_a_file_of_version_4_opens():
    """Simulated from Hutchinson's defaults and `rising_history`, with 5% noise."""
    result = jpk.load_fit(VERSION_4, history=rising_history)
    assert isinstance(result.model, Hutchinson)
    low, high = result.interval("tau")
    assert 1.35 < low < 1.4 < high < 1.45
    misfit = np.log(result.predict()["x"] / result.series["x"])
    np.testing.assert_allclose(misfit, -result.residuals["x"], atol=1e-5)


def test_a_changed_history_or_delay_is_refused():
    class Later(Hutchinson):
        """The change is too small to show in the kernel's Laplace transform."""

        def delays(self):
            return (jpk.Discrete(self.tau + 1e-6),)

    with pytest.raises(jpk.JaxplanktonError, match="not those that were fitted"):
        jpk.load_fit(VERSION_4, history=lambda t: (60 + 10 * t,))
    with pytest.raises(jpk.JaxplanktonError, match="not those that were fitted"):
        jpk.load_fit(VERSION_4, history=rising_history, model=Later)


def test_no_module_is_imported_and_the_class_may_be_passed(path):
    content = json.loads(path.read_text())
    content["experiments"][0]["model"].update({"class": "Elsewhere", "module": "this"})
    path.write_text(json.dumps(content))
    with pytest.raises(jpk.JaxplanktonError, match=r"needs the class Elsewhere.*model="):
        jpk.load_fit(path)
    assert "this" not in sys.modules
    assert isinstance(jpk.load_fit(path, model=Tank).model, Tank)
    with pytest.raises(jpk.JaxplanktonError, match="unlike Growth"):
        jpk.load_fit(path, model=Growth)


def test_changed_equations_are_refused(path):
    class Leaky(Tank):
        def rhs(self, t, y, past):
            return (self.inflow(t) - 2 * self.k * y[0],)

    with pytest.raises(jpk.JaxplanktonError, match="not those that were fitted"):
        jpk.load_fit(path, model=Leaky)


def test_a_field_that_is_a_function_comes_from_an_instance(tmp_path):
    class Seasonal(jpk.Model):
        season: Callable
        r: float = 1.0
        states = ("x",)

        def rhs(self, t, y, past):
            return (self.r * self.season(t) * y[0],)

    series = jpk.Series(TS, {"x": np.exp(0.5 * np.sin(TS))})
    jpk.fit(Seasonal(jnp.cos), series, starts=2).save(tmp_path / "fit.json")
    with pytest.raises(jpk.JaxplanktonError, match="Pass an instance"):
        jpk.load_fit(tmp_path / "fit.json")
    assert jpk.load_fit(tmp_path / "fit.json", model=Seasonal(jnp.cos)).model.r == pytest.approx(
        0.5
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "[1]", "not a saved"),
        (lambda text: text.replace('"format_version": 4', '"format_version": 2'), "version 2"),
        (lambda text: text.replace('"format_version": 4', '"format_version": 5'), "Upgrade"),
        (lambda text: text.replace('"curvature"', '"other"'), "lacks 'curvature'"),
        (lambda text: text.replace('"estimate": 0.', '"estimate": 1.'), "disagree"),
    ],
)
def test_a_damaged_file_is_refused(path, change, cause):
    path.write_text(change(path.read_text()))
    with pytest.raises(jpk.JaxplanktonError, match=cause):
        jpk.load_fit(path)
