"""The cancellers of Bernardi et al. 2017, the default one and their closed loop, in plain NumPy.

Each canceller is called with a block of the microphone and of the loudspeaker, and returns the
microphone less the predicted feedback. The paper's transforms are full complex DFTs.
"""

from types import SimpleNamespace

import numpy as np
from numpy.fft import fft, ifft, irfft, rfft


def prediction_filter(signal, order):
    """The monic whitening filter J and its error variance, by Levinson-Durbin."""
    r = np.correlate(signal, signal, "full")[len(signal) - 1 :][: order + 1] / len(signal)
    j, variance = np.zeros(order + 1), r[0]
    j[0] = 1
    for m in range(1, order + 1 if variance > 0 else 0):
        k = -(j[:m] @ r[m:0:-1]) / variance
        j[: m + 1] = j[: m + 1] + k * j[m::-1]
        variance *= 1 - k**2
    return j, variance


def push(history, block):
    return np.concatenate([history, block])[len(block) :]


class Partitioned:
    """Algorithm 1, with the update of eq. 68 (`kalman`) or of eq. 73."""

    def __init__(
        self, kalman, taps=80, partitions=1, overlap=1, order=14, window=160, process_noise=None
    ):
        self.kalman, self.order, self.process_noise = kalman, order, process_noise
        self.L = taps // partitions
        self.M, self.block_size = 2 * self.L, self.L // overlap
        self.u, self.y = np.zeros(taps + self.L + order), np.zeros(self.L + order)
        self.d = np.zeros(window)
        self.F = np.zeros((partitions, self.M), complex)
        self.P, self.N = np.full(self.F.shape, 1.6e-2), np.zeros(self.F.shape)
        self.alpha, self.power = 0.99999, 0
        if kalman:
            self.predict()

    @property
    def path(self):
        return ifft(self.F).real[:, : self.L].ravel()

    def spectra(self, u):
        ends = len(u) - self.L * np.arange(len(self.F))
        return fft([u[end - self.M : end] for end in ends])

    def feedback(self, U):
        return ifft((U * self.F).sum(0)).real[self.L :]

    def constrained(self, change):
        return fft(ifft(change)[:, : self.L], self.M)

    def predict(self):
        self.F = self.alpha * self.F
        if self.process_noise is None:
            self.N = 0.91 * self.N + 0.09 * (1 - self.alpha**2) * (np.abs(self.F) ** 2 + self.P)
        else:
            self.N = self.M * self.process_noise
        self.P = self.alpha**2 * self.P + self.N

    def __call__(self, y, u):
        self.y, self.u = push(self.y, y), push(self.u, u)
        d = y - self.feedback(self.spectra(self.u))[-len(y) :]
        self.d = push(self.d, d)
        j, _ = prediction_filter(self.d, self.order)
        U = self.spectra(np.convolve(self.u, j, "valid"))
        e = np.convolve(self.y, j, "valid") - self.feedback(U)
        E = fft(np.concatenate([np.zeros(self.L), e]))
        if self.kalman:
            source = np.maximum(np.abs(E) ** 2 / self.L, np.mean(e**2))
            K = self.P * U.conj() / (self.P * np.abs(U) ** 2 + self.M * source)
            self.F = self.F + self.constrained(K * E)
            self.P = np.maximum((1 - self.L / self.M * (K * U).real) * self.P, 0)
            self.predict()
        else:
            self.power = 0.9 * self.power + 0.1 * np.abs(U) ** 2
            self.F = self.F + self.constrained(0.01 * U.conj() * E / (5e-5 + self.power))
        return d


