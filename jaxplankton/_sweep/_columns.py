"""From the summaries of tiles to the columns and labels of a result."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from .._backend import Tile, into_tiles, is_long, run_tiles
from .._core import InputError, Status, has_64_bits, map_floats, warn
from .._run import (
    RING_GROWTH,
    ROUGH_ABOVE,
    Depth,
    Plan,
    Positivity,
    floor_of,
    is_scarce,
    mended_for,
    positivity_of,
    ring_numbers,
    stiff_solver,
    unless_sunk,
    warn_of_troughs,
)
from .._system import History, Layout, System, is_signed
from ._grid import Grid
from ._regimes import REGIME_NAMES, classify
from ._schedule import Columns
from ._settings import Settings
from ._tile import Program, Summary, run_tile

PER_STATE = {"min": "low", "max": "high", "mean": "integral", "final": "final"}
OF_THE_CYCLE = ("period", "regime")
CROSSINGS = "crossings"
_MOST_IN_A_GROWN_TILE = 2**27  # numbers in the rings of a second try
# It must be compiled, and few sweeps have a member that needs it.
_Signs = Callable[[], Positivity]


def _is_rough(found: Columns, signs: _Signs, regrown: np.ndarray) -> np.ndarray:
    size = np.maximum(np.abs(found["low"]), np.abs(found["high"]))
    # What is left of a state that has died out is no measure of the step.
    size = np.maximum(size, 1e-9 * size.max(1, keepdims=True))
    rough = found["roughness"] > ROUGH_ABOVE * size
    if size.ndim == 2:
        # A trough is judged by its own size, unless it is the end of the state.
        returns = ((found["low"] > 0) & (found["final"] > found["low"])) | regrown
        steep = (found["too_rough"] > 1e6 * floor_of(size.dtype)) & returns
        rough |= steep & (steep.any() and signs().kept)
    return rough.reshape(len(size), -1).max(1)


@dataclasses.dataclass(frozen=True, eq=False)
class Work:
    """Tiles in, finished columns out. A cluster's workers are sent one of these."""

    system: System
    history: History
    settings: Settings
    program: Program
    typical: tuple[System, History]  # a member

    @cached_property
    def _signs(self) -> Positivity:
        layout = Layout(self.settings.points)
        return jax.device_get(positivity_of(*self.typical, self.settings.t1, layout))

    @cached_property
    def _signed(self) -> np.ndarray:
        return np.array(is_signed(self.system))

    @cached_property
    def _shared(self) -> PyTree:
        given = self.system, self.history, self.settings.method(), self.settings.times()
        return *map_floats(jnp.asarray, given), self.program

    def __call__(self, tiles: list[Tile]) -> Columns:
        summary = self._summary(tiles)
        return _as_columns(summary, self.system, self.settings, lambda: self._signs, self._signed)

    def _with(self, plan: Plan, **changes: Any) -> "Work":
        settings = self.settings._replace(**changes)
        lanes, numbers = self.program.lanes, ring_numbers(self.system, plan.rows, plan.layout)
        while plan.rows > self.program.plan.rows and lanes * numbers > _MOST_IN_A_GROWN_TILE:
            lanes //= 2
        program = dataclasses.replace(self.program, plan=plan, lanes=lanes)
        return dataclasses.replace(self, settings=settings, program=program)

    def _second_tries(self, found: Summary) -> Iterator[tuple[np.ndarray, "Work"]]:
        """The members that the quickest program does not serve, and the one to try next."""
        if not found.status.any() and found.depths.max() < Depth.SUNK:
            return
        plan, changed = self.program.plan, partial(dataclasses.replace, self.program.plan)
        status = found.status if plan.floor else unless_sunk(found.status, found.depths.T)
        stiff = (status == Status.TOO_MANY_STEPS) & found.is_stiff
        regrown = (status == Status.OK) & (found.depths == Depth.REGROWN).any(1)
        grown = ring_numbers(self.system, RING_GROWTH * plan.rows, plan.layout)
        for ending in np.unique(status):
            if ending == Status.DELAY_TOO_LONG and grown > _MOST_IN_A_GROWN_TILE:
                continue
            if (mended := mended_for(ending, plan, self.system)) is not None:
                yield status == ending, self._with(mended)
        if self.settings.solver is None and stiff.any():
            yield stiff, self._with(changed(floor=True), solver=stiff_solver())
        if plan.dtype == "float32" and has_64_bits() and regrown.any():
            yield regrown, self._with(changed(dtype="float64"))

    def _summary(self, tiles: list[Tile]) -> Summary:
        settings, lanes = self.settings, self.program.lanes
        numbers = lanes * self.program.plan.numbers(self.system)
        # An adaptive solver takes a few steps in a unit of time, and an implicit one dear ones.
        steps = settings.t1 / (settings.dt or 0.3)
        long = settings.solver is not None or is_long(steps, numbers)
        found = run_tiles(run_tile, self._shared, tiles, long=long)
        for members, work in list(self._second_tries(found)):
            chosen, places = _holding(members, tiles, work.program.lanes)
            again = work._summary(chosen)
            for old, new in zip(*map(jax.tree.leaves, (found, again)), strict=True):
                old[members] = new[places]
        return found


