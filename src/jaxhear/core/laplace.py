"""Laplace's approximation: a Gaussian around a fit, for intervals and for comparing models."""

import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from optax.tree_utils import tree_add_scale

from jaxhear.core.constraints import Real
from jaxhear.core.fitting import by_parameter, fit, with_defaults
from jaxhear.core.identifiability import NOTHING, dotted, listed
from jaxhear.core.inputs import in_default_precision
from jaxhear.core.module import is_traced
from jaxhear.core.numerics import matmul
from jaxhear.core.summary import Estimate, summary
from jaxhear.core.trainable import Selector, Slopes, Trainable

_WIDEST_SD = 3.0
"""On a log or logit scale, a wider posterior spans so many decades that it says nothing."""

_REAL_PRECISION = 1e3
"""A plain number has no such scale, so it is measured in units that give it this precision."""

_LEAST_SHARE = 0.01
"""A parameter with less of an unidentified direction than this is not affected by it."""


class Laplace(eqx.Module):
    """A Gaussian posterior over the unconstrained parameters, centred on their best fit.

    Attributes:
        model: The fitted model.
        sd: A pytree like `model`, with each parameter's standard deviation in its own units. It
            is zero where a parameter was not fitted, and infinite where it is not identified.
        log_evidence: ln p(data) with the parameters integrated out. The higher, the better.
        identified: Whether the data determine every direction.
        converged: Whether the fit settled.
    """

    model: Any
    sd: Any
    log_evidence: Float[Array, "*batch"]
    identified: Bool[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    _trainable: Trainable = eqx.field(repr=False)
    _free_sd: Any = eqx.field(repr=False)
    _root: Float[Array, "*batch n n"] = eqx.field(repr=False)

    def __repr__(self) -> str:
        pairs = zip(jax.tree.leaves_with_path(self.model), jax.tree.leaves(self.sd), strict=False)
        fitted = {
            dotted(path) or "model": Estimate(value, sd)
            for (path, value), sd in pairs
            if eqx.is_inexact_array(sd) and (is_traced(sd) or np.asarray(sd).any())
        }
        verdict = ("log_evidence", "identified", "converged")
        return summary(self, fitted | {name: getattr(self, name) for name in verdict})

    def interval(self, probability: float = 0.95) -> tuple[Any, Any]:
        """The central credible interval of each parameter.

        Unlike the estimate ± 2 `sd`, it keeps within the constraints: that of a variance is even on
        a log scale. It spans the whole range of a parameter that is not identified.

        Args:
            probability: The share of the posterior that each interval holds.

        Returns:
            Two pytrees like `model`, of the lower and the upper ends.
        """
        if not 0 < probability < 1:
            raise ValueError(f"`probability` must be between 0 and 1, but got {probability}.")
        reach = NormalDist().inv_cdf((1 + probability) / 2)
        centre = in_default_precision(self._trainable).free()
        low, high = (tree_add_scale(centre, sign * reach, self._free_sd) for sign in (-1, 1))
        return self._trainable.bind(low), self._trainable.bind(high)

    def draws(self, key: PRNGKeyArray, count: int) -> Any:
        """Models from the posterior.

        Args:
            key: From `jax.random.key`.
            count: How many to draw.

        Returns:
            The models, stacked on a first axis for `batch` or `vmap`.
        """
        centre, unravel = ravel_pytree(self._trainable.free())
        steps = matmul(jax.random.normal(key, (count, len(centre))), self._root.T)
        return eqx.filter_vmap(lambda step: self._trainable.bind(unravel(centre + step)))(steps)


def laplace(
    model: PyTree,
    data: PyTree,
    *,
    trainable: Selector = None,
    loss: Callable[[Any, Any], Any] | None = None,
    prior_sd: float = 3.0,
    steps: int = 300,
) -> Laplace:
    """Fit `model`, and approximate its posterior by the curvature of the loss there.

    It costs one more pass over the data for each number fitted, and works under jit and `batch`.
    Outside them, a warning names the parameters of any direction that is not identified, and
    those that ended on a boundary of their range. Either makes `identified` False.

    Args:
        model: Where to start.
        data: For `loss`.
        trainable: The parts to fit, as for `fit`.
        loss: A negative log density in nats, by default the free energy. It may include a prior.
        prior_sd: For `log_evidence`, which needs a proper prior: that is a Gaussian of this width
            in each unconstrained number, centred on the fit.
        steps: The most steps of the fit.

    Returns:
        The fitted `model`, its `sd`, `interval` and `draws`, and the `log_evidence`.

    >>> import jaxhear, numpy as np
    >>> noise = np.random.default_rng(0).normal(scale=2.0, size=1000)
    >>> start = jaxhear.ARKalman([[0.0]], variances=[1.0], noise_variance=1.0)
    >>> posterior = jaxhear.laplace(start, noise, trainable=lambda model: model.noise_variance)
    >>> print(f"{posterior.model.noise_variance:.2f} ± {posterior.sd.noise_variance:.2f}")
    2.83 ± 0.17
    """
    if not prior_sd > 0:
        raise ValueError(f"`prior_sd` must be positive, but got {prior_sd}.")
    loss, data, trainable = with_defaults(model, data, loss, trainable)
    if trainable is NOTHING:
        raise ValueError("There is nothing to fit: name `trainable` parts, or pass a `loss`.")
    fitted = fit(model, data, loss=loss, trainable=trainable, steps=steps)
    posterior, on_boundary = _around(
        Trainable(fitted.model, trainable),
        in_default_precision(data),
        loss,
        prior_sd,
        fitted.converged,
    )
    if not is_traced(posterior):
        _warn(posterior, np.asarray(on_boundary))
        if not posterior.converged and len(fitted.losses) == steps:
            warnings.warn("The fit had not converged: raise `steps`.", stacklevel=2)
    return posterior


@eqx.filter_jit
def _around(
    trainable: Trainable,
    data: PyTree,
    loss: Callable[[Any, Any], Any],
    prior_sd: float,
    converged: Bool[Array, ""],
) -> tuple[Laplace, Bool[Array, " n"]]:
    """The posterior, and which of its numbers the loss presses against the end of their range."""
    free = trainable.free()
    centre, unravel = ravel_pytree(free)

    def gradient(x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Slopes]:
        found = trainable.slopes(lambda model: loss(model, data), unravel(x))
        return ravel_pytree(found.gradient)[0], found

    gradients, hessian, found = jax.lax.map(
        lambda unit: jax.jvp(gradient, (centre,), (unit,), has_aux=True), jnp.eye(len(centre))
    )
    parts = trainable.with_constraints(free)
    is_real = np.concatenate([np.full(x.size, isinstance(each, Real)) for each, x in parts])
    units = jnp.exp(trainable.log_jacobians(free))
    root, unidentified = _covariance_root(hessian, centre, is_real)
    spread = jnp.linalg.norm(root, axis=1)
    occam = jnp.log1p(prior_sd**2 * jnp.maximum(jnp.linalg.eigvalsh(hessian), 0)).sum() / 2
    free_sd, sd = jnp.where(unidentified[None], jnp.inf, jnp.stack([spread, spread * units]))
    zeros = jax.tree.map(
        lambda x: jnp.zeros_like(x) if eqx.is_inexact_array(x) else x, trainable.model
    )
    sd, log_evidence = eqx.combine(unravel(sd), zeros), -found.loss[0] - occam
    verdict = log_evidence, ~unidentified.any(), converged
    # Towards a boundary, slope and curvature fade together. At a minimum only the slope does.
    pressed = (found.natural[0] != 0) & (2 * jnp.abs(gradients[0]) >= jnp.diag(hessian))
    on_boundary = unidentified & pressed & trainable.has_boundary(free)
    return Laplace(trainable.model, sd, *verdict, trainable, unravel(free_sd), root), on_boundary


def _covariance_root(
    hessian: Float[Array, "n n"], centre: Float[Array, " n"], is_real: Bool[np.ndarray, " n"]
) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """A square root of the covariance, and which numbers lie along a flat direction."""
    curvatures = jnp.abs(jnp.diag(hessian))
    flattest = (1e3 * (1 + jnp.abs(centre))) ** -2
    units = jnp.where(is_real, jnp.sqrt(_REAL_PRECISION / jnp.maximum(curvatures, flattest)), 1)
    precisions, axes = jnp.linalg.eigh(hessian * jnp.outer(units, units))
    rounding = 100 * jnp.finfo(hessian.dtype).eps * matmul(curvatures * units**2, axes**2)
    flat = precisions < jnp.maximum(_WIDEST_SD**-2, rounding)
    root = units[:, None] * axes * jnp.where(flat, _WIDEST_SD**-2, precisions)[None] ** -0.5
    along_flat = jnp.sum(axes**2, axis=1, where=flat[None]) > _LEAST_SHARE
    return root, along_flat | (is_real & (curvatures < flattest))


def _warn(posterior: Laplace, on_boundary: Bool[np.ndarray, " n"]) -> None:
    if not np.isfinite(posterior.log_evidence):
        raise ValueError("The loss or its curvature is not finite at the fitted model.")
    free_sd = posterior._free_sd
    if names := [name for name, flags in by_parameter(free_sd, on_boundary) if flags.any()]:
        warnings.warn(
            f"The fit ended on a boundary of the range of {listed(names)}, where a Gaussian does "
            "not describe the posterior. The sd is infinite there, and that of the other "
            "parameters holds only if the boundary is the true value.",
            stacklevel=3,
        )
    flat = np.isinf(ravel_pytree(free_sd)[0]) & ~on_boundary
    if names := [name for name, flags in by_parameter(free_sd, flat) if flags.any()]:
        warnings.warn(
            f"A direction is not identified: the data leave {listed(names)} free to change, so "
            "their sd is infinite. Leave one out of `trainable`, or add a prior to the `loss`.",
            stacklevel=3,
        )
