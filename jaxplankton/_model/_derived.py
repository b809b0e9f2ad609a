"""Keeping derived fields up to date when their sources change.

`follow_changes` serves the library's own changes, as in `replace`, sweeps and fits. A model can
also be changed as a pytree, by `eqx.tree_at`, an optimiser or a derivative. When it is next used,
`refresh_derived_fields` catches up with that. `_derivation` finds what depends on what.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Collection, Mapping
from typing import Any

import jax

from .._core import InputError, attach_nan_derivative, format_names, is_traced
from ._constructor import has_own_constructor, rerun_constructor
from ._derivation import (
    Derivation,
    are_equal,
    find_derivation,
    get_derivation,
    known_values,
    with_fields_set,
)
from ._fields import DERIVATION_FIELD, declared_fields


class _UntraceableConstructor(InputError):
    """The constructor needs the value of a field that is traced."""


def _rerun(model: Any, derivation: Derivation, kept: Collection[str]) -> dict[str, Any]:
    """Work out the computed fields again, all but those `kept`."""
    wanted = derivation.computed - set(kept)
    held = {field.name for field in declared_fields(model)} - wanted
    try:
        # Known values then give known results, also within a trace.
        with jax.ensure_compile_time_eval():
            values = rerun_constructor(model, derivation.call, held).values
    except Exception as error:
        if not (derivation.untraceable and is_traced(model)):
            raise
        raise _UntraceableConstructor(
            f"The constructor of {type(model).__name__} works out {format_names(sorted(wanted))}, "
            f"and uses {format_names(sorted(derivation.untraceable))} in a way that cannot be "
            "compiled. Use jax.numpy there, in place of math, numpy, `float` and `if`, and declare "
            "a size as eqx.field(static=True)."
        ) from error
    return {name: values[name] for name in wanted if name in values}


def _with_dependent_leaves(derivation: Derivation, name: str, old: Any, new: Any) -> Any:
    """Take from the new value of a field only the leaves that depend on a source.

    The others, such as weights that have been trained since, stay as they are.
    """
    old_leaves, structure = jax.tree.flatten(old)
    new_leaves = jax.tree.leaves(new)
    dependent = derivation.dependent_leaves(name)
    pairs = enumerate(zip(old_leaves, new_leaves, strict=True))
    return structure.unflatten(new if i in dependent else old for i, (old, new) in pairs)


def _with_derivation(model: Any, derivation: Derivation, values: dict[str, Any]) -> Any:
    model = with_fields_set(model, values)
    derivation = dataclasses.replace(derivation, last_values=known_values(model))
    return with_fields_set(model, {DERIVATION_FIELD: derivation})


def follow_changes(before: Any, after: Any, changed: Collection[str]) -> Any:
    """Update the derived fields of `after`, which is `before` with new values in `changed`.

    A derived field that is itself among `changed` keeps that value until a source changes again.
    """
    derivation = get_derivation(before)
    if not derivation.computed:
        return after

    traceable = {link.source for link in derivation.dependences} - derivation.untraceable
    # Text, sizes and untraceable numbers show their effect only in a run with each value.
    opaque = {
        name
        for name in changed
        if name in derivation.untraceable or not jax.tree.leaves(getattr(after, name))
        if not are_equal(getattr(before, name), getattr(after, name))
    }
    outdated = derivation.dependents(traceable.intersection(changed)) - set(changed)
    newly_given = derivation.fields.intersection(changed)
    given = (derivation.given - outdated) | newly_given
    if not (outdated or opaque):
        return _with_derivation(after, dataclasses.replace(derivation, given=given), {})

    if not derivation.is_repeatable:
        raise InputError(
            f"The constructor of {type(after).__name__} works out "
            f"{format_names(sorted(derivation.computed))}, which cannot follow a change of "
            f"{format_names(sorted(changed))}, since running it again gives something else. Have "
            "it keep each argument unchanged in the field of that name, and seed any random "
            "numbers."
        )

    kept = set(changed) if opaque else given.union(changed)
    new = _rerun(after, derivation, kept)
    values = {
        name: _with_dependent_leaves(derivation, name, getattr(after, name), new[name])
        for name in outdated
        if name in new and not opaque
    }
    if opaque:
        old = _rerun(before, derivation, ())
        values = {name: x for name, x in new.items() if not are_equal(x, old.get(name))}
    derivation = dataclasses.replace(derivation, given=given - values.keys())
    return _with_derivation(after, derivation, values)


def recomputed_fields(model: Any) -> dict[str, Any]:
    """Work out again the fields that are known to depend on others, but for any that were given."""
    derivation = get_derivation(model)
    names = {link.field for link in derivation.dependences} - derivation.given
    if not (names and derivation.is_repeatable):
        return {}
    new = _rerun(model, derivation, derivation.given)
    return {
        name: _with_dependent_leaves(derivation, name, getattr(model, name), new[name])
        for name in names
        if name in new
    }


def refresh_derived_fields(model: Any) -> Any:
    """Bring derived fields up to date with their sources, in their values and their derivatives.

    Where a whole model is differentiated or optimised, a derived field is a leaf of its own. Left
    as it is, it would take the derivative that belongs to its sources, and drift away from them.
    """
    derivation = get_derivation(model)
    if not derivation.sources:
        return model
    if is_traced(model):
        return _refresh_traced(model, derivation)

    last = derivation.last_values or {}
    changed = {name for name, value in last.items() if not are_equal(value, getattr(model, name))}
    dependents = derivation.fields
    changed_sources = (changed & derivation.sources) - dependents
    if changed_sources & derivation.untraceable or (
        changed_sources and not derivation.is_repeatable
    ):
        model = follow_changes(with_fields_set(model, last), model, changed_sources)

    values = recomputed_fields(model)
    differing = [name for name, x in values.items() if not are_equal(x, getattr(model, name))]
    if last and not changed_sources and changed.intersection(differing):
        raise InputError(
            f"{type(model).__name__} works out {format_names(sorted(differing))} from other "
            "fields, so a value that was put there as into a pytree would be lost. Give it "
            f"with model.replace({min(differing)}=...)."
        )
    return _with_derivation(model, get_derivation(model), values) if differing else model


def _refresh_traced(model: Any, derivation: Derivation) -> Any:
    dependents = derivation.fields
    sources = {name: getattr(model, name) for name in derivation.sources - dependents}
    traced_sources = {name: value for name, value in sources.items() if is_traced(value)}
    if not traced_sources:
        # A derived field that is traced while its sources are not has been given that value.
        given = {name for name in dependents if is_traced(getattr(model, name))}
        derivation = dataclasses.replace(derivation, given=derivation.given | given)
        model = with_fields_set(model, {DERIVATION_FIELD: derivation})

    if derivation.is_repeatable and not derivation.untraceable.intersection(traced_sources):
        return with_fields_set(model, recomputed_fields(model))
    # The derivative in a source is then NaN, and not zero.
    names = derivation.dependents(traced_sources) - derivation.given
    stored = {name: getattr(model, name) for name in names}
    return with_fields_set(model, attach_nan_derivative(stored, traced_sources))


def with_derivation_of(model: Any, other: Any) -> Any:
    """Copy a model with the derivation of another of its class, and so with the same structure."""
    if DERIVATION_FIELD not in vars(other):
        return model
    return with_fields_set(model, {DERIVATION_FIELD: vars(other)[DERIVATION_FIELD]})


def other_arguments(model: Any) -> Mapping[str, Any]:
    """Return the constructor's arguments besides the fields, if a derived field needs them."""
    derivation = get_derivation(model)
    return derivation.call.others if derivation.fields else {}


