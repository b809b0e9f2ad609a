"""Random numbers inside a fused loop, which cannot hold the typed keys of `jax.random`."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32


def normal_draws(
    stream: UInt32[Array, " 2"], row: Int[Array, ""], count: int
) -> Float[Array, " count"]:
    """One row of an endless table of standard normal numbers, by JAX's own Threefry hash."""
    from jax.extend.random import threefry_2x32

    columns = jnp.arange((count + 1) // 2, dtype=jnp.uint32)
    bits = threefry_2x32(stream, jnp.append(jnp.full_like(columns, row), columns))[:count]
    uniform = (bits.astype(float) + 0.5) / 2.0**31 - 1
    edge = 1 - jnp.finfo(uniform.dtype).eps
    return 2**0.5 * lax.erf_inv(jnp.clip(uniform, -edge, edge))
