"""The equations that define each kind of special point.

The unknowns are the state, then one number for each condition that needs it, then the free
parameters. Conditions use determinants, which need no eigenvector and no choice of units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core._model import Model
from .._stability._characteristic import (
    characteristic,
    characteristic_matrix,
    determinant,
    linearise,
)
from .._stability._steady import State, residual_on_face, steady
from ._cubic import cubic_coefficient

Unknowns = Float[Array, " unknowns"]
Conditions = tuple[str, ...]


class Setting(NamedTuple):
    """The discrete choices that stay fixed while a point moves. Some have a row per condition."""

    piece: Any
    absent: Any  # states held at zero
    modes: Any
    blocks: Any  # the states whose block of the Jacobian has the zero root
    switches: Any
    left: Any  # any vectors not orthogonal to the left and the right null vector
    right: Any

    def released(self, when: Any) -> "Setting":
        """The setting in which the absent states are unknowns like the others."""
        freed = self.absent & when
        return self._replace(absent=self.absent & ~freed, blocks=self.blocks | freed)


class _Place(NamedTuple):
    """One condition's view of the unknowns."""

    model_at: Callable[[Array], Model]
    y: State
    extra: Any
    values: Array
    setting: Setting
    row: int

    def linear(self, y: State | None = None) -> Any:
        y = jnp.where(self.setting.absent, 0, self.y if y is None else y)
        linear = linearise(self.model_at(self.values), y, self.setting.piece)
        return linear._replace(mode=self.setting.modes[self.row] * 1.0)

    def block(self, s: Any = 0.0, y: State | None = None) -> Array:
        inside = self.setting.blocks[self.row]
        matrix = characteristic_matrix(self.linear(y), s)
        return jnp.where(inside[:, None] & inside, matrix, jnp.eye(inside.size))


def _hopf(at: _Place) -> list[Array]:
    # Dividing by omega removes the real solutions at omega = 0.
    value = characteristic(1j * at.extra, at.linear())
    return [value.real, value.imag / at.extra]


def _zero(at: _Place) -> list[Array]:
    return [determinant(at.block())]


def _border(at: _Place) -> list[Array]:
    y = jnp.where(at.setting.absent, 0, at.y)
    return [steady(at.model_at(at.values), y, at.setting.piece).gaps[at.setting.switches[at.row]]]


def _crossing(at: _Place) -> list[Array]:
    """Two branches cross where the Jacobian stays singular with the parameter's column added."""
    _, column = jax.jvp(
        lambda values: residual_on_face(at.model_at(values), at.y, *at.setting[:2]),
        (at.values,),
        (jnp.eye(at.values.size)[0],),
    )
    return [*_zero(at), determinant(at.block() + jnp.outer(column, at.setting.right))]


def _double_zero(at: _Place) -> list[Array]:
    return [jax.jvp(lambda s: determinant(at.block(s)), (0.0,), (1.0,))[1]]


def _cusp(at: _Place) -> list[Array]:
    """The determinant is stationary along the null vector."""
    gradient = jax.jacfwd(lambda y: determinant(at.block(y=y)))(at.y)
    return [determinant(at.block() + jnp.outer(at.setting.left, gradient))]


def _bautin(at: _Place) -> list[Array]:
    y, setting = jnp.where(at.setting.absent, 0, at.y), at.setting
    c1, q = cubic_coefficient(at.model_at(at.values), y, setting.piece, at.extra, setting.modes[0])
    return [c1.real / jnp.sum((q * q.conj()).real)]


_EQUATIONS = {
    "hopf": _hopf,
    "zero": _zero,
    "border": _border,
    "crossing": _crossing,
    "double_zero": _double_zero,
    "cusp": _cusp,
    "bautin": _bautin,
}


def with_unknown(conditions: Conditions) -> Conditions:
    """Those that add an unknown: a frequency, or the imperfection that a crossing must lack."""
    return tuple(name for name in conditions if name in ("hopf", "crossing"))


def is_invasion(conditions: Conditions, setting: Setting) -> Any:
    """Whether a zero root belongs to the absent states, whose equations it makes singular."""
    rows = np.array([name == "zero" for name in (*conditions, "")[:2]]) & (setting.modes == 0)
    return (rows[:, None] & setting.blocks & setting.absent).any()


def defining_equations(
    conditions: Conditions, model_at: Callable[[Array], Model], u: Unknowns, setting: Setting
) -> Float[Array, " equations"]:
    """The steady equations and then the conditions. `model_at` sets the free parameters."""
    n = setting.absent.size
    y, values = u[:n], u[n + len(with_unknown(conditions)) :]
    residual, equations = residual_on_face(model_at(values), y, setting.piece, setting.absent), []
    for row, name in enumerate(conditions):
        # A condition without an unknown of its own sees the one before.
        extra = u[n + len(with_unknown(conditions[: row + 1])) - 1]
        equations += _EQUATIONS[name](_Place(model_at, y, extra, values, setting, row))
        if name == "crossing":
            residual += extra * setting.left
    return jnp.concatenate([residual, jnp.array(equations, float)])
