"""Communities: classic results on competition for resources, and the roots of large systems."""

import itertools
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import nnls
from scipy.special import lambertw

import jaxplankton as jpk
from jaxplankton._system import evaluate_on_piece, limiting_factors, list_switches
from tests.community_models import (
    EXAMPLES,
    FIVE,
    THREE,
    Column,
    Competition,
    Ring,
    Sizes,
    every_equilibrium,
)

slow = pytest.mark.slow


def assert_same_rows(found, expected):
    gaps = np.abs(np.array([x.y for x in found])[:, None] - expected).max(2)
    assert len(found) == len(expected) and gaps.min(0).max() < 1e-8


@pytest.mark.parametrize(
    "values", [[1, 2, 3], [3, 1, 2], [3, 2, 1], [2, 1, 1], [1, 1, 1], [1, 0, 0]]
)
def test_the_piece_of_a_minimum_takes_its_smallest_value(values):
    def limited():
        return jpk.minimum(*jnp.array(values, float), name="growth", labels=("N", "P", "light"))

    _, first, second = evaluate_on_piece(limited)
    label = ("N", "P", "light")[np.argmin(values)]
    assert limiting_factors(list_switches(limited), second < first) == {"growth": label}
    assert evaluate_on_piece(limited, second < first)[0] == limited() == min(values)


@slow
def test_three_species_on_three_resources():
    found = jpk.equilibria(THREE)
    assert_same_rows(found, every_equilibrium(THREE))
    assert len(found) == 5 and found.complete
    assert found[-1].limitation == {"growth[0]": "N", "growth[1]": "P", "growth[2]": "S"}
    roots = jpk.spectrum(THREE, found[-1]).roots
    np.testing.assert_allclose(roots, [0.90625 + 0.5232237j, *[-0.25] * 3, -5.4375], atol=1e-7)
    cycle = jpk.orbit(THREE, jpk.simulate(THREE, None, np.linspace(0, 400, 2001)))
    assert cycle.period == pytest.approx(41.4069262, abs=1e-6)
    ends = (jpk.orbit(THREE.replace(**{"K[0,1]": x}), cycle).period for x in (0.7501, 0.7499))
    assert np.subtract(*ends) / 2e-4 == pytest.approx(-24.358, abs=1e-3)


@slow
def test_jax_minima_are_switches_too():
    class Plain(Competition):
        def growth(self, monod):
            return jnp.min(monod, 0)

    diagram = jpk.bifurcations(Plain(THREE.S, THREE.K, THREE.C), "C[0,1]", (0.1, 0.3))
    kinds = {round(float(x.value), 9): x.kind for x in diagram.points}
    # Alone, species 1 draws resource 2 down to 0.25 / 3, until resource 0 has fallen to 0.75 / 3.
    assert kinds[round(0.15 * (10 - 0.75 / 3) / (10 - 0.25 / 3), 9)] == "border"
    assert kinds[0.125] == "transcritical"


@slow
def test_five_species_on_five_resources():
    found = jpk.equilibria(FIVE)
    assert len(found) == 12
    assert_same_rows(found, every_equilibrium(FIVE))
    expected = [12.0993976, 20.2319277, 34.4216867, 9.7650602, 44.4156627]
    np.testing.assert_allclose(found[-1]["N"], expected, atol=1e-7)
    assert jpk.spectrum(FIVE, found[-1]).roots[0] == pytest.approx(0.596694 + 0.459646j, abs=1e-6)
    random = np.random.default_rng(5)
    contents = random.uniform(0.03, 0.1, (5, 5))
    other = Competition(
        contents @ random.uniform(5, 30, 5), random.uniform(0.2, 0.4, (5, 5)), contents
    )
    expected = every_equilibrium(other)
    assert_same_rows(jpk.equilibria(other), expected)
    growth = (expected[:, 5:, None] / (np.asarray(other.K) + expected[:, 5:, None])).min(1)
    assert_same_rows(
        jpk.equilibria(other, only="uninvadable"), expected[growth.max(1) < 0.25 + 1e-9]
    )


def random_competition(species, resources, seed):
    random = np.random.default_rng(seed)
    contents = random.uniform(0.03, 0.1, (resources, species))
    supplies = contents @ random.uniform(5, 30, species) * resources / species
    return Competition(supplies, random.uniform(0.2, 0.4, contents.shape), contents)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(("species", "resources"), [(12, 5), (8, 4)])
