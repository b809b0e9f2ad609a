"""The tests of which states and inflows keep their sign, from the equations alone.

- `may_be_negative` reads what the model declares, by `state_bounds`.
- `positivity` finds which states the rates keep positive. A nonnegative state stays so if its rate
  is not negative wherever it is zero, which is called quasi-positivity. That is tested at random
  states. Comparing a finite difference with the derivative then shows whether the rate keeps its
  digits where the state is scarce.
- `positive_inflows` finds which of the quantities that enter the delays are positive.

A fit adds what its data show, in `_fit/_signs.py`. Collocation asks along the cycle itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._backend import host_jit, without_effects
from .._core import AnyArray, Scalar
from ._arrangement import Components
from ._history import History
from ._spatial_layout import SpatialLayout
from ._system import States, System

_ZERO_PROBES = 8
# Beyond so many states, each probe sets a whole group of them to zero.
_MAX_GROUPS = 8
_INFLOW_PROBES = 256
_INFLOW_LOG_RANGE = 7  # the probes lie within a factor of exp(7) of the typical state


def may_be_negative(system: System) -> list[AnyArray]:
    """List, for each scalar state, whether its bounds let it be negative."""
    return [low < 0 for low, _ in system.state_bounds()]


class Positivity(NamedTuple):
    """What the equations do to each state near zero, as far as the probes show.

    Attributes:
        stays_positive: Neither its bounds nor its rate let it turn negative, and that rate keeps
            its digits.
        is_proportional: Its rate vanishes with it, as when it multiplies every term.
        loses_digits: Its rate loses digits to cancellation where it is scarce.
    """

    stays_positive: Bool[AnyArray, " states"]
    is_proportional: Bool[AnyArray, " states"]
    loses_digits: Bool[AnyArray, " states"]


def positivity(system: System, y: Components, t0: Scalar, t1: Scalar) -> Positivity:
    """Probe how the rates treat each state near zero, at times between t0 and t1.

    The probes are scaled by the sizes of the states in `y`, which are averaged over any space.
    """
    sizes = jnp.abs(system.arrangement.stack(y).reshape(system.size, -1).mean(1))
    system, sizes, t0, t1 = lax.stop_gradient((system, sizes, t0, t1))
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max(), 1))
    count = system.size
    dtype = sizes.dtype
    eps = jnp.finfo(dtype).eps
    scarce = float(eps) ** 1.25  # a share of a state's size that is lost when added to that size
    nudge = float(eps) ** 0.375  # the relative step of the finite difference

    # The arrays have the axes (probes, groups, states), in units of the sizes. The first probes
    # have the group at zero. Two follow, with the group scarce and with all states scarce, and
    # then the same two with the scarce states nudged.
    random = np.random.default_rng(0)
    present, past = 10 ** random.uniform(-3, 3, (2, _ZERO_PROBES, 1, count))
    time_shares = np.append(random.uniform(size=_ZERO_PROBES), [0.37] * 4)
    # The groups differ from one probe to the next, so that no two states always vanish together.
    groups = np.array([random.permutation(count) % _MAX_GROUPS for _ in range(_ZERO_PROBES + 1)])
    groups = groups[[*range(_ZERO_PROBES), -1, -1, -1, -1], None]
    in_group = groups == np.arange(min(count, _MAX_GROUPS))[:, None]
    small = np.stack([np.where(in_group[-1], scarce, 0.7), np.full(in_group.shape[1:], scarce)])
    nudges = nudge * np.where(small == scarce, small, 0)
    present = np.concatenate([np.where(in_group[:_ZERO_PROBES], 0, present), small, small + nudges])
    past = np.broadcast_to(past, present[:_ZERO_PROBES].shape)
    past = np.concatenate([past, present[_ZERO_PROBES:]])
    nudges = np.concatenate([0 * present[:_ZERO_PROBES], nudges, nudges])

    def probe(t: Scalar, present: States, past: States, change: States) -> tuple[States, States]:
        def rates(present: States, past: States) -> States:
            inflows = system.inflow_vectors(past)
            return without_effects(lambda: system.stacked_rates(t, present, inflows))

        return jax.jvp(rates, (sizes * present, sizes * past), (sizes * change, sizes * change))

    times = t0 + (t1 - t0) * time_shares.astype(dtype)
    arrays = [jnp.asarray(x, dtype) for x in (present, past, nudges)]
    probed = jax.vmap(jax.vmap(probe, (None, 0, 0, 0)))(times, *arrays)
    rates, linear_changes = (jnp.where(in_group, x, 0).sum(1) for x in probed)

    # A rate has lost digits if the nudge does not change it as its derivative predicts.
    before = rates[-4:-2]
    after = rates[-2:]
    expected = linear_changes[-2:]
    allowed = 100 * nudge * jnp.abs(expected) + 100 * eps * jnp.abs(before)
    loses_digits = (jnp.abs(after - before - expected) > allowed).any(0)

    falls = (rates[:_ZERO_PROBES] < 0).any(0)
    rises = (rates[:_ZERO_PROBES] > 0).any(0)
    return Positivity(
        stays_positive=~(falls | jnp.array(may_be_negative(system)) | loses_digits),
        is_proportional=~(falls | rises),
        loses_digits=loses_digits,
    )


@host_jit(3)
def positivity_of(
    system: System, history: History, t1: ArrayLike, layout: SpatialLayout
) -> Positivity:
    """Probe the rates near zero for a run from time 0 to `t1`, sized by its history at time 0."""
    y = history.components(system, 0.0, layout.positions(system), missing=0.0)
    return positivity(system, y, jnp.zeros(()), jnp.asarray(t1, float))


def positive_inflows(
    system: System, typical: Float[np.ndarray, " states"], signed: Sequence[bool]
) -> list[Bool[np.ndarray, " _quantities"]]:
    """Mark, for each delay, the quantities that enter it and are positive at all random probes.

    The probes lie around the `typical` state. The `signed` states are negative in half of them.
    """
    shape = (_INFLOW_PROBES, len(typical))
    factors = np.exp(np.random.default_rng(0).uniform(-_INFLOW_LOG_RANGE, _INFLOW_LOG_RANGE, shape))
    is_odd_probe = np.arange(_INFLOW_PROBES) % 2 > 0
    signs = np.where(np.array(signed) & is_odd_probe[:, None], -1, 1)
    inflows = _inflows_at_probes(system, signs * factors * np.abs(typical))
    return [np.asarray((np.asarray(inflow) > 0).all(0)) for inflow in inflows]


@jax.jit
def _inflows_at_probes(system: System, probes: Float[Array, "probes states"]) -> Sequence[Array]:
    return jax.vmap(system.inflow_vectors)(probes)
