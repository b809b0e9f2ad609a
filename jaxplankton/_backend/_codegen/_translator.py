"""Walking a program: which arrays are stored, which are updated in place, and its control flow."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ._arrays import AbstractArray, Buffer, Deferred, EntryAt, Registers, Stored, indices, places
from ._formulas import applied
from ._indexing import VIEWS, entries_of, updates_of
from ._program import Function, Operation, Value, is_long, parts
from ._scheduling import ADD_TO_SLICE, UPDATES, indexed_inputs
from ._statements import Operand, Position
from ._storage import Place, Storage

_MOST_CHOICES = 8  # entries that stay in registers although they are indexed at run time
_DEEPEST_NESTING = 16
# They read the entries of their inputs several times.
_REREADING = frozenset({"cond", "dot_general", "gather", "scan", "while"})


def _has_loop(function: Function) -> bool:
    return any(
        op.name in ("scan", "while") or any(map(_has_loop, op.functions))
        for op in function.operations
    )


class Translator:
    """Writes one call of a function.

    It may overwrite the buffers that it owns: those that it has made, and those that its caller has
    given up. It does so once no value that is still needed lies in one.
    """

    def __init__(self, storage: Storage, function: Function, owned: Iterable[Buffer] = ()) -> None:
        self.storage = storage
        self.code = storage.code
        self.function = function
        self.owned = set(owned)
        self._live: dict[Value, AbstractArray] = {}
        # For each value, the operations yet to read it. None stands for the caller.
        self._readers: dict[Value, list[Operation | None]] = defaultdict(list)
        for op in function.operations:
            for value in op.inputs:
                self._readers[value].append(op)
        for value in function.outputs:
            self._readers[value].append(None)

    def called(self, inputs: Sequence[AbstractArray]) -> list[AbstractArray]:
        self._keep(self.function.inputs, inputs)
        for op in self.function.operations:
            results = self._operation(op)
            for value in op.inputs:
                del self._readers[value][0]
                if not self._readers[value]:
                    self._live.pop(value, None)
            self._keep(op.outputs, results)
        return self._read(self.function.outputs)

    def _keep(self, values: Sequence[Value], arrays: Sequence[AbstractArray]) -> None:
        self._live.update((v, x) for v, x in zip(values, arrays, strict=True) if self._readers[v])

    def _read(self, values: Sequence[Value]) -> list[AbstractArray]:
        return [self._live[x] if x.constant is None else self.storage.constant(x) for x in values]

    def _copy(self, array: AbstractArray) -> Stored:
        stored = self.storage.copy(array)
        self.owned.add(stored.buffer)
        return stored

    def _operation(self, op: Operation) -> Sequence[AbstractArray]:
        if op.name in UPDATES:
            return [self._updated(op)]
        if op.name == "while":
            return self._while(op)
        if op.name == "scan":
            return self._scan(op)
        if op.name == "cond":
            return self._cond(op)
        inputs = self._read(op.inputs)
        pairs = zip(op.outputs, entries_of(self.code, op, inputs), strict=True)
        return [self._result(x, entry_at, inputs, op.name in VIEWS) for x, entry_at in pairs]

    def _result(
        self, value: Value, entry_at: EntryAt, sources: list[AbstractArray], is_view: bool
    ) -> AbstractArray:
        """A long one is stored only if it would otherwise be computed more than once."""
        if not is_long(value.shape):
            return self.storage.registers(value, list(map(entry_at, places(value.shape))))
        array = Deferred(self.code, value.shape, value.dtype, entry_at, sources, is_view=is_view)

        def rereads(op: Operation | None) -> bool:
            return op is not None and (op.name in _REREADING or op.outputs[0].size > value.size)

        readers = self._readers[value]
        is_repeated = not array.is_cheap and (len(readers) > 1 or any(map(rereads, readers)))
        return self._copy(array) if is_repeated or array.nesting > _DEEPEST_NESTING else array

    # Updates in place.

    def _given_up(self, value: Value) -> Stored | None:
        """The array, if the present operation is the last to need its buffer."""
        array = self._live.get(value)
        if not isinstance(array, Stored) or array.buffer not in self.owned:
            return None
        sharing = [v for v, x in self._live.items() if array.buffer in x.buffers and v is not value]
        if len(self._readers[value]) > 1 or any(isinstance(self._live[v], Stored) for v in sharing):
            return None
        for other in sharing:
            self._live[other] = self._copy(self._live[other])
        return array

    def _writable(self, value: Value) -> Stored:
        return self._given_up(value) or self._copy(*self._read([value]))

    def _updated(self, op: Operation) -> AbstractArray:
        first, *others = op.inputs
        (array,) = self._read([first])
        if is_long(first.shape):
            self.code.work.note_update()
        is_ours = isinstance(array, Stored) and array.buffer in self.owned
        if is_ours or any(is_long(x.shape) for x in op.inputs):
            target = self._writable(first)
        else:
            target = self.storage.registers(first, array.entries())
        for index, update, counts in updates_of(self.code, op, *self._read(others)):
            if op.functions or op.name == ADD_TO_SLICE or counts.value != 1:
                old = target.latest(index)
                update = self.code.select(counts, self._combined(op, old, update), old)
            target.write(index, update)
        return target.renewed() if isinstance(target, Stored) else target

    def _combined(self, op: Operation, old: Operand, update: Operand) -> Operand:
        if op.name == ADD_TO_SLICE:
            return applied(self.code, "add", old.dtype, old, update)
        if not op.functions:
            return update
        pair = [Registers(self.code, (), x.dtype, [x]) for x in (old, update)]
        return Translator(self.storage, op.functions[0]).called(pair)[0].at(())

    # Loops and branches.

    def _belongs_in_memory(self, op: Operation) -> set[Value]:
        return {x for x in indexed_inputs(op) if x.size > _MOST_CHOICES}

    def _invariants(self, values: list[Value], in_memory: set[Value]) -> list[AbstractArray]:
        def invariant(value: Value, array: AbstractArray) -> AbstractArray:
            if value not in in_memory and not is_long(value.shape):
                return self.storage.registers(value, array.entries())
            if isinstance(array, Registers):
                array = self._live[value] = self._copy(array)  # which frees its registers
            return array

        return list(map(invariant, values, self._read(values)))

    def _carried(self, values: list[Value], in_memory: set[Value]) -> list[Place]:
        """A place for each, with its first value."""

        def place(value: Value) -> Place:
            if is_long(value.shape) or value in in_memory:
                return self._writable(value)
            entries = self._read([value])[0].entries()
            return self.storage.registers(
                value, [self.code.variable(x.dtype, x.text) for x in entries]
            )

        return list(map(place, values))

    def _present(self, carried: Sequence[Place]) -> list[AbstractArray]:
        """What the places hold now, as values of the innermost loop that is open."""

        def present(place: Place) -> AbstractArray:
            if isinstance(place, Stored):
                return place.renewed()
            depth = self.code.depth
            return self.storage.registers(place, [x._replace(depth=depth) for x in place.entries()])

        return list(map(present, carried))

    def _body(self, function: Function, carried: Sequence[Place]) -> Translator:
        return Translator(
            self.storage, function, (x.buffer for x in carried if isinstance(x, Stored))
        )

    def _while(self, op: Operation) -> list[AbstractArray]:
        code = self.code
        condition, body = op.functions
        in_memory = self._belongs_in_memory(op)
        of_condition, of_body, first = parts(op, op.inputs)
        carried = self._carried(first, in_memory)
        of_condition = self._invariants(of_condition, in_memory)
        of_body = self._invariants(of_body, in_memory)
        passes = code.variable(np.dtype(np.uint32), "0").text
        loop = code.block('_Pragma("unroll 1") while (true)', is_loop=True)
        with code.inside(loop), code.work.of_loop(None):
            present = self._present(carried)
            (goes_on,) = Translator(self.storage, condition).called(of_condition + present)
            code.add(f"if (!{goes_on.at(()).text}) break;")
            if _has_loop(body):
                code.add(f"if (is_cancelled(++{passes}, cancellations, count_at_launch)) return;")
            self.storage.assign(carried, self._body(body, carried).called(of_body + present))
        code.add(loop)
        return self._present(carried)

    def _scan(self, op: Operation) -> list[AbstractArray]:
        code = self.code
        (body,) = op.functions
        length = op.params["length"]
        in_memory = self._belongs_in_memory(op)
        constants, first, tables = parts(op, op.inputs)
        carried = self._carried(first, in_memory)
        constants = self._invariants(constants, in_memory)
        tables = self._invariants(tables, in_memory)
        stacks = list(map(self.storage.blank, op.outputs[len(carried) :]))
        self.owned.update(x.buffer for x in stacks)
        if not length:
            return [*self._present(carried), *stacks]
        with code.counted_loop(length, over_entries=False) as counter, code.work.of_loop(length):
            row = code.linear(length - 1, (counter, -1)) if op.params["reverse"] else counter
            given = [*constants, *self._present(carried), *(self._row(x, row) for x in tables)]
            results = self._body(body, carried).called(given)
            for stack, result in zip(stacks, results[len(carried) :], strict=True):
                for index in indices(code, result.shape):
                    stack.write((row, *index), result.at(index))
            self.storage.assign(carried, results[: len(carried)])
        return [*self._present(carried), *stacks]

    def _row(self, table: AbstractArray, row: Position) -> AbstractArray:
        def entry(index: tuple[Position, ...]) -> Operand:
            return table.at((row, *index))

        shape = table.shape[1:]
        if is_long(shape):
            return Deferred(self.code, shape, table.dtype, entry, [table], is_view=True)
        return Registers(self.code, shape, table.dtype, list(map(entry, places(shape))))

    def _cond(self, op: Operation) -> list[AbstractArray]:
        code = self.code
        given_up = [x.buffer for x in map(self._given_up, op.inputs[1:]) if x is not None]
        which, *inputs = self._read(op.inputs)
        chosen = code.clamped(which.at(()), len(op.functions) - 1)
        blocks = []
        results = []
        owned = set()
        for number, function in enumerate(op.functions):
            blocks.append(code.block(f"if ({code.is_at(chosen, number).text})"))
            branch = Translator(self.storage, function, given_up)
            with code.inside(blocks[-1]):
                results.append(branch.called(inputs))
            owned |= branch.owned

        def place(value: Value, *alternatives: AbstractArray) -> Place:
            """If possible, where a branch has left it, so that this branch need not copy it."""
            stored = [x for x in alternatives if isinstance(x, Stored) and x.buffer in owned]
            if stored:
                best = max(stored, key=lambda x: x.buffer in given_up)
                owned.remove(best.buffer)
                return best
            if is_long(value.shape):
                return self.storage.blank(value)
            variables = [code.variable(value.dtype, "0") for _ in range(math.prod(value.shape))]
            return self.storage.registers(value, variables)

        targets = list(map(place, op.outputs, *results))
        for block, arrays in zip(blocks, results, strict=True):
            with code.inside(block):
                self.storage.assign(targets, arrays)
            code.add(block)
        self.owned.update(x.buffer for x in targets if isinstance(x, Stored))
        return self._present(targets)
