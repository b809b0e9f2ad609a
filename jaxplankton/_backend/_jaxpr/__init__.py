"""Tools for jaxprs, the traced programs of JAX.

- `_tracing` tells concrete values from tracers, and checks what JAX does not promise.
- `_inspection` answers questions about the equations of a jaxpr.
- `_interpreter` evaluates a jaxpr with other rules for its equations.
- `_digest` identifies a function by its jaxpr and its constants.
- `_marks` labels the calls of a function, so that they can be found in a jaxpr.
"""

from ._digest import ProgramDigest, program_digest, value_digest
from ._inspection import (
    CALL_PRIMITIVES,
    ELEMENTWISE_PRIMITIVES,
    RUN_PRIMITIVE,
    accesses_whole_row,
    called_jaxpr,
    group_equations,
    has_loop,
    is_time_loop,
    nested_equations,
    split_scan_inputs,
    split_while_inputs,
    unique_variables,
)
from ._interpreter import (
    EquationRule,
    bind,
    check_closure,
    eliminate_dead_code,
    eliminate_dead_code_and_inputs,
    evaluate_equations,
    expose_closure,
    initial_environment,
    interpret,
    read_atoms,
    replay,
    rewrite_bodies,
    trace_as_body,
    without_effects,
)
from ._marks import call_label, call_labels, mark_calls, replace_marked_calls
from ._tracing import compatibility_check, concrete_tree, concrete_value, is_eager, on_host
