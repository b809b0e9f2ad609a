"""Running a whole computation: under a user's transforms, in tiles, and so that it can be stopped.

- `_primitive` and `_primitive_body` keep a run whole under `vmap` and derivatives.
- `_zero_tangents` keeps a partial derivative that does not exist out of the other derivatives.
- `_maps` evaluates members whose loops share no steps.
- `_tiles` runs the tiles of a sweep or a fit, on one device or several.
- `_interruptible` runs a long program in time slices.
"""

from ._interruptible import is_long_run, report_progress, run_interruptibly
from ._maps import map_independently, map_with_tangents
from ._primitive import call_as_primitive
from ._tiles import map_rows_in_parallel, run_tiles
