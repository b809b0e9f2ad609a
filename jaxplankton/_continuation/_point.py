"""A special point, and solving for it again at other parameter values."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core._errors import InputError, Status
from .._core._model import Model, check_parameter_name, in_domain, parameters, with_values
from .._core._newton import implicit, newton
from .._core._switches import Switch
from .._core._tracing import cut_gradient_unless, failed_unless, is_traced
from .._stability._characteristic import determinant
from .._stability._kernels import kernel
from .._stability._packing import check_for_analysis, packing_of
from .._stability._steady import limitation_of, steady, within_bounds
from .._stability._tables import assignments, data_frame, limit_columns
from ._conditions import (
    Conditions,
    Setting,
    Unknowns,
    defining_equations,
    is_invasion,
    with_unknown,
)

if TYPE_CHECKING:
    import pandas as pd

DETAILS = ("", "persistence", "nonsmooth fold", "pitchfork")
_MAX_STAGES = 2000


class Point(eqx.Module):
    """Where `parameter` has this `value`, the equilibrium `y` of `model` meets a bifurcation.

    `omega` is the frequency of the critical root (0 if it is real) and `mode` its spatial mode.
    `direction` is +1 if that root moves to the right as the parameter grows, -1 if it moves to the
    left, and 0 where that has no meaning. A point is a pytree, so it can pass through `jit`.
    """

    kind: str = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    value: Any
    y: Any
    omega: Any
    mode: Any
    direction: Any
    model: Model
    _second_omega: Any
    _detail: Any
    _setting: Setting
    _scale: Any  # sizes of the states, the frequencies and the parameters
    _conditions: Conditions = eqx.field(static=True)
    _others: tuple[str, ...] = eqx.field(static=True)  # the second parameter in codimension two
    _switches: tuple[Switch, ...] = eqx.field(static=True)

    @property
    def values(self) -> dict[str, Any]:
        """The value of the parameter, or of both at a point on a curve."""
        others = {name: getattr(self.model, name) for name in self._others}
        if not is_traced(others) and np.ndim(self.value) == 0:
            others = {name: float(value) for name, value in others.items()}
        return {self.parameter: self.value, **others}

    @property
    def omegas(self) -> tuple[Any, ...]:
        """The frequency of each pair of roots on the imaginary axis: two at a double Hopf point."""
        return (self.omega, self._second_omega)[: self._conditions.count("hopf")]

    @property
    def detail(self) -> str:
        """For a border "persistence" or "nonsmooth fold", and "pitchfork" for such a crossing."""
        return DETAILS[int(self._detail)]

    @property
    def limitation(self) -> dict[str, str]:
        """The active argument of each `minimum`; at a border, that on one side of it."""
        return limitation_of(self._switches, self._setting.piece)

    def _row(self) -> dict[str, Any]:
        row = {
            "kind": self.kind,
            **self.values,
            **dict(zip(self.model.states, self.y, strict=True)),
        }
        row |= {"omega": self.omega, "mode": self.mode, "direction": self.direction}
        if len(self.omegas) == 2:
            row["second_omega"] = self._second_omega
        return {**row, "detail": self.detail, **limit_columns(self.limitation)}

    def to_dataframe(self) -> "pd.DataFrame":
        return data_frame([self._row()])

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return f"Point({self.kind}, {self.parameter}={eqx.tree_pformat(self.value)})"
        shown = [*zip(("omega", "second omega"), self.omegas, strict=False)]
        shown += [
            (name, x) for name, x in (("mode", self.mode), ("direction", self.direction)) if x
        ]
        state = assignments(dict(zip(self.model.states, self.y, strict=True)))
        kind = f"{self.kind} ({self.detail})" if self.detail else self.kind
        return f"Point({kind} at {assignments({**self.values, **dict(shown)})}; {state})"

    def _threshold(self, model: Model) -> tuple[dict[str, Array], Int[Array, ""]]:
        """The parameter values for this model, by name, and the status; see `threshold`."""
        _, values, status = relocate(model, self)
        return values, status


class _Stage(NamedTuple):
    """Progress along the path from the point's own parameters to the new ones."""

    u: Unknowns
    growth: Unknowns  # of log |u| over the last stride; extrapolating it keeps omega tau
    done: Array
    stride: Array
    orientation: Array
    number: Array


