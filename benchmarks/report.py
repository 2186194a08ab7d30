"""Tables and plots of one run."""

import math
from pathlib import Path
from typing import NamedTuple

from benchmarks.work import POLICY_SYSTEMS

Key = tuple[str, str, float]
"""The work, the method, and the size: k, or a number of servers or of points."""


class Row(NamedTuple):
    seconds: float
    error: float | None
    megabytes: float | None


class Target(NamedTuple):
    """The time of `slow` over the time of `fast`, times `scale`, should be at least `least`, if there is one."""

    name: str
    slow: Key
    fast: Key
    least: float | None
    scale: float = 1


INF, TEXTBOOK, STORM = math.inf, ("means", "textbook", 5000), ("peak CDF at one age", "Storm", 2000)
YARDSTICK = ("both CDFs at one age", "textbook", 50)
FP_GRID = ("grid", "F/P, k = 5000", 1e6)
MIXTURE = "aoi_p99 of two sources"
FIRST_JOBS = {
    **{
        f"solve, k = {k}{words}": f"solve --mu 0.5,0.1 --freeze 1 --k {k} {options}"
        for k in (50, 5000, "inf")
        for words, options in (("", ""), (", with loss", "--loss 0.1,0.2"))
    },
    "optimize": "optimize --mu 1,0.5",
    "sweep of 50 means": "sweep --mu 1,0.5 --loss 0.1,0.2 --vary freeze=0:2:50",
}
TARGETS = [
    Target("means, k = 5000: textbook / sparse", TEXTBOOK, ("means", "sparse", 5000), 45),
    Target("means, k = 5000: textbook / auto", TEXTBOOK, ("means", "auto", 5000), 300),
    Target("means by auto: k = 10 / k = 1e12", ("means", "auto", 10), ("means", "auto", 1e12), 0.5),
    Target(
        "means by sparse, per phase: k = 1e5 / k = 1e6", ("means", "sparse", 1e5), ("means", "sparse", 1e6), 0.5, 10
    ),
    Target("CDFs, k = 1000: textbook / sparse", ("CDFs", "textbook", 1000), ("CDFs", "sparse", 1000), 40),
    Target("CDFs, k = 2000: textbook / sparse", ("CDFs", "textbook", 2000), ("CDFs", "sparse", 2000), 40),
    Target("CDFs, k = 2000: textbook / auto", ("CDFs", "textbook", 2000), ("CDFs", "auto", 2000), 1000),
    Target("CDFs, k = 2000: Storm's one age / sparse", STORM, ("CDFs", "sparse", 2000), 100),
    Target("CDFs, k = 2000: Storm's one age / auto", STORM, ("CDFs", "auto", 2000), 400),
    Target(
        "CDFs by sparse, per phase: k = 2000 / k = 1e5", ("CDFs", "sparse", 2000), ("CDFs", "sparse", 1e5), 1 / 3, 50
    ),
    Target("CDFs by auto: k = 2000 / k = inf", ("CDFs", "auto", 2000), ("CDFs", "auto", INF), 1),
    Target("three lossy servers: splu / sparse", ("lossy, k = 5000", "splu", 3), ("lossy, k = 5000", "sparse", 3), 5),
    Target("per point: textbook / F/P grid, k = 5000", TEXTBOOK, FP_GRID, 200_000, 1e6),
    Target("per point: textbook / F/P grid, k = inf", TEXTBOOK, ("grid", "F/P, k = inf", 1e6), 200_000, 1e6),
    Target(
        "per point: textbook / freeze-only grid, k = 5000", TEXTBOOK, ("grid", "freeze-only, k = 5000", 1e6), 5000, 1e6
    ),
    Target(
        "per point: textbook / freeze-only grid, k = inf", TEXTBOOK, ("grid", "freeze-only, k = inf", 1e6), 5000, 1e6
    ),
    Target("F/P grid / best freeze at 10,000 points", FP_GRID, ("best freeze", "F/P, k = 5000", 1e4), 1),
    *(
        Target(
            f"{name}, {points:.0e} points: 1 worker / 2", ("1 worker", name, points), ("2 workers", name, points), 1.6
        )
        for name, points in [("F/P", 1e6), ("F/P", 1e7), ("freeze-only", 1e5), ("sparse", 1e3)]
    ),
    *(
        Target(f"per point: yardstick / {metric}, {name}", YARDSTICK, (metric, name, 900), least, 900)
        for name, floor in [
            ("F/P, k = inf", 1000),
            ("F/P, k = 50", 1000),
            ("F/P, k = 2000", 150),
            ("F/P, k = 1e6", 50),
            ("freeze-only, k = inf", 500),
            ("lossy F/P, k = inf", 500),
        ]
        for metric, least in [("aoi_p99", 8000 if name.startswith("F/P") else floor), ("aoi_sf@10", floor)]
    ),
    *(
        Target(
            f"aoi_p99, {name}: k = 50 / k = {k}",
            ("aoi_p99", f"{name}, k = 50", 900),
            ("aoi_p99", f"{name}, k = {k}", 900),
            0.5,
        )
        for name in ("F/P", "freeze-only", "lossy F/P")
        for k in ("2000", "1e6")
    ),
    *(
        Target(
            f"empty cache: imports / the README's sweep, k = {k}",
            ("process", "import numba, scipy, xarray", 1),
            ("process, empty cache", f"the README's sweep, k = {k}", 20_100),
            0.1,
        )
        for k in ("inf", "2000")
    ),
    *(
        Target(
            f"aoi_p99, {name}: 1 worker / 2",
            ("1 worker", f"aoi_p99, {name}", side**2),
            ("2 workers", f"aoi_p99, {name}", side**2),
            1.6,
        )
        for name, side in [(f"F/P, k = {k}", 300) for k in (50, 2000, "inf")]
    ),
    *(
        Target(
            f"means per point: freeze-only / {name}",
            ("means of a grid", "freeze-only", 9e4),
            ("means of a grid", name, 9e4),
            least,
        )
        for name, least in [("a user's rule", 1 / 3), ("arrivals", 1 / 5), ("arrivals and a freeze", 1 / 5)]
    ),
    *(
        Target(f"means, {name}: 1 worker / 2", ("1 worker", name, 700**2), ("2 workers", name, 700**2), 1.6)
        for name in POLICY_SYSTEMS
    ),
    *(
        Target(f"{name}: mean / mgf", (f"mgf, {name}", "aoi_mean", 1e4), (f"mgf, {name}", "aoi_mgf@0.1", 1e4), 1 / 5)
        for name in ("freeze-only", "loss", "three servers")
    ),
    Target("aoi_p99: each source / the mixture", (MIXTURE, "each source", 900), (MIXTURE, "the mixture", 900), 1 / 3),
    *(
        Target(f"{work}: no buffer / buffer", (work, "no buffer", 400), (work, "buffer", 400), 1 / 5)
        for work in (f"aoi_p99, k = {k}" for k in (50, 2000, INF))
    ),
    *(
        Target(f"{work}: no channel / a channel", (work, "no channel", points), (work, "a channel", points), None)
        for work, points in (("aoi_mean, one lossy link", 1e4), ("aoi_p99, one lossy link", 900))
    ),
    Target(
        "means with a channel, per phase: k = 1000 / k = 10,000",
        ("means with a channel", "sparse", 1000),
        ("means with a channel", "sparse", 10_000),
        0.5,
        10,
    ),
    *(
        Target(f"{work}: System / table", (work, "System", 1e4), (work, "table", 1e4), 1 / 5)
        for work in ("aoi_mean of a queue", "aoi_p99 of a queue")
    ),
    Target("M/PH/1/1: LINE / ours", ("M/PH/1/1", "LINE", 4), ("M/PH/1/1", "ours", 4), 1),
    Target("streamed, per point: 1e7 / 1e8", ("streamed", "Parquet", 1e7), ("streamed", "Parquet", 1e8), 0.5, 10),
    *(
        Target(f"{path}: {limit} / ours", (path, limit, size), (path, "ours", size), None)
        for path, limit, size in [
            ("builder", "writing its bytes", 1e5),
            ("triangular solve", "reading its bytes", 1e5),
            ("triangular solve", "a chain of its multiply-adds", 1e5),
            ("uniformization", "its multiply-adds", 2000),
            ("closed form", "NumPy's log1p and expm1", 8192),
        ]
    ),
    *(
        Target(f"reading {kind}, per row: 1e5 / 1e6", ("reading", kind, 1e5), ("reading", kind, 1e6), 0.5, 10)
        for kind in (
            *("points csv", "result csv", "result parquet", "chain mtx"),
            *("table of numbers", "table of dates", "ping -D", "JSON lines", "gzipped table with spaces"),
        )
    ),
    Target("timer: 25 intervals / a search", ("timer", "an interval", 1), ("timer", "a search", 1), 0.5, 25),
    Target("process: imports / solve", ("process", "import numba, scipy", 1), ("process", "solve", 1), 0.4),
    *(
        Target(
            f"empty cache: imports / {name}",
            ("process", "import numba, scipy, xarray", 1),
            ("process, empty cache", name, 1),
            0.25,
        )
        for name in FIRST_JOBS
    ),
]


