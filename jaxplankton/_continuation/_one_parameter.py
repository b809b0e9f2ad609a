"""The bifurcation diagram of all equilibria over one parameter: where its branches start.

A search at a few values of the parameter gives seeds, from which `_diagram_builder` follows the
branches and all that cross them. An isolated branch, or isola, may lie between those values. So a
second search sets the parameter free, and any equilibrium that it finds off the known branches is a
seed too.

A community may have too many branches to follow. Its diagram then holds those that matter in the
long run: each stable one that the searches and the branch points lead to, and as many others that
nothing invades as there is room for.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._backend import on_host
from .._core import JaxplanktonError, warn
from .._stability import (
    AbstractEquilibriumSearch,
    CommunitySearch,
    EquilibriumFilter,
    FoundEquilibrium,
    ParameterStarts,
    StateLike,
    choose_search,
    equilibrium,
    warn_if_incomplete,
)
from .._system import System
from ._bounded_family import BoundedFamily
from ._diagram import Branch, Diagram
from ._diagram_builder import EquilibriumDiagramBuilder
from ._parameter_ranges import nondegenerate_range
from ._root_tracking import warn_of_failures

_MAX_BRANCHES = 500
# However large the model, a diagram with no more branches than this has them all.
_FEW_BRANCHES = 48
_ROUNDS_PER_VALUE = 3


class _DiagramRequest(NamedTuple):
    """The checked arguments of `bifurcations`, with the `values` at which to search."""

    family: BoundedFamily
    values: list[float]
    searches: int
    max_step: float
    max_modes: int


# A value of the parameter, and an equilibrium there.
_Seed = tuple[float, FoundEquilibrium]


def parameter_search_values(lo: float, hi: float, model_value: float, count: int) -> list[float]:
    """The values of a parameter at which to search for seeds.

    First come `count` across the range, from the middle outwards. A range of over two decades gets
    three more near its lower end, and the model's own value comes last. All are moved off round
    numbers, at which a model may be degenerate.
    """
    fractions = np.clip(np.linspace(0, 1, count) ** 1.04, 1.3e-4, 1 - 1.3e-4)
    values = list(lo + (hi - lo) * fractions[np.argsort(np.abs(fractions - 0.5))])
    if 0 < 100 * lo < hi:
        values += list(np.geomspace(max(lo, 1e-6 * hi), hi / count, 4)[:-1] * 1.013)
    near_model_value = model_value * 1.00013
    if lo < near_model_value < hi:
        values.append(near_model_value)
    return values


def _affordable_branches(size: int) -> int:
    """How many branches of a model with `size` states are followed before a choice is made."""
    return int(np.clip(_MAX_BRANCHES * (16 / size) ** 3, _FEW_BRANCHES, _MAX_BRANCHES))


def _draw_parameter_starts(family: BoundedFamily, origin: float, count: int) -> ParameterStarts:
    """Draw starting values of the parameter, as changes from `origin`.

    A third are spread evenly over the range. What happens may be confined to a tiny part of it, so
    the others lie at any distance from zero or the model's value, or within a narrow feature.
    """
    random = np.random.default_rng(0)
    lo = family.lower[0]
    hi = family.upper[0]
    even = lo + (hi - lo) * (np.arange(count) * (5**0.5 - 1) / 2 % 1)
    even_reach = (hi - lo) * 10 ** random.uniform(-3, -0.5, count)

    centres = random.choice(np.clip([0, family.system.float_value(family.names[0])], lo, hi), count)
    widths = (hi - lo) * 10 ** random.uniform(-6, 0, count)
    (features,) = family.features
    if len(features):
        in_feature = random.random(count) < 0.5
        centres[in_feature], widths[in_feature] = random.choice(features, in_feature.sum()).T
    offsets = widths * random.uniform(-1, 1, count)
    near = centres + np.where((lo < centres + offsets) & (centres + offsets < hi), 1, -1) * offsets
    near_reach = widths * 10 ** random.uniform(-1.5, 0, count)

    is_even = (random.random(count) < 1 / 3) | (near <= lo) | (near >= hi)
    return ParameterStarts(
        first=np.where(is_even, even, near) - origin,
        reach=np.where(is_even, even_reach, near_reach),
        least=np.full(count, lo - origin),
        most=np.full(count, hi - origin),
    )


def _set_scales(family: BoundedFamily, states: np.ndarray) -> None:
    """Take the usual size of each state from the rows of `states`."""
    largest = np.abs(states).max(axis=0, initial=0)
    family.set_typical_state(np.where(largest > 0, largest, 1))


def _follow_searches(
    request: _DiagramRequest,
    builder: EquilibriumDiagramBuilder,
    search: AbstractEquilibriumSearch,
    seeds: list[_Seed],
) -> None:
    """Follow the branches through the `seeds`, and then any more that the parameter search finds.

    `search` is that at the first value.
    """
    family = request.family
    origin = request.values[0]
    states = np.reshape([seed.y for _, seed in seeds], (-1, family.size))
    _set_scales(family, states)
    starts = search.draw_further_starts(states, request.searches)
    parameter = _draw_parameter_starts(family, origin, len(starts.y))
    sample = search.sample_branches(starts, family.directions[0], parameter)
    for state in np.flatnonzero(~states.any(axis=0) & sample.y.any(axis=0)):
        sizes = np.abs(sample.y[:, state])
        family.typical_state[state] = np.median(sizes[sizes > 0])

    for value, seed in seeds:
        builder.add_seed(np.append(seed.y, value), seed.piece)
    builder.run()
    builder.follow_unknown(np.column_stack([sample.y, origin + sample.change]), sample.piece)


def _searched_diagram(
    request: _DiagramRequest, only: EquilibriumFilter
) -> tuple[EquilibriumDiagramBuilder, str] | None:
    """Follow every branch that passes `only`. Without that, give up if there are too many.

    Returns:
        The builder, and what the diagram may lack; or None.
    """
    family = request.family
    limit = _MAX_BRANCHES if only else _affordable_branches(family.size)
    enough = np.inf if only else limit
    searches = []
    seeds: list[_Seed] = []
    for value in request.values:
        searches.append(choose_search(family.faces, family.vector(np.array([value])), only))
        found = searches[-1].run(enough)
        if len(found) > enough:
            return None
        seeds += [(value, member) for member in found]

    builder = EquilibriumDiagramBuilder(family, request.max_step, request.max_modes, only, limit)
    _follow_searches(request, builder, searches[0], seeds)
    if builder.has_overflowed and only:
        raise JaxplanktonError(
            f"Over {limit} branches are {only}. Narrow the range or bounds, or follow one of them "
            "with guess=."
        )
    if builder.has_overflowed:
        return None
    partial_searches = [search for search in searches if not search.tries_every_face]
    if not partial_searches:
        return builder, ""
    warn_if_incomplete(partial_searches[0], family.system.name, only)
    return builder, "any branch that the search did not reach"


def _stable_diagram(request: _DiagramRequest) -> tuple[EquilibriumDiagramBuilder, str]:
    """Follow the stable branches of a community, and then others that nothing invades.

    Returns:
        The builder, and what the diagram lacks.
    """
    family = request.family
    searches = [
        CommunitySearch(family.faces, vector, saturated=True, lists_faces=False)
        for vector in family.vector(np.array(request.values)[:, None])
    ]
    seeds: list[_Seed] = []
    for value, search in zip(request.values, searches, strict=True):
        # What one search misses, the others and the branch points have a chance to find.
        search.max_rounds = _ROUNDS_PER_VALUE
        seeds += [(value, member) for member in search.run()]

    # Such a branch costs about a third as much, since most of its points are passed over.
    limit = min(3 * _affordable_branches(family.size), _MAX_BRANCHES)
    builder = EquilibriumDiagramBuilder(
        family, request.max_step, request.max_modes, "stable", limit
    )
    builder.scanner.skips_invadable_steps = True
    builder.room_for_unstable = _affordable_branches(family.size) // 2
    _follow_searches(request, builder, searches[0], seeds)

    omitted = "the branches and points that a species can invade or that no search reached"
    if builder.has_overflowed:
        omitted += f", and all but {limit} of the stable branches"
    elif builder.has_seeds_in_reserve:
        omitted += ", and some other unstable branches"
    warn(
        f"{family.system.name} has too many branches to follow each one. The diagram has the "
        f"stable ones that could be reached, and leaves out {omitted}. Pass "
        'only="stable" or only="uninvadable" to ask for those alone.'
    )
    return builder, omitted


def _guessed_diagram(request: _DiagramRequest, guess: StateLike) -> EquilibriumDiagramBuilder:
    """Follow the one branch through the equilibrium nearest `guess`."""
    family = request.family
    value = np.clip(family.system.float_value(family.names[0]), family.lower[0], family.upper[0])
    nearest = equilibrium(family.at([float(value)]).model, guess)
    y = np.asarray(nearest.y)
    _set_scales(family, y[None])
    builder = EquilibriumDiagramBuilder(family, request.max_step, request.max_modes, None, 1)
    builder.add_seed(np.append(y, value), np.asarray(nearest._piece))
    builder.run()
    if not builder.branches:
        raise JaxplanktonError("No branch could be started from the guess, where it is singular.")
    return builder


def _restore_range_ends(
    branch: Branch, inset_range: tuple[float, float], bounds: tuple[float, float]
) -> Branch:
    """Report an end that `nondegenerate_range` kept just inside the range as the range's own."""
    values = branch.values
    for inset, end in zip(inset_range, bounds, strict=True):
        values = np.where(values == inset, end, values)
    return dataclasses.replace(branch, values=values)


