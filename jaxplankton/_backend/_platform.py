"""Which processor does the work.

A GPU is quick at a large batch and at nothing else: one of its threads takes a step far
more slowly than a CPU, and each small operation costs it a compilation and a launch. So a
call runs on the CPU, and hands its large batches to the GPU, unless the user has placed it.
"""

import contextvars
import os
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import jax

from .._core import unknown_name

CPU_LANES = 128  # enough to fill the vector units, and few enough for the past to stay in cache
_ASSUMED_MEMORY = 4 * 2**30  # where a device does not say
_LAYOUTS = ("cpu", "accelerator")

# The default device, while it is this package that has set it.
_our_choice: contextvars.ContextVar[Any] = contextvars.ContextVar("our_choice", default=None)


def is_imitating() -> bool:
    """Whether the CPU stands in for a GPU, as JAXPLANKTON_LAYOUT=accelerator asks. It then runs a
    GPU's programs wherever no default device is set."""
    asked = os.environ.get("JAXPLANKTON_LAYOUT") or "cpu"
    if asked not in _LAYOUTS:
        raise unknown_name("JAXPLANKTON_LAYOUT", asked, _LAYOUTS)
    return asked == "accelerator" and jax.default_backend() == "cpu"


def on_cpu() -> bool:
    """Whether the default device is a CPU, be it one that stands in for a GPU."""
    device = jax.default_device.value
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def cpu_stands_in() -> bool:
    return jax.default_device.value is None and is_imitating()


def on_accelerator() -> bool:
    """Whether the program that is being built is for a GPU or the like."""
    return not on_cpu() or cpu_stands_in()


@cache
def devices_of(platform: str) -> tuple[Any, ...]:
    """Empty if JAX lacks that back end, or JAX_PLATFORMS leaves it out."""
    try:
        return tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        return ()


def memory_of(device: Any) -> int:
    """In bytes."""
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def _users_devices() -> tuple[Any, ...]:
    device = jax.default_device.value
    if device is None or device is _our_choice.get():
        return ()
    return devices_of(device) if isinstance(device, str) else (device,)


def _hosts() -> tuple[Any, ...]:
    # Of several CPUs that stand in for GPUs, the last stands for the host.
    return devices_of("cpu")[-1:] if is_imitating() else devices_of("cpu")


def devices_for(*, large_batch: bool) -> tuple[Any, ...]:
    return _users_devices() or (() if large_batch else _hosts()) or tuple(jax.local_devices())


def has_accelerator() -> bool:
    """Whether a large batch would go to one."""
    if chosen := _users_devices():
        return chosen[0].platform != "cpu"
    return jax.default_backend() != "cpu" or is_imitating()


def may_choose() -> bool:
    """Whether it is left to this package to choose between the CPU and an accelerator."""
    return not (_users_devices() or is_imitating()) and bool(_hosts())


@contextmanager
def _chosen(device: Any) -> Generator[None]:
    token = _our_choice.set(device)
    try:
        with jax.default_device(device):
            yield
    finally:
        _our_choice.reset(token)


def cpu_by_default() -> AbstractContextManager[object]:
    """Also where the user has chosen an accelerator."""
    if not on_accelerator() or not _hosts():
        return nullcontext()
    return jax.default_device(_hosts()[0]) if _users_devices() else _chosen(_hosts()[0])


def suited_to(*, large_batch: bool) -> AbstractContextManager[object]:
    """The default device for such work, unless the user has chosen one."""
    if _users_devices():
        return nullcontext()
    return _chosen(None) if large_batch else cpu_by_default()


def share_accelerators() -> None:
    """Before JAX starts in a process: take a GPU's memory as it is needed, not 75% at once."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def in_this_context(work: Callable[[], None]) -> Callable[[], None]:
    """For another thread, which is to know whose choice the default device was."""
    context = contextvars.copy_context()
    return lambda: context.run(work)
