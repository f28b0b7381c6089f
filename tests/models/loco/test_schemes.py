"""The paper's preset against the paper's equations."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxhear
from jaxhear.models.loco import KalmanLOCO
from jaxhear.models.loco.kalman import _is_stable, rls, rls_start
from tests.contract.subclasses import with_step
from tests.reference import loco as reference

HOP, FRAME, ORDER, BLOCKS = 32, 128, 4, 12


def mixture():
    """A source ahead and one behind."""
    ahead, behind = np.random.default_rng(0).normal(size=(2, BLOCKS * HOP + 1))
    ahead, behind = lfilter([1], [1, -1.4, 0.8], ahead), lfilter([1], [1, 0.5], behind)
    pair = np.stack([ahead[1:] + behind[:-1], ahead[:-1] + behind[1:]], axis=1)
    return pair.reshape(BLOCKS, HOP, 2)


def paper_run(scheme, lag):
    """The outputs, and the models as the paper writes them."""
    model = KalmanLOCO.paper(scheme=scheme, order=ORDER, lag=lag)
    outputs = jax.tree.map(np.asarray, jaxhear.run(model, mixture())[1])
    coefficients, variances, noise = outputs.models
    return model, outputs, (-coefficients[..., 0, :], -coefficients[..., 1, :], variances, noise)


def test_fs_is_the_papers_filter_on_the_papers_models(float64):
    model, outputs, models = paper_run("FS", lag=2)
    for source, cardioid in enumerate([outputs.beam.front, outputs.beam.back]):
        coefficients, variances = reference.lpc(cardioid.ravel(), ORDER, floor=1e-4)
        np.testing.assert_allclose(models[source], coefficients, atol=1e-6)
        np.testing.assert_allclose(models[2][:, source], variances, rtol=1e-6)

    middle = np.append(np.zeros((FRAME - HOP) // 2), outputs.beam.audio)[: BLOCKS * HOP]
    speech, energy, _ = reference.kalman(middle, *(m.repeat(HOP, 0) for m in models), lag=2)
    np.testing.assert_allclose(outputs.audio.ravel(), speech, atol=1e-9)
    by_block = energy.reshape(-1, HOP).sum(1)
    np.testing.assert_allclose(model.beam_free_energy(mixture()), by_block, rtol=1e-9)
    assert model.latency - model.beamformer.latency - model.lag + HOP == 80


def test_ff_overlaps_frames_that_are_filtered_whole(float64):
    model, outputs, models = paper_run("FF", lag=0)
    scores = np.asarray(model.beam_free_energy(mixture()))
    beam = np.append(np.zeros(FRAME - HOP), outputs.beam.audio)
    window, total, start = np.sin(np.pi * (np.arange(FRAME) + 0.5) / FRAME) ** 2, 0 * beam, None
    for block in range(BLOCKS):
        span = slice(block * HOP, block * HOP + FRAME)
        held = (m[[block] * FRAME] for m in models)
        speech, energy, beliefs = reference.kalman(beam[span], *held, start=start)
        total[span] += window * speech / 2
        start = beliefs[HOP - 1]
        assert scores[block] == pytest.approx(energy[:HOP].sum())
    np.testing.assert_allclose(outputs.audio.ravel(), total[: BLOCKS * HOP], atol=1e-9)


def test_ss_filters_with_a_model_for_every_sample(float64):
    model, outputs, models = paper_run("SS", lag=3)
    by_sample = (m.reshape(BLOCKS * HOP, *m.shape[2:]) for m in models)
    speech, energy, _ = reference.kalman(outputs.beam.audio.ravel(), *by_sample, lag=3)
    np.testing.assert_allclose(outputs.audio.ravel(), speech, atol=1e-9)
    assert model.beam_free_energy(mixture()).sum() == pytest.approx(energy.sum())
    memory = -HOP / np.log(0.95) + FRAME / 2
    _, noise = jax.jit(rls)(rls_start(ORDER), outputs.beam.back.ravel(), memory)
    tracked, used = np.asarray(noise.coefficients), -models[1].reshape(-1, ORDER)
    stable = radii(tracked) < 1
    assert stable.any() and not stable.all()
    np.testing.assert_allclose(used[stable], tracked[stable], atol=1e-9)
    assert radii(used).max() < 1


@pytest.mark.parametrize("scheme", ["FF", "SS"])  # The contract suite has FS.
def test_the_plain_step_is_the_fast_path(scheme, float64):
    model, outputs, _ = paper_run(scheme, lag=0 if scheme == "FF" else 3)
    stepped = jaxhear.run(with_step(model, lambda step, *both: step(*both)), mixture())[1]
    np.testing.assert_allclose(stepped.audio, outputs.audio, atol=1e-9)
    np.testing.assert_allclose(stepped.free_energy, outputs.free_energy, rtol=1e-9)


def test_stability_is_that_of_the_roots():
    coefficients = np.random.default_rng(0).normal(0, 0.3, (200, 9))
    stable = radii(coefficients) < 1
    assert 20 < stable.sum() < 180
    np.testing.assert_array_equal(jax.jit(_is_stable)(coefficients), stable)


def radii(coefficients):
    return np.array([np.abs(np.roots(np.append(1, -a))).max() for a in coefficients])


def test_rls_is_weighted_least_squares():
    signal = lfilter([1], [1, -1.2, 0.6], np.random.default_rng(0).normal(size=500))
    forgetting = np.exp(-1 / 100)
    past = np.stack([np.append(np.zeros(k), signal[:-k]) for k in (1, 2)], axis=1)
    power = lfilter([1 - forgetting], [1, -forgetting], signal**2)
    weighted = past.T * (forgetting ** np.arange(500)[::-1] / power)[None]
    exact = np.linalg.solve(weighted @ past + forgetting**500 * np.eye(2), weighted @ signal)
    _, predictor = jax.jit(rls)(rls_start(2), signal.astype(np.float32), 100.0)
    np.testing.assert_allclose(predictor.coefficients[-1], exact, atol=1e-4)
