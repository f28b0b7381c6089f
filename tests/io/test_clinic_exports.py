import datetime as dt
import io
import tracemalloc
import warnings
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxhear import read_audiogram
from jaxhear.io.tables import containers, exports
from tests.io.thresholds import read_thresholds

# A test is {(ear, Hz): (dB HL, masked, heard)}. Each writer surrounds it with what must not count.
ONE_TEST = {("left", 500): (40, False, True), ("right", 1000): (25, True, True)}
ABSENT = -2147483648
APPLE_DTD = """<!DOCTYPE HealthData [
<!-- HealthKit Export Version: 14 -->
<!ELEMENT HealthData (Record|Audiogram)*>
<!ATTLIST HealthData locale CDATA #REQUIRED>
<!ELEMENT SensitivityPoint EMPTY>
]>"""
RECORD = '<Record type="HKQuantityTypeIdentifierStepCount" unit="count" value="{}"/>\n'


def tag(name, *children, **leaves):
    inner = "".join(f"<{k}>{v}</{k}>" for k, v in leaves.items() if v is not None)
    return f"<{name}>{inner}{''.join(children)}</{name}>\n"


def apple(tests, records=3):
    def point(ear, f, level, masked, heard):
        return (
            f'<SensitivityPoint frequencyValue="{f}" frequencyUnit="Hz" {ear}EarValue="{level}" '
            f'{ear}EarUnit="dBHL" {ear}EarMasked="{"YES" if masked else "NO"}" '
            f'{ear}EarClampingRangeUpperBound="{level + 5 * heard}"/>'
        )

    audiograms = "".join(
        f'<Audiogram startDate="{date:%Y-%m-%d %H:%M:%S} -0800"><MetadataEntry key="k" value="1"/>'
        f"{''.join(point(*key, *value) for key, value in test.items())}</Audiogram>"
        for date, test in tests.items()
    )
    body = "".join(map(RECORD.format, range(records))) + audiograms
    return f'<?xml version="1.0"?>\n{APPLE_DTD}\n<HealthData locale="en">{body}</HealthData>'


def interacoustics(tests):
    def curves(ear, f, level, masked, heard):
        status = "Heard" if heard else "NotHeard"
        values = (5, "Heard", level, status) if masked else (level, status, ABSENT, "Undefined")
        names = "IntensityUT", "StatusUT", "IntensityMT", "StatusMT"
        point = tag("TonePoint", Frequency=f, **dict(zip(names, values, strict=True)))
        decoy = tag("TonePoint", Frequency=f + 50, IntensityUT=10, StatusUT="Heard")
        usual = {"ConductionTypes": "AC", "Measurementtype": "HL", "THCondidtion": "Unaided"}
        others = {"ConductionTypes": "BC", "Measurementtype": "UCL", "THCondidtion": "Aided"}
        return tag("Tone", point, Earside=ear.title(), **usual) + "".join(
            tag("Tone", decoy, Earside=ear.title(), **usual | {k: v}) for k, v in others.items()
        )

    def session(date, test):
        measured = [tag("Measured", curves(*key, *value)) for key, value in test.items()]
        data = tag("Test", tag("Data", tag("RecordedData", *measured)))
        return tag("Session", data, Created=date.isoformat())

    return tag("SaData", *(session(*each) for each in tests.items()))


def noah_standard(test):
    def curve(output, points, aid="UnAided"):
        conditions = {"StimulusSignalOutput": output, "HearingInstrument_1_Condition": aid}
        return tag("ToneThresholdAudiogram", tag("AudMeasurementConditions", **conditions), points)

    def point(f, level, masked=False, heard=True):
        return tag(
            "TonePoints",
            StimulusFrequency=f,
            StimulusLevel=f"{level}.0",
            MaskingLevel=60 if masked else None,
            TonePointStatus="Normal" if heard else "NoResponse",
        )

    curves = "".join(
        curve(f"InsertPhone{ear.title()}", point(f, *value))
        + curve(f"AirConductor{ear.title()}", point(f, 5)) * value[1]
        + curve(f"AirConductor{ear.title()}", point(f + 50, 10), aid="Aided")
        + curve(f"BoneConductor{ear.title()}", point(f + 50, 10))
        + curve(f"FreeField{ear.title()}", point(f + 50, 10))
        + tag("UncomfortableLevel", point(f + 50, 100))
        for (ear, f), value in test.items()
    )
    namespace = 'xmlns="http://www.himsa.com/Measurement/Audiogram/502"'
    return f"<HIMSAAudiometricStandard {namespace}>{curves}</HIMSAAudiometricStandard>"


