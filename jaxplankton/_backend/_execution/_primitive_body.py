"""What the primitive of `call_as_primitive` holds: a function, and the `vmap`s around it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Int

from .._batching import call_on_accelerator, vmap_last_axis, vmap_on_accelerator
from .._platform import CPU_LANES

# A function from arrays to a sequence of arrays, with no pytrees.
FlatFunction = Callable[..., Sequence[Array]]
# For each argument, its batch axis, or None if the members share it.
BatchAxes = tuple[int | None, ...]

_SIMD_WIDTH = 4


def _tile_indices(num_members: int) -> Int[Array, "tiles lanes"]:
    """The members of each of a few equal tiles. The last member pads the end."""
    tiles = math.ceil(num_members / CPU_LANES)
    lanes = math.ceil(num_members / tiles)
    if lanes > 2:
        lanes += -lanes % _SIMD_WIDTH
    return jnp.minimum(jnp.arange(tiles * lanes), num_members - 1).reshape(tiles, lanes)


class PrimitiveBody(NamedTuple):
    """The function of one member, and a record of the `vmap`s that have been applied to it.

    An argument has a leading axis for each `vmap` that maps over it, the outermost first. A result
    has one for every `vmap`.

    Attributes:
        function: The function of one member.
        is_sequential: Whether a CPU takes a batch member by member, rather than in SIMD lanes.
        vmaps: The `in_axes` of each `vmap`, the innermost first. Each axis is 0 or None.
        batch_variant: An equal function that is quicker in a batch, and has no reverse mode.
        num_primals: If `function` is a JVP, how many of its arguments come before the tangents.
        transpose: If `function` is a JVP, its transpose: from the primals and the cotangents of the
            outputs to the cotangents of the inputs.
    """

    function: FlatFunction
    is_sequential: bool
    vmaps: tuple[BatchAxes, ...] = ()
    batch_variant: FlatFunction | None = None
    num_primals: int = 0
    transpose: FlatFunction | None = None

    def _vmap_levels(self, argument: int) -> list[int]:
        """The `vmap`s that map over this argument, numbered from the outermost."""
        outermost_first = enumerate(reversed(self.vmaps))
        return [level for level, axes in outermost_first if axes[argument] is not None]

    def _batch_shape(self, args: Sequence[Any]) -> tuple[int, ...]:
        """The size of each `vmap`, the outermost first."""
        sizes = {}
        for i, arg in enumerate(args):
            sizes.update(zip(self._vmap_levels(i), arg.shape, strict=False))
        return tuple(sizes[level] for level in range(len(self.vmaps)))

    def member_shapes(self, args: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
        """The shapes of these arguments without their batch axes."""
        return [
            jax.ShapeDtypeStruct(arg.shape[len(self._vmap_levels(i)) :], arg.dtype)
            for i, arg in enumerate(args)
        ]

    def abstract_eval(self, args: Sequence[Any]) -> list[jax.core.ShapedArray]:
        """The shapes and types of the results, with their batch axes."""
        results = jax.eval_shape(self.function, *self.member_shapes(args))
        batch_shape = self._batch_shape(args)
        return [jax.core.ShapedArray((*batch_shape, *x.shape), x.dtype) for x in results]

    def effects(self, args: Sequence[Any]) -> core.Effects:
        """The side effects of the function, such as the prints that a user has put in `rhs`."""
        return jax.make_jaxpr(self.function)(*self.member_shapes(args)).effects

    def evaluate(self, *args: Array, for_accelerator: bool = False) -> Sequence[Array]:
        """Evaluate all members. Nested `vmap`s are flattened into one batch.

        A CPU takes that a tile or a member at a time, and an accelerator all at once.
        """
        if not self.vmaps:
            call = partial(self.function, *args)
            return call_on_accelerator(call) if for_accelerator else call()

        batch_shape = self._batch_shape(args)
        num_members = math.prod(batch_shape)
        if not num_members:
            return [jnp.zeros(x.shape, x.dtype) for x in self.abstract_eval(args)]
        levels_by_arg = [self._vmap_levels(i) for i in range(len(args))]
        batched_args, shared_args = eqx.partition(list(args), list(map(bool, levels_by_arg)))

        def gather_args(members: Array) -> list[Array | None]:
            """The batched arguments of the members with these indices in the flattened batch."""
            index = jnp.unravel_index(members, batch_shape)
            return [
                None if arg is None else arg[tuple(index[level] for level in levels)]
                for arg, levels in zip(batched_args, levels_by_arg, strict=True)
            ]

        def call_member(fn: FlatFunction, member_args: list[Array | None]) -> Sequence[Array]:
            return fn(*eqx.combine(member_args, shared_args))

        call_in_batch = partial(call_member, self.batch_variant or self.function)

        def run_member(member: Array) -> Sequence[Array]:
            return call_member(self.function, gather_args(member))

        def run_tile(members: Array) -> Sequence[Array]:
            return vmap_last_axis(call_in_batch, gather_args(members), members.size)

        # With side effects, each member runs once and in its turn: lanes would add padding.
        is_sequential = self.effects(args) or (self.is_sequential and not for_accelerator)
        if is_sequential:
            results = lax.map(run_member, jnp.arange(num_members))
        elif for_accelerator:
            all_args = gather_args(jnp.arange(num_members))
            results = vmap_on_accelerator(call_in_batch, all_args, num_members)
        else:
            by_tile = lax.map(run_tile, _tile_indices(num_members))
            results = [lax.collapse(x, 0, 2)[:num_members] for x in by_tile]
        return [x.reshape(*batch_shape, *x.shape[1:]) for x in results]
