"""A matrix whose eigenvalues approximate the characteristic roots.

Each delayed term becomes a small linear filter: Chebyshev collocation of the past for a discrete
delay, a chain of pools for a gamma kernel. `xp` is NumPy on the host, where the size can follow
the values, and jax.numpy under a transform.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float

from ._characteristic import Linearisation

# A delay this short, against the fastest rate, is taken as none when seeding.
INSTANT = 1e-7


@cache
def _chebyshev(nodes: int) -> Float[np.ndarray, "nodes nodes+1"]:
    """Differentiation on [-1, 0]. Column 0 is the present, and the last row the oldest point."""
    index = np.arange(nodes + 1)
    x = (np.cos(np.pi * index / nodes) - 1) / 2
    weights = np.where((index == 0) | (index == nodes), 2.0, 1.0) * (-1.0) ** index
    matrix = np.outer(weights, 1 / weights) / (x[:, None] - x + np.eye(nodes + 1))
    return (matrix - np.diag(matrix.sum(axis=1)))[1:]


def _filter(xp: Any, nodes: int, shape: Any | None) -> tuple[Any, Any]:
    """For a kernel of mean 1: the rates of its nodes from (input, nodes), and its output."""
    index = np.arange(nodes)
    rates, output = _chebyshev(nodes), index == nodes - 1
    if shape is None:
        return rates, output
    pools = xp.ceil(shape)
    inflow = np.eye(nodes, nodes + 1) * (index < pools)[:, None]
    chain = pools * (inflow - np.eye(nodes, nodes + 1, 1))
    fits = pools <= nodes
    return xp.where(fits, chain, rates), xp.where(fits, index == pools - 1, output)


def generator(
    xp: Any, linear: Linearisation, rows: Sequence[Sequence[int]], nodes: Sequence[int], fast: Any
) -> Any:
    """`rows[i]` are the equations that delay i enters, and `nodes[i]` the size of its filters."""
    n, corner = len(linear.now), linear.instant(xp)
    size = n + sum(len(entered) * count for entered, count in zip(rows, nodes, strict=True))
    outputs, blocks, used = [], [], n
    for i, count in enumerate(nodes):
        instant = linear.means[i] * fast < INSTANT
        corner = corner + instant * linear.delayed[i]
        rates, output = _filter(xp, count, linear.shapes[i] if linear.form.is_gamma[i] else None)
        rates = rates / xp.where(instant, 1 / fast, linear.means[i])
        for row in rows[i]:
            outputs.append(np.eye(n)[:, row, None] * output * ~instant)
            inflow = rates[:, :1] * linear.delayed[i, row]
            left, right = np.zeros((count, used - n)), np.zeros((count, size - used - count))
            blocks.append(xp.concatenate([inflow, left, rates[:, 1:], right], axis=1))
            used += count
    return xp.concatenate([xp.concatenate([corner, *outputs], axis=1), *blocks])