def restore_derivation(model: Any, others: Mapping[str, Any]) -> Any:
    """Find the derivation of a model that was rebuilt from its fields, without its constructor.

    `others` are its `other_arguments`. If the constructor takes more, nothing was derived by it.
    """
    cls = type(model)
    if not has_own_constructor(cls):
        return model
    model = with_fields_set(model, {DERIVATION_FIELD: None})
    fields = {field.name: getattr(model, field.name) for field in declared_fields(model)}
    parameters = inspect.signature(cls).parameters
    named = [name for name, x in parameters.items() if x.kind is not x.VAR_KEYWORD]
    arguments = {name: fields[name] for name in named if name in fields} | dict(others)
    if set(named) - arguments.keys():
        return model

    derivation = find_derivation(model, arguments)
    if derivation and derivation.dependences and not derivation.is_repeatable:
        given = _given_fields(model, derivation)
        derivation = dataclasses.replace(derivation, is_repeatable=True, given=given)
    return with_fields_set(model, {DERIVATION_FIELD: derivation})


def _given_fields(model: Any, derivation: Derivation) -> frozenset[str]:
    """Name the derived fields whose values are not what the fields before them give."""
    everything = {field.name for field in declared_fields(model)}

    def is_given(name: str) -> bool:
        new = _rerun(model, derivation, kept=everything - {name})
        return not are_equal(new.get(name), getattr(model, name))

    return frozenset(filter(is_given, derivation.fields))
