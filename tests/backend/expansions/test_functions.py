"""A loop keeps its fast path, and its values, whichever ordinary function it holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.scipy import special

import jaxplankton as jpk
from jaxplankton._backend import fuse_loops, vmap_last_axis
from tests.backend.codegen.random_programs import run_as_kernel
from tests.compiling import on_the_accelerator

ROWS = np.random.default_rng(0).uniform(0.1, 0.9, (4, 3))
LINKS = np.array([0, 2, 2])

# No list can hold a primitive of the user's own.
softsign = Primitive("softsign")
softsign.def_abstract_eval(lambda x: x)
batching.defvectorized(softsign)
mlir.register_lowering(softsign, mlir.lower_fun(lambda x: x / (1 + abs(x)), multiple_results=False))


def matrix(x):
    """Positive definite, and in need of pivoting for some x."""
    return np.eye(3) * x**4 + x[:, None] * x


def by_name(ours, theirs, names):
    return {name: (getattr(ours, name), getattr(theirs, name)) for name in names.split()}


def on_both(fn):
    return lambda x: fn(jnp, x), lambda x: fn(np, x)


# Each is given as a function of JAX, and one of NumPy or SciPy.
SPECIAL_FUNCTIONS = {
    **by_name(jnp, np, "arcsinh arctanh sinh i0"),
    **by_name(special, scipy.special, "gammaln digamma erfc i1e"),
    "gammainc": (lambda x: special.gammainc(3 * x, x), lambda x: scipy.special.gammainc(3 * x, x)),
    "zeta": (lambda x: special.zeta(2 + x, x), lambda x: scipy.special.zeta(2 + x, x)),
    "a user's primitive": (softsign.bind, lambda x: x / (1 + x)),
}
ARRAY_FUNCTIONS = {
    **by_name(jnp, np, "cumsum cumprod sort argsort median"),
    "tile": on_both(lambda xp, x: xp.tile(x, 2)),
    "convolve": on_both(lambda xp, x: xp.convolve(xp.tile(x, 2), x[:2], "same")),
    "einsum": on_both(lambda xp, x: xp.einsum("ij,ij,i->i", matrix(x), matrix(1 - x), x)),
    "solve": on_both(lambda xp, x: xp.linalg.solve(matrix(x), 1 - x)),
    "cholesky": on_both(lambda xp, x: xp.linalg.cholesky(matrix(x))),
    "eigvalsh": on_both(lambda xp, x: xp.linalg.eigvalsh(matrix(x))),
    "top_k": (
        lambda x: lax.top_k(jnp.tile(x, 2), 3)[1],
        lambda x: np.argsort(-np.tile(x, 2), stable=True)[:3],
    ),
    "cumlogsumexp": (lax.cumlogsumexp, np.logaddexp.accumulate),
    "at": (lambda x: jnp.zeros(4).at[LINKS].add(x), lambda x: np.bincount(LINKS, x, 4)),
}
FAMILIES = pytest.mark.parametrize(
    "functions", [SPECIAL_FUNCTIONS, ARRAY_FUNCTIONS], ids=["special", "arrays"]
)


def in_a_loop(functions):
    return lambda rows: lax.map(lambda x: [ours(x) for ours, _ in functions.values()], rows)


def assert_right(results, functions):
    for result, (name, (_, theirs)) in zip(results, functions.items(), strict=True):
        expected = np.array([theirs(row) for row in ROWS])
        np.testing.assert_allclose(result.reshape(expected.shape), expected, 1e-9, err_msg=name)


def loops_outside_units(lowered):
    """How many loops the compiled program dispatches an operation at a time."""
    return lowered.compile().as_text().partition("\nENTRY")[2].count(" while(")


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.optimised
@FAMILIES
def test_a_loop_is_fused(cpu, functions):
    lowered = jax.jit(fuse_loops(in_a_loop(functions))).lower(ROWS)
    assert "xla_cpu_small_call" in lowered.as_text() and not loops_outside_units(lowered)
    assert_right(lowered.compile()(ROWS), functions)


@pytest.mark.slow
@FAMILIES
def test_lanes_call_no_library(cpu, functions):
    members = ROWS.reshape(2, 2, 3)
    batch = jax.jit(fuse_loops(lambda x: vmap_last_axis(in_a_loop(functions), x, 2))).lower(members)
    assert "custom_call" not in batch.as_text() and "stablehlo.sort" not in batch.as_text()
    assert_right(batch.compile()(members), functions)


@pytest.mark.slow
@pytest.mark.smoke
@FAMILIES
def test_a_kernel_holds_them(functions):
    with on_the_accelerator():
        results = run_as_kernel(lambda x: [ours(x) for ours, _ in functions.values()], ROWS)
    assert_right(results, functions)


def test_random_keys_may_enter_a_fused_loop(cpu):
    def draws(key):
        return lax.map(lambda i: jax.random.bits(jax.random.fold_in(key, i)), jnp.arange(3))

    key = jax.random.key(1)
    lowered = jax.jit(fuse_loops(draws)).lower(key)
    assert not loops_outside_units(lowered)
    np.testing.assert_array_equal(lowered.compile()(key), draws(key))


def test_a_loop_that_cannot_be_fused_keeps_its_library(cpu):
    functions = {
        "solve": ARRAY_FUNCTIONS["solve"],
        "svd": on_both(lambda xp, x: xp.linalg.svdvals(matrix(x))),
        "fft": on_both(lambda xp, x: xp.fft.fft(x).real),
    }
    lowered = jax.jit(fuse_loops(in_a_loop(functions))).lower(ROWS)
    assert "getrf" in lowered.as_text() and "xla_cpu_small_call" not in lowered.as_text()
    assert_right(lowered.compile()(ROWS), functions)


class Saturating(jpk.Model):
    """x' = a sqrt(1 + x^2), written so that x = sinh(a t) from zero."""

    a: float = 0.7
    states = ("x",)

    def rhs(self, t, y, past):
        slope = jnp.cosh(jnp.arcsinh(y[0]))
        return (
            jnp.linalg.solve(jnp.diag(jnp.sort(jnp.array([1 / self.a, 9]))), jnp.full(2, slope))[0],
        )


@pytest.mark.slow
def test_a_run_and_its_gradient(cpu):
    def final(a):
        return jpk.simulate(Saturating(a), [0.0], [0, 2], dt=0.02).ys[-1, 0]

    lowered = jax.jit(final).lower(0.7)
    assert not loops_outside_units(lowered)
    assert lowered.compile()(0.7) == pytest.approx(np.sinh(1.4), rel=1e-7)
    rates = np.array([0.5, 0.7])
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(rates), 2 * np.cosh(2 * rates), 1e-7)
