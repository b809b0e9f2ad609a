"""Batches that are spread over devices give the closed forms, in each of JAX's ways to spread one.

The number of devices is fixed when JAX starts, so the checks run in a process of their own.
"""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxplankton as jpk
from tests.reference import ROOT

RATES = np.array([0.5, 1, 1.5, 2])
SPLIT = PartitionSpec("i")


class Supplied(jpk.Model):
    a: float = 1.0
    supply: float = 1.0
    states = ("x",)

    def rhs(self, t, y, past):
        return (self.supply - self.a * y[0],)


def final(a, supply=1.0, history=(0.0,)):
    return jpk.simulate(Supplied(a, supply), history, [0, 1], dt=0.02).ys[-1, 0]


FINAL = -np.expm1(-RATES) / RATES
FUNCTIONS = {
    "simulate": (final, FINAL),
    "gradient": (jax.grad(final), (np.exp(-RATES) - FINAL) / RATES),
    "equilibrium": (lambda a: jpk.equilibrium(Supplied(a), [1.0]).y[0], 1 / RATES),
}


def close(found, right):
    np.testing.assert_allclose(found, right, rtol=1e-6)


def mesh_of(axis_type):
    return jax.make_mesh((2,), ("i",), (axis_type,))


def spread(axis_type):
    return jax.device_put(RATES, NamedSharding(mesh_of(axis_type), SPLIT))


def check_automatic_axes():
    rates = spread(AxisType.Auto)
    for fn, right in FUNCTIONS.values():
        close(jax.jit(jax.vmap(fn))(rates), right)
    close(jax.jit(lambda a: jax.vmap(final)(a[:3]))(rates), FINAL[:3])
    close(jax.jit(lambda a: final(a[1]))(rates), FINAL[1])

    program = jax.jit(jax.vmap(final)).lower(rates).compile()
    assert "xla_cpu_small_call" in program.as_text() and "all-" not in program.as_text()


def check_explicit_axes():
    rates = spread(AxisType.Explicit)
    close(jax.jit(jax.vmap(final))(rates), FINAL)
    close(jpk.simulate(Supplied(), [1.0], rates, dt=0.1).ys, 1)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        for fn, right in FUNCTIONS.values():
            close(jax.jit(jax.vmap(fn))(rates), right)
        close(jax.grad(final, 1)(1.0, 1.0), FINAL[1])
        options = {"history": [0], "t1": 1, "dt": 0.02, "stats": "final"}
        close(jpk.sweep(Supplied(), {"a": rates}, **options).x_final, FINAL)


def on_each_device(fn):
    mesh = mesh_of(AxisType.Auto)
    return jax.jit(jax.shard_map(jax.vmap(fn), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))


def check_manual_axes():
    for fn, right in FUNCTIONS.values():
        close(on_each_device(fn)(RATES), right)
    close(jax.pmap(jax.grad(final))(RATES[:2]), FUNCTIONS["gradient"][1][:2])

    # The gradient in what the devices share, as a field or in a closure, is summed over them.
    def total(supply, start):
        return on_each_device(lambda a: final(a, supply, lambda t: (start + t,)))(RATES).sum()

    close(jax.grad(total, (0, 1))(1.0, 0.5), [FINAL.sum(), np.exp(-RATES).sum()])
    with pytest.raises(jpk.JaxplanktonError, match="check_vma=False"):
        on_each_device(lambda a: final(a, history=lambda t: (jnp.sin(a + t),)))(RATES)


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.parametrize("check", [check_automatic_axes, check_explicit_axes, check_manual_axes])
def test_on_two_devices(check):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    script = f"""
import warnings
from tests.backend.runtime import test_sharding
warnings.simplefilter("error", test_sharding.jpk.JaxplanktonWarning)
test_sharding.{check.__name__}()
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, check=True)
