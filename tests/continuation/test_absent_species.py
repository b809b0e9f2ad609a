"""Points at which species are absent: none needs negative ones, or lies on a singular state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from tests.continuation.models import of_kind

slow = pytest.mark.slow


def assert_points(diagram, expected):
    assert [point.kind for point in diagram.points] == [kind for kind, _ in expected]
    values = [point.value for point in diagram.points]
    np.testing.assert_allclose(values, [value for _, value in expected], rtol=1e-9)


class Staged(jpk.Model):
    """Juveniles are a state. Without grazers, s = K exp(-2 s) - 1 has a pair cross at K = 2.733."""

    K: float = 2.0
    d: float = 1.0
    states = ("algae", "adults", "juveniles")

    def delays(self):
        return (jpk.Discrete(2.0, of=lambda y: y[0] * y[1]),)

    def rhs(self, t, y, past):
        algae, adults, juveniles = y
        births = jnp.exp(0.4) * algae * adults
        return (
            5 * (self.K - algae) - algae * adults,
            past[0] - self.d * adults,
            births - past[0] - 0.2 * juveniles,
        )


@slow
def test_juveniles_as_a_state_add_no_point():
    assert_points(jpk.bifurcations(Staged(), "K", (0.5, 4)), [("transcritical", 1)])


@slow
def test_a_guessed_branch_lists_the_invasion_that_ends_it():
    diagram = jpk.bifurcations(Staged(), "K", (0.5, 4), guess=(1, 5, 12))
    assert len(diagram.branches) == 1
    assert_points(diagram, [("transcritical", 1)])
    (point,) = diagram.points
    assert point.direction == 1 and jpk.threshold(Staged(d=1.3), point) == pytest.approx(1.3)


@slow
def test_juveniles_that_breed_add_no_point():
    class Precocious(Staged):
        def delays(self):
            return (jpk.Discrete(2.0, of=lambda y: y[0] * (y[1] + 0.01 * y[2])),)

        def rhs(self, t, y, past):
            algae, adults, juveniles = super().rhs(t, y, past)
            return algae, adults, juveniles + 0.01 * jnp.exp(0.4) * y[0] * y[2]

    diagram = jpk.bifurcations(Precocious(), "K", (0.5, 4))
    assert_points(diagram, [("transcritical", 1 / (1 + 0.05 * np.expm1(0.4)))])


class LifeCycle(jpk.Model):
    """Six stages in a ring. Without animals, the roots are -1 + b^(1/6) exp(i pi k / 3)."""

    b: float = 2.0
    states = (jpk.Vector("x", 6),)

    def rhs(self, t, y, past):
        (x,) = y
        return (jnp.append(self.b * x[-1] / (1 + x[-1]), x[:-1]) - x,)


@slow
def test_a_ring_of_stages_has_no_hopf_point_without_animals():
    diagram = jpk.bifurcations(LifeCycle(), "b", (0.5, 100))
    assert_points(diagram, [("transcritical", 1)])
    assert diagram.branches[-1].unstable[-1] == 3  # The pair has crossed at b = 64.


@slow
def test_only_the_leading_root_of_two_patches_is_an_invasion():
    class Patches(jpk.Model):
        r: float = 1.0
        states = ("a", "b")

        def rhs(self, t, y, past):
            a, b = y
            return a * (self.r - 1 - a) + 0.2 * (b - a), b * (self.r - 1 - b) + 0.2 * (a - b)

    assert_points(jpk.bifurcations(Patches(), "r", (0, 3)), [("transcritical", 1)])


@slow
@pytest.mark.parametrize("theta", [0.2, 0.5])
def test_a_branch_that_touches_the_face_is_listed_once(theta):
    class ThetaLogistic(jpk.Model):
        theta: float
        d: float = 0.7
        states = ("x",)

        def rhs(self, t, y, past):
            return (y[0] * (1 - y[0] ** self.theta - self.d),)

    diagram = jpk.bifurcations(ThetaLogistic(theta), "d", (0.1, 1.5))
    assert_points(diagram, [("transcritical", 1)])
    assert len(diagram.branches) == 2
    np.testing.assert_allclose(diagram.stable_intervals(interior=True), [(0.1, 1)])


@slow
def test_a_species_that_dwindles_into_the_rounding_has_no_point():
    class Dwindling(jpk.Model):
        T: float = 10.0
        states = ("x",)

        def rhs(self, t, y, past):
            return (y[0] * (jnp.exp(-(((self.T - 18) / 2) ** 2)) - y[0]),)

    diagram = jpk.bifurcations(Dwindling(), "T", (0, 40))
    assert len(diagram.branches) == 2 and not diagram.points


class RatioDependent(jpk.Model):
    """The prey is at 1 - a (1 - d), and the Jacobian at the origin depends on the way there."""

    a: float = 1.5
    d: float = 0.5
    states = ("x", "z")

    def rhs(self, t, y, past):
        x, z = y
        share = x * z / (x + z)
        return x * (1 - x) - self.a * share, share - self.d * z


def test_no_point_lies_on_a_ratio_of_zeros():
    diagram = jpk.bifurcations(RatioDependent(), "a", (0.5, 6))
    # The trace at the interior equilibrium is a (1 - d^2) - 1 - d (1 - d).
    assert_points(diagram, [("hopf", 5 / 3)])
    interior, prey, origin = diagram.branches
    assert interior.ends == ("range", "singular") and interior.values[-1] == pytest.approx(2)
    assert origin.singular and set(origin.unstable) == {-1} and not prey.singular
    np.testing.assert_allclose(diagram.stable_intervals(), [(0.5, 5 / 3)])


@slow
def test_no_verb_gives_roots_at_a_ratio_of_zeros():
    model = RatioDependent(a=6)
    with pytest.raises(jpk.JaxplanktonError, match="no derivative"):
        jpk.spectrum(model, (0, 0))
    found = jax.jit(jax.vmap(jpk.spectrum, (None, 0)))(model, jnp.array([[0.0, 0], [1, 0]]))
    assert found.status.tolist() == [jpk.Status.SINGULAR_STATE, jpk.Status.OK]
    assert len(jpk.equilibria(model)) == 2 and not jpk.equilibria(model, only="stable")


@slow
def test_a_curve_ends_at_a_singular_state_without_a_point():
    (hopf,) = of_kind(jpk.bifurcations(RatioDependent(), "a", (0.5, 6)), "hopf")
    curve = jpk.curve(RatioDependent(), hopf, {"a": (0.5, 3), "d": (-0.2, 0.7)})
    assert "singular" in curve.ends and all(point.y.any() for point in curve.points)


@slow
def test_a_singular_state_that_may_be_stable_is_pointed_out():
    class Quota(jpk.Model):
        """Droop's model, in biomass and the nutrient within it."""

        D: float = 0.5
        states = ("x", "stored", "R")

        def rhs(self, t, y, past):
            x, stored, R = y
            growth = x * (1 - x / stored)
            return growth - self.D * x, R * x - self.D * stored, self.D * (2 - R) - R * x

    with pytest.warns(jpk.JaxplanktonWarning, match="no derivative without x, stored"):
        diagram = jpk.bifurcations(Quota(), "D", (0.1, 0.9))
    assert not diagram.points
