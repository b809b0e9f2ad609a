"""The rightmost characteristic roots of one mode: seeded, polished, then confirmed by a count."""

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
from .._solve import for_each, is_large, log_determinant, newton
from .._system import AbstractKernel
from ._characteristic import Linearisation, Rates, characteristic, characteristic_matrix, rates_of
from ._eigenvalues import (
    INSTANT,
    Entered,
    generator,
    nearest_eigenvalues,
    undelayed_matrix,
    undelayed_roots,
    with_slopes,
)
from ._winding import UNKNOWN, count_roots, delay_reach, leftmost_line

MAX_NODES = 768
_CHUNK = 32
# Relative to a root's size: closer roots are one, and those within the probe form a cluster.
_SAME = 1e-6
_PROBE = 3e-5

_SPARE = 8  # roots of a large system that are kept, besides those that are wanted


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


def _has_rough_seeds(linear: Linearisation) -> bool:
    return any(kind.has_rough_filter for kind in linear.form.kinds)


def _growth(linear: Linearisation, root: Array, offset: Array) -> Array:
    """The power of the offset with which the determinant grows."""
    if is_large(len(linear.now)):
        logarithm = lambda s: log_determinant(characteristic_matrix(linear, s))  # noqa: E731
        return jax.jvp(logarithm, (root + offset,), (offset,))[1]
    value, slope = jax.jvp(partial(characteristic, linear=linear), (root + offset,), (offset,))
    return slope / value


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
    order = jnp.mean(for_each(lambda x: _growth(linear, root, x), probes, len(linear.now))).real
    whole = (order > 1.5) & (jnp.abs(order - jnp.round(order)) < 0.02)
    root = jnp.where((found.converged & (order > 0.25)) | whole, root, jnp.nan)
    if change is None:
        return root, order, jnp.zeros_like(root)
    _, push = jax.jvp(lambda linear: characteristic(root, linear), (linear,), (change,))
    if not is_large(len(linear.now)):
        return root, order, -push / found.jacobian
    # The determinant is scaled anew at each point.
    return (
        root,
        order,
        -push / jax.jvp(partial(characteristic, linear=linear), (root,), (1 + 0j,))[1],
    )


@quick_jit()
def polish(
    linear: Linearisation, change: Linearisation | None, rates: Rates, seeds: Complex[Array, " k"]
) -> Complex[Array, "k 3"]:
    return jnp.stack(for_each(partial(_polish, linear, change, rates), seeds, len(linear.now)), 1)


def _shares(roots: AnyArray, sizes: AnyArray, others: AnyArray) -> AnyArray:
    """What each of the others adds to the order that is measured at each root."""
    return (1 / (1 + ((roots[:, None] - others) / (_PROBE * sizes[:, None])) ** 2)).real


def _as_polished(xp: ModuleType, roots: AnyArray, slopes: AnyArray, rates: Rates) -> AnyArray:
    """For all the roots of a system without delays, which need no polish."""
    finite = xp.where(exist := xp.isfinite(roots), roots, 0)
    orders = (_shares(finite, rates.size_of(finite), finite) * exist).sum(1)
    return xp.stack([roots, orders, slopes], 1)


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
    share = partial(_shares, values, size)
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
    if is_large(len(linear.now)) and not rows:
        found = undelayed_roots(linear, eigenvalues(undelayed_matrix(linear)), jnp)
        roots = _tidy(jnp, _as_polished(jnp, found, 0 * found.real, rates), rates)
        return roots, roots.right_of(rates.neutral), ~jnp.isnan(found).any()
    matrix = generator(jnp, linear, rows, [nodes] * len(rows), rates.fast)
    found = eigenvalues(lax.stop_gradient(matrix))
    if is_large(len(linear.now)):
        found = found[
            jnp.argsort(jnp.where(found.imag < 0, jnp.inf, -found.real))[: 2 * n + 4 * _SPARE]
        ]
    roots = _tidy(jnp, polish(linear, None, rates, _seeds(jnp, linear, found)), rates)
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
        if kernel.mean * fast < INSTANT:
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
    if is_large(len(linear.now)) and not linear.form.kinds:
        with np.errstate(all="ignore"):
            roots = _tidy(np, _as_polished(np, *with_slopes(linear, change), rates), rates)
        # Those far to the left may be all rounding, as where a flow carries matter along.
        kept = min(np.sum(roots.values.real > 0) + n + _SPARE, np.sum(roots.weights > 0))
        return Roots(*(field[:kept] for field in roots)), rates
    rows = [np.flatnonzero(term.any(axis=1)).tolist() for term in linear.delayed]
    least, extra, large, wanted = 4 * n + 4, np.zeros(0), is_large(len(linear.now)), n + _SPARE
    while True:
        nodes = _node_counts(linear, rates.fast, reach, least)
        if large:
            found = nearest_eigenvalues(linear, rows, nodes, rates, reach, wanted)
        else:
            found = np.linalg.eigvals(generator(np, linear, rows, nodes, rates.fast))
        seeds = np.concatenate([_seeds(np, linear, found[found.imag >= 0]), extra])
        chunk = _CHUNK // 8 if large else _CHUNK
        polished = in_tiles(partial(polish, linear, change, rates), seeds + 0j, chunk)
        with np.errstate(all="ignore"):
            roots = _tidy(np, polished, rates)
        roots = Roots(*(field[roots.weights > 0] for field in roots))
        line = np.float64(max(_line_beyond(np, linear, roots, n, rates), floor))
        count = int(count_roots(linear, line, 0.0, 0))
        if count == roots.right_of(line):
            return roots, rates
        if count == UNKNOWN or count > MAX_NODES or least >= MAX_NODES:
            return None
        if large and wanted < 4 * (count + _SPARE):  # More seeds are cheaper than more nodes.
            wanted = 2 * wanted + count
            continue
        least = min(2 * max([least, *nodes]), MAX_NODES)
        extra = line + 1j * np.linspace(0, max(2 * reach, rates.slow), least)
