"""Learn a functional response from a series, then ask at which enrichment cycles begin.

The series is drawn from a model with Holling's type II, whose threshold is K = 0.7.

    python examples/communities/learned_response.py
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxplankton as jpk


class Grazing(jpk.Model):
    K: float = 1.2
    states = ("algae", "grazers")

    def intake(self, algae):
        return jpk.holling2(algae, 1.0, 0.3)

    def rhs(self, t, y, past):
        algae, grazers = y
        eaten = self.intake(algae) * grazers
        return algae * (1 - algae / self.K) - eaten, eaten - 0.4 * grazers


class Learned(Grazing):
    net: eqx.nn.MLP = eqx.field(kw_only=True)

    def intake(self, algae):
        """Whatever the weights, it is positive, and zero without food."""
        return algae * jax.nn.softplus(self.net(jnp.array([algae]))[0])


def learn():
    ts, random = np.linspace(0, 50, 101), np.random.default_rng(0)
    run = jpk.simulate(Grazing(), (0.9, 0.2), ts)
    series = jpk.Series(ts, {x: run[x] * random.lognormal(0, 0.03, ts.size) for x in run.states})
    net = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    result = jpk.fit(Learned(net=net), series, free=["net"])
    points = jpk.bifurcations(result.model, "K", (0.3, 1.2)).points
    return result, next(point for point in points if point.kind == "hopf")


def main():
    result, hopf = learn()
    low, high = result.interval(lambda model: jpk.threshold(model, hopf))
    print(result.summary())
    print(f"Cycles begin at K = {hopf.value:.3f} ({low:.3f} to {high:.3f})")

    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    jpk.plot.fit(result, ax=left)
    algae = np.linspace(0, 1.2, 100)
    right.plot(algae, Grazing().intake(algae), "k--", label="true")
    right.plot(algae, jax.vmap(result.model.intake)(algae), label="learned")
    right.set(xlabel="algae", ylabel="intake of a grazer")
    right.legend()
    plt.savefig("learned_response.png")


if __name__ == "__main__":
    main()
