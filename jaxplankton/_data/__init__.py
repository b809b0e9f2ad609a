"""Measured series, and reading them from tables."""

from ._read import read_series as read_series
from ._series import Series as Series
from ._series import times_of