def test_every_equilibrium_of_many_species_on_few_resources(species, resources):
    for seed in range(3):
        model = random_competition(species, resources, seed)
        found = jpk.equilibria(model)
        assert_same_rows(found, every_equilibrium(model))
        assert found.complete


@slow
@pytest.mark.optimised
def test_seven_more_species_on_the_five_resources_make_137_equilibria():
    half_saturations = [
        [41, 20, 45, 14, 15, 38, 28],
        [16, 15, 5, 38, 29, 37, 31],
        [7, 11, 5, 38, 41, 24, 25],
        [28, 12, 13, 27, 33, 4, 41],
        [40, 50, 26, 12, 29, 9, 16],
    ]
    contents = [
        [22, 10, 8, 2, 17, 25, 3],
        [14, 22, 4, 18, 6, 20, 4],
        [22, 24, 12, 3, 24, 17, 1],
        [9, 7, 6, 3, 3, 11, 5],
        [5, 24, 5, 8, 10, 2, 4],
    ]
    model = FIVE.replace(
        K=np.hstack([FIVE.K, np.divide(half_saturations, 100)]),
        C=np.hstack([FIVE.C, np.divide(contents, 100)]),
    )
    expected = every_equilibrium(model)
    assert len(expected) == 137
    assert_same_rows(jpk.equilibria(model), expected)


@slow
@pytest.mark.optimised
def test_exclusion_among_species_that_two_grazers_limit():
    """No state is a resource, and there is no minimum. The equations are linear on each face."""
    random = np.random.default_rng(0)
    growth = random.uniform(0.8, 1.2, 16)
    attack = random.uniform(0, 1, (2, 16))

    class Grazed(jpk.Model):
        states = (jpk.Vector("x", 16), jpk.Vector("z", 2))

        def rhs(self, t, y, past):
            x, z = y
            return x * (growth - z @ attack), 0.1 + attack @ x - z

    expected = []
    for count in range(3):
        for present in map(list, itertools.combinations(range(16), count)):
            rows = attack[:, present].T
            x = np.zeros(16)
            x[present] = np.linalg.solve(rows @ rows.T, growth[present] - 0.1 * rows.sum(1))
            if (x[present] > 0).all():
                expected.append(np.append(x, 0.1 + attack @ x))
    found = jpk.equilibria(Grazed())
    assert_same_rows(found, np.array(expected))
    assert found.complete


@slow
@pytest.mark.optimised
def test_the_five_species_are_chaotic():
    found = jpk.lyapunov(FIVE, None, t1=20_000, transient=1000, dt=0.01)
    assert abs(found.exponents[0] - 0.0215) < 3 * np.hypot(found.errors[0], 0.0011) < 0.01


class Volterra(jpk.Model):
    A: jax.Array
    states = (jpk.Vector("x", 24),)

    def rhs(self, t, y, past):
        return y[0] * (1 - self.A @ y[0])


@slow
def test_a_large_community_says_what_it_may_have_missed():
    # With a positive definite matrix, there is one community that nothing invades.
    niches = np.random.default_rng(0).uniform(0, 1, (24, 1))
    matrix = np.exp(-(((niches - niches.T) / 0.3) ** 2)) + 0.02 * np.eye(24)
    model, lower = Volterra(matrix), np.linalg.cholesky(matrix)
    expected = nnls(lower.T, np.linalg.solve(lower, np.ones(24)))[0]
    assert 3 < np.count_nonzero(expected) < 20
    assert_same_rows(jpk.equilibria(model, only="stable"), expected[None])
    # The end of a run, at which some species have yet to die out.
    end = jpk.simulate(model, [0.1], [0, 300]).ys[-1]
    assert end[expected == 0].max() > 1e-4
    np.testing.assert_allclose(jpk.equilibrium(model, end).y, expected, atol=1e-10)
    with pytest.warns(jpk.JaxplanktonWarning, match="too many sets of species"):
        found = jpk.equilibria(model)
    pairs = sum(np.count_nonzero(x.y) == 2 for x in found)
    assert pairs == len(list(itertools.combinations(range(24), 2))) and not found.complete


