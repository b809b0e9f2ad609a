"""Where a thread keeps what does not fit in its registers, and what a loop or a branch changes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._arrays import AbstractArray, Buffer, Registers, Stored
from ._program import TooWide, Value
from ._statements import Statements, literal, type_of

_MOST_SCRATCH_BYTES = 2**24  # of a thread
_ALIGNMENT = 8

Place = Registers | Stored


class Storage:
    """Hands out buffers. Each is declared once, at the top of the kernel."""

    def __init__(self, code: Statements) -> None:
        self.code = code
        self.scratch_bytes = 0
        self.declarations: list[str] = []
        self.constants: list[Value] = []  # that the kernel takes as further arguments

    def blank(self, like: Value | AbstractArray) -> Stored:
        name = self.code.name("m")
        kind = type_of(like.dtype)
        self.declarations.append(
            f"const Interleaved<{kind}> {name}(scratch, {self.scratch_bytes});"
        )
        size = math.prod(like.shape) * like.dtype.itemsize
        self.scratch_bytes += size + -size % _ALIGNMENT
        if self.scratch_bytes > _MOST_SCRATCH_BYTES:
            raise TooWide("the memory of a member")
        return Stored(self.code, like.shape, like.dtype, Buffer(name))

    def copy(self, array: AbstractArray) -> Stored:
        stored = self.blank(array)
        stored.fill(array)
        return stored

    def registers(self, like: Value | AbstractArray, entries: list[Any]) -> Registers:
        return Registers(self.code, like.shape, like.dtype, entries)

    def constant(self, value: Value) -> AbstractArray:
        if value.is_literal:
            entries = np.ravel(value.constant)
            return self.registers(value, [literal(x, value.dtype) for x in entries])
        if value not in self.constants:
            self.constants.append(value)
        buffer = Buffer(f"constant{self.constants.index(value)}")
        return Stored(self.code, value.shape, value.dtype, buffer)

    def assign(self, places: Sequence[Place], arrays: Sequence[AbstractArray]) -> None:
        """A parallel assignment: all the arrays are read before any place is written."""
        code = self.code
        scalars = []
        copies = []
        for place, array in zip(places, arrays, strict=True):
            if isinstance(place, Registers):
                pairs = zip(place.entries(), array.entries(), strict=True)
                moved = [(old, new) for old, new in pairs if old.text != new.text]
                scalars += [(old, code.variable(new.dtype, new.text)) for old, new in moved]
            elif not (isinstance(array, Stored) and array.buffer == place.buffer):
                copies.append((place, array))
        written = {place.buffer for place, _ in copies}
        for place, array in [(p, self.copy(x) if x.buffers & written else x) for p, x in copies]:
            place.fill(array)
        for old, new in scalars:
            code.add(f"{old.text} = {new.text};")
