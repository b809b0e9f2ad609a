"""Drivers, histories and samples from different tables are put on one time axis, or refused.

The inflow rises as 2 + d / 10, where d counts the days from `START`. So x' = inflow - k x has the
solution (2 + d / 10) / k - 1 / (10 k^2), which has no transient.
"""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxplankton as jpk
from jaxplankton._core import json_checksum
from tests.fit.models import Tank

START = pd.Timestamp("2021-03-01")
LOGGED = np.arange(41.0)
SAMPLED = np.arange(4.0, 30)
K = 0.3
VERSION_5 = Path(__file__).with_name("version_5.json")


def exact(days):
    return (2 + days / 10) / K - 0.1 / K**2


def dates(days):
    return START + pd.to_timedelta(days, "D")


def table(origin=None, **columns):
    return jpk.read_series(pd.DataFrame(columns), origin=origin)


def measured(days):
    return exact(days) * np.exp(1e-4 * np.random.default_rng(0).normal(size=days.size))


def samples(days=SAMPLED):
    return table(date=dates(days), x=measured(days))


def inflow(first=0, origin=None):
    days = LOGGED + first
    return table(origin, date=dates(days), inflow=2 + days / 10).driver("inflow")


def fit(model, series, **options):
    return jpk.fit(model, series, free=["k"], starts=2, **options)


@pytest.fixture(scope="module")
def result():
    return fit(Tank(inflow()), samples())


def test_a_driver_is_lined_up_by_its_dates(result):
    assert result.values["k"] == pytest.approx(K, rel=1e-3)
    assert_allclose(result.series.ts, SAMPLED - 4)
    assert result.model.inflow(0.0) == pytest.approx(2.4)
    assert_allclose(result.predict(["2021-04-05"])["x"], exact(35), rtol=1e-3)
    assert_allclose(result.predict(pd.to_timedelta([36], "h"))["x"], exact(5.5), rtol=1e-3)
    assert_allclose(result.forecast([31])[0]["x"], exact(35), rtol=1e-3)
    with pytest.raises(jpk.JaxplanktonError, match="driver runs from -4 to 36"):
        result.forecast([37])


@pytest.mark.slow
def test_so_are_the_likelihood_and_a_run_of_the_fitted_model(result):
    assert result.log_likelihood({"k": K, "history.x": exact(4)}) > result.log_likelihood() - 5
    run = jpk.simulate(result.model, result.history, result.series.ts)
    assert_allclose(run["x"], exact(SAMPLED), rtol=1e-3)


def test_a_fitted_model_keeps_its_dates_in_a_file_and_in_another_fit(result, tmp_path):
    result.save(tmp_path / "fit.json")
    for stored in (tmp_path / "fit.json", VERSION_5):
        loaded = jpk.load_fit(stored)
        assert_allclose(loaded.predict(["2021-04-05"])["x"], exact(35), rtol=1e-3)
        assert fit(loaded.model, samples(SAMPLED + 7)).values["k"] == pytest.approx(K, rel=1e-3)


def test_each_of_several_series_is_lined_up():
    both = fit(Tank(inflow()), {"early": samples(), "late": samples(SAMPLED + 9.25)})
    assert both.values["k"] == pytest.approx(K, rel=1e-3)
    assert_allclose(both["late"].predict([0])["x"], exact(13.25), rtol=1e-3)


@pytest.mark.slow
def test_other_forms_of_the_same_driver_give_the_same_fit(result):
    values = 2 + LOGGED / 10
    for driver in (
        jpk.Driver(dates(LOGGED), values),
        jpk.Driver(dates(LOGGED).tz_localize("UTC").tz_convert("Asia/Tokyo"), values),
        table("2021-03-01", hours=24 * LOGGED, inflow=values).driver("inflow"),
        jpk.Driver(LOGGED - 4, values),  # Plain numbers are the samples' own times.
    ):
        assert fit(Tank(driver), samples()).values["k"] == pytest.approx(result.values["k"])


@pytest.mark.slow
def test_units_of_time_are_converted():
    log = table(**{"time (min)": 1440 * LOGGED, "inflow": 2 + LOGGED / 10})
    series = table(day=SAMPLED, x=measured(SAMPLED))
    assert fit(Tank(log.driver("inflow")), series).values["k"] == pytest.approx(K, rel=1e-3)


@pytest.mark.parametrize(
    ("log_time", "sample_time", "message"),
    [
        ({"date": dates(LOGGED)}, {"day": SAMPLED}, "since the date 2021-03-01.*origin="),
        ({"day": LOGGED}, {"date": dates(SAMPLED)}, "since the date 2021-03-05.*origin="),
        ({"month": LOGGED}, {"day": SAMPLED}, "'month'.*Convert"),
        ({"t (days since 2000-01-01)": LOGGED}, {"t (days since 2000-01-05)": SAMPLED}, "Convert"),
    ],
)
def test_times_that_cannot_be_lined_up_are_refused(log_time, sample_time, message):
    driver = table(**log_time, inflow=2 + LOGGED / 10).driver("inflow")
    with pytest.raises(jpk.JaxplanktonError, match=f"driver 'inflow'.*{message}"):
        fit(Tank(driver), table(**sample_time, x=measured(SAMPLED)))


