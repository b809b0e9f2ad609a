"""Compiler options, and the cache of compiled code on disk."""

from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import platformdirs
from jaxtyping import PyTree

from .._core import FilePath, is_traced
from ._platform import on_cpu
from ._tracing import assumption, on_host

Function = TypeVar("Function", bound=Callable[..., Any])


def cpu_options(**options: Any) -> dict[str, Any]:
    """These compiler options, or none on another back end or a version of XLA without them."""
    return _if_known(**options) if on_cpu() else {}


@cache
def _if_known(**options: Any) -> dict[str, Any]:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def quick_jit(*static: int) -> Callable[[Function], Function]:
    """`jit` with these static arguments, for the small functions that the host calls often."""

    def decorate(fn: Function) -> Function:
        # Only the outermost `jit` may have options.
        nested = jax.jit(fn, static_argnums=static)

        @cache
        @on_host()
        def alone() -> Callable[..., Any]:
            # XLA's older CPU emitters compile scalar code in half the time, and it runs as fast.
            options = cpu_options(xla_cpu_use_fusion_emitters=False)
            return on_host()(jax.jit(fn, static_argnums=static, compiler_options=options))

        @wraps(fn)
        def call(*args: PyTree) -> PyTree:
            return nested(*args) if is_traced(args) else alone()(*args)

        return cast(Function, call)

    return decorate


@assumption("the cache may stay unused in this process, if anything has been compiled already")
def _can_reset_cache() -> bool:
    from jax.experimental.compilation_cache import compilation_cache

    return callable(compilation_cache.reset_cache)


def enable_compilation_cache(folder: FilePath | None = None) -> Path:
    """Store compiled code on disk, so that the next process skips most of the wait.

    The default folder is the one JAX is already set to, else the user's cache. Returns it.
    """
    default = platformdirs.user_cache_path("jaxplankton") / "kernels"
    path = Path(folder or jax.config.values["jax_compilation_cache_dir"] or default).expanduser()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if _can_reset_cache():
        from jax.experimental.compilation_cache import compilation_cache

        # JAX settles whether to use a cache at its first compilation.
        compilation_cache.reset_cache()
    return path
