"""Published plankton models, written on the same interface as a user's own."""

from ._closed_npz import ClosedNPZ
from ._delayed_lke import DelayedLKE
from ._lke import LKE
from ._nutrient_phytoplankton import NutrientPhytoplankton
from ._rosenzweig_macarthur import RosenzweigMacArthur
from ._scheffer import Scheffer

__all__ = [
    "LKE",
    "ClosedNPZ",
    "DelayedLKE",
    "NutrientPhytoplankton",
    "RosenzweigMacArthur",
    "Scheffer",
]
