"""A model as one vector, for kernels that the host calls thousands of times.

One array crosses into a kernel far faster than a module does, and a parameter becomes a position
in it, so that varying another one compiles nothing.
"""

from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._core._equations import check_model, require_autonomous
from .._core._errors import InputError, require_64_bits
from .._core._model import Model, with_values
from .._core._switches import Switch
from .._core._tracing import concrete_tree
from ._steady import switches_of


class Packing:
    """The structure that all models of one kind share. It is a static argument of kernels."""

    def __init__(self, structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> None:
        self._structure, self._leaves = structure, leaves
        self._ends = np.cumsum([0, *(leaf.size for leaf in leaves)])
        self.autonomous = False

    def model(self, vector: Any) -> Model:
        parts = zip(self._leaves, self._ends, self._ends[1:], strict=False)
        leaves = [vector[a:b].reshape(leaf.shape).astype(leaf.dtype) for leaf, a, b in parts]
        return jax.tree.unflatten(self._structure, leaves)

    def direction(self, name: str) -> Float[np.ndarray, " values"]:
        """The unit vector of a parameter."""
        return pack(with_values(self.model(np.zeros(self._ends[-1])), {name: 1.0}))

    def abstractly(self, fn: Any) -> Any:
        """What `fn(model)` finds out about the structure, without computing anything."""
        found = []
        vector = jax.ShapeDtypeStruct((int(self._ends[-1]),), float)
        jax.eval_shape(lambda vector: found.append(fn(self.model(vector))), vector)
        return found[0]

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        return self.abstractly(switches_of)


_shared_packing = lru_cache(maxsize=256)(Packing)


def packing_of(model: Model) -> Packing:
    leaves, structure = jax.tree.flatten(model)
    types = (jax.typeof(leaf) for leaf in leaves)
    return _shared_packing(structure, tuple(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types))


def pack(model: Model) -> Float[np.ndarray, " values"]:
    return np.concatenate([np.zeros(0), *(np.asarray(x).ravel() for x in jax.tree.leaves(model))])


def check_for_analysis(model: Model, doing: str) -> Packing:
    """Refuse a model that has no steady states to analyse."""
    require_64_bits(doing)
    check_model(model)
    packing = packing_of(model)
    if not packing.autonomous:
        packing.abstractly(lambda model: require_autonomous(model, doing))
        packing.autonomous = True
    return packing


def known_values(model: Model, doing: str, instead: str) -> Model:
    """The model without tracers, for work whose size depends on its values."""
    known = concrete_tree(model)
    if known is None:
        raise InputError(
            f"{doing} cannot run under jit or vmap, because the size of its result depends on the "
            f"parameters. Call it outside, and use `{instead}` inside."
        )
    return known
