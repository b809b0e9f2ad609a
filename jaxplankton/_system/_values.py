"""A model's states and parameters by name, in the first of the three layers of `System`.

`DelayStructure` adds the delays to it, and `System` the equations.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import ProgramDigest
from .._core import Number, Scalar
from .._model import (
    Entries,
    Model,
    check_value,
    containing_field,
    domain_bounds,
    get_derivation,
    scalar_parameters,
    with_derivation_of,
    with_value_vector,
    with_values,
)
from ._arrangement import StateArrangement

_STATIC = {"static": True}


@dataclasses.dataclass(frozen=True)
class NamedValues:
    """A model, with access to its states and parameters by name.

    Attributes:
        model: The user's model, whose leaves are the only leaves.
        digest: Identifies the program of its equations, with all that they read besides those
            leaves. It is static, so a change there compiles again. `System` fills it in.
        arrangement: How the states are held, which `System` chooses too.
    """

    model: Model
    digest: ProgramDigest | None = dataclasses.field(default=None, metadata=_STATIC)
    arrangement: StateArrangement = dataclasses.field(default=None, metadata=_STATIC)  # pyright: ignore

    @property
    def name(self) -> str:
        """The name of the model's class, for messages."""
        return type(self.model).__name__

    @property
    def units(self) -> Mapping[str, str]:
        return self.model.units

    # The states.

    @property
    def states(self) -> tuple[str, ...]:
        """The name of each scalar state, with one such as "P[3]" for each entry of a `Vector`."""
        return self.arrangement.names

    @property
    def size(self) -> int:
        """The number of scalar states."""
        return len(self.arrangement.names)

    def state_bounds(self) -> list[tuple[Number, Number]]:
        """List the lowest and highest value of each scalar state; by default 0 and infinity."""
        bounds = self.model.state_bounds()
        kind = f"state of {self.name}"
        lows = self.arrangement.values_by_index(
            {name: ends[0] for name, ends in bounds.items()}, kind
        )
        highs = self.arrangement.values_by_index(
            {name: ends[1] for name, ends in bounds.items()}, kind
        )
        return [(lows.get(i, 0.0), highs.get(i, np.inf)) for i in range(self.size)]

    # The parameters.

    @property
    def parameters(self) -> dict[str, Scalar]:
        """The fields that hold one number."""
        return scalar_parameters(self.model)

    @property
    def entries(self) -> Entries:
        """An index of every number in the model, those within arrays and modules included."""
        return Entries(self.model)

    @property
    def array_parameters(self) -> dict[str, Array]:
        """The fields that hold an array."""
        arrays = self.entries.arrays.items()
        return {
            path: array for path, array in arrays if containing_field(path) == path and array.ndim
        }

    @property
    def derived_fields(self) -> frozenset[str]:
        """The names of the fields that the model's constructor works out from others."""
        return get_derivation(self.model).fields

    def has_parameter(self, name: str) -> bool:
        """Whether this names one number: a scalar parameter, or an entry of an array."""
        return name in self.parameters or self.entries.find(name) is not None

    def value(self, name: str) -> Scalar:
        """Return a parameter or an entry, which may be traced."""
        return parameter_value(self.model, name)

    def float_value(self, name: str) -> float:
        """Return a parameter or an entry as a Python float. It must not be traced."""
        return float(self.value(name))

    def with_values(self, values: Mapping[str, ArrayLike]) -> Self:
        """Copy the system with new values by name, unchecked. Derived fields follow them."""
        return type(self)(with_values(self.model, values), self.digest, self.arrangement)

    def with_value_vector(self, names: Sequence[str], values: Iterable[ArrayLike]) -> Self:
        """Copy the system with `values[i]` for `names[i]`, unchecked. Derived fields follow."""
        model = with_value_vector(self.model, names, values)
        return type(self)(model, self.digest, self.arrangement)

    def with_values_from(self, other: "NamedValues") -> Self:
        """Copy the system with `other`'s values of the fields that match in name and shape."""

        def has_same_shape(name: str) -> bool:
            ours = getattr(self.model, name)
            theirs = getattr(other.model, name)
            return jax.eval_shape(lambda: ours) == jax.eval_shape(lambda: theirs)

        our_fields = set(map(containing_field, self.entries.arrays))
        their_fields = set(map(containing_field, other.entries.arrays))
        shared = filter(has_same_shape, our_fields & their_fields)
        model = with_values(self.model, {name: getattr(other.model, name) for name in shared})
        return type(self)(with_derivation_of(model, self.model), self.digest, self.arrangement)

    def domain(self, name: str) -> tuple[float, float]:
        """Return the two ends of a parameter's domain."""
        return domain_bounds(self.model, name)

    def excludes_zero(self, name: str) -> bool:
        """Whether a parameter's domain leaves out its end at zero."""
        return self.model.domains.get(containing_field(name)) == "positive"

    def check_values(self, name: str, values: Float[np.ndarray, "..."] | float) -> None:
        """Refuse known values that lie outside a parameter's domain."""
        check_value(self.model, name, values)


def parameter_value(model: Model, name: str) -> Scalar:
    """Return a model's parameter, or an entry of one, by name."""
    parameters = scalar_parameters(model)
    return parameters[name] if name in parameters else Entries(model).value(name)
