"""Equation 16 of the hearing-loss paper, and its online EM written out for observed gains."""

import numpy as np


def kalman_gains(levels, alpha, beta, process, observation):
    """From a flat prior, whose first update is the limit of eq. 16 as the variance grows."""
    gain, variance = (levels[0] - beta) / alpha - levels[0], observation / alpha**2
    track = [(gain, variance)]
    for level in levels[1:]:
        predicted = variance + process
        error = level - alpha * (level + gain) - beta
        gain += alpha * predicted / (observation + alpha**2 * predicted) * error
        variance = observation * predicted / (observation + alpha**2 * predicted)
        track.append((gain, variance))
    return np.array(track).T


def online_em(levels, gains, alpha, beta, shape, scale, iterations):
    """Precision-weighted sums over the past, to which each iteration adds the present."""
    past = np.array([0.0, 0.0, 0.0, 0.0, shape, scale])
    variance = scale / (shape + 1)
    for s, x in zip(levels, levels + gains, strict=True):
        for _ in range(iterations):
            now = past + np.array([x * x, x * (s - beta), 1, 0, 0, 0]) / variance
            alpha = now[1] / now[0]
            now[3] += (s - alpha * x) / variance
            beta = now[3] / now[2]
            now[4:] += 0.5, (s - alpha * x - beta) ** 2 / 2
            variance = now[5] / (now[4] + 1)
        past = now
    return alpha, beta, variance
