"""Numerical continuation of equilibria and of their bifurcation points.

`_defining_systems` holds the equations of each kind of point, and `_continuation_problem` presents
them to pseudo-arclength continuation. On those rest:

- the diagram in one parameter, which `_one_parameter` seeds and `_diagram_builder` grows by
  `_branch_tracing`, `_branch_scanning`, `_branch_switching` and `_root_tracking`;
- curves in two parameters, in `_curve`, whose special points `_codimension_two` detects;
- differentiable thresholds, in `_threshold`, which follow a point by `_point_homotopy`;
- the normal form of a Hopf point, in `_normal_form`, which is computed by `_harmonic_balance`.

A node is a computed solution on a branch or a curve. A border is a border-collision bifurcation, at
which an equilibrium meets a switch of a `minimum`, or another corner of the equations.
"""

from ._curve import Curve as Curve
from ._curve import curve_of_equilibria
from ._diagram import Branch as Branch
from ._diagram import Diagram as Diagram
from ._diagram import Interval, intervals_where
from ._normal_form import NormalForm as NormalForm
from ._normal_form import normal_form as normal_form
from ._one_parameter import diagram_of_equilibria, parameter_search_values
from ._parameter_ranges import (
    check_max_step,
    checked_curve_ranges,
    checked_range,
    nondegenerate_range,
)
from ._point import Point as Point
from ._point import homotopy_start_system, relocate_point
from ._threshold import Elasticities as Elasticities
from ._threshold import elasticities as elasticities
from ._threshold import threshold as threshold
