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
from experiments.logpower.corpus import RATE
from experiments.logpower.mixtures import Mixtures
from jaxhear.dsp.filterbank import FilterBank, power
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


def examples(part: str, count: int) -> Examples:
    """`count` clips from this part of the corpus. They are kept in results/, at 0.8 MB each."""
    file = RESULTS / f"denoiser_{part}_{count}.npz"
    if not file.exists():
        RESULTS.mkdir(exist_ok=True)
        np.savez(file, *_drawn(part, count))
    return Examples(*np.load(file).values())


def _drawn(part: str, count: int) -> Examples:
    """One in ten is at 8 kHz. The noise is learned from 2 to 10 s of its sample."""
    mixtures, store = Mixtures(part, FRAMES * 256), None
    for index in range(count):
        rate, sounds = 8000 if index % 10 == 9 else RATE, mixtures.draw()
        wanted, noisy, sample = (
            x if rate == RATE else soxr.resample(x, RATE, rate) for x in sounds
        )
        suppressor = _suppressor(rate)
        powers = np.asarray(frame_powers(sample, suppressor.bank))
        powers = powers[: int(mixtures.rng.uniform(2, 16) / suppressor.bank.hop)]
        noise = HiddenMarkovSource.from_powers(powers, suppressor.bank)
        example = _example(suppressor, noise, wanted, noisy)
        store = store or Examples(*(np.zeros((count, *x.shape), x.dtype) for x in example))
        for field, values in zip(store, example, strict=True):
            field[index] = values
    return store


@functools.cache
def _suppressor(rate: int) -> jaxhear.NoiseSuppressor:
    return jaxhear.NoiseSuppressor(FilterBank(rate, hop=0.016, delay=0.032))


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
