"""Turning on JAX's persistent compilation cache, with a checksum on each of its entries."""

import functools
import inspect
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs

from ..._core import FilePath, append_checksum, verified_contents
from .._jaxpr import compatibility_check

# It keeps our entries apart from those of plain JAX, which may share the folder.
_KEY_SUFFIX = "-checked"


class _CheckedCache:
    """JAX's cache of files, in which a damaged entry is deleted, and so is compiled again.

    JAX writes an entry in place and never replaces it. One that a full disk has cut short would
    otherwise fail for ever.
    """

    def __init__(self, files: Any) -> None:
        self._files = files
        self._path = files._path  # JAX's interface for caches has this attribute.

    def get(self, key: str) -> bytes | None:
        stored = self._files.get(key + _KEY_SUFFIX)
        if stored is None:
            return None
        contents = verified_contents(stored, key)
        if contents is None:
            self._delete(key)
        return contents

    def put(self, key: str, value: bytes) -> None:
        try:
            self._files.put(key + _KEY_SUFFIX, append_checksum(value, key))
        except OSError:  # A full disk costs only time.
            self._delete(key)

    def _delete(self, key: str) -> None:
        with suppress(OSError):
            for file in self._path.glob(f"{key}{_KEY_SUFFIX}*"):
                file.unlink()


@compatibility_check("a damaged entry of the compilation cache stays until its folder is deleted")
def _install_checksums() -> bool:
    """Have JAX wrap each cache that it opens in a `_CheckedCache`."""
    from jax._src import compilation_cache

    open_plain_cache = inspect.unwrap(compilation_cache.get_file_cache)

    @functools.wraps(open_plain_cache)
    def open_checked_cache(path: str) -> Any:
        opened = open_plain_cache(path)
        if opened is None:
            return None
        files, location = opened
        return _CheckedCache(files), location

    compilation_cache.get_file_cache = open_checked_cache
    return True


@compatibility_check(
    "the cache may stay unused in this process, if anything has been compiled already"
)
def _can_reset_cache() -> bool:
    from jax.experimental.compilation_cache import compilation_cache

    return callable(compilation_cache.reset_cache)


def enable_compilation_cache(folder: FilePath | None = None) -> Path | str:
    """Keep compiled code on disk, so that later runs of a script skip most of the wait.

    The first call of `simulate`, `sweep` or `fit` for a model spends some seconds compiling. Once
    this function has been called, the compiled code is stored, and any later process that calls it
    with the same folder loads that code instead. The setting holds for all of JAX in this process.
    Code that has been damaged, as by a full disk, is compiled and stored again.

    Args:
        folder: Where to keep the code. The default is the folder that JAX is already set to use,
            or else one in the user's cache. It can be deleted at any time.

    Returns:
        The folder that is used. An address such as `gs://bucket/kernels` stays text.

    Example:
        ```python
        import jaxplankton as jpk

        folder = jpk.enable_compilation_cache()
        print(f"Compiled code is kept in {folder}")
        ```
    """
    default = platformdirs.user_cache_path("jaxplankton") / "kernels"
    chosen = os.fspath(folder or jax.config.values["jax_compilation_cache_dir"] or default)
    location = chosen if "://" in chosen else Path(chosen).expanduser()
    jax.config.update("jax_compilation_cache_dir", str(location))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)

    _install_checksums()
    if _can_reset_cache():
        from jax.experimental.compilation_cache import compilation_cache

        # JAX settles whether to use a cache at its first compilation.
        compilation_cache.reset_cache()
    return location
