"""The method of a fixed step. It sets up RK4, in the form that the system's delays need."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from ..._core import Flag, Scalar, Status, all_of, first_failure
from ..._system import History, System
from .._noise import Noise
from .._past import InitialState, initialise, record_history
from .._plan import RunPlan
from .._switching import (
    SwitchedEquation,
    SwitchState,
    WatchedVectorField,
    can_watch,
    switches_to_locate,
)
from .._vector_field import VectorField
from ._integrator import AbstractMethod
from ._mesh import StepMesh
from ._rk4 import RK4
from ._state_dependent_rk4 import StateDependentRK4
from ._switching_rk4 import SwitchingRK4, SwitchingStateDependentRK4


def _lags_fit(vector_field: VectorField, mesh: StepMesh, whole_steps: Scalar) -> Flag:
    """Whether the plan allows the constant lags, and its ring buffer has the rows for them."""
    plan = vector_field.plan
    longest = vector_field.longest_lag
    spare_rows = mesh.regular.breakpoints.size + 1 + plan.spare_rows
    needed_rows = jnp.minimum(longest / mesh.regular.dt, whole_steps) + spare_rows
    has_rows = (needed_rows <= plan.rows) | (not vector_field.lags)
    return (longest <= plan.max_delay * (1 + 1e-12)) & has_rows


class FixedStep(AbstractMethod):
    """RK4 with whole steps of `dt`, and with any process noise."""

    dt: Float[ArrayLike, ""]
    noise: Noise | None = None

    def set_up(
        self, system: System, history: History, t0: ArrayLike, t1: ArrayLike, plan: RunPlan
    ) -> tuple[RK4, InitialState]:
        """The stepper ends at `t1`, or on a regular mesh at the first whole step beyond."""
        vector_field, start = initialise(system, history, t0, t1, self.dt, plan)
        dt = jnp.asarray(self.dt, plan.dtype)
        t1 = jnp.asarray(t1, plan.dtype)
        mesh = StepMesh.for_run(vector_field, t1, dt)
        span = t1 - vector_field.t0
        interval = mesh.initial_state(0).rates_interval() if mesh.trackers.rates else None
        structure = switches_to_locate(vector_field, interval, start.variables)
        if structure is not None:
            equation = SwitchedEquation(vector_field, interval, structure)
            if plan.watches_switches and can_watch(system, structure):
                vector_field, variables = WatchedVectorField.at_start(equation, start.variables)
                start = start._replace(variables=variables)
                structure = None
            else:
                mesh = mesh.with_switches(vector_field, SwitchState.at_start(equation), span)
        whole_steps = jnp.floor(span / dt) + 1
        end = whole_steps * dt if mesh.is_regular else span

        status = first_failure(
            ((dt > 0) & (dt < jnp.inf), Status.INVALID_TIMES),
            (_lags_fit(vector_field, mesh, whole_steps), Status.DELAY_TOO_LONG),
            after=start.status,
        )
        if self.noise is not None:
            levels = jax.tree.leaves(self.noise.levels)
            are_valid = all_of(jnp.all((level >= 0) & (level < jnp.inf)) for level in levels)
            status = first_failure((are_valid, Status.INVALID_PARAMETER), after=status)
        shared = (vector_field, end, mesh, self.noise)
        if not system.variable_kernels:
            stepper = (
                RK4(*shared) if structure is None else SwitchingRK4(*shared, structure=structure)
            )
            return stepper, start._replace(status=status)

        recorded = record_history(vector_field, dt)
        # A history that could not be recorded also seems to miss a conserved total.
        may_be_caused = (status == Status.OK) | (status == Status.INVALID_HISTORY)
        status = jnp.where(may_be_caused & (recorded.status != Status.OK), recorded.status, status)
        variables = start.variables
        if plan.cohorts:
            stages = tuple(cohorts.stage for cohorts in recorded.cohorts)
            variables = variables._replace(juvenile_stages=stages)
        if structure is None:
            stepper = StateDependentRK4(*shared, recorded=recorded)
        else:
            stepper = SwitchingStateDependentRK4(
                *shared, recorded=recorded, structure=structure, stand_in=variables
            )
        return stepper, start._replace(variables=variables, status=status)
