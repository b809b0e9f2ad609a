"""Checkpoints, netCDF files, and `sweep_map`."""

import errno
import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.special import lambertw

import jaxplankton as jpk
from jaxplankton._sweep._checkpoint import SweepCheckpoint
from jaxplankton._sweep._columns import TileRunner
from tests.user_models import LinearDelay

STORED = Path(__file__).parent / "version1"
GRID = {"a": np.linspace(0.2, 1.5, 9), "tau": [0.5, 1.0]}


def run(model=None, grid=GRID, **changes):
    options = {"history": [1], "t1": 20, "dt": 0.05, "tile_size": 4, "workers": 1, **changes}
    return jpk.sweep(model or LinearDelay(), grid, **options)


@pytest.fixture
def batches_run(monkeypatch):
    calls = []
    run_batch = TileRunner.__call__
    monkeypatch.setattr(
        TileRunner, "__call__", lambda self, tiles: calls.append(1) or run_batch(self, tiles)
    )
    return calls


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_an_interrupted_sweep_resumes(tmp_path, tmp_path_factory, monkeypatch, batches_run, fault):
    whole = run()
    batches_run.clear()
    run(checkpoint=tmp_path_factory.mktemp("uninterrupted"))
    total = len(batches_run)
    save = np.savez

    def failing(path, **arrays):
        if len(list(tmp_path.glob("batch-*"))) == 2:
            path.write_bytes(b"half")
            raise fault
        save(path, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", failing)
        with pytest.raises((KeyboardInterrupt, jpk.JaxplanktonError)):
            run(checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 3
    batches_run.clear()
    xr.testing.assert_identical(run(checkpoint=tmp_path), whole)
    assert len(batches_run) == total - 2


def test_damaged_batches_are_computed_again(tmp_path, batches_run):
    whole = run(checkpoint=tmp_path)
    cut, flipped, *_ = sorted(tmp_path.glob("batch-*"))
    cut.write_bytes(cut.read_bytes()[:200])
    contents = bytearray(flipped.read_bytes())
    contents[contents.index(b"column0.npy") + 170] ^= 1
    flipped.write_bytes(contents)
    batches_run.clear()
    xr.testing.assert_identical(run(checkpoint=tmp_path), whole)
    assert len(batches_run) == 2


def edited():
    def rhs(self, t, y, past):
        return (-self.a * past[0][0] - 1e-3 * y[0],)

    return type("LinearDelay", (LinearDelay,), {"rhs": rhs})()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": LinearDelay(a=2)}, "model"),
        ({"model": edited()}, "equations"),
        ({"grid": {**GRID, "tau": [0.5, 1.1]}}, "grid"),
        ({"dt": 0.025}, "dt"),
        ({"history": lambda t: (1 + t,)}, "history"),
    ],
)
def test_the_checkpoint_of_another_sweep_is_refused(tmp_path, changes, cause):
    run(checkpoint=tmp_path)
    with pytest.raises(jpk.JaxplanktonError, match=f"differs in its {cause}"):
        run(checkpoint=tmp_path, **changes)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), [(-jnp.inf, 0.0), (0.0, -jnp.inf)])
def test_a_noisy_checkpoint_knows_which_states_may_be_negative(tmp_path, first, second):
    def bounded(low):
        bounds = {LinearDelay.states[0]: (low, jnp.inf)}
        return type("LinearDelay", (LinearDelay,), {"state_bounds": lambda self: bounds})()

    options = {"t1": 0.5, "stats": ["final"], "process_noise": 0.01, "checkpoint": tmp_path}
    run(bounded(first), **options)
    with pytest.raises(jpk.JaxplanktonError, match="differs in its state_bounds"):
        run(bounded(second), **options)


def test_a_noisy_checkpoint_keeps_the_keys_of_its_format(tmp_path):
    options = {"t1": 0.5, "stats": ["final"], "process_noise": 0.01, "seed": 7}
    run(checkpoint=tmp_path, **options)
    noise = json.loads((tmp_path / "checkpoint.json").read_text())["exact"]["noise"]
    assert set(noise) == {"levels", "stream"}
    assert noise["stream"] == [0, 7]


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(jpk.JaxplanktonError, match="other files"):
        SweepCheckpoint(tmp_path, {}, {}, {})


