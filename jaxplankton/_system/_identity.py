"""Identifying a user's equations by the program that tracing them gives.

Compiled code is kept from call to call, and a checkpoint from process to process. Both hold only
while the equations stay the same, and those can change without the model's changing: by a global,
a class attribute or an edited helper. So each call traces all the model's hooks again, which takes
a millisecond or two, and the digest of that program is the key to both.

Nothing here may call a jitted function of a `System`, whose trace could be an old one.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._backend import (
    ProgramDigest,
    library_settings,
    program_digest,
    record_definition,
    value_digest,
)
from .._core import InputError, Scalar, has_64_bits
from .._model import Driver, QuantityFunction, VaryingValue, recomputed_fields
from ._arrangement import Components, DelayedValue, call_with_state
from ._delays import AbstractKernel, VariableKernel
from ._history_entries import (
    call_history_function,
    functions_in,
    normalise_history,
    takes_position,
)

if TYPE_CHECKING:
    from ._system import System


def function_digest(
    owner: Any, fn: Callable[..., PyTree], *args: PyTree, with_derivatives: bool = True
) -> ProgramDigest:
    """Compute the digest of `fn(*args)`, which runs a user's class or function, the `owner`.

    If that cannot be traced the digest equals no other, so nothing is reused, and the call that
    follows reports the error.
    """
    try:
        with library_settings():  # which the program shows, as the precision of its products
            digest = program_digest(fn, *args, with_derivatives=with_derivatives)
    except Exception:
        return ProgramDigest.unique()
    owner = getattr(owner, "func", owner)
    name = getattr(owner, "__qualname__", None)
    record_definition(name or type(owner), (id(owner) if name else None, digest))
    return digest


def equations_digest(system: System) -> ProgramDigest:
    """Compute the digest of all a model's hooks, for any values of its parameters."""
    y = system.arrangement.split(np.ones(system.size))
    traced = function_digest(type(system.model), _evaluate_hooks, system, np.float64(0), y)
    return value_digest((traced, system.model.domains))


def history_digest(given: Any) -> ProgramDigest:
    """Compute the digest of the functions in the `given` of a history."""
    digests = [
        # A function that holds numbers, as a `Driver` does, takes them as arguments.
        function_digest(fn, _evaluate_history_function, fn, np.float64(0))
        for fn in functions_in(given)
    ]
    return value_digest(digests)


def describe_programs(digests: Mapping[str, ProgramDigest]) -> dict[str, str] | None:
    """Convert named digests to what a file stores. None if one holds only in this process."""
    if not all(digest.is_portable for digest in digests.values()):
        return None
    libraries = (jax.__version__, eqx.__version__, has_64_bits(), _source_hash())
    hashes = {name: digest.hash for name, digest in digests.items()}
    return {"libraries": value_digest(libraries).hash, **hashes}


def edited_programs(
    stored: Mapping[str, str] | None, present: Mapping[str, str] | None
) -> list[str] | None:
    """Name the programs that differ between two descriptions; None if they cannot be compared."""
    if not (stored and present and stored["libraries"] == present["libraries"]):
        return None
    return [name for name in present if present[name] != stored.get(name)]


@cache
def _source_hash() -> bytes:
    """Hash this library's source, which can change where its version number does not."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _evaluate_history_function(fn: Callable[..., Any], t: Scalar) -> PyTree:
    # A single position broadcasts with a profile of any length.
    return call_history_function(fn, t, t.reshape(1) if takes_position(fn) else None)


def _evaluate_hooks(system: System, t: Scalar, y: Components) -> dict[str, PyTree]:
    """Evaluate all that a model declares, as the user wrote it. Text is returned as dicts' keys."""
    kernels = system.kernels
    # The barrier gives each delay variables of its own, so that an exchange of two shows.
    past = [_quantity(system, kernel.of, jax.lax.optimization_barrier(y)) for kernel in kernels]
    conserved = system.model.conserved()
    return {
        "rates": system.rates_as_written(t, y, past),
        "past": past,
        "delays": [_kernel_values(system, kernel, t, y) for kernel in kernels],
        "pulses": [
            (pulse.first, pulse.every, pulse.at, _call(system, pulse.change, y))
            for pulse in system.pulses
        ],
        "total": conserved and {conserved.balance: conserved._replace(balance=None)},
        "bounds": dict(system.model.state_bounds()),
        "diffusivities": system.model.diffusivities(),
        "length": _unless_untraceable(system.model.domain_length),
        "period": _unless_untraceable(lambda: system.declared_period),
        "cohorts": _unless_untraceable(partial(_cohort_values, system, y)),
        "history": _unless_untraceable(partial(_default_history_values, system, t)),
        "derived": _unless_untraceable(partial(recomputed_fields, system.model)),
    }


def _unless_untraceable(hook: Callable[[], PyTree]) -> PyTree:
    """Evaluate a hook that few calls need. If it cannot be traced, no compiled code holds it."""
    try:
        return hook()
    except (jax.errors.JAXTypeError, InputError):
        return {"untraceable": None}


def _call(system: System, fn: Callable[..., Any], y: Components) -> Any:
    result = call_with_state(fn, system.arrangement.as_user_argument(y))
    return system.arrangement.as_delayed(result, y[0].dtype)


def _quantity(system: System, of: QuantityFunction | None, y: Components) -> DelayedValue:
    return y if of is None else _call(system, of, y)


def _kernel_values(
    system: System, kernel: AbstractKernel | VariableKernel, t: Scalar, y: Components
) -> dict[str, PyTree]:
    def read(declared: VaryingValue) -> Any:
        if isinstance(declared, Driver):
            return {"driver": declared(t)}
        if callable(declared):
            return {"function": _call(system, partial(declared, t), y)}
        return declared

    is_constant = isinstance(kernel, AbstractKernel)
    values = (kernel.mean, kernel.shape) if is_constant else kernel.delay_law(read)
    return {type(kernel).__name__: (values, {kernel.of is None: None})}


def _cohort_values(system: System, y: Components) -> list[dict[str, PyTree]]:
    return [
        {name: (_call(system, cohort.recruits, y), cohort.duration, cohort.mortality)}
        for name, cohort in system.cohorts.items()
    ]


def _default_history_values(system: System, t: Scalar) -> PyTree:
    declared = system.model.default_history()
    if declared is None:
        return None

    def evaluate(entry: Any) -> PyTree:
        return {"function": _evaluate_history_function(entry, t)} if callable(entry) else entry

    return jax.tree.map(evaluate, normalise_history(system, declared), is_leaf=callable)
