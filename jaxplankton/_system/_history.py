"""The past that a run starts from, in one form whatever the user gave."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import expose_closure
from .._core import InputError, Stamp, stamp_of, unknown_name
from .._model import Driver, HistoryLike, as_pytree
from ._system import System

_Points = Float[Array, " points"] | None


@runtime_checkable
class _Measured(Protocol):
    """A `Series`."""

    values: Mapping[str, Any]

    def driver(self, name: str) -> Driver: ...


class History(eqx.Module):
    """`given` is None (the model's default), a function, or a tuple with an entry per state.

    An entry is an array, a function, or None for the state that makes up a conserved total.
    """

    given: Any
    stamp: int = eqx.field(static=True, default=0)  # of all else that its functions read
    is_smooth: bool = eqx.field(static=True, default=False)  # so that no switch is looked for

    def entries(self, system: System) -> Any:
        # The default is read late, since it may depend on parameters that are varied.
        given = self.given
        return _normalise(system, system.model.default_history()) if given is None else given

    def is_constant(self, system: System) -> bool:
        entries = self.entries(system)
        return not callable(entries) and not any(map(callable, entries))

    def with_constants(self, system: System, values: Mapping[int, Any]) -> "History":
        """The same, with the states of these numbers held at new values."""
        if not values:
            return self
        entries = self.entries(system)
        if callable(entries):
            raise InputError(
                "A grid over the history needs a history with one entry for each state, not one "
                "function for them all."
            )
        return History(tuple(values.get(i, entry) for i, entry in enumerate(entries)), self.stamp)

    def with_closures_exposed(self, points: int | None) -> "History":
        """The same, with any traced values that its functions close over as leaves."""
        xs = None if points is None else np.zeros(points)

        def expose(entry: Any) -> Any:
            return _exposed(entry, xs) if callable(entry) else entry

        given = self.given
        if not any(map(callable, given if isinstance(given, tuple) else [given])):
            return self
        exposed = tuple(map(expose, given)) if isinstance(given, tuple) else expose(given)
        return History(exposed, self.stamp)

    def at(self, system: System, t: ArrayLike, xs: _Points) -> list[Array | None]:
        entries = self.entries(system)
        if callable(entries):
            entries = _by_state(system, _evaluate(entries, t, xs))
        values = [_evaluate(entry, t, xs) if callable(entry) else entry for entry in entries]
        pairs = zip(system.states, values, strict=True)
        return [None if value is None else _spread(name, value, xs) for name, value in pairs]


def default_history(system: System) -> History | None:
    return None if system.model.default_history() is None else History(None)


def as_history(system: System, history: HistoryLike | History | None) -> History:
    """From a sequence, a dict by state name, a function of t (and x), a series, or None."""
    if isinstance(history, History):
        return history
    if history is None and default_history(system) is None:
        raise InputError(
            f"{system.name} has no default history. Pass one value for each of the "
            f"states {system.states}."
        )
    if history is None:
        return History(None)
    # An orbit's `at` knows better how a run should start from it.
    owner: Any = getattr(history, "__self__", None)
    given = _normalise(system, owner._as_history() if hasattr(owner, "_as_history") else history)
    functions = filter(callable, given if isinstance(given, tuple) else [given])
    return History(given, hash(tuple(map(_stamp, functions))))


def _stamp(fn: Callable[..., Any]) -> Stamp:
    xs: Any = np.zeros(2) if _takes_position(fn) else None
    return stamp_of(fn, lambda: jax.eval_shape(lambda t: _evaluate(fn, t, xs), 0.0))


def _normalise(system: System, history: Any) -> Any:
    def entry(value: Any) -> Any:
        if callable(value):
            return as_pytree(value)
        if value is None or isinstance(value, jax.core.Tracer):
            return value
        try:
            return np.asarray(value, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"A history holds numbers or functions, not {value!r}.") from error

    return entry(history) if callable(history) else tuple(map(entry, _by_state(system, history)))


def _by_state(system: System, values: Any) -> list[Any]:
    states = system.states
    if isinstance(values, _Measured):
        values = {name: values.driver(name) for name in values.values if name in states}
    if isinstance(values, Mapping):
        for name in values:
            if name not in states:
                raise unknown_name("state in the history", name, states)
        entries = [values.get(name) for name in states]
    else:
        is_sequence = isinstance(values, list | tuple) or np.ndim(values) > 0
        entries = list(values) if is_sequence else [values]
    if len(entries) != len(states):
        raise InputError(
            f"The history has {len(entries)} values, but {system.name} has the "
            f"{len(states)} states {states}."
        )
    for index, (name, entry) in enumerate(zip(states, entries, strict=True)):
        if entry is None and index != system.balance:
            raise InputError(f"The history has no value for the state {name!r}.")
    return entries


def _takes_position(fn: Callable[..., Any]) -> bool:
    plain = fn.func if isinstance(fn, jax.tree_util.Partial) and not fn.args else fn
    try:
        inspect.signature(plain).bind(0.0)
    except TypeError:
        return True
    except ValueError:
        pass
    return False


def _evaluate(fn: Callable[..., Any], t: ArrayLike, xs: _Points) -> Any:
    if xs is None and _takes_position(fn):
        raise InputError("The history is a function of t and x. Pass points= for a run in space.")
    try:
        return fn(t, xs) if _takes_position(fn) else fn(t)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            "A history function is compiled with the model, so write it with jax.numpy "
            "(jnp.sin, jnp.where, jnp.interp) in place of math, numpy and `if`."
        ) from error


def _exposed(fn: Callable[..., Any], xs: np.ndarray | None) -> Callable[..., Any]:
    exposed = expose_closure(partial(_evaluate, fn), np.zeros(()), xs)
    if exposed is None:
        return fn
    # The signature tells whether a history takes the position.
    call = (lambda fn, t: fn(t)) if xs is None else (lambda fn, t, x: fn(t, x))
    return jax.tree_util.Partial(call, exposed)


def _spread(name: str, value: ArrayLike, xs: _Points) -> Array:
    shape = () if xs is None else xs.shape
    if jnp.shape(value) not in ((), shape):
        wanted = "a number" if xs is None else f"a number, or one for each of {xs.size} points"
        raise InputError(f"The history of {name!r} has shape {jnp.shape(value)}; give {wanted}.")
    return jnp.broadcast_to(value, shape)
