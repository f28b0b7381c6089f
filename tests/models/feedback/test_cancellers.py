import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jaxhear
from jaxhear.dsp.prediction import autocorrelation, levinson
from jaxhear.metrics.feedback import misadjustment
from jaxhear.models.feedback import (
    ALGORITHMS,
    FDKF,
    NLMS,
    Amplifier,
    CancellerTuning,
    FeedbackCanceller,
    named_canceller,
)
from jaxhear.models.feedback.canceller import predictor_of
from jaxhear.scenes.loop import FeedbackLoop
from jaxhear.scenes.paths import MovingPath, synthetic_path
from tests.reference import feedback as reference

RATE = 16000


def coloured(samples, seed=0):
    white = np.random.default_rng(seed).normal(scale=0.05, size=samples)
    return scipy.signal.lfilter([1], [1, -0.9], white)


@pytest.mark.parametrize(
    ("name", "settings", "plain"),
    [
        ("pem-fdkf", {}, lambda: reference.Partitioned(True)),
        (
            "pem-pbfdkf",
            {"partitions": 4, "overlap": 2, "order": 3, "process_noise": 1e-7},
            lambda: reference.Partitioned(True, 80, 4, 2, order=3, process_noise=1e-7),
        ),
        ("pem-pbfdaf", {"order": 2}, lambda: reference.Partitioned(False, partitions=2, order=2)),
        ("fdaf", {}, lambda: reference.Partitioned(False, order=0)),
        ("nlms", {}, lambda: reference.SampleBySample()),
        ("pem-afrow", {"order": 3}, lambda: reference.SampleBySample(order=3)),
    ],
)
@pytest.mark.slow
def test_matches_numpy_in_the_closed_loop(name, settings, plain, float64):
    source, path = coloured(2400), synthetic_path(RATE)
    canceller = named_canceller(name, RATE, **settings)
    loop = FeedbackLoop(Amplifier(RATE, canceller=canceller, gain=12.0, delay=0.006), path)
    cancelled = jaxhear.run(loop, source.reshape(-1, loop.block_size))[1].device.cancelled
    signal, estimates = reference.block_loop(plain(), source, path, 10**0.6, 96)
    np.testing.assert_allclose(np.ravel(cancelled.audio), signal, atol=1e-8)
    np.testing.assert_allclose(cancelled.path, estimates, atol=1e-8)


def test_the_default_matches_numpy_while_it_raises_its_prior(float64):
    source, path = coloured(32000), np.array([0, 0, 0.2, 0.3, 0.1, -0.2, -0.3, -0.1])
    tuning = CancellerTuning(device_level=np.linspace(-3, 3, 10))
    canceller, plain = FeedbackCanceller(RATE, tuning=tuning), reference.Default(tuning)
    loop = FeedbackLoop(Amplifier(RATE, canceller=canceller, gain=-3.0, delay=0.006), path)
    cancelled = jaxhear.run(loop, source.reshape(-1, loop.block_size))[1].device.cancelled
    signal, estimates = reference.block_loop(plain, source, path, 10**-0.15, 96)
    assert (plain.prior / plain.shape).max() > 10
    np.testing.assert_allclose(np.ravel(cancelled.audio), signal, atol=1e-8)
    np.testing.assert_allclose(cancelled.path, estimates, atol=1e-8)


def test_free_energy_follows_the_exact_likelihood_of_the_process_noise():
    """Open loop, on a path drawn from eq. 23a, beside a Kalman filter with a full covariance.

    The update is the one that is not softened, as that filter's is.
    """
    true, rng = 1e-6, np.random.default_rng(0)
    paths = MovingPath.drifting(np.zeros(16), true, duration=2.0, interval=0.001).responses
    played, source = rng.normal(size=(2, 16 * len(paths)))
    lagged = scipy.linalg.toeplitz(played, np.zeros(16)).reshape(-1, 16, 16)
    heard = np.einsum("bnk,bk->bn", lagged, np.asarray(paths)) + 0.1 * source.reshape(-1, 16)

    def exact(process_noise):
        mean, covariance, total = np.zeros(16), 1e-3 / 32 * np.eye(16), 0
        for u, y in zip(lagged, heard, strict=True):
            covariance = covariance + process_noise * np.eye(16)
            error, precision = y - u @ mean, np.linalg.inv(u @ covariance @ u.T + 0.01 * np.eye(16))
            total += (error @ precision @ error - np.linalg.slogdet(precision)[1]) / 2
            gain = covariance @ u.T @ precision
            mean, covariance = mean + gain @ error, covariance - gain @ u @ covariance
        return total

    def energy(process_noise):
        settings = {"length": 0.001, "order": 1, "prior": 1e-3, "process_noise": process_noise}
        return jaxhear.free_energy(FDKF(RATE, robust=False, **settings), (heard.ravel(), played))

    steps = np.array([-0.5, 0, 0.5])
    candidates = true * np.exp(steps)
    found, wanted = (
        np.polyfit(steps, energies, 2)
        for energies in (jax.jit(jax.vmap(energy))(candidates), [*map(exact, candidates)])
    )
    assert found[0] == pytest.approx(wanted[0], rel=0.15)  # The curvature sets the intervals.
    assert found[1] / (2 * found[0]) == pytest.approx(wanted[1] / (2 * wanted[0]), abs=0.08)


