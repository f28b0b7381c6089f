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
from jaxhear.core.identifiability import NOTHING, dotted, identified, listed
from jaxhear.core.inputs import as_series, in_default_precision, series_length
from jaxhear.core.lbfgs import Walk, lbfgs
from jaxhear.core.module import is_traced
from jaxhear.core.numerics import select
from jaxhear.core.summary import summary
from jaxhear.core.trainable import Selector, Slopes, Trainable

_PATIENCE = 20
_LBFGS = lbfgs()
_ADAM = optax.adam(0.03)


class Fit(NamedTuple):
    """The result of `fit`.

    Attributes:
        model: The one with the lowest loss, among those whose loss and parameters were finite.
        losses: The loss at each step.
        converged: Whether the loss settled, and depends on something that was fitted.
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

    With neither `loss` nor `trainable`, only the parameters that the free energy identifies are
    fitted. A warning names the others, and what would fit them. Other warnings name the step at
    which a loss or gradient was not finite, and any `trainable` part that the loss does not depend
    on. `fit` also works under jit and `batch`, where it does not give those two or call back, and
    pads `losses` with NaN.

    Near the end of its range, as for a variance of zero, a parameter has next to no gradient on
    the scale on which it is fitted. Once the default optimiser has settled, a few more gradients
    show whether any is stuck there, and if so the fit moves it away and goes on.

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
            mean is minimised on all devices. A step is one pass over shuffled minibatches, and
            its memory beyond the data is that of one minibatch.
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
    named = trainable is not None
    loss, data, trainable = with_defaults(model, data, loss, trainable)
    if batch_size is not None and not 1 <= batch_size <= series_length(data):
        examples = series_length(data)
        raise ValueError(f"`batch_size` must be from 1 to {examples}, but got {batch_size}.")
    if trainable is NOTHING:
        whole = _whole_loss(loss, model, data, batch_size)
        return Fit(model, whole.mean()[None], jnp.zeros((), bool))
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
        before, search = search.step, _advance(problem, search)
        if callback is not None and not is_traced(search) and int(search.step) > int(before):
            callback(int(search.step), float(np.asarray(search.losses)[int(search.step) - 1]))
    if is_traced((problem, search)):
        search = jax.lax.while_loop(lambda s: s.goes_on, lambda s: _advance(problem, s), search)
        padding = search.best_loss if jax.config.values["jax_debug_nans"] else jnp.nan
        losses = jnp.where(jnp.arange(steps) < search.step, search.losses, padding)
    else:
        losses = jax.device_put(np.asarray(search.losses)[: int(search.step)])
        _warn(search, named=named)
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

    def objective(self, model: PyTree, data: PyTree) -> Float[Array, ""]:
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
        walk: The check of the best point, once it has stayed so for long enough.
        matters: For each number, whether the loss ever had a slope in it.
        first_failure: The first step that was not finite, or zero.
        converged, goes_on: Whether the fit has found its minimum, and whether it goes on.
    """

    free: PyTree
    optimizer_state: PyTree
    best: PyTree
    best_loss: Float[Array, ""]
    losses: Float[Array, " steps"]
    step: Int[Array, ""]
    calm_steps: Int[Array, ""]
    walk: Walk
    matters: Bool[Array, " n"]
    first_failure: Int[Array, ""]
    converged: Bool[Array, ""]
    goes_on: Bool[Array, ""]


@eqx.filter_jit
def _start(problem: _Problem, steps: int) -> _Search:
    free, zero = problem.trainable.free(), jnp.zeros((), int)
    losses, walk = jnp.zeros(steps), Walk.at(free)
    state, matters = problem.optimizer.init(free), jnp.zeros_like(walk.reached, bool)
    no, worst = jnp.zeros((), bool), jnp.full_like(losses[0], jnp.inf)
    return _Search(free, state, free, worst, losses, zero, zero, walk, matters, zero, no, ~no)


@eqx.filter_jit
def _advance(problem: _Problem, search: _Search) -> _Search:
    """One pass over the data: a step of the optimiser, or else a stride of the walk."""
    if problem.batch_size is not None:
        search = _by_minibatches(problem, search, problem.batch_size)
        settled = search.calm_steps >= _PATIENCE
        converged = settled & search.matters.any()
        return search._replace(converged=converged, goes_on=search.goes_on & ~settled)
    free, state, found = _update(problem, *search[:2], problem.data)
    search = search._replace(matters=search.matters | (found.natural != 0))
    stepped = _stepped(problem, search, free, state, found.loss, _all_finite(found[:2]))
    settled = stepped.calm_steps >= _PATIENCE
    to_walk = stepped._replace(free=stepped.best, walk=Walk.at(stepped.best), goes_on=settled)
    stepped = select(settled, to_walk, stepped)
    return select(search.calm_steps >= _PATIENCE, _walked(problem, search, found), stepped)


