"""The whole source of a kernel: its parameters, and the member that each thread takes."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

from jax.extend import core

from ._arrays import Buffer, Stored
from ._program import TooWide, Value, flattened
from ._scheduling import scheduled
from ._statements import Statements, type_of
from ._storage import Storage
from ._translator import Translator

THREADS_PER_BLOCK = 64  # few, so that blocks share out evenly over the multiprocessors
# In statements. Unless it is told that one block will do, ptxas may give such a program only 32
# registers.
_LONG_PROGRAM = 8000
_MOST_PARAMETERS = 500  # CUDA allows them 4 KiB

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
    """C++ for the function `run`. Its parameters are 64 bits each: the addresses of the inputs, the
    `constants`, the results and the scratch memory; the first member of this launch, and the number
    of all; and the address of the count of cancellations, with its value at the launch.

    A large batch is launched in waves that share the scratch memory. A loop over the members within
    the kernel would do as well, but what the compiler lifts out of it takes 100 registers.
    """

    text: str
    constants: list[Any]
    scratch_bytes: int  # of a thread


def kernel_source(closed: core.ClosedJaxpr, varies: Sequence[bool]) -> KernelSource:
    """For the function of one member. The results, and each input that `varies`, have a first axis
    for the members. Raises `Untranslatable`."""
    function = scheduled(flattened(closed))
    code = Statements()
    storage = Storage(code)

    def argument(name: str, value: Value, has_members: bool) -> Stored:
        buffer = Buffer(f"({name} + member * {value.size})" if has_members else name)
        return Stored(code, value.shape, value.dtype, buffer)

    pairs = enumerate(zip(function.inputs, varies, strict=True))
    inputs = [argument(f"input{i}", value, has_members) for i, (value, has_members) in pairs]
    results = Translator(storage, function).called(inputs)
    for i, (value, result) in enumerate(zip(function.outputs, results, strict=True)):
        argument(f"result{i}", value, has_members=True).fill(result)

    def pointers(name: str, values: list[Value], qualifier: str) -> dict[str, str]:
        return {f"{name}{i}": f"{qualifier}{type_of(x.dtype)} *" for i, x in enumerate(values)}

    types = {
        **pointers("input", function.inputs, "const "),
        **pointers("constant", storage.constants, "const "),
        **pointers("result", function.outputs, ""),
        "scratch": "u8 *",
        "first_member": "i64",
        "members": "i64",
        "cancellations": "const volatile i32 *",
        "count_at_launch": "i64",
    }
    if len(types) > _MOST_PARAMETERS:
        raise TooWide("the number of arrays")
    unaliased = {x for x, kind in types.items() if "*" in kind and "volatile" not in kind}
    text = _TEMPLATE.format(
        threads=THREADS_PER_BLOCK,
        bounds="THREADS_PER_BLOCK" + ", 1" * (code.work.statements > _LONG_PROGRAM),
        prelude=resources.files(__package__ or "").joinpath("prelude.cuh").read_text(),
        parameters=", ".join(
            f"{t} {'__restrict__ ' * (x in unaliased)}{x}" for x, t in types.items()
        ),
        scratch_bytes=storage.scratch_bytes,
        declarations="\n".join(f" {line}" for line in storage.declarations),
        body="\n".join(code.root.rendered(" ")),
        arguments=", ".join(f"({kind})words[{i}]" for i, kind in enumerate(types.values())),
    )
    return KernelSource(text, [x.constant for x in storage.constants], storage.scratch_bytes)
