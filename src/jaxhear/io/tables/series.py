"""One column of a table as a time series."""

import re
import statistics
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhear.io.files import PathLike
from jaxhear.io.tables.cells import is_blank
from jaxhear.io.tables.text import Row, parse_table, read_text

_NUMBER = re.compile(
    r"(?P<sign>[-+]?)[$€£]? ?(?P<digits>[.,]?\d[\d.,' ]*?)(?P<exponent>[eE][-+]?\d+)?"
    r" ?(?P<unit>[%€$£°][CF]?|[^\W\d]{1,3}(?: HL| SPL)?)?"
)
_TIME_OR_INDEX = re.compile(
    r"|#|[tn]|id|idx|index|unnamed: 0|step|sample|row|(date|time)(time|stamp)?( ?[(\[].*)?|day"
    r"|week|month|year|datum|zeit|jahr|fecha|jour",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[].*[)\]]|[°%€$£].?|k?Hz|dB.*|[kcmµμ]?[gmsV]|\w{1,3}/\w{1,3}")
_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average", re.IGNORECASE)


class Series(NamedTuple):
    """A column's header and its values, with NaN for each missing one."""

    name: str
    values: Float[np.ndarray, " time"]


def read_series(path: PathLike, column: str | None = None) -> Series:
    """The column called `column`, or the only one that holds numbers other than a time or index."""
    table, separator = parse_table(read_text(path), path, one_column=True)
    names, rows = _header_and_body(list(table), path)
    index = _choose(names, rows, column, path)
    if separator is None:
        rows = _with_gaps_as_missing(rows, path)
    return Series(names[index], _values(rows, index, separator, path))


def _header_and_body(rows: list[Row], path: PathLike) -> tuple[list[str], list[Row]]:
    full = min(2, statistics.mode(len(row.filled) for row in rows[:200]))
    numeric = (i for i, row in enumerate(rows) if any(map(_NUMBER.fullmatch, row.cells)))
    starts = (i for i in numeric if len(rows[i].filled) >= full and not _is_title(rows[i : i + 2]))
    start = next(starts, None)
    if start is None:
        raise ValueError(f"{path} holds no numbers.")
    while start and _is_data(rows[start - 1]):
        start -= 1
    under_units = start > 1 and _is_units(rows[start - 1]) and len(rows[start - 2].filled) >= full
    above = rows[start - 1 - under_units] if start else Row(0, [])
    body = rows[start:]
    if _SUMMARY.fullmatch(body[-1].cells[0].rstrip(":")):
        warnings.warn(f"{path}: the summary on line {body.pop().line} is left out.", stacklevel=3)
    width = len(above.cells) if len(above.cells) > 1 else len(body[0].cells)
    for row in body:
        if any(row.cells[width:]):
            raise ValueError(
                f"{path}, line {row.line}: more than {width} cells. Quote any decimal comma, or "
                "separate the columns with semicolons."
            )
    named = len(above.cells) == width
    return above.cells if named else [str(number + 1) for number in range(width)], body


def _is_title(rows: list[Row]) -> bool:
    """Whether the first row is such as `Melbourne, 1981`, with a header after it."""
    first, following = " ".join(rows[0].cells), rows[-1]
    has_numbers = any(re.search(r"(?<!\w)\d", cell) for cell in following.cells)
    dated_text = re.fullmatch(r"\D{3,} (19|20)\d\d *", first)
    return bool(dated_text) and not has_numbers and not _is_data(following)


def _is_units(row: Row) -> bool:
    return row.cells != ["-"] and all(c in ("", "-") or _UNIT.fullmatch(c) for c in row.cells)


def _is_data(row: Row) -> bool:
    """Whether a row is such as `2020-01-01,NA` or `?0.2`, although it holds no number."""
    dated_or_spoilt = any(re.match(r"\d+[-/.: ]\w+[-/.: ]\d|[?~<>*]\d", cell) for cell in row.cells)
    return dated_or_spoilt or (not _is_units(row) and all(map(is_blank, row.cells)))


