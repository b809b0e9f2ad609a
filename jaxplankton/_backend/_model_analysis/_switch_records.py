"""What `_event_switches` takes and gives: a function's arguments, and its switches in the state."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._core import Scalar

PerSwitch = Float[Array, " switches"]


class StateArguments(NamedTuple):
    """The arguments of a function that may switch.

    Attributes:
        t: The time.
        present: The variables that the function gives the rates of.
        past: Values from earlier times, which can be read anywhere within a step.
        outflows: Values that only the stages of a step give, so that a switch in them is not
            located.
    """

    t: Scalar
    present: PyTree
    past: PyTree
    outflows: PyTree


# It returns the rates, shaped as `present` is, and any other results.
FunctionOfState = Callable[[StateArguments], tuple[PyTree, PyTree]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SwitchStructure:
    """What is known of a function's switches without any values.

    It lists the operations that are located, in the order of the trace. An operation on an array
    has a switch for each entry. If any switch cannot be located, none is listed.

    Attributes:
        numbers: The place of each among all the operations on the state that have events.
        sizes: The number of each one's switches.
        upstream: For each, the indices in this list of those that its level is computed from.
        reads_past: For each, whether its level varies with the past.
        may_slide: For each, whether the rates on its two sides may be mixed. Its level must not
            read the past, and only the rates may depend on its side.
        only_jumps: For each, whether it is located for no other reason than that it may jump.
        attracting: How many switches alter the rate of a state that their own level reads.
        is_non_monotone: Whether some level is a product or a quotient of values that vary.
        has_jumps: Whether an operation with an event function may jump, located or not.
        has_hidden_jumps: Whether one without an event function may.
        may_be_steep: Whether one that is not located may change all but as abruptly as a jump.
    """

    numbers: tuple[int, ...] = ()
    sizes: tuple[int, ...] = ()
    upstream: tuple[frozenset[int], ...] = ()
    reads_past: tuple[bool, ...] = ()
    may_slide: tuple[bool, ...] = ()
    only_jumps: tuple[bool, ...] = ()
    attracting: int = 0
    is_non_monotone: bool = False
    has_jumps: bool = False
    has_hidden_jumps: bool = False
    may_be_steep: bool = False

    @property
    def count(self) -> int:
        """The number of switches that are located."""
        return sum(self.sizes)

    @property
    def may_jump(self) -> bool:
        return self.has_jumps or self.has_hidden_jumps

    @property
    def has_unlocated_jumps(self) -> bool:
        return self.has_hidden_jumps or (self.has_jumps and not self.count)

    def per_switch(self, values: ArrayLike | tuple[Any, ...]) -> np.ndarray:
        """Repeat a value for each operation, to give one for each switch."""
        return np.repeat(values, self.sizes, 0)

    def downstream_of(self, switches: Bool[Array, " switches"]) -> Bool[Array, " switches"]:
        """Marks the switches whose levels are computed from the operations of these."""
        operations = self.per_switch(np.arange(len(self.sizes)))
        return jnp.concatenate(
            [
                jnp.full(size, (switches & np.isin(operations, list(sources))).any())
                for size, sources in zip(self.sizes, self.upstream, strict=True)
            ]
        )


class SwitchValues(NamedTuple):
    """The values of all switches at one point.

    Attributes:
        levels: The level of each.
        low: The lower limit of the level on its side.
        high: The upper limit.
        sides: The side to which each is locked, or else the one that its level is on.
        below: The side beyond the lower limit.
        above: The side beyond the upper limit.
        are_continuous: 1 for each that the values of the inputs show to make no jump, or else 0.
    """

    levels: PerSwitch
    low: PerSwitch
    high: PerSwitch
    sides: PerSwitch
    below: PerSwitch
    above: PerSwitch
    are_continuous: PerSwitch
