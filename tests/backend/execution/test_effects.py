"""Prints and callbacks in `rhs` take place, and change no result."""

import jax
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

import jaxplankton as jpk

RATES = np.array([0.5, 1.0])
seen = []


def record(rate):
    seen.append(float(rate))


class Chatty(jpk.Model):
    """x' = rate, so that x(1) = 1 + rate."""

    rate: float = 1.0
    states = ("x",)

    def report(self):
        jax.debug.print("rate = {}", self.rate, ordered=True)

    def rhs(self, t, y, past):
        self.report()
        return (self.rate + 0 * y[0],)


class Logging(Chatty):
    def report(self):
        io_callback(record, None, lax.stop_gradient(self.rate), ordered=True)


class Unordered(Chatty):
    def report(self):
        jax.debug.callback(record, self.rate)


def final(model):
    return jpk.simulate(model, [1.0], [0, 1], dt=0.5).ys[-1, 0]


def test_an_ordered_print_under_jit(capsys):
    assert jax.jit(final)(Chatty()) == pytest.approx(2)
    jax.effects_barrier()
    assert "rate = 1.0" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Logging, Unordered])
def test_callbacks_in_every_kind_of_call(kind):
    def of_rate(rate):
        return final(kind(rate))

    def swept():
        grid = {"rate": RATES}
        return jpk.sweep(kind(), grid, history=[1], t1=1, dt=0.5, stats="final").x_final

    calls = [
        (lambda: of_rate(0.5), 1.5, {0.5}),
        (lambda: jax.grad(of_rate)(0.5), 1, {0.5}),
        (swept, 1 + RATES, set(RATES)),
    ]
    if kind is Unordered:  # JAX has no `vmap` of an ordered `io_callback`.
        calls.append((lambda: jax.vmap(of_rate)(RATES), 1 + RATES, set(RATES)))
    for call, expected, rates in calls:
        seen.clear()
        np.testing.assert_allclose(call(), expected)
        jax.effects_barrier()
        assert set(seen) == rates
