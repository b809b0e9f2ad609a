"""The extended Kalman filter, which takes the measurements one at a time.

The correction follows from the first two derivatives of a sample's log-likelihood in its predicted
mean (Masreliez 1975). That matches the mean and variance of the exact posterior, also for a
censored sample or heavy tails.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core import AnyArray, Flag, Scalar, Tree
from ._lines import product
from ._space import StateSpace, Vector
from ._travel import Pace, Position, StepFunction, Traveller

_RELINEARISATIONS = 4

Found = TypeVar("Found")
_Matrix = Float[Array, "size size"]


class Scatter(Protocol):
    """How measurements scatter about the state."""

    @property
    def logarithmic(self) -> bool: ...

    def blurred(self, miss: Scalar, doubt: Scalar, noise: Scalar, censored: Flag | None) -> Scalar:
        """The log-likelihood of a sample that lies `miss` above a mean of variance `doubt`."""
        ...


class Belief(NamedTuple):
    mean: Vector
    covariance: _Matrix


class Events(NamedTuple):
    """Sorted times. The first few are `used`, and those that are `seen` have a sample."""

    t: Float[AnyArray, " events"]
    state: Int[AnyArray, " events"]
    target: Float[AnyArray, " events"]  # on the scale of the errors
    seen: Bool[AnyArray, " events"]
    censored: Bool[AnyArray, " events"] | None  # None if there is none, which compiles sooner
    used: Int[ArrayLike, ""]


class Innovations(NamedTuple):
    """For each event, given all earlier ones."""

    log_likelihood: Float[AnyArray, " events"]
    predicted: Float[AnyArray, " events"]
    doubt: Float[AnyArray, " events"]  # the variance of that


class Trace(NamedTuple):
    """What the smoother needs of each event."""

    transition: Float[AnyArray, "events size size"]  # from the last event, after its correction
    before: Belief
    gradient: Float[AnyArray, "events present"]  # of the prediction
    pull: Float[AnyArray, " events"]
    information: Float[AnyArray, " events"]


class _Load(NamedTuple):
    belief: Belief
    transition: _Matrix | None


def _predicted(space: StateSpace, step: StepFunction, load: _Load) -> _Load:
    (mean, covariance), transition = load
    kicks = jnp.zeros((2, space.form.noises))

    def moved(x: Array) -> tuple[Vector, ...]:
        return (step(x[: mean.size], x[mean.size :].reshape(kicks.shape)),) * 2

    jacobian, ahead = jax.jacfwd(moved, has_aux=True)(jnp.append(mean, kicks))
    flow, shaken = jacobian[:, : mean.size], jacobian[:, mean.size :]
    carried = product(jnp.hstack([product(flow, covariance), shaken]), jacobian.T)
    return _Load(Belief(ahead, carried), None if transition is None else product(flow, transition))


def _linearised(
    space: StateSpace, scatter: Scatter, belief: Belief, event: Events, noise: Scalar
) -> tuple[Scalar, Array]:
    """The prediction and its gradient. One that is not linear is taken near the corrected state."""
    form, count = space.form, space.form.present
    start, covariance = belief.mean[:count], belief.covariance[:count, :count]

    def at(present: Array) -> tuple[Scalar, Array]:
        def measured(x: Array) -> Scalar:
            values = space.measurable(tuple(x), as_logarithms=scatter.logarithmic)
            return jnp.sum(jnp.where(jnp.arange(values.size) == event.state, values, 0))

        value, gradient = jax.value_and_grad(measured)(present)
        return value + jnp.sum(gradient * (start - present)), gradient

    def nearer(_: Array, present: Array) -> Array:
        predicted, gradient = at(present)
        gain = jnp.sum(covariance * gradient, 1)
        wanted = start + gain * (event.target - predicted) / (jnp.sum(gain * gradient) + noise**2)
        # Newton's method overshoots on an exponential, and on a logarithm.
        y = jnp.stack(space.states(tuple(present)))
        is_logged = (jnp.arange(y.size) == event.state) & scatter.logarithmic & (y > 0)
        reach = jnp.where(np.array(form.logarithmic), 1.0, jnp.where(is_logged, 0.7 * y, jnp.inf))
        excess = jnp.max(jnp.abs(wanted - present)[: y.size] / reach)
        return present + (wanted - present) / jnp.maximum(excess, 1)

    scales_drift = any(name not in space.system.parameters for name, _ in form.drifting)
    all_plain = not (any(form.logarithmic) or scales_drift)
    is_linear = all(form.logarithmic) if scatter.logarithmic else all_plain
    if is_linear:
        return at(start)
    exact = event.seen if event.censored is None else event.seen & ~event.censored
    return at(lax.fori_loop(0, jnp.where(exact, _RELINEARISATIONS, 0), nearer, start))


def _corrected(
    space: StateSpace, scatter: Scatter, belief: Belief, event: Events, noise: Scalar
) -> tuple[Belief, Innovations, tuple[Array, ...]]:
    mean, covariance = belief.mean, (belief.covariance + belief.covariance.T) / 2
    predicted, gradient = _linearised(space, scatter, belief, event, noise)
    gain = jnp.sum(covariance[: gradient.size] * gradient[:, None], 0)
    doubt = jnp.maximum(jnp.sum(gain[: gradient.size] * gradient), 0)

    def log_likelihood(x: Scalar) -> Scalar:
        return jnp.where(
            event.seen, scatter.blurred(event.target - x, doubt, noise, event.censored), 0
        )

    (value, pull), (_, bend) = jax.jvp(jax.value_and_grad(log_likelihood), (predicted,), (1.0,))
    after = Belief(mean + pull * gain, covariance + bend * gain[:, None] * gain)
    return after, Innovations(value, predicted, doubt), (gradient, pull, -bend)


def each_event(
    visit: Callable[[Tree, Events], tuple[Tree, Found]], carry: Tree, events: Events
) -> tuple[Tree, Found]:
    """`lax.scan` over the events that are used, so that another number of them compiles nothing."""
    rows = jax.tree.map(jnp.asarray, events._replace(used=None))

    def event(i: ArrayLike) -> Events:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), rows)

    visit = jax.jit(visit)  # so that it is traced once

    def one(i: Array, so_far: tuple[Tree, Found]) -> tuple[Tree, Found]:
        carry, found = visit(so_far[0], event(i))
        return carry, jax.tree.map(
            lambda a, x: lax.dynamic_update_index_in_dim(a, x, i, 0), so_far[1], found
        )

    shapes = visit.eval_shape(carry, event(0))[1]
    blank = jax.tree.map(lambda x: jnp.zeros((rows.t.size, *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, events.used, one, (carry, blank))


def filtered(
    space: StateSpace,
    scatter: Scatter,
    noise: Float[Array, " states"],
    belief: Belief,
    t0: Scalar,
    events: Events,
    pace: Pace,
    *,
    traced: bool = False,
) -> tuple[Belief, Innovations, Trace | None]:
    """From the `belief` at `t0` to that after the last event. `noise` is the measurements'."""
    traveller, start = Traveller.setting_out(space, pace, t0, jnp.max(events.t))

    def visit(
        state: tuple[Belief, Position], event: Events
    ) -> tuple[tuple[Belief, Position], tuple[Innovations, Trace | None]]:
        load = _Load(state[0], jnp.eye(space.form.size) if traced else None)
        (before, transition), at = traveller.to(event.t, partial(_predicted, space), load, state[1])
        own = jnp.sum(jnp.where(jnp.arange(noise.size) == event.state, noise, 0))
        after, innovation, update = _corrected(space, scatter, before, event, own)
        trace = None if transition is None else Trace(transition, before, *update)
        return (after, at), (innovation, trace)

    (belief, _), found = each_event(visit, (belief, start), events)
    return belief, *found
