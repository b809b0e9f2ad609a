"""The steppers, and the methods that set them up.

| Stepper | Method | For |
|---|---|---|
| `RK4` | `FixedStep` | constant delays, space, noise, and any fixed step |
| `StateDependentRK4` | `FixedStep` | variable delays |
| `UniformRK4` | follows an `RK4` | batches, once the breakpoints of the start have passed |
| `DiffraxStepper` | `Adaptive` | ODEs and gamma delays |

All but `UniformRK4` have a subclass that locates switches in the state, in `_switching_rk4.py` and
`_switching_diffrax.py`. A run needs that only once it has met a switch (`_switching/_watch.py`).

To add a stepper:

1. Subclass `AbstractIntegrator` in a new file here. `_diffrax.py` is the example for a stepper that
   stores no past, and `_rk4.py` for one that takes discrete delays. A stepper that only wraps
   another needs no more than `AbstractStepper`.
2. End its steps with `step_end`, from `_breakpoints`, if it is to take switches and pulses.
3. Subclass `AbstractMethod`, whose `set_up` calls `initialise` and builds the stepper, as in
   `_adaptive.py`. `sampled_run` then takes that method as it is.
4. Say when it is chosen: in `_solver_choice.py`, `_trajectories/_simulate.py` and
   `_sweep/_settings.py`. `_sweep/_tile.py` knows two kinds of method, `FixedStep` and one with
   `rtol` and `atol`, so a third kind needs its case there.

Any solver of diffrax is already a stepper, by `simulate(solver=...)`.
"""

from ._fixed_step import FixedStep
from ._integrator import (
    AbstractDenseStepper,
    AbstractIntegrator,
    AbstractMethod,
    Chunking,
    SampleTime,
)
from ._mesh import MeshState
from ._rk4 import RK4
from ._rk4_state import HistorySegment, RK4State
from ._solver_choice import (
    Solver,
    adaptive_method,
    controls_its_error,
    has_stiff_pools,
    stiff_solver,
    suits_diffrax,
)
from ._uniform_rk4 import StartupPhase, startup_steps
