"""Periodic orbits (cycles), free or forced: their multipliers, branches and bifurcations.

A cycle is the solution of a periodic boundary value problem, which is discretised by orthogonal
collocation as in AUTO and DDE-BIFTOOL. Each sub-package imports only from those listed before it:

- `_collocation` has the mesh and the equations, and solves them on the host with sparse matrices.
- `_checks` tests a solution between its nodes, and refines or refuses it.
- `_floquet` finds the multipliers on the host.
- `_compiled` does both with dense matrices of fixed size, for `jit`, `vmap` and derivatives.
- `_guesses` takes a first guess from a simulation.
- `_branches` follows cycles by pseudo-arclength continuation, in one parameter or two.

The modules at this level hold the public functions and their results. Of those, `_branches` imports
`_result` and `_point`.
"""

from ._branch import OrbitBranch as OrbitBranch
from ._branch import finalise_orbit_branch
from ._branch import orbit_branch as orbit_branch
from ._branches import OrbitBranchEnd
from ._curve import OrbitCurve as OrbitCurve
from ._curve import curve_of_cycles
from ._diagram import diagram_of_cycles
from ._orbit import orbit as orbit
from ._point import OrbitPoint as OrbitPoint
from ._result import Orbit as Orbit
