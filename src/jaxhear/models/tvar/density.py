"""The density of the enhancer's input, as the autoregression that `TVAREnhancer` writes down."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.inputs import split_missing
from jaxhear.dsp.filterbank import FilterBank, power
from jaxhear.dsp.framing import frame, hann
from jaxhear.dsp.prediction import Predictor
from jaxhear.dsp.stft import stft
from jaxhear.inference.predictive import prediction_errors, student_surprise
from jaxhear.models.tvar.noise import nearby

_FREEDOM = 8.0
"""The samples that the expected variance of a hop is worth."""


def score(
    bank: FilterBank,
    history: Float[Array, " frame"],
    hops: Float[Array, "hops size"],
    noise: Float[Array, "hops bins"],
) -> tuple[Float[Array, " frame"], Float[Array, " hops"]]:
    """The next history, and -ln p of each hop given the frame before it and the `noise` by then."""
    (samples, observed), size = split_missing(hops), bank.block_size
    signal, fall = jnp.concatenate([history, samples.reshape(-1)]), size // 2
    rise = len(history) - fall  # The latest samples tell most.
    window = np.append(hann(2 * rise)[:rise], hann(2 * fall)[fall:])
    recent = nearby(power(stft(signal[:-size], window, size, bank.fft_size)), bank)
    source = _predictor(jnp.hypot(recent, noise), size)
    frames = frame(signal[len(history) - size :], 2 * size, size)
    errors = jax.vmap(prediction_errors)(source, frames)
    surprise = jax.vmap(student_surprise, (0, 0, None, 0))
    return signal[hops.size :], surprise(errors, source.variance, _FREEDOM, observed)


def _predictor(spectra: Float[Array, "hops bins"], order: int) -> Predictor:
    """Kolmogorov's factorisation, by the cepstrum. Unlike Levinson's, it suits a high order."""
    cepstrum = jnp.fft.irfft(jnp.log(spectra))
    causal = jnp.pad(cepstrum[:, 1 : order + 1], [(0, 0), (1, 0)])
    whitener = jnp.fft.irfft(jnp.exp(-jnp.fft.rfft(causal, cepstrum.shape[1])))
    return Predictor(-whitener[:, 1 : order + 1], jnp.exp(cepstrum[:, 0]))
