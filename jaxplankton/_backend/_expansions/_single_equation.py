"""Tracing and lowering one equation on its own, once for all the equations that are like it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax
from jax.extend import core
from jax.sharding import AbstractMesh, use_abstract_mesh
from jaxtyping import Array

from .._jaxpr import RUN_PRIMITIVE, bind

_MAX_REMEMBERED = 256


class _EquationKey:
    """An equation as the key of a cache. It equals any with its primitive, parameters and types."""

    def __init__(self, eqn: core.JaxprEqn) -> None:
        self.eqn = eqn
        avals: list[Any] = [atom.aval for atom in eqn.invars]
        self.shapes = tuple(
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals
        )
        self._identity: Hashable = (eqn.primitive, tuple(eqn.params.items()), self.shapes)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _EquationKey) and self._identity == other._identity


@partial(jax.jit, static_argnums=(0, 1))
def _apply(find: Callable[[core.JaxprEqn], Any], key: _EquationKey, *inputs: Array) -> list[Array]:
    return jax.tree.leaves(find(key.eqn)(*inputs))


def trace_for_equation(
    find: Callable[[core.JaxprEqn], Any], eqn: core.JaxprEqn
) -> core.ClosedJaxpr:
    """Trace the function `find(eqn)` on inputs of the equation's types."""
    key = _EquationKey(eqn)
    with jax.disable_jit(False):
        return _apply.trace(find, key, *key.shapes).jaxpr


@lru_cache(maxsize=_MAX_REMEMBERED)
def _lower(key: _EquationKey, platform: str) -> jax.stages.Lowered | None:
    program = jax.jit(lambda *inputs: bind(key.eqn, inputs), keep_unused=True)
    try:
        with use_abstract_mesh(AbstractMesh((), ())), jax.disable_jit(False):
            return program.trace(*key.shapes).lower(lowering_platforms=(platform,))
    except Exception:  # It has no rule for this platform, or has no meaning outside its program.
        return None


def lower_equation(eqn: core.JaxprEqn, platform: str) -> jax.stages.Lowered | None:
    """The equation as a program of its own; None if it has effects, or cannot be lowered so."""
    # A whole run is lowered only once, with the program around it.
    if eqn.effects or eqn.primitive.name == RUN_PRIMITIVE:
        return None
    return _lower(_EquationKey(eqn), platform)


def hlo_of(eqn: core.JaxprEqn) -> str | None:
    """The text of the HLO that XLA gets for an equation on a CPU; None if that is not known."""
    lowered = lower_equation(eqn, "cpu")
    return None if lowered is None else lowered.as_text("hlo")
