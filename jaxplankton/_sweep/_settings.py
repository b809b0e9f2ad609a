"""What a sweep is asked to compute, checked once."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .._core._errors import InputError, require, unknown_name
from .._core._model import Model
from .._integrate import History, Plan
from .._integrate._adaptive import is_stiff
from .._integrate._plan import check_points, check_steps
from .._integrate._simulate import check_drivers, uses_diffrax
from ._grid import Grid
from ._kernel import Method, Times
from ._layout import timescales
from ._step_size import choose_step

_DIFFRAX_RTOL = {"float64": 1e-8, "float32": 1e-5}
_CHOSEN_STEP_RTOL = 1e-4


class Settings(NamedTuple):
    stats: tuple[str, ...]
    passes: int  # how many passes through the section are kept
    t1: float
    transient: float
    dt: float | None  # None under diffrax
    section: tuple[str | None, float | str]  # a state, and a level, "mean" or "maxima"
    points: int | None
    dtype: str
    tolerances: tuple[float, float | None] | None
    solver: Any

    def described(self) -> dict[str, Any]:
        return self._asdict() | {"solver": self.solver and type(self.solver).__name__}

    def times(self) -> Times:
        """With a section, the end of the transient is watched to place it, and the window is
        recorded in quarters."""
        edges, level_after, level = np.array([self.transient, self.t1]), 0, self.section[1]
        if self.passes:
            window = self.t1 - self.transient
            watched = min(window, self.transient / 2)
            edges = self.transient + np.append(-watched, window * np.linspace(0, 1, 5))
            level_after = int(watched < window / 4 and level == "mean")
        if self.dt:
            edges = _on_steps(edges, self.dt)
        level = {"mean": math.nan, "maxima": 0.0}[level] if isinstance(level, str) else level
        times = Times(self.dt or 0, self.transient, edges, level_after, level, self.tolerances)  # pyright: ignore
        return jax.tree.map(lambda x: np.asarray(x, float), times)

    def method(self, model: Model, grid: Grid, lanes: int | None) -> Method:
        state = self.section[0]
        return Method(
            Plan(points=self.points, dtype=self.dtype),
            lanes or 0,
            tuple(grid.states.items()),
            ("low", "high", "roughness", *["integral"] * ("mean" in self.stats)),
            solver=self.solver,
            passes=self.passes,
            section_state=None if state is None else model.states.index(state),
            at_maxima=self.section[1] == "maxima",
        )


def _on_steps(times: Any, dt: float) -> Any:
    return np.ceil(times / dt - 1e-6) * dt


def _as_dtype(dtype: Any) -> str:
    try:
        name = jnp.dtype(jax.dtypes.canonicalize_dtype(float) if dtype is None else dtype).name
    except TypeError:
        name = str(dtype)
    if name not in _DIFFRAX_RTOL:
        raise unknown_name("dtype", name, _DIFFRAX_RTOL)
    require(jax.dtypes.canonicalize_dtype(name) == name, "float64 is off. Set JAX_ENABLE_X64=1.")
    return name


def _as_section(model: Model, section: Any) -> tuple[str | None, float | str]:
    if section is None:
        return None, "mean"
    if not (isinstance(section, str) or (isinstance(section, Mapping) and len(section) == 1)):
        raise InputError('A section is {"x": level}, {"x": "mean"}, or "x" for the maxima of x.')
    ((state, level),) = [(section, "maxima")] if isinstance(section, str) else section.items()
    if state not in model.states:
        raise unknown_name("state", state, model.states)
    if isinstance(level, str):
        require(
            level in ("mean", "maxima"), f'A section\'s level is a number or "mean", not {level!r}.'
        )
        return state, level
    require(math.isfinite(level), f"The section's level must be finite, not {level}.")
    return state, float(level)


def settle(
    model: Model,
    history: History,
    grid: Grid,
    stats: tuple[str, ...],
    passes: int,
    *,
    t1: float,
    transient: float | None = None,
    dt: float | None = None,
    section: Any = None,
    points: int | None = None,
    solver: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    dtype: Any = None,
) -> Settings:
    """The user's options, with the defaults and the step filled in."""
    check_points(model, points)
    dtype, section = _as_dtype(dtype), _as_section(model, section)
    t1, transient = float(t1), float(t1 / 2 if transient is None else transient)
    require(
        0 <= transient < t1 < math.inf, f"Need 0 <= transient < t1, not {transient:g} and {t1:g}."
    )
    require(rtol is None or rtol > 0, f"rtol must be positive, not {rtol}.")
    check_drivers(model, 0.0, t1)
    adaptive = uses_diffrax(model, dt, points, solver, cohorts=False)
    if adaptive and solver is None:
        scales = timescales(model, grid)
        adaptive = not is_stiff(scales.means, scales.shapes, t1).any()
    if adaptive:
        require(
            solver is None or isinstance(solver, diffrax.AbstractAdaptiveSolver),
            "A sweep's solver must be an adaptive diffrax solver. For fixed steps, pass dt alone.",
        )
        dt, tolerances = None, (float(rtol or _DIFFRAX_RTOL[dtype]), atol and float(atol))
    else:
        if dt is None:
            dt = choose_step(model, history, grid, t1, points, rtol or _CHOSEN_STEP_RTOL)
            # Shortened so that the transient is a whole number of steps too.
            parts = Fraction(transient / t1).limit_denominator(1000).denominator
            dt = t1 / (parts * math.ceil(t1 / dt / parts))
        check_steps(t1, float(dt))
        dt, tolerances = t1 / max(math.ceil(t1 / dt - 1e-6), 1), None
        require(dtype == "float64" or t1 / dt <= 2**20, "float32 cannot time over 2^20 steps.")
        transient = float(_on_steps(transient, dt))
        require(transient < t1 - dt / 2, f"No whole step of {dt:g} lies between transient and t1.")
    return Settings(stats, passes, t1, transient, dt, section, points, dtype, tolerances, solver)
