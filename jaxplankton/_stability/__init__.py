"""Equilibria and their characteristic roots."""

from ._characteristic import (
    Linearisation,
    Rates,
    characteristic,
    characteristic_matrix,
    linearise,
    rates_of,
)
from ._eigenvalues import moving_eigenvalues
from ._equilibria import Equilibria as Equilibria
from ._equilibria import Kind, check_kind, is_of_kind, search_for, warn_if_incomplete
from ._equilibria import equilibria as equilibria
from ._equilibrium import Equilibrium as Equilibrium
from ._equilibrium import StateLike
from ._equilibrium import equilibrium as equilibrium
from ._faces import Faces
from ._power import PowerSpectrum as PowerSpectrum
from ._power import power_spectrum as power_spectrum
from ._roots import Roots, find_roots, survey
from ._search import FoundState
from ._spectrum import Spectrum as Spectrum
from ._spectrum import spectrum as spectrum
from ._steady import (
    NEGLIGIBLE,
    Steady,
    has_delays,
    intake_on_piece,
    rates_on_piece,
    residual_on_face,
    steady,
    steady_residual,
    with_trace,
    within_bounds,
)
from ._winding import UNKNOWN, count_roots, leftmost_line, may_reach
