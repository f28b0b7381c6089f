"""What each column of an audiogram table is for, judged by its header and its cells."""

import dataclasses
import enum
import re
from collections.abc import Callable

from jaxhear.io.audiogram_cells import (
    EARS,
    ear_named,
    is_blank,
    parse_column,
    parse_flag,
    parse_level,
)
from jaxhear.io.audiogram_points import NOT_A_THRESHOLD
from jaxhear.io.audiogram_words import UNKNOWN, is_understood, meanings
from jaxhear.io.dates import has_clock
from jaxhear.io.table import Row

FLAGS = {
    "no response": ("no response", "heard"),
    "heard": ("heard", "no response"),
    "not measured": ("not measured", "filler"),
    "masked": ("masked", "unmasked"),
    "masking": ("masked", "unmasked"),
    "aided": ("aided", "unaided"),
    "unmasked": ("unmasked", "masked"),
    "unaided": ("unaided", "aided"),
    "other test": ("other test", "air"),
    "air": ("air", "other test"),
}
"""By what its header says, the labels that a column of yes and no gives to a point."""

_MAY_HEAD_LEVELS = {"unmasked", "unaided", "other test", "air"}
_LABELS = {*FLAGS, *EARS, "level", "sound pressure"}


class Role(enum.Enum):
    LEVEL = "levels in dB"
    FREQUENCY = "the frequency of each row"
    LISTENER = "whose row it is"
    DATE = "when it was measured"
    TIME = "at what time of day"
    VISIT = "the number of the visit"
    LABEL = "words such as left, bone or no response"
    FLAG = "yes or no"
    MASKER = "the level of the masking noise"
    NOTE = "free text"
    IGNORED = "known to have no bearing on the thresholds"
    UNKNOWN = "not understood"


@dataclasses.dataclass
class Column:
    """A column: its header, what that says, the different things in its cells, and its role."""

    index: int
    title: str
    said: frozenset[str]
    frequency: float | None
    values: set[str]
    role: Role = Role.UNKNOWN

    def describes(self, levels: "Column") -> bool:
        """Whether it bears on that column of levels: `left masked` does not on `right`."""
        ears = self.said & EARS
        other_ear = len(ears) == 1 and levels.said & EARS == EARS - ears
        return not other_ear and self.frequency in (None, levels.frequency)


def describe_columns(header: Row, body: list[Row], across: bool) -> list[Column]:
    """Every column with its role. With `across`, the frequencies are in the header."""
    columns = []
    for index, title in enumerate(header.cells):
        frequency, said = (across and parse_column(title)) or (None, meanings(title))
        values = {cell for cell in {row.cell(index) for row in body} if not is_blank(cell)}
        columns.append(Column(index, title, said, frequency, values))
        columns[-1].role = _role(columns[-1], across)
    _settle_ears(columns)
    _settle_dates(columns)
    try:
        (_settle_across if across else _settle_down)(columns)
    except ValueError as error:
        raise ValueError(f"line {header.line}: {error}") from None
    return columns


def having(role: Role, columns: list[Column]) -> list[Column]:
    """The columns with that role."""
    return [column for column in columns if column.role is role]


def _role(column: Column, across: bool) -> Role:
    """The role that a column would have by itself. Any column of numbers may hold the levels."""
    said, values = column.said, column.values
    words = {value for value in values if is_understood(value) and meanings(value) & _LABELS}
    numeric = any(isinstance(parse_level(value), float) for value in values)
    if column.frequency is None and re.fullmatch(r"AU[ADQX][A-Z\d]+", column.title):
        return Role.IGNORED  # The rest of an NHANES examination.
    if "note" in said:
        return Role.NOTE
    if "irrelevant" in said:
        if any(len(word) > 2 and meanings(word) & {"air", "other test"} for word in words):
            return Role.LABEL if words == values or "condition" in said else Role.UNKNOWN
        is_caveat = "caveat" in said and None not in map(parse_flag, values)  # As in `at max`.
        return Role.UNKNOWN if is_caveat else Role.IGNORED
    if "date" in said or ("time" in said and any(map(has_clock, values))):
        return Role.DATE if "date" in said else Role.TIME
    if "time" in said:
        return Role.IGNORED
    if "visit" in said and not words:
        return Role.VISIT
    if "listener" in said and not said & {"condition", "level", "ear", *EARS}:
        return Role.LISTENER
    if _is_flag(column, words):
        return Role.IGNORED if "other test" in said and len(said & {*FLAGS}) > 1 else Role.FLAG
    if "masking" in said or (said >= {"masked", "ear"} and not said & EARS):
        return Role.IGNORED if "other test" in said else Role.MASKER
    if column.frequency is not None or (ear_named(column.title) and not words and not across):
        return Role.LEVEL
    if "frequency" in said and not across and not said & {*EARS, "threshold"}:
        return Role.FREQUENCY
    if not values:
        return Role.IGNORED
    if "ear" in said and said <= {"ear", "condition", "filler"}:
        return Role.LABEL
    if numeric or (said & {"threshold", *EARS} and all(map(parse_level, values))):
        return Role.LEVEL
    must_be_understood = UNKNOWN not in said and said & {"condition", "heard", "no response"}
    return Role.LABEL if must_be_understood or 2 * len(words) >= len(values) else Role.UNKNOWN


