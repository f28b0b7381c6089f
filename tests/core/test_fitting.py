from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxhear
from jaxhear import POSITIVE, UNIT_INTERVAL, Bounded, Module, parameter
from jaxhear.core.identifiability import OnlyWithin

SAMPLES = np.random.default_rng(0).normal(3, 0.01, 200)


class Normal(Module):
    mean: jax.Array = parameter(default=0.0)
    variance: jax.Array = parameter(POSITIVE, default=1.0)
    weight: jax.Array = parameter(UNIT_INTERVAL, default=0.5)
    offset: jax.Array = parameter(learned=False, default=0.0)


def energy(model, x):
    squares = (x - model.mean - model.offset) ** 2 / model.variance
    return jnp.mean(squares + jnp.log(model.variance)) / 2 - model.weight


def test_default_finds_the_maximum_likelihood_within_the_constraints():
    seen = []
    model, losses, converged = jaxhear.fit(
        Normal(), SAMPLES, loss=energy, callback=lambda step, loss: seen.append(loss)
    )
    assert converged
    assert float(model.mean) == pytest.approx(SAMPLES.mean(), abs=1e-4)
    assert float(model.variance) == pytest.approx(SAMPLES.var(), rel=1e-2)
    assert 0.99 < model.weight <= 1
    assert model.offset == 0
    assert seen == losses.tolist()


def test_trainable_names_leaves_subtrees_or_flags():
    def moved(trainable):
        start = {"a": Normal(), "b": Normal()}
        fitted = jaxhear.fit(
            start, SAMPLES, loss=lambda m, x: energy(m["a"], x) + energy(m["b"], x),
            trainable=trainable, steps=2, optimizer=optax.sgd(0.01),
        )  # fmt: skip
        return [
            int(a != b) for a, b in zip(*map(jax.tree.leaves, (start, fitted.model)), strict=True)
        ]

    assert moved(lambda m: (m["a"], m["b"].offset)) == [1, 1, 1, 0, 0, 0, 0, 1]
    assert moved({"a": False, "b": True}) == [0, 0, 0, 0, 1, 1, 1, 1]
    with pytest.raises(ValueError, match="nothing to fit"):
        moved(False)


def test_a_nan_names_its_step_and_the_best_finite_model_returns():
    def cliff(model, _):
        return jnp.where(model.mean > 2.5, jnp.nan, 1) * -model.mean

    with pytest.warns(RuntimeWarning, match="at step 4"):
        model, losses, converged = jaxhear.fit(Normal(), None, loss=cliff, optimizer=optax.sgd(1.0))
    assert (model.mean, len(losses), converged) == (2, 4, False)


def test_optax_line_search_and_a_network_work():
    network = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    x = np.linspace(-1, 1, 20)

    def loss(network, x):
        return jnp.mean((jax.vmap(network)(x) - x**2) ** 2)

    assert jaxhear.fit(network, x, loss=loss, optimizer=optax.lbfgs(), steps=60).losses[-1] < 1e-3


def test_many_fits_run_in_one_batch():
    data = SAMPLES + np.arange(3.0)[:, None]
    fits = jaxhear.batch(lambda x: jaxhear.fit(Normal(), x, loss=energy))(data)
    np.testing.assert_allclose(fits.model.mean, data.mean(1), atol=1e-3)
    assert fits.converged.all()


def test_minibatches_reach_the_optimum_of_all_the_data():
    data = np.random.default_rng(1).normal(1, 2, (50, 8))
    fitted = jaxhear.fit(Normal(), data, loss=energy, batch_size=16, steps=100)
    assert float(fitted.model.mean) == pytest.approx(data.mean(), abs=0.05)
    assert float(fitted.model.variance) == pytest.approx(data.var(), rel=0.05)
    assert float(fitted.losses.min()) == pytest.approx(float(energy(fitted.model, data)), rel=1e-5)


def test_a_fit_by_minibatches_never_works_on_more_than_one():
    widths = set()

    @jax.custom_batching.custom_vmap
    def seen(x):
        return x

    @seen.def_vmap
    def note_the_width(size, _, x):
        widths.add(size)
        return x, True

    data = np.random.default_rng(1).normal(1, 2, (23, 8))
    fitted = jaxhear.fit(
        Normal(), data, loss=lambda m, x: energy(m, seen(x)), batch_size=3, steps=1
    )
    assert widths == {3}
    assert float(fitted.losses[0]) == pytest.approx((data**2).mean() / 2 - 0.5, rel=1e-5)


