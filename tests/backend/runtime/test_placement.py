"""Each call runs where it is quickest, unless the user has placed it."""

import contextlib
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxplankton as jpk
from jaxplankton._backend import Hardware, _platform, eigenvalues, on_host
from jaxplankton._backend._batching import _accelerator, _hardware
from jaxplankton._backend._execution import _tiles
from jaxplankton._backend._gpu import _launch
from tests.backend.gpu.test_launch import Special, check_a_sweep
from tests.compiling import on_the_accelerator, on_the_cpu, with_empty_caches
from tests.reference import ROOT
from tests.user_models import LinearDelay, MackeyGlass


@contextlib.contextmanager
def with_an_accelerator():
    """Offer an accelerator that the user has not chosen. Yields a list of its compilations."""
    programs = []

    def listener(event, *_, **__):
        if "backend_compile" in event and _platform.on_accelerator():
            programs.append(event)

    with with_empty_caches() as patch:
        patch.setenv("JAXPLANKTON_LAYOUT", "accelerator")
        for module in (_accelerator, _tiles, _hardware):
            patch.setattr(module, "may_choose_device", lambda: not _platform._users_devices())
        assert _launch.can_launch()
        jax.monitoring.register_event_duration_secs_listener(listener)
        try:
            yield programs
        finally:
            jax.monitoring.unregister_event_duration_listener(listener)


@pytest.mark.slow
def test_small_work_never_touches_the_accelerator():
    with with_an_accelerator() as programs:
        model = MackeyGlass(tau=0.6)
        ts = np.linspace(0, 8, 17)
        run = jpk.simulate(model, [0.5], ts)
        noise = np.random.default_rng(0).lognormal(0, 0.02, ts.size)
        series = jpk.Series(ts, {"x": np.asarray(run["x"]) * noise})
        fitted = jpk.fit(model, series, free=["tau", "beta"], dt=0.1, history=[0.5])
        point = jpk.bifurcations(model, "tau", (0.1, 1)).points[0]
        shown = [fitted, fitted.summary(), fitted.predict(), fitted.log_likelihood(), run]
        shown += [fitted.interval(lambda m: m.tau * m.beta), jpk.spectrum(model, [1.0])]
        shown += [jpk.threshold(model, point), jpk.normal_form(model, point), jpk.plot.fit(fitted)]
        shown += [jpk.lyapunov(model, [0.5], t1=60, transient=9, dt=0.05)]
        assert all(map(repr, shown))
        check_a_sweep(members=1023)
        assert not programs
        check_a_sweep(members=1024)
        assert programs


@pytest.mark.slow
def test_a_large_batch_stays_on_the_cpu_if_it_is_asked_to_or_has_no_kernel():
    with with_an_accelerator() as programs:
        with on_the_cpu():
            assert Hardware.for_this_process().lanes(10**6, 1000, steps=100) == 128
            check_a_sweep(members=2000)
        with pytest.warns(jpk.JaxplanktonWarning, match="svd"):
            check_a_sweep(Special(), members=2000)
        check_a_sweep(Special(), members=2000)  # which is not traced again, and so says nothing
        assert not programs


@pytest.mark.slow
def test_a_map_of_spectra_stays_on_the_cpu():
    grid = {"a": np.linspace(0.1, 0.3, 1024)}
    with with_an_accelerator() as programs:
        result = jpk.sweep_map(
            lambda m: {"s": jpk.spectrum(m, [0.0]).roots[0]}, LinearDelay(), grid
        )
        assert not programs
        twice = jpk.sweep_map(lambda m: {"x": 2 * m.a}, LinearDelay(), grid)
        assert programs
    roots = result.s.values
    tau = float(LinearDelay().tau)
    np.testing.assert_allclose(roots, -grid["a"] * np.exp(-roots * tau), rtol=1e-9)
    np.testing.assert_allclose(twice.x, 2 * grid["a"])


def test_a_fit_leaves_the_cpu_only_with_thousands_of_runs():
    def tiles(rows, directions, numbers=3):
        seen = set()

        def run(tile, count):
            seen.add((len(tile), _platform.on_accelerator()))
            return 2 * tile

        result = _tiles.map_rows_in_parallel(
            run, np.arange(rows), np.arange(rows), numbers, directions
        )
        np.testing.assert_array_equal(result, 2 * np.arange(rows))
        return seen

    with with_an_accelerator():
        assert tiles(97, 9) == tiles(600, 9, numbers=40) == {(16, False)}
        assert tiles(600, 9) == {(1024, True)}


