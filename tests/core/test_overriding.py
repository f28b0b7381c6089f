"""Whose code the driver runs, when a class overrides part of a model."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhear
from jaxhear import Audiogram, Compensator, Denoiser, FeedbackLoop, HearingAid
from jaxhear.models.feedback import Amplifier
from jaxhear.models.hlc import LinearLoss
from tests.contract.subclasses import StepRan, raising, with_step

RATE, N3 = 8000, Audiogram.standard("N3")
Y = np.random.default_rng(0).normal(size=12)
MASK = np.arange(12) % 5 != 2


def aid(**stages):
    return HearingAid(N3, RATE, **{"canceller": False, "suppressor": False, **stages})


def loop(device):
    return FeedbackLoop(device, [0.1])


NESTED = {
    "a denoiser's suppressor": (lambda: Denoiser(RATE), lambda m: m.suppressor),
    "a compensator's gains": (lambda: Compensator(N3, RATE), lambda m: m.compensation),
    "a compensator's limiter": (lambda: Compensator.nal_r(N3, RATE), lambda m: m.limiter),
    "an aid's canceller": (lambda: aid(canceller=True), lambda m: m.canceller),
    "an aid's beamformer": (lambda: aid(microphones=2), lambda m: m.beamformer),
    "an aid's suppressor": (lambda: aid(suppressor=True), lambda m: m.suppressor),
    "an aid's gains, in a loop": (lambda: loop(aid()), lambda m: m.device.compensation),
    "a loop's device": (lambda: loop(Compensator(N3, RATE)), lambda m: m.device),
    "an amplifier's stage": (
        lambda: Amplifier(RATE, forward=[Denoiser(RATE)]),
        lambda m: m.forward[0],
    ),
    "LOCO's beamformer": (lambda: jaxhear.KalmanLOCO(RATE), lambda m: m.beamformer),
}


@pytest.mark.parametrize(("build", "stage"), NESTED.values(), ids=NESTED)
def test_the_step_of_a_nested_subclass_runs(build, stage):
    model = eqx.tree_at(stage, build(), replace_fn=raising)
    blocks = np.zeros((2, model.block_size, *model.sample_shape))
    for mask in (None, [True, False]):
        with pytest.raises(StepRan):
            jaxhear.run(model, blocks, mask=mask)


class OwnScan(jaxhear.ARKalman):
    """Says by its free energy how many steps it was given."""

    def scan(self, state, xs):
        state, outputs = super().scan(state, xs)
        return state, outputs._replace(free_energy=0 * outputs.free_energy + len(xs))

    @property
    def checkpoint_steps(self):
        return 4


class OwnStep(OwnScan):
    def step(self, state, x):
        state, output = super().step(state, x)
        return state, output._replace(free_energy=0 * output.free_energy - 1)


def test_an_own_scan_gets_chunks_of_its_checkpoint_steps():
    model = OwnScan([[0.9]], [1.0], 0.3)
    assert jaxhear.run(model, Y)[1].free_energy.tolist() == [4] * 12
    assert jaxhear.run(model, Y, mask=MASK)[1].free_energy.tolist() == MASK.tolist()


def test_a_scan_gives_way_to_a_later_step():
    assert jaxhear.free_energy(OwnStep([[0.9]], [1.0], 0.3), Y) == -12


def test_a_stream_runs_a_later_step():
    class Scanned(Compensator):
        def scan(self, state, blocks):
            return self.cascade(state, blocks)

    with pytest.raises(StepRan):
        jaxhear.Stream(raising(Scanned.nal_r(N3, RATE)))(np.zeros(32))


def test_an_associative_scan_gives_way():
    class Counting(jaxhear.GainFilter):
        def step(self, gain, level):
            return gain._replace(mean=gain.mean + 1), super().step(gain, level)[1]

    assert jaxhear.run(Counting(LinearLoss(2.0, -100.0), parallel=True), Y)[0].mean == 12


def marked(result, mark):
    state, outputs = result
    return state, outputs._replace(free_energy=0 * outputs.free_energy + mark)


class Counter(jaxhear.Filter):
    def init(self):
        return 0.0

    def step(self, count, x):
        return count + 1, Counted(0 * x)


class Counted(NamedTuple):
    free_energy: jax.Array


class Declared(Counter):
    """Its kernel says by the free energy how many steps it was given."""

    def at_once(self, count, xs):
        return count + len(xs), Counted(0 * xs + len(xs))

    @property
    def fast_loop(self):
        return jaxhear.Loop(self.at_once, checkpoint_steps=4)


class Hooked(Counter):
    """The same, by the separate hooks."""

    checkpoint_steps = 4

    def fast_scan(self, count, xs):
        return count + len(xs), Counted(0 * xs + len(xs))


@pytest.mark.parametrize("cls", [Declared, Hooked])
def test_a_kernel_runs_in_chunks_and_gives_way_to_a_later_step(cls):
    class Later(cls):
        def step(self, count, x):
            return marked(super().step(count, x), -1)

        @property
        def fast_loop(self):
            return super().fast_loop._replace(cheap=True)

    count, outputs = jaxhear.run(cls(), Y)
    assert (count, outputs.free_energy.tolist()) == (12, [4] * 12)
    assert jaxhear.free_energy(Later(), Y) == -12


def test_a_separate_hook_may_decline():
    class Declining(jaxhear.ARKalman):
        def series_scan(self, state, xs):
            return NotImplemented

        def fast_scan(self, state, xs):
            return marked(super().fast_scan(state, xs), 2) if len(xs) > 6 else NotImplemented

    model, plain = Declining([[0.9]], [1.0], 0.3), jaxhear.ARKalman([[0.9]], [1.0], 0.3)
    assert jaxhear.free_energy(model, Y) == 24
    assert jaxhear.free_energy(model, Y[:6]) == pytest.approx(jaxhear.free_energy(plain, Y[:6]))


@pytest.mark.slow
def test_separately_refuses_a_step_whose_sound_it_cannot_replay():
    def halved(step, state, block):
        state, beam = step(state, block)
        return state, beam._replace(audio=beam.audio / 2)

    beam = jaxhear.Beamformer(RATE)
    target, noise = np.random.default_rng(0).normal(size=(2, 200, 2))
    unchanged = with_step(beam, lambda step, *both: step(*both))
    np.testing.assert_allclose(
        unchanged.separately(target, noise), beam.separately(target, noise), atol=1e-3
    )
    with pytest.raises(RuntimeError, match="changes the sound, and `replay` does not"):
        with_step(beam, halved).separately(target, noise)


def test_a_fused_loop_skips_padding(optimised):
    model = jaxhear.TVAR(1, iterations=1)
    masked, _ = jaxhear.run(model, Y, mask=MASK)
    whole, _ = jaxhear.run(model, Y[MASK])
    for a, b in zip(jax.tree.leaves(masked), jax.tree.leaves(whole), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4)
