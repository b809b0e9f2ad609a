"""Models whose bifurcations are known in closed form, written as a user would."""

import jax.numpy as jnp
import numpy as np

import jaxplankton as jpk


def of_kind(result, kind):
    return [point for point in result.points if point.kind == kind]


class Signed(jpk.Model):
    def state_bounds(self):
        return dict.fromkeys(self.states, (-np.inf, np.inf))


class Neuron(jpk.Model):
    k: float = 0.5
    b: float = -1.0
    a12: float = 1.0
    a21: float = 2.34
    t1: float = 0.2
    t2: float = 0.2
    ts: float = 1.5
    states = ("x1", "x2")

    def delays(self):
        return (jpk.Discrete(self.t1), jpk.Discrete(self.t2), jpk.Discrete(self.ts))

    def rhs(self, t, y, past):
        first, second, own = past
        return (
            -self.k * y[0] + self.b * jnp.tanh(own[0]) + self.a12 * jnp.tanh(second[1]),
            -self.k * y[1] + self.b * jnp.tanh(own[1]) + self.a21 * jnp.tanh(first[0]),
        )


class SignedNeuron(Neuron):
    def state_bounds(self):
        return dict.fromkeys(self.states, (-np.inf, np.inf))


class Hutchinson(jpk.Model):
    a: float = 1.0
    states = ("y",)

    def delays(self):
        return (jpk.Discrete(1.0),)

    def rhs(self, t, y, past):
        return (-self.a * past[0][0] * (1 + y[0]),)


class Cubic(Signed):
    """x' = a + b x - x^3, with folds on 27 a^2 = 4 b^3."""

    a: float = 0.0
    b: float = 1.0
    states = ("x",)

    def rhs(self, t, y, past):
        return (self.a + self.b * y[0] - y[0] ** 3,)


class Sphere(jpk.Model):
    """Equilibria on (x - 2)^2 + a^2 + b^2 = 1."""

    a: float = 0.0
    b: float = 0.0
    states = ("x",)

    def rhs(self, t, y, past):
        return (1 - (y[0] - 2) ** 2 - self.a**2 - self.b**2,)


class Takens(Signed):
    """Folds on b^2 = 4 a and Hopf points on a = 0, b < 0, which meet at the origin."""

    a: float = -0.1
    b: float = -1.0
    states = ("x", "v")

    def rhs(self, t, y, past):
        x, v = y
        return (v, self.a + self.b * x + x**2 - x * v)


class Rotor(jpk.Model):
    """Around (1, 1), z' = (growth + i) z - (1 + 2i) z |z|^2. It grows for |p - 1/2| < width."""

    p: float = 0.0
    width: float = 0.1
    states = ("u", "v")

    def growth(self):
        return self.width**2 - (self.p - 0.5) ** 2

    def rhs(self, t, y, past):
        u, v = y[0] - 1, y[1] - 1
        rate, turn = self.growth() - (u**2 + v**2), 1 - 2 * (u**2 + v**2)
        return (rate * u - turn * v, turn * u + rate * v)


class Crossing(jpk.Model):
    """The branches x = 2 + p^2 and x = 2 - p cross at p = 0 and -1, away from any face."""

    p: float = 0.0
    shift: float = 0.0
    imperfection: float = 0.0
    states = ("x",)

    def rhs(self, t, y, past):
        x = y[0] - 2
        return ((x - self.p**2) * (x + self.p - self.shift) + self.imperfection,)
