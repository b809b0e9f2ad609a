"""A failure must show in the gradient too, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jpk
from tests.user_models import MackeyGlass


@pytest.fixture(scope="module")
def hopf():
    return next(
        p for p in jpk.bifurcations(MackeyGlass(), "tau", (0.1, 1)).points if p.kind == "hopf"
    )


def exact(n):
    slope = 1 - n / 2
    return jnp.arccos(1 / slope) / jnp.sqrt(slope**2 - 1)


def test_the_gradient_of_a_lost_threshold_is_nan(hopf):
    # There is no Hopf point for n below 4.
    gradient = jax.vmap(jax.grad(lambda n: jpk.threshold(MackeyGlass(n=n), hopf)))
    np.testing.assert_allclose(gradient(jnp.array([10.0, 3.0])), [jax.grad(exact)(10.0), np.nan])


def test_a_masked_failure_leaves_a_shared_gradient(hopf):
    def total(factor):
        onsets = jax.vmap(lambda n: jpk.threshold(MackeyGlass(n=factor * n), hopf))
        return jnp.nansum(onsets(jnp.array([10.0, 3.0])))

    assert jax.grad(total)(1.0) == pytest.approx(10 * jax.grad(exact)(10.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "output",
    [
        lambda model, _: jpk.equilibrium(model, [1.0]).y[0],
        lambda model, _: jpk.spectrum(model, [1.0]).roots[0].real,
        lambda model, hopf: jpk.normal_form(model, hopf).l1,
    ],
    ids=["equilibrium", "spectrum", "normal_form"],
)
def test_other_failures_have_nan_gradients(hopf, output):
    gradient = jax.jit(jax.grad(lambda n: output(MackeyGlass(n=n), hopf)))
    assert np.isfinite(gradient(10.0)) and np.isnan(gradient(np.inf))


def test_a_switch_may_have_the_name_of_a_state():
    class Capped(jpk.Model):
        states = ("algae",)

        def rhs(self, t, y, past):
            return (jpk.minimum(2.0, 1 + y[0], name="algae", labels=("light", "food")) - y[0],)

    assert jpk.equilibria(Capped()).to_dataframe().loc[0, ["algae", "algae limit"]].tolist() == [
        2,
        "light",
    ]
