"""A sweep gives the same result on several devices, after a kill, and on a Dask cluster."""

import contextlib
import importlib.util
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import jaxplankton as jpk
from jaxplankton._backend import Hardware
from tests.compiling import on_the_cpu
from tests.reference import ROOT
from tests.user_models import MackeyGlass

SCRIPT = """
import sys, numpy as np, jax, jaxplankton as jpk
from tests.user_models import MackeyGlass
assert jax.local_device_count() == int(sys.argv[1])
grid = {"tau": np.linspace(0.5, 1.2, 5), "beta": np.linspace(1.5, 2.5, 150)}
result = jpk.sweep(MackeyGlass(), grid, history=[0.5], t1=600, dt=0.02, checkpoint=sys.argv[3])
jpk.save_sweep(result, sys.argv[2])
"""


def launch(folder, devices, **environment):
    arguments = [sys.executable, "-c", SCRIPT, str(devices), folder / "out.nc", folder / "work"]
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_PLATFORMS": "cpu",
        **environment,
    }
    return subprocess.Popen(arguments, cwd=ROOT, env=environment)


@pytest.fixture(scope="module")
def local():
    grid = {"tau": np.linspace(0.5, 1.2, 5), "beta": np.linspace(1.5, 2.5, 150)}
    return jpk.sweep(MackeyGlass(), grid, history=[0.5], t1=600, dt=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "fuse"), [(4, "1"), (1, "0")], ids=["sharded", "not fused"])
