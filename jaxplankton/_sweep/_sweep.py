"""`sweep` and `orbit_diagram`: statistics of many runs, as a labelled Dataset."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from .._core._describe import describe
from .._core._equations import check_model
from .._core._errors import require, unknown_name
from .._core._model import Model
from .._core._tracing import is_traced
from .._integrate import History, as_history
from . import _regimes
from ._checkpoint import open_checkpoint
from ._columns import CROSSINGS, OF_THE_CYCLE, PER_STATE, Work, as_dataset
from ._grid import Grid, as_grid
from ._kernel import member_of
from ._layout import groups
from ._schedule import check_count, gather, into_batches
from ._settings import settle
from ._storage import provenance

STATS = (*PER_STATE, *OF_THE_CYCLE)
_STEPS_PER_BATCH = 3e7
_STEPS_OF_AN_ADAPTIVE_RUN = 1e5  # a guess at its cost in fixed steps, to size the batches
_MOST_CROSSINGS = 4096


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


def _run(
    model: Model,
    grid: Any,
    stats: tuple[str, ...],
    passes: int,
    *,
    history: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    tile_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    check_model(model)
    require(not is_traced(model), "A sweep cannot run under jit or grad. Use vmap of simulate.")
    check_count("workers", workers)
    check_count("tile_size", tile_size)
    members = as_grid(model, grid, over_history=True)
    past = _history_for(model, history, members)
    settings = settle(model, past, members, stats, passes, **options)

    steps = settings.t1 / settings.dt if settings.dt else _STEPS_OF_AN_ADAPTIVE_RUN
    base = settings.method(model, members, tile_size)
    batches = [
        batch
        for method, tiles, shared in groups(model, past, members, settings.times(), base)
        for batch in into_batches(
            Work(model, past, settings, method), tiles, shared, _STEPS_PER_BATCH / steps
        )
    ]
    store, described = None, settings.described()
    if checkpoint is not None:
        numbers = _history_numbers(model, past, members, settings.points)
        store = open_checkpoint(checkpoint, model, members, described, settings.t1, history=numbers)
    columns = gather(
        batches, members, checkpoint=store, client=client, workers=workers, progress=progress
    )
    attributes = provenance(model, described | {"history": describe(past.given)})
    return as_dataset(columns, model, members, settings).assign_attrs(attributes)


def sweep(
    model: Model,
    grid: Any,
    *,
    history: Any = None,
    t1: float,
    transient: float | None = None,
    dt: float | None = None,
    stats: Sequence[str] = ("min", "max", "mean", "period", "regime"),
    section: str | Mapping[str, float | str] | None = None,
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
        section: where a cycle's loops are counted: `{"x": level}`, `{"x": "mean"}`, or `"x"` for
            the maxima of x. The default is the mean of the state that swings most.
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
        model, grid, stats, _regimes.PASSES_KEPT if set(OF_THE_CYCLE) & set(stats) else 0,
        history=history, t1=t1, transient=transient, dt=dt, section=section, points=points,
        solver=solver, rtol=rtol, atol=atol, dtype=dtype, checkpoint=checkpoint, client=client,
        workers=workers, tile_size=tile_size, progress=progress,
    )  # fmt: skip


def orbit_diagram(
    model: Model,
    grid: Any,
    *,
    t1: float,
    section: str | Mapping[str, float | str],
    crossings: int = 64,
    **options: Any,
) -> xr.Dataset:
    """Poincaré sections over a grid: the state at each of the last upward passes through a section.

    The result has `t` and each state along the axis `crossing`, padded in front with NaN, and
    `status`. The other options are those of `sweep`.
    """
    check_count("crossings", crossings)
    require(crossings <= _MOST_CROSSINGS, f"At most {_MOST_CROSSINGS} crossings can be kept.")
    return _run(model, grid, (CROSSINGS,), crossings, t1=t1, section=section, **options)
