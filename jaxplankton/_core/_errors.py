"""Statuses for kernels to return, and the errors that eager calls turn them into."""

import difflib
import enum
import os
import sys
import warnings
from collections.abc import Iterable

import jax
import jax.core
import numpy as np
from jaxtyping import ArrayLike, Int

from ._tracing import concrete


class JaxplanktonError(Exception):
    """A computation failed or was refused. The message names the cause."""


class InputError(JaxplanktonError, ValueError):
    """An argument, a model or a file cannot be used as it is."""


class JaxplanktonWarning(UserWarning):
    """A result was returned, but is less trustworthy than it looks."""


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
    NOT_CONVERGED = 10
    SINGULAR = 11
    LEFT_PIECE = 12
    POINT_LOST = 13
    MULTIPLE_ROOT = 14
    ROOTS_UNRESOLVED = 15
    OUT_OF_BOUNDS = 16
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
        "the solution left the finite numbers; try a smaller dt, and check the signs in rhs"
    ),
    Status.DELAY_TOO_LONG: "a delay is longer than the stored past; pass a larger max_delay",
    Status.TOO_MANY_STEPS: (
        "the solver ran out of steps; raise max_steps, or pass a stiff solver such as "
        "diffrax.Kvaerno5()"
    ),
    Status.INVALID_HISTORY: "the history is not finite, or disagrees with the conserved total",
    Status.INVALID_TIMES: "the times are unsorted, not finite, or outside a driver's record",
    Status.SHAPE_TOO_LARGE: "a gamma shape exceeds the chain's length; pass a larger max_shape",
    Status.NOT_CONVERGED: "Newton's method did not converge; start from a closer guess",
    Status.SINGULAR: "the point is degenerate, so its derivatives do not exist; move off it",
    Status.LEFT_PIECE: (
        "the point has crossed a switch of `minimum`; locate it again with `bifurcations`"
    ),
    Status.POINT_LOST: (
        "the point does not continue to these parameters; locate it again with `bifurcations`"
    ),
    Status.MULTIPLE_ROOT: "a characteristic root is multiple, so it has no derivative",
    Status.ROOTS_UNRESOLVED: (
        "the roots found disagree with the argument principle; ask for a finer discretisation"
    ),
    Status.OUT_OF_BOUNDS: "the solution lies outside the model's state bounds",
    Status.CONSTANT_ORBIT: "the solve fell onto an equilibrium; start from a developed cycle",
    Status.MESH_TOO_COARSE: "the mesh does not resolve the orbit; use more mesh points",
}


def raise_on_failure(status: Int[ArrayLike, "..."], doing: str) -> None:
    """Raise for a failed eager call. Under a transform the status is left to the caller."""
    if isinstance(status, jax.core.Tracer):
        return
    failures = [code for code in np.ravel(status) if code != Status.OK]
    if failures:
        raise JaxplanktonError(f"{doing} failed: {Status(failures[0]).message}.")


def require(condition: ArrayLike, message: str) -> None:
    """Refuse an input, where the condition is known before tracing ends."""
    known = concrete(condition)
    if known is not None and not known.all():
        raise InputError(message)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the likely spelling."""
    known = list(known)
    by_lower = {option.lower(): option for option in known}
    typed = str(name).lower()
    close = difflib.get_close_matches(typed, by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} The choices are: {', '.join(known)}.")


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__))
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxplanktonWarning, stacklevel=level)


def require_64_bits(doing: str) -> None:
    if not jax.config.read("jax_enable_x64"):
        raise JaxplanktonError(
            f"{doing} needs 64-bit floats. Unset JAX_ENABLE_X64, or set it to 1, and start again."
        )
