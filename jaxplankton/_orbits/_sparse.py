"""The collocation equations on the host, with their sparse Jacobian.

Only the model's equations and derivatives at a fixed number of nodes are compiled. So one small
function serves every mesh and every parameter, and the cost of a solve grows like the mesh.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from .._backend import in_tiles
from .._system import ChainSizes, Family, Packed, Packing, System
from . import _mesh as mesh
from ._cycle import Cycle
from ._equations import (
    NodeInputs,
    count_pools,
    equations_at,
    inputs_of,
    lag_stencil,
    lag_vector,
    pieces_from,
    pins_from,
)

_CHUNK = 256
_DEEP = 10.0  # the ratio of peak to trough from which a state is held as a logarithm


@partial(jax.jit, static_argnums=0)
def _lags(packing: Packing, vector: Array, direction: Array) -> Array:
    return jnp.stack(jax.jvp(lambda x: lag_vector(packing.unpack(x)), (vector,), (direction,)))


@partial(jax.jit, static_argnums=(0, 1))
def _gaps(
    packing: Packing, sizes: ChainSizes, vector: Array, logged: Array, points: NodeInputs
) -> Array:
    system = packing.unpack(vector)
    at = partial(equations_at, system, system.chains(sizes), logged, jnp.zeros(()))
    return jax.vmap(lambda point: at(point, None).gaps)(points)


class _Columns(NamedTuple):
    """Derivatives of the equations, then the equations. Compiled code joins them into one array."""

    by_values: np.ndarray
    by_lagged: np.ndarray
    by_leak: np.ndarray
    by_parameter: np.ndarray
    mass: np.ndarray  # the derivative in the slopes
    value: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, variables: int) -> "_Columns":
        wide, single = np.split(table, [-4], axis=-1)
        return cls(wide[..., :variables], wide[..., variables:], *np.moveaxis(single, -1, 0))


@partial(jax.jit, static_argnums=(0, 1))
def _blocks(
    packing: Packing, sizes: ChainSizes, shared: PyTree, batch: tuple[NodeInputs, Array]
) -> Array:
    """For each node a table, with rows for the defects and the excess, and the `_Columns`."""
    vector, direction, logged, leak = shared

    def table(point: NodeInputs, piece: Array) -> Array:
        def equations(values: Array, lagged: Array, leak: Array, move: Array) -> PyTree:
            system = packing.unpack(vector + move * direction)
            moved = NodeInputs(values, point.slopes, lagged)
            found = equations_at(system, system.chains(sizes), logged, leak, moved, piece)
            rows = jnp.append(found.defect, found.excess)
            return rows, (jnp.append(found.mass, 0.0), rows)

        derivatives = jax.jacfwd(equations, (0, 1, 2, 3), has_aux=True)
        columns = jax.tree.leaves(derivatives(point.values, point.lagged, leak, 0.0))
        return jnp.hstack([x.reshape(point.values.size + 1, -1) for x in columns])

    return jax.vmap(table)(*batch)


@lru_cache(maxsize=256)
def _count_pools(packing: Packing, sizes: ChainSizes) -> int:
    return packing.abstractly(lambda system: count_pools(system, sizes))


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

    def matrix(self, sign: int = 1) -> sparse.csc_array:
        """The Jacobian for changes that are multiplied by `sign` in each period."""
        size = self.defect.size
        entries = self.entries * np.where(self.columns // size % 2, sign, 1)
        return sparse.csc_array((entries, (self.rows, self.columns % size)), (size, size))

    def bordered(self, *conditions: np.ndarray) -> sparse.csc_array:
        """The whole Jacobian, with the conserved total and two more conditions as last rows."""
        size, below = self.defect.size, np.array([self.excess_row, *conditions])
        beside, under = np.nonzero(self.border), np.nonzero(below)
        rows = np.concatenate([self.rows, beside[0], under[0] + size])
        columns = np.concatenate([self.columns % size, beside[1] + size, under[1]])
        entries = np.concatenate([self.entries, self.border[beside], below[under]])
        return sparse.csc_array((entries, (rows, columns)), (size + 3, size + 3))


def factorise(matrix: Any) -> SuperLU | None:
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


class Collocation(Family):
    """A system whose parameter `name`, if any, takes its value from the cycle."""

    def __init__(self, system: System, name: str = "", sizes: ChainSizes | None = None) -> None:
        super().__init__(system, [name] if name else [])
        self.name, self.direction = name, self.directions.sum(0)
        self.sizes = system.chain_sizes() if sizes is None else sizes

    def system_at(self, cycle: Cycle) -> System:
        return self.at([float(cycle.parameter)] * len(self.names))

    def _vector(self, cycle: Cycle) -> Packed:
        return self.vector(np.full(len(self.names), cycle.parameter))

    def _lags(self, cycle: Cycle) -> np.ndarray:
        """The discrete delays, and their derivatives in the parameter."""
        return np.asarray(_lags(self.packing, self._vector(cycle), self.direction))

    def _points(self, cycle: Cycle) -> NodeInputs:
        return inputs_of(cycle, lag_stencil(cycle, self._lags(cycle)[0]))

    def _tables(
        self, cycle: Cycle, points: NodeInputs, pieces: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the defects, and that of the excess."""
        shared = (self._vector(cycle), self.direction, cycle.logged, np.float64(cycle.leak))
        blocks = partial(_blocks, self.packing, self.sizes, shared)
        tables = in_tiles(blocks, (points, pieces), _CHUNK)
        return tables[:, :-1], tables[:, -1]

    def gaps(self, cycle: Cycle) -> np.ndarray:
        if not self.packing.switches:
            return np.zeros((len(cycle.values), 0))
        gaps = partial(_gaps, self.packing, self.sizes, self._vector(cycle), cycle.logged)
        return in_tiles(gaps, self._points(cycle), _CHUNK)

    def pieces(self, cycle: Cycle) -> np.ndarray:
        return pieces_from(self.gaps(cycle))

    def pins(self, cycle: Cycle) -> np.ndarray:
        pins = pins_from(cycle, self.gaps(cycle), self._lags(cycle)[0])
        return pins[pins < mesh.NO_PIN]

    def linearise(self, cycle: Cycle, pieces: np.ndarray) -> Linearised:
        lags, lag_rates = self._lags(cycle)
        (nodes, size), n = cycle.values.shape, len(cycle.logged)
        back = lag_stencil(cycle, lags)
        points = inputs_of(cycle, back)
        defects, excesses = self._tables(cycle, points, pieces)
        excess = _Columns.of(mesh.quadrature(cycle.edges)[:, None] * excesses, size)

        step = cycle.period * mesh.widths(cycle.edges).repeat(mesh.DEGREE)[:, None]
        # Each equation is scaled to the change of its variable over one interval.
        mass = _Columns.of(defects, size).mass
        units = 1 / ((mass / step + (np.arange(size) >= n)) * cycle.local_scale)
        table = _Columns.of(defects * units[..., None], size)
        by_lag = table.by_lagged.reshape(nodes, size, lags.size, n)
        node = np.arange(nodes)
        neighbours, slopes = mesh.numbers_of(node // mesh.DEGREE), mesh.SLOPES[node % mesh.DEGREE]
        parts = [_scatter(table.by_values, node[:, None], np.ones((nodes, 1)))]
        parts += [_scatter(table.mass[..., None] * np.eye(size), neighbours, slopes / step)]
        weights = back.weights()
        for i in range(lags.size):
            parts += [_scatter(by_lag[:, :, i], back.numbers[:, i], weights[:, i])]
        # What the defects gain as each delay shortens.
        sooner = (by_lag * back.apply(cycle.states, 1)[:, None]).sum(-1) / cycle.period
        border = [sooner @ lags - table.mass * points.slopes, table.by_leak]
        border.append(table.by_parameter - sooner @ lag_rates)
        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        border, defect = np.stack(border, -1).reshape(-1, 3), table.value.ravel()
        total = np.append(excess.by_values, [0.0, excess.by_leak.sum(), excess.by_parameter.sum()])
        return Linearised(defect, rows, columns, entries, border, excess.value.sum(), total)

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
        deep = plain.relogged(logged.copy())
        for state in np.flatnonzero(logged & ~cycle.logged):
            values = self._points(plain).values.copy()
            values[:, state] *= 1e-12
            # Between the nodes of a trough, only the logarithm keeps the past positive.
            near_zero = NodeInputs(values, 0 * values, deep.densities(self._points(deep).lagged))
            # With no slope, the defect is what the state loses when it is all but gone.
            defects = self._tables(plain, near_zero, self.pieces(plain))[0]
            loss = _Columns.of(defects, values.shape[1]).value[:, state]
            logged[state] = (loss * cycle.period < 1e-6 * plain.states[:, state]).all()
        return cycle if (logged == cycle.logged).all() else cycle.relogged(logged)
