"""What a GPU is given: launches, waits, traffic and registers, compiled for an A100.

python examples/benchmarks/gpu.py [name ...]

It needs the extra `gpu-benchmark`, but no GPU. Where there is one, each work is timed as well.
"""

import argparse
import os
import shutil
import tempfile
from functools import partial
from unittest import mock

os.environ["JAXPLANKTON_LAYOUT"] = "accelerator"
if shutil.which("nvidia-smi") is None:
    os.environ.setdefault("JAX_PLATFORMS", "cpu")

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from gpu_programs import BYTES_A_SECOND, FLOPS, Cost, Program, absent_a100, registers
from harness import timed
from rich.console import Console
from rich.table import Table
from workloads import (
    CHAINS,
    DEVELOPMENT,
    GRID,
    MEMBERS,
    STEPS,
    Maturing,
    batched_runs,
    fit,
    reference_sweep,
    thresholds,
)

import jaxplankton as jpk
from jaxplankton._backend import _devices
from jaxplankton._fit import _experiment, _filtering
from jaxplankton._sweep import _columns

STEPS_BETWEEN_WAITS, SECONDS_A_LAUNCH = 256, 4e-6


class Caught(Exception):
    """Holds a jitted function and its arguments, in place of a run."""


def of_sweep(work):
    def catch(fn, static, devices, shapes):
        arguments = jax.tree.unflatten(shapes[0], [jax.ShapeDtypeStruct(*x) for x in shapes[1]])
        raise Caught(_devices.for_a_round(fn, static, devices[:1]), arguments)

    def whole(fn, shared, tiles, long):
        """In legs the loops are the same, with the host in place of the outermost."""
        return _devices.run_tiles(fn, shared, tiles)

    with mock.patch.object(_columns, "run_tiles", whole):
        return caught(work, mock.patch.object(_devices, "_program", catch))


def of_fit(work, module=_experiment, name="shoot_tile"):
    def catch(*arguments):
        raise Caught(jax.jit(compiled), arguments)

    compiled = getattr(module, name)
    return caught(work, mock.patch.object(module, name, catch))


def of_filter(work):
    return of_fit(work, _filtering, "_filter_tile")


def of_batch(work):
    return work.func, work.args


def caught(work, patch):
    try:
        with patch:
            work()
    except Caught as found:
        return found.args
    raise RuntimeError("The work compiled nothing.")


class Lit(jpk.models.DelayedLKE):
    """Its rates halve for a third of every month."""

    def rhs(self, t, y, past):
        return [jnp.where(t % 30 < 10, 0.5, 1.0) * x for x in super().rhs(t, y, past)]


def sweep_of(grid=GRID, **changes):
    return lambda: partial(reference_sweep, grid, **changes)


def chains(**options):
    model = jpk.models.ClosedNPZ(shape=2)
    return lambda: partial(jpk.sweep, model, CHAINS, t1=200, stats=("min", "max"), **options)


# By name: what sets the work up, how to get at its program, and if the run is known beforehand,
# the rounds of 256 steps that it spends in each loop.
WORKS = {
    "sweep": (sweep_of(), of_sweep, (3, 14, 4)),
    "regimes": (sweep_of(stats=None), of_sweep, (3, 10, 8)),
    "large_tile": (sweep_of(tile_size=2**17), of_sweep, (3, 14, 4)),
    "short_delays": (sweep_of(GRID | {"tau": np.linspace(0.01, 0.09, 16)}), of_sweep, (16, 5)),
    "chain_fixed": (chains(dt=0.2), of_sweep, None),
    "chain_diffrax": (chains(), of_sweep, None),
    "stiff": (chains(solver=diffrax.Kvaerno5()), of_sweep, None),
    "switching": (sweep_of(model=Lit()), of_sweep, None),
    "maturation": (sweep_of(DEVELOPMENT, model=Maturing()), of_sweep, None),
    "vmap": (batched_runs, of_batch, (4, 17)),
    "thresholds": (thresholds, of_batch, None),
    "fit": (partial(fit, dt=0.25), of_fit, None),
    "noisy_fit": (partial(fit, dt=0.25, process_noise=True), of_filter, None),
}


def inspected(name):
    set_up, program_of, rounds = WORKS[name]
    work, place = set_up(), jax.sharding.SingleDeviceSharding(absent_a100())
    fn, arguments = program_of(work)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place),
        jax.eval_shape(lambda x: x, arguments),
    )
    with tempfile.TemporaryDirectory() as folder:
        program = Program(fn.lower(*shapes).compile({"xla_dump_to": folder}).as_text())
        most, spilt = registers(folder)
    costs, whole = list(map(program.cost, program.open_loops())), None
    # Thresholds take no steps, so their loops are counted by the pass.
    steps = 1 if name == "thresholds" else STEPS_BETWEEN_WAITS
    if rounds:
        whole = Cost()
        for cost, count in zip(costs, rounds, strict=True):
            whole = whole.plus(cost, count)
    members = 2**17 if name == "large_tile" else MEMBERS
    seconds = whole and max(whole.bytes / BYTES_A_SECOND, whole.flops / FLOPS)
    row = [
        name,
        ", ".join(f"{x.launches / steps:.3g}" for x in costs),
        ", ".join(f"{x.waits:g}" for x in costs) + (f" in {steps} steps" if steps > 1 else ""),
        f"{most}, {spilt}",
        f"{whole.launches / STEPS:.2f}" if whole else "",
        f"{whole.bytes / STEPS / members:.0f}" if whole else "",
        f"{1e3 * seconds:.2g}; {1e3 * whole.launches * SECONDS_A_LAUNCH:.0f}" if whole else "",
    ]
    on_gpu = jax.default_backend() == "gpu"
    return [*row, f"{1e3 * timed(work).best:.3g}" if on_gpu else "no GPU"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(WORKS)}")
    names = parser.parse_args().names or list(WORKS)
    if unknown := set(names) - set(WORKS):
        parser.error(f"unknown work: {', '.join(sorted(unknown))}")
    table = Table(
        "Work",
        "Launches a step, by loop",
        "Waits, by loop",
        "Registers, bytes spilt",
        "Launches a step, whole run",
        "Bytes a member and step",
        "Estimated ms: roofline; launches",
        "Measured ms",
        show_lines=True,
    )
    for name in names:
        table.add_row(*inspected(name))
    Console(markup=False).print(table)


if __name__ == "__main__":
    main()
