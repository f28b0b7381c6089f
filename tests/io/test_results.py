import numpy as np
import pytest

from jaxhear.io.files import array_writer


def test_appended_rows_are_read_by_numpy(tmp_path):
    rows = np.arange(12, dtype=np.float32).reshape(3, 4).T
    with array_writer(tmp_path / "out") as append:
        for part in np.split(rows, [0, 1]):
            append(rows=part)
        append(rate=8000)
    with np.load(tmp_path / "out") as found:
        np.testing.assert_array_equal(found["rows"], rows, strict=True)
        np.testing.assert_array_equal(found["rate"], 8000, strict=True)


def test_an_interrupted_run_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "out.npz").write_text("old")
    with pytest.raises(KeyboardInterrupt), array_writer(tmp_path / "out.npz") as append:
        append(rows=np.ones(3))
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
