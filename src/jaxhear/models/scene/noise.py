"""Learning the prior of a noise from a recording that also holds speech.

It is expectation maximisation, in NumPy, for frames that each have one state k of the talker and
one state j of the noise:

    z ~ CN(0, channel · speech[k] + noise[j])

No prior fits a new talker as well as spectra that are learned from that very talker, so the
likeliest noise of all would take in the speech. Two things keep it out. The `channel`, a gain in
each bin, is fitted along with the noise and then dropped. And where a voice has its strong
harmonics, below about 900 Hz, the states of the noise differ only in their level.
"""

import numpy as np
import scipy
from jaxtyping import Float

from jaxhear.inference.hidden_markov import HiddenMarkovSource, chain_of_shares

_VOICE_HZ = 900.0
_ITERATIONS = 15
_QUIET = 0.2  # The quantile of each bin's power from which the noise starts.
_PRIOR_FRAMES = 0.5  # Each state is drawn towards their mean by this many frames' worth.
_FRAMES_AT_ONCE = 2048


def learn_noise(
    powers: Float[np.ndarray, "frames bins"], talker: HiddenMarkovSource, states: int
) -> HiddenMarkovSource:
    """The noise that explains `powers` together with `talker`. No frame is missing or silent."""
    scale, hertz = powers.mean(dtype=float), talker.bank.frequencies
    powers = (powers / scale).astype(np.float32)
    powers += 1e-4 * powers.mean(axis=0) + 1e-9
    voiced = (1 / (1 + (hertz / _VOICE_HZ) ** 8)).astype(np.float32)
    occupancy, speech = np.asarray(talker.occupancy()), np.exp(np.asarray(talker.log_spectra))
    speech /= 2 * (occupancy @ speech).mean()

    # At first the talker has what rises above the floor at low frequencies, and the noise the rest.
    floor = np.quantile(powers, _QUIET, axis=0) / -np.log1p(-_QUIET)
    rungs, excess = np.arange(states)[:, None] / max(states - 1, 1), powers.mean(axis=0) / floor
    noise = 0.7 * floor * 3**rungs * np.maximum(excess, 1) ** (1.3 * rungs * (1 - voiced))
    weights = np.full(states, 1 / states)

    for _ in range(_ITERATIONS):
        precisions = (1 / (speech[:, None] + noise)).astype(np.float32)
        prior = np.outer(occupancy, weights) + 1e-12
        shares, counts, sums = _expectations(powers, precisions, prior, talker)
        weights = (shares.sum(axis=0) + 0.1) / (len(shares) + 0.1 * states)

        # The likelihood's slope in each variance is `up - down`, and their ratio is the update.
        up, down = sums * precisions**2, counts[..., None] * precisions
        pull = _PRIOR_FRAMES / noise
        noise *= ((up.sum(0) + pull * (weights @ noise) / noise) / (down.sum(0) + pull)) ** 0.7
        speech *= np.sqrt((up.sum(1) * speech).sum(0) / (down.sum(1) * speech).sum(0))

        differences = np.log(noise / noise[0])
        levels = np.average(differences, axis=1, weights=voiced, keepdims=True)
        noise *= np.exp(voiced * (levels - differences))
    chain = chain_of_shares(shares, talker.bank)
    return HiddenMarkovSource(talker.bank, np.log(scale * noise), *chain, talker.bandwidth)


def _expectations(
    powers: Float[np.ndarray, "frames bins"],
    precisions: Float[np.ndarray, "speech noise bins"],
    prior: Float[np.ndarray, "speech noise"],
    talker: HiddenMarkovSource,
) -> tuple[
    Float[np.ndarray, "frames noise"],
    Float[np.ndarray, "speech noise"],
    Float[np.ndarray, "speech noise bins"],
]:
    """Each frame's posterior over the noise's states, and each pair's frames and summed power."""
    used = int(np.sum(talker.bank.frequencies < talker.bandwidth))
    sharpness = float(talker.sharpness)
    pairs = precisions.reshape(prior.size, -1)[:, :used]
    constant = (np.log(prior).ravel() + sharpness * np.log(pairs).sum(axis=1)).astype(np.float32)
    shares, counts, sums = [], np.zeros(prior.shape), np.zeros(precisions.shape)
    for start in range(0, len(powers), _FRAMES_AT_ONCE):
        part = powers[start : start + _FRAMES_AT_ONCE]
        joint = scipy.special.softmax(constant - sharpness * part[:, :used] @ pairs.T, axis=1)
        joint[joint < 1e-9] = 0  # Subnormal numbers are slow.
        shares.append(joint.reshape(-1, *prior.shape).sum(axis=1))
        counts += joint.sum(axis=0).reshape(prior.shape)
        sums += (joint.T @ part).reshape(precisions.shape)
    return np.concatenate(shares), counts, sums
