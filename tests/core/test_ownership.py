"""The caller's arrays stay the caller's, and what they mask is never read."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhear

KALMAN = jaxhear.ARKalman([[0.9]], variances=[1.0], noise_variance=1.0)
SERIES = np.float32(np.random.default_rng(0).normal(size=64))
HIDDEN = np.arange(64) % 5 == 0
MASKED = np.ma.array(np.where(HIDDEN, 1000, SERIES), mask=HIDDEN)
WITH_GAPS = np.where(HIDDEN, np.nan, SERIES)


def shareable(values):
    """JAX uses a float32 array's own memory only if it starts at a multiple of 64 bytes."""
    values = np.float32(values)
    room = np.empty(values.size + 16, np.float32)
    array = room[-room.ctypes.data % 64 // 4 :][: values.size].reshape(values.shape)
    array[...] = values
    return array


def with_variances(variances):
    return eqx.tree_at(lambda model: model.variances, KALMAN, variances)


def with_limit(level):
    return eqx.tree_at(lambda limiter: limiter.level, jaxhear.Limiter(8000, 32), level)


KEEPERS = {
    "constructor": ([30, 50], lambda x: jaxhear.Audiogram([500, 2000], x)),
    "field": ([1], lambda x: jaxhear.ARKalman([[0.9]], variances=x, noise_variance=1.0)),
    "through JAX": ([30, 50], lambda x: jaxhear.Audiogram([500, 2000], jax.device_put(x))),
    "Stream": (90, lambda x: jaxhear.Stream(with_limit(x)).processor),
    "observations": (SERIES, lambda x: jaxhear.core.inputs.as_series(x)),
    "fit": (
        [1],
        lambda x: (
            jaxhear.fit(
                with_variances(x), SERIES, trainable=lambda m: m.noise_variance, steps=1
            ).model
        ),
    ),
}


@pytest.mark.parametrize("name", KEEPERS)
def test_a_later_change_to_an_array_changes_nothing(name):
    values, keep = KEEPERS[name]
    kept = keep(array := shareable(values))
    before = jax.tree.map(np.array, kept)
    array += 80
    jax.tree.map(np.testing.assert_array_equal, kept, before)


@pytest.mark.parametrize(
    "verb",
    [
        lambda x: jaxhear.free_energy(KALMAN, x),
        lambda x: jaxhear.fit(KALMAN, x, steps=1).losses,
        lambda x: jaxhear.sound_level([x, x]),
        lambda x: jaxhear.pad_clips([x, x[:9]]),
    ],
    ids=["free_energy", "fit", "rows", "pad_clips"],
)
def test_a_masked_observation_is_missing(verb):
    jax.tree.map(np.testing.assert_array_equal, verb(MASKED), verb(WITH_GAPS))


@pytest.mark.parametrize("kind", [int, float])
def test_a_masked_parameter_is_refused(kind):
    levels = np.ma.array([30, 120], kind, mask=[False, True])
    with pytest.raises(ValueError, match=r"Audiogram\.levels .* nan"):
        jaxhear.Audiogram([500, 2000], levels)
    levels.mask = False
    np.testing.assert_array_equal(jaxhear.Audiogram([500, 2000], levels).levels, [30, 120])


def test_a_mask_that_cannot_be_kept_is_refused():
    with pytest.raises(ValueError, match="masked"):
        jaxhear.batch(jaxhear.sound_level)(MASKED[None])
    with pytest.raises(TypeError, match="masked"):
        jaxhear.at_level(np.ma.array(np.ones(64, np.int16), mask=HIDDEN), 65)
    with pytest.raises(TypeError, match="masked"):
        jaxhear.free_energy(KALMAN, SERIES, mask=MASKED > 0)