class Crowded(jpk.Model):
    """Species that compete alike, and differ in the room that they have."""

    c: float = 0.5
    states = (jpk.Vector("x", 30),)

    def rhs(self, t, y, past):
        (x,) = y
        return (x * (1 - np.arange(30) / 40 - (1 - self.c) * x - self.c * x.sum()),)


@slow
@pytest.mark.optimised
def test_the_diagram_of_thirty_species_has_the_stable_branches():
    with pytest.warns(jpk.JaxplanktonWarning, match="too many branches"):
        diagram = jpk.bifurcations(Crowded(), "c", (0.2, 0.68))
    assert not diagram.complete and "leaving out the branches" in repr(diagram)
    # With k residents, the next invades where 1 - k / 40 = c sum(x).
    k = np.arange(1, 30)
    ratios = (1 - k / 40) / (k * (k + 1) / 80)
    invasions = np.sort(ratios / (1 + ratios))
    expected = invasions[(invasions > 0.2) & (invasions < 0.68)]
    np.testing.assert_allclose([point.value for point in diagram.points], expected, rtol=1e-9)
    assert len(diagram.branches) == len(expected) + 1
    np.testing.assert_allclose(diagram.stable_intervals(), [(0.2, 0.68)])


@slow
def test_size_classes():
    run = jpk.simulate(Sizes(n=40), None, [0, 365])
    found = run["N"][-1], run["P"][-1].sum(), run["Z"][-1].sum()
    np.testing.assert_allclose(found, [0.20267606, 3.1739085, 0.5555885], rtol=1e-6)


@slow
@pytest.mark.optimised
def test_the_chlorophyll_maximum_and_the_onset_of_its_oscillation():
    run = jpk.simulate(Column(), None, [0, 3000])
    algae = run["P"][-1]
    assert algae.max() == pytest.approx(0.0629737, abs=1e-7) and 3 * (algae.argmax() + 0.5) == 85.5
    point = runpy.run_path(str(EXAMPLES / "chlorophyll_maximum.py"))["onset"](100)
    assert jpk.spectrum(Column(), run.ys[-1]).roots[0] == pytest.approx(-0.0008122, abs=1e-7)

    def rates(y):
        return jnp.hstack(point.model.rhs(0, (y[:100], y[100:]), ()))

    roots = np.linalg.eigvals(jax.jit(jax.jacfwd(rates))(point.y))
    assert abs(roots.real.max()) < 1e-9 and abs(roots[roots.real.argmax()].imag) > 0.01
    assert np.abs(rates(point.y)).max() < 1e-12


@slow
@pytest.mark.parametrize("model", [Ring(), Ring(left=1e-4, right=1e-4), Ring(n=60)], ids=str)
def test_roots_of_a_large_system_with_a_delay(model):
    found, expected = jpk.spectrum(model, {"x": 1}), model.roots_by_wave().ravel()
    expected = expected[np.argsort(-expected.real)]
    assert found.unstable == (expected.real > 0).sum() > 2
    np.testing.assert_allclose(found.roots, expected[expected.imag > 0][:6], atol=1e-8)


@slow
def test_a_hopf_point_of_a_large_system_and_its_gradient():
    """The uniform wave loses stability at r tau = pi / 2, as a single patch does."""
    diagram = jpk.bifurcations(Ring(tau=1.5), "tau", (1.5, 1.575), guess={"x": 1}, max_step=0.1)
    first, _, point = diagram.points
    # Each point stays with its own wave, among neighbours that are close in frequency and delay.
    wave = np.abs(first.model.roots_by_wave().real).min(1).argmin()
    for r in (0.8, 1.1, 1.3):
        there = Ring(r=r, tau=jpk.threshold(Ring(r=r), first))
        assert abs(there.roots_by_wave()[wave].real.max()) < 1e-10
    value, slopes = jax.value_and_grad(jpk.threshold)(Ring(r=1.1), point)
    found = [value, slopes.r, slopes.left]
    np.testing.assert_allclose(found, [np.pi / 2.2, -np.pi / 2.42, 0], atol=1e-9)
    # Wright's equation has the amplitude sqrt(40 (r tau - pi / 2) / (3 pi - 2)).
    amplitude = jpk.normal_form(Ring(), point).amplitude
    np.testing.assert_allclose(amplitude, np.sqrt(40 / (3 * np.pi - 2)), rtol=1e-8)


