"""Contexts for tests that change how programs are built, or for which device.

Such a test must neither meet a program that was compiled earlier, nor leave one behind.
"""

import contextlib
import importlib.util
import os

import jax
import pytest

from jaxplankton._backend._batching import _lanes
from jaxplankton._backend._codegen import UntranslatableError
from jaxplankton._backend._cpu import _fusion
from jaxplankton._backend._execution import _interruptible, _primitive, _tiles
from jaxplankton._backend._gpu import _cuda, _launch
from jaxplankton._backend._jaxpr import _digest, _marks
from jaxplankton._backend._model_analysis import (
    _cancellation,
    _event_structure,
    _event_switches,
    _partial_evaluation,
)
from jaxplankton._backend._platform import platform_devices
from jaxplankton._backend._runtime import _compilation_cache, _executables

COMPATIBILITY_CHECKS = (
    _compilation_cache._can_reset_cache,
    _executables._can_find_lapack_calls,
    _fusion._can_fuse,
    _primitive._can_define_primitive,
    _lanes._can_batch_last_axis,
    _interruptible._can_find_time_loops,
    _digest._can_compare_programs,
    _marks._can_find_marks,
    _cancellation._can_rewrite_formulas,
    _partial_evaluation._can_partially_evaluate,
    _event_structure._can_find_events,
    _event_switches._can_find_switches,
)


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
