"""Tables as people save them give the clean file's numbers, or a message that names the cause."""

import datetime
import pickle
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from fem_pickle.base.errors import InputError
from fem_pickle.io.tables.reader import read_table, spreadsheet_safe

CLEAN = "name,x,y,value\nBrücke,1200.5,20,3.25\nW2,1300,21.5,-4.125\n"
NUMBERS = {"x": [1200.5, 1300], "y": [20, 21.5], "value": [3.25, -4.125]}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
WELLS = {
    "numbers": ["x", "y", "value"],
    "optional_numbers": ["std"],
    "optional_texts": ["name"],
    "reading": "value",
    "quantity": "u",
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "wells.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **(WELLS | options))

    return read


@pytest.fixture
def read_book(tmp_path):
    def read_book(sheets, **options):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            page = book.create_sheet(name)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "wells.xlsx")
        return read_table(tmp_path / "wells.xlsx", **(WELLS | options))

    return read_book


def numbers(table):
    return {name: values.tolist() for name, values in table.numbers.items()}


def with_header(header):
    return CLEAN.replace("name,x,y,value", header)


SAME = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": "# " + CLEAN.replace(",", "   ").replace("value", "Head (m)"),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Survey, May 2021\n\n" + CLEAN,
    "title that names the columns": "Easting Northing Head of 2 wells\n" + CLEAN,
    "empty rows": CLEAN.replace("\nW2", "\n\n,,,\nW2") + "\n \n",
    "comment": CLEAN.replace("W2", "# moved in 2019\nW2"),
    "units row": with_header("name,x,y,value\n,m,m,[m]"),
    "repeated header": CLEAN.replace("W2", "name,x,y,value\nW2"),
    "usual names": with_header("Well ID, EASTING [m],Northing_m,Water level (m a.s.l.)"),
    "header of two lines": with_header('name,"x\n(m)",y,"Head\n(m)"'),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "order and extras": "h,note,y,x,name\n3.25,dry?,20,1200.5,Brücke\n-4.125,,21.5,1300,W2",
    "quoted commas": 'name,x,y,value\nBrücke,"1200,5",20,"3,25"\nW2,1300,"21,5","-4,125"\n',
    "thousands": CLEAN.replace("1200.5", '"1,200.5"').replace("1300", '"1,300"'),
    "thousands points": SEMICOLONS.replace("1200", "1.200").replace("1300", "1.300"),
    "thousands spaces": SEMICOLONS.replace("1200", "1\u202f200").replace("1300", "1 300"),
    "spellings": CLEAN.replace("-4", "−4").replace("3.25", "+.325D+01"),
    "total": CLEAN + "Total,2500.5,41.5,-0.875\n",
    "note": CLEAN + "\nSource: the county\n",
}


@pytest.mark.parametrize("variant", SAME)
def test_variant_gives_the_clean_result(read, variant):
    table = read(SAME[variant])
    assert numbers(table) == NUMBERS
    assert table.texts == {"name": ["Brücke", "W2"]}
    assert table.skipped == 0


