import pytest

from pipeline.errors import InputError
from pipeline.files.table import read_table

CLEAN = "note,gps_s,theta_deg\nà côté,1481000040.123456789,37.125\nb,1481000045.5,-1.5e-3\n"
SEMICOLONS = CLEAN.replace(",", ";")
SAVED = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "numpy": "# gps_s theta_deg\n1481000040.123456789   37.125\n 1481000045.5\t-1.5D-03\n",
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas beside a point": SEMICOLONS.replace(".", ",").replace("1,5e", "1.5e"),
    "thousands": SEMICOLONS.replace(".", ",").replace("1481000", "1.481.000."),
    "quoted decimal commas": (
        'gps_s,theta_deg\n"1481000040,123456789","37,125"\n"1481000045,5","-1,5e-3"'
    ),
    "titles": 'sep=;\nRun 7, "cold\n\n# by hand\n' + SEMICOLONS,
    "words": CLEAN.replace("gps_s,theta_deg", " GPS (s) , Theta [°]"),
    "units": (
        CLEAN.replace("deg\n", "deg\n,s,[deg]\n")
        .replace("37.125", "37.125°")
        .replace("-1", "\u22121")
    ),
    "blanks": CLEAN.replace("\n", ",\r\n , ,\r\n\r") + "Total,3,4\n",
    "joined files": CLEAN.replace("\nb", "\nnote,gps_s,theta_deg\n# second day\n#2"),
    "line break in a note": CLEAN.replace("\nb", '\n"b,\nc"'),
}


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, ["gps_s", "theta_deg"], ["impulse_newton_s"], **options)


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_reads_alike(tmp_path, name):
    table = read(tmp_path, SAVED[name])
    assert table.nanoseconds("gps_s") == [1481000040_123456789, 1481000045_500000000]
    assert table.floats("theta_deg").tolist() == [37.125, -0.0015]
    assert "impulse_newton_s" not in table


def test_one_column_with_decimal_commas(tmp_path):
    (tmp_path / "times.txt").write_text("Times of the bar\nGPS time\n1481000040,25\n1481000041\n")
    table = read_table(tmp_path / "times.txt", ["gps_s"], aliases={"gps_s": ["gps_time"]})
    assert table.nanoseconds("gps_s") == [1481000040_250000000, 1481000041_000000000]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        (b"PK\x03\x04\x14\x00\xff", "workbook"),
        ("gps_s,theta_deg\n", "no rows"),
        ("1,2\n3,4\n", "no header row names the columns gps_s, theta_deg"),
        ("gps_s,theta_rad\n1,2\n", "line 1: no column theta_deg among gps_s, theta_rad"),
        ("gps_s,theta_deg,Theta deg\n1,2,3\n", "two columns are theta_deg"),
        (
            "gps_s,theta_deg\ns,rad\n1,2\n",
            "line 2, theta_deg: expected a number or the unit deg, got 'rad'",
        ),
        ("gps_s,theta_deg\n1,5,2,5\n", "line 2 has 4 values for 2 columns"),
        (
            "gps_s,theta_deg\n\n1,2\n3\n",
            "line 4, theta_deg: expected a finite number, got an empty cell",
        ),
        ("gps_s,theta_deg\n1,NaN\n", "line 2, theta_deg: expected a finite number, got 'NaN'"),
        ("gps_s,theta_deg\n1,1e999\n", "got '1e999'"),
        ("gps_s,theta_deg\n1,10²\n", "got '10²'"),
        ("theta_deg,gps_s\n1,2\n#DIV/0!,2\n", "line 3, theta_deg"),
        ("gps_s;theta_deg\n1;1,234\n", "could be 1234 or 1.234"),
        ("gps_s;theta_deg\n1,5;1.234\n", "could be 1234 or 1.234"),
        ('gps_s,theta_deg,note\n1,2,"a\n3,4,b\n5,6,c\n', "line 2: a quotation mark is not closed"),
    ],
)
def test_what_cannot_be_read_one_way_is_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content).floats("theta_deg")


def test_a_file_past_the_limit_is_refused(tmp_path):
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, CLEAN, max_bytes=20)
