"""What each column of a table is for, judged by its header and its cells."""

import dataclasses
import enum
import re

from jaxhear.io.tables.cells import (
    ear_named,
    is_blank,
    parse_column,
    parse_flag,
    parse_level,
    parse_number,
)
from jaxhear.io.tables.dates import has_clock
from jaxhear.io.tables.text import Row
from jaxhear.io.tables.words import EARS, UNITS, UNKNOWN, is_understood, meanings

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
LABELS = {*FLAGS, *EARS, *UNITS, "level"}
_RECORD_KEEPING = re.compile(
    r"AU(Q\d+[A-Z]?|[ADQX][A-Z]+)"  # The rest of an NHANES examination.
    r"|(.+\.)?this(N|RepN|TrialN|Index|Row\.t)|.+\.(rt|keys|started|stopped|duration|ran|order)"
    r"|expName|expStart|expVersion|psychopyVersion|frameRate"  # PsychoPy's loops and clocks.
)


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


def read_columns(header: Row, body: list[Row], across: bool) -> list[Column]:
    """Every column with the role that it would have by itself."""
    columns = []
    for index, title in enumerate(header.cells):
        frequency, said = (across and parse_column(title)) or (None, meanings(title))
        values = {cell for cell in {row.cell(index) for row in body} if not is_blank(cell)}
        column = Column(index, title, said, frequency, values)
        column.role = _role(column, across)
        column.kind = _kind(column)
        columns.append(column)
    return columns


def having(role: Role, columns: list[Column]) -> list[Column]:
    """The columns with that role."""
    return [column for column in columns if column.role is role]


def _role(column: Column, across: bool) -> Role:
    """The role that a column would have by itself. Any column of numbers may hold the levels."""
    said, values = column.said, column.values
    words = {value for value in values if is_understood(value) and meanings(value) & LABELS}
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
