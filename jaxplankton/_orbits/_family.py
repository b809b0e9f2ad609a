"""The collocation equations on the host, with their sparse Jacobian.

Only the model's equations and derivatives at a fixed number of nodes are compiled. So one small
kernel serves every mesh and every parameter, and the cost of a solve grows like the mesh.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from .._core._model import Model, with_values
from .._stability._packing import Packing, pack, packing_of
from . import _mesh as mesh
from ._cycle import Cycle
from ._equations import (
    Point,
    Sizes,
    balance_at,
    chains_of,
    count_pools,
    lag_stencil,
    lag_vector,
    pieces_from,
    pins_from,
    points_of,
    sizes_for,
)

_CHUNK = 256
_DEEP = 10.0  # the ratio of peak to trough from which a state is held as a logarithm


@partial(jax.jit, static_argnums=0)
def _lags(packing: Packing, vector: Array, direction: Array) -> Array:
    return jnp.stack(jax.jvp(lambda x: lag_vector(packing.model(x)), (vector,), (direction,)))


@partial(jax.jit, static_argnums=(0, 1))
def _gaps(packing: Packing, sizes: Sizes, vector: Array, logged: Array, points: Point) -> Array:
    model = packing.model(vector)
    at = partial(balance_at, model, chains_of(model, sizes), logged, jnp.zeros(()))
    return jax.vmap(lambda point: at(point, None).gaps)(points)


@partial(jax.jit, static_argnums=(0, 1))
def _blocks(packing: Packing, sizes: Sizes, shared: Any, batch: tuple[Point, Array]) -> Array:
    """For each node a table. Its rows are the defects and the excess; its columns are the
    derivatives in the values, the lagged states, the leak and the parameter, then the masses and
    the equations themselves."""
    vector, direction, logged, leak = shared

    def table(point: Point, piece: Array) -> Array:
        def equations(values: Array, lagged: Array, leak: Array, move: Array) -> Any:
            model, moved = (
                packing.model(vector + move * direction),
                Point(values, point.slopes, lagged),
            )
            found = balance_at(model, chains_of(model, sizes), logged, leak, moved, piece)
            rows = jnp.append(found.defect, found.excess)
            return rows, (jnp.append(found.mass, 0.0), rows)

        derivatives = jax.jacfwd(equations, (0, 1, 2, 3), has_aux=True)
        columns = jax.tree.leaves(derivatives(point.values, point.lagged, leak, 0.0))
        return jnp.hstack([x.reshape(point.values.size + 1, -1) for x in columns])

    return jax.vmap(table)(*batch)


def _in_chunks(kernel: Callable[[Any], Array], batch: Any) -> np.ndarray:
    count = len(jax.tree.leaves(batch)[0])
    rows = np.minimum(np.arange(-(-count // _CHUNK) * _CHUNK), count - 1).reshape(-1, _CHUNK)
    parts = [kernel(jax.tree.map(lambda x, chosen=chosen: x[chosen], batch)) for chosen in rows]
    return np.concatenate([np.asarray(part) for part in parts])[:count]


@lru_cache(maxsize=256)
def _count_pools(packing: Packing, sizes: Sizes) -> int:
    return packing.abstractly(lambda model: count_pools(model, sizes))


class Linearised(NamedTuple):
    """The equations at every node, in units that suit pivoting, and their derivatives.

    `columns` count variables along the whole line, and are negative for an earlier period.
    """

    defect: Float[np.ndarray, " unknowns"]
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    border: Float[np.ndarray, "unknowns 3"]  # in the log period, the leak and the parameter
    excess: float
    excess_row: Float[np.ndarray, " unknowns+3"]

    def matrix(self, sign: int = 1) -> Any:
        """The Jacobian for changes that are multiplied by `sign` in each period."""
        size = self.defect.size
        entries = self.entries * np.where(self.columns // size % 2, sign, 1)
        return sparse.csc_array((entries, (self.rows, self.columns % size)), (size, size))

    def bordered(self, *conditions: np.ndarray) -> Any:
        """The whole Jacobian, with the conserved total and two more conditions as last rows."""
        size, below = self.defect.size, np.array([self.excess_row, *conditions])
        beside, under = np.nonzero(self.border), np.nonzero(below)
        rows = np.concatenate([self.rows, beside[0], under[0] + size])
        columns = np.concatenate([self.columns % size, beside[1] + size, under[1]])
        entries = np.concatenate([self.entries, self.border[beside], below[under]])
        return sparse.csc_array((entries, (rows, columns)), (size + 3, size + 3))


def factorise(matrix: Any) -> Any:
    """The sparse LU factors, or None for a matrix that is singular or not finite."""
    try:
        return splu(matrix, diag_pivot_thresh=0.1) if np.isfinite(matrix.data).all() else None
    except RuntimeError:
        return None


def _scatter(blocks: np.ndarray, numbers: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Rows, columns and entries of blocks[node] times the weights of that node's stencil."""
    size, (row, column) = blocks.shape[1], np.nonzero(blocks.any(0))
    entries = blocks[:, row, column, None] * weights[:, None]
    rows = (size * np.arange(len(blocks))[:, None] + row)[..., None]
    columns = size * numbers[:, None] + column[:, None]
    return [np.broadcast_to(x, entries.shape).ravel() for x in (rows, columns, entries)]


