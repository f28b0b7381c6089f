import json

import numpy as np
import pytest

import jaxhear
from jaxhear.io.audiograms import read_evidence

pytestmark = pytest.mark.usefixtures("optimised")

TONES = [
    (hz, level, level > loss) for hz, loss in ((500, 32), (4000, 62)) for level in range(10, 90, 5)
]


@pytest.fixture
def write(tmp_path):
    def write(text, name="answers.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def tones(prefix=""):
    return "".join(f"{prefix}{hz},{level},{int(heard)}\n" for hz, level, heard in TONES)


def test_tones_become_an_audiogram_a_plot_and_a_model(cli, write, tmp_path):
    model, plot = tmp_path / "model.json", tmp_path / "plot.png"
    result = cli(
        "infer",
        write("frequency,level,heard\n" + tones()),
        "--out",
        model,
        "--plot",
        plot,
        "--json",
    )
    assert result.status == 0 and "The evidence is thin at 1000, 1500, 2000" in result.err
    printed = json.loads(result.out)
    assert {"frequencies", "levels", "sd", "free_energy", "rule"} <= printed.keys()
    levels = dict(zip(printed["frequencies"], printed["levels"], strict=True))
    np.testing.assert_allclose([levels[500], levels[4000]], [32, 62], atol=2.5)
    aided = jaxhear.read_audiogram(model)
    np.testing.assert_allclose(aided.levels, printed["aided_levels"], atol=1e-3)
    np.testing.assert_allclose(aided.at([500, 4000]), [levels[500], levels[4000]], atol=1e-3)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_ear_without_evidence_gets_no_model(cli, write, tmp_path):
    answers = write("listener,ear,frequency,level,heard\n" + tones("a,L,") + tones("b,R,"))
    result = cli("infer", answers, "--listener", "a", "--out", tmp_path / "model.json")
    assert "Audiogram of left" in result.out and "the other gets no gain" in result.err
    assert jaxhear.load(tmp_path / "model.json").right is None
    assert "choose with --listener" in cli("infer", answers).err
    assert (
        "no evidence of the right ear"
        in cli("infer", answers, "--listener", "a", "--ear", "right").err
    )
    mixed = cli("infer", answers, write("Hz,dB,heard\n" + tones(), "more.csv"), "--listener", "a")
    assert "Only some of the evidence names an ear" in mixed.err
    measured = write("ear,frequency,threshold\nleft,2000,45\n", "clinic.csv")
    assert "left" in read_evidence([answers, measured], "a")
    assert "given twice" in cli("infer", answers, answers).err


@pytest.fixture
def aided_level(cli, data, tmp_path):
    """Infers from an awkward file. Gives the result, and speech at 65 dB SPL through each ear."""
    speech = jaxhear.read_audio(data / "speech/arctic_aew_m.wav", 16000).samples[:32000, 0]

    def level(aid):
        return aid and float(
            jaxhear.sound_level(jaxhear.process(aid, jaxhear.at_level(speech, 65)))
        )

    def infer(name):
        result = cli("infer", data / "awkward" / name, "--out", tmp_path / "aid.json", "--json")
        assert result.status == 0, result.err
        model = jaxhear.load(tmp_path / "aid.json")
        ears = [model.left, model.right] if isinstance(model, jaxhear.Ears) else [model]
        printed = json.loads(result.out)
        thresholds = jaxhear.Audiogram(printed["frequencies"], printed["levels"])
        return thresholds.at([500, 1000, 2000]), result.err, [level(ear) for ear in ears]

    return infer


@pytest.mark.parametrize("name", ["title_left.csv", "header_left.csv", "rows.json", "psychopy.csv"])
def test_awkward_answers_give_65_db_to_the_ears_that_they_name(aided_level, name):
    thresholds, warnings, levels = aided_level(f"answers/{name}")
    np.testing.assert_allclose(thresholds, 65, atol=2)
    assert levels[0] > 85 and levels[1:] == [None] * ("left" in name)
    assert "thin" not in warnings


@pytest.mark.parametrize("name", ["not_detected.csv", "all_heard.xlsx", "response_column.csv"])
def test_awkward_answers_of_a_healthy_ear(aided_level, name):
    thresholds, _, (level,) = aided_level(f"answers/{name}")
    assert max(thresholds) < 15 and level < 70


@pytest.mark.parametrize("name", ["all_no.csv", "two_no.csv"])
def test_an_ear_that_heard_nothing_gets_no_gain(aided_level, name):
    _, warnings, (level,) = aided_level(f"answers/{name}")
    assert warnings.count("heard nothing") == 1 and level == pytest.approx(65, abs=0.1)


def test_a_dead_ear_gets_no_aid_and_a_bare_code_little_gain(aided_level):
    _, warnings, (left, right) = aided_level("noah502_dead_ear.xml")
    assert "Left ear: The answers could be those" in warnings and left is None and right < 68
    thresholds, warnings, (level,) = aided_level("answers/bare_nr.csv")
    np.testing.assert_allclose(thresholds, 20, atol=2)
    assert "4000 Hz has no level" in warnings and level < 80


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("title_bone.csv", "bone conduction"),
        ("title_spl.csv", "in dB SPL"),
        ("unit_column.csv", "in dB SPL"),
        ("level_percent.csv", "in %"),
    ],
)
def test_awkward_answers_that_are_refused(cli, data, name, cause):
    result = cli("infer", data / "awkward/answers" / name)
    assert result.status == 1 and cause in result.err


