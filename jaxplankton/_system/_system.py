"""A model, lowered: y' = f(t, y, w_1, ..., w_m), where w_i is kernel i applied to g_i(y)."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import concrete, depends_on_argument, is_eager, mended
from .._core import (
    Flag,
    InputError,
    Number,
    Scalar,
    Stamp,
    Tree,
    all_of,
    index_of,
    is_traced,
    stamp_of,
)
from .._model import (
    Cohort,
    Conserved,
    Model,
    Pulse,
    as_float,
    check_value,
    derivation_of,
    domain_of,
    hook_of,
    is_in_domain,
    parameters,
    with_derivatives_joined,
    with_values,
)
from ._chain import Chain, ChainSize, ChainSizes
from ._components import Components, Delayed, as_components, as_vector, call_on_components, quantity
from ._kernels import AbstractKernel, PooledKernel, SharpKernel, lower_kernel
from ._schedules import Regular, Schedule, schedule_of
from ._switches import Switches, list_switches

States = Float[Array, " states"]
# For each delay, the vector of the quantities that it carries.
Inflows = Sequence[Float[Array, " _quantities"]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """A pytree whose leaves are the model's.

    Everything is read from the model when it is asked for. Nothing traced is kept, so no tracer
    outlives its trace.
    """

    model: Model
    # Of all else that its functions read, so that a change there compiles them again.
    stamp: Stamp | None = dataclasses.field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        if self.stamp is None:
            trial = partial(jax.eval_shape, lambda: System(self.model, Stamp())._use_every_hook())
            object.__setattr__(self, "stamp", stamp_of(self.model, trial))
            object.__setattr__(self, "model", with_derivatives_joined(self.model))

    def _use_every_hook(self) -> None:
        y, model = jnp.ones(self.size), self.model
        self.field(0.0, y, self.inflows(y), as_written=True)
        _ = model.default_history(), self.state_bounds(), self.balance, self.cohorts
        _ = [self.jump(i, tuple(y)) for i in range(len(self.pulses))], self.period

    def _kept(self, name: str, make: Callable[[], Tree]) -> Tree:
        """Making modules is much of the time of a short eager run."""
        if name not in vars(self):
            if not is_eager(self):
                return make()
            vars(self)[name] = make()
        return vars(self)[name]

    # Names and values.

    @property
    def name(self) -> str:
        return type(self.model).__name__

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.model.states)

    @property
    def size(self) -> int:
        return len(self.model.states)

    @property
    def units(self) -> Mapping[str, str]:
        return self.model.units

    @property
    def parameters(self) -> dict[str, Scalar]:
        return parameters(self.model)

    @property
    def derived(self) -> frozenset[str]:
        """The fields that follow from others."""
        return derivation_of(self.model).fields

    def value_of(self, name: str) -> float:
        index_of(name, list(self.parameters), f"numeric parameter of {self.name}")
        return float(getattr(self.model, name))

    def with_values(self, values: Mapping[str, ArrayLike]) -> "System":
        """With new values of parameters, unchecked. All variation by name passes through here."""
        return System(with_values(self.model, values), self.stamp)

    def at(self, names: Sequence[str], values: Iterable[ArrayLike]) -> "System":
        return self.with_values(dict(zip(names, values, strict=True)))

    def with_values_of(self, other: "System") -> "System":
        """With the values of the parameters that the two have in common."""
        return self.with_values({k: x for k, x in other.parameters.items() if k in self.parameters})

    def domain(self, name: str) -> tuple[float, float]:
        return domain_of(self.model, name)

    def excludes_zero(self, name: str) -> bool:
        """Whether the domain leaves out its end at zero."""
        return self.model.domains.get(name) == "positive"

    def check_values(self, name: str, values: Float[np.ndarray, "..."] | float) -> None:
        check_value(self.model, name, values)

    def in_domain(self) -> Flag:
        """The traceable form of the checks that `lower` makes of known values."""
        checks = [is_in_domain(self.model, *item) for item in self.parameters.items()]
        for kernel in self.kernels:
            checks += [jnp.isfinite(kernel.mean), kernel.mean >= 0, kernel.shape > 0]
        checks += [*(x.is_valid() for x in self.schedules), self.pulses_keep_total()]
        return all_of([*checks, *(value >= 0 for value in self.diffusivities or ())])

    def state_bounds(self) -> list[tuple[Number, Number]]:
        bounds = self.model.state_bounds()
        return [bounds.get(name, (0.0, np.inf)) for name in self.states]

    # Delays.

    @property
    def kernels(self) -> list[AbstractKernel]:
        return self._kept("_kernels", lambda: list(map(lower_kernel, self.model.delays())))

    @property
    def means(self) -> Float[Array, " delays"]:
        return jnp.array([kernel.mean for kernel in self.kernels], float)

    @property
    def sharp(self) -> list[AbstractKernel]:
        """The kernels that are read from the stored past."""
        return [kernel for kernel in self.kernels if isinstance(kernel, SharpKernel)]

    @property
    def pooled(self) -> list[AbstractKernel]:
        """The kernels that are chains of pools."""
        return [kernel for kernel in self.kernels if isinstance(kernel, PooledKernel)]

    @property
    def cohorts(self) -> Mapping[str, Cohort]:
        return self._kept("_cohorts", lambda: self.model.cohorts())

    def lags(self, cohorts: bool = False) -> list[Scalar]:
        """The times by which a solver looks back: the sharp kernels', then any cohorts'."""
        durations = [cohort.duration for cohort in self.cohorts.values()] if cohorts else []
        return [*(kernel.mean for kernel in self.sharp), *cast(list[Scalar], durations)]

    def in_order(self, sharp: Iterable[Tree], pooled: Iterable[Tree]) -> list[Tree]:
        """An entry for each kernel, from those for the two kinds."""
        sharp, pooled = iter(sharp), iter(pooled)
        return [next(sharp if isinstance(k, SharpKernel) else pooled) for k in self.kernels]

    def chain_sizes(
        self, like: "System | None" = None, varied: str = "", max_shape: float | None = None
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

    # The equations.

    def carried(self, y: Components) -> list[Delayed]:
        """The quantities g_i(y) that enter the delays."""
        return [quantity(kernel.of, y) for kernel in self.kernels]

    def rates(self, t: ArrayLike, y: Components, past: Sequence[Delayed]) -> Components:
        """f, from and to separate components."""
        return _mended_rates(self, t, y, past)

    def _rates_as_written(self, t: ArrayLike, y: Components, past: Sequence[Delayed]) -> Components:
        rhs = partial(self.model.rhs, cast(Array, t))
        result = call_on_components(lambda y, *past: rhs(y, past), y, *past)
        return self._as_state(result, y, f"{self.name}.rhs")

    def _as_state(self, result: Any, y: Components, source: str) -> Components:
        values = () if result is None else as_components(result, y[0].dtype)
        if not isinstance(values, tuple) or len(values) != len(y) or any(x.ndim for x in values):
            shapes = [x.shape for x in values] if isinstance(values, tuple) else "a bare number"
            raise InputError(
                f"{source} must return a tuple of {len(y)} numbers, one for each of "
                f"the states {self.states}, but returned {shapes or result}."
            )
        return values

    def drift(
        self, t: ArrayLike, y: Components, lagged: Sequence[Components], averaged: Sequence[Delayed]
    ) -> Components:
        """f in time: from the state at each lag, and the output of each chain."""
        sharp = [quantity(kernel.of, old) for kernel, old in zip(self.sharp, lagged, strict=False)]
        return self.rates(t, y, self.in_order(sharp, averaged))

    def sources(self, y: Components) -> list[Delayed]:
        """What enters each chain."""
        return [quantity(kernel.of, y) for kernel in self.pooled]

    def inflows(self, y: States) -> Inflows:
        """`carried`, from and to vectors."""
        return tuple(map(as_vector, self.carried(tuple(y))))

    def field(self, t: ArrayLike, y: States, past: Inflows, *, as_written: bool = False) -> States:
        """`rates`, from and to vectors. `as_written` keeps the rounding of the user's formulas."""
        forms = jax.eval_shape(lambda y: self.carried(tuple(y)), y)
        pairs = zip(forms, past, strict=True)
        seen = [tuple(w) if isinstance(g, tuple) else w[0] for g, w in pairs]
        return jnp.stack((self._rates_as_written if as_written else self.rates)(t, tuple(y), seen))

    def steady_field(self, y: States, t: ArrayLike = 0.0) -> States:
        """The rates after the state has stood at `y` for ever."""
        return jnp.stack(self.rates(t, tuple(y), self.carried(tuple(y))))

    def switches(self) -> Switches:
        """Those of `inflows`, then those of `field`."""
        return list_switches(lambda: self.steady_field(jnp.ones(self.size)))

    # Time and space.

    def reads_time(self) -> bool:
        return depends_on_argument(lambda t: self.steady_field(jnp.ones(self.size), t))

    def is_forced(self) -> bool:
        return bool(self.pulses) or self.reads_time()

    @property
    def pulses(self) -> Sequence[Pulse]:
        return self._kept("_pulses", lambda: _pulses_of(self.model))

    @property
    def schedules(self) -> list[Schedule]:
        return list(map(schedule_of, self.pulses))

    def jump(self, index: int, y: Components) -> Components:
        """The state just after the pulse of this number."""
        change, source = self.pulses[index].change, f"The change of pulse {index} of {self.name}"
        return mended(lambda: self._as_state(call_on_components(change, y), y, source))

    @property
    def period(self) -> Scalar | None:
        """Of the forcing; None if there is none, or it is not known to repeat.

        Where a single regular pulse is all the forcing, it need not be declared.
        """
        if (hook := hook_of(self.model, "forcing_period")) is not None:
            declared = hook()
            return None if declared is None or not self.is_forced() else as_float(declared)
        alone = self.schedules[0] if len(self.pulses) == 1 else None
        return alone.every if isinstance(alone, Regular) and not self.reads_time() else None

    @property
    def diffusivities(self) -> Sequence[Number] | None:
        return self.model.diffusivities()

    @property
    def length(self) -> Number:
        return self.model.domain_length()

    # A conserved total.

    @property
    def balance(self) -> int | None:
        """The number of the state that makes up the total; None if there is no total."""
        law = self.model.conserved()
        return None if law is None else self.states.index(law.balance)

    @property
    def total(self) -> Number:
        return cast(Conserved, self.model.conserved()).total

    def shares(self) -> tuple[States, Inflows]:
        """The share in the total of each state, and of each quantity inside each delay."""
        law = cast(Conserved, self.model.conserved())
        inflows = jax.eval_shape(lambda: self.inflows(jnp.ones(self.size)))
        given = [*law.in_transit, *[0.0] * (len(inflows) - len(law.in_transit))]
        weights = jnp.array([law.weights.get(name, 0.0) for name in self.states], float)
        pairs = zip(given, inflows, strict=True)
        return weights, tuple(jnp.broadcast_to(jnp.asarray(x, float), g.shape) for x, g in pairs)

    def total_in(self, y: Float[Array, "*places states"], in_transit: Sequence[Array]) -> Array:
        """The total of these states, and of this much of each quantity inside each delay."""
        weights, shares = self.shares()
        pairs = zip([y, *in_transit], [weights, *shares], strict=True)
        return cast(Array, sum(jnp.sum(amounts * share, -1) for amounts, share in pairs))

    def pulses_keep_total(self) -> Flag | bool:
        """As far as some probes show."""
        if self.balance is None or not self.pulses:
            return True
        weights, kept = self.shares()[0], []
        probes = self.total * 10 ** np.random.default_rng(0).uniform(-3, 0, (8, self.size))
        for i in range(len(self.pulses)):
            after = jax.vmap(lambda y, i=i: jnp.stack(self.jump(i, tuple(y))))(probes)
            allowed = 100 * jnp.finfo(after.dtype).eps * (jnp.abs(weights * probes).sum(1))
            kept.append(~(jnp.abs((weights * (after - probes)).sum(1)) > allowed).any())
        return all_of(kept)

    def steady_total(self, y: States, inflows: Inflows | None = None) -> Scalar:
        """The total after the state has stood at `y` for ever."""
        pairs = zip(self.kernels, inflows or self.inflows(y), strict=True)
        return self.total_in(y, [kernel.mean * g for kernel, g in pairs])


def _pulses_of(model: Model) -> tuple[Pulse, ...]:
    hook = hook_of(model, "pulses")
    given = None if hook is None else hook()
    if isinstance(given, Pulse):
        return (given,)
    if isinstance(given, tuple | list) and all(isinstance(x, Pulse) for x in given):
        return tuple(given)
    # A method of this name that returns numbers is the model's own affair.
    if all(map(eqx.is_array_like, jax.tree.leaves(given, lambda x: isinstance(x, Pulse)))):
        return ()
    raise InputError(
        f"{type(model).__name__}.pulses must return a tuple of Pulse, such as "
        "(jpk.Pulse(lambda y: (0.5 * y[0],), every=7),)."
    )


# Jitted, so that the stages of a step share one trace.
@jax.jit
def _mended_rates(
    system: System, t: ArrayLike, y: Components, past: Sequence[Delayed]
) -> Components:
    return mended(lambda: system._rates_as_written(t, y, past))
