import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhear.io.tables.series import read_series


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "series.csv"

    def write_and_read(text, column=None, encoding="utf-8"):
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return read_series(path, column).values

    return write_and_read


@given(
    values=st.lists(st.none() | st.integers(-99999, 99999).map(lambda n: n / 100), max_size=8),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    missing=st.sampled_from(["", "NA", "nan", "--", "."]),
    unit=st.sampled_from(["", " °C"]),
    title=st.sampled_from([[], ["Températures, 1981"], ["Export", ""]]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_every_combination_of_form_reads_the_same(
    read, values, marks, encoding, missing, unit, title, newline
):
    values = [*values, 1.5, 2.25, 3.0]
    cells = [missing if x is None else f"{x}{unit}".replace(".", marks[1]) for x in values]
    lines = [f"date{marks[0]}temp"] + [
        f"1981-01-{day + 1:02}{marks[0]}{c}" for day, c in enumerate(cells)
    ]
    np.testing.assert_array_equal(
        read(newline.join(title + lines), encoding=encoding), np.array(values, float)
    )


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("1.5\n2000\n-3", None),
        ("value\n1,5\n2000\n-3\n", None),
        ("t;x\n1;1,5\n2;2.000,0\n3;-3", None),
        ('a,B\n7,1.5\n8,"2,000"\n9,-3e0', "b"),
        ("date,temp\n,(°C)\n1 Jan 1981,1.5\n2 Jan 1981,2000\n3 Jan 1981,-3", "temp"),
        ("7 1.5\n8 2e3\n9 -3", "2"),
    ],
)
def test_columns_and_numbers(read, text, column):
    np.testing.assert_array_equal(read(text, column), [1.5, 2000, -3])


def test_an_empty_line_in_one_column_is_a_missing_value(read):
    with pytest.warns(UserWarning, match="1 empty line"):
        np.testing.assert_array_equal(read("x\n1\n\n3\n\n"), [1, np.nan, 3])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n3,4", "choose one of the columns a, b"),
        ('t,x\n1,"1,234"\n2,950', "decimal or separates thousands"),
        ("t,x\n1,2,5\n2,3,5", "line 2: more than 2 cells"),
        ("date,x\n2020-01-01,#DIV/0!\n2020-01-02,1\n2020-01-03,2", "not a number on line 2"),
        ("x\n1\ninf\n1e999", r"line 3 \('inf'\), line 4"),
    ],
)
def test_mistakes_name_their_cause(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.binary(max_size=40) | st.text('12.,;\n\n"xe- ', max_size=30))
def test_anything_else_is_read_or_refused_by_name(read, content):
    try:
        assert not np.isinf(read(content)).any()
    except ValueError as error:
        assert "series.csv" in str(error)


def test_the_published_temperatures_have_three_bad_cells(data):
    with pytest.raises(ValueError, match=r"line 567 .*line 568 .*line 1292 "):
        read_series(data / "tvar/temperature_as_published.csv")