class Default:
    """`FeedbackCanceller` at 16 kHz, on the 97 bins of a real DFT. `t` is its tuning."""

    KNOTS = (0, 375, 550, 800, 1200, 1800, 2600, 4000, 6000, 8000, 12000, 20000)
    block_size, order, hop, hz = 64, 7, 0.004, np.arange(97) * 16000 / 192

    def __init__(self, tuning):
        self.t = t = SimpleNamespace(**{k: np.asarray(v) for k, v in vars(tuning).items()})
        self.u, self.y, self.d = np.zeros(192 + 7), np.zeros(64 + 7), np.zeros(160)
        decibels = np.interp(self.hz, self.KNOTS, t.prior + np.r_[0, 0, t.device_level])
        self.shape = 10 ** (decibels / 10) + 1e-11
        self.path, self.P, self.prior = np.zeros(128), self.shape, self.shape
        self.F = self.displacement = self.travel = self.error_power = 0

    def infer_prior(self, F):
        expected, levels = self.t.prior_margin * abs(F) ** 2 + 0.9 * self.P, []
        for peak in np.eye(8):
            band = np.interp(self.hz, self.KNOTS[2:10], peak) * (self.hz > 450)
            levels.append(np.clip(np.sum(band * expected) / np.sum(band * self.shape), 1, 1e6))
        share = np.clip((self.hz - 250) / 200, 0, 1)
        prior = self.shape * np.exp(share * np.interp(self.hz, self.KNOTS[2:10], np.log(levels)))
        self.P, self.prior = 1 / (1 / self.P - 1 / self.prior + 1 / prior), prior

    def add_process_noise(self, F, x):
        t, kept = self.t, np.exp(-self.hop / self.t.memory)
        most = np.minimum(
            self.prior, self.shape + 0.1 * self.error_power.mean() / (np.mean(x**2) + 1e-14)
        )
        size = 1 / (1 / (abs(F) ** 2 + t.least_size * self.prior) + 1 / most)
        self.displacement = kept * self.displacement + F - self.F
        self.travel, self.F = kept**2 * self.travel + abs(F - self.F) ** 2, F
        ratio = abs(self.displacement) ** 2 / (self.travel + 1e-4 * self.P)
        pooled = np.average(ratio, weights=size), ratio, np.average(ratio, weights=size)
        odds = np.exp(-t.motion_threshold)
        for weight, mean in zip(t.motion_weights, pooled, strict=True):
            odds = odds * ((1 + mean) / 2) ** weight
        noise = self.hop * (t.drift + t.change * odds / (1 + odds)) * size
        self.P = np.minimum(self.P + noise, self.prior)

    def tap_steps(self):
        window, t = np.hanning(19)[1:-1], self.t
        envelope = np.convolve(self.path**2, window / window.sum(), "same")
        threshold = t.tap_thresholds @ [self.P.mean() / 128, envelope.mean()]
        early = 10 ** (-t.tap_decay * np.arange(128) / 16000 / 10)
        least, most = early * t.tap_steps[0], t.tap_steps[1]
        return least + (most - least) * envelope / (envelope + threshold / early)

    def __call__(self, y, u):
        t, self.y, self.u = self.t, push(self.y, y), push(self.u, u)
        residual = self.y - np.convolve(self.u, self.path, "valid")[1:]
        self.d = push(self.d, residual[7:])
        j, _ = prediction_filter(self.d, self.order)
        e, x = np.convolve(residual, j, "valid"), np.convolve(self.u, j, "valid")
        F, U, E = rfft(self.path, 192), rfft(x), rfft(np.concatenate([np.zeros(128), e]))

        kept = np.exp(-self.hop / t.source_smoothing)
        self.error_power = kept * self.error_power + (1 - kept) * abs(E) ** 2 / 64
        now, lately, overall = t.source_weights
        source = now * abs(E) ** 2 / 64 + lately * self.error_power + overall * np.mean(e**2)

        self.infer_prior(F)
        self.add_process_noise(F, x)
        K = self.P * U.conj() / (self.P * abs(U) ** 2 + 128 * source)
        faded = (1 - np.exp(-self.hop * t.fading)) / (1 + self.prior / 1e-8)
        step, loss = (irfft(change)[:128] for change in (K * E, faded * F))
        self.path = self.path + self.tap_steps() * step - loss
        self.P = self.P * (1 - t.trust * (K * U).real / 3)
        return residual[7:]


class SampleBySample:
    """PEM-AFROW, which with an order of zero is NLMS."""

    def __init__(self, taps=80, block_size=80, order=0, window=160, step_size=0.005):
        self.block_size, self.order, self.step_size = block_size, order, step_size
        self.u, self.y = np.zeros(taps + block_size + order - 1), np.zeros(block_size + order)
        self.d, self.path = np.zeros(window), np.zeros(taps)

    def __call__(self, y, u):
        self.y, self.u = push(self.y, y), push(self.u, u)
        before = y - np.convolve(self.u, self.path, "valid")[self.order :]
        j, _ = prediction_filter(push(self.d, before), self.order)
        u_j, y_j = np.convolve(self.u, j, "valid"), np.convolve(self.y, j, "valid")
        d, taps = np.zeros(len(y)), len(self.path)
        for t in range(len(y)):
            d[t] = y[t] - self.path @ self.u[self.order + t :][:taps][::-1]
            x = u_j[t : t + taps][::-1]
            self.path = self.path + self.step_size * x * (y_j[t] - self.path @ x) / (5e-5 + x @ x)
        self.d = push(self.d, d)
        return d


def block_loop(canceller, source, path, gain, delay, peak=100.0):
    """The paper's loop a block at a time: the cancelled signal, and the estimate after each."""
    size, past = canceller.block_size, len(path) - 1
    u, d, estimates = np.zeros(past + len(source) + delay), np.zeros(len(source)), []
    for t in range(0, len(source), size):
        y = source[t : t + size] + np.convolve(u[t : past + t + size], path, "valid")
        d[t : t + size] = canceller(y, u[past + t :][:size])
        u[past + t + delay :][:size] = np.clip(gain * d[t : t + size], -peak, peak)
        estimates.append(canceller.path)
    return d, np.array(estimates)


def sample_loop(source, path_at, forward, delay, peak):
    """The loudspeaker's signal u[t] = clip(forward(y[t - delay])), with y = v + path_at(t) * u."""
    u = np.zeros(len(source) + delay)
    for t, v in enumerate(source):
        taps = path_at(t)[: t + 1]
        u[t + delay] = np.clip(forward(v + u[t::-1][: len(taps)] @ taps), -peak, peak)
    return u[: len(source)]
