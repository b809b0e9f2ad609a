"""Checks that a solution of the collocation equations is a cycle of the model.

Collocation sees the model at its nodes alone, and its error estimate sees only the polynomials. So
both are blind to what happens between the nodes. `_integration` integrates the cycle on other
nodes, `_maturation` counts the juveniles that no node lets out, and `_state_jumps` finds where the
rates jump. `_verdict` applies all three, and refines or refuses a cycle that fails.
"""

from ._maturation import births_at_node, maturation_errors
from ._state_jumps import crosses_state_jump, may_jump_in_state, node_pairs
from ._verdict import (
    CycleCheck,
    CycleRefusal,
    check_cycle,
    refine_until_checked,
    refusal_of,
)
