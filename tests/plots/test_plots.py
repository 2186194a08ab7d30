from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fastaoi as fa
from fastaoi.plots import paper
from tests.support import MAIN, cli


@pytest.mark.parametrize(
    ("draw", "function", "scale"), [("cdf", "cdf", "linear"), ("pdf", "pdf", "linear"), ("tail", "sf", "log")]
)
def test_laws_are_drawn_as_computed(draw, function, scale, ax):
    solution = fa.solve(MAIN)
    assert getattr(fa.plots, draw)(solution, ax) is ax and ax.get_yscale() == scale
    for line, law in zip(ax.lines, (solution.aoi, solution.peak), strict=True):
        np.testing.assert_allclose(line.get_ydata(), getattr(law, function)(line.get_xdata()))
    assert ax.get_legend_handles_labels()[1] == ["AoI", "peak AoI"]


def test_a_heat_map_marks_its_optimum(ax):
    grid = fa.sweep(fa.System((1, 1)), {"freeze": np.linspace(0, 1, 21), "mu2": np.geomspace(0.01, 1, 9)})
    fa.plots.heatmap(grid, ax)
    assert ax.lines[-1].get_xydata()[0] == pytest.approx([1, 0.3])
    assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "mean freeze")
    with pytest.raises(ValueError, match="21 curves"):
        fa.plots.curves(grid, ax, x="mu2")


def test_curves_keep_an_infinite_order(ax):
    grid = fa.sweep(MAIN, {"preempt": [True, False], "k": [np.inf, 1, 10]})
    fa.plots.curves(grid, ax, "peak_mean")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["1", "10", "∞"]
    assert ax.lines[1].get_ydata()[-1] == grid["peak_mean"].sel(preempt=False, k=np.inf)


BASE = fa.System((1, 0.5))


def means(freezes):
    return [fa.solve(BASE.replace(freeze=freeze)).aoi.mean() for freeze in freezes]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("solve --freeze 1", lambda x: fa.solve(BASE.replace(freeze=1)).aoi.cdf(x)),
        ("simulate --updates 1000 --engine auto", lambda x: fa.simulate(BASE, 1000).aoi.cdf(x)),
        ("optimize", means),
        (
            "converge --freeze 1 --orders 1,10",
            lambda x: fa.convergence(BASE.replace(freeze=1), x).aoi_mean_relative_error.values,
        ),
        ("sweep --vary freeze=0:1:30 --vary k=inf,1", means),
        ("sweep --points points.csv", lambda x: means([2, 1])),
    ],
)
def test_each_command_draws_its_data_with_truetype_fonts(line, expected, saved, folder):
    (folder / "points.csv").write_text("freeze,label\n2,$\\x$\n1,b\n")
    assert cli(line, "--mu", "1,0.5", "--plot", "plot.pdf").exit_code == 0
    ax = saved[0].axes[0]
    x, y = ax.lines[0].get_data()
    assert y == pytest.approx(expected(x), abs=1e-9) and "$\\mu$ = (1, 0.5)" in ax.get_title()
    written = (folder / "plot.pdf").read_bytes()
    assert b"/FontFile2" in written and b"/Type3" not in written
    assert "--force" in cli(line, "--mu", "1,0.5", "--plot", "plot.pdf").stderr


def test_a_finished_sweep_is_drawn_from_its_file(saved, folder):
    grid = fa.sweep(BASE, {"mu2": np.linspace(0.1, 1, 10), "freeze": np.linspace(0, 1, 11), "k": [1, 9]}, out="a.csv")
    assert "--at" in cli("plot a.csv").stderr and "mu2, freeze, k" in cli("plot a.csv --at mu1=1").stderr
    assert cli("plot a.csv --at k=9 --metric peak_mean").exit_code == 0 and (folder / "a.png").exists()
    np.testing.assert_array_equal(saved[0].axes[0].collections[0].get_array().T, grid.peak_mean.sel(k=9))
    assert "nearest" in cli("plot a.csv --at mu2=0.98 --x k -o b.svg").stderr
    assert saved[1].axes[0].lines[3].get_ydata().tolist() == grid.aoi_mean[-1, 3].values.tolist()


def test_the_papers_figures_have_its_numbers():
    assert [ax.get_title()[:9] for ax in paper.draw("peak_mean")[0].axes] == ["Fig. 4(a)", "Fig. 4(b)"]


def test_overlaid_laws_differ_in_label_and_dashes(ax):
    for system in (BASE, BASE.replace(freeze=1), BASE.replace(freeze=1, mu2=2), BASE):
        fa.plots.pdf(fa.solve(system), ax, law="aoi")
    assert ax.get_legend_handles_labels()[1] == [
        "AoI, preempt-only, $\\mu_{2}$ = 0.5",
        "AoI, freeze/preempt, $\\mu_{2}$ = 0.5",
        "AoI, freeze/preempt, $\\mu_{2}$ = 2",
        "AoI, preempt-only, $\\mu_{2}$ = 0.5 (2)",
    ]
    assert ax.get_title() == "$\\mu_{1}$ = 1, freeze = 1, $k$ = ∞" and len({line.get_ls() for line in ax.lines}) == 4
    ax.set_title("mine")
    fa.plots.pdf(fa.simulate(BASE, 100_000), ax, law="aoi", label="run", c="red", ls=":")
    x, y = ax.lines[-1].get_data()
    assert y == pytest.approx(fa.solve(BASE).aoi.pdf(x), abs=0.02)
    assert (ax.get_title(), ax.lines[-1].get_label(), ax.lines[-1].get_color()) == ("mine", "run", "red")


