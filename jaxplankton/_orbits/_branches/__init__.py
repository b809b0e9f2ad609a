"""Pseudo-arclength continuation of cycles in one parameter, and of their bifurcations in two.

The predictor, the step size and the location of events are those of `_solve.follow_curve`. This
package gives it the corrector, the test functions and the reasons to end.
"""

from ._branch_switching import (
    branch_curve_over,
    check_inside,
    cycle_born_at,
    gives_birth,
    problem_over,
    relocate_orbit_point,
    switch_branch,
    trace_of_point,
)
from ._cycle_curve import coordinates_of, log_period_normal
from ._one_parameter import PARAMETER, CycleBranchCurve, OrbitBranchEnd
from ._solved_cycle import ON_CIRCLE, SolvedCycle
from ._special_points import (
    homoclinic_point,
    invasion_point,
    orbit_of,
    special_points_of,
)
from ._two_parameters import CycleBifurcationCurve
