"""Degenerate equilibria and multiple roots, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk

pytestmark = pytest.mark.slow


class Herd(jpk.Model):
    states = ("x",)

    def rhs(self, t, y, past):
        return (1 - jnp.sqrt(y[0]),)


def test_a_steep_slope_is_no_equilibrium():
    assert jpk.equilibrium(Herd(), [0.0]).y[0] == pytest.approx(1)
    assert [float(x.y[0]) for x in jpk.equilibria(Herd())] == pytest.approx([1])


class Flat(jpk.Model):
    """x (2 - x)^3 multiplied out, and a grazer with no food and a cubic closure."""

    states = ("x", "z")

    def rhs(self, t, y, past):
        x, z = y
        return (x * (8 - 12 * x + 6 * x**2 - x**3) - x * z, -(z**3))


def test_a_degenerate_root_is_listed_once():
    np.testing.assert_allclose([x.y for x in jpk.equilibria(Flat())], [[0, 0], [2, 0]], rtol=1e-4)


class Patches(jpk.Model):
    """Each mixes with all others, so all but one of the modes obey z' = -4 D z - r z(t - tau)."""

    tau: float = 1.0
    D: float = 0.1
    r: float = 1.0
    first: float = 1.0  # the first patch's share of r
    states = ("a", "b", "c", "d")

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        rates = self.r * self.first, self.r, self.r, self.r
        patches = zip(rates, y, past[0], strict=True)
        return tuple(r * x * (1 - old) + self.D * (sum(y) - 4 * x) for r, x, old in patches)


def onset(D, r=1.0):
    return jnp.arccos(-4 * D / r) / jnp.sqrt(r**2 - 16 * D**2)


def test_a_multiple_root_is_listed_as_often_as_it_counts():
    model = Patches(tau=onset(0.1))
    for spectrum in (jpk.spectrum, jax.jit(jpk.spectrum)):
        found = spectrum(model, np.ones(4))
        np.testing.assert_allclose(found.roots[1:4], 1j * np.sqrt(0.84), atol=1e-6)
        assert found.multiple[:5].tolist() == [False, True, True, True, False]


def test_a_multiple_hopf_point():
    (point,) = jpk.bifurcations(Patches(), "tau", (1.7, 2.5)).points
    assert point.multiplicity == 3 and "multiplicity=3" in repr(point)
    value, slopes = jax.value_and_grad(jpk.threshold)(Patches(D=0.15, r=1.3), point)
    expected = onset(0.15, 1.3), *jax.grad(onset, (0, 1))(0.15, 1.3)
    np.testing.assert_allclose([value, slopes.D, slopes.r], expected, rtol=1e-8)
    assert np.isnan(slopes.first)
    along = jax.jacfwd(lambda D: jpk.threshold(Patches(D=D), point))(0.1)
    assert along == pytest.approx(float(jax.grad(onset)(0.1)), rel=1e-8)
    with pytest.raises(jpk.JaxplanktonError, match="split"):
        jpk.threshold(Patches(first=1.01), point)
    with pytest.raises(jpk.JaxplanktonError, match="multiple"):
        jpk.normal_form(Patches(), point)

    curve = jpk.curve(Patches(), point, {"tau": (1.7, 2.5), "D": (0.05, 0.12)})
    np.testing.assert_allclose(curve.values["tau"], onset(curve.values["D"]), rtol=1e-8)
    assert set(curve.unstable) == {2}
    with pytest.raises(jpk.JaxplanktonError, match="first splits it"):
        jpk.curve(Patches(), point, {"tau": (1.7, 2.5), "first": (0.5, 2)})


class Ring(jpk.Model):
    """At x = K a double root -1 + 3 c crosses zero, as crowding by the neighbours grows."""

    c: float = 0.1
    K: float = 2.0
    s: float = 1.0
    states = ("x1", "x2", "x3")

    def rhs(self, t, y, past):
        return tuple(self.s * (self.K - x) + self.c * x * (3 * x - sum(y)) / self.K for x in y)


def test_a_multiple_crossing_of_branches():
    points = jpk.bifurcations(Ring(), "c", (0.1, 0.5)).points
    (point,) = [x for x in points if np.allclose(x.y, 2, atol=1e-3)]
    assert (point.kind, point.multiplicity) == ("transcritical", 2)
    value, slopes = jax.value_and_grad(jpk.threshold)(Ring(K=5, s=1.2), point)
    np.testing.assert_allclose([value, slopes.s, slopes.K], [0.4, 1 / 3, 0], atol=1e-8)


@pytest.mark.parametrize("bounds", [(0.1, 0.5), (0.15, 0.6), (0.05, 0.4), (0.3, 2)])
def test_no_branch_through_a_multiple_root_is_listed_twice(bounds):
    """Besides x = K there is one branch for each patch, on which the other two are alike."""
    branches = jpk.bifurcations(Ring(), "c", bounds).branches
    alike = [np.isclose(x.y, np.roll(x.y, 1, axis=1), atol=1e-5).all(0).tolist() for x in branches]
    assert sorted(alike) == sorted([*np.eye(3, dtype=bool).tolist(), [True] * 3])


class Twins(jpk.Model):
    """Two prey and their own grazers, alike in everything: each invades at K = d."""

    K: float = 1.0
    d: float = 0.5
    states = ("a", "b", "u", "v")

    def rhs(self, t, y, past):
        a, b, u, v = y
        return (self.K - a - a * u, self.K - b - b * v, (a - self.d) * u, (b - self.d) * v)


def test_two_invasions_at_once():
    points = jpk.bifurcations(Twins(), "K", (0.2, 1)).points
    assert points and {x.kind for x in points} == {"transcritical"}
    for point in points:
        assert jpk.threshold(Twins(d=0.7), point) == pytest.approx(0.7)