def test_netcdf_opens_in_plain_xarray(tmp_path):
    result = run()
    path = tmp_path / "sweep.nc"
    jpk.save_sweep(result, path)
    xr.testing.assert_identical(jpk.load_sweep(path), result)
    plain = xr.load_dataset(path)
    xr.testing.assert_equal(plain, result)
    assert plain.format_version == 1 and json.loads(plain.model)["fields"] == {"a": 1, "tau": 1}
    with pytest.raises(jpk.JaxplanktonError, match="exists"):
        jpk.save_sweep(result, path)
    result.assign_attrs(format_version=99).to_netcdf(path)
    with pytest.raises(jpk.JaxplanktonError, match="newer"):
        jpk.load_sweep(path)


def test_files_of_format_version_1_open(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "checkpoint", tmp_path / "checkpoint")
    monkeypatch.setattr(SweepCheckpoint, "write_batch", lambda *_: pytest.fail("A batch is new."))
    xr.testing.assert_equal(run(checkpoint=folder), jpk.load_sweep(STORED / "sweep.nc"))


def powers(model):
    return {"product": model.a * model.tau, "turns": jnp.exp(1j * model.a * jnp.arange(3))}


def test_map_of_a_traceable_function(tmp_path):
    result = jpk.sweep_map(powers, LinearDelay(), GRID, checkpoint=tmp_path / "work")
    np.testing.assert_allclose(result["product"], np.outer(GRID["a"], GRID["tau"]))
    np.testing.assert_allclose(result.turns[:, 1, 2], np.exp(2j * GRID["a"]))
    jpk.save_sweep(result, tmp_path / "map.nc")
    xr.testing.assert_identical(jpk.load_sweep(tmp_path / "map.nc"), result)
    xr.testing.assert_identical(
        jpk.sweep_map(powers, LinearDelay(), GRID, checkpoint=tmp_path / "work"), result
    )
    with pytest.raises(jpk.JaxplanktonError, match="differs in its function"):
        jpk.sweep_map(
            lambda m: powers(m.replace(a=2)), LinearDelay(), GRID, checkpoint=tmp_path / "work"
        )


def test_map_of_a_function_that_needs_values():
    def root(model):
        if model.a < 0:
            raise jpk.JaxplanktonError("none here")
        return {"root": float(model.a) ** 0.5}

    with pytest.warns(jpk.JaxplanktonWarning, match="1 of 3"):
        result = jpk.sweep_map(root, LinearDelay(), {"a": [-1, 4, 9]})
    np.testing.assert_allclose(result.root, [np.nan, 2, 3])
    with pytest.raises(jpk.JaxplanktonError, match="dict of arrays"):
        jpk.sweep_map(lambda model: model.a, LinearDelay(), GRID)


def test_progress_goes_to_standard_error(capsys):
    run(progress=True)
    captured = capsys.readouterr()
    assert "100%" in captured.err and not captured.out


def test_large_batches_of_linear_algebra_do_not_deadlock():
    matrix = np.random.default_rng(0).normal(size=(48, 48))

    def largest(model):
        return {"size": jnp.abs(jnp.linalg.eigvals(model.a * matrix)).max()}

    rates = np.linspace(1, 2, 1024)
    result = jpk.sweep_map(largest, LinearDelay(), {"a": rates}, workers=4)
    np.testing.assert_allclose(result["size"], rates * abs(np.linalg.eigvals(matrix)).max())


@pytest.mark.slow
def test_map_of_thresholds_roots_and_exponents():
    model = LinearDelay()
    hopf = next(p for p in jpk.bifurcations(model, "tau", (1, 2)).points if p.kind == "hopf")

    def analyse(model):
        return {
            "onset": jpk.threshold(model, hopf),
            "root": jpk.spectrum(model, [0.0], n=1).roots[0],
            "growth": jpk.lyapunov(model, [1.0], t1=400, transient=20, dt=0.05).exponents[0],
        }

    rates = np.linspace(0.8, 1.5, 8)
    result = jpk.sweep_map(analyse, model, {"a": rates})
    np.testing.assert_allclose(result.onset, np.pi / 2 / rates, rtol=1e-10)
    np.testing.assert_allclose(result.root, lambertw(-rates), rtol=1e-10)
    np.testing.assert_allclose(result.growth, lambertw(-rates).real, atol=2e-3)
