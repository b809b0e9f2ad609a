"""The cache of compiled code heals, and keeps the address of a bucket."""

import warnings

import jax
import numpy as np
import pytest

import jaxplankton as jpk
from jaxplankton._cli._main import _configure_jax
from tests.damage import room_for


@pytest.fixture
def folder(tmp_path):
    shared = jax.config.jax_compilation_cache_dir
    yield jpk.enable_compilation_cache(tmp_path)
    jpk.enable_compilation_cache(shared)


def is_loaded_from_disk():
    """Call a new copy of one function, quietly, and say whether the cache had its code."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with warnings.catch_warnings(action="error"):
            assert float(jax.jit(lambda x: 3 * x + 1)(np.float64(2))) == 7
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return "/jax/compilation_cache/cache_hits" in events


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:100], lambda x: x[:200] + bytes(9) + x[209:]]
)
def test_a_damaged_entry_is_compiled_and_stored_again(folder, damage):
    assert [is_loaded_from_disk(), is_loaded_from_disk()] == [False, True]
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_loaded_from_disk(), is_loaded_from_disk()] == [False, True]


def test_a_full_disk_costs_only_time(folder):
    with room_for(100):
        assert not is_loaded_from_disk()
    assert not list(folder.iterdir())
    assert [is_loaded_from_disk(), is_loaded_from_disk()] == [False, True]


def test_a_bucket_keeps_its_address(folder, monkeypatch):
    """Only the setting is read. Nothing is compiled, so nothing is contacted."""
    monkeypatch.chdir(folder)
    address = "gs://made-up/kernels"
    assert jpk.enable_compilation_cache(address) == jpk.enable_compilation_cache() == address
    _configure_jax(cache=True)
    assert jax.config.jax_compilation_cache_dir == address
    assert jax.config.jax_enable_compilation_cache and not list(folder.iterdir())
