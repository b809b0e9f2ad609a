"""`sweep` and `orbit_diagram`: statistics of many runs, as a labelled Dataset."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from .._core._describe import describe
from .._core._equations import check_model
from .._core._errors import InputError, Status, require, unknown_name, warn
from .._core._model import Model
from .._core._tracing import is_traced
from .._integrate import History, Plan, as_history
from .._integrate._plan import check_points, check_steps
from .._integrate._simulate import check_drivers, uses_diffrax
from . import _regimes, _step_size
from ._checkpoint import open_checkpoint
from ._devices import Tile, run_tiles
from ._grid import Grid, as_grid
from ._kernel import Method, Times, member_of, run_tile
from ._layout import groups
from ._schedule import Columns, check_count, gather, into_batches
from ._storage import provenance

_PER_STATE = ("min", "max", "mean", "final")
STATS = (*_PER_STATE, "period", "regime")
_DIFFRAX_RTOL = {"float64": 1e-8, "float32": 1e-5}
_STEPS_PER_BATCH = 3e7
_ROUGH_ABOVE = 0.03  # a step's cubic term against the state's size; about 10 steps to a cycle
_MOST_CROSSINGS = 4096


@dataclass(frozen=True, eq=False)
class _Work:
    """Tiles in, finished columns out."""

    model: Model
    history: History
    times: Times
    method: Method
    stats: tuple[str, ...]

    def __call__(self, tiles: list[Tile]) -> Columns:
        raw = run_tiles(run_tile, (self.model, self.history, self.times, self.method), tiles)
        transient, t1 = float(self.times.transient), float(self.times.edges[-1])
        ok, states = raw["status"] == Status.OK, self.model.states
        size = np.maximum(np.abs(raw["low"]), np.abs(raw["high"]))
        # What is left of a state that has died out is no measure of the step.
        size = np.maximum(size, 1e-9 * size.max(1, keepdims=True))
        rough = (raw["roughness"] > _ROUGH_ABOVE * size).reshape(len(ok), -1).any(1)
        values = {"min": raw["low"], "max": raw["high"], "final": raw["final"]}
        if "mean" in self.stats:
            values["mean"] = raw["integral"] / (t1 - transient)
        columns = {
            f"{state}_{stat}": values[stat][:, i]
            for i, state in enumerate(states)
            for stat in self.stats
            if stat in _PER_STATE
        }
        if "crossings" in self.stats:
            passes = np.where(raw["passes"][..., :1] >= transient, raw["passes"], np.nan)
            columns |= {"t": passes[..., 0]} | {s: passes[..., 2 + i] for i, s in enumerate(states)}
            rough |= raw["missed"]
        verdict = {}
        if {"period", "regime"} & set(self.stats):
            bounds = self.model.state_bounds()
            signed = np.array([state in bounds and bounds[state][0] < 0 for state in states])
            verdict = _regimes.classify(raw, signed, transient, t1)._asdict()
        columns |= {"period": verdict["period"]} if "period" in self.stats else {}
        for column in columns.values():
            column[~ok] = np.nan
        columns |= {"regime": verdict["regime"].astype(np.int8)} if "regime" in self.stats else {}
        return columns | {
            "status": raw["status"],
            "rough": rough & ok & (self.method.solver is None),
        }


def _times(
    t1: float, transient: float, dt: float, sectioned: bool, level: float, tolerances: Any
) -> Times:
    """With a section, the end of the transient is watched to place it, and the window quartered."""
    edges, level_after = np.array([transient, t1]), 0
    if sectioned:
        window = t1 - transient
        watched = min(window, transient / 2)
        edges = np.array([transient - watched, *(transient + window * np.linspace(0, 1, 5))])
        level_after = int(watched < window / 4 and math.isnan(level))
    if dt:
        edges = np.ceil(edges / dt - 1e-6) * dt
    numbers = (dt, edges[int(sectioned)], edges, level_after, level, tolerances)
    return Times(*(jax.tree.map(lambda x: np.asarray(x, float), x) for x in numbers))


def _as_dtype(dtype: Any) -> str:
    try:
        name = jnp.dtype(jax.dtypes.canonicalize_dtype(float) if dtype is None else dtype).name
    except TypeError:
        name = str(dtype)
    if name not in _DIFFRAX_RTOL:
        raise unknown_name("dtype", name, _DIFFRAX_RTOL)
    require(jax.dtypes.canonicalize_dtype(name) == name, "float64 is off. Set JAX_ENABLE_X64=1.")
    return name


def _as_section(model: Model, section: Any) -> tuple[int | None, float]:
    if section is None:
        return None, math.nan
    pair = (section, None) if isinstance(section, str) else section
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise InputError('section is a state\'s name, or a name and a level such as ("x", 0.2).')
    state, level = pair
    if state not in model.states:
        raise unknown_name("state", state, model.states)
    require(
        level is None or math.isfinite(level), f"The section's level must be finite, not {level}."
    )
    return model.states.index(state), math.nan if level is None else float(level)


def _history_for(model: Model, history: Any, grid: Grid) -> History:
    """A state that the grid sets may be left out of the history."""
    swept = {model.states[i]: grid.axes[name][0] for name, i in grid.states.items()}
    if isinstance(history, dict) or (history is None and swept and model.default_history() is None):
        history = swept | (history or {})
    return as_history(model, history)


def _history_numbers(model: Model, history: History, grid: Grid, points: int | None) -> list[float]:
    member, past = member_of(model, history, grid.values(np.array(0)), tuple(grid.states.items()))
    xs = None if points is None else member.domain_length() * jnp.linspace(0, 1, points)
    values = jax.vmap(lambda t: past.at(member, t, xs))(
        -jnp.append(0, jnp.geomspace(1e-3, 1e3, 63))
    )
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(values)]).tolist()


def _labelled(
    columns: Columns, model: Model, grid: Grid, points: int | None, extra: str
) -> xr.Dataset:
    if "regime" in columns:
        columns["regime"] = _regimes.NAMES[columns["regime"]]
    result = grid.dataset({k: ((extra,) * (x.ndim - 1), x) for k, x in columns.items()}, model)
    units = {
        f"{s}{suffix}": model.units.get(s)
        for s in model.states
        for suffix in ("", *(f"_{x}" for x in _PER_STATE))
    }
    for name, unit in (units | dict.fromkeys(("period", "t"), model.units.get("t"))).items():
        if unit and name in result.data_vars:
            result[name].attrs["units"] = unit
    if "position" in result.dims and points:
        return result.assign_coords(position=np.linspace(0, 1, points))
    return result


def _run(
    model: Model,
    grid: Any,
    stats: tuple[str, ...],
    passes: int,
    *,
    history: Any = None,
    t1: float,
    transient: float | None = None,
    dt: float | None = None,
    section: Any = None,
    points: int | None = None,
    solver: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    dtype: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    tile_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    check_model(model)
    require(not is_traced(model), "A sweep cannot run under jit or grad. Use vmap of simulate.")
    check_points(model, points)
    check_count("workers", workers)
    check_count("tile_size", tile_size)
    members, dtype = as_grid(model, grid, over_history=True), _as_dtype(dtype)
    past, (section_state, level) = (
        _history_for(model, history, members),
        _as_section(model, section),
    )
    t1, transient = float(t1), float(t1 / 2 if transient is None else transient)
    require(
        0 <= transient < t1 < math.inf,
        f"Need 0 <= transient < t1, but got {transient:g} and {t1:g}.",
    )
    require(rtol is None or rtol > 0, f"rtol must be positive, not {rtol}.")
    check_drivers(model, 0.0, t1)

    adaptive, tolerances = uses_diffrax(model, dt, points, solver, cohorts=False), None
    if adaptive:
        step, tolerances = 0.0, (rtol or _DIFFRAX_RTOL[dtype], atol)
    else:
        if dt is None:
            dt = _step_size.choose_step(
                model, past, members, t1, points, rtol or _step_size.DEFAULT_RTOL
            )
        check_steps(t1, dt)
        step = t1 / math.ceil(t1 / dt - 1e-6)
        require(dtype == "float64" or t1 / step <= 2**20, "float32 cannot time over 2^20 steps.")
    times = _times(t1, transient, step, passes > 0, level, tolerances)
    require(times.transient < t1, f"No whole step of {step:g} lies between transient and t1.")
    wanted = frozenset({"low", "high", "roughness"} | ({"integral"} if "mean" in stats else set()))
    base = Method(
        Plan(points=points, dtype=dtype), tile_size or 0, tuple(members.states.items()), wanted,
        solver=solver, passes=passes, section_state=section_state,
    )  # fmt: skip
    batches = [
        batch
        for method, tiles, shared in groups(model, past, members, times, base, adaptive)
        for batch in into_batches(
            _Work(model, past, times, method, stats),
            tiles,
            shared,
            _STEPS_PER_BATCH * (step or 1e-4 * t1) / t1,
        )
    ]

    settings = {
        "t1": t1, "transient": float(times.transient), "dt": step or None, "stats": list(stats),
        "section": None if section is None else [model.states[section_state or 0], None if math.isnan(level) else level],
        "crossings": passes, "points": points, "dtype": dtype, "tolerances": tolerances,
        "solver": solver and type(solver).__name__,
    }  # fmt: skip
    store = None
    if checkpoint is not None:
        numbers = _history_numbers(model, past, members, points)
        store = open_checkpoint(checkpoint, model, members, settings, t1, history=numbers)
    columns = gather(
        batches, members, checkpoint=store, client=client, workers=workers, progress=progress
    )
    _report(columns["status"], columns.pop("rough"), step)
    result = _labelled(
        columns, model, members, points, "crossing" if "crossings" in stats else "position"
    )
    return result.assign_attrs(provenance(model, settings | {"history": describe(past.given)}))


def _report(status: np.ndarray, rough: np.ndarray, dt: float) -> None:
    before_stepping = (Status.INVALID_HISTORY, Status.INVALID_PARAMETER)
    if np.isin(status, before_stepping).all():
        raise InputError(f"No member of the sweep could start: {Status(status[0]).message}.")
    if rough.any():
        warn(
            f"dt = {dt:g} is too coarse for {rough.sum()} of {rough.size} members: their solution "
            "bends sharply within one step. Use a smaller dt."
        )


def sweep(
    model: Model,
    grid: Any,
    *,
    history: Any = None,
    t1: float,
    transient: float | None = None,
    dt: float | None = None,
    stats: Sequence[str] = ("min", "max", "mean", "period", "regime"),
    section: str | tuple[str, float] | None = None,
    points: int | None = None,
    solver: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    dtype: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    tile_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run the model from 0 to `t1` for every member of a grid, and summarise each run.

    The result has `x_min`, `x_max` and `x_mean` for each state `x`, and `period`, `regime` and
    `status`. A member that fails has NaN values and a nonzero status.

    Args:
        grid: a dict of values, whose product is swept, or a DataFrame with a member in each row.
            A state's name, or `"history.x"`, ranges over that state's constant history.
        transient: statistics start here. The default is half of `t1`.
        dt: the fixed step, shortened to divide `t1`. Left out, a few members choose it, and a
            model with no discrete delay goes to diffrax.
        stats: any of "min", "max", "mean", "final", "period" and "regime". Fewer run faster.
        section: the state, or the state and level, whose upward passes count a cycle's loops. The
            default is the state that swings most, at its mean.
        points, solver, rtol, atol: as for `simulate`. A chosen `dt` aims at an rtol of 1e-4.
        dtype: "float32" or "float64".
        checkpoint: a folder for finished work, from which the same call resumes.
        client: a `dask.distributed.Client` to run on.
        workers, tile_size: threads, and members in a tile. The defaults suit the machine.
        progress: show a bar. The default does for long work in a terminal or notebook.
    """
    stats = (stats,) if isinstance(stats, str) else tuple(dict.fromkeys(stats))
    for stat in stats:
        if stat not in STATS:
            raise unknown_name("statistic", stat, STATS)
    return _run(
        model, grid, stats, _regimes.PASSES_KEPT if {"period", "regime"} & set(stats) else 0,
        history=history, t1=t1, transient=transient, dt=dt, section=section, points=points,
        solver=solver, rtol=rtol, atol=atol, dtype=dtype, checkpoint=checkpoint, client=client,
        workers=workers, tile_size=tile_size, progress=progress,
    )  # fmt: skip


def orbit_diagram(
    model: Model,
    grid: Any,
    *,
    t1: float,
    section: str | tuple[str, float],
    crossings: int = 64,
    **options: Any,
) -> xr.Dataset:
    """Poincaré sections over a grid: the state at each of the last upward passes through a section.

    The result has `t` and each state along the axis `crossing`, padded in front with NaN, and
    `status`. The other options are those of `sweep`.
    """
    check_count("crossings", crossings)
    require(crossings <= _MOST_CROSSINGS, f"At most {_MOST_CROSSINGS} crossings can be kept.")
    return _run(model, grid, ("crossings",), crossings, t1=t1, section=section, **options)
