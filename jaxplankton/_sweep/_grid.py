"""The members of a sweep (a product of axes, or listed samples), and their delays."""

import hashlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Bool, Float, Int

from .._backend import Tile, depends_on_argument, fused, into_tiles
from .._core import (
    AnyArray,
    Flag,
    InputError,
    NumbersLike,
    Scalar,
    as_floats,
    index_of,
    is_traced,
    require,
    unit_of,
)
from .._run import MOST_SEED, stop_spacing
from .._system import History, System

MAX_MEMBERS = 10**8
SEED = "seed"
_HISTORY = "history."

GridLike = Mapping[str, NumbersLike] | pd.DataFrame


@dataclass(frozen=True)
class Grid:
    axes: dict[str, Float[np.ndarray, " _values"]]
    listed: bool
    states: dict[str, int]  # the axes that set a state's history, and that state's number
    has_seeds: bool = False  # an axis SEED, which is then no parameter

    @property
    def dims(self) -> tuple[str, ...]:
        return ("sample",) if self.listed else tuple(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = tuple(values.size for values in self.axes.values())
        return sizes[:1] if self.listed else sizes

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self, members: Int[np.ndarray, "..."]) -> dict[str, Float[np.ndarray, "..."]]:
        count = len(self.axes)
        places = [members] * count if self.listed else np.unravel_index(members, self.shape)
        return {name: axis[i] for (name, axis), i in zip(self.axes.items(), places, strict=True)}

    def parameters(self, members: Int[np.ndarray, "..."]) -> dict[str, Float[np.ndarray, "..."]]:
        others = [*self.states, *[SEED] * self.has_seeds]
        return {name: x for name, x in self.values(members).items() if name not in others}

    def member(self, system: System, history: History, number: int) -> tuple[System, History]:
        values = self.values(np.array(number))
        if self.has_seeds:
            del values[SEED]
        return member_of(system, history, values, self.states)

    def spread(self, count: int) -> Int[np.ndarray, " count"]:
        """A fixed choice of members from all over the grid, the first and last among them."""
        golden = (np.arange(count - 1) * (math.sqrt(5) - 1) / 2) % 1
        return np.append((golden * self.size).astype(int), self.size - 1)

    def digest(self) -> dict[str, Any]:
        stored = {name: values.astype("<f8").tobytes() for name, values in self.axes.items()}
        hashes = [[name, hashlib.sha256(x).hexdigest()] for name, x in stored.items()]
        return {"listed": self.listed, "axes": hashes}

    def dataset(
        self, columns: Mapping[str, tuple[tuple[str, ...], np.ndarray]], system: System
    ) -> xr.Dataset:
        """From flat columns, each with the names of the axes that follow the member's."""

        def units(name: str) -> dict[str, str]:
            unit = unit_of(system.units, name.removeprefix(_HISTORY))
            return {"units": unit} if unit else {}

        coords = {k: ("sample" if self.listed else k, x, units(k)) for k, x in self.axes.items()}
        variables = {}
        for name, (extra, values) in columns.items():
            # A parameter may well be called `period`.
            label = f"{name}_result" if name in self.axes else name
            variables[label] = (*self.dims, *extra), values.reshape(self.shape + values.shape[1:])
        return xr.Dataset(variables, coords)


def member_of(
    system: System, history: History, values: Mapping[str, AnyArray], states: Mapping[str, int]
) -> tuple[System, History]:
    """With these values of the axes, of which those in `states` set the history."""
    system = system.with_values({name: x for name, x in values.items() if name not in states})
    return system, history.with_entries(system, {states[name]: values[name] for name in states})


def _as_axis(name: str, values: NumbersLike) -> Float[np.ndarray, " values"]:
    require(not is_traced(values), f"The values of {name!r} must be known numbers.")
    axis = np.array(as_floats(values, f"The values of {name!r}"), ndmin=1)
    require(axis.ndim == 1 and axis.size, f"{name!r} needs a list of values, not {axis.shape}.")
    require(np.isfinite(axis), f"The values of {name!r} must be finite.")
    return axis


