"""Telling concrete values from tracers, and computing with them in the middle of a trace.

`compatibility_check` is here too, since its checks may first be needed while a trace is under way.
"""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, wraps

import jax.core
import jax.extend.core
import numpy as np
from jax.sharding import AbstractMesh, use_abstract_mesh
from jaxtyping import ArrayLike, PyTree

from ..._core import Tree, is_traced, standard_promotion, warn
from .._platform import cpu_by_default

_jitted_zero = jax.jit(lambda: 0)

# Every check of the modules that have been imported, so that the tests need no list of their own.
COMPATIBILITY_CHECKS: list[Callable[[], bool]] = []


def compatibility_check(
    consequence: str, fault: str = f"JAX {jax.__version__} has changed a part"
) -> Callable[[Callable[[], bool]], Callable[[], bool]]:
    """Decorate a small test of some behaviour that JAX does not promise.

    The test runs once, at its first call, and its answer is cached. If it returns False or raises,
    the answer is False and the caller takes a plain path. The user is then warned:
    "`fault` (the cause), so `consequence`."
    """

    def decorate(test: Callable[[], bool]) -> Callable[[], bool]:
        @cache
        @wraps(test)
        def passes() -> bool:
            try:
                with _outside_traces(), _without_users_settings():
                    passed = bool(test())
                    cause = "a wrong result"
            except Exception as error:  # A changed internal can fail in any way.
                passed = False
                cause = f"{type(error).__name__}: {str(error)[:200]}"
            if not passed:
                warn(f"{fault} ({cause}), so {consequence}.")
            return passed

        COMPATIBILITY_CHECKS.append(passes)
        return passes

    return decorate


def _outside_traces() -> AbstractContextManager[object]:
    # The public context serves too, but compiles more: it folds the constants inside each `jit`.
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()


@contextmanager
def _without_users_settings() -> Generator[None]:
    with use_abstract_mesh(AbstractMesh((), ())), jax.disable_jit(False), standard_promotion():
        yield


@contextmanager
def on_host() -> Generator[None]:
    """A context, or a decorator, in which concrete values are computed at once, even under `jit`.

    Such work is serial, as continuation is, so it stays on the CPU where there is an accelerator.
    """
    with _outside_traces(), cpu_by_default():
        yield


def is_eager(inputs: PyTree) -> bool:
    """Whether a computation on these inputs would give concrete results.

    The inputs alone do not tell: inside a `jit` or a loop even concrete ones give tracers.
    """
    return not (is_traced(inputs) or is_traced(_jitted_zero()))


def concrete_value(value: ArrayLike | None) -> np.ndarray | None:
    """The value as a NumPy array, also under `grad`; None where `jit` or `vmap` hides it."""
    if isinstance(value, jax.core.Tracer):
        try:
            value = jax.extend.core.concrete_or_error(None, value)
        except jax.errors.ConcretizationTypeError:
            return None
    return None if value is None else np.asarray(value)


def concrete_tree(tree: Tree) -> Tree | None:
    """A copy of a pytree with its value for each tracer; None if `jit` or `vmap` hides any."""
    leaves, structure = jax.tree.flatten(tree)
    for index, leaf in enumerate(leaves):
        leaves[index] = concrete_value(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
        if leaves[index] is None:
            return None
    return jax.tree.unflatten(structure, leaves)
