"""Periodic orbits, their multipliers and branches, Lyapunov exponents and sections.

The collocation equations are written once (`_mesh`, `_equations`). Known values are solved on the
host with sparse factors (`_family`, `_solve`), hidden ones in a kernel (`_dense`, `_transport`).
"""

from ._branch import OrbitBranch as OrbitBranch
from ._branch import orbit_branch as orbit_branch
from ._lyapunov import Lyapunov as Lyapunov
from ._lyapunov import lyapunov as lyapunov
from ._orbit import orbit as orbit
from ._poincare import Section as Section
from ._poincare import poincare as poincare
from ._point import OrbitPoint as OrbitPoint
from ._result import Orbit as Orbit
