"""The statistics of a sweep, against single runs sampled densely."""

import itertools
import json

import diffrax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxplankton as jpk
from jaxplankton.models import ClosedNPZ, DelayedLKE, NutrientPhytoplankton, Scheffer
from tests.user_models import Explosive, LinearDelay, MackeyGlass, exact_linear

PLAIN = ("min", "max", "mean", "final")


def assert_like_single_runs(result, model, history, t1, transient, rtol, **options):
    ts = np.linspace(transient, t1, 20_001)
    grid = [name for name in result.dims if name != "position"]
    for place in itertools.product(*(range(result.sizes[name]) for name in grid)):
        member = result.isel(dict(zip(grid, place, strict=True)))
        values = {name: float(member[name]) for name in member.coords if name != "position"}
        solution = jpk.simulate(model.replace(**values), history, np.append(0, ts), **options)
        for state in model.states:
            path = np.asarray(solution[state][1:])
            mean = np.trapezoid(path, ts, axis=0) / (t1 - transient)
            for stat, expected in zip(
                PLAIN, (path.min(0), path.max(0), mean, path[-1]), strict=True
            ):
                np.testing.assert_allclose(
                    member[f"{state}_{stat}"], expected, rtol, err_msg=str(values)
                )


@pytest.mark.smoke
def test_the_reference_sweep_has_the_sum_of_the_c_program():
    grid = {"tau": np.linspace(1, 30, 16), "K": np.linspace(0.3, 1.3, 256)}
    # The C program takes its first sample two steps after t = 400.
    result = jpk.sweep(
        DelayedLKE(),
        grid,
        history=(0.25, 0.47),
        t1=500,
        transient=400.2,
        dt=0.1,
        stats=("min", "max"),
    )
    assert float(result.y_max.sum()) == pytest.approx(1134.29, abs=0.005)
    assert set(result) == {"x_min", "x_max", "y_min", "y_max", "status"}
    assert result.y_max.dims == ("tau", "K") and not result.status.any()
    assert (result.y_max.units, result.tau.units) == ("mg C/l", "day")
    assert json.loads(result.settings)["dt"] == pytest.approx(0.1)


@pytest.mark.parametrize("tile_size", [1, None], ids=["shared delays", "own delays"])
def test_delays_from_zero(tile_size):
    model = MackeyGlass()
    grid = {"tau": [0, 1e-7, 0.013, 0.02, 0.77, 1.0, 9.0]}
    model = model.replace(n=6.0)
    result = jpk.sweep(
        model, grid, history=[0.5], t1=30, transient=10, dt=0.02, stats=PLAIN, tile_size=tile_size
    )
    assert_like_single_runs(result, model, [0.5], 30, 10, 1e-6)


@pytest.mark.slow
def test_order_four_off_the_grid():
    taus = [0.9371, 1.2345]
    steps = [0.1, 0.05, 0.025]
    exact = [exact_linear(10, tau) for tau in taus]
    runs = [
        jpk.sweep(
            LinearDelay(), {"tau": taus}, history=[1], t1=10, transient=9, dt=dt, stats="final"
        )
        for dt in steps
    ]
    errors = [abs(run.y_final - exact).max() for run in runs]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] > 3.7


@pytest.mark.slow
def test_two_delays_one_of_them_zero_with_a_chosen_step():
    model = NutrientPhytoplankton()
    result = jpk.sweep(model, {"tau1": [2, 18.3], "beta2": [0.6, 0.7]}, t1=200, stats=PLAIN)
    assert_like_single_runs(result, model, None, 200, 100, 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"dt": 0.01}], ids=["diffrax", "scan"])
def test_gamma_chains(options):
    model = ClosedNPZ()
    history = {"P": 0.04, "Z": 0.2}
    result = jpk.sweep(
        model, {"tau": [0, 5], "shape": [1, 2]}, history=history, t1=40, stats=PLAIN, **options
    )
    assert_like_single_runs(result, model, history, 40, 20, 1e-5)


@pytest.mark.slow
def test_tiny_means_fractional_shapes_and_a_passed_solver():
    model = ClosedNPZ()
    history = {"P": 0.04, "Z": 0.2}
    for grid, options in [
        ({"tau": [1e-7, 3]}, {"rtol": 1e-6}),
        ({"shape": [0.5, 2.5]}, {"solver": diffrax.Dopri5()}),
    ]:
        result = jpk.sweep(model, grid, history=history, t1=20, stats=PLAIN, **options)
        assert_like_single_runs(result, model, history, 20, 10, 1e-5)


@pytest.mark.slow
def test_space_with_a_history_function():
    def history(t, x):
        return 0.5 + 0.3 * jnp.cos(x) * jnp.cos(t), 0.4

    model = Scheffer(length=10, D=0.1)
    model_history = lambda t, x: history(t, x * np.pi / 10)  # noqa: E731
    result = jpk.sweep(
        model, {"tau": [1.03, 2]}, history=model_history, t1=16, dt=0.02, points=17, stats=PLAIN
    )
    assert result.u_max.dims == ("tau", "position")
    assert_like_single_runs(result, model, model_history, 16, 8, 1e-6, points=17)


class Fed(jpk.Model):
    supply: jpk.Driver
    period: float = 3.0
    states = ("x",)

    def rhs(self, t, y, past):
        return (self.supply(t) * (1.2 + jnp.sin(2 * jnp.pi * t / self.period)) - y[0],)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.02])
