"""A cache of machine code on disk, keyed by the digest of all that the code was made from.

Each file holds the code and then a checksum.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs

from ..._core import JaxplanktonError, append_checksum, atomic_path, verified_contents

_MAX_FILES = 512  # of about 0.1 MB each


def _cache_folder() -> Path:
    """A folder within JAX's own cache if that is set and local, or else in the user's cache."""
    jax_folder = jax.config.values["jax_compilation_cache_dir"]
    is_local = jax_folder and "://" not in jax_folder
    return Path(jax_folder if is_local else platformdirs.user_cache_path("jaxplankton"), "cubins")


def _delete_oldest(folder: Path) -> None:
    """Keep the cache to `_MAX_FILES`. Only files that are named like a digest are touched."""
    files = folder.glob("[0-9a-f]" * 64 + ".bin")
    oldest_first = sorted(files, key=lambda file: file.stat().st_mtime)
    for file in oldest_first[:-_MAX_FILES]:
        file.unlink()


def load_or_build(digest: str, build: Callable[[], bytes]) -> bytes:
    """The machine code that is stored under this digest, or else `build()`, which is then stored.

    A damaged file is replaced, and a folder that cannot be written costs only time.
    """
    path = _cache_folder() / f"{digest}.bin"
    with suppress(OSError):
        if machine_code := verified_contents(path.read_bytes(), digest):
            return machine_code

    machine_code = build()
    with suppress(OSError, JaxplanktonError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path, overwrite=True) as scratch:
            scratch.write_bytes(append_checksum(machine_code, digest))
        _delete_oldest(path.parent)
    return machine_code
