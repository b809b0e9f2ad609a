"""Lyapunov exponents from the tangent of the stepper."""

from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core._errors import InputError, Status, require
from .._core._model import Model
from .._core._tracing import is_traced
from .._integrate import Plan, Stepper
from .._integrate._start import all_finite, first_failure
from .._integrate._stepper import Carry, Memory
from .._stability._tables import data_frame
from ._runs import Run, is_alive, prepare

if TYPE_CHECKING:
    import pandas as pd

MOST_EXPONENTS = 64
_SEGMENTS, _BATCHES = 256, 16


class Lyapunov(eqx.Module):
    """The leading `exponents`, largest first, per unit of the model's time and to base e.

    `errors` are their standard errors, from the scatter between stretches of the run. `running`
    holds the plain average growth rates up to each of the times `ts`, to show the convergence.
    """

    exponents: Float[Array, " n"]
    errors: Float[Array, " n"]
    ts: Float[Array, " times"]
    running: Float[Array, "times n"]
    dt: Float[Array, ""]
    status: Int[Array, ""]

    def to_dataframe(self) -> "pd.DataFrame":
        if self.status.ndim:
            raise InputError("This is a batch of results. Pick one member first.")
        return data_frame(
            {"exponent": np.asarray(self.exponents), "error": np.asarray(self.errors)}
        )

    def __repr__(self) -> str:
        if is_traced(self) or self.status.ndim:
            return f"Lyapunov exponents of shape {self.exponents.shape}"
        pairs = zip(np.asarray(self.exponents), np.asarray(self.errors), strict=True)
        return f"Lyapunov exponents: {', '.join(f'{x:.4g} +/- {error:.1g}' for x, error in pairs)}"


def _sizes(memory: Memory) -> Memory:
    """The size of each state and pool, and of the stored values of the states; 0 for the rest."""

    def size(x: Array) -> Array:
        return jnp.where(x == 0, 1.0, jnp.abs(x))

    variables, zeros = jax.tree.map(size, memory.variables), jax.tree.map(jnp.zeros_like, memory)
    ring = tuple(
        x + y * np.array([1.0, 0, 0, 0]) for x, y in zip(zeros.ring, variables.y, strict=False)
    )
    return zeros._replace(variables=variables, ring=ring)


def _weights(sizes: Memory, carry: Carry, reach: Array) -> Memory:
    """The inner product: the present, and the mean over as much of the past as is read."""
    weights = jax.tree.map(lambda x: jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1), 0), sizes)
    start, length = carry.clock.ring.T
    share = jnp.where(start + length >= carry.clock.t - reach, length / reach, 0)
    return weights._replace(ring=tuple(x * jnp.sqrt(share)[:, None] for x in weights.ring))


def _orthonormal(tangents: Memory, weights: Memory) -> tuple[Memory, Float[Array, " n"]]:
    """The tangents with the span of each leading set kept, and the logarithms of their growth."""
    count = len(jax.tree.leaves(tangents)[0])

    def measured(x: Memory) -> list[Array]:
        return [*jax.tree.leaves(x.variables), *(ring[..., 0] for ring in x.ring)]

    scaled = zip(measured(tangents), measured(weights), strict=True)
    flat = jnp.hstack([(x * weight).reshape(count, -1) for x, weight in scaled])
    triangle = jnp.linalg.qr(flat.T, mode="r")
    mixing = jax.scipy.linalg.solve_triangular(triangle, jnp.eye(count), trans="T")
    mixed = jax.tree.map(lambda x: jnp.tensordot(mixing, x, 1), tangents)
    return mixed, jnp.log(jnp.abs(jnp.diag(triangle)))


def _advance(
    stepper: Stepper, carry: Carry, tangents: Memory, steps: Array
) -> tuple[Carry, Memory]:
    def step(_: int, state: tuple[Carry, Memory]) -> Any:
        def forward(memory: Memory) -> tuple[Memory, Carry]:
            after = stepper.step(state[0]._replace(memory=memory))[0]
            return after.memory, after

        def push(tangent: Memory) -> tuple[Memory, Carry]:
            return jax.jvp(forward, (state[0].memory,), (tangent,), has_aux=True)[1:]

        return jax.vmap(push, out_axes=(0, None))(state[1])[::-1]

    return lax.fori_loop(0, steps, step, (carry, tangents))