def test_source_model_against_plain_autodiff(float64):
    recent, direction = coloured(40), coloured(40, seed=1)

    @jax.jit
    def both(recent):
        correlation, change = jax.jvp(lambda x: autocorrelation(x, 5), (recent,), (direction,))
        return [jax.jvp(fit, (correlation,), (change,)) for fit in (predictor_of, levinson)]

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7), *both(recent))


def test_a_block_with_a_missing_sample_leaves_the_estimate():
    canceller, played = NLMS(RATE, length=0.0005), coloured(60)
    heard = np.where(np.arange(60) == 35, np.nan, 0.5 * played)
    _, outputs = jax.tree.map(np.asarray, jaxhear.run(canceller, canceller.blocks(heard, played)))
    assert (np.diff(outputs.path, axis=0).any(axis=1) == [1, 1, 1, 0, 1, 1, 1]).all()
    assert outputs.audio[4, 3] == 0


def test_pem_afrow_whitens_away_an_echo_that_has_no_source_over_it():
    """The predictor inverts the path, so the whitened loudspeaker is weakest at the path's peak."""
    played, path = np.random.default_rng(0).normal(scale=0.1, size=2 * RATE), synthetic_path(RATE)
    source = np.random.default_rng(1).normal(scale=0.02, size=2 * RATE)
    echo = np.convolve(played, path)[: 2 * RATE]

    def error(order, heard):
        canceller = NLMS.paper(order=order, step_size=0.01)
        return misadjustment(
            path, jaxhear.run(canceller, canceller.blocks(heard, played))[1].path[-1]
        )

    assert error(0, echo) < -20
    assert error(14, echo) > -3
    assert error(14, echo + source) < -12


@pytest.mark.parametrize("rate", [8000, 11025, 44100, 192000])
def test_every_algorithm_fits_the_papers_delay_at_any_rate(rate):
    for name in ALGORITHMS:
        assert Amplifier(rate, canceller=named_canceller(name, rate), delay=0.005).latency >= 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: named_canceller("rls", RATE), "choose from default"),
        (lambda: FDKF(RATE, partitions=0), "at least 1"),
        (lambda: FDKF(RATE, length=0.0), "from 1 to"),
        (lambda: FDKF(RATE, length=100.0), "from 1 to"),
        (lambda: FDKF(RATE, order=200), "order must be"),
        (lambda: FDKF(RATE, transition=1.5), "between 0 and 1"),
        (lambda: FDKF(RATE, prior=[1.0, 2.0]), r"shape \(81,\)"),
        (lambda: FeedbackCanceller(RATE, partition=0.0), "at least one sample"),
        (lambda: FeedbackCanceller(RATE, length=4.0), "partitions"),
        (lambda: CancellerTuning(prior=[0.0]), "must have the shape"),
        (lambda: FDKF(RATE).blocks(np.zeros(5), np.zeros(6)), "one length"),
        (lambda: jaxhear.run(FDKF(RATE), np.zeros((2, 80))), "canceller.blocks"),
        (lambda: Amplifier(RATE, canceller=FDKF(RATE), delay=0.004), "at least 80"),
        (lambda: Amplifier(RATE, canceller=FDKF(8000)), "16000 Hz"),
    ],
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_delay_within_the_predictors_reach_gives_a_warning():
    with pytest.warns(UserWarning, match="identifiable"):
        Amplifier(RATE, canceller=FDKF(RATE, partitions=8))
