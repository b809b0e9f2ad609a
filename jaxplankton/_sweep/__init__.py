"""Many models at once: grids, tiles, devices, clusters and checkpoints."""

from ._map import sweep_map as sweep_map
from ._storage import load_sweep as load_sweep
from ._storage import save_sweep as save_sweep
from ._sweep import orbit_diagram as orbit_diagram
from ._sweep import sweep as sweep
