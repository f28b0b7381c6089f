"""The default beamformer in plain NumPy, for two working microphones with no offset.

The fixed filters run over the whole signal, and all that adapts is in one loop over blocks.
"""

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit
from scipy.stats import multivariate_t

TINY = 1e-16


def beamformer(x, rate, spacing=0.02, adaptation=0.2, memory=3.0, stationarity=0.01):
    """The beam of `x`, which is (samples, 2), and β and the free energy of each block."""
    size, frame, ahead = rate // 250, round(0.016 * rate), int(0.00025 * rate)
    taps, travel = ahead + int(0.006 * rate), spacing / 343 * rate
    low = integrate(x, 90, 50, rate)
    direct, delayed, outside, plain = equalise(x, travel, rate)
    z, band = delay_and_band(2 * np.pi * np.fft.rfftfreq(frame), travel)
    z, band = z[band > 0], band[band > 0]
    window = np.sin(np.pi * (np.arange(frame) + 0.5) / frame) ** 2
    rise = np.sin(np.pi / 2 * np.arange(1, ahead + 1) / (ahead + 1)) ** 2
    taper = np.append(rise, np.cos(np.linspace(0, np.pi / 2, taps - ahead, endpoint=False)))
    means = {}

    def mean(name, value, seconds):
        kept = np.exp(-size / rate / seconds)
        means[name] = kept * means.get(name, 0) + (1 - kept) * value
        return means[name]

    def cardioids(span, gain, leak):
        front = direct[span, 0] - gain * delayed[span, 1]
        back = gain * direct[span, 1] - delayed[span, 0]
        return np.array([front - leak * back, back - leak * front]) / (1 - leak)

    nominal, raw, beam, betas = np.zeros((2, frame)), np.zeros(taps - 1), [], []
    before, old_filter = np.array([1.0, 0.0, -1.0]), np.zeros(taps)
    ramp, variance, energies = np.arange(1, size + 1) / size, TINY, []
    for start in range(0, len(x), size):
        span = slice(start, start + size)

        # The gain that matches the rear microphone.
        powers = mean("powers", np.mean(low[span] ** 2, 0), memory) + TINY
        gain = np.sqrt(powers[0] / powers[1])

        # The leak of frontal sound into the back cardioid: a regression that has a prior.
        nominal = np.hstack([nominal[:, size:], cardioids(span, gain, 0)])
        F, B = np.fft.rfft(nominal * window / np.linalg.norm(window))[:, : len(z)]
        FF, BF, BB = mean("spectra", np.array([F * F.conj(), B * F.conj(), B * B.conj()]), 0.012)
        total = (FF + BB).real
        ff, bf, bb = FF.real / (total + TINY), BF / (total + TINY), BB.real / (total + TINY)
        frontal = (
            (0.005 / (np.maximum(ff * bb - abs(bf) ** 2, 0) + 0.005)) ** 2
            * expit((0.45**2 / (1 + 0.45**2) - bb) / 0.02)
            * np.exp(-np.maximum(bf.real / (ff + 1e-6), -0.3) / 0.18)
        )
        cross, prior = mean("BF", frontal * BF, memory), mean("prior", 0.002 * total, memory) + TINY
        power = mean("FF", frontal * FF.real, memory) + prior
        leak = np.clip(cross.real.sum() / power.sum(), -0.45, 0.45)
        leaks = (cross + prior * leak) / power

        # The null: least squares, in which a block weighs more the deeper a null it allows.
        pair = cardioids(span, gain, leak)
        covariance = mean("covariance", pair @ pair.T / size, 0.004)
        total = np.trace(covariance)
        (ff, fb), (_, bb) = covariance / (total + TINY)
        best = np.clip(fb / (bb + 1e-6), -1, 1.3)
        weight = bb / (ff - 2 * best * fb + best**2 * bb + 0.005)
        sums = mean("null", total * (weight * np.array([fb, bb]) + [-0.008, 0.008]), adaptation)
        beta = np.clip(sums[0] / (sums[1] + TINY), -1, 1.3)

        # The front cardioid, as the β and the errors of the earlier blocks predict it.
        front, back = pair
        energies.append(-multivariate_t(before[2] * back, variance, df=4).logpdf(front))
        scatter = mean("errors", np.mean((front - before[2] * back) ** 2), stationarity)
        variance = scatter / mean("one", 1, stationarity) + TINY

        # The filter that gives a frontal talker back the response of the front microphone.
        microphone = 1 + z * leaks
        steered = (1 + beta * leak - (beta + leak) * leaks) / (1 - leak)
        passed = band * steered + (1 - band) * microphone
        correction = (microphone - passed) * passed.conj() / (abs(passed) ** 2 + 0.05)
        new_filter = taper * np.roll(np.fft.irfft(correction, frame), ahead)[:taps]

        # Everything glides over the block from its last value, at first from the front microphone.
        now = np.array([gain, leak, beta])
        gains, leaked, steering = before[:, None] + np.outer(now - before, ramp)
        front, back = cardioids(span, gains, leaked)
        formed = front - steering * back + outside[span]
        if start == 0:
            formed = ramp * formed + (1 - ramp) * plain[span]
        raw = np.append(raw[1 - taps :], formed)
        old, new = (np.convolve(raw, h, "valid") for h in (old_filter, new_filter))
        beam.append(raw[taps - 1 - ahead :][:size] + (1 - ramp) * old + ramp * new)
        betas.append(beta)
        before, old_filter = now, new_filter
    return np.concatenate(beam), np.array(betas), np.array(energies)


def integrate(x, first, second, rate):
    """A leaky integrator with poles at two frequencies in Hz, and a zero at 0 Hz."""
    return lfilter([1, -1], np.poly(np.exp(-2 * np.pi * np.array([first, second]) / rate)), x, 0)


def delay_and_band(omega, travel):
    """The travel between the microphones, z, and the share of the beam that is equalised."""
    edge = np.pi / max(travel, 1)
    band = np.sin(np.pi / 2 * np.clip((1 - omega / edge) / 0.4, 0, 1)) ** 2
    return np.exp(-1j * travel * np.minimum(omega, 0.999 * edge)), band


def equalise(x, travel, rate):
    """Both microphones through E = 1 / (1 - z²) and z E; the front one outside E, and as it is."""
    half = round(max(0.0005 * rate, 7 * travel))
    omega = np.pi * (np.arange(16 * half) + 0.5) / (16 * half)
    (z, band), weight = delay_and_band(omega, travel), 1 / np.minimum(omega, np.pi / travel)
    basis = weight[:, None] * np.exp(-1j * np.outer(omega, np.arange(-half, half + 1)))
    paths = []
    for delays in range(3):
        wanted = weight * band * z**delays * (1 - np.exp(-1j * omega)) / (1 - z**2)
        h = np.linalg.lstsq(np.r_[basis.real, basis.imag], np.r_[wanted.real, wanted.imag])[0]
        paths.append(lfilter(h, 1, integrate(x, 16, 4, rate), 0))
    plain = np.pad(x[:, 0], (half, 0))[: len(x)]
    return paths[0], paths[1], plain - paths[0][:, 0] + paths[2][:, 0], plain
