"""Differentiable plankton delay models: fits, sweeps and bifurcation gradients."""

import sys as _sys
from pathlib import Path as _Path

import lazy_loader as _lazy_loader

# The public names are listed in __init__.pyi, and load on first use.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

# The command reads its arguments first, so that --help does not wait for JAX.
_program = _sys.argv[0] if _sys.argv else ""
if _Path(_sys.orig_argv[-len(_sys.argv)] if _program == "-m" else _program).stem != "jaxplankton":
    from ._precision import prefer_64_bits as _prefer_64_bits

    _prefer_64_bits()
