"""The propagation of breakpoints through constant lags, or discontinuity tracking.

If the k-th derivative of the solution jumps at a time b, then each lag tau makes the next one jump
at b + tau. So the breakpoints of generation n are

    b + tau_i1 + ... + tau_in,

for every *path* (i1, ..., in) through the lags. They are tracked until the jump is in too high a
derivative to cost RK4 any order. The slope jumps where the history ends, so that takes three
generations. These times move with the lags, which makes the derivative in a delay accurate too.

Source: Shampine and Thompson (2001), "Solving DDEs in MATLAB", which describes dde23.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend import EventKind, EventStructure
from ..._core import Scalar
from ..._system import NEVER
from ._run_events import RunEvents

# The indices of the lags through which a breakpoint has passed.
LagPath = tuple[int, ...]

_MAX_GENERATIONS = 3
# The first step is split at these shares of it. There is no past yet from which to extrapolate for
# a short delay, and fast modes are still dying away.
_FIRST_STEP_SHARES = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2)
# After a pulse, steps end at these shares of the time in which a stiff chain settles.
SETTLING_SHARES = np.append(2 ** -np.arange(0, 6, 0.5), 4.0 ** -np.arange(3, 7))
# A switch in the state takes about so many, with those that are rejected.
_STEPS_FOR_A_SWITCH = 4
# Up to so many breakpoints, comparing with all of them is quicker than a search or a sort.
_FEW_BREAKPOINTS = 64


def _paths(lags: int, generations: int) -> list[LagPath]:
    """The paths through up to so many lags, shortest first.

    Their number grows as a power of the number of lags, so many lags get fewer generations.
    """
    if lags > 12:
        affordable = 1
    elif lags > 4:
        affordable = 2
    else:
        affordable = _MAX_GENERATIONS
    return [
        path
        for length in range(1, min(generations, affordable) + 1)
        for path in itertools.combinations_with_replacement(range(lags), length)
    ]


def event_paths(lags: int, events: EventStructure, *, in_history: bool) -> list[LagPath]:
    """The paths by which an event reaches the solution.

    The first are those by which `rhs` itself meets it: the empty path for an event in the rates,
    and each single lag for one in the history.
    """
    # A jump in the rates is one derivative rougher than a bend, so it takes a generation more.
    generations = 2 if events.has_kind_at_least(EventKind.JUMP) else 1
    if in_history:
        return _paths(lags, generations + 1)
    return [(), *_paths(lags, generations)]


def switch_paths(lags: int) -> list[LagPath]:
    """The paths of a switch in the state, which are those of a jump in the rates."""
    return [(), *_paths(lags, 2)]


def pulse_paths(lags: int) -> list[LagPath]:
    """The paths of a jump in the state. Path 0 is the direct one, and 1 + i is through lag i."""
    return [(), *_paths(lags, _MAX_GENERATIONS)]


def generations_to_track(events: EventStructure | None) -> int:
    """Through how many generations variable delays must propagate an event, or for None a pulse.

    Such a delay carries the rate of development too, so a jump in that is as rough as a pulse.
    """
    if events is None or events.has_kind_at_least(EventKind.JUMP):
        return _MAX_GENERATIONS
    return _MAX_GENERATIONS - 1


def path_delays(paths: list[LagPath], lags: Sequence[Array], like: Scalar) -> Array:
    """The sum of the lags along each path, in the precision of `like`."""
    return jnp.array([sum(lags[i] for i in path) for path in paths], like.dtype)


def estimate_extra_steps(events: RunEvents, lags: int, steps: float) -> int:
    """A rough bound on the steps that events and pulses add, apart from those that recur."""
    total = len(pulse_paths(lags)) * events.pulses.max_breakpoints
    for source, in_history in ((events.rates, False), (events.history, True)):
        if source.has_kind_at_least(EventKind.STEEP_CHANGE):
            paths = event_paths(lags, source, in_history=in_history)
            # The root is for the further steps within brief intervals.
            total += len(paths) * (source.max_breakpoints + 8 * math.sqrt(steps))
    if events.state.count:
        total += len(switch_paths(lags)) * _STEPS_FOR_A_SWITCH * events.state.count
        total += 16 * math.sqrt(steps)
    return math.ceil(total)


def count_initial_breakpoints(lags: int) -> int:
    """How many steps the start of a run splits off."""
    return len(_FIRST_STEP_SHARES) + len(_paths(lags, _MAX_GENERATIONS))


class RegularMesh(NamedTuple):
    """The mesh points that are known before a run, with times counted from its start.

    They are the whole multiples of `dt`, and the breakpoints that stem from the start.

    Attributes:
        dt: The length of a whole step.
        breakpoints: Sorted, and closed by one that is never reached.
        propagated: Those of them that the lags have made, in any order.
        history_ends: For each lag, the index of the breakpoint at which it leaves the history.
    """

    dt: Scalar
    breakpoints: Float[Array, " breakpoints"]
    propagated: Float[Array, " paths"]
    history_ends: Int[Array, " lags"]

    def step_at(self, t: Scalar) -> Int[Array, ""]:
        """The number of the step that holds `t`, in a run that has no other mesh points."""
        t = lax.stop_gradient(t)
        steps = t / lax.stop_gradient(self.dt)
        if self.breakpoints.size <= _FEW_BREAKPOINTS:
            # The shares are constants, which take none of a GPU's registers.
            passed = jnp.sum(np.array(_FIRST_STEP_SHARES, steps.dtype) <= steps, dtype=jnp.int32)
            passed += jnp.sum(self.propagated <= t, dtype=jnp.int32)
        else:
            passed = jnp.searchsorted(lax.stop_gradient(self.breakpoints), t, side="right")
        return jnp.floor(steps).astype(jnp.int32) + passed


def _stable_argsort(times: Float[Array, " breakpoints"]) -> Int[Array, " breakpoints"]:
    if times.size > _FEW_BREAKPOINTS:
        return jnp.argsort(times, stable=True)
    # A sort is a call to a library, which keeps the code around it from being fused. So the rank of
    # each time is counted instead.
    indices = np.arange(times.size)
    comes_before = jnp.where(
        indices < indices[:, None], ~(times > times[:, None]), times < times[:, None]
    )
    ranks = comes_before.sum(1)
    return jnp.argmax(ranks == indices[:, None], 1)


def regular_mesh(dt: Scalar, lags: Sequence[Array]) -> RegularMesh:
    """The mesh for this step and these constant lags."""
    propagated = path_delays(_paths(len(lags), _MAX_GENERATIONS), lags, dt)
    in_first_step = dt * np.array(_FIRST_STEP_SHARES, dt.dtype)
    unsorted = jnp.hstack([propagated, in_first_step, np.array(NEVER, dt.dtype)])
    order = _stable_argsort(unsorted)
    # The first paths are the single lags.
    history_ends = jnp.argmax(order == np.arange(len(lags))[:, None], 1).astype(jnp.int32)
    return RegularMesh(dt, unsorted[order], propagated, history_ends)
