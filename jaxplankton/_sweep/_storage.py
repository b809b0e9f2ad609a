"""Sweeps as netCDF files that plain xarray opens."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from .._core import (
    FilePath,
    InputError,
    JaxplanktonError,
    atomic_path,
    with_plain_slashes,
    write_netcdf,
)
from .._system import System, describe

FORMAT_VERSION = 1
_FORMAT = "jaxplankton sweep"
_PART = "complex_part"


def provenance(system: System, settings: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a result. The model and the settings are JSON text."""
    return {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "model": json.dumps(describe(system.model)),
        "settings": json.dumps(settings),
    }


def save_sweep(result: xr.Dataset, path: FilePath, *, overwrite: bool = False) -> None:
    """Write the result of `sweep`, `sweep_map` or `orbit_diagram` as netCDF, atomically.

    netCDF has no complex numbers, so those gain a last axis of their real and imaginary parts.
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"save_sweep takes the Dataset first, then the path; got {type(result).__name__}."
        )
    stored = result.assign_attrs(format=_FORMAT, format_version=FORMAT_VERSION)
    for name, values in result.data_vars.items():
        if values.dtype.kind == "c":
            stored[name] = xr.concat([values.real, values.imag], _PART).transpose(..., _PART)
    with atomic_path(path, overwrite=overwrite) as scratch:
        write_netcdf(stored, scratch)


def load_sweep(path: FilePath) -> xr.Dataset:
    """Read a saved sweep whole."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        result = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a netCDF file, or is damaged: {error}") from error
    if result.attrs.get("format") != _FORMAT:
        raise InputError(f"{path} is not a saved sweep. Open it with xarray.")
    if result.attrs["format_version"] > FORMAT_VERSION:
        raise JaxplanktonError(f"{path} was written by a newer jaxplankton. Upgrade to read it.")
    for name, values in list(result.data_vars.items()):
        if _PART in values.dims:
            parts = values.transpose(..., _PART).to_numpy().copy()
            joined = parts.view(f"c{2 * parts.itemsize}")[..., 0]
            result[name] = values.isel({_PART: 0}).copy(data=joined)
    return with_plain_slashes(result)
