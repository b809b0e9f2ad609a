"""Machine code on disk, under the digest of all that it was made from."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs

from ..._core import JaxplanktonError, atomic_path

_MOST_FILES = 512  # of about 0.1 MB each
_CHECKSUM_BYTES = 32


def _folder() -> Path:
    """Within JAX's own cache, if that is set and is no address of a remote store."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    is_local = chosen and "://" not in chosen
    return Path(chosen if is_local else platformdirs.user_cache_path("jaxplankton"), "cubins")


def _checksum(digest: str, machine_code: bytes) -> bytes:
    return hashlib.sha256(digest.encode() + machine_code).digest()


def cached(digest: str, build: Callable[[], bytes]) -> bytes:
    """`build()`, or what it gave before. A damaged file is replaced, and a folder that cannot be
    written costs only time."""
    path = _folder() / f"{digest}.bin"
    with suppress(OSError):
        contents = path.read_bytes()
        machine_code = contents[_CHECKSUM_BYTES:]
        if contents[:_CHECKSUM_BYTES] == _checksum(digest, machine_code):
            return machine_code
    machine_code = build()
    with suppress(OSError, JaxplanktonError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path, overwrite=True) as scratch:
            scratch.write_bytes(_checksum(digest, machine_code) + machine_code)
        by_age = sorted(path.parent.glob("[0-9a-f]" * 64 + ".bin"), key=lambda x: x.stat().st_mtime)
        for old in by_age[:-_MOST_FILES]:
            old.unlink()
    return machine_code
