"""The defining system of each kind of bifurcation point.

A defining system is the steady equations F(y, p) = 0, followed by one or two conditions, most of
them on the characteristic matrix Delta(s). Its unknowns u are the state y, then an auxiliary
unknown for each condition that has one, then the free parameters p. A point of codimension two has
two conditions.

These are minimally augmented systems: a condition adds a scalar test function or two, and no
eigenvector. DDE-BIFTOOL, by contrast, solves Delta(i omega) v = 0 with v among the unknowns. The
test functions here are determinants, where BifurcationKit's come from a bordered system. A
determinant needs no normalisation and no choice of units, and an eigenvector need not be carried
from one set of parameters to another.

To add a kind of point, detect it in `_branch_scanning`, or along a curve in `_codimension_two`, and
pass its name and its conditions to `EquilibriumProblem.make_point`. `threshold` then solves for it
from those conditions. A new condition needs a member of `BifurcationCondition`, and a function in
`_EQUATIONS` that returns one equation, or two if the condition is in `_WITH_AUXILIARY`. Any
auxiliary unknown but a Hopf frequency is taken for an unfolding, which must be zero at the point.
For `curve` to follow the new kind, `BifurcationCurveProblem` and `NodeRoots._critical_roots` must
know which roots it keeps on the imaginary axis: except at a Hopf point or a border, they assume a
zero root.

Source: the page "Fold / Hopf Continuation" of BifurcationKit's documentation, and DDE-BIFTOOL's
`dde_hopf_jac_res`. The treatment of multiple roots is this library's own.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core import AnyArray, Flag
from .._solve import (
    determinant,
    is_large_matrix,
    log_determinant,
    null_vectors,
    scaled_determinants,
)
from .._stability import (
    Linearisation,
    characteristic_matrix,
    evaluate_steady,
    linearise,
    rate_scales,
    residual_on_face,
)
from .._system import States, System
from ._harmonic_balance import cubic_coefficient


class BifurcationCondition(enum.StrEnum):
    """A condition that a defining system adds to the steady equations."""

    HOPF = enum.auto()
    ZERO_ROOT = enum.auto()
    BORDER = enum.auto()
    BRANCH_POINT = enum.auto()
    DOUBLE_ZERO = enum.auto()
    CUSP = enum.auto()
    BAUTIN = enum.auto()


Conditions = tuple[BifurcationCondition, ...]
PointUnknowns = Float[Array, " unknowns"]
# Gives the system at some values of the free parameters.
_SystemAt = Callable[[Array], System]
_MatrixFunction = Callable[[Array], Array]

_MAX_CONDITIONS = 2
_UNIT_CIRCLE = np.exp(2j * np.pi * np.arange(32) / 32)


class MultipleRoot(NamedTuple):
    """What a defining system needs at a multiple root, as identical patches or species have.

    A multiple root at zero leaves the steady equations singular. So they gain the term
    `complement @ constraints @ (y - origin)`, which makes them regular, and is zero for as long as
    the root does not split. For any other multiple root these matrices are empty.

    Attributes:
        multiplicity: how often the root counts.
        complement: columns that complete the range of the Jacobian.
        constraints: rows that measure a change of the state within its null space.
        origin: the state at which the point was found.
    """

    multiplicity: AnyArray
    complement: AnyArray
    constraints: AnyArray
    origin: AnyArray

    @classmethod
    def if_multiple(cls, multiplicity: int, size: int) -> Self | None:
        """One with empty matrices for a system of `size` states, or None for a simple root."""
        if multiplicity <= 1:
            return None
        return cls(
            multiplicity=np.array(multiplicity),
            complement=np.zeros((size, 0)),
            constraints=np.zeros((0, size)),
            origin=np.zeros(size),
        )


class FixedChoices(NamedTuple):
    """The choices that complete a defining system, and stay fixed while its solution moves.

    They are arrays, so that other choices compile nothing. Those for each condition always have two
    rows, even where there are fewer conditions.

    Attributes:
        piece: the smooth piece.
        absent: the states that are held at zero.
        modes: for each condition, the spatial mode of its root.
        blocks: for each condition, the states whose block of the Jacobian has its zero root.
        switches: for each condition, the switch that a border lies on.
        left_bordering: any vector that is not orthogonal to the left null vector.
        right_bordering: any vector that is not orthogonal to the right null vector.
        multiple_root: set if the root of the first condition is multiple.
    """

    piece: AnyArray
    absent: AnyArray
    modes: AnyArray
    blocks: AnyArray
    switches: AnyArray
    left_bordering: AnyArray
    right_bordering: AnyArray
    multiple_root: MultipleRoot | None = None

    @classmethod
    def for_branch(cls, piece: np.ndarray, absent: np.ndarray) -> Self:
        """The choices for a branch of equilibria, with defaults for what only conditions read."""
        return cls(
            piece=piece,
            absent=absent,
            modes=np.zeros(_MAX_CONDITIONS, int),
            blocks=np.tile(~absent, (_MAX_CONDITIONS, 1)),
            switches=np.zeros(_MAX_CONDITIONS, int),
            left_bordering=np.ones(absent.size),
            right_bordering=np.ones(absent.size),
        )

    def release_absent_if(self, flag: AnyArray) -> "FixedChoices":
        """The choices in which, if `flag` is set, the absent states are unknowns like the rest."""
        released = self.absent & flag
        return self._replace(absent=self.absent & ~released, blocks=self.blocks | released)


class _ConditionInputs(NamedTuple):
    """The unknowns as one condition sees them, with the matrices that it may need.

    Attributes:
        system_at: gives the system at values of the free parameters.
        y: the state.
        auxiliary: the condition's own auxiliary unknown, or else the one before.
        parameters: the values of the free parameters.
        choices: the fixed choices of the whole defining system.
        row: the number of this condition, 0 or 1.
    """

    system_at: _SystemAt
    y: States
    auxiliary: AnyArray
    parameters: Array
    choices: FixedChoices
    row: int

    def linearisation(self, y: States | None = None) -> Linearisation:
        """The linearisation in this condition's mode, at the state or at another `y`."""
        y = jnp.where(self.choices.absent, 0, self.y if y is None else y)
        linear = linearise(self.system_at(self.parameters), y, self.choices.piece)
        return linear.in_mode(self.choices.modes[self.row])

    def full_matrix(self, s: Array) -> Array:
        """Delta(s)."""
        return characteristic_matrix(self.linearisation(), s)

    def block_matrix(self, s: AnyArray = 0.0, y: States | None = None) -> Array:
        """This condition's block of Delta(s), padded with the identity.

        It does not turn singular at a zero root of other states, such as another invader's.
        """
        inside = self.choices.blocks[self.row]
        matrix = characteristic_matrix(self.linearisation(y), s)
        return jnp.where(inside[:, None] & inside, matrix, jnp.eye(inside.size))

    def taylor_terms(self, matrix: _MatrixFunction, root: AnyArray) -> Array:
        """The terms of the Taylor series of det matrix(s) about `root`, up to a common factor.

        They are taken on a small circle, by the trapezoidal rule for Cauchy's integral, which is an
        FFT. So the order that is wanted need not be known when compiling.
        """
        radius = 0.1 * lax.stop_gradient(rate_scales(self.linearisation()).slow)
        if self.y.size > 4:
            # Other roots within the circle would drown the terms that are wanted. So it shrinks
            # until the determinant grows no faster than the multiplicity explains.
            multiplicity = cast(MultipleRoot, self.choices.multiple_root).multiplicity
            radii = radius * 0.2 ** jnp.arange(7)
            matrices = lax.stop_gradient(jax.vmap(matrix)(root + radii * _UNIT_CIRCLE[3]))
            orders = jnp.diff(lax.map(log_determinant, matrices).real) / np.log(0.2)
            holds_no_other_root = orders < multiplicity + 1
            radius = radii[jnp.append(holds_no_other_root, True).argmax()]
        return jnp.fft.fft(scaled_determinants(jax.vmap(matrix)(root + radius * _UNIT_CIRCLE)))

    def test_function(self, matrix: _MatrixFunction, root: AnyArray) -> Array:
        """det matrix(root), in a form whose zero is simple.

        At a root of multiplicity m, that is the Taylor term of order m - 1.
        """
        if self.row > 0 or self.choices.multiple_root is None:
            return determinant(matrix(root))
        return self.taylor_terms(matrix, root)[self.choices.multiple_root.multiplicity - 1]


