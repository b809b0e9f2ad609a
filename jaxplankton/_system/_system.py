"""`System`, a model in the one form that every analysis works on:

    y' = f(t, y, w_1, ..., w_m),    w_i = kernel i, applied to the past of g_i(y).

g_i(y) is the *inflow* of delay i, which is `of(y)` or else the whole state, and w_i is its output.
A system may also have pulses, diffusion, and a conserved total

    total = weights . y + sum over i of shares_i . (the contents of delay i).

Most equations come in two forms. Solvers pass the states as `Components` and the inflows as
`DelayedValue`, as `rates` and `delay_inflows` take them. Code that needs Jacobians passes flat
vectors, as `stacked_rates` and `inflow_vectors` take them.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import ProgramDigest, computes_with_arrays, depends_on_argument
from .._core import (
    Flag,
    InputError,
    Number,
    Scalar,
    all_of,
    index_of,
    is_traced,
    tree_scale,
)
from .._model import (
    Conserved,
    Model,
    Pulse,
    QuantityFunction,
    as_float,
    is_in_domain,
    refresh_derived_fields,
    with_static_functions,
)
from ._arrangement import (
    Components,
    DelayedValue,
    StateArrangement,
    as_vector,
    call_with_state,
    shared_arrangement,
    unflatten_like,
)
from ._delay_structure import DelayStructure, with_stable_formulas
from ._delays import DelayLaw, MaturationKernel, MaturationLaw
from ._identity import equations_digest
from ._schedules import PulseSchedule, RegularSchedule, pulse_schedule
from ._switches import Switches, list_switches

# The state as one flat vector.
States = Float[Array, " states"]
# For each delay, its inflow or its output as one flat vector.
Inflows = Sequence[Float[Array, " _quantities"]]

# More named states than this are joined in one array, if `rhs` treats them as a vector.
_MAX_SEPARATE_STATES = 8
# The number of random states at which the conservation of a total is tested.
_CONSERVATION_PROBES = 8
# The share of the gross flow of matter that may go missing before the equations are refused.
_LEAK_TOLERANCE = 1e-4


class ConservationWeights(NamedTuple):
    """The share in a conserved total of each state, and of each quantity inside each delay."""

    states: States
    in_transit: Inflows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System(DelayStructure):
    """A lowered model. It is a pytree whose leaves are the model's parameters.

    `lower(model)` makes one and checks it, and `System(model)` makes one unchecked. Everything is
    read from the model when it is asked for. Nothing traced is kept, so no tracer outlives its
    trace.
    """

    def __post_init__(self) -> None:
        if self.digest is not None:
            return  # This is a copy, or JAX is rebuilding the pytree.
        model = refresh_derived_fields(with_static_functions(self.model))
        declared = tuple(self.model.states)
        has_vectors = not all(isinstance(state, str) for state in declared)
        arrangement = shared_arrangement(declared, has_vectors)

        digest = equations_digest(System(model, ProgramDigest(), arrangement))
        if not arrangement.is_joined and len(declared) > _MAX_SEPARATE_STATES:
            arrangement = _choose_arrangement(System(model, digest, arrangement))
        # The dataclass is frozen, so its fields are set through its dict.
        vars(self).update(model=model, digest=digest, arrangement=arrangement)

    def in_domain(self) -> Flag:
        """Whether the parameters are valid: the checks of `lower`, for values that are traced."""
        model = self.model
        checks = [is_in_domain(model, name, value) for name, value in self.parameters.items()]
        for name, array in self.array_parameters.items():
            if name in model.domains:
                checks.append(jnp.all(is_in_domain(model, name, array)))
        for kernel in self.constant_kernels:
            checks += [jnp.isfinite(kernel.mean), kernel.mean >= 0, kernel.shape > 0]
        checks += [schedule.is_valid() for schedule in self.schedules]
        checks += [self.pulses_keep_total(), self.recycles_dead_juveniles()]
        checks += [jnp.all(diffusivity >= 0) for diffusivity in self.diffusivities or ()]
        return all_of(checks)

    # What enters and leaves the delays.

    def evaluate_quantity(self, of: QuantityFunction | None, y: Components) -> DelayedValue:
        """Evaluate a user's function of the state, such as a delay's `of`. None gives the state."""
        if of is None:
            return y
        arrangement = self.arrangement
        dtype = y[0].dtype

        def as_written(y: Components) -> DelayedValue:
            quantity = call_with_state(of, arrangement.as_user_argument(y))
            return arrangement.as_delayed(quantity, dtype)

        return with_stable_formulas(as_written, y)

    def delay_inflows(self, y: Components) -> list[DelayedValue]:
        """Evaluate the inflow g_i(y) of every delay."""
        return [self.evaluate_quantity(kernel.of, y) for kernel in self.kernels]

    def chain_inflows(self, y: Components) -> list[DelayedValue]:
        """Evaluate the inflow of each gamma delay, which feeds its chain."""
        return [self.evaluate_quantity(kernel.of, y) for kernel in self.gamma_kernels]

    def inflow_vectors(self, y: States) -> Inflows:
        """Evaluate the inflow g_i(y) of every delay, from and to flat vectors."""
        return tuple(map(as_vector, self.delay_inflows(self.arrangement.split(y))))

    def inflows_and_delay_laws(self, y: States) -> tuple[Inflows, list[DelayLaw]]:
        """Evaluate the inflows and the delay laws, in a system that is not forced."""
        return self.inflow_vectors(y), self.delay_laws(0.0, self.arrangement.split(y))

    def steady_contents(self, y: Components, delay_laws: Iterable[DelayLaw]) -> list[DelayedValue]:
        """Return each variable delay's contents, if the state and laws have always been these."""
        pairs = zip(self.variable_kernels, delay_laws, strict=True)
        return [
            tree_scale(self.evaluate_quantity(kernel.of, y), delay_law.residence_time)
            for kernel, delay_law in pairs
        ]

    def assemble_past(
        self, lagged: Sequence[Components], outputs: Sequence[DelayedValue]
    ) -> list[DelayedValue]:
        """Assemble the `past` that `rhs` is given, from what a solver holds.

        `lagged` has the state at each of `lags`; those at cohorts' durations are ignored. `outputs`
        has the output of each chain, and then that of each variable delay.
        """
        discrete = [
            self.evaluate_quantity(kernel.of, lagged_state)
            for kernel, lagged_state in zip(self.discrete_kernels, lagged, strict=False)
        ]
        chain_count = len(self.gamma_kernels)
        return self.interleave_by_kind(discrete, outputs[:chain_count], outputs[chain_count:])

    # The right-hand side.

    def rates(self, t: ArrayLike, y: Components, past: Sequence[DelayedValue]) -> Components:
        """Evaluate f(t, y, w), with the user's formulas rewritten against cancellation."""
        return _stable_rates(self, t, y, past)

    def rates_as_written(
        self, t: ArrayLike, y: Components, past: Sequence[DelayedValue]
    ) -> Components:
        """Evaluate f(t, y, w) by calling the user's `rhs`, and never from an earlier trace."""
        rhs = partial(self.model.rhs, cast(Array, t))
        arrangement = self.arrangement
        if arrangement.is_joined:
            # A delayed state is passed in the same form as the present one.
            past = [
                arrangement.as_user_argument(cast(Components, delayed))
                if kernel.of is None
                else delayed
                for kernel, delayed in zip(self.kernels, past, strict=True)
            ]
        result = call_with_state(
            lambda y, *past: rhs(y, past), arrangement.as_user_argument(y), *past
        )
        return arrangement.as_state(result, y[0].dtype, f"{self.name}.rhs")

    def rates_and_delay_laws(
        self, t: ArrayLike, y: Components, past: Sequence[DelayedValue]
    ) -> tuple[Components, list[DelayLaw]]:
        """Evaluate the rates and the delay laws, which are all that may depend on time."""
        return self.rates(t, y, past), self.delay_laws(t, y)

    def stacked_rates(
        self, t: ArrayLike, y: States, past: Inflows, *, as_written: bool = False
    ) -> States:
        """Evaluate f(t, y, w), from and to flat vectors.

        With `as_written` the user's formulas are not rewritten, and so keep their own rounding.
        """
        components = self.arrangement.split(y)
        inflow_shapes = jax.eval_shape(lambda y: self.delay_inflows(y), components)
        delayed = list(map(unflatten_like, inflow_shapes, past))
        rates = self.rates_as_written if as_written else self.rates
        return self.arrangement.stack(rates(t, components, delayed))

    def steady_rates(self, y: States, t: ArrayLike = 0.0) -> States:
        """Evaluate the rates when the state has always been `y`. An equilibrium makes them zero."""
        components = self.arrangement.split(y)
        past = self.steady_outflows(self.delay_inflows(components), self.delay_laws(t, components))
        return self.arrangement.stack(self.rates(t, components, past))

    def switches(self) -> Switches:
        """List the switches of the minima: in the inflows, then the delay laws, then the rates."""
        by_entry = bool(self.arrangement.vector_sizes)
        return list_switches(lambda: self.steady_rates(jnp.ones(self.size)), by_entry=by_entry)

    # Forcing.

    def reads_time(self) -> bool:
        """Whether the trace of the rates or of a delay law depends on t."""
        y = self.arrangement.split(jnp.ones(self.size))
        return depends_on_argument(lambda t: self.rates_and_delay_laws(t, y, self.delay_inflows(y)))

    def is_forced(self) -> bool:
        """Whether the system is not autonomous: it has pulses, or depends on t."""
        return bool(self.pulses) or self.reads_time()

    @property
    def pulses(self) -> Sequence[Pulse]:
        return self._cached("_pulses", lambda: _pulses_of(self.model))

    @property
    def schedules(self) -> list[PulseSchedule]:
        """The times of each of `pulses`."""
        return list(map(pulse_schedule, self.pulses))

    def apply_pulse(self, index: int, y: Components) -> Components:
        """Apply the pulse of this number, and return the state just after it."""
        change = self.pulses[index].change
        function_name = f"The change of pulse {index} of {self.name}"
        arrangement = self.arrangement
        dtype = y[0].dtype

        def as_written(y: Components) -> Components:
            after = call_with_state(change, arrangement.as_user_argument(y))
            return arrangement.as_state(after, dtype, function_name)

        return with_stable_formulas(as_written, y)

    @property
    def declared_period(self) -> Number | None:
        """What the model's `forcing_period` returns."""
        return _call_unless_replaced(self.model, "forcing_period")

    @property
    def period(self) -> Scalar | None:
        """The period of the forcing; None if there is no forcing, or it is not known to repeat.

        Where a single regular pulse is all the forcing, the model need not declare the period.
        """
        declared = self.declared_period
        if declared is not None:
            return as_float(declared) if self.is_forced() else None
        schedule = self.schedules[0] if len(self.pulses) == 1 else None
        if isinstance(schedule, RegularSchedule) and not self.reads_time():
            return schedule.every
        return None

    # Space.

    @property
    def diffusivities(self) -> Sequence[Number] | None:
        """The diffusion coefficients, arranged as `Components`; None for a model without space."""
        declared = self.model.diffusivities()
        if declared is None:
            return None
        arrangement = self.arrangement
        if not arrangement.is_joined:
            return tuple(declared)
        sizes = (arrangement.vector_sizes.get(name, 1) for name in arrangement.state_indices)
        blocks = [value * jnp.ones(size) for value, size in zip(declared, sizes, strict=True)]
        return (jnp.hstack(blocks),)

    @property
    def domain_length(self) -> Number:
        """The length of the interval in space."""
        return self.model.domain_length()

    def spatial_decay(self, mode: int | Array = 1) -> States:
        """Return D (pi mode / length)^2, at which diffusion damps a cosine mode of each state."""
        diffusivities = self.diffusivities
        if diffusivities is None:
            return jnp.zeros(self.size)
        return jnp.hstack(diffusivities, float) * (np.pi * mode / self.domain_length) ** 2

    # A conserved total.

    @property
    def balance_index(self) -> int | None:
        """The index of the state that makes up the conserved total; None if there is no total."""
        conserved = self.model.conserved()
        if conserved is None:
            return None
        return index_of(conserved.balance, self.states, f"state of {self.name}")

    @property
    def total(self) -> Number:
        """The value of the conserved total, for a model that has one."""
        return cast(Conserved, self.model.conserved()).total

    def conservation_weights(self) -> ConservationWeights:
        """Return the weights in the conserved total, with zero for all that the model omits."""
        conserved = cast(Conserved, self.model.conserved())
        inflow_shapes = jax.eval_shape(lambda: self.inflow_vectors(jnp.ones(self.size)))

        by_state = self.arrangement.values_by_index(conserved.weights, f"state of {self.name}")
        states = jnp.array([by_state.get(i, 0.0) for i in range(self.size)], float)

        omitted = [0.0] * (len(inflow_shapes) - len(conserved.in_transit))
        in_transit = tuple(
            jnp.broadcast_to(jnp.asarray(share, float), inflow.shape)
            for share, inflow in zip([*conserved.in_transit, *omitted], inflow_shapes, strict=True)
        )
        return ConservationWeights(states, in_transit)

    def weighted_total(
        self, y: Float[Array, "*places states"], in_transit: Sequence[Array]
    ) -> Array:
        """Add up the weighted total of these states, and of these contents of each delay."""
        weights = self.conservation_weights()
        pairs = zip([y, *in_transit], [weights.states, *weights.in_transit], strict=True)
        return cast(Array, sum(jnp.sum(amounts * weight, -1) for amounts, weight in pairs))

    def steady_total_from_inflows(
        self, y: States, inflows: Inflows, residence_times: Iterable[Scalar]
    ) -> Scalar:
        """Add up the total at a steady state, where a delay holds inflow times residence time.

        `residence_times` are those of the variable delays. That of a constant one is its mean.
        """
        times = self.interleave_by_kind(
            discrete=(kernel.mean for kernel in self.discrete_kernels),
            gamma=(kernel.mean for kernel in self.gamma_kernels),
            variable=residence_times,
        )
        contents = [time * inflow for time, inflow in zip(times, inflows, strict=True)]
        return self.weighted_total(y, contents)

    def steady_total(self, y: States) -> Scalar:
        """Add up the total when the state has always been `y`."""
        inflows, delay_laws = self.inflows_and_delay_laws(y)
        residence_times = (delay_law.residence_time for delay_law in delay_laws)
        return self.steady_total_from_inflows(y, inflows, residence_times)

    @property
    def variable_delays_in_total(self) -> list[int]:
        """The indices in `variable_kernels` of the delays whose contents are part of the total.

        A share that is traced may be anything, and so counts.
        """
        shares = getattr(self.model.conserved(), "in_transit", ())
        if not len(shares):
            return []
        indices = self.align_with_kernels(itertools.count())
        return [
            index
            for index, share in zip(indices, shares, strict=False)
            if index is not None and (is_traced(share) or np.asarray(share).any())
        ]

    @property
    def total_decay_rate(self) -> Number | None:
        """The rate at which a departure from the conserved total dies away.

        It is zero unless the total has juveniles in it. `rhs` knows those only as the total less
        all else, so a departure then decays at their mortality. It is None if there is no total,
        or if that mortality is not a constant.
        """
        mortalities = [
            cast(MaturationKernel, self.variable_kernels[index]).mortality
            for index in self.variable_delays_in_total
        ]
        if self.balance_index is None or any(map(callable, mortalities)):
            return None
        return cast(Scalar, mortalities[0]) if mortalities else 0.0

    def pulses_keep_total(self) -> Flag | bool:
        """Whether every pulse leaves the total as it was, to rounding, at some random states."""
        if self.balance_index is None or not self.pulses:
            return True
        weights = self.conservation_weights().states
        arrangement = self.arrangement
        probes = self._random_states(decades=3)

        def state_after(index: int, y: States) -> States:
            return arrangement.stack(self.apply_pulse(index, arrangement.split(y)))

        checks = []
        for index in range(len(self.pulses)):
            after = jax.vmap(partial(state_after, index))(probes)
            tolerance = 100 * jnp.finfo(after.dtype).eps * (jnp.abs(weights * probes).sum(1))
            change = (weights * (after - probes)).sum(1)
            checks.append(~(jnp.abs(change) > tolerance).any())
        return all_of(checks)

    def recycles_dead_juveniles(self) -> Flag | bool:
        """Whether `rhs` returns the matter of juveniles that die, as some random states show.

        `rhs` knows the juveniles only as the total less all else, so all that is in transit must
        die at one rate mu. If the state has always been y, the equations then satisfy

            weights . f(y) + mu (steady_total(y) - total) = 0.
        """
        if not self.variable_delays_in_total:
            return True

        def leaks_at(y: States) -> Flag:
            laws = self.delay_laws(0.0, self.arrangement.split(y))
            mortalities = jnp.array(
                [cast(MaturationLaw, laws[i]).mortality for i in self.variable_delays_in_total]
            )
            gains = self.conservation_weights().states * self.steady_rates(y)
            leak = gains.sum() + mortalities[0] * (self.steady_total(y) - self.total)
            any_die = (mortalities != 0).any()
            return any_die & (jnp.abs(leak) > _LEAK_TOLERANCE * jnp.abs(gains).sum())

        return ~jax.vmap(leaks_at)(self._random_states(decades=2)).any()

    def _random_states(self, decades: int) -> Float[Array, "probes states"]:
        """Draw states, the same in every call, log-uniformly over some decades below the total."""
        shape = (_CONSERVATION_PROBES, self.size)
        fractions = 10 ** np.random.default_rng(0).uniform(-decades, 0, shape)
        return jnp.asarray(self.total * fractions)


