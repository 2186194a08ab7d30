"""Reading users' files. Time and memory should grow as the number of rows."""

import numpy as np
import pandas as pd
import pytest

import fastaoi as fa
from benchmarks import work
from fastaoi.files.chain_writing import chain_files, write_chain


def write(kind, rows, folder):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"site": [f"site {row}" for row in range(rows)], "mu2": random.random(rows) + 0.1})
    table["freeze"] = random.random(rows)
    path = folder / f"table.{kind.split()[-1]}"
    if kind == "points csv":
        table.to_csv(path, index=False, sep=";", decimal=",")
    elif kind == "points xlsx":
        table.to_excel(path, index=False)
    elif kind == "chain mtx":
        write_chain(fa.build_chain(fa.System((0.5, 0.1), 1.0, rows // 9)), chain_files(path, "mtx", False), False)
    else:
        axes = {"mu2": np.linspace(0.1, 1, rows // 100), "freeze": np.linspace(0, 1, 100)}
        fa.sweep(fa.System((1, 0.5)), axes, out=path)
    return path


KINDS = ["points csv", "result csv", "result parquet", "chain mtx"]


@pytest.mark.sized(
    ("kind", "rows"),
    [(kind, 200) for kind in [*KINDS, "points xlsx"]],
    [(kind, 10**5) for kind in KINDS],
    [*((kind, 10**6) for kind in KINDS), ("points xlsx", 10**4), ("points xlsx", 10**5)],
)
def test_reading(kind, rows, measure, tmp_path):
    (tmp_path / "small").mkdir()
    small = str(write(kind, 200, tmp_path / "small"))
    path, is_points = str(write(kind, rows, tmp_path)), kind.startswith("points")

    def read():
        assert work.read(path, is_points) > 0.9 * rows

    measure(
        ("reading", kind, rows),
        read,
        warm_up=lambda: work.read(small, is_points),
        source=f"read({path!r}, {is_points})",
    )