REFUSED = [
    ("x,y,value\n1,2,<0.01\n", "row 2, column 'value': '<0.01' is a limit"),
    ("x,y,value\n1,2,3\n1,2,inf\n", "row 3.*not a finite number.*leave the cell empty"),
    ("x,y,value\n1,NaN,2\n", "row 2.*not a finite number"),
    ("x,y,value\n1,2,1e999\n", "row 2.*not a finite number"),
    ("x,y,value\n1,2,1_0\n", "row 2.*not a number"),
    ("x,y,value\n1,2,10²\n", "row 2.*not a number"),
    ("x,y,value\n1,2,3 m\n", "row 2.*no unit"),
    ("x,y,value\n1,2,3\n#REF!,2,3\n", "row 3, column 'x'"),
    ("x,y,value\n1,,3\n", "row 2, column 'y'.*no number"),
    ("x,y,value\n1,2,3\n1,2,-9999\n", "row 3.*-9999 looks like a code for no data"),
    ("x,y,value\n1,2,3\n1,2,9999\n", "row 3.*no data"),
    ("x,y,value\n1,2,1e30\n", "row 2.*no data"),
    ("x,y,value\n1,2,3,5\n", "row 2 has 4 cells.*semicolons"),
    ("x,y,value,note\n1,2,3,\n1,2,3,5,\n", "row 3 has 5 cells"),
    ("x,y,value\n1,2,3\n1,2\n", "row 3 has 2 cells"),
    ("x,y,value\n1,2,3\n4;5;6\n", "row 3 has 1 cell"),
    ("x y std value\n1 2 3\n", "row 2 has 3 cells"),
    ('x,y,value,note\n1,2,3,"\n4,5,6,"\n7,8,9,\n', "row 2: a quotation mark"),
    ('x,y,value\n1,2,"1,234"\n', "row 2.*could be 1.234 or 1234.*decimal"),
    ('x,y,value\n1,2,0.5\n1,2,"1,234"\n', "row 3.*could be 1.234 or 1234"),
    ("x;y;value\n1.234;2;3\n", "row 2.*could be 1.234 or 1234"),
    ("x;y;value\n1;2;0,5\n1;2;0.25\n", "row 3.*decimal mark.*row 2"),
    ("x,y,head,Water level\n1,2,3,4\n", "'head' .* and 'Water level' .*columns = "),
    ("x,y,value,x\n1,2,3,4\n", "column 1.*column 4.*Rename"),
    ("x,y,salinity\n1,2,3\n", 'no column for value.*columns = { value = "salinity" }'),
    ("x,y,Water level (m bgs)\n1,2,3\n", "depth must be converted"),
    ("lon,lat,head\n1,2,3\n", "projected"),
    ("1,2,3\n4,5,6\n", "no header.*x,y,value"),
    ("x,y,value\n", "no row with data"),
    ("x,y,value\n1,2,\n", "no row with a reading"),
    ("", "is empty"),
    (bytes(range(256)), "binary file"),
    (b"PK\x03\x04junk", "not a readable .xlsx"),
    (b"\xd0\xcf\x11\xe0junk", "old .xls"),
    (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ("name,x,y,value\nСкважина,1,2,3\n".encode("cp1251"), "row 2.*encoding = "),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_fault_is_refused_by_name(read, content, message):
    with pytest.raises(InputError, match=f"wells.csv.*{message}"):
        read(content)


def test_missing_file_and_directory(tmp_path):
    (tmp_path / "wells.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r"does not exist.*Did you mean 'wells.csv'"):
        read_table(tmp_path / "well.csv", **WELLS)
    with pytest.raises(InputError, match="is a directory"):
        read_table(tmp_path, **WELLS)


def test_rows_without_a_reading_are_counted_and_rows_keep_their_numbers(read):
    table = read('Title\nx,y,value,note\n1,1,5,"two\nlines"\n2,2,,\n\n3,3,n/a,\n4,4,-,\n5,5,6\n')
    assert numbers(table) == {"x": [1, 5], "y": [1, 5], "value": [5, 6]}
    assert (table.rows.tolist(), table.skipped) == ([3, 9], 3)
    assert pickle.loads(pickle.dumps(table)).rows.tolist() == [3, 9]


def test_blank_optional_number_is_nan_and_blank_required_text_is_refused(read):
    std = read("x,y,value,SD (m)\n1,2,3,\n1,2,3,0.5\n").numbers["std"]
    np.testing.assert_array_equal(std, [np.nan, 0.5])
    with pytest.raises(InputError, match="row 3, column 'Type': the cell is empty"):
        read("x,y,Type,value\n1,2,flux,3\n1,2,,3\n", texts=["kind"])


def test_options_settle_what_is_ambiguous(read):
    assert read("x;y;value\n1;2;1,234\n", decimal=",").numbers["value"] == [1.234]
    assert read("x;y;value\n1;2;1,234\n", decimal=".").numbers["value"] == [1234]
    assert read("x,y,head,h\n1,2,3,4\n", columns={"value": "H"}).numbers["value"] == [4]
    assert read("x,y,value\n1,2,3\n", columns={"x": "y", "y": "x"}).numbers["x"] == [2]
    russian = "name,x,y,value\nСкважина,1,2,3\n".encode("cp1251")
    assert read(russian, encoding="cp1251").texts == {"name": ["Скважина"]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"value": "valeu"}}, "no column 'valeu'.*Did you mean 'value'"),
        ({"columns": {"std": "sigma"}}, "no column 'sigma'"),
        ({"columns": {"vaule": "x"}}, "unknown key 'vaule'"),
        ({"columns": {"x": "x", "y": "x"}}, "two roles"),
        ({"decimal": ","}, "row 2.*decimal mark"),
        ({"decimal": ";"}, "not a decimal mark"),
        ({"encoding": "klingon"}, "not a known encoding"),
        ({"sheet": "Wells"}, "not a workbook"),
    ],
)
def test_wrong_option_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_quantity_picks_the_column_and_its_header_is_kept(read):
    content = "x,y,Head,log10(K) [m/s],T\n1,2,30,-4,12\n"
    assert read(content).numbers["value"] == [30]
    table = read(content, quantity="log_k")
    assert (table.numbers["value"], table.headers["value"]) == ([-4], "log10(K) [m/s]")


