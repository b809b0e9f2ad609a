"""Calling the user's functions on a state that is held as one array for each component."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend import mended
from .._core import Scalar
from .._model import Quantity

Components = tuple[Scalar, ...]
# What one delay hands to `rhs`: a state, or the number or numbers that `of` returned.
Delayed = Components | Scalar


class _Unstacked(tuple):
    """A state held as one array per component, which refuses to be treated as a vector.

    Separate components compile to far faster loops than one small array does. A plain tuple would
    answer `2 * y` by repeating itself.
    """

    def _refuse(self, other: object) -> NoReturn:
        raise TypeError("array arithmetic on separate components")

    __add__ = __radd__ = __mul__ = __rmul__ = __eq__ = __ne__ = _refuse  # pyright: ignore
    __lt__ = __le__ = __gt__ = __ge__ = _refuse  # pyright: ignore

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return _Unstacked(item) if isinstance(index, slice) else item


def call_on_components(fn: Callable[..., Any], *states: Delayed) -> Any:
    """Give `fn` separate components if it can take them, and vectors if it needs those."""
    try:
        return fn(*(_Unstacked(x) if isinstance(x, tuple) else x for x in states))
    except (TypeError, AttributeError):
        pass
    return fn(*(jnp.stack(x) if isinstance(x, tuple) else x for x in states))


def as_components(value: Any, dtype: np.dtype) -> Delayed:
    if isinstance(value, tuple | list) or jnp.ndim(value) > 0:
        return tuple(jnp.asarray(item, dtype) for item in value)
    return jnp.asarray(value, dtype)


def quantity(of: Quantity | None, y: Components) -> Delayed:
    """What a delay with this `of` carries when the state is `y`."""
    return y if of is None else mended(lambda: as_components(call_on_components(of, y), y[0].dtype))


def as_vector(delayed: Delayed) -> Float[Array, " quantities"]:
    return jnp.stack(delayed) if isinstance(delayed, tuple) else delayed[None]
