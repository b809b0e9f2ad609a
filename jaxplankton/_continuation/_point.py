"""`Point`, a bifurcation point of equilibria, which can be solved again for other parameters."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._core import (
    AnyArray,
    InputError,
    Result,
    TableContents,
    attach_nan_derivative,
    columns_by_name,
    format_assignments,
    is_traced,
    straight_through,
)
from .._system import (
    Model,
    Switches,
    System,
    get_packing,
    limit_columns,
    limiting_factors,
    lower_autonomous,
    parameter_value,
)
from ._defining_systems import BifurcationCondition, Conditions, FixedChoices, auxiliary_conditions
from ._point_homotopy import RelocatedPoint, continue_point, unknowns_of

# The values of `Point.detail`. A point holds the index, so that a batch may have different ones.
DETAILS = ("", "persistence", "nonsmooth fold", "pitchfork", "jump")


class Point(Result, eqx.Module):
    """A bifurcation point of equilibria, from the `.points` of `bifurcations` or `curve`.

    Where `parameter` has this `value`, the equilibrium `y` of `model` meets a bifurcation. Pass it
    to `threshold`, `curve`, `normal_form` or `orbit`. A point is a pytree, so it can pass through
    `jit`. Its DataFrame has one row, or one for each member of a batch.

    Attributes:
        kind: "hopf", "fold", "transcritical", "turing" or "border"; or for a point on a curve, one
            of the kinds that `curve` lists.
        parameter: the name of the parameter that was varied.
        value: the value of that parameter.
        values: the value by name, with that of the second parameter for a point on a curve.
        y: the equilibrium.
        omega: the angular frequency of the critical root, or 0 if that is real.
        omegas: the frequency of each pair of roots on the imaginary axis.
        mode: the spatial mode of the critical root.
        direction: +1 if that root moves to the right as the parameter grows, -1 if it moves to the
            left, and 0 where that has no meaning.
        multiplicity: how often the critical root counts.
        detail: "persistence", "nonsmooth fold" or "jump" for a border, "pitchfork" for such a
            crossing of branches, and otherwise empty.
        limitation: the active argument of each `minimum`.
        model: the model with the parameter values of the point.
        states: the names of the states, in the order of `y`.

    Example:
        ```python
        import jaxplankton as jpk

        diagram = jpk.bifurcations(jpk.models.RosenzweigMacArthur(), "tau", (0, 5))
        point = diagram.points[0]
        print(point.kind, point.value, point.omega)
        ```
    """

    kind: str = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    value: AnyArray
    y: AnyArray
    omega: AnyArray
    mode: AnyArray
    direction: AnyArray
    model: Model
    states: tuple[str, ...] = eqx.field(static=True)
    _second_omega: AnyArray
    _detail: AnyArray
    _choices: FixedChoices
    _scale: AnyArray  # For each unknown, the size below which its errors are measured absolutely.
    _conditions: Conditions = eqx.field(static=True)  # None of them, at a corner or a jump.
    _other_parameters: tuple[str, ...] = eqx.field(static=True)  # One, in codimension two.
    _switches: Switches = eqx.field(static=True)

    @property
    def values(self) -> dict[str, AnyArray]:
        """The value of the parameter, or of both at a point on a curve."""
        others = {name: parameter_value(self.model, name) for name in self._other_parameters}
        if not is_traced(others) and np.ndim(self.value) == 0:
            others = {name: float(value) for name, value in others.items()}
        return {self.parameter: self.value, **others}

    @property
    def omegas(self) -> tuple[AnyArray, ...]:
        """The frequency of each pair of roots on the imaginary axis: two at a double Hopf point."""
        pairs = self._conditions.count(BifurcationCondition.HOPF)
        return (self.omega, self._second_omega)[:pairs]

    @property
    def multiplicity(self) -> AnyArray:
        """How often the critical root counts: more than once among identical patches or species."""
        multiple = self._choices.multiple_root
        return 1 if multiple is None else multiple.multiplicity[()]

    @property
    def detail(self) -> str:
        """The kind of border, or "pitchfork" for such a crossing of branches."""
        return DETAILS[int(self._detail)]

    @property
    def limitation(self) -> dict[str, str]:
        """The active argument of each `minimum`; at a border, that on one side of it."""
        return limiting_factors(self._switches, self._choices.piece)

    def _row(self) -> dict[str, Any]:
        row = {"kind": self.kind, **self.values, **columns_by_name(self.states, self.y)}
        row |= {"omega": self.omega, "mode": self.mode, "direction": self.direction}
        if len(self.omegas) == 2:
            row["second_omega"] = self._second_omega
        return {**row, "detail": self.detail, **limit_columns(self.limitation)}

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    def _table(self) -> TableContents:
        return [member._row() for member in self._members()]

    def _text(self) -> str:
        shown = self.values | dict(zip(("omega", "second omega"), self.omegas, strict=False))
        if self.mode:
            shown["mode"] = self.mode
        if self.direction:
            shown["direction"] = self.direction
        if self.multiplicity > 1:
            shown["multiplicity"] = self.multiplicity
        state = format_assignments(columns_by_name(self.states, self.y))
        kind = f"{self.kind} ({self.detail})" if self.detail else self.kind
        return f"Point({kind} at {format_assignments(shown)}; {state})"

    def _threshold(self, model: Model) -> tuple[dict[str, Array], Int[Array, ""]]:
        """The parameter values for this model, by name, and the status; see `threshold`."""
        relocated = relocate_point(lower_autonomous(model, "Locating a point"), self)
        return relocated.values, relocated.status

    def _with_derivatives(self, system: System) -> "Point":
        """Give derivatives to a point that the host found from the values of a traced `system`.

        Its numbers stay exactly as they were found.
        """
        if not is_traced(system):
            return self
        if not self._conditions:
            value, y = attach_nan_derivative((self.value, self.y), system)
            return dataclasses.replace(self, value=value, y=y)
        relocated = relocate_point(system, self)
        y, rest = jnp.split(straight_through(relocated.u, unknowns_of(self)), [system.size])
        names = list(self.values)  # in the order of the unknowns, which `jit` does not keep
        values = dict(zip(names, rest[-len(names) :], strict=True))

        auxiliaries = zip(auxiliary_conditions(self._conditions), rest, strict=False)
        omegas = (x for condition, x in auxiliaries if condition == BifurcationCondition.HOPF)
        omega_fields = dict(zip(("omega", "_second_omega"), omegas, strict=False))
        model = system.with_values(values).model
        return dataclasses.replace(
            self, value=values[self.parameter], y=y, model=model, **omega_fields
        )


def homotopy_start_system(
    point_system: System, system: System, names: Iterable[str], source: str, fits: bool = True
) -> System:
    """Put the parameter values of a point's system into the structure of another `system`.

    A homotopy between two systems needs both to have one structure, and they may differ, as in the
    type of a kernel. If they do not, `point_system` itself is returned.

    Args:
        point_system: the system in which the point was found.
        system: the system to which it is to be continued.
        names: the point's free parameters, which `system` must have too.
        source: the public function that found the point, for the error message.
        fits: False if the caller knows that the two are incompatible.
    """
    if get_packing(point_system) is get_packing(system):
        return point_system
    if point_system.states != system.states or not fits:
        raise InputError(
            f"This point of a {point_system.name} does not fit a {system.name}, whose states or "
            f"switches differ. Locate it again with `{source}`."
        )
    for name in names:
        system.value(name)  # This raises if there is no such parameter.
    return system.with_values_from(point_system)


def adapt_point(point: Point, system: System) -> Point:
    """The point, with its model in the structure of `system`. It raises if they do not fit."""
    if not isinstance(point, Point):
        raise InputError(f"Expected one of the points of `bifurcations`, but got {point!r}.")
    if not point._conditions:
        raise InputError(
            f"{point!r} cannot be solved for again, since it lies on no switch of a minimum. Write "
            "the corner as one: maximum(a, b) is -minimum(-a, -b), and abs(a) is -minimum(a, -a)."
        )
    point_system = System(point.model)
    same_switches = get_packing(system).switches == point._switches
    start = homotopy_start_system(point_system, system, point.values, "bifurcations", same_switches)
    return point if start is point_system else dataclasses.replace(point, model=start.model)


def relocate_point(system: System, point: Point) -> RelocatedPoint:
    """Solve for a point again, differentiably, with all other parameters as in `system`."""
    return continue_point(system, adapt_point(point, system))
