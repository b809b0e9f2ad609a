"""The gradients and normal forms of values.json."""

import jax
import numpy as np

import jaxplankton as jpk
from tests.continuation.models import of_kind
from tests.continuation.reference_diagrams import covering, diagram_of, kind_of, nearest
from tests.reference import assert_matches, field_name, model_of


@covering("hopf_gradient", "fold_gradient", "border_collision_gradient")
def test_gradient(case):
    point = nearest(diagram_of(case), kind_of(case), case["setup"].get("near", 0))
    gradient = jax.grad(jpk.threshold)(model_of(case), point)
    for name, expected in case["value"].items():
        assert_matches(getattr(gradient, field_name(name)), expected, case)


@covering("hopf_normal_form")
def test_normal_form(case):
    point = nearest(diagram_of(case), "hopf", case["setup"]["near"])
    form = jax.tree.map(np.asarray, jpk.normal_form(model_of(case), point))
    computed = {
        **{name: getattr(form, name) for name in ("mu2", "beta2", "T2", "period_slope")},
        "c1": [form.c1.real, form.c1.imag],
        "dlambda": [form.dlambda.real, form.dlambda.imag],
        "lyapunov_sign": np.sign(form.l1),
        "cycle_side": np.sign(form.mu2),
        "period": 2 * np.pi / form.omega,
        "amplitude_coefficient": form.amplitude,
    }
    for name, expected in case["value"].items():
        assert_matches(computed[name], expected, case)
    assert point.direction == np.sign(case["value"]["dlambda"][0])


@covering("c1_in_paper_scaling")
def test_c1_in_the_papers_scaling(case):
    point = of_kind(diagram_of(case, "tau"), "hopf")[0]
    c1 = complex(jpk.normal_form(model_of(case), point).c1) * point.value / (4 * np.pi)
    assert_matches([c1.real, c1.imag], case["value"], case)
