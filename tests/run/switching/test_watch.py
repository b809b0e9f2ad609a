"""A run first only watches its switches, and locates them if it meets one. Closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from jaxplankton._run import (
    NEEDS_SWITCH_LOCATION,
    FixedStep,
    RunLimits,
    plan_for,
    sampled_run,
    switches_in_state,
)
from jaxplankton._system import as_history, lower

pytestmark = pytest.mark.slow

DT = 0.3
# No stage of any step sees x above the second of these, which it passes for a tenth of a step.
THRESHOLDS = np.array([0.5, 1 - 2e-4, 1.5])
TIMES_ABOVE = 2 * np.sqrt(np.maximum(1 - THRESHOLDS, 0))


class Peak(jpk.Model):
    """x = 1 - (t - 1)^2 from the start. `above` is the time for which its past has exceeded c."""

    c: float = 0.5
    states = ("x", "above")

    def delays(self):
        return (jpk.Discrete(2.1),)

    def rhs(self, t, y, past):
        return 2 * (1 - t), jnp.where(past[0][0] > self.c, 1.0, 0.0)


def time_above(c):
    return jpk.simulate(Peak(c), [0, 0], [0, 6], dt=DT, rtol=np.inf)["above"][-1]


def watched_statuses(model_class, values):
    def status(value):
        system = lower(model_class(value))
        plan = dataclasses.replace(plan_for(system, 6, DT, RunLimits()), watches_switches=True)
        history = as_history(system, [0, 0])
        return sampled_run(system, history, jnp.array([0.0, 6]), FixedStep(DT), plan).status

    return jax.jit(jax.vmap(status))(values).tolist()


def test_a_watched_run_gives_up_only_at_a_switch():
    assert watched_statuses(Peak, THRESHOLDS) == [NEEDS_SWITCH_LOCATION, NEEDS_SWITCH_LOCATION, 0]


class Measured(jpk.Model):
    states = ("x",)

    def rhs(self, t, y, past):
        response = jnp.interp(y[0], jnp.array([0, 0.5, 2]), jnp.array([0, 1, 3]))
        return (jnp.minimum(1, y[0]) - response,)


def test_a_table_of_constants_is_no_switch_in_a_lowered_model():
    assert not jax.jit(switches_in_state)(lower(Measured())).may_jump


class Tabulated(jpk.Model):
    knot: float = 0.7
    states = ("x", "sum")

    def rhs(self, t, y, past):
        knots = jnp.array([0, 0.5, self.knot, 2])
        return 1 - y[0], jnp.interp(y[0], knots, jnp.arange(4.0))


def test_a_table_is_a_switch_only_if_a_knot_is_repeated():
    assert watched_statuses(Tabulated, np.array([0.7, 0.5])) == [0, NEEDS_SWITCH_LOCATION]


def test_an_eager_run_is_made_again():
    np.testing.assert_allclose(list(map(time_above, THRESHOLDS)), TIMES_ABOVE, atol=1e-9)


def test_the_members_of_a_sweep_are_run_again():
    grid = {"c": THRESHOLDS}
    found = jpk.sweep(Peak(), grid, history=[0, 0], t1=9, transient=6, dt=DT, stats="final")
    np.testing.assert_allclose(found.above_final, TIMES_ABOVE, atol=1e-9)


def test_a_batch_under_jit_is_run_again():
    batch = jax.jit(jax.vmap(time_above))
    np.testing.assert_allclose(batch(THRESHOLDS), TIMES_ABOVE, atol=1e-9)
    np.testing.assert_array_equal(batch(THRESHOLDS + 1), 0)


class PresentPeak(jpk.Model):
    c: float = 0.5
    states = ("x", "above")

    def rhs(self, t, y, past):
        return 2 * (1 - t), jnp.where(y[0] > self.c, 1.0, 0.0)


def test_diffrax_sees_a_peak_within_one_long_step():
    def time_above(c):
        return jpk.simulate(PresentPeak(c), [0, 0], [0, 6], rtol=1e-8)["above"][-1]

    np.testing.assert_allclose(list(map(time_above, THRESHOLDS)), TIMES_ABOVE, atol=1e-7)


class Draining(jpk.Model):
    """x falls at the rate 1 down to c, and then at 0.1. So many `rates` call for reverse mode."""

    c: float = 0.5
    rates: jax.Array = dataclasses.field(default_factory=lambda: jnp.ones(17))
    states = ("x", "sum")

    def rhs(self, t, y, past):
        return jnp.where(y[0] > self.c, -1.0, -0.1), self.rates.mean() * y[0]


def test_reverse_mode_across_a_switch_and_short_of_one():
    def final(model):
        return jpk.simulate(model, [1, 0], [0, 2], dt=0.01)["x"][-1]

    value_and_grad = jax.jit(jax.value_and_grad(final))
    for c, expected in [(0.555, [0.555 - 0.1 * 1.555, 0.9]), (-5.0, [-1, 0])]:
        value, slopes = value_and_grad(Draining(jnp.array(c)))
        np.testing.assert_allclose([value, slopes.c], expected, atol=1e-9)
        np.testing.assert_array_equal(slopes.rates, 0)
