"""Holling's functional responses: intake per consumer at a given food density."""

from jaxtyping import Array, Float


def holling1(food: Float[Array, "..."], clearance: Array | float) -> Float[Array, "..."]:
    """Type I: in proportion to the food."""
    return clearance * food


def holling2(
    food: Float[Array, "..."], top_rate: Array | float, half_saturation: Array | float
) -> Float[Array, "..."]:
    """Type II, also Monod's law: rises at once and levels off at `top_rate`."""
    return top_rate * food / (half_saturation + food)


def holling3(
    food: Float[Array, "..."], top_rate: Array | float, half_saturation: Array | float
) -> Float[Array, "..."]:
    """Type III: sigmoid, so that scarce food has a refuge."""
    return holling2(food**2, top_rate, half_saturation**2)
