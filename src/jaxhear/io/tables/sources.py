"""Opening a list or a file of any type, and reducing it to points."""

import contextlib
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxhear.io.files import existing_file
from jaxhear.io.tables.cells import date_readings
from jaxhear.io.tables.containers import is_workbook, open_archive, read_sheets
from jaxhear.io.tables.exports import MAX_APPLE_BYTES, points_in_archive, points_in_xml
from jaxhear.io.tables.headers import NoHeader, Section
from jaxhear.io.tables.points import Point, of_listener, option
from jaxhear.io.tables.table import Request, points_in_table
from jaxhear.io.tables.text import MAX_COLUMNS, Row, first_characters, parse_table, read_text
from jaxhear.io.tables.words import EARS, is_understood, meanings

MAX_BYTES = 32 << 20

_OPENING = re.compile(r'(?m)^[ \t]*(\{\s*["}]|\[\s*[{\[\]])')
_MAX_STRAY_LINES = 10
_ENTRY_KEYS = {"audiogram_cfs", "levels", "left", "right"}
_ANSWERS = {"heard", "no response", "correct", "category", "choice"}

Titles = Sequence[Sequence[str]]


def is_list(source: str) -> bool:
    """Whether `source` is such as `500:30,1000:40`, and no path."""
    return bool(re.match(r"\s*[-\d.][^/\\]*:", source))


def opening_of(name: str) -> bytes:
    """The first bytes of a file, which tell its type whatever its suffix."""
    if not Path(name).exists():
        raise FileNotFoundError(
            f"{name} is not a file, a standard audiogram (N1 to N7, S1 to S3) or a list such as "
            "500:30,1000:40,4000:65."
        )
    with existing_file(name, limit=MAX_APPLE_BYTES).open("rb") as stream:
        return stream.read(4096)


@contextlib.contextmanager
def reading(source: str, request: Request, *, everyone: bool = False) -> Iterator[list[Point]]:
    """One listener's points in a list or a file.

    A refusal, here or within the block, names the source. For a table it also says how to map a
    column, unless it gives an option already.
    """
    has_columns = False
    try:
        opening = b"" if is_list(source) else opening_of(source)
        path = Path(source)
        if is_list(source):
            points = list(_points_in_list(source))
        elif opening.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or password-protected workbook: save it as xlsx or CSV")
        elif opening.startswith(b"PK\x03\x04"):
            with open_archive(path) as archive:
                if is_workbook(archive):
                    sheets, has_columns = read_sheets(archive), True
                    points = _points_in_sheets(sheets, [], request)
                else:
                    points = points_in_archive(archive)
        elif re.match(r"<[?!\w]", first_characters(opening)):
            with path.open("rb") as stream:
                points = points_in_xml(stream, path.stat().st_size)
        else:
            text, has_columns = read_text(source, MAX_BYTES), True
            points = list(_points_in_text(text, source, request))
        yield points if everyone else of_listener(points, request.listener)
    except ValueError as error:
        if str(error).startswith(source):
            raise
        message = f"Cannot read {source}: {error}."
        if has_columns and (absent := request.columns.unused):
            message += f" It has no column {next(iter(absent.values()))!r} to map."
        if has_columns and " --" not in message:
            message += f" You can say what a column is, as in {option('level', 'dB_out')}."
        raise ValueError(message) from None


def _points_in_text(text: str, name: str, request: Request) -> Iterator[Point]:
    if (start := _json_start(text)) is not None:
        return _points_in_json(text, start, request)
    rows, _ = parse_table(text, name)
    first = next(rows)
    comments = [[line] for line in text.split("\n", first.line)[: first.line - 1]]
    return points_in_table(itertools.chain([first], rows), comments, request)


def _points_in_list(text: str) -> Iterator[Point]:
    """From `500:30,1000:40`."""
    for item in filter(str.strip, text.replace(";", ",").split(",")):
        frequency, colon, level = item.partition(":")
        if not colon:
            raise ValueError(f"{item!r} is not FREQUENCY:LEVEL, as in 500:30,1000:42.5")
        yield Point(frequency, level, repr(item.strip()))


def _points_in_sheets(
    sheets: Mapping[str, Iterable[Row]], titles: Titles, request: Request
) -> list[Point]:
    """From each sheet that holds a table. Its name may give an ear, a test, a date or a person."""
    found = {}
    for name, rows in sheets.items():
        try:
            found[name] = list(points_in_table(rows, [*titles, [name]], request))
        except NoHeader:
            if not found and name == list(sheets)[-1]:
                raise
        except ValueError as error:
            raise ValueError(f"sheet {name!r}, {error}") from None
    kinds = {name: p[0].kind for name, p in found.items() if p}
    counts, everything = Counter(kinds.values()), []
    for name, kind in kinds.items():
        is_date = re.search(r"\d[-./ ]\w+[-./ ]\d", name) and date_readings([name])
        is_person = counts[kind] > 1 and not is_date and not is_understood(name)
        everything += [
            point._replace(
                place=f"sheet {name!r}, {point.place}",
                date=point.date or (name if is_date else ""),
                listener=name if is_person and point.listener is None else point.listener,
            )
            for point in found[name]
        ]
    return everything


