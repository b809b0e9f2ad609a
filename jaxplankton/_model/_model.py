"""The base class of every model, and the hooks that a model may fill in."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._backend import concrete
from .._core import (
    AnyArray,
    InputError,
    Number,
    Scalar,
    as_floats,
    attributes_named,
    entry_names,
    is_traced,
    require,
    unknown_name,
    with_value,
    without_derivative,
)
from ._delays import Delay
from ._derived import Derivation, derived_values, find_derivation
from ._fields import Entries, as_field, field_of, is_numeric
from ._states import Vector

# What `rhs`, `of` and `recruits` are given. It unpacks and indexes by state, and acts as a vector.
# Where a state is a `Vector`, it is a tuple of numbers and arrays.
StateVector = Float[Array, " states"]
# For each delay, a `StateVector` or whatever its `of` returns.
Past = Sequence[Float[Array, "..."]]
_Given = ArrayLike | Callable[..., ArrayLike] | None
# A value or a function for each state, by position or by name; or one function of t (and x).
HistoryLike = ArrayLike | Sequence[_Given] | Mapping[str, _Given] | Callable[..., PyTree]
Domain = str | tuple[float, float]
_SomeModel = TypeVar("_SomeModel", bound="Model")

MAX_STATES = 2048
_NAMED_DOMAINS = {
    "real": (-np.inf, np.inf),
    "nonnegative": (0.0, np.inf),
    "positive": (0.0, np.inf),
}


class Conserved(NamedTuple):
    """A total that the dynamics keep: weighted states plus matter in transit.

    `weights` maps state names to their share. `in_transit[i]` is the share of the matter inside
    delay i: a number, or one per delayed quantity. The state `balance` makes up the total.

    Of the delays that move, only a `Maturation` may have a share. If its juveniles die, `rhs` must
    return their matter to a state.
    """

    total: Number
    weights: Mapping[str, Number]
    balance: str
    in_transit: Sequence[Number | Sequence[Number]] = ()


class Cohort(NamedTuple):
    """Those recruited at the rate `recruits(y)` within the last `duration`, less their deaths."""

    recruits: Callable[[StateVector], Number]
    duration: Number
    mortality: Number = 0.0


class Model(eqx.Module):
    """Subclass this: annotate the parameters, name the `states`, and write `rhs`.

    Numeric fields become float arrays, so every parameter differentiates and a new value never
    compiles again. Text, `bool` and `Callable` fields are structure. A field may also hold an
    array, or an equinox module such as a network. `states` may be a property, and an `int` field
    that it reads is structure too.

    `domains` maps parameter names to `"positive"`, `"nonnegative"` or a closed `(lo, hi)`.
    `units` maps parameters, states and `"t"` to text for labels. `presets` names sets of values.

    Two more hooks may be written. `forcing_period(self)` returns the time after which `rhs` and the
    pulses repeat, and `pulses(self)` a tuple of `Pulse`. They are not declared here, since they
    would become the defaults of fields with those names.
    """

    states: ClassVar[tuple[str | Vector, ...]]
    domains: ClassVar[Mapping[str, Domain]] = {}
    units: ClassVar[Mapping[str, str]] = {}
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}

    @classmethod
    def preset(cls, name: str, /, **values: Any) -> Self:
        """The model with one of its named `presets`, and any changes to it."""
        if name not in cls.presets:
            raise unknown_name(f"preset of {cls.__name__}", name, cls.presets)
        return cls(**{**cls.presets[name], **values})

    def rhs(self, t: Scalar, y: StateVector, past: Past) -> Sequence[ArrayLike] | Array:
        """The rate of change of each state. `past[i]` is the state as seen through delay i."""
        raise InputError(f"{type(self).__name__} needs a method rhs(self, t, y, past).")

    def delays(self) -> Sequence[Delay]:
        """The kernels through which `rhs` sees the past. None for an ODE."""
        return ()

    def default_history(self) -> HistoryLike | None:
        """The history used when a call is given none."""
        return None

    def state_bounds(self) -> Mapping[str, tuple[Number, Number]]:
        """Where equilibria are sought. A state that is left out lies in (0, inf)."""
        return {}

    def conserved(self) -> Conserved | None:
        """The total that the dynamics keep, if there is one."""
        return None

    def diffusivities(self) -> Sequence[Number] | None:
        """One coefficient per state, which makes this a reaction-diffusion model."""
        return None

    def domain_length(self) -> Number:
        """The length of the interval, whose ends let nothing through."""
        return np.pi

    def cohorts(self) -> Mapping[str, Cohort]:
        """Derived outputs that `simulate` reports by name, such as a juvenile class."""
        return {}

    def replace(self, **values: Any) -> Self:
        """A copy with new values. An entry is given as `**{"K[0,1]": 0.5}`."""
        fields = [field.name for field in dataclasses.fields(self)]
        for name in values:
            if field_of(name) not in fields:
                raise unknown_name(f"parameter of {type(self).__name__}", name, fields)
        changed = with_values(self, values)
        for cls in reversed(type(self).__mro__):
            if "__check_init__" in vars(cls):
                vars(cls)["__check_init__"](changed)
        return changed

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        getter = getattr(inspect.getattr_static(cls, "states", None), "fget", None)
        sizes = attributes_named(getter.__code__) if getter else ()
        for name, annotation in inspect.get_annotations(cls).items():
            default = vars(cls).get(name, dataclasses.MISSING)
            structural = annotation in (bool, "bool") or "Callable" in str(annotation)
            structural |= annotation in (int, "int") and name in sizes
            plain = "ClassVar" not in str(annotation) and not isinstance(default, dataclasses.Field)
            if plain and (structural or name == "states"):
                setattr(cls, name, eqx.field(static=True, default=default))

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        accepted = list(inspect.signature(cls.__init__).parameters.values())[1:] if kwargs else []
        if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in accepted):
            names = [parameter.name for parameter in accepted]
            for name in kwargs:
                if name not in names:
                    raise unknown_name(f"parameter of {cls.__name__}", name, names)
        return super().__new__(cls)

    def __check_init__(self) -> None:
        _check_domains(self)
        for field in _dynamic_fields(self):
            value = as_field(getattr(self, field.name))
            object.__setattr__(self, field.name, value)
            optional = value is None and field.default is None
            if field.type in (float, int, "float", "int") and not (is_numeric(value) or optional):
                name = f"{type(self).__name__}.{field.name}"
                raise InputError(f"{name} must be a number, not {value!r}.")
            if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
                check_value(self, field.name, np.asarray(value))
        _check_states(self)
        if "_derivation" not in vars(type(self)):
            type(self)._derivation = find_derivation(self)  # pyright: ignore

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            known = concrete(value) if isinstance(value, jax.Array) and value.ndim == 0 else None
            return eqx.tree_pformat(value) if known is None else f"{known:.6g}"

        fields = (f"{f.name}={show(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"


def _dynamic_fields(model: Model) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(model) if not field.metadata.get("static")]


def _check_states(model: Model) -> None:
    states: Any = getattr(model, "states", None)
    declared = states if isinstance(states, tuple | list) else ()
    vectors = [x for x in declared if isinstance(x, Vector)]
    count = len(declared) + sum(x.size - 1 for x in vectors)
    require(
        count <= MAX_STATES or not vectors,
        f"{type(model).__name__} has {count} states, above the limit of {MAX_STATES}.",
    )
    names = [x.name if isinstance(x, Vector) else x for x in declared]
    names += [name for x in vectors for name in entry_names(x.name, [x.size])]
    if not (all(isinstance(name, str) for name in names) and 0 < len(set(names)) == len(names)):
        raise InputError(
            f"{type(model).__name__}.states must be a tuple of distinct names, such as "
            f'("x",), ("x", "y") or ("N", jpk.Vector("P", 20)), not {states!r}.'
        )


def _check_domains(model: Model) -> None:
    fields = [field.name for field in dataclasses.fields(model)]
    for name, domain in model.domains.items():
        if name not in fields:
            raise unknown_name(f"parameter in {type(model).__name__}.domains", name, fields)
        if isinstance(domain, str) and domain not in _NAMED_DOMAINS:
            raise unknown_name("domain", domain, _NAMED_DOMAINS)


def hook_of(model: Model, name: str) -> Callable[[], Any] | None:
    """A hook that `Model` does not declare. A field, or a method with arguments, is not one."""
    method = inspect.getattr_static(type(model), name, None)
    if not inspect.isfunction(method) or name in type(model).__dataclass_fields__:
        return None
    others = list(inspect.signature(method).parameters.values())[1:]
    return None if any(x.default is x.empty for x in others) else getattr(model, name)


def derivation_of(model: Model) -> Derivation:
    return vars(type(model)).get("_derivation", Derivation())


def with_values(model: _SomeModel, values: Mapping[str, ArrayLike | str]) -> _SomeModel:
    """`replace` without its checks, for compiled code that flags bad values instead."""
    if entries := {name: x for name, x in values.items() if field_of(name) != name}:
        own = {name: x for name, x in values.items() if name not in entries}
        for name, x in entries.items():
            require(as_floats(x, name).ndim == 0, f"{name} is one number, not {x!r:.80}.")
        whole = with_values(model, own) if own else model
        return with_values(model, own | _fields_with(whole, list(entries), [*entries.values()]))
    changed = copy.copy(model)
    dynamic = {field.name for field in _dynamic_fields(model)}

    def assign(values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            # A traced float keeps its precision, which a 32-bit sweep has chosen.
            keep = name not in dynamic or (is_traced(value) and eqx.is_inexact_array(value))
            object.__setattr__(changed, name, value if keep else as_field(value))

    assign(values)
    assign(derived_values(changed, derivation_of(model), values))
    return changed


def _fields_with(model: Model, names: Sequence[str], values: Any) -> dict[str, Any]:
    """The fields that hold these entries, with new values."""
    with jax.ensure_compile_time_eval():
        values = jnp.asarray(values)
        is_kept = is_traced(values) and eqx.is_inexact_array(values)
        changed = Entries(model).replaced(names, values if is_kept else values.astype(float))
    return {name: getattr(changed, name) for name in map(field_of, names)}


def with_vector(model: _SomeModel, names: Sequence[str], values: Any) -> _SomeModel:
    """`with_values`, which leaves an array of many values whole."""
    if all(field_of(name) == name for name in names):
        return with_values(model, dict(zip(names, values, strict=True)))
    return with_values(model, _fields_with(model, names, values))


def with_derivatives_joined(model: _SomeModel) -> _SomeModel:
    """Where a whole model is differentiated, a derived field is a leaf of its own, and its sources
    would get a derivative of zero. One that has been given another value stays apart."""
    derivation = derivation_of(model)
    sources = {name: x for name in derivation.sources if is_traced(x := getattr(model, name))}
    if not (derivation.fields and sources):
        return model
    stored = {name: getattr(model, name) for name in derivation.fields}
    stored = {name: x for name, x in stored.items() if eqx.is_inexact_array(x)}
    try:
        fresh = derived_values(model, derivation, sources)
    except InputError:
        return with_values(model, without_derivative(stored, sources))

    def joined(old: Array, new: Array) -> Array:
        same = jnp.isclose(new, old, 100 * jnp.finfo(old.dtype).eps, 0)
        return jnp.where(same, with_value(new, old), old).astype(old.dtype)

    return with_values(model, {name: joined(x, fresh.get(name, x)) for name, x in stored.items()})


def parameters(model: Model) -> dict[str, Array]:
    """The scalar numeric fields, in their order of declaration."""
    values = {field.name: getattr(model, field.name) for field in _dynamic_fields(model)}
    return {name: x for name, x in values.items() if is_numeric(x) and getattr(x, "ndim", 0) == 0}


def domain_of(model: Model, name: str) -> tuple[float, float]:
    """The ends of a parameter's domain. Zero itself is outside `"positive"`."""
    domain = model.domains.get(field_of(name), "real")
    return _NAMED_DOMAINS[domain] if isinstance(domain, str) else domain


def is_in_domain(model: Model, name: str, value: AnyArray) -> AnyArray:
    lo, hi = domain_of(model, name)
    above = value > lo if model.domains.get(field_of(name)) == "positive" else value >= lo
    return above & (value <= hi) & (abs(value) < np.inf)


def check_value(model: Model, name: str, values: Float[np.ndarray, "..."] | float) -> None:
    """Refuse values that lie outside the parameter's domain."""
    inside = is_in_domain(model, name, values)
    if inside is not True and not np.all(inside):
        outside = np.atleast_1d(values)[~np.atleast_1d(inside)]
        declared = model.domains.get(field_of(name), "real")
        domain = declared if np.isfinite(outside[0]) else "finite"
        wanted = domain if isinstance(domain, str) else f"between {domain[0]} and {domain[1]}"
        raise InputError(f"{type(model).__name__}.{name} must be {wanted}, but is {outside[0]:g}.")
