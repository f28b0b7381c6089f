"""Fit the defaults of loudness restoration, and write them into the package.

    python -m experiments.hlc.fit_compensator

Adam climbs the sum of HASPI and HASQI through the whole `Compensator`, in quiet and in noise. It
pays for a loudness above normal, and for a gain far above NAL-NL2's.
"""

import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.hlc.clips import LEVELS, RATE, clips
from experiments.hlc.targets import nal_nl2, third_octave_gains
from jaxhear import Audiogram, Compensator, process
from jaxhear.ear import haspi, hasqi, loudness
from jaxhear.models.hlc import BAND_CENTRES
from jaxhear.models.hlc.restoration import FITTED

LOSSES, TALKERS, STEPS = ("N1", "N3", "N5", "S2"), 84, 64
ALLOWED_DB, PRICE_PER_DB = 6.0, 0.02
ABOVE = np.log2(np.divide.outer(BAND_CENTRES, BAND_CENTRES))  # A row's octaves above a column.

# Each setting's start, least, most and step size. The steps are in the logarithm.
SETTINGS: dict[str, tuple[Any, Any, Any, float]] = {
    "attack": (0.01, 0.005, 0.05, 0.08),
    # No clip has a fall in level, after which a still longer release would lose words.
    "release": (0.15, 0.05, 0.5, 0.08),
    "shares": (np.array([0.5, 0.8, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.9, 0.8]), 0.3, 1.14, 0.015),
    "coupling": (np.where(ABOVE > 0, 0.08 * 0.55**ABOVE, 0.4), np.eye(10) + 1e-4, 1.0, 0.15),
    "bass": (100.0, 70.0, 250.0, 0.05),
    "restraint": (0.5, 0.1, 0.7, 0.03),
}


def limited(logs: dict[str, Any]) -> dict[str, Any]:
    return {name: np.clip(x, *map(np.log, SETTINGS[name][1:3])) for name, x in logs.items()}


@jax.jit
@jax.value_and_grad
def loss(logs: dict, speech: jax.Array, sound: jax.Array, ear: Audiogram, target: Any) -> jax.Array:
    aided = process(Compensator(ear, RATE, **jax.tree.map(jnp.exp, logs)), sound)
    too_loud = jnp.log(loudness(aided, RATE, ear) / loudness(sound, RATE))
    too_much = third_octave_gains(sound, aided) - target - ALLOWED_DB
    paid = jax.nn.relu(too_loud) + PRICE_PER_DB * jax.nn.relu(too_much).sum()
    return paid - haspi(speech, aided, RATE, ear) - hasqi(speech, aided, RATE, ear)


def main() -> None:
    """Each step takes a clip for each loss, two of them in noise."""
    quiet, noisy = ([*clips("fit", TALKERS, LOSSES, noisy=x)] for x in (False, True))
    logs = limited({name: np.log(x[0]) for name, x in SETTINGS.items()})
    optimiser = optax.adam(optax.cosine_decay_schedule(1.0, STEPS, 0.05))
    state, update, rng = optimiser.init(logs), jax.jit(optimiser.update), np.random.default_rng(0)
    for _ in range(STEPS):
        gradients = []
        for place, condition in enumerate(rng.permutation([0, 0, 1, 1])):
            clip = (quiet, noisy)[condition][rng.choice(range(place, TALKERS, len(LOSSES)))]
            ear, targets = nal_nl2()[clip.loss]
            gradients.append(loss(logs, *clip[:2], ear, targets[LEVELS.index(clip.level)])[1])
        moves, state = update(jax.tree.map(lambda *each: sum(each), *gradients), state)
        logs = limited({name: x + SETTINGS[name][3] * moves[name] for name, x in logs.items()})
    values = {name: np.exp(np.float64(logs[name])).round(4).tolist() for name in SETTINGS}
    FITTED.write_text(json.dumps(values).replace("], ", "],\n ") + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
