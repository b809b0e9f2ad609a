"""The sizes and code paths of a run, which must be fixed before it is compiled."""

import dataclasses
import math
from typing import Any

import jax
import jax.core
import numpy as np

from .._core._delays import Discrete, Gamma
from .._core._driver import drivers_of
from .._core._errors import InputError, require
from .._core._model import Model
from .._core._tracing import concrete
from ._mesh import count_breaks
from ._space import MAX_POINTS

MAX_BYTES = 4 * 2**30
MAX_STEPS = 10**9
MAX_SHAPE = 1000
# Assumed where tracing hides the true value. A run that needs more is flagged.
_HIDDEN_REACH = 4000
_HIDDEN_STEPS = 2**20
_HIDDEN_SHAPE = 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """Equal plans share one compiled kernel."""

    steps: int | None = None  # None loops for as long as needed, which rules out reverse mode
    block: int | None = None  # steps between two looks at whether such a loop has finished
    rows: int = 0  # of the ring that holds the past
    max_delay: float = math.inf
    chains: tuple[tuple[int, int], ...] = ()  # links and side pools of each gamma delay
    points: int | None = None
    short_delays: bool = True  # a discrete delay may be shorter than the step
    brief_chains: bool = True  # a pool may drain within a step
    cohorts: bool = False
    history_steps: int = 4096  # the resolution of integrals over a history that is a function
    dtype: str = "float64"


def lags_of(model: Model, cohorts: bool) -> list[Any]:
    """The times by which the scan looks back: the discrete delays, then the cohorts' durations."""
    lags = [delay.tau for delay in model.delays() if isinstance(delay, Discrete)]
    return lags + [cohort.duration for cohort in model.cohorts().values()] if cohorts else lags


def gammas_of(model: Model) -> list[Gamma]:
    return [delay for delay in model.delays() if isinstance(delay, Gamma)]


def power_of_two(at_least: float) -> int:
    return 1 << max(math.ceil(math.log2(max(at_least, 1))), 0)


def chain_size(shapes: np.ndarray | None, free: bool, max_shape: float | None) -> tuple[int, int]:
    """Links and side pools for these shapes. A `free` one may move off a whole number."""
    if shapes is None:
        return int(max_shape or _HIDDEN_SHAPE), 16
    require(
        shapes.max() <= MAX_SHAPE,
        f"A gamma shape of {shapes.max():g} is above the limit of {MAX_SHAPE}. So narrow a kernel "
        "is close to a Discrete delay.",
    )
    fractional = free or bool((shapes % 1 != 0).any())
    # Below shape 1 no link smooths the input, and the side pools carry the whole kernel.
    sides = (24 if shapes.min() < 1 else 12) if fractional else 0
    return int(max(shapes.max(), max_shape or 0)), sides


def check_memory(numbers: float, what: str, remedy: str) -> None:
    if 8 * numbers > MAX_BYTES:
        raise InputError(
            f"{what} would take {8 * numbers / 2**30:.3g} GiB of memory, above the limit of "
            f"{MAX_BYTES // 2**30} GiB. {remedy}"
        )


def check_points(model: Model, points: int | None) -> None:
    if points is None:
        return
    if model.diffusivities() is None:
        raise InputError(
            f"points= needs a model with diffusivities; {type(model).__name__} has none."
        )
    if not isinstance(points, int | np.integer) or not 2 <= points <= MAX_POINTS:
        raise InputError(f"points must be a whole number from 2 to {MAX_POINTS}, not {points!r}.")


def ring_rows(model: Model, lags: int, reach: float, points: int | None) -> int:
    """A ring that holds `reach` whole steps, and the extra ones that breaks split off."""
    rows = power_of_two(reach + count_breaks(lags, drivers_of(model)) + 3)
    check_memory(
        4 * rows * len(model.states) * (points or 1),
        "The stored past",
        "Use a larger dt or a shorter delay.",
    )
    return rows


def check_steps(span: float, dt: float) -> None:
    require(0 < dt < math.inf, f"dt must be positive and finite, but is {dt:g}.")
    require(
        span / dt <= MAX_STEPS,
        f"The run needs {span / dt:.3g} steps, above the limit of {MAX_STEPS:.0e}. Raise dt.",
    )


def plan_for(
    model: Model,
    span: float | None,
    dt: float | None,
    *,
    max_delay: float | None = None,
    max_shape: float | None = None,
    max_steps: int | None = None,
    points: int | None = None,
    cohorts: bool = False,
) -> Plan:
    """The plan for a run of this length and step; None stands for one that tracing hides.

    Without `max_delay` and `max_shape` it fits the model's present delays and shapes. With
    `max_delay` it serves any delays up to that, and with `max_shape` any shapes.
    """
    check_points(model, points)
    with jax.ensure_compile_time_eval():
        lags, gammas = [concrete(lag) for lag in lags_of(model, cohorts)], gammas_of(model)
        scales = [concrete(kernel.mean / kernel.shape) for kernel in gammas]
    known = [float(lag) for lag in lags if lag is not None]
    if max_delay is not None:
        require(0 <= max_delay < math.inf, f"max_delay must be nonnegative, not {max_delay}.")
    longest = max(known, default=0.0) if len(known) == len(lags) else None
    longest = longest if max_delay is None else max_delay

    steps = max_steps or _HIDDEN_STEPS
    if span is not None and dt is not None:
        check_steps(span, dt)
        steps = math.floor(span / dt) + 2  # one spare, for a quotient that rounds up
    reach = min(steps, _HIDDEN_REACH if longest is None or dt is None else longest / dt)

    def size(kernel: Gamma) -> tuple[int, int]:
        free = max_shape is not None or isinstance(kernel.shape, jax.core.Tracer)
        return chain_size(concrete(kernel.shape), free, max_shape)

    return Plan(
        steps=steps,
        rows=ring_rows(model, len(lags), reach, points) if lags else 0,
        max_delay=math.inf if max_delay is None else float(max_delay),
        chains=tuple(map(size, gammas)),
        points=points,
        brief_chains=bool(gammas)
        and (max_delay is not None or any(x is None or x <= (dt or 0) for x in scales)),
        cohorts=cohorts,
        dtype=str(jax.dtypes.canonicalize_dtype(float)),
    )
