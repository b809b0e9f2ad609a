"""Equilibria and their characteristic roots."""

from ._equilibrium import Equilibrium as Equilibrium
from ._equilibrium import equilibrium as equilibrium
from ._search import equilibria as equilibria
from ._spectrum import Spectrum as Spectrum
from ._spectrum import spectrum as spectrum
