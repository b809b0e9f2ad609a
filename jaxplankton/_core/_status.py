"""How a computation ended. Compiled code returns a status, and an eager call raises it."""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ._arrays import is_traced
from ._errors import JaxplanktonError


class Status(enum.IntEnum):
    """How a computation ended. The numbers are stored in files and never change."""

    OK = 0
    INVALID_PARAMETER = 1
    BLEW_UP = 2
    DELAY_TOO_LONG = 3
    TOO_MANY_STEPS = 4
    INVALID_HISTORY = 5
    INVALID_TIMES = 6
    SHAPE_TOO_LARGE = 7
    INVALID_DELAY = 8
    NOT_CONVERGED = 10
    SINGULAR = 11
    LEFT_PIECE = 12
    POINT_LOST = 13
    MULTIPLE_ROOT = 14
    ROOTS_UNRESOLVED = 15
    OUT_OF_BOUNDS = 16
    UNSTABLE = 17
    CONSTANT_ORBIT = 20
    MESH_TOO_COARSE = 21

    @property
    def message(self) -> str:
        """The cause, and what to try."""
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
    Status.CONSTANT_ORBIT: "the solve fell onto an equilibrium; start from a developed cycle",
    Status.MESH_TOO_COARSE: "the mesh does not resolve the orbit; use more mesh points",
}


def first_failure(*checks: tuple[ArrayLike, ArrayLike], after: ArrayLike = 0) -> Int[Array, ""]:
    """The status of the first (passed, status) that has not passed, unless `after` has failed."""
    status = jnp.int32(Status.OK)
    for passed, failure in reversed([(after == Status.OK, after), *checks]):
        status = jnp.where(passed, status, jnp.asarray(failure, jnp.int32))
    return status


def raise_on_failure(status: Int[ArrayLike, "..."], doing: str, inputs: object = None) -> None:
    """Raise for a failed eager call. Under a transform the status is left to the caller, also
    where it is known and only the `inputs` are traced, as under `grad`."""
    if is_traced((status, inputs)):
        return
    failures = [code for code in np.ravel(status) if code != Status.OK]
    if failures:
        raise JaxplanktonError(f"{doing} failed: {Status(failures[0]).message}.")
