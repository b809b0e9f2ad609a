"""The body of a kernel, as it is written: nested blocks of C++ statements on scalars."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Generator, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ._program import Untranslatable
from ._work import WorkEstimate

BOOL = np.dtype(bool)
INDEX = np.dtype(np.int32)

_TYPES = {np.dtype(f"{kind}{size}"): f"{kind}{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)}
_TYPES |= {BOOL: "bool", np.dtype("f4"): "f32", np.dtype("f8"): "f64"}


def type_of(dtype: Any) -> str:
    if dtype not in _TYPES:
        raise Untranslatable(f"the type {dtype}")
    return _TYPES[dtype]


class Operand(NamedTuple):
    """A scalar of the kernel: a variable or a literal."""

    text: str
    dtype: np.dtype
    depth: int = 0  # the number of loops in whose passes it may change
    value: int | None = None  # of a whole number or a flag that is known


# A place along an axis, and one for each axis of an array.
Position = int | Operand
Index = tuple[Position, ...]


def literal(number: Any, dtype: np.dtype) -> Operand:
    name = type_of(dtype)
    if dtype.kind == "f":
        number = np.asarray(number, dtype)
        if math.isfinite(number):
            return Operand(f"({float(number).hex()}{'f' * (dtype.itemsize == 4)})", dtype)
        bits = np.dtype(f"u{dtype.itemsize}")
        return Operand(f"bitcast<{name}>({literal(number.view(bits), bits).text})", dtype)
    number = int(number)
    # The most negative integers cannot be written with a minus sign.
    digits = str(number) if abs(number) < 2**31 else f"{number % 2**64}ull"
    return Operand(f"(({name}){digits})", dtype, value=number)


def as_operand(position: Position) -> Operand:
    return position if isinstance(position, Operand) else literal(position, INDEX)


@dataclasses.dataclass
class Block:
    """A scope of C++, and the values that have been computed in it."""

    head: str
    depth: int  # the number of the program's loops around it
    repeats: int = 1  # how often loops over entries run it, in one pass of the innermost of those
    lines: list[str | Block] = dataclasses.field(default_factory=list)
    known: dict[Hashable, Operand] = dataclasses.field(default_factory=dict)

    def rendered(self, indent: str) -> Iterator[str]:
        for line in self.lines:
            if isinstance(line, str):
                yield indent + line
            else:
                yield f"{indent}{line.head} {{"
                yield from line.rendered(indent + " ")
                yield indent + "}"


class Statements:
    """Collects statements in static single assignment form, and shares common subexpressions."""

    def __init__(self) -> None:
        self.root = Block("", depth=0)
        self.work = WorkEstimate()
        self._open = [self.root]
        self._numbers = itertools.count()

    @property
    def depth(self) -> int:
        return self._open[-1].depth

    def name(self, letter: str) -> str:
        return f"{letter}{next(self._numbers)}"

    def add(self, line: str | Block) -> None:
        block = self._open[-1]
        block.lines.append(line)
        self.work.add(block.repeats)

    def recalled(self, key: Hashable) -> Operand | None:
        for block in reversed(self._open):
            if key in block.known:
                return block.known[key]
        return None

    def remembered(self, key: Hashable, operand: Operand) -> Operand:
        self._open[-1].known[key] = operand
        return operand

    def variable(self, dtype: np.dtype, text: str | None = None) -> Operand:
        """A new one, for what is read from memory or will be assigned to."""
        name = self.name("v")
        self.add(f"{type_of(dtype)} {name}{'' if text is None else f' = {text}'};")
        return Operand(name, dtype, self.depth)

    def computed(self, dtype: np.dtype, formula: str, *operands: Operand) -> Operand:
        """The value of a pure formula, with a `{}` for each operand."""
        text = formula.format(*(x.text for x in operands))
        if (earlier := self.recalled((dtype, text))) is not None:
            return earlier
        depth = max((x.depth for x in operands), default=0)
        return self.remembered((dtype, text), self.variable(dtype, text)._replace(depth=depth))

    def block(self, head: str, *, is_loop: bool = False, repeats: int = 1) -> Block:
        """One that `inside` fills, and `add` then puts in its place."""
        outer = self._open[-1]
        return Block(head, outer.depth + is_loop, outer.repeats * repeats)

    @contextmanager
    def inside(self, block: Block) -> Generator[None]:
        self._open.append(block)
        yield
        self._open.pop()

    @contextmanager
    def counted_loop(self, count: int, *, over_entries: bool) -> Generator[Operand]:
        """Yields the counter. The loop goes over entries of arrays, or is one of the program's."""
        name = self.name("k")
        head = f'_Pragma("unroll 1") for (i32 {name} = 0; {name} < {count}; {name}++)'
        block = self.block(head, repeats=count) if over_entries else self.block(head, is_loop=True)
        with self.inside(block):
            yield Operand(name, INDEX, block.depth)
        self.add(block)

    def select(self, condition: Operand, chosen: Operand, otherwise: Operand) -> Operand:
        if condition.value is not None:
            return chosen if condition.value else otherwise
        if chosen.text == otherwise.text:
            return chosen
        return self.computed(chosen.dtype, "{} ? {} : {}", condition, chosen, otherwise)

    def all_of(self, conditions: list[Operand]) -> Operand:
        if any(x.value == 0 for x in conditions):
            return literal(False, BOOL)
        unknown = [x for x in conditions if x.value is None]
        if len(unknown) <= 1:
            return unknown[0] if unknown else literal(True, BOOL)
        return self.computed(BOOL, " & ".join(["{}"] * len(unknown)), *unknown)

    # Arithmetic on positions, which is done here wherever they are known.

    def linear(self, offset: int, *terms: tuple[Position, int]) -> Position:
        """The offset, plus each position times its factor."""
        offset += sum(x * factor for x, factor in terms if not isinstance(x, Operand))
        unknown = [(x, factor) for x, factor in terms if isinstance(x, Operand) and factor]
        if not unknown:
            return offset
        if offset == 0 and len(unknown) == 1 and unknown[0][1] == 1:
            return unknown[0][0]
        formula = " + ".join([*(f"{{}} * {factor}" for _, factor in unknown), str(offset)])
        return self.computed(INDEX, formula, *(x for x, _ in unknown))

    def divided(self, position: Position, divisor: int) -> tuple[Position, Position]:
        """The quotient and the remainder of one that is not negative."""
        if not isinstance(position, Operand):
            return divmod(position, divisor)
        if divisor == 1:
            return position, 0
        quotient = self.computed(INDEX, f"{{}} / {divisor}", position)
        return quotient, self.linear(0, (position, 1), (quotient, -divisor))

    def clamped(self, position: Position, last: int) -> Position:
        """The nearest from 0 to `last`, for an integer of any type."""
        operand = as_operand(position)
        if operand.value is not None or last == 0:
            return min(max(operand.value or 0, 0), last)
        return self.computed(INDEX, f"clamped({{}}, {last})", operand)

    def is_within(self, position: Position, last: int) -> Operand:
        operand = as_operand(position)
        if operand.value is not None:
            return literal(0 <= operand.value <= last, BOOL)
        return self.computed(BOOL, f"is_within({{}}, {last})", operand)

    def is_at(self, position: Position, place: int) -> Operand:
        if not isinstance(position, Operand):
            return literal(position == place, BOOL)
        return self.computed(BOOL, f"{{}} == {place}", position)
