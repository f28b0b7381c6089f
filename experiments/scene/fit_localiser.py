"""Fit the scene model's localiser from random weights, and write it into the package.

The loss is the cross-entropy of the talker's delay, or of there being no talker, through whole
scenes. Run it before fit_scene.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from experiments.scene.fitting import Descent, dense, gated_unit, write
from experiments.scene.mixtures import BANK, Scenes, scenes
from jaxhear.core.inputs import split_missing
from jaxhear.models.scene.localisation import DELAYS, Localiser, bin_cues
from jaxhear.models.scene.spatial import differences

MICROPHONES, BATCH, STEPS = (3, 3), 4, 3000


def untrained(rng: np.random.Generator, kinds: int = 6, units: int = 16) -> Localiser:
    decoder = dense(rng, units, len(DELAYS), 1, gain=0.3)
    return Localiser(
        dense(rng, 8, 16, gain=1.4),
        dense(rng, 16, kinds, gain=1.4),
        dense(rng, 5 * kinds + 3 * units, len(DELAYS), 24, gain=1.4),
        gated_unit(rng, 24, units),
        type(decoder)(decoder.weights, decoder.bias - 0.5),
    )


def loss(localiser: Localiser, scene: Scenes, highest: Array) -> Array:
    """The bins above `highest` Hz have no vote, as at a lower sample rate."""
    start = localiser.init(len(BANK.frequencies))

    def hear(state: tuple, spectra: Array) -> tuple:
        spectra, observed = split_missing(spectra[:6])
        channels = differences(spectra, MICROPHONES, observed.all(axis=1))
        state, phase, cues = bin_cues(state, channels, MICROPHONES, BANK.frequencies)
        return state, (phase * (highest > BANK.frequencies), cues)

    def judge(state: tuple, votes: Array) -> tuple:
        state = localiser.judge(state, votes)
        return state, state.posterior

    phases, cues = jax.lax.scan(hear, jax.lax.stop_gradient(start), scene.spectra)[1]
    votes = jax.vmap(lambda *x: localiser.vote(*x, BANK.frequencies))(phases, cues)
    posterior = jax.lax.scan(judge, start, votes)[1]
    truth = jnp.nan_to_num(scene.delays, nan=1, posinf=1, neginf=1)[:, None]
    wanted = jnp.maximum(1 - jnp.abs(truth - DELAYS) / (DELAYS[1] - DELAYS[0]), 0)
    wanted, posterior = (jnp.c_[x, jnp.maximum(1 - x.sum(1), 0)] for x in (wanted, posterior))
    return -(wanted * jnp.log(posterior + 1e-4)).sum(axis=1).mean()


@jax.jit
@jax.value_and_grad
def gradient(localiser: Localiser, batch: Scenes, highest: Array) -> Array:
    return jax.vmap(loss, (None, 0, 0))(localiser, batch, highest).mean()


def main() -> None:
    rng, pool = np.random.default_rng(1), scenes()
    descent = Descent(untrained(rng), 1e-2, STEPS)
    picks = (pool.pick(rng) for _ in iter(int, 1))
    usable = (scene for scene in picks if not np.isnan(scene.delays).any())
    for _ in range(STEPS):
        batch = Scenes(*map(np.stack, zip(*(next(usable) for _ in range(BATCH)), strict=True)))
        highest = rng.choice([4000, 8000], BATCH, p=[0.1, 0.9])
        if descent.step(*gradient(descent.network, batch, highest)):
            write(descent.mean, "localisation.npz")


if __name__ == "__main__":
    main()
