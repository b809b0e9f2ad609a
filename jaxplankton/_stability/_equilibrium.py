"""The equilibrium nearest a guess, as a differentiable function of the model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core._errors import InputError, Status, raise_on_failure, require, unknown_name
from .._core._model import Model, in_domain
from .._core._newton import implicit, newton
from .._core._switches import Switch
from .._core._tracing import concrete, cut_gradient_unless, failed_unless, is_traced
from ._kernels import kernel
from ._packing import check_for_analysis
from ._steady import (
    SMALLEST_STATE,
    State,
    limitation_of,
    state_box,
    steady,
    steady_residual,
    within_bounds,
)
from ._tables import assignments, data_frame, limit_columns

if TYPE_CHECKING:
    import pandas as pd

# How far, in e-folds, each further start lies from the guess.
_SPREADS = np.array([0.0, 0.0, 0.0, 0.1, 0.1, 0.4, 0.4, 1.0, 1.0, 2.5])


class Equilibrium(eqx.Module):
    """A steady state `y`, also by name as `equilibrium["x"]`. It is NaN unless `status` is 0."""

    y: State
    status: Int[Array, ""]
    _piece: Bool[Array, " switches"]
    states: tuple[str, ...] = eqx.field(static=True)
    _switches: tuple[Switch, ...] = eqx.field(static=True)

    @property
    def limitation(self) -> dict[str, str]:
        """The active argument of each `minimum`, such as {"grazer": "P"}."""
        return limitation_of(self._switches, self._piece)

    def __getitem__(self, name: str) -> Array:
        if name not in self.states:
            raise unknown_name("state", name, self.states)
        return self.y[..., self.states.index(name)]

    def _row(self) -> dict[str, Any]:
        return {
            **dict(zip(self.states, np.asarray(self.y), strict=True)),
            **limit_columns(self.limitation),
        }

    def to_dataframe(self) -> "pd.DataFrame":
        """One row, or one for each member of a batch."""
        if self.y.ndim == 1:
            return data_frame([self._row()])
        members = np.ndindex(self.y.shape[:-1])
        return data_frame([jax.tree.map(lambda x, i=i: x[i], self)._row() for i in members])

    def __repr__(self) -> str:
        if is_traced(self) or self.y.ndim != 1:
            return f"Equilibrium(y={eqx.tree_pformat(self.y)})"
        return f"Equilibrium({assignments(self._row())})"


def restrained(y: State, step: State, count: Array, floor: State, free: Array) -> State:
    """A Newton step that changes no state by more than a factor, which shrinks with the count.

    A state stays above its `floor`, unless it is `free`.
    """
    factor = 1.5 + 100 * 0.85**count
    height = y - jnp.where(free, 0, floor)
    above = jnp.clip(step, height * (1 / factor - 1), height * (factor - 1))
    longest = jnp.where(y == 0, jnp.inf, factor * jnp.abs(y))
    return y + jnp.where(free, jnp.clip(step, -longest, longest), above)


def _attempt(model: Model, guess: State, scale: State, number: Array) -> tuple[State, Array, Array]:
    """Newton's method from near the guess: plain, or on growth rates with positive states."""
    noise = np.random.default_rng(0).standard_normal((_SPREADS.size // 2, guess.size))
    shifts = _SPREADS[:, None] * np.roll(np.stack([noise, -noise], 1).reshape(-1, guess.size), 1, 0)
    start = guess * jnp.exp(jnp.asarray(shifts)[number])
    floor = state_box(model)[0]
    free = (number == 0) | (floor < 0) | (start <= floor)
    per_capita = ~free & (number != 2) & (number != 8)
    root = newton(
        lambda y, _: steady(model, y, None).residual / jnp.where(per_capita, y, 1),
        start,
        scale=jnp.where(free, 1e-4 * scale, 0),
        max_steps=40,
        restrain=lambda y, step, count: jnp.where(
            number == 0, y + step, restrained(y, step, count + 15, floor, free)
        ),
    )
    y = jnp.where(jnp.abs(root.x) < SMALLEST_STATE + free * 1e-14 * scale, 0, root.x)
    inside = jnp.where(within_bounds(model, y, scale), Status.OK, Status.OUT_OF_BOUNDS)
    return y, jnp.where(root.converged, inside, Status.NOT_CONVERGED), root.steps


def _nearest(model: Model, guess: State) -> tuple[State, Int[Array, ""]]:
    """Several starts, unless the first converges at once; then the closest valid result."""
    largest = jnp.max(jnp.abs(guess))
    scale = jnp.where(guess != 0, jnp.abs(guess), jnp.where(largest > 0, largest, 1))
    meant_outside = ~within_bounds(model, guess, scale)

    def attempt(state: Any) -> Any:
        number, found, statuses, _ = state
        y, status, steps = _attempt(model, guess, scale, number)
        at_once = (status == Status.OK) & (steps <= 5) & jnp.all(jnp.abs(y - guess) < 0.2 * scale)
        settled = (number == 0) & (at_once | (meant_outside & (status == Status.OUT_OF_BOUNDS)))
        return number + 1, found.at[number].set(y), statuses.at[number].set(status), settled

    count = _SPREADS.size
    start = (0, jnp.zeros((count, guess.size)), jnp.full(count, int(Status.NOT_CONVERGED)), False)
    _, found, statuses, _ = lax.while_loop(lambda s: (s[0] < count) & ~s[3], attempt, start)
    valid = statuses == Status.OK
    extent = jnp.maximum(jnp.max(jnp.where(valid[:, None], jnp.abs(found), 0), axis=0), scale)
    best = jnp.argmin(jnp.where(valid, jnp.sum(((found - guess) / extent) ** 2, axis=1), jnp.inf))
    return found[best], statuses[best]


@kernel()
def solve_equilibrium(model: Model, guess: State) -> tuple[State, Array, Int[Array, ""]]:
    """The state, its piece and the status."""
    frozen, guess = lax.stop_gradient((model, guess))
    y, status = _nearest(frozen, guess)
    status = jnp.where(in_domain(frozen), status, Status.INVALID_PARAMETER)
    piece, ok = steady(frozen, y, None).gaps < 0, status == Status.OK
    y = implicit(steady_residual, y, (cut_gradient_unless(ok, model), piece))
    return failed_unless(ok, y, model), piece, status


def as_state(model: Model, guess: Any) -> State:
    """A guess given as a sequence, a dict by state name, or a result that has `.y`."""
    states, guess = tuple(model.states), getattr(guess, "y", guess)
    if isinstance(guess, Mapping):
        for name in guess:
            if name not in states:
                raise unknown_name(f"state of {type(model).__name__}", name, states)
        if missing := [name for name in states if name not in guess]:
            raise InputError(f"The guess lacks a value for {', '.join(missing)}.")
        guess = [guess[name] for name in states]
    wanted = f"The guess must be {len(states)} numbers, one for each of the states {states}"
    try:
        y: Any = (jnp if is_traced(guess) else np).asarray(guess, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}, not {guess!r}.") from error
    require(y.ndim <= 1 and y.size == len(states), f"{wanted}, but has shape {y.shape}.")
    require(is_traced(y) or np.isfinite(y).all(), f"{wanted}, all finite.")
    return y.reshape(-1)


def raise_if_known(status: Int[Array, ""], model: Model, doing: str) -> None:
    """Raise in an eager call. Under `grad` alone the status is known too, but NaN is the rule."""
    if not is_traced(model) and (known := concrete(status)) is not None:
        raise_on_failure(known, doing)


def equilibrium(model: Model, guess: Any) -> Equilibrium:
    """The equilibrium nearest `guess`, within the model's state bounds.

    `guess` is a sequence, a dict by state name, or any result with a `.y`. The state has exact
    derivatives of any order in every parameter, and the call works under `jit` and `vmap`. With a
    conserved total, it is the equilibrium at that total. `equilibria` needs no guess.
    """
    packing = check_for_analysis(model, "equilibrium")
    y, piece, status = solve_equilibrium(model, as_state(model, guess))
    raise_if_known(status, model, "Finding an equilibrium")
    return Equilibrium(y, status, piece, tuple(model.states), packing.switches)
