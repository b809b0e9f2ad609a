"""Below which mixing rate does a deep chlorophyll maximum oscillate, and what moves that rate?

Upwind sinking mixes the column by itself, at the rate sinking * dz / 2. So the threshold of a grid
is too low by about that much, and it is sought on several.

    python examples/communities/chlorophyll_maximum.py
"""

import matplotlib.pyplot as plt
import numpy as np
from classics import Column

import jaxplankton as jpk

CALM, STIRRED = 1.6, 3.0  # of all the mixing, the grid's included


def of_grid(model):
    return float(model.sinking) * 300 / model.n / 2


def onset(layers):
    """The Hopf point of a column that has settled, followed down from strong mixing."""
    own = of_grid(Column(n=layers))
    model, span = Column(mixing=STIRRED - own, n=layers), (max(CALM - own, 0.2), STIRRED - own)
    settled = jpk.simulate(model, None, [0, 5000], rtol=1e-6).ys[-1]
    diagram = jpk.bifurcations(model, "mixing", span, guess=settled, max_step=0.1)
    return max((x for x in diagram.points if x.kind == "hopf"), key=lambda x: x.value)


def main():
    points = [onset(layers) for layers in (100, 150, 200, 300)]
    print("layers  threshold  with the grid's mixing  period")
    for point in points:
        whole, period = point.value + of_grid(point.model), 2 * np.pi / point.omega
        print(f"{point.model.n:6}  {point.value:9.3f}  {whole:22.3f}  {period:6.0f}")
    for point in (points[0], points[-1]):
        print(f"\nOn {point.model.n} layers:", jpk.elasticities(point.model, point))

    calm = points[-1].model.replace(mixing=0.6 * points[-1].value)
    run = jpk.simulate(calm, points[-1].y * 1.05, np.linspace(0, 3000, 601), rtol=1e-6)
    jpk.plot.space_time(run, "P").set(ylim=(150, 50), ylabel="depth (m)")
    plt.savefig("chlorophyll_maximum.png")


if __name__ == "__main__":
    main()
