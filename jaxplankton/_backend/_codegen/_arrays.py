"""The three ways in which a thread holds an array. Each gives its entry at an index."""

from __future__ import annotations

import abc
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ._program import Shape, is_long
from ._statements import Index, Operand, Position, Statements, as_operand

EntryAt = Callable[[Index], Operand]

_MOST_UNROLLED_IN_A_LOOP = 8


def places(shape: Shape) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def indices(code: Statements, shape: Shape) -> Iterator[Index]:
    """Visit every entry. The long axes become loops of the kernel, which are open while this
    yields, and the others are unrolled."""
    if not is_long(shape):
        yield from places(shape)
        return
    unrolled = 1
    choices: list[range | list[Position]] = [range(n) for n in shape]
    looped = []
    for axis in np.argsort(shape, kind="stable"):
        unrolled *= shape[axis]
        if unrolled > _MOST_UNROLLED_IN_A_LOOP:
            looped.append(axis)
    with ExitStack() as loops:
        for axis in sorted(looped):
            counter = loops.enter_context(code.counted_loop(shape[axis], over_entries=True))
            choices[axis] = [counter]
        yield from itertools.product(*choices)


def raveled(code: Statements, index: Index, shape: Shape) -> Position:
    strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return code.linear(0, *zip(index, strides, strict=True))


class Buffer(NamedTuple):
    """Memory of the kernel, by the C++ expression that is subscripted."""

    name: str


class AbstractArray(abc.ABC):
    """A value of the program. Its entries never change, so each is computed once in a scope."""

    buffers: frozenset[Buffer] = frozenset()  # that reading it reads
    is_cheap = True  # reading an entry takes no arithmetic, except on its index
    nesting = 0  # of the operations that have been put off

    def __init__(self, code: Statements, shape: Shape, dtype: np.dtype) -> None:
        self.code = code
        self.shape = shape
        self.dtype = dtype

    @abc.abstractmethod
    def _entry(self, index: Index) -> Operand: ...

    def at(self, index: Index) -> Operand:
        key = self, index
        return self.code.recalled(key) or self.code.remembered(key, self._entry(index))

    def entries(self) -> list[Operand]:
        return list(map(self.at, places(self.shape)))


class Registers(AbstractArray):
    """A short array, with a scalar for each entry."""

    def __init__(
        self, code: Statements, shape: Shape, dtype: np.dtype, entries: list[Operand]
    ) -> None:
        super().__init__(code, shape, dtype)
        self._entries = dict(zip(places(shape), entries, strict=True))

    def _candidates(self, index: Index) -> Iterator[tuple[tuple[int, ...], Operand]]:
        """The places that the index may mean, each with the condition that it does."""
        pairs = zip(index, self.shape, strict=True)
        for place in itertools.product(
            *(range(n) if isinstance(x, Operand) else [x] for x, n in pairs)
        ):
            yield place, self.code.all_of(list(map(self.code.is_at, index, place)))

    def at(self, index: Index) -> Operand:
        return self._entries.get(index) or self._entry(index)  # pyright: ignore[reportArgumentType]

    def _entry(self, index: Index) -> Operand:
        (first, _), *others = self._candidates(index)
        entry = self._entries[first]
        for place, is_meant in others:
            entry = self.code.select(is_meant, self._entries[place], entry)
        return entry

    def latest(self, index: Index) -> Operand:
        return self.at(index)

    def write(self, index: Index, entry: Operand) -> None:
        """Only while it is being made."""
        for place, is_meant in self._candidates(index):
            self._entries[place] = self.code.select(is_meant, entry, self._entries[place])


class Stored(AbstractArray):
    """An array that fills a buffer, in the order of C."""

    def __init__(self, code: Statements, shape: Shape, dtype: np.dtype, buffer: Buffer) -> None:
        super().__init__(code, shape, dtype)
        self.buffer = buffer
        self.buffers = frozenset({buffer})

    def _address(self, index: Index) -> str:
        return f"{self.buffer.name}[{as_operand(raveled(self.code, index, self.shape)).text}]"

    def _entry(self, index: Index) -> Operand:
        return self.code.variable(self.dtype, self._address(index))

    def latest(self, index: Index) -> Operand:
        """An entry as it is now, while the array is being made."""
        return self._entry(index)

    def write(self, index: Index, entry: Operand) -> None:
        """Only while it is being made."""
        self.code.add(f"{self._address(index)} = {entry.text};")

    def fill(self, source: AbstractArray) -> None:
        for index in indices(self.code, self.shape):
            self.write(index, source.at(index))

    def renewed(self) -> Stored:
        """The same memory as another value, of which no entry has been read."""
        return Stored(self.code, self.shape, self.dtype, self.buffer)


class Deferred(AbstractArray):
    """A long array whose entries are computed where they are read, which fuses the loops."""

    def __init__(
        self,
        code: Statements,
        shape: Shape,
        dtype: np.dtype,
        entry_at: EntryAt,
        sources: list[AbstractArray],
        *,
        is_view: bool,
    ) -> None:
        super().__init__(code, shape, dtype)
        self._entry_at = entry_at
        self.buffers = frozenset().union(*(x.buffers for x in sources))
        self.is_cheap = is_view and all(x.is_cheap for x in sources)
        self.nesting = 1 + max((x.nesting for x in sources), default=0)

    def _entry(self, index: Index) -> Operand:
        return self._entry_at(index)