def _choose(names: list[str], rows: list[Row], column: str | None, path: PathLike) -> int:
    if column is not None:
        exact = [i for i, name in enumerate(names) if name == column]
        found = exact or [i for i, name in enumerate(names) if name.lower() == column.lower()]
        if len(found) != 1:
            problem = "more than one column" if found else "no column"
            raise ValueError(f"{path} has {problem} {column!r}: it has {', '.join(names)}.")
        return found[0]

    def holds_numbers(index: int) -> bool:
        cells = [c for row in rows[:2000] if not is_blank(c := row.cell(index))]
        numbers = [c for c in cells if _NUMBER.fullmatch(c) and not re.search(r"\.\d\d?\.", c)]
        return len(numbers) > len(cells) / 2

    numeric = [index for index in range(len(names)) if holds_numbers(index)]
    found = [i for i in numeric if not _TIME_OR_INDEX.fullmatch(names[i])]
    if len(names) == 1:
        return 0
    if len(found) != 1:
        listed = ", ".join(names[index] for index in found or range(len(names)))
        raise ValueError(f"{path}: choose one of the columns {listed} with --column.")
    return found[0]


def _with_gaps_as_missing(rows: list[Row], path: PathLike) -> list[Row]:
    by_line = {row.line: row for row in rows}
    filled = [by_line.get(line, Row(line, [])) for line in range(rows[0].line, rows[-1].line + 1)]
    if gaps := len(filled) - len(rows):
        warnings.warn(f"{path}: {gaps} empty line(s) are read as missing values.", stacklevel=3)
    return filled


def _values(rows: list[Row], index: int, separator: str | None, path: PathLike) -> np.ndarray:
    cells = {i: row.cell(index) for i, row in enumerate(rows)}
    matches = {i: _NUMBER.fullmatch(c) for i, c in cells.items() if not is_blank(c)}
    if not matches:
        raise ValueError(f"{path}: the column holds no values.")
    numbers = {i: match for i, match in matches.items() if match}
    decimal = _decimal_mark([match["digits"] for match in numbers.values()], separator, path)
    group = "[,' ]" if decimal == "." else "[.' ]"
    well_formed = re.compile(rf"(\d*|\d{{1,3}}({group}\d{{3}})+)([{decimal}]\d*)?")
    units = [match["unit"] for match in numbers.values()]
    unit = max(set(units), key=units.count, default=None)
    values = np.full(len(rows), np.nan)
    for i, match in numbers.items():
        if well_formed.fullmatch(match["digits"]) and match["unit"] in (unit, None):
            digits = re.sub(group, "", match["digits"]).replace(decimal, ".")
            values[i] = float(match["sign"] + digits + (match["exponent"] or ""))
    if bad := [
        f"line {rows[i].line} ({cells[i]!r})" for i in matches if not np.isfinite(values[i])
    ]:
        more = f" and {len(bad) - 10} more" if len(bad) > 10 else ""
        raise ValueError(
            f"{path}: not a number on {', '.join(bad[:10])}{more}. Correct each cell, or empty it "
            "to mark the value as missing."
        )
    return values


def _decimal_mark(numbers: list[str], separator: str | None, path: PathLike) -> str:
    """The mark that most numbers show to be decimal. `1,234` alone does not show it."""
    votes = {".": 0, ",": 0}
    for number in numbers:
        marks = re.findall("[.,]", number)
        if len(set(marks)) == 1 and len(marks) > 1:
            votes["," if marks[0] == "." else "."] += 1
        elif marks and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", number):
            votes[marks[-1]] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    commas, points = ([number for number in numbers if mark in number] for mark in ",.")
    if separator == ";" and len(commas) == len(numbers):
        return ","
    if doubtful := commas or (points if separator == ";" and len(points) < len(numbers) else []):
        raise ValueError(
            f"{path}: cannot tell whether the mark in {doubtful[0]!r} is decimal or separates "
            "thousands. Save the column with a decimal point and no thousands separator."
        )
    return "."
