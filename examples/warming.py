"""How does warming move the onset of cycles, when a grazer develops faster in warm water?

Each rate has its own Q10. The threshold is the algae's capacity above which the two species cycle.
Its slope in the temperature is split into the part that each rate brings.

    python examples/warming.py
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxplankton as jpk

RATES = ("growth", "feeding", "development", "death")


class Daphnia(jpk.Model):
    K: float = 0.5
    temperature: float = 15.0
    # At 15 degrees, and with plenty of food.
    growth: float = 1.2
    feeding: float = 0.8
    development: float = 0.25
    death: float = 0.1
    q10 = {"growth": 1.6, "feeding": 2.0, "development": 3.0, "death": 2.0}

    states = ("algae", "adults")
    units = {"t": "day", "K": "mg C/l", "temperature": "°C"}

    def warmed(self, rate):
        return getattr(self, rate) * self.q10[rate] ** ((self.temperature - 15) / 10)

    def fullness(self, y):
        return jpk.holling2(y[0], 1, 0.25)

    def eaten(self, y):
        return self.warmed("feeding") * self.fullness(y) * y[1]

    def delays(self):
        return (
            jpk.Maturation(
                rate=lambda t, y: self.warmed("development") * self.fullness(y),
                of=lambda y: 0.6 * self.eaten(y),
                mortality=0.3 * self.warmed("death"),
            ),
        )

    def rhs(self, t, y, past):
        algae, adults = y
        return (
            self.warmed("growth") * algae * (1 - algae / self.K) - self.eaten(y),
            past[0] - self.warmed("death") * adults,
        )


def main(side=32):
    model = Daphnia()
    hopf = next(x for x in jpk.bifurcations(model, "K", (0.05, 1)).points if x.kind == "hopf")
    slopes = jax.grad(jpk.threshold)(model, hopf)
    # A degree multiplies each rate by the tenth root of its Q10.
    parts = {x: getattr(slopes, x) * getattr(model, x) * np.log(model.q10[x]) / 10 for x in RATES}
    delay = jpk.equilibrium(hopf.model, hopf)["delay"]
    print(f"At 15 °C cycles begin at K = {hopf.value:.4f}, with a delay of {delay:.1f} days.")
    print(f"A degree of warming moves that by {slopes.temperature:+.5f}, of which")
    for name, part in parts.items():
        print(f"  {part:+.5f} is through {name}")

    ranges = {"temperature": (3, 23), "K": (0.45, 0.75)}
    border = jpk.curve(model, hopf, ranges)
    for turn in border.values["temperature"][border.turns["K"]]:
        print(f"Below {turn:.1f} °C warming puts cycles off, and above it brings them on.")

    grid = {name: np.linspace(*ends, side) for name, ends in ranges.items()}
    regimes = jpk.sweep(model, grid, history=hopf.y * 1.05, t1=20_000, dt=0.25)
    jpk.plot.curve(border, "temperature", ax=jpk.plot.sweep(regimes))
    plt.savefig("warming.png")
    return slopes.temperature, parts, border, regimes


if __name__ == "__main__":
    main()
