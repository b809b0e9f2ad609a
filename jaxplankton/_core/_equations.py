"""Calling a model's equations, in the layouts that the solvers need."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._delays import Delay, Gamma
from ._errors import InputError, JaxplanktonError, require, unknown_name
from ._jaxprs import depends_on_argument
from ._model import Model, check_value, parameters
from ._tracing import concrete

Components = tuple[Float[Array, ""], ...]
# What one delay hands to `rhs`: a state, or the number or numbers that `of` returned.
Delayed = Components | Float[Array, ""]


class _Unstacked(tuple):
    """A state held as one array per component, which refuses to be treated as a vector.

    Separate components compile to far faster loops than one small array does. A plain tuple would
    answer `2 * y` by repeating itself.
    """

    def _refuse(self, other: Any) -> NoReturn:
        raise TypeError("array arithmetic on separate components")

    __add__ = __radd__ = __mul__ = __rmul__ = __eq__ = __ne__ = _refuse  # pyright: ignore
    __lt__ = __le__ = __gt__ = __ge__ = _refuse  # pyright: ignore

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return _Unstacked(item) if isinstance(index, slice) else item


def _call(fn: Callable[..., Any], *states: Delayed) -> Any:
    """Give `fn` separate components if it can take them, and vectors if it needs those."""
    try:
        return fn(*(_Unstacked(x) if isinstance(x, tuple) else x for x in states))
    except (TypeError, AttributeError):
        pass
    return fn(*(jnp.stack(x) if isinstance(x, tuple) else x for x in states))


def _as_components(value: Any, dtype: Any) -> Delayed:
    if isinstance(value, tuple | list) or jnp.ndim(value) > 0:
        return tuple(jnp.asarray(item, dtype) for item in value)
    return jnp.asarray(value, dtype)


def quantity(of: Callable[[Any], Any] | None, y: Components) -> Delayed:
    """What a delay with this `of` carries when the state is `y`."""
    return y if of is None else _as_components(_call(of, y), y[0].dtype)


def rates(model: Model, t: ArrayLike, y: Components, past: Sequence[Delayed]) -> Components:
    """`model.rhs`, from and to separate components."""
    result = _call(lambda y, *past: model.rhs(t, y, past), y, *past)
    values = () if result is None else _as_components(result, y[0].dtype)
    if not isinstance(values, tuple) or len(values) != len(y) or any(x.ndim for x in values):
        shapes = [x.shape for x in values] if isinstance(values, tuple) else "a bare number"
        raise InputError(
            f"{type(model).__name__}.rhs must return a tuple of {len(y)} numbers, one for each of "
            f"the states {tuple(model.states)}, but returned {shapes or result}."
        )
    return values


def flatten(delayed: Delayed) -> Float[Array, " quantities"]:
    return jnp.stack(delayed) if isinstance(delayed, tuple) else delayed[None]


def delayed_quantities(
    model: Model, y: Float[Array, " states"]
) -> tuple[Float[Array, " _quantities"], ...]:
    """The vectors g_i(y) that enter the delays."""
    return tuple(flatten(quantity(delay.of, tuple(y))) for delay in model.delays())


def vector_field(
    model: Model,
    t: ArrayLike,
    y: Float[Array, " states"],
    past: Sequence[Float[Array, " _quantities"]],
) -> Float[Array, " states"]:
    """f(t, y, w_1, ..., w_m), where w_i is kernel i applied to g_i(y)."""

    def is_vector(delay: Delay) -> bool:
        return isinstance(jax.eval_shape(lambda y: quantity(delay.of, tuple(y)), y), tuple)

    pairs = zip(model.delays(), past, strict=True)
    seen = [tuple(w) if is_vector(delay) else w[0] for delay, w in pairs]
    return jnp.stack(rates(model, t, tuple(y), seen))


def steady_field(
    model: Model, y: Float[Array, " states"], t: ArrayLike = 0.0
) -> Float[Array, " states"]:
    """The rates after the state has stood at `y` for ever."""
    past = [quantity(delay.of, tuple(y)) for delay in model.delays()]
    return jnp.stack(rates(model, t, tuple(y), past))


def conserved_weights(
    model: Model,
) -> tuple[Float[Array, " states"], tuple[Float[Array, " _quantities"], ...]]:
    """The shares of the states, and of each delay's quantities, in the conserved total."""
    law = model.conserved()
    assert law is not None
    carried = jax.eval_shape(lambda: delayed_quantities(model, jnp.ones(len(model.states))))
    shares = [*law.in_transit, *[0.0] * (len(carried) - len(law.in_transit))]
    return jnp.array([law.weights.get(name, 0.0) for name in model.states], float), tuple(
        jnp.broadcast_to(jnp.asarray(share, float), g.shape)
        for share, g in zip(shares, carried, strict=True)
    )


