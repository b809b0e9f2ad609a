"""Running a model's constructor again, for other values of its fields.

Sweeps, fits and continuation change fields without constructing the model anew, since the values
may be traced and must not be checked. To see what the constructor would make of them, it is run on
a stand-in object, which records the fields that it reads and the values that it assigns.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import inspect
import types
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core import is_traced
from ._fields import as_field, declared_fields, is_numeric


def has_own_constructor(cls: type) -> bool:
    """Whether the class has a `__post_init__`, or an `__init__` that the user wrote."""
    return hasattr(cls, "__post_init__") or _has_own_init(cls)


def _has_own_init(cls: type) -> bool:
    owner = next(base for base in cls.__mro__ if "__init__" in vars(base))
    options = vars(owner).get("__dataclass_params__")
    is_generated = options is not None and options.init
    return owner is not object and not is_generated


class ConstructorCall(NamedTuple):
    """A call of a constructor, in a form that can be repeated with other values of the fields.

    Attributes:
        fields: The names of the arguments that became the fields of the same names.
        others: The other arguments by name, such as a size or a seed.
    """

    fields: tuple[str, ...]
    others: Mapping[str, Any]


def bind_arguments(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Name the arguments of a call of `cls`, with the defaults of those that it leaves out."""
    signature = inspect.signature(cls.__init__)
    bound = signature.bind_partial(None, *args, **kwargs)
    bound.apply_defaults()

    arguments = {}
    for name, value in list(bound.arguments.items())[1:]:
        if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD:
            arguments |= value
        else:
            arguments[name] = value
    return _with_generators_copied(arguments)


def _with_generators_copied(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Copy each generator of random numbers, which a constructor changes by drawing from it."""
    generators = np.random.Generator | np.random.RandomState
    return {
        name: copy.deepcopy(value) if isinstance(value, generators) else value
        for name, value in arguments.items()
    }


def describe_call(model: Any, arguments: Mapping[str, Any]) -> ConstructorCall:
    """Sort the arguments with which a model was made into its fields and the others.

    An argument that has the name of a field counts among the others if the constructor made
    something of another kind from it, as it does in replacing None by a computed default.
    """
    fields = {field.name for field in dataclasses.fields(model)}

    def is_field(name: str, given: Any) -> bool:
        if name not in fields:
            return False
        stored = getattr(model, name)
        if not _has_own_init(type(model)):
            return given is not None or stored is None
        kinds = (is_numeric, callable, lambda x: isinstance(x, type(given)))
        return any(is_kind(given) and is_kind(stored) for is_kind in kinds)

    names = tuple(name for name, given in arguments.items() if is_field(name, given))
    return ConstructorCall(names, {name: x for name, x in arguments.items() if name not in names})


def with_inherited_arguments(model: Any, call: ConstructorCall) -> ConstructorCall:
    """Add to a call the fields that its `**kwargs` can pass on to the constructor of a base."""
    parameters = inspect.signature(type(model).__init__).parameters.values()
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters):
        return call

    for field in declared_fields(model):
        if field.name not in (*call.fields, *call.others):
            extended = call._replace(fields=(*call.fields, field.name))
            with contextlib.suppress(TypeError):  # No base takes it, or it is passed already.
                rerun_constructor(model, extended, held=())
                call = extended
    return call._replace(fields=tuple(sorted(call.fields)))


class ConstructorRun(NamedTuple):
    """What a constructor did.

    Attributes:
        values: The value that it left in each field, as a model would hold it.
        computed: The fields that it assigned without having read them as arguments. One that is
            read first has only been converted or checked.
    """

    values: dict[str, Any]
    computed: frozenset[str]


def rerun_constructor(model: Any, call: ConstructorCall, held: Collection[str]) -> ConstructorRun:
    """Repeat a call with the model's present fields as its arguments.

    Whatever the constructor assigns to the fields `held`, it reads the model's values from them.
    """
    cls = type(model)
    fields = {field.name: field for field in dataclasses.fields(cls)}
    assigned = {}
    # An `__init__` of the user's reads its arguments as local variables.
    read = set(call.fields) if _has_own_init(cls) else set()

    def present_value(name: str) -> Any:
        value = getattr(model, name)
        is_count = fields[name].type in (int, "int") and isinstance(value, jax.Array)
        if is_count and not is_traced(value) and value.ndim == 0 and float(value).is_integer():
            return int(value)  # It may set a size.
        return value

    class StandIn:
        def __setattr__(self, name: str, value: Any) -> None:
            assigned[name] = value

        def __getattribute__(self, name: str) -> Any:
            if name == "__class__":
                return cls  # for `super`
            if name in held:
                return present_value(name)
            if name in assigned:
                return assigned[name]
            if name in call.others and name in fields:
                return call.others[name]
            if name in fields:
                read.add(name)
                return present_value(name)

            # Properties and methods are bound to the stand-in, so that they read from it.
            attribute = inspect.getattr_static(cls, name, None)
            if isinstance(attribute, property):
                return attribute.__get__(self)
            value = getattr(model, name)
            if getattr(value, "__self__", None) is model:
                return types.MethodType(getattr(cls, name), self)
            return value

    arguments = {name: present_value(name) for name in call.fields}
    arguments |= _with_generators_copied(call.others)
    if _has_own_init(cls):
        _call_by_name(cls.__init__, StandIn(), arguments)
    else:
        # What a dataclass declares and does not keep as a field is an `InitVar`.
        init_vars = [name for name in cls.__dataclass_fields__ if name in arguments.keys() - fields]
        cls.__post_init__(StandIn(), *(arguments[name] for name in init_vars))

    values = {name: _as_held(fields[name], x) for name, x in assigned.items() if name in fields}
    return ConstructorRun(values, frozenset(values.keys() - read))


def _call_by_name(init: Any, instance: Any, arguments: dict[str, Any]) -> None:
    """Call a constructor with the arguments that `bind_arguments` has named."""
    positional = []
    for name, parameter in list(inspect.signature(init).parameters.items())[1:]:
        if parameter.kind is parameter.VAR_POSITIONAL:
            positional += arguments.pop(name)
        elif parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            positional.append(arguments.pop(name))
    init(instance, *positional, **arguments)


def _as_held(field: dataclasses.Field, value: Any) -> Any:
    converter = field.metadata.get("converter")
    value = value if converter is None else converter(value)
    return value if field.metadata.get("static") else as_field(value)
