"""`Model`, the base class of every model, and the hooks: the methods that a subclass may write.

A model is an equinox module, and so a pytree whose leaves are its parameters. Only `_system` calls
the hooks for the analyses.
"""

import dataclasses
import inspect
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._backend import concrete_value
from .._core import InputError, Number, Scalar, unknown_name_error
from ._constructor import bind_arguments, has_own_constructor
from ._declarations import Cohort, Conserved
from ._delays import Delay
from ._derivation import find_derivation
from ._derived import refresh_derived_fields
from ._domains import ParameterDomain, check_domains, check_value
from ._entries import containing_field
from ._fields import DERIVATION_FIELD, as_field, declared_fields, dynamic_fields, is_numeric
from ._parameters import with_values
from ._pulses import Pulse
from ._states import StateVector, Vector, check_states

# For each delay, a `StateVector` or whatever its `of` returns.
Past = Sequence[Float[Array, "..."]]
_StateHistoryLike = ArrayLike | Callable[..., ArrayLike] | None
# A value or a function for each state, by position or by name; or one function of t (and x).
HistoryLike = (
    ArrayLike
    | Sequence[_StateHistoryLike]
    | Mapping[str, _StateHistoryLike]
    | Callable[..., PyTree]
)


class Model(eqx.Module):
    """The base class of models: annotate the parameters, name the `states`, and write `rhs`.

    The constructor takes the annotated fields as its arguments. Numeric fields become float arrays,
    so every parameter differentiates and a new value never compiles again. Text, `bool` and
    `Callable` fields are structure: `rhs` may branch on them, and a change compiles again. A field
    may also hold an array, a `Driver`, or an equinox module such as a network.

    All the methods but `rhs` are optional.

    Attributes:
        states: The name of each state, or a `Vector` for one that is an array. It may be a
            property, and an `int` field that it reads is structure too.
        domains: For any parameter, `"positive"`, `"nonnegative"` or a closed `(lo, hi)`. Other
            values are refused, and fits and continuation stay inside.
        units: Text for labels, by the name of a parameter, a state or `"t"`.
        presets: Named sets of values, for `preset`.

    Raises:
        JaxplanktonError: On construction, if a parameter is unknown, is not finite or lies outside
            its domain, or if the states are not distinct names.

    Example:
        ```python
        import jaxplankton as jpk


        class AlgalCulture(jpk.Model):
            growth: float = 1.2
            dilution: float = 0.3
            states = ("nutrient", "algae")
            domains = {"growth": "positive", "dilution": "nonnegative"}

            def rhs(self, t, y, past):
                nutrient, algae = y
                uptake = jpk.holling2(nutrient, self.growth, 0.5) * algae
                return (self.dilution * (1 - nutrient) - uptake, uptake - self.dilution * algae)


        model = AlgalCulture().replace(dilution=0.4)
        print(jpk.simulate(model, (1.0, 0.1), [0, 10])["algae"])
        ```
    """

    states: ClassVar[tuple[str | Vector, ...]]
    domains: ClassVar[Mapping[str, ParameterDomain]] = {}
    units: ClassVar[Mapping[str, str]] = {}
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}

    @classmethod
    def preset(cls, name: str, /, **values: Any) -> Self:
        """Make the model with one of its named sets of values.

        Args:
            name: A key of `presets`.
            **values: Any parameters that are to differ from the preset.

        Returns:
            The model, with the class's defaults for whatever neither gives.
        """
        if name not in cls.presets:
            raise unknown_name_error(f"preset of {cls.__name__}", name, cls.presets)
        return cls(**{**cls.presets[name], **values})

    def rhs(self, t: Scalar, y: StateVector, past: Past) -> Sequence[ArrayLike] | Array:
        """Give the right-hand side of the equations. Every model must write this.

        It is compiled, so use `jax.numpy` in place of `math`, and `jnp.where` in place of `if`.

        Args:
            t: The time.
            y: The present state, which unpacks in the order of `states`.
            past: For each of `delays` in order, the delayed state, or the delayed value of its
                `of(y)`.

        Returns:
            The rate of change of each state, in the order of `states`.
        """
        raise InputError(f"{type(self).__name__} needs a method rhs(self, t, y, past).")

    def delays(self) -> Sequence[Delay]:
        """Declare the delays through which `rhs` sees the past.

        Returns:
            A tuple of `Discrete`, `Gamma` or `Maturation`. It is empty by default, for an ODE.
        """
        return ()

    def default_history(self) -> HistoryLike | None:
        """Declare the history that is used when a call is given none.

        Returns:
            A history in any form that `simulate` takes, or None if there is no default.
        """
        return None

    def state_bounds(self) -> Mapping[str, tuple[Number, Number]]:
        """Declare where equilibria are sought.

        Returns:
            The lowest and highest value, by state. A state that is left out lies in (0, inf).
        """
        return {}

    def conserved(self) -> Conserved | None:
        """Declare a total that the dynamics keep.

        Returns:
            A `Conserved`, or None if there is no such total.
        """
        return None

    def diffusivities(self) -> Sequence[Number] | None:
        """Declare diffusion along an interval, which makes this a reaction-diffusion model.

        Returns:
            One coefficient for each state, or None for a model without space.
        """
        return None

    def domain_length(self) -> Number:
        """Declare the length of the interval in space, whose ends let nothing through.

        Returns:
            The length, which is pi by default.
        """
        return np.pi

    def cohorts(self) -> Mapping[str, Cohort]:
        """Declare further outputs of `simulate`, such as a juvenile class.

        Returns:
            A `Cohort` for each name under which it is to be reported.
        """
        return {}

    def pulses(self) -> Sequence[Pulse] | Pulse:
        """Declare instant changes of the state, such as dilutions or harvests.

        Returns:
            A `Pulse`, or a tuple of them. It is empty by default.
        """
        return ()

    def forcing_period(self) -> Number | None:
        """Declare the time after which `rhs` and the pulses repeat, which forced cycles need.

        Returns:
            The period, or None. With None, a model whose only forcing is one regular pulse takes
            that pulse's interval for its period.
        """
        return None

    def replace(self, **values: Any) -> Self:
        """Copy the model with new values, which are checked as the constructor checks them.

        Args:
            **values: New values by parameter. An entry of an array is given as `**{"K[0,1]": 0.5}`.

        Returns:
            The copy. Fields that the constructor works out from others follow them.
        """
        fields = [field.name for field in declared_fields(self)]
        for name in values:
            if containing_field(name) not in fields:
                raise unknown_name_error(f"parameter of {type(self).__name__}", name, fields)

        changed = with_values(refresh_derived_fields(self), values)
        for cls in reversed(type(self).__mro__):
            if "__check_init__" in vars(cls):
                vars(cls)["__check_init__"](changed)
        return changed

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Declare as static those of a subclass's fields that are structure, and not parameters."""
        super().__init_subclass__(**kwargs)
        states_getter = getattr(inspect.getattr_static(cls, "states", None), "fget", None)
        read_by_states = _names_used_by_code(states_getter.__code__) if states_getter else ()

        for name, annotation in inspect.get_annotations(cls).items():
            default = vars(cls).get(name, dataclasses.MISSING)
            if "ClassVar" in str(annotation) or isinstance(default, dataclasses.Field):
                continue  # It is no field, or the user has said what kind it is.
            is_option = annotation in (bool, "bool") or "Callable" in str(annotation)
            is_size = annotation in (int, "int") and name in read_by_states
            if is_option or is_size or name == "states":
                setattr(cls, name, eqx.field(static=True, default=default))
            elif inspect.isfunction(getattr(cls, name, None)) and name not in vars(cls):
                # A dataclass would take the inherited method of that name for the default.
                setattr(cls, name, eqx.field())

        if has_own_constructor(cls) and not hasattr(cls, DERIVATION_FIELD):
            cls.__annotations__ = inspect.get_annotations(cls) | {DERIVATION_FIELD: Any}
            field = eqx.field(static=True, init=False, repr=False, default=None)
            setattr(cls, DERIVATION_FIELD, field)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Refuse a misspelt keyword with a suggestion, before `__init__` raises a `TypeError`."""
        accepted = list(inspect.signature(cls.__init__).parameters.values())[1:] if kwargs else []
        if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in accepted):
            names = [parameter.name for parameter in accepted]
            for name in kwargs:
                if name not in names:
                    raise unknown_name_error(f"parameter of {cls.__name__}", name, names)

        model = super().__new__(cls)
        if hasattr(cls, DERIVATION_FIELD):
            # `__check_init__` turns the arguments into the derivation.
            vars(model)[DERIVATION_FIELD] = _Arguments(bind_arguments(cls, args, kwargs))
        return model

    def __check_init__(self) -> None:
        """Convert the fields and check them. Equinox calls this after any subclass's `__init__`."""
        check_domains(self)
        for field in dynamic_fields(self):
            value = as_field(getattr(self, field.name))
            object.__setattr__(self, field.name, value)
            _check_field(self, field, value)
        check_states(type(self).__name__, getattr(self, "states", None))

        arguments = vars(self).get(DERIVATION_FIELD)
        if isinstance(arguments, _Arguments):
            vars(self)[DERIVATION_FIELD] = None
            vars(self)[DERIVATION_FIELD] = find_derivation(self, arguments.by_name)

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            is_scalar = isinstance(value, jax.Array) and value.ndim == 0
            known = concrete_value(value) if is_scalar else None
            return eqx.tree_pformat(value) if known is None else f"{known:.6g}"

        names = (field.name for field in declared_fields(self))
        arguments = ", ".join(f"{name}={show(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({arguments})"


@dataclasses.dataclass
class _Arguments:
    """The arguments of a model that is under construction."""

    by_name: dict[str, Any]


def _names_used_by_code(code: types.CodeType) -> frozenset[str]:
    """The names of the attributes and globals that this code uses, or any code nested within it."""
    nested = (_names_used_by_code(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return frozenset(code.co_names).union(*nested)


def _check_field(model: Model, field: dataclasses.Field, value: Any) -> None:
    """Refuse a numeric field that holds no number, or a known value outside its domain."""
    is_omitted = value is None and field.default is None
    if field.type in (float, int, "float", "int") and not (is_numeric(value) or is_omitted):
        raise InputError(f"{type(model).__name__}.{field.name} must be a number, not {value!r}.")
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        check_value(model, field.name, np.asarray(value))
