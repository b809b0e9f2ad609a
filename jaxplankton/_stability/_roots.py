"""The rightmost characteristic roots of one mode: seeded, polished, then confirmed by a count."""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from .._backend import eigenvalues, in_tiles, quick_jit
from .._core import AnyArray, Flag
from .._solve import newton
from .._system import AbstractKernel
from ._characteristic import Linearisation, Rates, characteristic, rates_of
from ._winding import UNKNOWN, count_roots, delay_reach, leftmost_line

MAX_NODES = 768
_CHUNK = 32
# Relative to a root's size: closer roots are one, and those within the probe form a cluster.
_SAME = 1e-6
_PROBE = 3e-5
_INSTANT = 1e-7  # a delay this short, against the fastest rate, is taken as none when seeding


# For each delay, the equations that it enters.
Entered = Sequence[Sequence[int]]


class Roots(NamedTuple):
    """Roots with Im >= 0, rightmost first. Places left over hold -inf."""

    values: AnyArray
    weights: AnyArray  # how many roots each stands for, with its conjugate and its multiplicity
    multiple: AnyArray
    slopes: AnyArray  # along a given change of the linearisation

    @property
    def multiplicities(self) -> AnyArray:
        return self.weights // (1 + (self.values.imag != 0))

    def right_of(self, line: AnyArray) -> AnyArray:
        return (self.weights * (self.values.real > line)).sum()


def _generator(
    xp: ModuleType, linear: Linearisation, rows: Entered, nodes: Sequence[int], fast: AnyArray
) -> AnyArray:
    """A matrix whose eigenvalues approximate the roots: each delayed term becomes its kernel's
    filter, of `nodes[i]` nodes. On the host, with NumPy, that size can follow the values."""
    n, corner = len(linear.now), linear.instant(xp)
    size = n + sum(len(entered) * count for entered, count in zip(rows, nodes, strict=True))
    outputs, blocks, used = [], [], n
    for i, (kernel, count) in enumerate(zip(linear.kernels(), nodes, strict=True)):
        instant = linear.means[i] * fast < _INSTANT
        corner = corner + instant * linear.delayed[i]
        rates, output = kernel.filter(xp, count)
        rates = rates / xp.where(instant, 1 / fast, linear.means[i])
        for row in rows[i]:
            outputs.append(np.eye(n)[:, row, None] * output * ~instant)
            inflow = rates[:, :1] * linear.delayed[i, row]
            left, right = np.zeros((count, used - n)), np.zeros((count, size - used - count))
            blocks.append(xp.concatenate([inflow, left, rates[:, 1:], right], axis=1))
            used += count
    return xp.concatenate([xp.concatenate([corner, *outputs], axis=1), *blocks])


def _has_rough_seeds(linear: Linearisation) -> bool:
    return any(kind.has_rough_filter for kind in linear.form.kinds)


def _polish(
    linear: Linearisation, change: Linearisation | None, rates: Rates, seed: Complex[Array, ""]
) -> tuple[Array, Array, Array]:
    """The root at a seed (NaN if there is none), the order of its cluster, and its slope."""
    rough = _has_rough_seeds(linear)
    solve = partial(newton, characteristic, scale=1e-2 * rates.slow, tolerance=1e-8)
    found = solve(seed, linear, max_steps=30 if rough else 10, contraction=np.inf if rough else 0.9)
    # Newton's method need not settle on a multiple root, but the seed is then as good.
    root = jnp.where(found.converged, found.x, seed)
    # Around a cluster of k roots the determinant grows like a k-th power.
    probes = 1j * _PROBE * rates.size_of(root) * jnp.array([1, -1])
    determinants = jax.vmap(lambda s: characteristic(s, linear))
    values, slopes = jax.jvp(determinants, (root + probes,), (probes,))
    order = jnp.mean(slopes / values).real
    whole = (order > 1.5) & (jnp.abs(order - jnp.round(order)) < 0.02)
    root = jnp.where((found.converged & (order > 0.25)) | whole, root, jnp.nan)
    if change is None:
        return root, order, jnp.zeros_like(root)
    _, push = jax.jvp(lambda linear: characteristic(root, linear), (linear,), (change,))
    return root, order, -push / found.jacobian


@quick_jit()
def polish(
    linear: Linearisation, change: Linearisation | None, rates: Rates, seeds: Complex[Array, " k"]
) -> Complex[Array, "k 3"]:
    return jnp.stack(jax.vmap(lambda seed: _polish(linear, change, rates, seed))(seeds), axis=1)


