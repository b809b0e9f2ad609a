"""Which operations on the state are switches, as the trace alone shows."""

import jax
import jax.numpy as jnp
import numpy as np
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


KNOTS = np.array([0, 0.2, 0.5, 2])
TABLE = np.array([0, 0.4, 0.7, 1])


def cardinal(x, low, best, high):
    """The growth at a temperature, which is zero outside its cardinal values."""
    denominator = (best - low) * ((best - low) * (x - best) - (best - high) * (best + low - 2 * x))
    return jnp.where((x > low) & (x < high), (x - high) * (x - low) ** 2 / denominator, 0)


def network(x, y):
    hidden = jax.nn.elu(np.arange(6.0).reshape(3, 2) @ jnp.array([x, y]))
    return jax.nn.selu(np.eye(3) @ hidden).sum()


CONTINUOUS = {
    "minimum": lambda x, y, c: jnp.minimum(x, y) * jnp.clip(x, 0, 1) + jnp.abs(y),
    "softmax": lambda x, y, c: jax.nn.softmax(jnp.array([x, y]))[0] + jax.nn.softplus(x),
    "solve": lambda x, y, c: jnp.linalg.solve(jnp.array([[x, 1], [1, y]]), jnp.ones(2))[0],
    "guard": lambda x, y, c: jnp.where(x == 0, 0, y / x),
    "excess": lambda x, y, c: jnp.where(x > c, y * (x - c) ** 2 / (1 + x), 0),
    "positive part": lambda x, y, c: jnp.where(x > 0, x, 0.0) + (y >= c) * (y - c),
    "smaller": lambda x, y, c: jnp.where(x < y, x, y),
    "loop": lambda x, y, c: lax.fori_loop(0, 99, lambda i, z: jnp.minimum(z * x, y), x),
    "Holling I": lambda x, y, c: (
        jnp.where(x < c, y * x / c, y) + jnp.where(x - y > 0, c * y, c * x)
    ),
    "decimals": lambda x, y, c: jnp.where(x < 0.3, 2.1 * y * x, 0.63 * y),
    "by products": lambda x, y, c: (x < c) * x / c + (x >= c),
    "piecewise": lambda x, y, c: jnp.piecewise(x, [x < c, x >= c], [lambda x: x / c, 1.0]),
    "select": lambda x, y, c: jnp.select([x < 0.1, x < 0.3], [0.0, (x - 0.1) / (0.3 - 0.1)], 1.0),
    "branches": lambda x, y, c: lax.cond(x < c, lambda: jnp.exp(x - c), lambda: x / c),
    "cardinal": lambda x, y, c: cardinal(x, y, c, 30.0),
    "network": lambda x, y, c: network(x, y) + jax.nn.hard_tanh(x),
    "table": lambda x, y, c: jnp.interp(x, KNOTS, TABLE) + jnp.interp(y, KNOTS, c * TABLE),
    "table's ends": lambda x, y, c: jnp.interp(x, jnp.linspace(0, 1, 4), TABLE, left=0, right=1.0),
    "nan_to_num": lambda x, y, c: jnp.nan_to_num(jnp.maximum(x, y) / (x + y)),
    "signed square": lambda x, y, c: jnp.sign(x) * x**2,
    "quotients": lambda x, y, c: abs(x) / (c + abs(x)) + y / jnp.maximum(x, 0) + x**2 / (x**2 + x),
}
LOCATED = {
    "another threshold": lambda x, y, c: jnp.where(x > c, x - y, 0),
    "a quotient of zeros": lambda x, y, c: jnp.where(x > c, (x - c) * (y / (x - c)), 0),
    "also elsewhere": lambda x, y, c: jnp.where(is_above := x > c, x - c, 0) + is_above,
    "another entry": lambda x, y, c: jnp.where((v := jnp.array([x, y])) > 0, v[::-1], 0).sum(),
    "a familiar name": lambda x, y, c: searchsorted(jnp.arange(3.0), x),
    "a tiny jump": lambda x, y, c: x + jnp.where(x > c, 1e-30, 0),
    "nearly Holling I": lambda x, y, c: jnp.where(x < 0.3, 3.33333 * x, 1),
    "in a corner": lambda x, y, c: jnp.where((x > c) & (y > 1) & (y < 1.001), x - y, 0),
    "either of two": lambda x, y, c: jnp.where((x > c) | (y > c), (x - c) * (y - 1), 0),
    "knots in any order": lambda x, y, c: jnp.select([x < y, x < c], [0.0, (x - y) / (c - y)], 1.0),
    "knots in disorder": lambda x, y, c: jnp.select([x < 2, x < 1], [0.0, 2 - x], 1.0),
    "all entries": lambda x, y, c: jnp.where((v := jnp.array([x, y])) > 0, v.sum(), 0).sum(),
    "an array's sum": lambda x, y, c: jnp.where(x > KNOTS, x - KNOTS.sum(), 0).sum(),
    "a power of zero": lambda x, y, c: jnp.where(x > 0, x**c, 0),
    "a ramp over its rise": lambda x, y, c: jnp.where(x > c, x - c, 0) / (x - c),
    "a repeated knot": lambda x, y, c: jnp.interp(x, np.array([0, 1, 1, 2.0]), TABLE),
    "a moving knot": lambda x, y, c: jnp.interp(x, jnp.array([0, 1, c, 2]), TABLE),
    "beyond a table": lambda x, y, c: jnp.interp(x, KNOTS, TABLE, right=0),
}
HIDDEN = {
    "while": lambda x, y, c: lax.while_loop(lambda z: z < x, lambda z: z + 1, 0.0),
    "long loop": lambda x, y, c: lax.fori_loop(0, 99, lambda i, z: z + (x > i), 0.0),
    "callback": lambda x, y, c: jax.pure_callback(float, x, x),
    "angle": lambda x, y, c: jnp.arctan2(x, y),
    "copysign": lambda x, y, c: jnp.copysign(x, y),
    "x / |x|": lambda x, y, c: y * (x - c) / abs(x - c),
    "|x| / x": lambda x, y, c: abs(c - x) * (1 / (x - c)),
    "relu(x) / x": lambda x, y, c: jax.nn.relu(x) / x,
    "x / sqrt(x^2)": lambda x, y, c: (x - c) / jnp.sqrt((x - c) ** 2),
}


@pytest.mark.parametrize("name", [*CONTINUOUS, *LOCATED, *HIDDEN])
def test_an_operation_is_continuous_only_if_it_is_known_to_be(name):
    found = switches_of((CONTINUOUS | LOCATED | HIDDEN)[name])
    assert (found.count > 0, found.has_hidden_jumps) == (name in LOCATED, name in HIDDEN)
