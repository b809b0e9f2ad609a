"""The programs that an accelerator gets, run on the CPU and compared with the CPU's own."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from jaxplankton._backend import _devices, _platform, eigenvalues, on_host
from jaxplankton._fit import _experiment
from tests.communities.community_models import Patches
from tests.compiling import afresh, as_for_an_accelerator
from tests.moving_models import Maturing
from tests.user_models import LinearDelay, MackeyGlass

LKE, NPZ, CHAOTIC = jpk.models.DelayedLKE(), jpk.models.ClosedNPZ(shape=2), MackeyGlass(tau=2.0)
NUMBERS = ("min", "max", "mean", "final")
# Some delays are within a block of steps, and one is within a step.
DELAYS = np.array([0.04, 0.13, 0.35, 0.62, 0.8, 1.07])


class Logistic(jpk.Model):
    r: float = 1.0
    K: float = 2.0
    states = ("x",)

    def rhs(self, t, y, past):
        return (self.r * y[0] * (1 - y[0] / self.K),)


class Harvested(MackeyGlass):
    def rhs(self, t, y, past):
        # The closed season is briefer than a step, so the run must wait for its search.
        return (super().rhs(t, y, past)[0] - jnp.where(t % 3 < 0.01, 20, 0) * y[0],)


class Relaxing(jpk.Model):
    """From x = 1 it follows cos(t) exactly."""

    rate: float = 1e6
    states = ("x",)

    def rhs(self, t, y, past):
        return (self.rate * (jnp.cos(t) ** 3 - y[0] ** 3 + jnp.cos(t) - y[0]) - jnp.sin(t),)


def assert_same(found, right, rtol=1e-9):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, right)), strict=True):
        assert np.isfinite(theirs).any()
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-13)


SWEEPS = {
    "regimes": (LKE, {"tau": [0.5, 3.03, 9.0], "K": [0.35, 0.7, 1.0]}, {"t1": 900, "dt": 0.2}),
    "short delays": (MackeyGlass(), {"tau": DELAYS}, {"t1": 40, "dt": 0.05, "history": [0.5]}),
    "chain": (NPZ, {"N_T": [0.9, 1.2]}, {"t1": 61, "dt": 0.1, "stats": NUMBERS}),
    "vectors": (
        Patches(),
        {"tau": [0.2, 2]},
        {"t1": 9, "dt": 0.1, "history": {"P": 0.3}, "stats": NUMBERS},
    ),
    "maturing": (
        Maturing(),
        {"m": [0.3, 2]},
        {"t1": 20, "dt": 0.1, "history": [0.3, 0.3], "stats": NUMBERS},
    ),
    "diffrax": (Logistic(), {"r": [0.4, 2.0]}, {"t1": 9, "history": [0.1], "stats": NUMBERS}),
    "switches": (
        Harvested(),
        {"tau": [0.6, 0.77]},
        {"t1": 20, "dt": 0.05, "history": [0.5], "stats": NUMBERS},
    ),
    "noise": (
        CHAOTIC,
        {"seed": [1, 2]},
        {"t1": 20, "dt": 0.1, "history": [1], "process_noise": 0.1},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_is_the_same(name):
    model, grid, options = SWEEPS[name]
    right = jpk.sweep(model, grid, **options)
    with as_for_an_accelerator():
        found = jpk.sweep(model, grid, **options)
    assert not right.status.any()
    for column, values in right.items():
        if column == "regime":
            assert (found.regime == values).all() and len(np.unique(values)) > 1
        else:
            assert_same(found[column].values, values.values, 1e-7)


@pytest.mark.slow
def test_a_stiff_solver_with_counted_passes_meets_its_tolerance():
    ts = np.linspace(0, 9, 19)
    with as_for_an_accelerator():
        run = jpk.simulate(Relaxing(), [1.0], ts, solver=diffrax.Kvaerno5(), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(run["x"], np.cos(ts), atol=1e-5)


def for_cuda(fn, *arguments):
    text = fn.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text and "xla_cpu" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [(LKE, {"dt": 0.1, "dtype": "float32"}), (NPZ, {})],
    ids=["RK4", "diffrax"],
)
def test_a_sweep_needs_no_host_and_a_new_t1_no_new_program(model, options):
    class Caught(Exception):
        pass

    def catch(*key):
        keys.append(key)
        raise Caught

    keys = []
    with as_for_an_accelerator() as patch:
        patch.setattr(_devices, "_program", catch)
        for t1 in (100, 700):
            with pytest.raises(Caught):
                jpk.sweep(model, {"tau": np.linspace(1, 5, 9)}, t1=t1, **options)
        assert keys[0] == keys[1]
        *program, (structure, leaves) = keys[0]
        shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*x) for x in leaves])
        for_cuda(_devices.for_a_round(*program), *shapes)


def path(tau):
    ts = np.linspace(0, 30, 13)
    return jpk.simulate(MackeyGlass(tau=tau), [0.5], ts, dt=0.05, max_delay=2).ys


def long_runs(model):
    section = jpk.poincare(model, [0.5], {"x": 1}, t1=60, dt=0.05)
    return section.ts, jpk.lyapunov(model, [0.5], t1=60, transient=9, dt=0.05).exponents


def thresholds():
    point = jpk.bifurcations(MackeyGlass(), "tau", (0.1, 1)).points[0]
    return jax.vmap(jax.value_and_grad(lambda n: jpk.threshold(MackeyGlass(n=n), point)))


PROGRAMS = {
    "batch": lambda: (jax.vmap(path), DELAYS[1:]),
    "gradients": lambda: (jax.vmap(jax.grad(lambda tau: path(tau).sum())), DELAYS),
    "space": lambda: (
        lambda m: jpk.simulate(m, None, [0, 5], dt=0.1, points=9).ys,
        jpk.models.Scheffer(),
    ),
    "diffrax": lambda: (jax.grad(lambda m: jpk.simulate(m, [0.1], [0, 5]).ys.sum()), Logistic()),
    "long runs": lambda: (long_runs, CHAOTIC),
    "roots": lambda: (
        jax.vmap(lambda tau: jpk.spectrum(LinearDelay(tau=tau), [0.0]).roots[0]),
        DELAYS,
    ),
    "thresholds": lambda: (thresholds(), np.linspace(9, 11, 5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_transformed_call_is_the_same_and_needs_no_host(name):
    fn, argument = PROGRAMS[name]()
    right = jax.jit(fn)(argument)
    with as_for_an_accelerator():
        traced = jax.jit(fn).trace(argument)
        assert_same(traced.lower().compile()(argument), right)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "xla_cpu" not in text and "inlineable" not in text


def test_an_accelerator_takes_a_batch_of_eigenvalues_at_once():
    with as_for_an_accelerator():
        traced = jax.jit(jax.vmap(eigenvalues)).trace(np.ones((5, 3, 3)))
        texts = [traced.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "cuda")]
    assert ["stablehlo.while" in text for text in texts] == [True, False]


@pytest.mark.slow
def test_a_fit_is_the_same_and_has_all_its_starts_in_one_tile():
    ts, random = np.linspace(0, 8, 17), np.random.default_rng(0)
    exact = jpk.simulate(MackeyGlass(tau=0.6), [0.5], ts)["x"]
    series = jpk.Series(ts, {"x": exact * random.lognormal(0, 0.02, ts.size)})
    options = {"free": ["tau", "beta"], "starts": 24, "dt": 0.1, "history": [0.5]}
    right, counts, tile = (
        jpk.fit(MackeyGlass(tau=0.5), series, **options),
        [],
        _experiment.shoot_tile,
    )
    with as_for_an_accelerator() as patch:
        patch.setattr(_experiment, "shoot_tile", lambda *x: counts.append(x[3]) or tile(*x))
        found = jpk.fit(MackeyGlass(tau=0.5), series, **options)
        for_cuda(jax.jit(jax.grad(lambda tau: found.log_likelihood({"tau": tau}))), 0.6)
    assert max(counts) >= 24
    assert found.values == pytest.approx(right.values, rel=1e-5)


class Diluted(Harvested):
    def pulses(self):
        return jpk.Pulse(lambda y: (0.7 * y[0],), every=2.3)


@pytest.mark.slow
def test_a_filter_is_the_same():
    ts = np.sort(np.random.default_rng(0).uniform(0, 12, 25))
    series = jpk.Series(ts, {"x": 1 + 0.2 * np.sin(ts)})
    options = {"free": ["beta"], "process_noise": {"x": 0.1}, "dt": 0.1, "history": [1.0]}
    with warnings.catch_warnings(action="ignore"):  # The series is not one of this model.
        fitted = jpk.fit(Diluted(tau=0.6), series, errors="normal", starts=1, **options)

    right = fitted.to_dict()["log_likelihood"]
    with as_for_an_accelerator():
        assert_same(fitted.log_likelihood(), right)


def test_work_on_the_host_goes_to_the_cpu():
    with afresh() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        assert _platform.for_accelerator()
        with on_host():
            assert not _platform.for_accelerator() and jnp.zeros(1).device.platform == "cpu"


def test_an_unknown_layout_is_refused(monkeypatch):
    monkeypatch.setenv("JAXPLANKTON_LAYOUT", "gpu")
    with pytest.raises(jpk.JaxplanktonError, match=r"JAXPLANKTON_LAYOUT.*accelerator"):
        jpk.sweep(Logistic(), {"r": [1.0]}, t1=1, history=[0.1])