def _stepped(
    problem: _Problem, search: _Search, free: PyTree, state: PyTree, loss: Array, finite: Array
) -> _Search:
    """The search after a step to `free`, from a point that had this `loss`."""
    step = search.step + 1
    improved = jnp.isfinite(loss) & (loss < search.best_loss) & _all_finite(search.free)
    calm = jnp.abs(loss - search.best_loss) <= problem.tolerance * jnp.abs(loss)
    return search._replace(
        free=free,
        optimizer_state=state,
        best=select(improved, search.free, search.best),
        best_loss=jnp.where(improved, loss, search.best_loss),
        losses=search.losses.at[search.step].set(loss, mode="drop"),
        step=step,
        calm_steps=jnp.where(calm & finite, search.calm_steps + 1, 0),
        first_failure=jnp.where(~finite & (search.first_failure == 0), step, search.first_failure),
        goes_on=_all_finite(free) & (finite | (step > 1)) & (step < len(search.losses)),
    )


def _walked(problem: _Problem, search: _Search, found: Slopes) -> _Search:
    """The search after a stride. Where the walk ends lower, the optimiser starts afresh."""
    # The caller's own optimiser may hold some numbers still on purpose.
    movable = problem.trainable.has_boundary(search.free) & (problem.optimizer == _LBFGS)
    walk, free = search.walk.onwards(
        problem.trainable, search.free, found, movable, problem.tolerance
    )
    lower = found.loss < search.best_loss - problem.tolerance * jnp.abs(search.best_loss)
    lower &= jnp.isfinite(found.loss)
    ended = search._replace(
        optimizer_state=problem.optimizer.init(search.free),
        calm_steps=jnp.zeros_like(search.calm_steps),
        converged=~lower & search.matters.any(),
        goes_on=lower & (search.step < len(search.losses)),
    )
    return select(search.walk.is_over, ended, search._replace(free=free, walk=walk))


def _by_minibatches(problem: _Problem, search: _Search, size: int) -> _Search:
    def on_minibatch(search: _Search, indices: Array) -> tuple[_Search, Array]:
        minibatch = jax.tree.map(lambda x: x[indices], problem.data)
        free, state, found = _update(problem, *search[:2], minibatch)
        matters = search.matters | (found.natural != 0)
        moved = search._replace(free=free, optimizer_state=state, matters=matters)
        return moved, _all_finite(found[:2])

    examples = series_length(problem.data)
    order = jax.random.permutation(jax.random.fold_in(problem.key, search.step), examples)
    moved, finite = jax.lax.scan(on_minibatch, search, _minibatches(order, size))
    loss = _whole_loss(problem.loss, problem.trainable.bind(search.free), problem.data, size)
    return _stepped(problem, search._replace(matters=moved.matters), *moved[:2], loss, finite.all())


@eqx.filter_jit
def _whole_loss(loss: Callable[..., Any], model: PyTree, data: PyTree, size: int | None) -> Array:
    """The loss of all `data`. With a `size` it is the mean over examples, that many at a time."""
    if size is None:
        return loss(model, data)

    def of_minibatch(indices: Array) -> Array:
        return batch(loss, in_axes=(None, 0))(model, jax.tree.map(lambda x: x[indices], data))

    examples = series_length(data)
    losses = jax.lax.map(of_minibatch, _minibatches(jnp.arange(examples), size))
    return jax.lax.collapse(losses, 0, 2)[:examples].mean()


def _minibatches(order: Int[Array, " examples"], size: int) -> Int[Array, "minibatches size"]:
    """The first examples come again to fill the last one."""
    return jnp.resize(order, (-(-len(order) // size), size))


def _update(
    problem: _Problem, free: PyTree, state: PyTree, data: PyTree
) -> tuple[PyTree, PyTree, Slopes]:
    """The next parameters and optimiser state, and the loss and its gradient before them."""
    objective = functools.partial(problem.objective, data=data)
    found = problem.trainable.slopes(objective, free)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes step counts with floats
        updates, state = optax.with_extra_args_support(problem.optimizer).update(
            found.gradient,
            state,
            free,
            value=found.loss,
            grad=found.gradient,
            value_fn=lambda free: objective(problem.trainable.bind(free)),
        )
    return optax.apply_updates(free, updates), state, found


def _warn(search: _Search, *, named: bool) -> None:
    """Of a step that was not finite, and of parameters that the loss does not depend on."""
    if step := int(search.first_failure):
        message = f"The loss or its gradient was not finite at step {step} of the fit."
        warnings.warn(f"{message} The best finite model is returned.", RuntimeWarning, 3)
    matters = np.asarray(search.matters)
    idle = [name for name, flags in by_parameter(search.best, matters) if not flags.any()]
    if idle and (named or not matters.any()):
        warnings.warn(
            f"The loss does not depend on {listed(idle)}: the gradient was zero throughout the "
            "fit. Name other parts in `trainable`, or pass a `loss` that depends on these.",
            stacklevel=3,
        )


def by_parameter(free: PyTree, flags: Bool[np.ndarray, " n"]) -> list[tuple[str, np.ndarray]]:
    """The name of each leaf of `free` that holds any numbers, with its share of the `flags`."""
    leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(free) if leaf.size]
    shares = np.split(flags, np.cumsum([leaf.size for _, leaf in leaves], dtype=int))
    pairs = zip(leaves, shares, strict=False)
    return [(dotted(path) or "model", share) for (path, _), share in pairs]


@eqx.filter_jit
def _best_model(problem: _Problem, search: _Search) -> PyTree:
    return problem.trainable.bind(search.best)


def _all_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
