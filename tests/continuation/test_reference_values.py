"""Every case of values.json about equilibria and their bifurcations, by the general interface."""

import importlib

import numpy as np

import jaxplankton as jpk
from tests.continuation.models import of_kind
from tests.continuation.reference_diagrams import covered, covering, diagram_of, kind_of, nearest
from tests.reference import CASES, assert_matches, model_of

# Only a step in a paper's own derivation; no model has a bifurcation there.
LEFT_OUT = {
    "lke.nullcline_kink",
    "lke.nullcline_top",
    "lke_delay.assumption_A",
    "lke_delay.P4",
    "lke_delay.S0_slope_first",
    "lke_delay.S0_slope_second",
    "lke_delay.S0_domain_end",
    "lke_delay.S0_values",
}
ABOUT_TRAJECTORIES = {
    *("attractor", "trajectory", "pde_trajectory", "cycle_end", "cycle_end_scaling"),
    *("period_doubling", "largest_lyapunov_exponent", "end_of_chaos"),
}
IN_TEST_SPECTRUM = {"characteristic_roots", "interior_equilibria", "equilibrium", "equilibrium_x"}


@covering("transcritical", "fold", "border_collision")
def test_steady_bifurcation(case):
    point = nearest(diagram_of(case), kind_of(case), case["value"])
    assert_matches(point.value, case["value"], case)
    assert_matches(jpk.threshold(model_of(case), point), case["value"], case)


@covering("fold_state")
def test_fold_state(case):
    (fold,) = of_kind(diagram_of(case), "fold")
    assert_matches(fold.y, case["value"], case)


@covering("virtual_fold")
def test_virtual_fold_is_not_reported(case):
    folds = of_kind(diagram_of(case), "fold")
    assert all(abs(fold.value / case["value"] - 1) > 0.1 for fold in folds)


class EqualDelays(jpk.models.NutrientPhytoplankton):
    def delays(self):
        return (jpk.Discrete(self.tau1),) * 2


@covering("hopf_point")
def test_hopf_point(case):
    name, expected = case["setup"]["vary"], case["value"]
    if expected is None:
        assert not of_kind(diagram_of(case), "hopf")
        return
    if name == "tau1 = tau2":
        name, diagram = "tau", jpk.bifurcations(EqualDelays(**case["parameters"]), "tau1", (0, 5))
    else:
        diagram = diagram_of(case)
    point = nearest(diagram, "hopf", expected[name])
    assert_matches([point.value, point.omega], [expected[name], expected["omega"]], case)
    assert point.mode == case["setup"].get("mode", 0)


@covering("stable_intervals")
def test_stable_intervals(case):
    expected = [(lo, 250 if hi is None else hi) for lo, hi in case["value"]["intervals"]]
    assert_matches(diagram_of(case, bounds=(0, 250)).stable_intervals(), expected, case)


@covering("eigenvalues_at_border_collision")
def test_both_sides_of_the_border_collision(case):
    (border,) = of_kind(diagram_of(case), "border")
    assert border.detail == "nonsmooth fold"
    model = model_of(case).replace(K=border.value - 1e-10)
    for name, found in zip(("E2", "E3"), jpk.equilibria(model)[2:4], strict=True):
        roots = np.asarray(jpk.spectrum(model, found).roots)
        assert_matches(np.transpose([roots.real, roots.imag]), case["value"][name], case)


@covering("hopf_delay_spacing", "modes_with_hopf")
def test_hopf_points_of_the_diffusive_model(case):
    points = of_kind(diagram_of(case, "tau"), "hopf")
    spacing, modes = points[1].value - points[0].value, sorted({point.mode for point in points})
    assert_matches(modes if case["quantity"] == "modes_with_hopf" else spacing, case["value"], case)


@covering("boundary_growth_rate")
def test_growth_rate_at_the_boundary(case):
    assert_matches(jpk.spectrum(model_of(case), (1, 0)).roots[0], case["value"], case)


@covering("turing_threshold")
def test_turing_thresholds(case):
    points = of_kind(diagram_of(case), "turing")
    for mode, expected in zip(case["setup"]["modes"], case["value"], strict=True):
        (point,) = [point for point in points if point.mode == mode]
        assert_matches([point.value, jpk.threshold(model_of(case), point)], [expected] * 2, case)
        assert point.direction == -1


def test_no_case_is_forgotten():
    for name in ("curves", "derivatives"):
        importlib.import_module(f"tests.continuation.test_reference_{name}")
    known = covered | ABOUT_TRAJECTORIES | IN_TEST_SPECTRUM
    others = {case["id"] for case in CASES if case["quantity"] not in known}
    assert others | {"lke_delay.P4"} == LEFT_OUT
