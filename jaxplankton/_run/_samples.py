"""A whole run, sampled at given times, in memory that does not grow with the steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core import Scalar, Status, all_finite, first_failure, nan_unless, select
from .._system import History, System
from ._flow import Variables
from ._integrator import AbstractIntegrator, AbstractMethod
from ._loop import AbstractObserver, Standing, Step, run
from ._plan import Plan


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


class Sampled(NamedTuple):
    values: Variables  # as `Flow.report` gives them, with time as the first axis of each array
    status: Int[Array, ""]
    given_total: Scalar | None


def sampled_run(
    system: System, history: History, ts: Float[Array, " times"], method: AbstractMethod, plan: Plan
) -> Sampled:
    """The run from `ts[0]`, whatever its status. The other times may come in any order."""
    stepper, start = method.set_up(system, history, ts[0], ts.max(), plan)
    valid = all_finite(ts) & (ts >= ts[0]).all()
    status = first_failure((valid, Status.INVALID_TIMES), after=start.status)
    samples, (chunk, most_steps) = Samples(stepper, ts), stepper.chunking(ts.size)
    # A member that has already failed takes no steps, so that it cannot hold up a batch.
    until = jnp.where(status == Status.OK, stepper.end, -jnp.inf)
    standing = Standing(stepper.init(start.variables), (samples.init(start.variables),))
    state, (found,) = run(stepper, standing, until, [samples], chunk=chunk, most_steps=most_steps)
    values = jax.vmap(stepper.flow.report)(found)
    stopped_short = (stepper.time(state) < until) & all_finite(stepper.variables(state))
    checks = (~stopped_short, Status.TOO_MANY_STEPS), (all_finite(values.y), Status.BLEW_UP)
    status = first_failure(*checks, after=status)
    return Sampled(values, status, start.given_total)


def trajectory(
    system: System, history: History, ts: Float[Array, " times"], method: AbstractMethod, plan: Plan
) -> tuple[Float[Array, "times states *space"], Int[Array, ""]]:
    """The states of `sampled_run`, NaN if it failed, and its status."""
    values, status, _ = sampled_run(system, history, ts, method, plan)
    return nan_unless(status == Status.OK, jnp.stack(values.y, 1)), status
