"""The audiograms in the XML of Apple Health, Interacoustics and Noah, reduced to points."""

import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element

from jaxhear.io.tables.cells import parse_flag, parse_level
from jaxhear.io.tables.containers import Bytes, Outline, chunks_of, read_xml
from jaxhear.io.tables.points import Point
from jaxhear.io.tables.words import EARS, is_label, meanings

MAX_APPLE_BYTES = 16 << 30
MAX_CLINIC_BYTES = 256 << 20

_UNSTATED = {"", "Undefined", "Unknown", "NodBWeighting", "NoCondition", "NoStatus"}
_ABSENT = {"", "-2147483648", "-32767", "-32768"}
_APPLE_DTD = re.compile(rb"<!DOCTYPE HealthData\s*\[.*?\]\s*>(?=\s*<HealthData)", re.DOTALL)
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r"))


def points_in_xml(stream: Bytes, size: int) -> list[Point]:
    """From a document of `size` bytes, whose root tells its format."""

    def outline_for(root: str) -> Outline:
        if root not in _FORMATS:
            raise ValueError(f"it is XML with the root <{root}>, not {_NAMES}")
        if size > (limit := _FORMATS[root].max_bytes):
            raise ValueError(f"it is too large: the limit for such a file is {limit >> 20} MB")
        return _FORMATS[root].outline

    root = read_xml(_mended(chunks_of(stream)), outline_for)
    points = list(_FORMATS[root.tag].points(root))
    if not points:
        raise ValueError("it is an export that holds no pure-tone audiogram")
    return points


def points_in_archive(archive: zipfile.ZipFile) -> list[Point]:
    """From Apple's export.zip, in which the name of export.xml follows the phone's language."""
    for part in archive.infolist():
        if part.filename.lower().endswith(".xml"):
            with archive.open(part) as stream:
                if b"HealthData" in stream.read(4096):
                    stream.seek(0)
                    return points_in_xml(stream, part.file_size)
    raise ValueError("it is an archive, but neither an xlsx workbook nor an Apple Health export")


