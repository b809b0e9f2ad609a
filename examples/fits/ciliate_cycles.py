"""Fit Veilleux's Paramecium and Didinium, set C, and keep their cycles.

Data: B. G. Veilleux (1979), Journal of Animal Ecology 48, 787-803, as digitised in the supplement
of T. Hiltunen et al. (2014), doi:10.1111/ele.12291. They do not come with this library.
"""

from _output import arguments, free_period, save

import jaxplankton as jpk

options = arguments(__doc__, "ciliate_cycles.png", data="the CSV file of set C")
series = jpk.read_series(
    options.data,
    time={"x": "prey_time", "y": "pred_time"},
    columns={"x": "prey_pop", "y": "pred_pop"},
)
# One trajectory soon falls out of phase, and then does best by damping its cycle away.
result = jpk.fit(
    jpk.models.RosenzweigMacArthur(),
    series,
    free=["b", "K", "c", "a", "e", "d", "tau"],
    segments=7,
)
save(result, "Veilleux C: Paramecium x and Didinium y, in 7 segments", options.figure)
print(f"Period of the fitted model: {free_period(result, 35):.2f} days. In the data: about 5.1.")
