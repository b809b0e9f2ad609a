"""No fast path has fallen back in the installed JAX. CI runs these with the newest one too."""

import re

import jax
import numpy as np
import pytest

import jaxplankton as jpk
from jaxplankton._backend._cpu import _fusion
from jaxplankton._backend._cpu._fusibility import (
    _PLAIN_PRIMITIVES,
    _hlo_is_plain,
    expand_for_fusion,
    is_fusible,
)
from jaxplankton._backend._expansions import hlo_of
from jaxplankton._backend._jaxpr import is_time_loop, nested_equations
from jaxplankton._backend._runtime._compiler_options import LEAN_COMPILER_OPTIONS, cpu_options
from tests.backend.codegen.test_operations import operations_on_integers, operations_on_reals
from tests.compiling import (
    BACKEND_MODULES,
    COMPATIBILITY_CHECKS,
    on_the_accelerator,
    with_empty_caches,
)
from tests.reference import ROOT
from tests.user_models import MackeyGlass

pytestmark = [pytest.mark.smoke, pytest.mark.usefixtures("cpu")]
SOURCE = "".join(path.read_text() for path in (ROOT / "jaxplankton").rglob("*.py"))


def test_every_compatibility_check_passes():
    assert [check.__name__ for check in COMPATIBILITY_CHECKS if not check()] == []
    with on_the_accelerator():  # which asserts the one that remains
        assert len(COMPATIBILITY_CHECKS) + 1 == SOURCE.count("\n@compatibility_check(")


def test_the_compiler_takes_every_option(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    all_options = [
        value
        for module in BACKEND_MODULES
        for name, value in vars(module).items()
        if name.endswith("_OPTIONS")
    ]
    assert LEAN_COMPILER_OPTIONS in all_options
    for options in all_options:
        assert cpu_options(**options) == options


def test_an_unknown_option_drops_no_other(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    kept = cpu_options(xla_backend_optimization_level=1, xla_cpu_option_that_was_removed=True)
    assert kept == {"xla_backend_optimization_level": 1}


def test_the_primitives_that_are_taken_to_be_plain_are_so():
    traces = (
        jax.make_jaxpr(operations_on_reals)(1.0, 1.0),
        jax.make_jaxpr(operations_on_integers)(1, 1),
    )
    eqns = {x.primitive.name: x for trace in traces for x in nested_equations(trace.eqns)}
    listed = (eqns.keys() & _PLAIN_PRIMITIVES) - {"jit", "custom_jvp_call"}
    assert len(listed) > 30
    assert [name for name in listed if not _hlo_is_plain(hlo_of(eqns[name]))] == []


def final(model):
    return jpk.simulate(model, [0.5], [0, 20], dt=0.1, max_delay=3).ys[-1, 0]


def test_xla_compiles_a_unit_as_one_piece():
    program = jax.jit(_fusion.fuse_loops(lambda x: jax.lax.fori_loop(0, 9, lambda _, y: y @ y, x)))
    compiled = program.lower(np.ones((9, 9))).compile().as_text()
    assert re.search(r' call\(.*xla_cpu_small_call="true"', compiled)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "call",
    [
        lambda: jpk.simulate(MackeyGlass(), [0.5], [0, 20], dt=0.1),
        lambda: jax.jit(jax.grad(final)).lower(MackeyGlass()),
        lambda: jpk.sweep(MackeyGlass(), {"beta": [1, 2]}, history=[0.5], t1=20, dt=0.1),
    ],
    ids=["simulate", "gradient", "sweep"],
)
def test_every_loop_of_steps_is_fused(call):
    loops = []

    def record_loops(closed):
        expanded = expand_for_fusion(closed)
        for eqn in nested_equations(expanded.eqns):
            inner = list(nested_equations([eqn]))[1:]
            if is_time_loop(eqn) and not any(map(is_time_loop, inner)):
                loops.append(eqn)
        return expanded

    with with_empty_caches() as patch:
        assert _fusion._can_fuse()
        patch.setattr(_fusion, "expand_for_fusion", record_loops)
        call()
    assert loops and all(map(is_fusible, loops))
