"""Fit the default canceller's tuning by gradient through the closed loop, and print it.

The fit sees half of the measured paths, two of the talkers, babble and synthetic chords, and
never the recorded music. The paths are also delayed and stretched, to stand for other devices.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import jaxhear
from experiments import feedback_scenes as scenes
from experiments.common import recording
from experiments.feedback_scenes import RATE
from jaxhear.models.feedback import CancellerTuning, FeedbackCanceller
from jaxhear.models.feedback.tuning import PRIOR_FREQUENCIES
from jaxhear.scenes.paths import MovingPath

SCENES, MINIBATCH, EPOCHS = 80, 8, 8
DURATION, CHANGE_AT, TAPS = 14, 11.5, 128

START: dict[str, Any] = {
    "prior_decay": 1700.0,
    "drift": 6e-4,
    "change": 1.8,
    "least_size": 1.5e-3,
    "memory": 0.4,
    "motion_weights": (8.0, 0.5, 0.7),
    "motion_threshold": 8.5,
    "source_smoothing": 0.007,
    "source_weights": (0.15, 0.45, 0.45),
    "trust": 0.8,
    "tap_steps": (0.04, 1.6),
    "tap_thresholds": (0.15, 0.08),
}


class Scene(NamedTuple):
    """A source, the path at each reading, and the gain over the first path's limit."""

    source: Float[np.ndarray | Array, "*batch samples"]
    paths: Float[np.ndarray | Array, "*batch readings taps"]
    over_limit: Float[np.ndarray | Array, "*batch"]


def chords(rng: np.random.Generator) -> Float[np.ndarray, " samples"]:
    """Three voices of held notes, rich in harmonics and with a little vibrato."""
    time, sound = np.arange(DURATION * RATE) / RATE, np.zeros(DURATION * RATE)
    for lowest in (110, 220, 440):
        note = np.searchsorted(np.cumsum(rng.uniform(0.3, 1.2, 50)), time)
        pitch = lowest * 2 ** (rng.integers(0, 15, 50)[note] / 12)
        vibrato = 1 + rng.uniform(0, 0.006) * np.sin(2 * np.pi * rng.uniform(4, 7) * time)
        phase = 2 * np.pi * np.cumsum(pitch * vibrato) / RATE
        for k in range(1, 7000 // lowest):
            sound += (k * pitch < 7000) * rng.rayleigh() / k**1.3 * np.sin(k * phase)
    return sound


def another_device(paths: Float[np.ndarray, "2 n"], rng: np.random.Generator) -> np.ndarray:
    """The paths up to 3 ms later, with their resonances moved and their gain changed."""
    stretch, delay = np.exp(rng.uniform(-0.15, 0.7)), rng.uniform(0, 0.003 * RATE)
    instants = (np.arange(TAPS) - delay) / stretch
    kernel = np.sinc(instants[None] - np.arange(paths.shape[1])[:, None]) / stretch
    return paths @ kernel * 10 ** (rng.uniform(-3, 6) / 20)


def training_scenes(count: int, seed: int = 0) -> Scene:
    """Paths that hold, jump or glide between the free field and the phone."""
    rng = np.random.default_rng(seed)
    measured = np.stack([scenes.measured_paths(name) for name in ("free_field", "phone_near")], 1)
    names = [f"speech/{talker}" for talker in scenes.FITTED_TALKERS] + ["noise/babble_restaurant"]
    recordings = [recording(name) for name in names]
    elapsed = np.arange(DURATION * scenes.READINGS_PER_SECOND) / scenes.READINGS_PER_SECOND
    courses = [0 * elapsed, elapsed >= CHANGE_AT, elapsed < CHANGE_AT, elapsed / DURATION]
    drawn = []
    for index in range(count):
        kind = (0, 1, None, 1, 0, 1, None, 2)[index % 8]
        whole = chords(rng) if kind is None else recordings[kind]
        sound = np.resize(np.roll(whole, rng.integers(len(whole))), DURATION * RATE)
        pair = measured[rng.choice(scenes.FITTED_PATHS)]
        pair = (
            another_device(pair, rng)
            if rng.random() < 0.4
            else np.pad(pair, [(0, 0), (0, TAPS - pair.shape[1])])
        )
        course = courses[rng.choice(4, p=[0.25, 0.6, 0.1, 0.05])][:, None]
        source = scenes.with_noise(sound, index, snr=rng.uniform(25, 40))
        over_limit = -3.0 if rng.random() < 0.7 else rng.uniform(0, 6)
        drawn.append((source, pair[0] + course * (pair[1] - pair[0]), over_limit))
    return Scene(*(np.array(column, np.float32) for column in zip(*drawn, strict=True)))


def measured_prior(paths: Float[np.ndarray, "paths taps"]) -> Float[np.ndarray, " knots"]:
    """The mean power of the paths in dB, falling by 25 dB an octave beyond their band.

    It is lowered where the sound is not shifted, and where the estimate would be biased.
    """
    knots = np.array(PRIOR_FREQUENCIES)
    level = 10 * np.log10(np.mean(np.abs(np.fft.rfft(paths, 512)) ** 2, 0))
    lowered = 25 * np.log2(np.maximum(2 * knots / RATE, 1)) + np.interp(knots, [400, 800], [30, 0])
    return np.interp(knots, np.fft.rfftfreq(512, 1 / RATE), level) - lowered


def added_gain(canceller: FeedbackCanceller, scene: Scene) -> Float[Array, " readings"]:
    """The added stable gain in dB, ten times a second."""
    path = MovingPath(scene.paths, interval=1 / scenes.READINGS_PER_SECOND)
    loop = scenes.closed_loop(canceller, path, over_limit=scene.over_limit, shifted=True)
    return scenes.trace(loop, scene.source).added_gain


def loss(canceller: FeedbackCanceller, scene: Scene) -> Float[Array, ""]:
    """The root of the feedback that is left, which makes the worst moments count most."""
    return jnp.mean(10 ** (-added_gain(canceller, scene) / 40))


def main() -> None:
    data = training_scenes(SCENES)
    prior = measured_prior(np.asarray(data.paths[:, -1]))
    print("Starting prior:", prior.round(1).tolist())
    rate = optax.cosine_decay_schedule(0.12, (EPOCHS - 1) * SCENES // MINIBATCH, alpha=0.15)
    fitted = jaxhear.fit(
        FeedbackCanceller(RATE, tuning=CancellerTuning(prior=prior, fading=0.0, **START)),
        data,
        loss=loss,
        optimizer=optax.chain(optax.clip_by_global_norm(0.1), optax.adam(rate, b1=0.8)),
        steps=EPOCHS,
        batch_size=MINIBATCH,
        callback=lambda epoch, value: print(f"Epoch {epoch}: {value:.4f}", flush=True),
    )
    for name in ("prior", *START):
        values = [float(f"{x:.3g}") for x in np.ravel(getattr(fitted.model.tuning, name))]
        print(f'    "{name}": {tuple(values) if len(values) > 1 else values[0]},')


if __name__ == "__main__":
    main()