def test_assumptions_are_reported(read):
    assert read(CLEAN).warnings == ()
    assert "Windows-1252" in read(SAME["cp1252"]).warnings[0]
    assert "row 4: 'Total'" in read(SAME["total"]).warnings[0]


def test_records_that_resemble_codes_comments_or_summaries_are_kept(read):
    table = read("name,x,y,value\n#1,1,2,999\nOld mill,1,2,1001\n")
    assert (table.texts["name"], numbers(table)["value"]) == (["#1", "Old mill"], [999, 1001])
    assert numbers(read("stat,x,y,value\nmean,1,2,3\nmean,1,2,4\n"))["value"] == [3, 4]


def test_long_table_is_exact_and_a_late_cell_settles_the_decimal_mark(read):
    values = np.random.default_rng(0).normal(size=5000).tolist()
    lines = [f"{i};1,500;{value!r}".replace(".", ",") for i, value in enumerate(values)]
    table = read("\n".join(["x;y;value", *lines, "0;1,5;0"]))
    assert table.numbers["value"].tolist() == [*values, 0]
    assert set(table.numbers["y"]) == {1.5}
    assert table.rows.tolist() == list(range(2, 5003))


HEADER = ["Well", "Easting", "Northing", "Head"]


def test_workbook_with_a_title_notes_and_numbers_as_text(read_book):
    rows = [
        ["Survey"],
        [],
        HEADER,
        [7, 1200.5, 20, "3,25"],
        ["dry", 1, 2],
        ["W2", 1300, 21.5, -4.125],
    ]
    table = read_book({"Notes": [["Measured in May"]], "Wells": rows})
    assert numbers(table) == NUMBERS
    assert (table.texts["name"], table.rows.tolist(), table.skipped) == (["7", "W2"], [4, 6], 1)


def test_workbook_with_two_tables_needs_a_sheet(read_book):
    sheets = {"May": [HEADER, ["a", 1, 2, 3]], "June": [HEADER, ["a", 1, 2, 4]]}
    assert read_book(sheets, sheet="june").numbers["value"] == [4]
    with pytest.raises(InputError, match=r"'May', 'June'.*sheet = "):
        read_book(sheets)
    with pytest.raises(InputError, match="Did you mean 'June'"):
        read_book(sheets, sheet="Juni")


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=B2+1", "no saved result"), (datetime.date(2021, 3, 5), "not a number"), (True, "not a")],
)
def test_workbook_cell_that_is_no_number(read_book, cell, message):
    with pytest.raises(InputError, match=f"sheet 'May', row 2, column 'Head'.*{message}"):
        read_book({"May": [HEADER, ["a", 1, 2, cell]]})


def test_workbook_formula_gives_its_saved_result(read_book, tmp_path):
    read_book({"May": [HEADER, ["a", 1, 2, 111], ["b", 1, 2, 222]]})
    results = {
        b"111": b"><f>B2+0.5</f><v>1.5</v>",
        b"222": b' t="str"><f>IF(1,"",0)</f><v></v>',
    }
    with (
        zipfile.ZipFile(tmp_path / "wells.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "formulas.xlsx", "w") as book,
    ):
        for name in plain.namelist():
            content = re.sub(rb' t="n"><v>(111|222)</v>', lambda m: results[m[1]], plain.read(name))
            book.writestr(name, content)
    table = read_table(tmp_path / "formulas.xlsx", **WELLS)
    assert (numbers(table)["value"], table.skipped) == ([1.5], 1)


def test_names_stay_text_in_a_spreadsheet():
    for name in ("=1+1", "+A1", "-A1", "@SUM(A1)", "\tx", "\rx", " =1"):
        assert spreadsheet_safe(name) == "'" + name
    assert spreadsheet_safe("MW-1") == "MW-1"
