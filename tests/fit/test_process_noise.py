"""Fits with process noise, against exact Gaussian answers and independent filters."""

import json
import logging
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import jaxplankton as jpk
from tests import gaussian
from tests.fit.models import Growth
from tests.gaussian import Feedback
from tests.reference import BASELINES, DATA, ROOT, needs_baselines

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxplankton.JaxplanktonWarning"),
]
VERSION_2 = Path(__file__).with_name("version_2.json")
# Uneven, with a gap and replicates.
TS = np.sort(np.r_[0, np.random.default_rng(1).uniform(0, 30, 50), 40 + np.arange(60.0), 45, 45])
LINEAR = {"history": (0,), "errors": "normal", "starts": 2}


def exact_covariance(b, tau, sigma, ts=TS):
    return gaussian.covariance(gaussian.feedback_response(b, tau, ts.max()), ts, sigma)


@pytest.fixture(scope="module")
def linear():
    series = jpk.Series(TS, {"x": gaussian.draw(exact_covariance(0.8, 1.3, 0.3), 0.15)})
    return jpk.fit(Feedback(0.5, 1.0), series, process_noise=True, **LINEAR)


def exact_conditional(result, later):
    b, tau, sigma, noise = result.values.values()
    matrix = exact_covariance(b, tau, sigma, np.append(TS, later))
    return gaussian.conditional_moments(matrix, result.series["x"], noise)


def test_the_likelihood_is_the_exact_gaussian_one(linear):
    def exact(b, tau, sigma, noise):
        return gaussian.log_density(
            linear.series["x"], 0 * TS, exact_covariance(b, tau, sigma), noise
        )

    assert list(linear.values) == ["b", "tau", "process_noise.x", "noise.x"]
    assert linear.aic == pytest.approx(8 - 2 * exact(*linear.values.values()), abs=0.1)
    other = dict(zip(linear.values, (0.7, 1.2, 0.4, 0.1), strict=True))
    value, gradient = jax.value_and_grad(linear.log_likelihood)(other)
    assert value == pytest.approx(exact(*other.values()), abs=0.1)
    change = (exact(0.7, 1.21, 0.4, 0.1) - exact(0.7, 1.19, 0.4, 0.1)) / 0.02
    assert gradient["tau"] == pytest.approx(change, abs=0.2)  # 0.02 over a standard error
    assert linear.log_likelihood({"tau": -1.0}) == -np.inf


def test_the_path_and_the_forecast_are_the_conditional_ones(linear):
    inside = np.array([3.3, 35, 99])
    later = np.array([99.5, 101, 120])
    mean, deviation = exact_conditional(linear, inside)
    np.testing.assert_allclose(linear.predict(inside)["x"], mean, atol=0.01)
    low, high = (x["x"] for x in linear.band(inside))
    assert (high - low) / (2 * 1.96 * deviation) == pytest.approx(1.12, abs=0.14)
    mean, deviation = exact_conditional(linear, later)
    median, low, high = (x["x"] for x in linear.forecast(later))
    np.testing.assert_allclose(median, mean, atol=0.01)
    widths = 2 * 1.96 * np.hypot(deviation, linear.noise["x"])
    assert (high - low) / widths == pytest.approx(1.05, abs=0.1)


def test_another_length_of_given_compiles_nothing(linear, caplog):
    linear.forecast([50], linear.series.window(0, 20))
    long = jpk.Series(np.arange(2000.0), {"x": np.sin(np.arange(2000))})
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        linear.forecast([2000], long)
        linear.forecast([60], linear.series.window(10, 55))
    assert "Compiling" not in caplog.text
    with pytest.raises(jpk.JaxplanktonError, match="end of the series"):
        linear.forecast([50])


def test_the_three_intervals_agree(linear):
    profile = linear.interval("tau")
    assert profile[0] < 1.3 < profile[1]
    for method in ("curvature", "bootstrap"):
        interval = linear.interval("tau", method=method, replicates=100)
        np.testing.assert_allclose(interval, profile, atol=0.3 * np.ptp(profile))


def test_a_saved_fit_does_all_that_the_original_did(linear, tmp_path):
    linear.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == 5
    again = jpk.load_fit(tmp_path / "fit.json")
    assert again.summary() == linear.summary()
    np.testing.assert_array_equal(again.forecast([101])[2].ys, linear.forecast([101])[2].ys)
    stored = jpk.load_fit(VERSION_2, model=Feedback)
    assert stored.values == pytest.approx(linear.values, rel=0.02)
    assert stored.aic == pytest.approx(linear.aic, abs=0.1)
    stored.save(tmp_path / "upgraded.json")
    assert jpk.load_fit(tmp_path / "upgraded.json").to_dict() == stored.to_dict()


