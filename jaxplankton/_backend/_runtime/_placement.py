"""Decorators that set the device, and the settings that this package needs, for a user's call."""

import inspect
from collections.abc import Generator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.core
from jaxtyping import PyTree

from ..._core import standard_promotion
from .._jaxpr import concrete_value
from .._platform import default_device_for, has_accelerator
from ._compiler_options import CallableT
from ._sharding import call_without_sharding_types

_ClassT = TypeVar("_ClassT", bound=type)

# A user reaches these too, by indexing, printing or tabulating a result.
_PRIVATE_ENTRY_POINTS = ("__getitem__", "__repr__", "_text", "_table")


@contextmanager
def library_settings() -> Generator[None]:
    """A context, or a decorator, with standard promotion and the highest precision of products.

    By default a GPU rounds the factors of a product in float32 to TF32, which has 10 bits.
    """
    with jax.default_matmul_precision("highest"), standard_promotion():
        yield


def _device_context(arguments: PyTree) -> AbstractContextManager[object]:
    """A context with the default device for a user's call with these arguments."""
    if not has_accelerator() and jax.local_device_count() == 1 and jax.default_backend() == "cpu":
        return nullcontext()

    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.core.Tracer):
            if concrete_value(leaf) is None:  # The user's `jit` or `vmap` decides.
                return nullcontext()
        elif isinstance(leaf, jax.Array) and leaf.committed:
            # Computation follows committed data, so programs must be built for its device.
            device, *other_devices = leaf.devices()
            return nullcontext() if other_devices else jax.default_device(device)
    return default_device_for(large_batch=False)


def on_suitable_device(fn: CallableT) -> CallableT:
    """Decorate a public function, so that it runs on a suitable device, with `library_settings`.

    It runs on the CPU, apart from its large batches, unless the user has chosen a device: by
    `jax.default_device`, or by committing an argument to one.
    """

    def call_on_device(arguments: tuple[Any, dict[str, Any]]) -> Any:
        args, kwargs = arguments
        with _device_context(arguments):
            return fn(*args, **kwargs)

    @wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        with library_settings():
            # A constructor must get its own instance, and not a copy with other types.
            if fn.__name__ == "__init__":
                return call_on_device((args, kwargs))
            return call_without_sharding_types(call_on_device, (args, kwargs))

    return cast(CallableT, call)


def methods_on_suitable_device(cls: _ClassT) -> _ClassT:
    """Apply `on_suitable_device` to the public methods and properties of a result's class."""
    for name, attribute in list(vars(cls).items()):
        if name.startswith("_") and name not in _PRIVATE_ENTRY_POINTS:
            continue
        if isinstance(attribute, property) and attribute.fget is not None:
            setattr(cls, name, attribute.getter(on_suitable_device(attribute.fget)))
        elif inspect.isfunction(attribute):
            setattr(cls, name, on_suitable_device(attribute))
    return cls
