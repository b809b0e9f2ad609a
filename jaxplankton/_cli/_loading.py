"""Building a model and its history from the arguments MODEL, --preset, --set and --history."""

import dataclasses
import inspect
import sys
import types
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import models
from .._core import InputError, index_or_slice_of, parse_entry, require, unknown_name_error
from .._system import Model, System, containing_field, declared_fields, lower, named_history
from ._option_types import SpacedValues

BUILT_IN_MODELS: dict[str, type[Model]] = {name: getattr(models, name) for name in models.__all__}
_BOOLEANS = {"true": True, "false": False}


class ModelArgument(NamedTuple):
    """The parts of the argument MODEL, which is `Name`, `file.py:Name` or `file.py`.

    Attributes:
        path: The user's file, or None for a built-in model.
        name: The model's name, or "" for the only model that the file defines.
    """

    path: Path | None
    name: str


def split_model_argument(text: str) -> ModelArgument:
    if text.endswith(".py"):
        return ModelArgument(Path(text).expanduser(), "")
    path, _, name = text.rpartition(":")
    return ModelArgument(Path(path).expanduser() if path else None, name)


def load_model(arguments: Namespace) -> Model:
    """Find the model that is named, apply --preset and --set to it, and check that it is valid."""
    class_or_instance = _find_model(arguments.model)
    cls = class_or_instance if isinstance(class_or_instance, type) else type(class_or_instance)
    fields = {field.name: field for field in declared_fields(class_or_instance)}
    parsed = {name: _parse_value(name, text, fields) for name, text in arguments.set.items()}
    # A part of a field, such as K[0], can be set only once the model exists.
    whole_fields = {name: value for name, value in parsed.items() if containing_field(name) == name}
    entries = {name: value for name, value in parsed.items() if name not in whole_fields}

    if arguments.preset and not cls.presets:
        raise InputError(f"{cls.__name__} has no presets.")
    if arguments.preset:
        model = cls.preset(arguments.preset, **whole_fields)
    elif isinstance(class_or_instance, Model):
        model = class_or_instance.replace(**whole_fields)
    else:
        model = cls(**_with_required_values(cls, whole_fields, getattr(arguments, "vary", {})))
    if entries:
        model = model.replace(**entries)

    lower(model)  # only for its checks
    return model


def load_history(model: Model, given: Mapping[str, float], swept: Iterable[str] = ()) -> Any:
    """The history for --history, or None for the model's default.

    States that are not `given` take the model's default history if that is constant. A model
    without a default needs some state to be given, or to be among the `swept` names.
    """
    default = model.default_history()
    system = System(model)
    if default is None and not given and not set(swept) & set(system.states):
        example = " ".join(f"{state}=1" for state in system.arrangement.state_indices)
        raise InputError(f"The model has no default history. Give one, as in --history {example}")
    if not given:
        return None
    if default is None or callable(default):
        return dict(given)

    # A vector that is given whole replaces the default's entries of it.
    defaults = named_history(system, default)
    kept = {name: value for name, value in defaults.items() if parse_entry(name)[0] not in given}
    return {**kept, **given}


def given_options(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The named options that were set, so that the library's defaults hold for the rest."""
    options = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in options.items() if value is not None}


def check_state(model: Model, state: str | None, *other_names: str) -> None:
    """Refuse a --state that is neither a state nor one of the other names, before any long work."""
    if state is not None:
        index_or_slice_of(state, (*System(model).states, *other_names))


def _find_model(text: str) -> type[Model] | Model:
    """The class or instance that the argument MODEL names. Built-in names may have any case."""
    path, name = split_model_argument(text)
    if path is None:
        by_lower_case = {known.lower(): cls for known, cls in BUILT_IN_MODELS.items()}
        if name.lower() not in by_lower_case:
            error = unknown_name_error("model", name, BUILT_IN_MODELS)
            raise InputError(f"{error} Or give file.py:Class.")
        return by_lower_case[name.lower()]

    module = _import_file(path)
    candidates = {key: item for key, item in vars(module).items() if _is_model(item)}
    if not candidates:
        raise InputError(f"{path} holds no subclass of jpk.Model.")
    if name:
        if name not in candidates:
            raise unknown_name_error(f"model in {path}", name, candidates)
        return candidates[name]

    defined_in_file = {
        item
        for item in candidates.values()
        if isinstance(item, type) and item.__module__ == module.__name__
    }
    if len(defined_in_file) != 1:
        raise InputError(f"Name one model, as in {path}:Class. It holds {', '.join(candidates)}.")
    return defined_in_file.pop()


def _import_file(path: Path) -> types.ModuleType:
    """Run a user's file as a module, which may import others from its own folder."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    # A file called random.py must not stand in for the module of that name.
    module = types.ModuleType(f"_jaxplankton_model_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.resolve().parent))
    exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    return module


def _is_model(item: Any) -> bool:
    is_subclass = isinstance(item, type) and issubclass(item, Model) and item is not Model
    return is_subclass or isinstance(item, Model)


def _parse_value(name: str, text: str, fields: Mapping[str, dataclasses.Field]) -> Any:
    """Convert the text of one --set by the annotation of its field, which may be a string.

    Text that is no number is kept if the field allows text, or if the name is not a field's.
    """
    annotation = fields[name].type if name in fields else None
    if annotation in (str, "str"):
        return text
    if annotation in (int, "int") and fields[name].metadata.get("static"):
        require(text.isdecimal(), f"{name} must be a whole number, not {text!r}.")
        return int(text)
    if annotation in (bool, "bool"):
        if text.lower() not in _BOOLEANS:
            raise InputError(f"{name} must be true or false, not {text!r}.")
        return _BOOLEANS[text.lower()]
    try:
        return float(text)
    except ValueError:
        if annotation is not None and "str" not in str(annotation):
            raise InputError(f"{name} must be a number, not {text!r}.") from None
        return text


def _with_required_values(
    cls: type[Model], values: Mapping[str, Any], varied: Mapping[str, Any]
) -> dict[str, Any]:
    """Complete the constructor's arguments for the parameters that have no default.

    One that is given by --vary starts in the middle of its range, or of the first two values of
    its list. Any other must be among the `values`.
    """
    _, *parameters = inspect.signature(cls.__init__).parameters.values()
    named = [x for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    required = [x.name for x in named if x.default is x.empty and x.name not in values]
    if missing := [name for name in required if name not in varied]:
        raise InputError(f"{cls.__name__} needs --set {' '.join(f'{x}=...' for x in missing)}")

    def starting_value(axis: Any) -> float:
        ends = (axis.low, axis.high) if isinstance(axis, SpacedValues) else axis[:2]
        return float(np.mean(ends))

    return {**values, **{name: starting_value(varied[name]) for name in required}}
