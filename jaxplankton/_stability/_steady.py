"""The steady-state equations of a model, on one smooth piece of its switches."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core._equations import conserved_weights, delayed_quantities, vector_field
from .._core._model import Model
from .._core._switches import Switch, list_switches, on_piece

State = Float[Array, " states"]
Past = Sequence[Float[Array, " _quantities"]]
# Which argument each `minimum` takes: the second where True. None takes the smaller.
Piece = Bool[Array, " switches"] | None

# An absent species is evaluated at this density. That gives ratios such as min(1, P/x) x their
# limit, and breaks ties such as min(a x, b x) as the first invader would.
_TRACE = 1e-65
_NEGLIGIBLE = 1e-42
# Below this a state's rates are negligible, so Newton's method would stop short of zero.
SMALLEST_STATE = 1e-22


class Steady(NamedTuple):
    """`residual` is zero at an equilibrium; a conserved total replaces its balance equation."""

    residual: State
    gaps: Float[Array, " switches"]  # second argument less first
    sizes: Float[Array, " switches"]  # of the arguments, to judge a gap by

    def margins(self, piece: Bool[Array, " switches"]) -> Float[Array, " switches"]:
        """How far inside the piece each switch is, relative to its arguments."""
        return jnp.where(piece, -self.gaps, self.gaps) / self.sizes


def with_trace(y: State) -> State:
    return y + jnp.where(y == 0, _TRACE, 0)


def without_trace(value: Array) -> Array:
    """Round what `with_trace` left behind to zero, and keep its derivative."""
    return value - lax.stop_gradient(jnp.where(jnp.abs(value) < _NEGLIGIBLE, value, 0))


# These two are jitted so that a model is traced once, however many kernels use it.
@jax.jit
def carried_on_piece(model: Model, y: State, piece: Piece) -> tuple[Past, Array, Array]:
    """The quantities that enter the delays, and the arguments of their switches."""
    return on_piece(lambda: delayed_quantities(model, y), piece)


@jax.jit
def rates_on_piece(model: Model, y: State, past: Past, piece: Piece) -> tuple[State, Array, Array]:
    """The rates, and the arguments of their switches, which come last in `piece`."""
    if piece is not None:
        piece = piece[carried_on_piece(model, y, piece)[1].size :]
    return on_piece(lambda: vector_field(model, 0.0, y, past), piece)


def balance_index(model: Model) -> int | None:
    law = model.conserved()
    return None if law is None else list(model.states).index(law.balance)


@jax.jit
def steady(model: Model, y: State, piece: Piece) -> Steady:
    y = with_trace(y)
    past, *inner = carried_on_piece(model, y, piece)
    residual, *outer = rates_on_piece(model, y, past, piece)
    if (law := model.conserved()) is not None:
        weights, shares = conserved_weights(model)
        terms = zip(model.delays(), shares, past, strict=True)
        total = weights @ y + sum(delay.mean * (share @ g) for delay, share, g in terms)
        residual = residual.at[balance_index(model)].set(law.total - total)
    first, second = (jnp.concatenate(pair) for pair in zip(inner, outer, strict=True))
    sizes = jnp.abs(first) + jnp.abs(second)
    return Steady(without_trace(residual), second - first, jnp.where(sizes > 0, sizes, 1))


def steady_residual(y: State, args: tuple[Model, Piece]) -> State:
    """The steady equations, in the form that `implicit` takes."""
    return steady(args[0], y, args[1]).residual


def residual_on_face(model: Model, y: State, piece: Piece, absent: Bool[Array, " states"]) -> State:
    """The steady equations with the `absent` states held at zero."""
    return jnp.where(absent, y, steady(model, jnp.where(absent, 0, y), piece).residual)


def switches_of(model: Model) -> tuple[Switch, ...]:
    """The switches in the order of a piece."""
    y = jnp.ones(len(model.states))
    return list_switches(lambda: vector_field(model, 0.0, y, delayed_quantities(model, y)))


def limitation_of(switches: Sequence[Switch], piece: ArrayLike) -> dict[str, str]:
    """The label of the active argument, by the name of each switch."""
    active: dict[str, dict[str, None]] = {}
    for number, (switch, second) in enumerate(zip(switches, np.asarray(piece), strict=True)):
        labels = active.setdefault(switch.name or f"minimum {number + 1}", {})
        labels[switch.labels[int(second)]] = None
    return {name: "/".join(labels) for name, labels in active.items()}


def state_box(model: Model) -> tuple[State, State]:
    bounds = model.state_bounds()
    pairs = [bounds.get(name, (0.0, np.inf)) for name in model.states]
    return jnp.array([lo for lo, _ in pairs], float), jnp.array([hi for _, hi in pairs], float)


def within_bounds(model: Model, y: State, scale: ArrayLike) -> Bool[Array, ""]:
    lower, upper = state_box(model)
    slack = 1e-11 * (jnp.abs(y) + scale)
    return jnp.all((y >= lower - slack) & (y <= upper + slack))
