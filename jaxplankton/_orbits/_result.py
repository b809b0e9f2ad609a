"""`Orbit`, the result of `orbit`, and how it is made from a solved cycle."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from .._backend import concrete_value, methods_on_suitable_device, on_host
from .._core import (
    AnyArray,
    Flag,
    Result,
    Scalar,
    Status,
    TableContents,
    array_namespace,
    columns_by_name,
    cut_gradient_unless,
    index_or_slice_of,
    is_traced,
    nan_value_and_gradient_unless,
)
from .._system import Model, System
from ._collocation import CollocationProblem, Cycle, extreme_phases, is_zero, mesh
from ._compiled import CycleDefiningSystem, compiled_floquet_spectrum
from ._floquet import FloquetSpectrum, floquet_spectrum

_SAMPLES_PER_NODE = 4
_TRACED_DELAY_PERIODS = 2  # that a delay is allowed where its length cannot be seen


@methods_on_suitable_device
class Orbit(Result, eqx.Module):
    """A periodic solution of a model, as `orbit` returns it.

    `orbit["x"]` is one state at the times `ts`. The DataFrame has a row for each time, and a column
    for each state. An orbit is a pytree, and its numbers are NaN unless `status` is 0. Whatever
    needs the multipliers is computed when it is asked for.

    Attributes:
        model: the model, at the parameters of this cycle.
        period: the least period.
        ts: times from 0 to `period` in even steps, except that the one nearest each extreme is
            moved onto it. So `ys.max(0)` equals `maxima`, unless two extremes fall on one step.
        ys: the states at those times, with a column for each.
        minima: the least value of each state.
        maxima: the greatest value of each state.
        error: a cautious estimate of the error, against the range of each state or, for one
            that is solved for as a logarithm, against its size. It is checked by integration.
        status: how the solve ended, as a `Status`.
        states: the names of the states.
        absent: the names of the states that are zero throughout.
        points: the number of points of the mesh.
        multipliers: the leading Floquet multipliers.
        spatial_multipliers: the leading multiplier of each spatial mode.
        trivial_error: how far the trivial multiplier is from 1.
        unstable: how many multipliers lie outside the unit circle, or -1 if that is unknown.
        stable: whether none does.

    Example:
        ```python
        import jaxplankton as jpk
        import numpy as np

        model = jpk.models.RosenzweigMacArthur()
        run = jpk.simulate(model, [0.3, 0.3], np.linspace(0, 400, 801))
        cycle = jpk.orbit(model, run)
        print(cycle["x"].max(), abs(cycle.multipliers[:2]))
        print(cycle.at(cycle.period / 2))
        ```
    """

    model: Model
    period: Scalar
    ts: Float[Array, " times"]
    ys: Float[Array, "times states"]
    minima: Float[Array, " states"]
    maxima: Float[Array, " states"]
    error: Scalar
    status: Int[Array, ""]
    states: tuple[str, ...] = eqx.field(static=True)
    _cycle: Cycle  # without its pools
    # The periods that a discrete delay may span. It sizes the compiled monodromy matrix.
    _delay_periods: int = eqx.field(static=True)

    @property
    def absent(self) -> tuple[str, ...]:
        """The names of the states that are zero throughout."""
        self._require_single()
        return tuple(itertools.compress(self.states, np.asarray(is_zero(self._cycle))))

    @property
    def points(self) -> int:
        """The number of collocation points of the mesh."""
        return self._cycle.values.shape[-2]

    @property
    def multipliers(self) -> Complex[Array, " leading"]:
        """The leading Floquet multipliers, largest first, the trivial one among them.

        A period multiplies a small perturbation by one of these. The trivial one is 1, for a shift
        along the cycle, and a forced cycle has none. With a conserved total they hold at that
        total. In a model with diffusion they are those of uniform perturbations; see
        `spatial_multipliers` for the others. Under a transform, one that has not converged is NaN.
        """
        return self._from_spectrum(lambda spectrum: spectrum.multipliers)

    @property
    def spatial_multipliers(self) -> dict[int, Complex[Array, ""]]:
        """The leading multiplier of each spatial mode that diffusion is not sure to damp.

        Under a transform all the sampled modes are there, and a strongly damped one may be NaN.
        """
        self._require_single()
        spatial = self._spectrum(in_space=True).spatial
        return {mode: jnp.asarray(multipliers[0]) for mode, multipliers in spatial.items()}

    @property
    def trivial_error(self) -> Scalar:
        """The distance of the trivial multiplier from 1, which shows the error of the others."""
        return self._from_spectrum(lambda spectrum: spectrum.error)

    @property
    def unstable(self) -> Int[Array, ""]:
        """How many multipliers lie outside the unit circle, in any spatial mode; -1 if unknown."""
        return self._from_spectrum(lambda spectrum: spectrum.unstable, in_space=True)

    @property
    def stable(self) -> Flag:
        """Whether the cycle is known to have no multiplier outside the unit circle."""
        return self.unstable == 0

    def _from_spectrum(
        self, select: Callable[[FloquetSpectrum], AnyArray], *, in_space: bool = False
    ) -> Array:
        """Something of the spectrum of this orbit, or of each member if it is a batch."""
        batch = self._batch_shape()
        if not batch:
            return jnp.asarray(select(self._spectrum(in_space=in_space)))
        by_member = [member._from_spectrum(select, in_space=in_space) for member in self._members()]
        stacked = _stack_padded(by_member)
        return stacked.reshape(batch + stacked.shape[1:])

    def _spectrum(self, *, in_space: bool) -> FloquetSpectrum:
        if is_traced(self):
            ok = self.status == Status.OK
            system, cycle = cut_gradient_unless(ok, (System(self.model), self._cycle))
            defining = CycleDefiningSystem(system.chain_sizes())
            spectrum = compiled_floquet_spectrum(
                defining, self._delay_periods, in_space, system, cycle
            )
            return nan_value_and_gradient_unless(ok, spectrum, self.model)

        if np.asarray(self.status) != Status.OK:
            return FloquetSpectrum.of_residents(
                np.full(1, np.nan), np.float64(np.nan), np.full(1, np.nan + 0j)
            )
        with on_host():
            problem = CollocationProblem(System(self.model))
            cycle = problem.with_pools(jax.tree.map(np.asarray, self._cycle))
            return floquet_spectrum(problem, cycle, in_space=in_space)

    def at(self, ts: ArrayLike) -> Float[Array, "*times states"]:
        """The states at any times.

        A forced cycle keeps the phase of its forcing. This method serves as a history:
        `simulate(model, orbit.at, ts)` starts on the cycle.

        Args:
            ts: a time, or an array of times, which may lie outside the first period.

        Returns:
            The states along a last axis. At the time of a pulse they are those just before it.
        """
        self._require_single()
        return _densities_at(self._cycle, -np.inf, jnp.asarray(ts, float))

    def _as_history(self) -> Callable[[Array], Array]:
        """`at` as the history of a run. At the time of a pulse that comes before the run's first,
        such as one at t = 0, it gives the states just after that pulse."""
        schedules = System(self.model).schedules
        if not schedules:
            return self.at
        first_pulse = jnp.array([schedule.time(jnp.int32(0)) for schedule in schedules]).min()
        pulsed_until = first_pulse - 2 * mesh.SIDE_OFFSET * self.period
        return jax.tree_util.Partial(_densities_at, self._cycle, pulsed_until)

    def __getitem__(self, name: str) -> Float[Array, " times"]:
        return self.ys[..., index_or_slice_of(name, self.states)]

    def _index(self) -> dict[str, np.ndarray]:
        return {"t": np.asarray(self.ts)}

    def _table(self) -> TableContents:
        self._require_single()
        return columns_by_name(self.states, self.ys)

    def _text(self) -> str:
        head = f"Orbit of {type(self.model).__name__}"
        if self.status != Status.OK:
            return f"{head}: {Status(int(self.status)).name}"
        spectrum = self._spectrum(in_space=True)
        stability = {0: "stable", -1: "stability unknown"}.get(int(spectrum.unstable), "unstable")
        largest = abs(spectrum.deciding).max(initial=0)
        ranges = zip(self.states, np.asarray(self.minima), np.asarray(self.maxima), strict=True)
        parts = [
            f"period {float(self.period):.7g}",
            *(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in ranges),
            f"{stability}, largest multiplier {largest:.4g} in size",
        ]
        return f"{head}: {'; '.join(parts)}"


def extremes_by_name(
    states: tuple[str, ...], minima: np.ndarray, maxima: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns such as `x_min` and `x_max` of a table with a row for each cycle."""
    columns = {}
    for i, name in enumerate(states):
        columns[f"{name}_min"] = minima[:, i]
        columns[f"{name}_max"] = maxima[:, i]
    return columns


