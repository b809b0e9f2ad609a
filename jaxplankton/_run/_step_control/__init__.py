"""Choosing a step, estimating its error, and explaining a failed run.

There is one search for a step (`_search`), and an acceptance test for each thing that can be wanted
of a run:

| Wanted | Test | For |
|---|---|---|
| an accurate path (`_for_path`) | two runs agree | `simulate` |
| accurate statistics (`_for_statistics`) | they agree until chaos parts them | `sweep` |
| a smooth course (`_for_smoothness`) | the cubic terms are small | `lyapunov`, `poincare` |
| right variances (`_for_noise`) | the step is short against the rates | runs with noise |

A sweep screens each of its members by the test of smoothness, and halves the step of a rough one.
A fit brings its own test, since it measures errors in units of its noise.
"""

from ._diagnosis import (
    ChatterError,
    CheckedRun,
    StiffnessError,
    checked_run,
    is_stability_limited,
    raise_if_failed,
    rounding_message,
    stiffness_message,
    warn_of_troughs,
)
from ._for_noise import noisy_run, step_for_noise
from ._for_path import check_given_step, step_for_path, tolerance_for_path
from ._for_smoothness import (
    MAX_HALVINGS,
    MAX_STEPS_FOR_SMOOTHNESS,
    STEP_TOLERANCE,
    StepExcess,
    excess_of_given_step,
    forcing_roughness,
    rate_at_end,
    roughness_limit,
    roughness_observer,
    step_for_smoothness,
)
from ._for_statistics import step_for_statistics
from ._search import choose_step, longest_informative_step
from ._trial_runs import TrialRuns
