"""The cases of values.json that take two parameters."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxplankton as jpk
from tests.continuation.models import of_kind
from tests.continuation.reference_diagrams import covered, covering, diagram_of, nearest
from tests.reference import assert_matches, case_named, model_of


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "tau"),
    [
        ("P1", "hopf", 5),
        ("P1", "border", 5),
        ("P0_fig1b", "hopf", 5),
        ("P1_fig1b", "hopf", 5),
        ("P2", "fold", 5),
        ("P2", "border", 5),
        ("P3", "transcritical", 5),
        ("P3", "border", 100),
    ],
)
def test_curves_meet_on_the_border(name, start, tau):
    case = case_named(f"lke_delay.{name}")
    point = of_kind(diagram_of(case, "K", tau=tau), start)[0]
    curve = jpk.curve(point.model, point, {"tau": (0, 150), "K": (0.1, 2)})
    expected = case["value"]
    found = min(of_kind(curve, "border"), key=lambda p: abs(p.values["tau"] - expected["tau"]))
    for key, value in expected.items():
        assert_matches({**found.values, "omega": found.omega}[key], value, case)


covered.add("codim2_point")


@covering("double_hopf")
def test_double_hopf(case):
    expected = case["value"]
    delay = "tau2" if case["id"].endswith("onset_tau2") else "tau1"
    (other,) = set(expected) - {delay, "omega"}
    start = {
        other: 0.1 if other == "tau2" else expected[other] + (0.03 if delay == "tau1" else -0.03)
    }
    points = of_kind(diagram_of(case, delay, (0, 100), **start), "hopf")
    point = min(points, key=lambda point: abs(point.value - expected[delay]))
    curve = jpk.curve(point.model, point, {delay: (0, 100), other: (0, 1)})
    found = nearest(curve, "double_hopf", expected[delay])
    assert_matches([found.value, found.values[other]], [expected[delay], expected[other]], case)
    assert_matches(sorted(found.omegas), expected["omega"], case)


@covering("generalised_hopf")
def test_bautin_point(case):
    point = of_kind(diagram_of(case, "tau", f=2), "hopf")[0]
    (found,) = of_kind(jpk.curve(point.model, point, {"tau": (0, 30), "f": (1, 4)}), "bautin")
    for name, expected in case["value"].items():
        assert_matches({**found.values, "omega": found.omega}[name], expected, case)


def _limit_of_hopf_curve(case, start):
    """The Hopf point furthest along its curve towards stability at every delay."""
    name, delay = case["setup"]["vary"], case["setup"].get("delay", "tau")
    point = of_kind(diagram_of(case, delay, **{name: start}), "hopf")[0]
    return jpk.curve(point.model, point, {name: (0, 10), delay: (0, np.inf)})


@covering("delay_independent_stability_threshold")
def test_stability_at_every_delay(case):
    name, above = case["setup"]["vary"], case["setup"]["stable_side"] == "above"
    curve = _limit_of_hopf_curve(case, 2 if name == "f" else 0.7)
    assert_matches((max if above else min)(curve.values[name]), case["value"], case)
    assert "asymptote" in curve.ends


@covering("delay_independent_stability_threshold_gradient")
def test_gradient_of_the_asymptote(case):
    model = model_of(case).replace(f=4.1, tau=1e5)
    # So long a delay is within 1e-7 of the limit. The range holds the first Hopf point only.
    near = of_kind(jpk.bifurcations(model.replace(tau=50), "f", (4.0, 4.1)), "hopf")[0]
    gradient = jax.grad(jpk.threshold)(model, near)
    for name, expected in case["value"].items():
        assert_matches(getattr(gradient, name), expected, case)


@covering("hopf_curve_extrema")
def test_extrema_of_the_hopf_curve(case):
    (point,) = of_kind(diagram_of(case, "N_T", tau=5), "hopf")
    curve = jpk.curve(point.model, point, {"tau": (0, 10), "N_T": (0.1, 3)})
    found = sorted((curve.values["tau"][i], curve.values["N_T"][i]) for i in curve.turns["N_T"])
    expected = [list(case["value"][name].values()) for name in ("maximum", "minimum")]
    assert_matches(found, expected, case)


@covering("hopf_curves_crossing")
def test_weak_and_strong_kernels_cross(case):
    (point,) = of_kind(diagram_of(case, "N_T", tau=5, shape=1), "hopf")

    def total(tau, shape):
        return float(jpk.threshold(point.model.replace(tau=tau, shape=shape), point))

    tau = brentq(lambda tau: total(tau, 1) - total(tau, 2), 1.5, 4, xtol=1e-12)
    assert_matches([tau, total(tau, 2)], list(case["value"].values()), case)
