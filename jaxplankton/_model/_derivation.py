"""Finding which fields a model's constructor works out from which others.

A *derived* field is one that `__init__` or `__post_init__` works out from other fields, its
*sources*, such as a rate from a temperature. To find them, the constructor is run again with one
field at a time replaced by a tracer. Whatever comes out traced depends on that field. If the
constructor cannot be traced in a field, nothing is known, so all that it computes is taken to
depend on it.

The result belongs to the instance, since it may depend on the constructor's arguments. It is held
in a static field, which only a class with a constructor of its own has.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backend import ProgramDigest, concrete_tree, on_host, value_digest
from .._core import is_traced
from ._constructor import (
    ConstructorCall,
    describe_call,
    rerun_constructor,
    with_inherited_arguments,
)
from ._fields import DERIVATION_FIELD, declared_fields, dynamic_fields


class Dependence(NamedTuple):
    """That some leaves of a `field`, by their numbers in its pytree, depend on a `source`."""

    source: str
    field: str
    leaves: frozenset[int]


@dataclasses.dataclass(frozen=True)
class Derivation:
    """How a model's fields depend on each other. It is part of the model's pytree structure.

    Attributes:
        computed: The fields that the constructor assigns, other than its arguments.
        dependences: Those that tracing has shown.
        untraceable: The fields of numbers in which the constructor cannot be traced.
        is_repeatable: Whether running the constructor again gives the fields that it first gave.
        given: The derived fields that have since been given a value of their own, which stands.
        call_digest: Identifies `call` where compiled code may repeat it. Elsewhere it is None, so
            that models which differ only in a seed share their structure and their code.
        call: How the constructor was called.
        last_values: The fields when they last agreed with each other; None if they were traced.
    """

    computed: frozenset[str] = frozenset()
    dependences: frozenset[Dependence] = frozenset()
    untraceable: frozenset[str] = frozenset()
    is_repeatable: bool = True
    given: frozenset[str] = frozenset()
    call_digest: ProgramDigest | None = None
    call: ConstructorCall = dataclasses.field(default=ConstructorCall((), {}), compare=False)
    last_values: Mapping[str, Any] | None = dataclasses.field(default=None, compare=False)

    @property
    def sources(self) -> frozenset[str]:
        """The fields of numbers on which another depends, or may depend."""
        return self.untraceable.union(link.source for link in self.dependences)

    @property
    def fields(self) -> frozenset[str]:
        """The derived fields: those that depend, or may depend, on a field of numbers."""
        return self.dependents(self.sources)

    def dependents(self, sources: Collection[str]) -> frozenset[str]:
        """The fields that depend, or may depend, on any of these fields of numbers."""
        if self.untraceable.intersection(sources):
            return self.computed
        return frozenset(link.field for link in self.dependences if link.source in sources)

    def dependent_leaves(self, field: str) -> frozenset[int]:
        """The numbers of the leaves of a field that are known to depend on another field."""
        return frozenset().union(*(link.leaves for link in self.dependences if link.field == field))

    def __repr__(self) -> str:
        return f"Derivation({sorted(self.computed)}, given={sorted(self.given)})"


def get_derivation(model: Any) -> Derivation:
    """Return the model's derivation, which is empty if its constructor computes nothing."""
    return vars(model).get(DERIVATION_FIELD) or Derivation()


def with_fields_set(model: Any, values: Mapping[str, Any]) -> Any:
    """Copy a model with exactly these values in these fields, and no other change."""
    changed = object.__new__(type(model))
    vars(changed).update(vars(model), **values)
    return changed


def known_values(model: Any) -> dict[str, Any] | None:
    """Return the model's fields by name, or None if any is traced."""
    values = {field.name: getattr(model, field.name) for field in declared_fields(model)}
    return None if is_traced(values) else values


