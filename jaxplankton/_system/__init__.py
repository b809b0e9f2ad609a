"""Lowering a model to a `System`, which is all that the analyses know of it.

A public function calls `lower` once, and then works on the system that it returns. No analysis
reads a model's hooks, or its delays as the user wrote them.

Begin with `_system.py`, which states the equations, and `_lower.py`, which checks them. The rest:

- States and parameters: `_arrangement`, `_spatial_layout`, `_values`, `_packing`.
- Delays: each kind in `_delays`, which says how to add one, and a model's in `_delay_structure`.
- The past that a run starts from: `_history`, `_history_entries`.
- Forcing: `_schedules`, `_driver_coverage`, `_time_axes`, `_averaged`, `_noise`.
- The smooth pieces of a model with minima: `_switches`.
- Which states stay positive: `_positivity`.
- Whether the equations have changed: `_identity`.
- Stored files: `_description`, `_fingerprint`.
"""

from .._model import (
    SECONDS_PER_UNIT,
    Cohort,
    Driver,
    HistoryLike,
    Model,
    TimeAxis,
    TimeConversion,
    as_pytree,
    containing_field,
    decayed_fraction,
    declared_fields,
    seconds_since_epoch,
)
from ._arrangement import (
    Components,
    DelayedValue,
    StateArrangement,
    as_vector,
    from_numbers,
    to_numbers,
    unflatten_like,
)
from ._averaged import AveragedModel
from ._delays import (
    AbstractKernel,
    ChainSize,
    ChainSizes,
    DelayLaw,
    DiscreteKernel,
    GammaKernel,
    LagLaw,
    LinearChain,
    MaturationInflowKernel,
    MaturationKernel,
    MaturationLaw,
    MaturationRateKernel,
    VariableKernel,
    broadcast_by_pool,
    evaluate_chains,
)
from ._description import describe, rebuild_model
from ._driver_coverage import (
    check_history,
    check_times,
    generic_state,
    overrun_in_history,
    overrun_in_rates,
    time_dependence_at_generic_state,
)
from ._fingerprint import (
    SPREAD_PROBES,
    FingerprintProbes,
    fingerprint,
    fingerprints_match,
    spread_fingerprint,
)
from ._history import (
    History,
    as_history,
    default_history,
    default_start,
    fill_missing_components,
    longest_initial_delay,
)
from ._history_entries import HistorySpan, named_history
from ._identity import describe_programs, edited_programs, function_digest
from ._lower import (
    check_total,
    explaining_errors,
    has_period,
    is_forced,
    lower,
    lower_autonomous,
    lower_periodic,
    require_concrete,
)
from ._noise import (
    NoiseLevels,
    NoiseLike,
    levels_as_components,
    noise_levels,
    noise_term,
    noisy_states,
)
from ._packing import PackedSystem, Packing, ParameterFamily, get_packing, pack
from ._positivity import Positivity, may_be_negative, positive_inflows, positivity, positivity_of
from ._schedules import (
    MAX_BREAKPOINTS,
    NEVER,
    ListedSchedule,
    PulseSchedule,
    RegularSchedule,
    count_pulses,
)
from ._spatial_layout import SpatialLayout
from ._switches import (
    SmoothedMinimum,
    SmoothPiece,
    Switches,
    evaluate_on_piece,
    limit_columns,
    limiting_factors,
    list_switches,
)
from ._system import Inflows, States, System
from ._time_axes import on_time_axis, time_axes
from ._values import parameter_value