def _residual(conditions: Conditions, names: tuple[str, ...], u: Unknowns, args: Any) -> Array:
    model, setting = args
    return defining_equations(conditions, partial(_with, model, names), u, setting)


def _with(model: Model, names: tuple[str, ...], values: Array) -> Model:
    return with_values(model, dict(zip(names, values, strict=True)))


def blend_models(start: Model, end: Model, share: Array) -> Model:
    """Values move geometrically where they can, which suits a change of units."""

    def blend(a: Array, b: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(b), jnp.floating):
            return b
        between = jnp.where(a * b > 0, a * jnp.abs(b / a) ** share, a + share * (b - a))
        return jnp.where(share == 1, b, between)

    return jax.tree.map(blend, start, end)


def _unknowns(point: Point) -> Unknowns:
    omegas = iter(point.omegas)
    extras = [next(omegas) if name == "hopf" else 0.0 for name in with_unknown(point._conditions)]
    return jnp.concatenate([point.y, jnp.array([*extras, *point.values.values()], float)])


def _follow(model: Model, point: Point) -> tuple[Unknowns, Bool[Array, ""]]:
    """Carry the point to the new parameters in strides short enough that it stays the same point.

    A stride counts if Newton's method contracts from its start, the system keeps the sign of its
    determinant (it flips between two points that are about to merge), and no delay's phase
    omega tau moves by a radian (it differs by 2 pi between successive Hopf delays).
    """
    names, n = tuple(point.values), len(model.states)
    residual = partial(_residual, point._conditions, names)
    free = point._scale.size - len(names)
    longest = np.where(np.arange(point._scale.size) < free, 0.35, 1.0)

    def phases(u: Unknowns, model: Model) -> Array:
        delays = _with(model, names, u[free:]).delays()
        return jnp.outer(u[n:free], jnp.array([delay.mean for delay in delays], float))

    def advance(stage: _Stage) -> _Stage:
        first = stage.number == 0
        done = jnp.where(first, 0.0, jnp.minimum(stage.done + stage.stride, 1.0))
        before, after = (blend_models(point.model, model, share) for share in (stage.done, done))
        root = newton(
            residual,
            stage.u * jnp.exp((done - stage.done) * stage.growth),
            (after, point._setting),
            scale=point._scale,
            tolerance=1e-8,
            max_steps=jnp.where(first, 20, 8),
            contraction=jnp.where(first, jnp.inf, 0.7),
        )
        orientation = jnp.sign(determinant(root.jacobian))
        near = jnp.all(jnp.abs(root.x - stage.u) <= longest * (jnp.abs(stage.u) + point._scale))
        in_phase = jnp.all(jnp.abs(phases(root.x, after) - phases(stage.u, before)) < 1)
        ok = root.converged & near & in_phase & (first | (orientation == stage.orientation))
        logs = jnp.log(root.x / stage.u)
        growth = jnp.where(jnp.abs(logs) < 1, logs, 0) / (done - stage.done)
        stride = (done - stage.done) * jnp.where(ok, 1.5, 0.4)
        return _Stage(
            jnp.where(ok, root.x, stage.u),
            jnp.where(ok & ~first, growth, stage.growth),
            jnp.where(ok, done, stage.done),
            jnp.where(first, ok * 1.0, stride),
            jnp.where(first, orientation, stage.orientation),
            stage.number + 1,
        )

    start, zero = _unknowns(point), jnp.zeros(())
    valid = in_domain(_with(model, names, start[free:]))
    end = lax.while_loop(
        lambda stage: (stage.done < 1) & (stage.stride > 1e-6) & (stage.number < _MAX_STAGES),
        advance,
        _Stage(start, jnp.zeros_like(start), zero, valid * 1.0, zero, jnp.array(0)),
    )
    return end.u, end.done == 1


