"""Points files as people save them."""

import datetime

import numpy as np
import openpyxl
import pytest

import fastaoi as fa
from fastaoi.files.points import read_points
from tests.support import MAIN, cli

CLEAN = "label,mu1,freeze_rate,k,preempt\ncafé,0.5,2,1000,true\nb,1.25,0.5,inf,false\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
VALUES = {"mu1": [0.5, 1.25], "freeze_rate": [2, 0.5], "k": [1000, np.inf], "preempt": [True, False]}


def read(folder, content):
    (folder / "points.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_points(folder / "points.csv")


def workbook(folder, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(folder / "points.xlsx")
    return read_points(folder / "points.xlsx")


def assert_clean(table):
    assert {name: column.tolist() for name, column in table.values.items()} == VALUES
    assert {name: column.tolist() for name, column in table.labels.items()} == {"label": ["café", "b"]}


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        CLEAN.replace("mu1", "µ1").encode("cp1252"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n"),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        SEMICOLONS.replace(";", "\t"),
        CLEAN.replace("mu1", " MU_1 ").replace("freeze_rate", "Lambda").replace(",k", ", K"),
        CLEAN.replace("mu1", "μ₁").replace("freeze_rate", "λ"),
        CLEAN.replace("1000", "1E+03").replace("inf", "∞").replace("true", "TRUE").replace("false", "no"),
        CLEAN.replace("1000", "1000.0").replace("inf", "Inf").replace("true", "yes").replace("0.5", '"0,5"'),
        "Sweep of k, second try\n\n" + CLEAN.replace("\n", "\n\n,,,,\n"),
    ],
)
def test_variants_give_the_clean_result(content, folder):
    assert_clean(read(folder, content))


def test_a_workbook(folder):
    header = ["label", "μ1", "λ", "k", "preempt"]
    rows = [["Title"], [], header, ["café", 0.5, "2", 1000, True], [], ["b", 1.25, 0.5, "inf", 0]]
    with pytest.warns(UserWarning, match="Only the sheet"):
        assert_clean(workbook(folder, [["notes"]], rows))
    with pytest.raises(ValueError, match="Keep one"):
        workbook(folder, rows, rows)
    with pytest.raises(ValueError, match="row 2, column mu1"):
        workbook(folder, [["mu1"], [datetime.date(2020, 5, 1)]])


def test_one_column_with_decimal_commas_and_percents(folder):
    assert read(folder, "loss1\n0,5\n7 %\n").values["loss1"].tolist() == [0.5, 0.07]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("mu1;k\n0,5;5.000\n", "row 2, column k: '5.000' is ambiguous"),
        ('mu1,k\n0.5,"5,000"\n', "ambiguous"),
        ("mu1,k\n0,5,10\n", "row 2 has 3 cells"),
        ("mu1,k\n1,2\n\n1,\n", "row 4, column k: the cell is empty"),
        ("mu1,k\n1,10²\n", "not a number"),
        ("mu1,k\n1,TRUE\n", "not a number"),
        ("mu1,preempt\n1,maybe\n", "neither true nor false"),
        ("mu1,μ1\n1,2\n", "two columns"),
        ('mu1,label\n1,"a\n2,b\n', "never closed"),
        ("mu1,k\n", "no points"),
        ("", "no header"),
        ("1,2\n3,4\n", "no header"),
        (b"PK\x03\x04junk", "xlsx"),
        *(
            (f"k,{name}\n1,2\n", "looks like one")
            for name in ("freze", "freeze (ms)", "mu", "rate2", "los1", "?", "lamda")
        ),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(content, message, folder):
    with pytest.raises(ValueError, match=message):
        read(folder, content)


def test_ordinary_labels_are_no_near_misses(folder):
    names = ["id", "name", "note", "kind", "link", "run", "model", "case", "scenario", "order", "comment", "run1"]
    assert list(read(folder, f"k,{','.join(names)}\n1\n").labels) == names


def test_a_bad_value_names_its_row(folder):
    (folder / "points.csv").write_text("title\nmu2,k\n1,2\n\n-1,2\n")
    with pytest.raises(ValueError, match=r"row 5, column mu2: .* got -1"):
        fa.sweep(MAIN, "points.csv")


@pytest.mark.parametrize("word", ["Total", "Summe", ""])
def test_a_row_of_totals_gets_a_notice(word, folder):
    (folder / "points.csv").write_text(f"site,mu2,freeze\na,0.5,0.25\nb,1,0.5\nc,2,1\n{word},3.5,1.75\n")
    assert "Row 5 looks like the totals" in cli("sweep --mu 1,1 --points points.csv").stderr


def test_a_last_row_that_is_no_total_gets_none(folder):
    (folder / "points.csv").write_text("site,mu2,freeze\na,0.5,0.25\nb,1,0.5\nc,2,1\nd,4,2\n")
    assert cli("sweep --mu 1,1 --points points.csv").stderr == ""


def test_a_column_order_gets_a_notice(folder):
    (folder / "points.csv").write_text("mu2,order\n0.5,2\n1,3\n")
    said = cli("sweep --mu 1,1 --points points.csv").stderr
    assert "'order1'" in said and "'k'" in said
