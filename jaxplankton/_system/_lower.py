"""Lowering: turning a model into a `System`, and refusing each fault that shows before any work.

There are two kinds of check. Those of structure (what the hooks return, and whether the equations
can be traced) are made once for each kind of model. Those of values are made in every call, where
the values are known. Under `jit` or `vmap` they are not, and `System.in_domain` flags them instead.
"""

from collections.abc import Generator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._backend import concrete_tree, concrete_value, host_jit
from .._core import (
    Flag,
    InputError,
    JaxplanktonError,
    Tree,
    is_traced,
    require,
    require_64_bits,
)
from .._model import Conserved, Delay, Model
from ._delays import AbstractKernel, MaturationKernel
from ._packing import Packing, get_packing
from ._system import System


def lower(model: Model) -> System:
    """Make a model's system, and refuse a malformed model or known bad values.

    `System(model)` skips these checks.
    """
    if not isinstance(model, Model):
        raise InputError(f"Expected an instance of a jpk.Model subclass, but got {model!r}.")
    system = System(model)
    if system.digest and system.digest.reads_tracer:
        raise InputError(
            f"A function of {system.name} reads a traced value from outside the model, which "
            "would have no derivative. Make that value a field of the model."
        )
    _check_structure(system)
    _check_values(system)
    _check_pulses(system)
    check_total(system)
    return system


def lower_autonomous(model: Model, doing: str) -> System:
    """Lower a model for an analysis of equilibria, which needs 64 bits and no forcing.

    `doing` names the analysis in the messages.
    """
    require_64_bits(doing)
    system = lower(model)
    if is_forced(system):
        raise InputError(
            f"{doing} needs a model that does not depend on time, but {_describe_forcing(system)}, "
            "so it has no steady states. Hold the forcing at a constant value, or simulate. If it "
            "repeats, declare forcing_period(), and `orbit` and `bifurcations` find its cycles."
        )
    return system


def lower_periodic(model: Model, doing: str) -> System:
    """Lower a model for an analysis of cycles, which needs 64 bits and any forcing to be periodic.

    `doing` names the analysis in the messages.
    """
    require_64_bits(doing)
    system = lower(model)
    if is_forced(system) and not has_period(system):
        raise InputError(
            f"{doing} needs a model that does not depend on time, or whose forcing repeats, but "
            f"{_describe_forcing(system)}. Give it a method forcing_period(self) that returns the "
            "period."
        )
    return system


def require_concrete(tree: Tree, doing: str, instead: str) -> Tree:
    """Copy a tree without its tracers, for work whose size depends on the values.

    That succeeds under `grad`. Under `jit` or `vmap`, the error says that the work `doing` cannot
    run there, and recommends the function `instead`.
    """
    known = concrete_tree(tree)
    if known is None:
        raise InputError(
            f"{doing} cannot run under jit or vmap, because the size of its result depends on the "
            f"parameters. Call it outside, and use `{instead}` inside."
        )
    return known


@contextmanager
def explaining_errors(function: str, given: str) -> Generator[None]:
    """Turn the failure of a user's function into an error that names it.

    `function` is its name in the message, and `given` describes its arguments.
    """
    try:
        yield
    except JaxplanktonError:
        raise
    except jax.errors.ConcretizationTypeError as error:
        raise InputError(
            f"{function} needs the value of a traced number. Use jax.numpy in place of math, "
            "jnp.where in place of `if`, and jpk.minimum in place of `min`."
        ) from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        message = f"{function} failed on {given}: {error}"
        if "must have integer" in str(error):
            message += (
                " Fields hold real numbers, so keep indices in a tuple under "
                "eqx.field(static=True)."
            )
        raise InputError(message) from error


# Checks of structure.


@jax.jit  # only so that it is traced once for each kind of model
def _check_structure(system: System) -> None:
    """Call each hook once, and refuse one that fails or returns the wrong kind of thing."""
    _check_delays(system)

    # These two refuse the name of a state that does not exist.
    system.state_bounds()
    if system.balance_index is not None:
        weights = cast(Conserved, system.model.conserved()).weights
        system.arrangement.values_by_index(weights, f"state of {system.name}")

    _check_diffusivities(system)
    _check_variable_delays(system)
    _check_equations(system)


def _check_delays(system: System) -> None:
    delays = system.model.delays()
    is_sequence = isinstance(delays, tuple | list)
    if not is_sequence or not all(isinstance(delay, Delay) for delay in delays):
        raise InputError(
            f"{system.name}.delays must return a tuple of Discrete, Gamma or Maturation, such as "
            "(jpk.Discrete(self.tau),)."
        )
    if any(jnp.ndim(kernel.mean) or jnp.ndim(kernel.shape) for kernel in system.constant_kernels):
        raise InputError(
            f"A delay of {system.name} is an array. Use sweep or jax.vmap for a batch."
        )