def _hopf_equations(inputs: _ConditionInputs) -> list[Array]:
    """det Delta(i omega) = 0, where the frequency omega is the auxiliary unknown."""
    omega = inputs.auxiliary
    value = inputs.test_function(inputs.full_matrix, 1j * omega)
    # Dividing by omega removes the real solutions at omega = 0.
    return [value.real, value.imag / omega]


def _zero_root_equations(inputs: _ConditionInputs) -> list[Array]:
    """det Delta(0) = 0, which defines a fold, an invasion or a Turing point."""
    return [inputs.test_function(inputs.block_matrix, 0.0).real]


def _border_equations(inputs: _ConditionInputs) -> list[Array]:
    """The two values that a switch compares are equal."""
    choices = inputs.choices
    y = jnp.where(choices.absent, 0, inputs.y)
    gaps = evaluate_steady(inputs.system_at(inputs.parameters), y, choices.piece).gaps
    return [gaps[choices.switches[inputs.row]]]


def _branch_point_equations(inputs: _ConditionInputs) -> list[Array]:
    """Two branches cross away from a face: the Jacobian is singular, and dF/dp lies in its range.

    The second holds if the Jacobian stays singular when dF/dp times a bordering row is added. These
    are two equations for one parameter, so the steady equations are unfolded to F + beta w = 0,
    with a bordering vector w. The auxiliary unknown beta is zero at a true branch point.

    Source: the unfolding is that of the MatCont manual's "Branch Point Locator".
    """
    choices = inputs.choices

    def residual(parameters: Array) -> Array:
        system = inputs.system_at(parameters)
        return residual_on_face(system, inputs.y, choices.piece, choices.absent)

    first_parameter = jnp.eye(inputs.parameters.size)[0]
    _, df_dp = jax.jvp(residual, (inputs.parameters,), (first_parameter,))
    is_singular = _zero_root_equations(inputs)
    in_range = determinant(inputs.block_matrix() + jnp.outer(df_dp, choices.right_bordering))
    return [*is_singular, in_range]


