"""A model with its gamma pools, cohorts and cosine modes, as one system for a solver."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core._delays import Discrete
from .._core._equations import Components, Delayed, quantity, rates
from .._core._model import Cohort, Model
from ._chain import Chain, make_chain
from ._history import History
from ._plan import Plan, gammas_of, lags_of
from ._space import to_modes, to_points


class Variables(NamedTuple):
    """All that a solver advances. In space, `y` holds cosine modes and the rest point values."""

    y: tuple[Any, ...]
    pools: tuple[Any, ...]  # for each gamma delay, an array for each delayed quantity
    cohorts: tuple[Any, ...]


class System(eqx.Module):
    """variables' = decay * variables + field(t, variables, the state at each lag).

    Times are measured from `t0`.
    """

    model: Model
    history: History
    t0: Float[Array, ""]
    chains: tuple[Chain, ...]
    balance: Float[Array, "*space"] | float  # added to the history to meet a conserved total
    plan: Plan

    @property
    def xs(self) -> Float[Array, " points"] | None:
        if self.plan.points is None:
            return None
        return self.model.domain_length() * jnp.linspace(
            0, 1, self.plan.points, dtype=self.plan.dtype
        )

    @property
    def lags(self) -> list[Float[Array, ""]]:
        return [jnp.asarray(x, self.plan.dtype) for x in lags_of(self.model, self.plan.cohorts)]

    @property
    def cohorts(self) -> list[Cohort]:
        return list(self.model.cohorts().values()) if self.plan.cohorts else []

    def pointwise(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return fn if self.plan.points is None else jax.vmap(fn)

    def on_points(self, y: Components) -> Components:
        return y if self.plan.points is None else tuple(map(to_points, y))

    def on_modes(self, y: Components) -> Components:
        return y if self.plan.points is None else tuple(map(to_modes, y))

    def carried(self, of: Callable[[Any], Any] | None, y: Components) -> Delayed:
        return self.pointwise(lambda y: quantity(of, y))(y)

    def past(self, t: ArrayLike) -> Components:
        """The history at `t <= 0`, as point values."""
        law = self.model.conserved()
        values = self.history.at(self.model, self.t0 + t, self.xs)
        shape = () if self.plan.points is None else (self.plan.points,)
        filled = [jnp.zeros(shape) if value is None else value for value in values]
        if law is not None:
            filled[self.model.states.index(law.balance)] += self.balance
        return tuple(value.astype(self.plan.dtype) for value in filled)

    def _diffusion(self) -> tuple[Array | None, ...]:
        spread = self.model.diffusivities()
        if self.plan.points is None or spread is None:
            return (None,) * len(self.model.states)
        waves = np.pi * jnp.arange(self.plan.points) / self.model.domain_length()
        return tuple((-coefficient * waves**2).astype(self.plan.dtype) for coefficient in spread)

    def _is_stiff(self, chain: Chain) -> bool:
        return self.plan.brief_chains or chain.side_node.size > 0

    def decay(self, variables: Variables) -> Variables:
        """The fast linear part, with None for an array that has none."""
        pools = tuple(
            jax.tree.map(chain.decay if self._is_stiff(chain) else lambda _: None, pools)
            for chain, pools in zip(self.chains, variables.pools, strict=True)
        )
        return Variables(self._diffusion(), pools, (None,) * len(variables.cohorts))

    def lag_of_pools(self, y: Components) -> list[Delayed]:
        """What the pools of each chain hold less than their true value: the input, or zero."""
        return [
            jax.tree.map(
                lambda g, chain=chain: jnp.where(self.plan.brief_chains & chain.holds_lag, g, 0),
                self.carried(kernel.of, y),
            )
            for kernel, chain in zip(gammas_of(self.model), self.chains, strict=True)
        ]

    def field(self, t: ArrayLike, variables: Variables, lagged: Sequence[Components]) -> Variables:
        y = self.on_points(variables.y)
        old = [self.on_points(state) for state in lagged]
        kernels = gammas_of(self.model)

        def inputs(y: Components) -> list[Delayed]:
            return [self.carried(kernel.of, y) for kernel in kernels]

        def slopes(averaged: Sequence[Delayed]) -> Components:
            past = self._arrange(averaged, old)
            return self.pointwise(lambda y, past: rates(self.model, self.t0 + t, y, past))(y, past)

        averaged, pools = [], []
        for chain, source, held in zip(self.chains, inputs(y), variables.pools, strict=True):
            output, change = self._through(chain, source, held)
            averaged.append(output)
            pools.append(change)
        dy = slopes(averaged)
        if self.chains and self.plan.brief_chains:
            _, drifts = jax.jvp(inputs, (y,), (self._with_diffusion(variables.y, dy),))
            for i, (kernel, chain) in enumerate(zip(kernels, self.chains, strict=True)):
                pools[i], averaged[i] = _follow_input(
                    chain, kernel.mean, drifts[i], pools[i], averaged[i]
                )
            dy = slopes(averaged)
        return Variables(self.on_modes(dy), tuple(pools), self._recruit(y, old, variables.cohorts))

    def _arrange(self, averaged: Sequence[Delayed], old: Sequence[Components]) -> list[Delayed]:
        """The argument `past` of rhs."""
        smooth, sharp = iter(averaged), iter(old)
        return [
            self.carried(delay.of, next(sharp)) if isinstance(delay, Discrete) else next(smooth)
            for delay in self.model.delays()
        ]

    def _through(self, chain: Chain, source: Delayed, held: Any) -> tuple[Delayed, Any]:
        """A chain's output, and the part of its pools' change that `decay` leaves out."""
        each = jax.tree.map
        lagging = self.plan.brief_chains and chain.holds_lag
        fed = each(lambda g: jnp.where(lagging, 0, g), source)
        output = each(
            lambda g, x, p: chain.output(x, p) + jnp.where(lagging, g, 0), source, fed, held
        )
        change = each(chain.inflow, fed, held)
        if not self._is_stiff(chain):
            change = each(lambda k, p: k + chain.decay(p) * p, change, held)
        return output, change

    def _with_diffusion(self, modes: Components, dy: Components) -> Components:
        terms = zip(dy, self._diffusion(), modes, strict=True)
        return tuple(k if rate is None else k + to_points(rate * x) for k, rate, x in terms)

    def _recruit(self, y: Components, old: Sequence[Components], sizes: Components) -> Components:
        def births(cohort: Cohort, y: Components) -> Any:
            return self.carried(cohort.recruits, y)

        return tuple(
            births(cohort, y)
            - jnp.exp(-cohort.mortality * cohort.duration) * births(cohort, then)
            - cohort.mortality * size
            for cohort, then, size in zip(
                self.cohorts, old[len(old) - len(sizes) :], sizes, strict=True
            )
        )

    def report(self, variables: Variables) -> Variables:
        """Point values of the states, and the matter in each pool."""
        y = self.on_points(variables.y)
        pools = tuple(
            jax.tree.map(lambda p, g, chain=chain: chain.contents(p + g), held, lag)
            for chain, held, lag in zip(
                self.chains, variables.pools, self.lag_of_pools(y), strict=True
            )
        )
        return Variables(y, pools, variables.cohorts)


def _follow_input(
    chain: Chain, mean: Array, drift: Delayed, change: Any, output: Delayed
) -> tuple[Any, Delayed]:
    """Correct a chain that holds its lag for the `drift` of its input.

    At a mean of zero the pools are idle, and the first-order term supplies the derivative.
    """
    instant = chain.scale == 0
    return (
        jax.tree.map(lambda k, g: k - jnp.where(chain.holds_lag & ~instant, g, 0), change, drift),
        jax.tree.map(
            lambda w, g: w - jnp.where(instant, mean * g, 0).astype(w.dtype), output, drift
        ),
    )


def make_system(model: Model, history: History, t0: ArrayLike, dt: ArrayLike, plan: Plan) -> System:
    """The system before its history is balanced; see `begin`."""
    dtype = jnp.dtype(plan.dtype)
    chains = tuple(
        make_chain(kernel, links, sides, dt, dtype)
        for kernel, (links, sides) in zip(gammas_of(model), plan.chains, strict=True)
    )
    return System(model, history, jnp.asarray(t0, dtype), chains, 0.0, plan)
