"""Tables from a netCDF file, or from a Dataset or a DataArray of xarray.

`_cf.py` decodes their values and times. xarray and netCDF4 are slow to import, so only the
functions that need them do so.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..._core import InputError, check_netcdf
from .._tables import ReadLog, Table, match_name
from ._cf import decode_times, decode_values
from ._frames import read_frame
from ._layout import LayoutHints

if TYPE_CHECKING:
    import xarray as xr

# The first four bytes of the classic formats and of netCDF-4.
NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MAX_CELLS = 10**7


def read_netcdf(raw: bytes, log: ReadLog, hints: LayoutHints) -> Table:
    """Make a table of the contents of a netCDF file, as `read_dataset` does of a dataset."""
    import netCDF4
    import xarray as xr

    check_netcdf(raw, log.source)
    try:
        with netCDF4.Dataset("contents", memory=raw) as file:
            store = xr.backends.NetCDF4DataStore(file)  # pyright: ignore[reportAttributeAccessIssue]
            lazy = xr.open_dataset(store, decode_times=False, decode_timedelta=False)
            dataset = _select_variables(lazy, log, hints.names).load()
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in many ways.
        raise InputError(f"{log.source} is damaged, or is not netCDF: {error}.") from error
    return _tabulate(dataset, log, hints)


def read_dataset(data: "xr.Dataset | xr.DataArray", log: ReadLog, hints: LayoutHints) -> Table:
    """Make a table with a row for each point of a dataset's grid and a column for each variable."""
    import xarray as xr

    full = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
    return _tabulate(_select_variables(full, log, hints.names), log, hints)


def _select_variables(full: "xr.Dataset", log: ReadLog, names: Sequence[str]) -> "xr.Dataset":
    """Keep the variables that make one table, and refuse a table that would be too large."""
    dataset = _drop_other_dimensions(full, names) if full.data_vars else full
    if not (dataset.data_vars and dataset.dims):
        raise InputError(f"{log.source} has no variable that goes along a dimension.")
    cell_count = math.prod(dataset.sizes.values()) * len(dataset.variables)
    if cell_count > _MAX_CELLS:
        raise InputError(
            f"{log.source} would make a table of {cell_count:.2g} cells, above the limit of "
            f"{_MAX_CELLS:.0e}. Select a part with xarray, and pass that."
        )
    if dropped := [repr(name) for name in full.data_vars if name not in dataset.variables]:
        log.skipped_columns["on other dimensions"] = dropped
    return dataset


def _tabulate(dataset: "xr.Dataset", log: ReadLog, hints: LayoutHints) -> Table:
    """Decode the variables of a dataset, and lay them out in rows."""
    dataset = dataset.drop_indexes(list(dataset.xindexes))
    variables = {}
    for name, variable in dataset.variables.items():
        subject = f"{name!r} in {log.source}"
        variables[name] = decode_times(decode_values(variable, subject), subject)
    frame = dataset.assign(variables).to_dataframe().reset_index()
    # A dimension without a coordinate would give a column that only counts.
    frame = frame[[name for name in frame.columns if name in variables]]
    table = read_frame(frame, log, hints._replace(transpose=False))
    return table.with_units(str(variables[name].attrs.get("units", "")) for name in frame.columns)


def _drop_other_dimensions(dataset: "xr.Dataset", names: Sequence[str]) -> "xr.Dataset":
    """Keep only the dimensions of the named variables, or else those of the largest variable.

    Any other dimension would repeat each value along it.
    """
    variables = list(map(str, dataset.data_vars))
    chosen = [dataset[variables[i]] for name in names for i in match_name(name, variables)]

    # The bounds of grid cells have a dimension of their own, and hold no measurement.
    bounds = {x.attrs.get("bounds", x.encoding.get("bounds")) for x in dataset.variables.values()}
    measured = [x for name, x in dataset.items() if name not in bounds] or [dataset[variables[0]]]
    chosen = chosen or [max(measured, key=lambda variable: variable.size)]

    dimensions = {dimension for variable in chosen for dimension in variable.dims}
    return dataset.drop_dims(set(dataset.dims) - dimensions)
