"""Saving sweeps as netCDF files that plain xarray opens, and loading them again."""

import io
import json
from pathlib import Path
from typing import Any

import xarray as xr

from .._core import (
    FilePath,
    InputError,
    JaxplanktonError,
    atomic_path,
    check_netcdf,
    restore_slashes_in_names,
    write_netcdf,
)
from .._system import System, describe

FORMAT_VERSION = 1
_FORMAT = "jaxplankton sweep"
_COMPLEX_DIM = "complex_part"  # holds the real and the imaginary part


def provenance(system: System, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a result, which hold the model and the settings as JSON text."""
    return {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "model": json.dumps(describe(system.model)),
        "settings": json.dumps(settings),
    }


def save_sweep(result: xr.Dataset, path: FilePath, *, overwrite: bool = False) -> None:
    """Write the result of a sweep to a netCDF file, which plain xarray can open too.

    The file appears only once it is complete, and ends in a checksum that `load_sweep` verifies.
    netCDF has no complex numbers, so those gain a last axis `complex_part`, with their real and
    imaginary parts. `load_sweep` joins them again.

    Args:
        result: what `sweep`, `sweep_map` or `orbit_diagram` returned.
        path: the file to write.
        overwrite: whether to replace a file that exists.

    Raises:
        JaxplanktonError: if the file exists and `overwrite` is False, or if it cannot be written.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        result = jpk.sweep(model, {"K": [0.4, 0.7]}, t1=200, dt=0.1, stats=["min", "max"])
        jpk.save_sweep(result, "enrichment.nc", overwrite=True)
        ```
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"save_sweep takes the Dataset first, then the path; got {type(result).__name__}."
        )

    stored = result.assign_attrs(format=_FORMAT, format_version=FORMAT_VERSION)
    for name, values in result.data_vars.items():
        if values.dtype.kind == "c":
            parts = xr.concat([values.real, values.imag], _COMPLEX_DIM)
            stored[name] = parts.transpose(..., _COMPLEX_DIM)

    with atomic_path(path, overwrite=overwrite) as scratch:
        write_netcdf(stored, scratch)


def load_sweep(path: FilePath) -> xr.Dataset:
    """Read a file that `save_sweep` wrote.

    Args:
        path: the file to read.

    Returns:
        The `xarray.Dataset` that was saved, wholly in memory.

    Raises:
        JaxplanktonError: if the file is missing or damaged, is not a saved sweep, or was written
            by a newer jaxplankton.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        result = jpk.sweep(model, {"K": [0.4, 0.7]}, t1=200, dt=0.1, stats=["min", "max"])
        jpk.save_sweep(result, "enrichment.nc", overwrite=True)
        print(jpk.load_sweep("enrichment.nc").y_max.values)
        ```
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        stored = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    check_netcdf(stored, path)
    try:
        result = xr.load_dataset(io.BytesIO(stored), engine="h5netcdf", decode_timedelta=False)
    except Exception as error:  # A damaged file without a checksum fails in many ways.
        raise InputError(f"{path} is not a netCDF file, or is damaged: {error}") from error
    if result.attrs.get("format") != _FORMAT:
        raise InputError(f"{path} is not a saved sweep. Open it with xarray.")
    if result.attrs["format_version"] > FORMAT_VERSION:
        raise JaxplanktonError(f"{path} was written by a newer jaxplankton. Upgrade to read it.")

    for name, values in list(result.data_vars.items()):
        if _COMPLEX_DIM in values.dims:
            parts = values.transpose(..., _COMPLEX_DIM).to_numpy().copy()
            complex_dtype = f"c{2 * parts.itemsize}"
            joined = parts.view(complex_dtype)[..., 0]
            result[name] = values.isel({_COMPLEX_DIM: 0}).copy(data=joined)
    return restore_slashes_in_names(result)
