"""Three classic communities. They follow the papers loosely, and serve as test problems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxplankton as jpk


class Competition(jpk.Model):
    """Species on essential resources, after Huisman and Weissing (1999). Rows are resources."""

    S: jax.Array
    K: jax.Array
    C: jax.Array
    D: float = 0.25

    @property
    def states(self):
        return jpk.Vector("N", self.K.shape[1]), jpk.Vector("R", self.K.shape[0])

    def growth(self, monod):
        return jpk.minimum(monod, axis=0, name="growth", labels=list("NPSLF")[: len(monod)])

    def rhs(self, t, y, past):
        N, R = y
        mu = self.growth(R[:, None] / (self.K + R[:, None]))
        return N * (mu - self.D), self.D * (self.S - R) - self.C @ (mu * N)

    def default_history(self):
        return 0.1 + np.arange(1, self.K.shape[1] + 1) / 100, self.S


THREE = Competition(
    S=[10, 10, 10],
    K=[[1, 0.75, 0.25], [0.25, 1, 0.75], [0.75, 0.25, 1]],
    C=[[0.1, 0.2, 0.15], [0.15, 0.1, 0.2], [0.2, 0.15, 0.1]],
)
FIVE = Competition(
    S=[6, 10, 14, 4, 9],
    K=np.array(
        [
            [39, 34, 30, 24, 23],
            [22, 39, 34, 30, 27],
            [27, 22, 39, 34, 30],
            [30, 24, 22, 39, 34],
            [34, 30, 22, 20, 39],
        ]
    )
    / 100,
    C=np.array(
        [[4, 4, 7, 4, 4], [8, 8, 8, 10, 8], [10, 10, 10, 10, 14], [5, 3, 3, 3, 3], [7, 9, 7, 7, 7]]
    )
    / 100,
)


@functools.cache
def size_classes(n):
    """Growth rates, grazing rates, half-saturations, and how well each grazer likes each alga."""
    algae = np.geomspace(1, 20, n)
    grazers = 2.16 * algae**1.79
    liking = np.exp(-((np.log10(algae[:, None] / (0.65 * grazers**0.56)) / 0.25) ** 2))
    return 2.6 * algae**-0.45, 26 * grazers**-0.4, 0.1 * algae, liking


class Sizes(jpk.Model):
    """Size classes of algae and their grazers, after Banas (2011)."""

    S: float = 1.0
    n: int = 20

    @property
    def states(self):
        return "N", jpk.Vector("P", self.n), jpk.Vector("Z", self.n)

    def rhs(self, t, y, past):
        (N, P, Z), (mu, top, half, liking) = y, size_classes(self.n)
        uptake, food = mu * N / (half + N) * P, P @ liking
        effort = top * Z / (3 + food)
        gain = effort * food / 3
        dP = uptake - P * (liking @ effort) - 0.1 * mu * P
        return self.S - uptake.sum() + gain.sum(), dP, gain - Z * Z.sum()

    def default_history(self):
        return {"N": 1.0, "P": 0.01, "Z": 0.01}


class Column(jpk.Model):
    """A deep chlorophyll maximum in 300 m of water, after Huisman et al. (2006)."""

    mixing: float = 4.32
    sinking: float = 1.008
    light: float = 600.0
    turbidity: float = 0.045
    growth: float = 0.96
    loss: float = 0.24
    deep_nutrient: float = 10.0
    n: int = 100
    units = {"t": "day", "mixing": "m²/day", "sinking": "m/day"}

    @property
    def states(self):
        return jpk.Vector("P", self.n), jpk.Vector("N", self.n)

    def rhs(self, t, y, past):
        (P, N), D, dz = y, self.mixing, 300 / self.n
        shade = self.turbidity + 0.6 * P
        light = self.light * jnp.exp(-dz * (jnp.cumsum(shade) - shade / 2))
        mu = self.growth * jpk.minimum(N / (0.025 + N), light / (20 + light))
        of_P = jnp.pad(self.sinking * P[:-1] - D * jnp.diff(P) / dz, 1)
        of_N = jnp.r_[0, -D * jnp.diff(N) / dz, -2 * D * (self.deep_nutrient - N[-1]) / dz]
        dP, dN = (mu - self.loss) * P, (self.loss / 2 - mu) * P
        return dP - jnp.diff(of_P) / dz, dN - jnp.diff(of_N) / dz

    def default_history(self):
        depths = (np.arange(self.n) + 0.5) * 300 / self.n
        return 1e-3, np.maximum(1e-3, (depths - 80) / 22)
