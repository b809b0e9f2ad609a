"""The public `spectrum`: the rightmost characteristic roots over all spatial modes.

The roots are found without derivatives: on the host if the parameter values are known, and in
compiled code of fixed sizes under `jit` or `vmap`. The implicit function theorem on det Delta = 0
then gives each its total derivative, in which the equilibrium moves too.
"""

import dataclasses
from functools import cache, partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Int

from .._backend import (
    concrete_tree,
    concrete_value,
    depends_on_argument,
    host_jit,
    methods_on_suitable_device,
    on_suitable_device,
)
from .._core import (
    AnyArray,
    JaxplanktonError,
    Result,
    Status,
    TableContents,
    check_count,
    cut_gradient_unless,
    format_listing,
    format_result_value,
    is_traced,
    nan_tangent,
    nan_value_and_gradient_unless,
    raise_on_failure,
    require,
    standard_promotion,
)
from .._solve import differentiable_root, map_matrices
from .._system import Model, Packing, States, System, get_packing, lower_autonomous
from ._acceptance import is_singular_state
from ._argument_principle import UNKNOWN_COUNT
from ._characteristic import Linearisation, characteristic_function, delayed_term_count, linearise
from ._equilibrium import Equilibrium, StateLike, as_state, solve_equilibrium
from ._infinitesimal_generator import DelayedRows
from ._rightmost_roots import MAX_NODES, find_roots, find_roots_traced
from ._root_bounds import leftmost_line, may_have_root_right_of
from ._steady_equations import evaluate_steady

_MAX_ROOTS = 150
_MAX_STATES_SHOWN = 12
# The defaults of `max_modes`.
_MAX_MODES_ON_HOST = 512
_MAX_MODES_TRACED = 16


@methods_on_suitable_device
class Spectrum(Result, eqx.Module):
    """The rightmost characteristic roots at an equilibrium, as `spectrum` returns them.

    A small disturbance grows at the real part of a root, and oscillates at its imaginary part. The
    DataFrame has a row for each root.

    Attributes:
        roots: the roots, rightmost first, one of each conjugate pair. They are NaN unless `status`
            is 0.
        unstable: the number of all roots with positive real part, both of a pair, listed or not.
            The equilibrium is stable if it is 0. It is -1 unless `status` is 0.
        modes: the spatial mode of each root, which is 0 in a model without diffusion.
        multiple: whether each root is multiple. Such a root is listed as often as it counts, and
            has NaN for its derivative.
        y: the equilibrium.
        status: a `Status`, which is 0 for success.
        units: the model's units, for labels.

    Example:
        ```python
        import jaxplankton as jpk

        result = jpk.spectrum(jpk.models.RosenzweigMacArthur(), (0.3, 0.5))
        print("stable" if result.unstable == 0 else "unstable", result.roots[0])
        ```
    """

    roots: Complex[Array, " roots"]
    unstable: Int[Array, ""]
    modes: Int[Array, " roots"]
    multiple: Bool[Array, " roots"]
    y: States
    status: Int[Array, ""]
    _units: tuple[tuple[str, str], ...] = eqx.field(static=True)

    @property
    def units(self) -> dict[str, str]:
        """The model's units, for labels."""
        return dict(self._units)

    def _table(self) -> TableContents:
        roots = np.ravel(self.roots)
        table = {
            "real": np.real(roots),
            "imag": np.imag(roots),
            "mode": np.ravel(self.modes),
            "multiple": np.ravel(self.multiple),
        }
        member = np.arange(roots.size) // self.roots.shape[-1]
        return {"member": member, **table} if self._batch_shape() else table

    def _text(self) -> str:
        roots, modes, multiple = map(np.asarray, (self.roots, self.modes, self.multiple))
        lines = []
        for root, mode, is_multiple in zip(roots, modes, multiple, strict=True):
            line = format_result_value(root.real)
            if root.imag:
                line += f" +- {format_result_value(root.imag)}i"
            if modes.any():
                line += f" (mode {mode})"
            if is_multiple:
                line += " (multiple)"
            lines.append(line)

        if self.y.size <= _MAX_STATES_SHOWN:
            state = ", ".join(map(format_result_value, np.asarray(self.y)))
        else:
            state = f"{self.y.size} states"
        return format_listing(f"Spectrum at ({state}): {self.unstable} unstable roots", lines)


