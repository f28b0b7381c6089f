"""A listener's audiogram or all of their evidence, from a standard name, a list or a file."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, SupportsInt

from jaxhear.io.files import PathLike
from jaxhear.io.saving import load, save
from jaxhear.io.tables.answers import observations_in
from jaxhear.io.tables.points import option
from jaxhear.io.tables.sources import is_list, opening_of, reading
from jaxhear.io.tables.table import ColumnMap, Columns, Request
from jaxhear.io.tables.text import first_characters
from jaxhear.io.tables.thresholds import as_evidence, as_hearing, select, thresholds_of
from jaxhear.listener import Observations
from jaxhear.models.hlc.audiogram import STANDARD_AUDIOGRAMS, Audiogram, Ears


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
    notes: list[str] = []
    request = Request(None if listener is None else str(listener), ColumnMap(columns), notes.append)
    if (hearing := _ready_made(str(source))) is not None:
        request.columns.check_used()
        return hearing, notes
    with reading(str(source), request) as points:
        if points and all(point.kind for point in points):
            raise ValueError(
                "it is a table of answers, which `jaxhear infer` and `read_evidence` read. If its "
                f"levels are thresholds, name their column as in {option('threshold', 'level')}"
            )
        thresholds = select(points, notes.append)
    request.columns.check_used()
    return as_hearing(thresholds, str(source), notes.append), notes


def save_ears(models: dict[Any, Any], path: PathLike) -> None:
    """The model under None for both ears, or else `Ears` with None for a side that has none."""
    save(models[None] if None in models else Ears(models.get("left"), models.get("right")), path)


def listeners_in(source: str, columns: Columns | None = None) -> list[str]:
    """The names of the people in `source`, if it names any."""
    if _ready_made(source) is not None:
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


def read_evidence(
    sources: PathLike | Iterable[PathLike],
    listener: str | SupportsInt | None = None,
    *,
    columns: Columns | None = None,
    categories: int = 11,
    alternatives: int | None = None,
) -> dict[str | None, list[Observations]]:
    """The observations for `fit_hearing` in tables of answers and in audiograms.

    Args:
        sources: One or more tables of answers in text, JSON or xlsx, and anything that
            `read_audiogram` reads.
        listener: Whose rows to take from the files that name people.
        columns: What the columns of a table are, where their headers do not say: such as
            `{"heard": "key_resp.corr", "note": ["ward", "bed"]}`. A note is ignored.
        categories: The number of categories on a scale of loudness.
        alternatives: The number of intervals in a forced choice, whose column is `correct`.

    Returns:
        The observations under "left" and "right", and under None those that name no ear.

    >>> import jaxhear
    >>> (thresholds,) = jaxhear.read_evidence("500:30,4000:65")[None]
    >>> thresholds.level.tolist()
    [30.0, 65.0]
    """
    wanted, mapping = None if listener is None else str(listener), ColumnMap(columns)
    evidence: dict[str | None, list[Observations]] = {}
    for source in [sources] if isinstance(sources, str | os.PathLike) else sources:
        notes: list[str] = []
        request = Request(wanted, mapping, notes.append)
        for ear, observations in _evidence_in(str(source), request, categories, alternatives):
            evidence.setdefault(ear, []).append(observations)
        for note in dict.fromkeys(notes):
            warnings.warn(f"{source}: {note}.", stacklevel=2)
    mapping.check_used()
    return evidence


def _evidence_in(
    source: str, request: Request, categories: int, alternatives: int | None
) -> Iterator[tuple[str | None, Observations]]:
    if (hearing := _ready_made(source)) is not None:
        yield from as_evidence(thresholds_of(hearing), request.warn)
        return
    with reading(source, request) as points:
        if not all(point.kind for point in points):
            yield from as_evidence(select(points, request.warn), request.warn)
        yield from observations_in(points, categories, alternatives, request.warn)


def _ready_made(source: str) -> Audiogram | Ears | None:
    """The audiogram that a standard name or a saved model stands for, and otherwise None."""
    if source.upper() in STANDARD_AUDIOGRAMS:
        return Audiogram.standard(source)
    opening = "" if is_list(source) else first_characters(opening_of(source))
    is_saved = re.match(r'\{\s*"format": "jaxhear"', opening)
    return _hearing_of(load(source), source) if is_saved else None


def _hearing_of(model: object, name: str) -> Audiogram | Ears:
    """The audiogram that a saved model holds."""
    hearing = getattr(model, "hearing", model)
    if isinstance(hearing, Ears):
        ears = {side: _hearing_of(each, name) for side, each in hearing.measured().items()}
        if not ears:
            raise ValueError(f"{name} has nothing for either ear.")
        return Ears(ears.get("left"), ears.get("right"))
    if not isinstance(hearing, Audiogram):
        raise ValueError(f"{name} is a saved {type(model).__name__} with no audiogram.")
    return hearing
