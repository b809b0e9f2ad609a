"""Decoding a variable by the CF conventions for netCDF, through the libraries that know them.

xarray unpacks the numbers and masks their fill values. It knows neither default fills nor valid
ranges, so netCDF4 masks those. xarray and cftime decode the times.
"""

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core import InputError

if TYPE_CHECKING:
    import xarray as xr

_RANGE_ATTRIBUTES = ("valid_min", "valid_max", "valid_range")
_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "_Unsigned")
# "hours since 2000-01-01". Months and years have no fixed length, and the year 0 marks a
# climatology, so those times stay numbers.
_TIME_UNITS = re.compile(r"(?!month|year)\w+ since 0*[1-9].*", re.IGNORECASE)
_REAL_CALENDARS = ("standard", "proleptic_gregorian")
_GREGORIAN_REFORM = 1582


def decode_values(variable: "xr.Variable", subject: str) -> "xr.Variable":
    """Unpack numbers, with NaN for each that is no measurement. An error names them `subject`.

    Any other variable is returned as it is.
    """
    import xarray as xr

    if variable.dtype.kind not in "fiu":
        return variable
    alone = xr.Dataset({"x": variable.to_base_variable()})
    decoded = xr.decode_cf(alone, decode_times=False, decode_timedelta=False)["x"].variable
    values = decoded.to_numpy()

    # Arithmetic drops the encoding, but may keep a range that no longer applies.
    is_as_stored = "dtype" in variable.encoding
    floats = values.astype(np.result_type(values, np.float32))
    stored = _pack(values, decoded.encoding) if is_as_stored else floats
    limits = {key: np.asarray(x) for key, x in decoded.attrs.items() if key in _RANGE_ATTRIBUTES}
    # A range in floats beside packed integers is one of the unpacked values.
    of_unpacked = {key: x for key, x in limits.items() if x.dtype.kind == "f" != stored.dtype.kind}
    attributes = {key: x for key, x in decoded.encoding.items() if key in _FILL_ATTRIBUTES}
    attributes |= {key: x for key, x in limits.items() if key not in of_unpacked}

    is_invalid = _mask(stored, attributes)
    if of_unpacked:
        is_invalid |= _mask(floats, of_unpacked)
    is_invalid &= ~np.isnan(floats)
    if not is_invalid.any():
        return decoded
    if limits and not is_as_stored:
        raise InputError(
            f"{subject} has values outside its {' and '.join(limits)}. Mask them with .where(), "
            "or delete that attribute if it no longer applies."
        )
    return decoded.copy(data=np.where(is_invalid, np.nan, floats))


def _pack(values: np.ndarray, encoding: Mapping[Any, Any]) -> np.ndarray:
    """Return the numbers as their file held them. Those for NaN mean nothing."""
    dtype = np.dtype(encoding["dtype"]).newbyteorder("=")
    if values.dtype.kind != "f":
        return values.astype(dtype)
    numbers = np.nan_to_num(values.astype(float))
    packed = (numbers - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    with np.errstate(invalid="ignore", over="ignore"):
        return (packed if dtype.kind == "f" else packed.round().astype(np.int64)).astype(dtype)


def _mask(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Mark what netCDF4 masks in a variable with these numbers and attributes."""
    import netCDF4

    attributes = dict(attributes)
    fill = attributes.pop("_FillValue", None)
    with netCDF4.Dataset("copy", "w", diskless=True) as file, warnings.catch_warnings():
        # It warns of an attribute that no number of the variable's type can equal or exceed.
        warnings.simplefilter("ignore")
        file.createDimension("cell", stored.size)
        copy = file.createVariable("x", stored.dtype, "cell", fill_value=fill)
        copy[:] = stored.ravel()
        for key, value in attributes.items():
            # Files often give these in double precision beside values in single.
            is_rounded = stored.dtype.kind == "f" and np.asarray(value).dtype.kind in "fiu"
            copy.setncattr(key, np.asarray(value, stored.dtype) if is_rounded else value)
        return np.ma.getmaskarray(copy[:]).reshape(stored.shape)


def decode_times(variable: "xr.Variable", subject: str) -> "xr.Variable":
    """Turn times into dates, or into days where a model's calendar has no real dates.

    Any other variable is returned as it is. An error names it `subject`.
    """
    import cftime
    import xarray as xr

    values = variable.to_numpy()
    units = str(variable.attrs.get("units", variable.encoding.get("units", "")))
    is_present = variable.notnull().to_numpy()
    times = values[is_present]
    has_calendar = variable.attrs.get("calendar") != "none"
    if values.dtype.kind in "fiu" and has_calendar and _TIME_UNITS.fullmatch(units) and times.size:
        try:
            encoded = xr.Variable("time", times, variable.attrs)
            times = xr.coders.CFDatetimeCoder().decode(encoded).to_numpy()
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{subject} has times that cannot be decoded as {units!r}, in the calendar "
                f"{variable.attrs.get('calendar', 'standard')!r}. Correct those attributes."
            ) from error
    elif not (times.size and isinstance(times[0], cftime.datetime)):
        return variable

    attributes = {}
    if times.dtype.kind != "M":
        first = times.min()
        if first.calendar in _REAL_CALENDARS and first.year > _GREGORIAN_REFORM:
            times = np.array([time.isoformat() for time in times], "datetime64[us]")
        else:
            days = f"days since {units.partition(' since ')[2] or first.isoformat(' ')}"
            times = np.asarray(cftime.date2num(times, days, first.calendar), float)
            attributes["units"] = f"{days}, {first.calendar} calendar"
    decoded = np.full(values.shape, None, times.dtype)
    decoded[is_present] = times
    return xr.Variable(variable.dims, decoded, attributes)
