"""A small compiler from the jaxpr of one member to a CUDA kernel, with a thread for each member.

The steps, in order:

- `_ir` inlines the calls of a jaxpr, and gives a flat intermediate representation. Primitives that
  have no rule are replaced on the way, as `_expansions` chooses.
- `_scheduling` rearranges that so that long arrays can be updated in place.
- `_translator` walks it. Each value is held as one of the kinds in `_arrays`, in registers or in
  the memory that `_storage` hands out.
- `_rules` says what each primitive means, as the entry of its result at an index. The rules are in
  `_formulas` (elementwise), `_rearrangements`, `_slicing` and `_reductions`, which share the
  index arithmetic of `_indexing`.
- `_code_builder` collects the C++, and `_work_estimate` refuses what is too much for one thread.
- `_kernel` wraps the result in `prelude.cuh` and the kernel's function.

The source holds numbers and generated names alone, so no text of the user's can enter it.
"""

from ._ir import TooWideError, UntranslatableError
from ._kernel import THREADS_PER_BLOCK, KernelSource, generate_kernel_source
