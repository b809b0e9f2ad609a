"""Sorting members into tiles, so that each runs on the fastest path that is right for it."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core._driver import drivers_of
from .._core._errors import require
from .._core._jaxprs import depends_on_argument
from .._core._model import Model, with_values
from .._integrate import History, Plan
from .._integrate._plan import chain_size, gammas_of, lags_of, ring_rows
from ._devices import default_lanes
from ._grid import Grid
from ._kernel import Method, Times, opening_steps
from ._schedule import into_tiles

_BLOCK = 4096
# Tiles that share their delays read whole rows of the past, which is worth this much padding.
_PADDING_ALLOWED = 1.3


class Timescales(NamedTuple):
    """Of every member."""

    lags: Float[np.ndarray, "members lags"]
    means: Float[np.ndarray, "members gammas"]
    shapes: Float[np.ndarray, "members gammas"]
    axes: frozenset[str]  # those that set the discrete delays


@eqx.filter_jit
def _timescales(model: Model, values: dict[str, Any]) -> tuple[tuple[Array, ...], frozenset[str]]:
    def one(values: dict[str, Array]) -> tuple[Array, ...]:
        member = with_values(model, values)
        gammas = gammas_of(member)
        parts = lags_of(member, False), [g.mean for g in gammas], [g.shape for g in gammas]
        return tuple(jnp.array(part, float) for part in parts)

    def sets_a_lag(name: str) -> bool:
        return depends_on_argument(
            lambda x: lags_of(with_values(model, {name: x}), False), values[name][0]
        )

    return jax.vmap(one, axis_size=_BLOCK)(values), frozenset(filter(sets_a_lag, values))


def timescales(model: Model, grid: Grid) -> Timescales:
    names = [name for name in grid.axes if name not in grid.states]
    blocks = [
        _timescales(model, {k: v for k, v in grid.values(block).items() if k in names})
        for block in into_tiles(np.arange(grid.size), _BLOCK)
    ]
    lags, means, shapes = (
        np.concatenate(part)[: grid.size]
        for part in zip(*(parts for parts, _ in blocks), strict=True)
    )
    for values in (lags, means):
        require(
            (values >= 0) & np.isfinite(values), "The grid makes a delay negative or not finite."
        )
    require(shapes > 0, "The grid makes a gamma shape zero or negative.")

    return Timescales(lags, means, shapes, blocks[0][1])


class Group(NamedTuple):
    method: Method
    tiles: Int[np.ndarray, "tiles lanes"]
    shared: frozenset[str]


def _tiled(
    members: np.ndarray, scales: Timescales, grid: Grid, lanes: int
) -> tuple[np.ndarray, frozenset[str]]:
    """Neighbours in a tile have like delays, and where it wastes little, the very same."""
    values = grid.values(members)
    keys = [values[name] for name in sorted(scales.axes)]
    longest = scales.lags[members].max(1, initial=0)
    order = np.lexsort([*scales.means[members].T, *keys, longest])
    members = members[order]
    changes = np.any([np.diff(key[order]) != 0 for key in keys], 0) if keys else np.zeros(0, bool)
    cuts = np.flatnonzero(changes) + 1
    sizes = np.diff(cuts, prepend=0, append=members.size)
    if np.ceil(sizes / lanes).sum() > _PADDING_ALLOWED * np.ceil(members.size / lanes):
        return into_tiles(members, lanes), frozenset()
    return np.concatenate([into_tiles(run, lanes) for run in np.split(members, cuts)]), scales.axes


def groups(
    model: Model, history: History, grid: Grid, times: Times, base: Method
) -> Iterator[Group]:
    """Awkward members (a delay within one step, a pool that drains at once) get tiles and a kernel
    of their own, so that they hold up no others. `base.lanes` is 0 for the default."""
    scales = timescales(model, grid)
    adaptive = times.tolerances is not None
    dt, t1 = float(times.dt), float(times.edges[-1])
    instant = (scales.lags == 0).all(0)
    short = (scales.lags[:, ~instant] < dt * (1 + 1e-6)).max(1, initial=False)
    opening = opening_steps(scales.lags.max(1, initial=0), dt or t1, history.is_constant(model)) + 1
    splits = short | (opening * dt > float(times.edges[0])) | bool(drivers_of(model))
    drain_times = scales.means / scales.shapes
    brief = (drain_times <= dt).any(1)
    kinds = brief + 2 * (splits & (not adaptive))

    for kind in np.unique(kinds):
        (members,) = np.nonzero(kinds == kind)
        plan = _plan(model, base.plan, scales, members, dt, t1)
        plan = dataclasses.replace(
            plan,
            brief_chains=bool(kind & 1),
            short_delays=bool(instant.any() or short[members].any()),
        )
        method = dataclasses.replace(
            base, plan=plan, lanes=base.lanes or default_lanes(members.size, _bytes(model, plan))
        )
        if adaptive:
            solver: Any = base.solver or diffrax.Tsit5()
            method = dataclasses.replace(method, solver=solver)
        elif not kind & 2:
            method = dataclasses.replace(method, instant=tuple(instant.tolist()))
        yield Group(method, *_tiled(members, scales, grid, method.lanes))


def _plan(
    model: Model, plan: Plan, scales: Timescales, members: np.ndarray, dt: float, t1: float
) -> Plan:
    lags, rows = scales.lags[members], 0
    if lags.size:
        # Members wait for each other at the end of the opening, a row for each break at most.
        spare = 2 * len(lags.T) ** 3 + 8
        rows = ring_rows(model, len(lags.T), min(lags.max(), t1) / dt + spare, plan.points)
    chains = tuple(chain_size(shapes, False, None) for shapes in scales.shapes[members].T)
    return dataclasses.replace(plan, rows=rows, chains=chains)


def _bytes(model: Model, plan: Plan) -> int:
    """Roughly what one member holds: the rings, and working arrays."""
    pools = sum(links + sides for links, sides in plan.chains)
    numbers = len(model.states) * (6 * plan.rows + 64 * (1 + pools))
    return np.dtype(plan.dtype).itemsize * numbers * (plan.points or 1)