def are_equal(first: Any, second: Any) -> bool:
    """Whether two values of a field are known, and the same up to rounding.

    A new function counts as the same, since a constructor makes a lambda anew each time.
    """

    def is_same_leaf(a: Any, b: Any) -> bool:
        if not (eqx.is_array_like(a) and eqx.is_array_like(b)):
            return (callable(a) and callable(b)) or a == b
        if np.shape(a) != np.shape(b):
            return False
        if not jnp.issubdtype(jnp.result_type(a), jnp.inexact):
            return value_digest(a) == value_digest(b)
        precision = max(jnp.finfo(jnp.result_type(x, float)).eps for x in (a, b))
        return np.allclose(a, b, rtol=1000 * precision, atol=0, equal_nan=True)

    def leaves_and_texts(value: Any) -> list[Any]:
        return jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, str))

    if first is second:
        return True
    ours = leaves_and_texts(first)
    theirs = leaves_and_texts(second)
    if is_traced((ours, theirs)) or len(ours) != len(theirs):
        return False
    return all(map(is_same_leaf, ours, theirs))


def find_derivation(model: Any, arguments: Mapping[str, Any]) -> Derivation | None:
    """Find the derivation of a model that was made with these arguments; None if there is none."""
    call = describe_call(model, arguments)
    known = concrete_tree((model, call.others))
    example, others = known or _with_ones_for_tracers((model, call.others))
    example_call = call._replace(others=others)

    with on_host():
        try:
            example_call = with_inherited_arguments(example, example_call)
            run = rerun_constructor(example, example_call, held=())
        except Exception:  # It takes its arguments only in the form in which they were given.
            return _unknown_derivation(model, call)
        if not run.computed:
            return None
        dependences, untraceable = _trace_dependences(example, example_call, run.computed)

    derivation = Derivation(run.computed, dependences, untraceable)
    dependents = derivation.fields
    is_reproduced = known is None or all(
        are_equal(run.values[name], getattr(example, name)) for name in dependents
    )
    return dataclasses.replace(
        derivation,
        is_repeatable=is_reproduced and not (dependents and is_traced(call.others)),
        call_digest=value_digest((example_call.fields, others)) if dependents else None,
        call=example_call,
        last_values=known_values(model),
    )


def _unknown_derivation(model: Any, call: ConstructorCall) -> Derivation | None:
    computed = frozenset(field.name for field in declared_fields(model)) - set(call.fields)
    if not computed:
        return None
    sources = frozenset(_fields_of_numbers(model)) - computed
    return Derivation(computed, untraceable=sources, is_repeatable=False)


def _with_ones_for_tracers(tree: Any) -> Any:
    """Put ones in place of tracers. A constructor that has taken those reads no value of them."""
    with on_host():
        return jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype) if is_traced(x) else x, tree)


def _fields_of_numbers(model: Any) -> list[str]:
    names = (field.name for field in dynamic_fields(model))
    return [name for name in names if jax.tree.leaves(getattr(model, name))]


def _trace_dependences(
    model: Any, call: ConstructorCall, computed: frozenset[str]
) -> tuple[frozenset[Dependence], frozenset[str]]:
    """Trace the constructor in each field; return what depends on what, and where that failed."""
    dependences = set()
    untraceable = set()

    def record_dependents(source: str, value: Any) -> None:
        # In this context only what depends on the tracer is traced.
        with jax.ensure_compile_time_eval():
            run = rerun_constructor(with_fields_set(model, {source: value}), call, held={source})
        for name in computed - {source}:
            leaves = enumerate(jax.tree.leaves(run.values.get(name)))
            traced = frozenset(number for number, leaf in leaves if is_traced(leaf))
            if traced:
                dependences.add(Dependence(source, name, traced))

    for source in _fields_of_numbers(model):
        try:
            jax.eval_shape(lambda x, s=source: record_dependents(s, x), getattr(model, source))
        except Exception:
            if computed - {source}:
                untraceable.add(source)
    return frozenset(dependences), frozenset(untraceable)
