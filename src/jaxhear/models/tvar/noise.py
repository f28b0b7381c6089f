"""The spectrum of steady noise: from its parameters, or from a few seconds of noisy speech."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.core.numerics import matmul
from jaxhear.dsp.filterbank import FilterBank, power
from jaxhear.dsp.framing import shift_in
from jaxhear.dsp.levels import SILENCE

COLOUR_TERMS = 12

_KNEE_HZ = 700.0
_REACH_HZ = 125.0
_SPEECH_RATIO = 1.5
_STEEPNESS = 7.0
_ITERATIONS = 4
_MEAN_OVER_5TH_PERCENTILE = 2.5


class Lookahead(NamedTuple):
    """What the inference of the noise remembers.

    Attributes:
        waiting: The samples that wait for the noise after them.
        powers: The spectra of the recent blocks.
    """

    waiting: Float[Array, " samples"]
    powers: Float[Array, "blocks bins"]


def coloured(
    variance: Float[Array, ""], colour: Float[Array, " terms"], bank: FilterBank
) -> Float[Array, " bins"]:
    """The smooth spectrum whose mean is `variance`, and whose mel cepstrum is `colour`."""
    mels = np.log1p(bank.frequencies / _KNEE_HZ)
    cosines = np.cos(np.pi * np.outer(np.arange(1, len(colour) + 1), mels / mels[-1]))
    logs = matmul(colour, cosines)
    shape = jnp.exp(logs - logs.max())
    return variance * (shape / shape.mean())


def listen(
    bank: FilterBank, state: Lookahead, block: Float[Array, " size"]
) -> tuple[Lookahead, tuple[Float[Array, " size"], Float[Array, " bins"]]]:
    """The next state, the block that is now due, and the spectrum of the noise around it."""
    signal = jnp.concatenate([state.waiting, block])
    recent, _ = split_missing(signal[-(len(block) + bank.latency) :])
    hops, before = recent.reshape(-1, bank.block_size), recent[: bank.latency]
    start = bank.init()._replace(history=before, offset=None)
    _, spectra = bank.analyse(start, hops[bank.latency // bank.block_size :])
    whole = (hops != 0).any(1).all()  # It has no gap and no digital silence.
    powers = shift_in(state.powers, jnp.where(whole, power(spectra).mean(0), 0)[None])
    due, waiting = jnp.split(signal, [len(block)])
    return Lookahead(waiting, powers), (due, noise_spectrum(powers, bank))


def nearby(values: Float[Array, "rows bins"], bank: FilterBank) -> Float[Array, "rows bins"]:
    """The mean over the bins within 125 Hz of each."""
    reach = round(_REACH_HZ / bank.frequencies[1])
    padded, width = jnp.pad(values, [(0, 0), (reach, reach)], mode="edge"), 2 * reach + 1
    return jax.lax.reduce_window(padded, 0.0, jax.lax.add, (1, width), (1, 1), "VALID") / width


def noise_spectrum(powers: Float[Array, "blocks bins"], bank: FilterBank) -> Float[Array, " bins"]:
    """The mean of `powers` where they hold noise alone. A block of zeros counts for nothing.

    As in EM for a mixture, it alternates between the chance that there is no speech in the bins
    nearby, given the spectrum, and the spectrum given those chances. It starts from each bin's
    quietest blocks: from higher up it would take the harmonics of a steady voice for noise.
    """
    heard = (powers > 0).any(1, keepdims=True)
    lowest = -jax.lax.top_k(jnp.where(heard, -powers, -jnp.inf).T, 1 + len(powers) // 20)[0]
    percentile = jnp.where(heard.any(), lowest[:, jnp.maximum(heard.sum() - 1, 0) // 20], 0)
    start = jnp.maximum(_MEAN_OVER_5TH_PERCENTILE * percentile, SILENCE)

    def refine(_: Array | int, spectrum: Float[Array, " bins"]) -> Float[Array, " bins"]:
        ratio = powers / spectrum[None]
        log_odds = _STEEPNESS * (_SPEECH_RATIO - nearby(ratio, bank))
        alone = jnp.where(heard, jax.nn.sigmoid(log_odds), 0)
        change = ((alone * ratio).sum(0) + 0.1) / (alone.sum(0) + 0.1)
        return jnp.maximum(spectrum * change, SILENCE)

    return jax.lax.fori_loop(0, _ITERATIONS, refine, start)
