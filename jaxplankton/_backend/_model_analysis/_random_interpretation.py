"""Telling whether two expressions are equal for all inputs, by evaluating them exactly just once.

The inputs get random values, and arithmetic is exact modulo a prime near 2^61. Two rational
functions that differ then agree by chance about once in 2^61 / degree, and no jump is so small that
rounding hides it. Any other function is *uninterpreted*: its value is a hash of its arguments. A
comparison that cannot be decided is true with a random weight w, and a selection by it gives
w a + (1 - w) b. What holds for every w holds for 0 and 1.

A value stands for any one entry of an array. The idea is that of polynomial identity testing, and
its use for traces is this library's own.
"""

from __future__ import annotations

import enum
import hashlib
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.extend import core

_PRIME = 2**61 - 1
_MAX_CASES = 256

COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
_ARITHMETIC = {name: getattr(operator, name) for name in ("add", "sub", "mul")}
_ZERO_AT_ZERO = "abs asin asinh atan atanh cbrt erf expm1 log1p sin sinh sqrt tan tanh".split()  # noqa: SIM905
# The value of a function at an argument.
_SPECIAL_VALUES = {(name, 0): 0 for name in _ZERO_AT_ZERO}
_SPECIAL_VALUES |= {(name, 0): 1 for name in ("cos", "cosh", "erfc", "exp", "exp2")}
_SPECIAL_VALUES |= {("log", 1): 0, ("sqrt", 1): 1, ("abs", 1): 1}
_CONTINUOUS_ENTRYWISE = frozenset({name for name, _ in _SPECIAL_VALUES} | {"logistic", "rsqrt"})
# What `jnp.select` and `jnp.piecewise` do with their conditions, of which they make a tuple.
_DISCRETE_ENTRYWISE: dict[str, Callable[..., int]] = {
    **COMPARISONS,
    **_ARITHMETIC,
    "clamp": lambda low, x, high: min(max(x, low), high),
    "select_n": lambda index, *cases: cases[index],
}
_LOGIC = {"and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.not_}
_OF_TUPLE: dict[str, Callable[..., Hashable]] = {
    "argmax": lambda x: x.index(max(x)),
    "cumsum": lambda x: tuple(itertools.accumulate(x)),
}


class Residue(NamedTuple):
    """A real number modulo the prime, and the number itself if it depends on no input."""

    value: int
    known: float | None = None


class Undefined(enum.Enum):
    """Why there is no value: a quotient by zero, 0 / 0 or 0 times the former, or anything else."""

    POLE = enum.auto()
    INDETERMINATE = enum.auto()
    UNKNOWN = enum.auto()


# The weight of each value that a flag, an integer or a short vector of them may have.
Cases = dict[Any, int]
RandomValue = Residue | Cases | Undefined

ZERO = Residue(0, 0.0)
_ONE = Residue(1, 1.0)


def _hashed(*key: Hashable) -> int:
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=16).digest()) % _PRIME


def generic_value(dtype: Any, *key: Hashable) -> RandomValue:
    """A value of which nothing is known but that it is the same for the same key."""
    number = _hashed(*key)
    return {1: number, 0: (1 - number) % _PRIME} if dtype == np.bool_ else Residue(number)


def constant_value(number: float) -> RandomValue:
    """That of a literal. It is read as a decimal of 15 digits, so that 2.1 * 0.3 is 0.63."""
    if isinstance(number, int):
        return {int(number): 1}
    if not math.isfinite(number):
        return Undefined.UNKNOWN
    decimal = Fraction(f"{number:.15g}")
    return Residue(decimal.numerator * pow(decimal.denominator, -1, _PRIME) % _PRIME, number)


def are_equal(a: RandomValue, b: RandomValue) -> bool:
    if isinstance(a, Residue) and isinstance(b, Residue):
        return a.value == b.value
    return isinstance(a, dict) and a == b


def arithmetic(name: str, a: RandomValue, b: RandomValue) -> RandomValue:
    """The result of "add", "sub", "mul" or "div"."""
    if name == "div":
        return arithmetic("mul", a, _power(b, -1))
    if isinstance(a, Residue) and isinstance(b, Residue):
        value = _ARITHMETIC[name](a.value, b.value) % _PRIME
        known = None if a.known is None or b.known is None else _ARITHMETIC[name](a.known, b.known)
        return Residue(value, known) if value else ZERO
    if name == "mul" and Undefined.POLE in (a, b):
        return Undefined.INDETERMINATE if ZERO in (a, b) else Undefined.POLE
    return Undefined.UNKNOWN


def _power(base: RandomValue, exponent: int) -> RandomValue:
    if not isinstance(base, Residue):
        return Undefined.UNKNOWN
    if not base.value:
        return ZERO if exponent > 0 else Undefined.POLE
    with np.errstate(all="ignore"):
        known = None if base.known is None else float(np.float64(base.known) ** exponent)
    return Residue(pow(base.value, exponent, _PRIME), known)


