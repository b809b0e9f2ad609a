"""Rewriting a loop body so that XLA's CPU back end does each piece of arithmetic once.

XLA computes every output of a body in a pass of its own, and copies all cheap operations that
lead to it into that pass. In a Runge-Kutta step, where everything leads to everything, that
repeats the work several times over. A barrier on a shared value makes XLA store it instead.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .._core import Tree
from ._jaxprs import Rule, as_body, bind, called_jaxpr, interpret, pruned

# A shared value is stored once repeating it would cost more operations than this.
_REPEAT_LIMIT = 48
_FREE = frozenset({"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "copy"})
_STORED_ANYWAY = {"dynamic_update_slice", "scatter", "scatter-add", "scan", "while", "cond"}


def _retrace(
    body: core.ClosedJaxpr, rule_for: Callable[[tuple[Array, ...]], Rule]
) -> core.ClosedJaxpr:
    traced = jax.make_jaxpr(lambda *args: interpret(body, args, rule_for(args)))(*body.in_avals)
    return pruned(traced, keep_inputs=True)[0]


def _key_of(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer) or np.ndim(value):
        return id(value)
    return str(jax.typeof(value)), np.asarray(value).tobytes()


def _simplifier(invariants: tuple[Array, ...], nested: Rule) -> Rule:
    """Inline calls, share repeated operations, and multiply by the inverse of an invariant."""
    fixed = {id(x): x for x in invariants}
    seen: dict[Hashable, tuple[list[Array], list[Array]]] = {}

    def is_fixed(value: Any) -> bool:
        return id(value) in fixed or not isinstance(value, jax.core.Tracer)

    def rule(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
        name = eqn.primitive.name
        if (called := called_jaxpr(eqn)) is not None:
            return interpret(called, inputs, rule)
        if name == "stop_gradient":
            return inputs
        key = (name, tuple(map(_key_of, inputs)), tuple(eqn.params.items()))
        if key not in seen:
            invariant = all(map(is_fixed, inputs))
            real = name == "div" and jnp.issubdtype(jnp.result_type(*inputs), jnp.floating)
            if real and is_fixed(inputs[1]) and not invariant:
                outputs = [lax.mul(inputs[0], lax.reciprocal(inputs[1]))]
            else:
                outputs = nested(eqn, inputs)
            # The inputs are kept, so that their ids stay theirs.
            seen[key] = (inputs, outputs)
            fixed.update({id(x): x for x in outputs if invariant})
        return seen[key][1]

    return rule


def tagged(results: Tree, **attributes: str) -> Tree:
    """The results of a call, which carries these attributes to XLA."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return cast(Tree, set_xla_metadata(results, **attributes))


def _stored(value: Array) -> Array:
    # A plain barrier is dropped before fusion; a call that may not be inlined is not.
    return tagged(jax.jit(lax.optimization_barrier)(value), inlineable="false")


def _storer(body: core.ClosedJaxpr, invariants: int) -> Rule:
    """Put a barrier on each value that is costly to repeat."""
    jaxpr = body.jaxpr
    reads = [{x for x in eqn.invars if not isinstance(x, core.Literal)} for eqn in jaxpr.eqns]
    # For each value, the operations that would be copied with it; none for a stored value.
    behind: dict[Any, frozenset[int]] = dict.fromkeys(jaxpr.invars[invariants:], frozenset())
    uses = Counter(x for read in reads for x in read)
    uses.update(x for x in jaxpr.outvars if not isinstance(x, core.Literal))
    stored = set()
    for index, (eqn, read) in enumerate(zip(jaxpr.eqns, reads, strict=True)):
        sources = [behind[x] for x in read if x in behind]
        if not sources:
            continue  # invariant: XLA lifts it out of the loop
        own = () if eqn.primitive.name in _FREE else (index,)
        work = frozenset(own).union(*sources)
        for out in eqn.outvars:
            costly = len(work) * (uses[out] - 1) > _REPEAT_LIMIT
            if eqn.primitive.name in _STORED_ANYWAY:
                behind[out] = frozenset()
            elif costly and own:
                stored.add(out)
                behind[out] = frozenset()
            else:
                behind[out] = work

    def rule(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
        pairs = zip(eqn.outvars, bind(eqn, inputs), strict=True)
        return [_stored(x) if out in stored else x for out, x in pairs]

    return rule


def _streamlined_body(body: core.ClosedJaxpr, invariants: int) -> core.ClosedJaxpr:
    simple = _retrace(body, lambda args: _simplifier(args[:invariants], streamlined))
    return as_body(lambda *args: interpret(simple, args, _storer(simple, invariants)), body)


def streamlined(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    """Apply an equation, with its body rewritten if it is a loop."""
    params = dict(eqn.params)
    if eqn.primitive.name == "while":
        params["body_jaxpr"] = _streamlined_body(params["body_jaxpr"], params["body_nconsts"])
    elif eqn.primitive.name == "scan":
        # JAX 0.12 counts a scan's constants in another place.
        constants = (
            params["num_consts"] if "num_consts" in params else len(params["ft_in"].unpack()[0])
        )
        params["jaxpr"] = _streamlined_body(params["jaxpr"], constants)
    return bind(eqn.replace(params=params), inputs)
