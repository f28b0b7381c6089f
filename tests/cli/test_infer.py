import json

import numpy as np
import pytest

import jaxhear
from jaxhear.io.answers import Scales
from jaxhear.io.evidence import read_evidence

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
    assert (result.status, result.err) == (0, "")
    printed = json.loads(result.out)
    assert {"frequencies", "levels", "sd", "free_energy", "rule"} <= printed.keys()
    levels = dict(zip(printed["frequencies"], printed["levels"], strict=True))
    np.testing.assert_allclose([levels[500], levels[4000]], [32, 62], atol=2.5)
    np.testing.assert_allclose(jaxhear.read_audiogram(model).levels, printed["levels"], atol=1e-3)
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


def test_each_kind_of_table_is_read(write):
    def read(text, **scales):
        ((observations,),) = read_evidence([write(text)], scales=Scales(**scales)).values()
        return observations

    with pytest.warns(UserWarning, match="without `heard` are left out, the first on line 5"):
        spoken = read("Frequency;Level;Heard\nkHz;dB HL;\n1,5;32,5;yes\n4;40;No\n4;45;\n")
    np.testing.assert_array_equal(spoken.frequency, [1500, 4000, 4000])
    np.testing.assert_array_equal(spoken.level, [32.5, 40, 45])
    np.testing.assert_array_equal(spoken.heard, [1, 0, np.nan])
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

    with pytest.warns(UserWarning, match="only points from 125 to 8000 Hz"):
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
        ("frequency,level,heard,aided\n1000,30,1,0\n1000,20,1,1\n", "'aided' is not understood"),
        ("frequency,level,heard,ear\n1000,30,1,1\n1000,20,1,2\n", "'1' is not left or right"),
        ("frequency,level,heard\n", "no evidence"),
        ("a,b\nc,d\n", "A table of answers has a column"),
    ],
)
def test_a_bad_table_is_refused_and_nothing_is_written(cli, write, tmp_path, text, cause):
    result = cli("infer", write(text), "--out", tmp_path / "model.json")
    assert result.status == 1 and cause in result.err
    assert not (tmp_path / "model.json").exists()
