"""Matplotlib views of results. Each takes `ax=`, returns the axes, and never calls `show`."""

from ._diagrams import bifurcations, curve
from ._fits import drift, fit, residuals
from ._phase import phase_plane
from ._power import power_spectrum
from ._roots import elasticities, spectrum
from ._style import legend, plain, with_unit  # for the demo's figure; not public
from ._sweeps import orbit_diagram, sweep
from ._time_series import space_time, time_series

__all__ = [
    "bifurcations",
    "curve",
    "drift",
    "elasticities",
    "fit",
    "orbit_diagram",
    "phase_plane",
    "power_spectrum",
    "residuals",
    "space_time",
    "spectrum",
    "sweep",
    "time_series",
]
