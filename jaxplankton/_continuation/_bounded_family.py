"""The family of systems that a continuation explores, with its bounds and its scales.

A step of the continuation can pass over a narrow *feature* of the equations, such as a thermal
niche, with no sign of it at either end. So the rates are sampled finely over each parameter's
range, at fixed states. A feature is a bump between two points of inflection, and steps shorten as
they come near one. This control of the step is the library's own.
"""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend import host_jit, map_in_tiles
from .._core import AnyArray
from .._stability import InvariantFaces, evaluate_steady
from .._system import Packing, ParameterFamily, System

# The samples of a range that are evenly spaced, and those on a logarithmic scale on each side of 0.
_EVEN_SAMPLES = 2048
_LOGARITHMIC_SAMPLES = 512
# The least height of a bump, relative to the rate that has it.
_MIN_HEIGHT = 1e-5
# A parameter's scale is at most this many times a feature's width plus its distance.
_FEATURE_SCALE = 20
# The most numbers of packed models in one call of the sampler.
_NUMBERS_PER_TILE = 2**18


@host_jit(0)
def _sample_equations(
    packing: Packing, vector: AnyArray, direction: AnyArray, y: AnyArray, changes: AnyArray
) -> Array:
    """The rates, the delays and the diffusion at `y`, after each change along `direction`."""

    def sample(change: Array) -> Array:
        system = packing.unpack(vector + change * direction)
        delays = system.mean_delays(0.0, system.arrangement.split(y))
        return jnp.hstack(
            [evaluate_steady(system, y, None).residual, delays, system.spatial_decay()]
        )

    return jax.vmap(sample)(changes)


def _sample_values(lo: float, hi: float, inside: float) -> np.ndarray:
    """Values across a range. An infinite end is replaced by one far from the value `inside`."""
    far = 1e3 * (abs(inside) or 1)
    lo = lo if np.isfinite(lo) else -far
    hi = hi if np.isfinite(hi) else far
    magnitudes = max(-lo, hi) * np.geomspace(1e-6, 1, _LOGARITHMIC_SAMPLES)
    values = np.concatenate([np.linspace(lo, hi, _EVEN_SAMPLES), magnitudes, -magnitudes])
    return np.unique(values[(lo <= values) & (values <= hi)])


def _bumps(x: np.ndarray, f: np.ndarray) -> Iterator[tuple[float, float]]:
    """Yield the centre and the width of each bump of a function with the samples f(x)."""
    share = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    bends = f[1:-1] - f[:-2] - share * (f[2:] - f[:-2])
    sizes = np.abs(f) + np.median(np.abs(f))
    bent = np.flatnonzero(np.abs(bends) > 1e-11 * sizes[1:-1])
    turns = np.flatnonzero(np.diff(bends[bent] > 0))
    for before, after in itertools.pairwise(turns):
        # The bump reaches to the nearest samples that bend the other way.
        span = slice(bent[before] + 1, bent[after + 1] + 2)
        ends = x[span][[0, -1]]
        height = np.abs(f[span] - np.interp(x[span], ends, f[span][[0, -1]])).max()
        if height > _MIN_HEIGHT * sizes[span].max():
            yield ends.mean(), ends[1] - ends[0]


class BoundedFamily(ParameterFamily):
    """The systems whose free parameters lie within the ranges of a `box`.

    Each row of `samples` holds values of those parameters. The state bounds are read at every row,
    and the invariant faces are probed at the first and the last.

    Attributes:
        lower: the lower end of each parameter's range.
        upper: the upper end of each parameter's range.
        faces: the invariant faces.
        size: the number of states.
        state_lower: the lowest lower bound of each state over the samples.
        state_upper: the highest upper bound of each state over the samples.
        parameter_floors: the size of each parameter below which its steps stop shrinking with it.
            The caller sets these.
        typical_state: the usual size of each state.
        features: for each parameter, a row with the centre and the width of each feature. These
            two are known after `set_typical_state`.
    """

    def __init__(
        self, system: System, box: Mapping[str, tuple[float, float]], samples: np.ndarray
    ) -> None:
        super().__init__(system, list(box))
        self.lower, self.upper = np.array(list(box.values()), float).T
        vectors = [self.vector(values) for values in np.array(samples, float)]
        self.faces = InvariantFaces(self.packing, [vectors[0], vectors[-1]])
        self.size = system.size
        state_bounds = np.array([self.faces.bounds(vector) for vector in vectors])
        self.state_lower = state_bounds[:, 0].min(axis=0)
        self.state_upper = state_bounds[:, 1].max(axis=0)
        self.parameter_floors = np.ones(len(box))
        self.typical_state = np.ones(self.size)
        self.features = [np.zeros((0, 2)) for _ in box]
        self._first_sample = np.array(samples[0], float)

    def set_typical_state(self, sizes: Float[np.ndarray, " states"]) -> None:
        """Record the usual size of each state, and find the features at such states."""
        self.typical_state = sizes
        factors = np.random.default_rng(0).uniform(0.3, 0.9, (2, self.size))
        # In the second state the species are rare, as at an invasion.
        factors[1, self.faces.invariant_subset(np.ones(self.size, bool))] *= 1e-3
        states = np.clip(sizes * factors, self.state_lower, self.state_upper)
        self.features = [self._find_features(index, states) for index in range(len(self.names))]

    def _find_features(self, index: int, states: np.ndarray) -> Float[np.ndarray, "features 2"]:
        start = self._first_sample
        x = _sample_values(self.lower[index], self.upper[index], start[index])
        tile_size = int(np.clip(_NUMBERS_PER_TILE // (self.base.size + self.size), 1, 1024))
        bumps = set()
        for y in states:
            sample = partial(
                _sample_equations, self.packing, self.vector(start), self.directions[index], y
            )
            for f in map_in_tiles(sample, x - start[index], tile_size).T:
                is_finite = np.isfinite(f)
                if is_finite.any() and np.ptp(f[is_finite]) > 0:
                    bumps.update(_bumps(x[is_finite], f[is_finite]))
        return np.reshape(sorted(bumps), (-1, 2))

    def limit_near_features(self, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The `scales` of the parameters at these values, cut so that no step skips a feature."""
        limited = scales.copy()
        for index, features in enumerate(self.features):
            if len(features):
                centres, widths = features.T
                room = (widths + np.abs(values[index] - centres)).min()
                limited[index] = min(scales[index], _FEATURE_SCALE * room)
        return limited