def tables(rows: dict[Key, Row]) -> str:
    """Markdown tables of the measurements, and of the targets whose two sides were both measured."""
    measured = [["work", "method", "size", "time", "error", "peak MB"]]
    for (work, method, size), (seconds, error, megabytes) in sorted(rows.items()):
        cells = ["" if error is None else f"{error:.0e}", "" if megabytes is None else f"{megabytes:.0f}"]
        measured.append([work, method, f"{size:g}", _duration(seconds), *cells])
    ratios = [["ratio of times", "measured", "target", ""]]
    for target in TARGETS:
        if target.slow in rows and target.fast in rows:
            ratio = target.scale * rows[target.slow].seconds / rows[target.fast].seconds
            shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
            verdict = (
                [f"≥ {round(target.least, 2):,}", "met" if ratio >= target.least else "missed"]
                if target.least
                else ["", ""]
            )
            ratios.append([target.name, shown, *verdict])
    return f"{_table(measured)}\n\n{_table(ratios)}"


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def draw(rows: dict[Key, Row], folder: Path) -> None:
    from matplotlib.figure import Figure

    columns = [
        ("both means", "Erlang order $k$", ["means"]),
        ("both CDFs at 201 ages", "Erlang order $k$", ["CDFs", "peak CDF at one age"]),
        ("both means, with loss", "servers", ["lossy, k = 100", "lossy, k = inf"]),
        ("sweeps of both means", "points", ["in memory", "streamed"]),
    ]
    folder.mkdir(parents=True, exist_ok=True)
    for name, shown in (("against-k", columns[:2]), ("against-size", columns[2:])):
        figure = Figure(figsize=(10, 6.5), layout="constrained")
        colours: dict[str, str] = {}
        for (title, xlabel, works), (time, memory) in zip(shown, figure.subplots(2, 2, sharex="col").T, strict=True):
            for work, method in sorted({key[:2] for key in rows if key[0] in works}):
                own = sorted((key[2], row) for key, row in rows.items() if key[:2] == (work, method) and key[2] < 1e9)
                label = method if work in ("means", "CDFs") else f"{method}, {work.removeprefix('lossy, ')}"
                colour = colours.setdefault(label, f"C{len(colours)}")
                line = {"marker": "o", "markersize": 4, "color": colour, "label": label}
                time.plot([size for size, _ in own], [row.seconds for _, row in own], **line)
                sized = [(size, row.megabytes) for size, row in own if row.megabytes]
                memory.plot([size for size, _ in sized], [megabytes for _, megabytes in sized], **line)
            time.set(title=title, ylabel="seconds", yscale="log", xscale="linear" if xlabel == "servers" else "log")
            memory.set(xlabel=xlabel, ylabel="peak MB of the process", ylim=(0, None))
            memory.legend(fontsize="small")
            for ax in (time, memory):
                ax.grid(color="0.9")
        figure.savefig(folder / f"{name}.png", dpi=110)
