"""Compiling a whole loop into one CPU kernel. This and `_streamline` hold all experimental JAX.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs far more than
the arithmetic of a small model. A call with this tag is compiled as a unit instead.
"""

import os
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array

from ._jaxprs import as_body, bind, called_jaxpr, interpret, nested_equations, replay
from ._tracing import is_traced

try:
    from jax.experimental.xla_metadata import set_xla_metadata

    from ._streamline import streamlined
except ImportError:
    set_xla_metadata = streamlined = None

Function = TypeVar("Function", bound=Callable[..., Any])

_LOOPS = ("scan", "while")
# XLA hands products and larger sums to a library, which a single kernel cannot call.
_LIBRARY_ABOVE = 2048
# What XLA is known to compile inside one kernel. Library calls, sorts and scatters are not.
_FUSIBLE = frozenset(
    """
    abs acos add add_any and argmax argmin asin atan atan2 broadcast_in_dim cbrt ceil clamp
    closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call div
    dynamic_slice dynamic_update_slice empty eq erf exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le le_to log log1p logistic lt lt_to max min mul ne neg not
    optimization_barrier or pad pow rem
    remat2 checkpoint reshape rev round rsqrt scan select_n shift_left shift_right_logical sign sin
    sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while
    xor nextafter nonbatchable
    """.split()  # noqa: SIM905
)


def _is_fusible(eqn: JaxprEqn) -> bool:
    def plain(eqn: JaxprEqn) -> bool:
        name = eqn.primitive.name
        if name.startswith("reduce_"):
            return all(getattr(x.aval, "size", 0) <= _LIBRARY_ABOVE for x in eqn.invars)
        if name in ("scatter", "scatter-add"):
            # With a single index, as `vmap` leaves it, XLA turns it back into a slice update.
            return getattr(eqn.invars[1].aval, "ndim", 0) == 1
        return name in _FUSIBLE

    return all(map(plain, nested_equations([eqn])))


def _as_one_kernel(eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
    """XLA aborts the process if an argument of a tagged call ends up unused. So each one is
    hidden from constant folding, and read once more into a `witness` that is kept alive."""
    assert set_xla_metadata is not None
    passed = {i: x for i, x in enumerate(inputs) if is_traced(x) and x.size}

    def loop(passed: dict[int, Array]) -> tuple[list[Array], list[Array]]:
        assert streamlined is not None
        rest = [jnp.zeros_like(x) if is_traced(x) else x for x in inputs]
        witness = [x.ravel()[0] != 0 for x in passed.values()]
        return streamlined(eqn, [passed.get(i, x) for i, x in enumerate(rest)]), witness

    called = jax.jit(loop)(lax.optimization_barrier(passed))
    tagged: Any = set_xla_metadata(called, xla_cpu_small_call="true", inlineable="false")
    outputs, witness = tagged
    return [lax.optimization_barrier((x, witness))[0] for x in outputs]


def _rewritten(value: Any) -> Any:
    """A loop's or a branch's parameter, with the loops inside it fused."""
    if isinstance(value, tuple) and value and isinstance(value[0], ClosedJaxpr):
        return tuple(map(_rewritten, value))
    if not isinstance(value, ClosedJaxpr):
        return value
    return as_body(lambda *args: interpret(value, args, _fuse_loops), value)


def _fuse_loops(eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
    name = eqn.primitive.name
    if not any(inner.primitive.name in _LOOPS for inner in nested_equations([eqn])):
        return bind(eqn, inputs)
    if name in _LOOPS and _is_fusible(eqn):
        return _as_one_kernel(eqn, inputs)
    if name in (*_LOOPS, "cond"):
        params = {key: _rewritten(value) for key, value in eqn.params.items()}
        return bind(eqn.replace(params=params), inputs)
    if (called := called_jaxpr(eqn)) is not None:
        return interpret(called, inputs, _fuse_loops)
    return bind(eqn, inputs)


@cache
def cpu_options(**options: Any) -> dict[str, Any]:
    """These compiler options, or none on another back end or a version of XLA without them."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def fused(fn: Function) -> Function:
    """`fn`, with each loop of plain operations compiled as one kernel, on a CPU.

    Use it inside `jit`, around the derivative and the `vmap` rather than within them. Setting
    JAXPLANKTON_FUSE=0 turns it off.
    """

    def wrapped(*args: Any) -> Any:
        switched_off = os.environ.get("JAXPLANKTON_FUSE") == "0"
        if set_xla_metadata is None or jax.default_backend() != "cpu" or switched_off:
            return fn(*args)
        return replay(lambda: fn(*args), _fuse_loops)

    return wrapped  # pyright: ignore[reportReturnType]
