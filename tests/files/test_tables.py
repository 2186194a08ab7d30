"""Tables that have been through other programs: each value keeps its coordinates, or the error names the cause."""

import csv
import io
import math
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fastaoi as fa
from fastaoi.files import points, tables
from tests.support import cli, cli_json

S = fa.System((1, 0.5), 0.3)
AXES = {"mu2": [0.9, 0.125, 0.5], "k": [1000, math.inf], "preempt": [True, False]}
in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)

SPELLINGS = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t"),
        "comma": st.booleans(),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
        "ending": st.sampled_from(["\n", "\r\n"]),
        "case": st.sampled_from([str, str.upper, str.title]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "padding": st.integers(0, 2),
        "blank_rows": st.booleans(),
    }
)


def save(path, rows, delimiter, comma, encoding, ending, case, quoting, padding, blank_rows):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    for number, row in enumerate(rows):
        writer.writerow([case(cell.replace(".", "," if comma and number else ".")) for cell in row] + [""] * padding)
        if blank_rows:
            writer.writerow([""] * (number % 2 * len(row)))
    path.write_bytes(text.getvalue().encode(encoding))


def by_point(result, names):
    frame = result.to_dataframe().reset_index()
    return {tuple(row[:-1]): row[-1] for row in frame[[*names, "aoi_mean"]].itertuples(index=False)}


@in_one_folder
@given(SPELLINGS, st.integers(0, 99), st.integers(1, 12))
def test_a_result_csv_in_any_spelling_shuffled_and_filtered(folder, spelling, seed, kept):
    expected = by_point(fa.sweep(S, AXES, out="out.csv", force=True), AXES)
    header, *rows = csv.reader((folder / "out.csv").read_text().splitlines())
    save(folder / "again.csv", [header, *random.Random(seed).sample(rows, kept)], **spelling)
    found = by_point(fa.load("again.csv"), AXES)
    assert len(found) == kept and found.items() <= expected.items()


@in_one_folder
@given(
    SPELLINGS, st.lists(st.tuples(st.floats(1e-6, 1e4), st.integers(1, 10**6), st.booleans()), min_size=1, max_size=5)
)
def test_points_in_any_spelling(folder, spelling, rows):
    save(folder / "points.csv", [["mu2", "k", "preempt"], *([repr(cell) for cell in row] for row in rows)], **spelling)
    try:
        values = points.read_points(folder / "points.csv").values
    except ValueError as error:
        assert "is ambiguous" in str(error) and "column mu2" in str(error)
    else:
        assert list(zip(*values.values(), strict=True)) == rows


@in_one_folder
@given(st.integers(0, 99), st.integers(1, 12))
def test_a_parquet_result_shuffled_and_filtered(folder, seed, kept):
    expected = by_point(fa.sweep(S, AXES, out="out.parquet", force=True), AXES)
    pq.write_table(pq.read_table("out.parquet").take(random.Random(seed).sample(range(12), kept)), "again.parquet")
    found = by_point(fa.load("again.parquet"), AXES)
    assert len(found) == kept and found.items() <= expected.items()


def test_a_sorted_grid_is_still_a_grid(folder):
    grid = fa.sweep(S, AXES, out="out.parquet")
    pq.write_table(pq.read_table("out.parquet").sort_by("aoi_mean"), "sorted.parquet")
    xr.testing.assert_identical(fa.load("sorted.parquet"), grid.sortby(list(AXES)))


def test_joined_results_keep_the_parameter_that_differs(folder):
    first, second = (fa.sweep(fa.System((mu1, 1), 0.3), AXES, out=f"{mu1}.parquet") for mu1 in (1, 2))
    pq.write_table(pa.concat_tables([pq.read_table("1.parquet"), pq.read_table("2.parquet")]), "both.parquet")
    both = fa.load("both.parquet")
    assert "mu1" not in both.attrs and "system" not in both.attrs
    for mu1, own in ((1, first), (2, second)):
        assert by_point(both.sel(mu1=mu1), AXES) == by_point(own, AXES)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("index", [True, False])
