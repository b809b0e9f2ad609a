"""The public `equilibria`, which chooses a search to suit the model and filters its results."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Literal, Self

import jax
import numpy as np

from .._backend import on_suitable_device
from .._core import (
    JaxplanktonError,
    Result,
    TableContents,
    format_listing,
    format_names,
    index_of,
    is_traced,
    warn,
)
from .._system import Model, PackedSystem, get_packing, lower_autonomous, pack, require_concrete
from ._characteristic import Linearisation
from ._community_search import CommunitySearch
from ._equilibrium import Equilibrium, equilibrium
from ._invariant_faces import InvariantFaces
from ._multistart import AbstractEquilibriumSearch, ExhaustiveSearch, FoundEquilibrium
from ._root_bounds import scales_and_cutoff
from ._spectrum import count_unstable, linearise_quickly
from ._steady_equations import delays_are_possible, variable_delay_outputs

# The values of the argument `only`.
EquilibriumFilter = Literal["stable", "uninvadable"] | None

# More singular equilibria than this are taken to be samples of a continuum.
_MAX_DEGENERATE = 8


class Equilibria(Result, tuple[Equilibrium, ...]):
    """The result of `equilibria`: a tuple of `Equilibrium`.

    Those with the fewest states present come first, and then they are in order of `y`. So where
    all species can coexist, the last has them all. The DataFrame has a row for each.

    Attributes:
        complete: False if there were too many sets of species to try each one.

    Example:
        ```python
        import jaxplankton as jpk

        found = jpk.equilibria(jpk.models.RosenzweigMacArthur())
        print(len(found), found.complete, found[-1].y)
        ```
    """

    complete: bool

    def __new__(cls, members: Iterable[Equilibrium] = (), complete: bool = True) -> Self:
        result = super().__new__(cls, members)
        result.complete = complete
        return result

    def _table(self) -> TableContents:
        return [member._row() for member in self]

    def _text(self) -> str:
        title = f"{len(self)} {'equilibrium' if len(self) == 1 else 'equilibria'}"
        if not self.complete:
            title += ", and there may be more"
        return format_listing(title, self)


def check_filter(only: EquilibriumFilter) -> None:
    """Raise unless `only` is a valid choice."""
    if only is not None:
        index_of(only, ("stable", "uninvadable"), "choice for only")


def choose_search(
    faces: InvariantFaces, vector: PackedSystem, only: EquilibriumFilter
) -> AbstractEquilibriumSearch:
    """The exhaustive search where the model is small enough, and otherwise that for communities."""
    exhaustive = ExhaustiveSearch.if_feasible(faces, vector)
    return exhaustive or CommunitySearch(faces, vector, saturated=bool(only))


def passes_filter(
    only: EquilibriumFilter, faces: InvariantFaces, vector: PackedSystem, member: FoundEquilibrium
) -> bool:
    """Whether an equilibrium of the packed model `vector` is as `only` asks.

    A singular one is not, since it has no roots to show it.
    """
    absent = faces.invariant_subset(member.y == 0)
    if only is None or (only == "uninvadable" and not absent.any()):
        return True
    if faces.has_lone_invader(vector, member.y):
        return False
    if faces.is_singular(vector, member.y):
        warn_if_undecided(faces, vector[None], member.y[None])
        return False
    linear = linearise_quickly(faces.packing.unpack(vector), member.y, member.piece)
    linear = jax.tree.map(np.asarray, linear)
    if only == "uninvadable":
        linear = invasion_linearisation(linear, absent)
    return count_unstable(linear) == 0


def warn_if_undecided(faces: InvariantFaces, vectors: np.ndarray, states: np.ndarray) -> None:
    """Warn that a singular equilibrium may be stable, unless it plainly is not.

    Its `states` are given for the packed models in the rows of `vectors`.
    """
    if all(map(faces.has_lone_invader, vectors, states)):
        return
    system = faces.packing.unpack(vectors[0])
    absent = format_names(tuple(itertools.compress(system.states, np.abs(states).max(axis=0) == 0)))
    warn(
        f"The equations of {system.name} have no derivative without {absent}, as where a ratio is "
        "0/0. That equilibrium is not counted as stable, though it may be. Simulate from near it."
    )


def invasion_linearisation(linear: Linearisation, absent: np.ndarray) -> Linearisation:
    """A linearisation whose only unstable roots are those by which absent species grow.

    The residents' block is replaced by fast decay. Leaving it out would change the size, and so
    compile everything again.
    """
    scales, _ = scales_and_cutoff(linear)
    among_absent = np.outer(absent, absent)
    decay = np.diag(~absent) * -scales.fast
    return linear._replace(
        structure=dataclasses.replace(linear.structure, balance=None, spatial=False),
        instantaneous=np.where(among_absent, linear.instantaneous, decay),
        delayed=np.where(among_absent, linear.delayed, 0),
    )


def warn_if_incomplete(
    search: AbstractEquilibriumSearch, name: str, only: EquilibriumFilter
) -> None:
    """Warn if all equilibria of the model `name` were asked for, and some faces go untried."""
    if not (search.tries_every_face or only):
        warn(
            f"{name} has too many sets of species to try each one, so only the communities that "
            'could be grown by invasion were found. Pass only="stable" or only="uninvadable" to '
            "seek those alone."
        )


@on_suitable_device
def equilibria(model: Model, *, only: EquilibriumFilter = None) -> Equilibria:
    """Find every equilibrium within the state bounds, those with absent species included.

    It needs no guess and works in any units. It runs Newton's method from many starts for each set
    of species that competitive exclusion allows, and such a search cannot prove that none is
    missed; see docs/bifurcations.md. It works under `grad`, but not under `jit` or `vmap`, where
    `equilibrium` does.

    Args:
        model: a model whose equations do not depend on time.
        only: `"uninvadable"` keeps the equilibria at which no absent species can grow, and
            `"stable"` the stable ones. In a large community these are sought directly, which is
            far quicker. None keeps all.

    Returns:
        A tuple of `Equilibrium`, those with the fewest states present first.

    Raises:
        JaxplanktonError: if the equilibria are not isolated, as when the equations conserve a total
            that the model does not declare.

    Example:
        ```python
        import jaxplankton as jpk

        for steady_state in jpk.equilibria(jpk.models.DelayedLKE()):
            print(steady_state.y, steady_state.limitation)
        ```
    """
    check_filter(only)
    system = lower_autonomous(model, "equilibria")
    packing = get_packing(system)
    untraced = require_concrete(system, "equilibria", "equilibrium")
    vector = pack(untraced)
    faces = InvariantFaces(packing, [vector])

    search = choose_search(faces, vector, only)
    found = search.run()
    degenerate = sum(faces.is_degenerate(vector, member.y, member.piece) for member in found)
    if degenerate > _MAX_DEGENERATE:
        raise JaxplanktonError(faces.not_isolated_message)
    warn_if_incomplete(search, system.name, only)

    if system.variable_kernels:
        found = [member for member in found if delays_are_possible(untraced, member.y)]
    found = [member for member in found if passes_filter(only, faces, vector, member)]

    if is_traced(system):
        # Solving again from each result gives it its derivatives.
        members = (equilibrium(model, member.y) for member in found)
        return Equilibria(members, search.tries_every_face)
    states = system.states
    ok = jax.device_put(np.array(0))
    members = (
        Equilibrium(
            y=y,
            status=ok,
            _piece=piece,
            states=states,
            _switches=packing.switches,
            derived=variable_delay_outputs(system, y),
        )
        for y, piece in jax.device_put(found)
    )
    return Equilibria(members, search.tries_every_face)