@pytest.mark.optimised
def test_the_result_is_the_same(tmp_path, local, devices, fuse):
    assert launch(tmp_path, devices, JAXPLANKTON_FUSE=fuse).wait(300) == 0
    xr.testing.assert_allclose(jpk.load_sweep(tmp_path / "out.nc"), local, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_killed_process_resumes(tmp_path, local):
    process = launch(tmp_path, 1)
    while process.poll() is None and not list(tmp_path.glob("work/batch-*")):
        time.sleep(0.002)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert launch(tmp_path, 1).wait(300) == 0
    xr.testing.assert_identical(jpk.load_sweep(tmp_path / "out.nc"), local)


@pytest.mark.slow
def test_kernels_on_several_devices_give_the_same(tmp_path, local):
    stand_ins = {"JAXPLANKTON_LAYOUT": "accelerator", "XDG_CACHE_HOME": str(tmp_path)}
    assert launch(tmp_path, 2, JAX_COMPILATION_CACHE_DIR="", **stand_ins).wait(300) == 0
    assert len(list(tmp_path.glob("jaxplankton/cubins/*"))) == 2  # the trial's, and the sweep's
    xr.testing.assert_allclose(jpk.load_sweep(tmp_path / "out.nc"), local, rtol=1e-9)


def test_tiles_follow_an_accelerators_memory():
    def lanes(gigabytes, members=10**7):
        return Hardware("gpu", gigabytes * 2**30).lanes(members, 2**16)

    assert (lanes(4), lanes(16), lanes(16, members=1000)) == (2**14, 2**16, 1024)


@pytest.mark.parametrize(
    ("members", "steps", "lanes"),
    [(3000, 1e3, 2**12), (2**20, 1e3, 2**18), (2**17 + 1, 1e3, 2**16), (2**20, 1e7, 2**16)],
    ids=["one tile", "the largest", "little padding", "long runs"],
)
def test_tiles_for_a_kernel_follow_the_work_and_not_the_memory(members, steps, lanes):
    assert Hardware("gpu", 2**30).lanes(members, 2**16, steps) == lanes


@contextlib.contextmanager
def cluster_of(workers, folder):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    options["local_directory"] = folder
    with (
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with cluster_of(2, tmp_path_factory.mktemp("dask")) as client:
        yield client


@pytest.mark.slow
@pytest.mark.optimised
def test_a_cluster_survives_a_killed_worker(client, tmp_path):
    class Harvested(MackeyGlass):
        harvest: float = 0.05
        style: str = "linear"

        def rhs(self, t, y, past):
            return (super().rhs(t, y, past)[0] - self.harvest * y[0] * (self.style == "linear"),)

    grid = {"tau": [0.6, 1.0], "harvest": np.linspace(0, 0.2, 1500)}
    options = {
        "history": [0.5],
        "t1": 600,
        "dt": 0.02,
        "stats": ("max", "period"),
        "tile_size": 128,
    }
    victim = next(iter(client.run(os.getpid).values()))
    done_at_kill = []

    def kill_midway():
        deadline = time.monotonic() + 200
        while not list(tmp_path.glob("batch-*")) and time.monotonic() < deadline:
            time.sleep(0.002)
        os.kill(victim, signal.SIGKILL)
        done_at_kill.append(len(list(tmp_path.glob("batch-*"))))

    killer = threading.Thread(target=kill_midway)
    killer.start()
    remote = jpk.sweep(Harvested(), grid, client=client, checkpoint=tmp_path, **options)
    killer.join()
    assert 0 < done_at_kill[0] < len(list(tmp_path.glob("batch-*")))
    xr.testing.assert_identical(remote, jpk.sweep(Harvested(), grid, **options))


@pytest.mark.slow
def test_derived_fields_follow_their_sources_on_a_worker(client):
    class Generated(MackeyGlass):
        doubled: float = 0.0

        def __post_init__(self):
            self.doubled = 2 * self.n

    class Written(MackeyGlass):
        doubled: float = 0.0

        def __init__(self, n=10.0):
            super().__init__(n=n)
            self.doubled = 2 * n

    class Inherited(Written):
        pass

    for cls in (Generated, Written, Inherited):
        result = jpk.sweep_map(lambda m: {"x": m.doubled}, cls(), {"n": [1, 3]}, client=client)
        np.testing.assert_array_equal(result.x, [2, 6])


@pytest.mark.slow
def test_map_on_a_cluster(client):
    result = jpk.sweep_map(
        lambda m: {"twice": 2 * m.n}, MackeyGlass(), {"n": np.arange(1, 99)}, client=client
    )
    np.testing.assert_array_equal(result.twice, 2 * np.arange(1, 99))


@pytest.mark.slow
def test_workers_compute_in_the_callers_precision(client):
    client.run(lambda: jax.config.update("jax_enable_x64", False))
    try:
        grid = {"n": [1.0, 2.0]}
        result = jpk.sweep_map(lambda m: {"x": m.n + 1e-10}, MackeyGlass(), grid, client=client)
    finally:
        client.run(lambda: jax.config.update("jax_enable_x64", True))
    np.testing.assert_allclose(result.x - result.n, 1e-10, rtol=1e-5)


@pytest.mark.slow
def test_tiles_are_sized_for_the_workers_devices(client, monkeypatch):
    sizes = []
    lanes = Hardware.lanes
    monkeypatch.setattr(Hardware, "lanes", lambda *x: sizes.append(x[0]) or lanes(*x))
    large = Hardware("gpu", 2**34)
    small = Hardware("gpu", 2**30)
    monkeypatch.setattr(client, "run", lambda _: {"one": large, "other": small})
    jpk.sweep_map(lambda m: {"x": m.n}, MackeyGlass(), {"n": np.arange(1, 2000)}, client=client)
    assert sizes == [small]


@pytest.mark.slow
def test_a_sweep_waits_for_the_first_worker_and_runs_on_its_accelerator(
    tmp_path, monkeypatch, local
):
    sizes = []
    lanes = Hardware.lanes
    monkeypatch.setattr(Hardware, "lanes", lambda *x: sizes.append(x[0]) or lanes(*x))
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE")
    monkeypatch.setenv("JAXPLANKTON_LAYOUT", "accelerator")
    grid = {"tau": np.linspace(0.5, 1.2, 5), "beta": np.tile(np.linspace(1.5, 2.5, 150), 2)}
    with cluster_of(0, tmp_path) as client, on_the_cpu():
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=1000)
        found = jpk.sweep(MackeyGlass(), grid, history=[0.5], t1=600, dt=0.02, client=client)
        shares = client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE")
    assert [x.platform for x in sizes] == ["gpu"] and list(shares.values()) == ["false"]
    xr.testing.assert_allclose(found.isel(beta=slice(150)), local, rtol=1e-9)


@pytest.mark.slow
def test_a_package_in_a_plain_folder_is_not_sent_as_the_users_own(tmp_path):
    """As after `pip install --target`."""
    (tmp_path / "cloudpickle").symlink_to(
        Path(importlib.util.find_spec("cloudpickle").origin).parent
    )
    (tmp_path / "hypothesis.py").write_text("def own(): pass")  # named like an installed package
    script = f"""
import pickle, sys
sys.path.insert(0, {str(tmp_path)!r})
from jaxplankton._sweep._pickling import pickle_with_user_code
from tests.user_models import MackeyGlass
sent = pickle.loads(pickle_with_user_code(MackeyGlass(tau=0.7)))
assert sent.tau == 0.7 and type(sent) is not MackeyGlass
import hypothesis
assert pickle.loads(pickle_with_user_code(hypothesis.own)) is not hypothesis.own
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


@pytest.mark.slow
def test_a_constructor_is_followed_in_a_script_that_has_no_file():
    script = """
import jaxplankton as jpk
class Decay(jpk.Model):
    half_life: float
    rate: float
    states = ("x",)
    def __init__(self, half_life):
        self.half_life = half_life
        self.rate = 0.7 / half_life
    def rhs(self, t, y, past):
        return (-self.rate * y[0],)
assert Decay(1.0).replace(half_life=2.0).rate == 0.35
"""
    subprocess.run([sys.executable, "-c", script], check=True)