def test_the_plotted_periodogram_scatters_about_the_spectrum_with_measurement_noise(linear):
    ts = np.arange(0, 1000, 0.5)
    omegas = np.linspace(0.01, 6, 200)
    b, tau, sigma, noise = linear.values.values()
    spectrum = jpk.power_spectrum(linear.model, (0,), omegas, process_noise=sigma)
    exact = sigma**2 / np.pi / np.abs(1j * omegas + b * np.exp(-1j * omegas * tau)) ** 2
    line, _, _, dashed, _ = jpk.plot.power_spectrum(spectrum, linear).lines
    np.testing.assert_allclose(line.get_ydata(), exact, rtol=1e-9)
    floor = noise**2 * np.ptp(TS) / (TS.size - 1) / np.pi
    np.testing.assert_allclose(dashed.get_ydata(), exact + floor, rtol=1e-9)
    white = jpk.Series(ts, {"x": np.random.default_rng(0).normal(0, 2, ts.size)})
    dots = jpk.plot.power_spectrum(spectrum, white).lines[1]
    assert np.trapezoid(dots.get_ydata(), dots.get_xdata()) == pytest.approx(4, rel=0.06)


def test_the_forecast_of_a_plain_fit_is_the_prediction_interval_of_a_regression():
    ts = np.arange(60.0)
    later = np.array([60.0, 90.0])
    logs = 0.2 * ts + np.random.default_rng(0).normal(0, 0.1, ts.size)
    forecast = jpk.fit(Growth(), jpk.Series(ts, {"x": np.exp(logs)}), starts=2).forecast(later)
    median, low, high = (np.log(x["x"]) for x in forecast)
    line = np.polynomial.Polynomial.fit(ts, logs, 1)
    variance = ((logs - line(ts)) ** 2).sum() / 58
    leverage = 1 / 60 + (later - ts.mean()) ** 2 / (60 * ts.var())
    half_width = scipy.stats.t.ppf(0.975, 58) * np.sqrt(variance * (1 + leverage))
    np.testing.assert_allclose(median, line(later), atol=1e-3)
    np.testing.assert_allclose([median - low, high - median], [half_width, half_width], rtol=0.01)


def test_a_plain_fit_warns_of_process_noise(linear):
    ts = np.arange(100.0)
    walk = np.exp(0.2 * ts + np.random.default_rng(0).normal(0, 0.1, 100).cumsum())
    plain = jpk.fit(Growth(), jpk.Series(ts, {"x": walk}), starts=2)
    assert "process_noise=True" in plain.summary()
    with pytest.warns(jpk.JaxplanktonWarning, match="may be biased"):
        plain.interval("r")
    with warnings.catch_warnings(action="error"):
        linear.interval("b", method="curvature")
    with pytest.raises(jpk.JaxplanktonError, match="process_noise=True"):
        plain.forecast([100], plain.series.window(0, 50))


class Dosed(jpk.Model):
    """Linear, with a pulse between two samples, an unmeasured state and a gamma delay."""

    k: float = 0.6
    on: float = 4.3
    states = ("u", "v")

    def delays(self):
        return (jpk.Gamma(1.5, 2, of=lambda y: 2 * y[0]),)

    def rhs(self, t, y, past):
        dose = jnp.where((t > self.on) & (t < self.on + 0.05), 40.0, 0.0)
        return dose - self.k * y[0], past[0] - y[1]

    def state_bounds(self):
        return dict.fromkeys(self.states, (-np.inf, np.inf))


def test_forcing_a_chain_an_unmeasured_state_and_two_series():
    r = 2 / 1.5
    grid = np.linspace(0, 30, 6001)
    ts = np.arange(30.0)
    system_matrix = np.array([[-0.6, 0, 0, 0], [0, -1, 0, 1], [2 * r, 0, -r, 0], [0, 0, r, -r]])
    response = scipy.integrate.odeint(
        lambda x, _: system_matrix @ x, [1, 0, 0, 0], grid, rtol=1e-10
    )[:, 1]
    mean = 2 * np.interp(
        ts[:, None] - np.linspace(4.3005, 4.3495, 50), grid, response, left=0
    ).mean(1)
    matrix = gaussian.covariance((grid, response), ts, 0.2)
    values = [mean + gaussian.draw(matrix, 0.1, seed) for seed in (0, 1)]
    both = [jpk.Series(ts, {"v": x}) for x in values]
    options = {"history": (0, 0), "errors": "normal", "starts": 1, "process_noise": {"u": 0.2}}
    result = jpk.fit(Dosed(), both, free=["k"], **options)
    exact = sum(gaussian.log_density(x, mean, matrix, 0.1) for x in values)
    assert result.log_likelihood({"k": 0.6, "noise": 0.1}) == pytest.approx(exact, abs=0.1)
    before, after = result[0].predict([4.2, 4.4])["u"]
    assert after - before == pytest.approx(1.9, abs=0.15)


