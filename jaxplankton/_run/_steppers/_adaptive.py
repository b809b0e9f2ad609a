"""The adaptive method. It sets up a `DiffraxStepper`, with tolerances that suit densities.

A density matters at any size, so one that the equations keep positive gets no absolute tolerance.
"""

from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, Float

from ..._backend import EventStructure
from ..._core import InputError
from ..._system import NEVER, History, System, positivity
from .._breakpoints import PulseTracker, hidden_event_spacing
from .._past import InitialState, initialise
from .._plan import RunPlan
from .._switching import SwitchedEquation, first_sides, switches_to_locate
from ._diffrax import DiffraxStepper
from ._integrator import AbstractMethod
from ._switching_diffrax import SwitchingDiffraxStepper, WatchingDiffraxStepper

# By default, atol is this times rtol times each starting value.
_ABSOLUTE_SHARE = 1e-8
# As in `diffeqsolve`. From a far shorter first step, implicit solvers can stall.
_FIRST_STEP = 0.01


def _hashable(solver: diffrax.AbstractSolver | None) -> diffrax.AbstractSolver:
    """The solver is static, so it must have a hash, which arrays lack."""
    return jax.tree.map(lambda x: x.item() if eqx.is_array(x) else x, solver or diffrax.Tsit5())


class Adaptive(AbstractMethod):
    """A diffrax solver with its tolerances.

    A solver that has no error estimate takes steps of `first_step` throughout.
    """

    solver: diffrax.AbstractSolver = eqx.field(static=True, converter=_hashable)
    max_steps: int = eqx.field(static=True)
    rtol: Float[ArrayLike, ""]
    atol: Float[ArrayLike, ""] | None = None
    first_step: Float[ArrayLike, ""] | None = None

    def __check_init__(self) -> None:
        if self.first_step is None and not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise InputError(f"{type(self.solver).__name__} cannot choose its own steps. Pass dt.")

    def set_up(
        self, system: System, history: History, t0: ArrayLike, t1: ArrayLike, plan: RunPlan
    ) -> tuple[DiffraxStepper, InitialState]:
        vector_field, start = initialise(system, history, t0, t1, 0.0, plan)
        system = vector_field.system
        t0 = vector_field.t0
        end = jnp.array(t1, plan.dtype)
        flat, unflatten = ravel_pytree(start.variables)

        # A variable that starts at zero takes the size of the smallest other one, or 1 if less.
        sizes = lax.stop_gradient(jnp.abs(flat))
        sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes > 0, sizes, 1).min())
        atol = _ABSOLUTE_SHARE * self.rtol * sizes if self.atol is None else self.atol
        first_step = _FIRST_STEP if self.first_step is None else self.first_step

        locator = vector_field.locator_for_rates(end, None)
        structure = None
        make_stepper = DiffraxStepper
        if vector_field.events.state.count:
            interval = None if locator is None else locator.first_interval(t0)
            structure = switches_to_locate(vector_field, interval, start.variables)
            if structure is not None and plan.watches_switches:
                equation = SwitchedEquation(vector_field, interval, structure)
                sides = first_sides(equation, start.variables)
                make_stepper = partial(WatchingDiffraxStepper, structure=structure, sides=sides)
            elif structure is not None:
                make_stepper = partial(SwitchingDiffraxStepper, structure=structure)

        longest_step = NEVER
        if isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            events = vector_field.events.rates
            if structure is not None and structure.is_non_monotone:
                # Such a level may leave its side and return between two samples of a long step.
                events = EventStructure(has_hidden_events=True)
            # It shrinks with the tolerance, so that two runs which miss an event do not agree.
            spacing = hidden_event_spacing(events, end - t0)
            longest_step = spacing * self.rtol**0.05

        near_zero = positivity(system, vector_field.history_state(0.0), t0, end)
        of_pools = jnp.full(flat.size - system.size, ~near_zero.loses_digits.any())
        can_be_relative = jnp.append(near_zero.stays_positive, of_pools)

        pulses = PulseTracker.for_run(system, t0, end, 0 * end[None]) if system.pulses else None
        stepper = make_stepper(
            vector_field=vector_field,
            end=end,
            unflatten=unflatten,
            solver=self.solver,
            max_steps=self.max_steps,
            locator=locator,
            pulses=pulses,
            rtol=jnp.array(self.rtol, plan.dtype),
            atol=jnp.array(atol, plan.dtype),
            first_step=jnp.array(first_step, plan.dtype),
            longest_step=jnp.array(longest_step, plan.dtype),
            relative_above=jnp.where(can_be_relative, _ABSOLUTE_SHARE * sizes, jnp.inf),
        )
        return stepper, start
