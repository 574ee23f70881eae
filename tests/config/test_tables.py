import pytest

from ssr.config.errors import InputError
from ssr.config.tables import flag, read_table

CLEAN = 'name,scale,note\nSüd,0.001,"a, b; c"\nNord,1500,\n'


def table(tmp_path, content):
    path = tmp_path / "t.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, ["name", "scale"])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("cp1252"),
        "name\tscale\r\nSüd\t0,001\r\nNord\t1\u00a0500\r\n".encode("utf-16"),
        'sep=;\nPoint list, rev. 3;;\n;;\nName ;SCALE;Note\nSüd;0,001;"two\nlines"\n;;\n\nNord;1.500;\n;;\n',
        ',scale,name,,\r,1E-03,\u00a0Süd ,,\r# spare\r,scale,name,,\r,"1,500.0",Nord,,\r',
        "name|scale\nSüd|0.1 %\nNord|1'500",
    ],
)
def test_each_saved_form_gives_the_same_rows(tmp_path, content):
    read = table(tmp_path, content)
    assert [(row.cells["name"], read.number(row.cells["scale"])) for row in read.rows] == [
        ("Süd", 0.001),
        ("Nord", 1500),
    ]


def test_rows_are_numbered_as_the_spreadsheet_shows_them(tmp_path):
    read = table(tmp_path, 'Title\n\nname,scale,note\na,1,"two\nlines"\n\n\'=b,2\n')
    assert [(row.number, row.cells["name"]) for row in read.rows] == [(4, "a"), (6, "=b")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "found no header row with the columns name, scale"),
        ("name,scale\n{},1\n".format("Южный").encode("cp1251"), "row 2: 'Þæíûé' is in an unknown code page"),
        ("name,scale\nBiała,1\n".encode("cp1250"), "save the file as CSV UTF-8"),
        ("name,scale,scale\n", "row 1: the column 'scale' appears twice"),
        ("name,scale,scael\n", "row 1: unknown column 'scael'; did you mean scale?"),
        ("name,scale\na,0,001\n", "row 2: '001' is under no heading"),
        ('name,scale\n"a,1\nb,2\n', "row 2: a cell runs over lines"),
        ('name,scale,note\na,1,"oops\nb,2,\n', "row 2: a cell runs over lines"),
    ],
)
def test_a_table_that_cannot_be_read_says_where_and_why(tmp_path, content, cause):
    with pytest.raises(InputError) as raised:
        table(tmp_path, content)
    assert cause in str(raised.value)


@pytest.mark.parametrize("text", ["1,000", "1.000"])
def test_a_number_that_could_be_two_is_refused(tmp_path, text):
    read = table(tmp_path, f"name;scale\na;{text}\n")
    with pytest.raises(ValueError, match=r"could be 1000 or 1\.000"):
        read.number(text)


@pytest.mark.parametrize("text", ["nan", "1e999", "1,2,3", "1.2.3", "12,34.5", "1 2", "#REF!", "1_000", "."])
def test_what_is_no_number(tmp_path, text):
    with pytest.raises(ValueError, match=r"not a number|too large"):
        table(tmp_path, CLEAN).number(text)


def test_flags_in_a_spreadsheets_language():
    assert [flag(word) for word in ("WAHR", "x", "Faux", "0")] == [True, True, False, False]
    with pytest.raises(ValueError, match="neither"):
        flag("maybe")


def test_any_alphabet_in_unicode_and_any_code_page_in_a_note(tmp_path):
    assert table(tmp_path, "name,scale\n変電所,1\n").rows[0].cells["name"] == "変電所"
    assert table(tmp_path, "name,scale,note\na,1,変電所\n".encode("cp932")).rows[0].cells["name"] == "a"
