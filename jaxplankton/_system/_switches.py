"""Seeing the switches of `minimum` in any function, and holding them on one side."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._backend import replace_marked
from .._core import InputError, Tree
from .._model import Switch

Switches = tuple[Switch, ...]
# Which argument each `minimum` takes: the second where True. None takes the smaller.
Piece = Bool[Array, " switches"] | None


def _hidden(primitive: str) -> InputError:
    return InputError(
        f"The analysis cannot see a `minimum` inside `{primitive}`. "
        "Call it directly in rhs, and select with jnp.where."
    )


def list_switches(fn: Callable[[], PyTree]) -> Switches:
    """The switches that `fn()` passes, in the order of `on_piece`."""
    found = []

    def record(switch: Switch, a: Array, b: Array) -> Array:
        smaller = jnp.minimum(a, b)
        found.extend([switch] * smaller.size)
        return smaller

    jax.eval_shape(lambda: replace_marked(fn, Switch, record, _hidden))
    return tuple(found)


def on_piece(
    fn: Callable[[], Tree], piece: Piece = None
) -> tuple[Tree, Float[Array, " switches"], Float[Array, " switches"]]:
    """Evaluate `fn()`, and return also the first and the second argument of every switch.

    With a `piece`, switch i takes its second argument where `piece[i]` and its first elsewhere,
    whichever is smaller. That extends one smooth piece beyond its border.
    """
    firsts, seconds = [jnp.zeros(0)], [jnp.zeros(0)]

    def choose(switch: Switch, a: Array, b: Array) -> Array:
        smaller = jnp.minimum(a, b)
        a, b = (jnp.broadcast_to(x, smaller.shape).astype(smaller.dtype) for x in (a, b))
        start = sum(x.size for x in firsts)
        firsts.append(a.ravel())
        seconds.append(b.ravel())
        if piece is None:
            return smaller
        return jnp.where(piece[start : start + a.size].reshape(a.shape), b, a)

    result = replace_marked(fn, Switch, choose, _hidden)
    return result, jnp.concatenate(firsts), jnp.concatenate(seconds)


def limitation_of(switches: Switches, piece: ArrayLike) -> dict[str, str]:
    """The label of the active argument, by the name of each switch."""
    active: dict[str, dict[str, None]] = {}
    for number, (switch, second) in enumerate(zip(switches, np.asarray(piece), strict=True)):
        labels = active.setdefault(switch.name or f"minimum {number + 1}", {})
        labels[switch.labels[int(second)]] = None
    return {name: "/".join(labels) for name, labels in active.items()}


def limit_columns(limitation: dict[str, Any]) -> dict[str, Any]:
    """Named apart from the states, after which a switch is often called."""
    return {f"{name} limit": label for name, label in limitation.items()}
