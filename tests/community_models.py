"""Models with vector states or networks, and answers that are computed without the library."""

import itertools
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import lambertw

import jaxplankton as jpk
from tests.reference import ROOT

EXAMPLES = ROOT / "examples" / "communities"
sys.path.append(str(EXAMPLES))
from classics import FIVE, THREE, Column, Competition, Sizes  # noqa: E402, F401


def every_equilibrium(model):
    """List all the equilibria of a `Competition`, by trying every pairing of species and resources.

    Each species that is present holds a resource of its own at the level that it just needs,
    which must be enough for the others.
    """
    S = np.asarray(model.S)
    C = np.asarray(model.C)
    D = float(model.D)
    needs = np.asarray(model.K) * D / (1 - D)
    equilibria = []
    for count in range(min(C.shape) + 1):
        for present in map(list, itertools.combinations(range(C.shape[1]), count)):
            is_enough = needs[:, present] >= needs[:, present].max(1, keepdims=True, initial=0)
            for held in map(list, itertools.product(*map(np.flatnonzero, is_enough.T))):
                N = np.zeros(C.shape[1])
                block = C[np.ix_(held, present)]
                if count and np.linalg.cond(block) > 1e12:
                    continue
                N[present] = np.linalg.solve(block, S[held] - needs[held, present])
                R = S - C @ N
                if (N[present] > 0).all() and (R[:, None] > needs[:, present] - 1e-12).all():
                    equilibria.append(np.append(N, R))
    return np.array(equilibria)


class Learned(jpk.Model):
    """The grazers' clearance is a network."""

    net: eqx.nn.MLP
    K: float = 1.0
    states = ("x", "y")

    def rhs(self, t, y, past):
        x, z = y
        grazing = x * jax.nn.softplus(self.net(jnp.array([x]))[0]) * z
        return x * (1 - x / self.K) - grazing, grazing - 0.4 * z


class Patches(jpk.Model):
    """Algae in two patches share a nutrient, which their dead return after a delay of each kind."""

    growth: jax.Array = eqx.field(default_factory=lambda: np.array([1.0, 0.7]))
    tau: float = 1.3
    total: float = 3.0
    states = ("N", jpk.Vector("P", 2))

    def delays(self):
        return jpk.Discrete(self.tau, of=lambda y: 0.2 * y[1]), jpk.Gamma(2.0, 1.5, self.eaten)

    def eaten(self, y):
        return 0.3 * y[1] ** 2

    def rhs(self, t, y, past):
        N, P = y
        dead, eaten = past
        uptake = self.growth * N / (1 + N) * P
        return jnp.sum(dead + eaten - uptake), uptake - 0.2 * P - self.eaten(y)

    def conserved(self):
        return jpk.Conserved(self.total, {"N": 1, "P": 1}, "N", in_transit=(1, 1))


class NamedPatches(Patches):
    """`Patches`, with a separately named state for each entry of its vector."""

    states = ("N", "a", "b")

    def delays(self):
        return (
            jpk.Discrete(self.tau, of=lambda y: (0.2 * y[1], 0.2 * y[2])),
            jpk.Gamma(2.0, 1.5, of=lambda y: 0.3 * y[1:] ** 2),
        )

    def rhs(self, t, y, past):
        nutrient, algae = super().rhs(t, (y[0], y[1:]), [jnp.array(tuple(x)) for x in past])
        return nutrient, *algae

    def conserved(self):
        return jpk.Conserved(self.total, dict.fromkeys(self.states, 1), "N", in_transit=(1, 1))


class Ring(jpk.Model):
    """Hutchinson's equation in patches that exchange with their neighbours, more so one way."""

    r: float = 1.0
    tau: float = 1.7
    left: float = 0.05
    right: float = 0.2
    n: int = 20

    @property
    def states(self):
        return (jpk.Vector("x", self.n),)

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        (x,) = y
        (lagged,) = past[0]
        exchange = self.left * (jnp.roll(x, -1) - x) + self.right * (jnp.roll(x, 1) - x)
        return (self.r * x * (1 - lagged) + exchange,)

    def roots_by_wave(self):
        """At x = 1, each wave round the ring has s = a - r exp(-s tau): a case for Lambert's W."""
        r = float(self.r)
        tau = float(self.tau)
        turns = np.exp(2j * np.pi * np.arange(self.n) / self.n)
        a = float(self.left) * (turns - 1) + float(self.right) * (1 / turns - 1)
        roots = np.array([a + lambertw(-r * tau * np.exp(-a * tau), k) / tau for k in range(-4, 4)])
        return roots.T