@pytest.mark.parametrize("field", [{"variance": 0.0}, {"weight": 1.1}, {"mean": np.nan}])
def test_a_setting_out_of_range_fails_at_once(field):
    with pytest.raises(ValueError, match=f"Normal.{next(iter(field))} must be"):
        Normal(**field)


class Level(jaxhear.Filter):
    """White noise, with a volume that the free energy wrongly rewards."""

    variance: jax.Array = parameter(POSITIVE, default=1.0)
    volume: jax.Array = parameter(POSITIVE, needs="a listener", default=1.0)

    def init(self):
        return ()

    def step(self, state, x):
        energy = (x**2 / self.variance + jnp.log(self.variance)) / 2 - jnp.log(self.volume) / 100
        return state, Scored(energy)


class Scored(NamedTuple):
    free_energy: jax.Array


def test_a_plain_fit_leaves_what_the_evidence_cannot_tell():
    with (
        pytest.warns(UserWarning, match="To fit `volume` would take a listener"),
        jax.debug_nans(True),
    ):
        plain = jaxhear.fit(Level(), SAMPLES).model
    assert plain.volume == 1
    assert float(plain.variance) == pytest.approx(np.mean(SAMPLES**2), rel=1e-2)
    for asked in ({"loss": jaxhear.free_energy}, {"trainable": lambda model: model.volume}):
        assert 1e6 < jaxhear.fit(Level(), SAMPLES, steps=40, **asked).model.volume < np.inf


def test_a_plain_fit_stays_where_the_evidence_identifies():
    class Wary(Level):
        def unidentified(self):
            return {"volume": OnlyWithin(Bounded(0.5, 2.0), "a listener")}

    with pytest.warns(UserWarning, match="`volume` is kept between 0.5 and 2"):
        assert 1.9 < jaxhear.fit(Wary(), SAMPLES).model.volume <= 2


def test_a_fit_with_nothing_to_tell_returns_the_model():
    class Deaf(Level):
        def unidentified(self):
            return super().unidentified() | {"variance": "more data"}

    model = Deaf()
    with pytest.warns(UserWarning, match="none of its parameters.*`variance` would take more data"):
        assert jaxhear.fit(model, SAMPLES).model is model


def of_the_mean(model, x):
    return jnp.mean((x - model.mean) ** 2)


@pytest.mark.parametrize("how", [{}, {"optimizer": optax.sgd(0.1)}, {"batch_size": 100}])
def test_a_loss_that_ignores_what_is_trained_has_not_converged(how):
    with pytest.warns(UserWarning, match="does not depend on `variance`, `weight`"):
        fitted = jaxhear.fit(
            Normal(), SAMPLES, loss=of_the_mean, trainable=lambda m: (m.variance, m.weight), **how
        )
    assert not fitted.converged
    assert (fitted.model.variance, fitted.model.weight) == (1, 0.5)


def test_a_named_part_that_the_loss_ignores_is_named_and_the_rest_is_fitted():
    with pytest.warns(UserWarning, match="does not depend on `weight`:"):
        fitted = jaxhear.fit(
            Normal(), SAMPLES, loss=of_the_mean, trainable=lambda m: (m.mean, m.weight)
        )
    assert fitted.converged and fitted.model.weight == 0.5
    assert float(fitted.model.mean) == pytest.approx(SAMPLES.mean(), abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_start_at_the_exact_minimum_has_converged():
    fitted = jaxhear.fit(Normal(), np.zeros(200), loss=of_the_mean, trainable=lambda m: m.mean)
    assert fitted.converged and fitted.model.mean == 0


def test_a_start_at_either_end_of_a_range_reaches_the_minimum_also_in_a_batch():
    def loss(model, _):
        shrunk = 1 / (1 + model.variance)  # Flat on a log scale, towards zero and infinity alike.
        return 100 + 1e3 * ((shrunk - 0.2) ** 2 + (model.weight - 0.7) ** 2 + (model.mean - 1) ** 2)

    def fitted(variance, weight):
        return jaxhear.fit(Normal(variance=variance, weight=weight), None, loss=loss)

    fits = jaxhear.batch(fitted)(np.array([1e-30, 1e12, 1.0]), np.array([0.0, 1.0, 0.5]))
    assert fits.converged.all()
    np.testing.assert_allclose(fits.model.variance, 4, rtol=0.01)
    np.testing.assert_allclose(fits.model.weight, 0.7, atol=1e-3)
