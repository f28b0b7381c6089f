"""A sum of AR sources as one dense joint Gaussian over all of time."""

import numpy as np
from scipy.stats import multivariate_normal


def source_covariances(coefficients, variances):
    """Cov(x[s]) for each source, from coefficients[t, s, k] and variances[t, s]."""
    steps, sources, order = coefficients.shape
    covariances = []
    for s in range(sources):
        whitener = np.eye(steps)
        for t in range(steps):
            for k in range(min(order, t)):
                whitener[t, t - 1 - k] = -coefficients[t, s, k]
        colouring = np.linalg.inv(whitener)
        covariances.append(colouring @ np.diag(variances[:, s]) @ colouring.T)
    return np.array(covariances)


def dense_filter(coefficients, variances, noise_variance, y):
    """Filtered means and variances by source, and -ln p(y), by conditioning the joint."""
    sources = source_covariances(coefficients, variances)
    joint = sources.sum(0) + np.diag(noise_variance)
    seen = np.flatnonzero(~np.isnan(y))
    means, spreads = [], []
    for t in range(len(y)):
        past = seen[seen <= t]
        cross = sources[:, t, past]
        weights = np.linalg.solve(joint[np.ix_(past, past)], cross.T).T
        means.append(weights @ y[past])
        spreads.append(sources[:, t, t] - (weights * cross).sum(1))
    energy = -multivariate_normal(cov=joint[np.ix_(seen, seen)]).logpdf(y[seen])
    return np.array(means), np.array(spreads), energy


def dense_smoother(coefficients, variances, noise_variance, y):
    """Means and variances by step and source, given all of y."""
    sources, seen = source_covariances(coefficients, variances), np.flatnonzero(~np.isnan(y))
    joint = (sources.sum(0) + np.diag(noise_variance))[np.ix_(seen, seen)]
    weights = sources[:, :, seen] @ np.linalg.inv(joint)
    explained = (weights * sources[:, :, seen]).sum(2)
    return (weights @ y[seen]).T, (np.diagonal(sources, axis1=1, axis2=2) - explained).T
