"""Floquet multipliers on the host, and the stability of a cycle.

A multiplier is an eigenvalue of the monodromy operator, which takes a small perturbation of the
cycle through one period. The cycle is stable if all but the trivial multiplier lie inside the unit
circle. `_spectrum` also serves the compiled solver.
"""

from ._eigenfunctions import critical_matrix, eigenfunction_of, fold_null_vector
from ._invaders import absent_variables, invaders_of, is_singular
from ._invasion import (
    fixed_size,
    peaks,
    resident_cycle,
    scale_states,
    scale_to_trace,
    seed_trace,
    size_weights,
    without_states,
)
from ._spectrum import (
    LEADING,
    SPATIAL_MODES,
    FloquetSpectrum,
    move_total_to_one,
    separate_trivial,
)
from ._stability import floquet_spectrum, resolve_multipliers
