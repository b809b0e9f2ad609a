"""Translating a function of the IR into C++: its arrays, its updates and its control flow.

The translator makes two kinds of decision, both from the readers that each value has left:

- A long array stays lazy, so that the loops over its entries are fused, unless its entries would
  then be computed more than once.
- An update is made in place if nothing will read the old array, and on a copy otherwise.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from .._jaxpr import split_scan_inputs, split_while_inputs
from ._arrays import (
    AbstractKernelArray,
    EntryFunction,
    KernelBuffer,
    LazyArray,
    MemoryArray,
    RegisterArray,
    WritableArray,
)
from ._code_builder import ArrayIndex, AxisPosition, ScalarOperand
from ._formulas import apply_elementwise
from ._indexing import all_indices, visit_indices
from ._ir import IRFunction, IROperation, IRValue, is_long
from ._rules import ENTRY_RULES, VIEW_RULES, entry_functions
from ._scheduling import ADD_TO_SLICE, UPDATE_OPERATIONS, dynamically_indexed_inputs
from ._slicing import entry_updates
from ._storage import ThreadStorage

TRANSLATED_OPERATIONS = frozenset({*ENTRY_RULES, *UPDATE_OPERATIONS, "cond", "scan", "while"})

# An array of up to so many entries stays in registers although it is indexed at run time.
_MAX_INDEXED_REGISTERS = 8
_MAX_LAZY_DEPTH = 16
# These may read each entry of an input several times.
_REREADING_OPERATIONS = frozenset({"cond", "dot_general", "gather", "scan", "while"})


def _contains_loop(function: IRFunction) -> bool:
    return any(
        op.name in ("scan", "while") or any(map(_contains_loop, op.functions))
        for op in function.operations
    )


def _inputs_needing_memory(loop: IROperation) -> set[IRValue]:
    indexed = dynamically_indexed_inputs(loop)
    return {value for value in indexed if value.size > _MAX_INDEXED_REGISTERS}


class FunctionTranslator:
    """Writes the code for one call of a function.

    Attributes:
        owned: The buffers that it may overwrite, once no live value lies in them. They are those
            that it has allocated, and those that its caller has donated.
    """

    def __init__(
        self, storage: ThreadStorage, function: IRFunction, donated: Iterable[KernelBuffer] = ()
    ) -> None:
        self.storage = storage
        self.code = storage.code
        self.function = function
        self.owned = set(donated)
        # The array of each value that has been defined and will be read again.
        self._live: dict[IRValue, AbstractKernelArray] = {}
        # For each value, the operations that have yet to read it. None stands for the caller.
        self._readers: dict[IRValue, list[IROperation | None]] = defaultdict(list)
        for op in function.operations:
            for value in op.inputs:
                self._readers[value].append(op)
        for value in function.outputs:
            self._readers[value].append(None)

    def translate(self, inputs: Sequence[AbstractKernelArray]) -> list[AbstractKernelArray]:
        """Write the call with these inputs, and return its results. It can be done only once."""
        self._define(self.function.inputs, inputs)
        for op in self.function.operations:
            results = self._translate_operation(op)
            for value in op.inputs:
                del self._readers[value][0]
                if not self._readers[value]:
                    self._live.pop(value, None)
            self._define(op.outputs, results)
        return self._arrays(self.function.outputs)

    def _define(self, values: Sequence[IRValue], arrays: Sequence[AbstractKernelArray]) -> None:
        for value, array in zip(values, arrays, strict=True):
            if self._readers[value]:
                self._live[value] = array

    def _array(self, value: IRValue) -> AbstractKernelArray:
        return self._live[value] if value.constant is None else self.storage.constant(value)

    def _arrays(self, values: Sequence[IRValue]) -> list[AbstractKernelArray]:
        return list(map(self._array, values))

    def _owned_copy(self, array: AbstractKernelArray) -> MemoryArray:
        copy = self.storage.copy_to_memory(array)
        self.owned.add(copy.buffer)
        return copy

    def _translate_operation(self, op: IROperation) -> Sequence[AbstractKernelArray]:
        if op.name in UPDATE_OPERATIONS:
            return [self._translate_update(op)]
        if op.name == "while":
            return self._translate_while(op)
        if op.name == "scan":
            return self._translate_scan(op)
        if op.name == "cond":
            return self._translate_cond(op)

        inputs = self._arrays(op.inputs)
        is_view = op.name in VIEW_RULES
        pairs = zip(op.outputs, entry_functions(self.code, op, inputs), strict=True)
        return [self._hold_result(value, entry, inputs, is_view) for value, entry in pairs]

    def _hold_result(
        self,
        value: IRValue,
        entry: EntryFunction,
        sources: list[AbstractKernelArray],
        is_view: bool,
    ) -> AbstractKernelArray:
        """Choose how a result is held: in registers, lazily, or materialised in memory."""
        if not is_long(value.shape):
            return self.storage.in_registers(value, list(map(entry, all_indices(value.shape))))
        lazy = LazyArray(self.code, value.shape, value.dtype, entry, sources, is_view=is_view)

        def rereads(reader: IROperation | None) -> bool:
            if reader is None:
                return False
            return reader.name in _REREADING_OPERATIONS or reader.outputs[0].size > value.size

        readers = self._readers[value]
        would_recompute = not lazy.is_cheap and (len(readers) > 1 or any(map(rereads, readers)))
        if would_recompute or lazy.lazy_depth > _MAX_LAZY_DEPTH:
            return self._owned_copy(lazy)
        return lazy

    # Updates in place.

    def _try_take_buffer(self, value: IRValue) -> MemoryArray | None:
        """The array of a value, if the present operation may overwrite it as its last reader.

        Any lazy array that still reads the same memory is materialised first.
        """
        array = self._live.get(value)
        if not isinstance(array, MemoryArray) or array.buffer not in self.owned:
            return None
        aliases = [
            other
            for other, other_array in self._live.items()
            if array.buffer in other_array.buffers and other is not value
        ]
        has_alias_in_memory = any(isinstance(self._live[alias], MemoryArray) for alias in aliases)
        if len(self._readers[value]) > 1 or has_alias_in_memory:
            return None

        for alias in aliases:
            self._live[alias] = self._owned_copy(self._live[alias])
        return array

    def _take_or_copy(self, value: IRValue) -> MemoryArray:
        return self._try_take_buffer(value) or self._owned_copy(self._array(value))

    def _translate_update(self, op: IROperation) -> AbstractKernelArray:
        operand, *other_inputs = op.inputs
        array = self._array(operand)
        if is_long(operand.shape):
            self.code.work.record_update()

        is_owned = isinstance(array, MemoryArray) and array.buffer in self.owned
        if is_owned or any(is_long(value.shape) for value in op.inputs):
            target = self._take_or_copy(operand)
        else:
            target = self.storage.in_registers(operand, array.entries())

        combines_with_old = bool(op.functions) or op.name == ADD_TO_SLICE
        for index, new, is_applied in entry_updates(self.code, op, *self._arrays(other_inputs)):
            may_be_dropped = is_applied.value != 1
            if combines_with_old or may_be_dropped:
                old = target.read_current(index)
                new = self.code.select(is_applied, self._combine_entries(op, old, new), old)
            target.write(index, new)
        return target.as_new_value() if isinstance(target, MemoryArray) else target

    def _combine_entries(
        self, op: IROperation, old: ScalarOperand, update: ScalarOperand
    ) -> ScalarOperand:
        """What an update operation makes of an old entry and its update."""
        if op.name == ADD_TO_SLICE:
            return apply_elementwise(self.code, "add", old.dtype, old, update)
        if not op.functions:
            return update
        scalars = [RegisterArray(self.code, (), x.dtype, [x]) for x in (old, update)]
        (combined,) = FunctionTranslator(self.storage, op.functions[0]).translate(scalars)
        return combined.at(())

    # Loops.

    def _hoist_invariants(
        self, values: Sequence[IRValue], in_memory: set[IRValue]
    ) -> list[AbstractKernelArray]:
        """Prepare a loop's invariant inputs: short ones in registers, unless they are indexed."""

        def hoist(value: IRValue, array: AbstractKernelArray) -> AbstractKernelArray:
            if value not in in_memory and not is_long(value.shape):
                return self.storage.in_registers(value, array.entries())
            if isinstance(array, RegisterArray):
                array = self._owned_copy(array)
                self._live[value] = array  # which frees its registers
            return array

        return list(map(hoist, values, self._arrays(values)))

    def _initialise_carry(
        self, values: Sequence[IRValue], in_memory: set[IRValue]
    ) -> list[WritableArray]:
        """Variables or memory for each value that a loop carries, set to its initial value."""

        def initialise(value: IRValue) -> WritableArray:
            if is_long(value.shape) or value in in_memory:
                return self._take_or_copy(value)
            variables = [self.code.declare(x.dtype, x.text) for x in self._array(value).entries()]
            return self.storage.in_registers(value, variables)

        return list(map(initialise, values))

    def _current_values(self, targets: Sequence[WritableArray]) -> list[AbstractKernelArray]:
        """What these arrays hold now, as values that vary with the innermost loop that is open."""

        def current_value(target: WritableArray) -> AbstractKernelArray:
            if isinstance(target, MemoryArray):
                return target.as_new_value()
            entries = [x._replace(loop_depth=self.code.loop_depth) for x in target.entries()]
            return self.storage.in_registers(target, entries)

        return list(map(current_value, targets))

    def _body_translator(
        self, body: IRFunction, carry: Sequence[WritableArray]
    ) -> FunctionTranslator:
        """A translator for a loop's body, to which the memory of the carry is donated."""
        donated = (array.buffer for array in carry if isinstance(array, MemoryArray))
        return FunctionTranslator(self.storage, body, donated)

    def _translate_while(self, op: IROperation) -> list[AbstractKernelArray]:
        code = self.code
        condition, body = op.functions
        inputs = split_while_inputs(op.params, op.inputs)
        in_memory = _inputs_needing_memory(op)
        carry = self._initialise_carry(inputs.carry, in_memory)
        cond_constants = self._hoist_invariants(inputs.cond_constants, in_memory)
        body_constants = self._hoist_invariants(inputs.body_constants, in_memory)

        passes = code.declare(np.dtype(np.uint32), "0").text
        loop = code.new_block('_Pragma("unroll 1") while (true)', is_loop=True)
        with code.inside(loop), code.work.loop_body(passes=None):
            current = self._current_values(carry)
            condition_translator = FunctionTranslator(self.storage, condition)
            (continues,) = condition_translator.translate(cond_constants + current)
            code.emit(f"if (!{continues.at(()).text}) break;")
            if _contains_loop(body):  # Only a loop of loops runs long enough to need Ctrl-C.
                code.emit(f"if (is_cancelled(++{passes}, cancellations, count_at_launch)) return;")
            results = self._body_translator(body, carry).translate(body_constants + current)
            self.storage.assign(carry, results)
        code.emit(loop)
        return self._current_values(carry)

    def _translate_scan(self, op: IROperation) -> list[AbstractKernelArray]:
        code = self.code
        (body,) = op.functions
        length = op.params["length"]
        inputs = split_scan_inputs(op.params, op.inputs)
        in_memory = _inputs_needing_memory(op)
        carry = self._initialise_carry(inputs.carry, in_memory)
        constants = self._hoist_invariants(inputs.constants, in_memory)
        xs = self._hoist_invariants(inputs.xs, in_memory)
        ys = list(map(self.storage.allocate, op.outputs[len(carry) :]))
        self.owned.update(y.buffer for y in ys)
        if not length:
            return [*self._current_values(carry), *ys]

        with code.for_loop(length, over_entries=False) as counter, code.work.loop_body(length):
            row = code.affine(length - 1, (counter, -1)) if op.params["reverse"] else counter
            args = [*constants, *self._current_values(carry), *(self._row(x, row) for x in xs)]
            results = self._body_translator(body, carry).translate(args)
            for y, result in zip(ys, results[len(carry) :], strict=True):
                for index in visit_indices(code, result.shape):
                    y.write((row, *index), result.at(index))
            self.storage.assign(carry, results[: len(carry)])
        return [*self._current_values(carry), *ys]

    def _row(self, array: AbstractKernelArray, row: AxisPosition) -> AbstractKernelArray:
        """The slice of an array at one position of its first axis."""

        def entry(index: ArrayIndex) -> ScalarOperand:
            return array.at((row, *index))

        shape = array.shape[1:]
        if is_long(shape):
            return LazyArray(self.code, shape, array.dtype, entry, [array], is_view=True)
        return RegisterArray(self.code, shape, array.dtype, list(map(entry, all_indices(shape))))

    # Branches.

    def _translate_cond(self, op: IROperation) -> list[AbstractKernelArray]:
        """Write each branch as an `if`, which ends by assigning its results to common targets.

        The blocks are emitted last, since the targets are chosen once all branches are known.
        """
        code = self.code
        taken = map(self._try_take_buffer, op.inputs[1:])
        donated = [array.buffer for array in taken if array is not None]
        selector, *operands = self._arrays(op.inputs)
        chosen = code.clamp(selector.at(()), len(op.functions) - 1)

        blocks = []
        results_by_branch = []
        available = set()  # the buffers that some branch owns, and that are not yet a target
        for number, branch in enumerate(op.functions):
            block = code.new_block(f"if ({code.equals(chosen, number).text})")
            translator = FunctionTranslator(self.storage, branch, donated)
            with code.inside(block):
                results_by_branch.append(translator.translate(operands))
            blocks.append(block)
            available |= translator.owned

        def choose_target(value: IRValue, *results: AbstractKernelArray) -> WritableArray:
            """If possible, where a branch has left this result, so that it need not copy it."""
            reusable = [x for x in results if isinstance(x, MemoryArray) and x.buffer in available]
            if reusable:
                target = max(reusable, key=lambda array: array.buffer in donated)
                available.remove(target.buffer)
                return target
            if is_long(value.shape):
                return self.storage.allocate(value)
            variables = [code.declare(value.dtype, "0") for _ in range(value.size)]
            return self.storage.in_registers(value, variables)

        targets = list(map(choose_target, op.outputs, *results_by_branch))
        for block, results in zip(blocks, results_by_branch, strict=True):
            with code.inside(block):
                self.storage.assign(targets, results)
            code.emit(block)
        self.owned.update(target.buffer for target in targets if isinstance(target, MemoryArray))
        return self._current_values(targets)
