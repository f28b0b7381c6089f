"""Fit the scene model's recognition network, and write it into the package.

The model runs as it does in use, so the network learns from the covariances that its own judgements
gave. To save time it takes one frame in four and 96 of the bins, and no gradient passes through
the covariances. The loss is the error of the output, plain and compressed, and the cross-entropy of
`share`. This takes about 20 minutes on one core.
"""

import collections
import functools
from collections.abc import Iterator
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy
from jaxtyping import Array

import jaxhear.models.scene
from experiments.scene.mixtures import Mixtures, Setting
from experiments.scene.rooms import RATE
from jaxhear import FilterBank
from jaxhear.core.identifiability import dotted
from jaxhear.dsp.filterbank import power
from jaxhear.inference.layers import Dense, GatedUnit
from jaxhear.models.scene import SceneModel, SceneState
from jaxhear.models.scene.recognition import BANDS, CUES, Recognition
from jaxhear.models.scene.spatial import fronts

FILE = Path(jaxhear.models.scene.__file__).with_name("recognition.npz")
BINS = np.r_[1:48, 48:96:2, 98:248:6]
WIDTHS = np.gradient(BINS).astype("f")
HOP, FRAMES, STREAMS, STEPS, ROOMS = 256, 24, 8, 12000, 200
DEVICES = [(3, 3), (3, 3), (2, 2), (3, 3), (1, 1), (3, 3), (3, 3), (2, 2), (3, 3), (2,)]
"""Each has its own streams of scenes, and they take turns."""


class SomeBins(FilterBank):
    @property
    def frequencies(self) -> np.ndarray:
        return super().frequencies[BINS]


def untrained(
    rng: np.random.Generator, features: int = 24, pooled: int = 40, narrow: int = 32, wide: int = 64
) -> Recognition:
    """Random weights. The gates start at time constants from one frame to a second."""

    def dense(inputs: int, *bias: int, gain: float = 1.0) -> Dense:
        return Dense(gain * rng.normal(size=(inputs, bias[-1])) / inputs**0.5, np.zeros(bias))

    def unit(inputs: int, *bias: int) -> GatedUnit:
        size = bias[-1]
        gates = np.broadcast_to(np.append(np.linspace(-4, 2, size), np.zeros(size)), (2 * size,))
        return GatedUnit(
            Dense(dense(inputs, 2 * size).weights, gates), dense(size, 2 * size, gain=0.5).weights
        )

    return Recognition(
        dense(CUES, features, gain=1.4),
        dense(features + 2 * narrow, BANDS, pooled, gain=1.4),
        unit(pooled, wide),
        dense(wide, pooled),
        unit(pooled, narrow),
        dense(narrow, features),
        dense(features, features),
        dense(features, 5, gain=0.3),
    )


def scenes(mixtures: Mixtures) -> Iterator[np.ndarray]:
    """The spectra of a scene. Three in four are recent ones again, which halves the time."""
    window, rng = FilterBank(RATE)._windows()[0].astype("f"), mixtures.rng
    recent: collections.deque[np.ndarray] = collections.deque(maxlen=500)
    while True:
        length = rng.integers(12, 25) * FRAMES * HOP
        audio = np.pad(mixtures.draw(length), [(len(window) - HOP, 0), (0, 0)]).T.copy()
        frames = np.lib.stride_tricks.sliding_window_view(audio, len(window), 1)[:, ::HOP]
        recent.append(scipy.fft.rfft(frames * window)[..., BINS].swapaxes(0, 1))
        yield recent[-1]
        yield from (recent[k] for k in rng.integers(len(recent), size=3 * (len(recent) > 80)))


