"""Finding when the microphone hears the headphones.

The canceller's path is 8 ms long. A sound card puts tens of milliseconds before it, and does not
report them well enough to aim by.
"""

import numpy as np
from jaxtyping import Float
from scipy import fft
from scipy.signal.windows import tukey

LONGEST_ROUND_TRIP = 0.5
_WINDOW_SECONDS, _AGREEMENT_SECONDS = 0.5, 0.0005
_BAND = 600.0, 7000.0
"""In Hz. Here the aid shifts its output, so that only feedback is correlated with it."""

_LEAST_PEAK = 7.0
"""In standard deviations of the correlation."""

_LEAKAGE = 1e-8
"""Bins this far below the strongest may hold only the shape of the window, and are not whitened."""


class RoundTrip:
    """Generalised cross-correlation with the phase transform (Knapp and Carter, 1976).

    Args:
        sample_rate: In Hz.
        shortest: The fewest samples that a round trip can take, which is one block.

    Attributes:
        samples: The last delay on which two windows in a row agreed, or None.
    """

    def __init__(self, sample_rate: int, shortest: int) -> None:
        self.samples: int | None = None
        self._rate, self._window = sample_rate, round(_WINDOW_SECONDS * sample_rate)
        self._shortest, self._longest = shortest, round(LONGEST_ROUND_TRIP * sample_rate)
        self._captured, self._played = np.zeros(0), np.zeros(self._longest)
        self._candidate: int | None = None

    def listen(
        self, captured: Float[np.ndarray, " samples"], played: Float[np.ndarray, " samples"]
    ) -> None:
        """Take the next samples of both."""
        self._captured = np.append(self._captured, captured)
        self._played = np.append(self._played, played)
        while len(self._captured) >= (size := self._window):
            found = self._peak(self._captured[:size], self._played[: self._longest + size])
            if self._agree(found, self._candidate) and not self._agree(found, self.samples):
                self.samples = found
            self._candidate = found
            self._captured, self._played = self._captured[size:], self._played[size:]

    def _agree(self, one: int | None, other: int | None) -> bool:
        if one is None or other is None:
            return False
        return abs(one - other) <= _AGREEMENT_SECONDS * self._rate

    def _peak(
        self, captured: Float[np.ndarray, " window"], played: Float[np.ndarray, " longer"]
    ) -> int | None:
        """The delay that stands out, if one does. The two signals end at the same instant."""
        size = fft.next_fast_len(len(captured) + len(played), real=True)
        heard, sent = (fft.rfft(x * tukey(len(x), 0.1), size) for x in (captured, played))
        cross, hz = sent * heard.conj(), fft.rfftfreq(size, 1 / self._rate)
        in_band, sizes = (_BAND[0] < hz) & (hz < _BAND[1]), np.abs(cross)
        phases = in_band * cross / (sizes + _LEAKAGE * sizes.max() + 1e-30)
        by_delay = np.abs(fft.irfft(phases, size, norm="forward")[self._longest :: -1])
        by_delay[: self._shortest] = 0
        by_chance = max(np.mean(by_delay**2), 2 * in_band.sum())
        return int(by_delay.argmax()) if by_delay.max() > _LEAST_PEAK * by_chance**0.5 else None
