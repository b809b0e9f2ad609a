"""The system's C++ compiler in place of NVRTC, so that kernels can be checked without a GPU."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax

from ._toolchain import AbstractToolchain, LoadedKernel, ToolchainError

_OPTIONS = ("-O1", "-w", "-shared", "-fPIC", "-fno-strict-aliasing", "-xc++", "-")
_RESIDENT_BLOCKS = 2  # few, so that a batch takes several waves, as on a GPU


def _output_of(command: list[str], text: str = "") -> str:
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    if done.returncode:
        raise ToolchainError(f"{command[0]} failed: {done.stderr[:1000]}")
    return done.stdout


class HostToolchain(AbstractToolchain):
    """It runs one thread after another. The environment's CXX names the compiler."""

    platform = "cpu"

    def __init__(self) -> None:
        self.device = jax.local_devices(backend="cpu")[0]
        self._compiler = shlex.split(os.environ.get("CXX", "c++"))
        self.identity = str(self._compiler) + _output_of([*self._compiler, "--version"])
        self.identity += _output_of([*self._compiler, "-dumpmachine"])
        self._memory = ctypes.create_string_buffer(8)
        super().__init__(ctypes.addressof(self._memory))

    def compiled(self, source: str) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "run.so")
            _output_of([*self._compiler, *_OPTIONS, "-o", str(library)], source)
            return library.read_bytes()

    def loaded(self, machine_code: bytes) -> LoadedKernel:
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "run.so")
            library.write_bytes(machine_code)
            function = ctypes.CDLL(str(library)).launch

        def launch(stream: int, blocks: int, words: Sequence[int]) -> None:
            function(ctypes.c_uint32(blocks), (ctypes.c_uint64 * len(words))(*words))

        return LoadedKernel(launch, _RESIDENT_BLOCKS)
