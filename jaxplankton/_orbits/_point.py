"""A special point on a branch of cycles."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from .._continuation import start_like
from .._core import AnyArray, InputError, Result, Rows, assignments, is_traced, with_value
from .._system import Model, System
from ._cycle import Cycle
from ._dense import Goal
from ._result import Orbit
from ._transport import transport

_SIGNS = {"cycle_fold": 1, "period_doubling": -1}


class OrbitPoint(Result, eqx.Module):
    """Where `parameter` has this `value`, the `multiplier` of `orbit` crosses the unit circle.

    `kind` is "period_doubling", "cycle_fold" or "torus". A point is a pytree.
    """

    kind: str = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    value: AnyArray
    multiplier: AnyArray
    orbit: Orbit
    _mode: Cycle | None  # the critical perturbation

    @property
    def model(self) -> Model:
        return self.orbit.model

    @property
    def period(self) -> Array:
        """That of the cycle which meets the bifurcation, not that of a doubled one."""
        return self.orbit.period

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    def _table(self) -> Rows:
        columns = {self.parameter: self.value, "period": self.period, "multiplier": self.multiplier}
        return {"kind": self.kind, **{name: np.ravel(x) for name, x in columns.items()}}

    def _text(self) -> str:
        shown = {self.parameter: self.value, "period": self.period}
        return f"OrbitPoint({self.kind} at {assignments(shown)})"

    def _with_derivatives(self, system: System) -> "OrbitPoint":
        """For a point that was found from the values of a `system` under `grad`."""
        point = self._without_derivatives(system, "value", "multiplier", "orbit")
        if not is_traced(system) or self.kind not in _SIGNS:
            return point
        value = self._threshold(system)[0][self.parameter]
        return dataclasses.replace(point, value=with_value(value, self.value))

    def _threshold(self, system: System) -> tuple[dict[str, Array], Int[Array, ""]]:
        """The parameter value for this system, by name, and the status; see `threshold`."""
        if self.kind not in _SIGNS:
            raise InputError(
                "threshold follows period doublings and folds of cycles, but not torus points. "
                "Call orbit_branch again for the new model."
            )
        start = start_like(System(self.model), system, [self.parameter], "orbit_branch")
        sizes = system.chain_sizes(start, varied=self.parameter)
        goal, cycle = Goal(sizes, self.parameter, _SIGNS[self.kind]), self.orbit._cycle
        cycle = cycle._replace(parameter=self.value)
        found, status = transport(goal, start, system, cycle, self._mode)
        return {self.parameter: found.parameter}, status
