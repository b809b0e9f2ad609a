"""Converting a history as a user gave it to a tuple of entries, and evaluating those.

An *entry* of a history gives one state, or several in a row. It is one of:

- an array, for a state that was constant: one number, or in space one for each point;
- a function of t, or of t and the positions x;
- None, for the state that makes up a conserved total;
- a `HistorySpan`, which holds an array or a function for several states. A `Vector` has one, so
  that the compiled program does not grow with its size.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import InputError, as_floats, format_names, index_of, parse_entry, require
from .._model import Driver, as_pytree

if TYPE_CHECKING:
    from ._system import System

# The positions of the points in space, or None for a run without space.
SpatialPositions = Float[Array, " points"] | None


@runtime_checkable
class _MeasuredSeries(Protocol):
    """What is needed of a `Series`, which lies in a package that this one may not import."""

    values: Mapping[str, Any]

    def driver(self, name: str) -> Driver: ...


class HistorySpan(eqx.Module):
    """An entry of a history that gives several states in a row.

    Attributes:
        value: An array, or a function that returns one: the same for all, or a row for each state.
        length: The number of states that `value` is for.
        used: Those among them that this entry gives. The rest have entries of their own.
    """

    value: Any
    length: int = eqx.field(static=True)
    used: range = eqx.field(static=True)

    @classmethod
    def whole(cls, value: Any, length: int) -> HistorySpan:
        """Make a span that gives all the states that its value is for."""
        return cls(value, length, range(length))


def count_states(entry: Any) -> int:
    """Count the states that an entry gives."""
    return len(entry.used) if isinstance(entry, HistorySpan) else 1


def state_offsets(entries: tuple[Any, ...]) -> np.ndarray:
    """Return the index of each entry's first state, and last the number of all the states."""
    return np.cumsum([0, *map(count_states, entries)])


def unwrap_span(entry: Any) -> Any:
    """Return the array, function or None that an entry holds."""
    return entry.value if isinstance(entry, HistorySpan) else entry


def functions_in(given: Any) -> list[Callable[..., Any]]:
    """List the functions in the `given` of a history."""
    entries = given if isinstance(given, tuple) else [given]
    return list(filter(callable, map(unwrap_span, entries)))


def replace_state(entries: tuple[Any, ...], state: int, new: Any) -> tuple[Any, ...]:
    """Give the state of this index a new entry of its own. A span that held it is cut in two."""
    offsets = state_offsets(entries)
    index = int(np.searchsorted(offsets, state, "right")) - 1
    old = entries[index]

    replacement = [new]
    if isinstance(old, HistorySpan):
        position = state - offsets[index]
        before = old.used[:position]
        after = old.used[position + 1 :]
        if before:
            replacement.insert(0, HistorySpan(old.value, old.length, before))
        if after:
            replacement.append(HistorySpan(old.value, old.length, after))
    return *entries[:index], *replacement, *entries[index + 1 :]


# From the user's forms to entries.


def normalise_history(system: System, history: Any) -> Any:
    """Convert a history to a pytree: one function for all the states, or a tuple of entries."""
    if callable(history):
        return _normalise_entry(history)
    entries = tuple(map(_normalise_entry, entries_in_order(system, history)))
    are_numbers = all(isinstance(entry, np.ndarray) and not entry.ndim for entry in entries)
    if system.arrangement.is_joined and are_numbers:
        return (HistorySpan.whole(np.array(entries), system.size),)
    return entries


def _normalise_entry(entry: Any) -> Any:
    if isinstance(entry, HistorySpan):
        return HistorySpan(_normalise_entry(entry.value), entry.length, entry.used)
    if callable(entry):
        return as_pytree(entry)
    if entry is None or isinstance(entry, jax.core.Tracer):
        return entry
    try:
        return as_floats(entry)
    except (TypeError, ValueError) as error:
        raise InputError(f"A history holds numbers or functions, not {entry!r}.") from error


def named_history(system: System, values: Any) -> Mapping[str, Any]:
    """Convert a series, a dict or a sequence to values by the name of a state or of an entry.

    A series gives a `Driver` for each state that it has measured. A sequence has a value for each
    declared state, or one for each scalar state.
    """
    arrangement = system.arrangement
    states = system.states
    if isinstance(values, _MeasuredSeries):
        return {name: values.driver(name) for name in values.values if name in states}
    if isinstance(values, Mapping):
        return values

    if not (isinstance(values, list | tuple) or np.ndim(values)):
        values = [values]
    declared_count = len(arrangement.declared)
    if len(values) not in (len(states), declared_count):
        raise InputError(
            f"The history has {len(values)} values, but {system.name} has the "
            f"{declared_count} states ({format_names(arrangement.state_indices)})."
        )
    names = arrangement.state_indices if len(values) == declared_count else states
    return dict(zip(names, values, strict=True))


