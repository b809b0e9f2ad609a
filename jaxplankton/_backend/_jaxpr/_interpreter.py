"""An interpreter of jaxprs, with a replaceable rule for their equations.

Most program transformations in this package are such rules. Run on tracers, the interpreter leaves
a new trace in which each equation is replaced by whatever the rule did for it. Run on other values,
such as flags, it is an abstract interpretation. The callers first pass a `compatibility_check`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from ..._core import Tree, is_traced, require

# How an equation is interpreted: (equation, values of its inputs) -> values of its outputs.
EquationRule = Callable[["core.JaxprEqn", list[Array]], list[Array]]


def bind(eqn: core.JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    """Apply an equation's primitive to new inputs. This is the rule that changes nothing."""
    outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def initial_environment(closed: core.ClosedJaxpr, args: Sequence[Array]) -> dict[Any, Any]:
    """The values of a jaxpr's constants and inputs, by variable."""
    jaxpr = closed.jaxpr
    return dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))


def read_atoms(environment: dict[Any, Any], atoms: Iterable[Any]) -> list[Any]:
    """The values of these variables and literals."""
    return [atom.val if isinstance(atom, core.Literal) else environment[atom] for atom in atoms]


def evaluate_equations(
    eqns: Iterable[core.JaxprEqn],
    environment: dict[Any, Any],
    outputs: Iterable[Any] = (),
    rule: EquationRule = bind,
) -> list[Array]:
    """Add the results of these equations to the environment, and return the values of `outputs`."""
    for eqn in eqns:
        results = rule(eqn, read_atoms(environment, eqn.invars))
        environment.update(zip(eqn.outvars, results, strict=True))
    return read_atoms(environment, outputs)


def interpret(closed: core.ClosedJaxpr, args: Sequence[Array], rule: EquationRule) -> list[Array]:
    """Evaluate a jaxpr, with `rule(equation, inputs)` in place of each equation."""
    environment = initial_environment(closed, args)
    return evaluate_equations(closed.jaxpr.eqns, environment, closed.jaxpr.outvars, rule)


def replay(fn: Callable[[], Tree], rule: EquationRule) -> Tree:
    """Trace `fn()`, and evaluate it with `rule(equation, inputs)` in place of each equation."""
    closed, shapes = jax.make_jaxpr(lambda: fn(), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), interpret(closed, [], rule))


def trace_as_body(fn: Callable[..., Any], original: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Trace `fn` to replace the `original` body of a loop or a branch.

    Such a body may hold constants only inside a call, hence the `jit`.
    """
    return jax.make_jaxpr(jax.jit(fn))(*original.in_avals)


def rewrite_bodies(
    eqn: core.JaxprEqn, evaluate_body: Callable[[core.ClosedJaxpr, Sequence[Array]], list[Array]]
) -> core.JaxprEqn:
    """A loop or a branch with `evaluate_body(body, inputs)` in place of each of its bodies.

    Any other equation is returned as it is.
    """

    def rewrite(param: Any) -> Any:
        if isinstance(param, tuple) and param and isinstance(param[0], core.ClosedJaxpr):
            return tuple(map(rewrite, param))
        if not isinstance(param, core.ClosedJaxpr):
            return param
        return trace_as_body(lambda *args: evaluate_body(param, args), param)

    if eqn.primitive.name not in ("scan", "while", "cond"):
        return eqn
    return eqn.replace(params={key: rewrite(param) for key, param in eqn.params.items()})


def _drop_effects(eqn: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
    if not eqn.effects:
        return bind(eqn, inputs)
    if not eqn.outvars:
        return []
    if eqn.primitive.name == "jit":
        return interpret(eqn.params["jaxpr"], inputs, _drop_effects)
    return bind(rewrite_bodies(eqn, partial(interpret, rule=_drop_effects)), inputs)


def without_effects(fn: Callable[[], Tree]) -> Tree:
    """Evaluate `fn()` without its prints, and its other callbacks that return nothing.

    It serves where a model is probed at states that no run has met.
    """
    return replay(fn, _drop_effects)


def _dce(closed: core.ClosedJaxpr, *, keep_inputs: bool) -> tuple[core.ClosedJaxpr, list[bool]]:
    from jax.interpreters.partial_eval import dce_jaxpr

    all_outputs = [True] * len(closed.out_avals)
    live, is_read = dce_jaxpr(closed.jaxpr, all_outputs, instantiate=keep_inputs)
    return core.ClosedJaxpr(live, closed.consts), is_read


def eliminate_dead_code(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The jaxpr without the equations that no output needs. It keeps all its inputs."""
    live, _ = _dce(closed, keep_inputs=True)
    return live


def eliminate_dead_code_and_inputs(closed: core.ClosedJaxpr) -> tuple[core.ClosedJaxpr, list[bool]]:
    """The jaxpr without the equations and inputs that no output needs, and which inputs remain."""
    return _dce(closed, keep_inputs=False)


def check_closure(values: Iterable[Any]) -> None:
    """Refuse a closure whose values vary within `shard_map`, as their types cannot be hidden."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        require(
            not any(jax.typeof(x).manual_axis_type.varying for x in values),
            "Within shard_map, a function such as a history closes over a value that differs "
            "between the devices. Pass check_vma=False to shard_map.",
        )


def expose_closure(fn: Callable[..., Tree], *examples: PyTree) -> Callable[..., Tree] | None:
    """Closure conversion: `fn` as a pytree whose leaves are the values that it closes over.

    A transform sees only the traced values that are passed as arguments, and this makes them so.
    `examples` are arguments with which to trace `fn`. Returns None if it closes over no tracer.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*examples)
    if not is_traced(closed.consts):
        return None
    check_closure(closed.consts)

    def converted(consts: list[Array], *args: PyTree) -> Tree:
        inputs = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(args)]
        outputs = interpret(core.ClosedJaxpr(closed.jaxpr, consts), inputs, bind)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return jax.tree_util.Partial(converted, list(closed.consts))
