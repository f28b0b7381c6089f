import csv
import json

import numpy as np
import pytest
import soundfile

from jaxhear import Audiogram, Ears, sound_level
from jaxhear.ear import haspi, hasqi, loudness
from tests.ear.test_indices import N3, RATE, sounds

pytestmark = pytest.mark.usefixtures("optimised")


def write(path, samples):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, RATE, "FLOAT" if path.suffix == ".wav" else "PCM_24")
    return path


@pytest.mark.slow
def test_a_file_gets_the_librarys_scores_at_the_levels_of_process(cli, tmp_path):
    clean, aided = sounds()
    files = write(tmp_path / "clean.wav", clean), write(tmp_path / "aided.wav", aided / 10)
    found = json.loads(cli("score", *files, "--audiogram", "N3", "--json").out)
    expected = {index.__name__: index(clean, aided, RATE, N3) for index in (haspi, hasqi)}
    expected |= {"loudness": loudness(aided, RATE, N3), "level": sound_level(aided)}
    assert found == pytest.approx({key: float(x) for key, x in expected.items()}, rel=0.005)
    softer = cli("score", *files, "--audiogram", "N3", "--output-level", 100).out
    assert f"{found['level'] - 20:.1f} dB SPL" in softer and "HASQI" in softer
    write(files[1], 0 * aided)
    assert json.loads(cli("score", *files, "--audiogram", "N3", "--json").out)["level"] is None


@pytest.mark.slow
def test_folders_and_listeners_fill_a_table_that_resumes(cli, tmp_path):
    clean, aided = sounds()
    stereo = np.c_[aided, 3 * clean]
    write(tmp_path / "clean/a.flac", clean)
    write(tmp_path / "aided/a.wav", stereo / 10)
    own = write(tmp_path / "aided/Bo/a.wav", aided / 10)
    people, table = tmp_path / "people.csv", tmp_path / "scores.csv"
    people.write_text(
        "id,ear,500,4000\nAl,left,30,60\nAl,right,70,90\nBo,left,40,40\nBo,right,9,9\n"
    )
    command = "score", tmp_path / "clean", tmp_path / "aided", "--audiogram", people, "--out", table

    def rows():
        lines = csv.DictReader(table.read_text().splitlines())
        return {(row["file"], row["listener"]): row for row in lines}

    assert "3 row(s), of which 0" in cli(*command).out
    first = rows()
    assert set(first) == {("a.wav", "Al"), ("a.wav", "Bo"), ("Bo/a.wav", "Bo")}
    al = Ears(Audiogram([500, 4000], [30, 60]), Audiogram([500, 4000], [70, 90]))
    sones = (loudness(aided, RATE, al.left) + loudness(3 * clean, RATE, al.right)) / 2
    expected = haspi(clean, stereo, RATE, al), sones, sound_level(stereo.ravel())
    found = [float(first["a.wav", "Al"][key]) for key in ("haspi", "loudness", "level")]
    np.testing.assert_allclose(found, expected, rtol=0.02)

    assert "of which 3" in cli(*command).out and rows() == first
    write(own, clean)
    write(tmp_path / "aided/orphan.wav", aided)
    result = cli(*command)
    assert result.status == 1 and "orphan.wav" in result.err and "of which 2" in result.out
    assert [key for key, row in rows().items() if row != first[key]] == [("Bo/a.wav", "Bo")]


def test_mistakes_are_named_and_replace_nothing(cli, tmp_path):
    clean, notes = write(tmp_path / "clean.wav", sounds()[0]), tmp_path / "notes.csv"
    notes.write_text("my,own\n1,2\n")
    for arguments, message in [
        ((write(tmp_path / "silent.wav", np.zeros(RATE)), clean), "is silent"),
        ((clean, write(tmp_path / "three.wav", np.ones((RATE, 3)))), "FILE:N"),
        ((tmp_path, clean), "is a folder"),
        ((clean, tmp_path / "none.wav"), "does not exist"),
        ((clean, clean, "--out", clean), "also an input"),
        ((clean, clean, "--out", notes), "not a table of scores"),
    ]:
        result = cli("score", *arguments, "--audiogram", "N3")
        assert result.status == 1 and message in result.err
    assert notes.read_text() == "my,own\n1,2\n"