def _double_zero_equations(inputs: _ConditionInputs) -> list[Array]:
    """d/ds det Delta(s) = 0 at s = 0. With a zero root, that defines a Bogdanov-Takens point."""
    _, slope = jax.jvp(lambda s: determinant(inputs.block_matrix(s)), (0.0,), (1.0,))
    return [slope]


def _cusp_equations(inputs: _ConditionInputs) -> list[Array]:
    """At a fold, det Delta(0) is stationary along the null vector.

    That holds if the matrix stays singular when a bordering column times the gradient is added.
    """
    differentiate = jax.grad if is_large_matrix(inputs.y.size) else jax.jacfwd
    gradient = differentiate(lambda y: determinant(inputs.block_matrix(y=y)))(inputs.y)
    return [determinant(inputs.block_matrix() + jnp.outer(inputs.choices.left_bordering, gradient))]


def _bautin_equations(inputs: _ConditionInputs) -> list[Array]:
    """At a Hopf point, the first Lyapunov coefficient is zero."""
    choices = inputs.choices
    y = jnp.where(choices.absent, 0, inputs.y)
    system = inputs.system_at(inputs.parameters)
    c1, q = cubic_coefficient(system, y, choices.piece, inputs.auxiliary, choices.modes[0])
    return [c1.real / jnp.sum((q * q.conj()).real)]


_EQUATIONS = {
    BifurcationCondition.HOPF: _hopf_equations,
    BifurcationCondition.ZERO_ROOT: _zero_root_equations,
    BifurcationCondition.BORDER: _border_equations,
    BifurcationCondition.BRANCH_POINT: _branch_point_equations,
    BifurcationCondition.DOUBLE_ZERO: _double_zero_equations,
    BifurcationCondition.CUSP: _cusp_equations,
    BifurcationCondition.BAUTIN: _bautin_equations,
}
_WITH_AUXILIARY = (BifurcationCondition.HOPF, BifurcationCondition.BRANCH_POINT)


def auxiliary_conditions(conditions: Conditions) -> Conditions:
    """The conditions that add an unknown: a Hopf frequency, or the unfolding of a branch point."""
    return tuple(condition for condition in conditions if condition in _WITH_AUXILIARY)


