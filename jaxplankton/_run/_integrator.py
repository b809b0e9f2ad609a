"""The steppers that solve one system, and the methods that set them up."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._backend import LANES
from .._core import Flag, Number, Scalar, Status, Tree
from .._system import History, System
from ._flow import Flow, Variables
from ._loop import AbstractObserver, AbstractStepper, Standing, Step, run
from ._plan import Plan
from ._start import Start
from ._stops import NEVER

_State = TypeVar("_State")


class Chunking(NamedTuple):
    """The options of `run`."""

    chunk: int
    most_steps: int | None = None
    loose: bool = False


def step_holding(t: Scalar, steps: Step, end: Scalar) -> tuple[Flag, Int[Array, ""]]:
    """Whether `t` lies in a chunk that ran to `end`, and in which of its steps."""
    # The last step to start earlier has a length, since the next starts no earlier.
    row = jnp.maximum(jnp.searchsorted(lax.stop_gradient(steps.start), t) - 1, 0)
    return (steps.start[0] < t) & (t <= end), row


class AbstractIntegrator(AbstractStepper[_State]):
    """A stepper for one `flow`. `Samples` can read it at any time, and `Lanes` can batch it."""

    flow: eqx.AbstractVar[Flow]
    end: eqx.AbstractVar[Scalar]  # of the whole run, on its own clock

    @abc.abstractmethod
    def init(self, variables: Variables) -> _State: ...

    def store(self, state: _State) -> _State:
        """Bookkeeping before a step that is the same for all members, and so needs no `vmap`."""
        return state

    @abc.abstractmethod
    def step(self, state: _State, until: Scalar) -> tuple[_State, Step]:
        """`advance`, after `store`."""

    def advance(self, state: _State, until: Scalar) -> tuple[_State, Step]:
        return self.step(self.store(state), until)

    def run_from(
        self,
        start: Start,
        observers: Sequence[AbstractObserver],
        chunking: Chunking,
        end: Scalar | None = None,
    ) -> Standing[_State]:
        """The whole run. One that has already failed takes no steps, and so holds up no batch."""
        until = jnp.where(start.status == Status.OK, self.end if end is None else end, -jnp.inf)
        records = tuple(observer.init(start.variables) for observer in observers)
        standing = Standing(self.init(start.variables), records)
        return run(self, standing, until, observers, **chunking._asdict())

    @abc.abstractmethod
    def place(self, t: Scalar) -> PyTree[Array]:
        """A time of the model, in the form in which `sample` finds it fastest."""

    @abc.abstractmethod
    def sample(self, place: PyTree[Array], state: _State, steps: Step) -> tuple[Flag, Variables]:
        """Whether the chunk that ended in `state` holds this place, and if so the variables."""

    @abc.abstractmethod
    def chunking(self, samples: int) -> Chunking:
        """Where all samples are visited after each chunk."""

    def status(self, state: _State) -> Int[ArrayLike, ""]:
        """Of a fault that only the stepper can see."""
        return 0

    @abc.abstractmethod
    def step_length(self, state: _State) -> Scalar: ...

    def spacing(self) -> Number:
        """The mean time between stops, where steps that are longer hide their own error."""
        return NEVER

    def lane_axes(self, axes: Any) -> tuple[PyTree, int | None]:
        """Those of the state and of the clock, in a tile whose integrators have these `axes`."""
        return LANES, LANES

    def lead(self, axes: Any) -> Scalar | float | None:
        """How far one member of a tile may pass `until` while another is still short of it; None
        if there is no bound."""
        return 0.0


class AbstractMethod(eqx.Module):
    """A way to integrate, with its step or its tolerances."""

    @abc.abstractmethod
    def set_up(
        self, system: System, history: History, t0: ArrayLike, t1: ArrayLike, plan: Plan
    ) -> tuple[AbstractIntegrator, Start]: ...


class Lanes(AbstractStepper[_State]):
    """An integrator for each member of a tile. `axes` says which of its arrays they share."""

    members: AbstractIntegrator[_State]
    axes: AbstractIntegrator[_State]

    def init(self, variables: Variables) -> _State:
        state_axes, _ = self.members.lane_axes(self.axes)
        init = jax.vmap(type(self.members).init, (self.axes, LANES), state_axes)
        return init(self.members, variables)

    def advance(self, state: _State, until: Scalar) -> tuple[_State, Step]:
        def step(member: AbstractIntegrator[_State], state: _State) -> tuple[_State, Step]:
            state, step = member.step(state, until)
            return state, step._replace(dense=None)

        state_axes, clock = self.members.lane_axes(self.axes)
        out_axes = state_axes, Step(*cast(Any, (clock, clock, LANES)))
        batched = jax.vmap(step, (self.axes, state_axes), out_axes)
        return batched(self.members, self.members.store(state))

    def of_each(self, read: Callable[..., Tree], state: _State, axis: int | None) -> Tree:
        in_axes = self.axes, self.members.lane_axes(self.axes)[0]
        return jax.vmap(read, in_axes, axis)(self.members, state)

    def time(self, state: _State) -> Float[Array, "*lanes"]:
        return self.members.time(state)

    def variables(self, state: _State) -> Variables:
        return self.of_each(type(self.members).variables, state, LANES)

    def is_running(self, state: _State, until: Scalar) -> Flag:
        return self.of_each(lambda member, state: member.is_running(state, until), state, 0).any()
