"""What is asked of a stepper that solves a system, and of the method that sets it up."""

import abc
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

from ..._core import Flag, Number, Scalar, Status, all_finite
from ..._system import NEVER, History, System
from .._breakpoints import PulseTracker
from .._loop import AbstractObserver, AbstractStepper, LoopState, Step, run
from .._past import InitialState
from .._plan import NEEDS_SWITCH_LOCATION, RunPlan
from .._switching import SwitchState
from .._vector_field import Variables, VectorField

_StepperState = TypeVar("_StepperState")


class Chunking(NamedTuple):
    """The options of `run` that divide a run into chunks."""

    chunk: int
    max_steps: int | None = None
    may_end_early: bool = False


class SampleTime(NamedTuple):
    """A time as a stepper counts it, and the number of its step if that is known beforehand."""

    t: Scalar
    step_number: Int[Array, ""] | None = None


def find_step(
    t: Scalar, steps: Step, end: Scalar, pulses: PulseTracker | None
) -> tuple[Flag, Int[Array, ""]]:
    """Whether `t` lies in a chunk of steps that ran to `end`, and in which of them."""
    if pulses is not None:
        # A sample at the time of a pulse is taken before it, however the two are rounded.
        earlier = t - pulses.resolution
        t = jnp.where(earlier > pulses.t0 + pulses.shifts[0], earlier, t)
    # The last step to start earlier has a length, since the next starts no earlier.
    row = jnp.maximum(jnp.searchsorted(lax.stop_gradient(steps.start), t) - 1, 0)
    return (steps.start[0] < t) & (t <= end), row


class AbstractDenseStepper(AbstractStepper[_StepperState]):
    """A stepper with dense output, so that it can be sampled at any time."""

    @abc.abstractmethod
    def sample_time(self, t: Scalar) -> SampleTime:
        """Convert a time of the model."""

    @abc.abstractmethod
    def sample(self, time: SampleTime, state: _StepperState, steps: Step) -> tuple[Flag, Variables]:
        """Whether the chunk that ended in `state` holds this time, and if so the variables."""

    @abc.abstractmethod
    def step_length(self, state: _StepperState) -> Scalar:
        """The length of a whole step at present."""


class AbstractIntegrator(AbstractDenseStepper[_StepperState]):
    """A stepper that solves a `vector_field` from its start to `end`, in its own count of time."""

    vector_field: eqx.AbstractVar[VectorField]
    end: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def init(self, variables: Variables) -> _StepperState:
        """The state before the first step."""

    @abc.abstractmethod
    def chunking(self, samples: int) -> Chunking:
        """The chunks that suit a run which looks at so many samples after each chunk."""

    def run_from(
        self,
        start: InitialState,
        observers: Sequence[AbstractObserver],
        chunking: Chunking,
        end: Scalar | None = None,
    ) -> LoopState[_StepperState]:
        """The whole run. One that has already failed takes no steps, and so holds up no batch."""
        until = jnp.where(start.status == Status.OK, self.end if end is None else end, -jnp.inf)
        records = tuple(observer.init(start.variables) for observer in observers)
        loop_state = LoopState(self.init(start.variables), records)
        return run(self, loop_state, until, observers, **chunking._asdict())

    def status(self, state: _StepperState) -> Int[ArrayLike, ""]:
        """The status of a fault that only the stepper can see."""
        return 0

    def switch_state(self, state: _StepperState) -> SwitchState | None:
        """Where the run stands among its switches in the state; None if it locates none."""
        return None

    def has_met_switch(self, last: Variables) -> Flag | None:
        """Whether a run that has ended so has met a watched switch; None if it watches none."""
        return ~all_finite(last.clearances) if last.clearances else None

    def status_after_watch(self, status: Int[ArrayLike, ""], last: Variables) -> Int[ArrayLike, ""]:
        """The stepper's `status`, unless the run must be made again with its switches located."""
        has_met = self.has_met_switch(last)
        return status if has_met is None else jnp.where(has_met, NEEDS_SWITCH_LOCATION, status)

    def history_ages(self, state: _StepperState) -> list[Scalar]:
        """How far back from the start each variable delay has read the history."""
        return []

    def breakpoint_spacing(self, state: _StepperState) -> Number:
        """The mean time between breakpoints. Halving a longer step does not show its error."""
        return NEVER

    def mesh_parameters(self) -> PyTree:
        """The values that set the mesh. Members of a batch that share them step together."""
        return ()

    def max_lead(self) -> Scalar | float | None:
        """If those differ, how far one member may pass `until` while another is still short of it.

        None means that there is no bound.
        """
        return 0.0


class AbstractMethod(eqx.Module):
    """A way to integrate, with its step or its tolerances."""

    @abc.abstractmethod
    def set_up(
        self, system: System, history: History, t0: ArrayLike, t1: ArrayLike, plan: RunPlan
    ) -> tuple[AbstractIntegrator, InitialState]:
        """The stepper for a run from `t0` to `t1`, and where it starts."""