def test_forcing(dt):
    model = Fed(jpk.Driver([0, 3.33, 7.01, 60], [1, 3, 2, 2], "step"))
    result = jpk.sweep(
        model,
        {"period": [2.0, 3.0]},
        history=[1],
        t1=60,
        transient=30,
        dt=dt,
        stats=(*PLAIN, "period"),
    )
    np.testing.assert_allclose(result.period_result, [2, 3], rtol=1e-5)
    assert_like_single_runs(result, model, [1], 60, 30, 1e-5)


@pytest.mark.slow
def test_listed_samples_in_single_precision():
    rng = np.random.default_rng(1)
    samples = pd.DataFrame({"tau": rng.uniform(1, 9, 70), "K": rng.uniform(0.4, 0.7, 70)})
    single = jpk.sweep(DelayedLKE(), samples, t1=100, dt=0.1, stats=PLAIN, dtype="float32")
    assert single.y_max.dims == ("sample",) and single.y_max.dtype == np.float32
    np.testing.assert_array_equal(single.K, samples.K)
    assert_like_single_runs(single.isel(sample=[0, 69]), DelayedLKE(), None, 100, 50, 1e-4)


def test_a_member_that_blows_up_is_flagged_alone():
    result = jpk.sweep(Explosive(), {"a": [-1, 3, -0.5]}, history=[1], t1=400, dt=0.05)
    assert result.status.values.tolist() == [0, jpk.Status.BLEW_UP, 0]
    assert result.regime.values.tolist() == ["steady", "failed", "steady"]
    np.testing.assert_allclose(result.x_mean, [0.1, np.nan, 0.2], rtol=1e-6)


def test_a_coarse_step_warns():
    with pytest.warns(jpk.JaxplanktonWarning, match="too coarse for 1 of 1"):
        jpk.sweep(
            LinearDelay(), {"a": [1.55]}, history=[1], t1=40, transient=36, dt=0.8, stats="final"
        )


def test_other_values_and_ragged_sizes_do_not_compile_again():
    traces = []

    class Counted(LinearDelay):
        def rhs(self, t, y, past):
            traces.append(t)
            return super().rhs(t, y, past)

    options = {"history": [1], "t1": 10, "dt": 0.1, "stats": "final"}
    jpk.sweep(Counted(), {"a": np.linspace(0.5, 1, 70)}, **options)
    first = len(traces)
    result = jpk.sweep(Counted(tau=1.1), {"a": np.linspace(0.5, 1, 333)}, **options)
    assert len(traces) == first + 1  # the trace by which each call identifies its equations
    assert result.y_final[-1] == pytest.approx(exact_linear(10, 1.1), abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"k": [1]}}, "Did you mean 'K'"),
        ({"grid": {}}, "A grid is a dict"),
        ({"grid": {"K": []}}, "list of values"),
        ({"grid": {"K": [1, np.nan]}}, "finite"),
        ({"grid": {"K": [1, -1]}}, "must be positive"),
        ({"grid": dict.fromkeys("bKc", np.ones(1000))}, "above the limit"),
        ({"model": MackeyGlass(), "history": [1], "grid": {"tau": [-1]}}, "delay negative"),
        ({"transient": 10}, "transient < t1"),
        ({"dt": 0}, "dt must be positive"),
        ({"stats": ["maximum"]}, "Unknown statistic"),
        ({"dtype": "float16"}, "Unknown dtype"),
        ({"section": "z"}, "Unknown state"),
        ({"workers": 0}, "positive whole number"),
        ({"client": "localhost"}, "dask.distributed.Client"),
    ],
)
def test_bad_input(changes, message):
    call = {"model": DelayedLKE(), "grid": {"K": [0.7]}, "t1": 10, "dt": 0.1, **changes}
    with pytest.raises(jpk.JaxplanktonError, match=message):
        jpk.sweep(**call)


@pytest.mark.slow
def test_a_stiff_solver():
    class Stiff(jpk.Model):
        rate: float = 1e6
        states = ("y",)

        def rhs(self, t, y, past):
            return (-self.rate * (y[0] - jnp.cos(t)) - jnp.sin(t),)

    options = {"solver": diffrax.Kvaerno5(), "rtol": 1e-6, "atol": 1e-8, "tile_size": 2}
    result = jpk.sweep(Stiff(), {"rate": [1e6, 1e7]}, history=[1], t1=3, stats="final", **options)
    np.testing.assert_allclose(result.y_final, np.cos(3), rtol=1e-5)


@pytest.mark.slow
def test_each_lag_reads_its_own_states():
    class Tallied(jpk.Model):
        tau: float = 0.7
        states = ("tally", "y")

        def delays(self):
            return (jpk.Discrete(0.23), jpk.Discrete(0.5), jpk.Discrete(self.tau))

        def rhs(self, t, y, past):
            return (past[0][1], -past[2][1])

    delays = np.array([0.45, 0.7])
    found = jpk.sweep(Tallied(), {"tau": delays}, history=[0, 1], t1=6, dt=0.02, stats="final")
    # The tally is an integral of y, and so is the fall of y itself.
    tally = [1.23 - tau - exact_linear(6 - 0.23 + tau, tau) for tau in delays]
    np.testing.assert_allclose(found.tally_final, tally, atol=1e-7)
    np.testing.assert_allclose(found.y_final, [exact_linear(6, x) for x in delays], atol=1e-7)