def _growth(run: Run, plan: Plan, count: int) -> tuple[Array, Array, Int[Array, ""]]:
    """Times from the end of the transient on, and the logarithmic growth up to each."""
    stepper, carry, status = run.begin(plan)
    sizes, random = _sizes(carry.memory), np.random.default_rng(0)
    dimension = sum(x.size for x in jax.tree.leaves(sizes))
    require(count <= dimension, f"The model has fewer than {count} exponents.")
    seeds = jax.tree.map(lambda x: x * random.standard_normal((count, *x.shape)), sizes)
    reach = jnp.max(jnp.array([0.0, *stepper.system.lags])) + 2 * run.dt

    def block(state: tuple[Carry, Memory, Array, Array], until: Array) -> Any:
        carry, tangents, total, steps = state
        taken = jnp.clip(jnp.ceil((until - carry.clock.t) / run.dt), 1, steps)
        carry, tangents = _advance(stepper, carry, tangents, taken.astype(int))
        tangents, grown = _orthonormal(tangents, _weights(sizes, carry, reach))
        # The given history has no tangent, so the perturbations start once it is out of reach.
        early = carry.clock.t < reach
        tangents, grown = jax.tree.map(
            partial(jnp.where, early), (seeds, jnp.zeros(count)), (tangents, grown)
        )
        # Blocks are as long as keeps the tangents well apart and within range.
        spread = lax.stop_gradient(jnp.maximum(jnp.ptp(grown), 0.1 * jnp.abs(grown).max()))
        steps = jnp.clip(jnp.minimum(2 * steps, taken * 6 / (spread + 1e-9)), 1, 1024)
        return carry, tangents, total + grown, jnp.where(early, 8, jnp.floor(steps))

    def segment(state: tuple[Carry, Memory, Array, Array], until: Array) -> Any:
        def going(state: tuple[Carry, Memory, Array, Array]) -> Array:
            healthy = (status == Status.OK) & is_alive(state[0]) & all_finite(state[2])
            return healthy & (state[0].clock.t < until)

        state = lax.while_loop(going, lambda state: block(state, until), state)
        return state, (state[0].clock.t, state[2])

    first = jnp.maximum(run.transient, 3 * reach)
    ends = first + (run.t1 - first) * np.linspace(0, 1, _SEGMENTS + 1)
    _, (ts, totals) = lax.scan(segment, (carry, seeds, jnp.zeros(count), jnp.ones(())), ends)
    status = first_failure(
        (status == Status.OK, status),
        (run.t1 - first >= _BATCHES * run.dt, Status.INVALID_TIMES),
        (all_finite(totals) & (ts[-1] >= ends[-1]), Status.BLEW_UP),
    )
    return ts, totals - totals[0], status


def _exponents(run: Run, plan: Plan, n: int) -> tuple[tuple[Array, ...], Int[Array, ""]]:
    conserves = run.model.conserved() is not None
    ts, totals, status = _growth(run, plan, n + conserves)
    # A fitted slope is free of the swing within a loop, which a plain average keeps in its ends.
    centred = ts - ts.mean()
    exponents = centred @ totals / (centred @ centred)
    stride = _SEGMENTS // _BATCHES
    batches = jnp.diff(totals[::stride], axis=0) / jnp.diff(ts[::stride])[:, None]
    errors = batches.std(0, ddof=1) * (1.2 / _BATCHES) ** 0.5
    running = totals[1:] / (ts[1:, None] - ts[0] + 1e-300)
    # A conserved total adds an exponent of zero, which no change at a fixed total excites. The
    # period depends on the total, so in a finite run it and the phase's err in opposite ways.
    rank = jnp.argsort(jnp.argsort(jnp.abs(exponents)))
    structural = conserves & (rank == 0)
    bias = jnp.sum(jnp.where(structural, exponents, 0))
    exponents += jnp.where((rank == 1) & (jnp.abs(exponents + bias) < jnp.abs(bias)), bias, 0)
    order = jnp.argsort(jnp.where(structural, jnp.inf, -exponents))[:n]
    return (exponents[order], errors[order], ts[1:], running[:, order]), status


def lyapunov(
    model: Model,
    history: Any,
    *,
    t1: float,
    transient: float,
    n: int = 1,
    dt: float | None = None,
    max_delay: float | None = None,
    max_shape: float | None = None,
) -> Lyapunov:
    """The `n` leading Lyapunov exponents of the run from 0 to `t1`, measured after `transient`.

    A positive one means chaos, and a stable cycle has one of zero. With a conserved total they
    hold at that total, and with diffusion for uniform perturbations. It works under `jit` and
    `vmap`, where a failed member has NaN values and a nonzero `.status`.

    Args:
        history, max_delay, max_shape: as for `simulate`.
        dt: the fixed step. Left out, trial runs choose it, under `jit` and `vmap` too.
    """
    valid = isinstance(n, int | np.integer) and 1 <= n <= MOST_EXPONENTS
    require(valid, f"n must be a whole number from 1 to {MOST_EXPONENTS}, not {n!r}.")
    prepared = prepare(model, history, t1, transient, dt, max_delay=max_delay, max_shape=max_shape)
    count = len(model.states) - (model.conserved() is not None)
    require(
        bool(model.delays()) or n <= count, f"{type(model).__name__} has only {count} exponents."
    )
    (exponents, errors, ts, running), status = prepared.call(
        _exponents, int(n), doing="Computing the Lyapunov exponents"
    )
    return Lyapunov(exponents, errors, ts, running, jnp.asarray(prepared.run.dt), status)
