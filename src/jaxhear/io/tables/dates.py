"""The dates of tests, where the day may come before or after the month."""

import contextlib
import datetime as dt
import re
from collections.abc import Collection

from dateutil import parser

_DAY_ZERO = dt.datetime(1899, 12, 30, tzinfo=dt.UTC)  # A spreadsheet's.
_COUNT = re.compile(r"(\d{1,5}(?:\.\d+)?)?(?:^|$| )(\d\d?:\d\d.*)?")
_TWO_NUMBERS = re.compile(r"(\d\d?)([-/. ])\d\d?\2")


def readings(texts: Collection[str]) -> list[dict[str, dt.datetime]]:
    """Each way to read all of `texts` as dates: with the day first, and with the month first.

    A bare number (a year, a visit or a spreadsheet's serial date) counts days, which keeps its
    order. A time with no zone is taken as UTC.
    """
    found = []
    for day_first in (True, False):
        with contextlib.suppress(ValueError, OverflowError):
            found.append({text: _parse(text, day_first) for text in texts})
    return found


def has_clock(text: str) -> bool:
    """Whether `text` has a time of day."""
    return bool(re.search(r"\d:\d\d", text))


def _parse(text: str, day_first: bool) -> dt.datetime:
    if count := _COUNT.fullmatch(text):
        day = _DAY_ZERO + dt.timedelta(days=float(count[1] or 0))
        return parser.parse(count[2], default=day) if count[2] else day
    numbers = _TWO_NUMBERS.match(text)
    day_first = bool(numbers and (day_first or numbers[2] == "."))  # Dots follow the day.
    date = parser.parse(text, default=_DAY_ZERO.replace(day=1), dayfirst=day_first)
    if numbers and int(numbers[1]) != (date.day if day_first else date.month):
        raise ValueError(f"{text} has its day and its month in the other order.")
    return date
