"""Fit the suppressor's two sets of parameters, and write them into the package.

The first stage starts from the values below, and each other from the result of the one before.
"""

import dataclasses
import json
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

import jaxhear
from experiments.logpower.loss import measures
from experiments.logpower.scenes import RATE, Scenes
from jaxhear.core.trainable import Trainable
from jaxhear.models import logpower
from jaxhear.models.logpower.priors import CUES, REGIONS, SPEECH_BANDS

FOLDER = Path(logpower.__file__).parent / "fitted"
KINDS, KNOTS, CLIPS, SECONDS = 12, 3, 6, 5.6


class Stage(NamedTuple):
    """A run of Adam. `weights` are those of the `measures`, and `faint` goes to `Scenes.draw`."""

    name: str
    steps: int
    peak_rate: float
    weights: tuple[float, float, float]
    faint: float


STAGES = [
    Stage("default", 500, 0.035, (0.4, 1.0, -60.0), faint=np.inf),
    Stage("default", 300, 0.012, (0.4, 1.0, -60.0), faint=30.0),
    # A short delay costs most in the waveform, so that weighs more here.
    Stage("low_latency", 240, 0.016, (1.0, 1.0, -50.0), faint=30.0),
]
Values = dict[str, dict[str, PyTree]]


def starting_values() -> Values:
    """Round figures, with random signatures so that the kinds of sound can come to differ."""
    rows = [
        {"snr": 3, "excess": 1.5, "recent excess": 1.5, "harmonicity": 1.5, "over trough": 1},
        {"snr": 1.5, "dip": 0.5, "harmonicity": 0.5, "syllable snr": 0.5, "over trough": 0.5},
        {"snr": -1, "harmonicity": -4, "voicing": -1, "recent voicing": -1},
        {},
        {},
    ]
    weights = np.array([[row.get(cue, 0.0) for cue in CUES] for row in rows])
    return {
        "noise": {
            **{"initial_offset": -2, "initial_variance": 2, "drift": 0.3, "precision": 150},
            **{"masking": 0.75, "leak": 0.002, "fall": 0.1, "skew": 0.8, "offset": 0.1},
        },
        "pitch": {
            **{"typical": 190, "spread": 0.45, "onset": 0.003, "persistence": 0.35},
            **{"habit_weight": 80, "habit_time": 3, "sharpness": 1.7, "slope": 0.45},
            **{"corner": 400, "saturation": 20},
        },
        "followers": {
            "rise_times": [0.04, 0.15, 0.3, 2.0, 0.03, 0.1, 0.025, 0.17, 0.5],
            "fall_times": [0.04, 2.0, 0.03, 0.08, 0.5, 4.0, 0.025, 0.17, 0.5],
        },
        "envelope": {
            "weights": np.repeat(weights[..., None], KNOTS, axis=2),
            "bias": np.repeat([[-2.0], [-2.5], [-1.0], [1.8], [0.2]], SPEECH_BANDS, axis=1),
            "signatures": np.random.default_rng(0).normal(0, 0.4, (KINDS, 2 * REGIONS + 2)),
            "templates": np.zeros((KINDS, SPEECH_BANDS)),
            "offsets": np.zeros((KINDS, 3)),
            "presence_weights": [1.0, -1.0, -1.0, 0.0],
        },
        "trace": {"time": 0.25, "presence_weight": 1.2, "level_weight": 2.0},
    }


def with_values(denoiser: logpower.Denoiser, values: Values) -> logpower.Denoiser:
    parts = [type(getattr(denoiser.suppressor, name))(**part) for name, part in values.items()]
    return eqx.tree_at(lambda d: [getattr(d.suppressor, name) for name in values], denoiser, parts)


def values_of(denoiser: logpower.Denoiser) -> Values:
    """The parameters, to five significant figures."""
    rounded = np.vectorize(lambda x: float(f"{x:.5g}"))
    parts = {name: getattr(denoiser.suppressor, name) for name in starting_values()}
    return {
        name: {f.name: rounded(getattr(part, f.name)).tolist() for f in dataclasses.fields(part)}
        for name, part in parts.items()
    }


def train(start: logpower.Denoiser, scenes: Scenes, stage: Stage) -> logpower.Denoiser:
    """Adam on the weighted `measures`, with fresh mixtures at every step."""
    trainable, rate, steps = Trainable(start, None), stage.peak_rate, stage.steps
    schedule = optax.warmup_cosine_decay_schedule(rate / 4, rate, 10, steps, rate / 40)
    optimizer = optax.chain(
        optax.zero_nans(), optax.clip_by_global_norm(5.0), optax.adam(schedule, b2=0.98)
    )

    def loss(free: PyTree, clips: Float[Array, "2 clips samples"]) -> tuple[Array, Array]:
        outputs = jax.vmap(jaxhear.process, (None, 0))(trainable.bind(free), clips[1])
        scores = jax.vmap(measures)(clips[0], outputs).mean(axis=0)
        return scores @ np.array(stage.weights), scores

    @jax.jit
    def descend(free: PyTree, state: PyTree, clips: Array) -> tuple[PyTree, PyTree, Array]:
        gradient, scores = jax.grad(loss, has_aux=True)(free, clips)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(free, updates), state, scores

    free, history = trainable.free(), []
    state = optimizer.init(free)
    for step in range(1, steps + 1):
        free, state, scores = descend(free, state, scenes.draw(CLIPS, stage.faint))
        history.append(np.asarray(scores))
        if step % 100 == 0:
            waveform, loudness, envelopes = np.mean(history[-100:], axis=0)
            print(f"{step}: {waveform:.2f} dB, {loudness:.2f} dB, {envelopes:.4f}", flush=True)
    return trainable.bind(free)


def write(name: str, values: Values) -> None:
    """One line of JSON for each array."""
    parts = (
        f' "{part}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in fields.items())
        for part, fields in values.items()
    )
    (FOLDER / f"{name}.json").write_text("{\n" + "\n },\n".join(parts) + "\n }\n}\n")


def main() -> None:
    values, scenes = starting_values(), Scenes(SECONDS)
    for stage in STAGES:
        start = with_values(
            logpower.Denoiser(RATE, stage.name == "low_latency", network=False), values
        )
        values = values_of(train(start, scenes, stage))
        write(stage.name, values)


if __name__ == "__main__":
    main()
