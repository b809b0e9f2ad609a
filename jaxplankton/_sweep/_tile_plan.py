"""What the host tells a compiled tile: its static plan, and the times at which it records."""

import dataclasses
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from .._core import Scalar
from .._run import RunPlan, Statistic
from .._system import StateArrangement

# One crossing of the section is stored after each chunk, so a cycle must take more steps than this.
CROSSING_CHUNK = 8
# A step is far too long where its cubic term is this share of the state: about 10 steps to a cycle.
ROUGH_ABOVE = 0.03


class RecordingTimes(NamedTuple):
    """The times and the level of a sweep. They are traced, so that new ones compile nothing.

    Attributes:
        transient: the time from which statistics are taken.
        boundaries: the ends of the subintervals that are recorded. The last is the end of the run.
        placing_subinterval: the index of the subinterval from which the section is placed.
        level: the level of the section, or its phase if it is stroboscopic. None stands for the
            mean over that subinterval, or for a section at maxima.
    """

    transient: Scalar
    boundaries: Float[Array, " boundaries"]
    placing_subinterval: Scalar
    level: Scalar | None


class RoughnessLimits(NamedTuple):
    """The roughness beyond which a member's step must be checked, as a share of the state.

    Attributes:
        overall: against the largest size of the state in the window.
        local: against its size at the time.
    """

    overall: Scalar
    local: Scalar


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TilePlan:
    """All that a tile is compiled for. Equal plans share one compilation.

    Attributes:
        run: the plan of each member's run.
        arrangement: the system's state arrangement.
        lanes: the number of members in a tile.
        history_axes: the items of `SweepGrid.history_axes`.
        statistics: what the observer `Statistics` must gather.
        crossings: how many crossings of the section are kept; zero if there is no section.
        section_state: the index of the state that crosses it; None for that which oscillates most.
        classifies: whether the crossings serve to name a regime. Otherwise they are the result.
        at_maxima: whether the section lies at the maxima of its state, and not at a level.
        has_seeds: whether each member has its own seed for the noise.
        stroboscopic: whether the section looks once in each period of the forcing.
        watches_transient: whether the roughness of the transient is gathered too.
        crossing_chunk: the steps in a chunk while crossings are recorded.
        zero_lags: for a tile that can use `UniformRK4`, which lags are zero. None for any other.
    """

    run: RunPlan
    arrangement: StateArrangement
    lanes: int
    history_axes: tuple[tuple[str, int], ...]
    statistics: tuple[Statistic, ...]
    crossings: int
    section_state: int | None
    classifies: bool
    at_maxima: bool
    has_seeds: bool
    stroboscopic: bool
    watches_transient: bool
    crossing_chunk: int = CROSSING_CHUNK
    zero_lags: tuple[bool, ...] | None = None
