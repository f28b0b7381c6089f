"""Audiograms from a standard name, a list or a file."""

import re
import warnings
from pathlib import Path

from jaxhear.io.audiogram_cells import parse_frequency, parse_level
from jaxhear.io.audiogram_layouts import Point, points_in_json, points_in_list, points_in_table
from jaxhear.io.files import PathLike
from jaxhear.io.saving import load
from jaxhear.io.table import parse_table, read_text
from jaxhear.models.hlc.audiogram import HEARING_LEVELS, STANDARD_AUDIOGRAMS, Audiogram, Ears

MAX_BYTES = 32 << 20
_LOWEST_HZ, _HIGHEST_HZ = 60, 20_000


def read_audiogram(source: PathLike, listener: str | None = None) -> Audiogram | Ears:
    """One ear's `Audiogram`, or `Ears` of two.

    `source` is a standard name such as "N3", a list such as "500:30,1000:40", a CSV, TSV or JSON
    file, or a saved model. `listener` chooses among the people in a file. A point that is missing
    or had no response is left out, with a warning.
    """
    name = str(source)
    is_list = bool(re.match(r"\s*[-\d.][^/\\]*:", name))
    if name.upper() in STANDARD_AUDIOGRAMS or is_list:
        if listener is not None:
            raise ValueError(f"{name} is one audiogram, so there is no listener to choose.")
        if not is_list:
            return Audiogram.standard(name)
    elif not Path(name).exists():
        raise FileNotFoundError(
            f"{name} is not a file, a standard audiogram (N1 to N7, S1 to S3) or a list such as "
            "500:30,1000:40,4000:65."
        )
    text = "" if is_list else read_text(name, MAX_BYTES)
    if re.match(r'\s*\{\s*"format": "jaxhear"', text):
        return hearing_of(load(name), name)
    is_json = bool(re.match(r"\s*(\{|\[\s*[{\[\]])", text))
    rows = [] if is_list or is_json else parse_table(text, name).rows
    try:
        if is_list:
            points = points_in_list(name)
        else:
            points = points_in_json(text) if is_json else points_in_table(rows)
        return _assemble(_of_listener(list(points), listener), name)
    except ValueError as error:
        raise ValueError(f"Cannot read the audiogram {name}: {error}.") from None


def hearing_of(model: object, name: str) -> Audiogram | Ears:
    """The audiogram that a saved model holds."""
    if isinstance(model, Ears):
        return Ears(hearing_of(model.left, name), hearing_of(model.right, name))
    hearing = getattr(model, "hearing", model)
    if not isinstance(hearing, Audiogram):
        raise ValueError(f"{name} is a saved {type(model).__name__} with no audiogram.")
    return hearing


def _of_listener(points: list[Point], wanted: str | None) -> list[Point]:
    names = list(dict.fromkeys(point.listener for point in points if point.listener is not None))
    listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
    if wanted is None:
        if len(names) > 1:
            raise ValueError(f"it has {len(names)} listeners ({listed}): choose with --listener")
        return points
    alike = [name for name in names if name.lower().removesuffix(".0") == wanted.lower()]
    if wanted not in names and len(alike) != 1:
        raise ValueError(f"it has no listener {wanted}" + (f", only {listed}" if names else ""))
    chosen = wanted if wanted in names else alike[0]
    return [point for point in points if point.listener == chosen]


def _assemble(points: list[Point], name: str) -> Audiogram | Ears:
    _refuse_swapped(points)
    ears: dict[str | None, dict[float, float | str]] = {}
    for point in points:
        frequency, level = _measurement(point)
        if frequency in ears.setdefault(point.ear, {}):
            raise ValueError(f"{point.place}: {frequency:g} Hz is a duplicate for that ear")
        ears[point.ear][frequency] = level
    if None in ears and len(ears) > 1:
        raise ValueError("only some of its thresholds name an ear")
    audiograms, gaps = {}, []
    for ear, levels in ears.items():
        side = f" {ear}" if ear else ""
        gaps += [f"{f:g} Hz{side} ({why})" for f, why in levels.items() if isinstance(why, str)]
        if known := sorted(item for item in levels.items() if isinstance(item[1], float)):
            audiograms[ear] = Audiogram(*zip(*known, strict=True))
    if not audiograms:
        raise ValueError("it has no measured threshold: every point is missing or a code")
    if gaps:
        alone = " One ear has no threshold, so the other's apply to both."
        warnings.warn(
            f"{name}: missing points are left out, and their neighbours stand in for them: "
            f"{', '.join(gaps)}.{alone if len(audiograms) < len(ears) else ''}",
            stacklevel=3,
        )
    if len(audiograms) == 1:
        return audiograms.popitem()[1]
    return Ears(audiograms["left"], audiograms["right"])


def _refuse_swapped(points: list[Point]) -> None:
    def count_high(cells: list[str]) -> int:
        levels = map(parse_level, cells)
        return sum(x is None or (isinstance(x, float) and x > HEARING_LEVELS.high) for x in levels)

    as_frequencies = [point.level for point in points if parse_frequency(point.level)]
    if count_high(as_frequencies) > max(
        count_high([point.frequency for point in points]), len(points) / 3
    ):
        raise ValueError("frequencies and levels seem to be swapped: Hz come first, then dB HL")


def _measurement(point: Point) -> tuple[float, float | str]:
    frequency, level = parse_frequency(point.frequency), parse_level(point.level)
    if frequency is None or not _LOWEST_HZ <= frequency <= _HIGHEST_HZ:
        raise ValueError(
            f"{point.place}: {point.frequency!r} is not a frequency of 60 Hz to 20 kHz"
        )
    if level is None or not (
        isinstance(level, str) or HEARING_LEVELS.low <= level <= HEARING_LEVELS.high
    ):
        raise ValueError(f"{point.place}: {point.level!r} is not a level {HEARING_LEVELS} dB HL")
    return frequency, level
