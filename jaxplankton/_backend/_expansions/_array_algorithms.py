"""Operations on arrays that XLA leaves to a library or to its runtime, written in plain JAX.

Each function takes the inputs and the parameters of the primitive that it replaces.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .._jaxpr import bind

_MAX_UNROLLED_CUMULATIVE = 16


def cumulative(
    combine: Callable[[Array, Array], Array], x: Array, axis: int, reverse: bool
) -> Array:
    """A cumulative sum, product, minimum or maximum, taken one row after another."""
    rows = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    if len(rows) <= 1:
        return x

    if len(rows) <= _MAX_UNROLLED_CUMULATIVE:
        totals = [rows[0]]
        for row in rows[1:]:
            totals.append(combine(totals[-1], row))
        totals = jnp.stack(totals)
    else:

        def step(total: Array, row: Array) -> tuple[Array, Array]:
            total = combine(total, row)
            return total, total

        _, later_totals = lax.scan(step, rows[0], rows[1:])
        totals = jnp.concatenate([rows[:1], later_totals])

    totals = jnp.moveaxis(totals, 0, axis)
    return jnp.flip(totals, axis) if reverse else totals


def enumeration_sort(*arrays: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Sort by the first `num_keys` arrays. An entry's rank is the number of those that precede it.

    That takes n^2 comparisons, but no branches. The sort is stable, and puts NaN last.
    """
    rows = [jnp.moveaxis(x, dimension, -1) for x in arrays]
    index = jnp.arange(rows[0].shape[-1])
    # Entry [i, j] says whether j precedes i. Each key, from the last, leaves its ties as they were.
    precedes = index < index[:, None]
    for key in reversed(rows[:num_keys]):
        key_i = key[..., :, None]
        key_j = key[..., None, :]
        is_less = (key_j < key_i) | ((key_i != key_i) & (key_j == key_j))
        is_tied = (key_j == key_i) | ((key_i != key_i) & (key_j != key_j))
        precedes = is_less | (is_tied & precedes)

    ranks = precedes.sum(-1)
    order = jnp.argmax(ranks[..., None, :] == index[:, None], -1)
    return [jnp.moveaxis(jnp.take_along_axis(x, order, -1), -1, dimension) for x in rows]


def top_k(x: Array, *, k: int, axis: int = -1, **_: Any) -> list[Array]:
    """The `k` largest entries and their positions. Of equal entries the earliest comes first."""
    axis %= x.ndim
    positions = lax.broadcasted_iota(jnp.int32, x.shape, axis)
    # A stable sort of the reversed array, itself reversed, leaves the ties in their order.
    ascending = enumeration_sort(
        jnp.flip(x, axis), jnp.flip(positions, axis), dimension=axis, num_keys=1
    )
    return [lax.slice_in_dim(jnp.flip(array, axis), 0, k, axis=axis) for array in ascending]


def product_as_sum(
    left: Array, right: Array, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> Array:
    """A `dot_general`, as the sum of its elementwise products."""
    (left_contracted, right_contracted), (left_batch, right_batch) = dimension_numbers
    dtype = preferred_element_type or jnp.result_type(left, right)
    num_common = len(left_contracted) + len(left_batch)
    left = jnp.moveaxis(left, (*left_contracted, *left_batch), range(num_common))
    right = jnp.moveaxis(right, (*right_contracted, *right_batch), range(num_common))

    # The terms have the contracted axes, the batch axes, the left's others, and the right's others.
    left_factors = left.reshape(left.shape + (1,) * (right.ndim - num_common))
    right_factors = jnp.expand_dims(right, range(num_common, left.ndim))
    terms = left_factors.astype(dtype) * right_factors.astype(dtype)
    return terms.sum(tuple(range(len(left_contracted)))).astype(dtype)


def direct_convolution(
    signal: Array,
    kernel: Array,
    *,
    dimension_numbers: lax.ConvDimensionNumbers,
    padding: tuple[tuple[int, int]],
    window_strides: tuple[int],
    lhs_dilation: tuple[int],
    rhs_dilation: tuple[int],
    feature_group_count: int,
    preferred_element_type: Any,
    **_: Any,
) -> Array:
    """A convolution along one axis, as a sum of shifted signals, each times a tap of the kernel."""
    dtype = preferred_element_type or signal.dtype
    signal = signal.transpose(dimension_numbers.lhs_spec).astype(dtype)  # batch, input, position
    kernel = kernel.transpose(dimension_numbers.rhs_spec).astype(dtype)  # output, input, tap
    outputs, inputs_per_group, taps = kernel.shape
    ((low, high),) = padding
    (stride,) = window_strides
    (tap_spacing,) = rhs_dilation

    unpadded = (0, 0, 0)
    signal_padding = (unpadded, unpadded, (low, high, lhs_dilation[0] - 1))
    padded = lax.pad(signal, jnp.zeros((), dtype), signal_padding)
    span = padded.shape[-1] - (taps - 1) * tap_spacing
    # Both get the axes: group, output within the group, input within the group.
    padded = padded.reshape(len(signal), feature_group_count, 1, inputs_per_group, -1)
    kernel = kernel.reshape(feature_group_count, -1, inputs_per_group, taps)

    def term(tap: int) -> Array:
        start = tap * tap_spacing
        return padded[..., start : start + span : stride] * kernel[..., tap, None]

    total = functools.reduce(lax.add, map(term, range(taps))).sum(-2).astype(dtype)
    return jnp.moveaxis(total.reshape(len(signal), outputs, -1), (0, 1, 2), dimension_numbers[2])


def scatter_in_turn(eqn: core.JaxprEqn, operand: Array, indices: Array, updates: Array) -> Array:
    """A scatter as a loop of scatters of one window, which XLA turns into updates of slices."""
    numbers = eqn.params["dimension_numbers"]
    window_axes = numbers.update_window_dims
    last_axes = range(updates.ndim - len(window_axes), updates.ndim)
    updates = jnp.moveaxis(updates, window_axes, last_axes)
    count = math.prod(indices.shape[:-1])
    windows = updates.reshape(count, *updates.shape[indices.ndim - 1 :])

    of_one_window = numbers._replace(update_window_dims=tuple(range(len(window_axes))))
    single = eqn.replace(params=eqn.params | {"dimension_numbers": of_one_window})

    def update(array: Array, index_and_window: tuple[Array, Array]) -> tuple[Array, None]:
        return bind(single, [array, *index_and_window])[0], None

    return lax.scan(update, operand, (indices.reshape(count, indices.shape[-1]), windows))[0]
