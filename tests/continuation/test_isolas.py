"""Branches and windows that are far narrower than the range, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from tests.continuation.models import Rotor, Sphere, of_kind

slow = pytest.mark.slow


class ThermalNiche(jpk.Model):
    """x' = x (b(T) x / (half + x) - 0.4 - 0.5 x). With `half` above 0 it has an Allee effect."""

    T: float = 10.0
    best: float = 18.0
    width: float = 3.0
    top: float = 1.0
    half: float = 0.1
    unit: float = 1.0
    states = ("x",)

    def rhs(self, t, y, past):
        x = y[0] / self.unit
        births = self.top * jnp.exp(-(((self.T - self.best) / self.width) ** 2))
        return (y[0] * (births * x / (self.half + x) - 0.4 - 0.5 * x),)

    def edges(self):
        """Equilibria with x > 0 exist where b >= (sqrt(0.4) + sqrt(0.5 half))^2."""
        least = (np.sqrt(0.4) + np.sqrt(0.5 * self.half)) ** 2
        return self.best + self.width * np.sqrt(np.log(self.top / least)) * np.array([-1, 1])


@pytest.mark.parametrize(
    ("changes", "bounds"),
    [
        ({}, (0, 35)),
        ({}, (5, 30)),
        ({}, (-1e3, 1e5)),
        ({"width": 5}, (0, 40)),
        ({"top": 0.73285}, (0, 40)),
        ({"best": 731, "width": 0.5}, (0, 1000)),
        ({"unit": 1e7}, (0, 40)),
    ],
    ids=str,
)
def test_an_isola_is_found_and_is_stable_from_fold_to_fold(changes, bounds):
    model = ThermalNiche(**changes)
    diagram = jpk.bifurcations(model, "T", bounds)
    assert [branch.ends[0] for branch in diagram.branches] == ["closed", "range"]
    assert [point.kind for point in diagram.points] == ["fold", "fold"]
    np.testing.assert_allclose([point.value for point in diagram.points], model.edges(), rtol=1e-10)
    np.testing.assert_allclose(diagram.stable_intervals(interior=True), [model.edges()], rtol=1e-10)


def test_a_narrow_niche_makes_extinction_unstable():
    model = ThermalNiche(half=0, width=0.05)
    diagram = jpk.bifurcations(model, "T", (0, 40))
    low, high = model.edges()
    np.testing.assert_allclose([point.value for point in diagram.points], [low, high], rtol=1e-10)
    np.testing.assert_allclose(diagram.branches[1].stable_intervals(), [(0, low), (high, 40)])


@slow
def test_an_isola_beside_a_branch_with_the_same_species():
    class Immigration(ThermalNiche):
        def rhs(self, t, y, past):
            return (super().rhs(t, y, past)[0] + 1e-3,)

    # At a fold, b = (0.1 + x) (0.4 x + 0.5 x^2 - 0.001) / x^2 is least.
    x = max(np.roots([0.5, 0, -0.039, 2e-4]))
    least = (0.1 + x) * (0.4 * x + 0.5 * x**2 - 1e-3) / x**2
    half = 3 * np.sqrt(-np.log(least))
    diagram = jpk.bifurcations(Immigration(), "T", (0, 500))
    assert len(diagram.branches) == 2
    np.testing.assert_allclose([x.value for x in diagram.points], [18 - half, 18 + half])


@slow
def test_a_tiny_loop_away_from_any_feature():
    class Shifted(Sphere):
        def rhs(self, t, y, past):
            return (1e-4 - (y[0] - 2) ** 2 - (self.a - 613) ** 2,)

    diagram = jpk.bifurcations(Shifted(), "a", (0, 1000))
    np.testing.assert_allclose([x.value for x in diagram.points], [612.99, 613.01], rtol=1e-12)


@slow
def test_a_window_of_instability_with_flat_shoulders():
    class Bump(Rotor):
        def growth(self):
            return jnp.exp(-(((self.p - 3.3) / 0.01) ** 2)) - 0.75

    half = 0.01 * np.sqrt(np.log(4 / 3))
    diagram = jpk.bifurcations(Bump(), "p", (0, 10))
    np.testing.assert_allclose(diagram.stable_intervals(), [(0, 3.3 - half), (3.3 + half, 10)])


class TwoRotors(Rotor):
    """A second rotor, of frequency 1, that grows at the rate a - p. The first has frequency 1.7."""

    a: float = 0.2
    states = ("u", "v", "r", "s")

    def rhs(self, t, y, past):
        u, v, r, s = (x - 1 for x in y)
        first = self.growth() - u**2 - v**2
        second = self.a - self.p - r**2 - s**2
        return first * u - 1.7 * v, 1.7 * u + first * v, second * r - s, r + second * s


def curve_through_window(width):
    model = TwoRotors(width=width)
    (hopf,) = jpk.bifurcations(model, "p", (0, 0.4), guess=np.ones(4)).points
    return jpk.curve(model, hopf, {"p": (0, 3), "a": (0, 3)})


@slow
def test_opposite_crossings_within_one_step_of_a_curve():
    curve = curve_through_window(1e-3)
    found = [point.value for point in of_kind(curve, "double_hopf")]
    np.testing.assert_allclose(found, [0.499, 0.501], rtol=1e-9)
    assert set(curve.unstable) == {0, 2}


@slow
def test_a_crossing_is_kept_where_a_node_has_its_root_on_the_axis():
    found = [point.value for point in curve_through_window(1e-4).points]
    # A real part below 1e-10 counts as zero, and this one has a slope of 2e-4.
    np.testing.assert_allclose(found, [0.4999, 0.5001], rtol=0, atol=5e-7)