@pytest.mark.parametrize("errors", ["lognormal", "student"])
def test_censored_samples_and_heavy_tails_against_a_filter_on_a_grid(errors):
    rng = np.random.default_rng(2)
    ts = np.arange(40.0)
    grid = np.linspace(-4, 4, 1601)
    error_law = scipy.stats.t(4, scale=0.2) if errors == "student" else scipy.stats.norm(0, 0.2)
    logs = np.append(0, rng.normal(0, 0.2, 39)).cumsum() + error_law.rvs(40, random_state=rng)
    below = logs < (limit := np.quantile(logs, 0.25))
    series = jpk.Series(ts, {"x": np.exp(np.maximum(logs, limit))}, censored={"x": below})
    result = jpk.fit(Growth(0.0), series, free=[], history=(1,), errors=errors, process_noise=0.2)
    density = 1.0 * (np.abs(grid) < 1e-9)
    exact = -logs[~below].sum()
    transition = scipy.stats.norm.pdf(grid[:, None], grid, 0.2) * (grid[1] - grid[0])
    for value, censored in zip(logs, below, strict=True):
        density = density * (
            error_law.cdf(limit - grid) if censored else error_law.pdf(value - grid)
        )
        exact = exact + np.log(density.sum())
        density = transition @ density / density.sum()
    assert result.log_likelihood({"noise": 0.2}) == pytest.approx(exact, abs=0.4)


def test_a_drifting_value_is_tracked_with_its_band():
    class Relaxing(jpk.Model):
        K: float = 2.0
        states = ("x",)

        def rhs(self, t, y, past):
            return (y[0] * jnp.log(self.K / y[0]),)

    rng = np.random.default_rng(0)
    ts = np.arange(200.0)
    capacity = 0.5 * np.sin(ts / 40)
    decay = np.exp(-1)
    logs = [0.0]
    for level in (capacity[1:] + capacity[:-1]) / 2:
        logs.append(level + decay * (logs[-1] - level) + 0.07 * rng.normal())
    series = jpk.Series(ts, {"x": np.exp(logs + rng.normal(0, 0.1, ts.size))})
    result = jpk.fit(Relaxing(), series, drifting=["K"], starts=2)
    estimate, low, high = result.track(lambda m: jnp.log(m.K), ts[::4])
    assert np.mean((low < capacity[::4]) & (capacity[::4] < high)) > 0.9
    assert np.mean(high - low) < 0.3
    np.testing.assert_allclose(np.exp(estimate), result.predict(ts[::4])["K"], rtol=1e-9)
    assert jpk.plot.drift(result, "K").get_ylabel() == "K"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"process_noise": True, "segments": 2}, "leave out segments"),
        ({"process_noise": ["z"]}, "state in process_noise"),
        ({"drifting": ["tau"]}, "delays cannot drift"),
        ({"drifting": ["c"]}, "value to drift"),
        ({"process_noise": True, "bounds": {"noise.y": (0, 1)}}, "noise.y"),
    ],
)
def test_refusals(linear, options, cause):
    with pytest.raises(jpk.JaxplanktonError, match=cause):
        jpk.fit(Feedback(), linear.series, **LINEAR, **options)


@pytest.fixture
def study(monkeypatch):
    monkeypatch.setenv("JAXPLANKTON_BASELINES", str(BASELINES))
    monkeypatch.setenv("JAXPLANKTON_DATA", str(DATA))
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    import process_noise

    return process_noise


@needs_baselines
@pytest.mark.parametrize("regime", ["stable", "cycling"])
@pytest.mark.optimised
def test_a_few_replicates_of_the_validation(study, regime):
    counts = study.counts(regime, 4, "sigma 0.1")
    assert counts["wrong"] == 0 and min(counts[x] for x in ("margin", "K", "tau", "right")) >= 3
    assert abs(study.gap_to_particles(regime, particles=4000, per_day=20)) < 1.5
