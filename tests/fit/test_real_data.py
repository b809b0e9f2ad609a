"""Real series, against the best of 120 starts of SciPy's least squares from the same bounds."""

import numpy as np
import pytest

import jaxplankton as jpk
from tests.reference import DATA, needs_data

pytestmark = pytest.mark.filterwarnings("ignore::jaxplankton.JaxplanktonWarning")

NAMES = ("b", "K", "c", "a", "e", "d", "tau", "history.x", "history.y")
BLASIUS = {"columns": {"x": "algae", "y": "rotifers"}}
VEILLEUX = {"columns": {"x": "prey_pop", "y": "pred_pop"}}


def path_of(file):
    return next(DATA.rglob(file), None) or pytest.skip(f"{file} is absent")


@needs_data
def test_the_default_fit_needs_no_bounds():
    series = jpk.read_series(path_of("C1.csv"), **BLASIUS).window(100, 140)
    assert jpk.fit(jpk.models.RosenzweigMacArthur(), series).rmse <= 0.377


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "layout", "window", "baseline"),
    [
        ("C1.csv", BLASIUS, (100, 140), 0.370),
        ("C1.csv", BLASIUS, (10, 50), 0.463),
        ("C1.csv", BLASIUS, (200, 240), 0.434),
        ("C6.csv", BLASIUS, (100, 140), 0.655),
        ("veilleux_1976_set_B.csv", VEILLEUX, (), 0.394),
        ("veilleux_1976_set_C.csv", VEILLEUX, (), 0.598),
    ],
)
@pytest.mark.optimised
def test_the_baseline_is_matched(file, layout, window, baseline):
    series = jpk.read_series(path_of(file), **layout).window(*window)
    X, Y = (np.exp(np.log(x[x > 0]).mean()) for x in series.values.values())
    centres = zip(NAMES, (2, 3 * X, 3 * X / Y, X, Y / X, 1, 0.5, X, Y), strict=True)
    bounds = {name: (x / np.e**3, x * np.e**3) for name, x in centres}
    result = jpk.fit(jpk.models.RosenzweigMacArthur(), series, bounds=bounds)
    print(file, window, result.rmse)
    assert result.rmse <= 1.02 * baseline
    again = jpk.simulate(result.model, result.history, series.ts)
    logs = np.concatenate([np.log(again[k][x > 0] / x[x > 0]) for k, x in series.values.items()])
    assert result.rmse == pytest.approx(np.sqrt(np.mean(logs**2)), rel=1e-3)
