"""Taking several steps in one launch of an accelerator.

XLA joins unrolled steps into one kernel unless they must wait for each other's writes. So within a
block, a row that is written to a ring is held back, and a read picks from the rows held back. All
are written together at the block's end.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, Int, PyTree

from .._core import Tree
from ._batching import ONCE_A_BLOCK
from ._jaxprs import (
    bind,
    called_jaxpr,
    evaluate,
    given_to,
    has_loop,
    interpret,
    is_whole_row,
    parts_of_loop,
    pruned,
    replay,
    variables,
    with_bodies,
)
from ._lanes import FEW_ENTRIES, ROWS_BY_LANE
from ._marks import label_of
from ._streamline import operations_in, simplified
from ._tracing import assumption

# In a block. Beyond this XLA splits the kernel anyway, and takes minutes to compile it.
_MOST_OPERATIONS = 3000


def _entries(row: Array) -> list[Array]:
    """Those of a short row, each with its lanes. Arrays of two shapes cannot share a kernel."""
    count = math.prod(row.shape[:-1])
    return list(row.reshape(count, -1)) if row.ndim > 1 and count <= FEW_ENTRIES else [row]


class _Ring(NamedTuple):
    """An array, and the writes that it is still owed, oldest first."""

    stored: Array
    rows: tuple[Int[Array, ""], ...] = ()
    values: tuple[list[Array], ...] = ()

    def within(self, row: Array) -> Array:
        return jnp.clip(row, 0, len(self.stored) - 1).astype(jnp.int32)

    def with_row(self, row: Array, value: Array) -> _Ring:
        return _Ring(self.stored, (*self.rows, self.within(row)), (*self.values, _entries(value)))

    def updated(self, found: Array, row: Array) -> Array:
        """What was `found` in the stored array at this row, as it is now."""
        entries = _entries(found)
        for written, value in zip(self.rows, self.values, strict=True):
            entries = list(map(partial(jnp.where, self.within(row) == written), value, entries))
        return jnp.stack(entries).reshape(found.shape)

    def settled(self) -> Array:
        rows, order = jnp.stack(self.rows), np.arange(len(self.rows), dtype=np.int32)
        # Of two writes to a row, the earlier one is sent beyond the end.
        outdated = jnp.zeros(rows.shape, bool)
        for later, row in enumerate(self.rows):
            outdated |= (rows == row) & (order < later)
        places = self.stored.at[jnp.where(outdated, len(self.stored) + order, rows)]
        promises: Any = {"unique_indices": True, "wrap_negative_indices": False}
        values = jnp.stack(jax.tree.leaves(self.values)).reshape(-1, *self.stored.shape[1:])
        return places.set(values, mode="drop", **promises)


def _settled(values: Sequence[Any]) -> list[Array]:
    return [x.settled() if isinstance(x, _Ring) else x for x in values]


class _Block:
    """A rule for `interpret`, for the steps of one block."""

    def __init__(self) -> None:
        self._first: dict[int, list[Array]] = {}

    def __call__(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, label, first = eqn.primitive.name, label_of(eqn), inputs[0] if inputs else None
        if label == ONCE_A_BLOCK:
            return self._first.setdefault(id(eqn), bind(eqn, inputs))
        if name == "dynamic_update_slice" and is_whole_row(eqn):
            ring = first if isinstance(first, _Ring) else _Ring(inputs[0])
            return [ring.with_row(inputs[2], *_settled(inputs[1:2]))]
        reads = label == ROWS_BY_LANE or (name == "dynamic_slice" and is_whole_row(eqn))
        if reads and isinstance(first, _Ring):
            return [first.updated(bind(eqn, [first.stored, *inputs[1:]])[0], inputs[1])]
        if (called := called_jaxpr(eqn)) is not None:
            return interpret(called, inputs, self)
        return _with_blocks(eqn, _settled(inputs))


def _with_scalars_first(fn: Callable[..., Tree], *args: PyTree) -> Tree:
    """`fn(*args)`, with the scalars that its arrays need worked out first, as a vector of each
    type. Alone, each would be a launch, and one of the few arguments that a kernel may have."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    closed, leaves = pruned(closed, keep_inputs=True)[0], jax.tree.leaves(args)
    jaxpr, values = closed.jaxpr, given_to(closed, leaves)
    early, late = set(values), []
    for eqn in jaxpr.eqns:
        read, small = variables(eqn.invars), all(_size(x) <= FEW_ENTRIES for x in eqn.outvars)
        if (small and early.issuperset(read)) or label_of(eqn) == ONCE_A_BLOCK:
            early.update(eqn.outvars)
        else:
            late.append(eqn)
    read = variables([*(x for eqn in late for x in eqn.invars), *jaxpr.outvars])
    needed = [x for x in read if x in early]
    # A question to all members needs some late equations too. XLA merges the two copies.
    first = core.ClosedJaxpr(jaxpr.replace(outvars=needed), closed.consts)
    found = interpret(pruned(first, keep_inputs=True)[0], leaves, bind)
    values.update(zip(needed, found, strict=True))
    by_type = defaultdict(list)
    for x in needed if len(late) > len(jaxpr.eqns) / 4 else ():  # or else there are no lanes
        if _size(x) == 1:
            dtype = jax.typeof(values[x]).dtype
            by_type[np.dtype(np.int32) if dtype == np.bool_ else dtype].append(x)
    for dtype, some in by_type.items():
        vector = jnp.stack([jnp.asarray(values[x], dtype).reshape(()) for x in some])
        for x, value in zip(some, lax.optimization_barrier(vector), strict=True):
            values[x] = value.astype(x.aval.dtype).reshape(x.aval.shape)
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(late, values, jaxpr.outvars))


