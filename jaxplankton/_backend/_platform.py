"""Which kind of processor a program is shaped for."""

import os
from contextlib import AbstractContextManager, nullcontext, suppress

import jax

from .._core import unknown_name

CPU_LANES = 128  # enough to fill the vector units, and few enough for the past to stay in cache
_STEPS_IN_A_BLOCK = 8  # with 16, XLA splits the kernel again, and compiles for twice as long
_LAYOUTS = ("cpu", "accelerator")


def on_cpu() -> bool:
    device = jax.default_device.value
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def cpu_by_default() -> AbstractContextManager[object]:
    with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
        if not on_cpu():
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return nullcontext()


def for_accelerator() -> bool:
    """Whether to build the program that suits a GPU, where each launch and each wait is dear.

    JAXPLANKTON_LAYOUT=accelerator asks for it on a CPU, which lets it be tested there.
    """
    asked = os.environ.get("JAXPLANKTON_LAYOUT") or "cpu"
    if asked not in _LAYOUTS:
        raise unknown_name("JAXPLANKTON_LAYOUT", asked, _LAYOUTS)
    return asked == "accelerator" or not on_cpu()


def steps_in_a_block() -> int:
    """Those that share their launches."""
    return _STEPS_IN_A_BLOCK if for_accelerator() else 1
