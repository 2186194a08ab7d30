"""What titles, legends and axes say."""

import re
from pathlib import Path

import pytest
from matplotlib.text import Text

import fastaoi as fa
from fastaoi.plots.figures import sweep_figure
from tests.support import cli

STORED = Path(__file__).parents[1] / "stored"
CODE = re.compile(r"[a-z]_[a-z]|[a-z]\d|user:|True|False|None|<lambda>|scv|\binf\b")
TIMED = fa.System((1, 0.5), 1, k=2, periodic=True)
BURSTY = fa.Server(1, channel=fa.outages(50, 5, speed=1, loss=0.3))


def first_idle(view):
    return view.idle[:1]


def texts(figure):
    figure.draw_without_rendering()
    return " | ".join(re.sub(r"\$.*?\$", "", text.get_text()).replace("\n", " ") for text in figure.findobj(Text))


@pytest.mark.parametrize(
    ("system", "axes", "expected"),
    [
        (fa.System([1], arrivals=(1, 2)), {"arrival2": [1, 2, 3], "scv1": [1, 2]}, "arrival rate of source 1 = 1"),
        (fa.System([1], shares=(1, 2)), {"loss1": [0, 0.1, 0.2], "order1": [1, 2]}, "shares of the sources = (1, 2)"),
        (fa.System([BURSTY]), {"up1": [9, 50], "down1": [1, 5]}, "loss 0.3 in outages of server 1"),
        (TIMED, {"dispatch": ["replace_own", first_idle, lambda view: view.idle]}, "rule “first idle”"),
        (TIMED, {"mu2": [1, 2, 3], "dispatch": ["replace_oldest", first_idle]}, "period = 1"),
        (TIMED, {"periodic": [False, True]}, "freeze or period = 1"),
        (TIMED, {"preempt": [False, True]}, "no preemption"),
        (TIMED, {"freeze": [1, 2], "buffer": [False, True]}, "mean period"),
        (TIMED.replace(schedule=(0, 1, 0)), {"mu2": [1, 2]}, "sources in turn (1, 2, 1)"),
    ],
)
def test_a_sweep_is_captioned_in_words(system, axes, expected):
    shown = texts(sweep_figure(fa.sweep(system, axes, "aoi_mean")))
    assert expected in shown and not CODE.search(shown)


def test_overlaid_laws_are_told_apart_by_timer_channel_and_schedule(ax):
    base = fa.System([fa.Server(1, channel=fa.outages(50, 5))], 1, k=2)
    for system in (base, base.replace(servers=[BURSTY]), base.replace(schedule=(0, 1)), base.replace(periodic=True)):
        fa.plots.cdf(fa.solve(system), ax, law="aoi")
    assert ax.get_legend_handles_labels()[1] == [
        "AoI, freeze/preempt, freeze = 1",
        "AoI, freeze/preempt, freeze = 1, loss 0.3 in outages of server 1",
        "AoI, freeze/preempt, freeze = 1, round robin over 2 sources",
        "AoI, periodic source, period = 1, preemption, no buffer",
    ]
    assert "mean outage of server 1 = 5" in ax.get_title()


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_the_objective_is_drawn_first_and_named(name, ax, saved, folder):
    axes, limit = {"mu1": [1, 2], "mu2": [0.5, 1]}, {"generation_rate": 2}
    grid = fa.sweep(fa.System((1, 1)), axes, optimize="aoi_std", at_most=limit, out=name)
    assert cli("plot", name).exit_code == 0
    for drawn in (fa.plots.curves(grid, ax), saved[0].axes[0]):
        assert drawn.lines[0].get_ydata() == pytest.approx(grid.aoi_std.values[:, 0])
        assert "lowest standard deviation of AoI" in drawn.get_title() and "generation rate ≤ 2" in drawn.get_title()
    assert "does not bind" in texts(saved[0]) and not CODE.search(texts(saved[0]))


def is_older_result(path):
    return path.suffix in (".csv", ".parquet") and path.parent.name != "version-3"


@pytest.mark.parametrize("path", [path for path in sorted(STORED.glob("*/*")) if is_older_result(path)])
def test_an_older_result_is_drawn_and_claims_no_objective(path):
    result = fa.load(path)
    shown = texts(sweep_figure(result))
    assert "lowest" not in shown and ("at its best freeze" in shown) == ("best_freeze" in result)
    assert not CODE.search(shown)
