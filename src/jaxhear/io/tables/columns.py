"""What each column of a table is for, and whether the table holds thresholds or answers.

A column is first judged by its own header and cells, and then settled beside the others.
"""

import dataclasses
import enum
import re
from collections.abc import Callable

from jaxhear.io.tables.cells import (
    ear_named,
    has_clock,
    is_blank,
    parse_column,
    parse_flag,
    parse_level,
    parse_number,
    parse_setting,
)
from jaxhear.io.tables.points import option
from jaxhear.io.tables.text import Row
from jaxhear.io.tables.words import EARS, NOT_A_THRESHOLD, UNITS, UNKNOWN, is_understood, meanings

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
    "calibrated": ("calibrated", "relative"),
}
"""By what its header says, the labels that a column of yes and no gives to a point."""

_MAY_HEAD_LEVELS = {"unmasked", "unaided", "other test", "air"}
_LABELS = {*FLAGS, *EARS, *UNITS, "level"}
_RECORD_KEEPING = re.compile(
    r"AU(Q\d+[A-Z]?|[ADQX][A-Z]+)"  # The rest of an NHANES examination.
    r"|(.+\.)?this(N|RepN|TrialN|Index|Row\.t)|.+\.(rt|keys|started|stopped|duration|ran|order)"
    r"|expName|expStart|expVersion|psychopyVersion|frameRate"  # PsychoPy's loops and clocks.
)

_ROW_NUMBERS = "#", "no", "nr"
_LEAST_LIMIT_DB_HL = 100


class Role(enum.Enum):
    LEVEL = "levels in dB"
    FREQUENCY = "the frequency of each row"
    ANSWER = "what the listener said to each sound"
    SETTING = "the gains of a setting that was compared"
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
    """A column of a table.

    Attributes:
        index: Its place.
        title: Its header.
        said: The `meanings` of that.
        frequency: The Hz in its header, where the frequencies are across the top.
        values: The different things in its cells.
        role: What it is for.
        kind: The kind of answer that it would hold in a table of answers, such as "heard".
    """

    index: int
    title: str
    said: frozenset[str]
    frequency: float | None
    values: set[str]
    role: Role = Role.UNKNOWN
    kind: str | None = None

    def describes(self, levels: "Column") -> bool:
        """Whether it bears on that column of levels: `left masked` does not on `right`."""
        ears = self.said & EARS
        other_ear = len(ears) == 1 and levels.said & EARS == EARS - ears
        return not other_ear and self.frequency in (None, levels.frequency)


def describe_columns(header: Row, body: list[Row], across: bool, mapped: set[str]) -> list[Column]:
    """Every column with its role.

    Args:
        header: The titles of the columns.
        body: The rows.
        across: Whether the frequencies are in the header.
        mapped: The titles that the user gave.
    """
    columns = []
    for index, title in enumerate(header.cells):
        frequency, said = (across and parse_column(title)) or (None, meanings(title))
        values = {cell for cell in {row.cell(index) for row in body} if not is_blank(cell)}
        column = Column(index, title, said, frequency, values)
        column.role = _role(column, across)
        column.kind = _kind(column)
        columns.append(column)
    _settle_ears(columns)
    try:
        if not across and (answers := _answers(columns, body, mapped)):
            _settle_answers(columns, answers)
        else:
            _settle_dates(columns)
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
    if _RECORD_KEEPING.fullmatch(column.title):
        return Role.IGNORED
    if "count" in said and said <= {"count", "listener", "filler", "no response"}:
        return Role.IGNORED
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


def _kind(column: Column) -> str | None:
    said, values = column.said, column.values
    if said & {"time", "irrelevant", "note", "frequency"}:
        return None
    has_numbers = any(parse_number(value) is not None for value in values)
    if (rated := said & {"gain", "category"}) and (has_numbers or not values):
        return max(rated)
    if column.role is Role.LABEL and values and all("answer" in meanings(x) for x in values):
        return "heard"
    if "level" in said or (column.role is Role.IGNORED and values):
        return None
    if stated := said & {"correct", "choice"}:
        return min(stated)
    is_flag = column.role in (Role.FLAG, Role.LABEL) and said & {"heard", "no response"}
    return "heard" if "answer" in said or is_flag else None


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


def _answers(columns: list[Column], body: list[Row], mapped: set[str]) -> list[Column]:
    """The columns of answers, or none if the table is an audiogram.

    An audiogram too may have a column such as `response`, to mark the thresholds that were found.
    It must then show that it is one, and otherwise the reading is the one that gives less gain.
    """
    found = [column for column in columns if column.kind]
    stated = [c for c in found if c.kind != "heard" or "answer" in c.said]
    answers = stated or found
    levels = [column for column in having(Role.LEVEL, columns) if column not in found]
    if not answers or any("threshold" in column.said for column in levels):
        return []
    if any(column.title in mapped for column in stated):
        return answers
    by_ear = any(c.said & EARS and ("dB HL" in c.said or "level" not in c.said) for c in levels)
    if any(column.kind != "heard" or not column.values for column in answers):
        return [] if by_ear else answers
    is_one_level = _has(answers, "condition", "level") and all(len(c.values) == 1 for c in levels)
    maskers = [column for column in columns if column.said & {"masked", "masking"}]
    signs = (
        maskers,
        by_ear,
        _has(columns, "conduction"),
        not (_has(answers, "heard") or is_one_level),  # Such as `NR` or `status`.
        _marks_limits(answers, levels, body),
    )
    is_audiogram = any(len(column.values) > 1 for column in maskers) if stated else any(signs)
    return [] if is_audiogram and not _has_staircase(columns, body, levels) else answers


