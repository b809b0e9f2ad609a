"""Analyses and rewritings of the traced equations of a model.

- `_event_primitives` and `_event_functions` say where each operation is not smooth.
  `_event_structure` finds those events in time, and `_event_switches` those in the state, which
  it describes by the `_switch_records`.
- `_event_continuity` proves that a comparison makes no jump, by `_random_interpretation`.
- `_minima` finds the minima that depend on the state.
- `_cancellation` rewrites the formulas that lose their digits at low densities.
- `_partial_evaluation` separates the work on the delayed states from the rest.
- `_data_flow` says what a function computes from its arguments.
"""

from ._cancellation import infinite_slope_surrogate, without_cancellation
from ._data_flow import computes_with_arrays
from ._event_functions import EventKind
from ._event_structure import (
    EventStructure,
    EventValues,
    FunctionOfTime,
    evaluate_on_locked_sides,
    find_event_structure,
)
from ._event_switches import evaluate_on_sides, find_switches
from ._partial_evaluation import PartialEvaluation, inputs_read, partially_evaluate
from ._switch_records import StateArguments, SwitchStructure, SwitchValues
