"""`poincare`: the Poincaré section of a run, which is the set of its crossings of a surface.

The observer `FirstCrossings` locates each crossing on the Hermite cubic of its step, so that it is
as accurate as the run. This file reads the user's section, and sizes the room for the crossings.
"""

from collections.abc import Callable, Mapping
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._backend import is_eager, methods_on_suitable_device, on_suitable_device
from .._core import (
    Flag,
    InputError,
    Result,
    Scalar,
    Status,
    TableContents,
    all_finite,
    as_floats,
    check_count,
    check_memory,
    columns_by_name,
    first_failure,
    format_names,
    index_of,
    index_or_slice_of,
    is_traced,
    require,
)
from .._run import (
    STEP_TOLERANCE,
    AbstractSurface,
    Chunking,
    Crossings,
    FirstCrossings,
    LevelSet,
    Plane,
    RunLimits,
    StroboscopicSection,
    UnderflowMonitor,
    check_period,
    excess_of_given_step,
    from_extended_range,
    status_after_underflow,
    stroboscopic_phase,
)
from .._system import HistoryLike, Model, States, System, function_digest, lower
from ._long_run import LongRun, LongRunOutcome, plan_long_run

_DEFAULT_CAPACITY = 1024  # crossings
_CAPACITY_GROWTH = 16  # from one run to the next, if there were more
_CHUNK = 32

# The crossings, and their number.
_CountedCrossings = tuple[Crossings, Int[Array, ""]]
_PoincareSectionLike = str | Mapping[str, ArrayLike] | Callable[[States], ArrayLike]


@methods_on_suitable_device
class Section(Result, eqx.Module):
    """The crossings of a Poincaré section, as `poincare` returns them.

    `section["x"]` is the state `x` at each crossing. `to_dataframe()` has a row for each crossing,
    and a column for each state. Under `jit` and `vmap` the arrays have `max_crossings` rows. Those
    beyond `count` are NaN, and a run stops when all are full.

    Attributes:
        ts: the time of each crossing.
        ys: the states there, with axes (crossing, state).
        lagged: `lagged[k, i]` is the state one discrete delay `i` before crossing `k`. It gives a
            model with one state a second coordinate.
        count: the number of crossings.
        dt: the step size, which is shorter than a given one that was too coarse.
        status: a `Status` number, which is 0 for success.
        states: the names of the states.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        section = jpk.poincare(model, None, "x", t1=500, transient=200, dt=0.1)
        print(section.count, section["y"])
        ```
    """

    ts: Float[Array, " crossings"]
    ys: Float[Array, "crossings states"]
    lagged: Float[Array, "crossings lags states"]
    count: Int[Array, ""]
    dt: Scalar
    status: Int[Array, ""]
    states: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, " crossings"]:
        """Return one state at each crossing.

        Args:
            name: the name of a state, of a vector of states, or of one entry such as `"P[0]"`.

        Returns:
            Its values, with a last axis for the entries of a vector.
        """
        return self.ys[..., index_or_slice_of(name, self.states)]

    def _index(self) -> dict[str, np.ndarray]:
        return {"t": np.asarray(self.ts)[: int(self.count)]}

    def _table(self) -> TableContents:
        self._require_single()
        return columns_by_name(self.states, np.asarray(self.ys)[: int(self.count)])

    def _text(self) -> str:
        return f"Section with {int(self.count)} crossings in {format_names(self.states)}"


def _as_surface(system: System, section: _PoincareSectionLike | None) -> AbstractSurface:
    """Check the user's section, and return the surface that it describes."""
    phase = stroboscopic_phase(system, section)
    if phase is not None:
        check_period(system)
        return StroboscopicSection(cast(Array, system.period), as_floats(phase))
    if callable(section):
        return _as_level_set(system, section)

    if isinstance(section, Mapping) and len(section) == 1:
        ((name, level),) = section.items()
        level = as_floats(level)
        require(level.ndim == 0, "A section has one level. Use jax.vmap for a batch.")
        require(is_traced(level) or np.isfinite(level), "A section's level must be finite.")
    elif isinstance(section, str):
        name = section
        level = None  # A plane without a level stands for the maxima.
    else:
        raise InputError(
            'A section is a state and its level, as {"x": 0.2}; a state\'s name, for its maxima; '
            f"or a function of y that is zero on it. Got {section!r}."
        )
    normal = np.eye(system.size)[index_of(name, system.states, f"state of {system.name}")]
    return Plane(tuple(map(np.asarray, system.arrangement.split(normal))), level)


def _as_level_set(system: System, fn: Callable[[States], ArrayLike]) -> LevelSet:
    def height(y: States) -> object:
        return system.evaluate_quantity(fn, system.arrangement.split(y))

    y = np.ones(system.size)
    is_scalar = getattr(jax.eval_shape(height, y), "shape", None) == ()
    require(is_scalar, "A section's function must return one number.")
    digest = function_digest(fn, height, y)
    require(not digest.reads_tracer, 'Only a level may be traced, as in {"x": level}.')
    return LevelSet(system, fn, digest)


