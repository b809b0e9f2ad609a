"""Corners and jumps that are no switch of a minimum, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from tests.continuation.models import Rotor, Signed, of_kind

pytestmark = pytest.mark.slow

RAMPS = {
    "maximum": lambda x: jnp.maximum(x, 0),
    "abs": lambda x: (x + jnp.abs(x)) / 2,
    "where": lambda x: jnp.where(x > 0, x, 0),
    "table": lambda x: jnp.interp(x, jnp.array([-100.0, 0, 100]), jnp.array([0.0, 0, 100])),
}


class Zigzag(Signed):
    """Equilibria lie on p = x - k ramp(x - 1) + k ramp(x - 2), which turns back if k > 1."""

    p: float = 0.3
    k: float = 1.5
    ramp: str = "maximum"
    states = ("x",)

    def rhs(self, t, y, past):
        ramp = RAMPS[self.ramp]
        return (self.p - y[0] + self.k * (ramp(y[0] - 1) - ramp(y[0] - 2)),)


@pytest.mark.parametrize("ramp", RAMPS)
def test_a_branch_turns_back_at_corners(ramp):
    diagram = jpk.bifurcations(Zigzag(ramp=ramp), "p", (0.2, 3))
    (branch,) = diagram.branches
    assert branch.ends == ("range", "range") and branch["x"][-1] == pytest.approx(4.5)
    assert [point.detail for point in diagram.points] == ["nonsmooth fold"] * 2
    np.testing.assert_allclose([[x.value, *x.y] for x in diagram.points], [[0.5, 2], [1, 1]])


@pytest.mark.parametrize("k", [-30, 0.1, 0.9])
def test_a_branch_goes_on_past_corners(k):
    diagram = jpk.bifurcations(Zigzag(k=k), "p", (0.2, 40))
    (branch,) = diagram.branches
    assert branch["x"][-1] == pytest.approx(40 + k) and not diagram.points
    np.testing.assert_allclose(diagram.stable_intervals(), [(0.2, 40)])


def test_a_corner_is_not_solved_for_again():
    point = jpk.bifurcations(Zigzag(), "p", (0.2, 3)).points[0]
    with pytest.raises(jpk.JaxplanktonError, match="no switch of a minimum"):
        jpk.threshold(Zigzag(), point)
    value, slope = jax.value_and_grad(
        lambda k: jpk.bifurcations(Zigzag(k=k), "p", (0.2, 3)).points[0].value
    )(1.5)
    assert value == pytest.approx(0.5) and np.isnan(slope)


class StepRotor(Rotor):
    """The growth rate is p - 1 below p = 0.7, and is higher by `width` above."""

    def growth(self):
        return self.p - 1 + jnp.where(self.p > 0.7, self.width, 0)


@pytest.mark.parametrize(
    ("step", "kind", "value"), [(1.0, "border", 0.7), (0.301, "border", 0.7), (0.1, "hopf", 0.9)]
)
def test_roots_that_jump_across_the_axis_are_no_hopf_point(step, kind, value):
    diagram = jpk.bifurcations(StepRotor(width=step), "p", (0, 2))
    assert [point.kind for point in diagram.points] == [kind]
    np.testing.assert_allclose(diagram.stable_intervals(), [(0, value)])


def test_branches_end_where_the_rates_jump():
    class Relay(Zigzag):
        def rhs(self, t, y, past):
            return (self.p - y[0] + jnp.where(y[0] > 1, 0.5, 0),)

    diagram = jpk.bifurcations(Relay(), "p", (0.2, 3))
    assert [branch.ends for branch in diagram.branches] == [("range", "jump"), ("jump", "range")]
    assert [point.detail for point in diagram.points] == ["jump"] * 2
    np.testing.assert_allclose([point.value for point in diagram.points], [0.5, 1])


class Refuge(jpk.Model):
    """Grazers eat only what exceeds a refuge, and light has an optimum at 1."""

    light: float = 0.5
    d: float = 0.5
    states = ("x", "z")

    def rhs(self, t, y, past):
        x, z = y
        food = jnp.maximum(x - 0.1, 0)
        eaten = z * food / (1 + food)
        capacity = 0.05 + 6 * jnp.maximum(1 - jnp.abs(self.light - 1), 0)
        return x * (1 - x / capacity) - eaten, eaten - self.d * z


def test_points_beyond_corners_in_a_state_and_in_the_parameter():
    diagram = jpk.bifurcations(Refuge(), "light", (-0.5, 2.5))
    assert len(diagram.branches) == 3
    # Grazers hold x at 1.1, and the trace is 1 - 2.2 / K - 0.55 (1 - 1.1 / K).
    rise = (np.array([1.1, 1.595 / 0.45]) - 0.05) / 6
    expected = np.sort([*rise, *(2 - rise)])
    np.testing.assert_allclose([point.value for point in diagram.points], expected, rtol=1e-10)

    invasion = of_kind(diagram, "transcritical")[0]
    curve = jpk.curve(Refuge(), invasion, {"light": (-0.5, 2.5), "d": (0.3, 0.95)})
    assert curve.ends == ("range", "range")
    assert curve.values["d"].max() == pytest.approx(5.95 / 6.95)
