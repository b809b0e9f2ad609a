"""The linearisation at an equilibrium, and its characteristic matrix."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._core._delays import Delay, Discrete, Gamma
from .._core._equations import conserved_weights
from .._core._model import Model
from ._steady import (
    Piece,
    State,
    balance_index,
    carried_on_piece,
    rates_on_piece,
    with_trace,
    without_trace,
)

_LARGEST_EXPONENT = 50.0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    is_gamma: tuple[bool, ...]
    balance: int | None  # the equation that a conserved total replaces
    spatial: bool


class Linearisation(NamedTuple):
    """All that the roots depend on. Its arrays are JAX's in a kernel and NumPy's on the host."""

    form: Form
    now: Any  # df/dy
    delayed: Any  # df/dw_i dg_i/dy, for each delay
    means: Any
    shapes: Any
    diffusion: Any  # each state's rate of decay in mode 1
    total: Any  # d(conserved total)/dy: of the states, then of each delay's inflow
    mode: Any

    def kernels(self) -> list[Delay]:
        return [
            Gamma(self.means[i], self.shapes[i]) if is_gamma else Discrete(self.means[i])
            for i, is_gamma in enumerate(self.form.is_gamma)
        ]

    def instant(self, xp: Any = jnp) -> Any:
        """The undelayed part of the Jacobian in this mode."""
        return self.now - xp.diag(self.mode**2 * self.diffusion)


@jax.jit
def linearise(model: Model, y: State, piece: Piece) -> Linearisation:
    """The linearisation in mode 0."""
    y, n, delays = with_trace(y), y.size, model.delays()

    def twice(y: State) -> Any:
        return (carried_on_piece(model, y, piece)[0],) * 2

    inflows, past = jax.jacfwd(twice, has_aux=True)(y)
    now, outflows = jax.jacfwd(lambda y, w: rates_on_piece(model, y, w, piece)[0], (0, 1))(y, past)
    delayed = [small_product(*pair) for pair in zip(outflows, inflows, strict=True)]
    total = jnp.zeros((0, n))
    if model.conserved() is not None:
        weights, shares = conserved_weights(model)
        total = jnp.stack([weights, *(a @ b for a, b in zip(shares, inflows, strict=True))])
    spread = model.diffusivities()
    diffusion = jnp.zeros(n) if spread is None else jnp.array(list(spread), float)
    return Linearisation(
        Form(tuple(isinstance(d, Gamma) for d in delays), balance_index(model), spread is not None),
        without_trace(now),
        without_trace(jnp.array(delayed, float).reshape(len(delays), n, n)),
        jnp.array([delay.mean for delay in delays], float),
        jnp.array([getattr(delay, "shape", 1.0) for delay in delays], float),
        diffusion * (jnp.pi / model.domain_length()) ** 2,
        without_trace(total),
        jnp.zeros(()),
    )


def small_product(a: Array, b: Array) -> Array:
    """`a @ b` as a sum that XLA fuses, where a batched product would be a call for each member."""
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def _short_of_overflow(kernel: Delay, s: Array) -> Array:
    """Far to the left exp(-s tau) is so large that it would spoil the entries that lack it."""
    if isinstance(kernel, Gamma):
        return s
    beyond = -s.real * kernel.mean > _LARGEST_EXPONENT
    return s - lax.stop_gradient(jnp.where(beyond, s.real + _LARGEST_EXPONENT / kernel.mean, 0))


def transforms(linear: Linearisation, s: Array) -> list[Array]:
    return [kernel.transform(_short_of_overflow(kernel, s)) for kernel in linear.kernels()]


def matrix_with(linear: Linearisation, s: Array, weights: Any) -> Inexact[Array, "n n"]:
    """s I + k^2 D - df/dy, less each delayed term times its weight."""
    matrix = s * jnp.eye(len(linear.now)) - linear.instant()
    return matrix - sum(weight * linear.delayed[i] for i, weight in enumerate(weights))


def characteristic_matrix(linear: Linearisation, s: ArrayLike) -> Inexact[Array, "n n"]:
    """Delta(s). In mode 0 the row of a conserved total divides the root at zero out of it."""
    s = jnp.asarray(s)
    matrix = matrix_with(linear, s, transforms(linear, s))
    if (balance := linear.form.balance) is None:
        return matrix
    row = linear.total[0] + sum(
        kernel.tail_transform(_short_of_overflow(kernel, s)) * linear.total[i + 1]
        for i, kernel in enumerate(linear.kernels())
    )
    replaced = (jnp.arange(len(matrix)) == balance) & (linear.mode == 0)
    return jnp.where(replaced[:, None], row, matrix)


@jax.jit
def characteristic(s: ArrayLike, linear: Linearisation) -> Complex[Array, ""]:
    """det Delta(s), which is the same in any units of the states."""
    return determinant(characteristic_matrix(linear, s))


def determinant(m: Inexact[Array, "n n"]) -> Inexact[Array, ""]:
    """A determinant whose derivatives of every order hold where the rank drops by one."""
    if len(m) == 1:
        return m[0, 0]
    if len(m) == 2:
        return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    if len(m) == 3:
        return (
            m[0, 0] * (m[1, 1] * m[2, 2] - m[1, 2] * m[2, 1])
            - m[0, 1] * (m[1, 0] * m[2, 2] - m[1, 2] * m[2, 0])
            + m[0, 2] * (m[1, 0] * m[2, 1] - m[1, 1] * m[2, 0])
        )
    return _eliminate(m)


def _eliminate(matrix: Array) -> Array:
    """Gaussian elimination. Complete pivoting leaves a zero pivot to the last, undivided by."""
    index = jnp.arange(len(matrix))

    def swap(k: Array, other: Array) -> Array:
        return jnp.where(index == k, other, jnp.where(index == other, k, index))

    def step(m: Array, k: Array) -> tuple[Array, Array]:
        left = (index >= k)[:, None] & (index >= k)
        i, j = jnp.divmod(jnp.argmax(jnp.where(left, jnp.abs(lax.stop_gradient(m)), -1)), len(m))
        m = m[swap(k, i)][:, swap(k, j)]
        pivot = m[k, k]
        factors = jnp.where(index > k, m[:, k], 0) / jnp.where(pivot == 0, 1, pivot)
        return m - factors[:, None] * m[k], jnp.where((i == k) == (j == k), pivot, -pivot)

    reduced, pivots = lax.scan(step, matrix, index[:-1])
    return jnp.prod(pivots) * reduced[-1, -1]


def null_vectors(matrix: Inexact[Array, "n n"]) -> tuple[Array, Array]:
    """The left and right null vectors of a matrix of rank n - 1, from its adjugate."""
    cofactors = jax.jacfwd(determinant, holomorphic=jnp.iscomplexobj(matrix))(matrix)
    size = jnp.abs(lax.stop_gradient(cofactors))
    i, j = jnp.divmod(jnp.argmax(size), len(matrix))
    return cofactors[:, j] / cofactors[i, j], cofactors[i] / cofactors[i, j]


def fastest_rate(linear: Linearisation, line: ArrayLike = 0.0) -> Float[Array, ""]:
    """A bound on |s| for the roots right of `line`: the Perron root of the absolute Jacobian."""
    weights = transforms(linear, jnp.asarray(line))
    bound = jnp.abs(linear.instant()) + sum(
        weight * jnp.abs(linear.delayed[i]) for i, weight in enumerate(weights)
    )

    # The norm of the 64th power is all but free of the units.
    def square(power: Array, exponent: Array) -> tuple[Array, Array]:
        norm = jnp.max(jnp.sum(power, axis=1))
        power = power / jnp.where(norm > 0, norm, 1)
        return small_product(power, power), exponent * jnp.log(norm)

    rate = jnp.exp(jnp.sum(lax.scan(square, bound, 0.5 ** jnp.arange(7))[1]))
    return jnp.where(rate > 0, rate, 1.0)


class Rates(NamedTuple):
    """The time scales against which roots are judged."""

    fast: Any
    slow: Any

    @property
    def neutral(self) -> Any:
        """A real part up to this counts as zero."""
        return 1e-10 * self.slow + 1e-13 * self.fast

    def size_of(self, root: Any) -> Any:
        return abs(root) + 1e-2 * self.slow


def rates_of(linear: Linearisation) -> Rates:
    fast = fastest_rate(linear)
    links = jnp.abs(linear.instant()) + jnp.sum(jnp.abs(linear.delayed), axis=0)
    own = jnp.concatenate([jnp.sum(jnp.sqrt(links * links.T), axis=1), 1 / linear.means])
    return Rates(fast, jnp.clip(jnp.min(jnp.where(own > 0, own, fast)), 1e-6 * fast, fast))
