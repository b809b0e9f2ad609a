"""All code that touches jaxprs, XLA, threads or devices.

Nothing experimental is imported until it is needed, and each use rests on an `assumption`.
"""

from ._accelerator import QuickerOnCpu, across_tile
from ._batching import (
    any_member,
    depends_on_argument,
    eigenpairs,
    eigenvalues,
    in_tiles,
    into_tiles,
    most_of_members,
)
from ._compiling import LEAN, Function, lean_jit, quick_jit
from ._compiling import enable_compilation_cache as enable_compilation_cache
from ._devices import in_shared_tiles, run_tiles
from ._edges import Kind
from ._fusion import fused
from ._hardware import Hardware, default_workers, lanes_for_some
from ._interrupts import awaited
from ._isolation import isolated, map_in_turn, map_with_tangents
from ._jaxprs import expose_closure
from ._lanes import across_lanes, differs_between
from ._legs import in_legs, is_long, shown
from ._marks import marked, replace_marked
from ._mending import mended
from ._minima import makes_arrays
from ._placement import placed, with_placed_methods
from ._platform import share_accelerators, suited_to
from ._random import normal_draws
from ._splitting import Split, inputs_read, split
from ._threads import cores, in_threads, present_settings, under_settings
from ._timing import Reading, Timed, Timing, on_sides, timing_of
from ._tracing import concrete, concrete_tree, is_eager, on_host
