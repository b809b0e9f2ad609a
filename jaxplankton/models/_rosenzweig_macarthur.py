import jax.numpy as jnp

from .._core import Scalar
from .._model import Discrete, Model, Past, StateVector, holling2


class RosenzweigMacArthur(Model):
    """Logistic prey and a predator with a maturation delay, in any units.

        x' = b x (1 - x/K) - c x y/(a + x)
        y' = e exp(-mu tau) c X Y/(a + X) - d y

    X and Y are x and y at t - tau. This is `DelayedLKE` without phosphorus, and has its defaults.
    The yield e converts units of x to units of y, so it may exceed 1.
    """

    b: float = 1.2  # prey growth rate
    K: float = 0.7  # carrying capacity
    c: float = 0.81  # top ingestion rate
    a: float = 0.25  # half saturation
    e: float = 0.6  # yield
    d: float = 0.25  # predator loss rate
    tau: float = 5.0  # maturation time
    mu: float = 0.0  # juvenile mortality

    states = ("x", "y")
    domains = {
        **dict.fromkeys(("K", "a"), "positive"),
        **dict.fromkeys(("b", "c", "e", "d", "tau", "mu"), "nonnegative"),
    }

    def delays(self) -> tuple[Discrete]:
        return (Discrete(self.tau),)

    def _intake(self, y: StateVector) -> Scalar:
        prey, predator = y
        return holling2(prey, self.c, self.a) * predator

    def rhs(self, t: Scalar, y: StateVector, past: Past) -> tuple[Scalar, ...]:
        prey, predator = y
        return (
            self.b * prey * (1 - prey / self.K) - self._intake(y),
            self.e * jnp.exp(-self.mu * self.tau) * self._intake(past[0]) - self.d * predator,
        )

    def default_history(self) -> tuple[float, float]:
        # In proportion to K and the yield, so that it suits any units.
        return (0.4 * self.K, self.e * self.K)
