"""What `RK4` carries from step to step, and what it shows of each step."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int, PyTree

from ..._solve import HermiteCubic
from ..._system import DelayedValue
from .._past import CohortBuffer
from .._runge_kutta import RungeKuttaState
from .._vector_field import Variables
from ._mesh import MeshState
from ._short_lags import TaylorTerms


class HistorySegment(NamedTuple):
    """The state of a delay equation: its present, and the stretch of its past that is still read.

    It is all that a perturbation of the state touches.

    Attributes:
        present: The variables now.
        last_cubics: For each state, the cubic of the last step, which may not be stored yet.
        cubics: For each state, the ring buffer of the coefficients of earlier cubics.
        taylor_terms: For each state, if a lag may be shorter than the step.
        cohort_buffers: One for each `Maturation`.
        mesh_times: Set only in a perturbation, which moves the mesh of a state-dependent delay.
    """

    present: RungeKuttaState
    last_cubics: tuple[HermiteCubic, ...]
    cubics: tuple[Float[Array, "rows 4 *space"], ...]
    taylor_terms: tuple[TaylorTerms, ...]
    cohort_buffers: tuple[CohortBuffer, ...] = ()
    mesh_times: tuple[PyTree, ...] = ()


class RK4State(NamedTuple):
    """All that `RK4` carries from step to step.

    The two counts are shared by a whole batch, so that its ring buffers are written a whole row at
    a time.

    Attributes:
        steps_taken: The steps so far, which is also the number of the next.
        last_row: The number of the last step. If that was idle, the next one overwrites it.
        mesh_state: Where the run stands on its mesh.
        segment: The solution.
    """

    steps_taken: Int[Array, ""]
    last_row: Int[Array, ""]
    mesh_state: MeshState
    segment: HistorySegment


class DenseOutput(NamedTuple):
    """The solution across a step.

    Attributes:
        number: That of the step.
        cubics: One for every variable.
        matured: The outflow of each `Maturation` at its start, its middle and its end, if switches
            in the state are located.
    """

    number: Int[Array, ""]
    cubics: Variables
    matured: tuple[list[DelayedValue], ...] = ()