class _SpectrumValues(NamedTuple):
    """The fields of a `Spectrum` before the roots have derivatives. Places left over hold -inf."""

    roots: AnyArray
    modes: AnyArray
    multiple: AnyArray
    unstable: AnyArray
    status: AnyArray


class _ModeRoot(NamedTuple):
    """One root, with the spatial mode that it belongs to."""

    value: complex
    mode: int
    is_multiple: bool


def _spectrum_on_host(
    linear: Linearisation, n: int, mode: int | None, max_modes: int
) -> _SpectrumValues:
    """Find the n rightmost roots of one `mode`, or of all if that is None.

    Modes are then taken in turn, until no higher one can be unstable or enter the first n.
    """
    all_modes = mode is None and linear.structure.spatial
    modes_to_examine = range(max_modes + 1) if all_modes else [mode or 0]
    rightmost: list[_ModeRoot] = []
    unstable = 0
    floor = -np.inf  # No root left of this can change the result.
    for k in modes_to_examine:
        linear = linear.in_mode(k)
        line = np.float64(max(floor, leftmost_line(linear, np)))
        if all_modes and k > 0 and not may_have_root_right_of(linear, line):
            break
        if all_modes and k == max_modes:
            if may_have_root_right_of(linear, np.float64(0)):
                raise JaxplanktonError(
                    f"Spatial modes beyond the first {max_modes} may be unstable. Raise max_modes, "
                    "ask for one mode, or check for a diffusivity of zero."
                )
            break

        confirmed = find_roots(linear, n, floor=floor)
        if confirmed is None:
            raise JaxplanktonError(
                "The characteristic roots could not be confirmed by the argument principle. "
                "Either the Jacobian is not finite, or the delay spans more than about "
                f"{MAX_NODES // 4} of the fastest oscillations that it can excite, or hundreds of "
                "roots are unstable or all but coincide."
            )

        roots = confirmed.roots
        unstable += confirmed.unstable
        repeated = np.repeat(np.arange(roots.values.size), roots.multiplicities)[:n]
        rightmost += [_ModeRoot(roots.values[i], k, roots.multiple[i]) for i in repeated]
        rightmost = sorted(rightmost, key=lambda root: -root.value.real)[:n]
        if len(rightmost) == n:
            floor = min(rightmost[-1].value.real, 0) - 1e-3 * confirmed.scales.slow

    rightmost += [_ModeRoot(-np.inf, 0, False) for _ in range(n - len(rightmost))]
    values, modes, multiple = zip(*rightmost, strict=True)
    return _SpectrumValues(
        roots=np.array(values, complex),
        modes=np.array(modes),
        multiple=np.array(multiple),
        unstable=unstable,
        status=int(Status.OK),
    )


def count_unstable(linear: Linearisation) -> int:
    """The number of unstable roots in all spatial modes, on the host."""
    return _spectrum_on_host(linear, 1, None, _MAX_MODES_ON_HOST).unstable


