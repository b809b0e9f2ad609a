"""What a branch of cycles says of its folds and its ends."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk

pytestmark = pytest.mark.slow


def branch_from_first_hopf(model, name, bounds):
    hopf = next(x for x in jpk.bifurcations(model, name, bounds).points if x.kind == "hopf")
    return jpk.orbit_branch(model, hopf, name, bounds)


class Excitable(jpk.Model):
    """The FitzHugh-Nagumo model."""

    drive: float = 0.0
    pace: float = 0.08
    states = ("v", "w")

    def state_bounds(self):
        return dict.fromkeys(self.states, (-jnp.inf, jnp.inf))

    def rhs(self, t, y, past):
        v, w = y
        return (v - v**3 / 3 - w + self.drive, self.pace * (v - 0.8 * w))


def test_the_folds_of_a_canard():
    branch = branch_from_first_hopf(Excitable(), "drive", (-2.1, 5.1))
    assert [point.kind for point in branch.points] == ["cycle_fold"] * 2
    # Where runs of SciPy's lose the large cycle.
    np.testing.assert_allclose([x.value for x in branch.points], [-0.5508214, 0.5508214], atol=1e-6)
    assert [end.reason for end in branch.ends] == ["hopf", "hopf"]


@pytest.mark.filterwarnings("ignore:The branch stops")
def test_a_slow_relaxation_is_no_homoclinic_loop():
    run = jpk.simulate(Excitable(), [1, 0], np.linspace(0, 300, 3000))
    branch = jpk.orbit_branch(Excitable(), run, "pace", (1e-6, 1))
    assert "diverging_period" not in [end.reason for end in branch.ends]
    assert branch.values.min() < 1e-4


class Bloom(jpk.Model):
    """Truscott and Brindley's model, which has a canard beside each of its Hopf points."""

    mu: float = 0.012
    states = ("P", "Z")

    def grazing(self, y):
        return 0.7 * y[1] * y[0] ** 2 / (5.7**2 + y[0] ** 2)

    def rhs(self, t, y, past):
        grazers = self.grazing(past[0] if past else y)
        return (0.3 * y[0] * (1 - y[0] / 108) - self.grazing(y), 0.05 * grazers - self.mu * y[1])


class DelayedBloom(Bloom):
    def delays(self):
        return (jpk.Discrete(1.0),)


def test_a_branch_through_two_canards_joins_its_hopf_points():
    branch = branch_from_first_hopf(Bloom(), "mu", (0.005, 0.0349))
    # They lie at the turning points of the algae's nullcline.
    algae = np.sort(np.roots([2, -108, 0, 108 * 5.7**2]))[1:]
    expected = 0.035 * algae**2 / (5.7**2 + algae**2)
    assert [end.reason for end in branch.ends] == ["hopf", "hopf"] and not branch.points
    np.testing.assert_allclose(branch.stable_intervals(), [expected], rtol=1e-7)


def test_a_canard_whose_multipliers_are_unknown_is_passed():
    diagram = jpk.bifurcations(DelayedBloom(), "mu", (0.005, 0.0349))
    branch = jpk.orbit_branch(DelayedBloom(), diagram.points[0], "mu", (0.005, 0.0349))
    assert branch.ends[1] == ("hopf", pytest.approx(diagram.points[1].value, rel=1e-7))


class Feedback(jpk.Model):
    gain: float = 1.0
    states = ("x", "a", "b", "c")

    def rhs(self, t, y, past):
        x, a, b, c = y
        on, off = (self.gain * x) ** 3, (5 * c) ** 3
        return (0.1 + on / (1 + on + off) - x, (x - a) / 10, (a - b) / 10, (b - c) / 10)


def test_a_branch_goes_on_where_a_state_stops_being_a_logarithm():
    branch = branch_from_first_hopf(Feedback(), "gain", (1, 12))
    assert [end.reason for end in branch.ends] == ["hopf", "hopf"]
    # NumPy's eigenvalues give the ends, and runs of SciPy's lose the cycle between these.
    np.testing.assert_allclose([end.value for end in branch.ends], [2.800521, 6.562222], rtol=1e-4)
    assert 7.30 < branch.stable_intervals()[0][1] < 7.32


class Rounded(jpk.Model):
    K: float = 1.0
    states = ("x", "y")

    def rhs(self, t, y, past):
        x, y = y
        eaten = (1 - 1 / jnp.sqrt(1 + 2 * x)) * y
        return (x * (1 - x / self.K) - eaten, eaten - 0.2 * y)


def test_rounding_is_named_where_it_stops_a_branch():
    with pytest.warns(jpk.JaxplanktonWarning) as said:
        branch_from_first_hopf(Rounded(), "K", (1, 500))
    assert any("Rounding in Rounded.rhs" in str(warning.message) for warning in said)


class LongLivedPredator(jpk.Model):
    loss: float = 0.3
    states = ("x", "y")

    def rhs(self, t, y, past):
        x, y = y
        return (x * (1 - x / 3) - x * y / (1 + x), (x / (1 + x) - self.loss) * y)


def test_a_branch_reaches_the_underflow_floor_and_says_so():
    with pytest.warns(jpk.JaxplanktonWarning, match="'x' nears the smallest numbers"):
        branch = branch_from_first_hopf(LongLivedPredator(), "loss", (1e-4, 0.7))
    assert branch.minima[-1, 0] < 1e-270