def as_grid(system: System, grid: GridLike, *, over_history: bool, noisy: bool = False) -> Grid:
    """A dict spans the product of its values; a DataFrame lists one member in each row."""
    listed = isinstance(grid, pd.DataFrame)
    if not (listed or isinstance(grid, Mapping)) or len(grid.keys()) == 0:
        raise InputError('A grid is a dict such as {"K": values}, or a DataFrame of samples.')
    entries = system.entries
    known = [*system.parameters, *filter(system.has, map(str, grid.keys()))]
    places = itertools.product((_HISTORY, ""), enumerate(system.states if over_history else ()))
    starts = {prefix + x: index for prefix, (index, x) in places if prefix + x not in known}
    axes, targets, has_seeds = {}, set(), False
    for label, values in grid.items():
        name = str(label)
        is_seed = name == SEED and name not in known and name not in starts
        require(noisy or not is_seed, 'An axis "seed" needs process_noise.')
        if name not in known and name not in starts and not is_seed:
            if over_history and name.removeprefix(_HISTORY) in system.form.vectors:
                index_of(name.removeprefix(_HISTORY), system.states)
            entries.place(name, starts)
        target = starts.get(name, entries.find(name) or name)
        require(target not in targets, f"The grid names {name!r} twice.")
        targets.add(target)
        axes[name] = _as_axis(name, values)
        if name in known:
            system.check_values(name, axes[name])
        if is_seed:
            valid = (axes[name] % 1 == 0) & (axes[name] >= 0) & (axes[name] <= MOST_SEED)
            require(valid, f"The seeds must be whole numbers from 0 to {MOST_SEED}.")
            axes[name], has_seeds = axes[name].astype(np.uint32), True
    result = Grid(axes, listed, {name: starts[name] for name in axes if name in starts}, has_seeds)
    require(
        result.size <= MAX_MEMBERS,
        f"The grid has {result.size:.3g} members, above the limit of {MAX_MEMBERS:.0e}. Split it.",
    )
    return result


_BLOCK = 4096


class Timescales(NamedTuple):
    """Of every member."""

    lags: Float[np.ndarray, "members lags"]
    means: Float[np.ndarray, "members gammas"]
    shapes: Float[np.ndarray, "members gammas"]
    periods: Float[np.ndarray, "members forcings"]  # of a forcing that repeats, if there is one
    axes: frozenset[str]  # those that set the discrete delays, or the times of pulses


@eqx.filter_jit
def _timescales(system: System, values: Tile) -> tuple[list[Array], frozenset[str]]:
    def one(values: Tile) -> list[Array]:
        member = system.with_values(values)
        parts = member.lags(), [x.mean for x in member.pooled], [x.shape for x in member.pooled]
        period = [] if member.period is None else [member.period]
        return [jnp.array(part, float) for part in (*parts, period)]

    def sets_a_time(name: str) -> bool:
        member = partial(system.at, [name])
        return depends_on_argument(lambda x: (member([x]).lags(), member([x]).schedules))

    return jax.vmap(one, axis_size=_BLOCK)(values), frozenset(filter(sets_a_time, values))


def timescales(system: System, grid: Grid) -> Timescales:
    tiles = into_tiles(np.arange(grid.size), _BLOCK)
    blocks = [_timescales(system, grid.parameters(members)) for members in tiles]
    parts = zip(*(arrays for arrays, _ in blocks), strict=True)
    lags, means, shapes, periods = (np.concatenate(part)[: grid.size] for part in parts)
    for values in (lags, means):
        valid = (values >= 0) & np.isfinite(values)
        require(valid, "The grid makes a delay negative or not finite.")
    require(shapes > 0, "The grid makes a gamma shape zero or negative.")
    return Timescales(lags, means, shapes, periods, blocks[0][1])


@jax.jit
def _have_stops(system: System, values: Tile, t1: Scalar, dt: Scalar) -> Bool[Array, " members"]:
    def one(values: Tile) -> Flag:
        return stop_spacing(system.with_values(values), 0 * t1, t1, dt) < 0.75 * t1

    return fused(jax.vmap(one, axis_size=_BLOCK))(values)


def have_stops(system: System, grid: Grid, t1: float, dt: float) -> Bool[np.ndarray, " members"]:
    tiles = into_tiles(np.arange(grid.size), _BLOCK)
    blocks = [_have_stops(system, grid.parameters(members), t1, dt) for members in tiles]
    return np.concatenate(blocks)[: grid.size]
