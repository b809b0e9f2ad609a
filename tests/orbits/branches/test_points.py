"""Which points a branch of cycles reports: those that a step could hide, and no false ones."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from tests.orbits.cycle_models import CircleBesideLinearPair, Ring, run
from tests.user_models import MackeyGlass


def kinds_and_values(result):
    ordered = sorted(result.points, key=lambda point: point.value)
    return [point.kind for point in ordered], [float(point.value) for point in ordered]


class BriefTorus(CircleBesideLinearPair):
    """The pair grows only for p within 0.003 of 0.317."""

    p: float = 0.0

    def rhs(self, t, state, past):
        pair = CircleBesideLinearPair(0.003**2 - (self.p - 0.317) ** 2, self.turn)
        return pair.rhs(t, state, past)


def test_a_pair_that_leaves_the_circle_and_returns_within_a_step():
    start = run(BriefTorus(), (0.5, 0, 0, 0), 40)
    branch = jpk.orbit_branch(BriefTorus(), start, "p", (0, 1))
    assert kinds_and_values(branch) == (["torus"] * 2, pytest.approx([0.314, 0.32], abs=1e-5))
    np.testing.assert_allclose(branch.stable_intervals(), [(0, 0.314), (0.32, 1)], atol=1e-5)


class TwoPairs(jpk.Model):
    """Two pairs whose multipliers leave the circle at p = 0.317 and at 0.318."""

    p: float = 0.0
    states = ("u", "v", "w", "z")

    def forcing_period(self):
        return 1.0

    def rhs(self, t, y, past):
        u, v, w, z = y
        first = self.p - 0.317 + jnp.sin(2 * jnp.pi * t)
        second = self.p - 0.318
        return first * u - v, first * v + u, second * w - 2 * z, second * z + 2 * w


@pytest.mark.slow
def test_two_pairs_that_leave_the_circle_within_a_step():
    branch = jpk.orbit_branch(TwoPairs(), run(TwoPairs(), (0, 0, 0, 0), 10), "p", (0, 1))
    assert kinds_and_values(branch) == (["torus"] * 2, pytest.approx([0.317, 0.318], abs=1e-7))


class NearCusp(Ring):
    """With s = r^2 - 1, cycles have mu = s^3 - 3e-4 s, and fold at s = +-0.01."""

    def rhs(self, t, state, past):
        x, y = state
        s = x**2 + y**2 - 1
        growth = self.mu - s**3 + 3e-4 * s
        return (growth * x - y, growth * y + x)


def test_two_folds_within_a_step():
    branch = jpk.orbit_branch(NearCusp(), run(NearCusp(), (1.0, 0), 40), "mu", (-0.5, 0.5))
    assert kinds_and_values(branch) == (["cycle_fold"] * 2, pytest.approx([-2e-6, 2e-6], abs=1e-9))


class Lopsided(jpk.Model):
    """The unit circle, beside z' = (p - 0.3) z - z^3."""

    p: float = 0.0
    states = ("x", "y", "z")

    def state_bounds(self):
        return dict.fromkeys(self.states, (-jnp.inf, jnp.inf))

    def rhs(self, t, state, past):
        x, y, z = state
        growth = 1 - x**2 - y**2
        return (growth * x - (1 + z**2) * y, growth * y + (1 + z**2) * x, (self.p - 0.3 - z**2) * z)


@pytest.mark.parametrize(("p", "z"), [(0.0, 0.0), (0.8, 0.5)], ids=["symmetric", "broken"])
def test_a_symmetry_breaks(p, z):
    model = Lopsided(p=p)
    branch = jpk.orbit_branch(model, run(model, (1, 0, z), 40), "p", (0, 1))
    assert kinds_and_values(branch) == (["branch_point"], pytest.approx([0.3], abs=1e-6))
    with pytest.raises(jpk.JaxplanktonError, match="keeps a symmetry"):
        jpk.threshold(model, branch.points[0])


@pytest.mark.parametrize(("bounds", "max_step"), [((1.2, 1.45), 0.05), ((1.2, 1.5), 0.2)])
def test_a_doubled_cycle_ends_at_its_doubling(bounds, max_step):
    model = MackeyGlass(tau=1.45)
    branch = jpk.orbit_branch(model, run(model, (0.5,), 200), "tau", bounds, max_step=max_step)
    assert branch.ends[0] == ("period_doubling", pytest.approx(1.324922, abs=1e-6))
    assert branch.values.min() > 1.32492 and [x.kind for x in branch.points] == ["period_doubling"]


class Drawn(jpk.Model):
    """The cycle is inflow + sin(t - pi / 4) / sqrt(2), and its multiplier exp(-2 pi)."""

    inflow: float = 2.0
    states = ("x",)

    def forcing_period(self):
        return 2 * np.pi

    def rhs(self, t, y, past):
        return (self.inflow + jnp.sin(t) - y[0],)


@pytest.mark.slow
def test_a_branch_ends_where_a_population_would_turn_negative():
    with pytest.warns(jpk.JaxplanktonWarning, match="would turn negative"):
        (branch,) = jpk.bifurcations(Drawn(), "inflow", (0.1, 2), max_step=0.1).branches
    assert branch.ends[0] == ("negative", pytest.approx(0.5**0.5, abs=1e-5))
    # A state that swings through zero at every value is no population.
    (branch,) = jpk.bifurcations(Drawn(inflow=0.2), "inflow", (0.1, 0.5), max_step=0.1).branches
    assert branch.ends == (("bound", 0.1), ("bound", 0.5))


class Senescent(jpk.Model):
    """Adults breed from the age of 1 and die at 3. A rare population grows if `births` exceeds
    0.5 / (1 - exp(-1)), since its size then solves an equation without the season."""

    births: float = 0.5
    states = ("food", "adults")

    def forcing_period(self):
        return 1.5

    def delays(self):
        return tuple(jpk.Discrete(age, of=lambda y: self.births * y[1]) for age in (1.0, 3.0))

    def rhs(self, t, y, past):
        food, adults = y
        season = 1 + 0.5 * jnp.sin(2 * jnp.pi * t / 1.5)
        return season - food - food * adults, past[0] - jnp.exp(-1.0) * past[1] - 0.5 * adults


@pytest.mark.slow
def test_an_absent_stage_invades_and_never_oscillates():
    model = Senescent()
    branch = jpk.orbit_branch(model, run(model, (1.0, 0.0), 30), "births", (0.1, 12))
    expected = pytest.approx([0.5 / (1 - np.exp(-1))], rel=1e-7)
    assert kinds_and_values(branch) == (["transcritical"], expected)


class RatioDependent(jpk.Model):
    growth: float = -0.5
    states = ("x", "y")

    def forcing_period(self):
        return 1.0

    def rhs(self, t, state, past):
        x, y = state
        eaten = 2 * x * y / jnp.where(x + y > 0, x + y, 1)
        return (self.growth + jnp.sin(2 * jnp.pi * t) - x) * x - eaten, eaten / 10 - 0.5 * y


@pytest.mark.slow
def test_a_singular_state_has_no_points_and_no_known_stability():
    diagram = jpk.bifurcations(RatioDependent(), "growth", (-0.5, 0.5), searches=3, max_step=0.1)
    by_absent = {branch.absent: branch for branch in diagram.branches}
    assert not diagram.points and (by_absent["x", "y"].unstable == -1).all()
    assert by_absent["y",].stable.all()
    assert by_absent["y",].ends[0] == ("transcritical", pytest.approx(0, abs=1e-8))
