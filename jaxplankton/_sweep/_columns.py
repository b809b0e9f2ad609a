"""From the summaries of tiles to the columns and labels of a result."""

import dataclasses
import itertools
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from .._backend import Tile, run_tiles
from .._core import InputError, Status, by_name, map_floats, warn
from .._system import History, System
from ._grid import Grid
from ._regimes import REGIME_NAMES, classify
from ._schedule import Columns
from ._settings import Settings
from ._tile import Program, Summary, run_tile

PER_STATE = {"min": "low", "max": "high", "mean": "integral", "final": "final"}
OF_THE_CYCLE = ("period", "regime")
CROSSINGS = "crossings"
_ROUGH_ABOVE = 0.03  # a step's cubic term against the state's size; about 10 steps to a cycle


def _is_rough(found: Columns) -> np.ndarray:
    size = np.maximum(np.abs(found["low"]), np.abs(found["high"]))
    # What is left of a state that has died out is no measure of the step.
    size = np.maximum(size, 1e-9 * size.max(1, keepdims=True))
    return (found["roughness"] > _ROUGH_ABOVE * size).reshape(len(size), -1).max(1)


@dataclasses.dataclass(frozen=True, eq=False)
class Work:
    """Tiles in, finished columns out. A cluster's workers are sent one of these."""

    system: System
    history: History
    settings: Settings
    program: Program

    @cached_property
    def _shared(self) -> PyTree:
        given = self.system, self.history, self.settings.method(), self.settings.times()
        return *map_floats(jnp.asarray, given), self.program

    def __call__(self, tiles: list[Tile]) -> Columns:
        return _as_columns(run_tiles(run_tile, self._shared, tiles), self.system, self.settings)


def _as_columns(summary: Summary, system: System, settings: Settings) -> Columns:
    found, status, cycle = summary
    ok, rough = status == Status.OK, _is_rough(found) & (settings.dt is not None)
    if "integral" in found:
        found["integral"] /= settings.t1 - settings.transient
    wanted = itertools.product(enumerate(system.states), filter(PER_STATE.get, settings.stats))
    columns = {f"{state}_{stat}": found[PER_STATE[stat]][:, i] for (i, state), stat in wanted}
    if cycle is not None:
        crossings = cycle.crossings
        early = ~(crossings.ts >= settings.transient)
        for rows in jax.tree.leaves(crossings):
            rows[early] = np.nan
        if CROSSINGS in settings.stats:
            columns |= {"t": np.asarray(crossings.ts), **by_name(system.states, crossings.ys)}
            # At a steady state, rounding makes maxima of its own.
            moving = found["high"] - found["low"] > 1e-6 * np.abs(found["high"])
            rough |= cycle.missed & moving.reshape(len(ok), -1).any(1)
    for column in columns.values():
        column[~ok] = np.nan
    if cycle is not None and set(OF_THE_CYCLE) & set(settings.stats):
        signed = np.array([low < 0 for low, _ in system.state_bounds()])
        verdict = classify(cycle, ok, signed, settings)._asdict()
        columns |= {name: verdict[name] for name in OF_THE_CYCLE if name in settings.stats}
    return columns | {"status": status, "rough": rough & ok}


def as_dataset(columns: Columns, system: System, grid: Grid, settings: Settings) -> xr.Dataset:
    status, rough = columns["status"], columns.pop("rough")
    if np.isin(status, (Status.INVALID_HISTORY, Status.INVALID_PARAMETER)).all():
        raise InputError(f"No member of the sweep could start: {Status(status[0]).message}.")
    if rough.any():
        warn(
            f"The step is too coarse for {rough.sum()} of {rough.size} members: their solution "
            "bends sharply within one. Use a smaller dt."
        )
    if "regime" in columns:
        columns["regime"] = REGIME_NAMES[columns["regime"]]
    extra = "crossing" if CROSSINGS in settings.stats else "position"
    result = grid.dataset({k: ((extra,) * (x.ndim - 1), x) for k, x in columns.items()}, system)

    suffixes = ("", *(f"_{stat}" for stat in PER_STATE))
    measures = {state + suffix: state for state in system.states for suffix in suffixes}
    for name, measure in (measures | {"period": "t", "t": "t"}).items():
        if name in result.data_vars and measure in system.units:
            result[name].attrs["units"] = system.units[measure]
    if settings.points and "position" in result.dims:
        return result.assign_coords(position=np.linspace(0, 1, settings.points))
    return result
