"""Small models that a coarse step or float32 gets wrong."""

import jax.numpy as jnp

import jaxplankton as jpk

PERIOD_OF_VAN_DER_POL = 8.859095  # at mu = 3, by SciPy's DOP853


class Hutchinson(jpk.Model):
    r: float = 1.7
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(1.0),)

    def rhs(self, t, y, past):
        return (self.r * y[0] * (1 - past[0][0]),)


class Planar(jpk.Model):
    states = ("x", "y")

    def state_bounds(self):
        return dict.fromkeys(self.states, (-jnp.inf, jnp.inf))


class VanDerPol(Planar):
    mu: float = 3.0

    def rhs(self, t, y, past):
        return y[1], self.mu * (1 - y[0] ** 2) * y[1] - y[0]


class Rotation(Planar):
    speed: float = 1.0
    damping: float = 0.0

    def rhs(self, t, y, past):
        return -self.speed * y[1] - self.damping * y[0], self.speed * y[0] - self.damping * y[1]


class DailySupply(jpk.Model):
    loss: float = 0.1
    states = ("x",)

    def rhs(self, t, y, past):
        return (1 + jnp.sin(2 * jnp.pi * t) - self.loss * y[0],)


class Molar(jpk.Model):
    """Mackey and Glass's equation, with the density in any unit."""

    unit: float = 1e-8
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(2.0),)

    def rhs(self, t, y, past):
        old = past[0][0]
        return (2 * old * self.unit**4.5 / (self.unit**4.5 + old**4.5) - y[0],)
