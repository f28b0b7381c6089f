"""The whole aid on noisy scenes: each stage's worth, and a fit through the closed loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from experiments.aid.scenes import FITTING, RATE, TESTING, feedback_paths, listening
from experiments.common import print_table
from jaxhear import (
    Audiogram,
    Compensator,
    FeedbackLoop,
    HearingAid,
    Processor,
    at_level,
    fit,
    process,
    sound_level,
)
from jaxhear.aid import Listening, percept
from jaxhear.ear import haspi, hasqi

LOSSES = ("N3", "N4", "S2")
STEPS, QUIETER_DB = 20, 0.2
RIPPLES = np.cos(np.pi * np.outer(np.arange(10) / 9, np.arange(1, 6))).astype(np.float32)


def gentler_on_the_audiogram(steps: FeedbackLoop, _: object) -> FeedbackLoop:
    """A unit of the audiogram's logit is some 40 dB."""
    return eqx.tree_at(lambda loop: loop.device.hearing.levels, steps, replace_fn=lambda x: x / 10)


OPTIMIZER = optax.chain(
    optax.adam(optax.cosine_decay_schedule(0.25, 25)), optax.stateless(gentler_on_the_audiogram)
)


def percept_mismatch(output: Array, scene: Listening) -> Float[Array, ""]:
    """During speech: how little the percepts' spectral shapes move together, and their distance."""
    aided, normal = percept(output, RATE, scene.audiogram), percept(scene.clean, RATE)
    speaking = normal.mean(axis=1, keepdims=True) > normal.mean(axis=1).max() - 25
    ours, wanted = (
        jnp.where(speaking, shape - shape.mean(axis=0, where=speaking), 0)
        for shape in (aided @ RIPPLES, normal @ RIPPLES)
    )
    correlation = (ours * wanted).sum(0) / jnp.sqrt((ours**2).sum(0) * (wanted**2).sum(0))
    return 100 * (1 - correlation.mean()) + 0.1 * ((aided - normal) ** 2).mean(where=speaking)


def loss_at_level(loop: FeedbackLoop, data: tuple[Listening, Array]) -> Float[Array, ""]:
    """The mean mismatch, and a penalty that holds the level of each output."""
    scenes, levels = data
    outputs = jax.vmap(process, (None, 0))(loop, scenes.microphones)
    excess = sound_level(outputs.T) - levels
    return jax.vmap(percept_mismatch)(outputs, scenes).mean() + 4 * (excess**2).mean()


def fitted_parts(loop: FeedbackLoop) -> tuple[object, ...]:
    aid = loop.device
    times = aid.compensation.attack, aid.compensation.release
    return *times, aid.hearing, aid.beamformer, aid.suppressor.max_attenuation


def fitted_aid(audiogram: Audiogram) -> HearingAid:
    scenes = jax.tree.map(lambda *x: np.stack(x), *(listening(s, audiogram, 0) for s in FITTING))
    loop = FeedbackLoop(HearingAid(audiogram, RATE, microphones=2), feedback_paths("free_field", 2))
    levels = np.array([sound_level(process(loop, sound)) for sound in scenes.microphones])
    return fit(
        loop,
        (scenes, levels - QUIETER_DB),
        loss=loss_at_level,
        optimizer=OPTIMIZER,
        trainable=fitted_parts,
        steps=STEPS,
    ).model.device


def systems(audiogram: Audiogram) -> dict[str, Processor | None]:
    paths = feedback_paths("phone_near", 4)
    aids = {
        f"without {stage}": HearingAid(audiogram, RATE, microphones=2, **{stage: False})
        for stage in ("canceller", "beamformer", "suppressor", "compensation", "shift")
    }
    aids |= {"default": HearingAid(audiogram, RATE, microphones=2), "fitted": fitted_aid(audiogram)}
    baselines = {
        "unaided": None,
        "NAL-R, no feedback": Compensator.nal_r(audiogram, RATE, limit=140.0),
    }
    return baselines | {name: FeedbackLoop(aid, paths) for name, aid in aids.items()}


def score(system: Processor | None, scene: Listening) -> list[float]:
    heard = scene.microphones if system and system.channels == 2 else scene.microphones[:, 0]
    output = np.asarray(heard if system is None else process(system, heard))[RATE:]
    clean, heard_by = scene.clean[RATE:], (output, RATE, scene.audiogram)
    scores = haspi(at_level(clean, 65.0), *heard_by), hasqi(clean, *heard_by), sound_level(output)
    return [*map(float, scores)]


def main() -> None:
    scores: dict[str, list[list[float]]] = {}
    for audiogram in map(Audiogram.standard, LOSSES):
        scenes = [listening(setting, audiogram, 1) for setting in TESTING]
        for name, system in systems(audiogram).items():
            scores.setdefault(name, []).extend(score(system, scene) for scene in scenes)
    rows = [[name, *np.mean(values, axis=0)] for name, values in scores.items()]
    print_table(["", "HASPI", "HASQI", "dB SPL"], rows, 3)
    gains = np.subtract(scores["fitted"], scores["default"]).reshape(len(LOSSES), len(TESTING), -1)
    rows = [[name, *own.mean(axis=0)] for name, own in zip(LOSSES, gains, strict=True)]
    by_scene = gains.mean(axis=0)
    rows.append(["standard error over scenes", *by_scene.std(0, ddof=1) / np.sqrt(len(TESTING))])
    print_table(["fitted less default", "HASPI", "HASQI", "dB"], rows, 3)


if __name__ == "__main__":
    main()
