"""`sweep` and `orbit_diagram`: statistics of many runs, as a labelled Dataset.

Both are `_run_sweep` with different statistics. The package's docstring lists its stages.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.typing import ArrayLike, DTypeLike

from .._backend import QuickerOnCpu, on_suitable_device
from .._core import FilePath, check_count, check_memory, index_of, is_traced, require
from .._run import Solver
from .._system import (
    History,
    HistoryLike,
    Model,
    NoiseLike,
    SpatialLayout,
    System,
    as_history,
    default_history,
    describe,
    lower,
)
from ._checkpoint import open_checkpoint, stored_step
from ._columns import TileRunner
from ._dataset import make_dataset
from ._grid import GridLike, SweepGrid, as_grid
from ._grouping import group_members
from ._regimes import CROSSINGS_FOR_REGIMES
from ._schedule import ExecutionOptions, TileBatch, run_batches, split_into_batches
from ._settings import (
    CROSSINGS_STAT,
    CYCLE_STATS,
    STATE_STATS,
    SectionLike,
    SweepArguments,
    SweepSettings,
    make_settings,
)
from ._storage import provenance

_MAX_STEPS_PER_BATCH = 3e7  # of all its members together
_BRIEF_WORK = 1e8  # steps of one variable, which take a thread about a tenth of a second
_MAX_CROSSINGS = 4096


def _as_sweep_history(system: System, history: HistoryLike | None, grid: SweepGrid) -> History:
    """Check the history, from which a state that the grid sets may be left out."""
    from_grid = {system.states[i]: grid.axes[name][0] for name, i in grid.history_axes.items()}
    if isinstance(history, dict):
        history = from_grid | history
    elif history is None and from_grid and default_history(system) is None:
        history = from_grid
    return as_history(system, history)


def _history_fingerprint(system: System, history: History, points: int | None) -> list[float]:
    """Return the history's values at 64 times, by which a checkpoint knows it."""
    ages = jnp.append(0, jnp.geomspace(1e-3, 1e3, 63))
    xs = SpatialLayout(points).positions(system)
    values = jax.vmap(lambda age: history.state_values(system, -age, xs))(ages)
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(values)]).tolist()


def _is_statistic(name: str, column: np.ndarray) -> bool:
    """Tell statistics from statuses, flags, regimes and periods, whose rules may be refined."""
    return np.issubdtype(column.dtype, np.floating) and name != "period"


def _check_result_size(system: System, grid: SweepGrid, arguments: SweepArguments) -> None:
    """Refuse a sweep whose largest variable would not fit in memory."""
    points = SpatialLayout.for_system(system, arguments.points).points or 1
    sizes = dict.fromkeys(STATE_STATS, points) | {CROSSINGS_STAT: arguments.passes}
    per_entry = max((sizes.get(stat, 1) for stat in arguments.stats), default=1)
    entries = max(system.arrangement.vector_sizes.values(), default=1)
    check_memory(grid.size * per_entry * entries, "Each result", "Split the grid.")


