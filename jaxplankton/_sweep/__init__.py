"""Parameter sweeps: many runs of one model, each reduced to a few statistics.

One set of values is a member. Members run in tiles, each of which is one compiled call with a
member in each lane. A batch is a few tiles, and is what is handed to a thread or a cluster's worker
and what a checkpoint stores. A call of `sweep` passes through the files in this order:

1. `_grid` numbers the members, and `_settings` checks the options and chooses the step.
2. `_timescales` finds the members' delays, by which `_grouping` sorts them into tiles.
3. `_schedule` hands out the batches, with `_checkpoint`, `_cluster` and `_pickling`.
4. `_columns` runs a batch from the host, and runs again the members that need a slower method
   or a shorter step.
5. `_tile` is the compiled run, with `_tile_plan`, `_recording`, `_extinction`, `_regimes` and
   `_member_result`.
6. `_dataset` labels the results, and `_storage` saves them.

`_map` applies any function over a grid, and shares the grid, the scheduling and the storage.
"""

from ._map import sweep_map as sweep_map
from ._storage import load_sweep as load_sweep
from ._storage import save_sweep as save_sweep
from ._sweep import orbit_diagram as orbit_diagram
from ._sweep import sweep as sweep
