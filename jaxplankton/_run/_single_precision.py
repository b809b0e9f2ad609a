"""Whether float32 can evaluate a model's equations, by comparison with float64.

A term may underflow or overflow, as a power of a density in moles does. A difference of parameters
may lose its digits, and a late time its phase. No list of such causes is kept. Instead the rates f
are evaluated in both precisions, at states that the run has had, and their difference e is harmless
if it passes either of two tests, with a small d:

    |e| <= d |f| + |f(y + d y) - f(y)|,    or    |e| T <= d |y|.

The first says that the backward error is small: a slight change of the states does as much. The
second says that e cannot add up to anything in a run of length T. The use of both is this library's
own.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import AnyArray, JaxplanktonError, Number, Scalar, has_64_bits, map_floats
from .._system import States, System

# Without float64 there is no second run, but a refusal. So only a gross error counts.
_REFUSED_ABOVE = 1e-2
_MAX_PROBES = 16


def rounding_spoils_rates(
    system: System,
    ts: Float[AnyArray, " probes"],
    ys: Float[AnyArray, "probes states"],
    span: Number,
    tolerance: float,
) -> Bool[Array, " states"]:
    """For each state, whether its rate in float32 is wrong at one of these times and states.

    `span` and `tolerance` are T and d. A probe at which float64 gives no number is passed over.
    """
    # The states are moved unevenly and in two ways, so that their effects do not cancel.
    directions = np.random.default_rng(0).uniform(0.5, 1, (2, system.size))
    directions[1, ::2] *= -1
    factors = 1 + tolerance * np.vstack([np.zeros(system.size), directions])

    def rates(dtype: type, t: Scalar, y: States) -> States:
        rounded, t, y = map_floats(partial(jnp.asarray, dtype=dtype), (system, t, y))
        return rounded.steady_rates(y, t).astype(jnp.float64)

    def is_spoilt(t: Scalar, y: States) -> Bool[Array, " states"]:
        nearby = jax.vmap(partial(rates, jnp.float64, t))(y * factors)
        right = nearby[0]
        error = jnp.abs(rates(jnp.float32, t, y) - right)
        backward = tolerance * jnp.abs(right) + jnp.abs(nearby - right).max(0)
        allowed = jnp.maximum(backward, tolerance * jnp.abs(y) / span)
        return jnp.isfinite(allowed) & ~(error <= allowed)

    return jax.vmap(is_spoilt)(jnp.asarray(ts, jnp.float64), jnp.asarray(ys, jnp.float64)).any(0)


_compiled_probe = jax.jit(rounding_spoils_rates, static_argnums=4)


def check_single_precision(
    system: System, ts: Float[np.ndarray, " times"], ys: Float[np.ndarray, "times states *space"]
) -> None:
    """If JAX has only 32 bits, refuse a run through these states that needs more."""
    span = float(ts[-1] - ts[0])
    if has_64_bits() or not span:
        return
    remedy = "Use float64, by leaving JAX_ENABLE_X64 unset, or"
    if np.finfo(np.float32).eps * np.abs(ts).max() > 1e-3 * span:
        raise JaxplanktonError(
            f"float32 cannot tell the times near {ts[-1]:.9g} apart. {remedy} count them from 0."
        )

    probes = np.linspace(0, len(ts) - 1, _MAX_PROBES).astype(int)
    at_first_point = ys.reshape(len(ts), system.size, -1)[probes, :, 0]
    with jax.enable_x64(True):
        is_spoilt = np.asarray(
            _compiled_probe(system, ts[probes], at_first_point, span, _REFUSED_ABOVE)
        )
    if is_spoilt.any():
        raise JaxplanktonError(
            f"float32 gives a wrong rate of {system.states[is_spoilt.argmax()]!r}: a term of "
            f"{system.name}.rhs underflows, overflows or loses its digits. {remedy} choose units "
            "in which the states and the times are nearer to 1."
        )
