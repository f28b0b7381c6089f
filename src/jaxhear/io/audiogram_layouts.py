"""Audiograms in a list, in JSON or in the sheets of a workbook, reduced to points."""

import json
import re
from collections.abc import Iterator
from typing import Any

from jaxhear.io import dates
from jaxhear.io.audiogram_headers import NoHeader
from jaxhear.io.audiogram_points import Point, Warn
from jaxhear.io.audiogram_tables import points_in_table
from jaxhear.io.audiogram_words import is_understood, meanings
from jaxhear.io.table import Row

_OPENING = re.compile(r'(?m)^[ \t]*(\{\s*["}]|\[\s*[{\[\]])')
_MAX_STRAY_LINES = 10


def points_in_list(text: str) -> Iterator[Point]:
    """From `500:30,1000:40`."""
    for item in filter(str.strip, text.replace(";", ",").split(",")):
        frequency, colon, level = item.partition(":")
        if not colon:
            raise ValueError(f"{item!r} is not FREQUENCY:LEVEL, as in 500:30,1000:42.5")
        yield Point(frequency, level, repr(item.strip()))


def points_in_sheets(sheets: dict[str, list[Row]]) -> Iterator[Point]:
    """From each sheet that holds an audiogram. Its name may give an ear, a test, date or person."""
    found = {}
    for name, rows in sheets.items():
        try:
            found[name] = list(points_in_table(rows, [name]))
        except NoHeader:
            if not found and name == list(sheets)[-1]:
                raise
        except ValueError as error:
            raise ValueError(f"sheet {name!r}, {error}") from None
    for name, points in found.items():
        is_date = re.search(r"\d[-./ ]\w+[-./ ]\d", name) and dates.readings([name])
        is_person = len(found) > 1 and not is_date and not is_understood(name)
        for point in points:
            yield point._replace(
                place=f"sheet {name!r}, {point.place}",
                date=point.date or (name if is_date else ""),
                listener=name if is_person and point.listener is None else point.listener,
            )


def json_start(text: str) -> int | None:
    """Where JSON begins in `text`, after a few stray lines at most, or None if it is not JSON."""
    if text.lstrip().startswith("{"):
        return 0
    opening = _OPENING.search(text, 0, 100_000)
    is_near = opening and text[: opening.start()].strip().count("\n") < _MAX_STRAY_LINES
    return opening.start() if opening and is_near else None


def points_in_json(text: str, warn: Warn) -> Iterator[Point]:
    """From Clarity's listeners, what `jaxhear audiogram` and `fit` print, or a table's records."""
    start = json_start(text) or 0
    if stray := text[:start].strip():
        warn(f"the text before the JSON is ignored: {stray[:60]!r}")
    try:
        document = json.loads("\n" * text.count("\n", 0, start) + text[start:].rstrip("`\n "))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON: {error}") from None
    if _is_records(document):
        keys = list(dict.fromkeys(key for record in document for key in record))
        cells = [keys, *([str(record.get(key, "")) for key in keys] for record in document)]
        yield from points_in_table([Row(*numbered) for numbered in enumerate(cells)])
        return
    own_keys = {"audiogram_cfs", "levels", "left", "right"}
    entries = [document] if isinstance(document, dict) and document.keys() & own_keys else document
    named = entries.items() if isinstance(entries, dict) else ((None, entry) for entry in entries)
    for key, entry in named:
        try:
            yield from _points_in_entry(entry, key or entry.get("name"))
        except (KeyError, TypeError, AttributeError):
            raise ValueError(
                "it is JSON, but not with `audiogram_cfs`, `audiogram_levels_l` and "
                "`audiogram_levels_r`, nor with `frequencies` and `levels`"
            ) from None


def _is_records(document: Any) -> bool:
    return (
        isinstance(document, list)
        and bool(document)
        and all(isinstance(record, dict) for record in document)
        and len({key for record in document for key in record}) <= 256
        and not any(isinstance(v, list | dict) for record in document for v in record.values())
    )


def _points_in_entry(entry: Any, name: Any) -> Iterator[Point]:
    listener = None if name is None else str(name)
    for ear, part, frequencies, levels in _ears_in(entry):
        place = " ".join(filter(None, [listener, ear])) or "levels"
        if len(frequencies) != len(levels) or not isinstance(levels, list):
            raise ValueError(f"{place}: {len(levels)} levels, {len(frequencies)} frequencies")
        labels = _labels(part) | (
            meanings(ear) | _labels(entry) - {"left", "right"} if ear else set()
        )
        date = str(entry.get("date") or "")
        for frequency, level in zip(frequencies, levels, strict=True):
            yield Point(str(frequency), str(level), place, labels, listener, date)


def _ears_in(entry: Any) -> list[tuple[str, Any, Any, Any]]:
    if "audiogram_cfs" in entry:
        levels = {ear: entry[f"audiogram_levels_{ear[0]}"] for ear in ("left", "right")}
        return [(ear, {}, entry["audiogram_cfs"], x) for ear, x in levels.items() if x is not None]
    parts = [(ear, entry[ear]) for ear in ("left", "right") if entry.get(ear) is not None]
    return [(ear, x, x["frequencies"], x["levels"]) for ear, x in parts or [("", entry)]]


def _labels(entry: dict[str, Any]) -> frozenset[str]:
    """What entries such as `"ear": "left"`, `"unit": "dB SPL"` or `"aided": true` say."""
    said = [
        key if value is True else value
        for key, value in entry.items()
        if is_understood(key)
        and (value is True or (isinstance(value, str) and meanings(key) & {"ear", "condition"}))
    ]
    return frozenset().union(*map(meanings, said))
