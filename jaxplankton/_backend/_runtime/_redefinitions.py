"""Bounding the memory of compiled code whose functions have been redefined.

Each time a notebook's cell is run again, or a global that a model reads is changed, there is a new
program to compile. JAX keeps the code of the old one, some 10 to 50 MB, and offers no way to drop
single entries of its caches. So the redefinitions are counted, and after `MAX_REDEFINITIONS` all
its caches are cleared. Whatever is still in use then compiles once more.
"""

import collections
import threading
from collections.abc import Hashable

import jax

from .._jaxpr import is_eager

MAX_REDEFINITIONS = 64

# The definitions that each name has had since the caches were last cleared.
_definitions: dict[Hashable, set[Hashable]] = collections.defaultdict(set)


def record_definition(name: Hashable, definition: Hashable) -> None:
    """Note that code will be compiled for this definition of a name, and make room if need be."""
    if definition in _definitions[name]:
        return
    redefinitions = sum(len(known) - 1 for known in list(_definitions.values()) if known)
    is_between_calls = threading.current_thread() is threading.main_thread() and is_eager(())
    if redefinitions >= MAX_REDEFINITIONS and is_between_calls:
        _definitions.clear()
        jax.clear_caches()
    _definitions[name].add(definition)