def test_map_says_what_a_column_is(cli, write):
    path = write("frequency,level,key_resp.corr\n" + tones())
    assert "--map heard=key_resp.corr" in cli("infer", path).err
    mapped = cli("infer", path, "--map", "heard=key_resp.corr", "--json")
    assert (
        mapped.out == cli("infer", write("frequency,level,heard\n" + tones()), "--json").out != ""
    )
    assert "takes NAME=COLUMN" in cli("infer", path, "--map", "heard").err
    path = write("frequency,final,start,ward\n500,40,60,A\n1000,55,70,B\n")
    maps = "--map", "left=final", "--map", "note=start", "--map", "note=ward"
    assert json.loads(cli("audiogram", path, *maps, "--json").out)["left"]["levels"] == [40, 55]


def test_each_kind_of_table_is_read(write):
    def read(text, **scales):
        ((observations,),) = read_evidence(write(text), **scales).values()
        return observations

    with pytest.warns(UserWarning, match="without `heard` are left out, the first on line 5"):
        spoken = read("Frequency;Level;Heard\nkHz;dB HL;\n1,5;32,5;yes\n4;40;No\n4;45;\n")
    np.testing.assert_array_equal(spoken.frequency, [1500, 4000])
    np.testing.assert_array_equal(spoken.level, [32.5, 40])
    np.testing.assert_array_equal(spoken.heard, [1, 0])
    assert read("trial,frequency,level,correct\n1,1000,5,1\n", alternatives=4).guess == 0.25
    ratings = read("frequency,level_spl,category\n1000,60,5\n", categories=7)
    assert (ratings.level, ratings.category, ratings.categories) == (60, 5, 7)
    assert read("frequency,input level,preferred gain\n2000,65,21\n").gain == 21

    names = [
        f"{side}_{level}_{hz}" for side in "ab" for level in (50, 65, 80) for hz in ("500", "2k")
    ]
    choices = read(f"{','.join(names)},choice\n{','.join(map(str, range(12)))},B\n")
    np.testing.assert_allclose(choices.a[0, :, 3], [0.5, 2.5, 4.5])  # at 1 kHz
    np.testing.assert_allclose(choices.b[0, :, -1], [7, 9, 11])
    assert choices.chose_a == 0

    with pytest.warns(UserWarning, match="only points from 125 to 8000 Hz|8000 Hz has no level"):
        measured = read("frequency,threshold\n1000,60\n4000,>110\n8000,NR\n12000,80\n")
    np.testing.assert_array_equal(measured.level, [60, 110, 90])
    np.testing.assert_array_equal(measured.responded, [1, 0, 0])
    with pytest.warns(UserWarning, match="levels are relative"):
        read("frequency,level,heard,calibrated\n1000,60,1,no\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("frequency,level,heard\n1000,30,maybe\n", "line 2: `heard` must be"),
        ("frequency,level,heard\n1000,30,1\n50,30,1\n", "line 3: `frequency` must be from 125"),
        ("frequency,level,heard\n1000,30,5,1\n", "line 2 has more cells"),
        ("frequency,heard\n1000,1\n", "one column of `level`"),
        ("frequency,level_spl,heard\n1000,30,1\n", "need dB HL"),
        ("frequency,level,correct\n1000,30,1\n", "--alternatives"),
        ("frequency,level,category\n1000,30,0\n", "whole number from 1 to 11"),
        ("frequency,level,heard,gain\n1000,30,1,3\n", "both gain and heard"),
        ("frequency,level,heard,ward\n1000,30,1,0\n1000,20,1,1\n", "'ward' is not understood"),
        ("frequency,level,heard,ear\n1000,30,1,1\n1000,20,1,2\n", "'1' is neither left nor right"),
        ("frequency,level,heard\n", "no rows under the header"),
        ("a,b\nc,d\n", "A table of answers has a column"),
    ],
)
def test_a_bad_table_is_refused_and_nothing_is_written(cli, write, tmp_path, text, cause):
    result = cli("infer", write(text), "--out", tmp_path / "model.json")
    assert result.status == 1 and cause in result.err
    assert not (tmp_path / "model.json").exists()
