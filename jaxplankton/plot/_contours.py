"""Where a two-state model's rates vanish, and where its minima switch."""

from collections.abc import Iterator

import contourpy
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core._equations import steady_field
from .._core._model import Model
from .._core._switches import list_switches, on_piece

_SIDE = 256
Limits = Float[np.ndarray, "2 2"]
Line = Float[np.ndarray, "vertices 2"]


@eqx.filter_jit
def _kernel(model: Model, ys: Float[Array, "n 2"]) -> Float[Array, "n heights"]:
    def heights(y: Array) -> Array:
        rates, firsts, seconds = on_piece(lambda: steady_field(model, y))
        return jnp.concatenate([rates, firsts - seconds])

    return jax.vmap(heights)(ys)


def _heights(model: Model, ys: Line) -> Float[np.ndarray, "vertices heights"]:
    """Both rates, then the gap of each switch. Blocks of one size share one compilation."""
    size = _SIDE**2
    blocks = np.resize(ys, (-(-len(ys) // size), size, 2))
    return np.concatenate([_kernel(model, block) for block in blocks])[: len(ys)]


def _without_poles(model: Model, index: int, line: Line, cell: np.ndarray) -> Line:
    """The sign also changes at a pole or a jump, but only at a zero is the size least."""
    offsets = 2 * cell * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    around = (line + offsets[:, None]).reshape(-1, 2)
    sizes = np.abs(_heights(model, around)[:, index]).reshape(len(offsets), -1)
    return np.where((sizes[0] <= 0.5 * np.fmax.reduce(sizes[1:]))[:, None], line, np.nan)


def zero_lines(model: Model, limits: Limits) -> Iterator[tuple[int, Line]]:
    """Each height's number and its zeros within the limits, in pieces parted by NaN."""
    cell = np.diff(limits)[:, 0] / _SIDE
    # Cell centres avoid the axes, where a species' rate is zero throughout.
    xs, ys = limits[:, :1] + cell[:, None] * (np.arange(_SIDE) + 0.5)
    grid = _heights(model, np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2))
    for index, values in enumerate(grid.T):
        surface = np.ma.masked_invalid(values.reshape(_SIDE, _SIDE))
        pieces = contourpy.contour_generator(xs, ys, surface, line_type="Separate").lines(0.0)
        if pieces:
            line = np.vstack([np.vstack([np.asarray(p), [np.nan, np.nan]]) for p in pieces])
            line = _without_poles(model, index, line, cell)
            if np.isfinite(line).any():
                yield index, line


def switch_names(model: Model) -> list[str]:
    switches = list_switches(lambda: steady_field(model, jnp.ones(2)))
    return [
        f"{switch.name} switch" if switch.name else f"switch {number}"
        for number, switch in enumerate(switches, 1)
    ]
