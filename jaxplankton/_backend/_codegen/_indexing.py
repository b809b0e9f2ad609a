"""Each operation on arrays, as the entry of its result at an index.

An index may be known or be a variable of the kernel, so one rule serves both an unrolled array and
a loop. Every index that a rule reads or writes is within its array, whatever the data.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from ._arrays import AbstractArray, EntryAt, indices, places, raveled
from ._formulas import ENTRYWISE, applied, converted
from ._program import Operation, Shape, Untranslatable, is_long
from ._statements import BOOL, Index, Operand, Position, Statements, as_operand, literal

# Takes the statements, the operation and its inputs. One with several results returns a list.
_Rule = Callable[..., Any]
_Totals = tuple[Operand, ...]


def _replaced(index: Index, axis: int, *positions: Position) -> Index:
    return *index[:axis], *positions, *index[axis + 1 :]


def _inserted(index: Index, axes: Sequence[int], positions: Sequence[Position]) -> Index:
    """The index in which the `positions` stand at these axes, and `index` fills the others."""
    given = dict(zip(axes, positions, strict=True))
    others = iter(index)
    return tuple(given[i] if i in given else next(others) for i in range(len(index) + len(given)))


def _spread(x: AbstractArray, index: Index) -> Operand:
    """The entry of an array that is a scalar, or whose axes of length one are broadcast."""
    return x.at(tuple(0 if n == 1 else i for i, n in zip(index, x.shape, strict=False)))


def _entrywise(code: Statements, op: Operation, *inputs: AbstractArray) -> EntryAt:
    def entry(index: Index) -> Operand:
        operands = (_spread(x, index) for x in inputs)
        return applied(code, op.name, op.outputs[0].dtype, *operands, **op.params)

    return entry


def _broadcast(code: Statements, op: Operation, x: AbstractArray) -> EntryAt:
    return lambda index: _spread(x, tuple(index[i] for i in op.params["broadcast_dimensions"]))


def _iota(code: Statements, op: Operation) -> EntryAt:
    axis = op.params["dimension"]
    return lambda index: converted(code, as_operand(index[axis]), op.outputs[0].dtype)


def _empty(code: Statements, op: Operation) -> EntryAt:
    return lambda _: literal(0, op.outputs[0].dtype)


def _reshape(code: Statements, op: Operation, x: AbstractArray) -> EntryAt:
    order = op.params.get("dimensions") if op.name == "reshape" else None
    axes = [axis for axis in order or range(len(x.shape)) if x.shape[axis] != 1]
    old = [x.shape[axis] for axis in axes]
    shape = op.outputs[0].shape

    def entry(index: Index) -> Operand:
        positions = [i for i, n in zip(index, shape, strict=True) if n != 1]
        if old != [n for n in shape if n != 1]:
            rest = raveled(code, index, shape)
            positions = []
            for axis in range(len(old)):
                position, rest = code.divided(rest, math.prod(old[axis + 1 :]))
                positions.append(position)
        return x.at(_inserted((0,) * (len(x.shape) - len(axes)), axes, positions))

    return entry


def _transpose(code: Statements, op: Operation, x: AbstractArray) -> EntryAt:
    return lambda index: x.at(_inserted((), op.params["permutation"], index))


def _reverse(code: Statements, op: Operation, x: AbstractArray) -> EntryAt:
    def mirrored(axis: int, position: Position) -> Position:
        if axis not in op.params["dimensions"]:
            return position
        return code.linear(x.shape[axis] - 1, (position, -1))

    return lambda index: x.at(tuple(map(mirrored, range(len(index)), index)))


def _tile(code: Statements, op: Operation, x: AbstractArray) -> EntryAt:
    return lambda index: x.at(
        tuple(code.divided(i, n)[1] for i, n in zip(index, x.shape, strict=True))
    )


def _slice(code: Statements, op: Operation, x: AbstractArray) -> EntryAt:
    starts = op.params["start_indices"]
    strides = op.params["strides"] or [1] * len(starts)

    def entry(index: Index) -> Operand:
        each = zip(starts, index, strides, strict=True)
        return x.at(tuple(code.linear(int(start), (i, int(stride))) for start, i, stride in each))

    return entry


def _split(code: Statements, op: Operation, x: AbstractArray) -> list[EntryAt]:
    axis = op.params["axis"]

    def entry(start: int, index: Index) -> Operand:
        return x.at(_replaced(index, axis, code.linear(start, (index[axis], 1))))

    return [partial(entry, int(start)) for start in np.cumsum([0, *op.params["sizes"][:-1]])]


def _unstack(code: Statements, op: Operation, x: AbstractArray) -> list[EntryAt]:
    def entry(row: int, index: Index) -> Operand:
        return x.at(_inserted(index, [op.params["axis"]], [row]))

    return [partial(entry, row) for row in range(len(op.outputs))]


def _join(code: Statements, op: Operation, *pieces: AbstractArray) -> EntryAt:
    """`concatenate` and `stack`."""
    is_stack = op.name == "stack"
    axis = op.params["axis" if is_stack else "dimension"]
    lengths = [1 if is_stack else x.shape[axis] for x in pieces]
    starts = np.cumsum([0, *lengths[:-1]]).tolist()

    def entry(index: Index) -> Operand:
        position = index[axis]
        result = None
        for piece, start, length in zip(pieces, starts, lengths, strict=True):
            if not length or (isinstance(position, int) and not 0 <= position - start < length):
                continue
            own = code.linear(-start, (position, 1))
            within = [] if is_stack else [code.clamped(own, length - 1)]
            found = piece.at(_replaced(index, axis, *within))
            result = code.select(code.is_within(own, length - 1), found, result or found)
        assert result is not None
        return result

    return entry


def _pad(code: Statements, op: Operation, x: AbstractArray, filling: AbstractArray) -> EntryAt:
    def entry(index: Index) -> Operand:
        if not math.prod(x.shape):
            return filling.at(())
        source = []
        conditions = []
        for i, n, (low, _, gaps) in zip(index, x.shape, op.params["padding_config"], strict=True):
            shifted = code.linear(-int(low), (i, 1))
            last = (n - 1) * (int(gaps) + 1)
            position, rest = code.divided(code.clamped(shifted, last), int(gaps) + 1)
            source.append(position)
            conditions += [code.is_within(shifted, last), code.is_at(rest, 0)]
        return code.select(code.all_of(conditions), x.at(tuple(source)), filling.at(()))

    return entry


def _window(
    code: Statements,
    shape: Shape,
    sizes: Sequence[int],
    starts: dict[int, Position],
    offsets: Index,
) -> tuple[Index, Operand]:
    """The index at these offsets into a window, which is moved to lie within an array of this
    shape; and whether it lay there. Along an axis without a start, it starts at zero."""
    index = list(offsets)
    conditions = []
    for axis, start in starts.items():
        last = shape[axis] - int(sizes[axis])
        index[axis] = code.linear(0, (code.clamped(start, last), 1), (offsets[axis], 1))
        conditions.append(code.is_within(start, last))
    return tuple(index), code.all_of(conditions)


def _dynamic_slice(
    code: Statements, op: Operation, x: AbstractArray, *starts: AbstractArray
) -> EntryAt:
    corner: dict[int, Position] = {axis: start.at(()) for axis, start in enumerate(starts)}
    return lambda index: x.at(_window(code, x.shape, op.params["slice_sizes"], corner, index)[0])


def _indexed_window(
    code: Statements,
    shape: Shape,
    sizes: Sequence[int],
    starts: AbstractArray,
    index: Index,
    axes: tuple[Sequence[int], ...],
) -> tuple[Index, Operand]:
    """`_window`, for an index into the result of a gather or the updates of a scatter.

    `axes` are the dimension numbers, which the two list in the same order.
    """
    of_window, collapsed, of_starts, batching, batching_in_starts = axes
    batch = tuple(i for axis, i in enumerate(index) if axis not in of_window)
    corner: dict[int, Position] = {x: starts.at((*batch, i)) for i, x in enumerate(of_starts)}
    absent = [*[0] * len(collapsed), *(batch[axis] for axis in batching_in_starts)]
    offsets = _inserted(tuple(index[axis] for axis in of_window), [*collapsed, *batching], absent)
    return _window(code, shape, sizes, corner, offsets)


def _gather(code: Statements, op: Operation, x: AbstractArray, starts: AbstractArray) -> EntryAt:
    sizes = op.params["slice_sizes"]
    axes = tuple(op.params["dimension_numbers"])

    def entry(index: Index) -> Operand:
        source, is_inside = _indexed_window(code, x.shape, sizes, starts, index, axes)
        if op.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(source)
        return code.select(is_inside, x.at(source), literal(op.params["fill_value"], x.dtype))

    return entry


def updates_of(
    code: Statements, op: Operation, *inputs: AbstractArray
) -> Iterator[tuple[Index, Operand, Operand]]:
    """For an update of a slice or a scatter, given its inputs after the first: each index that is
    written, the update there, and whether it counts."""
    shape = op.inputs[0].shape
    always = literal(True, BOOL)
    if not op.name.startswith("scatter"):
        update, *starts = inputs
        corner: dict[int, Position] = {axis: start.at(()) for axis, start in enumerate(starts)}
        for index in indices(code, update.shape):
            yield _window(code, shape, update.shape, corner, index)[0], update.at(index), always
        return
    starts, update = inputs
    axes = tuple(op.params["dimension_numbers"])
    of_window, collapsed, _, batching, _ = axes
    absent = [*collapsed, *batching]
    sizes: Any = _inserted(tuple(update.shape[i] for i in of_window), absent, [1] * len(absent))
    clips = op.params["mode"] == lax.GatherScatterMode.CLIP
    for index in indices(code, update.shape):
        target, is_inside = _indexed_window(code, shape, sizes, starts, index, axes)
        yield target, update.at(index), always if clips else is_inside


def _folded(
    code: Statements,
    shape: Shape,
    empty: _Totals,
    term: Callable[[Index], _Totals],
    combine: Callable[[_Totals, _Totals], _Totals],
) -> _Totals:
    """Combine the terms at all indices of this shape, in order."""
    if not is_long(shape):
        terms = map(term, places(shape))
        totals = next(terms, empty)
        for following in terms:
            totals = combine(totals, following)
        return totals
    variables = [code.variable(x.dtype, x.text) for x in empty]
    for index in indices(code, shape):
        before = tuple(code.variable(x.dtype, x.text) for x in variables)
        for variable, total in zip(variables, combine(before, term(index)), strict=True):
            code.add(f"{variable.text} = {total.text};")
    return tuple(variables)


def _identity(name: str, dtype: np.dtype) -> Operand:
    """The operand that leaves any other as it is."""
    if dtype == BOOL:
        return literal(name in ("and", "min", "mul"), dtype)
    if name in ("min", "max"):
        low, high = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return literal(high if name == "min" else low, dtype)
    return literal(~dtype.type(0) if name == "and" else int(name == "mul"), dtype)


def _total(code: Statements, name: str, dtype: np.dtype, shape: Shape, term: EntryAt) -> Operand:
    def combine(a: _Totals, b: _Totals) -> _Totals:
        return (applied(code, name, dtype, *a, *b),)

    return _folded(code, shape, (_identity(name, dtype),), lambda i: (term(i),), combine)[0]


def _reduce(name: str, code: Statements, op: Operation, x: AbstractArray) -> EntryAt:
    axes = op.params["axes"]
    shape = tuple(x.shape[axis] for axis in axes)
    return lambda kept: _total(code, name, x.dtype, shape, lambda i: x.at(_inserted(kept, axes, i)))


def _arg_extreme(name: str, code: Statements, op: Operation, x: AbstractArray) -> EntryAt:
    """The first place of the extreme, or of a NaN."""
    (axis,) = op.params["axes"]
    compare = "<" if name == "min" else ">"

    def combine(best: _Totals, other: _Totals) -> _Totals:
        formula = f"({{1}} {compare} {{0}}) | (({{1}} != {{1}}) & ({{0}} == {{0}}))"
        wins = code.computed(BOOL, formula, best[0], other[0])
        return tuple(code.select(wins, new, old) for old, new in zip(best, other, strict=True))

    def entry(kept: Index) -> Operand:
        def term(index: Index) -> _Totals:
            return x.at(_inserted(kept, [axis], index)), as_operand(index[0])

        empty = _identity(name, x.dtype), as_operand(0)
        _, place = _folded(code, (x.shape[axis],), empty, term, combine)
        return converted(code, place, op.outputs[0].dtype)

    return entry


def _dot(code: Statements, op: Operation, left: AbstractArray, right: AbstractArray) -> EntryAt:
    """Always in the full precision of the result."""
    (summed_left, summed_right), (batch_left, batch_right) = op.params["dimension_numbers"]
    dtype = op.outputs[0].dtype
    multiply, add = ("and", "or") if dtype == BOOL else ("mul", "add")
    left_ends = len(left.shape) - len(summed_left)

    def entry(index: Index) -> Operand:
        batch = index[: len(batch_left)]

        def term(summed: Index) -> Operand:
            own = index[len(batch) : left_ends]
            a = left.at(_inserted(own, [*batch_left, *summed_left], batch + summed))
            b = right.at(
                _inserted(index[left_ends:], [*batch_right, *summed_right], batch + summed)
            )
            return applied(
                code, multiply, dtype, converted(code, a, dtype), converted(code, b, dtype)
            )

        return _total(code, add, dtype, tuple(left.shape[axis] for axis in summed_left), term)

    return entry


# These only say where an entry comes from.
VIEWS: dict[str, _Rule] = {
    "broadcast_in_dim": _broadcast,
    "dynamic_slice": _dynamic_slice,
    "empty": _empty,
    "iota": _iota,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": _unstack,
}
_RULES: dict[str, _Rule] = {
    **VIEWS,
    **dict.fromkeys(ENTRYWISE, _entrywise),
    **{f"reduce_{x}": partial(_reduce, x) for x in ("and", "or", "xor", "min", "max")},
    "reduce_sum": partial(_reduce, "add"),
    "reduce_prod": partial(_reduce, "mul"),
    "argmin": partial(_arg_extreme, "min"),
    "argmax": partial(_arg_extreme, "max"),
    "concatenate": _join,
    "stack": _join,
    "pad": _pad,
    "gather": _gather,
    "dot_general": _dot,
}


def entries_of(code: Statements, op: Operation, inputs: list[AbstractArray]) -> list[EntryAt]:
    """For each result of the operation."""
    if op.name not in _RULES:
        raise Untranslatable(op.name)
    found = _RULES[op.name](code, op, *inputs)
    return found if isinstance(found, list) else [found]