def test_a_result_with_a_failed_point_saved_again_by_pandas(name, index, folder):
    with pytest.warns(RuntimeWarning):
        table = fa.sweep(S, pd.DataFrame({"Error": ["x", "y", "z"], "k": [1, math.inf, 2]}), engine="sparse", out=name)
    if name.endswith("csv"):
        pd.read_csv(name, engine="pyarrow").iloc[::-1].to_csv(name, index=index)
    else:
        pd.read_parquet(name).iloc[::-1].to_parquet(name, index=index)
    xr.testing.assert_equal(fa.load(name), table.isel(point=slice(None, None, -1)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k,aoi_mean,fastaoi_format\n", "a header but no rows"),
        ("k,mu1,fastaoi_format\n1,1,1\n", "none of its columns .* is a result"),
        ("k,aoi_mean,fastaoi_format\n1,2,1\n,3,1\n", "row 3, column k: the cell is empty"),
        ("k,aoi_mean,fastaoi_format\n1,2,1\n2,1.234.5,1\n", "row 3, column aoi_mean: .* not a number"),
        ("k,K,aoi_mean,fastaoi_format\n1,1,2,1\n", "two columns are named k"),
        ("k,aoi_mean,fastaoi_format\n1,2,1\n2,\0,1\n", "line 3 holds a NUL byte"),
    ],
)
def test_a_bad_result_names_its_cause(content, message, folder):
    (folder / "out.csv").write_text(content)
    with pytest.raises(ValueError, match=f"out.csv: .*{message}"):
        fa.load("out.csv")


def test_formulas_that_were_never_calculated(folder):
    book = openpyxl.Workbook()
    for row in [["mu2"], [0.1], *([f"=A{above}+0.1"] for above in range(2, 11))]:
        book.active.append(row)
    book.save("points.xlsx")
    with pytest.raises(ValueError, match=r"cell A3 holds the formula =A2\+0.1 with no saved value. Open .* save"):
        fa.sweep(S, "points.xlsx")


def test_files_past_a_limit_are_refused_unread(folder, monkeypatch):
    monkeypatch.setattr(tables, "MAX_UNPACKED_BYTES", 1e6)
    with zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 3_000_000)
    with pytest.raises(fa.LimitError, match="unpacks to 3 MB, past the limit"):
        fa.sweep(S, "bomb.xlsx")
    with open("huge.csv", "wb") as file:
        file.truncate(2 * 10**9)
    with pytest.raises(fa.LimitError, match="2,000 MB, past the limit of 1,000 MB"):
        fa.sweep(S, "huge.csv")


def test_a_policy_column_acts_or_is_noticed(capsys):
    table = fa.sweep(S, pd.DataFrame({"policy": ["zero wait", "Freeze/Preempt", "freeze only"], "mu2": 0.5}))
    others = [fa.solve(fa.System((1, 0.5), 0.3, preempt=flag)).aoi.mean() for flag in (True, False)]
    assert table["aoi_mean"].values == pytest.approx([44 / 27, *others]) and "preempt" not in table.attrs
    assert fa.sweep(S, pd.DataFrame({"policy": ["mine"], "mu2": 0.5}))["policy"].item() == "mine"
    assert "'policy' holds no values" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"policy": ["zero wait", "zero wiat"]}, "row 1, column policy"),
        ({"policy": ["zero wait"], "preempt": [True]}, "contradicts preempt=True"),
        ({"policy": ["zero wait", "freeze-only"], "freeze": [1, 0]}, "'freeze-only' needs a freeze"),
        ({"scv1": [2], "order1": [2]}, "both scv1 and order1"),
        ({"scv1": [2, 0]}, "row 1, column scv1"),
        ({"loss": [0.1], "k": [1]}, "write loss1 or loss2"),
    ],
)
def test_columns_that_cannot_act(columns, message):
    with pytest.raises(ValueError, match=message):
        fa.sweep(S, pd.DataFrame(columns))


def test_an_scv_column_sets_the_shape():
    table = fa.sweep(S, pd.DataFrame({"scv1": [4, 0.3], "mu2": 0.5}))
    shaped = [fa.System([fa.Server(1, 0, fa.fit_service(scv)), 0.5], 0.3) for scv in (4, 0.3)]
    assert table["aoi_mean"].values == pytest.approx([fa.solve(system).aoi.mean() for system in shaped])


