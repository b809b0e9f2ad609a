"""Whether a function that may jump really does so, along a line through its arguments.

One test bisects to where a comparison switches, and compares the values on both sides. The other
needs no comparison. It zooms in on the roughest part of the line, and sees whether the change there
fails to shrink. Both are this library's own. A place on the line is a share between 0 and 1.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._backend import EventKind, EventStructure
from .._core import Flag, Scalar

# Each zoom samples a stretch of a line at so many points, and keeps three of the gaps between them.
_ZOOM_SAMPLES = 64

_Values = Float[Array, " values"]


def comparisons_in(events: EventStructure) -> Int[Array, " comparisons"]:
    """The numbers of the event functions at which a result may jump."""
    return jnp.asarray(np.flatnonzero(events.per_event_function(events.kinds) == EventKind.JUMP))


def jumps_at_comparison(
    values_and_sides: Callable[[Scalar], tuple[_Values, Array]], comparison: Array, sizes: _Values
) -> Flag:
    """Whether this comparison differs at the line's ends, and the values jump where it switches.

    A jump counts unless it is negligible against the `sizes` of the values.
    """
    eps = jnp.finfo(sizes.dtype).eps
    ends = jnp.array([0, 1], sizes.dtype)
    first_side, last_side = jax.vmap(values_and_sides)(ends)[1][:, comparison]

    def bisect(_: Array, bracket: Array) -> Array:
        _, sides = values_and_sides(bracket.mean())
        has_switched = sides[comparison] != first_side
        return bracket.at[has_switched.astype(int)].set(bracket.mean())

    switch = lax.fori_loop(0, round(-0.7 * math.log2(eps)), bisect, ends).mean()
    # A jump is as large near the switch as further from it, and a continuous change is not.
    distances = np.array([eps**0.55, eps**0.4], sizes.dtype)
    values, _ = jax.vmap(values_and_sides)(switch + np.append(-distances, distances))
    near, far = jnp.abs(values[2:] - values[:2])
    return (first_side != last_side) & ((near > far / 2) & (near > eps**0.44 * sizes)).any()


def jumps_anywhere(
    values_at: Callable[[Scalar], _Values], dtype: Any, least_sizes: ArrayLike = 0.0
) -> Flag:
    """Whether the values jump, against their sizes on the line or else the `least_sizes`."""
    eps = jnp.finfo(dtype).eps
    shares = np.linspace(0, 1, _ZOOM_SAMPLES, dtype=dtype)
    gap = 1 / (_ZOOM_SAMPLES - 1)

    def sample(start: Scalar, width: Scalar) -> Array:
        values = jax.vmap(values_at)(start + width * shares)
        return jnp.where(jnp.isfinite(values), values, jnp.nan)

    def zoom(line: tuple[Scalar, Scalar, Array], _: None) -> tuple[Any, Scalar]:
        start, width, sizes = line
        values = sample(start, width)
        sizes = jnp.fmax(sizes, jnp.nanmax(jnp.abs(values), 0))
        roughness = jnp.nan_to_num(jnp.abs(jnp.diff(values, 3, axis=0)) / sizes).max(1)
        start += width * gap * roughness.argmax().astype(dtype)
        return (start, 3 * gap * width, sizes), roughness.max()

    zero = jnp.zeros((), dtype)
    zooms = round(0.6 * math.log(eps) / math.log(3 * gap))
    whole_line = (zero, zero + 1, jnp.full_like(values_at(zero), least_sizes))
    _, roughness = lax.scan(zoom, whole_line, length=zooms)
    # Even a square root has lost more than half its roughness in two zooms.
    return (roughness[-1] > eps**0.4) & (roughness[-1] > roughness[-3] / 2)
