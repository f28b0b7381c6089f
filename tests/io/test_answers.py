"""Tables of answers pass the same layer as audiograms: titles, headers, units, ears, file types."""

import json
import tracemalloc
import warnings

import numpy as np
import openpyxl
import pytest

from jaxhear import Thresholds, Tones, read_audiogram, read_evidence
from jaxhear.io.tables import table

ROWS = [[500, 70, 1], [500, 50, 0], [4000, 80, 1], [4000, 60, 0]]
ALL_HEARD = [[hz, 70, 1] for hz in (500, 1000, 2000, 4000)]
HEADER = ["frequency", "level", "heard"]


def as_csv(path, title, header, rows):
    lines = [[title]] * bool(title) + [header, *rows]
    path.write_text("\n".join(",".join(map(str, line)) for line in lines), encoding="utf-8")


def as_xlsx(path, title, header, rows):
    book = openpyxl.Workbook()
    for line in [[title]] * bool(title) + [header, *rows]:
        book.active.append(line)
    book.save(path)


def as_json_rows(path, title, header, rows):
    records = [dict(zip(header, row, strict=True)) for row in rows]
    path.write_text(json.dumps({"title": title, "trials": records} if title else records))


def as_json_columns(path, title, header, rows):
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    path.write_text(json.dumps({"title": title} | columns))


WRITERS = [as_csv, as_xlsx, as_json_rows, as_json_columns]


@pytest.fixture
def file(tmp_path):
    def write(header=HEADER, rows=ROWS, title="", writer=as_csv):
        header = header.split(",") if isinstance(header, str) else header
        writer(tmp_path / "answers", title, header, rows)
        return tmp_path / "answers"

    return write


