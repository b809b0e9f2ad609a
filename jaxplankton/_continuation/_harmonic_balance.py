"""The cubic coefficient of a Hopf point's normal form, by harmonic balance.

The equations are evaluated on a small oscillation, sampled over one period and one spatial wave.
Derivatives in its amplitude give the quadratic and cubic terms, so no derivative tensor is formed,
and a kernel enters only through its transform at 0, i omega and 2 i omega.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from .._core import Tree
from .._solve import null_vectors, solve_scaled
from .._stability import (
    Linearisation,
    carried_on_piece,
    characteristic_matrix,
    linearise,
    rates_on_piece,
    with_trace,
)
from .._system import States, System

# The fewest samples on which cubic terms do not alias onto the harmonics that are read.
_PHASES = 2 * np.pi * np.arange(5) / 5
_PLACES = np.pi * (np.arange(3) + 0.5) / 3

_Sampled = Float[Array, "phases places _n"]


def _convolve(transform: Callable[[Array], Array], omega: Array, samples: _Sampled) -> _Sampled:
    harmonics = np.arange(3)
    waves = np.exp(1j * harmonics * (_PHASES[:, None] - _PHASES)[..., None]) * [1, 2, 2]
    weights = jnp.sum(waves * transform(1j * omega * harmonics), axis=-1).real / _PHASES.size
    return jnp.sum(weights[:, :, None, None] * samples, axis=1)


def _terms(system: System, piece: Array, omega: Array, y: _Sampled) -> _Sampled:
    """Minus the rates, and then the conserved total if there is one, along a periodic state."""

    def everywhere(fn: Callable[..., Tree], *args: PyTree) -> Tree:
        return jax.vmap(jax.vmap(fn))(*args)

    carried = everywhere(lambda y: carried_on_piece(system, y, piece)[0], y)
    pairs = list(zip(system.kernels, carried, strict=True))
    past = [_convolve(kernel.laplace, omega, g) for kernel, g in pairs]
    terms = -everywhere(lambda y, w: rates_on_piece(system, y, w, piece)[0], y, tuple(past))
    if system.balance is None:
        return terms
    total = system.total_in(y, [_convolve(k.laplace_in_transit, omega, g) for k, g in pairs])
    return jnp.concatenate([terms, total[..., None]], axis=-1)


def _derivative(fn: Callable[[Array], Array], order: int) -> Callable[[Array], Array]:
    if order == 0:
        return fn
    return _derivative(lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1], order - 1)


def _component(
    linear: Linearisation, terms: _Sampled, harmonic: ArrayLike, weights: Array
) -> Array:
    """The coefficient of one harmonic and mode, in the rows of its characteristic matrix."""
    wave = jnp.exp(-1j * harmonic * _PHASES) / _PHASES.size
    value = jnp.sum(wave[:, None, None] * weights[:, None] * terms, axis=(0, 1))
    if (balance := linear.form.balance) is None:
        return value
    replaced = (jnp.arange(value.size - 1) == balance) & (linear.mode == 0)
    return jnp.where(replaced, value[-1], value[:-1])


@jax.jit
def cubic_coefficient(
    system: System, y: States, piece: Array, omega: Array, mode: Array
) -> tuple[Complex[Array, ""], Complex[Array, " states"]]:
    """c1, and the eigenvector q that it belongs to. Scaling q by r scales c1 by |r|^2."""
    linear = linearise(system, y, piece).in_mode(mode)
    matrix, slope = jax.jvp(lambda s: characteristic_matrix(linear, s), (1j * omega,), (1 + 0j,))
    p, q = null_vectors(matrix)
    places = _PLACES if linear.form.spatial else np.zeros(1)
    profile = jnp.where(mode == 0, 1.0, np.cos(places))
    first = 2 * jnp.real(np.exp(1j * _PHASES)[:, None, None] * profile[:, None] * q)

    def taylor_terms(second: ArrayLike, order: int) -> _Sampled:
        def at(size: Array) -> _Sampled:
            return _terms(system, piece, omega, with_trace(y) + size * (first + size * second))

        return _derivative(at, order)(jnp.zeros(()))

    quadratic = taylor_terms(0.0, 2) / 2

    def response(harmonic: Array, multiple: Array) -> _Sampled:
        shape, here = jnp.cos(multiple * places), linear._replace(mode=multiple * linear.mode)
        forcing = _component(here, quadratic, harmonic, shape / (shape @ shape))
        size = -solve_scaled(characteristic_matrix(here, 1j * harmonic * omega), forcing)
        wave = jnp.where(harmonic == 0, 1, 2) * jnp.exp(1j * harmonic * _PHASES)
        return (wave[:, None, None] * shape[:, None] * size).real

    # The square of the wave drives harmonics 0 and 2 in time, and likewise in space.
    pairs = np.array([(0, 0), (2, 0), (0, 2), (2, 2)][: 4 if linear.form.spatial else 2], float)
    cubic = taylor_terms(jax.vmap(response)(*pairs.T).sum(axis=0), 3) / 6
    resonant = _component(linear, cubic, 1, profile / (profile @ profile))
    return -(p @ resonant) / (p @ slope @ q), q
