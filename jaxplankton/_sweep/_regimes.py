"""Naming what a run has settled to, from its ranges and its crossings of a section."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._run import Crossings
from ._settings import Settings
from ._tile import CycleEvidence

LONGEST_CYCLE = 16
PASSES_KEPT = 3 * LONGEST_CYCLE
REGIMES = ("failed", "extinct", "steady", "irregular", "not settled")
FAILED, EXTINCT, STEADY, IRREGULAR, NOT_SETTLED = range(len(REGIMES))
REGIME_NAMES = np.array([*REGIMES, *(f"period-{n}" for n in range(1, LONGEST_CYCLE + 1))])

_GONE = 1e-6  # of the most that a state has held
_STILL = 1e-4  # of a state's size, over the last quarter
_RETURN = 1e-3  # of a state's range, between two passes that count as the same
_PASSES_FOR_IRREGULAR = 12

_Flags = Bool[np.ndarray, " members"]
_Features = Float[np.ndarray, "features passes members"]  # NumPy is slow along a short last axis


class Verdict(NamedTuple):
    regime: Int[np.ndarray, " members"]  # an index into REGIME_NAMES
    period: Float[np.ndarray, " members"]


def _largest(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Of absolute values, leaving out NaN; zero where all are."""
    return np.fmax.reduce(np.abs(values), axis, initial=0)


def _features(
    crossings: Crossings, ranges: Float[np.ndarray, "members states"], forcing: np.ndarray | None
) -> _Features:
    """What must come back for a pass to repeat, each on its own scale."""
    rows = np.concatenate([np.asarray(crossings.slopes).T[None], np.asarray(crossings.ys).T])
    rows = np.ascontiguousarray(rows)
    rows = rows / np.vstack([_largest(rows[0], 0), ranges.T])[:, None]
    if forcing is None:
        return rows
    angles = 2 * np.pi * np.asarray(crossings.ts).T / forcing
    return np.concatenate([rows, [np.cos(angles) / 2, np.sin(angles) / 2]])


