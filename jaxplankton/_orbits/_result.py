"""The result of `orbit`."""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from .._core._errors import InputError, Status, unknown_name
from .._core._model import Model
from .._core._tracing import concrete, cut_gradient_unless, failed_unless, is_traced
from .._integrate._plan import lags_of
from .._stability._tables import data_frame
from . import _mesh as mesh
from ._cycle import Cycle, extreme_phases
from ._dense import Task
from ._dense_floquet import traced_floquet
from ._equations import sizes_for
from ._family import Family
from ._floquet import Floquet, floquet

if TYPE_CHECKING:
    import pandas as pd

_SAMPLES_PER_NODE = 4
_HIDDEN_TURNS = 2


class Orbit(eqx.Module):
    """A periodic solution of `model`. It is NaN unless `status` is 0.

    `ts` runs from 0 to `period` in even steps, except that the sample nearest each extreme is
    moved onto it, so `ys.max(0)` equals `maxima`. `orbit["x"]` is one state. `error` is a cautious
    estimate of the error, against the range of each state or, in a deep trough, its size.
    """

    model: Model
    period: Float[Array, ""]
    ts: Float[Array, " times"]
    ys: Float[Array, "times states"]
    minima: Float[Array, " states"]
    maxima: Float[Array, " states"]
    error: Float[Array, ""]
    status: Int[Array, ""]
    _cycle: Cycle
    # The periods that a discrete delay may span, which sizes the multipliers' matrix in a kernel.
    _turns: int = eqx.field(static=True)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.model.states)

    @property
    def points(self) -> int:
        """The size of the mesh."""
        return self._cycle.values.shape[-2]

    @property
    def multipliers(self) -> Complex[Array, " leading"]:
        """The leading Floquet multipliers, largest first, the trivial one among them.

        They are computed when asked for. With a conserved total they hold at that total, and in
        a model with diffusion they hold for spatially uniform perturbations.
        """
        return self._read(lambda found: found.multipliers)

    @property
    def trivial_error(self) -> Float[Array, ""]:
        """The distance from 1 of the multiplier that belongs to a shift along the cycle."""
        return self._read(lambda found: found.error)

    @property
    def unstable(self) -> Int[Array, ""]:
        """How many multipliers lie outside the unit circle; -1 if that is unknown."""
        return self._read(lambda found: found.unstable)

    @property
    def stable(self) -> Bool[Array, ""]:
        return self.unstable == 0

    def _read(self, field: Any) -> Array:
        if self.status.ndim:
            members = (jax.tree.map(lambda x, i=i: x[i], self) for i in range(len(self.status)))
            return _stacked([member._read(field) for member in members])
        return jnp.asarray(field(self._floquet()))

    def _floquet(self) -> Floquet:
        if is_traced(self):
            ok = self.status == Status.OK
            model, cycle = cut_gradient_unless(ok, (self.model, self._cycle))
            found = traced_floquet(Task(sizes_for(model)), self._turns, model, cycle)
            return failed_unless(ok, found, self.model)
        if np.asarray(self.status) != Status.OK:
            return Floquet(np.float64(np.nan), np.full(1, np.nan + 0j))
        with jax.core.eval_context():
            family = Family(self.model)
            return floquet(family, family.with_pools(jax.tree.map(np.asarray, self._cycle)))

    def at(self, ts: ArrayLike) -> Float[Array, "*times states"]:
        """The states at any times. It serves as a history: `simulate(model, orbit.at, ts)`."""
        self._require_single()
        return _at(self._cycle, jnp.asarray(ts, float))

    def __getitem__(self, name: str) -> Float[Array, " times"]:
        if name not in self.states:
            raise unknown_name("state", name, self.states)
        return self.ys[..., self.states.index(name)]

    def _require_single(self) -> None:
        if self.status.ndim:
            raise InputError("This is a batch of orbits. Pick one member first.")

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each time, and one column for each state."""
        self._require_single()
        columns = dict(zip(self.states, np.asarray(self.ys).T, strict=True))
        return data_frame({"t": np.asarray(self.ts), **columns}).set_index("t")

    def __repr__(self) -> str:
        head = f"Orbit of {type(self.model).__name__}"
        if is_traced(self) or self.status.ndim:
            return f"{head}, ys of shape {self.ys.shape}"
        if self.status != Status.OK:
            return f"{head}: {Status(int(self.status)).name}"
        found = self._floquet()
        ranges = zip(self.states, np.asarray(self.minima), np.asarray(self.maxima), strict=True)
        parts = [f"period {float(self.period):.7g}"]
        parts += [f"{name} from {low:.6g} to {high:.6g}" for name, low, high in ranges]
        verdict = {0: "stable", -1: "stability unknown"}.get(int(found.unstable), "unstable")
        parts += [f"{verdict}, largest multiplier {abs(found.others).max(initial=0):.4g} in size"]
        return f"{head}: {'; '.join(parts)}"


def _stacked(members: list[Array]) -> Array:
    """Members with fewer multipliers than others are filled up with zeros, failed ones with NaN."""
    arrays = [np.asarray(member) for member in members]
    if arrays[0].ndim and np.iscomplexobj(arrays[0]):
        longest = max(x.shape[-1] for x in arrays)
        filling = (np.zeros(longest - x.shape[-1]) * x[..., :1] for x in arrays)
        arrays = [np.concatenate(pair, -1) for pair in zip(arrays, filling, strict=True)]
    return jnp.asarray(np.stack(arrays))


@jax.jit
def _at(cycle: Cycle, ts: Array) -> Array:
    return cycle.densities(cycle.at(ts / cycle.period))


def _sampled(cycle: Cycle) -> dict[str, Any]:
    xp, count = mesh.namespace(cycle), _SAMPLES_PER_NODE * len(cycle.values)
    extremes, index = extreme_phases(cycle), np.arange(count + 1)
    nearest = index[:, None] == xp.clip(xp.round(extremes * count), 1, count - 1)
    phases = xp.sort(xp.where(nearest.any(1), extremes[nearest.argmax(1)], index / count))
    ys, peaks = xp.split(cycle.densities(cycle.at(xp.append(phases, extremes))), [count + 1])
    minima, maxima = (xp.diagonal(part) for part in xp.split(peaks, 2))
    samples = {"period": cycle.period, "ts": phases * cycle.period, "ys": ys}
    return {**samples, "minima": minima, "maxima": maxima, "error": cycle.errors.max()}


_sampled_in_kernel = jax.jit(_sampled)


def turns_for(model: Model, cycle: Cycle) -> int:
    """The periods that the longest discrete delay spans, with some room."""
    with jax.ensure_compile_time_eval():
        lags = [concrete(lag) for lag in lags_of(model, False)]
    known, log_period = [float(lag) for lag in lags if lag is not None], concrete(cycle.log_period)
    if log_period is None or len(known) < len(lags):
        return _HIDDEN_TURNS if lags else 0
    return max((math.floor(1.25 * lag / math.exp(log_period)) + 1 for lag in known), default=0)


def make_orbit(
    model: Model, cycle: Cycle, status: Any = Status.OK, turns: int | None = None
) -> Orbit:
    cycle = cycle.without_pools()
    turns = turns_for(model, cycle) if turns is None else turns
    if is_traced(cycle):
        ok = jnp.asarray(status == Status.OK)
        samples = failed_unless(ok, _sampled_in_kernel(cut_gradient_unless(ok, cycle)), cycle)
    else:
        with np.errstate(all="ignore"):
            samples, cycle = jax.device_put((_sampled(jax.tree.map(np.asarray, cycle)), cycle))
    status = jnp.asarray(status, jnp.int32)
    return Orbit(model=model, **samples, status=status, _cycle=cycle, _turns=turns)
