"""Expectation-maximisation as messages to the parameters of a Gaussian node.

The rules are Table II of Duijkers, "A Factor Graph Approach to Hearing Loss Compensation". Each
gives the E-step's message, exp E[ln f], and the M-step takes the mode of a product of them.
"""

from typing import NamedTuple

from jaxhear.inference.gaussian import Gaussian, Values, combine, multiply

__all__ = [
    "InverseGamma",
    "coefficient_message",
    "combine_inverse_gamma",
    "mean_message",
    "variance_message",
]


class InverseGamma(NamedTuple):
    """A belief about a variance v, proportional to v^(-shape-1) exp(-scale / v).

    Attributes:
        shape: Half the number of observations that it is worth.
        scale: Half their sum of squares.
    """

    shape: Values
    scale: Values

    @property
    def mode(self) -> Values:
        return self.scale / (self.shape + 1)


def combine_inverse_gamma(a: InverseGamma, b: InverseGamma) -> InverseGamma:
    """The normalised product of two beliefs about a variance."""
    return InverseGamma(a.shape + b.shape + 1, a.scale + b.scale)


def mean_message(x: Gaussian, mean: Values, variance: Values) -> Gaussian:
    """To the mean of the node N(x | mean, variance) (rule 1).

    Args:
        x: The message from the node's output.
        mean, variance: The present estimates.

    Returns:
        A belief about the mean.
    """
    return Gaussian(combine(Gaussian(mean, variance), x).mean, variance)


def variance_message(x: Gaussian, mean: Values, variance: Values) -> InverseGamma:
    """To the variance of the node N(x | mean, variance) (rule 2).

    Args:
        x: The message from the node's output.
        mean, variance: The present estimates.

    Returns:
        A belief about the variance.
    """
    posterior = combine(Gaussian(mean, variance), x)
    return InverseGamma(-0.5, ((posterior.mean - mean) ** 2 + posterior.variance) / 2)


def coefficient_message(
    x: Gaussian, y: Gaussian, coefficient: Values, variance: Values
) -> Gaussian:
    """To the coefficient of the node N(y | coefficient x, variance) (rule 3).

    Args:
        x, y: The messages from the node's input and output.
        coefficient, variance: The present estimates.

    Returns:
        A belief about the coefficient.
    """
    predicted = multiply(x, coefficient)
    total = predicted.variance + variance + y.variance
    error = (y.mean - predicted.mean) / total
    x_mean, y_mean = x.mean + coefficient * x.variance * error, y.mean - y.variance * error
    xx = x_mean**2 + x.variance * (variance + y.variance) / total
    xy = x_mean * y_mean + coefficient * x.variance * y.variance / total
    return Gaussian(xy / xx, variance / xx)
