"""Compiling a whole loop into one piece of machine code for the CPU.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs far more than
the arithmetic of a small model. A call that has the attribute `xla_cpu_small_call` is compiled as
one *unit* instead. This module wraps each loop in such a call, provided that all its operations
are ones that XLA can compile there, as `_fusibility` decides.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, ArrayLike, PyTree

from ..._core import Tree, is_traced
from .._batching import call_on_accelerator
from .._jaxpr import (
    bind,
    called_jaxpr,
    compatibility_check,
    eliminate_dead_code,
    evaluate_equations,
    group_equations,
    has_loop,
    initial_environment,
    interpret,
    read_atoms,
    rewrite_bodies,
    unique_variables,
)
from .._platform import on_accelerator
from .._runtime import CallableT
from ._fusibility import expand_for_fusion, is_fusible
from ._loop_bodies import bind_with_optimised_body
from ._materialisation import set_call_attributes


def _rule_inside_unit(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    """Apply an equation of a unit, with the bodies of its loops optimised."""
    called = called_jaxpr(eqn)
    if called is not None and has_loop([eqn]):
        return interpret(called, inputs, _rule_inside_unit)
    return bind_with_optimised_body(eqn, inputs)


def _read_every_array(arrays: list[Array]) -> ArrayLike:
    """A meaningless flag that depends on the first entry of each array."""

    def first_entry_as_flag(array: Array) -> Array:
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        first = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim) if array.ndim else array
        return lax.convert_element_type(first.real, bool).reshape(())

    flags = list(map(first_entry_as_flag, arrays))
    return functools.reduce(lax.bitwise_xor, flags, np.False_)


def _evaluate_as_unit(
    eqns: list[core.JaxprEqn], inputs: dict[core.Var, Array], outputs: list[core.Var]
) -> list[Array]:
    """Evaluate these equations within one call that XLA compiles as a unit.

    XLA aborts the process if an argument of such a call ends up unused. So each argument is hidden
    from constant folding by a barrier, and is read once more into a `keep_alive` flag, on which
    every output depends. Concrete values and empty arrays are not passed as arguments at all.
    """
    arguments = {var: value for var, value in inputs.items() if is_traced(value) and value.size}

    def unit(arrays: list[Array]) -> tuple[list[Array], ArrayLike]:
        environment = {
            var: jnp.zeros_like(value) if is_traced(value) and not value.size else value
            for var, value in inputs.items()
        }
        environment |= dict(zip(arguments, arrays, strict=True))
        keep_alive = _read_every_array(arrays)
        return evaluate_equations(eqns, environment, outputs, _rule_inside_unit), keep_alive

    call = jax.jit(unit)(lax.optimization_barrier(list(arguments.values())))
    results, keep_alive = set_call_attributes(call, xla_cpu_small_call="true", inlineable="false")
    return [lax.optimization_barrier((result, keep_alive))[0] for result in results]


def _rule_outside_units(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    """Apply an equation that is in no unit, and form units of the loops within it."""
    if not has_loop([eqn]):
        return bind(eqn, inputs)
    if (called := called_jaxpr(eqn)) is not None:
        return _evaluate_in_units(called, inputs)
    return bind(rewrite_bodies(eqn, _evaluate_in_units), inputs)


def _evaluate_in_units(closed: core.ClosedJaxpr, args: Sequence[Array]) -> list[Array]:
    """Evaluate a jaxpr, with a unit for each run of fusible equations that holds a loop."""
    closed = eliminate_dead_code(closed)
    environment = initial_environment(closed, args)
    for are_fusible, eqns, live_outputs in group_equations(closed.jaxpr, is_fusible):
        if not (are_fusible and has_loop(eqns)):
            evaluate_equations(eqns, environment, rule=_rule_outside_units)
            continue
        read = unique_variables(atom for eqn in eqns for atom in eqn.invars)
        inputs = {var: environment[var] for var in read if var in environment}
        results = _evaluate_as_unit(eqns, inputs, live_outputs)
        environment.update(zip(live_outputs, results, strict=True))
    return read_atoms(environment, closed.jaxpr.outvars)


def _call_fused(fn: Callable[[], Tree]) -> Tree:
    closed, shapes = jax.make_jaxpr(lambda: fn(), return_shape=True)()
    outputs = _evaluate_in_units(expand_for_fusion(eliminate_dead_code(closed)), [])
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@compatibility_check("loops are not fused, and run several times more slowly")
def _can_fuse() -> bool:
    def step(x: Array, _: None) -> tuple[Array, None]:
        return x / 2 + 3, None

    def loops(x: Array) -> Array:
        return lax.while_loop(lambda x: x < 5, lambda x: lax.scan(step, x, length=2)[0], x)

    lowered = jax.jit(lambda x: _call_fused(lambda: loops(x))).lower(0.0)
    return "xla_cpu_small_call" in lowered.as_text() and float(lowered.compile()(0.0)) == 5.625


def call_fused_on_cpu(fn: Callable[[], Tree]) -> Tree:
    """Compute `fn()`, with each fusible loop compiled as a unit, unless JAXPLANKTON_FUSE=0."""
    if os.environ.get("JAXPLANKTON_FUSE") != "0" and _can_fuse():
        return _call_fused(fn)
    return fn()


def fuse_loops(fn: CallableT) -> CallableT:
    """Wrap `fn` so that its loops are compiled whole for the default device.

    On a CPU each fusible loop becomes a unit. On an accelerator the function becomes one generated
    kernel, if it has a loop and can be translated. Use it inside `jit`, and around any derivative
    or `vmap` rather than within them. Where those are the user's, `call_as_primitive` sees to that.
    """

    def wrapped(*args: PyTree) -> PyTree:
        call = call_on_accelerator if on_accelerator() else call_fused_on_cpu
        return call(lambda: fn(*args))

    return cast(CallableT, wrapped)
