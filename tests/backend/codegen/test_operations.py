"""A generated kernel gives each operation the meaning that XLA gives it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.random import threefry_2x32

from jaxplankton._backend._codegen import TooWideError, UntranslatableError, generate_kernel_source
from jaxplankton._backend._codegen._formulas import ELEMENTWISE_OPERATIONS
from jaxplankton._backend._jaxpr import nested_equations
from tests.backend.codegen.random_programs import (
    extreme_values,
    random_program,
    run_as_kernel,
    run_op_by_op,
    run_with_xla,
)
from tests.compiling import on_the_accelerator

RANDOM = np.random.default_rng(0)
INTEGERS = [np.int8, np.uint16, np.int32, np.uint32, np.int64, np.uint64]


@pytest.fixture(scope="module", autouse=True)
def _accelerator():
    with on_the_accelerator(may_refuse=True):
        yield


def assert_agrees(fn, *members, rtol=0.0):
    assert_equal(run_as_kernel(fn, *members), run_with_xla(fn, *members), rtol)


def assert_equal(actual, desired, rtol=0.0):
    pairs = zip(actual, desired, strict=True)
    for number, (result, expected) in enumerate(pairs):
        if expected.dtype.kind == "f" and rtol:
            # XLA on a CPU gives zero for a subnormal result.
            tiny = np.finfo(expected.dtype).tiny
            np.testing.assert_allclose(
                result, expected, rtol, tiny, strict=True, err_msg=str(number)
            )
        else:
            np.testing.assert_array_equal(result, expected, strict=True, err_msg=str(number))


def check_a_random_program(seed):
    program, members = random_program(seed)
    try:
        result = run_as_kernel(program, *members)
    except TooWideError:
        reject()
    try:
        assert_equal(result, run_with_xla(program, *members))
    except AssertionError:
        # Compiled whole, XLA gets about one program in 200 wrong, in an update of a slice.
        assert_equal(result, run_op_by_op(program, *members))


@settings(max_examples=3)
@given(st.integers(0, 2**32))
def test_some_random_programs(seed):
    check_a_random_program(seed)


@pytest.mark.slow
@settings(max_examples=80)
@given(st.integers(0, 2**32))
def test_many_random_programs(seed):
    check_a_random_program(seed)


def all_pairs(values):
    return map(np.ravel, np.meshgrid(values, values))


def operations_on_any_number(x, y):
    binary = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.min, lax.max]
    binary += [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]
    result = [fn(x, y) for fn in binary] + [lax.neg(x), lax.square(x), lax.sign(x), x**3]
    result += [lax.clamp(x, y, x.dtype.type(3)), jnp.where(x < y, x, y)]
    return result + [x.astype(dtype) for dtype in (*INTEGERS, bool, np.float32, np.float64)]


def operations_on_integers(x, y):
    binary = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lax.shift_left]
    binary += [lax.shift_right_logical, lax.shift_right_arithmetic]
    return [*operations_on_any_number(x, y), *(fn(x, y) for fn in binary), ~x, jnp.abs(x)]


def operations_on_reals(x, y):
    names = """
    abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc erf_inv exp exp2 expm1 floor
    is_finite log log1p logistic round rsqrt sin sinh sqrt tan tanh
    """
    result = [getattr(lax, name)(x) for name in names.split()]
    result += [lax.lgamma(jnp.abs(x) + 3)]  # XLA's own is rough near its zeros.
    result += [jnp.log2(x), jnp.polyval(jnp.array([2, 3, 5], x.dtype), jnp.tanh(x))]
    result += [
        jax.grad(jnp.tanh)(jnp.clip(x, -1, 1)),
        jnp.round(x),
        x**-2,
        lax.pow(x, y),
        lax.atan2(x, y),
        lax.nextafter(x, y),
    ]
    result += [
        jnp.searchsorted(x[None], y, side, method="compare_all") for side in ("left", "right")
    ]
    result += [lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")]
    return [*operations_on_any_number(x, y), *result, jax.grad(lambda x: x * x * x)(x)]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", INTEGERS)
def test_integers_at_their_extremes(dtype):
    usual = np.array([-7, -2, -1, 1, 2, 7, 8, 31, 32, 33, 63, 64, 100]).astype(dtype)
    assert_agrees(operations_on_integers, *all_pairs(np.append(extreme_values(dtype), usual)))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 3e-5)])
def test_real_numbers_at_their_extremes(dtype, rtol):
    sizes = np.array([1e-9, 0.3, 0.5, 0.9, 1, 1.5, 2, 2.5, 7.1, 300, 2.0**31, 2.0**63], dtype)
    assert_agrees(
        operations_on_reals, *all_pairs(np.r_[extreme_values(dtype), sizes, -sizes]), rtol=rtol
    )


def test_every_formula_is_tested_at_the_extremes():
    traces = (
        jax.make_jaxpr(operations_on_reals)(1.0, 1.0),
        jax.make_jaxpr(operations_on_integers)(1, 1),
    )
    used = {eqn.primitive.name for x in traces for eqn in nested_equations(x.eqns)}
    # A form of `round`, and three that only some versions of JAX show in a trace.
    assert ELEMENTWISE_OPERATIONS - used <= {"round_to_even", "lt_to", "le_to", "log2"}


def test_random_bits_are_jaxs_own():
    words = RANDOM.integers(2**32, size=(9, 8), dtype=np.uint32)
    assert_agrees(lambda x: threefry_2x32(x[:2], x[2:]), words)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3, 11])
def test_small_matrices_against_lapack(size):
    matrices = RANDOM.normal(size=(6, size, size))
    matrices[0] = np.diag(np.arange(size, 0, -1))

    def factored(a):
        values, vectors = jnp.linalg.eigh(a + a.T)
        tall = jnp.vstack([a, jnp.ones((30, size))])
        solved = jnp.linalg.solve(a, a[0]), jax.scipy.linalg.lu(a)
        return solved, jnp.linalg.qr(tall), values, (vectors * values) @ vectors.T

    for a, *result in zip(matrices, *run_as_kernel(factored, matrices), strict=True):
        expected = np.linalg.solve(a, a[0]), *scipy.linalg.lu(a)
        expected += (
            *np.linalg.qr(np.vstack([a, np.ones((30, size))])),
            np.linalg.eigvalsh(a + a.T),
        )
        for actual, desired in zip(result, (*expected, a + a.T), strict=True):
            np.testing.assert_allclose(actual, desired, atol=1e-12)


@pytest.mark.slow
def test_every_kind_of_triangular_solve():
    def solved(a, b):
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        choices = itertools.product((False, True), repeat=4)
        return [
            lax.linalg.triangular_solve(a, b, **dict(zip(names, x, strict=True))) for x in choices
        ]

    assert_agrees(solved, *RANDOM.uniform(1, 2, (2, 4, 3, 3)), rtol=1e-11)


def recurrence(rows):
    """Each step reads and writes a row of a ring buffer, as a delay model's does."""

    def run(rate, lag):
        def step(buffer, i):
            row = jnp.sin(rate * buffer[(i - lag) % rows]) + buffer[(i - 1) % rows] / 2
            return lax.dynamic_update_index_in_dim(buffer, row, i % rows, 0), row.sum()

        return lax.scan(step, jnp.ones((rows, 2)), jnp.arange(100))[1].sum()

    return run


