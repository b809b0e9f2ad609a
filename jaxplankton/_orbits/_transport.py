"""Carrying a cycle, or a special point of cycles, to other parameters inside a kernel."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._continuation._point import blend_models as blend
from .._core._errors import InputError, Status
from .._core._model import Model, in_domain
from .._core._newton import implicit, newton
from .._core._tracing import cut_gradient_unless, failed_unless
from .._integrate._plan import gammas_of
from .._integrate._start import first_failure
from . import _mesh as mesh
from ._cycle import Cycle, is_near
from ._dense import Frame, Task, jacobian, kinks_of, pack, residual
from ._solve import ALIGNED

MOST_UNKNOWNS = 12_000
_MOST_STAGES = 300
_MOST_POLISHES = 6
_COARSE = 1e-4


class _Stage(NamedTuple):
    """Progress along the path from the old parameters to the new ones."""

    cycle: Cycle
    mode: Cycle | None
    done: Array
    stride: Array
    failed: Array  # the last attempt
    polishes: Array
    arrived: Array
    attempts: Array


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
    return pack(frame, sizes, frame.mode and loose)[0]


def _solve(task: Task, model: Model, stage: _Stage) -> tuple[Cycle, Cycle | None, Array]:
    # A multiplier feels the place of a kink at first order, so its kinks are solved for too;
    # but not straight after a failure, which a kink that vanishes may have caused.
    follow = ~stage.failed & (stage.mode is not None)
    cycle, mode = stage.cycle, stage.mode
    frame = Frame(cycle, mode, kinks_of(task, model, cycle)[0], follow)
    guess, unpack = pack(frame, cycle, mode)
    root = newton(
        partial(residual, task),
        guess,
        (model, frame),
        scale=_step_scale(frame),
        tolerance=1e-7,
        max_steps=10,
        contraction=0.9,
        jacobian=partial(jacobian, task),
    )
    found, mode = unpack(root.x)
    ordered = (mesh.widths(found.edges) > 0).all()
    return found, mode, root.converged & ordered & is_near(cycle, found._replace(edges=cycle.edges))


def _follow(task: Task, start: Model, model: Model, cycle: Cycle, mode: Cycle | None) -> _Stage:
    """Take strides that keep to the same cycle, and adapt the mesh after each."""

    def advance(stage: _Stage) -> _Stage:
        share = jnp.minimum(stage.done + stage.stride, 1.0)
        here = blend(start, model, share)
        found, mode, ok = _solve(task, here, stage)
        pins = kinks_of(task, here, found)[1]
        fits = found.errors.max() <= 2 * cycle.errors.max()
        aligned = mesh.misalignment(found.edges, pins) < ALIGNED
        settled = (aligned & (fits | (stage.polishes > 0))) | (stage.polishes >= _MOST_POLISHES)
        arrived = ok & (share == 1) & settled
        claims = jnp.where(stage.polishes > 1, 1.0, mesh.demand(found.edges, found.errors))
        edges = mesh.place_edges(found.edges, claims, pins, found.intervals)
        adapted = (found.on(edges), mode and mode.on(edges, task.sign))
        kept = jax.tree.map(partial(jnp.where, arrived), (found, mode), adapted)
        kept = jax.tree.map(partial(jnp.where, ok), kept, (stage.cycle, stage.mode))
        stride = jnp.where(stage.done == 1, 0.01 * stage.stride, 0.4 * (share - stage.done))
        return _Stage(
            *kept,
            done=jnp.where(ok, share, stage.done),
            stride=jnp.where(ok, 1.5 * stage.stride, stride),
            failed=~ok,
            polishes=stage.polishes + (ok & (share == 1)),
            arrived=arrived,
            attempts=stage.attempts + 1,
        )

    no, none = jnp.array(False), jnp.array(0)
    valid = in_domain(task.model_at(model, cycle))
    return lax.while_loop(
        lambda stage: ~stage.arrived & (stage.stride > 1e-4) & (stage.attempts < _MOST_STAGES),
        advance,
        _Stage(cycle, mode, jnp.zeros(()), valid * 1.0, no, none, no, none),
    )


def _with_derivatives(task: Task, model: Model, cycle: Cycle, mode: Cycle | None) -> Cycle:
    pieces = kinks_of(task, lax.stop_gradient(model), cycle)[0]
    frame = Frame(cycle, mode, pieces, jnp.array(True))
    x, unpack = pack(frame, cycle, mode)
    x = implicit(partial(residual, task), x, (model, frame), jacobian=partial(jacobian, task))
    return unpack(x)[0]


@partial(jax.jit, static_argnums=0)
def differentiable(task: Task, model: Model, cycle: Cycle) -> Cycle:
    """A cycle that solves the equations of `model`, as a function of that model."""
    check_size(cycle.values.size, "Differentiating this cycle")
    return _with_derivatives(task, model, cycle, None)


@partial(jax.jit, static_argnums=0)
def transport(
    task: Task, start: Model, model: Model, cycle: Cycle, mode: Cycle | None
) -> tuple[Cycle, Int[Array, ""]]:
    """What a solution for `start` turns into for `model`, differentiably, and the status."""
    check_size(cycle.values.size * (1 if mode is None else 2), "Following this cycle")
    start, frozen, cycle, mode = lax.stop_gradient((start, model, cycle, mode))
    end = _follow(task, start, frozen, cycle, mode)
    located = task.model_at(frozen, end.cycle)
    chains = zip(gammas_of(located), task.sizes, strict=True)
    fits = [
        (k.shape < links + 1) & ((sides > 0) | (k.shape % 1 == 0)) for k, (links, sides) in chains
    ]
    faded = (end.cycle.ranges <= 0.1 * cycle.ranges).all()
    lost = jnp.where(faded, Status.CONSTANT_ORBIT, Status.NOT_CONVERGED)
    status = first_failure(
        (in_domain(task.model_at(frozen, cycle)), Status.INVALID_PARAMETER),
        (jnp.all(jnp.array([True, *fits])), Status.SHAPE_TOO_LARGE),
        (end.arrived & in_domain(located), lost if mode is None else Status.POINT_LOST),
        (end.cycle.errors.max() <= _COARSE + 10 * cycle.errors.max(), Status.MESH_TOO_COARSE),
    )
    ok = status == Status.OK
    found = _with_derivatives(task, cut_gradient_unless(ok, model), end.cycle, end.mode)
    return failed_unless(ok, found, model), status
