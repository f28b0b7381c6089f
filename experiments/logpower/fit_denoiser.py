"""Fit the denoiser's network to the corpus, for each delay, and write it into the package.

python -m experiments.logpower.fit_denoiser [network] [low_latency]

That of the long delay starts from random weights, and that of the short from the long one's. Each
corrects the suppressor that fit_suppressor.py wrote. Delete results/denoiser_* after a change to
that, to the cues or to the mixtures.
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from experiments.logpower.examples import FRAMES, STEPS_PER_UNIT, Clips, Examples, Sounds, examples
from experiments.logpower.loss import BANK, envelope_correlation, third_octaves
from jaxhear.core.identifiability import dotted
from jaxhear.core.loops import outer_loop
from jaxhear.dsp.filterbank import FilterBank, power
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


class Plan(NamedTuple):
    """How one network is fitted. `weights` are those of the `measures`."""

    low_latency: bool
    clips: int
    steps: int
    peak_rate: float
    weights: tuple[float, float, float]


PLANS = {
    "network": Plan(False, 3200, 6400, 0.006, (0.5, 1.0, -50.0)),
    # A short delay costs most in the waveform, so that weighs more here.
    "low_latency": Plan(True, 1600, 2400, 0.003, (1.0, 1.0, -50.0)),
}
FOLDER = Path(logpower.__file__).parent / "fitted"
BATCH, PARTS = 12, 4
"""Each step takes one of the `PARTS` of this many clips, from the state that the last one left."""

_WIDTHS = np.bincount(fine_bands(BANK).membership).astype(np.float32)
_THIRDS = _WIDTHS[:, None] * third_octaves(fine_bands(BANK).centres)
_SHORT = FilterBank(BANK.sample_rate)
_SPREAD = np.eye(FINE_BANDS, dtype=np.float32)[
    :, np.pad(fine_bands(BANK).membership, (0, 14), "edge")
]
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


def warmed_network() -> BandNetwork:
    """That of the long delay, blind to the last cues, which mean something else at the short."""
    network = BandNetwork.fitted()
    kept = np.tile(np.arange(CUES) < CUES - LEARNED_CUES, GROUP)[:, None]
    return eqx.tree_at(lambda x: x.encoder.weights, network, network.encoder.weights * kept)


class Powers(NamedTuple):
    """In each frame and band of the 32 ms bank.

    Attributes:
        found, wanted: Those of the output and of its target.
        coherence: The correlation of their spectra.
        before, after: Those of the error of the input and of the output.
    """

    found: Array
    wanted: Array
    coherence: Array
    before: Array
    after: Array


def in_the_bank(gain: Float[Array, "frames bands"], clip: Examples) -> Powers:
    """At the long delay, the output's spectrum is close to the input's times the gain."""
    noisy, wanted, coherence = (x.astype(float) for x in clip[2:])
    noisy, wanted = jnp.exp(noisy), jnp.exp(wanted)
    shared, found = coherence * jnp.sqrt(noisy * wanted), gain**2 * noisy
    before, after = noisy - 2 * shared + wanted, found - 2 * gain * shared + wanted
    return Powers(found, wanted, coherence, before, after)


def resynthesised(gain: Float[Array, "steps frames bands"], clip: Sounds) -> Powers:
    """At the short delay the output is made, and analysed anew. Its first frame has no past."""
    noisy, wanted = (x.astype(float).reshape(-1, _SHORT.block_size) for x in clip[2:])
    state, spectra = _SHORT.analyse(_SHORT.init()._replace(offset=None), noisy)
    _, output = _SHORT.synthesise(state, spectra * (gain.reshape(len(noisy), -1) @ _SPREAD))
    rest = BANK.init()._replace(offset=None)
    output, noisy, wanted = (
        BANK.analyse(rest, x.reshape(-1, BANK.block_size))[1]
        for x in (output[8:], noisy[7:-1], wanted[7:-1])
    )
    found, target, before, after = (
        fine_bands(BANK).of_bins(power(x)) + 1e-12
        for x in (output, wanted, noisy - wanted, output - wanted)
    )
    coherence = jnp.clip((found + target - after) / (2 * jnp.sqrt(found * target)), -1, 1)
    return Powers(found, target, jax.lax.stop_gradient(coherence), before, after)


def measures(correction: Float[Array, "... bands"], clip: Clips) -> Float[Array, " 3"]:
    """The error of the waveform and of the loudness in dB, and the correlation of the envelopes."""
    gain = _FLOOR + (1 - _FLOOR) * jax.nn.sigmoid(clip.snr.astype(float) + correction)
    powers = resynthesised(gain, clip) if isinstance(clip, Sounds) else in_the_bank(gain, clip)
    found, wanted, coherence = powers[:3]
    before, after = (jnp.mean(jnp.abs(x) @ _WIDTHS) / _WIDTHS.sum() for x in powers[3:])
    a, b = (jnp.exp(0.15 * jnp.log(x + 1e-4)) for x in (wanted, found))
    loudness = jnp.mean((a - b) ** 2 + 0.3 * (1 - coherence) * b**2 * (wanted > 1e-3))
    active = wanted @ _WIDTHS > 0.25
    envelopes = envelope_correlation(wanted @ _THIRDS + 1e-7, found @ _THIRDS + 1e-7, active)
    errors = power_to_db(jnp.stack([after + 0.02 * before + 3e-4, loudness + 2e-3]))
    return jnp.append(errors, envelopes)


def scored(network: BandNetwork, hidden: Hidden, clips: Clips, sampled: Array) -> tuple:
    """The next state, and the mean `measures`. At the long delay, `sampled` clips have a sample."""
    shown = (np.arange(CUES) < CUES - LEARNED_CUES) | sampled[:, None] | isinstance(clips, Sounds)
    scale = jnp.where(shown, 1 / STEPS_PER_UNIT, 0)[:, None]

    def step(hidden: Hidden, cues: Array) -> tuple[Hidden, Array]:
        """The recurrences take the first of their frames."""
        features = network.encode(cues.reshape(len(cues), -1, *cues.shape[-2:]) * scale[:, None])
        hidden = network.recur(hidden, features[:, 0])
        steering = jnp.broadcast_to(network.mixer(hidden.groups)[:, None], features.shape)
        return hidden, network.decode(steering, features).reshape(cues.shape[:-1])

    hidden, corrections = outer_loop(step, hidden, clips.cues.swapaxes(0, 1))
    return hidden, jax.vmap(measures, (1, 0))(corrections, clips).mean(axis=0)


def batches(data: Clips) -> Iterator[tuple[Clips, np.ndarray, np.ndarray]]:
    """Parts of clips, whether each has its sample, and whether it starts from rest."""
    rng, size = np.random.default_rng(0), FRAMES // PARTS
    clips, sampled = rng.integers(len(data.cues), size=BATCH), np.arange(BATCH) % 12 < 5
    part = np.arange(BATCH) % PARTS
    while True:
        frames = part[:, None] * size + np.arange(size)
        at_rest = (part == 0) & (rng.random(BATCH) < 0.85)
        yield type(data)(*(x[clips[:, None], frames] for x in data)), sampled, at_rest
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


def train(plan: Plan, data: Clips, design: Clips) -> Iterator[BandNetwork]:
    """Truncated backpropagation through time, giving the network at each report on `design`."""
    network = warmed_network() if plan.low_latency else random_network()
    descent = optimiser(network, plan.steps, plan.peak_rate)

    def loss(*arguments: PyTree) -> tuple[Array, tuple]:
        hidden, scores = scored(*arguments)
        return scores @ np.array(plan.weights), (hidden, scores)

    @jax.jit
    def descend(network: BandNetwork, state: PyTree, hidden: Hidden, batch: tuple) -> tuple:
        clips, sampled, at_rest = batch
        hidden = jax.vmap(lambda h, rest: jax.tree.map(lambda x: x * ~rest, h))(hidden, at_rest)
        gradient, (hidden, scores) = jax.grad(loss, has_aux=True)(network, hidden, clips, sampled)
        updates, state = descent.update(gradient, state, network)
        return optax.apply_updates(network, updates), state, hidden, scores

    @jax.jit
    def judged(network: BandNetwork, clips: Clips, sampled: bool) -> Array:
        def each(clip: Clips) -> Array:
            clips = jax.tree.map(lambda x: x[None], clip)
            return scored(network, network.init(1), clips, jnp.full(1, sampled))[1]

        return jax.lax.map(each, clips).mean(axis=0)

    state, hidden, history = descent.init(network), network.init(BATCH), []
    for step, batch in zip(range(1, plan.steps + 1), batches(data), strict=False):
        network, state, hidden, scores = descend(network, state, hidden, batch)
        history.append(np.asarray(scores))
        if step % (plan.steps // 8) == 0:
            samples = [False] if plan.low_latency else [False, True]
            rows = [np.mean(history, axis=0), *(judged(network, design, x) for x in samples)]
            figures = " | ".join("{:.2f} dB {:.2f} dB {:.4f}".format(*row) for row in rows)
            print(f"{step}, {time.process_time():.0f} s; fit | design: {figures}", flush=True)
            history.clear()
            yield network


def write(network: BandNetwork, file: Path) -> None:
    weights = {dotted(path): np.float16(x) for path, x in jax.tree.leaves_with_path(network)}
    np.savez_compressed(file, **weights)


def main() -> None:
    for name in sys.argv[1:] or PLANS:
        plan = PLANS[name]
        parts = {"fit": plan.clips, "design": 128}
        for network in train(plan, *(examples(*x, plan.low_latency) for x in parts.items())):
            write(network, FOLDER / f"{name}.npz")


if __name__ == "__main__":
    main()