def test_the_four_policies_are_one_sweep_and_one_plot(ax):
    names = ["zero wait", "preempt-only", "freeze-only", "freeze/preempt"]
    fa.plots.curves(fa.sweep(BASE, {"policy": names, "mu2": [0.5, 1]}, optimize="aoi_mean"), ax, "aoi_mean")
    assert ax.get_legend_handles_labels()[1] == names and "best freeze" in ax.get_title()
    assert [ax.lines[place].get_ydata()[1] for place in (0, 3)] == pytest.approx([1.25, 1.0810931052])


def test_a_table_is_plotted_against_its_own_labels(ax):
    table = fa.sweep(BASE, pd.DataFrame({"site": ["south", "north"], "mu2": [2, 1]}))
    fa.plots.curves(table, ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["south", "north"]
    assert ax.lines[0].get_ydata().tolist() == table.aoi_mean.values.tolist()


def test_values_below_the_accuracy_floor_are_shown_as_such_and_never_ranked(ax):
    grid = fa.sweep(fa.System((1, 0.5), 0.3), {"mu2": [0.5, 1, 5, 10], "freeze": [0.1, 0.2, 0.3]}, "aoi_sf@10")
    values = grid["aoi_sf@10"].values
    assert values[1].min() > 1e-15 > values[2:].max()
    fa.plots.heatmap(grid, ax)
    mesh, (ridge,) = ax.collections[0], ax.lines
    grey = (mesh.to_rgba(mesh.get_array()) == mesh.cmap.get_under()).all(axis=-1)
    assert grey.T.tolist() == (values < 1e-15).tolist() and "below 1e-15" in mesh.colorbar.ax.get_ylabel()
    assert np.isnan(ridge.get_ydata()).tolist() == [False, False, True, True]
    drawn = fa.plots.curves(grid, Figure().add_subplot())
    assert drawn.get_yscale() == "log" and np.isnan(drawn.lines[0].get_ydata()).tolist() == [False, False, True, True]


def test_a_metric_in_place_of_the_axes_is_named_as_the_mistake():
    grid = fa.sweep(MAIN, {"mu2": [0.5, 1], "freeze": [0.1, 0.2]})
    for draw in (fa.plots.heatmap, fa.plots.curves):
        with pytest.raises(TypeError, match="metric='aoi_mean'"):
            draw(grid, "aoi_mean")


def test_a_data_array_or_a_derived_variable_is_drawn(ax):
    grid = fa.sweep(MAIN, {"mu2": [0.5, 1, 2], "freeze": [0.1, 0.2]})
    grid["gap"] = grid.peak_mean - grid.aoi_mean
    fa.plots.curves(grid.aoi_mean, ax)
    fa.plots.curves(grid, ax, "gap")
    assert [line.get_ydata().tolist() for line in ax.lines] == [
        *grid.aoi_mean.T.values.tolist(),
        *grid.gap.T.values.tolist(),
    ]
    mesh = fa.plots.heatmap(grid.peak_mean / grid.aoi_mean, Figure().add_subplot()).collections[0]
    np.testing.assert_array_equal(mesh.get_array().T, grid.peak_mean / grid.aoi_mean)


@pytest.mark.parametrize("kind", ["convergence", "shrunk afterwards", "tail", "heatmap", "rules"])
def test_all_words_fit_in_a_journals_column(kind):
    system = fa.System([fa.Server(0.5, 0.1), 0.125], 1.25, k=2)
    figure = Figure(figsize=(6.4, 4.8) if kind == "shrunk afterwards" else (3.5, 2.5), layout="constrained")
    ax = figure.add_subplot()
    if kind == "tail":
        fa.plots.tail(fa.solve(system), ax)
    elif kind == "heatmap":
        fa.plots.heatmap(fa.sweep(system, {"mu2": [0.5, 1], "freeze": [0, 0.4321, 2]}), ax)
    elif kind == "rules":
        fa.plots.curves(fa.sweep(system, {"dispatch": ["fastest_idle", "replicate", "replace_own"]}, "copy_rate"), ax)
    else:
        fa.plots.convergence(fa.convergence(system, [1, 4, 16], distances=False), ax)
    figure.set_size_inches(3.5, 2.5)
    figure.draw_without_rendering()
    parts = [ax.title, ax.xaxis.label, ax.yaxis.label, *filter(None, [ax.get_legend()])]
    for box in (part.get_window_extent() for part in parts):
        assert min(box.x0, box.y0, figure.bbox.x1 - box.x1, figure.bbox.y1 - box.y1) > -1
    if kind == "rules":
        boxes = [tick.get_window_extent() for tick in ax.get_xticklabels()]
        assert not any(one.overlaps(other) for one, other in pairwise(boxes)) and ax.get_ylabel() == "copy rate"
