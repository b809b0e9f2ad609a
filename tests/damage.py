"""Ways to damage a file, and a stand-in for a full disk."""

from contextlib import contextmanager

import pytest


def damaged_copies(contents, block):
    """Yield the contents with each block in turn zeroed, inverted, or changed in one bit."""
    for start in range(0, len(contents), block):
        old = contents[start : start + block]
        for new in (bytes(len(old)), bytes(x ^ 255 for x in old), bytes([old[0] ^ 1]) + old[1:]):
            if new != old:
                yield contents[:start] + new + contents[start + block :]


@contextmanager
def room_for(size):
    """Fail every write of this process that would take a file beyond `size` bytes."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
