"""The equations, known by their values at fixed probes.

Unlike their source or their trace, these survive a new comment or a new JAX. Stored files hold
them, so neither a probe nor the order of the numbers may change within a format version.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import AnyArray
from ._system import System


class Probes(NamedTuple):
    t: Float[ArrayLike, " probes"]
    now: Float[ArrayLike, "probes states"]
    before: Float[ArrayLike, "probes states"]  # the state that the delays carry
    stagger: Float[ArrayLike, " probes"]  # delay i carries 1 + i * stagger times as much
    values: Mapping[str, Float[ArrayLike, " probes"]]  # of parameters, by name


class Fingerprint(NamedTuple):
    """A row for each probe."""

    rates: Float[Array, "probes states"]
    means: Float[Array, "probes delays"]
    transforms: Float[Array, "probes delays"]
    declarations: Float[Array, "probes numbers"]  # of space, and of a conserved total


@jax.jit
def fingerprint(system: System, probes: Probes) -> Fingerprint:
    def read(probe: Probes) -> Fingerprint:
        member = system.with_values(probe.values)
        t, now, before, stagger = map(jnp.asarray, probe[:4])
        past = [g * (1 + i * stagger) for i, g in enumerate(member.inflows(before))]
        law = member.model.conserved()
        declared = [member.diffusivities, member.length, law and law._replace(balance=None)]
        rates, declarations = member.field(t, now, past), jnp.hstack(jax.tree.leaves(declared))
        transforms = jnp.array(
            [kernel.laplace(jnp.array(0.01)) for kernel in member.kernels], float
        )
        return Fingerprint(rates, member.means, transforms, declarations)

    return jax.vmap(read)(probes)


def same_numbers(stored: AnyArray, found: AnyArray, rtol: float, atol: float) -> bool:
    """Whether a stored fingerprint is the present one, to rounding."""
    return np.shape(stored) == np.shape(found) and np.allclose(stored, found, rtol, atol, True)
