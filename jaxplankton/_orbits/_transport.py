"""Carrying a cycle, or a special point of cycles, to other parameters in compiled code."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._core import (
    InputError,
    Scalar,
    Status,
    cut_gradient_unless,
    failed_unless,
    first_failure,
    select,
)
from .._solve import Landing, Passage, Strides, blend, carry, implicit, newton
from .._system import System
from . import _mesh as mesh
from ._cycle import Cycle, is_near
from ._dense import Frame, Goal, jacobian, kinks_of, pack_unknowns, residual
from ._refine import ALIGNED

MOST_UNKNOWNS = 12_000
_STRIDES = Strides(shortest=1e-4, most=300)
_MOST_POLISHES = 6
_COARSE = 1e-4


class _Carried(NamedTuple):
    cycle: Cycle
    mode: Cycle | None
    polishes: Array  # solves at the end of the way, while the mesh settles


def check_size(unknowns: int, doing: str) -> None:
    if unknowns > MOST_UNKNOWNS:
        raise InputError(
            f"{doing} needs a dense matrix of {unknowns} rows, above the limit of {MOST_UNKNOWNS}. "
            "Find the cycle with a larger rtol, or with fewer points."
        )


def _step_scale(frame: Frame) -> Array:
    """The sizes against which Newton's steps are judged. A mode need not be as sharp."""
    cycle = frame.cycle
    sizes = cycle._replace(
        edges=jnp.ones_like(cycle.edges),
        values=jnp.broadcast_to(cycle.scale, cycle.values.shape),
        log_period=jnp.ones(()),
        leak=cycle.scale.max() / cycle.period,
        parameter=jnp.full((), 1e-9),
    )
    loose = jax.tree.map(lambda size: 100.0 * size, sizes)
    return pack_unknowns(frame, sizes, frame.mode and loose)[0]


def _solve(
    goal: Goal, system: System, passage: Passage[_Carried]
) -> tuple[Cycle, Cycle | None, Array]:
    # A multiplier feels the place of a kink at first order, so its kinks are solved for too;
    # but not straight after a failure, which a kink that vanishes may have caused.
    cycle, mode, _ = passage.solution
    follow = ~passage.stumbled & (mode is not None)
    frame = Frame(cycle, mode, kinks_of(goal, system, cycle)[0], follow)
    guess, unpack = pack_unknowns(frame, cycle, mode)
    solve = partial(newton, partial(residual, goal), jacobian=partial(jacobian, goal), max_steps=10)
    root = solve(guess, (system, frame), scale=_step_scale(frame), tolerance=1e-7, contraction=0.9)
    found, mode = unpack(root.x)
    ordered = (mesh.widths(found.edges) > 0).all()
    return found, mode, root.converged & ordered & is_near(cycle, found._replace(edges=cycle.edges))


def _follow(
    goal: Goal, start: System, system: System, cycle: Cycle, mode: Cycle | None
) -> Passage[_Carried]:
    """Take strides that keep to the same cycle, and adapt the mesh after each."""

    def attempt(passage: Passage[_Carried], share: Scalar) -> Landing[_Carried]:
        here, polishes = blend(start, system, share), passage.solution.polishes
        found, mode, same = _solve(goal, here, passage)
        pins = kinks_of(goal, here, found)[1]
        fits = found.errors.max() <= 2 * cycle.errors.max()
        aligned = mesh.misalignment(found.edges, pins) < ALIGNED
        settled = (aligned & (fits | (polishes > 0))) | (polishes >= _MOST_POLISHES)
        # After two polishes only the kinks move edges, or the mesh might never stand still.
        claims = jnp.where(polishes > 1, 1.0, mesh.demand(found.edges, found.errors))
        edges = mesh.place_edges(found.edges, claims, pins, found.intervals)
        adapted = (found.on(edges), mode and mode.on(edges, goal.sign))
        kept = select(settled & (share == 1), (found, mode), adapted)
        return Landing(_Carried(*kept, polishes + (share == 1)), same, settled)

    valid = goal.system_at(system, cycle).in_domain()
    return carry(jnp, attempt, _Carried(cycle, mode, jnp.array(0)), _STRIDES, possible=valid)


def _with_derivatives(goal: Goal, system: System, cycle: Cycle, mode: Cycle | None) -> Cycle:
    pieces = kinks_of(goal, lax.stop_gradient(system), cycle)[0]
    frame = Frame(cycle, mode, pieces, jnp.array(True))
    x, unpack = pack_unknowns(frame, cycle, mode)
    x = implicit(partial(residual, goal), x, (system, frame), jacobian=partial(jacobian, goal))
    return unpack(x)[0]


@partial(jax.jit, static_argnums=0)
def differentiable(goal: Goal, system: System, cycle: Cycle) -> Cycle:
    """A cycle that solves the equations of `system`, as a function of it."""
    check_size(cycle.values.size, "Differentiating this cycle")
    return _with_derivatives(goal, system, cycle, None)


@partial(jax.jit, static_argnums=0)
def transport(
    goal: Goal, start: System, system: System, cycle: Cycle, mode: Cycle | None
) -> tuple[Cycle, Int[Array, ""]]:
    """What a solution for `start` turns into for `system`, differentiably, and the status."""
    check_size(cycle.values.size * (1 if mode is None else 2), "Following this cycle")
    start, frozen, cycle, mode = lax.stop_gradient((start, system, cycle, mode))
    passage = _follow(goal, start, frozen, cycle, mode)
    end = passage.solution
    located = goal.system_at(frozen, end.cycle)

    faded = (end.cycle.ranges <= 0.1 * cycle.ranges).all()
    lost = jnp.where(faded, Status.CONSTANT_ORBIT, Status.NOT_CONVERGED)
    status = first_failure(
        (goal.system_at(frozen, cycle).in_domain(), Status.INVALID_PARAMETER),
        (located.fits_chains(goal.sizes), Status.SHAPE_TOO_LARGE),
        (passage.arrived & located.in_domain(), lost if mode is None else Status.POINT_LOST),
        (end.cycle.errors.max() <= _COARSE + 10 * cycle.errors.max(), Status.MESH_TOO_COARSE),
    )
    ok = status == Status.OK
    found = _with_derivatives(goal, cut_gradient_unless(ok, system), end.cycle, end.mode)
    return failed_unless(ok, found, system), status