@cache
def _delayed_rows(packing: Packing) -> DelayedRows:
    """The equations that each delayed term can enter, whatever the parameter values.

    They are read off the traced equations, since compiled code cannot look for rows of zeros.
    """

    def rows_by_term(system: System) -> DelayedRows:
        y = system.arrangement.split(jnp.ones(system.size))
        past = system.delay_inflows(y)

        def rate(delay: int, row: int, shift: Array) -> Array:
            shifted = jax.tree.map(lambda w: w + shift, past[delay])
            return system.rates(0.0, y, [*past[:delay], shifted, *past[delay + 1 :]])[row]

        def rows_entered(delay: int) -> tuple[int, ...]:
            if system.arrangement.is_joined:
                return tuple(range(system.size))
            rows = range(len(y))
            return tuple(row for row in rows if depends_on_argument(partial(rate, delay, row)))

        by_term = []
        for delay, kernel in enumerate(system.kernels):
            rows = rows_entered(delay)
            by_term += [rows for _ in range(delayed_term_count(kernel))]
        return tuple(by_term)

    return packing.evaluate_abstractly(rows_by_term)


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _spectrum_traced(
    linear: Linearisation, modes: Array, all_modes: bool, rows: DelayedRows, n: int, nodes: int
) -> _SpectrumValues:
    """Find the n rightmost roots of these `modes`, in compiled code.

    With `all_modes`, the modes beyond them are bounded too.
    """
    find = partial(find_roots_traced, rows=rows, n=n, nodes=nodes)
    roots, unstable, confirmed = lax.map(lambda k: find(linear.in_mode(k)), modes)

    # These index the roots of all modes in one flat array, each as often as it counts.
    order = jnp.argsort(-roots.values.real.ravel())
    multiplicities = roots.multiplicities.ravel()[order]
    chosen = jnp.repeat(order, multiplicities, total_repeat_length=n)
    values = jnp.where(np.arange(n) < multiplicities.sum(), roots.values.ravel()[chosen], -jnp.inf)

    ok = jnp.all(confirmed)
    if all_modes:
        # A root that a mode not examined might overtake is left out.
        next_mode = linear._replace(mode=modes[-1] + 1.0)
        lines = jnp.clip(values.real, leftmost_line(linear), 0)
        may_be_overtaken = jax.vmap(may_have_root_right_of, (None, 0))(next_mode, lines)
        values = jnp.where(may_be_overtaken, -jnp.inf, values)
        ok = ok & ~may_be_overtaken[0]

    is_listed = jnp.isfinite(values)
    roots_per_mode = roots.values.shape[1]
    return _SpectrumValues(
        roots=values,
        modes=jnp.where(is_listed, modes[chosen // roots_per_mode], 0),
        multiple=is_listed & roots.multiple.ravel()[chosen],
        unstable=unstable.sum(),
        status=jnp.where(ok, Status.OK, Status.ROOTS_UNRESOLVED),
    )


@jax.custom_jvp
def _nan_derivative_where(flagged: Array, values: Array) -> Array:
    """The values, with NaN for the derivatives of those flagged and no harm to the others."""
    return values


@_nan_derivative_where.defjvp
@standard_promotion()
def _nan_derivative_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    flagged, values = primals
    _, values_tangent = tangents
    return _nan_derivative_where(flagged, values), nan_tangent(flagged, values_tangent)


def _root_residual(s: Array, args: tuple[Linearisation, Array]) -> Array:
    """The equation that a root is differentiated by: det Delta(s) if the root is simple."""
    linear, is_simple = args
    # The stand-in ties a multiple root to every parameter, for its NaN derivative to reach them.
    stand_in = s + sum(leaf.sum() for leaf in jax.tree.leaves(linear))
    return jnp.where(is_simple, characteristic_function(s, linear), stand_in)


@host_jit()
def _differentiable_spectrum(
    system: System, y: States, piece: Array, values: _SpectrumValues, equilibrium_status: Array
) -> Spectrum:
    """Make the result, with the roots as implicit functions of `system` and its equilibrium."""
    status = jnp.where(equilibrium_status == Status.OK, values.status, equilibrium_status)
    ok = status == Status.OK
    linear = linearise(*cut_gradient_unless(ok, (system, y)), piece)
    is_listed = jnp.isfinite(values.roots)

    def with_derivative(entry: tuple[Array, Array, Array]) -> Array:
        value, mode, is_simple = entry
        root = differentiable_root(_root_residual, value, (linear.in_mode(mode), is_simple))
        return jnp.where(value.imag == 0, root.real, root)

    # Any finite number will do in the places left over.
    finite = jnp.where(is_listed, values.roots, 1j)
    roots = map_matrices(
        with_derivative, (finite, values.modes, is_listed & ~values.multiple), y.size
    )
    roots = nan_value_and_gradient_unless(ok, _nan_derivative_where(values.multiple, roots), system)
    return Spectrum(
        roots=jnp.where(is_listed | ~ok, roots, values.roots),
        unstable=jnp.where(ok, values.unstable, UNKNOWN_COUNT),
        modes=values.modes,
        multiple=values.multiple,
        y=y,
        status=status,
        _units=tuple(system.units.items()),
    )


# `linearise` for calls from the host, compiled with little optimisation.
linearise_quickly = host_jit()(linearise)


@host_jit()
def _status_if_singular(system: System, y: States, status: Array) -> Int[Array, ""]:
    """The `status` of the equilibrium `y`, or else that it is singular."""
    rates = jax.vmap(lambda y: evaluate_steady(system, y, None).residual)
    is_singular = is_singular_state(jnp, rates, y)
    return jnp.where(is_singular & (status == Status.OK), Status.SINGULAR_STATE, status)


def is_stable(system: System, rest: Equilibrium) -> bool | None:
    """Whether an equilibrium has no unstable root, or None if it is singular."""
    if _status_if_singular(system, rest.y, rest.status) != Status.OK:
        return None
    linear = linearise_quickly(system, rest.y, rest._piece)
    return count_unstable(jax.tree.map(np.asarray, linear)) == 0


def _detach(leaf: Array) -> AnyArray:
    """A leaf without its derivatives: as a plain array where `grad` alone hides its value."""
    value = concrete_value(leaf)
    return lax.stop_gradient(leaf) if value is None else value


def _truncate(values: AnyArray, count: int) -> Array:
    """`values[:count]`, without compiling a slice for each count where that can be avoided."""
    return values[:count] if is_traced(values) else jax.device_put(np.asarray(values)[:count])


@on_suitable_device
def spectrum(
    model: Model,
    guess: StateLike,
    *,
    n: int = 6,
    mode: int | None = None,
    nodes: int = 48,
    max_modes: int | None = None,
) -> Spectrum:
    """Find the rightmost characteristic roots at an equilibrium, which decide its stability.

    The argument principle confirms that no root is missing. The root that a conserved total adds is
    left out. Derivatives of the roots are total: the equilibrium moves with the parameters. The
    call works under `jit` and `vmap` too, where all sizes are fixed.

    Args:
        model: a model whose equations do not depend on time.
        guess: a state near the equilibrium: a sequence, a dict by state name, or any result with a
            `.y`.
        n: how many roots to list, counting one of each conjugate pair. Where fewer exist, fewer are
            returned; under `jit` and `vmap` the places left over hold -inf.
        mode: for a diffusive model, k to take the pattern cos(k pi x / length) alone. None takes
            every mode that can matter.
        nodes: the collocation points of each delay under `jit` and `vmap`, which are enough for
            frequencies up to about `1.7 * nodes / delay`. Elsewhere they are chosen as needed.
        max_modes: the most spatial modes to examine. None means 512, or 16 under `jit` and `vmap`.

    Returns:
        The `Spectrum`. Under `jit` and `vmap`, a failure gives NaN and a `status` other than 0.

    Raises:
        JaxplanktonError: outside `jit` and `vmap`, if the roots cannot be confirmed, or modes
            beyond `max_modes` may be unstable. Also if no equilibrium is found, or the equations
            have no derivative at it, except that under `grad` these give NaN.

    Example:
        ```python
        import jaxplankton as jpk

        model = jpk.models.RosenzweigMacArthur()
        print(jpk.spectrum(model, {"x": 0.3, "y": 0.5}))
        ```
    """
    system = lower_autonomous(model, "spectrum")
    check_count("n", n, 1, _MAX_ROOTS)
    check_count("nodes", nodes, 4, MAX_NODES)
    check_count("max_modes", 1 if max_modes is None else max_modes, 1, 100_000)
    spatial = system.diffusivities is not None
    if mode is not None and not is_traced(mode):
        mode = np.asarray(mode).item() if isinstance(mode, jax.Array) else mode
        check_count("mode", mode, 0, 10**9)
        require(spatial or mode == 0, f"{system.name} has no diffusivities, so no modes.")

    y, piece, status = solve_equilibrium(system, as_state(system, guess))
    raise_on_failure(status, "Finding the equilibrium for a spectrum", system)
    frozen, frozen_y = jax.tree.map(_detach, (system, y))
    if is_traced(frozen_y) or not np.asarray(frozen_y).all():
        status = _status_if_singular(frozen, frozen_y, status)
        raise_on_failure(status, "Finding the characteristic roots", system)
    linear = linearise_quickly(frozen, frozen_y, piece)

    untraced = concrete_tree((linear, status, mode))
    if untraced is not None:
        host_linear, host_status, _ = untraced
        if host_status == Status.OK:
            host_linear = jax.tree.map(np.asarray, host_linear)
            values = _spectrum_on_host(host_linear, n, mode, max_modes or _MAX_MODES_ON_HOST)
            result = _differentiable_spectrum(system, y, piece, values, status)
            count = np.isfinite(values.roots).sum()
            return dataclasses.replace(
                result,
                roots=_truncate(result.roots, count),
                modes=_truncate(values.modes, count),
                multiple=_truncate(values.multiple, count),
            )

    # An equilibrium that has failed under `grad` comes this way too, which gives NaN for it.
    all_modes = spatial and mode is None
    if all_modes:
        modes = np.arange(max_modes or _MAX_MODES_TRACED)
    else:
        modes = jnp.array([0 if mode is None else mode])
    rows = _delayed_rows(get_packing(system))
    values = _spectrum_traced(linear, modes, all_modes, rows, n, nodes)
    return _differentiable_spectrum(system, y, piece, values, status)