def is_invasion(conditions: Conditions, choices: FixedChoices) -> AnyArray:
    """Whether a zero root belongs to the absent states, whose equations it makes singular."""
    is_zero_root = np.zeros(_MAX_CONDITIONS, bool)
    for row, condition in enumerate(conditions):
        is_zero_root[row] = condition == BifurcationCondition.ZERO_ROOT
    in_mode_zero = is_zero_root & (choices.modes == 0)
    return (in_mode_zero[:, None] & choices.blocks & choices.absent).any()


def defining_equations(
    conditions: Conditions, system_at: _SystemAt, u: PointUnknowns, choices: FixedChoices
) -> Float[Array, " equations"]:
    """The residual of a defining system: the steady equations, and then the conditions.

    `system_at` gives the system at values of the free parameters. With no conditions, the solutions
    are just equilibria.
    """
    n = choices.absent.size
    y = u[:n]
    parameters = u[n + len(auxiliary_conditions(conditions)) :]
    residual = residual_on_face(system_at(parameters), y, choices.piece, choices.absent)

    equations = []
    for row, condition in enumerate(conditions):
        # A condition without an unknown of its own sees the one before, as Bautin's needs omega.
        auxiliary = u[n + len(auxiliary_conditions(conditions[: row + 1])) - 1]
        inputs = _ConditionInputs(
            system_at=system_at,
            y=y,
            auxiliary=auxiliary,
            parameters=parameters,
            choices=choices,
            row=row,
        )
        equations += _EQUATIONS[condition](inputs)
        if condition == BifurcationCondition.BRANCH_POINT:
            residual += auxiliary * choices.left_bordering

    multiple = choices.multiple_root
    if multiple is not None:
        residual += multiple.complement @ (multiple.constraints @ (y - multiple.origin))
    return jnp.concatenate([residual, jnp.array(equations, float)])


def _critical_root(
    conditions: Conditions, system_at: _SystemAt, u: PointUnknowns, choices: FixedChoices
) -> tuple[_ConditionInputs, _MatrixFunction, AnyArray]:
    """The first condition's inputs, the matrix that it makes singular, and the s at which it is."""
    n = choices.absent.size
    inputs = _ConditionInputs(
        system_at=system_at,
        y=u[:n],
        auxiliary=u[n],
        parameters=u[n + len(auxiliary_conditions(conditions)) :],
        choices=choices,
        row=0,
    )
    if conditions[0] == BifurcationCondition.HOPF:
        return inputs, inputs.full_matrix, 1j * inputs.auxiliary
    return inputs, inputs.block_matrix, 0.0


def critical_eigenvector(
    conditions: Conditions, system_at: _SystemAt, u: PointUnknowns, choices: FixedChoices
) -> Inexact[Array, " states"] | None:
    """The right null vector at the critical root, which tells it from many similar neighbours.

    It is None at a border or a multiple root, which have no such vector, and where there are too
    few states to have such neighbours.
    """
    has_none = choices.multiple_root is not None or conditions[0] == BifurcationCondition.BORDER
    if has_none or choices.absent.size < 4:
        return None
    _, matrix, root = _critical_root(conditions, system_at, u, choices)
    _, right = null_vectors(matrix(root))
    return right


def keeps_multiplicity(
    conditions: Conditions, system_at: _SystemAt, u: PointUnknowns, choices: FixedChoices
) -> Flag:
    """Whether the multiple root at a solution `u`, if there is one, has not split.

    The defining system cannot tell: after a split, it is met between the parts of the root. So the
    lower Taylor terms must vanish too, and so must the term that regularises the steady equations.
    """
    multiple = choices.multiple_root
    if multiple is None:
        return jnp.array(True)
    inputs, matrix, root = _critical_root(conditions, system_at, u, choices)
    terms = jnp.abs(inputs.taylor_terms(matrix, root))
    largest_lower = jnp.where(np.arange(terms.size) < multiple.multiplicity - 1, terms, 0).max()
    meets_constraints = jnp.all(jnp.abs(multiple.constraints @ (inputs.y - multiple.origin)) < 1e-6)
    return meets_constraints & (largest_lower < 1e-9 * terms[multiple.multiplicity])
