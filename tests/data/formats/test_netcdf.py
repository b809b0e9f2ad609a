"""netCDF is read by the CF conventions. The expected values are worked out from the stored ones."""

import io

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxplankton as jpk

GAP = np.nan


def write(path, dtype, stored, attributes, times=None, about_time=None, kind="NETCDF4"):
    """Write the numbers as they are, and leave any further times without a value."""
    times = range(4) if times is None else times
    attributes = dict(attributes)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("time", len(times))
        time = file.createVariable("time", "f8", "time")
        time.setncatts(about_time or {})
        time[:] = times
        chl = file.createVariable("chl", dtype, "time", fill_value=attributes.pop("fill", None))
        chl.set_auto_maskandscale(False)
        chl.setncatts(attributes)
        chl[: len(stored)] = stored
    return path


PACKED = {"scale_factor": 0.5, "add_offset": 100.0, "valid_range": np.int16([-10, 10]), "fill": -99}


@pytest.mark.parametrize("source", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4", "xarray"])
@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "values"),
    [
        ("f4", [1, 2, 3], {}, [1, 2, 3, GAP]),
        ("f8", [1, 2], {}, [1, 2, GAP, GAP]),
        ("i2", [1, 2, 3], {}, [1, 2, 3, GAP]),
        ("i2", [1, 2, 3], {"scale_factor": 0.25}, [0.25, 0.5, 0.75, GAP]),
        ("f4", [1, 7, 3], {"fill": 7}, [1, GAP, 3, GAP]),
        ("f4", [1, 7, 8, 2], {"missing_value": np.float32(7)}, [1, GAP, 8, 2]),
        ("f8", [-1, 0, 50, 51], {"valid_min": 0.0, "valid_max": 50.0}, [GAP, 0, 50, GAP]),
        ("f4", [1, -99.9, 0.1, 9], {"missing_value": -99.9, "valid_max": 1.1}, [1, GAP, 0.1, GAP]),
        ("i2", [9, 300, 401, 4], {"scale_factor": 0.25, "valid_max": 100.0}, [2.25, 75, GAP, 1]),
        ("i2", [-10, 11, -99, 4], PACKED, [95, GAP, GAP, 102]),
        ("i1", [1, -56, -1, 4], {"_Unsigned": "true", "fill": -1}, [1, 200, GAP, 4]),
    ],
)
def test_fills_ranges_and_packing(tmp_path, source, dtype, stored, attributes, values):
    kind = source.replace("xarray", "NETCDF4")
    path = write(tmp_path / "lake.nc", dtype, stored, attributes, kind=kind)
    sources = [path]
    if source == "xarray":
        sources = [xr.load_dataset(path), xr.load_dataset(path, decode_cf=False)]
    for each in sources:
        assert_array_equal(jpk.read_series(each)["chl"], np.float32(values))


def test_the_default_fill_of_64_bit_integers(tmp_path):
    path = write(tmp_path / "lake.nc", "i8", [1, 2, 3], {})
    assert_array_equal(jpk.read_series(path)["chl"], [1, 2, 3, GAP])


def test_a_range_that_arithmetic_has_outdated_masks_nothing():
    data = xr.Dataset({"chl": ("time", [1e3, 2e3], {"valid_max": 1500.0})}, {"time": [0.0, 1]})
    with pytest.raises(jpk.JaxplanktonError, match=r"'chl'.*outside its valid_max"):
        jpk.read_series(data)


