"""Annotations that the built-in models share."""

from collections.abc import Sequence

from jaxtyping import Array, Float

Scalar = Float[Array, ""]
State = Sequence[Scalar]