def _has(columns: list[Column], *said: str) -> bool:
    return any(column.said.intersection(said) for column in columns)


def _marks_limits(answers: list[Column], levels: list[Column], body: list[Row]) -> bool:
    """Whether there is both a yes and a no, and each no is at about an audiometer's limit."""
    if not levels:
        return False
    flags = [parse_flag(row.cell(answers[0].index)) for row in body]
    unheard = [row for row, flag in zip(body, flags, strict=True) if flag is False]
    limits = [parse_number(row.cell(levels[0].index)) or 0 for row in unheard]
    return True in flags and min(limits, default=0) >= _LEAST_LIMIT_DB_HL


def _has_staircase(columns: list[Column], body: list[Row], levels: list[Column]) -> bool:
    """Whether some tone was tried at several levels, as no audiogram records."""
    varying = (Role.LEVEL, Role.IGNORED, Role.TIME)
    keys = [column for column in columns if column.role not in varying and not column.kind]
    keys = [c for c in keys if c.role is not Role.DATE or not _stamps_each_row(c, body)]
    for level in (column for column in levels if column.said & {"level", *EARS}):
        first: dict[tuple[str, ...], str] = {}
        for row in body:
            cell = row.cell(level.index)
            if cell and first.setdefault(tuple(row.cell(c.index) for c in keys), cell) != cell:
                return True
    return False


def _stamps_each_row(dates: Column, body: list[Row]) -> bool:
    return len(dates.values) > len(body) / 2 and all(map(has_clock, dates.values))


def _settle_answers(columns: list[Column], answers: list[Column]) -> None:
    first = answers[0]
    for column in answers[1:]:
        if column.kind != first.kind:
            kinds = " and ".join(sorted([str(first.kind), str(column.kind)]))
            raise ValueError(
                f"it has both {kinds}: use a file for each, or {option('note', column.title)}"
            )
    levels = [
        column
        for column in columns
        if column not in answers
        and column.said & {"level", "dB SPL", *EARS}
        and (column.role is Role.LEVEL or column.said <= {"level", "filler", *UNITS})
    ]
    understood = [
        column for column in levels if UNKNOWN not in column.said or "dB HL" in column.said
    ]
    if levels and not understood:
        raise ValueError(
            f"the column {levels[0].title!r} is not understood. If it holds the levels of the "
            f"sounds, say so with {option('level', levels[0].title)}"
        )
    for column in columns:
        if column in answers or column in understood:
            column.role = Role.ANSWER if column in answers else Role.LEVEL
        elif first.kind == "choice" and parse_setting(column.title):
            column.role = Role.SETTING
        elif column.role in (Role.DATE, Role.VISIT, Role.TIME) or _numbers_the_rows(column):
            column.role = Role.IGNORED
        elif column.role is Role.LEVEL or column.kind or _is_free_text(column):
            column.role = Role.UNKNOWN
    _require_one(str(first.kind), answers)
    if first.kind != "choice":
        _require_one("frequency", having(Role.FREQUENCY, columns))
        _require_one("level", understood)


def _numbers_the_rows(column: Column) -> bool:
    """In a table of answers. Beside audiograms, `n` may number the people instead."""
    is_untitled = not column.title and column.role is not Role.LABEL
    return is_untitled or column.title.lower().rstrip(".") in ("n", *_ROW_NUMBERS)


def _is_free_text(column: Column) -> bool:
    """Whether a column such as `mode` has only words like `adaptive`, that say nothing of tones."""
    bears_on_levels = column.said & {"unit", "conduction", "ear"}
    has_labels = any(map(is_understood, column.values))
    return column.role is Role.LABEL and not bears_on_levels and not has_labels


def _require_one(name: str, columns: list[Column]) -> None:
    """Raise unless there is one of these columns, or one for each ear."""
    ears = [ear_named(column.title) for column in columns]
    if len(columns) != 1 and sorted(map(str, ears)) != ["left", "right"]:
        raise ValueError(
            f"it needs one column of `{name}`, but has {len(columns)}. Choose it with "
            + option(name, columns[0].title if columns else "COLUMN")
        )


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
    _refuse_possible_answers(columns)


def _refuse_possible_answers(columns: list[Column]) -> None:
    """Beside a bare `level`, a column of yes and no under any name may be the answers to tones."""
    if _has(having(Role.LEVEL, columns), "threshold", *EARS):
        return
    for column in having(Role.UNKNOWN, columns):
        is_about_levels = column.said & {"caveat", "masked", "masking", "ear"}
        if column.values and None not in map(parse_flag, column.values) and not is_about_levels:
            raise ValueError(
                f"the column {column.title!r} is not understood, and may hold answers to tones. "
                f"Say so with {option('heard', column.title)}, or else give "
                f"{option('note', column.title, python=False)}"
            )


def _demote(column: Column, ignorable: set[str]) -> None:
    """Give another role to a column of numbers that are not the thresholds."""
    is_code = column.said & {"condition", "heard", "no response"} and UNKNOWN not in column.said
    if column.said & ignorable or column.title.lower().rstrip(".") in _ROW_NUMBERS:
        column.role = Role.IGNORED
    else:
        column.role = Role.LABEL if is_code else Role.UNKNOWN


def _not_understood(column: Column) -> ValueError:
    return ValueError(
        f"the column {column.title!r} is not understood, and could change the meaning. Say what it "
        f"holds, as in {option('threshold', column.title)}. Other names are `left`, `left bone`, "
        "`mask level` and `note`"
    )
