"""What happens between the nodes of a mesh: jumps of the rates in a state, and corners."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxplankton as jpk
from tests.orbits.cycle_models import Ring, run


class Quota(jpk.Model):
    """A seasonal stock that is fished above a `level`: by a `quota` within a `window` of sizes, and
    by an `effort` on the excess."""

    level: float = 1.0
    quota: float = 0.0
    window: float = 10.0
    effort: float = 0.0
    states = ("x",)

    def forcing_period(self):
        return 12.0

    def rhs(self, t, y, past):
        (x,) = y
        excess = x - self.level
        catch = jnp.where(excess > 0, self.effort * excess + self.quota * (excess < self.window), 0)
        return (x * (1 + 0.5 * jnp.sin(jnp.pi * t / 6) - x) - catch,)


def cycle_of(model, **options):
    return jpk.orbit(model, run(model, [1.0], 120), **options)


@pytest.mark.slow
@pytest.mark.parametrize("window", [10.0, 1e-5])
def test_a_cycle_that_crosses_a_jump_is_refused(window):
    with pytest.raises(jpk.JaxplanktonError, match="rates jump where a state passes"):
        jpk.orbit(Quota(quota=0.02, window=window), cycle_of(Quota()))


class HiddenQuota(Quota):
    def rhs(self, t, y, past):
        (x,) = y
        catch = self.quota * (1 + jnp.copysign(1.0, jax.lax.stop_gradient(x - self.level))) / 2
        return (x * (1 + 0.5 * jnp.sin(jnp.pi * t / 6) - x) - catch,)


@pytest.mark.slow
def test_a_hidden_jump_is_refused_only_where_it_is_crossed():
    cycle = cycle_of(Quota())
    out_of_reach = jpk.orbit(HiddenQuota(level=2.0, quota=1e-3), cycle)
    np.testing.assert_allclose(out_of_reach.maxima, cycle.maxima, rtol=1e-6)
    with pytest.raises(jpk.JaxplanktonError, match="rates jump where a state passes"):
        jpk.orbit(HiddenQuota(quota=1e-3), cycle)


@pytest.mark.slow
def test_a_diagram_is_refused_rather_than_left_without_that_cycle():
    with pytest.raises(jpk.JaxplanktonError, match="rates jump where a state passes"):
        jpk.bifurcations(Quota(quota=0.02), "level", (0.9, 1.1), searches=2)


@pytest.mark.slow
def test_a_branch_ends_where_it_meets_a_jump():
    model = Quota(level=2.0, quota=0.02)
    cycle = cycle_of(model)
    with pytest.warns(jpk.JaxplanktonWarning, match="rates jump where a state passes"):
        branch = jpk.orbit_branch(model, cycle, "level", (1.0, 2.0))
    assert branch.ends[0].value == pytest.approx(float(cycle.maxima[0]), abs=2e-3)


@pytest.mark.slow
def test_a_member_that_crosses_a_jump_fails_under_vmap():
    cycle = cycle_of(Quota(level=2.0))
    batch = jax.vmap(lambda level: jpk.orbit(Quota(level=level, quota=1e-4), cycle))(
        jnp.array([1.8, 1.0])
    )
    assert batch.status.tolist() == [0, jpk.Status.MESH_TOO_COARSE]
    assert np.isnan(batch.maxima[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"points": 120}], ids=["adaptive", "fixed"])
def test_the_stated_error_at_a_corner_is_true(options):
    cycle = cycle_of(Quota(effort=0.5), **options)

    def rate(t, x):
        return x * (1 + 0.5 * np.sin(np.pi * t / 6) - x) - 0.5 * np.maximum(x - 1, 0)

    ts = np.linspace(36, 48, 2000)
    exact = solve_ivp(rate, (0, 48), [1.0], "DOP853", ts, rtol=1e-12, atol=0, max_step=0.05).y[0]
    assert abs(cycle.at(ts)[:, 0] - exact).max() / exact.max() < cycle.error
    assert cycle.error < (1e-4 if options else 1e-6)


def test_the_stated_error_of_an_unstable_cycle_is_true():
    model = Ring(mu=-0.2)
    outer = jpk.orbit(model, run(model, (1.0, 0.0), 30))
    inner = next(x for x in jpk.orbit_branch(model, outer, "mu", (-1, 0.1)).orbits if x.unstable)
    radius = np.sqrt(inner.model.square(outer=False))
    assert abs(np.hypot(*inner.ys.T) - radius).max() / (2 * radius) < inner.error < 1e-6
