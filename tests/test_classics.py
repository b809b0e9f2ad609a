"""The field's classic models, against values that were computed apart from the library."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk

pytestmark = pytest.mark.slow


def of_kind(result, kind):
    return sorted((x for x in result.points if x.kind == kind), key=lambda x: x.value)


def values(result, kind):
    return [float(point.value) for point in of_kind(result, kind)]


class Chemostat(jpk.Model):
    """After Fussmann et al. (2000)."""

    delta: float = 0.6
    Ni: float = 80.0
    states = ("N", "C", "R", "B")

    def rhs(self, t, y, past):
        N, C, R, B = y
        uptake, eating, d = 3.3 * N / (4.3 + N), 2.25 * C / (15 + C), self.delta
        return (
            d * (self.Ni - N) - uptake * C,
            (uptake - d) * C - eating * B / 0.25,
            (eating - d - 0.455) * R,
            eating * R - (d + 0.055) * B,
        )


def test_the_chemostat():
    diagram = jpk.bifurcations(Chemostat(), "delta", (0.005, 1.6))
    hopfs = [0.0092093363, 0.1509828367, 0.9695380003]
    np.testing.assert_allclose(values(diagram, "hopf"), hopfs, atol=1e-10)
    np.testing.assert_allclose(values(diagram, "transcritical"), [1.4270472270], atol=1e-10)
    cycle = jpk.orbit(Chemostat(), of_kind(diagram, "hopf")[-1])
    assert cycle.period == pytest.approx(9.8470735, rel=1e-7)


@pytest.mark.optimised
def test_the_chemostats_troughs_in_a_sweep():
    found = jpk.sweep(Chemostat(Ni=400), {"delta": [0.35, 0.05]}, history=(80, 5, 1, 1), t1=1500)
    np.testing.assert_allclose(found.C_min, [1.8652e-36, 1.0e-145], rtol=0.05)


class MixedLayer(jpk.Model):
    """After Edwards and Brindley (1996)."""

    d: float = 1.0
    deep: float = 0.6
    states = ("N", "P", "Z")

    def rhs(self, t, y, past):
        N, P, Z = y
        uptake = N / (0.03 + N) * 0.2 / (0.2 + 0.4 * P) * P
        grazing, closure = 0.6 * P**2 / (0.035**2 + P**2) * Z, self.d * Z**2
        return (
            -uptake + 0.15 * P + 0.33 * grazing + 0.5 * closure + 0.05 * (self.deep - N),
            uptake - 0.24 * P - grazing,
            0.25 * grazing - closure,
        )


def test_the_mixed_layer():
    assert [np.count_nonzero(x.y) for x in jpk.equilibria(MixedLayer())] == [1, 2, 3]
    diagram = jpk.bifurcations(MixedLayer(), "d", (0.25, 3))
    assert [branch.absent for branch in diagram.branches] == [(), ("Z",), ("P", "Z")]
    np.testing.assert_allclose(values(diagram, "hopf"), [1.4244598868, 1.9132840202], atol=1e-10)

    rich = MixedLayer(deep=1)
    diagram = jpk.bifurcations(rich, "d", (0.25, 3))
    np.testing.assert_allclose(values(diagram, "hopf"), [1.2419663717, 1.4357506665], atol=1e-10)
    branch = jpk.orbit_branch(rich, of_kind(diagram, "hopf")[0], "d", (0.25, 3))
    assert pytest.approx(1.210099056, abs=1e-7) in values(branch, "cycle_fold")
    assert pytest.approx(1.4401131273, abs=1e-7) in values(branch, "period_doubling")


class FoodChain(jpk.Model):
    """After Hastings and Powell (1991)."""

    b1: float = 3.0
    states = ("x", "y", "z")

    def rhs(self, t, y, past):
        x, y, z = y
        grazed, eaten = 5 * x / (1 + self.b1 * x) * y, 0.1 * y / (1 + 2 * y) * z
        return (x * (1 - x) - grazed, grazed - eaten - 0.4 * y, eaten - 0.01 * z)


def test_the_food_chain():
    (hopf,) = [x for x in of_kind(jpk.bifurcations(FoodChain(), "b1", (2, 2.4)), "hopf") if x.y[2]]
    assert hopf.value == pytest.approx(2.1137865206, abs=1e-10)
    (first,) = jpk.orbit_branch(FoodChain(), hopf, "b1", (2, 2.3)).points
    (second,) = jpk.orbit_branch(FoodChain(), first, "b1", (2, 2.38)).points
    assert first.kind == second.kind == "period_doubling"
    np.testing.assert_allclose([first.value, second.value], [2.29088322, 2.37800243], atol=1e-7)
    growth = jpk.lyapunov(FoodChain(), [0.8, 0.2, 8], t1=1e6, transient=2000)
    assert abs(growth.exponents[0] - 0.00681) < 3 * np.hypot(growth.errors[0], 1e-4) < 6e-4


HALF = np.array([[1, 0.75, 0.25], [0.25, 1, 0.75], [0.75, 0.25, 1]])
CONTENT = np.array([[0.1, 0.2, 0.15], [0.15, 0.1, 0.2], [0.2, 0.15, 0.1]])


class Competition(jpk.Model):
    """After Huisman and Weissing (1999)."""

    D: float = 0.25
    states = ("N1", "N2", "N3", "R1", "R2", "R3")

    def rhs(self, t, y, past):
        N, R = jnp.asarray(y)[:3], jnp.asarray(y)[3:]
        growth = reduce(jpk.minimum, list(R[:, None] / (HALF + R[:, None])))
        return jnp.concatenate([N * (growth - self.D), self.D * (10 - R) - CONTENT @ (growth * N)])


def test_competition_for_three_resources():
    found = jpk.equilibria(Competition())
    assert len(found) == 5
    roots = [0.90625 + 0.5232237j, -0.25, -0.25, -0.25, -5.4375]
    np.testing.assert_allclose(jpk.spectrum(Competition(), found[-1]).roots, roots, atol=1e-6)
    # Here only absent species change the resource that limits them.
    assert not jpk.bifurcations(Competition(), "D", (0.45, 0.55)).points


class Franks(jpk.Model):
    """After Franks et al. (1986)."""

    NT: float = 2.0
    states = ("N", "P", "Z")

    def rhs(self, t, y, past):
        N, P, Z = y
        uptake, grazing = 2 * N * P / (1 + N), 1.5 * Z * (1 - jnp.exp(-P))
        recycled = 0.1 * P + 0.2 * Z + 0.3 * grazing
        return (recycled - uptake, uptake - 0.1 * P - grazing, 0.7 * grazing - 0.2 * Z)

    def conserved(self):
        return jpk.Conserved(self.NT, {"N": 1, "P": 1, "Z": 1}, balance="N")


def test_a_closed_npz_cycle_with_a_deep_trough():
    (hopf,) = of_kind(jpk.bifurcations(Franks(), "NT", (1, 10)), "hopf")
    branch = jpk.orbit_branch(Franks(), hopf, "NT", (1, 10))
    assert [end.reason for end in branch.ends] == ["hopf", "bound"]
    assert branch.periods[-1] == pytest.approx(45.250539, rel=1e-6)
