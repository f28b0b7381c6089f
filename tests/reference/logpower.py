"""The model of van Erp, Şenöz and de Vries by brute force: grids and dense matrices."""

import numpy as np

GRID = np.linspace(-60, 30, 90001)


def log_marginal(mean, variance, power, noise=0.0):
    """ln of prior times eq. 11 on the grid, with the floor of 1e-4 of the noise."""
    total = np.exp(GRID) + noise
    message = -np.log(np.pi * total) - power / total - 1e-4 * noise * np.exp(-GRID)
    return message - (GRID - mean) ** 2 / (2 * variance) - np.log(2 * np.pi * variance) / 2


def moments(log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(GRID, weights=weights)
    return mean, np.average((GRID - mean) ** 2, weights=weights)


def laplace(log_density):
    top = np.argmax(log_density)
    bend = np.diff(log_density[top - 1 : top + 2], 2)[0] / (GRID[1] - GRID[0]) ** 2
    return GRID[top], -1 / bend


def node_free_energy(mean, variance, z, noise):
    """Energies of eq. 5 and of the noise, less the entropy of q(c) from eq. 13."""
    c_variance = 1 / (1 / noise + np.exp(variance / 2 - mean))
    c_mean = c_variance * z / noise
    moment = c_variance + abs(c_mean) ** 2 + 1e-4 * noise
    scale = mean + np.log(np.pi) + moment * np.exp(variance / 2 - mean)
    observation = np.log(np.pi * noise) + (abs(z - c_mean) ** 2 + c_variance) / noise
    return scale + observation - 1 - np.log(np.pi * c_variance)


def joint_prior(frames, mean, variance, slope, offset, precision):
    """The mean and covariance of ξ[1], ..., ξ[frames]."""
    response = np.linalg.inv(np.eye(frames + 1) - slope * np.eye(frames + 1, k=-1))[1:]
    drive = np.diag([variance] + [1 / precision] * frames)
    return response @ ([mean] + [offset] * frames), response @ drive @ response.T


def best_gaussian(prior_mean, prior_covariance, power):
    """The dense Gaussian of least free energy for noiseless powers, of which NaN is missing."""
    seen, power, inverse = ~np.isnan(power), np.nan_to_num(power), np.linalg.inv(prior_covariance)
    mean, covariance = np.log(power + power.mean()), np.zeros_like(inverse)
    for _ in range(300):
        curvature = power * np.exp(np.diag(covariance) / 2 - mean)
        covariance = np.linalg.inv(inverse + np.diag(curvature))
        step = covariance @ (curvature - seen - inverse @ (mean - prior_mean))
        mean += step / (2 + np.abs(step).max())
    gap, ratio = mean - prior_mean, inverse @ covariance
    divergence = np.trace(ratio) - len(mean) - np.linalg.slogdet(ratio)[1] + gap @ inverse @ gap
    energy = np.sum(seen * (mean + np.log(np.pi) + curvature))
    return mean, np.diag(covariance), divergence / 2 + energy


def mean_field(power, slope, offset, precision, sweeps):
    """The authors' smoother with eq. 16b for noiseless powers, from ξ0 ~ N(0, 1)."""
    mean, variance = np.zeros(len(power) + 1), np.ones(len(power) + 1)
    for _ in range(sweeps):
        for t in range(1, len(mean)):
            weight = 1 + precision
            total = np.log(power[t - 1]) + precision * (slope * mean[t - 1] + offset)
            if t < len(power):
                weight += precision * slope**2
                total += precision * slope * (mean[t + 1] - offset)
            mean[t], variance[t] = total / weight, 1 / weight
    error = (mean[1:] - slope * mean[:-1] - offset) ** 2 + variance[1:] + slope**2 * variance[:-1]
    mean, variance = mean[1:], variance[1:]
    chain = (precision * error - 1 - np.log(precision * variance)) / 2
    return (
        mean,
        variance,
        np.sum(chain + mean + np.log(np.pi) + power * np.exp(variance / 2 - mean)),
    )


def coefficient_messages(frame, cycles_per_sample, noise, prior):
    """Generalised least squares for each sinusoid, with the others and a constant as noise."""
    n = np.flatnonzero(~np.isnan(frame))
    y = frame[n] - frame[n].mean()
    bases = [np.c_[np.cos(2 * np.pi * f * n), np.sin(2 * np.pi * f * n)] for f in cycles_per_sample]
    parts = [power / 2 * basis @ basis.T for power, basis in zip(prior, bases, strict=True)]
    means, variances = [], []
    for basis, part in zip(bases, parts, strict=True):
        rest = sum(parts) - part + noise * np.eye(len(n)) + sum(prior) / 2
        weighted = np.linalg.solve(rest, basis).T
        covariance = np.linalg.inv(weighted @ basis)
        means.append(complex(*covariance @ weighted @ y))
        variances.append(np.trace(covariance))
    return np.array(means), np.array(variances)
