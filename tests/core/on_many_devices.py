"""Prints a batch, its gradient and a minibatch fit. With PORT and INDEX it is one of two hosts."""

import json
import sys

import jax
import numpy as np

import jaxhear


def results():
    model = jaxhear.ARKalman([[0.5]], [1.0], 0.3)
    clips = np.random.default_rng(0).normal(size=(7, 20))
    energies = jaxhear.batch(jaxhear.free_energy, in_axes=(None, 0))
    gradient = jax.jit(jax.grad(lambda model: energies(model, clips).sum()))(model)
    fitted = jaxhear.fit(model, clips, batch_size=4, steps=3)
    leaves = jax.tree.leaves((energies(model, clips), gradient, fitted.model, fitted.losses))
    return np.hstack([np.ravel(np.asarray(leaf)) for leaf in leaves]).tolist()


if __name__ == "__main__":
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    print(json.dumps({"devices": jax.device_count(), "results": results()}))
