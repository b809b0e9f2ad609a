"""Process noise: which states it shakes, and what it adds to their rates.

A state that stays positive has d log y = (f / y) dt + level dW. One that `state_bounds` lets be
negative has dy = f dt + level dW. The state that makes up a conserved total has no noise of its
own: it supplies what the others gain, and takes up what they lose.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._backend import concrete
from .._core import AnyArray, InputError, Number, as_floats, index_of, require
from ._components import Components
from ._system import System

NoiseLike: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
# For each state, its level; None for one that has no noise.
Levels = tuple[AnyArray | None, ...]


def noisy_states(system: System, names: Sequence[str] | None = None) -> list[str]:
    """These, checked; by default all that can have noise of their own."""
    if names is None:
        return [name for i, name in enumerate(system.states) if i != system.balance]
    for name in names:
        require(
            index_of(name, system.states, "state in process_noise") != system.balance,
            f"{name!r} makes up the conserved total, which noise of its own would break. It "
            "already takes up the noise of the other states, so leave it out of process_noise.",
        )
    return list(names)


def noise_levels(system: System, process_noise: NoiseLike) -> Levels:
    """From one level for all states, or a dict of levels by state."""
    if isinstance(process_noise, Mapping):
        given = {name: process_noise[name] for name in noisy_states(system, list(process_noise))}
    else:
        given = dict.fromkeys(noisy_states(system), process_noise)

    def checked(value: ArrayLike) -> AnyArray:
        wanted = "process_noise must be a nonnegative number, or a dict of those by state"
        if isinstance(value, bool | str | list | tuple) or np.ndim(value):
            raise InputError(f"{wanted}, not {value!r:.80}.")
        known = concrete(level := as_floats(value, "process_noise"))
        require(known is None or 0 <= known < np.inf, f"{wanted}, not {known}.")
        return level

    return tuple(checked(given[name]) if name in given else None for name in system.states)


def is_signed(system: System) -> list[AnyArray]:
    """For each state, whether it may be negative."""
    return [low < 0 for low, _ in system.state_bounds()]


def shaking(
    system: System, y: Components, kicks: Sequence[Number | None], signed: Sequence[AnyArray]
) -> list[Number]:
    """What is added to each rate, while its level times dW/dt has the value `kick`."""
    added: list[Number] = [
        0.0 if kick is None else kick * jnp.where(plain, 1, value)
        for kick, plain, value in zip(kicks, signed, y, strict=True)
    ]
    if (balance := system.balance) is not None:
        weights = system.shares()[0].astype(y[0].dtype)
        added[balance] = -sum(weights[i] * x for i, x in enumerate(added)) / weights[balance]
    return added
