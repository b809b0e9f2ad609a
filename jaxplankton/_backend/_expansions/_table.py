"""Which primitives have an expansion, and for which sizes it is quicker than a library's call."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .._jaxpr import bind, interpret
from ._array_algorithms import (
    cumulative,
    direct_convolution,
    enumeration_sort,
    product_as_sum,
    scatter_in_turn,
    top_k,
)
from ._linear_algebra import (
    cholesky,
    householder_qr,
    jacobi_eigh,
    lu,
    pivots_to_permutation,
    triangular_solve,
)
from ._single_equation import trace_for_equation

# Takes the inputs and the parameters of a primitive.
_Algorithm = Callable[..., Any]

_MAX_SORT_LENGTH = 256
_MAX_KERNEL_TAPS = 64
_MAX_SMALL_OPERATIONS = 1024
_JACOBI_PASSES = 16  # Jacobi's method does about so many times the work of one factorisation.


def _over_leading_axes(expansion: _Algorithm, rank: int = 2) -> _Algorithm:
    """Extend an expansion for arrays of this rank to stacks of them."""

    def for_stacks(*arrays: Array, **params: Any) -> Any:
        fn: _Algorithm = partial(expansion, **params)
        for _ in arrays[0].shape[:-rank]:
            fn = jax.vmap(fn)
        return fn(*arrays)

    return for_stacks


def _own_solver(*inputs: Array, const_lengths: Any, jaxprs: Any) -> list[Array]:
    """A `custom_linear_solve`. It takes its four functions' constants, and then the right side."""
    constants = inputs[const_lengths.matvec + const_lengths.vecmat :][: const_lengths.solve]
    return interpret(jaxprs.solve, [*constants, *inputs[sum(const_lengths) :]], bind)


def _own_function(*inputs: Array, call_jaxpr: core.ClosedJaxpr, **_: Any) -> list[Array]:
    return interpret(call_jaxpr, inputs, bind)


# These only wrap a function, for the sake of derivatives that have been taken by now.
_WRAPPERS: dict[str, _Algorithm] = {
    "custom_linear_solve": _own_solver,
    "custom_vjp_call": _own_function,
    "eval_jaxpr": _own_function,
}
# The work of these grows in proportion to their input, as that of a library does.
_LINEAR_ALGORITHMS: dict[str, _Algorithm] = {
    "cumlogsumexp": partial(cumulative, jnp.logaddexp),
    "cummax": partial(cumulative, lax.max),
    "cummin": partial(cumulative, lax.min),
    "cumprod": partial(cumulative, lax.mul),
    "cumsum": partial(cumulative, lax.add),
}
_ALGORITHMS: dict[str, _Algorithm] = {
    **_LINEAR_ALGORITHMS,
    "cholesky": _over_leading_axes(cholesky),
    "conv_general_dilated": direct_convolution,
    "dot_general": product_as_sum,
    "eigh": _over_leading_axes(jacobi_eigh),
    "lu": _over_leading_axes(lu),
    "lu_pivots_to_permutation": _over_leading_axes(pivots_to_permutation, rank=1),
    "qr": _over_leading_axes(householder_qr),
    "sort": enumeration_sort,
    "top_k": top_k,
    "triangular_solve": _over_leading_axes(triangular_solve),
}


def _input_types(eqn: core.JaxprEqn) -> list[Any]:
    return [atom.aval for atom in eqn.invars]


def _algorithm_applies(eqn: core.JaxprEqn) -> bool:
    """Whether the algorithm for this primitive serves these types and parameters."""
    params = eqn.params
    inputs = _input_types(eqn)
    if eqn.primitive.name == "dot_general":
        return True
    if any(getattr(x.dtype, "kind", None) not in tuple("biuf") or not x.size for x in inputs):
        return False

    match eqn.primitive.name:
        case "conv_general_dilated":
            taps = [inputs[1].shape[axis] for axis in params["dimension_numbers"].rhs_spec[2:]]
            is_plain = params["batch_group_count"] == 1 and len(taps) == 1
            return is_plain and taps[0] <= _MAX_KERNEL_TAPS and _output_size(eqn) > 0
        case "eigh":
            return params["subset_by_index"] is None
        case "qr":
            return not (params["pivoting"] or params["full_matrices"])
        case "sort":
            return inputs[0].shape[params["dimension"]] <= _MAX_SORT_LENGTH
        case "top_k":
            return inputs[0].shape[params.get("axis", -1)] <= _MAX_SORT_LENGTH
    return True


def _find_algorithm(eqn: core.JaxprEqn) -> _Algorithm | None:
    """The function of an equation's inputs that computes its results, if there is one."""
    name = eqn.primitive.name
    if name in _WRAPPERS:
        return partial(_WRAPPERS[name], **eqn.params)
    if name in _ALGORITHMS and _algorithm_applies(eqn):
        return partial(_ALGORITHMS[name], **eqn.params)
    if name == "linear_solve":  # of lineax
        return partial(eqn.primitive.impl, **eqn.params)
    if name == "call_hi_primitive":  # such as `searchsorted`, which JAX itself expands later
        return partial(eqn.primitive.to_lojax, **eqn.params)
    if name.startswith("scatter") and _input_types(eqn)[1].ndim > 1:
        is_batched = eqn.params["dimension_numbers"].operand_batching_dims
        return None if is_batched else partial(scatter_in_turn, eqn)
    return None


def is_library_call(eqn: core.JaxprEqn) -> bool:
    """Whether XLA is known to leave this primitive to a library or to its runtime."""
    return eqn.primitive.name in _ALGORITHMS


def expansion(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """An equation in plainer primitives; None if this package has no algorithm for it.

    Custom derivatives are lost, so all derivatives must have been taken.
    """
    if _find_algorithm(eqn) is None:
        return None
    return trace_for_equation(_find_algorithm, eqn)


def _output_size(eqn: core.JaxprEqn) -> int:
    return math.prod(getattr(eqn.outvars[0].aval, "shape", ()))


def _operation_count(eqn: core.JaxprEqn) -> int:
    """Roughly how many multiplications or comparisons the algorithm for an equation takes."""
    first, *others = _input_types(eqn)
    match eqn.primitive.name:
        case "dot_general":
            (contracted_axes, _), _ = eqn.params["dimension_numbers"]
            return _output_size(eqn) * math.prod(first.shape[axis] for axis in contracted_axes)
        case "conv_general_dilated":
            (kernel,) = others
            outputs = kernel.shape[eqn.params["dimension_numbers"].rhs_spec[0]]
            return _output_size(eqn) * kernel.size // outputs
        case "sort":
            return first.size * first.shape[eqn.params["dimension"]]
        case "triangular_solve":
            return _output_size(eqn) * first.shape[-1]
        case "eigh":
            return _JACOBI_PASSES * first.size * first.shape[-1]
    return first.size * first.shape[-1]


def small_expansion(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The `expansion` of an equation, unless it is so large that a CPU's library is quicker."""
    name = eqn.primitive.name
    may_be_large = name in _ALGORITHMS and name not in _LINEAR_ALGORITHMS
    if may_be_large and _algorithm_applies(eqn) and _operation_count(eqn) > _MAX_SMALL_OPERATIONS:
        return None
    return expansion(eqn)
