"""Compiling the small kernels that the host calls, with the least wait."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np

from .._core._fusion import cpu_options
from .._core._tracing import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])


def on_host(fn: Function) -> Function:
    """Run `fn` at once, also when it is called on known values while `jit` is tracing."""

    @wraps(fn)
    def eager(*args: Any, **options: Any) -> Any:
        with jax.core.eval_context():
            return fn(*args, **options)

    return eager  # pyright: ignore[reportReturnType]


def kernel(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jit` with these static arguments, compiled quickly when it is not part of a transform."""

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(fn, static_argnums=static)

        @cache
        def alone() -> Callable[..., Any]:
            # XLA's older CPU emitters compile scalar code in half the time, and it runs as fast.
            options = cpu_options(xla_cpu_use_fusion_emitters=False)
            return on_host(jax.jit(fn, static_argnums=static, compiler_options=options))

        @wraps(fn)
        def call(*args: Any) -> Any:
            return nested(*args) if is_traced(args) else alone()(*args)

        return call

    return decorate


def in_chunks(fn: Callable[[np.ndarray], Any], rows: np.ndarray, size: int) -> Any:
    """A batched `fn` of any number of rows, called on one shape so that it compiles once."""
    chunks = np.resize(rows, (-(-len(rows) // size), size, *rows.shape[1:]))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *map(fn, chunks))
