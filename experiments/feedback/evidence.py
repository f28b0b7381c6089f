"""What the cancellers' free energy is worth: in a plain fit, for tracking, and for intervals.

python -m experiments feedback_evidence [plain_fit] [tracking] [coverage]
"""

import sys
import warnings
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import jaxhear
from experiments.common import print_table
from experiments.feedback import scenes
from experiments.feedback.scenes import RATE
from jaxhear.metrics.feedback import added_stable_gain
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.models.feedback import (
    FDKF,
    Canceller,
    CancellerTuning,
    FeedbackCanceller,
)
from jaxhear.scenes.trial import run_trial

SECONDS, STEPS, DRAWS = 8, 25, 200


def loop_of(canceller: Canceller, path: Array) -> Any:
    shifted = isinstance(canceller, FeedbackCanceller)
    return scenes.closed_loop(canceller, scenes.at_half_time(path, path), shifted=shifted)


@eqx.filter_jit
def record(canceller: Canceller, path: Array, source: Array) -> tuple[Array, Array]:
    loop = loop_of(canceller, path)
    outputs = jaxhear.run(loop, loop.blocks(source))[1]
    return outputs.microphone, outputs.audio


@partial(jaxhear.batch, in_axes=(None, None, 0))
def scores(canceller: Canceller, path: Array, source: Array) -> tuple[Array, ...]:
    """The added stable gain in the second half, and the output's level and SI-SDR."""
    loop = loop_of(canceller, path)
    trial = run_trial(loop, source, interval=0.5)
    gain = added_stable_gain(trial.paths, trial.estimates, latency=loop.latency)[SECONDS:].mean()
    level = jaxhear.sound_level(trial.cancelled) - jaxhear.sound_level(source)
    return gain, level, si_sdr(source, trial.cancelled)


def plain_fit() -> None:
    def default(**wrong: Any) -> FeedbackCanceller:
        return FeedbackCanceller(RATE, tuning=CancellerTuning(**wrong))

    def paper(prior: float = 1.6e-2, process_noise: float = 1e-10) -> FDKF:
        return FDKF(RATE, prior=prior, process_noise=process_noise)

    behind = np.pad(scenes.measured_paths("free_field")[scenes.USUAL_PATH], (0, 60))
    speech = scenes.segments("vctk_p226_m", 1, SECONDS)[0]
    others = np.concatenate(
        [scenes.segments(name, 2, SECONDS) for name in (*scenes.HELD_OUT_TALKERS, scenes.MUSIC)]
    )
    noises = scenes.ar_noise(7, SECONDS)
    on_speech, on_noise = (behind, speech, others), (behind, noises[0], noises[1:])
    cases: dict[str, tuple[Canceller, Canceller, tuple]] = {
        "default": (default(), default(), on_speech),
        "default, in the ear": (default(), default(), (scenes.in_the_ear(), speech, others)),
        "default, level -14 dB": (default(), default(device_level=[-14.0] * 10), on_speech),
        "default, prior -20 dB": (default(), default(prior=default().tuning.prior - 20), on_speech),
        "default, drift 0.3": (default(), default(drift=0.3), on_speech),
        "FDKF": (FDKF(RATE), FDKF(RATE), on_speech),
        "FDKF on AR noise": (paper(), paper(), on_noise),
        "FDKF on AR noise, prior 1e-8": (paper(), paper(1e-8, 1e-14), on_noise),
        "FDKF on AR noise, process noise 1e-6": (paper(), paper(process_noise=1e-6), on_noise),
    }
    rows = []
    for label, (recorder, start, (path, source, tests)) in cases.items():
        with warnings.catch_warnings(action="ignore"):
            fitted = jaxhear.fit(start, record(recorder, path, source), steps=STEPS).model
        before, after = (np.mean(scores(x, path, tests), axis=1) for x in (start, fitted))
        rows.append([label, before[0], after[0], *(after - before)[1:]])
    print("Fitted to one closed-loop recording, and tested on other sound, in dB")
    print_table(["", "gain before", "gain after", "change in level", "change in SI-SDR"], rows)


def tracking() -> None:
    drawn = jaxhear.simulate(FDKF(RATE, process_noise=1e-6), jax.random.key(0), 2000)
    rows: list[list[object]] = []
    for factor in (0.25, 0.5, 1.0, 1.4, 2.0, 2.8, 4.0, 8.0):
        row = [factor]
        for robust in (True, False):
            model = FDKF(RATE, process_noise=factor * 1e-6, robust=robust)
            outputs = jaxhear.run(model, drawn.observations)[1]
            error = np.mean((outputs.path[:-1] - drawn.states.path[1:]) ** 2)
            row += [outputs.free_energy.sum(), 10 * np.log10(error)]
        rows.append([*row])
    print("FDKF on its own draw, with its update softened and then not")
    print_table(["process noise over the truth", *["nats", "error of a tap (dB)"] * 2], rows)


def coverage() -> None:
    def both(model: FDKF) -> tuple[Array, Array]:
        return model.prior, model.process_noise

    @partial(jaxhear.batch, in_axes=(None, 0))
    def estimate(true: FDKF, key: PRNGKeyArray) -> tuple[Any, Any]:
        drawn = jaxhear.simulate(true, key, 300).observations
        start = eqx.tree_at(both, true, replace_fn=lambda value: 3 * value)
        found = jaxhear.laplace(start, drawn, trainable=both, steps=12)
        return both(found.model), both(found.sd)

    true = FDKF(RATE, process_noise=1e-6, robust=False)
    found, sd = map(np.asarray, estimate(true, jax.random.split(jax.random.key(0), DRAWS)))
    truth = np.array(both(true))[:, None]
    inside = np.abs(found - truth) < 1.96 * sd, np.abs(np.log(found / truth)) < 1.96 * sd / found
    columns = np.median(found / truth, axis=1), *(100 * x.mean(1) for x in inside)
    print(
        f"FDKF's parameters from {DRAWS} of its own draws, and how often 95 % intervals hold them"
    )
    rows = [list(row) for row in zip(("prior", "process_noise"), *columns, strict=True)]
    print_table(["", "median over the truth", "covered, %", "on a log scale, %"], rows)


if __name__ == "__main__":
    for part in (plain_fit, tracking, coverage):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
