"""The members of a sweep: a product of axes, or listed samples."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from .._core._errors import InputError, require, unknown_name
from .._core._model import Model, check_value, parameters

MAX_MEMBERS = 10**8
_HISTORY = "history."


@dataclass(frozen=True)
class Grid:
    axes: dict[str, Float[np.ndarray, " _values"]]
    listed: bool
    states: dict[str, int]  # the axes that set a state's history, and that state's number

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
        places = (
            [members] * len(self.axes) if self.listed else np.unravel_index(members, self.shape)
        )
        return {name: axis[i] for (name, axis), i in zip(self.axes.items(), places, strict=True)}

    def spread(self, count: int) -> Int[np.ndarray, " count"]:
        """A fixed choice of members from all over the grid, the first and last among them."""
        golden = (np.arange(count - 1) * (math.sqrt(5) - 1) / 2) % 1
        return np.append((golden * self.size).astype(int), self.size - 1)

    def digest(self) -> dict[str, Any]:
        hashes = [
            [k, hashlib.sha256(v.astype("<f8").tobytes()).hexdigest()] for k, v in self.axes.items()
        ]
        return {"listed": self.listed, "axes": hashes}

    def dataset(
        self, columns: Mapping[str, tuple[tuple[str, ...], np.ndarray]], model: Model
    ) -> xr.Dataset:
        """From flat columns, each with the names of the axes that follow the member's."""

        def units(name: str) -> dict[str, str]:
            unit = model.units.get(name.removeprefix(_HISTORY))
            return {"units": unit} if unit else {}

        coords = {
            name: ("sample" if self.listed else name, values, units(name))
            for name, values in self.axes.items()
        }
        variables = {
            # A parameter may well be called `period`.
            f"{name}_result" if name in self.axes else name: (
                (*self.dims, *extra),
                values.reshape(self.shape + values.shape[1:]),
            )
            for name, (extra, values) in columns.items()
        }
        return xr.Dataset(variables, coords)


def _as_axis(name: str, values: Any) -> Float[np.ndarray, " values"]:
    try:
        axis = np.array(values, float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"The values of {name!r} must be known numbers: {error}") from error
    require(
        axis.ndim == 1 and axis.size > 0,
        f"{name!r} needs a list of values, not shape {axis.shape}.",
    )
    require(np.isfinite(axis), f"The values of {name!r} must be finite.")
    return axis


def as_grid(model: Model, grid: Any, *, over_history: bool) -> Grid:
    """A dict spans the product of its values; a DataFrame lists one member in each row."""
    listed = isinstance(grid, pd.DataFrame)
    if not (listed or isinstance(grid, Mapping)) or len(grid.keys()) == 0:
        raise InputError('A grid is a dict such as {"K": values}, or a DataFrame of samples.')
    known = parameters(model)
    starts = {
        prefix + state: index
        for prefix in (_HISTORY, "")
        for index, state in enumerate(model.states if over_history else ())
        if prefix + state not in known
    }
    axes = {}
    for label, values in grid.items():
        name = str(label)
        if name not in known and name not in starts:
            raise unknown_name(
                f"numeric parameter of {type(model).__name__}", name, [*known, *starts]
            )
        require(name not in axes, f"The grid names {name!r} twice.")
        axes[name] = _as_axis(name, values)
        if name in known:
            check_value(model, name, axes[name])
    result = Grid(axes, listed, {name: starts[name] for name in axes if name in starts})
    require(
        result.size <= MAX_MEMBERS,
        f"The grid has {result.size:.3g} members, above the limit of {MAX_MEMBERS:.0e}. Split it.",
    )
    return result
