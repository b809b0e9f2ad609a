"""The rightmost characteristic roots of one mode: seeded, polished, then confirmed by a count."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Complex

from .._core._newton import newton
from ._characteristic import Linearisation, Rates, characteristic, rates_of
from ._generator import INSTANT, generator
from ._kernels import in_chunks, kernel
from ._winding import UNKNOWN, count_roots, delay_reach, leftmost_line

MAX_NODES = 768
_CHUNK = 32
_LONGEST_CHAIN = 64
# Relative to a root's size: closer roots are one, and those within the probe form a cluster.
_SAME = 1e-6
_PROBE = 3e-5
# Batched, LAPACK waits on the thread pool that it runs in, and two such calls can deadlock.
_eigenvalues = sequential_vmap(jnp.linalg.eigvals)


class Roots(NamedTuple):
    """Roots with Im >= 0, rightmost first. Places left over hold -inf."""

    values: Any
    weights: Any  # how many roots each stands for, with its conjugate and its multiplicity
    multiple: Any
    slopes: Any  # along a given change of the linearisation

    def right_of(self, line: Any) -> Any:
        return (self.weights * (self.values.real > line)).sum()


def _polish(
    linear: Linearisation, change: Linearisation | None, rates: Rates, seed: Complex[Array, ""]
) -> tuple[Array, Array, Array]:
    """The root at a seed (NaN if there is none), the order of its cluster, and its slope."""
    rough = any(linear.form.is_gamma)
    found = newton(
        characteristic,
        seed,
        linear,
        scale=1e-2 * rates.slow,
        tolerance=1e-8,
        max_steps=30 if rough else 10,
        contraction=jnp.inf if rough else 0.9,
    )
    # Newton's method need not settle on a multiple root, but the seed is then as good.
    root = jnp.where(found.converged, found.x, seed)
    probes = 1j * _PROBE * rates.size_of(root) * jnp.array([1, -1])
    values, slopes = jax.jvp(
        lambda s: jax.vmap(characteristic, (0, None))(s, linear), (root + probes,), (probes,)
    )
    order = jnp.mean(slopes / values).real
    whole = (order > 1.5) & (jnp.abs(order - jnp.round(order)) < 0.02)
    root = jnp.where((found.converged & (order > 0.25)) | whole, root, jnp.nan)
    if change is None:
        return root, order, jnp.zeros_like(root)
    _, push = jax.jvp(lambda linear: characteristic(root, linear), (linear,), (change,))
    return root, order, -push / found.jacobian


@kernel()
def polish(
    linear: Linearisation, change: Linearisation | None, rates: Rates, seeds: Complex[Array, " k"]
) -> Complex[Array, "k 3"]:
    return jnp.stack(jax.vmap(lambda seed: _polish(linear, change, rates, seed))(seeds), axis=1)


def _tidy(xp: Any, polished: Any, rates: Rates) -> Roots:
    """Sort the polished seeds, and keep each root once."""
    values, orders, slopes = polished.T
    found, size = xp.isfinite(values), rates.size_of(values)
    real = xp.abs(values.imag) < 0.5 * _SAME * size
    slopes = xp.where(values.imag < 0, slopes.conj(), slopes)
    values = xp.where(found, values.real + 1j * xp.where(real, 0, xp.abs(values.imag)), 0)
    close = found & (xp.abs(values[:, None] - values) <= _SAME * size)
    kept = found & ~xp.tril(close, -1).any(axis=1)

    # What the other roots add to the order of a cluster is not this root's multiplicity.
    def share(others: Any) -> Any:
        return (1 / (1 + ((values[:, None] - others) / (_PROBE * size[:, None])) ** 2)).real

    shares = xp.where(kept, share(values), 0) + xp.where(kept & ~real, share(values.conj()), 0)
    multiplicity = xp.maximum(xp.round(orders.real - shares.sum(axis=1) + 1), 1)
    weights = xp.where(kept, multiplicity * xp.where(real, 1, 2), 0).astype(int)
    multiple = kept & ((orders.real > 1.5) | (multiplicity > 1))
    values = xp.where(kept, values, -np.inf)
    order = xp.argsort(-values.real)
    return Roots(values[order], weights[order], multiple[order], slopes[order])


def _line_beyond(xp: Any, linear: Linearisation, roots: Roots, n: int, rates: Rates) -> Any:
    """A line clear of the roots found, and left of the first n and of all unstable ones."""
    parts = roots.values.real
    wanted = (np.arange(parts.size) < n) & xp.isfinite(parts)
    edge = xp.min(xp.where(wanted, parts, 0), initial=0.0)
    tie = 1e-9 * rates.size_of(edge) + 2 * rates.neutral
    gap = edge - xp.max(xp.where(parts < edge - tie, parts, -np.inf), initial=-np.inf)
    return xp.maximum(edge - xp.minimum(gap / 2, 0.1 * rates.slow), leftmost_line(linear, xp))


def _seeds(xp: Any, linear: Linearisation, eigenvalues: Any) -> Any:
    if not any(linear.form.is_gamma):
        return eigenvalues
    # A whole number of pools stands in for the shape, so a real seed may belong to a complex root.
    return xp.concatenate([eigenvalues, eigenvalues + 0.3j * xp.abs(eigenvalues)])


def traced_roots(
    linear: Linearisation, rows: Sequence[Sequence[int]], n: int, nodes: int
) -> tuple[Roots, Array, Bool[Array, ""]]:
    """The roots from a fixed discretisation, the unstable count, and whether both are confirmed."""
    rates = rates_of(linear)
    matrix = generator(jnp, linear, rows, [nodes] * len(rows), rates.fast)
    seeds = _seeds(jnp, linear, _eigenvalues(lax.stop_gradient(matrix)))
    roots = _tidy(jnp, polish(linear, None, rates, seeds), rates)
    line = _line_beyond(jnp, linear, roots, n, rates)
    return roots, roots.right_of(rates.neutral), count_roots(linear, line) == roots.right_of(line)


@kernel()
def _survey(linear: Linearisation) -> Array:
    rates = rates_of(linear)
    return jnp.stack([*rates, delay_reach(linear, 0.0, 4 * rates.fast)])


def survey(linear: Linearisation) -> tuple[Rates, float]:
    """The time scales, and the highest frequency at which delays matter to stability."""
    fast, slow, reach = np.asarray(_survey(linear))
    return Rates(fast, slow), reach


def _node_counts(linear: Linearisation, fast: float, reach: float, least: int) -> list[int]:
    def count(mean: float, shape: float, is_gamma: bool) -> int:
        if mean * fast < INSTANT:
            return 1
        if is_gamma and shape <= _LONGEST_CHAIN:
            return int(np.ceil(shape))
        return max(least, min(int(0.55 * reach * mean) + 8, 160))

    return list(map(count, linear.means, linear.shapes, linear.form.is_gamma))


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
        eigenvalues = np.linalg.eigvals(generator(np, linear, rows, nodes, rates.fast))
        seeds = np.concatenate([_seeds(np, linear, eigenvalues[eigenvalues.imag >= 0]), extra])
        polished = in_chunks(partial(polish, linear, change, rates), seeds + 0j, _CHUNK)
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
