"""Compiler options, and the cache of compiled code on disk."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import platformdirs
from jaxtyping import PyTree

from .._core import FilePath, is_traced
from ._platform import on_cpu
from ._tracing import assumption, is_eager, on_host

Function = TypeVar("Function", bound=Callable[..., Any])

# Options for a CPU. With these XLA compiles in 0.6 of the time, and our loops run as fast.
LEAN = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# In a third of the time, for code whose calls cost more than its arithmetic.
UNOPTIMISED = LEAN | {"xla_backend_optimization_level": 0}


def cpu_options(**options: Any) -> dict[str, Any]:
    """These compiler options, or none on another back end or a version of XLA without them.

    Any that XLA_FLAGS sets is left as the user has it.
    """
    unset = {name: x for name, x in options.items() if name not in os.environ.get("XLA_FLAGS", "")}
    return _if_known(**unset) if on_cpu() else {}


@cache
def _if_known(**options: Any) -> dict[str, Any]:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _with_options(
    options: dict[str, Any], static: tuple[int, ...], setting: Callable[[], AbstractContextManager]
) -> Callable[[Function], Function]:
    def decorate(fn: Function) -> Function:
        # Only the outermost `jit` may have options.
        nested = jax.jit(fn, static_argnums=static)

        @cache
        def alone(_: bool) -> Callable[..., Any]:
            return jax.jit(fn, static_argnums=static, compiler_options=cpu_options(**options))

        @wraps(fn)
        def call(*args: PyTree) -> PyTree:
            if is_traced(args):
                return nested(*args)
            with setting():
                return alone(on_cpu())(*args) if is_eager(()) else nested(*args)

        return cast(Function, call)

    return decorate


def quick_jit(*static: int, heavy: bool = False) -> Callable[[Function], Function]:
    """`jit` with these static arguments, for the small functions that the host calls often. A
    `heavy` one does enough arithmetic to be worth optimising."""
    return _with_options(LEAN if heavy else UNOPTIMISED, static, on_host)


def lean_jit(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """The same for long loops, which stay on the default device."""
    return _with_options(LEAN, static, nullcontext)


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
