"""Switches in the state: the surfaces at which `rhs` jumps, as `jnp.where(x > c, ...)` makes it.

1. `_equation` gives the rates with every switch locked to a side, or sliding between two.
2. `_location` checks each step for a crossing, has it taken again up to that, and passes it. RK4
   and diffrax share it, and `_crossing` is its root finder.
3. `_tracker` fits those times into the mesh of RK4, and propagates them through the lags.
4. `_watch` spares a run all that, for as long as it meets no switch.

A jump that cannot be located is the work of `_run/_state_jumps.py`.
"""

from ._equation import DelayTerms, Locks, SlidingFields, SwitchedEquation, switches_to_locate
from ._location import SwitchLocator
from ._state import SwitchState, TrialStep
from ._tracker import SwitchProgress, SwitchTracker
from ._watch import WatchedVectorField, can_watch, clearances_at, first_sides