def _is_flag(column: Column, words: set[str]) -> bool:
    asked = next((meaning for meaning in FLAGS if meaning in column.said), None)
    answers = column.values - words
    if not asked or column.said & {"level", UNKNOWN} or None in map(parse_flag, answers):
        return False
    if asked in _MAY_HEAD_LEVELS:  # Under these, 0 is as likely to be 0 dB.
        return bool(answers - {"0", "0.0"}) and not (column.frequency or column.said & EARS)
    return not any(map(ear_named, words))


def _settle_ears(columns: list[Column]) -> None:
    """Where the ear is given outright, `better ear` or `tinnitus` does not give it again."""
    labels = having(Role.LABEL, columns)
    stated = [c for c in labels if "ear" in c.said and UNKNOWN not in c.said]
    if stated or any(column.said & EARS for column in having(Role.LEVEL, columns)):
        for column in labels:
            if column not in stated and all(meanings(value) <= EARS for value in column.values):
                column.role = Role.UNKNOWN if any(map(ear_named, column.values)) else Role.LABEL


def _settle_dates(columns: list[Column]) -> None:
    """Keep one column that orders the tests: a date, or else the number of the visit."""
    dates, visits = having(Role.DATE, columns), having(Role.VISIT, columns)
    clear = [c for c in dates + visits if c.values and not c.said & {UNKNOWN, "listener"}][:1]
    for column in dates + visits:
        if column not in clear:
            column.role = Role.IGNORED if clear and column in visits else Role.UNKNOWN


def _settle_across(columns: list[Column]) -> None:
    levels = [column for column in having(Role.LEVEL, columns) if column.frequency]
    if not levels:
        raise ValueError("no column holds thresholds")
    for column in having(Role.LEVEL, columns):
        if column.frequency is None:
            _demote(column, ignorable={"average", "level", *NOT_A_THRESHOLD})
        elif UNKNOWN in column.said and not column.said & NOT_A_THRESHOLD:
            if column.values and (column.said & EARS or column.frequency % 125 == 0):
                raise _not_understood(column)
            column.role = Role.UNKNOWN
    for column in having(Role.UNKNOWN, columns):
        if levels[0].index < column.index < levels[-1].index and re.search(r"\d", column.title):
            raise ValueError(f"{column.title!r} is not a frequency")
    if not having(Role.LISTENER, columns):
        for column in having(Role.UNKNOWN, columns)[:1]:
            column.role = Role.LISTENER if column.index < levels[0].index else Role.UNKNOWN


def _settle_down(columns: list[Column]) -> None:
    numbers = having(Role.LEVEL, columns)
    named = having(Role.FREQUENCY, columns) or [c for c in numbers if not c.said & _LABELS]
    if not named:
        raise ValueError("no column is named for the frequencies")
    for column in named:
        column.role = Role.UNKNOWN if column.role is Role.FREQUENCY else column.role
    named[0].role = Role.FREQUENCY
    numbers = [column for column in numbers if column is not named[0]]
    for column in numbers:
        column.role = Role.LEVEL if column.title else Role.IGNORED
    numbers = [c for c in numbers if c.title and not c.said & NOT_A_THRESHOLD]
    paired = any("unmasked" in column.said for column in numbers)
    preferences: list[Callable[[frozenset[str]], object]] = [
        lambda said: said & EARS,
        lambda said: (
            said & {"threshold", "air", "unmasked", "unaided"} or (paired and "masked" in said)
        ),
        lambda said: "level" in said,
        lambda said: True,
    ]
    chosen = next(filter(None, ([c for c in numbers if p(c.said)] for p in preferences)), [])
    are_people = len(chosen) > 1 and all(c.said & {UNKNOWN, *EARS} == {UNKNOWN} for c in chosen)
    for column in numbers:
        is_clear = column in chosen and (paired or column.said & {"threshold", "air", *EARS})
        if "masked" in column.said and not is_clear:  # Thresholds, or the level of the noise?
            raise _not_understood(column)
        if column not in chosen:
            _demote(column, ignorable={"average", "both"})
        elif UNKNOWN in column.said and column.said & _LABELS and not are_people:
            raise _not_understood(column)
    if not having(Role.LEVEL, columns):
        raise ValueError("no column holds thresholds")


def _demote(column: Column, ignorable: set[str]) -> None:
    """Give another role to a column of numbers that are not the thresholds."""
    is_code = column.said & {"condition", "heard", "no response"} and UNKNOWN not in column.said
    if column.said & ignorable or column.title.lower().rstrip(".") in ("#", "no", "nr"):
        column.role = Role.IGNORED
    else:
        column.role = Role.LABEL if is_code else Role.UNKNOWN


def _not_understood(column: Column) -> ValueError:
    return ValueError(
        f"the column {column.title!r} is not understood, and could change the meaning. Name it "
        "for what it holds, as in `left threshold`, `left bone` or `mask level`, or delete it"
    )
