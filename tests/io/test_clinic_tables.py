import json
import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhear import read_audiogram, read_evidence
from tests.io.thresholds import read_thresholds

BOTH = {"left": {500: 40, 1000: 55}, "right": {500: 20, 1000: 25}}
LEFT = {"left": BOTH["left"]}


def heard(path, listener=None):
    """The levels that had a response, by ear and frequency, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        ears = read_thresholds(path, listener)
    levels = {ear: {p.frequency: p.level for p in ps if p.heard} for ear, ps in ears.items()}
    return levels, " ".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("clinic") / "table.csv"

    def write(text):
        path.write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    ("name", "left", "right"),
    [
        ("left_only.csv", [80, 90, 100], None),
        ("mask_level_column.csv", [40, 55, 70], [20, 25, 35]),
        ("bone_row.csv", [55, 65], [20, 25]),
        ("masked_and_unmasked.csv", [85], [10]),
        ("response_column.csv", [60], [20, 30]),
        ("wide_air_conduction.csv", [45, 55, 65], [40, 50, 60]),
        ("apple_health.xml", [30, 30], [40, 40]),
        ("right_as_measured.csv", None, [30, 40, 50]),
        ("noah502_dead_ear.xml", None, [5, 5, 5, 5]),
        ("apple_broken_dtd.xml", [25, 50], [35, 60]),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_awkward_files(data, name, left, right):
    ears = read_audiogram(data / "awkward" / name)
    assert [ear and ear.levels.tolist() for ear in (ears.left, ears.right)] == [left, right]


def test_an_nhanes_retest_with_insert_earphones_wins(data, file):
    levels, warning = heard(data / "awkward/nhanes_whole_rows.csv", 87236)
    assert (list(levels["right"].values()), warning) == ([105, 95, 105, 85, 105, 100, 85], "")
    header = "SEQN,AUXU500R,AUXU1K1R,AUXU2KR,AUXU4KR,AUXR5CR,AUXR1K1R,AUXR1K2R,AUXR2KR,AUXR4KR"
    levels, _ = heard(file(f"{header} / 1,70,70,70,70,60,,90,888,666"))
    assert levels == {"right": {500: 60, 1000: 70, 2000: 70}}


@pytest.mark.parametrize(
    ("titles", "ear"),
    [
        ("Right ear / Thresholds as measured", "right"),
        ("RIGHT EAR / THRESHOLDS AS MEASURED", "right"),
        ("Right ear as tested / Levels as dB HL", "right"),
        ("Tester:,AS / Ear:,R,Date:,2020", "right"),
        ("Left ear / not tested / Right ear", "right"),
        ("Audiogram (OD)", "right"),
        ("# ear=right", "right"),
        ("AS", "left"),
        ("Thresholds as measured", None),
        ("Re: audiogram", None),
        ("Le test", None),
        ("Tester:,AS", None),
        ("Tinnitus: left ear", None),
        ("Patient: Smith, R.", None),
    ],
)
def test_an_abbreviation_in_a_phrase_names_no_ear(file, titles, ear):
    assert heard(file(f"{titles} / frequency,level / 500,40"))[0] == {ear: {500: 40}}


def test_a_header_that_runs_on_names_no_ear_and_a_doubtful_title_is_reported(file):
    assert heard(file("frequency,threshold as measured / 500,40")) == ({None: {500: 40}}, "")
    assert "is not taken to name an ear" in heard(file("Smith left / Hz,dB / 500,40"))[1]
    assert heard(file("Better ear: right / Hz,left,right / 500,40,20 / 1000,55,25")) == (BOTH, "")


def test_what_a_fit_prints_of_an_ear_that_heard_nothing_is_no_audiogram(file):
    ear = {"frequencies": [500, 1000], "levels": [40, 55]}
    assert heard(file(json.dumps({"left": ear, "right": ear | {"measured": False}})))[0] == LEFT


@pytest.mark.parametrize(
    "text",
    [
        # Other tests in columns.
        "Hz,Right BC,Right AC,Left UCL,Left AC / 500,5,20,100,40 / 1000,5,25,105,55",
        "Hz,left aided,left unaided,right,Mask level (dB SPL) / 500,15,40,20,60 / 1000,20,55,25,0",
        "Hz,L,L masked,R,R masking / 500,40,,20,0 / 1000,30,55,25,60",
        "Frequenz;LL rechts;KL rechts;LL links;KL links / 500;20;5;40;10 / 1000;25;5;55;10",
        "Frequency,Right,,Left, / ,BC,AC,BC,AC / 500,5,20,10,40 / 1000,5,25,10,55",
        ",Right ear,,Left ear, / Hz,BC,AC,BC,AC / 500,5,20,10,40 / 1000,5,25,10,55",
        # Other tests in rows.
        "Side,Transducer,Hz,dB HL / L,ER-3A,500,40 / L,TDH-39P,1000,55 / L,B71,2000,10"
        " / R,Insert earphones,500,20 / R,HDA 200,1000,25 / R,Sound field,2000,30",
        "ear,type,500,1000 / AS,UCL,100,100 / AS,THR,40,55 / AD,MCL,60,65 / AD,THR,20,25",
        ",500,1000 / Right AC,20,25 / Right BC,5,5 / Left AC,40,30 / Left AC masked,,55"
        " / Left masking,,70 / Both,20,20",
        "ear,aided,500,1000 / left,no,40,55 / left,yes,15,20 / right,no,20,25",
        "ear,frequency,threshold,bone / l,500,40,0 / l,1000,55,0 / l,2000,5,1 / r,500,20,0"
        " / r,1000,25,0",
        "Oreille;Voie;500;1000 / OG;CA;40;55 / OG;CO;5;5 / OD;CA;20;25",
        "ear,Hz,dB,device / L,500,40,TDH39 / L,1000,55,TDH39 / L,2000,5,B71 / R,500,20,TDH39"
        " / R,1000,25,TDH39",
        # Other tests under titles.
        "Ear,Both / Aided:,no / Hz,Left (X),Right (O) / 500,40,20 / 1000,55,25 / PTA,48,23"
        " / Bone conduction (masked where needed) / 2000,5,5",
        "Hz,Left,Right / 500,40,20 / 1000,55,25 / Bone,Left,Right / 2000,5,5",
        "Air conduction / ear,500,1000,2000 / left,40,55, / right,20,25, / Bone conduction"
        " / ear,500,1000,2000 / left,,,5",
        "Right ear / Hz,dB / 500,20 / 1000,25 / Left ear / Hz,dB / 500,40 / 1000,55",
        "Right,500,1000 / AC,20,25 / BC,5,5 / Left,500,1000 / AC,40,55 / BC,5,5",
        # Wide.
        "id,R_AC_500,R_AC_1000,R_BC_500,R_SRT,PTA4_R,L_AC_500,L_AC_1000,L_AC_1000_masked"
        " / 1,20,25,5,20,22,40,30,55",
        "MRN,Age,Tinnitus,RAC500,RAC1k,LAC500,LAC1k,LBC500 / 7,61,yes,20,25,40,55,5",
        "RightAir500Hz,RightAir1kHz,LeftAir500Hz,LeftAir1kHz,LeftBone1kHz / 20,25,40,55,5",
        "id,R500,R1000,L500,L1000,L2000,L2000_NR / 1,20,25,40,55,120,1",
        ",Right,,Left, / Patient,500,1000,500,1000 / A,20,25,40,55",
        # Masking and responses.
        "ear,frequency,threshold,masking level / L,500,40, / L,1000,30, / L,1000,55,60"
        " / R,500,20, / R,1000,25,",
        "ear,frequency,level,status / L,500,40,Heard / L,1000,55,OK / L,2000,120,No response"
        " / R,500,20,Heard / R,1000,25,Heard / R,2000,0,Did not test",
        "Nr,ear,frequency,level,NR / 1,L,500,40, / 2,L,1000,55, / 3,L,2000,120,x / 4,R,500,20,"
        " / 5,R,1000,25,",
        "ear,Hz,dB,comment / L,500,40,tired / L,1000,55 M, / L,2000,120,no response at the limit"
        " / R,500,20, / R,1000,25,",
        "Hz,left,left NR,right / 500,40,0,20 / 1000,55,0,25 / 2000,120,1,",
        "ear,masked,Hz,dB / L,no,500,40 / L,no,1000,55 / L,no,2000,70 / L,yes,2000,NR"
        " / R,no,500,20 / R,yes,500, / R,no,1000,25",
        "ear,Hz,dB,response / L,500,40,y / L,1000,55,y / L,2000,120,n / R,500,20,y / R,1000,25,y",
        # Abbreviations.
        "Hz,Schwelle re,Schwelle li / ,dB HL,dB HL / 500,20,40 / 1000,25,55",
        "Hz,RE HEARING LEVEL,LE HEARING LEVEL / 500,20,40 / 1000,25,55",
        "Hz,ad air,as air / 500,20,40 / 1000,25,55",
        # Units and numbers.
        "id,year,frequency,left,right / 4711,2020,500,40,20 / 4711,2020,1000,55,25",
        "ear,frequency,threshold / ,Hz,dB HL / L,500,40 / L,1000,55 / R,500,20 / R,1000,25",
        "ear,frequency,threshold / -,[kHz],[dB] / L,.5,40 / L,1,55 / R,.5,20 / R,1,25",
        "frequency,left,right / -,-,- / 500,40,20 / 1000,55,25",
        "side,frequency,threshold,tester / ,Hz,dB,text / L,500,40,A / L,1000,55,B / R,500,20,A"
        " / R,1000,25,A",
        "ear,500,1000 / unit,dB HL,dB HL / left,40,55 / right,20,25",
        "ear,500,1000 / ,Hz,Hz / ,(dB),(dB) / left,40,55 / right,20,25",
        "ear,5.000E+02,1.000E+03 / left,4.0E+01,55 / right,20,25",
        "frequency;left;right / 5,000E+02;40;20 / 1,000E+03;55;25",
        json.dumps(
            [
                {"ear": ear, "conduction": kind, "frequency": f, "threshold": level - gap}
                for ear, levels in BOTH.items()
                for f, level in levels.items()
                for kind, gap in (("air", 0), ("bone", 15))
            ]
        ),
    ],
)
def test_only_unaided_air_thresholds_count_and_a_masked_one_wins(file, text):
    assert heard(file(text)) == (BOTH, "")


@pytest.mark.parametrize(
    "text",
    [
        "ear,frequency,threshold / left,500,40 / left,1000,55",
        "frequency,left,right / 500,40, / 1000,55,NA",
        "frequency,left,right bone / 500,40,5 / 1000,55,5",
        "id,L500,L1000 / 1,40,55",
        "Audiogram of the left ear for A. N. Other / frequency,level / 500,40 / 1000,55",
        "Ear:,left / 500,40 / 1000,55",
        "# left ear / frequency,level / 500,40 / 1000,55",
        '{"ear": "left", "frequencies": [500, 1000], "levels": [40, 55]}',
    ],
)
def test_one_ear_however_it_is_named_says_nothing_of_the_other(file, text):
    with pytest.warns(UserWarning, match="right ear has no measured threshold"):
        ears = read_audiogram(file(text))
    assert (ears.left.levels.tolist(), ears.right) == ([40, 55], None)


def test_no_response_is_a_bound_at_the_highest_level_presented(file):
    path = file("Hz,left,right / 250,30,NR / 500,>110,666 / 1000,115 NR,888 / 2000,120↓,")
    ears = read_thresholds(path)
    assert ears["left"] == [
        (250, 30, True),
        (500, 110, False),
        (1000, 115, False),
        (2000, 120, False),
    ]
    assert [(p.frequency, math.isnan(p.level), p.heard) for p in ears["right"]] == [
        (250, True, False),
        (500, True, False),
    ]
    with pytest.warns(UserWarning, match="right ear|no response"):
        assert read_audiogram(path).right is None
    (standard,) = read_evidence("N3")[None]
    assert (standard.frequency[0], standard.level[0], standard.responded[0]) == (250, 35, 1)


@pytest.mark.parametrize(
    ("column", "old", "new"),
    [
        ("date", "2019-12-31", "2020-01-02"),
        ("Test date", "31.12.2019", "2.1.2020"),
        ("date", "12/31/2019", "1/2/2020"),
        ("date", "13/01/2020 09:30", "02/03/2020 4:15 PM"),
        ("date", "9 Dec 2019", '"January 2, 2020"'),
        ("date", "43830", "43832"),
        ("visit", "9", "10"),
    ],
)
def test_the_latest_test_is_taken_whole_and_named(file, column, old, new):
    rows = f"{old},R,70,70 / {new},L,40,55 / {old},L,10,10"
    levels, warning = heard(file(f"{column},ear,500,1000 / {rows}"))
    assert levels == LEFT
    assert f"of its 2 tests, the latest ({new.strip(chr(34))}) is used" in warning


def test_a_day_is_one_test_in_which_a_later_point_replaces_an_earlier(file):
    rows = "2020-01-02,10:05,1000,55 / 2020-01-02,9:58,1000,60 / 2020-01-02,10:01,500,40"
    assert heard(file(f"date,time,frequency,left / {rows}")) == (LEFT, "")


def test_a_later_visit_with_no_thresholds_is_passed_over(file):
    rows = "2020-01-02,AC,40,55 / 2021-01-02,aided,20,20 / 2022-01-02,AC,,"
    assert heard(file(f"date,test,L500,L1000 / {rows}"))[0] == LEFT


@pytest.mark.parametrize("listener", [1, np.int64(1), 1.0, "1", "001"])
def test_a_listener_may_be_a_number(file, listener):
    path = file("id,date of birth,500,1000 / 0,1950-01-01,5,5 / 001,1940-01-01,40,55")
    assert read_audiogram(path, listener).levels.tolist() == [40, 55]


def test_people_who_share_a_first_name_are_kept_apart(file):
    path = file("first name,last name,date,L500,L1000 / A,B,2020,40,55 / A,C,2021,5,5")
    assert heard(path, "A B") == (LEFT, "")


@pytest.mark.parametrize("stray", ["Warning: x, y", "```json", "[INFO] saved", "// export"])
def test_json_after_a_stray_line(file, stray):
    document = {"left": {"frequencies": [500, 1000], "levels": [40, 55]}}
    levels, warning = heard(file(f"{stray}\n{json.dumps(document, indent=1)}"))
    assert levels == LEFT
    assert f"the text before the JSON is ignored: {stray!r}" in warning


def test_an_unknown_column_that_tells_no_points_apart_is_reported(file):
    levels, warning = heard(file("frequency,left,ward / 500,40,B / 1000,55,B"))
    assert levels == LEFT
    assert "ignored: 'ward'" in warning


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ear,frequency,threshold,code / L,500,40,1 / L,1000,5,2", "'code' is not understood"),
        ("ear,frequency,threshold,route / L,500,40,Q", "'Q' in the column 'route'"),
        ("ear,frequency,threshold,conduction / L,500,40,2", "'2' in the column 'conduction'"),
        ("ear,frequency,threshold,conduction / L,500,40,AC / L,1000,5,", "'conduction' is empty"),
        ("ear,frequency,threshold,response / L,500,40,yes / L,1000,120,", "'response' is empty"),
        ("ear,frequency,threshold,masked / L,500,40,65", "'masked' is not understood"),
        ("ear,Hz,level,masked level / L,500,40,65", "'masked level' is not understood"),
        ("ear,Hz,dB,at max / L,500,40,0 / L,1000,120,1", "'at max' is not understood"),
        ("ear,Hz,dB,status / L,500,40,error", "'error' in the column 'status'"),
        ("ear,Hz,dB / R,500,40 / co lado,500,20", "the ear 'co lado' is neither"),
        ("Right ear / frequency,left / 500,40", "left ear, but its title says the right"),
        ("Right ear / ear,Hz,dB / R,500,20 / L,500,40", "its title says the right"),
        ("Right ear / Left ear / Hz,dB / 500,40", "one title says the left ear"),
        ("frequency,level,gain / 500,65,20", "table of answers"),
        ('{"frequencies": [500], "levels": [70], "heard": [true]}', "table of answers"),
        ("frequency,left,right", "no rows under the header"),
        ("frequency,left tolerance / 500,100", "'left tolerance' is not understood"),
        ("ear,frequency,noise level / L,500,60", "'noise level' is not understood"),
        ("ear,frequency,mask level / L,500,60", "no column holds thresholds"),
        ("id,L_XY_500,L_XY_1000 / 1,40,55", "'L_XY_500' is not understood"),
        ("frequency,left,right,note / 500,120,20,no response", "may apply to any level"),
        ("ear,conduction,500,1000 / L,bone,5,5", "no unaided air-conduction"),
        ("Aided thresholds / frequency,left / 500,20", "no unaided air-conduction"),
        ("ear,500,1000 / ,dB SPL,dB SPL / left,40,55", "dB SPL"),
        ("ear,Hz,level,unit / L,500,40,dB SPL", "dB SPL"),
        ("Levels in dB SPL / frequency,left / 500,40", "dB SPL"),
        ('{"unit": "dB SPL", "frequencies": [500], "levels": [40]}', "dB SPL"),
        ("date,L500,L1000 / 01/02/2020,1,1 / 02/01/2020,2,2", "day or the month comes first"),
        ("date,L500,L1000 / 2020-01-02,1,1 / ,2,2", "line 3: '' is not a date"),
        ("visit,L500,L1000 / before,1,1 / after,2,2", "is not a date"),
        ("who,date,frequency,left / A,2020,500,5 / B,2021,500,90", "'who' is not understood"),
        ('saved\n{"levels": [1,', "not valid JSON.*line 2"),
    ],
)
def test_nothing_that_could_change_the_meaning_is_guessed(file, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_audiogram(file(text))


LEVELS = st.integers(-2, 24).map(lambda n: 5 * n)


@given(
    truth=st.dictionaries(
        st.tuples(st.sampled_from(["left", "right"]), st.sampled_from([250, 1000, 4000])),
        st.tuples(LEVELS, st.booleans(), st.booleans()),
        min_size=1,
    ),
    decoy=LEVELS,
    yes_no=st.sampled_from([("1", "0"), ("TRUE", "FALSE"), ("Y", "N"), ("ja", "nein")]),
    kinds=st.sampled_from([("AC", "BC"), ("insert", "B-71"), ("Air", "UCL"), ("LL", "KL")]),
    random=st.randoms(),
)
def test_no_order_of_rows_and_columns_lets_a_decoy_in(file, truth, decoy, yes_no, kinds, random):
    (yes, no), (air, other), rows = yes_no, kinds, []
    for (ear, f), (level, masked, response) in truth.items():
        masking = [yes, 60] if masked else [no, 0]
        rows += [
            [ear, f, level, air, *masking, yes if response else no, no, "2024-03-01"],
            [ear, f, decoy, other, yes, 60, yes, no, "2024-03-01"],
            [ear, f, decoy, air, no, 0, yes, yes, "2024-03-01"],
            [ear, 2 * f, decoy, air, yes, 60, yes, no, "2023-11-30"],
            *[[ear, f, decoy, air, no, 0, yes, no, "2024-03-01"]] * masked,
        ]
    random.shuffle(rows)
    header = ["Ear", "Freq", "Level", "Test", "Masked", "Mask Level", "Heard", "Aided", "Date"]
    order = random.sample(range(9), 9)
    text = "\n".join(",".join(str(row[i]) for i in order) for row in [header, *rows])
    with pytest.warns(UserWarning, match="latest"):
        ears = read_thresholds(file(text))
    found = {(ear, p.frequency): (p.level, p.heard) for ear in ears for p in ears[ear]}
    assert found == {key: (level, response) for key, (level, _, response) in truth.items()}


CELLS = "ear left R Hz 500 1k L500 dB level 40 0 1 NR AC bone masked mask date 2020 id note x ? "


@given(st.lists(st.lists(st.sampled_from(CELLS.split(" ")), min_size=3, max_size=3), max_size=4))
def test_any_table_is_read_or_refused_by_name(file, rows):
    for header in ([], [["Hz", "left", "right"]], [["ear", "500", "1000"]]):
        try:
            heard(file("\n".join(map(",".join, header + rows))))
        except ValueError as error:
            assert "table.csv" in str(error)
