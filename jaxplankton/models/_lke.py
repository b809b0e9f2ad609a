from .._core import Scalar, unknown_name
from .._model import Model, Past, StateVector
from ._stoichiometry import DOMAINS, UNITS, capacity, usable_food

_RESPONSES = ("holling1", "holling2", "holling3")


class LKE(Model):
    """A producer and a grazer, limited by carbon and phosphorus.

        x' = b x (1 - x / min(K, (P - theta y)/q)) - f(x) y
        y' = e min(1, (P - theta y)/(theta x)) f(x) y - d y

    `response` picks f: alpha x, c x/(a + x) or c x^2/(a^2 + x^2).

    Li, Wang and Kuang (2011), Journal of Mathematical Biology 63, 901-932. The paper gives no
    value for alpha.
    """

    b: float = 1.2  # producer growth rate
    K: float = 0.6  # capacity set by light
    P: float = 0.025  # total phosphorus
    q: float = 0.004  # lowest producer P:C
    theta: float = 0.04  # grazer P:C
    e: float = 0.8  # best conversion efficiency
    d: float = 0.25  # grazer loss rate
    c: float = 0.8  # top ingestion rate
    a: float = 0.25  # half saturation
    alpha: float = 1.5  # clearance rate of type I
    response: str = "holling2"

    states = ("x", "y")
    domains = {**DOMAINS, "alpha": "nonnegative"}
    units = {**UNITS, "alpha": "l/(mg C day)"}
    presets = {"Li": {}}

    def __check_init__(self) -> None:
        if self.response not in _RESPONSES:
            raise unknown_name("response", self.response, _RESPONSES)

    def _clearance(self, x: Scalar) -> Scalar | float:
        """f(x)/x."""
        if self.response == "holling1":
            return self.alpha
        if self.response == "holling2":
            return self.c / (self.a + x)
        return self.c * x / (self.a**2 + x**2)

    def rhs(self, t: Scalar, y: StateVector, past: Past) -> tuple[Scalar, ...]:
        producer, grazer = y
        ceiling = capacity(grazer, self.K, self.P, self.theta, self.q)
        cleared = self._clearance(producer) * grazer
        return (
            producer * (self.b * (1 - producer / ceiling) - cleared),
            self.e * usable_food(producer, grazer, self.P, self.theta) * cleared - self.d * grazer,
        )

    def default_history(self) -> tuple[float, float]:
        return (0.5, 0.25)
