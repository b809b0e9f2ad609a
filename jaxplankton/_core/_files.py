"""Writing files atomically, and fitting results to the limits of JSON and netCDF."""

import io
import json
import math
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ._checksums import CHECKSUM_LENGTH, append_checksum, ends_in_checksum, verified_contents
from ._errors import InputError, JaxplanktonError, require

if TYPE_CHECKING:
    import xarray as xr

# It stands in for the plain slash, which a name in netCDF cannot hold.
_NETCDF_SLASH = "\N{DIVISION SLASH}"
# Where an HDF5 file gives its own length, by its signature and the version of its superblock.
_HDF5_LENGTH_OFFSETS = {
    b"\x89HDF\r\n\x1a\n\x00": 40,
    b"\x89HDF\r\n\x1a\n\x02": 28,
    b"\x89HDF\r\n\x1a\n\x03": 28,
}

FilePath = str | os.PathLike[str]


def strict_json(data: object, infinity: Callable[[float], str | None] = lambda _: None) -> str:
    """Encode nested containers and arrays as standard JSON, which has no NaN or infinity.

    NaN becomes null. An infinity becomes whatever `infinity` returns for it, by default null.
    """

    def to_builtin(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): to_builtin(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [to_builtin(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else infinity(value)
        if hasattr(value, "__array__"):
            return to_builtin(np.asarray(value).tolist())
        return value

    return json.dumps(to_builtin(data), allow_nan=False)


def check_writable(path: FilePath, *, overwrite: bool) -> Path:
    """Refuse a bad destination before the work that would fill it. Return it with `~` expanded."""
    path = Path(path).expanduser()
    try:
        require(not path.is_dir(), f"{path} is a folder. Give a file name.")
    except OSError as error:  # such as a name that is too long
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or ask to overwrite it.")
    require(path.parent.is_dir(), f"The folder {path.parent} does not exist.")
    return path


@contextmanager
def atomic_path(path: FilePath, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, which is renamed to `path` once the block succeeds.

    So an error or an interrupt leaves neither a partial file nor a damaged older one. The temporary
    file is in the same folder, and has the same suffix for writers that choose a format by it.
    """
    path = check_writable(path, overwrite=overwrite)
    temporary = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        # Another process may have made the file in the meantime.
        check_writable(path, overwrite=overwrite)
        temporary.replace(path)
    except OSError as error:
        raise JaxplanktonError(f"Could not write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_netcdf(dataset: "xr.Dataset", path: Path) -> None:
    """Write a dataset as netCDF-4, with a division slash (U+2215) for each "/" in its names.

    The file is built in memory, since HDF5 crashes the process if a write fails. A checksum follows
    its end, where other programs do not read.
    """
    buffer = io.BytesIO()
    _replace_in_names(dataset, "/", _NETCDF_SLASH).to_netcdf(buffer, engine="h5netcdf")
    path.write_bytes(append_checksum(buffer.getvalue()))


def check_netcdf(stored: bytes, source: object) -> None:
    """Refuse a file from `write_netcdf` that is damaged, before HDF5 can crash or hang on it.

    A file without a checksum passes, since other programs and earlier releases write none. It ends
    where its superblock says, which tells it from one whose checksum was overwritten.
    """
    has_checksum = ends_in_checksum(stored)
    if offset := _HDF5_LENGTH_OFFSETS.get(stored[:9]):
        length = int.from_bytes(stored[offset : offset + 8], "little")
        has_checksum |= 0 < len(stored) - length <= CHECKSUM_LENGTH
    if has_checksum and verified_contents(stored) is None:
        raise InputError(f"{source} is damaged: its checksum is wrong. Use another copy.")


def restore_slashes_in_names(dataset: "xr.Dataset") -> "xr.Dataset":
    """Restore the names that a dataset had before `write_netcdf` wrote it."""
    return _replace_in_names(dataset, _NETCDF_SLASH, "/")


def _replace_in_names(dataset: "xr.Dataset", old: str, new: str) -> "xr.Dataset":
    names = {*dataset.variables, *dataset.dims}
    affected = (name for name in names if isinstance(name, str) and old in name)
    return dataset.rename({name: name.replace(old, new) for name in affected})