def _repeats(
    features: _Features, loops: int, nearest: np.ndarray, forced: bool
) -> tuple[_Flags, np.ndarray, _Flags]:
    """Whether every `loops`-th pass is the same, how near it comes, and whether it is on its way.

    `nearest` is the closest return after fewer loops.
    """
    changes = features[:, loops:] - features[:, :-loops]
    sizes, passes = _largest(changes, 0), changes.shape[1]
    count = np.isfinite(changes[0]).sum(0)
    recent = np.arange(passes)[::-1, None] < np.maximum(count // 2, 1)
    # Changes are summed for each phase of the cycle, so that a slow creep adds up.
    padded = np.zeros((len(changes), passes + -passes % loops, count.size), changes.dtype)
    np.copyto(padded[:, -passes:], changes, where=~np.isnan(changes))
    by_phase = padded.reshape(len(padded), -1, loops, count.size)
    drift, path = _largest(by_phase.sum(1), (0, 1)), _largest(np.abs(by_phase).sum(1), (0, 1))
    late, early = _largest(sizes * recent, 0), _largest(sizes * ~recent, 0)
    shrinking = late < 0.5 * early
    late_drift = (sizes * recent).sum(0) / loops
    still = np.where(shrinking, np.minimum(drift, late_drift), np.maximum(drift, late))
    # A cycle approached from alternate sides must not pass for a longer one.
    same = (count >= loops) & (np.maximum(still, late) <= np.minimum(_RETURN, 0.02 * nearest))
    creeping = (drift > 0.8 * path) & (count >= 3 * loops)
    if forced and loops > 1:
        # Near a resonance the passes creep round a torus, which keeps its size.
        strides = _largest(np.diff(features, axis=1), 0)
        latest = np.arange(len(strides))[::-1, None] < (count + loops) // 2
        change = _largest(strides * latest, 0) - _largest(strides * ~latest, 0)
        creeping &= np.abs(change) > 0.25 * drift
    return same, np.where(count >= loops, late, np.inf), shrinking | creeping


def _cycles(
    crossings: Crossings, ranges: np.ndarray, forcing: np.ndarray | None, t1: float
) -> Verdict:
    """Under a `forcing` of known period, a cycle is named by how many of those it takes."""
    # The first rows are empty in all members unless the window holds many cycles.
    filled = max(np.isfinite(crossings.ts).sum(1).max(initial=0), 2)
    crossings = jax.tree.map(lambda x: x[:, -filled:], crossings)
    times, features = np.asarray(crossings.ts), _features(crossings, ranges, forcing)
    regime, period = np.full(len(times), NOT_SETTLED), np.full(len(times), np.nan)
    nearest, converging = np.full(len(times), np.inf), np.zeros(len(times), bool)
    # An oscillation that has stopped reaching the section is dying away.
    undecided = t1 - times[:, -1] <= 2 * _largest(np.diff(times), 1)
    count = np.isfinite(times).sum(1)
    for loops in range(1, LONGEST_CYCLE + 1):
        (rows,) = np.nonzero(undecided & (count >= 2 * loops))
        if not rows.size:
            break
        own = features.take(rows, -1)
        same, miss, approaching = _repeats(own, loops, nearest[rows], forcing is not None)
        found = rows[same]
        period[found] = times[found, -1] - times[found, -1 - loops]
        laps = loops
        if forcing is not None:
            laps = np.maximum(np.round(period[found] / forcing[found]), 1).astype(int)
            period[found] = laps * forcing[found]
        regime[found] = np.where(laps <= LONGEST_CYCLE, len(REGIMES) + laps - 1, IRREGULAR)
        undecided[found] = False
        # Few returns may look orderly by chance.
        closer = (miss < 0.5 * nearest[rows]) & (count[rows] >= 4 * loops)
        converging[rows[closer]] = approaching[closer]
        nearest[rows] = np.minimum(nearest[rows], miss)
    regime[undecided & ~converging & (count >= _PASSES_FOR_IRREGULAR)] = IRREGULAR
    return Verdict(regime, period)


def classify(
    evidence: CycleEvidence, ok: _Flags, signed: np.ndarray, settings: Settings
) -> Verdict:
    """`signed` marks the states that may be negative, and so cannot die out."""
    members, states, stretches = evidence.low.shape[:3]
    low, high = (x.reshape(members, states, stretches, -1) for x in (evidence.low, evidence.high))
    with np.errstate(invalid="ignore", divide="ignore"):
        size = np.where(high >= low, np.maximum(np.abs(low), np.abs(high)), 0).max(-1)
        most = np.maximum(size.max(-1), _largest(evidence.initial.reshape(members, states, -1), 2))
        # Below its absolute tolerance, an adaptive solver's output is noise.
        rtol, atol = settings.tolerances or (0.0, None)
        noise = 100 * atol if atol else 1e-6 * rtol * most
        vanished = size[..., -1] <= np.minimum(_GONE * most, np.maximum(size[..., -2], noise))
        extinct = vanished & ~signed & (low[:, :, 1:].min((2, 3)) >= -noise)
        still = (high - low)[:, :, -1].max(-1) <= _STILL * size[..., -1]

        regime, period = np.full(members, STEADY), np.full(members, np.nan)
        moving = ~(still | vanished).all(1)
        spans = high[moving, :, 1:, 0].max(-1) - low[moving, :, 1:, 0].min(-1)
        spans = np.where((still | vanished)[moving], np.inf, spans)
        known = evidence.crossings, evidence.forcing_period
        crossings, forcing = jax.tree.map(lambda x: x[moving], known)
        regime[moving], period[moving] = _cycles(crossings, spans, forcing, settings.t1)
    regime[moving & evidence.missed] = NOT_SETTLED
    # A state that comes back in every cycle is in a trough, not extinct.
    stays_gone = (size[..., 1:].max(-1) <= _GONE * most) | ~moving[:, None]
    if evidence.forcing_period is not None:  # which keeps the other states moving
        stays_gone |= (period <= (settings.t1 - settings.transient) / 4)[:, None]
    regime[(extinct & stays_gone).any(1)] = EXTINCT
    regime[~ok] = FAILED
    period[regime < len(REGIMES)] = np.nan
    return Verdict(regime.astype(np.int8), period)
