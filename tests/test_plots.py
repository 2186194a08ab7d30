import numpy as np
import pytest
from matplotlib import image
from matplotlib.figure import Figure

import fastaoi as fa
from tests.support import MAIN, cli


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.mark.parametrize(("draw", "function", "scale"), [("cdf", "cdf", "linear"), ("tail", "sf", "log")])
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


@pytest.mark.parametrize(
    "line",
    [
        "solve --freeze 1",
        "simulate --updates 1000 --engine auto",
        "optimize",
        "optimize --metric peak_mean",
        "converge --freeze 1 --orders 1,10",
        "sweep --vary freeze=0:1:30 --vary k=1:100:8:log,inf",
        "sweep --vary mu2=0.1,1 --optimize aoi_mean",
        "sweep --points points.csv",
    ],
)
def test_each_command_draws_a_picture(line, folder):
    (folder / "points.csv").write_text("freeze,label\n1,$\n2,b\n")
    assert cli(line, "--mu", "1,0.5", "--plot", "plot.png").exit_code == 0
    pixels = image.imread("plot.png")[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.2).sum() > 100, "no coloured data"
    assert "--force" in cli(line, "--mu", "1,0.5", "--plot", "plot.png").stderr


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
