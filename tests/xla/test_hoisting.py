import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhear._xla.hoisting import hoisted

pytestmark = pytest.mark.usefixtures("optimised")

XS = np.random.default_rng(0).normal(size=(6, 4)).astype("f")


def total(prepare, time, gain, effect=lambda: None):
    def step(state, x):
        effect()
        decay = jnp.exp(-1 / time)
        return decay * state + gain * x, {"scaled": state / gain, "decay": decay, "one": 1.0}

    state, outputs = jax.lax.scan(prepare(step, XS[0], XS[0]), XS[0], XS)
    return state.sum() + sum(values.sum() for values in outputs.values())


def test_the_value_and_the_gradient_are_those_of_the_plain_step():
    ours, expected = (
        jax.jit(jax.value_and_grad(total, (1, 2)), static_argnums=0)(prepare, 3.0, 0.7)
        for prepare in (hoisted, lambda step, *_: step)
    )
    np.testing.assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(expected), rtol=1e-5)


def test_no_loop_of_the_gradient_works_on_a_parameter_or_sums_for_one():
    jaxpr = jax.make_jaxpr(jax.grad(total, (1, 2)), static_argnums=0)(hoisted, 3.0, 0.7)
    loops = [str(equation) for equation in jaxpr.eqns if equation.primitive.name == "scan"]
    assert loops
    assert not any(name in loop for loop in loops for name in (" exp ", "reduce_sum"))


def test_an_effect_still_happens_at_every_step():
    calls = []

    def effect():
        jax.debug.callback(lambda: calls.append(None))

    jax.jit(lambda time: total(hoisted, time, 0.7, effect))(3.0)
    jax.effects_barrier()
    assert len(calls) == len(XS)
