"""`History`, the initial function of a delay equation: the state up to t0.

A user may give numbers, functions, a measured series or an orbit, by position or by name.
`as_history` brings them all to one pytree, whose entries `_history_entries.py` describes.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._backend import ProgramDigest, expose_closure, value_digest
from .._core import InputError, Scalar, format_names
from .._model import HistoryLike
from ._arrangement import Components, as_vector
from ._history_entries import (
    HistorySpan,
    SpatialPositions,
    call_history_function,
    count_states,
    entries_in_order,
    evaluate_entry,
    functions_in,
    normalise_history,
    replace_state,
    state_offsets,
    takes_position,
    unwrap_span,
)
from ._identity import history_digest
from ._system import System


class History(eqx.Module):
    """The past that a run starts from.

    Attributes:
        given: A tuple of entries in the order of the states, or one function for them all, or None
            for the model's default. The default is read only when it is needed, since it may depend
            on parameters that are varied.
        digest: Identifies the programs of its functions, so that a change there compiles again.
        is_smooth: Whether its maker vouches for it, so that no breakpoint is looked for.
        shifts_balance: Whether the state that makes up a conserved total is shifted to do so, as if
            it had been left out.
    """

    given: Any
    digest: ProgramDigest = eqx.field(static=True, default=ProgramDigest())
    is_smooth: bool = eqx.field(static=True, default=False)
    shifts_balance: bool = eqx.field(static=True, default=False)

    def _given_or_default(self, system: System) -> Any:
        if self.given is None:
            return normalise_history(system, system.model.default_history())
        return self.given

    def digest_with_values(self) -> ProgramDigest:
        """Identify the history by its numbers as well as its functions."""
        return value_digest((self.digest, jax.tree.leaves(self)))

    def is_constant(self, system: System) -> bool:
        """Whether no state is given by a function."""
        return not functions_in(self._given_or_default(system))

    def is_known_smooth(self, system: System) -> bool:
        """Whether it is known to have no breakpoint, and no measured record that could run out."""
        return self.is_smooth or self.is_constant(system)

    def is_function_by_state(self, system: System) -> list[bool]:
        """List, for each scalar state, whether a function gives it."""
        entries = self._given_or_default(system)
        if callable(entries):
            return [True] * system.size
        flags = []
        for entry in entries:
            flags += [callable(unwrap_span(entry))] * count_states(entry)
        return flags

    def entries_by_state(self) -> Any:
        """Return `given` with an entry for each state in place of a span, as a file records it."""

        def expand(entry: Any) -> list[Any]:
            if not isinstance(entry, HistorySpan):
                return [entry]
            has_row_for_each = np.shape(entry.value)[:1] == (entry.length,)
            return [entry.value[i] if has_row_for_each else entry.value for i in entry.used]

        if type(self.given) is not tuple:
            return self.given
        return tuple(single for entry in self.given for single in expand(entry))

    def with_entries(self, system: System, values: Mapping[int, Any]) -> "History":
        """Copy the history, with new entries for the states of these indices."""
        if not values:
            return self
        entries = self._given_or_default(system)
        if callable(entries):
            raise InputError(
                "A grid over the history needs a history with one entry for each state, not one "
                "function for them all."
            )
        for state, value in values.items():
            entries = replace_state(entries, state, value)
        return History(
            entries,
            digest=self.digest,
            is_smooth=self.is_smooth,
            shifts_balance=self.shifts_balance,
        )

    def with_closures_exposed(self, points: int | None) -> "History":
        """Copy the history, with any traced values that its functions close over as its leaves.

        This is closure conversion, which a transform needs, since it sees only the traced values
        that are passed as arguments. `points` is the number of points in space, if any.
        """
        xs = None if points is None else np.zeros(points)

        def convert(entry: Any) -> Any:
            if isinstance(entry, HistorySpan):
                return HistorySpan(convert(entry.value), entry.length, entry.used)
            return _convert_closure(entry, xs) if callable(entry) else entry

        given = self.given
        if not functions_in(given):
            return self
        converted = tuple(map(convert, given)) if isinstance(given, tuple) else convert(given)
        return dataclasses.replace(self, given=converted)

    def entry_values(
        self, system: System, t: ArrayLike, xs: SpatialPositions
    ) -> list[Array | None]:
        """Evaluate each entry at the time t. A span's states lie along a first axis.

        The value is None for a state that is left to make up the conserved total.
        """
        entries = self._given_or_default(system)
        if callable(entries):
            entries = entries_in_order(system, call_history_function(entries, t, xs))
        return [
            evaluate_entry(entry, system.states[first], t, xs)
            for entry, first in zip(entries, state_offsets(entries), strict=False)
        ]

    def state_values(
        self, system: System, t: ArrayLike, xs: SpatialPositions
    ) -> list[Array | None]:
        """Evaluate each scalar state at the time t, with None for one that is left out."""
        state_ndim = 0 if xs is None else 1
        values = []
        for value in self.entry_values(system, t, xs):
            if value is not None and value.ndim > state_ndim:
                values.extend(value)
            else:
                values.append(value)
        return values

    def components(
        self, system: System, t: ArrayLike, xs: SpatialPositions, missing: float
    ) -> Components:
        """Evaluate the state at the time t as it is held, with `missing` for one left out."""
        return fill_missing_components(system, self.entry_values(system, t, xs), xs, missing)


def fill_missing_components(
    system: System, entry_values: list[Array | None], xs: SpatialPositions, missing: float
) -> Components:
    """Convert `History.entry_values` to components, with `missing` in place of None."""
    shape = () if xs is None else xs.shape
    values = tuple(jnp.full(shape, missing) if value is None else value for value in entry_values)
    return (as_vector(values, space=len(shape)),) if system.arrangement.is_joined else values


def as_history(system: System, history: HistoryLike | History | None) -> History:
    """Convert a sequence, a dict by state, a function of t (and x) or a series to a `History`.

    None stands for the model's default.
    """
    if isinstance(history, History):
        return history
    if history is None:
        if default_history(system) is None:
            raise InputError(
                f"{system.name} has no default history. Pass one value for each of the "
                f"states ({format_names(system.arrangement.state_indices)})."
            )
        return History(None)

    # If this is an orbit's method `at`, the orbit knows better how a run should start from it.
    owner: Any = getattr(history, "__self__", None)
    if hasattr(owner, "_as_history"):
        history = owner._as_history()
    given = normalise_history(system, history)
    return History(given, history_digest(given))


def default_history(system: System) -> History | None:
    """Return the history that stands for the model's default, or None if it has none."""
    return None if system.model.default_history() is None else History(None)


