"""The paper's speech system in plain NumPy: Kalman passes, one sample and one model at a time."""

import numpy as np

from tests.reference.tvar_dense import cross_entropy, error_energy, gamma_divergence

MODELS = [(1, None), (1, 0.0), (2, 0.0), (1, 0.01), (2, 0.01)]
"""Order and drift. The random walk, whose coefficient is 1, has None."""

PROCESS_PRIOR, INITIAL_VARIANCE = np.array([1.0, 0.1]), 1e4


def enhance(audio, noise_variance, size=80, hop=60):
    """Frames that end at each multiple of `hop`, faded into one another."""
    overlap = size - hop
    padded = np.pad(audio, (overlap, size + hop)) / np.sqrt(noise_variance)
    fade = (np.arange(overlap) + 0.5) / overlap
    window, speech = np.r_[fade, np.ones(hop - overlap), fade[::-1]], np.zeros(len(padded))
    for start in range(0, len(audio) + overlap, hop):
        fits = [smooth(padded[start : start + size], *model) for model in MODELS]
        speech[start : start + size] += window * min(fits, key=lambda fit: fit[0])[1]
    return speech[overlap:][: len(audio)] * np.sqrt(noise_variance)


def smooth(y, order, drift, iterations=20):
    """The free energy and the posterior mean of a signal in noise of unit variance."""
    lagged = np.lib.stride_tricks.sliding_window_view(np.r_[[y.mean()] * order, y], order + 1)
    moments = lagged[:, ::-1, None] * lagged[:, None, ::-1]
    process = PROCESS_PRIOR + np.array([len(y), len(y) * y.var()]) / 2
    for _ in range(3):
        theta, _ = coefficients(moments, process, None if drift is None else 0.0)
        process = PROCESS_PRIOR + np.array([len(y), squared_error(moments, theta)]) / 2
    for _ in range(iterations):
        means, covariances, energy = samples(y, theta, process[0] / process[1])
        moments = covariances + means[:, :, None] * means[:, None]
        theta, divergence = coefficients(moments, process, drift)
        error = squared_error(moments, theta)
        process = PROCESS_PRIOR + np.array([len(y), error]) / 2
    energy += divergence + error_energy(process, len(y), error)
    energy += (np.log(2 * np.pi) + (y - means[:, 0]) ** 2 + covariances[:, 0, 0]).sum() / 2
    return energy + gamma_divergence(process, PROCESS_PRIOR), means[:, 0]


def absorb(mean, covariance, information, precision):
    posterior = np.linalg.inv(np.linalg.inv(covariance) + precision)
    return posterior @ (np.linalg.solve(covariance, mean) + information), posterior


def samples(y, theta, gamma):
    """The joint of (x[t], ..., x[t-M]) at each t, and E[ln q(x) - ln p(x[1-M..0])]."""
    order = len(theta[0][0])
    prior = mean, covariance = np.zeros(order), INITIAL_VARIANCE * np.eye(order)
    filtered = []
    for value, (weights, doubt) in zip(y, theta, strict=True):
        mean, covariance = absorb(mean, covariance, 0, gamma * doubt)
        extend = np.vstack([weights, np.eye(order)])
        mean, covariance = extend @ mean, extend @ covariance @ extend.T
        covariance[0, 0] += 1 / gamma
        gain = covariance[0] / (covariance[0, 0] + 1)
        joint = mean + gain * (value - mean[0]), covariance - np.outer(gain, covariance[0])
        filtered.append(joint)
        mean, covariance = joint[0][:-1], joint[1][:-1, :-1]
    energy, joints = -cross_entropy((mean, covariance), (mean, covariance)), []
    for m, v in reversed(filtered):
        gain = np.linalg.solve(v[:-1, :-1], v[:-1]).T
        joints.append((m + gain @ (mean - m[:-1]), v + gain @ (covariance - v[:-1, :-1]) @ gain.T))
        energy -= np.log(2 * np.pi * np.e * (v[-1, -1] - gain[-1] @ v[-1, :-1])) / 2
        mean, covariance = joints[-1][0][1:], joints[-1][1][1:, 1:]
    means, covariances = map(np.array, zip(*reversed(joints), strict=True))
    return means, covariances, energy + cross_entropy((mean, covariance), prior)


def coefficients(moments, process, drift):
    """The belief about θ at each t, and the KL divergence of q(θ) from its prior."""
    messages, eye = process[0] / process[1] * moments, np.eye(moments.shape[1] - 1)
    belief = prior = 0 * eye[0], eye
    if drift is None:
        return [(np.ones(1), np.zeros((1, 1)))] * len(moments), 0.0
    if drift == 0:
        belief = absorb(*prior, messages[:, 0, 1:].sum(0), messages[:, 1:, 1:].sum(0))
        return [belief] * len(moments), cross_entropy(belief, prior) - cross_entropy(belief, belief)
    filtered = []
    for message in messages:
        filtered.append(belief)
        belief = absorb(belief[0], belief[1] + drift * eye, message[0, 1:], message[1:, 1:])
    divergence, beliefs = -cross_entropy(belief, belief), []
    for m, v in reversed(filtered):
        beliefs.append(belief)
        gain = np.linalg.solve(v + drift * eye, v).T
        rest, (mean, covariance) = v - gain @ v, belief
        belief = m + gain @ (mean - m), rest + gain @ covariance @ gain.T
        step = mean - belief[0], rest + (eye - gain) @ covariance @ (eye - gain).T
        divergence += cross_entropy(step, (0, drift * eye))
        divergence -= np.linalg.slogdet(2 * np.pi * np.e * rest)[1] / 2
    return beliefs[::-1], divergence + cross_entropy(belief, prior)


def squared_error(moments, theta):
    whiteners = [np.append(1, -mean) for mean, _ in theta]
    pairs = zip(moments, whiteners, theta, strict=True)
    return sum(a @ s @ a + (doubt * s[1:, 1:]).sum() for s, a, (_, doubt) in pairs)
