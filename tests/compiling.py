"""Tests that change how programs are built must not meet, or leave, a compiled one."""

import contextlib

import jax
import pytest

from jaxplankton._backend import (
    _blocks,
    _compiling,
    _devices,
    _fusion,
    _isolation,
    _lanes,
    _legs,
    _marks,
    _mending,
    _splitting,
    _timing,
)

ASSUMPTIONS = (
    _blocks._can_block,
    _compiling._can_reset_cache,
    _compiling._sees_libraries,
    _fusion._can_fuse,
    _isolation._can_isolate,
    _lanes._can_lay_out,
    _legs._can_cut,
    _marks._marks_are_found,
    _mending._can_mend,
    _splitting._can_split,
    _timing._can_read_edges,
)


@contextlib.contextmanager
def afresh():
    def forget():
        jax.clear_caches()
        for cached in (*ASSUMPTIONS, _devices._program, _legs._route):
            cached.cache_clear()

    forget()
    try:
        with pytest.MonkeyPatch.context() as patch:
            yield patch
    finally:
        forget()


@contextlib.contextmanager
def as_for_an_accelerator():
    with afresh() as patch:
        patch.setenv("JAXPLANKTON_LAYOUT", "accelerator")
        yield patch
