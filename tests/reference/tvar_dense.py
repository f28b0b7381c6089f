"""The variational posterior of a short series, with every variable in one dense Gaussian.

`x` runs from x[1-M] to x[T]. `w` holds θ[0], then θ[1] to θ[T] if they drift, then the bias.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Model(NamedTuple):
    """Priors: (mean, covariance) of the first state and of (θ[0], bias); (shape, rate) of γ, τ."""

    samples: tuple
    weights: tuple
    drift: float
    process: tuple
    noise: tuple


class Posterior(NamedTuple):
    x: tuple
    w: tuple
    process: tuple
    noise: tuple


class Problem:
    def __init__(self, model, y):
        self.model, self.y, self.seen = model, np.nan_to_num(y), ~np.isnan(y)
        self.order = order = len(model.samples[0])
        self.length = length = len(y)
        copies = length + 1 if model.drift else 1
        self.size = copies * order + 1
        self.windows = np.arange(length)[:, None] + np.arange(order, -1, -1)
        firsts = np.arange(1, length + 1) * order * bool(model.drift)
        self.weights = np.c_[firsts[:, None] + np.arange(order), np.full(length, self.size - 1)]
        spread = np.zeros((self.size, order + 1))
        spread[:-1, :-1], spread[-1, -1] = np.tile(np.eye(order), (copies, 1)), 1
        walk = np.kron(np.minimum.outer(np.arange(copies), np.arange(copies)), np.eye(order))
        mean, covariance = model.weights
        self.w_prior = (
            spread @ mean,
            spread @ covariance @ spread.T + model.drift * np.pad(walk, (0, 1)),
        )
        self.first = np.arange(order)[::-1]

    def start(self):
        return Posterior(None, self.w_prior, self.model.process, self.model.noise)

    def node_moments(self, q, t):
        """E[z zᵀ] for z = (x[t], ..., x[t-M], 1)."""
        mean = np.append(q.x[0][self.windows[t]], 1)
        return np.outer(mean, mean) + np.pad(block(q.x[1], self.windows[t]), (0, 1))

    def whitener_moments(self, q, t):
        """E[a aᵀ] for a = (1, -θ[t], -bias)."""
        mean = np.append(1, -q.w[0][self.weights[t]])
        return np.outer(mean, mean) + np.pad(block(q.w[1], self.weights[t]), (1, 0))

    def errors(self, q):
        steps = range(self.length)
        process = sum((self.node_moments(q, t) * self.whitener_moments(q, t)).sum() for t in steps)
        noise = (self.y - q.x[0][self.order :]) ** 2 + np.diag(q.x[1])[self.order :]
        return (self.length, process), (self.seen.sum(), noise[self.seen].sum())

    def update_x(self, q):
        weight = np.r_[np.zeros(self.order), self.seen * q.noise[0] / q.noise[1]]
        precision, information = np.diag(weight), weight * np.r_[np.zeros(self.order), self.y]
        mean, covariance = self.model.samples
        precision[np.ix_(self.first, self.first)] += np.linalg.inv(covariance)
        information[self.first] += np.linalg.solve(covariance, mean)
        for t, window in enumerate(self.windows):
            moments = q.process[0] / q.process[1] * self.whitener_moments(q, t)
            precision[np.ix_(window, window)] += moments[:-1, :-1]
            information[window] -= moments[:-1, -1]
        return q._replace(x=(np.linalg.solve(precision, information), np.linalg.inv(precision)))

    def update_w(self, q):
        precision = np.linalg.inv(self.w_prior[1])
        information = precision @ self.w_prior[0]
        for t, weights in enumerate(self.weights):
            moments = q.process[0] / q.process[1] * self.node_moments(q, t)
            precision[np.ix_(weights, weights)] += moments[1:, 1:]
            information[weights] += moments[0, 1:]
        return q._replace(w=(np.linalg.solve(precision, information), np.linalg.inv(precision)))

    def update_precisions(self, q):
        process, noise = self.errors(q)
        return q._replace(
            process=tuple(np.add(self.model.process, np.divide(process, 2))),
            noise=tuple(np.add(self.model.noise, np.divide(noise, 2))),
        )

    def sweep(self, q):
        return self.update_precisions(self.update_w(self.update_x(q)))

    def accuracy(self, q):
        return -error_energy(q.noise, *self.errors(q)[1])

    def free_energy(self, q):
        first = q.x[0][self.first], block(q.x[1], self.first)
        return (
            error_energy(q.process, *self.errors(q)[0])
            - self.accuracy(q)
            + cross_entropy(first, self.model.samples)
            - cross_entropy(q.x, q.x)
            + cross_entropy(q.w, self.w_prior)
            - cross_entropy(q.w, q.w)
            + gamma_divergence(q.process, self.model.process)
            + gamma_divergence(q.noise, self.model.noise)
        )

    def sampled_free_energy(self, q, rng, draws):
        """The mean of ln q - ln p over draws from q, and its standard error."""
        normal, total = stats.multivariate_normal, 0
        x, w = rng.multivariate_normal(*q.x, draws), rng.multivariate_normal(*q.w, draws)
        total += normal(*q.x).logpdf(x) - normal(*self.model.samples).logpdf(x[:, self.first])
        total += normal(*q.w).logpdf(w) - normal(*self.w_prior).logpdf(w)
        theta = w[:, self.weights]
        predicted = (theta[..., :-1] * x[:, self.windows[:, 1:]]).sum(-1) + theta[..., -1]
        signal = x[:, self.order :]
        for belief, prior, errors in (
            (q.process, self.model.process, signal - predicted),
            (q.noise, self.model.noise, (signal - self.y)[:, self.seen]),
        ):
            precision = rng.gamma(belief[0], 1 / belief[1], draws)
            total += gamma(belief).logpdf(precision) - gamma(prior).logpdf(precision)
            total -= stats.norm.logpdf(errors, scale=precision[:, None] ** -0.5).sum(1)
        return total.mean(), total.std() / np.sqrt(draws)


def block(matrix, indices):
    return matrix[np.ix_(indices, indices)]


def gamma(belief):
    return stats.gamma(belief[0], scale=1 / belief[1])


def cross_entropy(q, p):
    difference = q[0] - p[0]
    scatter = q[1] + np.outer(difference, difference)
    return (np.linalg.slogdet(2 * np.pi * p[1])[1] + np.trace(np.linalg.solve(p[1], scatter))) / 2


def error_energy(belief, count, squared_error):
    shape, rate = belief
    mean_log = special.digamma(shape) - np.log(rate)
    return (count * (np.log(2 * np.pi) - mean_log) + shape / rate * squared_error) / 2


def gamma_divergence(q, p):
    (a, b), (c, d) = q, p
    log_norms = special.gammaln(c) - special.gammaln(a) + c * np.log(b / d)
    return (a - c) * special.digamma(a) + log_norms + a * (d - b) / b
