"""Equilibria, and their linear stability from the roots of the characteristic equation.

Equilibria solve the equations of `_steady_equations`. `_equilibrium` finds the one nearest a
guess. `_equilibria` seeks them all, by `_multistart` for a small model and by `_community_search`
for a large one, whose work `_competitive_exclusion` cuts down.

`_characteristic` linearises a model at an equilibrium. `_rightmost_roots` estimates the roots from
the `_infinitesimal_generator`, refines them by Newton's method, and confirms by the
`_argument_principle` that none is missing. `_spectrum` and `_power_spectrum` report the results.
"""

from ._argument_principle import UNKNOWN_COUNT, count_roots
from ._characteristic import (
    Linearisation,
    RateScales,
    characteristic_function,
    characteristic_matrix,
    linearise,
    rate_scales,
)
from ._community_search import CommunitySearch
from ._eigenvalues import eigenvalues_with_slopes
from ._equilibria import Equilibria as Equilibria
from ._equilibria import (
    EquilibriumFilter,
    check_filter,
    choose_search,
    invasion_linearisation,
    passes_filter,
    warn_if_incomplete,
    warn_if_undecided,
)
from ._equilibria import equilibria as equilibria
from ._equilibrium import Equilibrium as Equilibrium
from ._equilibrium import StateLike
from ._equilibrium import equilibrium as equilibrium
from ._invariant_faces import InvariantFaces
from ._multistart import AbstractEquilibriumSearch, FoundEquilibrium, ParameterStarts
from ._power_spectrum import PowerSpectrum as PowerSpectrum
from ._power_spectrum import power_spectrum as power_spectrum
from ._rightmost_roots import ConfirmedRoots, find_roots
from ._root_bounds import leftmost_line, may_have_root_right_of, scales_and_cutoff
from ._root_lists import RootList
from ._spectrum import Spectrum as Spectrum
from ._spectrum import is_stable
from ._spectrum import spectrum as spectrum
from ._steady_equations import (
    NEGLIGIBLE,
    SteadyEvaluation,
    delay_inputs_on_piece,
    delays_are_possible,
    evaluate_steady,
    lift_zeros,
    rates_on_piece,
    residual_on_face,
    steady_residual,
    within_bounds,
)
