"""A forced system, averaged over its period. Its equilibria are rough guesses of the cycles."""

from collections.abc import Mapping, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backend import replace_marked
from .._core import Number, Scalar
from .._model import Conserved, Delay, Model, Past, StateVector, Switch
from ._components import as_components
from ._schedules import Regular
from ._system import System

_PHASES = (np.arange(32) + 0.37) / 32


class Averaged(Model):
    forced: System

    @property
    def states(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.forced.states

    def delays(self) -> Sequence[Delay]:
        return self.forced.model.delays()

    def state_bounds(self) -> Mapping[str, tuple[Number, Number]]:
        return self.forced.model.state_bounds()

    def conserved(self) -> Conserved | None:
        return self.forced.model.conserved()

    def rhs(self, t: Scalar, y: StateVector, past: Past) -> Array:
        system, now = self.forced, tuple(y)
        then = [as_components(tuple(x) if isinstance(x, tuple) else x, now[0].dtype) for x in past]

        def rates(t: Scalar) -> Array:
            # Each phase would otherwise have switches of its own, and their pieces be countless.
            at = eqx.Partial(system.rates, t, now, then)
            return jnp.stack(replace_marked(at, Switch, lambda _, a, b: jnp.minimum(a, b)))

        mean = jax.vmap(rates)(cast(Array, system.period) * _PHASES).mean(0)
        for index, schedule in enumerate(cast(list[Regular], system.schedules)):
            mean += (jnp.stack(system.jump(index, now)) - jnp.stack(now)) / schedule.every
        return mean
