"""Observation functions, called measures: columns of a series that are functions of the states.

An example is chlorophyll, a weighted sum of several algae. A file cannot hold a Python function,
so a measure is saved by its values at fixed probes. If it is a weighted sum, its weights are found
by autodiff and saved too, and the user need not pass it again on loading.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import ProgramDigest
from .._core import AnyArray, InputError, Scalar, require
from .._system import Model, States, System, explaining_errors, fingerprints_match, function_digest

MeasureLike = Callable[[Model, Any], ArrayLike]
_PROBES = 24


class _FunctionMeasure(eqx.Module):
    """A measure that calls the user's `fn(model, y)`.

    `digest` identifies the program of `fn`, so that a change in what it reads compiles anew.
    """

    fn: MeasureLike = eqx.field(static=True)
    digest: ProgramDigest

    def __call__(self, system: System, y: States) -> Scalar:
        of_state = partial(self.fn, system.model)
        return cast(Array, system.evaluate_quantity(of_state, system.arrangement.split(y)))


class _WeightedSumMeasure(eqx.Module):
    """The measure (1, p) @ weights @ (1, y), where p holds the parameters in `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    weights: Float[ArrayLike, "names+1 states+1"]

    def __call__(self, system: System, y: States) -> Scalar:
        factors = jnp.array([1.0, *map(system.value, self.names)])
        return jnp.sum(factors[:, None] * self.weights * jnp.append(1, y))


Measure = _FunctionMeasure | _WeightedSumMeasure
Measures = dict[str, Measure]


def as_measures(system: System, functions: Mapping[str, MeasureLike] | None) -> Measures:
    """Check that each of the user's functions gives one number, and wrap it."""
    example = '{"chl": lambda model, y: y[0] + 2 * y[1]}'
    require(isinstance(functions, Mapping | None), f"measures go by name, such as {example}.")

    def as_measure(name: str, fn: MeasureLike) -> Measure:
        require(callable(fn), f"The measure {name!r} must be a function, as in {example}.")
        is_state = name in system.states or name in system.arrangement.state_indices
        require(not is_state, f"{name!r} is a state of {system.name}. Call the measure otherwise.")

        def evaluate(system: System, y: States) -> Scalar:
            return _FunctionMeasure(fn, ProgramDigest())(system, y)

        y = np.ones(system.size)
        with explaining_errors(f"The measure {name!r}", "a model and its state"):
            is_number = getattr(jax.eval_shape(evaluate, system, y), "shape", None) == ()
        require(is_number, f"The measure {name!r} must return one number.")
        return _FunctionMeasure(fn, function_digest(fn, evaluate, system, y))

    # Sorted, as a dict is once it has passed through `jit`.
    return {name: as_measure(name, fn) for name, fn in sorted((functions or {}).items())}


def evaluate_measures(measures: Measures, system: System, y: States) -> Float[Array, " measures"]:
    return jnp.array([measure(system, y) for measure in measures.values()], float)


@eqx.filter_jit
def _at_probes(measure: Measure, system: System, names: tuple[str, ...], sizes: AnyArray) -> Array:
    """The measure at states spread around `sizes`, with the parameters in `names` spread too.

    Files hold these numbers, so the probes must not change.
    """
    # Multiples of irrational numbers, modulo 1, are well spread and need no random generator.
    irrationals = np.sqrt(np.arange(len(names) + sizes.size) + 1.5)
    offsets = np.outer(np.arange(1, _PROBES + 1), irrationals) % 1 - 0.5
    state_offsets, parameter_offsets = np.split(offsets, [sizes.size], 1)

    values = jnp.array(list(map(system.value, names)), float) * 100**parameter_offsets + 0.01
    decades = np.where(np.arange(_PROBES) % 2, 12, 2)[:, None]
    states = sizes * 10 ** (decades * state_offsets)
    return jax.vmap(lambda p, y: measure(system.with_value_vector(names, p), y))(values, states)


def _as_weighted_sum(
    measure: Measure, system: System, names: tuple[str, ...]
) -> _WeightedSumMeasure:
    """Linearise a measure in the states at zero, and then in the parameters at their values."""

    def coefficients(values: Array) -> Array:
        of_state = partial(measure, system.with_value_vector(names, values))
        return jnp.append(*jax.value_and_grad(of_state)(jnp.zeros(system.size)))

    values = np.array(list(map(system.float_value, names)), float)
    jacobian = np.asarray(jax.jit(jax.jacfwd(coefficients))(values)).T
    constant_row = jax.jit(coefficients)(values) - values @ jacobian

    is_used = jacobian.any(1)
    used_names = tuple(np.array(names, str)[is_used].tolist())
    return _WeightedSumMeasure(used_names, np.vstack([constant_row, jacobian[is_used]]))


def describe_measures(
    measures: Measures, system: System, varied: Sequence[str], sizes: np.ndarray
) -> dict[str, Any]:
    """Each measure as a file holds it: its probes, and its weights if it is a weighted sum.

    It need be such a sum only in the states and in the `varied` parameters.
    """
    names = tuple(varied)
    descriptions = {}
    for name, measure in measures.items():
        linear = _as_weighted_sum(measure, system, names)
        probes = np.asarray(_at_probes(measure, system, names, sizes))
        linear_probes = np.asarray(_at_probes(linear, system, names, sizes))

        descriptions[name] = {"varied": names, "probes": probes}
        if np.isfinite(linear_probes).all() and fingerprints_match(probes, linear_probes, 1e-10, 0):
            descriptions[name] |= {"factors": linear.names, "weights": linear.weights}
    return descriptions


def rebuild_measures(
    descriptions: Mapping[str, Any],
    functions: Mapping[str, MeasureLike] | None,
    system: System,
    sizes: np.ndarray,
) -> Measures:
    """The measures of a file, from the user's `functions` or else from the stored weights.

    Each must reproduce its stored probes.
    """
    passed = as_measures(system, functions)
    measures = {}
    for name, stored in sorted(descriptions.items()):
        if name in passed:
            measure = passed[name]
        elif "weights" in stored:
            weights = np.array(stored["weights"], float)
            measure = _WeightedSumMeasure(tuple(stored["factors"]), weights)
        else:
            raise InputError(
                f"The fit measures {name!r} by a function that is no weighted sum of the states, "
                "which a file cannot store. Pass it again, as load_fit(path, measures=...)."
            )

        probes = _at_probes(measure, system, tuple(stored["varied"]), sizes)
        require(
            fingerprints_match(np.array(stored["probes"], float), probes, 1e-8, 0),
            f"The measure {name!r} is not the one that was fitted.",
        )
        measures[name] = measure
    return measures
