"""What every Filter must do. A model joins with a line in one of the cases_*.py files here.

Compiling is most of the cost, so the checks on a model share a few traced functions.
"""

import importlib
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhear
from jaxhear.core.inputs import in_default_precision
from tests.contract.subclasses import StepRan, raising, with_step
from tests.release import sounds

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


def assert_lowers_for_accelerators(function, *arguments):
    """With no call back to the host, and with every product at full precision."""
    text = function.trace(*arguments).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text
    for line in text.splitlines():
        if "stablehlo.dot_general" in line or "stablehlo.convolution" in line:
            assert "HIGHEST" in line, line


def one_nat_more(step, state, x):
    state, output = step(state, x)
    return state, output._replace(free_energy=output.free_energy + 1)


def run_in_halves(model, xs):
    start, half = eqx.filter_jit(lambda model: model.init())(model), STEPS // 2
    middle, first = jaxhear.run(model, part(xs, slice(half)), state=start)
    state, second = jaxhear.run(model, part(xs, slice(half, None)), state=middle)
    return state, joined(first, second)


@every_model
def test_every_way_of_running_agrees(name):
    """The fast path when resumed, the plain loop over a subclass's `step` through padding, and
    float32 under vmap all give one float64 result. Silence and gaps give no NaN. The model that the
    release saved sounds as it did there.
    """
    xs = draw(name)
    with jax.enable_x64():
        model = CASES[name].model()
        state, outputs = run_in_halves(model, xs)
        assert outputs.free_energy.shape == (STEPS,)
        assert outputs.free_energy.dtype == np.float64

        # Here, for it shares the compiled loop.
        if released := [each[name] for each in sounds.RECORDED if name in each]:
            saved = in_default_precision(jaxhear.load(sounds.SAVED / f"{name}.json"))
            _, as_saved = run_in_halves(saved, xs)
            for sound in released:
                assert_close(sounds.sample_of(as_saved), np.array(sound), 1e-4)

        mask = np.ones(STEPS + 4, bool)
        mask[[0, 9, -2, -1]] = False
        padded = part(xs, np.cumsum(mask) - 1)
        jax.tree.leaves(padded)[0][~mask] = np.inf
        stepped_state, stepped = jaxhear.run(with_step(model, one_nat_more), padded, mask=mask)
        real = part(stepped, mask)
        real = real._replace(free_energy=real.free_energy - 1)
        assert_close((stepped_state, real), (state, outputs), 1e-7)
        assert not np.asarray(stepped.free_energy)[~mask].any()

    models = joined(CASES[name].model(), CASES[name].model(), how=np.stack)
    run_both, both = jax.jit(jax.vmap(jaxhear.run)), joined(draw(name, 1), xs, how=np.stack)
    _, batched = run_both(models, both)
    assert batched.free_energy.dtype == np.float32
    assert_close(part(batched, 1), outputs, 2e-3)
    assert_lowers_for_accelerators(run_both, models, both)

    silence = jax.tree.map(np.zeros_like, xs)
    _, outputs = run_both(models, joined(silence, with_gaps(xs), how=np.stack))
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(outputs))
    assert np.isfinite(outputs.free_energy).all()


@every_model
def test_a_subclass_step_runs_in_every_verb(name):
    model, xs, mask = raising(CASES[name].model()), draw(name), np.ones(STEPS, bool)
    verbs = [
        lambda: jaxhear.run(model, xs),
        lambda: jaxhear.free_energy(model, xs),
        lambda: jaxhear.free_energy(model, xs, mask=mask),
        lambda: jax.eval_shape(lambda xs: model.scan(model.init(), xs), xs),
    ]
    if isinstance(model, jaxhear.Processor):
        verbs.append(lambda: jaxhear.process(model, np.concatenate(xs)))
    for verb in verbs:
        with pytest.raises(StepRan):
            verb()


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
    assert_lowers_for_accelerators(energy, (model, xs))
    assert len(traces) == 1


@every_model
def test_saved_model_comes_back_equal(name, tmp_path):
    model = CASES[name].model()
    jaxhear.save(model, tmp_path / "model.json")
    assert eqx.tree_equal(jaxhear.load(tmp_path / "model.json"), model)
    assert (Path(__file__).parents[1] / f"io/format_1/{name}.json").exists()