def _holding(members: np.ndarray, tiles: list[Tile], lanes: int) -> tuple[list[Tile], np.ndarray]:
    """Tiles of this width that hold the marked members, and their places in those."""
    width = members.size // len(tiles)
    if lanes == width:
        wanted = members.reshape(-1, width).max(1)
        return list(itertools.compress(tiles, wanted)), members[wanted.repeat(width)]
    values = {k: np.concatenate([np.broadcast_to(x[k], width) for x in tiles]) for k in tiles[0]}
    rows = into_tiles(np.flatnonzero(members), lanes)
    return [{k: x[row] for k, x in values.items()} for row in rows], np.arange(members.sum())


def _as_columns(
    summary: Summary, system: System, settings: Settings, signs: _Signs, signed: np.ndarray
) -> Columns:
    found, status, cycle, depths, _ = summary
    ok, regrown = status == Status.OK, depths == Depth.REGROWN
    rough = _is_rough(found, signs, regrown) & (settings.dt is not None)
    if "integral" in found:
        mean = found["integral"] / (settings.t1 - settings.transient)
        # Below the floor, the integral is not that of the state.
        found["integral"] = np.where(
            found["high"] < 1e6 * floor_of(mean.dtype), found["high"], mean
        )
    places = system.form.places.items()
    wanted = itertools.product(places, filter(PER_STATE.get, settings.stats))
    columns = {f"{state}_{stat}": found[PER_STATE[stat]][:, i] for (state, i), stat in wanted}
    if cycle is not None:
        crossings = cycle.crossings
        early = ~(crossings.ts >= settings.transient)
        for rows in jax.tree.leaves(crossings):
            np.copyto(rows.T, np.nan, where=early.T)
        if CROSSINGS in settings.stats:
            ys = np.asarray(crossings.ys)
            columns |= {"t": np.asarray(crossings.ts), **{state: ys[..., i] for state, i in places}}
            # At a steady state, rounding makes maxima of its own.
            moving = found["high"] - found["low"] > 1e-6 * np.abs(found["high"])
            rough |= cycle.missed & moving.reshape(len(ok), -1).any(1)
    for column in columns.values():
        column[~ok] = np.nan
    if cycle is not None and set(OF_THE_CYCLE) & set(settings.stats):
        verdict = classify(cycle, ok, signed, settings)._asdict()
        columns |= {name: verdict[name] for name in OF_THE_CYCLE if name in settings.stats}
    columns |= {"status": status, "rough": rough & ok}
    if settings.points is None:
        scarce, regrown = (
            ok[:, None] & is_scarce(found["low"], found["high"]),
            ok[:, None] & regrown,
        )
        columns["rounded"] = scarce & (scarce.any() and signs().rounded)
        columns["regrown"] = regrown & (regrown.any() and ~signs().alone)
    return columns


def as_dataset(columns: Columns, system: System, grid: Grid, settings: Settings) -> xr.Dataset:
    status, rough = columns["status"], columns.pop("rough")
    if np.isin(status, (Status.INVALID_HISTORY, Status.INVALID_PARAMETER)).all():
        raise InputError(f"No member of the sweep could start: {Status(status[0]).message}.")
    if (status == Status.INVALID_DELAY).all():
        raise InputError(f"In every member of the sweep {Status.INVALID_DELAY.message}.")
    if outgrown := int((status == Status.DELAY_TOO_LONG).sum()):
        warn(
            f"In {outgrown} of {status.size} members a delay outgrew the largest past that is "
            "stored, so they hold NaN. Use a larger dt."
        )
    if outside := int((status == Status.OUT_OF_BOUNDS).sum()):
        warn(
            f"In {outside} of {status.size} members a state that should stay positive fell below "
            "zero, so they hold NaN. simulate one of them for the cause."
        )
    if rough.any():
        warn(
            f"The step is too coarse for {rough.sum()} of {rough.size} members: their solution "
            "bends sharply within one. Use a smaller dt."
        )
    troughs = (columns.pop(name, np.zeros((1, 0))).any(0) for name in ("rounded", "regrown"))
    warn_of_troughs(system, *troughs)
    if "regime" in columns:
        columns["regime"] = REGIME_NAMES[columns["regime"]]
    suffixes, vectors = ("", *(f"_{stat}" for stat in PER_STATE)), system.form.vectors
    measures = {state + suffix: state for state in system.form.places for suffix in suffixes}

    def further_axes(name: str, values: np.ndarray) -> tuple[str, ...]:
        entries = [f"{measures[name]}_entry"] if measures.get(name) in vectors else []
        axes = ("crossing", *entries) if CROSSINGS in settings.stats else (*entries, "position")
        return axes[: values.ndim - 1]

    result = grid.dataset({k: (further_axes(k, x), x) for k, x in columns.items()}, system)
    numbers = {f"{name}_entry": np.arange(size) for name, size in vectors.items()}
    result = result.assign_coords({axis: x for axis, x in numbers.items() if axis in result.dims})
    for name, measure in (measures | {"period": "t", "t": "t"}).items():
        if name in result.data_vars and measure in system.units:
            result[name].attrs["units"] = system.units[measure]
    if settings.points and "position" in result.dims:
        return result.assign_coords(position=np.linspace(0, 1, settings.points))
    return result
