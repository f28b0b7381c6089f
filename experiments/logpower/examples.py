"""The cues and targets of many mixtures, worked out once so that training is the network alone."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import soxr

import jaxhear
from experiments.common import RESULTS
from experiments.logpower.corpus import RATE, Signal
from experiments.logpower.mixtures import Mixtures
from jaxhear.dsp.filterbank import power
from jaxhear.inference.hidden_markov import HiddenMarkovSource, frame_powers
from jaxhear.models.logpower.denoiser import observe
from jaxhear.models.logpower.network import fine_bands, no_averages

FRAMES, STEPS_PER_UNIT = 384, 31.0


class Examples(NamedTuple):
    """Each has the axes clip, frame and band.

    Attributes:
        cues: As bytes, `STEPS_PER_UNIT` to a unit.
        snr: The suppressor's.
        noisy, wanted: Log-powers.
        coherence: The correlation of the noisy and the wanted spectrum.
    """

    cues: np.ndarray
    snr: np.ndarray
    noisy: np.ndarray
    wanted: np.ndarray
    coherence: np.ndarray


class Sounds(NamedTuple):
    """Examples for the short delay, whose frames do not show what a gain does to the output.

    Each has the axes clip, step of the recurrences, and frame within that step.

    Attributes:
        cues, snr: As in `Examples`.
        noisy, wanted: The blocks of samples at 16 kHz.
    """

    cues: np.ndarray
    snr: np.ndarray
    noisy: np.ndarray
    wanted: np.ndarray


Clips = Examples | Sounds


def examples(part: str, count: int, low_latency: bool) -> Clips:
    """`count` clips from this part of the corpus, kept in results/ at 0.8 or 2.4 MB each."""
    kind, draw = (Sounds, _sounds) if low_latency else (Examples, _spectra)
    folder = RESULTS / f"denoiser_{part}_{count}_{kind.__name__.lower()}"
    if not folder.exists():
        mixtures, store = Mixtures(part, FRAMES * 256), None
        for index in range(count):
            example = draw(mixtures, 8000 if index % 10 == 9 else RATE)
            store = store or [np.zeros((count, *x.shape), x.dtype) for x in example]
            for field, values in zip(store, example, strict=True):
                field[index] = values
        folder.mkdir(parents=True)
        for name, field in zip(kind._fields, store, strict=True):
            np.save(folder / name, field)
    return kind(*(np.load(folder / f"{name}.npy", mmap_mode="r") for name in kind._fields))


def _spectra(mixtures: Mixtures, rate: int) -> Examples:
    """The noise is learned from 2 to 10 s of its sample."""
    wanted, noisy, sample = (_resampled(x, RATE, rate) for x in mixtures.draw())
    suppressor = _suppressor(rate, False)
    powers = np.asarray(frame_powers(sample, suppressor.bank))
    powers = powers[: int(mixtures.rng.uniform(2, 16) / suppressor.bank.hop)]
    noise = HiddenMarkovSource.from_powers(powers, suppressor.bank)
    return _example(suppressor, noise, wanted, noisy)


def _sounds(mixtures: Mixtures, rate: int) -> Sounds:
    wanted, noisy = (_resampled(x, RATE, rate) for x in mixtures.draw()[:2])
    blocks = (np.float16(_resampled(x, rate, RATE)).reshape(FRAMES, 4, -1) for x in (noisy, wanted))
    return Sounds(*_seen(_suppressor(rate, True), noisy), *blocks)


def _resampled(signal: Signal, rate: int, to: int) -> Signal:
    return signal if rate == to else soxr.resample(signal, rate, to)


@functools.cache
def _suppressor(rate: int, low_latency: bool) -> jaxhear.NoiseSuppressor:
    return jaxhear.Denoiser(rate, low_latency, network=False).suppressor


@eqx.filter_jit
def _seen(suppressor: jaxhear.NoiseSuppressor, noisy: jax.Array) -> tuple[jax.Array, jax.Array]:
    bank = suppressor.bank
    powers = power(bank.analyse(bank.init(), noisy.reshape(-1, bank.block_size))[1])
    _, seen = observe(bank, None, (no_averages(), None), powers, jaxhear.run(suppressor, powers)[1])
    stored = jnp.rint(STEPS_PER_UNIT * seen.cues).astype("int8"), jnp.float16(seen.snr)
    return tuple(x.reshape(FRAMES, -1, *x.shape[1:]) for x in stored)


@eqx.filter_jit
def _example(
    suppressor: jaxhear.NoiseSuppressor, noise: HiddenMarkovSource, *sounds: jax.Array
) -> Examples:
    bank, bands = suppressor.bank, fine_bands(suppressor.bank)
    wanted, noisy = (bank.analyse(bank.init(), x.reshape(FRAMES, -1))[1] for x in sounds)
    _, suppression = jaxhear.run(suppressor, power(noisy))
    _, seen = observe(bank, noise, (no_averages(), noise.init()), power(noisy), suppression)
    scale = np.where(bands.centres < bank.sample_rate / 2, RATE / bank.sample_rate, 0)
    mixed, clean, shared = (
        scale * bands.of_bins((a * b.conj()).real) + 1e-12
        for a, b in ((noisy, noisy), (wanted, wanted), (noisy, wanted))
    )
    rest = seen.snr, jnp.log(mixed), jnp.log(clean), shared / jnp.sqrt(mixed * clean)
    return Examples(jnp.rint(STEPS_PER_UNIT * seen.cues).astype("int8"), *map(jnp.float16, rest))