def _check_diffusivities(system: System) -> None:
    declared = system.model.diffusivities()
    count = len(system.arrangement.declared)
    if declared is not None and (isinstance(declared, Mapping) or len(declared) != count):
        raise InputError(
            f"{system.name}.diffusivities must return a tuple of {count} numbers, one for each "
            "state."
        )
    with explaining_errors(f"{system.name}.diffusivities", f"{system.size} states"):
        _ = system.diffusivities


def _check_variable_delays(system: System) -> None:
    name = system.name
    size = system.size
    with explaining_errors(
        f"A lag(t, y), rate(t, y) or mortality(t, y) of {name}", f"{size} states"
    ):
        system.delay_laws(jnp.zeros(()), system.arrangement.split(jnp.ones(size)))
    require(
        all(
            isinstance(system.variable_kernels[i], MaturationKernel)
            for i in system.variable_delays_in_total
        ),
        f"A lag of {name} that is a function has a share in the conserved total, but such a delay "
        "makes and loses matter as it moves. Use Maturation.",
    )


def _check_equations(system: System) -> None:
    """Trace `rhs` and the change of each pulse."""
    name = system.name
    size = system.size
    with explaining_errors(f"{name}.rhs", f"{size} states and {len(system.kernels)} delays"):
        system.steady_rates(jnp.ones(size), jnp.zeros(()))
    with explaining_errors(f"{name}.pulses", "no arguments"):
        pulses = system.pulses
    for index in range(len(pulses)):
        with explaining_errors(f"The change of pulse {index} of {name}", f"{size} states"):
            system.apply_pulse(index, system.arrangement.split(jnp.ones(size)))


# Checks of known values.


def _check_values(system: System) -> None:
    """Refuse a parameter outside its domain, an impossible kernel or a negative diffusivity."""
    for name, value in system.parameters.items():
        if not isinstance(value, jax.core.Tracer):
            system.check_values(name, np.asarray(value).item())

    with jax.ensure_compile_time_eval():
        for index, kernel in enumerate(system.kernels):
            if isinstance(kernel, AbstractKernel):
                _check_kernel(kernel, f"Delay {index} of {system.name}")
        for diffusivity in system.diffusivities or ():
            require(diffusivity >= 0, f"A diffusivity of {system.name} is negative.")


def _check_kernel(kernel: AbstractKernel, name: str) -> None:
    if not is_traced(kernel.mean):
        mean = np.asarray(kernel.mean)
        require(0 <= mean < np.inf, f"{name} must be nonnegative, but is {mean:g}.")
    shape = concrete_value(kernel.shape)
    if shape is not None:
        require(shape > 0, f"{name} needs a positive shape, but has {shape:g}.")


@host_jit()
def _test_pulses(system: System) -> tuple[list[Flag], Flag | bool]:
    """Return whether each schedule is valid, and whether all the pulses keep the total."""
    return [schedule.is_valid() for schedule in system.schedules], system.pulses_keep_total()


def _check_pulses(system: System) -> None:
    known = concrete_tree(system) if system.pulses else None
    if known is None:
        return
    valid_schedules, keep_total = _test_pulses(known)
    for index, is_valid in enumerate(valid_schedules):
        require(
            is_valid, f"Pulse {index} of {system.name} needs finite times, and a positive interval."
        )
    require(
        keep_total,
        f"A pulse of {system.name} changes its conserved total. Return what it takes to another "
        "state, or leave out `conserved`.",
    )


_recycles_dead_juveniles = host_jit()(System.recycles_dead_juveniles)


def check_total(system: System) -> None:
    """Refuse equations that lose dead juveniles from their total, if the values are known."""
    if not (system.variable_kernels and system.variable_delays_in_total):
        return
    known = concrete_tree(system)
    if known is not None:
        require(
            _recycles_dead_juveniles(known),
            f"The equations of {system.name} lose matter from its conserved total. Juveniles that "
            "die must return to a state. They are the total less all else, so add a term such as "
            "mortality * (total - N - P - Z). For that, all that is in transit must share one "
            "mortality.",
        )


# The kind of forcing, which takes a trace to find, and so is kept for each kind of model.


class _ForcingKind(NamedTuple):
    is_forced: bool
    has_period: bool


@lru_cache(maxsize=256)
def _forcing_kind(packing: Packing) -> _ForcingKind:
    return packing.evaluate_abstractly(
        lambda system: _ForcingKind(system.is_forced(), system.period is not None)
    )


def is_forced(system: System) -> bool:
    """Whether the system has pulses or depends on t. This is `System.is_forced`, cached."""
    return _forcing_kind(get_packing(system)).is_forced


def has_period(system: System) -> bool:
    """Whether the system is forced, and the forcing is known to repeat."""
    return _forcing_kind(get_packing(system)).has_period


def _describe_forcing(system: System) -> str:
    if system.pulses:
        return f"{system.name} has pulses"
    if system.variable_kernels:
        return f"{system.name}.rhs or a delay uses t"
    return f"{system.name}.rhs uses t"
