"""Liebig's minimum, as a switch that the analyses can see."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._backend import marked
from .._core import InputError, require

_MOST_IN_TURN = 16


class Minimum(NamedTuple):
    """Marks a call, whose arguments are several arrays or the rows of one."""

    name: str | None
    labels: tuple[str, ...]
    of_rows: bool  # as the user gave them


def _smallest(*arguments: Array) -> Array:
    first, *others = arguments
    return reduce(jnp.minimum, arguments) if others else first.min(0)


def minimum(
    a: ArrayLike | Sequence[ArrayLike],
    b: ArrayLike | None = None,
    *others: ArrayLike,
    axis: int | None = None,
    name: str | None = None,
    labels: Sequence[str] | None = None,
) -> Float[Array, "..."]:
    """Liebig's law: the smallest of the arguments, or of one array along `axis`.

    `name` and `labels` are for reports: `name="producer", labels=("K", "P")` makes an equilibrium
    say that the producer is limited by K or by P. Where the result is an array, each entry is
    reported, as `"producer[0]"` and so on.
    """
    if b is not None:
        require(axis is None, "minimum takes several arguments, or one array and an axis.")
        arguments = tuple(map(jnp.asarray, (a, b, *others)))
    elif (array := jnp.asarray(a)).ndim == 1 or (axis is not None and array.ndim):
        arguments = (jnp.moveaxis(array, axis or 0, 0),)
    else:
        raise InputError(
            f"minimum was given one array of shape {array.shape}. Say along which axis the "
            "resources lie, as in minimum(growth, axis=0), or pass several arguments."
        )
    count = len(arguments) if b is not None else len(arguments[0])
    if labels is None:
        labels = ("first", "second") if len(arguments) == 2 else tuple(map(str, range(count)))
    require(
        not isinstance(labels, str) and len(labels) == count,
        f"minimum needs {count} labels, one for each value that it compares, not {labels!r}.",
    )
    if count == 1:
        return arguments[0][0]
    if b is None and count <= _MOST_IN_TURN:
        # Pairs fuse with the work around them, and the time at which one switches can be found.
        arguments = tuple(arguments[0])
    return marked(_smallest, Minimum(name, tuple(map(str, labels)), b is None))(*arguments)