@on_host()
def diagram_of_equilibria(
    system: System,
    parameter: str,
    bounds: tuple[float, float],
    searches: int,
    max_step: float,
    max_modes: int,
    only: EquilibriumFilter = None,
    guess: StateLike | None = None,
) -> Diagram:
    """Compute the diagram, without derivatives, from the checked arguments of `bifurcations`."""
    lo, hi = nondegenerate_range(system, parameter, *bounds)
    values = parameter_search_values(lo, hi, system.float_value(parameter), searches)
    family = BoundedFamily(system, {parameter: (lo, hi)}, np.array(values)[:, None])
    family.parameter_floors = np.array([(hi - lo) * (1e-6 if lo > 0 else 1e-3)])
    request = _DiagramRequest(family, values, searches, max_step, max_modes)

    if guess is None:
        builder, omitted = _searched_diagram(request, only) or _stable_diagram(request)
    else:
        builder = _guessed_diagram(request, guess)
        omitted = ""
    builder.record_invasions_at_ends()

    warn_of_failures(builder.scanner.trackers)
    builder.warn_of_singular_branches()
    for branch in builder.branches:
        if {"stalled", "max_nodes"} & set(branch.ends):
            warn(f"{branch!r} could not be followed to its end. Is the model smooth there?")

    branches = sorted(builder.branches, key=lambda branch: (len(branch.absent), branch.values[0]))
    return Diagram(
        parameter=parameter,
        branches=tuple(_restore_range_ends(branch, (lo, hi), bounds) for branch in branches),
        points=tuple(sorted(builder.scanner.points, key=lambda point: point.value)),
        units=system.units,
        omitted=omitted,
    )
