"""Fit a seasonal model with process noise to Lake Washington's edible algae and Daphnia.

It is fitted to 1977-1988, when Daphnia was established, and judged on 1989-1994.
"""

import jax.numpy as jnp
import numpy as np
from _output import arguments, save

import jaxplankton as jpk

YEAR = 365.25
EDIBLE = ["Diatoms", "Greens", "Unicells", "Cryptomonas"]


class Lake(jpk.Model):
    """Algae (cells/ml) follow the light, and Daphnia (per litre) the algae and the warmth."""

    temperature: jpk.Driver
    growth: float = 0.1
    K: float = 3e5
    swing: float = 1.0  # of the logarithm of the algae's capacity
    spring: float = 100.0  # the day on which that is highest
    grazing: float = 0.003
    births: float = 0.08
    K_A: float = 1e5
    per_degree: float = 0.1
    loss: float = 0.03
    crowding: float = 0.002
    tau: float = 10.0
    states = ("algae", "Daphnia")

    def delays(self):
        return (jpk.Discrete(self.tau, of=lambda y: jpk.holling2(y[0], 1.0, self.K_A) * y[1]),)

    def forcing_period(self):
        return YEAR

    def rhs(self, t, y, past):
        algae, daphnia = y
        capacity = self.K * jnp.exp(self.swing * jnp.cos(2 * jnp.pi * (t - self.spring) / YEAR))
        warmth = jnp.exp(self.per_degree * (self.temperature(t) - 12))
        return (
            (self.growth * (1 - algae / capacity) - self.grazing * daphnia) * algae,
            self.births * warmth * past[0] - (self.loss + self.crowding * daphnia) * daphnia,
        )


def monthly_means(series, values):
    months = np.round(series.ts / YEAR * 12).astype(int) % 12
    return np.array([np.nanmean(values[months == month]) for month in range(12)])


def errors_a_month_ahead(result, whole, name):
    """Of the logarithm in the years left out: the model's, and that of each month's mean."""
    training, late = result.series, np.flatnonzero(whole.ts > result.series.ts[-1])
    ahead = (result.forecast([whole.ts[i]], whole.window(0, whole.ts[i - 1]))[0] for i in late)
    usual = monthly_means(training, np.log(training[name]))[late % 12]
    guesses = np.log([float(x[name][0]) for x in ahead]), usual
    return [float(np.sqrt(np.nanmean((np.log(whole[name][late]) - x) ** 2))) for x in guesses]


options = arguments(__doc__, "seasonal_lake.png", "the path of lakeWAplanktonRaw.csv")
years = {"Year": slice(1977, 1994)}
water = jpk.read_series(options.data, columns={"T": "Temp"}, where=years)
whole = jpk.read_series(options.data, columns={"algae": EDIBLE, "Daphnia": "Daphnia"}, where=years)
climate = jpk.Driver(np.arange(12) * YEAR / 12, monthly_means(water, water["T"]), period=YEAR)
bounds = {
    "growth": (0.02, 1),
    "K": (3e4, 3e6),
    "swing": (0.1, 3),
    "spring": (30, 200),
    "grazing": (1e-4, 0.1),
    "births": (0.01, 1),
    "K_A": (1e4, 3e6),
    "per_degree": (0.01, 0.5),
    "loss": (0.005, 0.3),
    "crowding": (1e-4, 0.05),
}
result = jpk.fit(
    Lake(climate), whole.window(0, 12 * YEAR - 15), bounds=bounds, process_noise=True, starts=4
)
save(result, "Lake Washington, 1977-1988", options.figure, width=13)

errors = {name: errors_a_month_ahead(result, whole, name) for name in Lake.states}
for name, (own, usual) in errors.items():
    print(f"{name}, a month ahead: log error {own:.2f}, against {usual:.2f} for the monthly mean")
print(
    "The algae's spring bloom fits. Daphnia's winter crashes do not: they are put down to\n"
    "process noise, and the effect of temperature is not identified. Monthly samples cannot\n"
    "show the delay, which is held at 10 days."
)
