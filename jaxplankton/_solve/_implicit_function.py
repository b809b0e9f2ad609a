"""Derivatives of a root, by the implicit function theorem.

If F(x, args) = 0 and dF/dx is regular, the root changes with the arguments as

    dx = -(dF/dx)^-1 (dF/dargs) dargs.

That costs one linear solve, however many iterations the root took, and does not depend on how it
was found. It is a JVP rule, which JAX transposes for reverse mode.

It is kept apart from `newton`, so that a caller can test a root before it lets derivatives through:

    root = newton(residual, guess, args, scale=scale)
    x = differentiable_root(residual, root.x, cut_gradient_unless(root.converged, args))

Source: optimistix differentiates its solutions by the same rule, in `implicit_jvp`.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._core import standard_promotion
from ._matrices import solve_equilibrated
from ._newton import Iterate, JacobianFunction, ResidualFunction, residual_and_jacobian


def differentiable_root(
    residual: ResidualFunction,
    x: Iterate,
    args: PyTree,
    *,
    jacobian: JacobianFunction | None = None,
) -> Iterate:
    """Return the root `x` of `residual(x, args)`, with its derivatives in `args` of any order.

    Nothing is solved here, and any derivatives that `x` had are dropped. Everything traced must
    come through `args`, and not through the closure of `residual`. `jacobian(x, args)` gives dF/dx
    in place of forward-mode autodiff.
    """
    return _implicit_root(residual, jacobian, lax.stop_gradient(x), args)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit_root(
    residual: ResidualFunction, jacobian: JacobianFunction | None, x: Iterate, args: PyTree
) -> Iterate:
    return x


@_implicit_root.defjvp
@standard_promotion()
def _implicit_root_jvp(
    residual: ResidualFunction, jacobian: JacobianFunction | None, primals: PyTree, tangents: PyTree
) -> tuple[Iterate, Iterate]:
    x, args = primals
    _, args_tangent = tangents
    # Calling the function again makes this rule differentiable in turn.
    x = _implicit_root(residual, jacobian, x, args)

    _, matrix = residual_and_jacobian(residual, jacobian, x, args)
    _, residual_tangent = jax.jvp(lambda args: residual(x, args), (args,), (args_tangent,))
    scale = jnp.where(x == 0, 1, jnp.abs(x))
    return x, -solve_equilibrated(matrix, residual_tangent, scale)