def noah(*patients):
    def action(date, test):
        when = tag("pt:ActionDate", date.isoformat())
        return tag("pt:Action", when, tag("pt:PublicData", noah_standard(test)))

    people = [
        tag(
            "pt:Patient",
            tag("pt:NOAHPatientNumber", f"{number:07}"),
            tag("pt:Actions", *(action(*each) for each in tests.items())),
        )
        for number, tests in enumerate(patients, 1)
    ]
    root = "pt:NOAH_Patients_Export"
    return f'<{root} xmlns:pt="urn:export">{tag("pt:Patient", *people)}</{root}>'


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "Hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def xlsx(tests):
    rows = [
        [None, date, ear, kind, f, level - gap, masked, heard]
        for date, test in tests.items()
        for (ear, f), (level, masked, heard) in test.items()
        for kind, gap in (("AC", 0), ("BC", 10))
    ]
    header = [None, "Date", "Ear", "Conduction", "Hz", "dB HL", "Masked", "Response"]
    return workbook(Cover=[["Clinic", "North"]], Data=[["Audiometry"], [], header, *rows])


def zipped(parts, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return content.getvalue()


def apple_zip(tests):
    return zipped(
        {"health/export_cda.xml": "<ClinicalDocument/>", "health/Export.xml": apple(tests)}
    )


def edited_workbook(edit, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(io.BytesIO(xlsx(DATED))) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    name = "xl/worksheets/sheet3.xml"
    return zipped(parts | {name: edit(parts[name])}, method)


DATED = {dt.datetime(2024, 3, 1): ONE_TEST}
WRITERS = [apple, apple_zip, interacoustics, noah, xlsx]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("exports") / "export"

    def write_and_read(content, listener=None):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(record=True, action="always") as caught:
            ears = read_thresholds(path, listener)
        found = {(ear, p.frequency): (p.level, p.heard) for ear in ears for p in ears[ear]}
        return found, " ".join(str(warning.message) for warning in caught)

    return write_and_read


def expected(test):
    return {key: (level, heard) for key, (level, _, heard) in test.items()}


TESTS = st.dictionaries(
    st.dates(dt.date(1990, 1, 1), dt.date(2040, 1, 1)).map(
        lambda day: dt.datetime.combine(day, dt.time(9, 30))
    ),
    st.dictionaries(
        st.tuples(st.sampled_from(["left", "right"]), st.sampled_from([125, 1000, 1500, 8000])),
        st.tuples(st.integers(-10, 120), st.booleans(), st.booleans()),
        min_size=1,
    ),
    min_size=1,
    max_size=3,
)


@pytest.mark.parametrize("write", WRITERS)
@settings(max_examples=20)
@given(tests=TESTS)
def test_the_latest_test_is_read_and_nothing_else(read, write, tests):
    found, warning = read(write(tests))
    assert found == expected(tests[max(tests)])
    named = f"of its {len(tests)} tests, the latest ({max(tests):%Y-%m-%d}"
    assert named in warning if len(tests) > 1 else not warning


@pytest.mark.parametrize("write", WRITERS)
@settings(max_examples=30)
@given(at=st.floats(0, 1), length=st.integers(0, 40), junk=st.binary(max_size=3))
def test_a_damaged_file_is_read_or_refused_by_name(read, write, at, length, junk):
    content = write(DATED)
    content = content if isinstance(content, bytes) else content.encode()
    start = int(at * len(content))
    try:
        read(content[:start] + junk + content[start + length :])
    except ValueError as error:
        assert "/export" in str(error)


def test_a_real_audiometers_export(data):
    ears = read_audiogram(data / "awkward/interacoustics_equinox.xml")
    assert (len(ears.left.levels), len(ears.right.levels)) == (15, 14)
    assert (ears.left.at(1500), ears.right.at(1500), ears.left.at(16000)) == (10, 0, 40)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_noahs_standard_alone(read, encoding):
    assert read(noah_standard(ONE_TEST).encode(encoding)) == (expected(ONE_TEST), "")


def test_noahs_patients_are_listeners(read):
    export = noah({dt.datetime(2025, 1, 1): {("left", 500): (90, False, True)}}, DATED)
    assert read(export, 2) == (expected(ONE_TEST), "")
    with pytest.raises(ValueError, match=r"2 listeners \(0000001, 0000002\)"):
        read(export)


def test_noahs_additional_masked_point_replaces_the_unmasked_one(read):
    def with_masked(status):
        masked = {"AdditionalStimulusLevel": 90, "AdditionalMaskingPointStatus": status}
        point = tag("AdditionalMaskingPoint", **masked) + "</TonePoints>"
        export = noah_standard({("left", 500): (60, False, True)})
        return read(export.replace("</TonePoints>", point, 1))

    assert with_masked("Normal") == ({("left", 500): (90, True)}, "")
    assert with_masked("NoResponse") == ({("left", 500): (90, False)}, "")


def test_noahs_deaf_ear_has_no_threshold_and_an_implant_draws_a_warning(read):
    end, export = "</HIMSAAudiometricStandard>", noah(DATED)
    found, warning = read(export.replace(end, tag("ToneNotes", IsDeaf="Left") + end))
    assert {key: heard for key, (_, heard) in found.items()} == {
        ("left", 500): False,
        ("right", 1000): True,
    }
    assert "the left ear is marked as deaf" in warning
    end, devices = "</AudMeasurementConditions>", {"LeftEarDevice": "CochlearImplant"}
    devices = tag("DeviceSolutions", RightEarDevice="AcousticHearingAid", **devices)
    found, warning = read(export.replace(end, devices + end))
    assert found == expected(ONE_TEST)
    assert "the left ear has an implant" in warning and "right" not in warning


def test_noahs_newer_export(read):
    export = noah({dt.datetime(2025, 1, 1): {("left", 500): (90, False, True)}}, DATED)
    export = export.replace("NOAH_Patients_Export", "Patients").replace(
        "NOAHPatientNumber", "PatientNo"
    )
    assert read(export, 2) == (expected(ONE_TEST), "")


@pytest.mark.parametrize("pack", [str, lambda text: zipped({"export.xml": text})])
def test_apples_broken_dtd_and_control_characters_are_passed_over(read, pack):
    export = apple(DATED, records=2000).replace("#REQUIRED>", "#REQUIRED").replace("]>", ">\n]>")
    assert read(pack(export.replace('"count"', '"co\vunt"'))) == (expected(ONE_TEST), "")


def test_of_two_curves_that_differ_the_lower_counts(read):
    curves = [noah_standard({("left", 500): (level, False, True)}) for level in (45, 40)]
    found, warning = read(tag("NOAH_Patients_Export", tag("Action", *curves)))
    assert found == {("left", 500): (40, True)}
    assert "two curves differ at 500 Hz" in warning


def test_the_latest_is_by_the_instant_and_undated_tests_by_their_order(read):
    later = {("left", 500): (70, False, True)}
    export = apple({dt.datetime(2024, 3, 1, 9): later, dt.datetime(2024, 3, 1, 12): ONE_TEST})
    assert read(export.replace("12:00:00 -0800", "12:00:00 +0100"))[0] == expected(later)
    found, warning = read(export.replace("startDate", "other"))
    assert (found, "the last in the file" in warning) == (expected(ONE_TEST), True)


def test_a_sheets_name_may_give_the_ear_the_test_the_date_or_the_person(read):
    def table(level):
        return [["Hz", "dB HL"], [500, level]]

    by_ear = workbook(Left=table(40), Right=table(20), Bone=table(5), Hidden=table(90))
    assert read(by_ear)[0] == {("left", 500): (40, True), ("right", 500): (20, True)}
    by_date = workbook(**{"2024-03-01": table(40), "2020-01-01": table(20)})
    assert read(by_date)[0] == {(None, 500): (40, True)}
    assert read(workbook(Ann=table(40), Bo=table(20)), "Bo")[0] == {(None, 500): (20, True)}


def test_memory_does_not_grow_with_an_apple_export(tmp_path):
    path = tmp_path / "export.xml"
    path.write_text(apple(DATED, records=3000).replace("count", "x" * 2000))
    tracemalloc.start()
    try:
        ears = read_thresholds(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert ears["left"] == [(500, 40, True)]
    assert peak < path.stat().st_size / 5


def test_no_entity_is_expanded_and_no_other_file_is_opened(read, tmp_path):
    (other := tmp_path / "other").write_text("40")
    body = apple(DATED).partition("]>")[2]
    for doctype, cause in [
        ('[<!ENTITY a "40"><!ENTITY b "&a;&a;">]', "declares the entity 'a'"),
        (f'[<!ENTITY a SYSTEM "{other.as_uri()}">]', "declares the entity 'a'"),
        (f'[<!ENTITY % a SYSTEM "{other.as_uri()}">%a;]', "declares the entity 'a'"),
        (f'SYSTEM "{other.as_uri()}"', "no other file is opened"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read(f"<!DOCTYPE HealthData {doctype}>{body}")
    with pytest.raises(ValueError, match="declares the entity 'a'"):
        read(edited_workbook(lambda sheet: f'<!DOCTYPE worksheet [<!ENTITY a "40">]>{sheet}'))


def row_at(line):
    row = f'<row r="{line}"><c r="A{line}"><v>1</v></c></row></sheetData>'
    return lambda sheet: sheet.replace("</sheetData>", row)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda: "<HealthData>" + "<a>" * 64, "nested more than 64 deep"),
        (lambda: f'<HealthData><a b="{"x" * (2 << 20)}"/></HealthData>', "longer than 1 MB"),
        (lambda: "<SaData>" + "<Session/>" * 1001, "more than 1000 elements"),
        (lambda: "<SaData>" + " " * (1 << 20) + "</SaData>", "limit for such a file is 1 MB"),
        (lambda: zipped({"export.xml": "<HealthData>" + " " * (4 << 20)}), "200 times its size"),
        (lambda: zipped({"export.xml": apple(DATED)}, zipfile.ZIP_BZIP2), "other than Deflate"),
        (lambda: edited_workbook(lambda s: s + " " * (1 << 20)), "limit of 1 MB"),
        (lambda: edited_workbook(lambda s: "<a>" * 65 + s), "nested more than 64 deep"),
        (lambda: edited_workbook(row_at(10**9)), "limit of 1000 cells"),
        (lambda: zipped({f"xl/{n}": "" for n in range(1001)}), "limit of 1000 parts"),
        (lambda: edited_workbook(lambda s: s.replace('r="E4"', 'r="4"')), "damaged workbook"),
        (lambda: xlsx(DATED)[:2000], "damaged workbook or archive"),
        (lambda: apple(DATED)[:-9], "cut short at line"),
        (lambda: apple({}), "holds no pure-tone audiogram"),
        (lambda: apple(DATED).replace("dBHL", "dBASPL"), "'dBASPL' is not understood"),
        (lambda: noah(DATED).replace("Normal", "User1"), "'User1' is not understood"),
        (lambda: "<html><p>500</p></html>", "root <html>, not an export of Apple Health"),
        (lambda: zipped({"a.txt": "500,40"}), "neither an xlsx workbook nor"),
        (lambda: b"\xd0\xcf\x11\xe0 and so on", "save it as xlsx or CSV"),
    ],
)
def test_limits_and_damage_name_their_cause(read, monkeypatch, write, cause):
    small = exports._FORMATS["SaData"]._replace(max_bytes=1 << 20)
    monkeypatch.setitem(exports._FORMATS, "SaData", small)
    monkeypatch.setattr(containers, "MAX_KEPT", 1000)
    monkeypatch.setattr(containers, "MAX_CELLS", 1000)
    monkeypatch.setattr(containers, "MAX_WORKBOOK_BYTES", 1 << 20)
    with pytest.raises(ValueError, match=cause):
        read(write())
