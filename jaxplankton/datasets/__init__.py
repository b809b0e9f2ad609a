"""Published series. Each carries its credit, in `.credit`."""

from ._blasius import blasius as blasius

__all__ = ["blasius"]
