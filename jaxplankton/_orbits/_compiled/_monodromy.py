"""The monodromy matrix and the Floquet multipliers in compiled code, with first derivatives.

The matrix is that of `_floquet/_monodromy.py`, but dense, and on all the values of a past of fixed
length. Its leading eigenvalues come from `_subspace_iteration`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from ..._backend import sequential_vmap
from ..._core import Scalar
from ..._system import System
from .._collocation import ABSENT_SIZE, Cycle, is_zero, mesh
from .._floquet import SPATIAL_MODES, FloquetSpectrum, move_total_to_one, separate_trivial
from ._defining_system import CycleDefiningSystem, smoothness_of
from ._dense_equations import DenseCollocation, check_dense_size, dense_jacobian
from ._subspace_iteration import leading_eigenvalues, nan_within

# The multipliers of a strongly damped spatial mode all have nearly one modulus, so they would take
# every round of the iteration. Those below this modulus are not waited for.
_NEGLIGIBLE_IN_SPACE = 0.1


def _solve_in_turn(matrix: Array, right_sides: Array) -> Array:
    """`jnp.linalg.solve`, which under `vmap` takes one matrix at a time, in its derivatives too.

    A batched call to LAPACK waits on the thread pool that it runs in, and two can deadlock.
    """
    factors = sequential_vmap(lambda matrix: lu_factor(matrix))(lax.stop_gradient(matrix))

    def solve(_: Callable[[Array], Array], right_sides: Array, *, trans: int) -> Array:
        return sequential_vmap(lambda *operands: lu_solve(*operands, trans=trans))(
            factors, right_sides
        )

    return lax.custom_linear_solve(
        partial(jnp.matmul, matrix), right_sides, partial(solve, trans=0), partial(solve, trans=1)
    )


def _monodromy_matrix(
    equations: DenseCollocation, values: Array, scale: Array, past_nodes: int
) -> Callable[[Array], Array]:
    """The map over one period, on the scaled perturbations of `values` at the last `past_nodes`.

    It is returned as a function of a further rate at which each state decays.
    """
    cycle = equations.cycle
    variables = values.shape[1]
    past = past_nodes * variables  # in unknowns
    check_dense_size(values.size + past, "Tracing the multipliers")

    durations = cycle.period * mesh.widths(cycle.mesh_points).repeat(mesh.DEGREE)
    row_scale = lax.stop_gradient(1 / (1 + equations.on_cycle().mass / durations[:, None]))

    def defect(scaled_perturbation: Array) -> Array:
        """For a perturbation at the nodes of the past, and then at those of the present period."""
        perturbation = scaled_perturbation.reshape(-1, variables) * scale

        def read(numbers: Array) -> Array:
            return mesh.take(values, numbers) + perturbation[jnp.maximum(numbers + past_nodes, 0)]

        return (equations.evaluate(read).defect / scale * row_scale).ravel()

    jacobian = dense_jacobian(defect, jnp.zeros(past + values.size))

    def with_decay(rates: Array) -> Array:
        rates = jnp.pad(rates, (0, variables - rates.size))
        decay = cycle.times_pace(row_scale * rates * ~cycle.in_thin_interval[:, None])
        by_present = jacobian[:, past:] + jnp.diag(decay.ravel())
        present = -_solve_in_turn(by_present, jacobian[:, :past])
        return jnp.concatenate([jnp.eye(past), present])[-past:]

    return with_decay


@partial(jax.jit, static_argnums=(0, 1, 2))
def compiled_floquet_spectrum(
    defining: CycleDefiningSystem, delay_periods: int, in_space: bool, system: System, cycle: Cycle
) -> FloquetSpectrum:
    """The multipliers of a cycle without its pools, and if `in_space` those of its spatial modes.

    All are NaN if a discrete delay spans more than `delay_periods`. A multiplier that has not
    converged is NaN, and so are all the smaller ones of its spatial mode.
    """
    pieces = smoothness_of(defining, *lax.stop_gradient((system, cycle))).pieces
    equations = DenseCollocation(defining.sizes, system, cycle, pieces)
    with_pools = cycle._replace(values=equations.values_with_pools())
    past_nodes = delay_periods * len(with_pools.values) + 1
    absent = is_zero(with_pools, with_pools=True)
    scale = lax.stop_gradient(jnp.where(absent, ABSENT_SIZE, with_pools.scale))
    monodromy = _monodromy_matrix(equations, with_pools.values, scale, past_nodes)

    eigenvalues, unconverged_radius = leading_eigenvalues(monodromy(jnp.zeros(system.size)), 0.0)
    spectrum = separate_trivial(
        move_total_to_one(eigenvalues, system, cycle),
        is_free=not cycle.is_forced,
        has_total=system.total_decay_rate is not None,
    )
    spectrum = spectrum._replace(
        trivial=nan_within(unconverged_radius, spectrum.trivial),
        resident=nan_within(unconverged_radius, spectrum.resident),
    )

    if in_space and system.diffusivities is not None:

        def of_mode(mode: Array) -> tuple[Array, Scalar]:
            return leading_eigenvalues(monodromy(system.spatial_decay(mode)), _NEGLIGIBLE_IN_SPACE)

        by_mode, radii = lax.map(of_mode, SPATIAL_MODES)
        by_mode = nan_within(radii[:, None], by_mode)
        spatial = dict(zip(SPATIAL_MODES.tolist(), by_mode, strict=True))
        spectrum = spectrum._replace(spatial=spatial)
        unconverged_radius = jnp.maximum(unconverged_radius, radii.max())

    # The stability is known if all that has not converged lies inside the unit circle.
    is_known = (unconverged_radius < 1) & jnp.isfinite(eigenvalues).all()
    spectrum = spectrum._replace(error=jnp.where(is_known, spectrum.error, jnp.nan))
    past_suffices = (equations.delay_stencil().numbers >= -past_nodes).all()
    one_or_nan = jnp.where(past_suffices, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * one_or_nan, spectrum)
