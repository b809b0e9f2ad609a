"""Newton's method for a dense system F(x, args) = 0, as a compiled loop.

Each iteration solves (dF/dx) dx = -F and moves to x + dx. The Jacobian comes from forward-mode
autodiff unless the caller supplies it. Convergence is measured on the step, relative to the size
of each unknown, and not on the residual, so it does not depend on the units of the equations.

No derivative passes through the iteration. `_implicit_function.py` supplies those of the root.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact, Int, PyTree

from .._core import Flag, Scalar
from ._matrices import is_large_matrix, solve_equilibrated, solve_minimum_norm

# A real vector, or one complex number for a holomorphic residual.
Iterate = Inexact[Array, "..."]
ResidualFunction = Callable[[Iterate, Any], Iterate]
JacobianFunction = Callable[[Iterate, Any], Array]

# Rounding can keep the steps of an ill-conditioned problem this many times above the tolerance.
_ROUNDING_ALLOWANCE = 100.0
# The iteration has stagnated if a step is more than this fraction of the one before.
_STAGNATION_RATIO = 0.9


class DenseNewtonResult(NamedTuple):
    """The outcome of `newton`.

    Attributes:
        x: The root, or the last iterate if it did not converge.
        converged: Whether `x` is a root.
        steps: The number of iterations.
        jacobian: dF/dx from before the last step, which is negligible if it converged.
    """

    x: Iterate
    converged: Flag
    steps: Int[Array, ""]
    jacobian: Inexact[Array, "..."]


class _DenseNewtonState(NamedTuple):
    """The state of the loop.

    Attributes:
        result: What would be returned if the loop ended here.
        step_norm: The largest entry of the last step, relative to the size of its unknown.
        done: Whether the iteration has converged or given up.
    """

    result: DenseNewtonResult
    step_norm: Scalar
    done: Flag


def newton(
    residual: ResidualFunction,
    guess: Iterate,
    args: PyTree = None,
    *,
    scale: ArrayLike,
    tolerance: ArrayLike = 1e-9,
    max_steps: ArrayLike = 20,
    contraction: ArrayLike = jnp.inf,
    restrain: Callable[[Iterate, Iterate, Int[Array, ""]], Iterate] | None = None,
    jacobian: JacobianFunction | None = None,
    underdetermined: bool = False,
) -> DenseNewtonResult:
    """Solve `residual(x, args) = 0` by Newton's method.

    No derivative passes through it. `differentiable_root` supplies those.

    Args:
        residual: F(x, args), which has the shape of x unless it is `underdetermined`.
        guess: The first iterate.
        args: Passed on to `residual` and `jacobian`.
        scale: The typical size of each unknown, which measures the step where x is near zero.
        tolerance: It has converged after taking a step below `tolerance * (scale + |x|)`, which
            leaves a simple root at rounding error. Steps that stagnate at up to 100 times that
            also count as converged.
        max_steps: The most iterations to make. It always makes at least one.
        contraction: It gives up once a step exceeds this multiple of the one before.
        restrain: A damping rule. `restrain(x, step, count)` gives the next iterate in place of
            `x + step`, after `count` earlier iterations.
        jacobian: `jacobian(x, args)` gives dF/dx in place of forward-mode autodiff.
        underdetermined: Whether F has one entry fewer than x. Each step is then the shortest that
            solves the linearised equations, which is the Gauss-Newton method.
    """
    guess, args, scale = lax.stop_gradient((jnp.asarray(guess), args, jnp.asarray(scale)))
    linear_solve = solve_minimum_norm if underdetermined else solve_equilibrated

    def iterate(state: _DenseNewtonState) -> _DenseNewtonState:
        x = state.result.x
        count = state.result.steps
        value, matrix = residual_and_jacobian(residual, jacobian, x, args)
        size = scale + jnp.abs(x)
        # An exact root needs no step, even where the Jacobian is singular.
        step = jnp.where(jnp.all(value == 0), 0, -linear_solve(matrix, value, size))

        norm = jnp.max(jnp.where(step == 0, 0, jnp.abs(step) / size))
        finite = jnp.all(jnp.isfinite(step))
        stagnates = norm > _STAGNATION_RATIO * state.step_norm
        at_rounding_level = stagnates & (norm <= _ROUNDING_ALLOWANCE * tolerance)
        converged = finite & ((norm <= tolerance) | at_rounding_level)

        next_x = x + step if restrain is None else restrain(x, step, count)
        done = (
            converged | ~finite | (norm > contraction * state.step_norm) | (count + 1 >= max_steps)
        )
        result = DenseNewtonResult(
            x=jnp.where(finite, next_x, x), converged=converged, steps=count + 1, jacobian=matrix
        )
        return _DenseNewtonState(result, norm, done)

    false = jnp.array(False)
    equations = (guess.size - 1,) if underdetermined else guess.shape
    unsolved = DenseNewtonResult(
        x=guess,
        converged=false,
        steps=jnp.array(0),
        jacobian=jnp.zeros((*equations, *guess.shape), guess.dtype),
    )
    start = _DenseNewtonState(unsolved, jnp.array(jnp.inf, guess.real.dtype), false)
    return lax.while_loop(lambda state: ~state.done, iterate, start).result


def residual_and_jacobian(
    residual: ResidualFunction, jacobian: JacobianFunction | None, x: Iterate, args: PyTree
) -> tuple[Array, Array]:
    """F and dF/dx. Without a `jacobian`, one pass of forward-mode autodiff gives both."""
    if jacobian is not None:
        return residual(x, args), jacobian(x, args)

    def directional_derivative(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: residual(x, args), (x,), (direction,))

    if x.ndim == 0:
        return directional_derivative(jnp.ones_like(x))
    return jax.vmap(directional_derivative, out_axes=(None, 1))(jnp.eye(x.size, dtype=x.dtype))


def mixed_mode_jacobian(residual: ResidualFunction, size: int) -> JacobianFunction | None:
    """A `jacobian` for `size` cheap equations that are followed by a few costly ones.

    The costly ones are conditions for a bifurcation, each of which takes a Jacobian of the cheap
    ones. Reverse mode gives one of their rows for the price of one column in forward mode. For a
    small system this returns None, which leaves everything to forward mode.
    """
    return _MixedModeJacobian(residual, size) if is_large_matrix(size) else None


class _MixedModeJacobian(NamedTuple):
    """The Jacobian of `residual`: its first `size` rows by forward mode, the rest by reverse."""

    residual: ResidualFunction
    size: int

    def __call__(self, x: Iterate, args: PyTree) -> Array:
        cheap_rows = jax.jacfwd(lambda x: self.residual(x, args)[: self.size])(x)
        costly_values, vjp = jax.vjp(lambda x: self.residual(x, args)[self.size :], x)
        costly_rows = [vjp(unit)[0] for unit in jnp.eye(costly_values.size)]
        return jnp.vstack([cheap_rows, *costly_rows])
