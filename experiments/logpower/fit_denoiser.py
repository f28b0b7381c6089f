"""Fit the denoiser's network to the corpus, from random weights, and write it into the package.

It corrects the suppressor that fit_suppressor.py wrote. Delete results/denoiser_*.npz after a
change to that, to the cues or to the mixtures.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from experiments.logpower.examples import FRAMES, STEPS_PER_UNIT, Examples, examples
from experiments.logpower.loss import BANK, envelope_correlation, third_octaves
from jaxhear.core.identifiability import dotted
from jaxhear.dsp.levels import power_to_db
from jaxhear.models import logpower
from jaxhear.models.logpower.network import (
    CUES,
    FINE_BANDS,
    GROUP,
    LEARNED_CUES,
    PASSED,
    SHARED,
    BandLayer,
    BandNetwork,
    BandRecurrence,
    Hidden,
    fine_bands,
)
from jaxhear.models.logpower.suppressor import MAX_ATTENUATION

FILE = Path(logpower.__file__).parent / "fitted" / "network.npz"
CLIPS, STEPS, PEAK_RATE = 3200, 6400, 0.006
BATCH, PARTS = 12, 4
"""Each step takes one of the `PARTS` of this many clips, from the state that the last one left."""
WEIGHTS = np.array([0.5, 1.0, -50.0])
"""Those of the `measures`."""

_WIDTHS = np.bincount(fine_bands(BANK).membership).astype(np.float32)
_THIRDS = _WIDTHS[:, None] * third_octaves(fine_bands(BANK).centres)
_FLOOR = 10 ** (-MAX_ATTENUATION / 20)


def random_network(narrow: int = 32, summary: int = 96, wide: int = 160) -> BandNetwork:
    """It starts by correcting nothing, with memories from one frame to thirty."""
    rng, groups = np.random.default_rng(0), FINE_BANDS // GROUP

    def dense(inputs: int, *outputs: int, scale: float = 1.0) -> BandLayer:
        return BandLayer(
            rng.normal(0, scale / inputs**0.5, (inputs, outputs[-1])), np.zeros(outputs)
        )

    def unit(inputs: int, units: int) -> BandRecurrence:
        bias = np.append(rng.uniform(-1.7, 1, units), np.zeros(units))
        weights = dense(inputs, 2 * units, scale=0.7).weights
        return BandRecurrence(BandLayer(weights, bias), dense(units, 2 * units, scale=0.5).weights)

    return BandNetwork(
        dense(GROUP * CUES, groups, narrow),
        dense(groups * SHARED, summary),
        unit(summary, wide),
        dense(wide, groups * SHARED),
        unit(narrow + SHARED + 2 * PASSED, narrow),
        dense(narrow, groups, narrow),
        dense(narrow, groups, GROUP, scale=0.0),
    )


def measures(correction: Float[Array, "frames bands"], clip: Examples) -> Float[Array, " 3"]:
    """The error of the waveform and of the loudness in dB, and the correlation of the envelopes."""
    snr, noisy, wanted, coherence = (x.astype(float) for x in clip[1:])
    gain = _FLOOR + (1 - _FLOOR) * jax.nn.sigmoid(snr + correction)
    noisy, wanted = jnp.exp(noisy), jnp.exp(wanted)
    shared, found = coherence * jnp.sqrt(noisy * wanted), gain**2 * noisy

    before, after = (
        jnp.mean(jnp.abs(x) @ _WIDTHS) / _WIDTHS.sum()
        for x in (noisy - 2 * shared + wanted, found - 2 * gain * shared + wanted)
    )
    a, b = (jnp.exp(0.15 * jnp.log(x + 1e-4)) for x in (wanted, found))
    loudness = jnp.mean((a - b) ** 2 + 0.3 * (1 - coherence) * b**2 * (wanted > 1e-3))
    active = wanted @ _WIDTHS > 0.25
    envelopes = envelope_correlation(wanted @ _THIRDS + 1e-7, found @ _THIRDS + 1e-7, active)
    errors = power_to_db(jnp.stack([after + 0.02 * before + 3e-4, loudness + 2e-3]))
    return jnp.append(errors, envelopes)


def scored(network: BandNetwork, hidden: Hidden, clips: Examples, sampled: Array) -> tuple:
    """The loss, and the next state with the mean `measures`. Only `sampled` clips have a sample."""
    shown = (np.arange(CUES) < CUES - LEARNED_CUES) | sampled[:, None]
    scale = jnp.where(shown, 1 / STEPS_PER_UNIT, 0)[:, None]
    step = jax.checkpoint(lambda hidden, cues: network(hidden, cues * scale), prevent_cse=False)
    hidden, corrections = jax.lax.scan(step, hidden, clips.cues.swapaxes(0, 1))
    scores = jax.vmap(measures, (1, 0))(corrections, clips).mean(axis=0)
    return scores @ WEIGHTS, (hidden, scores)


def batches(data: Examples) -> Iterator[tuple[Examples, np.ndarray, np.ndarray]]:
    """Parts of clips, whether each has its sample, and whether it starts from rest."""
    rng, size = np.random.default_rng(0), FRAMES // PARTS
    clips, sampled = rng.integers(len(data.cues), size=BATCH), np.arange(BATCH) % 12 < 5
    part = np.arange(BATCH) % PARTS
    while True:
        frames = part[:, None] * size + np.arange(size)
        at_rest = (part == 0) & (rng.random(BATCH) < 0.85)
        yield Examples(*(x[clips[:, None], frames] for x in data)), sampled, at_rest
        part = (part + 1) % PARTS
        clips = np.where(part == 0, rng.integers(len(data.cues), size=BATCH), clips)


def optimiser(network: BandNetwork, steps: int, peak: float) -> optax.GradientTransformation:
    """Muon for the inner matrices, and Adam for the rest."""

    def rate(step: Array) -> Array:
        return peak * jnp.clip(jnp.minimum((step + 1) / 30, (1 - step / steps) / 0.7), 0.01, 1)

    def kind(path: tuple, _: Array) -> str:
        return "adam" if dotted(path).endswith(("bias", "decoder.weights")) else "muon"

    muon = optax.contrib.muon(rate, beta=0.9, weight_decay=0.03, consistent_rms=0.2)
    kinds = {"muon": muon, "adam": optax.adam(rate, b2=0.99)}
    labels = jax.tree.map_with_path(kind, network)
    return optax.chain(optax.clip_by_global_norm(5.0), optax.partition(kinds, lambda _: labels))


def train(data: Examples, design: Examples, steps: int, peak: float) -> Iterator[BandNetwork]:
    """Truncated backpropagation through time, giving the network at each report on `design`."""
    network = random_network()
    descent = optimiser(network, steps, peak)

    @jax.jit
    def descend(network: BandNetwork, state: PyTree, hidden: Hidden, batch: tuple) -> tuple:
        clips, sampled, at_rest = batch
        hidden = jax.vmap(lambda h, rest: jax.tree.map(lambda x: x * ~rest, h))(hidden, at_rest)
        gradient, (hidden, scores) = jax.grad(scored, has_aux=True)(network, hidden, clips, sampled)
        updates, state = descent.update(gradient, state, network)
        return optax.apply_updates(network, updates), state, hidden, scores

    @jax.jit
    def judged(network: BandNetwork, clips: Examples, sampled: bool) -> Array:
        count = len(clips.cues)
        return scored(network, network.init(count), clips, jnp.full(count, sampled))[1][1]

    state, hidden, history = descent.init(network), network.init(BATCH), []
    for step, batch in zip(range(1, steps + 1), batches(data), strict=False):
        network, state, hidden, scores = descend(network, state, hidden, batch)
        history.append(np.asarray(scores))
        if step % 800 == 0 or step == steps:
            rows = [
                np.mean(history[-500:], axis=0),
                *(judged(network, design, x) for x in (False, True)),
            ]
            figures = " | ".join("{:.2f} dB {:.2f} dB {:.4f}".format(*row) for row in rows)
            print(
                f"{step}, {time.process_time():.0f} s; fit | design | with a sample: {figures}",
                flush=True,
            )
            yield network


def main() -> None:
    for network in train(examples("fit", CLIPS), examples("design", 128), STEPS, PEAK_RATE):
        weights = {dotted(path): np.float16(x) for path, x in jax.tree.leaves_with_path(network)}
        np.savez_compressed(FILE, **weights)


if __name__ == "__main__":
    main()
