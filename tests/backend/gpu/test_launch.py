"""Building and launching a kernel, and what happens when that fails or is interrupted."""

import _thread
import ctypes
import functools
import operator
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxplankton as jpk
from jaxplankton._backend._gpu import ToolchainError, _cache, _cuda, _ffi, _launch, call_kernel
from jaxplankton._backend._runtime import _interrupts, compile_executable
from tests.compiling import on_the_accelerator, on_the_cpu
from tests.reference import ROOT
from tests.user_models import LinearDelay, exact_linear

DIGEST = "0" * 64


def check_a_sweep(model=LinearDelay(), members=3):  # noqa: B008
    delays = np.resize([0.3, 0.45, 0.7], members)
    result = jpk.sweep(model, {"tau": delays}, history=[1], t1=5, dt=0.02, stats="final")
    np.testing.assert_allclose(
        result.y_final[:3], [exact_linear(5, x) for x in delays[:3]], atol=1e-7
    )


@pytest.mark.smoke
def test_a_sweep_through_a_kernel_has_the_closed_form():
    with on_the_accelerator() as sources:
        check_a_sweep(members=300)
    assert len(sources) == 1


def call_handler(name, execute):
    _ffi.register_ffi_handler(name, "cpu", execute)
    call = jax.ffi.ffi_call(name, jax.ShapeDtypeStruct((), np.int32))
    with on_the_cpu():
        return call(np.int32(20), added=np.int64(2**40)).block_until_ready()


def test_the_handler_passes_on_buffers_and_attributes():
    def execute(call):
        given, result = map(ctypes.c_int32.from_address, call.addresses)
        result.value = given.value + (call.attributes["added"] >> 40)

    assert call_handler("test_adding", execute) == 21


def test_a_failed_launch_is_an_error_of_xla():
    def execute(call):
        raise ToolchainError("cuLaunchKernel gave CUDA_ERROR_INVALID_VALUE")

    with pytest.raises(jax.errors.JaxRuntimeError, match="CUDA_ERROR_INVALID_VALUE"):
        call_handler("test_failing", execute)


def test_an_interrupt_on_the_way_into_the_handler_is_an_error_too():
    messages = []
    create = _ffi._FfiFunction(
        lambda x: messages.append(_ffi._FfiErrorCreateArgs.from_address(x).message) or 7
    )
    api = _ffi._FfiApi(error_create=create)
    frame = _ffi._FfiCallFrame(api=ctypes.pointer(api))
    handler = _ffi._FfiHandler(lambda _: None, has_streams=False)
    call = functools.partial(
        _ffi._FfiFunction(_ffi._PerThreadHandler(handler)), ctypes.addressof(frame)
    )
    # No Python runs between the signal and the second call, as when it comes during XLA's work.
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        replies = list(map(operator.call, [call, _thread.interrupt_main, call, call]))
    finally:
        signal.signal(signal.SIGINT, former)
    assert replies == [None, None, 7, None] and b"KeyboardInterrupt" in messages[0]


def counting(ends):
    """A compiled batch that counts up to each end."""

    def count(end):
        return lax.while_loop(lambda x: x < end, lambda x: lax.fori_loop(0, 2, lax.add, x), 0)

    closed = jax.make_jaxpr(count)(ends[0])
    batch = jax.jit(lambda x: call_kernel(closed, [x], len(ends), cancellable=True)[0])
    return compile_executable(batch.lower(ends), {})


@pytest.mark.slow
def test_cancelled_work_stops_its_kernel_and_spoils_no_other():
    cancelled = threading.Event()
    outcomes = []
    with on_the_accelerator():
        program = counting(np.array([1, 1]))

    def endless():
        _interrupts.set_cancellation_event(cancelled)
        try:
            program(np.array([2**62, 2**62]))
        except _interrupts.ThreadCancelled:
            outcomes.append("stopped")

    thread = threading.Thread(target=endless, daemon=True)
    thread.start()
    time.sleep(0.2)
    _interrupts.record_cancellation()  # by another call, so that this one starts again
    time.sleep(0.2)
    assert thread.is_alive()
    cancelled.set()
    _interrupts.record_cancellation()
    thread.join(60)
    assert outcomes == ["stopped"]
    np.testing.assert_array_equal(program(np.array([5000, 3])), [5000, 3])


@pytest.mark.slow
@pytest.mark.parametrize("fails", ["the trial", "a kernel"])
def test_a_broken_toolchain_gives_a_warning_and_the_answer(fails, monkeypatch):
    def broken(source):
        raise ToolchainError("no such compiler")

    with on_the_accelerator() as sources:
        monkeypatch.setattr(_launch, "_load_kernel", broken)
        if fails == "the trial":
            untried = functools.cache(_launch._trial_kernel_works.__wrapped__)
            monkeypatch.setattr(_launch, "_trial_kernel_works", untried)
        with pytest.warns(jpk.JaxplanktonWarning, match="no such compiler") as caught:
            check_a_sweep()
    assert len(caught) == len(sources) == 1


class Special(LinearDelay):
    def rhs(self, t, y, past):
        unit = jnp.linalg.svdvals(jnp.eye(2) + y[0] ** 2)[0] > 0
        return (unit * super().rhs(t, y, past)[0],)


