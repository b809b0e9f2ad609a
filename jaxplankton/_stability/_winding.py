"""Counting characteristic roots by the argument principle, and bounding where they can lie."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Int

from .._backend import quick_jit
from .._core import AnyArray, Flag, Scalar
from .._solve import determinant
from ._characteristic import Linearisation, characteristic, fastest_rate, matrix_with, transforms

UNKNOWN = -1

_CHUNK = 64
_MAX_CHUNKS = 2000


def leftmost_line(linear: Linearisation, xp: ModuleType = jnp) -> AnyArray:
    """How far left roots can be counted."""
    slowness = xp.array([kernel.mean / kernel.depth(xp) for kernel in linear.kernels()], float)
    return -1 / xp.max(slowness, initial=1e-300)


def delay_reach(linear: Linearisation, line: ArrayLike, top: ArrayLike) -> Scalar:
    """The frequency above which, on this line, delays change det Delta by less than half.

    Only below it can the delayed terms put a root near the line, whatever their phases.
    """
    count = len(linear.form.kinds)
    if not count:
        return jnp.zeros(())
    # Without the delayed terms, and then with them at three unrelated sets of phases.
    turns = np.arange(3)[:, None] * (0.25 + 0.382 * np.arange(count))
    phases = np.vstack([np.zeros(count), np.exp(2j * np.pi * turns)])

    def gain(frequency: Array) -> Array:
        s = 1j * frequency + line
        sizes = jnp.abs(jnp.stack(transforms(linear, s)))
        values = jax.vmap(lambda phase: determinant(matrix_with(linear, s, sizes * phase)))(phases)
        return jnp.max(jnp.abs(values[1:] / values[0] - 1))

    lowest = 1 / (jnp.max(linear.means) + 1 / top)
    grid = lowest * (top / lowest) ** jnp.linspace(0, 1, 49)
    return jnp.max(jnp.where(jax.vmap(gain)(grid[:-1]) < 0.5, 0, grid[1:]))


class _March(NamedTuple):
    """Progress up the line."""

    frequency: Scalar
    spacing: Scalar
    phase: Scalar  # by which the determinant has turned
    value: Complex[Array, ""]
    chunks: Int[Array, ""]


@quick_jit(heavy=True)
def count_roots(
    linear: Linearisation, line: ArrayLike, omega: ArrayLike = 0.0, known: ArrayLike = 0
) -> Int[Array, ""]:
    """The number of roots right of `line`, with their multiplicities, or UNKNOWN.

    `known` roots on the imaginary axis are divided out first: at zero, or in pairs at +-i omega.
    """
    n, balance = len(linear.now), linear.form.balance
    top = (2 + n) * (fastest_rate(linear, line) + jnp.abs(line) + omega)
    reach = delay_reach(linear, line, top)
    # No term of the determinant turns faster than this with the frequency.
    turning = jnp.sum(linear.means * jnp.sum(jnp.any(linear.delayed != 0, axis=2), axis=1))
    finest, in_pairs = 0.4 / turning, jnp.asarray(omega) > 0
    copies = jnp.asarray(known) // (1 + in_pairs)

    def value(frequency: Array) -> Array:
        s = line + 1j * frequency
        divisor = jnp.where(in_pairs, (s - 1j * omega) * (s + 1j * omega), s)
        return lax.fori_loop(0, copies, lambda _, x: x / divisor, characteristic(s, linear))

    def march(state: _March) -> _March:
        """Go on for as long as neighbouring values are too close to hide a turn."""
        start, spacing, phase, _, chunks = state
        spacing = jnp.where(start < reach, jnp.minimum(spacing, finest), spacing)
        values = jax.vmap(value)(start + spacing * jnp.arange(_CHUNK + 1))
        ratios = values[1:] / values[:-1]
        good = jnp.min(jnp.where(jnp.abs(ratios - 1) < 0.45, _CHUNK, jnp.arange(_CHUNK)))
        phase += jnp.sum(jnp.where(jnp.arange(_CHUNK) < good, jnp.angle(ratios), 0))
        growth = jnp.where(good == _CHUNK, 4.0, jnp.where(good > 8, 0.4, 0.125))
        stuck = (good == 0) & (spacing < 1e-15 * start + 1e-30 * top)
        chunks = jnp.where(stuck, _MAX_CHUNKS, chunks + 1)
        return _March(start + spacing * good, spacing * growth, phase, values[good], chunks)

    zero, hopeless = jnp.zeros(()), reach > 0.5 * _CHUNK * _MAX_CHUNKS * finest
    start = _March(zero, top / 1000, zero, zero + 0j, jnp.where(hopeless, _MAX_CHUNKS, 0))
    end, _, phase, last, _ = lax.while_loop(
        lambda state: (state.frequency < top) & (state.chunks < _MAX_CHUNKS), march, start
    )
    # Beyond `top` the determinant is close to its leading power, which closes the contour.
    degree, sign = n - known, 1.0
    if balance is not None:
        degree -= linear.mode == 0
        sign = jnp.where(linear.mode == 0, linear.total[0, balance], 1.0)
    arc = degree * jnp.arctan2(end, line)
    count = (arc + jnp.angle(last * sign * jnp.exp(-1j * arc)) - phase) / jnp.pi
    return jnp.where((end >= top) & (count > -0.5), jnp.round(count), UNKNOWN).astype(int)


@quick_jit()
def may_reach(linear: Linearisation, line: ArrayLike) -> Flag:
    """False only if neither this mode nor any higher one has a root right of `line`.

    That holds where the comparison matrix, with every coupling at its most destabilising, is an
    M-matrix.
    """
    line, diagonal = jnp.asarray(line), jnp.eye(len(linear.now), dtype=bool)
    now = jnp.where(diagonal, linear.now, jnp.abs(linear.now))
    worst = linear._replace(now=now, delayed=jnp.abs(linear.delayed))
    comparison = matrix_with(worst, line, transforms(linear, line))
    return ~jnp.all(jnp.linalg.solve(comparison, jnp.ones(len(diagonal))) > 0)
