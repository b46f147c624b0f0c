import pytest

from pipeline.errors import InputError
from pipeline.files.table import read_table
from pipeline.formats.segments import read_segments


@pytest.mark.parametrize(
    "text",
    [
        "# seg start stop duration\n0 100 200 100\n;1 300 400 100\n ; 2 500 600 100\n",
        "0\t100\t200\t100 ; was 300 400\n",
        "100 200;300 400\n",
        "start;end\n100,0;200,0\n",
        ";start;end\n;100;200\n;;\n",
        "start,end,duration\n100,200,100 ; a note\n",
    ],
)
def test_a_semicolon_begins_a_comment_unless_it_separates_the_fields(tmp_path, text):
    (tmp_path / "a").write_text(text)
    assert read_segments(tmp_path / "a") == [(100 * 10**9, 200 * 10**9)]


def test_a_header_places_the_columns_and_a_spreadsheets_error_is_no_comment(tmp_path):
    (tmp_path / "a").write_text("duration,End,start,note\n50,200,150,checked\n")
    assert read_segments(tmp_path / "a") == [(150 * 10**9, 200 * 10**9)]
    (tmp_path / "a").write_text("start,end\n#REF!,200\n")
    with pytest.raises(InputError, match="line 2: expected GPS seconds"):
        read_segments(tmp_path / "a")


def test_a_row_of_units_may_have_any_that_a_columns_name_ends_in(tmp_path):
    (tmp_path / "a").write_text("gps_ns,elevation_m,latitude_deg\nns,[m],deg\n5,300 m,41.8\n")
    table = read_table(tmp_path / "a", ["gps_ns", "elevation_m", "latitude_deg"])
    assert table.floats("elevation_m").tolist() == [300]
