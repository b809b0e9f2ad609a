"""Walking and replaying traced functions. Every caller checks first that this still works."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from .._core import Tree, is_traced
from ._tracing import assumption

# What stands in for an equation when a function is replayed: (equation, inputs) -> outputs.
Rule = Callable[["core.JaxprEqn", list[Array]], list[Array]]

# The primitives that only call a function, and the parameter that holds it.
CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}


def nested_equations(eqns: Iterable[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    """Every equation, those inside calls, loops and branches included."""
    for eqn in eqns:
        yield eqn
        for value in eqn.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                yield from nested_equations(getattr(inner, "eqns", ()))


def called_jaxpr(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The function that a plain call runs. Inlining it drops any custom derivative."""
    key = CALLS.get(eqn.primitive.name)
    if key is None:
        return None
    called = eqn.params[key]
    return called if isinstance(called, core.ClosedJaxpr) else core.ClosedJaxpr(called, ())


def bind(eqn: core.JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    """Apply one equation to new inputs."""
    outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def interpret(closed: core.ClosedJaxpr, args: Sequence[Array], rule: Rule) -> list[Array]:
    """Replay a traced function, with `rule(equation, inputs)` in place of each equation."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(variable: core.Var | core.Literal) -> Array:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def as_body(fn: Callable[..., Any], like: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """`fn` traced to stand in for a loop's body, which may hold constants only inside a call."""
    return jax.make_jaxpr(jax.jit(fn))(*like.in_avals)


def pruned(closed: core.ClosedJaxpr, *, keep_inputs: bool) -> tuple[core.ClosedJaxpr, list[bool]]:
    """Without the equations that no output needs, and which of its inputs are still read."""
    from jax.interpreters.partial_eval import dce_jaxpr

    live, read = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=keep_inputs)
    return core.ClosedJaxpr(live, closed.consts), read


@assumption("a sweep also stores the past of states that no delay reads")
def _can_prune() -> bool:
    first = jax.make_jaxpr(jax.jit(lambda a, b: (a + 1, b + 1)[0]))(0.0, 0.0)
    return pruned(first, keep_inputs=False)[1] == [True, False]


def inputs_read(fn: Callable[[Tree], PyTree], argument: Tree) -> Tree:
    """For each array of the argument, whether `fn` may read it."""
    if not _can_prune():
        return jax.tree.map(lambda _: True, argument)
    _, read = pruned(jax.make_jaxpr(fn)(argument), keep_inputs=False)
    return jax.tree.unflatten(jax.tree.structure(argument), read)


def replay(fn: Callable[[], Tree], rule: Rule) -> Tree:
    """`fn()`, with `rule(equation, inputs)` in place of each equation."""
    closed, shape = jax.make_jaxpr(lambda: fn(), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shape), interpret(closed, [], rule))


def expose_closure(fn: Callable[..., Tree], *examples: PyTree) -> Callable[..., Tree] | None:
    """`fn` as a pytree whose leaves are the traced values that it closes over; None without any.

    A transform sees only the traced values that are passed as arguments.
    """
    closed, shape = jax.make_jaxpr(fn, return_shape=True)(*examples)
    if not is_traced(closed.consts):
        return None

    def replayed(consts: list[Array], *args: PyTree) -> Tree:
        inputs = [jnp.asarray(x, float) for x in jax.tree.leaves(args)]
        outputs = core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, consts))(*inputs)
        return jax.tree.unflatten(jax.tree.structure(shape), outputs)

    return jax.tree_util.Partial(replayed, list(closed.consts))
