"""Giving a model new values of its parameters, inside compiled code as well as outside.

No value is checked against its domain here, since it may be traced. Derived fields follow the
fields that they are worked out from.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._core import as_floats, is_traced, require
from ._derivation import with_fields_set
from ._derived import follow_changes
from ._entries import Entries, containing_field
from ._fields import as_field, dynamic_fields, is_numeric

if TYPE_CHECKING:
    from ._model import Model

_SomeModel = TypeVar("_SomeModel", bound="Model")


def scalar_parameters(model: Model) -> dict[str, Array]:
    """Return the fields that hold one number, in their order of declaration."""
    values = {field.name: getattr(model, field.name) for field in dynamic_fields(model)}
    return {
        name: value
        for name, value in values.items()
        if is_numeric(value) and getattr(value, "ndim", 0) == 0
    }


def with_values(model: _SomeModel, values: Mapping[str, ArrayLike | str]) -> _SomeModel:
    """Copy a model with new values of fields or entries, by name.

    This is `Model.replace` without its checks, for compiled code that flags bad values instead.
    If an array and one of its entries are both given, the entry is set within the new array.
    """
    entries = {name: value for name, value in values.items() if containing_field(name) != name}
    if not entries:
        return _with_fields(model, values)

    fields = {name: value for name, value in values.items() if name not in entries}
    for name, value in entries.items():
        require(as_floats(value, name).ndim == 0, f"{name} is one number, not {value!r:.80}.")
    base = _with_fields(model, fields) if fields else model
    holders = _fields_holding_entries(base, list(entries), list(entries.values()))
    return _with_fields(model, fields | holders)


def with_value_vector(model: _SomeModel, names: Sequence[str], values: Any) -> _SomeModel:
    """Copy a model with `values[i]` for `names[i]`, unchecked.

    Where any name is an entry's, the vector is not taken apart, so that a program does not grow
    with the number of values.
    """
    if all(containing_field(name) == name for name in names):
        return with_values(model, dict(zip(names, values, strict=True)))
    return with_values(model, _fields_holding_entries(model, names, values))


def _is_traced_float(value: Any) -> bool:
    """Whether this is a traced float, which must keep the precision that a sweep has chosen."""
    return is_traced(value) and eqx.is_inexact_array(value)


def _with_fields(model: _SomeModel, values: Mapping[str, Any]) -> _SomeModel:
    """Copy a model with new values of whole fields, and update the fields derived from them."""
    dynamic = {field.name for field in dynamic_fields(model)}
    converted = {
        name: value if name not in dynamic or _is_traced_float(value) else as_field(value)
        for name, value in values.items()
    }
    return follow_changes(model, with_fields_set(model, converted), values.keys())


def _fields_holding_entries(model: Model, names: Sequence[str], values: Any) -> dict[str, Any]:
    """Set these entries, and return the new values of the fields that hold them."""
    with jax.ensure_compile_time_eval():
        values = jnp.asarray(values)
        if not _is_traced_float(values):
            values = values.astype(float)
        changed = Entries(model).with_values(names, values)
    return {name: getattr(changed, name) for name in map(containing_field, names)}
