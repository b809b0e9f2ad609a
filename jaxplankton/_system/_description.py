"""Converting a model to plain data for stored files, and back.

Numbers, text and containers are stored as JSON has them. Three kinds of dict have a meaning of
their own, and are told apart by their keys:

    {"class": ..., "module": ..., "fields": ...}    an equinox module, such as the model itself
    {"vector": ..., "size": ...}                    a `Vector`
    {"function": ...}                               a function, of which only the name is stored

A model whose derived fields depend on arguments of its constructor that are no fields has those
under the further key "arguments".

No name in a file is ever imported, so opening one runs no code of its choosing. A class is sought
among those that are already defined, or is *offered*: passed by the user to `load_fit`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import models as _built_in  # noqa: F401  (so that a stored model finds its class)
from .._core import InputError, format_names, require
from .._model import (
    Model,
    StaticFunction,
    Vector,
    declared_fields,
    other_arguments,
    restore_derivation,
    with_values,
)

_ACTIVATIONS = ("elu", "gelu", "leaky_relu", "relu", "sigmoid", "silu", "softplus")
_PLAIN_TYPES = (type(None), bool, int, float, str)


def _optional_fields(module: Any) -> set[str]:
    """Name the fields that are left out where they are None, as they are in older files."""
    return {field.name for field in declared_fields(module) if field.metadata.get("optional")}


def describe(value: object) -> Any:
    """Convert a model, or anything that one holds, to data that JSON can store."""
    if isinstance(value, StaticFunction):
        value = value.func
    if isinstance(value, eqx.Module):
        return _describe_module(value)
    if isinstance(value, Vector):
        return {"vector": value.name, "size": value.size}
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, str):
        return str(value)
    if value is None or eqx.is_array_like(value):
        return np.asarray(value).tolist()
    return {"function": getattr(value, "__qualname__", type(value).__name__)}


def _describe_module(module: eqx.Module) -> dict[str, Any]:
    optional = _optional_fields(module)
    fields = {}
    for field in declared_fields(module):
        described = describe(getattr(module, field.name))
        if described is not None or field.name not in optional:
            fields[field.name] = described
    described = {
        "class": type(module).__name__,
        "module": type(module).__module__,
        "fields": fields,
    }

    arguments = other_arguments(module)
    if arguments:
        described["arguments"] = {
            name: value if isinstance(value, _PLAIN_TYPES) else {"function": type(value).__name__}
            for name, value in arguments.items()
        }
    return described


def rebuild_model(stored: dict[str, Any], offered: Any) -> Model:
    """Rebuild and check a model from what `describe` made of it.

    `offered` is the user's class or instance, or None. An instance also supplies the functions that
    a file cannot store.
    """
    model = _rebuild_module(stored, Model, offered)
    # Text must be wrapped as static before the model is used as a pytree.
    text = {name: value for name, value in stored["fields"].items() if isinstance(value, str)}
    model = with_values(model, text).replace()

    arguments = stored.get("arguments", {})
    missing = [name for name, value in arguments.items() if not isinstance(value, _PLAIN_TYPES)]
    if missing:
        require(
            isinstance(offered, Model),
            f"The model was made from {format_names(missing)}, which a file cannot store. Pass the "
            "instance that was fitted, as load_fit(path, model=...).",
        )
        arguments = other_arguments(offered)
    return restore_derivation(model, arguments)


def _rebuild_module(stored: dict[str, Any], base: type, offered: Any) -> Any:
    """Rebuild an instance of a subclass of `base` field by field, without its constructor."""
    cls = _find_class(stored, base, offered)
    module = object.__new__(cls)
    for field in declared_fields(cls):
        described = stored["fields"].get(field.name)
        offer = getattr(offered, field.name, None) if isinstance(offered, cls) else None

        # A function need not be offered if it is the field's default, or a standard activation.
        is_default = described == {"function": getattr(field.default, "__qualname__", None)}
        if offer is None and is_default:
            offer = field.default
        if offer is None and cls is eqx.nn.MLP:
            offer = _find_activation(described)

        is_static = bool(field.metadata.get("static"))
        object.__setattr__(module, field.name, _rebuild_value(described, offer, is_static))
    return module


def _rebuild_value(stored: Any, offered: Any, is_static: bool) -> Any:
    """Rebuild what a field holds. Numbers become an array, unless the field is static."""
    if isinstance(stored, dict):
        if stored.keys() - {"arguments"} == {"class", "module", "fields"}:
            return _rebuild_module(stored, eqx.Module, offered)
        if stored.keys() == {"vector", "size"}:
            return Vector(stored["vector"], stored["size"])
        if stored.keys() == {"function"}:
            if not callable(offered):
                raise InputError(
                    f"The model holds the function {stored['function']}, which a file cannot "
                    "store. Pass an instance that has it, as load_fit(path, model=...)."
                )
            return offered
        return {
            key: _rebuild_value(item, (offered or {}).get(key), is_static)
            for key, item in stored.items()
        }

    if _is_numbers(stored) and not is_static:
        return jnp.asarray(np.array(stored, float))
    if isinstance(stored, list):
        offers = offered if isinstance(offered, list | tuple) else [None] * len(stored)
        pairs = zip(stored, offers, strict=True)
        return tuple(_rebuild_value(item, offer, is_static) for item, offer in pairs)
    return stored


def _is_numbers(stored: Any) -> bool:
    """Whether this is a number, or nested nonempty lists of numbers."""
    if isinstance(stored, list):
        return bool(stored) and all(map(_is_numbers, stored))
    return isinstance(stored, int | float) and not isinstance(stored, bool)


def _all_subclasses(base: type) -> Iterator[type]:
    for child in base.__subclasses__():
        yield child
        yield from _all_subclasses(child)


def _find_class(stored: dict[str, Any], base: type, offered: Any) -> type:
    """Return the offered class, or else a defined one of the stored name. Its fields must match."""
    name = stored["class"]
    fields = set(stored["fields"])

    def has_stored_fields(cls: type) -> bool:
        return fields | _optional_fields(cls) == {field.name for field in declared_fields(cls)}

    if offered is not None:
        cls = offered if isinstance(offered, type) else type(offered)
        if not (issubclass(cls, base) and has_stored_fields(cls)):
            raise InputError(
                f"The fit is of a {name} with the fields {sorted(fields)}, unlike {cls.__name__}."
            )
        return cls

    named = [cls for cls in _all_subclasses(base) if cls.__name__ == name]
    matching = list(filter(has_stored_fields, named))
    candidates = [cls for cls in matching if cls.__module__ == stored["module"]] or matching
    if not candidates:
        raise InputError(
            f"The fit needs the class {name}, from {stored['module']}. Define or import it first, "
            "or pass it as load_fit(path, model=...)."
        )
    # A notebook may have defined it several times; the last is the one in use.
    return candidates[-1]


def _find_activation(stored: Any) -> Callable[..., Any] | None:
    """Find one of JAX's own activations by its stored name. A lambda is taken for the identity.

    If that is not the function that was meant, the fingerprint of the equations shows it.
    """
    known = [jnp.tanh, jnp.exp, lambda x: x, *(getattr(jax.nn, name) for name in _ACTIVATIONS)]
    qualified_name = stored.get("function", "") if isinstance(stored, dict) else ""
    name = qualified_name.rpartition(".")[2]
    return next((function for function in known if function.__name__ == name), None)
