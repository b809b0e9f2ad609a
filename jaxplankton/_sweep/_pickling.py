"""Pickling a user's code for Dask workers, which need not be able to import it.

cloudpickle sends a class or a function by value only if it cannot be imported by name. Here all of
the user's own modules are sent by value, and equinox modules get a reduction of their own.
"""

import dataclasses
import functools
import io
import sys
import sysconfig
import types
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx

# What `dataclass` and equinox add to a class, and will add again on the worker.
_GENERATED_ATTRIBUTES = frozenset(
    {"__dict__", "__weakref__", "__match_args__", "__hash__", "_abc_impl"}
)
_GENERATED_PREFIXES = ("__dataclass", "__abstract")

_LIBRARY_FOLDERS = [
    Path(__file__).parents[1],
    *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")),
]
_packages_distributions = functools.cache(metadata.packages_distributions)


def pickle_with_user_code(fn: Callable[..., Any]) -> bytes:
    """Pickle `fn`, with all of the user's own code that it refers to.

    The result goes only to the user's own cluster, as every task of Dask does. It is never stored.
    """
    import cloudpickle

    registered: list[types.ModuleType] = []

    def register_by_value(module: str) -> None:
        already_by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        if module in sys.modules and module not in already_by_value and _is_sent_by_value(module):
            registered.append(sys.modules[module])
            cloudpickle.register_pickle_by_value(sys.modules[module])

    class UserCodePickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:  # pyright: ignore
            if isinstance(obj, type | types.FunctionType | types.ModuleType):
                module = obj.__name__ if isinstance(obj, types.ModuleType) else obj.__module__
                register_by_value(module)
                is_equinox_class = isinstance(obj, type) and issubclass(obj, eqx.Module)
                if is_equinox_class and _is_sent_by_value(module):
                    return _reduce_equinox_class(obj)
            return super().reducer_override(obj)

    stream = io.BytesIO()
    try:
        UserCodePickler(stream).dump(fn)
    finally:
        for module in registered:
            cloudpickle.unregister_pickle_by_value(module)
    return stream.getvalue()


def _is_sent_by_value(module: str) -> bool:
    """Whether a module is the user's: neither this library, nor Python's, nor an installed package.

    The main script counts as the user's, and so does a module that is not in `sys.modules`.
    """
    if module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    return file is not None and not (_is_in_library_folder(file) or _is_installed(module, file))


@functools.cache
def _is_in_library_folder(file: str) -> bool:
    path = Path(file)
    in_packages = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(in_packages) or any(map(path.is_relative_to, _LIBRARY_FOLDERS))


@functools.cache
def _is_installed(module: str, file: str) -> bool:
    """Whether an installer has put this file there, in whatever folder.

    An editable project's files are in no installer's record, and neither is a file that only shares
    its name with an installed one.
    """
    path = Path(file).resolve()
    package = module.partition(".")[0]
    return any(
        recorded.name == path.name and Path(str(recorded.locate())).resolve() == path
        for name in _packages_distributions().get(package, ())
        for distribution in metadata.distributions(name=name)
        if distribution.read_text("RECORD")
        for recorded in distribution.files or ()
    )


def _reduce_equinox_class(cls: Any) -> tuple[Any, ...]:
    """Return the reduction of a class, in the six-item form of pickle's `__reduce__`."""
    is_static = {x.name: bool(x.metadata.get("static")) for x in dataclasses.fields(cls)}
    attributes = {
        name: value
        for name, value in vars(cls).items()
        if not name.startswith(_GENERATED_PREFIXES) and name not in _GENERATED_ATTRIBUTES
    }
    has_own_init = "__init__" in attributes and not cls.__dataclass_params__.init
    arguments = (cls.__name__, cls.__bases__, cls.__module__, is_static, has_own_init)
    return _make_class_with_fields, arguments, attributes, None, None, _set_class_attributes


def _make_class_with_fields(
    name: str, bases: tuple[type, ...], module: str, is_static: dict[str, bool], has_own_init: bool
) -> type:
    """Make a class that has only its fields, and a placeholder for any `__init__` of the user's.

    Equinox reads those as the class is made, so unlike its other attributes they cannot be added
    afterwards.
    """
    namespace: dict[str, Any] = {
        field: eqx.field(static=static, default=None) for field, static in is_static.items()
    }
    namespace |= {"__annotations__": dict.fromkeys(is_static, Any), "__module__": module}
    if has_own_init:
        namespace["__init__"] = lambda self: None
    return types.new_class(name, bases, exec_body=lambda body: body.update(namespace))


def _set_class_attributes(cls: type, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(cls, name, value)
