"""The whole aid on noisy scenes: each stage's worth, and a fit through the closed loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from experiments.aid_scenes import FITTING, RATE, TESTING, feedback_paths, listening
from experiments.common import print_table
from experiments.judges import haspi, hasqi
from jaxhear import (
    Audiogram,
    Compensator,
    FeedbackLoop,
    HearingAid,
    Processor,
    fit,
    process,
    sound_level,
)
from jaxhear.aid import Listening, percept_loss

LOSSES = ("N3", "N4", "S2")
QUIETER_DB = 0.5


def in_loop(aid: HearingAid, paths: np.ndarray) -> FeedbackLoop:
    return FeedbackLoop(aid, paths, saturation=140.0)


def loss_at_no_more_level(loop: FeedbackLoop, data: tuple[Listening, Array]) -> Float[Array, ""]:
    def one(scene: Listening, most: Array) -> Array:
        excess = sound_level(process(loop, scene.microphones)) - most
        return percept_loss(loop, scene) + 20 * jnp.maximum(excess, 0) ** 2

    return jax.vmap(one)(*data).mean()


def fitted_aid(audiogram: Audiogram) -> HearingAid:
    """Fit the compensation's strength and speed in each band, and the beamformer's speed."""
    scenes = jax.tree.map(lambda *x: np.stack(x), *(listening(s, audiogram, 0) for s in FITTING))
    loop = in_loop(HearingAid(audiogram, RATE, microphones=2), feedback_paths("free_field", 2))
    levels = jax.vmap(lambda sound: sound_level(process(loop, sound)))(scenes.microphones)

    def knobs(loop: FeedbackLoop) -> tuple[Array, ...]:
        compensation = loop.device.compensation
        return compensation.attack, compensation.release

    start = eqx.tree_at(knobs, loop, replace_fn=lambda value: jnp.full(10, value))
    return fit(
        start,
        (scenes, levels - QUIETER_DB),
        loss=loss_at_no_more_level,
        optimizer=OPTIMIZER,
        trainable=lambda loop: (
            *knobs(loop),
            loop.device.hearing,
            loop.device.beamformer,
            loop.device.suppressor,
        ),
        steps=25,
    ).model.device


OPTIMIZER = optax.adam(optax.cosine_decay_schedule(0.08, 30))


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
    return baselines | {name: in_loop(aid, paths) for name, aid in aids.items()}


def score(system: Processor | None, scene: Listening) -> list[float]:
    heard = scene.microphones if system and system.channels == 2 else scene.microphones[:, 0]
    output = np.asarray(heard if system is None else process(system, heard))[RATE:]
    judged = scene.clean[RATE:], output, scene.audiogram
    return [haspi(*judged), hasqi(*judged), float(sound_level(output))]


def main() -> None:
    scores: dict[str, list[list[float]]] = {}
    for index, audiogram in enumerate(map(Audiogram.standard, LOSSES)):
        scenes = [listening(setting, audiogram, 1) for setting in TESTING[index % 2 :: 2]]
        for name, system in systems(audiogram).items():
            scores.setdefault(name, []).extend(score(system, scene) for scene in scenes)
    rows = [[name, *np.mean(values, axis=0)] for name, values in scores.items()]
    print_table(["", "HASPI", "HASQI", "dB SPL"], rows, 3)


if __name__ == "__main__":
    main()
