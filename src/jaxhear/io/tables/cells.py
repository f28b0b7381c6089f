"""What the cells of a table mean: frequencies, levels, yes or no, and dates."""

import contextlib
import datetime as dt
import re
from collections.abc import Collection

from dateutil import parser

from jaxhear.io.tables.words import EARS, UNKNOWN, meanings

_BLANK = {"", "-", "--", "—", ".", "na", "n/a", "#n/a", "nan", "null", "none"}
_FLAGS = dict.fromkeys(
    ["1", "1.0", "true", "t", "yes", "y", "x", "on", "wahr", "ja", "vrai", "oui", "si", "sí"], True
)
_FLAGS |= dict.fromkeys(
    ["0", "0.0", "false", "f", "no", "n", "off", "falsch", "nein", "nee", "faux", "non"], False
)
_NUMBER = r"(?:\d+(?:[.,]\d+)?|[.,]\d+)(?:e[-+]?\d+)?"
_FREQUENCY = re.compile(rf"({_NUMBER}|\d\d?[ ',.]\d{{3}}(?:[.,]0+)?)[ _]?(k?) ?[(\[]?(k?hz)?[)\]]?")
_LEVEL = re.compile(rf"([-+]?{_NUMBER}) ?(db ?\(?(hl)?\)?|hl)?( ?\(?(m|masked)\)?)?")
_BEYOND = re.compile(r"[>≥]=? ?\d.*|\d+ ?(db)? ?[+↓↘↙]|[↓↘↙] ?\d*")
_COLUMN = re.compile(r"(\D*?)(\d[\d.,' ]*(?:e[-+]?\d+)?[ _]?(?:k?hz|k(?!l))?)(\D*)", re.IGNORECASE)
_LONGEST_HEADER = 200  # Matching takes quadratic time.
_NHANES = re.compile(r"aux([ur])(500|5c|\dk)(\d?)([lr])")
_SETTING = re.compile(r"([ab])[ _](\d+)[ _](.+)", re.IGNORECASE)
_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)(?: ?db)? ?\(?(hl|spl)?\)?")

_DAY_ZERO = dt.datetime(1899, 12, 30, tzinfo=dt.UTC)  # A spreadsheet's.
_COUNT = re.compile(r"(\d{1,5}(?:\.\d+)?)?(?:^|$| )(\d\d?:\d\d.*)?")
_TWO_NUMBERS = re.compile(r"(\d\d?)([-/. ])\d\d?\2")


def ear_named(cell: str) -> str | None:
    """The one ear that a cell names, if it does."""
    ears = meanings(cell) & EARS
    return min(ears) if len(ears) == 1 else None


def parse_frequency(cell: str) -> float | None:
    """Hz from `1000`, `1 000 Hz`, `1k`, `1.000E+03` or `1,5 kHz`. Bare, up to 20 is kHz."""
    match = _FREQUENCY.fullmatch(cell.strip().lower())
    if not match:
        return None
    digits, unit = match[1], match[2] + (match[3] or "")
    if "k" not in unit and (grouped := re.fullmatch(r"([1-9]\d?)[ ',.](\d{3})([.,]0+)?", digits)):
        return float(grouped[1] + grouped[2])
    try:
        value = float(digits.replace(",", "."))
    except ValueError:
        return None
    return round(value * 1000, 6) if "k" in unit or (value <= 20 and not unit) else value


def parse_column(cell: str) -> tuple[float, frozenset[str]] | None:
    """The frequency in a header such as `500`, `R_AC_1k` or `AUXU4KR`, and what else it says."""
    if nhanes := _NHANES.fullmatch(cell.lower()):
        series, frequency_text, number, ear = nhanes.groups()
        # An AUXR reading, with insert earphones, keeps the other ear from hearing, as masking does.
        kind = "retest" if number == "2" else "masked" if series == "r" else ""
        cell = f"{frequency_text.replace('5c', '500')} {ear} {kind}"
    parts = _COLUMN.fullmatch(cell) if len(cell) <= _LONGEST_HEADER else None
    number = parts[2].strip("_., ") if parts else ""
    if parts and parts[1] in (".", ","):
        number = parts[1] + number
    frequency = parse_frequency(number)
    if not parts or not frequency:
        return None
    said = meanings(f"{parts[1]} {parts[3]}")
    is_count = number.isdigit() and int(number) <= 20  # As in PTA4 or visit 2.
    if is_count and said & {UNKNOWN, "average", "visit", "condition", "listener", "date", "time"}:
        return None
    return frequency, said


def parse_setting(cell: str) -> tuple[str, float, float] | None:
    """The setting, the level of the speech and the frequency in a header such as `a_65_1000`."""
    match = _SETTING.fullmatch(cell)
    frequency = parse_frequency(match[3]) if match else None
    return (match[1].lower(), float(match[2]), frequency) if match and frequency else None


def parse_number(cell: str) -> float | None:
    """The number in a cell such as `32,5` or `60 dB SPL`."""
    match = _QUANTITY.fullmatch(cell.lower())
    return float(match[1].replace(",", ".")) if match else None


def parse_level(cell: str) -> float | str | None:
    """dB HL, or the reason why there is no threshold, or None if the cell makes no sense."""
    text = cell.strip().lower()
    if number := _LEVEL.fullmatch(text):
        value = float(number[1].replace(",", "."))
        return {666.0: "no response", 888.0: "not measured"}.get(value, value)
    said = meanings(text) - {"level", "dB HL", "filler", "masked", "answer"}
    if said == {"no response"} or _BEYOND.fullmatch(text):
        return "no response"
    return "not measured" if said == {"not measured"} or is_blank(text) else None


def highest_presented(cell: str) -> float:
    """The dB HL in a cell such as `>110` or `120 NR`, and NaN if it has only a code."""
    number = re.search(r"\d+([.,]\d+)?", cell)
    level = float(number[0].replace(",", ".")) if number else float("nan")
    return float("nan") if level == 666 else level


def parse_flag(cell: str) -> bool | None:
    """Yes or no, or None if the cell is neither."""
    return _FLAGS.get(cell.lower())


def is_blank(cell: str) -> bool:
    """Whether a cell is empty or stands for nothing, as `NA` does."""
    return cell.lower() in _BLANK


def date_readings(texts: Collection[str]) -> list[dict[str, dt.datetime]]:
    """Each way to read all of `texts` as dates: with the day first, and with the month first.

    A bare number (a year, a visit or a spreadsheet's serial date) counts days, which keeps its
    order. A time with no zone is taken as UTC.
    """
    found = []
    for day_first in (True, False):
        with contextlib.suppress(ValueError, OverflowError):
            found.append({text: _parse_date(text, day_first) for text in texts})
    return found


def has_clock(text: str) -> bool:
    """Whether `text` has a time of day."""
    return bool(re.search(r"\d:\d\d", text))


def _parse_date(text: str, day_first: bool) -> dt.datetime:
    if count := _COUNT.fullmatch(text):
        day = _DAY_ZERO + dt.timedelta(days=float(count[1] or 0))
        return parser.parse(count[2], default=day) if count[2] else day
    numbers = _TWO_NUMBERS.match(text)
    day_first = bool(numbers and (day_first or numbers[2] == "."))  # Dots follow the day.
    date = parser.parse(text, default=_DAY_ZERO.replace(day=1), dayfirst=day_first)
    if numbers and int(numbers[1]) != (date.day if day_first else date.month):
        raise ValueError(f"{text} has its day and its month in the other order.")
    return date
