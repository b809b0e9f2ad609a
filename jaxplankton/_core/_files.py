"""Writing files so that nothing is lost."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ._errors import InputError, JaxplanktonError


def check_writable(path: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Refuse a destination early, before the work that would fill it."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or ask to overwrite it.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist.")
    return path


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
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
