"""What has died out, what is in a trough, and what was never there."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxplankton as jpk

pytestmark = pytest.mark.slow
SOLVERS = pytest.mark.parametrize("options", [{"dt": 0.01}, {}], ids=["RK4", "diffrax"])


class Grazed(jpk.Model):
    """The prey can grow again once the grazers, which starve, have fallen below 1."""

    starvation: float = 0.01
    states = ("prey", "grazers")

    def rhs(self, t, y, past):
        prey, grazers = y
        return prey * (1 - prey - grazers), -self.starvation * grazers


@SOLVERS
def test_a_trough_is_no_extinction_and_nor_is_an_absence(options):
    members = [
        (0.5, 3.0, 0.001, "not settled"),  # The prey is back after t = 1100, from 1e-390.
        (0.5, 3.0, 0.002, "not settled"),  # It has already turned, unseen.
        (0.5, 200.0, 0.1, "not settled"),  # The grazers are gone, and it is on its way back.
        (0.5, 3.0, 0.0, "extinct"),  # The grazers stay.
        (0.5, 0.5, 0.1, "extinct"),  # The grazers go.
        (0.5, 0.0, 0.1, "steady"),
        (0.0, 0.0, 0.1, "steady"),
    ]
    table = pd.DataFrame(members, columns=["prey", "grazers", "starvation", "regime"])
    found = jpk.sweep(Grazed(), table.drop(columns="regime"), t1=800, **options)
    assert found.regime.values.tolist() == table.regime.tolist()


class Wintering(jpk.Model):
    """Its mean rate of growth is `mean`, and its year begins with winter."""

    mean: float = 0.1
    year: float = 1000.0
    states = ("x",)

    def rhs(self, t, y, past):
        return (y[0] * (self.mean - 0.5 * jnp.sin(2 * jnp.pi * t / self.year) - y[0]),)


class WinteringWithPeriod(Wintering):
    def forcing_period(self):
        return self.year


@SOLVERS
@pytest.mark.parametrize("model", [Wintering(), WinteringWithPeriod()], ids=["undeclared", "known"])
def test_a_winter_that_outlasts_the_window_is_no_extinction(model, options):
    members = {"mean": [0.1, -0.1, -0.6], "year": [1000, 5, 1000]}
    found = jpk.sweep(model, pd.DataFrame(members), history=[0.1], t1=300, **options)
    # The second has had many summers, and the third has none to come.
    assert found.regime.values.tolist() == ["not settled", "extinct", "extinct"]


def test_an_invader_dies_out_beside_a_cycle():
    class Invaded(jpk.Model):
        need: float = 1.2
        states = ("x", "invader")

        def delays(self):
            return (jpk.Discrete(1.0),)

        def rhs(self, t, y, past):
            return 1.8 * y[0] * (1 - past[0][0]), y[1] * (y[0] - self.need)

    # The mean of x is 1, so the invader declines at the rate need - 1.
    grid = {"need": np.linspace(1.1, 3, 20), "invader": [0, 1]}
    found = jpk.sweep(Invaded(), grid, history={"x": 0.5}, t1=600, dt=0.05)
    assert found.regime.values.tolist() == [["period-1", "extinct"]] * 20


def test_a_lasting_change_is_told_from_a_record_that_ends_in_winter():
    class Poisoned(jpk.Model):
        loss: float = 2.0
        states = ("x",)

        def pulses(self):
            return jpk.Pulse(lambda y: (y[0] / 2,), at=[5.0])

        def rhs(self, t, y, past):
            return (y[0] * (1 - y[0] - jnp.where(t > 20, self.loss, 0)),)

    class Measured(jpk.Model):
        frost: jpk.Driver
        loss: float = 2.0
        states = ("x",)

        def rhs(self, t, y, past):
            return (y[0] * (1 - y[0] - self.loss * self.frost(t)),)

    options = {"grid": {"loss": [2.0]}, "history": [1], "t1": 100, "dt": 0.1}
    assert jpk.sweep(Poisoned(), **options).regime == "extinct"
    frost = jpk.Driver([0, 20, 100], [0, 1, 1], "step")
    assert jpk.sweep(Measured(frost), **options).regime == "not settled"
