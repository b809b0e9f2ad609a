"""Translating the traced program of one member into a CUDA kernel, with a thread for each member.

The steps, in order:

- `_program` inlines the calls of a jaxpr, and `_expansions` the operations that JAX leaves to a
  library. `_scheduling` arranges the result so that long arrays can be updated in place.
- `_translator` walks that program, and holds each value as one of the kinds in `_arrays`.
- `_formulas` and `_indexing` say what each operation means, and `_statements` collects the C++.
- `_work` refuses a program that would be too much for one thread.
- `_kernel` wraps it in `prelude.cuh` and a function for each thread.

The source holds numbers and generated names alone, so no text of the user's can enter it.
"""

from ._kernel import THREADS_PER_BLOCK, KernelSource, kernel_source
from ._program import TooWide, Untranslatable
