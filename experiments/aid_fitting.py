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
from jaxhear.aid import Listening, percept

LOSSES = ("N3", "N4", "S2")
QUIETER_DB = 0.1


def gentler_where_sensitive(steps: FeedbackLoop, _: object) -> FeedbackLoop:
    """A unit of the audiogram's logit is some 40 dB, and the suppressor is already fitted."""

    def sensitive(loop: FeedbackLoop) -> list[Array]:
        return jax.tree.leaves((loop.device.hearing, loop.device.suppressor))

    return eqx.tree_at(sensitive, steps, replace_fn=lambda step: step / 10)


OPTIMIZER = optax.chain(
    optax.adam(optax.cosine_decay_schedule(0.15, 24)), optax.stateless(gentler_where_sensitive)
)


def in_loop(aid: HearingAid, paths: np.ndarray) -> FeedbackLoop:
    return FeedbackLoop(aid, paths, saturation=140.0)


def loss_at_level(loop: FeedbackLoop, data: tuple[Listening, Array]) -> Float[Array, ""]:
    """The error of the percept during speech, and a penalty that holds the output's mean level."""

    def one(scene: Listening) -> tuple[Array, Array]:
        output = process(loop, scene.microphones)
        aided, normal = percept(output, RATE, scene.audiogram), percept(scene.clean, RATE)
        speaking = normal.mean(axis=1) > normal.mean(axis=1).max() - 25
        return ((aided - normal) ** 2).mean(axis=1).mean(where=speaking), sound_level(output)

    errors, levels = jax.vmap(one)(data[0])
    return errors.mean() + 20 * (levels.mean() - data[1]) ** 2


def time_constants(loop: FeedbackLoop) -> tuple[Array, ...]:
    return loop.device.compensation.attack, loop.device.compensation.release


def fitted_parts(loop: FeedbackLoop) -> tuple[object, ...]:
    aid = loop.device
    return *time_constants(loop), aid.hearing, aid.beamformer, aid.suppressor


def fitted_aid(audiogram: Audiogram) -> HearingAid:
    scenes = jax.tree.map(lambda *x: np.stack(x), *(listening(s, audiogram, 0) for s in FITTING))
    loop = in_loop(HearingAid(audiogram, RATE, microphones=2), feedback_paths("free_field", 2))
    levels = np.array([sound_level(process(loop, sound)) for sound in scenes.microphones])
    return fit(
        eqx.tree_at(time_constants, loop, replace_fn=lambda value: jnp.full(10, value)),
        (scenes, levels.mean() - QUIETER_DB),
        loss=loss_at_level,
        optimizer=OPTIMIZER,
        trainable=fitted_parts,
        steps=20,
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
