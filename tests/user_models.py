"""Models from outside plankton ecology, written as a user would."""

import jaxplankton as jpk


class MackeyGlass(jpk.Model):
    beta: float = 2.0
    gamma: float = 1.0
    n: float = 10.0
    tau: float = 0.3
    states = ("x",)

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        (x,), (lagged,) = y, past[0]
        return (self.beta * lagged / (1 + lagged**self.n) - self.gamma * x,)


class LinearDelay(jpk.Model):
    """y' = -a y(t - tau), whose solutions and roots are known exactly."""

    a: float = 1.0
    tau: float = 1.0
    states = ("y",)

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        return (-self.a * past[0][0],)
