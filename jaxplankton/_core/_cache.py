"""Keeping compiled kernels from one process to the next."""

import os
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Store compiled kernels on disk, so that the next process skips most of the wait.

    The default folder is the one JAX is already set to, else the user's cache. Returns it.
    """
    default = platformdirs.user_cache_path("jaxplankton") / "kernels"
    path = Path(folder or jax.config.values["jax_compilation_cache_dir"] or default).expanduser()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # JAX settles whether to use a cache at its first compilation.
    compilation_cache.reset_cache()
    return path