@pytest.mark.parametrize("opened", [False, True])
@pytest.mark.parametrize(
    ("units", "calendar", "times", "ts", "start"),
    [
        ("hours since 2000-02-27", "standard", [0, 24, 48, 72], [0, 1, 2, 3], "2000-02-27"),
        ("hours since 2000-02-27", "noleap", [0, 24, 48, 72], [0, 1, 2, 3], None),
        ("days since 2000-02-27", "360_day", [2, 3, 4, 5], [2, 3, 4, 5], None),
        ("days since 2001-02-27", "all_leap", [1, 2, 3, 4], [1, 2, 3, 4], None),
        ("hours since 2000-01-01 0:00 -6:00", "standard", [0, 6], [0, 0.25], "2000-01-01T06"),
        # The standard calendar is Julian before 1582, so this is two days from the proleptic count.
        ("days since 0001-01-01", "standard", [730121, 730122], [0, 1], "2000-01-01"),
    ],
)
def test_calendars(tmp_path, opened, units, calendar, times, ts, start):
    about = {"units": units, "calendar": calendar}
    path = write(tmp_path / "lake.nc", "f8", np.ones(len(times)), {}, times, about)
    series = jpk.read_series(xr.load_dataset(path) if opened else path)
    assert_allclose(series.ts, ts)
    assert series.dates is None if start is None else series.dates[0] == np.datetime64(start)


def test_real_dates_of_cftime_stay_dates():
    times = xr.date_range("2300-02-28", periods=2, use_cftime=True)
    series = jpk.read_series(xr.Dataset({"chl": ("time", [1.0, 2])}, {"time": times}))
    assert series.dates[1] == np.datetime64("2300-03-01")


def test_months_stay_numbers_and_an_unknown_calendar_is_refused(tmp_path):
    path = write(tmp_path / "a.nc", "f8", [1, 2], {}, [3, 4], {"units": "months since 2000-01-01"})
    assert list(jpk.read_series(path).ts) == [3, 4]
    about = {"units": "days since 2000-01-01", "calendar": "lunar"}
    with pytest.raises(jpk.JaxplanktonError, match=r"'time'.*'lunar'"):
        jpk.read_series(write(path, "f8", [1, 2], {}, [3, 4], about))


def test_a_time_that_was_never_written_is_none(tmp_path):
    times = np.ma.masked_equal([0, 24, -1], -1)
    path = write(tmp_path / "a.nc", "f8", [1, 2], {}, times, {"units": "hours since 2000-01-01"})
    series = jpk.read_series(path)
    assert (list(series.ts), list(series["chl"])) == ([0, 1], [1, 2])


@pytest.mark.parametrize("as_file", [False, True])
def test_single_precision_is_compared_in_single_precision(as_file):
    values = np.float32([[1, 2], [3, -99.9], [5, 6]])
    grid = {"time": [0.0, 1, 2], "depth": np.float32([0.1, 5.3])}
    data = xr.Dataset({"chl": (("time", "depth"), values)}, grid)

    def read(**options):
        source = io.BytesIO(data.to_netcdf(engine="scipy")) if as_file else data
        return jpk.read_series(source, missing=[-99.9], **options)

    for depth in (5.3, "5.3", np.float32(5.3), float(np.float32(5.3)), slice(5.3, 5.3)):
        assert_array_equal(read(where={"depth": depth})["chl"], [2, GAP, 6])
    assert len(read(where={"depth": slice(0.1, 5.3)})) == 6
    assert_array_equal(read(by="depth")[0.1]["chl"], [1, 3, 5])


def test_a_damaged_or_truncated_file_is_refused():
    data = xr.Dataset({"chl": ("time", np.sqrt(np.arange(4000.0)))}, {"time": np.arange(4000.0)})
    raw = bytes(data.to_netcdf(engine="h5netcdf", encoding={"chl": {"zlib": True}}))
    with h5py.File(io.BytesIO(raw)) as file:
        start = file["chl"].id.get_chunk_info(0).byte_offset + 100
    classic = bytes(data.to_netcdf(engine="scipy"))
    for damaged in (raw[:start] + bytes(100) + raw[start + 100 :], raw[:-80], classic[:-80]):
        with pytest.raises(jpk.JaxplanktonError, match="damaged"):
            jpk.read_series(io.BytesIO(damaged))