def test_series_in_different_units_are_refused():
    both = [table(day=SAMPLED, x=exact(SAMPLED)), table(hours=SAMPLED, x=exact(SAMPLED))]
    with pytest.raises(jpk.JaxplanktonError, match="'day' in series '0' and 'hour' in series '1'"):
        fit(Tank(jpk.Driver(LOGGED, LOGGED)), both)


def closed_over(read):
    class Closed(jpk.Model):
        k: float = 0.5
        states = ("x",)

        def rhs(self, t, y, past):
            return (read(t) - self.k * y[0],)

    return Closed()


def test_a_driver_outside_the_fields_is_refused_on_another_axis():
    driver = inflow()
    compiled = jax.jit(lambda t: driver(t))
    for read in (driver, compiled, lambda t: lax.cond(t > 0, compiled, abs, t)):
        with pytest.raises(jpk.JaxplanktonError, match=r"2021-03-01.*2021-03-05.*field.*origin="):
            fit(closed_over(read), samples())


@pytest.mark.slow
def test_and_serves_on_the_same_axis():
    series = samples()
    model = closed_over(inflow(origin=series.dates[0]))
    assert fit(model, series).values["k"] == pytest.approx(K, rel=1e-3)


class Lagging(jpk.Model):
    """x' = k (x(t) - x(t - 2)). Only with k = 1/2 does a straight past continue straight."""

    k: float = 0.4
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(2.0),)

    def rhs(self, t, y, past):
        return (self.k * (y[0] - past[0][0]),)


@pytest.mark.slow
def test_a_measured_history_is_lined_up_in_a_fit_and_in_its_file(tmp_path):
    days = np.arange(-6.0, 9)
    past = table(date=dates(days), x=exact(days))
    for history in (past, {"x": past.driver("x")}, [past.driver("x")]):
        found = fit(Lagging(), samples(), history=history)
        assert found.values["k"] == pytest.approx(0.5, rel=1e-3)
    found.save(path := tmp_path / "fit.json")
    assert_allclose(jpk.load_fit(path, history=past).predict()["x"], exact(SAMPLED), rtol=1e-3)
    with pytest.raises(jpk.JaxplanktonError, match="entry of the history"):
        fit(Lagging(), samples(), history=lambda t: (history[0](t),))


@pytest.mark.slow
def test_a_fit_of_version_4_to_an_unaligned_history_opens_with_a_warning(tmp_path):
    days = np.arange(0.0, 15)
    past = table(date=dates(days), x=exact(days + 1))
    series = samples().window(3)
    unaligned = jpk.Series(past.ts, past.values)
    found = fit(Lagging(), series, history=unaligned)
    found.save(path := tmp_path / "fit.json")
    content = json.loads(path.read_text())
    assert content.pop("checksum") == json_checksum(content)
    path.write_text(json.dumps(content | {"format_version": 4}))
    with pytest.warns(jpk.JaxplanktonWarning, match="did not line them up"):
        loaded = jpk.load_fit(path, history=past)
    assert_allclose(loaded.predict().ys, found.predict().ys)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxplankton.JaxplanktonWarning")
@pytest.mark.parametrize("has_dates", [True, False])
def test_a_forecast_lines_up_the_series_that_it_is_given(has_dates):
    series = samples() if has_dates else jpk.Series(SAMPLED, {"x": measured(SAMPLED)})
    found = fit(Tank(inflow()), series, process_noise={"x": 1e-3})
    days = np.arange(25.0, 34)
    in_hours = table("2021-03-26", hours=24 * (days - 25), x=measured(days))
    for given, t in ((samples(days), 13), (in_hours, 13 * 24)):
        for when in (t, "2021-04-08"):
            median, _, _ = found.forecast([when], given)
            assert median.ts[0] == t and median["x"][0] == pytest.approx(exact(38), rel=2e-3)


class Mixed(jpk.Model):
    first: jpk.Driver
    second: jpk.Driver
    k: float = K
    states = ("x",)

    def rhs(self, t, y, past):
        return ((self.first(t) + self.second(t)) / 2 - self.k * y[0],)


@pytest.mark.slow
def test_a_run_needs_its_drivers_and_its_history_on_one_axis():
    def run(model):
        return jpk.simulate(model, [exact(5)], [5, 20], dt=0.1)

    apart = Mixed(inflow(), inflow(-3))
    with pytest.raises(jpk.JaxplanktonError, match=r"different dates.*origin="):
        run(apart)
    with pytest.raises(jpk.JaxplanktonError, match=r"different dates.*origin="):
        jpk.simulate(Tank(inflow()), samples(), [5, 20])
    compiled = jax.jit(run)
    assert compiled(apart).status == jpk.Status.INVALID_TIMES
    together = Mixed(inflow(), inflow(-3, origin=START))
    assert compiled(together)["x"][-1] == pytest.approx(exact(20))
    assert compiled._cache_size() == 1
    assert fit(apart, samples()).values["k"] == pytest.approx(K, rel=1e-3)


@pytest.mark.slow
def test_segments_may_begin_on_dates():
    found = fit(Tank(inflow()), samples(), segments=["2021-03-15"])
    assert list(found.knots) == [0, 10]
