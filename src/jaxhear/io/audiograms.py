"""Audiograms from a standard name, a list or a file."""

import re
import warnings
from typing import SupportsInt

from jaxhear.io.files import PathLike
from jaxhear.io.saving import load
from jaxhear.io.tables.mapping import ColumnMap, Columns, option
from jaxhear.io.tables.points import Warn
from jaxhear.io.tables.sources import is_list, opening_of, reading
from jaxhear.io.tables.table import Request
from jaxhear.io.tables.text import first_characters
from jaxhear.io.tables.thresholds import NO_THRESHOLD, Threshold, Thresholds, select
from jaxhear.models.hlc.audiogram import STANDARD_AUDIOGRAMS, Audiogram, Ears

__all__ = [
    "Threshold",
    "hearing_of",
    "missing_ear_notes",
    "read_audiogram",
    "read_hearing",
    "read_thresholds",
]


def read_audiogram(
    source: PathLike, listener: str | SupportsInt | None = None, *, columns: Columns | None = None
) -> Audiogram | Ears:
    """The unaided air-conduction thresholds of the latest test in `source`.

    A point that is missing or had no response is left out, with a warning.

    Args:
        source: A standard name such as "N3", a list such as "500:30,1000:40", a saved model, a
            table in text, JSON or xlsx, or the XML of Apple Health, Interacoustics or Noah.
        listener: The name or number of one of the people in a file.
        columns: What the columns of a table are, where their headers do not say: such as
            `{"threshold": "dB_final", "note": ["ward", "bed"]}`. A note is ignored.

    Returns:
        An `Audiogram` if the source names no ear, and otherwise `Ears`, in which an ear that has
        no threshold is None.
    """
    hearing, notes = read_hearing(source, listener, columns)
    for note in notes + missing_ear_notes(hearing):
        warnings.warn(f"{source}: {note}.", stacklevel=2)
    return hearing


def read_hearing(
    source: PathLike, listener: str | SupportsInt | None = None, columns: Columns | None = None
) -> tuple[Audiogram | Ears, list[str]]:
    """The result of `read_audiogram`, and as text its warnings about how the file was read."""
    found, notes = _read(str(source), listener, columns)
    return _assemble(found, str(source), notes.append) if isinstance(found, dict) else found, notes


def read_thresholds(
    source: PathLike, listener: str | SupportsInt | None = None
) -> dict[str | None, list[Threshold]]:
    """The points that `read_audiogram` would use, and also those that had no response.

    Args:
        source: As for `read_audiogram`.
        listener: Likewise.

    Returns:
        The points in order of frequency under "left" and "right", or under None if the source
        names no ear. An ear with no points has no entry.
    """
    found, notes = _read(str(source), listener, None)
    for note in notes:
        warnings.warn(f"{source}: {note}.", stacklevel=2)
    return in_order(found)


def in_order(found: Thresholds | Audiogram | Ears) -> dict[str | None, list[Threshold]]:
    """Each ear's points in order of frequency."""
    if isinstance(found, dict):
        return {
            ear: points
            for ear, by_frequency in found.items()
            if (points := sorted(filter(None, by_frequency.values())))
        }
    ears = found.measured() if isinstance(found, Ears) else {None: found}
    return {
        ear: [
            Threshold(*point, heard=True)
            for point in zip(each.frequencies.tolist(), each.levels.tolist(), strict=True)
        ]
        for ear, each in ears.items()
    }


def hearing_of(model: object, name: str) -> Audiogram | Ears:
    """The audiogram that a saved model holds."""
    if isinstance(model, Ears):
        ears = {side: hearing_of(each, name) for side, each in model.measured().items()}
        if not ears:
            raise ValueError(f"{name} has nothing for either ear.")
        return Ears(ears.get("left"), ears.get("right"))
    hearing = getattr(model, "hearing", model)
    if isinstance(hearing, Ears):
        return hearing_of(hearing, name)
    if not isinstance(hearing, Audiogram):
        raise ValueError(f"{name} is a saved {type(model).__name__} with no audiogram.")
    return hearing


def listeners_in(source: str, columns: Columns | None = None) -> list[str]:
    """The names of the people in `source`, if it names any."""
    if ready_made(source) is not None:
        return []
    with reading(
        source, Request(None, ColumnMap(columns), lambda _: None), everyone=True
    ) as points:
        return list(dict.fromkeys(each.listener for each in points if each.listener is not None))


def missing_ear_notes(hearing: object) -> list[str]:
    """What to tell the user if `hearing` is `Ears` with a side missing."""
    return [
        f"the {side} ear has no measured threshold, so it gets no gain"
        for side in ("left", "right")
        if isinstance(hearing, Ears) and side not in hearing.measured()
    ]


def ready_made(source: str) -> Audiogram | Ears | None:
    """The audiogram that a standard name or a saved model stands for, and otherwise None."""
    if source.upper() in STANDARD_AUDIOGRAMS:
        return Audiogram.standard(source)
    opening = "" if is_list(source) else first_characters(opening_of(source))
    is_saved = re.match(r'\{\s*"format": "jaxhear"', opening)
    return hearing_of(load(source), source) if is_saved else None


def _read(
    source: str, listener: object, columns: Columns | None
) -> tuple[Thresholds | Audiogram | Ears, list[str]]:
    """What `source` holds, and what the user should be told of how it was read."""
    notes: list[str] = []
    request = Request(None if listener is None else str(listener), ColumnMap(columns), notes.append)
    found: Thresholds | Audiogram | Ears | None = ready_made(source)
    if found is None:
        with reading(source, request) as points:
            thresholds = [point for point in points if point.answer is None]
            if points and not thresholds:
                raise ValueError(
                    "it is a table of answers, which `jaxhear infer` and `read_evidence` read. If "
                    "its levels are thresholds, name their column as in "
                    + option("threshold", "level")
                )
            found = select(thresholds, notes.append)
    request.columns.check_used()
    return found, notes


def _assemble(thresholds: Thresholds, name: str, warn: Warn) -> Audiogram | Ears:
    audiograms, gaps = {}, []
    for ear, points in thresholds.items():
        if heard := sorted(point[:2] for point in points.values() if point and point.heard):
            audiograms[ear] = Audiogram(*zip(*heard, strict=True))
        gaps += [
            f"{frequency:g} Hz{f' {ear}' if ear else ''} ({'no response' if p else 'not measured'})"
            for frequency, p in points.items()
            if (p and not p.heard) or (heard and not p)
        ]
    if not audiograms:
        raise ValueError(f"Cannot read {name}: {NO_THRESHOLD}.")
    if gaps:
        warn(
            "missing points are left out, and their neighbours stand in for them: "
            + ", ".join(gaps)
        )
    if None in audiograms:
        return audiograms[None]
    return Ears(audiograms.get("left"), audiograms.get("right"))
