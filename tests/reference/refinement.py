"""The denoiser's second stage at 16 kHz with no learned noise, a frame and a group at a time."""

import numpy as np
from scipy.special import expit

EDGES = np.r_[0:64, np.rint(np.geomspace(64, 7600 / 31.25, 65))].astype(int)


def in_bands(values):
    return np.add.reduceat(values[: EDGES[-1]], EDGES[:-1]) / np.diff(EDGES)


def dense(layer, x, group=None):
    return x @ layer.weights + (layer.bias[group] if layer.bias.ndim == 2 else layer.bias)


def gated(unit, hidden, x):
    gate, candidate = np.split(dense(unit.input, x) + hidden @ unit.feedback, 2)
    return expit(-2 * gate) * hidden + expit(2 * gate) * np.tanh(candidate)


def around(values):
    groups = np.pad(values.reshape(32, 4).mean(axis=1), 1, "edge")
    return np.repeat(np.convolve(groups, [0.25, 0.5, 0.25], "valid"), 4)


def gains(network, powers, noises, snrs, floor, hop):
    """From the powers, and the suppressor's log-power of the noise and ln(speech / noise)."""
    wide = np.zeros(len(network.spectrum.feedback))
    narrow = np.zeros((32, len(network.groups.feedback)))
    recent = usual = overall = last = 0
    for count, (power, noise, snr) in enumerate(zip(powers, noises, snrs, strict=True), 1):
        level = np.log(in_bands(power) + 1e-9 * power.mean())
        recent += max(hop / 0.05, 1 / count) * (level - recent)
        usual += max(hop / 1.5, 1 / count) * (level - usual)
        overall += max(hop / 3, 1 / count) * (np.exp(level[2:96]).sum() / 128 - overall)
        cues = np.zeros((128, 8))
        cues[:, 0] = (level - np.log(overall)) / 3 + 1.3
        cues[:, 1] = (level - in_bands(noise)) / 2.5 - 0.4
        cues[:, 2] = in_bands(snr) / 3 + 0.3
        cues[:, 3], cues[:, 4] = (level - usual) / 2, level - recent
        if hop < 0.016:
            rise, last = (level - last) * (count > 1), level
            cues[:, 5:] = np.c_[1.5 * rise, around(3 * rise), around(level - recent)]
        cues = (4 * np.tanh(cues / 4)).reshape(32, 32)

        features = np.maximum([dense(network.encoder, cues[g], g) for g in range(32)], 0)
        summary = np.maximum(dense(network.summary, features[:, :8].ravel()), 0)
        is_due = (count - 1) % round(0.016 / hop) == 0
        wide = gated(network.spectrum, wide, summary) if is_due else wide
        context, correction = dense(network.context, wide).reshape(32, 8), []
        for g in range(32):
            beside = [features[k, 8:12] if 0 <= k < 32 else np.zeros(4) for k in (g - 1, g + 1)]
            inputs = np.r_[features[g], context[g], *beside]
            narrow[g] = gated(network.groups, narrow[g], inputs) if is_due else narrow[g]
            mixed = np.maximum(dense(network.mixer, narrow[g], g) + features[g], 0)
            correction.extend(dense(network.decoder, mixed, g))

        correction = np.array(correction) * (min(count * hop / 0.25, 1) if hop < 0.016 else 1)
        above = np.minimum(snr[EDGES[-1] :], in_bands(snr)[-4:].mean()) + np.mean(correction[-4:])
        below = snr[: EDGES[-1]] + np.repeat(correction, np.diff(EDGES))
        yield floor + (1 - floor) * expit(np.r_[below, above])
