"""A model's delays, sorted by kind. `System` adds its equations."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import concrete, depends_on_argument, is_eager, mended
from .._core import (
    Flag,
    Scalar,
    Tree,
    all_of,
    is_traced,
    require,
    scaled,
)
from .._model import (
    Cohort,
    Driver,
    Varying,
    minimum,
)
from ._chain import Chain, ChainSize, ChainSizes
from ._components import (
    Components,
    Delayed,
    as_vector,
    call_on,
)
from ._kernels import AbstractKernel, PooledKernel, SharpKernel, lower_kernel
from ._moving import Maturing, MovingKernel, Shifting, Tempo
from ._values import Named

with_formulas_mended = partial(mended, smallest=minimum)


@dataclasses.dataclass(frozen=True)
class Remembering(Named):
    def _kept(self, name: str, make: Callable[[], Tree]) -> Tree:
        """Making modules is much of the time of a short eager run."""
        if name not in vars(self):
            if not is_eager(self):
                return make()
            vars(self)[name] = make()
        return vars(self)[name]

    @property
    def kernels(self) -> list[AbstractKernel | MovingKernel]:
        return self._kept("_kernels", lambda: list(map(lower_kernel, self.model.delays())))

    @property
    def constant(self) -> list[AbstractKernel]:
        return [kernel for kernel in self.kernels if isinstance(kernel, AbstractKernel)]

    @property
    def moving(self) -> list[MovingKernel]:
        return [kernel for kernel in self.kernels if isinstance(kernel, MovingKernel)]

    @property
    def shifting(self) -> list[Shifting]:
        return [kernel for kernel in self.kernels if isinstance(kernel, Shifting)]

    @property
    def maturing(self) -> list[Maturing]:
        return [kernel for kernel in self.kernels if isinstance(kernel, Maturing)]

    @property
    def sharp(self) -> list[AbstractKernel]:
        """The constant kernels that are read from the stored past."""
        return [kernel for kernel in self.kernels if isinstance(kernel, SharpKernel)]

    @property
    def pooled(self) -> list[AbstractKernel]:
        """The kernels that are chains of pools."""
        return [kernel for kernel in self.kernels if isinstance(kernel, PooledKernel)]

    @property
    def cohorts(self) -> Mapping[str, Cohort]:
        return self._kept("_cohorts", lambda: self.model.cohorts())

    def lags(self, cohorts: bool = False) -> list[Scalar]:
        """The constant times by which a solver looks back: sharp kernels', then any cohorts'."""
        durations = [cohort.duration for cohort in self.cohorts.values()] if cohorts else []
        return [*(kernel.mean for kernel in self.sharp), *cast(list[Scalar], durations)]

    def in_order(
        self, sharp: Iterable[Tree], pooled: Iterable[Tree], moving: Iterable[Tree] = ()
    ) -> list[Tree]:
        """An entry for each kernel, from those for each kind."""
        kinds, moving = {SharpKernel: iter(sharp), PooledKernel: iter(pooled)}, iter(moving)
        return [next(kinds.get(cast(Any, type(kernel)), moving)) for kernel in self.kernels]

    def tempos(self, t: ArrayLike, y: Components) -> list[Tempo]:
        """Of the delays that move."""
        return _tempos(self, t, y) if self.moving else []

    def means(self, t: ArrayLike, y: Components) -> Float[Array, " delays"]:
        """Of every delay, if the state and the forcing were to stay as they are."""
        sharp, pooled = ([kernel.mean for kernel in x] for x in (self.sharp, self.pooled))
        return jnp.array(self.in_order(sharp, pooled, (x.delay for x in self.tempos(t, y))), float)

    def by_kernel(self, moving: Iterable[Tree]) -> list[Tree | None]:
        """With None for each constant kernel."""
        return self.in_order(itertools.repeat(None), itertools.repeat(None), moving)

    def outputs(
        self, found: Iterable[tuple[Array, Delayed | None]], axis: int = 0
    ) -> dict[str, Array]:
        """The delay and any juveniles of each delay that moves, by their names for users."""
        taken, named = {*self.states, *self.form.places, *self.cohorts}, {}
        for index, pair in enumerate(self.by_kernel(found)):
            for name, x in zip(("delay", "juveniles"), pair or (), strict=False):
                key = f"{name}_{index}" if len(self.moving) > 1 or name in taken else name
                if x is not None:
                    named[key] = as_vector(x, axis) if isinstance(x, tuple) else x
        return named

    @property
    def output_names(self) -> list[str]:
        zero = jnp.zeros(())
        return list(
            self.outputs((zero, zero if isinstance(x, Maturing) else None) for x in self.moving)
        )

    def survivors(self, carried: Sequence[Tree], tempos: Sequence[Tempo]) -> list[Tree]:
        """What leaves each delay, where this has always entered it at this tempo."""
        return [
            g if tempo is None else scaled(g, tempo.survival)
            for g, tempo in zip(carried, self.by_kernel(tempos), strict=True)
        ]

    def chain_sizes(
        self, like: "Remembering | None" = None, varied: str = "", max_shape: float | None = None
    ) -> ChainSizes:
        """Chains that serve this system, and the way to it from `like`.

        A shape that tracing hides, or that depends on the `varied` parameter, is taken to stay
        near that of `like`. With `max_shape` they serve any shapes up to that.
        """

        def size(index: int, shape: Scalar, other: Scalar) -> ChainSize:
            known, near = concrete(shape), concrete(other)
            if known is None or (varied and self.sets_shape(varied, index)):
                room = max_shape if near is None else max(2 * float(near), 8)
                return ChainSize.serving(near, free=True, max_shape=room)
            free = max_shape is not None or is_traced(shape) or near is None or bool(near != known)
            both = np.array([known, known if near is None else near])
            return ChainSize.serving(both, free=free, max_shape=max_shape)

        with jax.ensure_compile_time_eval():
            shapes = [kernel.shape for kernel in self.pooled]
            others = shapes if like is None else [kernel.shape for kernel in like.pooled]
        return tuple(map(size, range(len(shapes)), shapes, others))

    def sets_shape(self, name: str, chains: int | slice = slice(None)) -> bool:
        varied = partial(self.at, [name])
        return depends_on_argument(lambda x: [k.shape for k in varied([x]).pooled][chains])

    def chains(self, sizes: ChainSizes, dtype: Any = float) -> tuple[Chain, ...]:
        pairs = zip(self.pooled, sizes, strict=True)
        return tuple(
            Chain.realising(k.mean.astype(dtype), k.shape.astype(dtype), n) for k, n in pairs
        )

    def fits_chains(self, sizes: ChainSizes) -> Flag:
        return all_of(size.holds(k.shape) for k, size in zip(self.pooled, sizes, strict=True))


@jax.jit
def _tempos(system: Remembering, t: ArrayLike, y: Components) -> list[Tempo]:
    def read(y: Components, given: Varying) -> Scalar:
        if isinstance(given, Driver):
            value = given(t)
        elif callable(given):
            value = call_on(partial(given, cast(Array, t)), system.form.shown(y))
        else:
            value = given
        require(
            not isinstance(value, tuple | list | None) and not jnp.ndim(value),
            f"A lag, a rate of development or a mortality of {system.name} is not one number. "
            "Give each species that has its own a delay of its own.",
        )
        return jnp.asarray(value, y[0].dtype)

    return with_formulas_mended(lambda y: [x.tempo(partial(read, y)) for x in system.moving], y)
