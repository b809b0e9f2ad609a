"""Cycles whose juveniles stop developing in winter.

Expected values come from quadrature over the dates of birth, apart from the library.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxplankton as jpk

pytestmark = pytest.mark.slow
YEAR = 365.0
OMEGA = 2 * np.pi / YEAR


class Overwintering(jpk.Model):
    births: float = 1.0
    supply: float = 0.0  # of eggs from outside
    warmth: float = 0.3
    floor: float = 1e-12
    states = ("A",)

    def forcing_period(self):
        return YEAR

    def rate(self, t, y):
        return jnp.maximum((self.warmth + jnp.sin(OMEGA * t)) / 20, self.floor)

    def delays(self):
        def eggs(y):
            return self.supply + self.births * y[0] * jnp.exp(-y[0])

        return (jpk.Maturation(self.rate, of=eggs, mortality=0.03),)

    def rhs(self, t, y, past):
        return (past[0] - 0.1 * y[0],)


def supplied_adults(t, warmth=0.3, floor=1e-12):
    """The adults at the time t that come of one egg a day."""
    spring = np.arcsin(20 * floor - warmth) / OMEGA
    autumn = YEAR / 2 - spring

    def within_year(t):
        warm = min(t, autumn)
        waves = (np.cos(OMEGA * spring) - np.cos(OMEGA * warm)) / OMEGA
        return (warmth * (warm - spring) + waves) / 20 + floor * (t - warm)

    def development(t):
        years, rest = divmod(t - spring, YEAR)
        return years * within_year(spring + YEAR) + within_year(spring + rest)

    def moved(t, by):
        return brentq(
            lambda s: development(s) - development(t) - by, t - YEAR, t + YEAR, xtol=1e-13
        )

    def survivors(born):
        matured = moved(born, 1)
        return np.exp(-0.03 * (matured - born) - 0.1 * (t - matured))

    last = moved(t, -1)
    corners = (np.array([spring, autumn, moved(autumn, -1)]) - last) % YEAR + last - YEAR
    return quad(survivors, last - YEAR, last, points=corners, epsabs=0, epsrel=1e-9, limit=200)[0]


@pytest.fixture(scope="module")
def run():
    return jpk.simulate(Overwintering(), (1.0,), np.arange(6 * YEAR + 1), dt=0.1, rtol=np.inf)


@pytest.fixture(scope="module")
def cycle(run):
    return jpk.orbit(Overwintering(), run)


def test_the_cycle_of_a_species_that_overwinters(cycle):
    found = [cycle.at(60.0)[0], cycle.minima[0], cycle.maxima[0]]
    np.testing.assert_allclose(found, [0.09553, 9.66e-8, 1.9872], rtol=5e-4)
    assert cycle.stable and np.all(np.diff(cycle.ts) > 0)
    np.testing.assert_allclose(cycle.at(cycle.ts[::50]), cycle.ys[::50], rtol=1e-9)


@pytest.mark.parametrize("floor", [1e-12, 1e-5])
def test_its_stated_error_is_true_in_every_season(cycle, floor):
    found = jpk.orbit(Overwintering(births=0.0, supply=1.0, floor=floor), cycle)
    ts = np.array([5.0, 30, 60, 150, 250, 340])
    expected = [supplied_adults(t, floor=floor) for t in ts]
    assert found.error < 1e-6
    np.testing.assert_allclose(found.at(ts)[:, 0], expected, rtol=float(found.error))


@pytest.mark.parametrize(("births", "growth"), [(0.3, 0.0780), (0.6, 6.623)])
def test_the_yearly_growth_of_a_rare_population(births, growth):
    model = Overwintering(births=births)
    empty = jpk.simulate(model, (0.0,), np.arange(6 * YEAR + 1), dt=0.1, rtol=np.inf)
    assert jpk.orbit(model, empty, periods=1).multipliers[0] == pytest.approx(growth, rel=1e-3)


def test_a_branch_in_the_warmth_moves_the_day_on_which_the_cohort_matures(cycle):
    model = Overwintering(births=0.0, supply=1.0)
    branch = jpk.orbit_branch(model, cycle, "warmth", (0.3, 0.35), max_step=0.5)
    assert branch.ends == (("bound", 0.3), ("bound", 0.35))
    assert branch[-1].at(60.0)[0] == pytest.approx(supplied_adults(60.0, 0.35), rel=1e-6)


def test_the_threshold_of_persistence():
    diagram = jpk.bifurcations(Overwintering(), "births", (0.4, 0.5), searches=2, max_step=0.1)
    (point,) = diagram.points
    assert (point.kind, point.value) == ("transcritical", pytest.approx(0.44866, abs=3e-5))
    (empty,) = (branch for branch in diagram.branches if branch.absent)
    np.testing.assert_allclose(empty.stable_intervals(), [(0.4, point.value)])


def test_the_derivative_in_the_warmth(run):
    def adults(warmth):
        model = Overwintering(births=0.0, supply=1.0, warmth=warmth)
        return jpk.orbit(model, run, rtol=1e-5).at(60.0)[0]

    expected = (supplied_adults(60.0, 0.301) - supplied_adults(60.0, 0.299)) / 0.002
    assert jax.jvp(adults, (0.3,), (1.0,))[1] == pytest.approx(expected, rel=1e-4)


class Crowded(Overwintering):
    def rate(self, t, y):
        return jnp.maximum((self.warmth + jnp.sin(OMEGA * t)) / (20 + 4 * y[0]), self.floor)


def test_a_stop_in_a_rate_that_reads_the_state_is_refused():
    for history in (1.0, 0.0):
        run = jpk.simulate(Crowded(), (history,), np.arange(2 * YEAR + 1), dt=0.1, rtol=np.inf)
        with pytest.raises(jpk.JaxplanktonError, match="development all but stops"):
            jpk.orbit(Crowded(), run)
