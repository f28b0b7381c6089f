"""The reference levels of headphones: the dB SPL in their coupler that stands for 0 dB HL."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhear.io.tables.cells import parse_frequency, parse_number
from jaxhear.io.tables.text import parse_table, read_text
from jaxhear.models.hlc import normal_threshold
from jaxhear.models.hlc.audiogram import AUDIOMETRIC_FREQUENCIES

NAMED = {
    # The Sennheiser HDA 200, by ISO 389-8.
    "hda200": (30.5, 18.0, 11.0, 6.0, 5.5, 5.5, 4.5, 2.5, 9.5, 17.0, 17.5),
    # Supra-aural earphones of the TDH type on the IEC 60318 ear simulator, by ANSI S3.6.
    "tdh": (45.0, 27.0, 13.5, 9.0, 7.5, 7.5, 9.0, 11.5, 12.0, 16.0, 15.5),
}
"""At the `AUDIOMETRIC_FREQUENCIES`."""

_LOWEST_HZ, _HIGHEST_HZ = 250, 8000
_LARGEST_OFFSET_DB = 30
_MAX_BYTES, _MAX_POINTS = 1 << 20, 64


class Headphones(NamedTuple):
    """Reference equivalent threshold sound pressure levels.

    Attributes:
        name: A value of `--headphones` that gives these levels, and needs no file.
        frequencies: In Hz, ascending.
        levels: In dB SPL.
    """

    name: str
    frequencies: tuple[float, ...]
    levels: tuple[float, ...]

    def offset(self, hz: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """The dB by which a sound in the coupler must exceed one in a free field to sound alike."""
        offsets = np.subtract(self.levels, np.asarray(normal_threshold(self.frequencies)))
        return np.interp(np.log(np.maximum(hz, 1)), np.log(self.frequencies), offsets)


def read_headphones(source: str) -> Headphones:
    """From one of the `NAMED`, a list such as "250:18,500:11", or a table of the same pairs."""
    if (name := re.sub(r"[ _-]", "", source.lower())) in NAMED:
        return Headphones(name, AUDIOMETRIC_FREQUENCIES, NAMED[name])
    if not re.match(r"\s*\d[\w. ]*:", source):
        pairs = _pairs_in_table(source)
    else:
        pairs = [pair.split(":") for pair in source.split(",")]
    points = sorted(_point(pair, source) for pair in pairs)
    frequencies, levels = tuple(hz for hz, _ in points), tuple(level for _, level in points)
    if not points or frequencies[0] > _LOWEST_HZ or frequencies[-1] < _HIGHEST_HZ:
        raise ValueError(f"{source}: the levels must reach from {_LOWEST_HZ} to {_HIGHEST_HZ} Hz.")
    if len(set(frequencies)) < len(points) or len(points) > _MAX_POINTS:
        raise ValueError(f"{source}: give each frequency once, and at most {_MAX_POINTS} of them.")
    return Headphones(",".join(f"{hz:g}:{level:g}" for hz, level in points), frequencies, levels)


def _pairs_in_table(source: str) -> list[list[str]]:
    """The cells of a table of two columns or two rows, below any title and header."""
    if not Path(source).exists():
        raise ValueError(
            f"--headphones takes {', '.join(NAMED)}, a list like 250:18,500:11 or a table of "
            f"frequency and dB SPL, and there is no file {source}."
        )
    rows = [row.filled for row in parse_table(read_text(source, _MAX_BYTES), source)[0]]
    if len(rows) == 2 and len(rows[0]) == len(rows[1]) > 2:
        rows = [list(column) for column in zip(*rows, strict=True)]
    while rows and not any(parse_number(cell) is not None for cell in rows[0]):
        del rows[0]
    return rows


def _point(cells: list[str], source: str) -> tuple[float, float]:
    hz, level = parse_frequency(cells[0]), parse_number(cells[-1].strip())
    if len(cells) != 2 or hz is None or level is None or not 20 <= hz <= 20_000:
        raise ValueError(f"{source}: {' '.join(cells)!r} is not a frequency and a level in dB SPL.")
    if abs(level - float(normal_threshold(hz))) > _LARGEST_OFFSET_DB:
        raise ValueError(
            f"{source}: {level:g} dB SPL at {hz:g} Hz is over {_LARGEST_OFFSET_DB} dB from normal "
            "hearing in a free field. Give the level that stands for 0 dB HL."
        )
    return round(hz, 1), round(level, 2)