def _selection(index: Cases, cases: Sequence[RandomValue]) -> RandomValue:
    chosen = [cases[min(max(i, 0), len(cases) - 1)] for i in index]
    if all(are_equal(x, chosen[0]) for x in chosen[1:]):
        return chosen[0]
    total: RandomValue = ZERO
    for weight, case in zip(index.values(), chosen, strict=True):
        total = arithmetic("add", total, arithmetic("mul", Residue(weight), case))
    return total


def _is_less(a: Residue, b: Residue) -> bool | None:
    """Whether a < b; None unless both are known, and further apart than their rounding."""
    if a.known is None or b.known is None or not math.isfinite(a.known - b.known):
        return None
    return None if math.isclose(a.known, b.known) else a.known < b.known


def _real_result(eqn: core.JaxprEqn, inputs: Sequence[Residue]) -> RandomValue | None:
    """The result of a function of real entries, other than arithmetic."""
    name = eqn.primitive.name
    x = inputs[0]
    other = inputs[-1]
    is_less = _is_less(x, other)
    if name in COMPARISONS:
        return None if is_less is None else {int(COMPARISONS[name](not is_less, is_less)): 1}
    if name in ("max", "min") and (is_less is not None or x.value == other.value):
        return other if is_less == (name == "max") else x
    if name in ("square", "integer_pow"):
        return _power(x, eqn.params.get("y", 2))
    if name == "pow" and x.value == 1:
        return _ONE
    if name == "pow" and not x.value:
        return ZERO if (other.known or 0) > 0 else Undefined.UNKNOWN
    if name in ("log", "rsqrt") and not x.value:
        return Undefined.POLE if name == "rsqrt" else Undefined.UNKNOWN
    if (name, x.value) in _SPECIAL_VALUES:
        return constant_value(float(_SPECIAL_VALUES[name, x.value]))
    if name in _CONTINUOUS_ENTRYWISE or name in ("max", "min", "pow"):
        return Residue(_hashed(name, *(x.value for x in inputs)))
    return None


def _discrete_function(eqn: core.JaxprEqn, inputs: Sequence[Cases]) -> Callable[..., Any] | None:
    """What an operation does to flags and integers; None if that is not known."""
    name = eqn.primitive.name
    avals = [cast(Any, x.aval) for x in eqn.invars]
    result = cast(Any, eqn.outvars[0].aval)
    are_tuples = [isinstance(next(iter(x)), tuple) for x in inputs]
    is_flag = result.dtype == np.bool_
    if name in ("concatenate", "stack") and result.ndim == 1:
        if all(is_tuple or x.size == 1 for is_tuple, x in zip(are_tuples, avals, strict=True)):
            return lambda *parts: tuple(np.hstack(parts).tolist())
        return None
    if name == "convert_element_type" and result.dtype.kind == "i":
        return lambda x: x
    if any(are_tuples):
        return None if eqn.params.get("reverse") else _OF_TUPLE.get(name)
    if name in _LOGIC:
        return _LOGIC[name] if is_flag else None
    is_signed = all(x.dtype.kind == "i" for x in avals)
    return _DISCRETE_ENTRYWISE.get(name) if is_signed or name == "select_n" else None


def _discrete_result(eqn: core.JaxprEqn, inputs: Sequence[Cases]) -> Cases | None:
    function = _discrete_function(eqn, inputs)
    if function is None or math.prod(map(len, inputs)) > _MAX_CASES:
        return None
    result: Cases = {}
    for combination in itertools.product(*(x.items() for x in inputs)):
        values, weights = zip(*combination, strict=True)
        case = function(*values)
        result[case] = (result.get(case, 0) + math.prod(weights)) % _PRIME
    return result


def interpreted_result(eqn: core.JaxprEqn, inputs: Sequence[RandomValue]) -> RandomValue | None:
    """The value of an equation's result; None if there is no rule, as where it mixes entries."""
    name = eqn.primitive.name
    if not inputs:
        return None
    first = inputs[0]
    if not jnp.issubdtype(cast(Any, eqn.outvars[0].aval).dtype, jnp.floating):
        if all(isinstance(x, dict) for x in inputs):
            return _discrete_result(eqn, cast(Any, inputs))
        if name not in COMPARISONS:
            return None
    elif isinstance(first, dict):
        if isinstance(next(iter(first)), tuple):
            return None
        if name == "convert_element_type":
            numbers = [constant_value(float(x)) for x in first]
            return _selection(dict(enumerate(first.values())), numbers)
        return _selection(first, inputs[1:]) if name == "select_n" else None
    elif name in (*_ARITHMETIC, "div"):
        return arithmetic(name, *inputs)
    elif name == "neg":
        return arithmetic("mul", first, constant_value(-1.0))
    elif any(isinstance(x, Undefined) for x in inputs):
        return Undefined.UNKNOWN
    is_real = all(isinstance(x, Residue) for x in inputs)
    return _real_result(eqn, cast(Any, inputs)) if is_real else None
