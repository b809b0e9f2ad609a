"""Move a Hopf threshold to a wanted value with the least change of parameters.

The delayed LKE model starts to cycle once grazers take 1.24 days to mature. What is the smallest
relative change of its other parameters that puts this off to 3 days?

    python examples/move_threshold.py
"""

import jax
import jax.numpy as jnp
import optax

import jaxplankton as jpk

FREE = ("b", "K", "e", "d", "c", "a", "mu")


def changed(model, logs):
    """The model with each free parameter multiplied by exp(logs)."""
    pairs = zip(FREE, jnp.exp(logs), strict=True)
    return model.replace(**{name: getattr(model, name) * factor for name, factor in pairs})


def move(model, point, wanted, steps=800):
    """The logs of least length that give the threshold, by an augmented Lagrangian."""
    optimiser = optax.chain(optax.sgd(1e-4), optax.clip_by_global_norm(2e-3))

    def loss(logs, multiplier):
        miss = jnp.log(jpk.threshold(changed(model, logs), point) / wanted)
        return 100 * logs @ logs + multiplier * miss + 0.5 * miss**2, miss

    def step(carry, _):
        logs, multiplier, state = carry
        gradient, miss = jax.grad(loss, has_aux=True)(logs, multiplier)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(logs, updates), multiplier + 0.02 * miss, state), None

    start = jnp.zeros(len(FREE))
    (logs, _, _), _ = jax.lax.scan(step, (start, 0.0, optimiser.init(start)), length=steps)
    return logs


def main(wanted=3.0):
    model = jpk.models.DelayedLKE()
    point = jpk.bifurcations(model, "tau", (0, 10)).points[0]
    print(jpk.elasticities(model, point))
    logs = move(model, point, wanted)
    print(f"\nThe Hopf delay is now {jpk.threshold(changed(model, logs), point):.6f}, after:")
    for name, change in zip(FREE, jnp.expm1(logs).tolist(), strict=True):
        print(f"  {name:<2} {change:+.3%}")
    return model, point, logs


if __name__ == "__main__":
    main()
