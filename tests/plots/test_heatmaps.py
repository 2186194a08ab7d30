import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import fastaoi as fa


def mapped(values, name="aoi_mean", freezes=(1, 2, 3), **options):
    data = xr.DataArray(np.array(values, float), {"freeze": list(freezes), "mu2": [1, 2, 3]}, name=name)
    return fa.plots.heatmap(data, Figure().add_subplot(), **options)


def test_the_best_freeze_over_two_decades_has_a_log_scale(ax):
    rates = np.geomspace(0.1, 10, 5)
    grid = fa.sweep(fa.System((1, 1)), {"mu1": rates, "mu2": rates}, optimize="aoi_mean")
    mesh = fa.plots.heatmap(grid, ax, "best_freeze").collections[0]
    # With equal servers it goes as one over the rate.
    assert np.diag(mesh.norm(mesh.get_array())).tolist() == pytest.approx([1, 0.75, 0.5, 0.25, 0], abs=0.02)
    assert not ax.lines


@pytest.mark.parametrize("options", [{}, {"norm": "log"}, {"norm": LogNorm()}, {"cmap": "magma", "vmax": 30}])
def test_zeros_are_grey_on_a_log_scale(options):
    values = np.array([[0, 1, 2], [0, 3, 4], [5, 6, 50]])
    mesh = mapped(values, "best_freeze", **options).collections[0]
    assert isinstance(mesh.norm, LogNorm) and (mesh.norm.vmin, mesh.norm.vmax) == (1, options.get("vmax", 50))
    assert (mesh.to_rgba(mesh.get_array()) == (0.8, 0.8, 0.8, 1)).all(axis=-1).tolist() == (values == 0).tolist()
    assert "no freeze helps" in mesh.colorbar.ax.get_ylabel() and mesh.cmap.name == options.get("cmap", "viridis")


@pytest.mark.parametrize(
    ("first", "options"), [(0, {"norm": "linear"}), (0, {"vmin": 0}), (-1, {}), (1, {"norm": "linear", "alpha": 0.5})]
)
def test_a_linear_scale_shows_every_value_as_it_is(first, options):
    values = [[first, 1, 2], [2, 3, 4], [5, 6, 500]]
    mesh = mapped(values, **options).collections[0]
    assert mesh.get_array().tolist() == values and mesh.norm((first + 500) / 2) == pytest.approx(0.5)


@pytest.mark.parametrize("value", [0, 1, np.nan, np.inf])
def test_a_map_of_one_value_is_drawn(value):
    for name in ("aoi_sf@5", "best_freeze", "binds_aoi_mean"):
        ax = mapped(np.full((3, 3), value), name)
        ax.figure.draw_without_rendering()
        assert value or name != "best_freeze" or ax.collections[0].norm.vmin == 0


@pytest.mark.parametrize(
    ("best", "freezes", "marks"),
    [
        ((1, 1), (1, 2, 3), ["*"]),
        ((0, 1), (0, 1, 2), ["*"]),
        ((0, 1), (1, 2, 3), ["o"]),
        ((1, 2), (1, 2, 3), ["o"]),
        ((2, 2), (1, 2, 3), []),
        ((0, 2), (0, 1, 2), []),
    ],
)
def test_only_a_true_optimum_is_starred(best, freezes, marks):
    values = np.full((3, 3), 2)
    values[best] = 1
    ax = mapped(values, freezes=freezes)
    assert [line.get_marker() for line in ax.lines[1:]] == marks
    assert any("optimum" in line.get_label() for line in ax.lines) == (marks == ["*"])


def test_a_metric_that_is_at_its_limit_everywhere_shows_no_rounding():
    axes = {"mu1": [1, 2], "mu2": [0.5, 1]}
    grid = fa.sweep(fa.System((1, 0.5)), axes, "aoi_mean", optimize="generation_rate", at_most={"aoi_mean": 2.5})
    (mesh,) = fa.plots.heatmap(grid, metric="aoi_mean").collections
    assert mesh.get_clim() == pytest.approx((0, 2.5))
    assert mesh.colorbar.ax.get_ylabel() == "mean AoI: 2.5 everywhere"
