"""Fits of arrays, of measures and of networks."""

import json
import runpy
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxplankton as jpk
from jaxplankton._fit._experiment import EvaluationOptions
from tests.community_models import EXAMPLES

pytestmark = pytest.mark.slow
VERSION_3 = Path(__file__).with_name("version_3.json")
TS = np.linspace(0, 6, 25)
START = np.array([1.0, 2.0])
RATES = np.array([0.3, -0.4])


class Growing(jpk.Model):
    r: jax.Array
    ratio: float = 1.5
    states = (jpk.Vector("P", 2),)

    def rhs(self, t, y, past):
        return self.r * y[0]


def chlorophyll(model, y):
    return y[0][0] + model.ratio * y[0][1]


def predicted(r, ratio):
    algae = START * np.exp(np.outer(TS, r))
    return np.array([algae[:, 1], algae @ [1, ratio]])


DATA = predicted(RATES, 2.0) * np.random.default_rng(0).lognormal(0, 0.03, (2, TS.size))
SERIES = jpk.Series(TS, {"P[1]": DATA[0], "chl": DATA[1]})
OPTIONS = {
    "free": ["r", "ratio"],
    "history": [START],
    "measures": {"chl": chlorophyll},
    "starts": 3,
}


def least_squares():
    def residuals(x):
        return np.log(predicted(x[:2], x[2]) / DATA).ravel()

    return scipy.optimize.least_squares(residuals, [*RATES, 2.0], xtol=1e-14).x


def test_an_array_and_a_weighted_sum_are_fitted_and_saved(tmp_path):
    bounds = {"r": ([0, -1], 1), "r[0]": (0.1, 0.9)}
    result = jpk.fit(Growing([0.2, -0.2]), SERIES, bounds=bounds, noise="shared", **OPTIONS)
    expected = least_squares()
    np.testing.assert_allclose([*result.values["r"], result.model.ratio], expected, rtol=1e-4)
    _, chl = predicted(expected[:2], expected[2])
    np.testing.assert_allclose(result.predict()["chl"], chl, 1e-4)
    np.testing.assert_array_equal(jax.jit(lambda x: x)(result.values)["r"], result.values["r"])
    result.save(path := tmp_path / "fit.json")
    stored = json.loads(path.read_text())
    ends = {x["name"]: (x["low"], x["high"]) for x in stored["unknowns"]}
    assert stored["format_version"] == 5 and (ends["r[0]"], ends["r[1]"]) == ((0.1, 0.9), (-1, 1))
    for loaded in (jpk.load_fit(path), jpk.load_fit(VERSION_3)):
        assert loaded.interval("ratio", method="profile") == pytest.approx(
            result.interval("ratio", method="profile"), rel=1e-3
        )
    with pytest.raises(jpk.JaxplanktonError, match="not the one that was fitted"):
        jpk.load_fit(path, measures={"chl": lambda model, y: y[0].sum()})


def test_a_file_of_version_3_opens_after_it_is_saved_again(tmp_path):
    stored = jpk.load_fit(VERSION_3)
    stored.save(tmp_path / "fit.json")
    assert jpk.load_fit(tmp_path / "fit.json").to_dict() == stored.to_dict()


def test_a_filter_without_process_noise_finds_the_same(tmp_path):
    options = OPTIONS | {"process_noise": 1e-6, "noise": "shared"}
    result = jpk.fit(Growing([0.2, -0.2]), SERIES, **options)
    np.testing.assert_allclose([*result.model.r, result.model.ratio], least_squares(), rtol=2e-3)
    result.save(tmp_path / "fit.json")
    assert jpk.load_fit(tmp_path / "fit.json").to_dict() == result.to_dict()


def test_any_other_measure_is_asked_for_again(tmp_path):
    measures = {"chl": lambda model, y: y[0][0] ** 2}
    series = jpk.Series(TS, {"chl": np.exp(0.6 * TS + 0.01 * np.cos(9 * TS))})
    options = OPTIONS | {"free": ["r[0]"], "measures": measures}
    result = jpk.fit(Growing([0.2, -0.2]), series, priors={"r": (0.3, 1)}, **options)
    assert result.values == pytest.approx({"r[0]": 0.3}, rel=2e-3)
    result.save(path := tmp_path / "fit.json")
    with pytest.raises(jpk.JaxplanktonError, match="Pass it again"):
        jpk.load_fit(path)
    assert jpk.load_fit(path, measures=measures).aic == result.aic


def test_each_series_has_its_own_drift_of_an_array():
    options = OPTIONS | {"history": {"P": START}, "starts": 1, "steps": 2, "process_noise": 1e-3}
    both = {"a": SERIES, "b": SERIES}
    with pytest.warns(jpk.JaxplanktonWarning, match="no such noise"):
        result = jpk.fit(Growing(RATES), both, drifting=["r[0]"], separate=["drift.r"], **options)
    assert {"drift.r[0][a]", "drift.r[0][b]"} <= set(result.values)


def test_what_could_be_misread_is_refused():
    with pytest.raises(jpk.JaxplanktonError, match="for each vector or for each series"):
        jpk.fit(Growing(RATES), [SERIES, SERIES], **OPTIONS)

    class Driven(Growing):
        light: jpk.Driver = eqx.field(default_factory=lambda: jpk.Driver(TS, 1 + TS))

    with pytest.raises(jpk.JaxplanktonError, match="light is a Driver"):
        jpk.fit(Driven(RATES), SERIES, **OPTIONS | {"free": ["light"]})


@pytest.mark.optimised
def test_a_learned_response_has_the_threshold_of_the_true_one(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "learned_response.py"))
    result, hopf = example["learn"]()
    assert abs(hopf.value - 0.7) < 0.05 and result.rmse < 0.031
    assert isinstance(result.model.net, eqx.nn.MLP) and len(result.values) == 2
    # Reverse mode, which trains it, against the forward mode of Levenberg-Marquardt.
    u = result._optimum.u[None] + 0.01
    options = EvaluationOptions(result.dt)
    reverse = result._objective.loss_and_gradient(u, options)
    forward = result._objective.evaluate(u, options)
    np.testing.assert_allclose(reverse.gradient, forward.gradient, rtol=1e-7)
    result.save(tmp_path / "fit.json")
    loaded = jpk.load_fit(tmp_path / "fit.json", model=example["Learned"])
    assert loaded.model.intake(jnp.array(0.5)) == result.model.intake(jnp.array(0.5))