def default_start(system: System) -> np.ndarray:
    """Evaluate the model's default history at time 0, with NaN for each state that it lacks.

    A default that is a profile in space gives no state.
    """
    default = default_history(system)
    if default is None:
        return np.full(system.size, np.nan)
    if any(map(takes_position, functions_in(default._given_or_default(system)))):
        return np.full(system.size, np.nan)
    return np.array(
        [np.nan if value is None else value for value in default.state_values(system, 0.0, None)]
    )


def longest_initial_delay(system: System, history: History) -> Scalar:
    """Return the longest variable delay, if all stayed as the history has it at time 0."""
    y = history.components(system, 0.0, None, missing=1.0)
    return jnp.max(jnp.array([delay_law.delay for delay_law in system.delay_laws(0.0, y)]))


def _convert_closure(fn: Callable[..., Any], xs: np.ndarray | None) -> Callable[..., Any]:
    """Make a history function a pytree whose leaves are the traced values that it closes over."""
    converted = expose_closure(partial(call_history_function, fn), np.zeros(()), xs)
    if converted is None:
        return fn
    # The wrapper's signature is how `takes_position` tells whether it needs the positions.
    call = (lambda fn, t: fn(t)) if xs is None else (lambda fn, t, x: fn(t, x))
    return jax.tree_util.Partial(call, converted)