def tones(path, **options):
    """Each ear's rows of frequency, level and answer, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        ears = read_evidence(path, **options)
    assert all(type(each) is Tones for found in ears.values() for each in found)
    rows = {ear: np.c_[t.frequency, t.level, t.heard].tolist() for ear, (t,) in ears.items()}
    return rows, " ".join(str(warning.message) for warning in caught)


def beside(*cells, rows=ROWS):
    return [[*row, cell] for row, cell in zip(rows, cells * (len(rows) // len(cells)), strict=True)]


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("rows", [ROWS, ALL_HEARD])
@pytest.mark.parametrize(
    ("title", "ear"),
    [("", None), ("Threshold test of 4 March", None), ("Left ear", "left"), ("AD", "right")],
)
def test_the_same_answers_in_any_file_and_under_any_title(file, writer, rows, title, ear):
    assert tones(file(HEADER, rows, title, writer)) == ({ear: rows}, "")


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    ("header", "cell"),
    [("heard", 1), ("response", "yes"), ("detected", True), ("not_heard", 0), ("result", "heard")],
)
def test_a_column_of_answers_is_never_read_as_thresholds(file, writer, header, cell):
    path = file([*HEADER[:2], header], [[*row[:2], cell] for row in ALL_HEARD], writer=writer)
    assert tones(path)[0] == {None: ALL_HEARD}
    with pytest.raises(ValueError, match=r"table of answers.*--map threshold=level"):
        read_audiogram(path)


@pytest.mark.parametrize("read", [read_audiogram, read_evidence])
def test_nor_is_yes_and_no_under_an_unknown_name(file, read):
    with pytest.raises(ValueError, match=r"may hold answers.*--map heard=pressed"):
        read(file("frequency,level,pressed", ALL_HEARD))


def test_an_audiogram_may_mark_its_thresholds_as_found_but_a_staircase_is_answers(file):
    header = "frequency,level,response,masked"
    ((found,),) = read_evidence(file(header, beside("no", rows=ROWS[::2]))).values()
    assert type(found) is Thresholds
    assert tones(file(header, beside("no")))[0] == {None: ROWS}
    unmasked = file([*HEADER, "masked"], beside("no", rows=ALL_HEARD))
    assert tones(unmasked)[0] == {None: ALL_HEARD}


def test_a_header_may_give_the_ear(file):
    assert tones(file("frequency,level,heard_left")) == ({"left": ROWS}, "")
    assert tones(file("frequency,R level,heard")) == ({"right": ROWS}, "")
    found, _ = tones(file("frequency,level,heard_left,heard_right", beside(1)))
    assert found == {"left": ROWS, "right": [[*row[:2], 1] for row in ROWS]}


def test_titles_between_the_rows_give_the_ear_and_the_test(file):
    rows = [*ROWS[:2], ["Right ear"], *ROWS[2:], ["Bone conduction"], [500, 10, 1]]
    found, warning = tones(file(HEADER, rows, "Left ear"))
    assert found == {"left": ROWS[:2], "right": ROWS[2:]}
    assert "1 answer(s) by bone conduction" in warning


@pytest.mark.parametrize("header", ["not_detected", "Not heard", "undetected", "no response"])
def test_a_negated_header_turns_the_answers_round(file, header):
    assert tones(file([*HEADER[:2], header], [[f, x, 1 - y] for f, x, y in ROWS]))[0][None] == ROWS


@pytest.mark.parametrize("writer", [as_csv, as_xlsx, as_json_rows])
@pytest.mark.parametrize("unit", ["dB SPL", "%", "dB(A)", "dB SL", "dB FS"])
@pytest.mark.parametrize("header", ["heard", "note"])  # With a note in its place, an audiogram.
def test_another_unit_is_refused_wherever_it_is_given(file, writer, unit, header):
    names, rows = [*HEADER[:2], header], ROWS[::2]
    for table_ in [
        (names, rows, f"Levels in {unit}"),
        (names, rows, f"All levels are given in {unit}"),
        (["frequency", f"level ({unit})", header], rows, ""),
        ([*names, "unit"], beside(unit, rows=rows), ""),
    ]:
        with pytest.raises(ValueError, match="need dB HL") as refusal:
            read_evidence(file(*table_, writer))
        assert f"is in {unit}" in str(refusal.value)


@pytest.mark.parametrize(
    "title", ["Room noise 30 dB(A)", "Masker (dB SPL): 60", "Tester: SL", "Gain: 0 dB"]
)
def test_a_quantity_in_a_title_is_not_the_unit(file, title):
    assert tones(file(title=title)) == ({None: ROWS}, "")


@pytest.mark.parametrize(
    ("header", "rows", "title", "cause"),
    [
        (HEADER, ROWS, "Bone conduction", "only by bone conduction"),
        (HEADER, ROWS, "Aided", "with an aid"),
        ("frequency,level,heard_right", ROWS, "Left ear", "right ear, but its title says the left"),
        ("frequency,level,heard,ear", beside("R"), "Left ear", "its title says the left"),
        ("frequency,level,heard_left,ear", beside("R"), "", "both left and right"),
        ("frequency,level,heard,unit", beside("volts"), "", "'volts' in the column 'unit'"),
        ("frequency,attenuation dB,heard", ROWS, "", "--map 'level=attenuation dB'"),
        ("frequency,level,heard,code", beside(1, 2), "", "--map note=code"),
        ("frequency,level,rating", ROWS[::2], "Levels in dB HL", "need dB SPL"),
    ],
)
def test_a_refusal_names_its_cause_and_shows_how_to_map(file, header, rows, title, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        read_evidence(file(header, rows, title))
    assert "--map" in str(refusal.value)


def test_the_user_may_say_what_each_column_is(file):
    header = "pitch,amp_left,key_resp.corr,level,corrAns,key_resp.rt,trials.thisRepN,mode"
    rows = [[*row, 3 * i, "ab"[i % 2], 0.4 + i, i // 2, "adaptive"] for i, row in enumerate(ROWS)]
    columns = {"frequency": "pitch", "level": "amp_left", "heard": "key_resp.corr"}
    with pytest.raises(ValueError, match="--map note=corrAns"):
        read_evidence(file(header, rows), columns=columns)
    found, warning = tones(file(header, rows), columns=columns | {"note": ["corrAns"]})
    assert found == {"left": ROWS}
    assert warning.endswith("ignored: 'mode'.")

    marked = file("frequency,level,response", ALL_HEARD)
    assert read_audiogram(marked, columns={"threshold": "level"}).levels.tolist() == [70] * 4


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"heard": "typo"}, "column 'typo' to map"),
        ({"level": "typo", "note": "level"}, "column 'typo' to map"),
        ({"key_resp.corr": "heard"}, "The kind comes first"),
        ({"heard": "level", "note": "level"}, "two meanings"),
    ],
)
def test_a_wrong_map_is_refused(file, columns, cause):
    with pytest.raises(ValueError, match=cause):
        read_evidence(file(), columns=columns)


def test_a_map_keeps_the_unit_of_the_header(file):
    with pytest.raises(ValueError, match="is in dB SPL"):
        read_evidence(file("frequency,amp_spl,heard"), columns={"level": "amp_spl"})


def test_a_workbook_may_hold_answers_beside_an_audiogram(tmp_path):
    book = openpyxl.Workbook()
    for sheet, rows in [
        (book.active, [HEADER, *ROWS]),
        (book.create_sheet(), [["Hz", "dB"], [500, 60]]),
    ]:
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "both.xlsx")
    assert [type(each) for each in read_evidence(path)[None]] == [Thresholds, Tones]
    assert read_audiogram(path).levels.tolist() == [60]


@pytest.mark.parametrize(("header", "row"), [("", ""), ("listener,", "a,")])
def test_a_table_past_the_limit_is_not_read_to_its_end(tmp_path, monkeypatch, header, row):
    monkeypatch.setattr(table, "MAX_ROWS", 100)
    path = tmp_path / "long.csv"
    path.write_text(f"{header}frequency,level,heard\n" + f"{row}1000,30,1\n" * 300_000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="more than 100 rows of one listener"):
            read_evidence(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 10 * path.stat().st_size  # Its rows would take 25 times its size.


def test_the_limit_is_on_the_wanted_listener(file, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 100)
    path = file([*HEADER, "id"], beside("a") * 50 + beside("b"))
    assert tones(path, listener="b")[0] == {None: ROWS}
