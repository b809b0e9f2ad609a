"""Resuming a sweep: the folder of finished batches, and the check that they are still right."""

from ._folder import SweepCheckpoint, open_checkpoint, stored_step
from ._recomputation import differing_results, nudged, tiles_to_recompute
