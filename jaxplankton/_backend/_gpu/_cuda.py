"""NVRTC and the CUDA driver, through NVIDIA's `cuda-bindings`. Every status is checked."""

import ctypes
from collections.abc import Generator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple

from .._codegen import THREADS_PER_BLOCK
from ._toolchain import AbstractToolchain, LoadedKernel, ToolchainError


def _library(name: str) -> Any:
    return import_module(f"cuda.bindings.{name}")


def _checked(function: Any, *arguments: Any) -> Any:
    """The results of a call, which the bindings return after its status."""
    status, *results = function(*arguments)
    if status:
        raise ToolchainError(f"{function.__name__} gave {status.name}")
    return results[0] if len(results) == 1 else results


class Cubin(NamedTuple):
    machine_code: bytes
    log: str  # with the registers that it takes, and the bytes that it spills


def cubin_of(source: str, architecture: str) -> Cubin:
    """For a device such as "sm_90", which need not be present. Unlike PTX, a cubin also loads in a
    driver that is older than NVRTC."""
    nvrtc = _library("nvrtc")
    options = [f"--gpu-architecture={architecture}".encode(), b"-w", b"--ptxas-options=-v"]
    if _checked(nvrtc.nvrtcVersion) >= [12, 9]:
        options.append(b"--no-cache")  # A hit in the driver's own would leave the log empty.
    program = _checked(nvrtc.nvrtcCreateProgram, source.encode(), b"run.cu", 0, [], [])
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(_checked(nvrtc.nvrtcGetProgramLogSize, program))
        _checked(nvrtc.nvrtcGetProgramLog, program, log)
        if status:
            raise ToolchainError(f"NVRTC gave {status.name}: {log[:1000].decode(errors='replace')}")
        machine_code = bytearray(_checked(nvrtc.nvrtcGetCUBINSize, program))
        _checked(nvrtc.nvrtcGetCUBIN, program, machine_code)
    finally:
        _checked(nvrtc.nvrtcDestroyProgram, program)
    return Cubin(bytes(machine_code), log.decode(errors="replace"))


class CudaToolchain(AbstractToolchain):
    """For all the GPUs of this process, which must be of one architecture."""

    platform = "CUDA"

    def __init__(self, devices: Sequence[Any]) -> None:
        self._driver = driver = _library("driver")
        self.device = devices[0]
        if len({x.compute_capability for x in devices}) > 1:
            raise ToolchainError("the GPUs differ; choose some with CUDA_VISIBLE_DEVICES")
        self._architecture = "sm_" + self.device.compute_capability.replace(".", "")
        version = _checked(_library("nvrtc").nvrtcVersion)
        self.identity = f"NVRTC {version} {self._architecture}"
        _checked(driver.cuInit, 0)
        handle = _checked(driver.cuDeviceGet, self.device.local_hardware_id)
        count = driver.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT
        self._multiprocessors = _checked(driver.cuDeviceGetAttribute, count, handle)
        self._context = _checked(driver.cuDevicePrimaryCtxRetain, handle)  # XLA's own
        self._images: list[bytes] = []
        # Under unified addressing, every device reads such memory at the host's address.
        flags = driver.CU_MEMHOSTALLOC_PORTABLE | driver.CU_MEMHOSTALLOC_DEVICEMAP
        with self._in_context():
            super().__init__(int(_checked(driver.cuMemHostAlloc, 8, flags)))

    @contextmanager
    def _in_context(self) -> Generator[None]:
        _checked(self._driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            _checked(self._driver.cuCtxPopCurrent)

    def compiled(self, source: str) -> bytes:
        return cubin_of(source, self._architecture).machine_code

    def loaded(self, machine_code: bytes) -> LoadedKernel:
        driver = self._driver
        self._images.append(machine_code)  # Each device loads it at its own first launch.
        with self._in_context():
            library = _checked(driver.cuLibraryLoadData, machine_code, [], [], 0, [], [], 0)
            kernel = _checked(driver.cuLibraryGetKernel, library, b"run")
            function = _checked(driver.cuKernelGetFunction, kernel)
            occupancy = driver.cuOccupancyMaxActiveBlocksPerMultiprocessor
            blocks_each = _checked(occupancy, function, THREADS_PER_BLOCK, 0)
        # A kernel, unlike a function, belongs to no context: it takes that of the stream.
        launchable = driver.CUfunction(int(kernel))

        def launch(stream: int, blocks: int, words: Sequence[int]) -> None:
            shape = blocks, 1, 1, THREADS_PER_BLOCK, 1, 1
            parameters = tuple(words), (ctypes.c_void_p,) * len(words)
            _checked(driver.cuLaunchKernel, launchable, *shape, 0, stream, parameters, 0)

        return LoadedKernel(launch, blocks_each * self._multiprocessors)