def _judge(model: Model, point: Point, u: Unknowns, arrived: Array) -> Int[Array, ""]:
    names, n, setting = tuple(point.values), len(model.states), point._setting
    y, located = u[:n], _with(model, names, u[-len(names) :])
    exists = arrived & in_domain(located)
    for name, extra in zip(with_unknown(point._conditions), u[n:], strict=False):
        exists &= extra > 0 if name == "hopf" else jnp.abs(extra) < 1e-9
    margins = steady(located, y, setting.piece).margins(setting.piece)
    # Where a switch compares with zero, its margin on the border is all rounding.
    for row, name in enumerate(point._conditions):
        if name == "border":
            margins = jnp.where(margins == margins[setting.switches[row]], 0, margins)
    failures = [
        (
            ~in_domain(_with(model, names, _unknowns(point)[-len(names) :])),
            Status.INVALID_PARAMETER,
        ),
        (~exists, Status.POINT_LOST),
        (jnp.any(margins < -1e-9), Status.LEFT_PIECE),
        (~within_bounds(located, y, point._scale[:n]), Status.OUT_OF_BOUNDS),
    ]
    status = jnp.array(int(Status.OK))
    for failed, code in reversed(failures):
        status = jnp.where(failed, int(code), status)
    return status


@kernel()
def _relocate(model: Model, point: Point) -> tuple[Unknowns, dict[str, Array], Int[Array, ""]]:
    frozen, point = lax.stop_gradient((model, point))
    names, setting = tuple(point.values), point._setting
    # New values, such as an inflow that was zero, can lift the equilibrium off its face. Then
    # only an invasion, which needs the face, is lost.
    at_point = _with(frozen, names, _unknowns(point)[-len(names) :])
    lifted = jnp.any(setting.absent & (steady(at_point, point.y, setting.piece).residual != 0))
    invasion = is_invasion(point._conditions, setting)
    point = dataclasses.replace(point, _setting=setting.released(lifted & ~invasion))
    u, arrived = _follow(frozen, point)
    u = jnp.where(jnp.pad(point._setting.absent, (0, u.size - point.y.size)), 0, u)
    status = _judge(frozen, point, u, arrived & ~(lifted & invasion))
    ok = status == Status.OK
    args = (cut_gradient_unless(ok, model), setting.released(~invasion))
    u = failed_unless(ok, implicit(partial(_residual, point._conditions, names), u, args), model)
    return u, dict(zip(names, u[-len(names) :], strict=True)), status


def adapted(point: Point, model: Model) -> Point:
    """The point as one of a model of this structure, such as one with another kernel."""
    packing = check_for_analysis(model, "Locating a point")
    if not isinstance(point, Point):
        raise InputError(f"Expected one of the points of `bifurcations`, but got {point!r}.")
    if packing_of(point.model) is packing:
        return point
    if tuple(model.states) != tuple(point.model.states) or packing.switches != point._switches:
        raise InputError(
            f"This point of a {type(point.model).__name__} does not fit a {type(model).__name__}, "
            "whose states or switches differ. Locate it again with `bifurcations`."
        )
    for name in point.values:
        check_parameter_name(model, name)
    shared = {name: x for name, x in parameters(point.model).items() if name in parameters(model)}
    return eqx.tree_at(lambda point: point.model, point, with_values(model, shared))


def relocate(model: Model, point: Point) -> tuple[Unknowns, dict[str, Array], Int[Array, ""]]:
    """The point's unknowns for `model`, its parameter values by name, and the status."""
    point = adapted(point, model)
    return _relocate(model, point)
