"""The normal form of a Hopf point, and what it says about the cycle that is born there."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._core._errors import InputError, Status
from .._core._model import Model, with_values
from .._core._newton import implicit
from .._core._tracing import cut_gradient_unless, failed_unless, is_traced
from .._stability._characteristic import characteristic, linearise
from .._stability._equilibrium import raise_if_known
from .._stability._kernels import kernel
from .._stability._steady import steady_residual
from .._stability._tables import data_frame, listing, show
from ._conditions import Setting, Unknowns
from ._cubic import cubic_coefficient
from ._point import Point, relocate

if TYPE_CHECKING:
    import pandas as pd


class NormalForm(eqx.Module):
    """z' = lambda(p) z + c1 z |z|^2, where the state is y + (z q + conj(z q)) cos(k x).

    Time is the model's own, and the first component of q is 1 (the first that oscillates). With
    `dlambda` for d lambda / dp at the threshold `value`:

        mu2 = -Re c1 / Re dlambda    beta2 = 2 Re c1    T2 = -(Im c1 + mu2 Im dlambda) / omega

    The cycle lies on the side of p that has the sign of `mu2`, and attracts within the centre
    manifold if `beta2` is negative. `l1` is Re c1 / omega for q of length 1.

    Free of any normalisation are `period_slope`, d(period)/dp at onset, and `amplitude`: half the
    range of each state, over sqrt|p - value|.
    """

    c1: Complex[Array, ""]
    mu2: Float[Array, ""]
    beta2: Float[Array, ""]
    T2: Float[Array, ""]
    l1: Float[Array, ""]
    period_slope: Float[Array, ""]
    amplitude: Float[Array, " states"]
    dlambda: Complex[Array, ""]
    q: Complex[Array, " states"]
    omega: Float[Array, ""]
    value: Float[Array, ""]
    status: Int[Array, ""]
    states: tuple[str, ...] = eqx.field(static=True)

    def _columns(self) -> dict[str, Any]:
        columns = {}
        for field in dataclasses.fields(self)[:-2]:
            value = np.asarray(getattr(self, field.name))
            if field.name in ("amplitude", "q"):
                columns |= {f"{field.name}_{s}": value[..., i] for i, s in enumerate(self.states)}
            else:
                columns[field.name] = value
        return columns

    def to_dataframe(self) -> "pd.DataFrame":
        """One row, or one for each member of a batch."""
        return data_frame({name: np.ravel(value) for name, value in self._columns().items()})

    def __repr__(self) -> str:
        if is_traced(self) or self.c1.ndim:
            return f"NormalForm(c1={eqx.tree_pformat(self.c1)})"
        kind = {-1: "supercritical", 1: "subcritical"}.get(np.sign(float(self.l1)), "degenerate")
        lines = [f"{name} = {show(value)}" for name, value in self._columns().items()]
        return listing(f"Normal form of a {kind} Hopf point", lines)


def _root_speed(model: Model, name: str, u: Unknowns, setting: Setting) -> Complex[Array, ""]:
    """d lambda / dp, with the equilibrium moving too."""

    def determinant(s: Array, value: Array, y: Array) -> Array:
        moved = with_values(model, {name: value})
        linear = linearise(moved, y, setting.piece)
        return characteristic(s, linear._replace(mode=setting.modes[0] * 1.0))

    def state(value: Array) -> Array:
        return implicit(steady_residual, u[:-2], (with_values(model, {name: value}), setting.piece))

    y, drift = jax.jvp(state, (u[-1],), (jnp.ones(()),))
    at, one = (1j * u[-2], u[-1], y), jnp.array([1.0, 0.0])
    by_root, by_value = jax.vmap(
        lambda w: jax.jvp(determinant, at, (w + 0j, 1 - w, (1 - w) * drift))[1]
    )(one)
    return -by_value / by_root


@kernel(1)
def _normal_form(
    model: Model, name: str, u: Unknowns, setting: Setting, scale: Array, status: Array
) -> NormalForm:
    ok = status == Status.OK
    given = model
    model, u = cut_gradient_unless(ok, (model, u))
    y, omega, value = u[:-2], u[-2], u[-1]
    located = with_values(model, {name: value})
    c1, q = cubic_coefficient(located, y, setting.piece, omega, setting.modes[0])
    relative = jnp.abs(q) / (jnp.abs(y) + scale[:-2])
    unit = q[jnp.argmax(relative > 1e-9 * relative.max())]
    c1, q = c1 / jnp.abs(unit) ** 2, q / unit
    dlambda = _root_speed(model, name, u, setting)
    mu2 = -c1.real / dlambda.real
    T2 = -(c1.imag + mu2 * dlambda.imag) / omega
    l1 = c1.real / (omega * jnp.sum((q * q.conj()).real))
    slope, amplitude = 2 * jnp.pi / omega * T2 / mu2, 2 * jnp.abs(q) / jnp.sqrt(jnp.abs(mu2))
    status = jnp.where(ok & ~jnp.isfinite(c1 + dlambda), Status.SINGULAR, status)
    numbers = (c1, mu2, 2 * c1.real, T2, l1, slope, amplitude, dlambda, q, omega, value)
    return NormalForm(
        *failed_unless(status == Status.OK, numbers, given), status, tuple(model.states)
    )


def normal_form(model: Model, point: Point) -> NormalForm:
    """The normal form at a Hopf point, which is first located again for `model`.

    It holds for any kernels and any spatial mode, is differentiable, and works under `jit` and
    `vmap`. The result's class states the normalisation.
    """
    if not isinstance(point, Point) or point.kind != "hopf":
        got = f"a {point.kind} point" if hasattr(point, "kind") else type(point).__name__
        raise InputError(f"normal_form needs a Hopf point from `bifurcations`, but got {got}.")
    u, _, status = relocate(model, point)
    raise_if_known(status, model, f"Locating the Hopf point in {point.parameter}")
    result = _normal_form(model, point.parameter, u, point._setting, point._scale, status)
    raise_if_known(result.status, model, "The normal form")
    return result
