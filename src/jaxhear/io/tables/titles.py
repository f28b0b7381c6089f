"""What the titles of a table say of the rows below them: their ear, kind of test and unit."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxhear.io.tables.cells import parse_flag
from jaxhear.io.tables.points import Point
from jaxhear.io.tables.words import EARS, UNITS, UNKNOWN, meanings

KINDS = frozenset(
    {"air", "other test", "bone", "detection", "aided", "unaided", "masked", "unmasked", "masking"}
)

_NOTHING: frozenset[str] = frozenset()
_OF_SOMETHING_ELSE = {UNKNOWN, "irrelevant", "listener", "average", "note"}
_QUANTITY = re.compile(r"\d ?(db ?\(?)?(spl|sl|hl)|(spl|[a%]\)?)[)\]:=, ]+\d{1,3}(\.\d+)?$", re.I)


class Section(NamedTuple):
    """All that the titles above a row say.

    Attributes:
        ears: The ear that they name, or both if two of them disagree.
        labels: The kind of test and the unit.
        is_plain: Whether a title says little but its ear, as `Left ear` does.
        doubtful: A title that may name an ear, but is not taken to.
    """

    ears: frozenset[str] = _NOTHING
    labels: frozenset[str] = _NOTHING
    is_plain: bool = False
    doubtful: str = ""

    def under(self, titles: Iterable[Sequence[str]]) -> "Section":
        """The section that follows this one under `titles`, each given as its cells.

        What they say replaces what was said before them, and what they leave out still holds.
        """
        section, ears, units = self, _NOTHING, _NOTHING
        for cells in titles:
            title = " ".join(filter(None, cells))
            if "=" in title and not meanings(title.partition("=")[0]) & {"ear", "condition"}:
                continue  # A legend, such as `X = left`, heads nothing.
            said, named = meanings(title), _ears(cells)
            is_plain = not said & _OF_SOMETHING_ELSE
            if "not measured" in said:
                ears = _NOTHING
            if len(named) == 1 and "not measured" not in said:
                section = section._replace(is_plain=is_plain or bool(ears and section.is_plain))
                section = section._replace(ears=(ears := ears | named))
            elif not ears and (len(named) == 2 or (is_plain and "both" in said)):
                section = section._replace(ears=_NOTHING, labels=section.labels | said & {"both"})
            elif len(said & EARS) == 1:
                section = section._replace(doubtful=title)
            if (kinds := _kinds(title)) is not None:
                section = section._replace(labels=section.labels - KINDS | kinds)
            if units := units | _units(title):
                section = section._replace(labels=section.labels - UNITS | units)
        return section

    def applied(self, point: Point, ears_in_table: frozenset[str]) -> Point:
        """`point` with these labels, and with a problem if its own ear is not the title's.

        A title such as `Better ear: right` says nothing against a table of both ears.
        """
        own, problem, warning = point.labels & EARS, "", ""
        if not own and len(self.ears) == 2:
            problem = "one title says the left ear and another says the right"
        elif own and self.ears and not own & self.ears:
            if self.is_plain or not self.ears & ears_in_table:
                problem = f"it is of the {min(own)} ear, but its title says the {min(self.ears)}"
        elif not own and not self.ears and self.doubtful:
            warning = f"the title {self.doubtful!r} is not taken to name an ear, as `Left ear` is"
        return point._replace(
            labels=point.labels | self.labels | (_NOTHING if own else self.ears),
            problem=point.problem or problem,
            warning=point.warning or warning,
        )


def _ears(cells: Sequence[str]) -> frozenset[str]:
    """The ears that a title names. Among other matter it needs the word `ear`."""
    title = " ".join(cells)
    said = meanings(title)
    if not said & _OF_SOMETHING_ELSE:
        return said & EARS
    spelt_out = meanings(" ".join(re.findall(r"\w{4,}", title))) & EARS
    if said >= {"irrelevant", "other test"}:  # The side of a tinnitus.
        return _NOTHING
    if "ear" not in said:
        return spelt_out if UNKNOWN not in said else _NOTHING
    parts = [part for cell in cells for part in re.split(r"[,;:=|()]", cell) if part.strip()]
    pairs = [meanings(" ".join(pair)) for pair in itertools.pairwise(["", *parts])]
    alone = [each for each in (*pairs, *map(meanings, parts)) if each - EARS == {"ear"}]
    return EARS & spelt_out.union(*alone)


def _kinds(title: str) -> frozenset[str] | None:
    """The kind of test that a title names: none if it names several, and None if it names none."""
    said = meanings(title)
    if UNKNOWN in said:  # Of `Bone conduction of A. N. Other`, only the first words are sure.
        is_denied = parse_flag(title.split()[-1]) is False
        is_other = said & {"heading", "air", "unaided"} == {"heading"} and not is_denied
        return said & {"bone", "aided"} | {"other test"} if is_other else None
    is_setting = re.search(r"[:=] ?-?\d{1,3}\b", title) and not said & {"bone", "aided"}
    if not said & KINDS or "irrelevant" in said or is_setting:  # Such as `Gain: 0 dB`.
        return None
    is_mixed = said >= {"air", "other test"} or said >= {"aided", "unaided"}
    return _NOTHING if is_mixed else said & KINDS


def _units(title: str) -> frozenset[str]:
    """The unit of the levels that a title gives, which `Noise: 30 dB SPL` does not."""
    said = meanings(title)
    is_of_levels = said & {"level", "unit", "dB SPL"} or not said & _OF_SOMETHING_ELSE
    return said & UNITS if is_of_levels and not _QUANTITY.search(title) else _NOTHING