def test_work_on_the_host_goes_to_the_cpu():
    with with_empty_caches() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        assert _platform.on_accelerator()
        with on_host():
            assert not _platform.on_accelerator() and jnp.zeros(1).device.platform == "cpu"


def test_a_gpus_program_leaves_eigenvalues_to_lapack():
    with with_empty_caches() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        traced = jax.make_jaxpr(jax.vmap(eigenvalues))(np.ones((5, 3, 3)))
    assert "implementation=EigImplementation.LAPACK" in str(traced)


class Competition(jpk.Model):
    A: jax.Array
    r: float = 1.0
    states = (jpk.Vector("N", 40),)

    def rhs(self, t, y, past):
        return (lax.cond(t < -1, lambda x: x, lambda x: x * (self.r - self.A @ x), y[0]),)


COMPETITION = np.eye(40) + np.random.default_rng(0).uniform(0, 0.02, (40, 40))


@pytest.mark.slow
def test_no_product_is_left_to_the_default_precision(tmp_path):
    def final(r):
        return jpk.simulate(Competition(COMPETITION, r), {"N": 0.1}, [0, 5], dt=0.1).ys[-1].sum()

    options = {"history": {"N": 0.1}, "t1": 5, "dt": 0.1, "stats": "final", "dtype": "float32"}
    with on_the_accelerator(may_refuse=True):
        texts = [jax.jit(jax.vmap(f)).lower(np.ones(4)).as_text() for f in (final, jax.grad(final))]
        jax.config.update("jax_dump_ir_to", str(tmp_path))
        try:
            jpk.sweep(Competition(COMPETITION), {"r": np.linspace(0.5, 1, 8)}, **options)
        finally:
            jax.config.update("jax_dump_ir_to", "")
    for text in (*texts, "".join(x.read_text() for x in tmp_path.glob("*.mlir"))):
        products = re.findall(r"stablehlo.dot_general.*", text)
        assert products and all("HIGHEST" in x for x in products)


@pytest.mark.gpu
def test_float32_reaches_the_equilibrium_of_a_wide_community():
    grid = {"r": np.linspace(0.5, 1, 16384)}
    options = {"t1": 200, "dt": 0.1, "dtype": "float32"}
    result = jpk.sweep(Competition(COMPETITION), grid, history={"N": 0.1}, stats="final", **options)
    expected = np.outer(grid["r"], np.linalg.solve(COMPETITION, np.ones(40)))
    np.testing.assert_allclose(result.N_final, expected, rtol=2e-5)


@pytest.mark.gpu
def test_results_lie_where_their_work_was_done():
    def final(tau):
        return jpk.simulate(MackeyGlass(tau=tau), [0.5], [0, 5], dt=0.1, max_delay=1).ys

    gpu = jax.devices()[0]
    assert final(0.5).device.platform == "cpu"
    assert final(jax.device_put(0.5, gpu)).device == jax.vmap(final)(np.ones(3)).device == gpu


COMMITTED = """
import jax, numpy as np, jaxplankton as jpk
from tests.user_models import MackeyGlass
second = jax.devices()[1]
model = MackeyGlass(beta=jax.device_put(2.0, second), tau=0.3)
for end in (50.0, 4e5):
    result = jpk.simulate(model, [0.5], [0, end], dt=0.1, rtol=np.inf)
    assert abs(result["x"][-1] - 1) < 1e-6 and result.ys.device == second
swept = jpk.sweep(model, {"n": [9.0]}, history=[0.5], t1=50, dt=0.1, stats="final")
assert abs(swept.x_final.item() - 1) < 1e-6
"""


@pytest.mark.slow
def test_work_follows_a_committed_parameter():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", COMMITTED], cwd=ROOT, env=environment, check=True)


def test_an_unknown_layout_is_refused(monkeypatch):
    monkeypatch.setenv("JAXPLANKTON_LAYOUT", "gpu")
    with pytest.raises(jpk.JaxplanktonError, match=r"JAXPLANKTON_LAYOUT.*accelerator"):
        check_a_sweep()


def test_only_the_backend_asks_which_device_it_is_on():
    asks = r"(on|is|has)_accelerator|on_cpu\(|default_backend|\.platform\b|jax\.(local_)?devices"
    files = (ROOT / "jaxplankton").rglob("*.py")
    asking = {x.relative_to(ROOT).parts[1] for x in files if re.search(asks, x.read_text())}
    assert asking == {"_backend"}