def segments(
    rng: np.random.Generator, source: Iterator[np.ndarray], microphones: tuple[int, ...]
) -> Iterator[tuple]:
    """Of one scene after another: the spectra, the reference, its power, and whether it is new."""
    for spectra in source:
        ears, rear = rng.permutation(2)[: len(microphones)], rng.integers(1, 3)
        behind = {1: [0], 2: [0, rear], 3: [0, 1, 2]}[microphones[0]]
        heard = spectra[:, [3 * ear + k for ear in ears for k in behind]]
        wanted = spectra[:, [6 + ear for ear in ears]]
        level = (power(wanted) + 0.05 * power(heard[:, fronts(microphones)])).mean(axis=(0, 1))
        for k in range(len(spectra) // FRAMES):
            part = slice(k * FRAMES, (k + 1) * FRAMES)
            yield heard[part], wanted[part], level, k == 0


def resynthesised(spectra: Array) -> Array:
    """The samples that each frame adds to the output, for which a bin stands for its width."""
    bank = FilterBank(RATE)
    (analysis, synthesis), samples = bank._windows(), np.arange(-bank.synthesis_size, 0)
    basis = np.exp(2j * np.pi * np.outer(BINS, samples) / bank.fft_size) * synthesis
    basis *= np.sqrt(WIDTHS[:, None]) / WIDTHS.sum() / np.linalg.norm(synthesis * analysis[samples])
    return spectra.real @ basis.real - spectra.imag @ basis.imag


def loss(model: SceneModel, state: SceneState, segment: tuple) -> tuple[Array, tuple]:
    heard, wanted, level, new = segment
    state = jax.tree.map(lambda a, b: jnp.where(new, a, b), model.init(), state)

    def remembered(state: SceneState) -> tuple:
        return state.space.learned.recognition

    def step(state: SceneState, spectra: Array) -> tuple:
        state, output = model.step(state, spectra)
        fixed = jax.lax.stop_gradient(state)
        state = eqx.tree_at(remembered, fixed, remembered(state))
        return state, (output.spectra, output.share)

    state, (output, inferred) = jax.lax.scan(step, state, heard)
    front, mean = heard[:, fronts(model.microphones)], jnp.average(level, weights=WIDTHS)
    error = jnp.sum(resynthesised(output - wanted) ** 2, axis=-1).mean() / mean

    scale = (level + 1e-3 * mean) ** 0.5 * mean**0.5
    sizes = [(power(x) / scale + 1e-4) for x in (output, wanted)]
    phased = [
        x * (size**-0.3 * scale**-0.5) for x, size in zip((output, wanted), sizes, strict=True)
    ]
    compressed = 0.7 * (sizes[0] ** 0.2 - sizes[1] ** 0.2) ** 2 + 0.3 * power(phased[0] - phased[1])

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


def fit(mixtures: Mixtures, network: Recognition) -> Iterator[Recognition]:
    """The running mean of the network, every 250 steps."""
    schedule = optax.warmup_cosine_decay_schedule(0, 6e-3, 100, STEPS, 1e-4)
    adam = optax.adamw(schedule, b2=0.99, weight_decay=0.01)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), adam)

    @jax.jit
    def update(network: Recognition, mean: Recognition, moments: tuple, slope: tuple) -> tuple:
        change, moments = optimiser.update(slope, moments, network)
        network = optax.apply_updates(network, change)
        return network, optax.incremental_update(network, mean, 0.01), moments

    bank, source = SomeBins(RATE, hop=0.016, delay=0.032), scenes(mixtures)
    models = [with_network(SceneModel(bank, device), network) for device in DEVICES]
    copies = jax.jit(lambda model: jax.tree.map(lambda x: jnp.stack([x] * STREAMS), model.init()))
    states = [copies(model) for model in models]
    streams = [[segments(mixtures.rng, source, x) for _ in range(STREAMS)] for x in DEVICES]
    mean, moments, log = network, optimiser.init(network), []
    for step in range(1, STEPS + 1):
        k = step % len(DEVICES)
        batch = tuple(map(np.stack, zip(*map(next, streams[k]), strict=True)))
        slope, (states[k], terms) = gradient(network, models[k], states[k], batch)
        network, mean, moments = update(network, mean, moments, slope)
        log.append(np.mean(terms, axis=0))
        if step % 250 == 0:
            print(step, np.mean(log[-250:], axis=0).round(3), flush=True)
            yield mean


def write(network: Recognition, file: Path = FILE) -> None:
    leaves = jax.tree.leaves_with_path(network)
    np.savez_compressed(file, **{dotted(path): np.asarray(x, np.float16) for path, x in leaves})


def main() -> None:
    rng = np.random.default_rng(0)
    for network in fit(Mixtures(rng, [Setting.draw(rng) for _ in range(ROOMS)]), untrained(rng)):
        write(network)


if __name__ == "__main__":
    main()
