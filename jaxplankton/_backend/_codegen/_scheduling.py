"""Arranging a program so that a step costs what it changes, and not the size of the stored past."""

from collections.abc import Iterable, Iterator

import numpy as np

from ._program import Function, Operation, Value, is_long, parts

ADD_TO_SLICE = "dynamic_add_slice"  # `dynamic_update_slice`, where the update is added
UPDATES = frozenset(
    """
    dynamic_add_slice dynamic_update_slice scatter scatter-add scatter-max scatter-min scatter-mul
    scatter-sub scatter_add scatter_max scatter_min scatter_mul scatter_sub
    """.split()  # noqa: SIM905
)


def scheduled(function: Function) -> Function:
    """The same function, and likewise all those within it."""
    nested = (x._replace(functions=tuple(map(scheduled, x.functions))) for x in function.operations)
    operations = _needed(list(_with_sparse_sums(nested)), function.outputs)
    return function._replace(operations=_with_updates_delayed(operations))


def _needed(operations: list[Operation], outputs: list[Value]) -> list[Operation]:
    """Dead code elimination."""
    live = set(outputs)
    kept = []
    for operation in reversed(operations):
        if not live.isdisjoint(operation.outputs):
            live.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


def _with_sparse_sums(operations: Iterable[Operation]) -> Iterator[Operation]:
    """x + update(zeros, u) becomes the addition of u to its place in x.

    Reverse mode makes such a sum of every look into the stored past.
    """
    # For an array that is zero but for some updates, those updates.
    sparse: dict[Value, list[Operation]] = {}
    for operation in operations:
        name, _, inputs, outputs, _ = operation
        if len(outputs) != 1 or not is_long(outputs[0].shape):
            yield operation
            continue
        (result,) = outputs
        if name == "broadcast_in_dim" and inputs[0].is_literal and not np.any(inputs[0].constant):
            sparse[result] = []
        elif name == "dynamic_update_slice" and sparse.get(inputs[0]) == []:
            sparse[result] = [operation._replace(name=ADD_TO_SLICE)]
        elif name in ("scatter-add", "scatter_add") and inputs[0] in sparse:
            sparse[result] = [*sparse[inputs[0]], operation]
        elif name == "add_any" and any(map(sparse.get, inputs)):
            total, term = inputs if sparse.get(inputs[1]) else inputs[::-1]
            if total in sparse:
                sparse[result] = sparse[total] + sparse[term]
            totals = [total, *(Value(result.shape, result.dtype) for _ in sparse[term][1:]), result]
            for update, before, after in zip(sparse[term], totals, totals[1:], strict=False):
                yield update._replace(inputs=[before, *update.inputs[1:]], outputs=[after])
            continue
        yield operation


def _with_updates_delayed(operations: list[Operation]) -> list[Operation]:
    """Each update waits until its result is needed. Reads of the old array then come before it,
    and it can be made in place."""
    waiting: dict[Value, Operation] = {}
    ordered: list[Operation] = []

    for operation in operations:
        ordered += [waiting.pop(x) for x in operation.inputs if x in waiting]
        if operation.name in UPDATES:
            waiting[operation.outputs[0]] = operation
        else:
            ordered.append(operation)
    return [*ordered, *waiting.values()]


def calls_of(operation: Operation) -> list[tuple[Function, list[Value]]]:
    """Each function of a loop or a branch, with the values that it is given."""
    if operation.name == "while":
        of_condition, of_body, carried = parts(operation, operation.inputs)
        condition, body = operation.functions
        return [(condition, of_condition + carried), (body, of_body + carried)]
    given = operation.inputs[1:] if operation.name == "cond" else operation.inputs
    return [(x, given) for x in operation.functions if operation.name not in UPDATES]


def indexed_in(function: Function) -> set[Value]:
    """The arrays that are read or written at a place which is known only at run time. Registers
    cannot be addressed, so such an array belongs in memory."""
    known: set[Value] = set()
    indexed: set[Value] = set()

    def are_known(values: list[Value]) -> bool:
        return all(x in known or x.is_literal for x in values)

    for operation in function.operations:
        name, _, inputs, outputs, _ = operation
        if are_known(inputs):
            known.update(outputs)
        if name in ("dynamic_slice", "gather"):
            places = inputs[1:]
        elif name in UPDATES:
            places = inputs[1:2] if name.startswith("scatter") else inputs[2:]
        else:
            places = []
        if not are_known(places):
            indexed.add(inputs[0])
        indexed |= indexed_inputs(operation)
    return indexed


def indexed_inputs(operation: Operation) -> set[Value]:
    """Those that a loop or a branch indexes. A scan does so with the rows that it goes through."""
    indexed = set(parts(operation, operation.inputs)[2] if operation.name == "scan" else ())
    for function, given in calls_of(operation):
        inner = indexed_in(function)
        indexed.update(x for x, own in zip(given, function.inputs, strict=True) if own in inner)
    return indexed
