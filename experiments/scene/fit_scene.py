"""Fit the scene model's recognition network, and write it into the package.

The model runs as it does in use, so the network learns from the covariances that its own judgements
gave. No gradient passes through the covariances or the localiser. The loss is the error of the
output, plain and compressed, and the cross-entropy of `share`. In the compressed error, too little
sound counts double, so that in doubt the sound passes. Scenes whose microphones are wired wrongly
are drawn thrice as often, and their reference keeps half of the rest.

The fit goes on from the weights in the package, or with --anew from random ones.
"""

import functools
import sys
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from experiments.scene.fitting import Descent, dense, gated_unit, write
from experiments.scene.mixtures import BANK, BINS, Scenes, scenes
from experiments.scene.rooms import RATE
from jaxhear import FilterBank
from jaxhear.dsp.filterbank import power
from jaxhear.models.scene import SceneModel, SceneState
from jaxhear.models.scene.recognition import BANDS, CUES, Recognition

WIDTHS = np.gradient(BINS).astype("f")
FRAMES, STREAMS, GROUPS, STEPS = 24, 8, 10, 4000
"""Each group has its own streams of scenes, and the groups take turns."""


def untrained(
    rng: np.random.Generator, features: int = 24, pooled: int = 40, narrow: int = 32, wide: int = 64
) -> Recognition:
    return Recognition(
        dense(rng, CUES, features, gain=1.4),
        dense(rng, features + 2 * narrow, BANDS, pooled, gain=1.4),
        gated_unit(rng, pooled, wide),
        dense(rng, wide, pooled),
        gated_unit(rng, pooled, narrow),
        dense(rng, narrow, features),
        dense(rng, features, features),
        dense(rng, features, 5, gain=0.3),
    )


def with_every_cue(network: Recognition) -> Recognition:
    """The cues that it lacks start with no weight."""
    weights = np.pad(network.encoder.weights, [(0, CUES - len(network.encoder.weights)), (0, 0)])
    return eqx.tree_at(lambda network: network.encoder.weights, network, jnp.asarray(weights))


def segments(rng: np.random.Generator, pool: Scenes) -> Iterator[tuple]:
    """Of one scene after another: the spectra, the reference, its power, and whether it is new."""
    count = len(pool.spectra[0]) // FRAMES
    stop = rng.integers(count) + 1  # The first is cut short, to put the streams out of step.
    while True:
        scene = pool.pick(rng)
        is_miswired = np.isnan(scene.delays[0]) and np.isfinite(scene.spectra[0, [0, 3]]).all()
        if not is_miswired and rng.random() < 2 / 3:
            continue
        heard, wanted = np.split(scene.spectra, [6], axis=1)
        if is_miswired:
            wanted = (wanted + fronts(heard)) / 2
        level = (np.abs(wanted) ** 2 + 0.05 * np.abs(fronts(heard)) ** 2).mean(axis=(0, 1))
        for k in range(stop):
            part = slice(k * FRAMES, (k + 1) * FRAMES)
            yield heard[part], fronts(heard[part]), wanted[part], level, k == 0
        stop = count


def fronts(heard: np.ndarray) -> np.ndarray:
    """At each ear, the first microphone that works."""
    return np.nan_to_num(heard[:, [k + np.isnan(heard[0, k : k + 3, 0]).argmin() for k in (0, 3)]])


def resynthesised(spectra: Array) -> Array:
    """The samples that each frame adds to the output, for which a bin stands for its width."""
    bank = FilterBank(RATE)
    (analysis, synthesis), samples = bank._windows(), np.arange(-bank.synthesis_size, 0)
    basis = np.exp(2j * np.pi * np.outer(BINS, samples) / bank.fft_size) * synthesis
    basis *= np.sqrt(WIDTHS[:, None]) / WIDTHS.sum() / np.linalg.norm(synthesis * analysis[samples])
    return spectra.real @ basis.real - spectra.imag @ basis.imag


def loss(model: SceneModel, state: SceneState, segment: tuple) -> tuple[Array, tuple]:
    heard, front, wanted, level, new = segment
    state = jax.tree.map(lambda a, b: jnp.where(new, a, b), model.init(), state)

    def remembered(state: SceneState) -> tuple:
        return state.space.learned.recognition

    def step(state: SceneState, spectra: Array) -> tuple:
        state, output = model.step(state, spectra)
        fixed = jax.lax.stop_gradient(state)
        state = eqx.tree_at(remembered, fixed, remembered(state))
        return state, (output.spectra, output.share)

    state, (output, inferred) = jax.lax.scan(step, state, heard)
    mean = jnp.average(level, weights=WIDTHS)
    error = jnp.sum(resynthesised(output - wanted) ** 2, axis=-1).mean() / mean

    scale = (level + 1e-3 * mean) ** 0.5 * mean**0.5
    sizes = [(power(x) / scale + 1e-4) for x in (output, wanted)]
    phased = [
        x * (size**-0.3 * scale**-0.5) for x, size in zip((output, wanted), sizes, strict=True)
    ]
    excess = sizes[0] ** 0.2 - sizes[1] ** 0.2
    compressed = jnp.where(excess < 0, 1.2, 0.6) * excess**2 + 0.3 * power(phased[0] - phased[1])

    own, rest = power(wanted).mean(axis=1), power(front - wanted).mean(axis=1)
    share, weights = own / (own + rest + 1e-20), ((own + rest) / scale) ** 0.2
    entropy = -share * jnp.log(inferred + 1e-6) - (1 - share) * jnp.log(1 - inferred + 1e-6)
    terms = jnp.stack([jnp.log(error + 0.06), compressed.mean(), (weights * entropy).mean()])
    return terms @ jnp.array([1.0, 8.0, 1.5]), (state, terms)


def with_network(model: SceneModel, network: Recognition) -> SceneModel:
    return eqx.tree_at(lambda model: model.space.recognition, model, network)


@jax.jit
def gradient(network: Recognition, model: SceneModel, states: SceneState, batch: tuple) -> tuple:
    def mean_loss(network: Recognition) -> tuple:
        each = jax.vmap(functools.partial(loss, with_network(model, network)))
        losses, rest = each(states, batch)
        return losses.mean(), rest

    return jax.grad(mean_loss, has_aux=True)(network)


def main() -> None:
    rng, pool = np.random.default_rng(2), scenes()
    network = untrained(rng) if "--anew" in sys.argv else with_every_cue(Recognition.fitted())
    model, descent = with_network(SceneModel(BANK), network), Descent(network, 1.2e-3, STEPS)
    states = [
        jax.tree.map(lambda x: np.stack([x] * STREAMS), jax.jit(SceneModel.init)(model))
    ] * GROUPS
    streams = [[segments(rng, pool) for _ in range(STREAMS)] for _ in range(GROUPS)]
    for step in range(STEPS):
        k = step % GROUPS
        batch = tuple(map(np.stack, zip(*map(next, streams[k]), strict=True)))
        slope, (states[k], terms) = gradient(descent.network, model, states[k], batch)
        if descent.step(np.mean(terms, axis=0), slope):
            write(descent.mean, "recognition.npz")


if __name__ == "__main__":
    main()
