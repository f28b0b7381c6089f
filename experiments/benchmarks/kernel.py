"""`ARKalman` on two AR(10) sources, against dynamax and statsmodels."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from experiments.benchmarks.timing import Comparison, best_times
from experiments.peers import dynamax_free_energy
from jaxhear import ARInput, ARKalman, Filter, batch, free_energy, run
from jaxhear.inference.companion import transition_matrix


def problem(*signals: int, steps: int) -> tuple[ARKalman, jax.Array]:
    rng = np.random.default_rng(0)
    coefficients = rng.normal(0, 0.1, (*signals, 2, 10))
    model = ARKalman(coefficients, np.ones((*signals, 2)), np.full(signals, 0.1))
    return model, jax.device_put(rng.normal(size=(*signals, steps)))


def statsmodels_free_energy(model: ARKalman, y: jax.Array) -> Callable[[], float]:
    """In float64. Like the block form, it stops updating the covariance once that has settled."""
    sources, size = len(model.variances), model.coefficients.size
    peer, selection = KalmanFilter(1, size, sources), np.eye(size, sources)
    peer.bind(np.asarray(y, float))
    peer["transition"] = np.asarray(transition_matrix(model.coefficients), float)
    peer["selection"], peer["state_cov"] = selection, np.diag(model.variances).astype(float)
    peer["design"], peer["obs_cov"] = selection.sum(1)[None], [[float(model.noise_variance)]]
    peer.initialize_known(np.zeros(size), selection @ peer["state_cov"] @ selection.T)
    assert peer.filter().converged
    np.testing.assert_allclose(-peer.loglike(), free_energy(model, y), rtol=1e-4)
    return lambda: -peer.loglike()


def sequential_free_energy(model: ARKalman, y: jax.Array) -> jax.Array:
    """Coefficients that are given for each step rule out the block form."""
    return free_energy(model, ARInput(y, jnp.tile(model.coefficients, (len(y), 1, 1))))


def comparisons() -> Iterator[Comparison]:
    one, many = problem(steps=32_000), problem(128, steps=2000)
    forward = {"free energy": free_energy, "`run`": run, "time-varying": sequential_free_energy}
    backward = {"gradient": free_energy, "time-varying gradient": sequential_free_energy}
    groups = [
        (forward, dynamax_free_energy, one),
        ({task: jax.grad(f) for task, f in backward.items()}, jax.grad(dynamax_free_energy), one),
        ({"128 signals through `batch`": batch(free_energy)}, jax.vmap(dynamax_free_energy), many),
        (
            {"the gradients of those": batch(jax.grad(free_energy))},
            jax.vmap(jax.grad(dynamax_free_energy)),
            many,
        ),
    ]
    for tasks, theirs, data in groups:
        *seconds, peer = best_times(
            *(partial(jax.jit(f), *data) for f in (*tasks.values(), theirs))
        )
        for task, ours in zip(tasks, seconds, strict=True):
            yield Comparison(f"ARKalman, {task}", ours, "dynamax", peer)
    ours, peer = best_times(partial(jax.jit(free_energy), *one), statsmodels_free_energy(*one))
    yield Comparison("ARKalman, free energy", ours, "statsmodels", peer)


def workloads() -> dict[str, tuple[Filter, jax.Array]]:
    return {"ARKalman": problem(steps=32_000)}
