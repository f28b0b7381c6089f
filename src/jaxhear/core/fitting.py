"""Fitting a model by gradient."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxhear.core.batching import batch
from jaxhear.core.driver import free_energy
from jaxhear.core.identifiability import NOTHING, identified
from jaxhear.core.inputs import as_series, in_default_precision, series_length
from jaxhear.core.lbfgs import lbfgs
from jaxhear.core.module import is_traced
from jaxhear.core.numerics import select
from jaxhear.core.summary import summary
from jaxhear.core.trainable import Selector, Trainable

_PATIENCE = 20
_LBFGS = lbfgs()
_ADAM = optax.adam(0.03)


class Fit(NamedTuple):
    """The result of `fit`.

    Attributes:
        model: The one with the lowest loss, among those whose loss and parameters were finite.
        losses: The loss at each step.
        converged: Whether the loss settled.
    """

    model: Any
    losses: Float[Array, "*batch steps"]
    converged: Bool[Array, "*batch"]

    def __repr__(self) -> str:
        return summary(self)


def fit(
    model: PyTree,
    data: PyTree,
    *,
    loss: Callable[[Any, Any], Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    trainable: Selector = None,
    steps: int = 300,
    tolerance: float = 1e-6,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    callback: Callable[[int, float], object] | None = None,
) -> Fit:
    """Minimise `loss(model, data)`, keeping every parameter within its constraint.

    With neither `loss` nor `trainable`, only the parameters that the free energy can tell are
    fitted. A warning names the others, and what would fit them. Another names the step at which a
    loss or gradient was not finite. `fit` also works under jit and `batch`, where it does not
    check for that or call back, and pads `losses` with NaN.

    Args:
        model: Where to start.
        data: For `loss`. The free energy of a `Processor` takes its audio as it is.
        loss: The default is `free_energy`.
        optimizer: Any optax optimiser. The default is L-BFGS, or Adam on minibatches.
        trainable: The parts to fit, as in `lambda model: (model.a, model.b)`, or a pytree of
            booleans. With a `loss`, the default is every array not declared `learned=False`.
        steps: The most steps to take.
        tolerance: The fit has converged once the loss has stayed within this fraction of its
            best for 20 steps.
        batch_size: If given, the first axis of `data` counts examples, `loss` takes one, and its
            mean is minimised on all devices. A step is one pass over shuffled minibatches.
        key: For that shuffling.
        callback: Called with the number and the loss of each step.

    Returns:
        The fitted `model`, the `losses`, and whether it `converged`.

    >>> import jaxhear, numpy as np
    >>> noise = np.random.default_rng(0).normal(scale=2.0, size=1000)
    >>> start = jaxhear.ARKalman([[0.0]], variances=[1.0], noise_variance=1.0)
    >>> fitted = jaxhear.fit(start, noise, trainable=lambda model: model.noise_variance)
    >>> round(float(fitted.model.noise_variance)), bool(fitted.converged)
    (3, True)
    """
    if steps < 1:
        raise ValueError(f"`steps` must be at least 1, but got {steps}.")
    loss, data, trainable = with_defaults(model, data, loss, trainable)
    if batch_size is not None and not 1 <= batch_size <= series_length(data):
        examples = series_length(data)
        raise ValueError(f"`batch_size` must be from 1 to {examples}, but got {batch_size}.")
    if trainable is NOTHING:
        each = eqx.filter_jit(loss) if batch_size is None else batch(loss, in_axes=(None, 0))
        return Fit(model, each(model, data).mean()[None], jnp.zeros((), bool))
    problem = _Problem(
        Trainable(in_default_precision(model), trainable),
        in_default_precision(data),
        loss,
        optimizer or (_LBFGS if batch_size is None else _ADAM),
        batch_size,
        jax.random.key(0) if key is None else key,
        tolerance,
    )
    search = _start(problem, steps)
    while not is_traced((problem, search)) and search.goes_on:
        search = _advance(problem, search)
        if callback is not None and not is_traced(search):
            callback(int(search.step), float(np.asarray(search.losses)[int(search.step) - 1]))
    if is_traced((problem, search)):
        search = jax.lax.while_loop(lambda s: s.goes_on, lambda s: _advance(problem, s), search)
        padding = search.best_loss if jax.config.values["jax_debug_nans"] else jnp.nan
        losses = jnp.where(jnp.arange(steps) < search.step, search.losses, padding)
    else:
        losses = jax.device_put(np.asarray(search.losses)[: int(search.step)])
        if step := int(search.first_failure):
            message = f"The loss or its gradient was not finite at step {step} of the fit."
            warnings.warn(f"{message} The best finite model is returned.", RuntimeWarning, 2)
    return Fit(_best_model(problem, search), losses, search.converged)


def with_defaults(
    model: PyTree, data: PyTree, loss: Callable[[Any, Any], Any] | None, trainable: Selector
) -> tuple[Callable[[Any, Any], Any], PyTree, Selector]:
    """The loss, the data and the parts to fit, where the caller left any of them to the model."""
    if loss is None and trainable is None:
        trainable = identified(model)
    loss = loss or free_energy
    return loss, as_series(data) if loss is free_energy else data, trainable


class _Problem(NamedTuple):
    """What stays the same throughout a fit.

    Attributes:
        trainable: The model and its parts to fit.
        data, loss, optimizer, batch_size, key, tolerance: As for `fit`.
    """

    trainable: Trainable
    data: PyTree
    loss: Callable[[Any, Any], Any]
    optimizer: optax.GradientTransformation
    batch_size: int | None
    key: PRNGKeyArray
    tolerance: float

    def objective(self, free: PyTree, data: PyTree) -> Float[Array, ""]:
        model = self.trainable.bind(free)
        if self.batch_size is None:
            return self.loss(model, data)
        return batch(self.loss, in_axes=(None, 0))(model, data).mean()


class _Search(NamedTuple):
    """How far a fit has come.

    Attributes:
        free, optimizer_state: Where the next step starts.
        best, best_loss: The lowest point so far.
        losses, step: The loss at each step, and how many there were.
        calm_steps: For how long the loss has stayed within the tolerance.
        first_failure: The first step that was not finite, or zero.
        converged, goes_on: Whether the loss has settled, and whether a step follows.
    """

    free: PyTree
    optimizer_state: PyTree
    best: PyTree
    best_loss: Float[Array, ""]
    losses: Float[Array, " steps"]
    step: Int[Array, ""]
    calm_steps: Int[Array, ""]
    first_failure: Int[Array, ""]
    converged: Bool[Array, ""]
    goes_on: Bool[Array, ""]


@eqx.filter_jit
def _start(problem: _Problem, steps: int) -> _Search:
    free, zero = problem.trainable.free(), jnp.zeros((), int)
    losses = jnp.zeros(steps)
    state = problem.optimizer.init(free)
    no, worst = jnp.zeros((), bool), jnp.full_like(losses[0], jnp.inf)
    return _Search(free, state, free, worst, losses, zero, zero, zero, no, ~no)


@eqx.filter_jit
def _advance(problem: _Problem, search: _Search) -> _Search:
    if problem.batch_size is None:
        free, state, loss, finite = _update(problem, *search[:2], problem.data)
    else:
        free, state, loss, finite = _by_minibatches(problem, search, problem.batch_size)
    step = search.step + 1
    improved = jnp.isfinite(loss) & (loss < search.best_loss) & _all_finite(search.free)
    calm = jnp.abs(loss - search.best_loss) <= problem.tolerance * jnp.abs(loss)
    calm_steps = jnp.where(calm & finite, search.calm_steps + 1, 0)
    converged = calm_steps >= _PATIENCE
    return _Search(
        free,
        state,
        select(improved, search.free, search.best),
        jnp.where(improved, loss, search.best_loss),
        search.losses.at[search.step].set(loss),
        step,
        calm_steps,
        jnp.where(~finite & (search.first_failure == 0), step, search.first_failure),
        converged,
        ~converged & _all_finite(free) & (finite | (step > 1)) & (step < len(search.losses)),
    )


def _by_minibatches(problem: _Problem, search: _Search, size: int) -> tuple[PyTree, ...]:
    def on_minibatch(carry: PyTree, indices: Array) -> tuple[PyTree, Array]:
        minibatch = jax.tree.map(lambda x: x[indices], problem.data)
        free, state, _, finite = _update(problem, carry[0], carry[1], minibatch)
        return (free, state), finite

    examples = series_length(problem.data)
    order = jax.random.permutation(jax.random.fold_in(problem.key, search.step), examples)
    minibatches = jnp.resize(order, (-(-examples // size), size))
    (free, state), finite = jax.lax.scan(on_minibatch, search[:2], minibatches)
    return free, state, problem.objective(search.free, problem.data), finite.all()


def _update(problem: _Problem, free: PyTree, state: PyTree, data: PyTree) -> tuple[PyTree, ...]:
    """The next parameters and optimiser state, the loss before them, and whether all was finite."""
    objective = functools.partial(problem.objective, data=data)
    value, gradient = jax.value_and_grad(objective)(free)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes step counts with floats
        updates, state = optax.with_extra_args_support(problem.optimizer).update(
            gradient, state, free, value=value, grad=gradient, value_fn=objective
        )
    return optax.apply_updates(free, updates), state, value, _all_finite((value, gradient))


@eqx.filter_jit
def _best_model(problem: _Problem, search: _Search) -> PyTree:
    return problem.trainable.bind(search.best)


def _all_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
