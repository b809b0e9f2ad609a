"""Liebig's minimum, and the means to see and pin its switches in any function."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, ArrayLike, Bool, Float

from ._errors import InputError
from ._jaxprs import bind, interpret, nested_equations


class Switch(NamedTuple):
    """One scalar use of `minimum`, with the labels of its first and second argument."""

    name: str | None
    labels: tuple[str, str]


# A use of `minimum` is a named call in the jaxpr, so it is found inside a user's `jit` too.
_MARKED: dict[str, Switch] = {}


@cache
def _marked_minimum(switch: Switch) -> Callable[[Array, Array], Array]:
    def liebig(a: Array, b: Array) -> Array:
        return jnp.minimum(a, b)

    liebig.__name__ = f"liebig:{switch.name}:{':'.join(switch.labels)}"
    _MARKED[liebig.__name__] = switch
    return jax.jit(liebig)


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
    return _marked_minimum(Switch(name, (first, second)))(jnp.asarray(a), jnp.asarray(b))


def _switch_of(eqn: JaxprEqn) -> Switch | None:
    return _MARKED.get(eqn.params["name"]) if eqn.primitive.name == "jit" else None


def _interpret(
    closed: ClosedJaxpr, args: Sequence[Array], choose: Callable[[Switch, Array, Array], Array]
) -> list[Array]:
    def rule(eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
        if switch := _switch_of(eqn):
            return [choose(switch, *inputs)]
        if not any(map(_switch_of, nested_equations([eqn]))):
            return bind(eqn, inputs)
        if eqn.primitive.name == "jit":
            return _interpret(eqn.params["jaxpr"], inputs, choose)
        raise InputError(
            f"The analysis cannot see a `minimum` inside `{eqn.primitive.name}`. "
            "Call it directly in rhs, and select with jnp.where."
        )

    return interpret(closed, args, rule)


def list_switches(fn: Callable[[], Any]) -> tuple[Switch, ...]:
    """The switches that `fn()` passes, in the order of `on_piece`."""
    found = []

    def record(switch: Switch, a: Array, b: Array) -> Array:
        smaller = jnp.minimum(a, b)
        found.extend([switch] * smaller.size)
        return smaller

    jax.eval_shape(lambda: _interpret(jax.make_jaxpr(lambda: fn())(), [], record))
    return tuple(found)


def on_piece(
    fn: Callable[[], Any], piece: Bool[Array, " switches"] | None = None
) -> tuple[Any, Float[Array, " switches"], Float[Array, " switches"]]:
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

    closed, shape = jax.make_jaxpr(lambda: fn(), return_shape=True)()
    result = jax.tree.unflatten(jax.tree.structure(shape), _interpret(closed, [], choose))
    return result, jnp.concatenate(firsts), jnp.concatenate(seconds)
