"""Equations are known by their traced program: any edit shows, and nothing else does."""

import datetime
import functools
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplankton as jpk
from jaxplankton._backend._runtime import _redefinitions
from jaxplankton._system import System, as_history

EDITED = types.SimpleNamespace()


class Edited(jpk.Model):
    """Every hook reads something that a test may change."""

    a: float = 0.5
    states = ("x", "y")

    def delays(self):
        return (jpk.Discrete(1.0), jpk.Discrete(2.0), EDITED.delay(self))

    def rhs(self, t, y, past):
        return (EDITED.rate(self.a, y[0]), past[EDITED.lag][0] - y[1])

    def pulses(self):
        return jpk.Pulse(lambda y: (EDITED.kept * y[0], y[1]), every=EDITED.every)

    def default_history(self):
        return {"x": lambda t: EDITED.start + t, "y": 1.0}

    def cohorts(self):
        return {EDITED.cohort: jpk.Cohort(lambda y: y[0], EDITED.duration)}

    def state_bounds(self):
        return {"x": (EDITED.lowest, jnp.inf)}

    def diffusivities(self):
        return (EDITED.mixing, 0.0)

    def forcing_period(self):
        return EDITED.period


def with_slope(slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvps(lambda tangent, _, __: slope * tangent)
    return lambda a, x: identity(x)


def with_cotangent(slope):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
    return lambda a, x: identity(x)


def with_callback(factor):
    return lambda a, x: jax.pure_callback(lambda x: factor * x, jax.typeof(x), x)


def in_a_loop(factor):
    return lambda a, x: jax.lax.fori_loop(0, 3, lambda _, x: factor * x, x)


def from_table(last):
    table = np.append(np.zeros(5000), last)  # which NumPy would print without its middle
    return lambda a, x: jnp.interp(x, np.arange(5001.0), np.roll(table, 2500))


ORIGINAL = {
    "rate": lambda a, x: a + x,
    "delay": lambda model: jpk.Discrete(3.0),
    "lag": 0,
    "kept": 0.5,
    "every": 7.0,
    "start": 1.0,
    "cohort": "young",
    "duration": 1.0,
    "lowest": 0.0,
    "mixing": 0.1,
    "period": 7.0,
}


@pytest.fixture
def digest_with(monkeypatch):
    def digest(**changes):
        for name, value in (ORIGINAL | changes).items():
            monkeypatch.setattr(EDITED, name, value, raising=False)
        return System(Edited()).digest

    return digest


def test_every_edit_changes_the_digest_and_no_repetition_does(digest_with):
    rates = [
        lambda a, x: a - x,
        lambda a, x: x - a,
        lambda a, x: x**-1,
        lambda a, x: x**-2,
        lambda a, x: jax.nn.softplus(x),
        lambda a, x: jax.nn.relu(x),
        lambda a, x: jpk.minimum(a, x, name="light"),
        lambda a, x: jpk.minimum(a, x, name="food"),
        *(
            make(value)
            for make in (with_slope, with_cotangent, with_callback, in_a_loop, from_table)
            for value in (1.0, 1.0 + 1e-15)
        ),
    ]
    delays = [
        lambda model: jpk.Discrete(3.5),
        lambda model: jpk.Discrete(model.a),
        lambda model: jpk.Discrete(3.0, of=lambda y: (y[0], y[1])),
        lambda model: jpk.Discrete(3.0, of=lambda y: (y[1], y[0])),
        lambda model: jpk.Discrete(lambda t, y: 3.0),
        lambda model: jpk.Gamma(3.0, 1),
        lambda model: jpk.Gamma(3.0, 2),
        lambda model: jpk.Maturation(lambda t, y: y[0], lambda y: y[0], 0.1),
        lambda model: jpk.Maturation(lambda t, y: y[0], lambda y: y[0], lambda t, y: 0.1),
    ]
    edits = [
        {},
        *({"rate": rate} for rate in rates),
        *({"delay": delay} for delay in delays),
        *({name: 2.5} for name in ("kept", "every", "start", "duration", "mixing", "period")),
        {"lag": 1},
        {"lowest": -1.0},
        {"cohort": "eggs"},
    ]
    digests = [digest_with(**edit) for edit in edits]
    assert len(set(digests)) == len(edits)
    assert digests == [digest_with(**edit) for edit in edits]


def test_only_a_program_with_a_callback_is_tied_to_its_process(digest_with):
    def with_arrays(a, x):
        matrix = jnp.eye(2) + a
        pair = jnp.linalg.solve(matrix, matrix @ jnp.array([a, x]))
        return jax.nn.gelu(pair[jnp.argmax(pair)]) + jnp.sort(pair).cumsum().max()

    for rate in (with_arrays, with_slope(2.0), in_a_loop(2.0), from_table(1.0)):
        assert digest_with(rate=rate).is_portable
    assert not digest_with(rate=with_callback(2.0)).is_portable


def test_values_of_parameters_and_counts_of_calls_leave_the_digest_alone(digest_with):
    calls = []
    digest = digest_with(rate=lambda a, x: calls.append(1) or a + x)
    assert digest == System(Edited(a=7)).digest == digest_with()
    assert len(calls) == 2


def test_a_history_that_holds_a_profile_is_known_by_it():
    profile = np.ones(9)
    system = System(jpk.models.Scheffer())

    def history(t, x):
        return profile * jnp.cos(x), 0.4

    before = as_history(system, history).digest
    assert as_history(system, history).digest == before
    profile[4] = 2
    assert as_history(system, history).digest != before


@pytest.mark.slow
def test_another_process_finds_the_same_digest():
    script = (
        "import jaxplankton as jpk, jaxplankton._system as s\n"
        "for model in (jpk.models.DelayedLKE(), jpk.models.ClosedNPZ(), jpk.models.Scheffer()):\n"
        "    print(s.System(model).digest)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=300)
    models = jpk.models.DelayedLKE(), jpk.models.ClosedNPZ(), jpk.models.Scheffer()
    assert printed.splitlines() == [str(System(model).digest) for model in models]


class Site:
    load = 3.0

    @functools.cached_property
    def area(self):
        return 2.0


class Loaded(jpk.Model):
    states = ("x",)

    def rhs(self, t, y, past):
        return (EDITED.load(t) + 0 * y[0],)


@pytest.mark.slow
def test_a_run_follows_whatever_its_equations_read(monkeypatch):
    """x(1) is 1 plus the integral of the load."""

    def final():
        return jpk.simulate(Loaded(), [1.0], [0, 1], dt=0.1).ys[-1, 0]

    def load(t):
        light = jnp.interp(t, series.index.to_numpy(), series.to_numpy())
        return light + date.month + site.load * site.area + forcing.supply.values[0]

    monkeypatch.setattr(EDITED, "load", load, raising=False)
    series = pd.Series([0.0, 1.0], [0.0, 1.0])
    date = datetime.date(2024, 1, 1)
    site = Site()
    forcing = xr.Dataset({"supply": ("time", [10.0])})
    assert final() == pytest.approx(18.5)

    series = pd.Series([0.0, 1.0], [0.0, 2.0])
    assert final() == pytest.approx(18.25)
    date = datetime.date(2024, 6, 1)
    site.load = 4.0
    forcing.supply.values[0] = 20
    assert final() == pytest.approx(35.25)


def test_a_traced_global_is_refused(monkeypatch):
    def final(load):
        monkeypatch.setattr(EDITED, "load", lambda t: load, raising=False)
        return jpk.simulate(Loaded(), [1.0], [0, 1], dt=0.1).ys[-1, 0]

    with pytest.raises(jpk.JaxplanktonError, match="Make that value a field"):
        jax.grad(final)(1.0)


@pytest.mark.slow
def test_the_code_of_redefined_classes_is_dropped(monkeypatch):
    def redefine_and_count(loss):
        class Decay(jpk.Model):
            states = ("x",)

            def rhs(self, t, y, past):
                return (-loss * y[0],)

        run = jpk.simulate(Decay(), [1.0], [0, 1], dt=0.01, rtol=np.inf)
        assert run.ys[-1, 0] == pytest.approx(np.exp(-loss))
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(_redefinitions, "MAX_REDEFINITIONS", 2)
    _redefinitions._definitions.clear()
    jax.clear_caches()
    counts = [redefine_and_count(1 + i / 10) for i in range(7)]
    assert counts[2] > counts[0]
    assert max(counts[3:]) <= counts[2]
