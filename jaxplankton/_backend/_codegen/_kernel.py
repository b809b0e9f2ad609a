"""Assembling the whole source of a kernel: its parameters, and the member that each thread takes.

For a compiler other than NVRTC, the source ends with a function `launch` that runs the threads one
after another.
"""

from __future__ import annotations

from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

from jax.extend import core

from ._arrays import KernelBuffer, MemoryArray
from ._code_builder import CodeBuilder, cpp_type
from ._ir import IRFunction, IRValue, TooWideError, jaxpr_to_ir
from ._scheduling import schedule
from ._storage import ThreadStorage
from ._translator import TRANSLATED_OPERATIONS, FunctionTranslator

THREADS_PER_BLOCK = 64  # few, so that blocks share out evenly over the multiprocessors
# Unless it is told that one resident block will do, ptxas may give a longer program only 32
# registers.
_LONG_PROGRAM_STATEMENTS = 8000
_MAX_PARAMETERS = 500  # CUDA allows them 4 KiB

_TEMPLATE = """\
#define THREADS_PER_BLOCK {threads}
#define LAUNCH_BOUNDS {bounds}
{prelude}
KERNEL void run({parameters}) {{
 const i64 member = first_member + (i64)blockIdx.x * THREADS_PER_BLOCK + threadIdx.x;
 if (member >= members) return;
 scratch += (i64)blockIdx.x * THREADS_PER_BLOCK * {scratch_bytes};
{declarations}
{body}
}}

#ifndef __CUDACC_RTC__
extern "C" void launch(u32 blocks, const u64 *words) {{
 for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
  for (threadIdx.x = 0; threadIdx.x < THREADS_PER_BLOCK; threadIdx.x++) run({arguments});
}}
#endif
"""


class KernelSource(NamedTuple):
    """The C++ of a kernel, and what its launcher must know.

    The kernel is the function `run`. Its parameters have 64 bits each, and are in this order:

    1. the addresses of the inputs, the `constants`, the results and the scratch memory;
    2. the first member of this launch, and the number of all members;
    3. the address of the cancellation counter, and its value at the launch.

    A large batch is launched in waves that share the scratch memory. A loop over the members within
    the kernel would do as well, but what the compiler hoists out of it takes 100 registers.

    Attributes:
        text: The source.
        constants: The program's constant arrays that are not written into the source.
        scratch_bytes: The scratch memory that one thread needs.
    """

    text: str
    constants: list[Any]
    scratch_bytes: int


def _parameter_types(function: IRFunction, constants: list[IRValue]) -> dict[str, str]:
    """The C++ type of each parameter of the kernel, by name and in order."""

    def pointers(prefix: str, values: list[IRValue], qualifier: str) -> dict[str, str]:
        return {f"{prefix}{i}": f"{qualifier}{cpp_type(x.dtype)} *" for i, x in enumerate(values)}

    return {
        **pointers("input", function.inputs, "const "),
        **pointers("constant", constants, "const "),
        **pointers("result", function.outputs, ""),
        "scratch": "u8 *",
        "first_member": "i64",
        "members": "i64",
        "cancellations": "const volatile i32 *",
        "count_at_launch": "i64",
    }


def _declare_parameter(name: str, type_name: str) -> str:
    is_unaliased = "*" in type_name and "volatile" not in type_name
    return f"{type_name} __restrict__ {name}" if is_unaliased else f"{type_name} {name}"


def generate_kernel_source(closed: core.ClosedJaxpr, is_batched: Sequence[bool]) -> KernelSource:
    """Translate the jaxpr of one member into a kernel for a batch.

    The results have a first axis for the members, and so does each input that `is_batched`.

    Raises:
        UntranslatableError: If an operation or a type has no rule, or the program is too wide.
    """
    function = schedule(jaxpr_to_ir(closed, TRANSLATED_OPERATIONS))
    code = CodeBuilder()
    storage = ThreadStorage(code)

    def parameter_array(name: str, value: IRValue, is_batched: bool) -> MemoryArray:
        """This member's part of the array to which a parameter points."""
        buffer = KernelBuffer(f"({name} + member * {value.size})" if is_batched else name)
        return MemoryArray(code, value.shape, value.dtype, buffer)

    inputs = [
        parameter_array(f"input{i}", value, flag)
        for i, (value, flag) in enumerate(zip(function.inputs, is_batched, strict=True))
    ]
    results = FunctionTranslator(storage, function).translate(inputs)
    for i, (value, result) in enumerate(zip(function.outputs, results, strict=True)):
        parameter_array(f"result{i}", value, is_batched=True).fill(result)

    types = _parameter_types(function, storage.constants)
    if len(types) > _MAX_PARAMETERS:
        raise TooWideError("the number of arrays")
    is_long_program = code.work.statements > _LONG_PROGRAM_STATEMENTS
    text = _TEMPLATE.format(
        threads=THREADS_PER_BLOCK,
        bounds="THREADS_PER_BLOCK, 1" if is_long_program else "THREADS_PER_BLOCK",
        prelude=resources.files(__package__ or "").joinpath("prelude.cuh").read_text(),
        parameters=", ".join(_declare_parameter(*item) for item in types.items()),
        scratch_bytes=storage.scratch_bytes,
        declarations="\n".join(f" {line}" for line in storage.declarations),
        body="\n".join(code.root.render(" ")),
        arguments=", ".join(f"({name})words[{i}]" for i, name in enumerate(types.values())),
    )
    constants = [value.constant for value in storage.constants]
    return KernelSource(text, constants, storage.scratch_bytes)