@slow
def test_every_wave_of_a_symmetric_ring_has_its_hopf_point():
    model = Ring(right=0.05)
    points = jpk.bifurcations(model, "tau", (1.72, 2.2), guess={"x": 1}, max_step=0.1).points
    damping = 0.1 * (1 - np.cos(2 * np.pi * np.arange(7, 11) / 20))
    expected = np.arccos(-damping) / np.sqrt(1 - damping**2)
    np.testing.assert_allclose([x.value for x in points], expected, atol=1e-8)
    assert [x.multiplicity for x in points] == [2, 2, 2, 1]


@slow
def test_a_conserved_total_among_many_states_has_no_root():
    class Loop(jpk.Model):
        speed: float = 2.0
        states = (jpk.Vector("x", 18),)

        def rhs(self, t, y, past):
            return self.speed * (jnp.roll(y[0], 1) - y[0])

        def conserved(self):
            return jpk.Conserved(9.0, {"x": 1}, "x[4]")

    first = np.exp(2j * np.pi / 18) - 1
    roots, slopes = jax.jit(
        lambda x: jax.jvp(lambda x: jpk.spectrum(Loop(x), {"x": 0.4}).roots, (x,), (1.0,))
    )(2.0)
    np.testing.assert_allclose([roots[0], slopes[0]], [2 * first, first], atol=1e-12)
    assert jpk.spectrum(Loop(), {"x": 0.4}).roots[0] == pytest.approx(2 * first)


class Mapped(jpk.Model):
    """Each species settles at the least entry of its row."""

    S: jax.Array
    how: str = "rows"

    @property
    def states(self):
        return (jpk.Vector("P", len(self.S)),)

    def rhs(self, t, y, past):
        room = self.S - y[0][:, None]
        if self.how == "rows":
            return (y[0] * jax.vmap(jpk.minimum)(room),)
        # The first argument has the species along its second axis.
        return (y[0] * jax.vmap(jpk.minimum, (1, 0))(room.T[:2], room[:, 2]).min(1),)


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (2, 17)], ids=str)
def test_a_minimum_under_vmap_compares_the_right_values(shape):
    S = np.random.default_rng(1).uniform(1, 3, shape)
    for how in ("rows", "pairs")[: 1 + (shape == (3, 3))]:
        np.testing.assert_allclose(jpk.equilibrium(Mapped(S, how), 1.01 * S.min(1)).y, S.min(1))


class Sinking(jpk.Model):
    """A chain whose eigenvalues are known, and are lost to rounding unless it is scaled."""

    n: int = 80

    @property
    def states(self):
        return (jpk.Vector("x", self.n),)

    def rhs(self, t, y, past):
        x, lagged = y[0] - 1, sum(old[0] - 1 for old in past)
        return (2 * jnp.append(0, x[:-1]) + 0.1 * jnp.append(x[1:], 0) - 1.1 * x - 0.8 * lagged,)

    def eigenvalues(self):
        return -1.1 + 2 * 0.2**0.5 * np.cos(np.arange(1, self.n + 1) * np.pi / (self.n + 1))


class SinkingLate(Sinking):
    def delays(self):
        return (jpk.Discrete(3.0),)


@slow
def test_roots_of_a_chain_that_carries_matter_along():
    found = jpk.spectrum(Sinking(), np.ones(80))
    np.testing.assert_allclose(found.roots, Sinking().eigenvalues()[:6], rtol=1e-9)
    model = SinkingLate(n=30)
    expected = model.eigenvalues() + lambertw(-2.4 * np.exp(-3 * model.eigenvalues())) / 3
    found = jpk.spectrum(model, np.ones(30))
    np.testing.assert_allclose(found.roots, expected[np.argsort(-expected.real)][:6], rtol=1e-9)
    assert found.unstable == 2 * (expected.real > 0).sum() > 0


@slow
def test_fluctuations_of_a_large_system():
    n = 20
    matrix = 2 * np.eye(n, k=-1) + 0.1 * np.eye(n, k=1) - 2.5 * np.eye(n)

    class Damped(Sinking):
        def rhs(self, t, y, past):
            return (matrix @ (y[0] - 1),)

    found = jpk.power_spectrum(Damped(n=n), np.ones(n), [1.0], process_noise=0.1)
    expected = np.diag(solve_continuous_lyapunov(matrix, -0.01 * np.eye(n)))
    np.testing.assert_allclose(found.variance, expected, rtol=1e-7)