class Family:
    """A model whose parameter `name`, if any, takes its value from the cycle."""

    def __init__(self, model: Model, name: str | None = None, sizes: Sizes | None = None) -> None:
        self.model, self.name, self.packing = model, name, packing_of(model)
        self.sizes = sizes_for(model) if sizes is None else sizes
        vector = pack(model)
        self._direction = 0 * vector if name is None else self.packing.direction(name)
        self._base = vector * (1 - self._direction)

    def model_at(self, cycle: Cycle) -> Model:
        values = {} if self.name is None else {self.name: float(cycle.parameter)}
        return with_values(self.model, values)

    def _vector(self, cycle: Cycle) -> np.ndarray:
        return self._base + cycle.parameter * self._direction

    def _lags(self, cycle: Cycle) -> np.ndarray:
        """The discrete delays, and their derivatives in the parameter."""
        return np.asarray(_lags(self.packing, self._vector(cycle), self._direction))

    def _points(self, cycle: Cycle) -> Point:
        return points_of(cycle, lag_stencil(cycle, self._lags(cycle)[0]))

    def _tables(self, cycle: Cycle, points: Point, pieces: np.ndarray) -> np.ndarray:
        shared = (self._vector(cycle), self._direction, cycle.logged, np.float64(cycle.leak))
        return _in_chunks(partial(_blocks, self.packing, self.sizes, shared), (points, pieces))

    def gaps(self, cycle: Cycle) -> np.ndarray:
        if not self.packing.switches:
            return np.zeros((len(cycle.values), 0))
        kernel = partial(_gaps, self.packing, self.sizes, self._vector(cycle), cycle.logged)
        return _in_chunks(kernel, self._points(cycle))

    def pieces(self, cycle: Cycle) -> np.ndarray:
        return pieces_from(self.gaps(cycle))

    def pins(self, cycle: Cycle) -> np.ndarray:
        pins = pins_from(cycle, self.gaps(cycle), self._lags(cycle)[0])
        return pins[pins < mesh.NO_PIN]

    def linearise(self, cycle: Cycle, pieces: np.ndarray) -> Linearised:
        (lags, lag_rates), (nodes, size), n = (
            self._lags(cycle),
            cycle.values.shape,
            len(cycle.logged),
        )
        back = lag_stencil(cycle, lags)
        points = points_of(cycle, back)
        tables = self._tables(cycle, points, pieces)
        excess = mesh.quadrature(cycle.edges)[:, None] * tables[:, -1]

        step = cycle.period * mesh.widths(cycle.edges).repeat(mesh.DEGREE)[:, None]
        mass = tables[:, :-1, -2]
        units = 1 / ((mass / step + (np.arange(size) >= n)) * cycle.local_scale)
        table = tables[:, :-1] * units[..., None]
        by_lag = table[..., size:-4].reshape(nodes, size, lags.size, n)
        node = np.arange(nodes)
        parts = [
            _scatter(table[..., :size], node[:, None], np.ones((nodes, 1))),
            _scatter(
                table[..., -2, None] * np.eye(size),
                mesh.numbers_of(node // mesh.DEGREE),
                mesh.SLOPES[node % mesh.DEGREE] / step,
            ),
        ]
        weights = back.weights()
        parts += [
            _scatter(by_lag[:, :, i], back.numbers[:, i], weights[:, i]) for i in range(lags.size)
        ]
        # What the defects gain as each delay shortens.
        sooner = (by_lag * back.apply(cycle.states, 1)[:, None]).sum(-1) / cycle.period
        border = [sooner @ lags - table[..., -2] * points.slopes, table[..., -4]]
        border.append(table[..., -3] - sooner @ lag_rates)
        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        return Linearised(
            table[..., -1].ravel(),
            rows,
            columns,
            entries,
            np.stack(border, -1).reshape(-1, 3),
            excess[:, -1].sum(),
            np.concatenate([excess[:, :size].ravel(), [0.0], excess[:, -4:-2].sum(0)]),
        )

    def with_pools(self, cycle: Cycle) -> Cycle:
        """The cycle with the pools that its states feed. Their equations are linear."""
        count = _count_pools(self.packing, self.sizes)
        if not count:
            return cycle
        cycle = cycle._replace(values=np.pad(cycle.states, ((0, 0), (0, count)), constant_values=0))
        linear, values = self.linearise(cycle, self.pieces(cycle)), cycle.values.copy()
        pools = np.arange(values.size).reshape(values.shape)[:, -count:].ravel()
        factors = factorise(linear.matrix()[pools][:, pools])
        values.flat[pools] = np.nan if factors is None else -factors.solve(linear.defect[pools])
        return cycle._replace(values=values)

    def with_logarithms(self, cycle: Cycle) -> Cycle:
        """Take the logarithm of each state with a deep trough that the flow keeps positive."""
        plain = cycle.relogged(np.zeros_like(cycle.logged))
        least = plain.states.min(0)
        logged = (least > 0) & (plain.states.max(0) > _DEEP * least)
        for state in np.flatnonzero(logged & ~cycle.logged):
            points = self._points(plain)
            values = points.values.copy()
            values[:, state] *= 1e-12
            near_zero = Point(values, 0 * values, points.lagged)
            loss = self._tables(plain, near_zero, self.pieces(plain))[:, state, -1]
            logged[state] = (loss * cycle.period < 1e-6 * plain.states[:, state]).all()
        return cycle if (logged == cycle.logged).all() else cycle.relogged(logged)
