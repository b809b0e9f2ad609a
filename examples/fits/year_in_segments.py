"""Fit all 374 days of the Blasius run C1 by multiple shooting.

The cycle slips in phase, so no single trajectory follows it. Segments of about two cycles do.
The run is downloaded unless JAXPLANKTON_DATA names its folder.
"""

from _output import arguments, free_period, save

import jaxplankton as jpk

options = arguments(__doc__, "year_in_segments.png")
result = jpk.fit(
    jpk.models.RosenzweigMacArthur(),
    jpk.datasets.blasius("C1"),
    free=["b", "K", "c", "a", "e", "d", "tau"],
    segments=30,
)
save(result, "Blasius C1: algae x and rotifers y, in 30 segments", options.figure, width=16)
print(f"Period of the fitted model: {free_period(result, 100):.2f} days. Published: 6.7 days.")