def entries_in_order(system: System, values: Any) -> tuple[Any, ...]:
    """Convert a series, a dict, a sequence or an array to entries in the order of the states.

    Only the state that makes up a conserved total may be missing.
    """
    states = system.states
    is_array = not isinstance(values, _MeasuredSeries | Mapping | list | tuple)
    if is_array and system.arrangement.is_joined and np.shape(values)[:1] == (len(states),):
        return (HistorySpan.whole(values, len(states)),)

    entries = []
    first = 0
    for entry in _entries_from_names(system, named_history(system, values)):
        is_missing = unwrap_span(entry) is None
        if is_missing:
            for state in range(first, first + count_states(entry)):
                require(
                    state == system.balance_index,
                    f"The history has no value for the state {states[state]!r}.",
                )
        entries.append(None if is_missing else entry)
        first += count_states(entry)
    return tuple(entries)


def _entries_from_names(system: System, values: Mapping[str, Any]) -> tuple[Any, ...]:
    """Make an entry for each declared state, and then let names such as "P[3]" override them."""
    arrangement = system.arrangement
    entries = ()
    for name in arrangement.state_indices:
        value = values.get(name)
        length = arrangement.vector_sizes.get(name)
        entries += (value if length is None else HistorySpan.whole(value, length),)

    for name in values:
        if name not in arrangement.state_indices:
            state = index_of(name, system.states, "state in the history")
            entries = replace_state(entries, state, values[name])
    return entries


# From entries to values.


def takes_position(fn: Callable[..., Any]) -> bool:
    """Whether a history function needs the positions x, since it cannot be called with t alone."""
    plain = fn.func if isinstance(fn, jax.tree_util.Partial) and not fn.args else fn
    try:
        inspect.signature(plain).bind(0.0)
    except TypeError:
        return True
    except ValueError:
        pass  # It has no signature that Python can read.
    return False


def call_history_function(fn: Callable[..., Any], t: ArrayLike, xs: SpatialPositions) -> Any:
    """Call a user's function as `fn(t)` or as `fn(t, xs)`, whichever it takes."""
    if xs is None and takes_position(fn):
        raise InputError("The history is a function of t and x. Pass points= for a run in space.")
    try:
        return fn(t, xs) if takes_position(fn) else fn(t)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            "A history function is compiled with the model, so write it with jax.numpy "
            "(jnp.sin, jnp.where, jnp.interp) in place of math, numpy and `if`."
        ) from error


def evaluate_entry(entry: Any, state_name: str, t: ArrayLike, xs: SpatialPositions) -> Array | None:
    """Evaluate an entry at the time t, at every point. A span's states lie along a first axis.

    `state_name` is that of its first state, for messages.
    """
    value = unwrap_span(entry)
    if callable(value):
        value = call_history_function(value, t, xs)
    if not isinstance(entry, HistorySpan):
        return None if value is None else _broadcast_state(state_name, value, xs)
    vector_name, _ = parse_entry(state_name)
    rows = _broadcast_span(vector_name, value, entry.length, xs)
    return rows[entry.used.start : entry.used.stop]


def _broadcast_state(name: str, value: ArrayLike, xs: SpatialPositions) -> Array:
    """Broadcast the value of one state over the points, or refuse its shape."""
    shape = () if xs is None else xs.shape
    if jnp.shape(value) not in ((), shape):
        wanted = "a number" if xs is None else f"a number, or one for each of {xs.size} points"
        raise InputError(f"The history of {name!r} has shape {jnp.shape(value)}; give {wanted}.")
    return jnp.broadcast_to(value, shape)


def _broadcast_span(name: str, value: ArrayLike, length: int, xs: SpatialPositions) -> Array:
    """Broadcast the value of a span over its states and the points, or refuse its shape.

    It is one value for all the states, or one for each. In space, each value may be a profile.
    """
    value = jnp.asarray(value)
    space = () if xs is None else xs.shape
    full_shape = (length, *space)
    uniform_in_space = (length,) if xs is None else (length, 1)
    if value.shape == (length,) and space:
        require(
            space != (length,),
            f"The history of {name!r} may be by entry or by point. Give it both axes.",
        )
        value = value[:, None]
    elif value.shape not in ((), space, full_shape, uniform_in_space):
        wanted = f"a number, or an array of shape {full_shape}"
        raise InputError(f"The history of {name!r} has shape {value.shape}; give {wanted}.")
    return jnp.broadcast_to(value, full_shape)
