"""A state with many entries."""

import dataclasses

import numpy as np

from .._core import InputError, require


@dataclasses.dataclass(frozen=True)
class Vector:
    """Among a model's `states`, one array of `size` entries: species, size classes or layers.

    `rhs` is given the array, and returns its rates as one. An entry is named as in `"P[3]"`.
    """

    name: str
    size: int

    def __post_init__(self) -> None:
        require(isinstance(self.name, str), f"A Vector is named by text, not by {self.name!r}.")
        if not isinstance(self.size, int | np.integer) or self.size < 1:
            raise InputError(
                f"The size of the Vector {self.name!r} must be a positive whole number, not "
                f"{self.size!r}. Take it from the shape of an array, or from a field declared as "
                "`n: int = eqx.field(static=True)`."
            )
        object.__setattr__(self, "size", int(self.size))
