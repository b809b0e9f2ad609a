"""A saved sweep survives a full disk, and damage anywhere in it or in a checkpoint is found."""

import json

import numpy as np
import pytest
import xarray as xr

import jaxplankton as jpk
from tests.damage import damaged_copies, room_for
from tests.fit.models import Tank

RESULT = xr.Dataset(
    {"x_max": ("K", np.sqrt(np.arange(500.0))), "regime": ("K", ["cycle", "steady"] * 250)},
    {"K": np.linspace(1, 2, 500)},
    {"format": "jaxplankton sweep", "format_version": 1},
)


@pytest.fixture
def path(tmp_path):
    jpk.save_sweep(RESULT, tmp_path / "sweep.nc")
    return tmp_path / "sweep.nc"


@pytest.mark.parametrize("missing", [1, 100, 10_000])
def test_a_full_disk_is_reported_and_leaves_the_older_file(path, missing):
    good = path.read_bytes()
    with room_for(len(good) - missing), pytest.raises(jpk.JaxplanktonError, match="not write"):
        jpk.save_sweep(RESULT.assign(x_max=2 * RESULT.x_max), path, overwrite=True)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == good


def test_damage_anywhere_is_refused(path):
    good = path.read_bytes()
    torn_tails = [good[:-size] + bytes(size) for size in (1, 70, 84, 500, 5000)]
    cut_short = [good[:-size] for size in (1, 70, 500)]
    for damaged in [*damaged_copies(good, 128), *torn_tails, *cut_short]:
        path.write_bytes(damaged)
        with pytest.raises(jpk.JaxplanktonError, match="damaged"):
            jpk.load_sweep(path)


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_plain_xarray_opens_it_and_may_save_a_part_again(path, engine):
    plain = xr.load_dataset(path, engine=engine)
    xr.testing.assert_identical(plain, RESULT)
    plain.isel(K=slice(5)).to_netcdf(path, engine=engine)
    xr.testing.assert_identical(jpk.load_sweep(path), RESULT.isel(K=slice(5)))


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_plain_xarray_may_add_to_it(path, engine):
    more = xr.Dataset({"x_min": -RESULT.x_max})
    more.to_netcdf(path, mode="a", engine=engine)
    xr.testing.assert_equal(jpk.load_sweep(path), RESULT.assign(more))


def run(folder, times=(0.0, 9.0)):
    model = Tank(jpk.Driver(np.array(times), [1, 2]))
    options = {"history": [1], "t1": 5, "dt": 0.1, "stats": ["final"], "checkpoint": folder}
    return jpk.sweep(model, {"k": [0.5, 1.0]}, **options).x_final


@pytest.mark.slow
def test_a_checkpoint_on_a_full_disk_or_with_a_changed_digit(tmp_path):
    whole = run(tmp_path)
    (batch,) = tmp_path.glob("batch-*")
    batch.unlink()
    with room_for(500), pytest.raises(jpk.JaxplanktonError, match="Could not write"):
        run(tmp_path)
    xr.testing.assert_equal(run(tmp_path), whole)

    manifest = tmp_path / "checkpoint.json"
    manifest.write_text(manifest.read_text().replace('"run": "', '"run": "0'))
    with pytest.raises(jpk.JaxplanktonError, match="is damaged"):
        run(tmp_path)


@pytest.mark.slow
def test_a_checkpoint_from_before_drivers_kept_their_dates_resumes(tmp_path):
    whole = run(tmp_path)
    manifest = tmp_path / "checkpoint.json"
    stored = json.loads(manifest.read_text())
    old_keys = ("format", "format_version", "run", "exact", "numbers")
    manifest.write_text(json.dumps({key: stored[key] for key in old_keys}))
    dates = np.array(["2024-03-01", "2024-03-10"], "datetime64[D]")
    xr.testing.assert_equal(run(tmp_path, dates), whole)
