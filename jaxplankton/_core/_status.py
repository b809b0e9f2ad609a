"""The codes that say how a computation ended.

Compiled code cannot raise an exception, so it returns a `Status`. A public function raises it as an
error when called outside a JAX transform. Under a transform it is left in the result, so that one
failed member does not end a whole batch.
"""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ._arrays import is_traced
from ._errors import JaxplanktonError


class Status(enum.IntEnum):
    """How a computation ended.

    Outside `jit`, `vmap` and `grad`, a failure raises a `JaxplanktonError`. Under them, and in a
    sweep, a member that fails has NaN values and one of these numbers as its `status`. The numbers
    are stored in files and never change.

    Attributes:
        OK: It succeeded. This is 0, and every failure is positive.
        INVALID_PARAMETER: A parameter or delay is not finite, or lies outside its domain.
        BLEW_UP: The solution grew without bound, or the step is too long for a stiff model.
        DELAY_TOO_LONG: A delay is longer than the stored past.
        TOO_MANY_STEPS: The solver ran out of steps.
        INVALID_HISTORY: The history is not finite, is shorter than a delay, or disagrees with the
            conserved total.
        INVALID_TIMES: The times are unsorted, not finite, or outside a driver's record.
        SHAPE_TOO_LARGE: The shape of a gamma delay exceeds the length of its chain of pools.
        INVALID_DELAY: A lag is negative, or a rate of development is not positive.
        STEP_TOO_COARSE: The step does not resolve the run, and halving it has not helped enough.
        NOT_CONVERGED: Newton's method did not converge.
        SINGULAR: The point is degenerate, so its derivatives do not exist.
        LEFT_PIECE: A bifurcation point has crossed a switch of `minimum`.
        POINT_LOST: A bifurcation point does not continue to these parameters.
        MULTIPLE_ROOT: A bifurcation point's root is multiple, and these parameters split it.
        ROOTS_UNRESOLVED: The characteristic roots found disagree with the argument principle.
        OUT_OF_BOUNDS: The solution lies outside the bounds of the model's states.
        UNSTABLE: The equilibrium is not stable, so fluctuations about it do not stay small.
        SINGULAR_STATE: The equations have no derivative at the equilibrium, so it has no roots.
        UNDEFINED_ON_SWITCH: A state is held at a threshold at which a delayed term jumps.
        CONSTANT_ORBIT: The search for a periodic orbit converged to an equilibrium.
        MESH_TOO_COARSE: The mesh does not resolve the periodic orbit.
        message: The cause in words, with what to try.

    Example:
        ```python
        import jaxplankton as jpk

        status = jpk.Status(3)  # such as int(solution.status) after a run under jit
        print(status.name, status.message)
        ```
    """

    OK = 0
    INVALID_PARAMETER = 1
    BLEW_UP = 2
    DELAY_TOO_LONG = 3
    TOO_MANY_STEPS = 4
    INVALID_HISTORY = 5
    INVALID_TIMES = 6
    SHAPE_TOO_LARGE = 7
    INVALID_DELAY = 8
    STEP_TOO_COARSE = 9
    NOT_CONVERGED = 10
    SINGULAR = 11
    LEFT_PIECE = 12
    POINT_LOST = 13
    MULTIPLE_ROOT = 14
    ROOTS_UNRESOLVED = 15
    OUT_OF_BOUNDS = 16
    UNSTABLE = 17
    SINGULAR_STATE = 18
    UNDEFINED_ON_SWITCH = 19
    CONSTANT_ORBIT = 20
    MESH_TOO_COARSE = 21

    @property
    def message(self) -> str:
        """The cause in words, with what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "success",
    Status.INVALID_PARAMETER: "a parameter or delay is not finite, or lies outside its domain",
    Status.BLEW_UP: (
        "the solution left the finite numbers; it grows without bound, or the model is too stiff "
        "for the step and needs a smaller dt"
    ),
    Status.DELAY_TOO_LONG: "a delay is longer than the stored past; pass a larger max_delay",
    Status.TOO_MANY_STEPS: (
        "the solver ran out of steps; raise max_steps, or pass a stiff solver such as "
        "diffrax.Kvaerno5()"
    ),
    Status.INVALID_HISTORY: (
        "the history is not finite, is shorter than a delay, or disagrees with the conserved total"
    ),
    Status.INVALID_TIMES: "the times are unsorted, not finite, or outside a driver's record",
    Status.SHAPE_TOO_LARGE: "a gamma shape exceeds the chain's length; pass a larger max_shape",
    Status.INVALID_DELAY: "a lag is negative, or a rate of development is not positive",
    Status.STEP_TOO_COARSE: "the step is far too coarse for the solution; pass a much smaller dt",
    Status.UNDEFINED_ON_SWITCH: (
        "a state is held at a threshold at which a delayed term jumps too, so that term has no "
        "value; replace the jumps by a steep jax.nn.sigmoid((x - threshold) / width)"
    ),
    Status.NOT_CONVERGED: "Newton's method did not converge; start from a closer guess",
    Status.SINGULAR: "the point is degenerate, so its derivatives do not exist; move off it",
    Status.LEFT_PIECE: (
        "the point has crossed a switch of `minimum`; locate it again with `bifurcations`"
    ),
    Status.POINT_LOST: (
        "the point does not continue to these parameters; locate it again with `bifurcations`"
    ),
    Status.MULTIPLE_ROOT: (
        "the point's root is multiple, and these parameters split it; locate its parts with "
        "`bifurcations`"
    ),
    Status.ROOTS_UNRESOLVED: (
        "the roots found disagree with the argument principle; ask for a finer discretisation"
    ),
    Status.OUT_OF_BOUNDS: "the solution lies outside the model's state bounds",
    Status.UNSTABLE: (
        "the equilibrium is not stable, so fluctuations about it do not stay small; simulate with "
        "process_noise instead"
    ),
    Status.SINGULAR_STATE: (
        "the equations have no derivative at this equilibrium, as where a ratio is 0/0, so no "
        "roots decide its stability; simulate from nearby instead"
    ),
    Status.CONSTANT_ORBIT: "the solve fell onto an equilibrium; start from a developed cycle",
    Status.MESH_TOO_COARSE: "the mesh does not resolve the orbit; use more mesh points",
}


def first_failure(*checks: tuple[ArrayLike, ArrayLike], after: ArrayLike = 0) -> Int[Array, ""]:
    """The status of the first check that fails, or `Status.OK`. It can be traced.

    Each check is a pair: whether it passed, and the status to report if not. `after` is the status
    of earlier work, whose failure takes precedence over them all.
    """
    status = jnp.int32(Status.OK)
    for passed, failure in reversed([(after == Status.OK, after), *checks]):
        status = jnp.where(passed, status, jnp.asarray(failure, jnp.int32))
    return status


def raise_on_failure(status: Int[ArrayLike, "..."], doing: str, inputs: object = None) -> None:
    """Raise "`doing` failed" with the cause, if any status is a failure and nothing is traced.

    Under a transform the status is left to the caller. That holds also where the status is known
    and only the `inputs` are traced, as under `grad`.
    """
    if is_traced((status, inputs)):
        return
    failures = [code for code in np.ravel(status) if code != Status.OK]
    if failures:
        raise JaxplanktonError(f"{doing} failed: {Status(failures[0]).message}.")
