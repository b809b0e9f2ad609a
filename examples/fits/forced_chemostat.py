"""Fit a chemostat model to the Blasius run C9, whose nitrogen supply is switched on and off.

The run is downloaded unless JAXPLANKTON_DATA names its folder.
"""

import jax.numpy as jnp
import numpy as np
from _output import arguments, save

import jaxplankton as jpk


class Chemostat(jpk.Model):
    """Nitrogen (umol/l), algae (10^6 cells/ml), and rotifers (per ml) that take tau to recruit."""

    inflow: jpk.Driver
    dilution: float = 0.55
    quota: float = 28.0  # nitrogen in the algae
    growth: float = 3.3
    K_N: float = 4.3
    grazing: float = 0.05
    K_A: float = 0.5
    births: float = 2.25
    mortality: float = 0.15
    tau: float = 1.0

    states = ("N", "algae", "rotifers")

    def delays(self):
        return (jpk.Discrete(self.tau),)

    def rhs(self, t, y, past):
        (N, algae, rotifers), (_, old_algae, mothers) = y, past[0]
        produced = jpk.holling2(N, self.growth, self.K_N) * algae
        eaten = jpk.holling2(algae, self.grazing, self.K_A) * rotifers
        born = jpk.holling2(old_algae, self.births, self.K_A) * mothers
        return (
            self.dilution * (self.inflow(t) - N) - self.quota * produced,
            produced - eaten - self.dilution * algae,
            jnp.exp(-self.dilution * self.tau) * born - (self.dilution + self.mortality) * rotifers,
        )


options = arguments(__doc__, "forced_chemostat.png")
medium = jpk.datasets.blasius("C9", columns={"N": "external medium"})
# Every sample of a driver ends a time step, so keep only those at which it changes, and the last.
switches = np.append(True, np.diff(medium["N"]) != 0)
switches[-1] = True
result = jpk.fit(
    Chemostat(jpk.Driver(medium.ts[switches], medium["N"][switches], "step")),
    jpk.datasets.blasius("C9", columns={"algae": "algae", "rotifers": "rotifers"}),
    free=["quota", "growth", "grazing", "K_A", "births", "mortality", "tau"],
    bounds={"quota": (5, 100), "growth": (0.5, 6), "mortality": (0.01, 2), "tau": (0.05, 3)},
    history={"N": 4.0},  # not measured, and forgotten within a day
    starts=16,
)
save(result, "Blasius C9: one trajectory, driven by the inflow", options.figure, width=13)
