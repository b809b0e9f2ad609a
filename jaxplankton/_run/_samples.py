"""A whole run, sampled at given times, in memory that does not grow with the steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core import Scalar, Status, all_finite, first_failure, nan_unless, select
from .._system import History, System
from ._flow import Variables
from ._integrator import AbstractIntegrator, AbstractMethod
from ._loop import AbstractObserver, AbstractStepper, Step
from ._plan import Plan
from ._stops import blind_spacing
from ._troughs import Depth, Positivity, deepened, positivity, unless_sunk


class Samples(AbstractObserver[Variables]):
    """The variables at the times `ts`, along a first axis; NaN where the run has not come."""

    stepper: AbstractIntegrator
    at_start: Bool[Array, " times"]
    places: PyTree[Array]

    def __init__(self, stepper: AbstractIntegrator, ts: Float[Array, " times"]) -> None:
        self.stepper, self.at_start, self.places = stepper, ts == ts[0], jax.vmap(stepper.place)(ts)

    def init(self, variables: Variables) -> Variables:
        blank = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), variables)
        return jax.vmap(lambda at_start: select(at_start, variables, blank))(self.at_start)

    def keep(self, step: Step) -> Step:
        return step._replace(states=())

    def review(self, record: Variables, state: Any, kept: Step) -> Variables:
        def read(place: PyTree[Array], former: Variables) -> Variables:
            return select(*self.stepper.sample(place, state, kept), former)

        return jax.vmap(read)(self.places, record)


class Depths(AbstractObserver[tuple[Array, ...]]):
    """The `Depth` of each state, from every step; or more cheaply, from the end of each chunk."""

    of_chunks: AbstractStepper | None = None

    def init(self, variables: Variables) -> tuple[Array, ...]:
        return tuple(deepened(jnp.zeros(y.shape, jnp.int32), y) for y in variables.y)

    def update(self, record: tuple[Array, ...], step: Step) -> tuple[Array, ...]:
        if self.of_chunks is not None:
            return record
        return tuple(map(deepened, record, (cubic.value for cubic in step.states)))

    def review(self, record: tuple[Array, ...], state: Any, kept: Step | None) -> tuple[Array, ...]:
        if self.of_chunks is None:
            return record
        return tuple(map(deepened, record, self.of_chunks.variables(state).y))


class Examination(NamedTuple):
    """What an eager call judges a run by."""

    positivity: Positivity
    regrown: Bool[Array, " states"]  # from below the floor
    spacing: Scalar  # of the stops
    t: Scalar  # where the run ended, on the stepper's clock
    y: Float[Array, "states *space"]
    last_step: Scalar


class Sampled(NamedTuple):
    values: Variables  # as `Flow.report` gives them, with time as the first axis of each array
    status: Int[Array, ""]
    given_total: Scalar | None
    examination: Examination | None = None


def sampled_run(
    system: System, history: History, ts: Float[Array, " times"], method: AbstractMethod, plan: Plan
) -> Sampled:
    """The run from `ts[0]`, whatever its status. The other times may come in any order."""
    stepper, start = method.set_up(system, history, ts[0], ts.max(), plan)
    valid, flow = all_finite(ts) & (ts >= ts[0]).all(), stepper.flow
    status = first_failure((valid, Status.INVALID_TIMES), after=start.status)
    observers: list[AbstractObserver] = [Samples(stepper, ts)]
    if plan.examined and plan.layout.points is None:
        observers.append(Depths(None if plan.floor else stepper))
    start = start._replace(status=status)
    state, (found, *depths) = stepper.run_from(start, observers, stepper.chunking(ts.size))
    values, t, last = jax.vmap(flow.report)(found), stepper.time(state), stepper.variables(state)
    stopped_short, own = (t < stepper.end) & all_finite(last), stepper.status(state)
    checks = (~stopped_short, Status.TOO_MANY_STEPS), (all_finite(values.y), Status.BLEW_UP)
    status = first_failure((own == Status.OK, own), *checks, after=status)
    if not plan.examined:
        return Sampled(values, status, start.given_total)
    if depths and not plan.floor:
        status = unless_sunk(status, depths[0])
    signs = positivity(flow.system, jax.tree.map(jnp.mean, flow.past(0.0)), flow.t0, ts.max())
    regrown = jnp.array(depths[0] if depths else [0] * system.size) == Depth.REGROWN
    spacing = jnp.minimum(stepper.spacing(), blind_spacing(flow.timings.rates, ts.max() - ts[0]))
    ending = t, jnp.stack(flow.report(last).y), stepper.step_length(state)
    return Sampled(values, status, start.given_total, Examination(signs, regrown, spacing, *ending))


def trajectory(
    system: System, history: History, ts: Float[Array, " times"], method: AbstractMethod, plan: Plan
) -> tuple[Float[Array, "times states *space"], Int[Array, ""]]:
    """The states of `sampled_run`, NaN if it failed, and its status."""
    values, status, *_ = sampled_run(system, history, ts, method, plan)
    return nan_unless(status == Status.OK, jnp.stack(values.y, 1)), status
