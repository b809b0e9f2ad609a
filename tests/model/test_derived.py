"""Derived fields follow their sources, or a change of a source is refused.

Each model is x' = -(r / 2) x by way of a derived field, so x(1) = exp(-r / 2).
"""

import dataclasses
import json
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxplankton as jpk
from jaxplankton._system import System, describe, rebuild_model

pytestmark = pytest.mark.filterwarnings("ignore:Using `field.init=False")


class Decay(jpk.Model):
    r: float = 1.0
    states = ("x",)

    def loss(self):
        return self.half

    def rhs(self, t, y, past):
        return (-self.loss() * y[0],)


class Halved(Decay):
    half: float = eqx.field(init=False)

    def __post_init__(self):
        self.half = self.r / 2


class Optional(Decay):
    half: float = None

    def __post_init__(self):
        if self.half is None:
            self.half = self.r / 2


class WithInitVar(Decay):
    divisor: dataclasses.InitVar[float] = 4.0
    half: float = 0.0

    def __post_init__(self, divisor):
        self.half = self.r / divisor


class Sized(Decay):
    rates: jax.Array = None

    def __init__(self, r=1.0, n=3, top=2.0):
        self.r = r
        self.rates = r * jnp.linspace(0, top, n)

    def loss(self):
        return self.rates.mean()


class Inherited(Sized):
    def __init__(self, **options):
        super().__init__(top=1.0, **options)


class Driven(Decay):
    driver: jpk.Driver = None

    def __init__(self, r=1.0):
        self.r = r
        self.driver = jpk.Driver([0, 1.0], r * jnp.array([0.5, 0.5]))

    def loss(self):
        return self.driver(0.3)


class Nested(Decay):
    table: dict = None

    def __init__(self, r=1.0):
        self.r = r
        self.table = {"rates": [{"loss": r / 2}], "weight": jnp.ones(())}

    def loss(self):
        return self.table["rates"][0]["loss"] * self.table["weight"]


class Chained(Decay):
    quarter: float = eqx.field(init=False)
    half: float = eqx.field(init=False)

    def __post_init__(self):
        self.quarter = self.r / 4
        self.half = 2 * self.quarter


class Drawn(Decay):
    shares: jax.Array = None

    def __init__(self, rng, r=1.0):
        self.r = r
        self.shares = r * rng.dirichlet(np.ones(3))

    def loss(self):
        return self.shares.sum() / 2


class Untraceable(Decay):
    half: float = eqx.field(init=False)

    def __post_init__(self):
        self.half = math.fabs(self.r) / 2


MODELS = {
    "post_init": Halved,
    "default of None": Optional,
    "InitVar": lambda: WithInitVar(divisor=2.0),
    "size": lambda: Sized(n=5, top=1.0),
    "keywords": lambda: Inherited(n=4),
    "driver": Driven,
    "nested": Nested,
    "chain": Chained,
    "generator": lambda: Drawn(np.random.default_rng(0)),
}


def loss_of(model):
    """The rate of loss, as every verb sees it."""
    return -System(model).steady_rates(np.ones(1))[0]


def with_r(model, r):
    return eqx.tree_at(lambda m: m.r, model, jnp.asarray(r))


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_derived_field_follows_in_value_and_derivative(make):
    model = make()
    assert model.replace(r=3).loss() == pytest.approx(1.5)
    assert System(with_r(model, 3.0)).model.loss() == pytest.approx(1.5)

    value, slopes = jax.jit(jax.value_and_grad(loss_of))(with_r(model, 3.0))
    np.testing.assert_allclose([value, slopes.r], [1.5, 0.5])

    rebuilt = rebuild_model(describe(model), model)
    assert rebuilt.replace(r=3).loss() == pytest.approx(1.5)


def test_a_given_value_stands_until_a_source_changes():
    given = Chained().replace(quarter=5)
    for model in (given, rebuild_model(describe(given), None)):
        assert jax.jit(loss_of)(model) == 10
        assert jax.grad(loss_of)(model).quarter == 2
        assert model.replace(r=3).half == 1.5
    assert Optional(half=4).replace(r=3).half == 4


def test_what_does_not_depend_on_a_source_is_left_as_it_is():
    trained = eqx.tree_at(lambda m: m.table["weight"], Nested(), jnp.array(3.0))
    assert trained.replace(r=2).loss() == 3
    assert jax.grad(loss_of)(trained).table["weight"] == 0.5


