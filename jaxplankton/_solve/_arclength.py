"""Pseudo-arclength continuation, which follows a curve of solutions of F(u) = 0.

From a node u0 with unit tangent t, a step of size h predicts u0 + h t. The corrector then solves

    F(u) = 0,    <t, u - (u0 + h t)> = 0

by Newton's method, where the inner product is Euclidean in `u / scale`. The Jacobian of this
bordered system stays regular at a simple fold, so the method passes the folds at which
continuation in a parameter stops.

The loop runs on the host, since the number of nodes and even the number of unknowns change along
the way. An `ImplicitCurve` supplies the corrector, the bounds, the test functions and the
*margins*: functions that must stay positive along the curve, as inequality constraints do.

Source: Keller (1977), as given in the documentation of the Rust library multisolver; and the
BifurcationKit.jl manual, "Predictors - Correctors". The rules for the step size, the bounds and
the margins are this library's own.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ._hermite import interpolate_hermite
from ._implicit_curve import (
    ROUNDING,
    ContinuationPath,
    ContinuationPoint,
    ContinuationVector,
    ImplicitCurve,
)
from ._locating import chord_tangent_factors, find_point_on_step, locate_sign_change

# A correction beyond this fraction of the step has probably jumped to another curve.
_MAX_CORRECTION = 0.5
# The step size grows by this factor after a step that turned little and converged quickly.
_STEP_GROWTH = 1.6
_QUICK_NEWTON_STEPS = 5
# An uneven bend below this angle, in radians, is put down to a point of inflection.
_SLIGHT_BEND = 2e-3
# A curve can close only where its tangent is within this angle of that at `home`, in radians.
_MAX_CLOSING_ANGLE = 1
# The fractions of a step at which the interpolants of the margins are examined.
_SAMPLED_FRACTIONS = np.linspace(0, 1, 17)


class _ArclengthStep(NamedTuple):
    """The outcome of one predictor-corrector step.

    Attributes:
        node: The new solution. It is None if the step failed, and the origin itself if that is on
            a bound already.
        bounded_unknown: The index of the unknown on whose bound the step ended, if any.
    """

    node: ContinuationPoint | None
    bounded_unknown: int | None = None


def follow_curve(
    curve: ImplicitCurve,
    start: ContinuationPoint,
    *,
    max_step: float,
    min_step: float = 1e-9,
    max_angle: float = 0.25,
    min_even_step: float = np.inf,
    max_nodes: int = 5000,
    home: ContinuationPoint | None = None,
) -> ContinuationPath:
    """Follow a curve from `start` in the direction of its tangent, until it ends or closes.

    A step is rejected and its size halved if the corrector fails or moves far, if the tangent
    turns too much, or if a margin seems to cross zero twice within it.

    Args:
        curve: The defining system, with its corrector.
        start: A solution with its tangent.
        max_step: The largest step size, as a length in `u / scale`. The first is a quarter of it.
        min_step: The step size below which the path ends as "stalled".
        max_angle: The most that the tangent may turn in one step, in radians.
        min_even_step: A longer step than this must bend evenly, as an arc does. That keeps the
            corrector from changing over to a curve that crosses at a small angle.
        max_nodes: The number of nodes after which no further step is taken.
        home: The node at which the curve counts as closed. By default it is `start`.
    """
    nodes = [start]
    events = []
    origin = start
    home = home or start
    step_size = max_step / 4
    tests_at_origin = curve.test_functions(origin)

    while len(nodes) < max_nodes:
        # Take a step, and halve it until it is acceptable.
        node, bounded_unknown = _predict_and_correct(curve, origin, step_size)
        if node is origin:
            return ContinuationPath(nodes, events, "bound", limiting_index=bounded_unknown)
        angle = np.inf if node is None else _angle_between_tangents(origin, node)
        must_be_even = step_size > min_even_step
        if (
            node is None
            or not angle <= max_angle
            or _margin_crosses_twice(origin, node)
            or (must_be_even and _bends_unevenly(origin, node))
        ):
            step_size /= 2
            if step_size < min_step:
                return ContinuationPath(nodes, events, "stalled")
            continue

        # Cut it short where a margin vanishes, or where the curve closes.
        node, vanished_margin = _truncate_at_first_margin(curve, origin, node)
        if node is origin:
            return ContinuationPath(nodes, events, "margin", limiting_index=vanished_margin)
        has_left_home = len(nodes) > 1 or home is not start
        closing_node = _closing_node(curve, origin, node, home) if has_left_home else None
        node = closing_node or node

        # Record it, after the events within it.
        tests_at_node = curve.test_functions(node)
        new_events = _locate_events(curve, origin, node, tests_at_origin, tests_at_node)
        events += new_events
        nodes += [at for _, at in new_events if at is not origin and at is not node]
        nodes.append(node)

        if closing_node:
            return ContinuationPath(nodes, events, "closed")
        if vanished_margin is not None:
            return ContinuationPath(nodes, events, "margin", limiting_index=vanished_margin)
        if bounded_unknown is not None:
            return ContinuationPath(nodes, events, "bound", limiting_index=bounded_unknown)
        if reason := curve.termination_reason(node):
            return ContinuationPath(nodes, events, reason)

        # Prepare the next step.
        if angle < max_angle / 2 and node.newton_steps <= _QUICK_NEWTON_STEPS:
            step_size = min(_STEP_GROWTH * step_size, max_step)
        origin = curve.prepare_next_step(node)
        tests_at_origin = tests_at_node if origin is node else curve.test_functions(origin)

    return ContinuationPath(nodes, events, "max_nodes")


def _predict_and_correct(
    curve: ImplicitCurve, origin: ContinuationPoint, step_size: float
) -> _ArclengthStep:
    """Take one step along the tangent, or a shorter one that ends exactly on a bound."""
    lower, upper = curve.bounds(origin)
    move = origin.tangent * (step_size / origin.scaled_norm(origin.tangent))
    fraction, index = _fraction_to_first_bound(origin, move, lower, upper)

    if fraction > 1:
        node = curve.correct(origin.u + move, move / origin.scale**2, origin)
        max_correction = _MAX_CORRECTION * step_size
        if node is None or origin.scaled_norm(node.u - origin.u - move) > max_correction:
            return _ArclengthStep(None)
        # The corrector may have crossed a bound that the predictor did not.
        move = node.u - origin.u
        fraction, index = _fraction_to_first_bound(origin, move, lower, upper)
        if fraction > 1:
            return _ArclengthStep(node)

    if fraction * step_size < ROUNDING:
        return _ArclengthStep(origin, index)

    # The corrector's hyperplane is now the bound itself, which fixes that unknown.
    guess = origin.u + fraction * move
    guess[index] = upper[index] if move[index] > 0 else lower[index]
    normal = np.zeros(move.size)
    normal[index] = np.sign(move[index])
    node = curve.correct(guess, normal, origin)
    max_correction = _MAX_CORRECTION * fraction * step_size + ROUNDING
    if node is None or origin.scaled_norm(node.u - guess) > max_correction:
        return _ArclengthStep(None)
    exactly_on_bound = np.where(normal == 0, node.u, guess)
    return _ArclengthStep(dataclasses.replace(node, u=exactly_on_bound), index)


def _fraction_to_first_bound(
    origin: ContinuationPoint,
    move: ContinuationVector,
    lower: ContinuationVector,
    upper: ContinuationVector,
) -> tuple[float, int]:
    """The multiple of `move` that reaches a bound first, and the index of that bound's unknown."""
    distances = np.where(move > 0, upper, lower) - origin.u
    changes = np.abs(move) > ROUNDING * origin.scale
    fractions = np.where(changes, distances / np.where(changes, move, 1), np.inf)
    index = int(fractions.argmin())
    return max(fractions[index], 0.0), index


