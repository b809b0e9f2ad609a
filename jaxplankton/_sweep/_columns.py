"""From the kernel's raw statistics to the columns and labels of a result."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._core._errors import InputError, Status, warn
from .._core._model import Model
from .._integrate import History
from . import _regimes
from ._devices import Tile, run_tiles
from ._grid import Grid
from ._kernel import Method, run_tile
from ._schedule import Columns
from ._settings import Settings

PER_STATE = {"min": "low", "max": "high", "mean": "integral", "final": "final"}
OF_THE_CYCLE = ("period", "regime")
CROSSINGS = "crossings"
_ROUGH_ABOVE = 0.03  # a step's cubic term against the state's size; about 10 steps to a cycle


def _is_rough(raw: Columns) -> np.ndarray:
    size = np.maximum(np.abs(raw["low"]), np.abs(raw["high"]))
    # What is left of a state that has died out is no measure of the step.
    size = np.maximum(size, 1e-9 * size.max(1, keepdims=True))
    return (raw["roughness"] > _ROUGH_ABOVE * size).reshape(len(size), -1).max(1)


@dataclass(frozen=True, eq=False)
class Work:
    """Tiles in, finished columns out."""

    model: Model
    history: History
    settings: Settings
    method: Method

    def __call__(self, tiles: list[Tile]) -> Columns:
        settings, states = self.settings, self.model.states
        raw = run_tiles(run_tile, (self.model, self.history, settings.times(), self.method), tiles)
        ok, rough = raw["status"] == Status.OK, _is_rough(raw) & (settings.dt is not None)
        if "integral" in raw:
            raw["integral"] /= settings.t1 - settings.transient
        columns = {
            f"{state}_{stat}": raw[PER_STATE[stat]][:, i]
            for i, state in enumerate(states)
            for stat in settings.stats
            if stat in PER_STATE
        }
        if settings.passes:
            raw["passes"][~(raw["passes"][..., 0] >= settings.transient)] = np.nan
        if CROSSINGS in settings.stats:
            columns["t"] = raw["passes"][..., 0]
            columns |= {state: raw["passes"][..., 2 + i] for i, state in enumerate(states)}
            # At a steady state, rounding makes maxima of its own.
            moving = (raw["high"] - raw["low"] > 1e-6 * np.abs(raw["high"])).reshape(len(ok), -1)
            rough |= raw["missed"] & moving.any(1)
        for column in columns.values():
            column[~ok] = np.nan
        if set(OF_THE_CYCLE) & set(settings.stats):
            bounds = self.model.state_bounds()
            signed = np.array([state in bounds and bounds[state][0] < 0 for state in states])
            verdict = _regimes.classify(raw, signed, settings.t1, settings.tolerances)._asdict()
            columns |= {name: verdict[name] for name in OF_THE_CYCLE if name in settings.stats}
        return columns | {"status": raw["status"], "rough": rough & ok}


def as_dataset(columns: Columns, model: Model, grid: Grid, settings: Settings) -> xr.Dataset:
    status, rough = columns["status"], columns.pop("rough")
    if np.isin(status, (Status.INVALID_HISTORY, Status.INVALID_PARAMETER)).all():
        raise InputError(f"No member of the sweep could start: {Status(status[0]).message}.")
    if rough.any():
        warn(
            f"The step is too coarse for {rough.sum()} of {rough.size} members: their solution "
            "bends sharply within one. Use a smaller dt."
        )
    if "regime" in columns:
        columns["regime"] = _regimes.NAMES[columns["regime"]]
    extra = "crossing" if CROSSINGS in settings.stats else "position"
    result = grid.dataset({k: ((extra,) * (x.ndim - 1), x) for k, x in columns.items()}, model)

    suffixes = ("", *(f"_{stat}" for stat in PER_STATE))
    measures = {state + suffix: state for state in model.states for suffix in suffixes}
    for name, measure in (measures | {"period": "t", "t": "t"}).items():
        if name in result.data_vars and measure in model.units:
            result[name].attrs["units"] = model.units[measure]
    if settings.points and "position" in result.dims:
        return result.assign_coords(position=np.linspace(0, 1, settings.points))
    return result