def test_a_derived_field_that_is_set_as_a_leaf_is_not_lost_in_silence():
    def with_half(half):
        return eqx.tree_at(lambda m: m.half, Halved(), half)

    with pytest.raises(jpk.JaxplanktonError, match=r"replace\(half="):
        jpk.simulate(with_half(jnp.array(3.0)), [1.0], [0, 1])
    assert jax.value_and_grad(lambda half: loss_of(with_half(half)))(3.0) == (3, 1)


def test_models_that_differ_in_a_seed_alone_share_their_structure():
    class Seeded(Decay):
        weights: jax.Array = None

        def __init__(self, key, r=1.0):
            self.r = r
            self.weights = jax.random.normal(key, (2,))

    keys = jax.random.split(jax.random.key(0), 2)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(Seeded, keys))
    assert eqx.tree_equal(stacked, jax.vmap(Seeded)(keys), rtol=1e-12)


def test_a_constructor_that_cannot_be_traced_follows_known_values():
    assert Untraceable().replace(r=3).half == 1.5
    assert loss_of(with_r(Untraceable(), 3.0)) == 1.5
    with pytest.raises(jpk.JaxplanktonError, match=r"Use jax\.numpy"):
        jax.jit(lambda r: Untraceable().replace(r=r))(3.0)


def test_a_size_or_a_text_is_a_source_too():
    class Classes(Decay):
        n: int = 2
        spacing: str = "even"
        sizes: jax.Array = None

        def __post_init__(self):
            even = jnp.arange(1.0, self.n + 1)
            self.sizes = even if self.spacing == "even" else 2**even

    assert Classes().replace(n=3).sizes.tolist() == [1, 2, 3]
    assert Classes().replace(spacing="doubling").sizes.tolist() == [2, 4]
    assert jax.jit(lambda m: m.replace(r=2.0).sizes)(Classes()).tolist() == [1, 2]


def test_a_constructor_that_cannot_be_repeated_is_refused():
    class Converted(Decay):
        half: float = 0.0

        def __init__(self, r):
            self.r = r / 24
            self.half = r / 48

    assert loss_of(Converted(24)) == 0.5
    with pytest.raises(jpk.JaxplanktonError, match="keep each argument unchanged"):
        Converted(24).replace(r=2)


def test_a_stored_model_keeps_the_arguments_of_its_constructor():
    stored = json.loads(json.dumps(describe(Sized(n=5, top=1.0))))
    assert rebuild_model(stored, None).replace(r=3).rates.tolist() == [0, 0.75, 1.5, 2.25, 3]
    with pytest.raises(jpk.JaxplanktonError, match="made from rng"):
        rebuild_model(describe(MODELS["generator"]()), Drawn)

    # A fit of format version 3 has no such arguments, and its derived fields did not follow.
    del stored["arguments"]
    assert rebuild_model(stored, None).replace(r=3).loss() == 0.5


def test_the_derivation_is_no_parameter():
    assert repr(Halved()) == "Halved(r=1, half=0.5)"
    assert describe(Halved())["fields"] == {"r": 1, "half": 0.5}


@pytest.mark.slow
def test_an_optimiser_of_the_whole_model_finds_the_source():
    def misfit(model):
        return (jpk.simulate(model, [1.0], [0, 1], dt=0.05).ys[-1, 0] - np.exp(-1)) ** 2

    @jax.jit
    def improve(model, state):
        change, state = adam.update(jax.grad(misfit)(model), state)
        return optax.apply_updates(model, change), state

    adam = optax.adam(0.05)
    model = Halved()
    state = adam.init(model)
    for _ in range(300):
        model, state = improve(model, state)
    assert model.r == pytest.approx(2, 1e-4)
    assert model.replace().half == pytest.approx(1, 1e-4)
    assert misfit(model) < 1e-9


@pytest.mark.slow
def test_a_sweep_follows_a_source_through_other_arguments():
    swept = jpk.sweep(Sized(n=5, top=1.0), {"r": [1, 2]}, history=[1], t1=1, dt=0.05, stats="final")
    np.testing.assert_allclose(swept.x_final, np.exp([-0.5, -1]), 1e-6)