def test_the_four_policies_each_at_its_best_freeze():
    names = ["zero wait", "preempt-only", "freeze-only", "freeze/preempt"]
    best = fa.sweep(fa.System((1, 1)), {"policy": names}, optimize="aoi_mean")
    only = fa.optimize_freeze(fa.System((1, 1), preempt=False))
    assert best["aoi_mean"].values == pytest.approx([1.25, 1.125, only.value, 1.0810931052])
    assert best["best_freeze"].values == pytest.approx([0, 0, only.freeze, 0.294923], abs=1e-6)
    assert cli_json("solve --mu 1,1 --policy", "zero wait")["aoi_mean"] == 1.25
    assert cli_json("optimize --mu 1,1 --policy freeze-only")["best_freeze"] == only.freeze


@pytest.mark.parametrize("index", [[7, 8, 9], pd.Index(["north", "south", "west"], name="site")])
def test_a_frames_index_is_kept_for_a_join(index, folder):
    frame = pd.DataFrame({"mu2": [0.1, 0.5, 1]}, index=index)
    result = fa.sweep(S, frame, out="out.parquet")
    joined = frame.join(result.to_dataframe().set_index(frame.index.name or "index")["aoi_mean"])
    assert joined["aoi_mean"].tolist() == result["aoi_mean"].values.tolist()
    xr.testing.assert_identical(fa.load("out.parquet"), result)


def test_orders_that_rounding_has_left_beside_whole_numbers():
    assert fa.sweep(S, {"k": np.geomspace(1, 1024, 11)})["k"].values.tolist() == [2**n for n in range(11)]
    assert fa.System([1], 1, 7.999999999999999).k == 8
    with pytest.raises(ValueError, match=r"got 2\.5"):
        fa.sweep(S, {"k": np.array([1, 7.999999999999999, 2.5, 9])})


@pytest.mark.parametrize(
    ("line", "notice"),
    [
        ("solve --mu 0.5 --mu 0.1", "only the last counts: 0.1. For several values, write --mu 0.5,0.1"),
        ("solve --mu 1 --freeze=1 --freeze 2", "only the last counts: 2"),
        ("optimize --mu 1,1 --metric aoi_p99 --metric aoi_mean", "--metric aoi_p99,aoi_mean"),
        ("sweep --mu 1,1 --vary k=1,10,inf", "k has no effect"),
        ("solve --mu 1,1 --k 5", "k has no effect"),
        ("sweep --mu 1,1 --freeze 1 --vary freeze=1,2", "--freeze is ignored"),
        ("sweep --mu 1,1 --freeze 1 --vary k=1,2 --optimize aoi_mean", "freeze is ignored"),
        ("solve --mu 1,1 --freeze 1 --policy preempt-only", "freeze is ignored"),
        ("sweep --mu 1 --vary preempt=yes,no", "no effect with one server"),
    ],
)
def test_what_has_no_effect_is_noticed(line, notice):
    result = cli(line)
    assert result.exit_code == 0 and notice in result.stderr


@pytest.mark.parametrize("line", ["sweep --mu 1,1 --k 5 --vary freeze=0,1 --vary mu2=1,2", "optimize --mu 1,1 --k 5"])
def test_nothing_else_is_noticed(line):
    assert "effect" not in (text := cli(line).stderr) and "ignored" not in text


def test_in_python_such_a_notice_is_a_warning():
    with pytest.warns(UserWarning, match="k has no effect"):
        fa.convergence(fa.System((1, 1)), [1, 10])


@pytest.mark.parametrize("title", ["arrivals", "Arrival rate", "arrival0", "shares", "polcy"])
def test_a_column_near_a_later_parameter_gets_a_notice(title):
    with pytest.warns(UserWarning, match="kept as text. Did you mean"):
        assert fa.sweep(S, pd.DataFrame({"mu1": [1], title: [2]}), progress=False)[title].item() == "2"


def test_a_text_column_named_like_a_fixed_parameter_survives_in_the_file(folder):
    with pytest.warns(UserWarning, match="kept as text"):
        fa.sweep(
            S.replace(arrivals=[1]), pd.DataFrame({"mu1": [1, 2], "buffer": [2, 5]}), progress=False, out="out.csv"
        )
    assert fa.load("out.csv")["input_buffer"].values.tolist() == ["2", "5"]