def _angle_between_tangents(a: ContinuationPoint, b: ContinuationPoint) -> float:
    first = a.tangent / a.scale
    second = b.tangent / a.scale
    cosine = first @ second / ((first @ first) * (second @ second)) ** 0.5
    return float(np.arccos(min(max(cosine, -1.0), 1.0)))


def _bends_unevenly(a: ContinuationPoint, b: ContinuationPoint) -> bool:
    """Whether the chord is far from the mean of the tangents, compared with their difference."""
    vectors = np.array([a.tangent, b.tangent, b.u - a.u]) / a.scale
    first, second, chord = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    deviation = np.linalg.norm(chord - (first + second) / 2)
    return bool(deviation > 0.25 * np.linalg.norm(second - first) + _SLIGHT_BEND)


def _margin_crosses_twice(a: ContinuationPoint, b: ContinuationPoint) -> bool:
    """Whether a margin seems to have two zeros in the step, which its signs at the ends hide.

    Either its Hermite interpolant dips below zero and recovers, or it starts at zero, rises, and
    ends below zero.
    """
    if a.margin_slopes is None or b.margin_slopes is None or not a.margins.size:
        return False
    factor_a, factor_b = chord_tangent_factors(a, b)
    slopes_a = factor_a * a.margin_slopes
    slopes_b = factor_b * b.margin_slopes
    sampled = interpolate_hermite(
        (a.margins, b.margins), (slopes_a, slopes_b), _SAMPLED_FRACTIONS[:, None]
    )

    dips = (sampled.min(axis=0) < -ROUNDING) & (b.margins >= -ROUNDING)
    rises_and_falls = (a.margins <= ROUNDING) & (slopes_a > ROUNDING) & (b.margins < -ROUNDING)
    return bool((dips | rises_and_falls).any())


def _truncate_at_first_margin(
    curve: ImplicitCurve, a: ContinuationPoint, b: ContinuationPoint
) -> tuple[ContinuationPoint, int | None]:
    """The node at which a margin first vanishes and that margin's index, or else `b` and None.

    Each margin that is negative at the end of the step moves the end back to its own zero.
    """
    end = b
    first = None
    for index in range(b.margins.size):
        if end.margins[index] < -ROUNDING:
            starts_positive = a.margins[index] > 0
            if starts_positive:
                end = locate_sign_change(curve, a, end, lambda node, i=index: node.margins[i])
            else:
                end = a
            first = index
    return end, first


def _closing_node(
    curve: ImplicitCurve, a: ContinuationPoint, b: ContinuationPoint, home: ContinuationPoint
) -> ContinuationPoint | None:
    """The node at `home`, if the step from `a` to `b` passes there in the direction of `home`."""
    if home.u.shape == b.u.shape and _angle_between_tangents(a, home) < _MAX_CLOSING_ANGLE:
        return find_point_on_step(curve, a, b, home.u)
    return None


def _locate_events(
    curve: ImplicitCurve,
    a: ContinuationPoint,
    b: ContinuationPoint,
    tests_at_a: Mapping[str, float],
    tests_at_b: Mapping[str, float],
) -> list[tuple[str, ContinuationPoint]]:
    """The zeros of the test functions after `a` and no later than `b`, in the order of travel.

    A test function that is missing or NaN at either end has none.
    """
    events = []
    for name, after in tests_at_b.items():
        before = tests_at_a.get(name, np.nan)
        if after * before < 0 or (after == 0 and abs(before) > 0):
            zero = locate_sign_change(
                curve, a, b, lambda node, name=name: curve.test_functions(node).get(name, np.nan)
            )
            events.append((name, zero))
    return sorted(events, key=lambda event: a.scaled_norm(event[1].u - a.u))