def _json_start(text: str) -> int | None:
    """Where JSON begins in `text`, after a few stray lines at most, or None if it is not JSON."""
    if text.lstrip().startswith("{"):
        return 0
    opening = _OPENING.search(text, 0, 100_000)
    is_near = opening and text[: opening.start()].strip().count("\n") < _MAX_STRAY_LINES
    return opening.start() if opening and is_near else None


def _points_in_json(text: str, start: int, request: Request) -> Iterator[Point]:
    """From a table's rows or columns, alone or in an object, or from entries for audiograms."""
    stray = text[:start].strip()
    titles = [[line] for line in stray.split("\n")]
    if stray and Section().under(titles)[:2] == Section()[:2]:
        request.warn(f"the text before the JSON is ignored: {stray[:60]!r}")
    try:
        document = json.loads("\n" * text.count("\n", 0, start) + text[start:].rstrip("`\n "))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON: {error}") from None
    if _is_records(document):
        return points_in_table(_rows_of_records(document), titles, request)
    if isinstance(document, dict):
        scalars = [[f"{k}:", v] for k, v in document.items() if isinstance(v, str)]
        scalars += [[key] for key, value in document.items() if value is True]
        if sheets := {k: _rows_of_records(v) for k, v in document.items() if _is_records(v)}:
            return iter(_points_in_sheets(sheets, titles + scalars, request))
        if columns := _columns_in(document, request):
            cells = [list(columns), *itertools.zip_longest(*columns.values(), fillvalue="")]
            rows = (Row(line, list(map(str, row))) for line, row in enumerate(cells))
            return points_in_table(rows, titles + scalars, request)
    section = Section().under(titles)
    return (section.applied(point, EARS) for point in _points_in_entries(document))


def _is_entry(document: Any) -> bool:
    """Whether it is one of Clarity's listeners, or what `jaxhear audiogram` and `fit` print."""
    return isinstance(document, dict) and any(
        isinstance(document[key], list | dict) for key in document.keys() & _ENTRY_KEYS
    )


def _is_records(document: Any) -> bool:
    return (
        isinstance(document, list)
        and bool(document)
        and all(isinstance(record, dict) and not _is_entry(record) for record in document)
    )


def _rows_of_records(records: list[dict[str, Any]]) -> Iterator[Row]:
    keys = list(dict.fromkeys(key for record in records for key in record))
    if len(keys) > MAX_COLUMNS or len(keys) * len(records) > MAX_BYTES:
        raise ValueError(f"its objects have too many different keys ({len(keys)})")
    yield Row(0, keys)
    for line, record in enumerate(records, 1):
        yield Row(line, [str(record.get(key, "")).strip() for key in keys])


def _columns_in(document: dict[str, Any], request: Request) -> dict[str, list[Any]]:
    """The lists in an object that is a table, or the objects with numbered rows of pandas."""
    columns = {
        key: list(value.values() if isinstance(value, dict) else value)
        for key, value in document.items()
        if isinstance(value, list) or (isinstance(value, dict) and all(map(str.isdigit, value)))
    }
    has_answers = any(meanings(key) & _ANSWERS for key in columns)
    is_table = has_answers or request.columns.unused or not _is_entry(document)
    return columns if is_table and len(columns) > 1 else {}


def _points_in_entries(document: Any) -> Iterator[Point]:
    is_one = isinstance(document, dict) and document.keys() & _ENTRY_KEYS
    entries = [document] if is_one else document
    named = entries.items() if isinstance(entries, dict) else ((None, entry) for entry in entries)
    for key, entry in named:
        try:
            yield from _points_in_entry(entry, key or entry.get("name"))
        except (KeyError, TypeError, AttributeError):
            raise ValueError(
                "it is JSON, but no table, and not with `audiogram_cfs`, `audiogram_levels_l` and "
                "`audiogram_levels_r`, nor with `frequencies` and `levels`"
            ) from None


def _points_in_entry(entry: Any, name: Any) -> Iterator[Point]:
    listener = None if name is None else str(name)
    for ear, part, frequencies, levels in _ears_in(entry):
        place = " ".join(filter(None, [listener, ear])) or "levels"
        if len(frequencies) != len(levels) or not isinstance(levels, list):
            raise ValueError(f"{place}: {len(levels)} levels, {len(frequencies)} frequencies")
        labels = _labels(part) | (meanings(ear) | _labels(entry) - EARS if ear else set())
        if part.get("measured") is False:
            labels |= {"not measured"}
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
