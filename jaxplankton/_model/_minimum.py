"""Liebig's minimum, as a switch that the analyses can see."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._backend import marked


class Switch(NamedTuple):
    """One scalar use of `minimum`, with the labels of its first and second argument."""

    name: str | None
    labels: tuple[str, str]


def minimum(
    a: ArrayLike,
    b: ArrayLike,
    *,
    name: str | None = None,
    labels: tuple[str, str] = ("first", "second"),
) -> Float[Array, "..."]:
    """Liebig's law. It equals `jnp.minimum(a, b)`, and lets the analysis see the switch.

    `name` and `labels` are for reports: `name="producer", labels=("K", "P")` makes an equilibrium
    say that the producer is limited by K or by P.
    """
    first, second = labels
    return marked(jnp.minimum, Switch(name, (first, second)))(jnp.asarray(a), jnp.asarray(b))
