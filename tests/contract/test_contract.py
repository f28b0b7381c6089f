"""What every Filter must do. A model joins with a line in one of the cases_*.py files here.

Compiling is most of the cost, so the checks on a model share a few compiled functions.
"""

import importlib
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhear

STEPS = 24
CASES = {
    name: case
    for file in sorted(Path(__file__).parent.glob("cases_*.py"))
    for name, case in importlib.import_module(f"tests.contract.{file.stem}").CASES.items()
}
every_model = pytest.mark.parametrize("name", CASES)


def draw(name, seed=0):
    return CASES[name].inputs(np.random.default_rng(seed), STEPS)


def assert_close(actual, expected, tolerance):
    """Each leaf agrees to within `tolerance` of its own largest magnitude."""
    pairs = zip(jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True)
    for (path, a), b in pairs:
        a, b = np.asarray(a) * 1.0, np.asarray(b) * 1.0
        scale = np.abs(b[np.isfinite(b)]).max(initial=0)
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * scale, err_msg=str(path))


def part(tree, index):
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def joined(*trees, how=np.concatenate):
    return jax.tree.map(lambda *leaves: how(leaves), *trees)


def with_gaps(xs):
    xs = jax.tree.map(np.array, xs)
    jax.tree.leaves(xs)[0][[0, 7, 8]] = np.nan
    return xs


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@every_model
def test_every_way_of_running_agrees(name):
    """Resuming, stepping through padding, and float32 under vmap all give one float64 result."""
    xs, half = draw(name), STEPS // 2
    with jax.enable_x64():
        model = CASES[name].model()
        start = eqx.filter_jit(lambda model: model.init())(model)
        middle, first = jaxhear.run(model, part(xs, slice(half)), state=start)
        state, second = jaxhear.run(model, part(xs, slice(half, None)), state=middle)
        outputs = joined(first, second)
        assert outputs.free_energy.shape == (STEPS,)
        assert outputs.free_energy.dtype == np.float64

        mask = np.ones(STEPS + 4, bool)
        mask[[0, 9, -2, -1]] = False
        padded = part(xs, np.cumsum(mask) - 1)
        jax.tree.leaves(padded)[0][~mask] = np.inf
        stepped_state, stepped = jaxhear.run(model, padded, mask=mask)
        assert_close((stepped_state, part(stepped, mask)), (state, outputs), 1e-7)
        assert not np.asarray(stepped.free_energy)[~mask].any()

    models = joined(CASES[name].model(), CASES[name].model(), how=np.stack)
    _, batched = jax.vmap(jaxhear.run)(models, joined(draw(name, 1), xs, how=np.stack))
    assert batched.free_energy.dtype == np.float32
    assert_close(part(batched, 1), outputs, 2e-3)


@every_model
def test_gradient_matches_finite_differences(name, float64):
    """Also on silence and on missing data it is finite, and all of that takes one trace."""
    traces = []

    @jax.jit
    @jax.value_and_grad
    def energy(point):
        traces.append(1)
        return jaxhear.free_energy(*point)

    model, xs = CASES[name].model(), draw(name)
    point, rebuild = jax.tree.flatten(jax.tree.map(np.asarray, (model, xs)))
    gradient = jax.tree.leaves(energy(rebuild.unflatten(point))[1])
    rng = np.random.default_rng(2)
    for leaves in (
        range(len(jax.tree.leaves(model))),
        range(len(jax.tree.leaves(model)), len(point)),
    ):
        nudge = [1e-6 * x * rng.normal(size=x.shape) * (i in leaves) for i, x in enumerate(point)]
        up, down = (
            energy(
                rebuild.unflatten(
                    [np.asarray(x + s * d) for x, d in zip(point, nudge, strict=True)]
                )
            )[0]
            for s in (1, -1)
        )
        predicted = sum(
            np.sum(np.asarray(g) * d).real for g, d in zip(gradient, nudge, strict=True)
        )
        assert float(up - down) / 2 == pytest.approx(
            predicted, rel=1e-3, abs=1e-13 * abs(float(up))
        )

    model = rebuild.unflatten(point)[0]
    assert all_finite(energy((model, jax.tree.map(np.zeros_like, xs))))
    assert all_finite(energy((model, with_gaps(xs))))
    assert len(traces) == 1


@every_model
def test_silence_and_gaps_in_float32(name):
    models = joined(CASES[name].model(), CASES[name].model(), how=np.stack)
    xs = joined(jax.tree.map(np.zeros_like, draw(name)), with_gaps(draw(name)), how=np.stack)
    _, outputs = jax.vmap(jaxhear.run)(models, xs)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(outputs))
    assert np.isfinite(outputs.free_energy).all()


@every_model
def test_saved_model_comes_back_equal(name, tmp_path):
    model = CASES[name].model()
    jaxhear.save(model, tmp_path / "model.json")
    assert eqx.tree_equal(jaxhear.load(tmp_path / "model.json"), model)
    assert (Path(__file__).parents[1] / f"io/format_1/{name}.json").exists()


@every_model
def test_lowers_for_accelerators(name):
    def run_and_gradient(model, xs):
        outputs = jax.tree.leaves(jaxhear.run(model, xs))
        return outputs, jax.tree.leaves(jax.grad(jaxhear.free_energy)(model, xs))

    leaves, structure = jax.tree.flatten((CASES[name].model(), draw(name)))
    flat = jax.jit(lambda *leaves: run_and_gradient(*structure.unflatten(leaves)))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "callback" not in text
    for line in text.splitlines():
        if "stablehlo.dot_general" in line or "stablehlo.convolution" in line:
            assert "HIGHEST" in line, line
