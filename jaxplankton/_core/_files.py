"""Writing files so that nothing is lost."""

import json
import math
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ._errors import InputError, JaxplanktonError, require

if TYPE_CHECKING:
    import xarray as xr

_SLASH = "\N{DIVISION SLASH}"  # stands in for the plain one, which netCDF's names cannot hold

FilePath = str | os.PathLike[str]


def strict_json(data: object, infinity: Callable[[float], str | None] = lambda _: None) -> str:
    """JSON has no NaN or infinity. They become null, and whatever `infinity` returns."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else infinity(value)
        return plain(np.asarray(value).tolist()) if hasattr(value, "__array__") else value

    return json.dumps(plain(data), allow_nan=False)


def check_writable(path: FilePath, *, overwrite: bool) -> Path:
    """Refuse a destination early, before the work that would fill it."""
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
    """A scratch file to fill, with the same suffix, that takes its place only once complete."""
    path = check_writable(path, overwrite=overwrite)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        check_writable(path, overwrite=overwrite)
        scratch.replace(path)
    except OSError as error:
        raise JaxplanktonError(f"Could not write {path}: {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)


def _respelt(dataset: "xr.Dataset", old: str, new: str) -> "xr.Dataset":
    names = (x for x in {*dataset.variables, *dataset.dims} if isinstance(x, str) and old in x)
    return dataset.rename({name: name.replace(old, new) for name in names})


def write_netcdf(dataset: "xr.Dataset", path: Path) -> None:
    _respelt(dataset, "/", _SLASH).to_netcdf(path, engine="h5netcdf")


def with_plain_slashes(dataset: "xr.Dataset") -> "xr.Dataset":
    """With the names that it had before `write_netcdf`."""
    return _respelt(dataset, _SLASH, "/")
