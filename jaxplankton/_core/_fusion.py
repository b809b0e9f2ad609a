"""Compiling a whole loop into one CPU kernel. All use of this experimental feature is here.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs far more than
the arithmetic of a small model. A call with this tag is compiled as a unit instead.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from ._jaxprs import nested_equations

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None

Function = TypeVar("Function", bound=Callable[..., Any])

# What XLA is known to compile inside one kernel. Library calls, sorts and scatters are not.
_FUSIBLE = frozenset(
    """
    abs acos add add_any and argmax argmin asin atan atan2 broadcast_in_dim cbrt ceil clamp
    closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call div
    dot_general dynamic_slice dynamic_update_slice empty eq erf exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le le_to log log1p logistic lt lt_to max min mul ne neg not
    optimization_barrier or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem
    remat2 checkpoint reshape rev round rsqrt scan select_n shift_left shift_right_logical sign sin
    sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while
    xor
    """.split()  # noqa: SIM905
)


def fused(fn: Function) -> Function:
    """`fn`, compiled as one kernel where that is possible: on a CPU, and of plain operations.

    Use it inside `jit`, around the derivative and the `vmap` rather than within them. Setting
    JAXPLANKTON_FUSE=0 turns it off.
    """

    def wrapped(*args: Any) -> Any:
        arrays, rest = eqx.partition(args, eqx.is_array)
        call = jax.jit(lambda arrays: fn(*eqx.combine(arrays, rest)))
        if (
            set_xla_metadata is None
            or jax.default_backend() != "cpu"
            or os.environ.get("JAXPLANKTON_FUSE") == "0"
        ):
            return call(arrays)
        used = {eqn.primitive.name for eqn in nested_equations(call.trace(arrays).jaxpr.eqns)}
        if not used <= _FUSIBLE:
            return call(arrays)
        return set_xla_metadata(call(arrays), xla_cpu_small_call="true", inlineable="false")

    return wrapped  # pyright: ignore[reportReturnType]
