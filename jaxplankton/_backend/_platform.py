"""Which kind of processor a program is shaped for."""

import os

import jax

from .._core import unknown_name

CPU_LANES = 128  # enough to fill the vector units, and few enough for the past to stay in cache
_LAYOUTS = ("cpu", "accelerator")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def for_accelerator() -> bool:
    """Whether to build the program that suits a GPU, where each launch and each wait is dear.

    JAXPLANKTON_LAYOUT=accelerator asks for it on a CPU, which lets it be tested there.
    """
    asked = os.environ.get("JAXPLANKTON_LAYOUT") or "cpu"
    if asked not in _LAYOUTS:
        raise unknown_name("JAXPLANKTON_LAYOUT", asked, _LAYOUTS)
    return asked == "accelerator" or not on_cpu()
