"""What every Filter must do. A model joins with a line in one of the cases_*.py files here.

Compiling is most of the cost, so the checks on a model share a few traced functions.
"""

import importlib
import itertools
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhear
from jaxhear.core.identifiability import NOTHING, identified
from jaxhear.core.inputs import in_default_precision
from tests.contract.parameters import IDLE, learned, outside_the_score, paths
from tests.contract.subclasses import StepRan, raising, with_step
from tests.release import sounds

STEPS = 24
CASES = {
    name: case
    for file in sorted(Path(__file__).parent.glob("cases_*.py"))
    for name, case in importlib.import_module(f"tests.contract.{file.stem}").CASES.items()
}
every_model = pytest.mark.parametrize("name", CASES)
every_model_compiled = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * name.endswith("Aid")) for name in CASES]
)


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
            assert "HIGHEST" in line or "lhs_precision_type = f32, rhs_precision_type = f32" in line


def one_nat_more(step, state, x):
    state, output = step(state, x)
    return state, output._replace(free_energy=output.free_energy + 1)


def run_in_halves(model, xs):
    start, half = eqx.filter_jit(lambda model: model.init())(model), STEPS // 2
    middle, first = jaxhear.run(model, part(xs, slice(half)), state=start)
    state, second = jaxhear.run(model, part(xs, slice(half, None)), state=middle)
    return state, joined(first, second)


def compiles(caplog, model, xs, state):
    """Whether this `run` compiles anything."""
    caplog.clear()
    with jax.log_compiles():
        jaxhear.run(model, xs, state=state)
    return "Compiling" in caplog.text


def test_the_check_for_compiling_sees_a_new_model(caplog):
    model, xs = with_step(CASES["ARKalman"].model(), one_nat_more), draw("ARKalman")
    assert [compiles(caplog, model, xs, None) for _ in range(2)] == [True, False]


@every_model_compiled
def test_every_way_of_running_agrees(name, caplog):
    """The fast path when resumed, the plain loop over a subclass's `step` through padding, and
    float32 under vmap all give one float64 result. Silence and gaps give no NaN. The model that the
    release saved sounds as it did there. A model that is built again compiles nothing.
    """
    xs = draw(name)
    with jax.enable_x64():
        model = CASES[name].model()
        state, outputs = run_in_halves(model, xs)
        assert outputs.free_energy.shape == (STEPS,)
        assert outputs.free_energy.dtype == np.float64
        assert not compiles(caplog, CASES[name].model(), part(xs, slice(STEPS // 2)), state)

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


@jax.jit
@jax.value_and_grad
def blend(point, weights):
    """The free energy and a projection of the output's first field, in one compiled gradient."""
    outputs = jaxhear.run(*point)[1]
    values = jnp.concatenate([leaf.real.ravel() for leaf in jax.tree.leaves(outputs[0])])
    projection = jnp.sum(values * np.random.default_rng(3).normal(size=values.shape))
    return weights[0] * outputs.free_energy.sum() + weights[1] * projection


def parameters_that_change(weights, model, xs):
    """The paths of those with a gradient, which is first held to finite differences.

    The rest are nudged together, so that a gradient that is wrongly zero is seen too.
    """
    point, rebuild = jax.tree.flatten(jax.tree.map(np.asarray, (model, xs)))
    value, gradient = blend(rebuild.unflatten(point), weights)
    gradient, names = [*map(np.asarray, jax.tree.leaves(gradient))], paths(model)
    changing = {i for i in range(len(names)) if gradient[i].any()}
    rng = np.random.default_rng(2)

    def at(nudge, sign):
        moved = [np.asarray(x + sign * d) for x, d in zip(point, nudge, strict=True)]
        return float(blend(rebuild.unflatten(moved), weights)[0])

    for leaves in (changing, set(range(len(names))) - changing, range(len(names), len(point))):
        nudge = [1e-6 * x * rng.normal(size=x.shape) * (i in leaves) for i, x in enumerate(point)]
        predicted = sum(np.sum(g * d).real for g, d in zip(gradient, nudge, strict=True))
        found = (at(nudge, 1) - at(nudge, -1)) / 2
        assert found == pytest.approx(predicted, rel=1e-3, abs=1e-13 * abs(float(value)))
    return {names[i] for i in changing}


@every_model_compiled
@pytest.mark.filterwarnings("ignore:The free energy of this")
def test_the_score_and_the_output_have_gradients_from_the_same_parameters(name, float64):
    """Whatever changes the output changes the free energy, unless the manual names it, and no
    learned parameter is disconnected. A plain fit moves only what changes the free energy. Both
    gradients are finite on silence and in gaps.
    """
    model, xs = CASES[name].model(), draw(name)
    scored, heard = (parameters_that_change(weights, model, xs) for weights in np.eye(2))
    assert heard or not paths(model)
    assert learned(model) - heard - scored <= IDLE.get(name, set())
    assert heard - scored - outside_the_score(model) == set()
    if (chosen := identified(model)) is not NOTHING:
        assert set(itertools.compress(paths(model), jax.tree.leaves(chosen))) - scored == set()

    model, both = jax.tree.map(np.asarray, model), np.ones(2)
    assert all_finite(blend((model, jax.tree.map(np.zeros_like, xs)), both))
    assert all_finite(blend((model, with_gaps(xs)), both))
    assert_lowers_for_accelerators(blend, (model, xs), both)


@every_model
def test_saved_model_comes_back_equal(name, tmp_path):
    model = CASES[name].model()
    jaxhear.save(model, tmp_path / "model.json")
    assert eqx.tree_equal(jaxhear.load(tmp_path / "model.json"), model)
    assert (Path(__file__).parents[1] / f"io/format_1/{name}.json").exists()