def _make_batches(
    system: System,
    history: History,
    grid: SweepGrid,
    settings: SweepSettings,
    execution: ExecutionOptions,
) -> list[TileBatch]:
    typical_member = grid.member(system, history, grid.size // 2)
    max_members = _MAX_STEPS_PER_BATCH / settings.steps
    batches = []
    for group in group_members(system, history, grid, settings, execution):
        runner = TileRunner(
            system=system,
            history=history,
            settings=settings,
            plan=group.plan,
            typical_member=typical_member,
            hardware=group.hardware,
            spare_halvings=group.spare_halvings,
        )
        work = group.tiles.size * settings.steps * group.plan.run.variable_count(system)
        batches += split_into_batches(
            runner,
            group.tiles,
            execution,
            group.hardware,
            max_members,
            group.shared_axes,
            is_brief=work < _BRIEF_WORK * execution.threads,
        )
    return batches


def _run_sweep(
    model: Model,
    grid_like: GridLike,
    history_like: HistoryLike | None,
    arguments: SweepArguments,
    execution: ExecutionOptions,
) -> xr.Dataset:
    system = lower(model)
    grid = as_grid(system, grid_like, over_history=True, noisy=arguments.process_noise is not None)
    history = _as_sweep_history(system, history_like, grid)
    is_under_transform = is_traced((system, history.with_closures_exposed(arguments.points)))
    require(not is_under_transform, "A sweep cannot run under jit or grad. Use vmap of simulate.")
    _check_result_size(system, grid, arguments)

    folder = execution.checkpoint
    if folder is not None and arguments.dt is None and arguments.rtol is None:
        arguments = arguments._replace(resumed_step=stored_step(folder))
    settings = make_settings(system, history, grid, arguments)
    batches = _make_batches(system, history, grid, settings, execution)

    stored_settings = settings.to_json_dict()
    checkpoint = None
    if folder is not None:
        fingerprint = _history_fingerprint(*grid.member(system, history, 0), settings.points)
        programs = {"history": history.digest_with_values()}
        checkpoint = open_checkpoint(
            folder, system, grid, stored_settings, settings.t1, programs, history=fingerprint
        )

    try:
        columns = run_batches(batches, grid, execution, checkpoint, _is_statistic)
    except QuickerOnCpu:  # That shows only once a tile has been traced for the GPU.
        batches = _make_batches(system, history, grid, settings, execution.without_accelerator())
        columns = run_batches(batches, grid, execution, checkpoint, _is_statistic)

    attributes = provenance(
        system, stored_settings | {"history": describe(history.entries_by_state())}
    )
    return make_dataset(columns, system, grid, settings).assign_attrs(attributes)


def _as_stats(stats: Sequence[str] | None, *, noisy: bool) -> tuple[str, ...]:
    """Check the names of the statistics, or choose the default ones."""
    if stats is None:
        return ("min", "max", "mean") if noisy else ("min", "max", "mean", *CYCLE_STATS)
    stats = (stats,) if isinstance(stats, str) else tuple(dict.fromkeys(stats))
    for stat in stats:
        index_of(stat, (*STATE_STATS, *CYCLE_STATS), "statistic")  # which raises if it is unknown
    return stats


@on_suitable_device
def sweep(
    model: Model,
    grid: GridLike,
    *,
    history: HistoryLike | None = None,
    t1: float,
    transient: float | None = None,
    dt: float | None = None,
    stats: Sequence[str] | None = None,
    section: SectionLike | None = None,
    points: int | None = None,
    solver: Solver | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    dtype: DTypeLike | None = None,
    checkpoint: FilePath | None = None,
    client: Any = None,
    workers: int | None = None,
    tile_size: int | None = None,
    progress: bool | None = None,
    process_noise: NoiseLike | None = None,
    seed: ArrayLike = 0,
) -> xr.Dataset:
    """Run the model for every member of a grid, and summarise each run.

    The runs use all cores, or a GPU or a cluster, and keep statistics instead of trajectories.

    Args:
        model: the model, which supplies the parameters that the grid leaves alone.
        grid: a dict of values, whose product is swept, or a DataFrame with a member in each row.
            A state's name, or `"history.x"`, ranges over that state's constant history.
        history: the state up to time 0, in any form that `simulate` takes. None is the model's
            default. A dict may leave out the states that the grid sets.
        t1: the end of each run, which starts at 0.
        transient: statistics start here. The default is half of `t1`.
        dt: the fixed step size, which is shortened to divide `t1`. Left out, a few members choose
            it, and a model with gamma delays or none goes to diffrax, unless it has process noise.
        stats: any of "min", "max", "mean", "final", "period" and "regime". The default is all but
            "final", and fewer run faster.
        section: where a cycle's loops are counted: `{"x": level}`, `{"x": "mean"}`, or `"x"` for
            the maxima of x. The default is the mean of the state that oscillates most. Under a
            forcing that repeats it is `{"t": 0}`, which looks once in each period, at that time.
        points: solve in space, on this many evenly spaced points that include both ends.
        solver: an adaptive diffrax solver, for a model with gamma delays or none.
        rtol: the relative error that a chosen `dt` aims at (1e-4), or diffrax's tolerance (1e-8,
            and 1e-5 in float32). With `dt` it is the error above which a member runs again with a
            shorter step (1e-3; `math.inf` skips that check).
        atol: diffrax's absolute tolerance. A state that the equations keep positive needs none.
        dtype: "float32" or "float64". The default is JAX's precision. A member that float32 cannot
            serve is computed in float64.
        checkpoint: a folder for finished work, from which the same call resumes.
        client: a `dask.distributed.Client` to run on.
        workers: the number of threads. The default suits the machine.
        tile_size: the number of members in one compiled call. The default suits the machine.
        progress: whether to show a bar. By default, long work does so in a terminal or notebook.
        process_noise: the level of white noise in every state, or a dict by state, as for
            `simulate`. A noisy run never repeats, so it has no period and no regime.
        seed: a whole number or a JAX key. All members get the same noise, unless the grid has an
            axis `"seed"`.

    Returns:
        An `xarray.Dataset` over the grid. By default it has `x_min`, `x_max` and `x_mean` for each
        state `x`, and `period`, `regime` and `status`. A regime is "extinct", "steady",
        "period-n", "irregular", "not settled" or "failed". A member that fails has NaN values and a
        nonzero status. The statistics of a vector `P` have the further axis `P_entry`, and those in
        space the axis `position`.

    Raises:
        JaxplanktonError: if an argument is invalid, if no member can start, if the checkpoint is
            that of another sweep, or if the call is under `jit` or `grad`.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        result = jpk.sweep(model, {"K": [0.4, 0.7]}, t1=200, dt=0.1, stats=["min", "max"])
        print(result.y_min.values, result.y_max.values)
        ```
    """
    process_noise = None if process_noise is False else process_noise
    stats = _as_stats(stats, noisy=process_noise is not None)
    needs_section = any(stat in CYCLE_STATS for stat in stats)
    require(
        process_noise is None or not needs_section,
        "A run with process noise never repeats or comes to rest, so it has no period or regime. "
        "Leave those out of stats. power_spectrum gives the period that noise sustains.",
    )
    arguments = SweepArguments(
        stats=stats,
        passes=CROSSINGS_FOR_REGIMES if needs_section else 0,
        t1=t1,
        transient=transient,
        dt=dt,
        section=section,
        points=points,
        solver=solver,
        rtol=rtol,
        atol=atol,
        dtype=dtype,
        process_noise=process_noise,
        seed=seed,
    )
    execution = ExecutionOptions(
        checkpoint=checkpoint,
        client=client,
        workers=workers,
        tile_size=tile_size,
        progress=progress,
    )
    return _run_sweep(model, grid, history, arguments, execution)


@on_suitable_device
def orbit_diagram(
    model: Model,
    grid: GridLike,
    *,
    t1: float,
    section: SectionLike | None = None,
    crossings: int = 64,
    history: HistoryLike | None = None,
    transient: float | None = None,
    dt: float | None = None,
    points: int | None = None,
    solver: Solver | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    dtype: DTypeLike | None = None,
    checkpoint: FilePath | None = None,
    client: Any = None,
    workers: int | None = None,
    tile_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Record the last upward crossings of a Poincaré section, for every member of a grid.

    Plotted against a parameter, they show where a cycle doubles its period or turns chaotic.

    Args:
        model: the model, which supplies the parameters that the grid leaves alone.
        grid: a dict of values, whose product is swept, or a DataFrame with a member in each row.
            A state's name, or `"history.x"`, ranges over that state's constant history.
        t1: the end of each run, which starts at 0.
        section: `{"x": level}`, `{"x": "mean"}`, or `"x"` for the maxima of x. The default is the
            mean of the state that oscillates most. Under a forcing that repeats it is `{"t": 0}`,
            which looks once in each period, at that time.
        crossings: how many crossings to keep, at most 4096.
        history: the state up to time 0, in any form that `simulate` takes. None is the model's
            default. A dict may leave out the states that the grid sets.
        transient: crossings before this time are left out. The default is half of `t1`.
        dt: the fixed step size, which is shortened to divide `t1`. Left out, a few members choose
            it, and a model with gamma delays or none goes to diffrax.
        points: solve in space, on this many evenly spaced points. The section and the states that
            are reported are those of the first point.
        solver: an adaptive diffrax solver, for a model with gamma delays or none.
        rtol: the relative error that a chosen `dt` aims at (1e-4), or diffrax's tolerance (1e-8,
            and 1e-5 in float32). With `dt` it is the error above which a member runs again with a
            shorter step (1e-3; `math.inf` skips that check).
        atol: diffrax's absolute tolerance. A state that the equations keep positive needs none.
        dtype: "float32" or "float64". The default is JAX's precision. A member that float32 cannot
            serve is computed in float64.
        checkpoint: a folder for finished work, from which the same call resumes.
        client: a `dask.distributed.Client` to run on.
        workers: the number of threads. The default suits the machine.
        tile_size: the number of members in one compiled call. The default suits the machine.
        progress: whether to show a bar. By default, long work does so in a terminal or notebook.

    Returns:
        An `xarray.Dataset` over the grid, with `status`, and with `t` and each state along the axis
        `crossing`. The latest crossing comes last, and NaN pads the front.

    Raises:
        JaxplanktonError: if an argument is invalid, if no member can start, if the checkpoint is
            that of another sweep, or if the call is under `jit` or `grad`.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        grid = {"K": [0.7, 0.8]}
        peaks = jpk.orbit_diagram(model, grid, t1=1000, dt=0.1, section="y", crossings=4)
        print(peaks.y.values)
        ```
    """
    check_count("crossings", crossings, 1, _MAX_CROSSINGS)
    arguments = SweepArguments(
        stats=(CROSSINGS_STAT,),
        passes=crossings,
        t1=t1,
        transient=transient,
        dt=dt,
        section=section,
        points=points,
        solver=solver,
        rtol=rtol,
        atol=atol,
        dtype=dtype,
    )
    execution = ExecutionOptions(
        checkpoint=checkpoint,
        client=client,
        workers=workers,
        tile_size=tile_size,
        progress=progress,
    )
    return _run_sweep(model, grid, history, arguments, execution)
