"""Kalman LOCO in plain NumPy, with the paper's dense matrices and sign conventions."""

import numpy as np
import scipy.linalg


def kalman(y, speech, noise, variances, measurement, lag=0, start=None):
    """Eqs. 8 to 14, for a[n], b[n] and variances at every sample.

    Returns ŝ(n - lag | n), each sample's -ln p, and the belief after each sample.
    """
    p, q = speech.shape[1], noise.shape[1]
    B = np.zeros((p + q, 2))
    B[p - 1, 0] = B[-1, 1] = 1
    C = B.sum(1)
    x, P = start or (np.zeros(p + q), np.zeros((p + q, p + q)))
    estimates, energies, beliefs = [], [], []
    for n in range(len(y)):
        A = scipy.linalg.block_diag(np.eye(p, k=1), np.eye(q, k=1))
        A[p - 1, :p], A[-1, p:] = -speech[n, ::-1], -noise[n, ::-1]
        x, P = A @ x, A @ P @ A.T + B @ np.diag(variances[n]) @ B.T
        S, error = C @ P @ C + measurement[n], y[n] - C @ x
        K = P @ C / S
        x, P = x + K * error, (np.eye(p + q) - np.outer(K, C)) @ P
        estimates.append(x[p - 1 - lag])
        energies.append((np.log(2 * np.pi * S) + error**2 / S) / 2)
        beliefs.append((x, P))
    return np.array(estimates), np.array(energies), beliefs


def lpc(signal, order, size=128, hop=32, forgetting=0.95, floor=0.0):
    """Eqs. 15 and 16 for the frame that ends with each hop, from smoothed autocorrelations."""
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    padded, r, models = np.append(np.zeros(size - hop), signal), np.zeros(order + 1), []
    for start in range(0, len(signal), hop):
        frame = window * padded[start : start + size]
        new = np.correlate(frame, frame, "full")[size - 1 : size + order]
        r = forgetting * r + (1 - forgetting) * new
        a = np.linalg.solve(scipy.linalg.toeplitz(r[:-1]) + floor * r[0] * np.eye(order), -r[1:])
        models.append((a, (r[0] * (1 + floor) + a @ r[1:]) / np.sum(window**2)))
    return tuple(np.array(values) for values in zip(*models, strict=True))


def itakura(clean, estimate, size, order):
    """Eq. 3, with the processed signal's predictor in the numerator."""
    distances = []
    for start in range(0, len(clean) - size + 1, size):
        frames = (x[start : start + size] * np.hanning(size) for x in (clean, estimate))
        rs = [np.correlate(f, f, "full")[size - 1 : size + order] for f in frames]
        a, b = (np.append(1, scipy.linalg.solve_toeplitz(r[:-1], -r[1:])) for r in rs)
        R = scipy.linalg.toeplitz(rs[0])
        distances.append(np.log(b @ R @ b / (a @ R @ a)))
    return np.mean(distances)