def _stack_padded(members: list[Array]) -> Array:
    """Stack the members' results. Multipliers are padded with zeros, or with NaN if they failed."""
    arrays = [np.asarray(member) for member in members]
    if arrays[0].ndim and np.iscomplexobj(arrays[0]):
        longest = max(array.shape[-1] for array in arrays)
        paddings = [np.zeros(longest - array.shape[-1]) * array[..., :1] for array in arrays]
        arrays = [np.concatenate(pair, -1) for pair in zip(arrays, paddings, strict=True)]
    return jnp.asarray(np.stack(arrays))


@jax.jit
def _densities_at(cycle: Cycle, pulsed_until: Scalar, ts: Array) -> Array:
    """The states at these times: after any pulse before `pulsed_until`, and before any other."""
    side = jnp.where(ts < pulsed_until, 1, -1)
    stencil = cycle.stencil(cycle.phases_at(ts / cycle.period), side)
    return cycle.densities(stencil.apply(cycle.values))


class _OrbitSamples(NamedTuple):
    """The fields of an `Orbit` that are computed from its cycle."""

    period: AnyArray
    ts: AnyArray
    ys: AnyArray
    minima: AnyArray
    maxima: AnyArray
    error: AnyArray


def _sample(cycle: Cycle, error: AnyArray) -> _OrbitSamples:
    xp = array_namespace(cycle)
    steps = _SAMPLES_PER_NODE * len(cycle.values)
    of_extremes = extreme_phases(cycle)
    extremes = cycle.times_at(of_extremes)
    of_extremes = of_extremes - xp.floor(extremes)
    extremes = extremes % 1

    # The inner sample that is nearest to each extreme is moved onto it.
    index = np.arange(steps + 1)
    is_nearest = index[:, None] == xp.clip(xp.round(extremes * steps), 1, steps - 1)
    phases = cycle.phases_at(index / steps)
    phases = xp.sort(xp.where(is_nearest.any(1), of_extremes[is_nearest.argmax(1)], phases))
    times = xp.sort(xp.where(is_nearest.any(1), extremes[is_nearest.argmax(1)], index / steps))

    densities = cycle.densities(cycle.at(xp.append(phases, of_extremes)))
    ys, at_extremes = xp.split(densities, [steps + 1])
    at_minima, at_maxima = xp.split(at_extremes, 2)
    return _OrbitSamples(
        period=cycle.period,
        ts=times * cycle.period,
        ys=ys,
        minima=xp.diagonal(at_minima),
        maxima=xp.diagonal(at_maxima),
        error=xp.maximum(cycle.errors.max(), error),
    )


