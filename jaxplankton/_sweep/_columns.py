"""Computing the columns of results for a batch of tiles, on the host.

Every member first runs by the quickest plan of its group. Those that it does not serve run again,
with their switches located, a larger ring buffer, the extended range for tiny densities, a stiff
solver, double precision, a tighter tolerance or shorter chunks. Then those whose run is rough are
checked by halving the step, as `_run/_step_control/_for_smoothness.py` describes.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PyTree

from .._backend import Hardware, is_long_run, lanes_for_rerun, run_tiles, split_into_tiles
from .._core import Status, map_floats
from .._run import (
    MAX_HALVINGS,
    NEEDS_SWITCH_LOCATION,
    RING_GROWTH,
    RunPlan,
    retry_plan,
    ring_numbers,
    stiff_solver,
    with_room_for_breakpoints,
)
from .._system import History, Positivity, SpatialLayout, System, positivity_of
from ._grid import ResultColumns, Tile, tile_values
from ._member_result import AccuracyFlags, MemberResult
from ._regimes import FAILED
from ._settings import CROSSINGS_STAT, CYCLE_STATS, MAX_STEPS_IN_FLOAT32, STATE_STATS, SweepSettings
from ._tile import run_tile
from ._tile_plan import TilePlan

_MAX_RETRY_RING_NUMBERS = 2**27  # numbers in the ring buffers of a tile that runs again
_TIGHTEST_RTOL = 2e-12
_TYPICAL_ADAPTIVE_STEP = 0.3  # An adaptive solver takes a few steps in a unit of time.

# A stable step that is halved so often follows any decay. A trough that is still steep is that of a
# state which is filled from next to nothing.
_MAX_HALVINGS_FOR_TROUGHS = 4
# Members that run again keep their tiles, unless gathering them would save this factor.
_MAX_TILES_OVER_NEEDED = 2

_MemberMask = Bool[np.ndarray, " members"]


@dataclasses.dataclass(frozen=True, eq=False)
class TileRunner:
    """A function from a list of tiles to their columns. A cluster's workers are sent one of these.

    Besides the statistics, the columns are "status", the number of "halvings" of the step, and the
    flags "rough", "rounded" and "regrown", which `make_dataset` turns into warnings. Checkpoints
    hold all those names.

    Attributes:
        system: the model, before the grid's values are put in.
        history: its history, likewise.
        settings: what the sweep computes.
        plan: what the tiles are compiled for.
        typical_member: the member whose equations are probed near zero, for the flags.
        hardware: where the tiles run.
        spare_halvings: how often the step can be halved before the ring buffer is too small.
    """

    system: System
    history: History
    settings: SweepSettings
    plan: TilePlan
    typical_member: tuple[System, History]
    hardware: Hardware
    spare_halvings: int

    def __call__(self, tiles: list[Tile]) -> ResultColumns:
        # Even where JAX has 32 bits by default, float32 is checked against float64.
        with jax.enable_x64(True):
            result, halvings = self._refined(self._run_with_retries(tiles), tiles)
            flags = self._flag_columns(result.flags)
        statistics = self._statistic_columns(result.values)
        return statistics | {"status": result.status, "halvings": halvings} | flags

    # From results to columns.

    def _statistic_columns(self, values: dict[str, Any]) -> ResultColumns:
        stats = self.settings.stats
        states = self.system.arrangement.state_indices.items()
        # Some members may have run in a higher precision.
        values = values | {
            name: value.astype(self.settings.dtype, copy=False)
            for name, value in values.items()
            if name not in CYCLE_STATS
        }
        columns = {
            f"{state}_{stat}": values[stat][:, index]
            for state, index in states
            for stat in stats
            if stat in STATE_STATS
        }
        if CROSSINGS_STAT in stats:
            columns["t"] = values["t"]
            columns |= {state: values["states"][..., index] for state, index in states}
        if "period" in stats:
            columns["period"] = values["period"].astype(float, copy=False)
        if "regime" in stats:
            columns["regime"] = values["regime"]
        return columns

    def _flag_columns(self, flags: AccuracyFlags) -> dict[str, Any]:
        """Keep those flags of a trough that matter for the equations of its state."""
        rough = flags.rough
        if self.settings.step_check is None:
            rough = rough | self._is_steep(flags)
        elif not self.settings.step_check.is_given:
            rough = np.zeros_like(rough)  # The user has nothing to change.
        if self.settings.points is not None:
            return {"rough": rough}

        rounded = flags.scarce
        if rounded.any():
            rounded = rounded & self._positivity.loses_digits
        regrown = flags.regrown
        if regrown.any():
            regrown = regrown & ~self._positivity.is_proportional
        return {"rough": rough, "rounded": rounded, "regrown": regrown}

    def _is_steep(self, flags: AccuracyFlags) -> _MemberMask:
        steep = flags.steep
        return (steep & self._positivity.stays_positive if steep.any() else steep).any(1)

    @cached_property
    def _positivity(self) -> Positivity:
        """Probed only on demand, since it must be compiled, and few sweeps need it."""
        layout = SpatialLayout(self.settings.points)
        return jax.device_get(positivity_of(*self.typical_member, self.settings.t1, layout))

    # Running, and running again.

    @cached_property
    def _shared_arguments(self) -> PyTree:
        """The arguments of `run_tile` that come before the tile."""
        settings = self.settings
        times = settings.recording_times()
        arrays = (self.system, self.history, settings.method(), times, settings.roughness_limits())
        return (*map_floats(jnp.asarray, arrays), self.plan)

    def _select_statistics(self, result: MemberResult) -> MemberResult:
        """Drop what was not asked for. One compilation serves several choices of statistics."""
        stats = ("t", "states") if CROSSINGS_STAT in self.settings.stats else self.settings.stats
        return result._replace(values={name: result.values[name] for name in stats})

    def _run_with_retries(self, tiles: list[Tile]) -> MemberResult:
        settings = self.settings
        numbers = self.plan.lanes * self.plan.run.variable_count(self.system)
        steps = settings.t1 / (settings.dt or _TYPICAL_ADAPTIVE_STEP)
        # A solver other than the default may be implicit, and its steps are then dear.
        is_long = settings.solver is not None or is_long_run(steps, numbers)
        result = run_tiles(
            run_tile,
            self._shared_arguments,
            tiles,
            hardware=self.hardware,
            long=is_long,
            wanted=self._select_statistics,
        )

        for members, runner in list(self._retries(result)):
            result = _with_members(result, members, runner._run_members(members, tiles))
        return result

    def _run_members(self, members: _MemberMask, tiles: list[Tile]) -> MemberResult:
        """Run the marked members of these tiles, and return a row for each of them."""
        new_tiles, positions = _retile(members, tiles, self.plan.lanes)
        return _rows(self._run_with_retries(new_tiles), positions)

    def _retries(self, result: MemberResult) -> Iterator[tuple[_MemberMask, "TileRunner"]]:
        """Yield each set of members that must run again, with the runner to try next."""
        status = result.retry_status
        flags = result.flags
        run_plan = self.plan.run

        meets_switch = status == NEEDS_SWITCH_LOCATION
        if meets_switch.any():
            yield meets_switch, self._locating_switches(meets_switch)
            status = np.where(meets_switch, Status.OK, status)

        # In float32, any failure may be one of the precision. An adaptive solver's steps may hide
        # the regime in either. The second run then does all else that is needed.
        needs_accuracy = np.zeros(status.size, bool)
        if run_plan.dtype == "float32":
            needs_accuracy |= ((result.status != Status.OK) & ~meets_switch) | flags.needs_float64
        if self.settings.tolerances and self.settings.tolerances[0] > _TIGHTEST_RTOL:
            needs_accuracy |= flags.unresolved & (status == Status.OK)
        if needs_accuracy.any():
            next_plan = dataclasses.replace(run_plan, dtype="float64")
            settings = self.settings.tightened()
            yield needs_accuracy, self._runner_for(needs_accuracy, next_plan, settings)
            status = np.where(needs_accuracy, Status.OK, status)

        missed = flags.missed_crossing & (status == Status.OK) & ~needs_accuracy
        if self.plan.crossing_chunk > 1 and missed.any():
            runner = self._runner_for(missed, run_plan, self.settings)
            plan = dataclasses.replace(runner.plan, crossing_chunk=1)
            yield missed, dataclasses.replace(runner, plan=plan)

        if not status.any():
            return

        # A larger ring buffer, or the extended range.
        grown_ring = ring_numbers(self.system, RING_GROWTH * run_plan.rows, run_plan.layout)
        for code in np.unique(status):
            if code == Status.DELAY_TOO_LONG and grown_ring > _MAX_RETRY_RING_NUMBERS:
                continue
            next_plan = retry_plan(code, run_plan, self.system)
            if next_plan is not None:
                members = status == code
                yield members, self._runner_for(members, next_plan, self.settings)

        stiff = (status == Status.TOO_MANY_STEPS) & result.is_stiff
        if self.settings.solver is None and stiff.any():
            next_plan = dataclasses.replace(run_plan, extended_range=True)
            settings = self.settings._replace(solver=stiff_solver())
            yield stiff, self._runner_for(stiff, next_plan, settings)

    def _runner_for(
        self, members: _MemberMask, run_plan: RunPlan, settings: SweepSettings
    ) -> "TileRunner":
        """Return a runner with this plan, whose tiles are narrow enough for its ring buffers."""
        lanes = lanes_for_rerun(int(members.sum()), self.plan.lanes)
        if run_plan.rows > self.plan.run.rows:
            numbers = ring_numbers(self.system, run_plan.rows, run_plan.layout)
            while lanes > 1 and lanes * numbers > _MAX_RETRY_RING_NUMBERS:
                lanes //= 2
        plan = dataclasses.replace(self.plan, run=run_plan, lanes=lanes)
        return dataclasses.replace(self, settings=settings, plan=plan)

    def _locating_switches(self, members: _MemberMask) -> "TileRunner":
        """Return a runner whose steps end at switches, which may be closer than float32 tells."""
        run_plan = cast(RunPlan, retry_plan(NEEDS_SWITCH_LOCATION, self.plan.run, self.system))
        run_plan = dataclasses.replace(run_plan, dtype="float64")
        if self.plan.zero_lags is not None:
            steps = self.settings.steps
            run_plan = with_room_for_breakpoints(run_plan, self.system, self.history, steps)
        runner = self._runner_for(members, run_plan, self.settings)
        return dataclasses.replace(runner, plan=dataclasses.replace(runner.plan, zero_lags=None))

    # Checking the step.

    def _needs_check(self, flags: AccuracyFlags, halvings: int) -> _MemberMask:
        is_rough = np.asarray(flags.suspect | flags.unresolved)
        if halvings >= _MAX_HALVINGS_FOR_TROUGHS:
            return is_rough
        return is_rough | self._is_steep(flags)

    def _with_half_step(self, members: _MemberMask) -> "TileRunner":
        settings = self.settings._replace(dt=cast(float, self.settings.dt) / 2)
        run_plan = self.plan.run
        if settings.steps > MAX_STEPS_IN_FLOAT32:
            run_plan = dataclasses.replace(run_plan, dtype="float64")
        spare_halvings = self.spare_halvings
        if not spare_halvings:  # Each size of ring buffer is compiled, so it grows for two.
            run_plan = dataclasses.replace(run_plan, rows=4 * run_plan.rows)
            spare_halvings = 2
        runner = self._runner_for(members, run_plan, settings)
        return dataclasses.replace(runner, spare_halvings=spare_halvings - 1)

    def _refined(self, result: MemberResult, tiles: list[Tile]) -> tuple[MemberResult, np.ndarray]:
        """Halve the step of each rough member, until it is smooth or two of its runs agree.

        A first run that proves right is kept. Returns the results, and how often each was halved.
        """
        halvings = np.zeros(result.status.size, np.int8)
        check = self.settings.step_check
        if check is None:
            return result, halvings

        was_rough = result.flags.rough
        pending = self._needs_check(result.flags, 0)
        runner = self
        for count in range(1, MAX_HALVINGS + 1):
            if not pending.any():
                break
            runner = runner._with_half_step(pending)
            fine = runner._run_members(pending, tiles)
            coarse = _rows(result, pending)
            agree = _results_agree(coarse, fine, check.tolerance)

            is_replaced = ~agree | (count > 1)
            replaced = pending.copy()
            replaced[pending] = is_replaced
            result = _with_members(result, replaced, _rows(fine, is_replaced))
            halvings[replaced] = count
            pending[pending] = ~agree & self._needs_check(fine.flags, count)

        # The warning is of the step that was given, and only where it has proved wrong.
        flags = result.flags._replace(rough=was_rough & (halvings > 0) & ~pending)
        return _failed_for_step(result._replace(flags=flags), pending), halvings


def _rows(result: MemberResult, index: np.ndarray) -> MemberResult:
    return jax.tree.map(lambda values: values[index], result)


def _with_members(result: MemberResult, members: _MemberMask, new: MemberResult) -> MemberResult:
    """Return a copy in which the marked members have the `new` results."""

    def replaced(old: np.ndarray, values: np.ndarray) -> np.ndarray:
        merged = old.astype(np.result_type(old, values))
        merged[members] = values
        return merged

    return jax.tree.map(replaced, result, new)


def _results_agree(coarse: MemberResult, fine: MemberResult, tolerance: float) -> _MemberMask:
    """Whether two runs of each member have succeeded, and vouch for each other."""
    agree = (fine.status == Status.OK) & ~coarse.flags.unresolved & ~fine.flags.unresolved
    for name, right in fine.values.items():
        values = coarse.values[name]
        if name == "t":  # It is the time between crossings that shows an error.
            values = np.diff(values)
            right = np.diff(right)
        rtol = 0 if name == "regime" else tolerance
        is_close = np.isclose(values, right, rtol=rtol, atol=0, equal_nan=True)
        agree &= is_close.all(tuple(range(1, is_close.ndim)))
    return agree


def _failed_for_step(result: MemberResult, members: _MemberMask) -> MemberResult:
    """Give up the marked members, whose step is still too coarse."""
    if not members.any():
        return result
    failed = _rows(result, members)
    values = {
        name: np.full_like(value, FAILED if name == "regime" else np.nan)
        for name, value in failed.values.items()
    }
    status = np.full_like(failed.status, Status.STEP_TOO_COARSE)
    return _with_members(result, members, failed._replace(values=values, status=status))


def _retile(members: _MemberMask, tiles: list[Tile], lanes: int) -> tuple[list[Tile], np.ndarray]:
    """Return tiles of this width that hold the marked members, and an index of them in those.

    At the same width, whole tiles are kept if they are few, so that no other program is needed.
    """
    old_lanes = members.size // len(tiles)
    is_kept = members.reshape(-1, old_lanes).max(1)
    needed = math.ceil(members.sum() / lanes)
    if lanes == old_lanes and is_kept.sum() <= _MAX_TILES_OVER_NEEDED * needed:
        return list(itertools.compress(tiles, is_kept)), members[is_kept.repeat(old_lanes)]

    by_tile = [tile_values(tile) for tile in tiles]
    by_member = {
        name: np.concatenate([np.broadcast_to(values[name], old_lanes) for values in by_tile])
        for name in by_tile[0]
    }
    new_tiles: list[Tile] = [
        {name: values[row] for name, values in by_member.items()}
        for row in split_into_tiles(np.flatnonzero(members), lanes)
    ]
    return new_tiles, np.arange(members.sum())
