"""Branches of equilibria, their special points, curves of those, and normal forms."""

from ._bifurcations import diagram_of_equilibria, sample_values
from ._curve import Curve as Curve
from ._curve import curve_of_equilibria
from ._diagram import Branch as Branch
from ._diagram import Diagram as Diagram
from ._diagram import Interval, intervals_where
from ._normal_form import NormalForm as NormalForm
from ._normal_form import normal_form as normal_form
from ._point import Point as Point
from ._point import relocate, start_like
from ._threshold import Elasticities as Elasticities
from ._threshold import elasticities as elasticities
from ._threshold import threshold as threshold
from ._window import check_step, checked_box, checked_range, workable_range
