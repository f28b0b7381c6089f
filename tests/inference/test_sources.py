import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhear
from jaxhear import FilterBank, RandomWalkSource

BANK = FilterBank(1000, hop=0.016, delay=0.032)
BINS = len(BANK.frequencies)


def walk(drift):
    rng = np.random.default_rng(0)
    log_power = np.cumsum(rng.normal(size=(1500, BINS)) * np.sqrt(drift * BANK.hop), axis=0)
    return log_power, np.exp(log_power) * rng.exponential(size=log_power.shape)


def test_it_follows_a_drifting_power_without_bias():
    log_power, powers = walk(0.3)
    _, beliefs = jaxhear.run(RandomWalkSource(BANK, drift=0.3), powers)
    errors = (np.log(beliefs.power) - log_power)[100:]
    assert abs(errors.mean()) < 0.05
    assert errors.std() < 0.35  # One frame alone is off by 1.28.


def test_the_free_energy_tells_the_drift():
    fitted = jaxhear.fit(RandomWalkSource(BANK, drift=0.01), walk(0.3)[1], steps=15).model
    assert 0.15 < fitted.drift < 0.6


def test_the_density_integrates_to_one():
    source, ones = RandomWalkSource(BANK, drift=20.0), jnp.ones(BINS)
    state, _ = source.step(source.init(), ones)
    powers = np.geomspace(1e-5, 1e5, 2000, dtype="f")
    energies = jax.vmap(lambda p: source.observe(state, p * ones, ones / 2)[1].free_energy)(powers)
    assert np.trapezoid(np.pi * np.exp(-energies / BINS), powers) == pytest.approx(1, abs=1e-3)
