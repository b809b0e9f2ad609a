"""Estimation: a multi-start search, a second-order polish, and the uncertainty of the result."""

from ._fit import fit as fit
from ._fit import load_fit as load_fit
from ._result import Fit as Fit
