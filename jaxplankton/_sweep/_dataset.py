"""Turning the columns of a finished sweep into a labelled Dataset, and its flags into warnings."""

import numpy as np
import xarray as xr

from .._core import InputError, Status, warn
from .._run import MAX_HALVINGS, warn_of_troughs
from .._system import System
from ._grid import ResultColumns, SweepGrid
from ._regimes import REGIME_NAMES
from ._settings import CROSSINGS_STAT, STATE_STATS, SweepSettings


def make_dataset(
    columns: ResultColumns, system: System, grid: SweepGrid, settings: SweepSettings
) -> xr.Dataset:
    """Report failures and flags, and label the rest. The flags are removed from `columns`."""
    _report_failures(columns["status"])
    halvings = columns.pop("halvings", np.zeros(grid.size, int))
    _pop_and_report_flags(columns, halvings, system)
    if "regime" in columns:
        columns["regime"] = REGIME_NAMES.take(columns["regime"])

    vectors = system.arrangement.vector_sizes
    suffixes = ("", *(f"_{stat}" for stat in STATE_STATS))
    state_of = {
        state + suffix: state for state in system.arrangement.state_indices for suffix in suffixes
    }

    def further_dims(name: str, values: np.ndarray) -> tuple[str, ...]:
        entry = [f"{state_of[name]}_entry"] if state_of.get(name) in vectors else []
        dims = ("crossing", *entry) if CROSSINGS_STAT in settings.stats else (*entry, "position")
        return dims[: values.ndim - 1]

    with_dims = {name: (further_dims(name, values), values) for name, values in columns.items()}
    result = grid.dataset(with_dims, system)
    if settings.dt and halvings.any():
        result.attrs["members_with_shorter_dt"] = int(np.count_nonzero(halvings))
        result.attrs["shortest_dt"] = settings.dt / 2 ** int(halvings.max())
    entries = {f"{name}_entry": np.arange(size) for name, size in vectors.items()}
    result = result.assign_coords({dim: x for dim, x in entries.items() if dim in result.dims})

    quantity_of = state_of | {"period": "t", "t": "t"}
    for name, quantity in quantity_of.items():
        if name in result.data_vars and quantity in system.units:
            result[name].attrs["units"] = system.units[quantity]
    if settings.points and "position" in result.dims:
        return result.assign_coords(position=np.linspace(0, 1, settings.points))
    return result


def _report_failures(status: np.ndarray) -> None:
    """Raise if no member had valid input, and warn of failures that the user can remedy."""
    failures = status[status != 0]
    if failures.size == status.size:
        if np.isin(failures, (Status.INVALID_HISTORY, Status.INVALID_PARAMETER)).all():
            raise InputError(f"No member of the sweep could start: {Status(failures[0]).message}.")
        if (failures == Status.INVALID_DELAY).all():
            raise InputError(f"In every member of the sweep {Status.INVALID_DELAY.message}.")

    outgrown = int((failures == Status.DELAY_TOO_LONG).sum())
    if outgrown:
        warn(
            f"In {outgrown} of {status.size} members a delay outgrew the largest past that is "
            "stored, so they hold NaN. Use a larger dt."
        )
    unresolved = int((failures == Status.STEP_TOO_COARSE).sum())
    if unresolved:
        warn(
            f"For {unresolved} of {status.size} members the step is too coarse even when it is "
            f"{2**MAX_HALVINGS} times shorter, so they hold NaN. Use a much smaller dt."
        )
    negative = int((failures == Status.OUT_OF_BOUNDS).sum())
    if negative:
        warn(
            f"In {negative} of {status.size} members a state that should stay positive fell below "
            "zero, so they hold NaN. simulate one of them for the cause."
        )


def _pop_and_report_flags(columns: ResultColumns, halvings: np.ndarray, system: System) -> None:
    rough = columns.pop("rough")
    if rough.any():
        remedy = "Use a smaller dt."
        if halvings[rough].all():
            remedy = "They were run again with shorter steps, which a smaller dt would save."
        warn(
            f"The step is too coarse for {rough.sum()} of {rough.size} members: their solution "
            f"bends sharply within one. {remedy}"
        )

    no_flags = np.zeros((1, 0))  # A sweep in space has neither column.
    rounded = columns.pop("rounded", no_flags)
    regrown = columns.pop("regrown", no_flags)
    if rounded.any() or regrown.any():
        warn_of_troughs(system, rounded.any(0), regrown.any(0))
