"""Where the workarounds must stand aside: off one CPU device, on request, and on an untried JAX."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhear
from jaxhear import _xla
from jaxhear._xla import correlation, plain

SOURCES = """
import jax, warnings
jax.__version_info__ = {version}
with warnings.catch_warnings(record=True) as said:
    from jaxhear import _xla
print(*{{f.__module__ for f in (_xla.correlate, _xla.fused_scan, _xla.hoisted)}}, _xla.PLAIN)
print(sum("not been tried on JAX" in str(each.message) for each in said))
"""

THREADED = """
import faulthandler, jax, jaxhear, numpy as np
faulthandler.dump_traceback_later(120, exit=True)
xs, beamformer = np.random.default_rng(0).normal(size={shape}), jaxhear.Beamformer(16000)
one = lambda x: abs({call}).sum()
many = jaxhear.batch(one, tile=8)
print(*(many(xs)[-1] for _ in range(20)), one(xs[-1]))
"""


def python(*arguments, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"} | variables
    command = [sys.executable, *arguments]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


@pytest.mark.slow
def test_inputs_may_be_sharded_over_time_or_over_signals():
    python(Path(__file__).with_name("on_two_devices.py"), JAX_NUM_CPU_DEVICES="2")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "shape"),
    [
        ("jax.numpy.linalg.qr(x, mode='r')", (16, 100, 32, 32)),  # Would hang on JAX 0.10.
        ("jaxhear.free_energy(beamformer, x)", (16, 500, 64, 2)),  # Would hang on JAX 0.11.
    ],
)
def test_a_batch_of_threaded_calls_ends_when_every_core_is_a_device(call, shape):
    printed = python(
        "-c", THREADED.format(call=call, shape=shape), JAX_NUM_CPU_DEVICES="2", PJRT_NPROC="2"
    )
    *batched, alone = map(float, printed)
    assert batched == pytest.approx([alone] * 20, rel=1e-5)


@pytest.mark.parametrize(("version", "switch"), [((0, 99, 0), "0"), ((0, 10, 2), "1")])
def test_an_untried_jax_and_the_switch_select_the_plain_equivalents(version, switch):
    found = python("-c", SOURCES.format(version=version), JAXHEAR_PLAIN=switch)
    warnings = "0" if switch == "1" else "1"
    assert found == ["jaxhear._xla.plain", str(switch == "1"), warnings]


def a_loop(decay, xs):
    def step(state, x):
        for _ in range(100):
            state = jnp.sin(decay * state + x) * decay + x
        return state, state

    return jax.lax.scan(step, xs[0], xs)[1]


PROGRAMS = {
    "correlate": lambda xla, weights, xs: xla.correlate(xs.ravel(), weights),
    "fused_scan": lambda xla, a, xs: xla.fused_scan(lambda s, x: (a * s + x, s), xs[0], xs)[1],
    "few_kernels": lambda xla, a, xs: xla.few_kernels(lambda: a_loop(a, xs)),
}
TRANSFORMS = {
    "alone": lambda f: f,
    "vmap": lambda f: lambda *xs: jax.vmap(f)(*(jnp.stack([x] * 20) for x in xs)),
    "grad": lambda f: jax.grad(lambda *xs: jnp.sum(f(*xs) ** 2), (0, 1)),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_gpu_and_a_tpu_get_the_loops_and_calls_of_the_plain_equivalent(name, transform):
    def lowered(xla, platform):
        program = TRANSFORMS[transform](functools.partial(PROGRAMS[name], xla))
        traced = jax.jit(program).trace(jnp.ones(40), jnp.ones((7, 40)))
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        marks = r"stablehlo\.(?:while|case|convolution|custom_call|optimization_barrier)|xla_cpu"
        return sorted(re.findall(marks, text))

    for platform in ("cuda", "tpu"):
        assert lowered(_xla, platform) == lowered(plain, platform)


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_the_correlation_of_other_platforms_is_the_cpus(shape):
    rng = np.random.default_rng(0)
    signal, weights = (jnp.asarray(rng.normal(size=(*shape, n)), "f") for n in (50, 20))
    found = correlation._by_convolution(signal, weights)
    np.testing.assert_allclose(found, correlation._by_shifts(signal, weights), atol=1e-5)


def test_the_switch_also_passes_over_a_models_kernel(monkeypatch):
    class Edited(jaxhear.ARKalman):
        def fast_scan(self, state, xs):
            raise AssertionError

    monkeypatch.setattr(_xla, "PLAIN", True)
    energy = jaxhear.free_energy(Edited([[0.9]], [0.5], 0.5), [0.0])
    assert float(energy) == pytest.approx(np.log(2 * np.pi) / 2)


@pytest.mark.parametrize("correlate", [correlation.correlate, plain.correlate])
def test_both_correlations_are_numpys(correlate, optimised):
    signal, weights = np.split(np.random.default_rng(0).normal(size=70).astype("f"), [50])
    found = jax.jit(correlate)(signal, weights)
    np.testing.assert_allclose(found, np.correlate(signal, weights), atol=1e-5)


def test_no_model_chooses_its_own_loop_over_time():
    root = Path(jaxhear.__file__).parent
    choices = re.compile(r"fused_scan|time_loop|jax\.checkpoint|checkpoint_name|def scan\(")
    files = [*root.glob("models/**/*.py"), *root.glob("aid/**/*.py")]
    assert files
    assert [file.name for file in files if choices.search(file.read_text())] == []