def _call_unless_replaced(model: Model, name: str) -> Any:
    """Call the model's hook of this name, or return None if a field or a value has replaced it."""
    method = None if name in type(model).__dataclass_fields__ else getattr(model, name)
    return method() if callable(method) else None


def _pulses_of(model: Model) -> tuple[Pulse, ...]:
    """Call the model's `pulses`, and check what that returns."""
    returned = _call_unless_replaced(model, "pulses")
    if isinstance(returned, Pulse):
        return (returned,)
    if returned is None:
        return ()
    if isinstance(returned, tuple | list) and all(isinstance(item, Pulse) for item in returned):
        return tuple(returned)
    raise InputError(
        f"{type(model).__name__}.pulses must return a tuple of Pulse, such as "
        "(jpk.Pulse(lambda y: (0.5 * y[0],), every=7),)."
    )


@jax.jit  # so that the stages of a step share one trace
def _stable_rates(
    system: System, t: ArrayLike, y: Components, past: Sequence[DelayedValue]
) -> Components:
    return with_stable_formulas(partial(system.rates_as_written, t), y, past)


@jax.jit  # so that it is traced once for each kind of model
def _choose_arrangement(system: System) -> StateArrangement:
    """Join many separately named states, if the trace of `rhs` shows it making arrays of them."""
    y = tuple(jnp.ones(system.size))
    try:
        is_joined = computes_with_arrays(
            partial(system.rates_as_written, 0.0), y, system.delay_inflows(y)
        )
    except Exception:  # `lower` will report it.
        return system.arrangement
    return shared_arrangement(system.arrangement.declared, is_joined)
