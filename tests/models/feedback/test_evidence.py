"""The cancellers' free energy, and what is built on it."""

from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhear
from jaxhear.models.feedback import FDKF, NLMS, Amplifier, FeedbackCanceller
from jaxhear.scenes.loop import FeedbackLoop

RATE = 8000
SMALL = {"length": 0.001, "order": 1}


def echo(samples):
    played, source = np.random.default_rng(0).normal(size=(2, samples))
    return 0.3 * np.roll(played, 2) + 0.1 * source, played


@pytest.mark.parametrize(
    "build",
    [
        lambda: FDKF(RATE, overlap=4, **SMALL),
        lambda: NLMS(RATE, block_size=2, step_size=0.9, **SMALL),
    ],
)
def test_the_density_of_a_block_integrates_to_one(build):
    """Also with one of its two samples missing."""
    canceller, axis = build(), np.linspace(-4, 4, 101)
    state, _ = jaxhear.run(canceller, canceller.blocks(*echo(24)))
    heard = np.stack(np.meshgrid(axis, np.append(axis, np.nan)), -1).reshape(-1, 2)
    step = jax.jit(jax.vmap(lambda y: canceller.step(state, (y, jax.numpy.ones(2)))[1].free_energy))
    density = np.exp(-np.asarray(step(heard))).reshape(102, 101)
    assert density[:-1].sum() * 0.08**2 == pytest.approx(1, abs=2e-3)
    assert density[-1].sum() * 0.08 == pytest.approx(1, abs=2e-3)


def test_draws_have_the_models_moments():
    model = FDKF(RATE, partitions=2, prior=0.8, transition=0.9, process_noise=0.01, **SMALL)
    played, keys = (
        np.random.default_rng(0).normal(size=(3, 4)),
        jax.random.split(jax.random.key(0), 4000),
    )
    draws = jax.jit(jax.vmap(lambda key: jaxhear.simulate(model, key, 3, inputs=played)))(keys)
    heard, paths = np.asarray(draws.observations.microphone), np.asarray(draws.states.path)
    assert paths[:, 0].var() == pytest.approx(0.9**2 * 0.8 / 8 + 0.01, rel=0.03)
    assert np.var(paths[:, 2] - 0.9 * paths[:, 1]) == pytest.approx(0.01, rel=0.03)
    feedback = np.array([np.convolve(played.ravel(), path)[8:12] for path in paths[:, 2]])
    assert np.std(heard[:, 2] - feedback) == pytest.approx(0.3, rel=0.03)


@pytest.mark.slow
def test_a_plain_fit_to_unblocked_signals_finds_the_process_noise_that_tracks_best():
    """The paper's update is softened, so that is about twice the path's own."""

    def model(process_noise):
        return FDKF(RATE, prior=1e-2, process_noise=process_noise, **SMALL)

    def error(canceller):
        paths = jaxhear.run(canceller, drawn.observations)[1].path
        return np.mean((paths[:-1] - drawn.states.path[1:]) ** 2)

    drawn, start = jaxhear.simulate(model(1e-5), jax.random.key(0), 2000), model(1e-8)
    heard, played = (np.ravel(x)[:-3] for x in drawn.observations)
    with jax.debug_nans(True), pytest.warns(UserWarning, match="`transition` would take"):
        fitted = jaxhear.fit(start, (heard, played), steps=25).model
    assert error(fitted) < 1.03 * min(error(model(x)) for x in np.geomspace(1e-6, 1e-4, 9))
    assert fitted.transition == start.transition


def test_an_amplifier_adds_the_scores_of_its_parts():
    forward = [jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), RATE)]
    device = Amplifier(RATE, canceller=NLMS(RATE, block_size=32), forward=forward)
    outputs = jaxhear.run(device, device.blocks(echo(320)[0] / 100))[1]
    parts = np.array([outputs.cancelled.free_energy, outputs.forward[0].free_energy])
    assert parts[:, 1:].all()
    np.testing.assert_allclose(outputs.free_energy, parts.sum(0), rtol=1e-5)


def test_a_loop_forwards_what_its_canceller_does_not_identify():
    device = Amplifier(
        RATE, canceller=FeedbackCanceller(RATE), forward=[jaxhear.FrequencyShift(RATE)]
    )
    needs = FeedbackLoop(device, [0.1]).unidentified()
    assert {"device.gain", "device.forward.0", "device.canceller.tuning.trust"} <= needs.keys()
    assert (
        not {"device.canceller.tuning.drift", "device.canceller.tuning.device_level"} & needs.keys()
    )


def test_a_canceller_of_the_first_release_keeps_its_fixed_prior():
    """The taps are those that the first release reached."""
    old = jaxhear.load(Path(__file__).parents[2] / "io/format_1/FeedbackCanceller.json")
    new = eqx.tree_at(lambda x: x.tuning.prior_margin, old, old.tuning.prior_margin + 4)
    before, after = (
        np.asarray(jaxhear.run(x, x.blocks(*echo(800)))[1].path)[-1] for x in (old, new)
    )
    np.testing.assert_allclose(before[:4], [-0.037347, -0.062912, 0.200078, -0.060849], atol=1e-5)
    assert abs(after[2] - 0.3) < abs(before[2] - 0.3) / 2
