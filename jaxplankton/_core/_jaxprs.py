"""Walking and replaying traced functions. The only user of `jax.extend.core`'s machinery."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

_CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call"), "call_jaxpr"),
}


def nested_equations(eqns: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Every equation, those inside calls, loops and branches included."""
    for eqn in eqns:
        yield eqn
        for value in eqn.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, ClosedJaxpr | Jaxpr):
                    yield from nested_equations(inner.eqns)


def called_jaxpr(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """The function that a plain call runs. Inlining it drops any custom derivative."""
    key = _CALLS.get(eqn.primitive.name)
    if key is None:
        return None
    called = eqn.params[key]
    return called if isinstance(called, ClosedJaxpr) else ClosedJaxpr(called, ())


def bind(eqn: JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    """Apply one equation to new inputs."""
    outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def interpret(
    closed: ClosedJaxpr, args: Sequence[Any], rule: Callable[[JaxprEqn, list[Any]], list[Any]]
) -> list[Any]:
    """Replay a traced function, with `rule(equation, inputs)` in place of each equation."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(variable: Var | Literal) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def as_body(fn: Callable[..., Any], like: ClosedJaxpr) -> ClosedJaxpr:
    """`fn` traced to stand in for a loop's body, which may hold constants only inside a call."""
    return jax.make_jaxpr(jax.jit(fn))(*like.in_avals)


def replay(fn: Callable[[], Any], rule: Callable[[JaxprEqn, list[Any]], list[Any]]) -> Any:
    """`fn()`, with `rule(equation, inputs)` in place of each equation."""
    closed, shape = jax.make_jaxpr(lambda: fn(), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shape), interpret(closed, [], rule))


def depends_on_argument(fn: Callable[[Array], Any], example: Array) -> bool:
    """Whether any output of `fn` is computed from its argument."""
    reached = object()

    def spread(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if eqn.primitive.name == "jit":
            return interpret(eqn.params["jaxpr"], inputs, spread)
        return [reached if any(x is reached for x in inputs) else None] * len(eqn.outvars)

    return any(x is reached for x in interpret(jax.make_jaxpr(fn)(example), [reached], spread))