def _mended(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Apple's export without its DTD and control characters, which iOS 16 wrote wrongly.

    A DTD that declares an entity is left in, to be refused. Any other document passes as it is.
    """
    opening = next(chunks, b"")
    if b"<HealthData" not in opening:
        yield from itertools.chain([opening], chunks)
        return
    if (dtd := _APPLE_DTD.search(opening)) and b"<!ENTITY" not in dtd[0]:
        opening = opening.replace(dtd[0], b"\n" * dtd[0].count(b"\n"))
    for chunk in itertools.chain([opening], chunks):
        yield chunk.translate(None, _CONTROLS)


def _apple(root: Element) -> Iterator[Point]:
    for test, audiogram in enumerate(root):
        date = audiogram.get("startDate", "")
        for point in audiogram:
            frequency = f"{point.get('frequencyValue', '')} {point.get('frequencyUnit', 'Hz')}"
            for ear in sorted(EARS):
                ceiling = point.get(f"{ear}EarClampingRangeUpperBound")
                level = point.get(f"{ear}EarValue", ceiling)
                if level is None:
                    continue
                labels, problem = _labels(point.get(f"{ear}EarUnit", ""), ear)
                if parse_flag(point.get(f"{ear}EarMasked", "")):
                    labels |= {"masked"}
                if ceiling is not None and _reaches(level, ceiling):
                    labels |= {"no response"}
                place = f"audiogram {test + 1}, {ear}"
                yield Point(frequency, level, place, labels, None, date, test, problem=problem)


def _reaches(level: str, ceiling: str) -> bool:
    low, high = parse_level(level), parse_level(ceiling)
    return isinstance(low, float) and isinstance(high, float) and low >= high


def _interacoustics(root: Element) -> Iterator[Point]:
    name = " ".join(_texts(root, "ClientInfo/FirstName", "ClientInfo/LastName")).strip() or None
    for test, session in enumerate(root.iter("Session")):
        (date,) = _texts(session, "Created")
        for curve, tone in enumerate(session.iter("Tone")):
            conditions = _texts(tone, *_TONE_CONDITIONS)
            for point in tone.iter("TonePoint"):
                for kind, masking in (("UT", "unmasked"), ("MT", "masked")):
                    hz, level, status = _texts(
                        point, "Frequency", f"Intensity{kind}", f"Status{kind}"
                    )
                    labels, problem = _labels(*conditions, status, masking)
                    if level in _ABSENT and "no response" not in labels:
                        continue
                    yield Point(
                        f"{hz} Hz",
                        "" if level in _ABSENT else level,
                        f"session {test + 1}, curve {curve + 1}",
                        labels,
                        name,
                        date,
                        test,
                        curve,
                        problem or _ear_problem(labels),
                    )


def _noah(root: Element) -> Iterator[Point]:
    patients = [each for each in root.iter("Patient") if each.find("Action") is not None]
    names = [_patient_name(patient) for patient in patients]
    uses = Counter(names)
    for number, (patient, name) in enumerate(zip(patients, names, strict=True), 1):
        listener = name if name and uses[name] == 1 else f"{name} #{number}".strip()
        for test, action in enumerate(patient.findall("Action")):
            yield from _noah_test(action, listener, test)
    for test, action in enumerate([root, *root.findall("Action")]):
        yield from _noah_test(action, None, test)


def _patient_name(patient: Element) -> str:
    *numbers, first, last = _texts(patient, *_PATIENT_NAMES)
    return next(filter(None, numbers), f"{first} {last}".strip())


def _noah_test(action: Element, listener: str | None, test: int) -> Iterator[Point]:
    (date,) = _texts(action, "ActionDate")
    deaf = frozenset().union(*(_ears_in(note.text or "") for note in action.findall("IsDeaf")))
    devices = {ear: list(action.iterfind(f"*/{ear.title()}EarDevice")) for ear in sorted(EARS)}
    warning = "; ".join(
        [f"the {ear} ear is marked as deaf" for ear in sorted(deaf)]
        + [
            f"the {ear} ear has an implant, for which no gain here is meant"
            for ear, used in devices.items()
            if any(_IMPLANT.search(device.text or "") for device in used)
        ]
    )
    for curve, audiogram in enumerate(action.findall("ToneThresholdAudiogram")):
        conditions = _texts(audiogram, *_NOAH_CONDITIONS)
        for point in audiogram.iter("TonePoints"):
            hz, level, status, masker = _texts(point, *_NOAH_POINT)
            masked_level, masked_status = _texts(point, *_NOAH_MASKED_POINT)
            readings = [(level, status, "" if masker in _ABSENT else "masked")]
            if masked_level not in _ABSENT or "no response" in meanings(masked_status):
                readings = [(masked_level, masked_status, "masked"), (level, status, "")]
            for level, status, masking in readings:
                labels, problem = _labels(*conditions, status, masking)
                if labels & deaf:  # Whatever was heard, the other ear heard it.
                    level, labels = "", labels | {"no response"}
                yield Point(
                    f"{hz} Hz",
                    "" if level in _ABSENT else level,
                    f"test {date or test + 1}, curve {curve + 1}",
                    labels,
                    listener,
                    date,
                    test,
                    curve,
                    problem or _ear_problem(labels),
                    warning,
                )


def _ears_in(text: str) -> frozenset[str]:
    return EARS if "both" in meanings(text) else meanings(text) & EARS


def _texts(element: Element, *paths: str) -> list[str]:
    return [element.findtext(path, "").strip() for path in paths]


def _labels(*texts: str) -> tuple[frozenset[str], str]:
    """What the texts say of a point, and which of them is not understood."""
    stated = [text for text in texts if text not in _UNSTATED]
    problem = next((f"{text!r} is not understood" for text in stated if not is_label(text)), "")
    return frozenset().union(*map(meanings, stated)), problem


def _ear_problem(labels: frozenset[str]) -> str:
    return "" if labels & EARS else "it names no ear"


class _Format(NamedTuple):
    outline: Outline
    points: Callable[[Element], Iterator[Point]]
    max_bytes: int


_TONE_CONDITIONS = ("Earside", "ConductionTypes", "Measurementtype", "THCondidtion")
_PATIENT_NAMES = ("NOAHPatientNumber", "PatientNo", "NOAHPatientId", "FirstName", "LastName")
_NOAH_POINT = ("StimulusFrequency", "StimulusLevel", "TonePointStatus", "MaskingLevel")
_NOAH_MASKED_POINT = ("AdditionalStimulusLevel", "AdditionalMaskingPointStatus")
_IMPLANT = re.compile("Implant|Electroacoustic")
_NOAH_CONDITIONS = (
    "StimulusSignalOutput",
    "StimulusdBWeighting",
    "HearingInstrument_1_Condition",
    "HearingInstrument_2_Condition",
)
_APPLE = {"HealthData": {"Audiogram"}, "Audiogram": {"SensitivityPoint"}}
_INTERACOUSTICS = {
    "SaData": {"ClientInfo", "Session"},
    "ClientInfo": {"FirstName", "LastName"},
    "Session": {"Created", "Measured"},
    "Measured": {"Tone"},
    "Tone": {"TonePoint", *_TONE_CONDITIONS},
    "TonePoint": {"Frequency", "IntensityUT", "StatusUT", "IntensityMT", "StatusMT"},
}
_NOAH = {
    "NOAH_Patients_Export": {"Patient", "Action"},
    "Patients": {"Patient", "Action"},
    "Patient": {"Patient", "Action", *_PATIENT_NAMES},
    "Action": {"ActionDate", "ToneThresholdAudiogram", "IsDeaf"},
    "HIMSAAudiometricStandard": {"ToneThresholdAudiogram", "IsDeaf"},
    "ToneThresholdAudiogram": {"TonePoints", "LeftEarDevice", "RightEarDevice", *_NOAH_CONDITIONS},
    "TonePoints": {*_NOAH_POINT, *_NOAH_MASKED_POINT},
}
_FORMATS = {
    "HealthData": _Format(_APPLE, _apple, MAX_APPLE_BYTES),
    "SaData": _Format(_INTERACOUSTICS, _interacoustics, MAX_CLINIC_BYTES),
    "NOAH_Patients_Export": _Format(_NOAH, _noah, MAX_CLINIC_BYTES),
    "Patients": _Format(_NOAH, _noah, MAX_CLINIC_BYTES),
    "HIMSAAudiometricStandard": _Format(_NOAH, _noah, MAX_CLINIC_BYTES),
}
_NAMES = "an export of Apple Health, Interacoustics or Noah"