def _tidy(xp: ModuleType, polished: AnyArray, rates: Rates) -> Roots:
    """Sort the polished seeds, and keep each root once."""
    values, orders, slopes = polished.T
    found, size = xp.isfinite(values), rates.size_of(values)
    real = xp.abs(values.imag) < 0.5 * _SAME * size
    slopes = xp.where(values.imag < 0, slopes.conj(), slopes)
    values = xp.where(found, values.real + 1j * xp.where(real, 0, xp.abs(values.imag)), 0)
    close = found & (xp.abs(values[:, None] - values) <= _SAME * size)
    kept = found & ~xp.tril(close, -1).any(axis=1)

    # What the other roots add to the order of a cluster is not this root's multiplicity.
    def share(others: AnyArray) -> AnyArray:
        return (1 / (1 + ((values[:, None] - others) / (_PROBE * size[:, None])) ** 2)).real

    shares = xp.where(kept, share(values), 0) + xp.where(kept & ~real, share(values.conj()), 0)
    multiplicity = xp.maximum(xp.round(orders.real - shares.sum(axis=1) + 1), 1)
    weights = xp.where(kept, multiplicity * xp.where(real, 1, 2), 0).astype(int)
    multiple = kept & ((orders.real > 1.5) | (multiplicity > 1))
    values = xp.where(kept, values, -np.inf)
    order = xp.argsort(-values.real)
    return Roots(values[order], weights[order], multiple[order], slopes[order])


def _line_beyond(
    xp: ModuleType, linear: Linearisation, roots: Roots, n: int, rates: Rates
) -> AnyArray:
    """A line clear of the roots found, and left of the first n and of all unstable ones."""
    parts = roots.values.real
    wanted = (np.arange(parts.size) < n) & xp.isfinite(parts)
    edge = xp.min(xp.where(wanted, parts, 0), initial=0.0)
    tie = 1e-9 * rates.size_of(edge) + 2 * rates.neutral
    gap = edge - xp.max(xp.where(parts < edge - tie, parts, -np.inf), initial=-np.inf)
    return xp.maximum(edge - xp.minimum(gap / 2, 0.1 * rates.slow), leftmost_line(linear, xp))


def _seeds(xp: ModuleType, linear: Linearisation, eigenvalues: AnyArray) -> AnyArray:
    if not _has_rough_seeds(linear):
        return eigenvalues
    # A whole number of pools stands in for the shape, so a real seed may belong to a complex root.
    return xp.concatenate([eigenvalues, eigenvalues + 0.3j * xp.abs(eigenvalues)])


def traced_roots(
    linear: Linearisation, rows: Entered, n: int, nodes: int
) -> tuple[Roots, Array, Flag]:
    """The roots from a fixed discretisation, the unstable count, and whether both are confirmed."""
    rates = rates_of(linear)
    matrix = _generator(jnp, linear, rows, [nodes] * len(rows), rates.fast)
    seeds = _seeds(jnp, linear, eigenvalues(lax.stop_gradient(matrix)))
    roots = _tidy(jnp, polish(linear, None, rates, seeds), rates)
    line = _line_beyond(jnp, linear, roots, n, rates)
    return roots, roots.right_of(rates.neutral), count_roots(linear, line) == roots.right_of(line)


@quick_jit()
def _survey(linear: Linearisation) -> Array:
    rates = rates_of(linear)
    return jnp.stack([*rates, delay_reach(linear, 0.0, 4 * rates.fast)])


def survey(linear: Linearisation) -> tuple[Rates, float]:
    """The time scales, and the highest frequency at which delays matter to stability."""
    fast, slow, reach = np.asarray(_survey(linear))
    return Rates(fast, slow), reach


def _node_counts(linear: Linearisation, fast: float, reach: float, least: int) -> list[int]:
    def count(kernel: AbstractKernel) -> int:
        if kernel.mean * fast < _INSTANT:
            return 1
        # Collocation needs a little over half a node for each radian of the fastest root.
        return kernel.natural_nodes() or max(least, min(int(0.55 * reach * kernel.mean) + 8, 160))

    return list(map(count, linear.kernels()))


def find_roots(
    linear: Linearisation, n: int, *, change: Linearisation | None = None, floor: float = -np.inf
) -> tuple[Roots, Rates] | None:
    """On the host, refine until the first n roots right of `floor` are confirmed, or give None.

    All unstable roots are among those returned, and so are further stable ones, unconfirmed.
    """
    rates, reach = survey(linear)
    if not np.isfinite(rates.fast + linear.now.sum() + linear.delayed.sum()):
        return None
    rows = [np.flatnonzero(term.any(axis=1)).tolist() for term in linear.delayed]
    least, extra = 4 * n + 4, np.zeros(0)
    while True:
        nodes = _node_counts(linear, rates.fast, reach, least)
        eigenvalues = np.linalg.eigvals(_generator(np, linear, rows, nodes, rates.fast))
        seeds = np.concatenate([_seeds(np, linear, eigenvalues[eigenvalues.imag >= 0]), extra])
        polished = in_tiles(partial(polish, linear, change, rates), seeds + 0j, _CHUNK)
        with np.errstate(all="ignore"):
            roots = _tidy(np, polished, rates)
        roots = Roots(*(field[roots.weights > 0] for field in roots))
        line = np.float64(max(_line_beyond(np, linear, roots, n, rates), floor))
        count = int(count_roots(linear, line, 0.0, 0))
        if count == roots.right_of(line):
            return roots, rates
        if count == UNKNOWN or count > MAX_NODES or least >= MAX_NODES:
            return None
        least = min(2 * max([least, *nodes]), MAX_NODES)
        extra = line + 1j * np.linspace(0, max(2 * reach, rates.slow), least)
