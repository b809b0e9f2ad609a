"""Contexts for tests that change how programs are built, or for which device.

Such a test must neither meet a program that was compiled earlier, nor leave one behind.
"""

import contextlib
import importlib.util
import os
import pkgutil

import jax
import pytest

from jaxplankton import _backend
from jaxplankton._backend._codegen import UntranslatableError
from jaxplankton._backend._execution import _interruptible, _tiles
from jaxplankton._backend._gpu import _cuda, _launch
from jaxplankton._backend._jaxpr import _tracing
from jaxplankton._backend._platform import platform_devices

BACKEND_MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(_backend.__path__, f"{_backend.__name__}.")
]
# The trial of a kernel needs an accelerator, and is made once for all by `on_the_accelerator`.
COMPATIBILITY_CHECKS = [
    check for check in _tracing.COMPATIBILITY_CHECKS if check is not _launch._trial_kernel_works
]


def _clear_caches():
    jax.clear_caches()
    for cached in (*COMPATIBILITY_CHECKS, _tiles._compile_round, _interruptible._build_runner):
        cached.cache_clear()


@contextlib.contextmanager
def with_empty_caches():
    """Forget all compiled programs and compatibility checks, before and after. Yields a patcher."""
    _clear_caches()
    try:
        with pytest.MonkeyPatch.context() as patch:
            yield patch
    finally:
        _clear_caches()


def on_the_cpu():
    return jax.default_device(platform_devices("cpu")[0])


@contextlib.contextmanager
def on_the_accelerator(*, may_refuse=False):
    """Run on the GPU, or else on the CPU that emulates one.

    Yields a list that gets the source of each kernel that is generated. NVRTC compiles each too, if
    it is installed. A program that has no kernel fails the test, unless the generator `may_refuse`.
    """
    sources = []
    generate = _launch.generate_kernel_source
    gpus = platform_devices("cuda")

    def generate_and_record(*args, **kwargs):
        try:
            sources.append(generate(*args, **kwargs))
        except UntranslatableError as cause:
            if may_refuse:
                raise
            pytest.fail(f"No kernel was generated, because of {cause}.")
        if not gpus and importlib.util.find_spec("cuda"):
            assert _cuda.compile_cubin(sources[-1].text, "sm_80").machine_code
        return sources[-1]

    with with_empty_caches() as patch, jax.default_device(gpus[0] if gpus else None):
        patch.setitem(os.environ, "JAXPLANKTON_LAYOUT", "accelerator")
        assert _launch.can_launch()
        patch.setattr(_launch, "generate_kernel_source", generate_and_record)
        yield sources
