"""Compiling a whole loop into one piece of CPU code.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs far more than
the arithmetic of a small model. A call with the tag below is compiled as a unit instead.
"""

from __future__ import annotations

import os
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from .._core import is_traced
from ._batching import on_cpu
from ._compiling import Function
from ._jaxprs import CALLS, as_body, bind, called_jaxpr, interpret, nested_equations, replay
from ._streamline import streamlined, tagged
from ._tracing import assumption

_LOOPS = ("scan", "while")
# XLA hands products and larger sums to a library, which a single unit cannot call.
_LIBRARY_ABOVE = 2048
# What XLA is known to compile inside one unit. Library calls, sorts and scatters are not.
_FUSIBLE = frozenset(
    """
    abs acos add add_any and argmax argmin asin atan atan2 broadcast_in_dim cbrt ceil clamp
    concatenate cond convert_element_type copy cos cosh div
    dynamic_slice dynamic_update_slice empty eq erf exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite le le_to log log1p logistic lt lt_to max min mul ne neg not
    optimization_barrier or pad pow rem reshape rev round
    rsqrt scan select_n shift_left shift_right_logical sign sin
    sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while
    xor nextafter nonbatchable erf_inv erfc threefry2x32
    """.split()  # noqa: SIM905
)


def _is_fusible(eqn: core.JaxprEqn) -> bool:
    def plain(eqn: core.JaxprEqn) -> bool:
        name = eqn.primitive.name
        if name.startswith("reduce_"):
            return all(getattr(x.aval, "size", 0) <= _LIBRARY_ABOVE for x in eqn.invars)
        if name in ("scatter", "scatter-add"):
            # With a single index, as `vmap` leaves it, XLA turns it back into a slice update.
            return getattr(eqn.invars[1].aval, "ndim", 0) == 1
        return name in _FUSIBLE or name in CALLS

    return all(map(plain, nested_equations([eqn])))


def _as_one_unit(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    """XLA aborts the process if an argument of a tagged call ends up unused. So each one is
    hidden from constant folding, and read once more into a `witness` that is kept alive."""
    passed = {i: x for i, x in enumerate(inputs) if is_traced(x) and x.size}

    def loop(passed: dict[int, Array]) -> tuple[list[Array], list[Array]]:
        rest = [jnp.zeros_like(x) if is_traced(x) else x for x in inputs]
        witness = [x.ravel()[0] != 0 for x in passed.values()]
        return streamlined(eqn, [passed.get(i, x) for i, x in enumerate(rest)]), witness

    called = jax.jit(loop)(lax.optimization_barrier(passed))
    outputs, witness = tagged(called, xla_cpu_small_call="true", inlineable="false")
    return [lax.optimization_barrier((x, witness))[0] for x in outputs]


def _rewritten(value: Any) -> Any:
    """A loop's or a branch's parameter, with the loops inside it fused."""
    if isinstance(value, tuple) and value and isinstance(value[0], core.ClosedJaxpr):
        return tuple(map(_rewritten, value))
    if not isinstance(value, core.ClosedJaxpr):
        return value
    return as_body(lambda *args: interpret(value, args, _fuse_loops), value)


def _fuse_loops(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    name = eqn.primitive.name
    if not any(inner.primitive.name in _LOOPS for inner in nested_equations([eqn])):
        return bind(eqn, inputs)
    if name in _LOOPS and _is_fusible(eqn):
        return _as_one_unit(eqn, inputs)
    if name in (*_LOOPS, "cond"):
        params = {key: _rewritten(value) for key, value in eqn.params.items()}
        return bind(eqn.replace(params=params), inputs)
    if (called := called_jaxpr(eqn)) is not None:
        return interpret(called, inputs, _fuse_loops)
    return bind(eqn, inputs)


@assumption("loops are not fused, and run several times more slowly")
def _can_fuse() -> bool:
    def step(x: Array, _: None) -> tuple[Array, None]:
        return x / 2 + 3, None

    def loops(x: Array) -> Array:
        return lax.while_loop(lambda x: x < 5, lambda x: lax.scan(step, x, length=2)[0], x)

    lowered = jax.jit(lambda x: replay(lambda: loops(x), _fuse_loops)).lower(0.0)
    return "xla_cpu_small_call" in lowered.as_text() and float(lowered.compile()(0.0)) == 5.625


def fused(fn: Function) -> Function:
    """`fn`, with each loop of plain operations compiled as one unit, on a CPU.

    Use it inside `jit`, around the derivative and the `vmap` rather than within them; `isolated`
    sees to that. Setting JAXPLANKTON_FUSE=0 turns it off.
    """

    def wrapped(*args: PyTree) -> PyTree:
        if on_cpu() and os.environ.get("JAXPLANKTON_FUSE") != "0" and _can_fuse():
            return replay(lambda: fn(*args), _fuse_loops)
        return fn(*args)

    return cast(Function, wrapped)