def steady_total(model: Model, y: Float[Array, " states"]) -> Float[Array, ""]:
    """The conserved total after the state has stood at `y` for ever."""
    weights, shares = conserved_weights(model)
    terms = zip(model.delays(), shares, delayed_quantities(model, y), strict=True)
    return weights @ y + sum(delay.mean * (share @ g) for delay, share, g in terms)


def is_forced(model: Model) -> bool:
    """Whether `rhs` uses the time."""
    ones = jnp.ones(len(model.states))
    return depends_on_argument(lambda t: steady_field(model, ones, t), jnp.zeros(()))


def require_autonomous(model: Model, doing: str) -> None:
    if is_forced(model):
        raise InputError(
            f"{doing} needs a model that does not depend on time, but {type(model).__name__}.rhs "
            "uses t, so it has no steady states. Hold the forcing at a constant value, or simulate."
        )


def _check_structure(model: Model) -> None:
    name, count = type(model).__name__, len(model.states)
    delays = model.delays()
    if not isinstance(delays, tuple | list) or not all(isinstance(d, Delay) for d in delays):
        raise InputError(
            f"{name}.delays must return a tuple of Discrete or Gamma, such as "
            "(jpk.Discrete(self.tau),)."
        )
    if any(d.mean.ndim or jnp.ndim(getattr(d, "shape", 0)) for d in delays):
        raise InputError(f"A delay of {name} is an array. Use sweep or jax.vmap for a batch.")
    law = model.conserved()
    for state in [*model.state_bounds(), *([*law.weights, law.balance] if law else [])]:
        if state not in model.states:
            raise unknown_name(f"state of {name}", state, model.states)
    spread = model.diffusivities()
    if spread is not None and len(spread) != count:
        raise InputError(f"{name}.diffusivities must return {count} numbers, one for each state.")
    try:
        steady_field(model, jnp.ones(count), jnp.zeros(()))
    except JaxplanktonError:
        raise
    except jax.errors.ConcretizationTypeError as error:
        raise InputError(
            f"{name}.rhs needs the value of a traced number. Use jax.numpy in place of math, "
            "jnp.where in place of `if`, and jpk.minimum in place of `min`."
        ) from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"{name}.rhs failed on {count} states and {len(delays)} delays: {error}"
        ) from error


# Wrapped in jit only so that the check is traced once for each kind of model.
_checked_structure = jax.jit(_check_structure)


def check_model(model: Model) -> None:
    """Refuse a malformed model, or known bad values, before any long work."""
    if not isinstance(model, Model):
        raise InputError(f"Expected an instance of a jpk.Model subclass, but got {model!r}.")
    _checked_structure(model)
    for name, value in parameters(model).items():
        if not isinstance(value, jax.core.Tracer):
            check_value(model, name, np.asarray(value)[()])
    with jax.ensure_compile_time_eval():
        for index, delay in enumerate(model.delays()):
            where = f"Delay {index} of {type(model).__name__}"
            if not isinstance(delay.mean, jax.core.Tracer):
                mean = np.asarray(delay.mean)
                require(0 <= mean < np.inf, f"{where} must be nonnegative, but is {mean:g}.")
            if isinstance(delay, Gamma) and (shape := concrete(delay.shape)) is not None:
                require(shape > 0, f"{where} needs a positive shape, but has {shape:g}.")
        for value in model.diffusivities() or ():
            require(value >= 0, f"A diffusivity of {type(model).__name__} is negative.")
