"""Which operations on the state are switches, as the trace alone shows."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxplankton._backend import StateArguments, find_switches


def switches_of(term):
    def rates(point):
        x, y, c = point.present
        return (term(x, y, c) - x, x - y, -c), ()

    return find_switches(rates, StateArguments(0.0, (1.0, 2.0, 3.0), (), ()))


@jax.jit
def searchsorted(table, x):
    return jnp.floor(x)


CONTINUOUS = {
    "minimum": lambda x, y, c: jnp.minimum(x, y) * jnp.clip(x, 0, 1) + jnp.abs(y),
    "softmax": lambda x, y, c: jax.nn.softmax(jnp.array([x, y]))[0] + jax.nn.softplus(x),
    "solve": lambda x, y, c: jnp.linalg.solve(jnp.array([[x, 1], [1, y]]), jnp.ones(2))[0],
    "guard": lambda x, y, c: jnp.where(x == 0, 0, y / x),
    "excess": lambda x, y, c: jnp.where(x > c, y * (x - c) ** 2 / (1 + x), 0),
    "positive part": lambda x, y, c: jnp.where(x > 0, x, 0.0) + (y >= c) * (y - c),
    "smaller": lambda x, y, c: jnp.where(x < y, x, y),
    "loop": lambda x, y, c: lax.fori_loop(0, 99, lambda i, z: jnp.minimum(z * x, y), x),
}
LOCATED = {
    "another threshold": lambda x, y, c: jnp.where(x > c, x - y, 0),
    "a quotient of zeros": lambda x, y, c: jnp.where(x > c, (x - c) * (y / (x - c)), 0),
    "also elsewhere": lambda x, y, c: jnp.where(is_above := x > c, x - c, 0) + is_above,
    "another entry": lambda x, y, c: jnp.where((v := jnp.array([x, y])) > 0, v[::-1], 0).sum(),
    "a familiar name": lambda x, y, c: searchsorted(jnp.arange(3.0), x),
}
HIDDEN = {
    "while": lambda x, y, c: lax.while_loop(lambda z: z < x, lambda z: z + 1, 0.0),
    "long loop": lambda x, y, c: lax.fori_loop(0, 99, lambda i, z: z + (x > i), 0.0),
    "callback": lambda x, y, c: jax.pure_callback(float, x, x),
    "angle": lambda x, y, c: jnp.arctan2(x, y),
    "copysign": lambda x, y, c: jnp.copysign(x, y),
}


@pytest.mark.parametrize("name", [*CONTINUOUS, *LOCATED, *HIDDEN])
def test_an_operation_is_continuous_only_if_it_is_known_to_be(name):
    found = switches_of((CONTINUOUS | LOCATED | HIDDEN)[name])
    assert (found.count > 0, found.has_hidden_jumps) == (name in LOCATED, name in HIDDEN)