_sample_compiled = jax.jit(_sample)


def _periods_spanned(system: System, cycle: Cycle) -> int:
    """The whole periods that the longest discrete delay spans, with room for it to grow by 25%."""
    with jax.ensure_compile_time_eval():
        lags = [concrete_value(lag) for lag in system.lags()]
    lengths = [float(lag) for lag in lags if lag is not None]
    log_period = concrete_value(cycle.log_period)
    hides_variable_delay = system.variable_kernels and is_traced((system, cycle))
    if log_period is None or len(lengths) < len(lags) or hides_variable_delay:
        return _TRACED_DELAY_PERIODS if lags or system.variable_kernels else 0

    period = math.exp(log_period)
    if system.variable_kernels:
        with on_host():
            problem = CollocationProblem(system)
            in_periods = problem.longest_variable_delay(jax.tree.map(np.asarray, cycle))
        lengths.append(np.nan_to_num(in_periods) * period)
    return max((math.floor(1.25 * length / period) + 1 for length in lengths), default=0)


def make_orbit(
    system: System,
    cycle: Cycle,
    error: AnyArray,
    status: ArrayLike = Status.OK,
    delay_periods: int | None = None,
) -> Orbit:
    """The `Orbit` of a solved cycle, traced or not, in which the checks have found this `error`.

    `delay_periods` is found if it is not given.
    """
    cycle = cycle.without_pools()
    if delay_periods is None:
        delay_periods = _periods_spanned(system, cycle)

    if is_traced(cycle):
        ok = jnp.asarray(status == Status.OK)
        samples = nan_value_and_gradient_unless(
            ok, _sample_compiled(cut_gradient_unless(ok, cycle), error), cycle
        )
    else:
        with np.errstate(all="ignore"):
            samples = _sample(*jax.tree.map(np.asarray, (cycle, error)))
        samples, cycle = jax.device_put((samples, cycle))
    return Orbit(
        model=system.model,
        **samples._asdict(),
        status=jnp.asarray(status, jnp.int32),
        states=system.states,
        _cycle=cycle,
        _delay_periods=delay_periods,
    )
