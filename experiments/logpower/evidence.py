"""What the denoiser's free energy can choose and fit, and the tracker's intervals.

python -m experiments logpower_evidence [NAME ...] picks among the functions that end this file.
"""

import sys
from operator import attrgetter

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

import jaxhear
from experiments.common import data_file, print_table, recording
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.models.logpower import LogPowerAR, LogPowerTracker, LogPowerWalk

DRAWS, RATE, STEPS = 200, 16000, 25
NOISES = ("train", "cafe", "dryer", "highway", "office", "typewriter", "wind", "boiling_water")


def noisy_speech() -> tuple[Float[np.ndarray, " n"], list[tuple[np.ndarray, np.ndarray]]]:
    """Speech for 4 s, and for each noise a mixture at 5 dB with a sample of 8 other seconds."""
    clean, pairs = recording("speech/vctk_p226_m")[30 * RATE : 34 * RATE], []
    for name in NOISES:
        noise = jaxhear.read_audio(data_file(f"corpus/noises/{name}.flac"), RATE).samples[:, 0]
        mixed, sample = noise[: len(clean)], noise[len(clean) :][: 8 * RATE]
        gain = clean.std() / mixed.std() * 10 ** (-5 / 20)
        pairs.append((clean + gain * mixed, gain * sample))
    return clean, pairs


def choices() -> None:
    clean, pairs = noisy_speech()
    plain = jaxhear.Denoiser(RATE, network=False), jaxhear.Denoiser(RATE)
    models = [*plain, *(jaxhear.Denoiser(RATE, noise=sample) for _, sample in pairs)]
    rows: list[list[object]] = []
    for name, (noisy, _) in zip(NOISES, pairs, strict=True):
        energy = np.array([jaxhear.free_energy(model, noisy) for model in models]) / len(noisy)
        quality = np.array([si_sdr(clean, jaxhear.process(model, noisy)) for model in models])
        best = energy[2:].argmin()
        network = energy[1] - energy[0], quality[1] - quality[0]
        rows.append([name, NOISES[best], quality[2 + best], quality[2:].mean(), *network])
    header = ["noise", "sample chosen", "its SI-SDR", "any sample's"]
    print_table([*header, "the network adds, nats a sample", "and dB"], rows, digits=3)


def each_part() -> None:
    clean, pairs = noisy_speech()
    rows: list[list[object]] = []
    parts = [f"suppressor.{x}" for x in ("noise", "pitch", "followers", "envelope", "trace")]
    for part in [*parts, "noise"]:
        changes, chosen = [], attrgetter(part)
        for noisy, sample in pairs[:4]:
            start = jaxhear.Denoiser(RATE, noise=sample if part == "noise" else None)
            fitted = jaxhear.fit(start, noisy, trainable=chosen, steps=STEPS).model
            before, after = (si_sdr(clean, jaxhear.process(x, noisy)) for x in (start, fitted))
            changes.append(after - before)
        rows.append([part, *changes])
    print("The change in SI-SDR in dB, when one part is fitted by the free energy")
    print_table(["part", *NOISES[:4]], rows)


def coverage() -> None:
    rows: list[list[object]] = []
    start = LogPowerAR(2.0, coefficient=0.7, mean=-6.0)
    for *dynamics, steps in (
        (LogPowerWalk(10.0), LogPowerWalk(3.0), 500),
        (LogPowerWalk(1.0), LogPowerWalk(3.0), 500),
        (LogPowerAR(4.0, coefficient=0.9, mean=-8.0), start, 500),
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
    for table in (choices, each_part, coverage):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table()
