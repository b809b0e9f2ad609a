"""Fused code gives the plain results, and a changed JAX costs speed but no right answer."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from jaxplankton._backend._batching import _lanes
from jaxplankton._backend._cpu import _fusion, _loop_bodies
from jaxplankton._backend._execution import _primitive, _tiles
from jaxplankton._backend._jaxpr import _marks
from jaxplankton._backend._model_analysis import (
    _cancellation,
    _event_structure,
    _partial_evaluation,
)
from jaxplankton._backend._runtime import _executables
from tests.compiling import on_the_accelerator, with_empty_caches
from tests.user_models import LinearDelay, MackeyGlass, exact_linear

pytestmark = pytest.mark.usefixtures("cpu")


def total(model, **options):
    return jpk.simulate(model, None, np.linspace(0, 40, 9), **options).ys.sum()


def swept(model, grid, **options):
    result = jpk.sweep(model, grid, t1=200, stats=("min", "max", "mean", "final"), **options)
    return result.to_dataarray().values


LKE = jpk.models.DelayedLKE()
NPZ = jpk.models.ClosedNPZ(shape=2)
CHAOTIC = MackeyGlass(tau=2.0)
VERBS = {
    "simulate": lambda: total(jpk.models.NutrientPhytoplankton()),
    "diffrax": lambda: total(NPZ, rtol=1e-9),
    "gradient": lambda: jax.jit(jax.grad(lambda m: total(m, dt=0.1, max_delay=9)))(LKE),
    "sweep": lambda: swept(LKE, {"tau": [1.03, 6.0], "K": [0.4, 0.7, 1.1]}, dt=0.1),
    "sweep of a chain": lambda: swept(NPZ, {"N_T": [0.9, 1.2]}, dt=0.1),
    "lyapunov": lambda: jpk.lyapunov(CHAOTIC, [0.5], t1=60, transient=9, dt=0.05, n=2).exponents,
    "poincare": lambda: jpk.poincare(CHAOTIC, [0.5], {"x": 1}, t1=60, dt=0.05).ts,
}


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.optimised
def test_fused_and_plain_results_agree(verb):
    units = []
    results = []
    evaluate_as_unit = _fusion._evaluate_as_unit

    def count_unit(*args):
        units[-1].append(1)
        return evaluate_as_unit(*args)

    for setting in "10":
        with with_empty_caches() as patch:
            assert _fusion._can_fuse()
            units.append([])
            patch.setenv("JAXPLANKTON_FUSE", setting)
            patch.setattr(_fusion, "_evaluate_as_unit", count_unit)
            results.append(np.hstack([np.ravel(x) for x in jax.tree.leaves(VERBS[verb]())]))
    assert units[0] and not units[1]
    np.testing.assert_allclose(*results, rtol=1e-8, atol=1e-13, equal_nan=False)


def renamed(*args, **kwargs):
    raise AttributeError("no such name")


def check_a_gradient():
    def final(tau):
        return jpk.simulate(LinearDelay(tau=tau), [1], [0, 3], dt=0.02, max_delay=1)["y"][-1]

    expected = (exact_linear(3, 0.7 + 1e-6) - exact_linear(3, 0.7 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(final))(0.7) == pytest.approx(expected, rel=1e-6)


def check_a_sweep():
    delays = [0.3, 0.45, 0.7]
    result = jpk.sweep(LinearDelay(), {"tau": delays}, history=[1], t1=5, dt=0.02, stats="final")
    np.testing.assert_allclose(result.y_final, [exact_linear(5, x) for x in delays], atol=1e-7)


def check_a_minimum():
    class Capped(jpk.Model):
        states = ("x",)

        def rhs(self, t, y, past):
            return (jpk.minimum(0.5, 2 * y[0]) - y[0],)

    assert jpk.equilibrium(Capped(), [0.6]).y[0] == pytest.approx(0.5)


def check_a_window():
    class Season(jpk.Model):
        states = ("x",)

        def rhs(self, t, y, past):
            return (-jnp.where((t > 40) & (t < 41), y[0], 0.0),)

    assert jpk.simulate(Season(), [1.0], [0, 100])["x"][-1] == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "name", "changed", "check", "consequence"),
    [
        (_loop_bodies, "_simplify_body", renamed, check_a_gradient, "not fused"),
        (_fusion, "set_call_attributes", lambda x, **_: x, check_a_sweep, "not fused"),
        (_primitive, "_call_primitive", renamed, check_a_gradient, "under a transform"),
        (_lanes, "split_scan_inputs", renamed, check_a_sweep, "batches run several times"),
        (_executables, "_custom_call_shapes", lambda _: [], check_a_sweep, "one at a time"),
        (_partial_evaluation, "eliminate_dead_code", renamed, check_a_sweep, "that no delay reads"),
        (_marks, "call_label", lambda _: None, check_a_minimum, "no border is found"),
        (_cancellation, "replay", renamed, check_a_sweep, "loses its digits"),
        (
            _event_structure,
            "event_functions_of",
            lambda *_: [],
            check_a_window,
            "steps are kept short",
        ),
    ],
    ids=[
        "a renamed pass",
        "an ignored attribute",
        "a registry",
        "a loop's parts",
        "LAPACK",
        "dead code elimination",
        "jit's name",
        "a replay",
        "an operation's name",
    ],
)
def test_a_changed_jax_gives_a_warning_and_the_answer(module, name, changed, check, consequence):
    with with_empty_caches() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(module, name, changed)
        check()
    (message,) = [str(x.message) for x in caught if x.category is jpk.JaxplanktonWarning]
    assert consequence in message


def test_the_cache_is_set_even_if_it_cannot_be_reset():
    folder = jax.config.jax_compilation_cache_dir
    with (
        with_empty_caches() as patch,
        pytest.warns(jpk.JaxplanktonWarning, match="may stay unused"),
    ):
        patch.setitem(sys.modules, "jax.experimental.compilation_cache", None)
        assert str(jpk.enable_compilation_cache(folder)) == folder


@pytest.mark.slow
@pytest.mark.parametrize("place", [with_empty_caches, on_the_accelerator])
def test_a_sweep_compiles_once(place):
    with place():
        for t1, members in ((20.15, 300), (47.0, 500)):
            grid = {"beta": np.linspace(1, 3, members)}
            jpk.sweep(CHAOTIC, grid, history=[0.5], t1=t1, dt=0.05, stats="max")
        assert _tiles._compile_round.cache_info().misses == 1


def test_a_switch_is_seen_while_jit_is_off():
    from jaxplankton._system import list_switches

    with jax.disable_jit():
        assert len(list_switches(lambda: jpk.minimum(jnp.ones(2), 0.5))) == 2
