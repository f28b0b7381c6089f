"""The free energy of the denoiser, the aid and the tracker: what it costs, and what a fit does.

python -m experiments logpower_evidence [NAME ...] picks among the functions that end this file.
"""

import sys
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

import jaxhear
from experiments.common import data_file, print_table
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.models.logpower import LogPowerAR, LogPowerTracker, LogPowerWalk

RATE, SECONDS, DRAWS = 16000, 6, 200
N3 = jaxhear.Audiogram.standard("N3")
Scene = tuple[np.ndarray, np.ndarray]


def scenes() -> list[Scene]:
    """Clean and noisy speech at 5 dB. The density's constants were set on the other noises, and on
    the first 28 talkers.
    """
    noises = sorted(data_file("corpus/noises").iterdir())[1::2]
    talkers = sorted(data_file("corpus/talkers").iterdir())[100 : 100 + len(noises)]

    def excerpt(file: object, level: float) -> np.ndarray:
        whole = jaxhear.read_audio(str(file), RATE).samples[:, 0]
        samples = np.resize(whole[-SECONDS * RATE :], SECONDS * RATE)
        return np.asarray(jaxhear.at_level(samples, level))

    speech = [excerpt(file, 65.0) for file in talkers]
    return [(x, x + excerpt(file, 60.0)) for x, file in zip(speech, noises, strict=True)]


def entropy() -> None:
    models: dict[str, Callable[[int], jaxhear.Processor]] = {
        "Denoiser": jaxhear.Denoiser,
        "Denoiser, low latency": lambda rate: jaxhear.Denoiser(rate, low_latency=True),
        "HearingAid": lambda rate: jaxhear.HearingAid(N3, rate),
        "no canceller": lambda rate: jaxhear.HearingAid(N3, rate, canceller=False),
        "nor suppressor": lambda r: jaxhear.HearingAid(N3, r, canceller=False, suppressor=False),
    }
    rows: list[list[object]] = []
    for name, build in models.items():
        for rate in (8000, 44100):
            model, noise = build(rate), np.random.default_rng(0).normal(size=8 * rate)
            excess = [
                jaxhear.free_energy(model, sd * noise) / len(noise)
                - np.log(2 * np.pi * np.e * sd**2) / 2
                for sd in (1e-5, 1e-2, 1.0)
            ]
            rows.append([name, rate, *excess])
    print_table(["nats a sample over the entropy", "Hz", "0 dB SPL", "60", "100"], rows, digits=3)


def plain_fits(
    name: str,
    model: jaxhear.Processor,
    wanted: Callable,
    errors: tuple[float, ...],
    count: int = 12,
) -> None:
    """Each clip is fitted on its own, from the default and with `errors` in the noise's offset."""

    def judged(model: jaxhear.Processor, clean: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        output = jaxhear.process(model, noisy)
        return np.array([jaxhear.sound_level(output), si_sdr(wanted(clean), output)])

    clips, rows = scenes()[:count], []
    default = np.array([judged(model, *clip) for clip in clips])
    for error in errors:
        offset = model.suppressor.noise.offset + error
        start = eqx.tree_at(lambda m: m.suppressor.noise.offset, model, offset)
        before = np.array([judged(start, *clip) for clip in clips]) - default
        after = np.array([judged(jaxhear.fit(start, x[1]).model, *x) for x in clips]) - default
        changes = before[:, 1].mean(), after[:, 1].mean(), after[:, 1].min()
        rows.append([error, *changes, int(np.sum(after[:, 1] < -0.3)), np.abs(after[:, 0]).max()])
    header = [f"{name}: error", "SI-SDR before", "after", "worst clip", "clips that lose 0.3 dB"]
    header.append("largest change of level")
    print_table(header, rows)


def denoiser() -> None:
    for name, low_latency in (("Denoiser", False), ("low latency", True)):
        plain_fits(name, jaxhear.Denoiser(RATE, low_latency), lambda x: x, (0.0, -2.0, 2.0))


def open_aid() -> None:
    """With no canceller. An aid's reference is its default's output for the clean speech."""
    model = jaxhear.HearingAid(N3, RATE, canceller=False)
    plain_fits("no canceller", model, lambda x: jaxhear.process(model, x), (0.0, -2.0))


def aid() -> None:
    """A gradient through the canceller is slow, so this takes two clips."""
    model = jaxhear.HearingAid(N3, RATE)
    plain_fits("HearingAid", model, lambda x: jaxhear.process(model, x), (0.0,), count=2)


def coverage() -> None:
    rows: list[list[object]] = []
    start = LogPowerAR(2.0, coefficient=0.7, mean=-6.0)
    for *dynamics, steps in (
        (LogPowerWalk(10.0), LogPowerWalk(3.0), 500),
        (LogPowerWalk(1.0), LogPowerWalk(3.0), 500),
        (LogPowerAR(4.0, coefficient=0.9, mean=-8.0), start, 2000),
    ):
        truth = dynamics[0]
        estimates, sds = _posteriors(*(LogPowerTracker(1, each) for each in dynamics), steps)
        for field, true in vars(truth).items():
            found, sd = getattr(estimates, field), getattr(sds, field)
            covered = 100 * np.mean(np.abs(found - true) < 1.96 * sd)
            rows.append([type(truth).__name__, steps, field, true, np.median(found), covered])
    header = ["dynamics", "frames", "parameter", "truth", "median estimate", "95 % cover (%)"]
    print_table(header, rows)


@eqx.filter_jit
def _posteriors(truth: LogPowerTracker, start: LogPowerTracker, steps: int) -> tuple:
    def fitted(key: jax.Array) -> tuple:
        posterior = jaxhear.laplace(start, jaxhear.simulate(truth, key, steps).observations)
        return posterior.model.dynamics, posterior.sd.dynamics

    return jaxhear.batch(fitted)(jax.random.split(jax.random.key(0), DRAWS))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The free energy of this")
    for table in (entropy, denoiser, open_aid, aid, coverage):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table()