def _find_crossings(
    long_run: LongRun, surface: AbstractSurface, direction: Array, capacity: int
) -> LongRunOutcome[_CountedCrossings]:
    """Find the first `capacity` crossings after the transient."""
    stepper, start = long_run.set_up()
    t1 = long_run.t1
    observer = FirstCrossings(stepper, surface, direction, long_run.transient, t1, capacity)
    observers = (observer, UnderflowMonitor(stepper), *long_run.step_observers())
    state, (record, underflow, *of_step) = stepper.run_from(start, observers, Chunking(_CHUNK), t1)

    # What the last chunk met beyond the last crossing that was asked for is of no concern.
    is_sound = all_finite(stepper.variables(state)) | observer.is_satisfied(record)
    stepper_status = stepper.status(state)
    status = first_failure(
        (stepper_status == Status.OK, stepper_status),
        (is_sound, Status.BLEW_UP),
        after=start.status,
    )
    if not long_run.plan.extended_range:
        status = status_after_underflow(status, long_run.system.arrangement.stack(underflow))

    crossings = jax.tree.map(lambda rows: rows[:capacity], record.crossings)  # less the spare row
    if long_run.plan.extended_range:
        crossings = crossings._replace(
            ys=from_extended_range(crossings.ys), lagged=from_extended_range(crossings.lagged)
        )
    count = jnp.where(status == Status.OK, record.number, 0)
    checks = long_run.step_records(of_step)
    excess = excess_of_given_step(stepper, state, *checks.roughness) if checks.roughness else None
    return LongRunOutcome(
        values=(crossings, count),
        status=status,
        dt=long_run.dt,
        excess=excess,
        is_too_steep=checks.is_too_steep(),
    )


def _crossings_agree(coarse: _CountedCrossings, fine: _CountedCrossings) -> Flag:
    """Whether two runs have crossings, with the same states and the same times between them."""

    def compared(crossings: Crossings) -> Float[Array, "crossings columns"]:
        return jnp.column_stack([jnp.diff(crossings.ts, prepend=0), crossings.ys])

    coarse_crossings, coarse_count = coarse
    fine_crossings, fine_count = fine
    right = compared(fine_crossings)
    differs = jnp.abs(compared(coarse_crossings) - right) > STEP_TOLERANCE * jnp.abs(right)
    return (coarse_count == fine_count) & (fine_count > 0) & ~differs.any()


@on_suitable_device
def poincare(
    model: Model,
    history: HistoryLike | None,
    section: _PoincareSectionLike | None = None,
    *,
    t1: float,
    transient: float = 0.0,
    direction: int = 1,
    max_crossings: int | None = None,
    dt: float | None = None,
    max_delay: float | None = None,
    max_shape: float | None = None,
) -> Section:
    """Find where a run crosses a Poincaré section, without storing the trajectory.

    A simple cycle crosses at the same point each time, a doubled cycle at two points, and a
    chaotic run at ever new ones.

    It works under `jit` and `vmap`, where a member that fails has NaN values and a nonzero
    `.status` instead of raising an error.

    Args:
        model: the model.
        history: the state up to time 0, in any form that `simulate` takes. None is the model's
            default.
        section: `{"x": level}`; a function of the state that is zero on the section; or a state's
            name, for its maxima. Under a forcing that repeats, `{"t": time}` looks once in each
            period, and the default is `{"t": 0}`. The jump at a pulse is no crossing.
        t1: the end of the run, which starts at 0.
        transient: crossings before this time are left out.
        direction: 1 for upward crossings (or maxima), -1 for downward ones (or minima), 0 for both.
        max_crossings: stop after so many. The default is all of them, or 1024 under `jit`, `vmap`
            and `grad`.
        dt: the fixed step size, which is halved if it proves too coarse. Left out, trial runs
            choose it. Both hold under `jit` and `vmap` too.
        max_delay: the longest delay other than a gamma one, where `jit` or `vmap` hides it. See
            `simulate`.
        max_shape: the largest shape of a gamma delay, where `jit` or `vmap` hides it. The default
            is 8.

    Returns:
        A `Section`, with the time and the state of each crossing.

    Raises:
        JaxplanktonError: if an argument is invalid, or if the run fails.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        peaks = jpk.poincare(model, None, "x", t1=500, transient=200, dt=0.1)
        print(peaks.ts[-1] - peaks.ts[-2])  # the time between the last two peaks of the prey
        ```
    """
    capacity = _DEFAULT_CAPACITY if max_crossings is None else max_crossings
    check_count("max_crossings", capacity)
    require(direction in (-1, 0, 1), f"direction must be 1, -1 or 0, not {direction!r}.")
    system = lower(model)
    surface = _as_surface(system, section)
    if isinstance(surface, StroboscopicSection):
        direction = 1  # Time only goes forward.

    limits = RunLimits(max_delay, max_shape)
    long_run = plan_long_run(system, history, t1, transient, dt, limits, spare_rows=_CHUNK)
    eager = is_eager((long_run, surface))
    may_grow = eager and max_crossings is None
    numbers_per_crossing = 1 + system.size * (1 + len(system.kernels))

    while True:
        numbers = capacity * numbers_per_crossing
        check_memory(numbers, "The crossings", "Pass a smaller max_crossings.")
        arguments = (surface, np.asarray(direction), int(capacity))
        outcome = long_run.evaluate(
            _find_crossings, *arguments, agree=_crossings_agree, activity="The run"
        )
        crossings, count = outcome.values
        if not may_grow or count < capacity:
            break
        capacity *= _CAPACITY_GROWTH

    if eager:
        crossings = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)[: int(count)]), crossings)
    return Section(
        ts=crossings.ts,
        ys=crossings.ys,
        lagged=cast(Array, crossings.lagged),
        count=count,
        dt=jnp.asarray(outcome.dt),
        status=outcome.status,
        states=system.states,
    )
