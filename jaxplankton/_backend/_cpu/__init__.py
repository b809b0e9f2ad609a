"""Rewriting loops so that XLA's back end for the CPU runs them quickly.

The passes, from the outside in:

- `_fusibility` decides what a fused loop can hold, and replaces what it cannot by plainer code.
- `_fusion` has each loop compiled whole, rather than dispatched an operation at a time.
- `_loop_bodies` simplifies each body, with the vectorisable `log` and `pow` of `_elementary`.
- `_materialisation` chooses which values of a body are stored rather than recomputed.
"""

from ._fusion import call_fused_on_cpu, fuse_loops
