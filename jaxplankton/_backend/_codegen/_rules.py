"""The table of rules, which give each primitive its meaning in a kernel.

A rule is called as `rule(code, operation, *input_arrays)`. It returns an `EntryFunction`, which
gives the entry of the result at an index, or a list of those if there are several results. Every
index that a rule reads is within its array, whatever the data. Updates, loops and branches have no
such rule, and are the work of `_translator`.

A primitive without a rule is replaced by plainer ones, as `_backend/_expansions` describes. If that
fails for one, give it a formula in `_formulas`, a rule here, or an algorithm there.
"""

from collections.abc import Callable
from functools import partial

from . import _rearrangements, _reductions, _slicing
from ._arrays import AbstractKernelArray, EntryFunction
from ._code_builder import ArrayIndex, CodeBuilder, ScalarOperand, as_operand, literal
from ._formulas import ELEMENTWISE_OPERATIONS, apply_elementwise, convert
from ._ir import IROperation, UntranslatableError

_EntryRule = Callable[..., EntryFunction | list[EntryFunction]]


def _elementwise_rule(
    code: CodeBuilder, op: IROperation, *inputs: AbstractKernelArray
) -> EntryFunction:
    def entry(index: ArrayIndex) -> ScalarOperand:
        operands = (x.broadcast_at(index) for x in inputs)
        return apply_elementwise(code, op.name, op.outputs[0].dtype, *operands, **op.params)

    return entry


def _iota_rule(code: CodeBuilder, op: IROperation) -> EntryFunction:
    axis = op.params["dimension"]
    return lambda index: convert(code, as_operand(index[axis]), op.outputs[0].dtype)


def _empty_rule(code: CodeBuilder, op: IROperation) -> EntryFunction:
    return lambda _: literal(0, op.outputs[0].dtype)


# The results of these are views: an entry takes no arithmetic, except on its index.
VIEW_RULES: dict[str, _EntryRule] = {
    "broadcast_in_dim": _rearrangements.broadcast_rule,
    "dynamic_slice": _slicing.dynamic_slice_rule,
    "empty": _empty_rule,
    "iota": _iota_rule,
    "reshape": _rearrangements.reshape_rule,
    "rev": _rearrangements.reverse_rule,
    "slice": _rearrangements.slice_rule,
    "split": _rearrangements.split_rule,
    "squeeze": _rearrangements.reshape_rule,
    "tile": _rearrangements.tile_rule,
    "transpose": _rearrangements.transpose_rule,
    "unstack": _rearrangements.unstack_rule,
}
ENTRY_RULES: dict[str, _EntryRule] = {
    **VIEW_RULES,
    **dict.fromkeys(ELEMENTWISE_OPERATIONS, _elementwise_rule),
    "argmax": partial(_reductions.arg_extreme_rule, "max"),
    "argmin": partial(_reductions.arg_extreme_rule, "min"),
    "concatenate": _rearrangements.concatenate_rule,
    "dot_general": _reductions.dot_rule,
    "gather": _slicing.gather_rule,
    "pad": _rearrangements.pad_rule,
    "reduce_and": partial(_reductions.reduce_rule, "and"),
    "reduce_max": partial(_reductions.reduce_rule, "max"),
    "reduce_min": partial(_reductions.reduce_rule, "min"),
    "reduce_or": partial(_reductions.reduce_rule, "or"),
    "reduce_prod": partial(_reductions.reduce_rule, "mul"),
    "reduce_sum": partial(_reductions.reduce_rule, "add"),
    "reduce_xor": partial(_reductions.reduce_rule, "xor"),
    "stack": _rearrangements.concatenate_rule,
}


def entry_functions(
    code: CodeBuilder, op: IROperation, inputs: list[AbstractKernelArray]
) -> list[EntryFunction]:
    """The entry function of each result of an operation. Raises `UntranslatableError`."""
    if op.name not in ENTRY_RULES:
        raise UntranslatableError(op.name)
    functions = ENTRY_RULES[op.name](code, op, *inputs)
    return functions if isinstance(functions, list) else [functions]
