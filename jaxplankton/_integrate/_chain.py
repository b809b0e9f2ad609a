"""A gamma delay as linear pools.

With scale = mean/shape and z = s scale, the kernel's transform is (1 + z)^-shape. The whole part
of the shape is the usual chain of equal links. For the fraction a that remains,

    (1 + z)^-a = 1 - a E[z / (1 + v z)],    v ~ Beta(1 + a, 1 - a),

and Gauss quadrature in v turns this into side pools that the chain feeds. M of them match 2M
moments of the kernel. The form is smooth at a = 0, so a whole shape has a derivative too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core._delays import Gamma

Pools = Float[Array, "pools *space"]
Input = Float[Array, "*space"]


def _beta_quadrature(a: Float[Array, ""], nodes: int) -> tuple[Array, Array]:
    """Nodes and weights for Beta(1 + a, 1 - a), from the recurrence of the Jacobi polynomials."""
    k = jnp.arange(1, nodes, dtype=a.dtype)
    diagonal = jnp.zeros(nodes, a.dtype).at[0].set(a)
    beside = jnp.sqrt((k**2 - a**2) / (4 * k**2 - 1))
    roots, vectors = jnp.linalg.eigh(
        jnp.diag(diagonal) + jnp.diag(beside, 1) + jnp.diag(beside, -1)
    )
    return (1 + roots) / 2, vectors[0] ** 2


def _along_pools(values: Array, pools: Pools) -> Array:
    return values.reshape(values.shape + (1,) * (pools.ndim - 1))


class Chain(NamedTuple):
    """Each pool relaxes towards what feeds it. The links come first, then the side pools."""

    scale: Float[Array, ""]
    rate: Float[Array, " pools"]
    in_use: Float[Array, " links"]  # 1 for the links that the shape needs, 0 for spare ones
    side_weight: Float[Array, " sides"]
    side_node: Float[Array, " sides"]
    # Pools that drain within a step hold their lag behind the input, which stays small, so the
    # stages of a step cannot fall behind.
    holds_lag: Bool[Array, ""]

    def _upstream(self, source: Input, pools: Pools) -> tuple[Pools, Input]:
        """What feeds each link, and what leaves the last one in use."""
        links = self.in_use.shape[0]
        line = jnp.concatenate([source[None], pools[:links]])
        edge = jnp.ones(1, self.in_use.dtype)
        last = jnp.concatenate([edge, self.in_use]) - jnp.concatenate([self.in_use, 0 * edge])
        return line[:-1], _weighted_sum(last, line)

    def inflow(self, source: Input, pools: Pools) -> Pools:
        """The pools' rates of change, less their own drain `-rate * pools`."""
        feeds, end = self._upstream(source, pools)
        sides = jnp.broadcast_to(end, self.side_node.shape + end.shape)
        return _along_pools(self.rate, pools) * jnp.concatenate([feeds, sides])

    def output(self, source: Input, pools: Pools) -> Input:
        _, end = self._upstream(source, pools)
        sides = pools[self.in_use.shape[0] :]
        return end + _weighted_sum(self.side_weight / self.side_node, sides - end)

    def decay(self, pools: Pools) -> Array:
        return -_along_pools(self.rate, pools)

    def contents(self, pools: Pools) -> Pools:
        """The matter in transit in each pool."""
        share = self.scale * jnp.concatenate([self.in_use, self.side_weight])
        return _along_pools(share, pools) * pools


def _weighted_sum(weights: Float[Array, " pools"], pools: Pools) -> Input:
    return jnp.sum(_along_pools(weights, pools) * pools, axis=0)


def make_chain(kernel: Gamma, links: int, sides: int, dt: ArrayLike, dtype: jnp.dtype) -> Chain:
    shape = kernel.shape.astype(dtype)
    scale = kernel.mean.astype(dtype) / shape
    whole = jnp.floor(shape)
    nodes = weights = jnp.zeros(0, dtype)
    if sides:
        nodes, weights = _beta_quadrature(shape - whole, sides)
    instant = scale == 0
    rate = jnp.where(instant, 0, 1 / jnp.where(instant, 1, scale))
    return Chain(
        scale=scale,
        rate=rate * jnp.concatenate([jnp.ones(links, dtype), 1 / nodes]),
        in_use=(jnp.arange(links) < whole).astype(dtype),
        side_weight=(shape - whole) * weights,
        side_node=nodes,
        holds_lag=instant | (scale < dt),
    )
