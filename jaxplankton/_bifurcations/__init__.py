"""`bifurcations` and `curve`: of equilibria or of cycles, as the model and the point ask."""

from ._verbs import bifurcations as bifurcations
from ._verbs import curve as curve