@pytest.mark.slow
def test_a_large_sweep_names_the_operation_that_slows_it():
    with on_the_accelerator(may_refuse=True) as sources:
        check_a_sweep(Special())
        with pytest.warns(jpk.JaxplanktonWarning, match="slowed many times by svd"):
            check_a_sweep(Special(), members=1024)
    assert not sources


@pytest.mark.parametrize(("members", "max_blocks", "blocks"), [(1, 9, 1), (640, 9, 5), (640, 0, 1)])
def test_waves_are_equal(members, max_blocks, blocks):
    assert _launch.blocks_per_wave(members, max_blocks) == blocks


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_cache_folder", lambda: tmp_path / "cubins")
    return tmp_path / "cubins"


def test_machine_code_is_kept_and_a_damaged_file_is_replaced(cache):
    assert (
        _cache.load_or_build(DIGEST, lambda: b"first")
        == _cache.load_or_build(DIGEST, None)
        == b"first"
    )
    (path,) = cache.iterdir()
    for damage in (b"", path.read_bytes()[:-1], path.read_bytes() + b"!"):
        path.write_bytes(damage)
        assert (
            _cache.load_or_build(DIGEST, lambda: b"again")
            == _cache.load_or_build(DIGEST, None)
            == b"again"
        )


def test_the_cache_is_bounded_and_deletes_only_its_own(cache, monkeypatch):
    monkeypatch.setattr(_cache, "_MAX_FILES", 2)
    cache.mkdir()
    (cache / "notes.bin").touch()
    for age, digit in enumerate("123"):
        _cache.load_or_build(digit * 64, lambda: b"code")
        os.utime(cache / f"{digit * 64}.bin", (age, age))
    assert sorted(x.name[0] for x in cache.iterdir()) == ["2", "3", "n"]


def test_a_cache_that_cannot_be_written_costs_only_time(cache):
    cache.touch()
    assert _cache.load_or_build(DIGEST, lambda: b"code") == b"code"


@pytest.mark.slow
def test_the_reference_kernel_spills_nothing_and_needs_little_memory():
    pytest.importorskip("cuda.bindings.nvrtc")
    grid = {"tau": np.linspace(1, 30, 16), "K": np.linspace(0.3, 1.3, 8)}
    options = {"t1": 500, "transient": 400, "dt": 0.1, "stats": ("min", "max")}
    with on_the_accelerator() as sources:
        jpk.sweep(jpk.models.DelayedLKE(), grid, history=(0.25, 0.47), **options)
    (source,) = sources
    assert re.findall(r"(\d+) bytes spill", _cuda.compile_cubin(source.text, "sm_90").log) == [
        "0",
        "0",
    ]
    # RK4's ring buffers of 512 rows hold 10 numbers, and those of `UniformRK4` two.
    assert source.scratch_bytes < 512 * 12 * 8 + 100


@pytest.mark.slow
def test_nvrtc_reports_a_fault_in_the_source():
    pytest.importorskip("cuda.bindings.nvrtc")
    with pytest.raises(ToolchainError, match=r"COMPILATION.*undefined_name"):
        _cuda.compile_cubin("__global__ void run() { undefined_name; }", "sm_90")


WITH_A_STUB = r"""
import ctypes, os, re, sys, types, pytest
stub = ctypes.CDLL(sys.argv[1])
from jaxplankton._backend._gpu import ToolchainError, _cuda
gpu = types.SimpleNamespace(compute_capability="9.0", local_hardware_id=0)
code = _cuda.CudaToolchain([gpu]).compile('extern "C" __global__ void run() {}')

def launch():
    kernel = _cuda.CudaToolchain([gpu]).load(code)
    kernel.launch(2**45, 7, [2**47 + 8, 0, 5])
    return kernel

assert launch().resident_blocks == 8 * 132
assert list((ctypes.c_uint64 * 7).in_dll(stub, "launched")) == [3, 7, 64, 2**45, 2**47 + 8, 0, 5]
for name in re.findall(r"OFFER\((cu\w+)", open(sys.argv[2]).read()):
    os.environ["STUB_FAILS"] = name
    with pytest.raises(ToolchainError, match=f"{name} gave CUDA_ERROR_INVALID_VALUE"):
        launch()
    assert ctypes.c_int.in_dll(stub, "contexts").value == 0
"""


@pytest.mark.slow
def test_every_status_of_the_driver_is_checked(tmp_path):
    pytest.importorskip("cuda.bindings.nvrtc")
    source = Path(__file__).with_name("stub_driver.c")
    stub = tmp_path / "libcuda.so.1"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", source, "-o", stub], check=True
    )
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", WITH_A_STUB, stub, source]
    subprocess.run(command, cwd=ROOT, env=environment, check=True)


@pytest.mark.slow
def test_a_kernel_runs_without_64_bits():
    with on_the_accelerator() as sources, jax.enable_x64(False):
        rates = jnp.array([0.5, 2.0])
        final = jax.vmap(
            lambda a: jpk.simulate(LinearDelay(a=a, tau=1.0), [1], [0, 1], dt=0.1).ys[-1, 0]
        )
        np.testing.assert_allclose(final(rates), 1 - rates, rtol=1e-5)
    assert len(sources) == 1
