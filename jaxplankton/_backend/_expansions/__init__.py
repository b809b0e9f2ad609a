"""Replacing a primitive by plainer ones, which a fused loop, SIMD lanes or a kernel can hold.

There are two sources of such a replacement:

- An *expansion* is an algorithm of this package, for what XLA leaves to a library: sorting, small
  matrices and the like. `_table` chooses among those of `_array_algorithms` and `_linear_algebra`.
- A *decomposition* is JAX's own lowering of the primitive, which `_stablehlo` reads back. It serves
  any function that JAX writes in plain arithmetic, without that function being listed here.

`_single_equation` traces and lowers one equation on its own, and `_loops` replaces within loops.
"""

from ._loops import Replacer, replace_within_loops
from ._single_equation import hlo_of
from ._stablehlo import decomposition
from ._table import expansion, is_library_call, small_expansion
