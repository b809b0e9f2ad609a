"""Options that shorten XLA's compilation for a CPU, and the forms of `jit` that use them."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax
from jaxtyping import PyTree

from ..._core import is_traced
from .._jaxpr import is_eager, on_host
from .._platform import on_cpu

CallableT = TypeVar("CallableT", bound=Callable[..., Any])

# With these XLA compiles in 0.6 of the time, and our loops run as fast.
LEAN_COMPILER_OPTIONS: dict[str, Any] = {
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
if jax.__version_info__ < (0, 12):  # Later versions have no such choice.
    LEAN_COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False
# With these it takes a third of the time. They suit code whose calls cost more than its arithmetic.
_UNOPTIMISED_OPTIONS = LEAN_COMPILER_OPTIONS | {"xla_backend_optimization_level": 0}


def cpu_options(**options: Any) -> dict[str, Any]:
    """Those of these compiler options that this version of XLA knows; none on another back end.

    Any that XLA_FLAGS sets is left as the user has it.
    """
    users_flags = os.environ.get("XLA_FLAGS", "")
    unset = {name: value for name, value in options.items() if name not in users_flags}
    return _supported_options(**unset) if on_cpu() else {}


def _compiler_accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _supported_options(**options: Any) -> dict[str, Any]:
    if _compiler_accepts(options):
        return options
    return {name: value for name, value in options.items() if _compiler_accepts({name: value})}


def _jit_with_options(
    options: dict[str, Any],
    static_argnums: tuple[int, ...],
    context: Callable[[], AbstractContextManager],
) -> Callable[[CallableT], CallableT]:
    """A `jit` whose calls on concrete arguments run in `context()`, with these compiler options.

    Only the outermost `jit` may have options, so within a trace a plain one is called.
    """

    def decorate(fn: CallableT) -> CallableT:
        nested = jax.jit(fn, static_argnums=static_argnums)

        @cache
        def outermost(is_for_cpu: bool) -> Callable[..., Any]:
            """The argument is only the key of the cache, since `cpu_options` depends on it."""
            supported = cpu_options(**options)
            return jax.jit(fn, static_argnums=static_argnums, compiler_options=supported)

        @wraps(fn)
        def call(*args: PyTree) -> PyTree:
            if is_traced(args):
                return nested(*args)
            with context():
                return outermost(on_cpu())(*args) if is_eager(()) else nested(*args)

        return cast(CallableT, call)

    return decorate


def host_jit(*static_argnums: int, heavy: bool = False) -> Callable[[CallableT], CallableT]:
    """A `jit` that compiles quickly, for the small functions that the host calls often.

    On concrete arguments the function runs `on_host`, and so gives concrete results even while a
    user's `jit` is tracing. A `heavy` one does enough arithmetic to be worth optimising.
    """
    return _jit_with_options(
        LEAN_COMPILER_OPTIONS if heavy else _UNOPTIMISED_OPTIONS, static_argnums, on_host
    )


def lean_jit(*static_argnums: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A `jit` with the `LEAN_COMPILER_OPTIONS`, for long loops, on the default device."""
    return _jit_with_options(LEAN_COMPILER_OPTIONS, static_argnums, nullcontext)
