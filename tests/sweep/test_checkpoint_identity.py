"""A checkpoint serves the program that wrote it, and no edited one."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk

SETTINGS = {}


class Killed(jpk.Model):
    """Logistic growth, with a kill on two days of ten years."""

    r: float = 0.1
    states = ("x",)

    def rhs(self, t, y, past):
        kill = jnp.where((t > 3000) & (t < 3002), SETTINGS["kill"], 0.0)
        return (y[0] * (self.r * (1 - y[0] / 5e6) - kill),)


def as_if_from_other_libraries(folder):
    path = folder / "checkpoint.json"
    manifest = json.loads(path.read_text())
    manifest["program"]["libraries"] = "others"
    del manifest["checksum"]
    path.write_text(json.dumps(manifest))


@pytest.mark.slow
def test_an_edit_that_no_probe_sees_is_refused(tmp_path, monkeypatch):
    def least(kill):
        monkeypatch.setitem(SETTINGS, "kill", kill)
        options = {"history": [1e6], "t1": 3650, "stats": "min", "checkpoint": tmp_path}
        return jpk.sweep(Killed(), {"r": [0.1]}, **options).x_min.item()

    assert least(0.1) == pytest.approx(5e6 / 1.2)
    with pytest.raises(jpk.JaxplanktonError, match="differs in its equations"):
        least(2.0)

    as_if_from_other_libraries(tmp_path)
    assert least(0.1) == pytest.approx(5e6 / 1.2)
    with pytest.raises(jpk.JaxplanktonError, match=r"differs in its results \(x_min\)"):
        least(2.0)


def test_an_edit_to_one_member_of_a_map_is_refused(tmp_path):
    def mapped(odd_one):
        def fn(model):
            return {"value": jnp.where(model.K == 37, odd_one, model.K)}

        grid = {"K": np.arange(1.0, 100)}
        return jpk.sweep_map(fn, jpk.models.LKE(), grid, checkpoint=tmp_path)["value"].sum()

    assert mapped(37.0) == mapped(37.0) == 4950
    with pytest.raises(jpk.JaxplanktonError, match="differs in its function"):
        mapped(0.0)


def test_a_map_on_the_host_is_checked_by_computing_members_again(tmp_path):
    calls = []

    def mapped(period):
        def fn(model):
            calls.append(float(model.K))
            return {"period": period if 30 < model.K < 50 else 1}

        grid = {"K": np.arange(1.0, 100)}
        return jpk.sweep_map(fn, jpk.models.LKE(), grid, checkpoint=tmp_path)["period"].sum()

    assert mapped(2) == 99 + 19
    calls.clear()
    assert mapped(2) == 99 + 19
    assert len(calls) < 12
    with pytest.raises(jpk.JaxplanktonError, match=r"results \(period\)"):
        mapped(4)


def test_rounding_that_chaos_blows_up_is_no_edit(tmp_path):
    def logistic_map(rounding, steps):
        def fn(model):
            x = 0.3 + rounding
            for _ in range(steps):
                x = float(model.K) * x * (1 - x)
            return {"x": x}

        return jpk.sweep_map(fn, jpk.models.LKE(), {"K": [3.2, 3.9]}, checkpoint=tmp_path).x

    stored = logistic_map(0, 200)
    assert logistic_map(1e-16, 200).equals(stored)
    with pytest.raises(jpk.JaxplanktonError, match=r"results \(x\)"):
        logistic_map(0, 201)
