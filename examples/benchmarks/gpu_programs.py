"""Reading what XLA has made of a program for a GPU: its loops, launches, traffic and registers."""

import importlib.util
import math
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from jax.experimental import topologies

# From NVIDIA's data sheet of the A100 with 80 GB.
BYTES_A_SECOND, FLOPS = 2.039e12, 9.7e12
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": int(BYTES_A_SECOND),
    "cuda_compute_capability": "{ major: 8 }",
}
_ARITHMETIC = {"add": 1, "subtract": 1, "multiply": 1, "maximum": 1, "minimum": 1, "divide": 16}


def absent_a100():
    """A device to compile for. Nothing can run on it."""
    facts = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = (
        f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 }"
    )
    found = topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1")
    return found.devices[0]


class Operation(NamedTuple):
    kind: str
    bytes: int  # of its results
    operands: list[str]
    rest: str

    def called(self, key):
        return re.search(rf"{key}=%([\w.-]+)", self.rest)[1]

    @property
    def trips(self):
        found = re.search(r'known_trip_count":\{"n":"(\d+)', self.rest)
        return found and int(found[1])


class Cost(NamedTuple):
    launches: float = 0
    waits: float = 0  # for the host. A loop or a branch that has them is counted as one pass.
    bytes: float = 0
    flops: float = 0

    def plus(self, other, times=1):
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


def _bytes(shapes):
    arrays = re.findall(r"(pred|[a-z]+\d+)\[([\d,]*)\]", shapes)
    bits = {kind: int(re.sub(r"\D", "", kind) or 8) for kind, _ in arrays}
    return sum(bits[x] // 8 * math.prod(map(int, re.findall(r"\d+", n))) for x, n in arrays)


class Program:
    def __init__(self, optimised_hlo):
        self.functions = {}
        for name, body in re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", optimised_hlo):
            lines = re.findall(r"%(\S+) = (\(.*?\)|\S+) ([\w-]+)\(([^)]*)\)(.*)", body)
            self.functions[name] = self.main = {
                result: Operation(kind, _bytes(shape), re.findall(r"%([\w.-]+)", given), rest)
                for result, shape, kind, given, rest in lines
            }

    def _of_kernel(self, kernel):
        """A ring counts by the rows that are touched, and any other array once."""
        inside = self.functions[kernel.called("calls")]
        moved, flops, rings = kernel.bytes, 0, set()
        for x in inside.values():
            flops += _ARITHMETIC.get(x.kind, 0) * (x.bytes // 8)
            if x.kind in ("gather", "dynamic-slice", "scatter", "dynamic-update-slice"):
                ring = x.operands[0]
                while inside[ring].kind == "bitcast":
                    ring = inside[ring].operands[0]
                rings.add(ring)
                new = {"scatter": 2, "dynamic-update-slice": 1}.get(x.kind)
                moved += x.bytes if new is None else inside[x.operands[new]].bytes - x.bytes
        given = (x for name, x in inside.items() if x.kind == "parameter" and name not in rings)
        return Cost(1, 0, moved + sum(x.bytes for x in given), flops)

    def cost(self, operation):
        if operation.kind == "while":
            parts = ("body",) if operation.trips else ("body", "condition")
            total = Cost(waits=operation.trips is None)
            for x in (x for part in parts for x in self.functions[operation.called(part)].values()):
                total = total.plus(self.cost(x), operation.trips or 1)
            return total
        if operation.kind == "fusion":
            return self._of_kernel(operation)
        if operation.kind in ("copy", "custom-call", "sort"):
            return Cost(1, 0, 2 * operation.bytes)
        return Cost(waits=operation.kind == "conditional")

    def open_loops(self, function=None):
        """In order, the outermost loops of unknown length."""
        for x in (self.main if function is None else self.functions[function]).values():
            if x.kind == "while":
                yield from self.open_loops(x.called("body")) if x.trips else [x]
            elif x.kind == "conditional":
                for branch in re.findall(r"%([\w.-]+)", x.rest.split("metadata")[0]):
                    yield from self.open_loops(branch)


def registers(folder):
    """The most that any kernel in a folder of XLA's dumps needs, and the bytes that all spill."""
    package = importlib.util.find_spec("nvidia.cuda_nvcc")
    places = package.submodule_search_locations if package else []
    ptxas = shutil.which("ptxas", path=":".join(f"{x}/bin" for x in places) or None)
    report = ""
    for source in Path(folder).glob("*.ptx"):
        command = [ptxas, "-v", "-arch=sm_80", source, "-o", source.with_suffix(".cubin")]
        report += subprocess.run(command, capture_output=True, text=True, check=True).stderr
    used, spilt = (re.findall(x, report) for x in (r"Used (\d+) reg", r"(\d+) bytes spill stores"))
    return max(map(int, used)), sum(map(int, spilt))