def _size(variable: Any) -> int:
    return variable.aval.size


def _in_blocks(scan: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    constants, start, rows = parts_of_loop(scan, inputs)
    body = simplified(scan.params["jaxpr"], len(constants), bind, keep=(ONCE_A_BLOCK, ROWS_BY_LANE))
    most, work = scan.params["unroll"], operations_in(body)
    size = max(
        n for n in range(1, most + 1) if most % n == 0 and (n - 1) * work <= _MOST_OPERATIONS
    )
    count, blocks = len(start), scan.params["length"] // size

    def block(carry: list[Any], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        rule, kept = _Block(), []
        for step in range(size):
            given = [*constants, *carry, *(x[step] for x in rows)]
            found = interpret(body, given, rule)
            carry, kept = found[:count], [*kept, _settled(found[count:])]
        # Without the barrier, XLA would repeat the steps inside each write.
        results = [x.values if isinstance(x, _Ring) else x for x in carry]
        results, kept = lax.optimization_barrier((results, kept))
        pairs = zip(carry, results, strict=True)
        carry = [x._replace(values=new) if isinstance(x, _Ring) else new for x, new in pairs]
        # One array for all that is kept of one shape, since each takes a launch to store.
        return _settled(carry), [jnp.array([[x[i] for i in some] for x in kept]) for some in alike]

    kinds = [(x.shape, x.dtype) for x in body.out_avals[count:]]
    alike = [[i for i, x in enumerate(kinds) if x == kind] for kind in dict.fromkeys(kinds)]
    rows = [x.reshape(blocks, size, *x.shape[1:]) for x in rows]
    last, kept = lax.scan(partial(_with_scalars_first, block), list(start), rows, length=blocks)
    pairs = zip(alike, kept, strict=True)
    found = {i: lax.collapse(x, 0, 2)[:, n] for some, x in pairs for n, i in enumerate(some)}
    return [*last, *(found[i] for i in range(len(kinds)))]


def _with_blocks(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    if not has_loop([eqn]):
        return bind(eqn, inputs)
    if (called := called_jaxpr(eqn)) is not None:
        return interpret(called, inputs, _with_blocks)
    if eqn.primitive.name == "scan" and not eqn.params["reverse"]:
        size = eqn.params["unroll"]
        if size > 1 and eqn.params["length"] % size == 0:
            return _in_blocks(eqn, inputs)
    return bind(with_bodies(eqn, lambda body, args: interpret(body, args, _with_blocks)), inputs)


@assumption("an accelerator takes several launches for each step")
def _can_block() -> bool:
    def loop(ring: Array) -> Array:
        def step(ring: Array, row: Array) -> tuple[Array, None]:
            return lax.dynamic_update_index_in_dim(ring, ring[row] + 1, row + 1, 0), None

        return lax.scan(step, ring, jnp.arange(2), unroll=2)[0]

    lowered = jax.jit(lambda x: replay(lambda: loop(x), _with_blocks)).lower(np.zeros(3))
    return "scatter" in lowered.as_text()


def in_blocks(fn: Callable[[], Tree]) -> Tree:
    """`fn()`, where each `scan` that asks to be unrolled takes that many steps as one block."""
    return replay(fn, _with_blocks) if _can_block() else fn()
