"""A special point on a branch of cycles."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from .._core._errors import InputError
from .._core._model import Model, check_parameter_name, parameters, with_values
from .._core._tracing import is_traced
from .._stability._packing import check_for_analysis, packing_of
from .._stability._tables import assignments, data_frame
from ._cycle import Cycle
from ._dense import Task
from ._equations import sizes_for
from ._result import Orbit
from ._transport import transport

if TYPE_CHECKING:
    import pandas as pd

_SIGNS = {"cycle_fold": 1, "period_doubling": -1}


class OrbitPoint(eqx.Module):
    """Where `parameter` has this `value`, the `multiplier` of `orbit` crosses the unit circle.

    `kind` is "period_doubling", "cycle_fold" or "torus". A point is a pytree.
    """

    kind: str = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    value: Any
    multiplier: Any
    orbit: Orbit
    _mode: Cycle | None  # the critical perturbation

    @property
    def model(self) -> Model:
        return self.orbit.model

    @property
    def period(self) -> Array:
        """That of the cycle which meets the bifurcation, not that of a doubled one."""
        return self.orbit.period

    def _row(self) -> dict[str, Any]:
        row = {"kind": self.kind, self.parameter: self.value, "period": float(self.period)}
        return {**row, "multiplier": self.multiplier}

    def to_dataframe(self) -> "pd.DataFrame":
        return data_frame([self._row()])

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return f"OrbitPoint({self.kind}, {self.parameter}={eqx.tree_pformat(self.value)})"
        shown = {self.parameter: self.value, "period": self.period}
        return f"OrbitPoint({self.kind} at {assignments(shown)})"

    def _start_like(self, model: Model) -> Model:
        """The point's own values in a model of this structure, such as one with another kernel."""
        if check_for_analysis(model, "Locating a point") is packing_of(self.model):
            return self.model
        if tuple(model.states) != tuple(self.model.states):
            raise InputError(
                f"This point of a {type(self.model).__name__} does not fit a "
                f"{type(model).__name__}, whose states differ. Locate it again with `orbit_branch`."
            )
        check_parameter_name(model, self.parameter)
        shared = parameters(self.model).keys() & parameters(model).keys()
        return with_values(model, {name: getattr(self.model, name) for name in shared})

    def _threshold(self, model: Model) -> tuple[dict[str, Array], Int[Array, ""]]:
        """The parameter value for this model, by name, and the status; see `threshold`."""
        if self.kind not in _SIGNS:
            raise InputError(
                "threshold follows period doublings and folds of cycles, but not torus points. "
                "Call orbit_branch again for the new model."
            )
        start = self._start_like(model)
        sizes = sizes_for(model, start, varied=self.parameter)
        task, cycle = Task(sizes, self.parameter, _SIGNS[self.kind]), self.orbit._cycle
        found, status = transport(
            task, start, model, cycle._replace(parameter=self.value), self._mode
        )
        return {self.parameter: found.parameter}, status
