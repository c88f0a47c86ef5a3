import numpy as np
import openpyxl
import pytest

import jaxrel as rel

VALUES = np.array([[1.5, 2.1e5, -0.004], [2.25, 1234.5, 0.5], [3, 1.9e5, 7e-12]])
CLEAN = "b,E,σ\n1.5,210000,-0.004\n2.25,1234.5,0.5\n3,190000,7e-12\n"
NAMES, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "    "),
    "spaces and decimal commas": EUROPEAN.replace(";", "  "),
    "doubled tabs": CLEAN.replace(",", "\t").replace("1.5\t", "1.5\t\t").replace("E\t", "E\t\t\t"),
    "doubled tabs in the rows alone": NAMES.replace(",", "\t") + "\n" + BODY.replace(",", "\t\t"),
    "comments around the names": f"# one, two, three\n{NAMES}\n# remark\n{BODY}# end\n",
    "names in a comment": "# " + CLEAN,
    "a comment mark in a cell of its own": "#," + CLEAN,
    "markdown": "```\n|b|E|σ|\n|---|---|---|\n|" + BODY.replace(",", "|").replace("\n", "|\n|")[:-1] + "```\n",
    "semicolons": EUROPEAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "grouped thousands": EUROPEAN.replace("210000", "210.000").replace("1234", "1.234").replace("190000", "190 000"),
    "quoted thousands": CLEAN.replace("210000", '"210,000"').replace("1234.5", '"1,234.5"'),
    "titles": "Beam study, run 3\n2026\nExported,,\n\n" + CLEAN,
    "units": f"Results\n{NAMES}\n[m],N/mm2,-\n{BODY}",
    "units with a gap": f"{NAMES}\nm,MPa,\n{BODY}",
    "unfamiliar units": f"{NAMES}\ndegrees,N/mm²,-\n{BODY}",
    "commented out": CLEAN + "#4,9,9\n",
    "ruled": f"{NAMES}\n-----,-----,-----\n{BODY}",
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "stray spaces": CLEAN.replace(",", " ,\N{NO-BREAK SPACE} ").replace("\n", " \r\n "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "fortran": CLEAN.replace("210000", "0.21D+06").replace("7e-12", ".7-011"),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
}


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return rel.read_table(tmp_path / "table.csv", **options)

    return save_and_read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.filterwarnings("ignore:.*numbers were left out")
def test_every_form_gives_the_clean_numbers(read, form, encoding):
    table = read(FORMS[form].encode(encoding))
    assert list(table.columns) == NAMES.split(",")
    np.testing.assert_array_equal(table, VALUES)


def test_a_code_page_labels_and_names_that_look_like_units(read):
    table = read("Lastfall;Höhe;Maß\nÜberlast;1,5;2\nWind;2,5;3\n".encode("cp1252"))
    assert table.to_dict("list") == {"Lastfall": ["Überlast", "Wind"], "Höhe": [1.5, 2.5], "Maß": [2, 3]}
    assert read("Title\nm,t,g\n1,2,3\n").to_dict("list") == {"m": [1], "t": [2], "g": [3]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1234.5", ""), "row 3, column 'E': the value is missing"),
        (CLEAN.replace(",0.5", ""), "row 3, column '.': the value is missing"),
        (CLEAN.replace("1.5,210000,-0.004", "n/a,#DIV/0!,NaN"), "row 2, column 'b': the value is missing"),
        (CLEAN.replace("1.5,210000,-0.004", "1.5,failed,failed"), "row 2, column 'E': 'failed' is not a number"),
        (CLEAN.replace("1234.5", "12 kN"), "row 3, column 'E': '12 kN' is not a number"),
        (CLEAN.replace("1234.5", "1,234.5"), "row 3 has 4 cells"),
        ("a;b\n1,234;5\n2,345;6\n", "row 2, column 'a': '1,234' is ambiguous"),
        ("a;b\n1.234;5\n2.345;6\n", "row 2, column 'a': '1.234' is ambiguous"),
        ("a;b\n1.5;5\n2,5;6\n", "row 3, column 'a'.*one decimal mark"),
        ("case,a\nwind,1\nsnow,2\nTotal,3\n", "row 4 .* sum up"),
        ("load [kN] sag [mm]\n10 0.2\n11 0.3\n", "no name can hold a space"),
        ("a b c\n1 2 3\n4   6\n7 8 9\n", "row 3 has 2 cells"),
        (CLEAN + CLEAN, "row 5, column 'b'"),
        (CLEAN.replace("E", "b"), "two columns are named 'b'"),
        ("Title\n" + BODY, "row of column names"),
        (NAMES, "rows of numbers"),
        ("", "no rows"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_doubtful_value_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_the_file_cannot(read):
    assert [read("a;b\n1,234;5\n", decimal=mark)["a"][0] for mark in ",."] == [1.234, 1234]
    assert list(read(CLEAN.replace("1234.5", ""), columns=["b"]).columns) == ["b"]
    assert list(read("load,10,20\n1,2,3\n", header_row=1).columns) == ["load", "10", "20"]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "results.xlsx"
    for row in [["Beam study"], [], NAMES.split(","), ["m", "MPa", "-"], *VALUES.tolist()]:
        book.active.append([None, *row])
    book.active["B5"] = "1,5"
    book.save(path)
    np.testing.assert_array_equal(rel.read_table(path), VALUES)
    book.create_sheet("Notes").append(["checked"])
    book.active["C6"] = "=B6*2"
    book.save(path)
    with pytest.raises(ValueError, match=r"row 6, column 'E': .* =B6.2 has no stored value"):
        rel.read_table(path, sheet="Sheet")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="cannot be read as an xlsx"):
        rel.read_table(path)
