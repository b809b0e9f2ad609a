"""Sample a posterior with BlackJAX, from the log-likelihood of a fit to simulated data."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxplankton as jpk

truth, ts = jpk.models.RosenzweigMacArthur(tau=2.0), np.linspace(0, 60, 31)
exact, rng = jpk.simulate(truth, None, ts), np.random.default_rng(0)
series = jpk.Series(ts, {x: exact[x] * rng.lognormal(0, 0.05, ts.size) for x in truth.states})
result = jpk.fit(truth.replace(K=1.0, tau=4.0), series, free=["K", "tau"], starts=8)

# Everything is sampled as a logarithm, with a wide normal prior.
names = [*result.values, "noise"]
start = jnp.log(jnp.array([*result.values.values(), result.noise["x"]]))


def log_posterior(logs):
    values = dict(zip(names, jnp.exp(logs), strict=True))
    return result.log_likelihood(values) + jax.scipy.stats.norm.logpdf(logs, 0, 3).sum()


# The fit's intervals give the sampler its scales, so it needs no warm-up to find them.
spreads = [np.ptp(np.log(result.interval(name))) / 4 for name in result.values]
nuts = blackjax.nuts(log_posterior, 0.4, inverse_mass_matrix=jnp.array([*spreads, 0.1]) ** 2)


def step(state, key):
    state, _ = nuts.step(key, state)
    return state, jnp.exp(state.position)


_, draws = jax.lax.scan(step, nuts.init(start), jax.random.split(jax.random.key(0), 600))
posterior = dict(zip(names, np.asarray(draws[100:]).T, strict=True))
for name in result.values:
    print(
        "{:<10} posterior {:.3f} to {:.3f}, curvature {:.3f} to {:.3f}".format(
            name, *np.quantile(posterior[name], [0.025, 0.975]), *result.interval(name)
        )
    )