def test_a_step_costs_no_more_with_a_longer_past_in_reverse_mode_too():
    gradient = jax.value_and_grad(recurrence(2**16))
    # Were the ring buffer copied or summed in each step, the program would be too wide.
    assert_agrees(gradient, np.linspace(0.5, 1, 3), np.array([1, 4, 9]), rtol=1e-12)


def kernel_text(fn, *arguments):
    return generate_kernel_source(jax.make_jaxpr(fn)(*arguments), [True] * len(arguments)).text


def test_a_long_axis_stays_a_loop():
    def sampled(count):
        return kernel_text(lambda x: jnp.cumsum(jnp.sin(x * jnp.arange(count))), 1.0)

    assert sampled(100_000).count(";") == sampled(100).count(";")


@pytest.mark.parametrize(
    ("fn", "cause"),
    [
        (lambda x: jnp.linalg.svdvals(x * jnp.eye(2)), "svd"),
        (lambda x: jax.random.normal(jax.random.key(1)) * x, "random"),
        (lambda x: jnp.exp(1j * x).real, "complex"),
        (lambda x: (jax.debug.print("{}", x), x)[1], "debug"),
        (lambda x: lax.fori_loop(0, 99, lambda _, a: a @ a, jnp.full((30, 30), x)), "width"),
    ],
)
def test_what_has_no_rule_is_refused_by_name(fn, cause):
    with pytest.raises(UntranslatableError, match=cause):
        kernel_text(fn, 1.0)


def test_no_text_of_the_users_enters_the_source():
    def secret_function(secret_argument):
        with jax.named_scope('secret"); system("'):
            return checkpoint_name(jnp.sin(secret_argument), "secret_name")

    text = kernel_text(jax.jit(secret_function), 1.0)
    assert "sin(" in text and "secret" not in text and "test_operations" not in text
