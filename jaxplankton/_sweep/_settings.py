"""What a sweep is asked to compute: its arguments are checked here, and its solver is chosen."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from .._core import (
    AnyArray,
    InputError,
    as_floats,
    check_positive,
    index_of,
    is_traced,
    require,
    unknown_name_error,
)
from .._run import (
    STEP_TOLERANCE,
    AbstractMethod,
    FixedStep,
    Noise,
    RunLimits,
    RunPlan,
    Solver,
    Statistic,
    TrialRuns,
    adaptive_method,
    check_period,
    check_steps,
    check_window,
    controls_its_error,
    has_stiff_pools,
    roughness_limit,
    step_for_noise,
    step_for_statistics,
    stroboscopic_phase,
    suits_diffrax,
)
from .._system import History, NoiseLike, SpatialLayout, System, check_times, has_period
from ._grid import SweepGrid
from ._tile_plan import ROUGH_ABOVE, RecordingTimes, RoughnessLimits, TilePlan
from ._timescales import find_timescales

# The values of `stats`. `orbit_diagram` asks for `CROSSINGS_STAT` alone.
STATE_STATS = ("min", "max", "mean", "final")
CYCLE_STATS = ("period", "regime")
CROSSINGS_STAT = "crossings"

MAX_STEPS_IN_FLOAT32 = 2**20

_DEFAULT_DIFFRAX_RTOL = {"float64": 1e-8, "float32": 1e-5}
_TIGHTENING = 100
_DEFAULT_STEP_RTOL = 1e-4
_ERROR_OVER_AIM = 10  # A member whose error is so many times the aim of a chosen step runs again.
_TRIAL_MEMBERS = 12  # so many members choose the step
_MAX_ADAPTIVE_STEPS = 2**20
_ADAPTIVE_RUN_COST = 1e5  # a guess in fixed steps, to size the batches
_ROUNDING_SLACK = 1e-6  # of a step, by which a time may pass a whole number of them

SectionLike = str | Mapping[str, float | str]


class SweepArguments(NamedTuple):
    """The arguments of `sweep` or `orbit_diagram` that shape the runs, as they were given.

    `passes` is the number of crossings of the section to keep; zero if no section is needed.
    `resumed_step` is the step of a checkpoint, which stands in for a new choice.
    """

    stats: tuple[str, ...]
    passes: int
    t1: float
    transient: float | None
    dt: float | None
    section: SectionLike | None
    points: int | None
    solver: Solver | None
    rtol: float | None
    atol: float | None
    dtype: DTypeLike | None
    process_noise: NoiseLike | None = None
    seed: ArrayLike = 0
    resumed_step: float | None = None


class _SectionChoice(NamedTuple):
    """The Poincaré section that was asked for.

    Attributes:
        state: the state that crosses it. None stands for the state that oscillates most, or with a
            number as the level, for a stroboscopic section.
        level: a number, "mean" or "maxima". For a stroboscopic section it is a time within the
            period of the forcing.
    """

    state: str | None
    level: float | str

    @property
    def is_stroboscopic(self) -> bool:
        return self.state is None and not isinstance(self.level, str)


class StepCheck(NamedTuple):
    """How each member's fixed step is checked.

    Attributes:
        tolerance: the relative error beyond which a member runs again with half the step.
        is_given: whether the user gave the step.
    """

    tolerance: float
    is_given: bool


class SweepSettings(NamedTuple):
    """The checked arguments of a sweep, with the defaults and the step filled in.

    Checkpoints and netCDF files hold these fields by name, so none of them may be renamed.

    Attributes:
        stats: the statistics to report.
        passes: the number of crossings of the section that are kept.
        t1: the end of the runs.
        transient: the time from which statistics are taken.
        dt: the fixed step size; None under diffrax.
        section: the Poincaré section.
        points: the number of points in space, or None.
        dtype: "float32" or "float64".
        tolerances: diffrax's rtol and atol; None for fixed steps.
        solver: the diffrax solver, if it is not the default.
        noise: the process noise, or None.
        step_check: None where no step is checked. This field alone is not stored.
    """

    stats: tuple[str, ...]
    passes: int
    t1: float
    transient: float
    dt: float | None
    section: _SectionChoice
    points: int | None
    dtype: str
    tolerances: tuple[float, float | None] | None
    solver: Solver | None
    noise: Noise | None
    step_check: StepCheck | None

    @property
    def steps(self) -> float:
        """The cost of one run, in fixed steps."""
        return self.t1 / self.dt if self.dt else _ADAPTIVE_RUN_COST

    def to_json_dict(self) -> dict[str, Any]:
        """Return the settings as they are stored."""
        noise = None
        if self.noise is not None:
            stored = {"levels": self.noise.levels, "stream": self.noise.key_data}
            noise = jax.tree.map(np.ndarray.tolist, stored)
        solver = self.solver and type(self.solver).__name__
        fields = self._asdict() | {"solver": solver, "noise": noise}
        del fields["step_check"]
        return fields

    def method(self) -> AbstractMethod:
        """Return the method of integration, with its step or its tolerances."""
        if self.tolerances is None:
            return FixedStep(as_floats(self.dt), self.noise)
        tolerances = jax.tree.map(as_floats, self.tolerances)
        return adaptive_method(self.solver, _MAX_ADAPTIVE_STEPS, *tolerances)

    def tightened(self) -> "SweepSettings":
        """Return the settings for a more accurate run in float64. A fixed step stays as it is."""
        if self.tolerances is None:
            return self
        rtol, atol = self.tolerances
        tighter = min(rtol / _TIGHTENING, _DEFAULT_DIFFRAX_RTOL["float64"])
        return self._replace(tolerances=(tighter, atol and atol * tighter / rtol))

    def roughness_limits(self) -> RoughnessLimits:
        """Return the limits of the check. Without one, they mark a step that is far too long."""
        if self.step_check is None:
            return RoughnessLimits(_as_array(ROUGH_ABOVE), _as_array(ROUGH_ABOVE))
        tolerance = self.step_check.tolerance
        # Of all the statistics, only the final state shows an error in the phase of a cycle.
        overall = roughness_limit(tolerance, self.steps if "final" in self.stats else 0)
        return RoughnessLimits(_as_array(overall), _as_array(roughness_limit(tolerance)))

    def recording_times(self) -> RecordingTimes:
        """Divide the recorded time into subintervals.

        Without a section there is only the window from `transient` to `t1`. With one, that window
        is recorded in quarters, after a subinterval at the end of the transient from which the
        section is placed. Where the transient is too short for a mean, the first quarter places it.
        """
        boundaries = np.array([self.transient, self.t1])
        placing_subinterval = 0
        level = self.section.level
        if self.passes:
            window = self.t1 - self.transient
            lead_in = min(window, self.transient / 2)
            boundaries = self.transient + np.append(-lead_in, window * np.linspace(0, 1, 5))
            if lead_in < window / 4 and level == "mean":
                placing_subinterval = 1
        if self.dt:
            boundaries = _round_up_to_steps(boundaries, self.dt)

        return RecordingTimes(
            transient=_as_array(self.transient),
            boundaries=_as_array(boundaries),
            placing_subinterval=_as_array(placing_subinterval),
            level=None if isinstance(level, str) else _as_array(level),
        )

    def tile_plan(self, system: System, grid: SweepGrid, run_plan: RunPlan, lanes: int) -> TilePlan:
        """Return what a tile of this width is compiled for."""
        statistics = (
            Statistic.LOW,
            Statistic.HIGH,
            Statistic.ROUGHNESS,
            Statistic.EXCESS_ROUGHNESS,
        )
        if "mean" in self.stats:
            statistics += (Statistic.INTEGRAL,)
        state, level = self.section
        return TilePlan(
            run=run_plan,
            arrangement=system.arrangement,
            lanes=lanes,
            history_axes=tuple(grid.history_axes.items()),
            statistics=statistics,
            crossings=self.passes,
            section_state=None if state is None else index_of(state, system.states),
            classifies=any(stat in self.stats for stat in CYCLE_STATS),
            at_maxima=level == "maxima",
            has_seeds=grid.has_seeds,
            stroboscopic=self.section.is_stroboscopic,
            watches_transient=self.step_check is not None,
        )


def make_settings(
    system: System, history: History, grid: SweepGrid, arguments: SweepArguments
) -> SweepSettings:
    """Check the arguments, and fill in the defaults and the step."""
    noise = Noise.checked(system, arguments.process_noise, arguments.seed)
    require(not is_traced(noise), "A sweep's process_noise and seed must be known values.")
    noise = jax.tree.map(np.asarray, noise)
    limits = RunLimits(layout=SpatialLayout.for_system(system, arguments.points))
    dtype = _as_dtype(arguments.dtype)
    section = _as_section(system, arguments.section)

    t1 = float(arguments.t1)
    transient = float(arguments.t1 / 2 if arguments.transient is None else arguments.transient)
    check_window(transient, t1)
    check_positive(rtol=arguments.rtol)
    check_times(system, 0.0, t1)
    if arguments.passes and has_period(system):
        for member, _ in _trial_members(system, history, grid):
            check_period(member)

    solver = arguments.solver
    dt = arguments.resumed_step if arguments.dt is None else arguments.dt
    adaptive = suits_diffrax(system, dt, solver, limits, noisy=noise is not None)
    if adaptive and solver is None:
        scales = find_timescales(system, grid)
        adaptive = not has_stiff_pools(scales.gamma_means, scales.gamma_shapes, t1)

    if adaptive:
        require(
            solver is None or controls_its_error(solver),
            "A sweep's solver must be an adaptive diffrax solver. For fixed steps, pass dt alone.",
        )
        dt = None
        rtol = float(arguments.rtol or _DEFAULT_DIFFRAX_RTOL[dtype])
        tolerances = (rtol, arguments.atol and float(arguments.atol))
    else:
        if dt is None:
            trials = [
                TrialRuns(*member, np.array([0, t1]), limits, noise)
                for member in _trial_members(system, history, grid)
            ]
            dt = _choose_step(trials, arguments.rtol, transient, t1, noisy=noise is not None)
        dt, transient = _align_with_steps(dt, transient, t1, dtype)
        tolerances = None

    return SweepSettings(
        stats=arguments.stats,
        passes=arguments.passes,
        t1=t1,
        transient=transient,
        dt=dt,
        section=section,
        points=arguments.points,
        dtype=dtype,
        tolerances=tolerances,
        solver=solver,
        noise=noise,
        # Another step would draw other noise.
        step_check=None if adaptive or noise is not None else _step_check(arguments),
    )


def _step_check(arguments: SweepArguments) -> StepCheck | None:
    if arguments.rtol == math.inf:
        return None
    if arguments.dt is not None:
        return StepCheck(tolerance=arguments.rtol or STEP_TOLERANCE, is_given=True)
    aim = arguments.rtol or _DEFAULT_STEP_RTOL
    return StepCheck(tolerance=_ERROR_OVER_AIM * aim, is_given=False)


def _trial_members(
    system: System, history: History, grid: SweepGrid
) -> Iterator[tuple[System, History]]:
    """Yield a few members from all over the grid, which stand for the rest."""
    for number in np.unique(grid.spread_members(_TRIAL_MEMBERS)):
        yield grid.member(system, history, number)


def _choose_step(
    trials: list[TrialRuns], rtol: float | None, transient: float, t1: float, *, noisy: bool
) -> float:
    """Return a step that suits the trial members, and divides both the transient and `t1`."""
    if noisy:
        dt = step_for_noise(trials, rtol)
    else:
        dt = step_for_statistics(trials, rtol or _DEFAULT_STEP_RTOL)
    parts = Fraction(transient / t1).limit_denominator(1000).denominator
    return t1 / (parts * math.ceil(t1 / dt / parts))


def _align_with_steps(dt: float, transient: float, t1: float, dtype: str) -> tuple[float, float]:
    """Return the step, shortened to divide `t1`, and the transient, rounded up to whole steps."""
    check_steps(t1, float(dt))
    dt = t1 / max(math.ceil(t1 / dt - _ROUNDING_SLACK), 1)
    require(
        dtype == "float64" or t1 / dt <= MAX_STEPS_IN_FLOAT32,
        "float32 cannot time over 2^20 steps.",
    )
    transient = float(_round_up_to_steps(transient, dt))
    require(transient < t1 - dt / 2, f"No whole step of {dt:g} lies between transient and t1.")
    return dt, transient


def _round_up_to_steps(times: AnyArray, dt: float) -> AnyArray:
    return np.ceil(times / dt - _ROUNDING_SLACK) * dt


def _as_array(value: AnyArray) -> Array:
    return cast(Array, as_floats(value))


def _as_dtype(dtype: DTypeLike | None) -> str:
    try:
        name = jnp.dtype(jax.dtypes.canonicalize_dtype(float) if dtype is None else dtype).name
    except TypeError:
        name = str(dtype)
    if name not in _DEFAULT_DIFFRAX_RTOL:
        raise unknown_name_error("dtype", name, _DEFAULT_DIFFRAX_RTOL)
    require(jax.dtypes.canonicalize_dtype(name) == name, "float64 is off. Set JAX_ENABLE_X64=1.")
    return name


def _as_section(system: System, section: SectionLike | None) -> _SectionChoice:
    phase = stroboscopic_phase(system, section)
    if phase is not None:
        return _SectionChoice(None, float(phase))
    if section is None:
        return _SectionChoice(None, "mean")

    if isinstance(section, str):
        section = {section: "maxima"}
    if not (isinstance(section, Mapping) and len(section) == 1):
        raise InputError('A section is {"x": level}, {"x": "mean"}, or "x" for the maxima of x.')
    ((state, level),) = section.items()
    index_of(state, system.states)  # which raises for an unknown state
    is_valid = level in ("mean", "maxima") if isinstance(level, str) else math.isfinite(level)
    require(is_valid, f'A section\'s level is a finite number or "mean", not {level!r}.')
    return _SectionChoice(state, level if isinstance(level, str) else float(level))
