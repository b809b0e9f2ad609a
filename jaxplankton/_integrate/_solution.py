"""The result of `simulate`."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._core._errors import InputError, Status, unknown_name
from .._core._model import Model
from .._core._tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


class Solution(eqx.Module):
    """A trajectory. `solution["x"]` is one state or derived output.

    `pools[i]` is the matter in transit inside gamma delay i, with axes (time, pool) and, where
    the delay carries several quantities, one for those; it is None for a discrete delay. `dt` is
    the step, None under diffrax. `error` is the estimated relative error, None where none was made.
    """

    model: Model
    ts: Float[Array, " times"]
    ys: Float[Array, "times states *space"]
    status: Int[Array, ""]
    xs: Float[Array, " points"] | None
    derived: dict[str, Float[Array, "times *space"]]
    pools: tuple[Array | None, ...]
    dt: Float[Array, ""] | float | None
    error: float | None

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.model.states)

    def __getitem__(self, name: str) -> Float[Array, "times *space"]:
        if name in self.derived:
            return self.derived[name]
        if name not in self.states:
            raise unknown_name("state", name, [*self.states, *self.derived])
        index = self.states.index(name)
        return self.ys[..., index] if self.xs is None else self.ys[..., index, :]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each time (and point), and one column for each state and derived output."""
        import pandas as pd

        if self.ts.ndim > 1:
            raise InputError("This is a batch of solutions. Pick one member first.")
        index = pd.Index(np.asarray(self.ts), name="t")
        if self.xs is not None:
            index = pd.MultiIndex.from_product(
                [index, np.asarray(self.xs)], names=["t", "position"]
            )
        names = [*self.states, *self.derived]
        return pd.DataFrame({name: np.ravel(self[name]) for name in names}, index=index)

    def __repr__(self) -> str:
        head = f"Solution of {type(self.model).__name__}"
        if is_traced(self) or self.ts.ndim > 1:
            return f"{head}, ys of shape {self.ys.shape}"
        parts = [f"{', '.join([*self.states, *self.derived])} at {self.ts.size} times"]
        parts += [f"t from {self.ts[0]:g} to {self.ts[-1]:g}"]
        parts += [] if self.xs is None else [f"{self.xs.size} points"]
        parts += ["adaptive steps" if self.dt is None else f"dt {self.dt:.3g}"]
        parts += [] if self.error is None else [f"relative error about {self.error:.0e}"]
        return f"{head}: {'; '.join(parts)}; {Status(int(self.status)).name}"
