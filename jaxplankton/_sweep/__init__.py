"""Many models at once: grids, tiles, devices, clusters and checkpoints."""

from ._map import sweep_map
from ._storage import load_sweep, save_sweep
from ._sweep import orbit_diagram, sweep

__all__ = ["load_sweep", "orbit_diagram", "save_sweep", "sweep", "sweep_map"]
