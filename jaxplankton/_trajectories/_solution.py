"""The result of `simulate`."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._backend import with_placed_methods
from .._core import Number, Result, Rows, Status, abridged, entry_names, place_of
from .._system import Model


@with_placed_methods
class Solution(Result, eqx.Module):
    """A trajectory. `solution["x"]` is one state, entry, vector or derived output: a cohort, or the
    `"delay"` and `"juveniles"` of a delay that moves.

    `pools[i]` is the matter in transit inside gamma delay i, with axes (time, pool) and, where
    the delay carries several quantities, one for those. A `Maturation` has one pool, and a
    discrete delay None. `dt` is the step, None under diffrax. `error` is the estimated relative
    error, None where none was made.

    Its DataFrame has a row for each time (and point), and a column for each state and output.
    """

    model: Model
    ts: Float[Array, " times"]
    ys: Float[Array, "times states *space"]
    status: Int[Array, ""]
    xs: Float[Array, " points"] | None
    derived: dict[str, Float[Array, "times *space"]]
    pools: tuple[Array | None, ...]
    dt: Number | None
    error: float | None
    states: tuple[str, ...] = eqx.field(static=True)  # with a name for each entry of a vector

    def __getitem__(self, name: str) -> Float[Array, "times *space"]:
        if name in self.derived:
            return self.derived[name]
        index = place_of(name, [*self.states, *self.derived])
        return self.ys[..., index] if self.xs is None else self.ys[..., index, :]

    def _index(self) -> dict[str, np.ndarray]:
        places = np.meshgrid(*jax.tree.leaves((self.ts, self.xs)), indexing="ij")
        return dict(zip(("t", "position"), map(np.ravel, places), strict=False))

    def _table(self) -> Rows:
        self._require_single()
        columns = dict(zip(self.states, np.asarray(self.ys).swapaxes(0, 1), strict=True))
        for name, values in self.derived.items():
            is_vector = values.ndim == self.ys.ndim  # as a cohort may be
            entries = np.asarray(values).swapaxes(0, 1) if is_vector else [values]
            columns |= zip(entry_names(name, [len(entries)] * is_vector), entries, strict=True)
        return {name: np.ravel(values) for name, values in columns.items()}

    def _text(self) -> str:
        head = f"Solution of {type(self.model).__name__}"
        parts = [f"{abridged([*self.states, *self.derived])} at {self.ts.size} times"]
        parts += [f"t from {self.ts[0]:g} to {self.ts[-1]:g}"]
        parts += [] if self.xs is None else [f"{self.xs.size} points"]
        parts += ["adaptive steps" if self.dt is None else f"dt {self.dt:.3g}"]
        parts += [] if self.error is None else [f"relative error about {self.error:.0e}"]
        return f"{head}: {'; '.join(parts)}; {Status(int(self.status)).name}"
