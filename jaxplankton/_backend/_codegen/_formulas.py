"""The operations that act on each entry alone, as formulas of C++ with XLA's meaning."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from ._program import Untranslatable
from ._statements import BOOL, Operand, Statements, literal, type_of

_COMMON = {
    "eq": "{} == {}",
    "ne": "{} != {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "min": "minimum({}, {})",
    "max": "maximum({}, {})",
    "clamp": "minimum(maximum({1}, {0}), {2})",
}
_BITS = {
    "and": "{} & {}",
    "or": "{} | {}",
    "xor": "{} ^ {}",
    "lt_to": "{} < {}",
    "le_to": "{} <= {}",
}
_OF_FLAGS = _COMMON | _BITS | {"not": "!{}"}
# Signed overflow is undefined in C++, and wraps round in XLA. <U> is the unsigned type to use.
_OF_INTEGERS = {
    **_COMMON,
    **_BITS,
    "add": "(<U>){} + (<U>){}",
    "sub": "(<U>){} - (<U>){}",
    "mul": "(<U>){} * (<U>){}",
    "square": "(<U>){0} * (<U>){0}",
    "neg": "0 - (<U>){}",
    "abs": "{0} < 0 ? 0 - (<U>){0} : (<U>){0}",
    "sign": "({0} > 0) - ({0} < 0)",
    "not": "~{}",
    "div": "quotient({}, {})",
    "rem": "remainder_of({}, {})",
    "shift_left": "shift_left({}, {})",
    "shift_right_logical": "shift_right_logical({}, {})",
    "shift_right_arithmetic": "shift_right_arithmetic({}, {})",
}
# <F> is the suffix that the C library gives the functions of 32 bits.
_OF_REALS = {
    **_COMMON,
    **{
        name: f"{name}<F>({{}})"
        for name in """
        acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor lgamma log
        log1p log2 sin sinh sqrt tan tanh
        """.split()  # noqa: SIM905
    },
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "square": "{0} * {0}",
    "neg": "-{}",
    "abs": "fabs<F>({})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "rem": "fmod<F>({}, {})",
    "pow": "pow<F>({}, {})",
    "atan2": "atan2<F>({}, {})",
    "nextafter": "nextafter<F>({}, {})",
    "erf_inv": "erfinv<F>({})",
    "rsqrt": "1 / sqrt<F>({})",
    "logistic": "1 / (1 + exp<F>(-{}))",
    "is_finite": "isfinite({})",
    "round": "round<F>({})",
    "round_to_even": "rint<F>({})",
    "lt_to": "total_order({}) < total_order({})",
    "le_to": "total_order({}) <= total_order({})",
}
_BY_KIND = {"b": _OF_FLAGS, "i": _OF_INTEGERS, "u": _OF_INTEGERS, "f": _OF_REALS}
# Whole numbers that are known are worked out here, so that indices stay constant.
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg eq ne lt le gt ge xor".split()},  # noqa: SIM905
    "and": operator.and_,
    "or": operator.or_,
    "min": min,
    "max": max,
}
_SPECIAL = ("add_any", "bitcast_convert_type", "convert_element_type", "integer_pow", "select_n")
ENTRYWISE = frozenset({*_OF_FLAGS, *_OF_INTEGERS, *_OF_REALS, *_SPECIAL})


def _wrapped(number: int, dtype: np.dtype) -> Operand:
    if dtype == BOOL:
        return literal(number != 0, dtype)
    limits = np.iinfo(dtype)
    return literal((number - limits.min) % 2**limits.bits + limits.min, dtype)


def converted(code: Statements, x: Operand, dtype: np.dtype) -> Operand:
    if x.dtype == dtype:
        return x
    if x.value is not None and dtype.kind != "f":
        return _wrapped(x.value, dtype)
    if x.dtype.kind == "f" and dtype.kind in "iu":
        limits = np.iinfo(dtype)
        ends = literal(limits.min, dtype), literal(limits.max, dtype)
        return code.computed(dtype, "saturated({}, {}, {})", x, *ends)
    return code.computed(dtype, f"({type_of(dtype)}){{}}", x)


def _integer_power(code: Statements, x: Operand, exponent: int) -> Operand:
    """By repeated squaring."""
    if exponent < 0:
        return applied(
            code, "div", x.dtype, literal(1, x.dtype), _integer_power(code, x, -exponent)
        )
    if exponent <= 1:
        return x if exponent else literal(1, x.dtype)
    even = _integer_power(code, applied(code, "mul", x.dtype, x, x), exponent // 2)
    return applied(code, "mul", x.dtype, x, even) if exponent % 2 else even


def _selected(code: Statements, which: Operand, *cases: Operand) -> Operand:
    if which.dtype == BOOL:
        return code.select(which, cases[-1], cases[0])
    number = code.clamped(which, len(cases) - 1)
    result = cases[0]
    for place, case in enumerate(cases[1:], 1):
        result = code.select(code.is_at(number, place), case, result)
    return result


def applied(
    code: Statements, name: str, dtype: np.dtype, *operands: Operand, **params: Any
) -> Operand:
    """The primitive of this name, whose result has this type."""
    first = operands[0]
    match name:
        case "select_n":
            return _selected(code, *operands)
        case "convert_element_type":
            return converted(code, first, dtype)
        case "integer_pow":
            return _integer_power(code, first, params["y"])
        case "bitcast_convert_type" if dtype.itemsize == first.dtype.itemsize:
            return code.computed(dtype, f"bitcast<{type_of(dtype)}>({{}})", first)
        case "add_any":
            name = "add"
        case "round" if params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            name = "round_to_even"
        case "pow" | "mul":  # Their operands may be of other types than the result.
            operands = tuple(converted(code, x, dtype) for x in operands)
        case "div" if dtype.kind == "f" and operands[1].depth < first.depth:
            # The compiler lifts the reciprocal out of the loop.
            reciprocal = code.computed(dtype, "1 / {}", operands[1])
            return code.computed(dtype, "{} * {}", first, reciprocal)
    if name in _FOLDED and all(x.value is not None for x in operands):
        return _wrapped(int(_FOLDED[name](*(x.value for x in operands))), dtype)
    given = operands[-1].dtype
    if name in ("and", "or") and given == BOOL and any(x.value is not None for x in operands):
        known, other = operands if first.value is not None else operands[::-1]
        return other if known.value == (name == "and") else known
    if (formula := _BY_KIND[given.kind].get(name)) is None:
        raise Untranslatable(name)
    formula = formula.replace("<U>", "u64" if given.itemsize == 8 else "u32")
    return code.computed(dtype, formula.replace("<F>", "f" * (given.itemsize == 4)), *operands)
