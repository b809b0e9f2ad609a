"""Taking the small arrays of a step apart, such as the pools of a chain.

On an accelerator, arrays of two shapes cannot share a kernel, and each joining of arrays is a
launch of its own. Once they are scalars, a step is arithmetic alone.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from ._jaxprs import (
    ELEMENTWISE,
    bind,
    called_jaxpr,
    has_loop,
    interpret,
    nested_equations,
    with_bodies,
)
from ._marks import label_of, marked
from ._platform import for_accelerator

_MOST_ENTRIES = 64
WHOLE = "kept whole"


class _Apart(NamedTuple):
    entries: np.ndarray  # of scalars


def _broadcast(
    x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def _reduction(combine: Callable[[Array, Array], Array]) -> Callable[..., np.ndarray]:
    def reduce(x: np.ndarray, axes: Sequence[int], **_: Any) -> np.ndarray:
        rows = np.moveaxis(x, axes, range(len(axes)))
        rows = rows.reshape(-1, 1, *rows.shape[len(axes) :])
        return functools.reduce(functools.partial(_of_each, combine), rows)[0, ...]

    return reduce


def _of_each(fn: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    arrays = tuple(np.broadcast_arrays(*arrays))
    found = np.empty(arrays[0].shape, object)
    for place in np.ndindex(found.shape):
        found[place] = fn(*(x[place] for x in arrays))
    return found


# What each operation does to arrays of objects. Its parameters come as keywords.
_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
    "reduce_and": _reduction(lax.bitwise_and),
    "reduce_max": _reduction(lax.max),
    "reduce_min": _reduction(lax.min),
    "reduce_or": _reduction(lax.bitwise_or),
    "reduce_sum": _reduction(lax.add),
}


def _entries(value: Any) -> np.ndarray:
    if isinstance(value, _Apart):
        return value.entries
    found = np.empty(np.size(value), object)
    for i, entry in enumerate(jnp.unstack(jnp.ravel(value)) if np.ndim(value) else [value]):
        found[i] = entry
    return found.reshape(np.shape(value))


def _whole(value: Any) -> Array:
    if not isinstance(value, _Apart):
        return value
    return jnp.stack(list(value.entries.flat)).reshape(value.entries.shape)


def _in_step(eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    name, avals = eqn.primitive.name, [x.aval for x in (*eqn.invars, *eqn.outvars)]
    if name != "custom_vmap_call" and (called := called_jaxpr(eqn)) is not None:
        return interpret(called, inputs, _in_step)
    small = all(0 < getattr(x, "size", 0) <= _MOST_ENTRIES for x in avals)
    if not (small and (name in ELEMENTWISE or name in _RULES) and any(x.ndim for x in avals)):  # pyright: ignore
        return bind(eqn, list(map(_whole, inputs)))
    arrays = map(_entries, inputs)
    if name in ELEMENTWISE:
        found = _of_each(lambda *xs: bind(eqn, xs)[0], *arrays)
    else:
        found = _RULES[name](*arrays, **eqn.params)
    results = found if eqn.primitive.multiple_results else [found]
    return [_Apart(x) if x.ndim else x[()] for x in results]


def kept_whole(array: Array) -> Array:
    """Marks a step whose arrays must not be taken apart, or the program would grow with them."""
    return marked(jnp.positive, WHOLE)(array) if for_accelerator() else array


def with_scalar_steps(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    """A rule for `interpret`. A step is the body of a `scan` that asks to be unrolled."""
    if not has_loop([eqn]) or WHOLE in map(label_of, nested_equations([eqn])):
        return bind(eqn, inputs)
    if (called := called_jaxpr(eqn)) is not None:
        return interpret(called, inputs, with_scalar_steps)
    rule = _in_step if eqn.params.get("unroll", 1) > 1 else with_scalar_steps
    return bind(
        with_bodies(eqn, lambda body, x: list(map(_whole, interpret(body, x, rule)))), inputs
    )
