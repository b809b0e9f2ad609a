"""`OrbitPoint`, a special point on a branch of cycles."""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from .._continuation import homotopy_start_system
from .._core import (
    AnyArray,
    Result,
    TableContents,
    format_assignments,
    format_names,
    is_traced,
    require,
    straight_through,
)
from .._run import check_period
from .._system import Model, System, has_period, lower_periodic
from ._collocation import Cycle
from ._compiled import CycleDefiningSystem, compiled_homotopy
from ._result import Orbit


class OrbitPoint(Result, eqx.Module):
    """A bifurcation of cycles: a parameter value at which a multiplier crosses the unit circle.

    It is one of the `points` of `orbit_branch`, or of `bifurcations` for a forced model. Pass it to
    `threshold` or `elasticities` to see how it moves with the other parameters, or to `curve` to
    follow it in two. From a period doubling or an invasion, `orbit` and `orbit_branch` follow the
    cycle that is born there. A point is a pytree.

    Attributes:
        kind: "period_doubling"; "cycle_fold", where two cycles meet and vanish; "torus", where a
            second frequency appears; "transcritical", where the absent `invaders` begin to grow;
            "turing", where a spatial `mode` does; or "branch_point", where another branch of
            cycles crosses, as when a symmetry breaks. The point of an end at which the period
            diverges is "homoclinic".
        parameter: the name of the parameter.
        value: its value at the point.
        multiplier: the multiplier that crosses. It is NaN at a homoclinic point.
        orbit: the cycle at the point.
        mode: the spatial mode at a Turing point, and otherwise 0.
        model: the model at the point.
        states: the names of the states.
        period: the period of `orbit`, and not that of a doubled cycle.
        invaders: at a transcritical point, the names of the states that begin to grow.

    Example:
        ```python
        import jaxplankton as jpk
        import numpy as np

        model = jpk.models.DelayedLKE.preset("C", q=0.0295)
        run = jpk.simulate(model, [0.17, 0.3], np.linspace(0, 1500, 3001))
        branch = jpk.orbit_branch(model, run, "q", (0.028, 0.03), max_step=0.3)
        point = branch.points[0]
        print(point.kind, point.value, point.period)
        ```
    """

    kind: str = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    value: AnyArray
    multiplier: AnyArray
    orbit: Orbit
    # The critical perturbation, with the angle of a complex multiplier as its `parameter`. At an
    # invasion it is the cycle with a trace of the invader, and None where there is no use for it.
    _eigenfunction: Cycle | None
    # These two are as in `CycleDefiningSystem`.
    _real_multiplier: int | None = eqx.field(static=True, default=None)
    _invading: tuple[bool, ...] = eqx.field(static=True, default=())
    mode: int = eqx.field(static=True, default=0)

    @property
    def model(self) -> Model:
        """The model at the point."""
        return self.orbit.model

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""
        return self.orbit.states

    @property
    def period(self) -> Array:
        """The period of the cycle that meets the bifurcation, and not that of a doubled one."""
        return self.orbit.period

    @property
    def invaders(self) -> tuple[str, ...]:
        """The names of the absent states that begin to grow here, if any."""
        return tuple(itertools.compress(self.orbit.states, self._invading))

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    def _row(self) -> dict[str, Any]:
        row = {
            "kind": self.kind,
            self.parameter: self.value,
            "period": np.asarray(self.period)[()],
            "multiplier": self.multiplier,
        }
        if self.mode:
            row["mode"] = self.mode
        if self.invaders:
            row["invaders"] = format_names(self.invaders)
        return row

    def _table(self) -> TableContents:
        return {
            name: entry if isinstance(entry, str | int) else np.ravel(entry)
            for name, entry in self._row().items()
        }

    def _text(self) -> str:
        shown = {self.parameter: self.value, "period": self.period}
        if self.mode:
            shown["mode"] = self.mode
        invades = f"; {format_names(self.invaders)} can invade on one side" if self.invaders else ""
        return f"OrbitPoint({self.kind} at {format_assignments(shown)}{invades})"

    def _with_derivatives(self, system: System) -> "OrbitPoint":
        """For a point that the host has found from the values of a `system` under `grad`: give its
        `value` the derivatives of `threshold`, and its other numbers NaN ones."""
        point = self._with_nan_derivatives(system, "value", "multiplier", "orbit")
        if not is_traced(system) or self.kind == "branch_point":
            return point
        values, _ = self._threshold(system.model)
        return dataclasses.replace(
            point, value=straight_through(values[self.parameter], self.value)
        )

    def _start_for(self, system: System) -> System:
        """The point's own parameters in a system of this structure, to start a homotopy."""
        require(
            self.kind != "branch_point",
            "A branch point of cycles exists only while the model keeps a symmetry, and is not "
            "followed in other parameters. Locate it again with `orbit_branch`.",
        )
        require(
            has_period(system) == self.orbit._cycle.is_forced,
            f"Of this point's model and {system.name}, one is forced and the other is not. Locate "
            "it again with `orbit_branch`.",
        )
        return homotopy_start_system(System(self.model), system, [self.parameter], "orbit_branch")

    def _threshold(self, model: Model) -> tuple[dict[str, Array], Int[Array, ""]]:
        """The parameter value for this model, by name, and the status; see `threshold`."""
        system = lower_periodic(model, "Locating a point")
        start = self._start_for(system)
        if not is_traced(system):
            check_period(system)
        defining = CycleDefiningSystem(
            sizes=system.chain_sizes(start, varied=self.parameter),
            kind=self.kind,
            parameter=self.parameter,
            real_multiplier=self._real_multiplier,
            spatial_mode=self.mode,
            invading=self._invading,
        )

        cycle = self.orbit._cycle
        eigenfunction = self._eigenfunction
        if self._invading and eigenfunction is not None:  # The trace is part of the cycle.
            cycle = eigenfunction
            eigenfunction = None
        cycle = cycle._replace(parameter=self.value)
        located, _, status = compiled_homotopy(defining, start, system, cycle, eigenfunction)
        return {self.parameter: located.parameter}, status
